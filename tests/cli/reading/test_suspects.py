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
