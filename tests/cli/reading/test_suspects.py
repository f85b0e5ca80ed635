"""No column joins the features, or stays out of them, against what it looks like and without a word."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.datasets import load_digits, load_wine

from tests.cli.samples import NAMES, VALUES, save
from torch_tsne.cli.reading import Source, read

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
FRAME = pd.DataFrame(VALUES, columns=NAMES)
CODES = {"classes": np.arange(30) % 3 + 1, "ids": np.random.default_rng(0).permutation(30) * 7 + 842_302}
WRITERS = {
    "t.csv": lambda frame, name: frame.to_csv(name, index=False),
    "bare.csv": lambda frame, name: frame.to_csv(name, index=False, header=False),
    "t.parquet": lambda frame, name: frame.to_parquet(name),
    "t.jsonl": lambda frame, name: frame.to_json(name, orient="records", lines=True),
    "t.xlsx": lambda frame, name: frame.to_excel(name, index=False),
    "t.npy": lambda frame, name: np.save(name, frame.to_numpy()),
}


@pytest.mark.parametrize("name", WRITERS)
@pytest.mark.parametrize("codes", CODES)
def test_classes_and_ids_among_measurements_are_pointed_out(name, codes):
    WRITERS[name](FRAME.assign(v4=CODES[codes]), name)
    with pytest.warns(UserWarning, match=r"may hold classes or ids: (v4|column_4|column 3)\."):
        assert read(Source(name)).X.shape == (30, 4)


@pytest.mark.parametrize("name", [name for name in WRITERS if name != "t.npy"])
@pytest.mark.parametrize("numbers", [np.arange(30), np.random.default_rng(0).permutation(30) + 1])
def test_row_numbers_in_any_column_and_order_are_no_feature_unless_named(name, numbers):
    WRITERS[name](FRAME.assign(v4=numbers)[["length", "v4", "width", "mass"]], name)
    with pytest.warns(UserWarning, match=r"'(v4|column_2)' numbers the rows.*--columns"):
        assert_allclose(read(Source(name)).X, VALUES)
    assert read(Source(name, columns=("*",))).X.shape == (30, 4)


def test_columns_of_ranks_are_features():
    FRAME.rank(method="first").to_csv("t.csv", index=False)
    assert read(Source("t.csv")).X.shape == (30, 3)


@pytest.mark.parametrize("name", ["userid", "level_0", "Unnamed: 0.1"])
def test_ids_with_gaps_are_known_by_their_name(name):
    FRAME.assign(**{name: CODES["ids"]}).to_csv("t.csv", index=False)
    assert_allclose(read(Source("t.csv")).X, VALUES)


def test_ids_that_repeat_now_and_then_are_pointed_out_among_counts():
    X, ids = load_digits().data[:200], np.random.default_rng(0).integers(3000, size=200)
    assert len(set(ids)) < len(ids)
    np.savetxt("t.csv", np.insert(X, 5, ids, axis=1), "%d", ",")
    with pytest.warns(UserWarning, match=r"ids: column_6\."):
        read(Source("t.csv"))


def test_sample_weights_are_pointed_out():
    FRAME.assign(sample_weight=np.linspace(0.5, 2, 30)).to_csv("t.csv", index=False)
    with pytest.warns(UserWarning, match="weights, pass --ignore 'sample_weight'"):
        read(Source("t.csv"))


def test_a_class_beside_pixels_is_pointed_out_and_the_pixels_are_not():
    X, y = load_digits(return_X_y=True)
    np.savetxt("t.csv", np.c_[X, y], "%d", ",")
    with pytest.warns(UserWarning, match=r"ids: column_65\."):
        read(Source("t.csv"))
    assert read(Source("t.csv", labels="-1")).X.shape == X.shape


def test_a_name_is_enough_where_all_are_whole_numbers():
    (FRAME * 100).round().assign(fine_label=range(30), b=range(30), c=range(30)).to_csv("t.csv")
    with pytest.warns(UserWarning, match="ids: fine_label"):
        read(Source("t.csv"))


def test_measurements_in_whole_numbers_and_chosen_columns_pass():
    load_wine(as_frame=True).data.to_csv("wine.csv")
    assert read(Source("wine.csv")).X.shape == (178, 13)
    FRAME.assign(v4=CODES["classes"]).to_csv("t.csv", index=False)
    assert read(Source("t.csv", columns=("*",))).X.shape == (30, 4)


@pytest.mark.parametrize(
    "form",
    [
        "${:.1f}",
        "${:,.2f}",
        "R$ {:.1f}",
        "USD {:.1f}",
        "{:.1f} €",
        "₹{:.1f}",
        "{:.1f}%",
        "{:.1f}kg",
        "{:.1f} m2",
    ],
)
@pytest.mark.parametrize("distinct", [3, 30])
def test_numbers_with_a_unit_are_pointed_out_and_read_when_asked_for(form, distinct):
    prices = 1250.5 - 100 * (np.arange(30) % distinct)
    FRAME.assign(price=[*map(form.format, prices)]).to_csv("t.csv", index=False)
    with pytest.warns(UserWarning, match=r"'price' holds numbers with a unit.*--columns"):
        assert read(Source("t.csv")).X.shape == (30, 3)
    assert_allclose(read(Source("t.csv", columns=("*",))).X[:, 3], prices)


def test_a_price_in_another_currency_is_not_read_as_the_rest():
    save(Path("t.csv"), ["price,mass", "$1.5,1", "$2.5,2", "€3.5,3"])
    with pytest.raises(ValueError, match=r"'€3.5' at line 4"):
        read(Source("t.csv", columns=("*",)))


def test_codes_dates_and_ranks_are_no_quantities():
    FRAME.assign(a="t12", b="2024-03-01", c="2nd", d="12:30", e="ABC123", f="10-20").to_csv("t.csv")
    assert read(Source("t.csv")).X.shape == (30, 3)


@pytest.mark.parametrize("form", ["{}-", "<{}"])
def test_a_column_of_numbers_that_most_cells_spell_oddly_is_pointed_out(form):
    FRAME.assign(dose=[*[form.format(0.5)] * 20, *[1.5] * 10]).to_csv("t.csv")
    with pytest.warns(UserWarning, match="'dose' holds more text than numbers"):
        read(Source("t.csv"))


def test_negative_numbers_in_brackets_are_named_as_the_cause():
    FRAME.assign(gain=[*["(0.5)"] * 20, *[1.5] * 10]).to_csv("t.csv")
    with pytest.raises(ValueError, match="need a minus sign"):
        read(Source("t.csv"))
