import tracemalloc

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import scipy.sparse as sp
import torch
from sklearn.metrics import roc_auc_score
from torch.utils.data import DataLoader

from torch_tsne.inspection import explain

N = 300
INSIDE = np.arange(N) % 3 == 0


def counts():
    """Whole numbers with many ties and zeros, and some negative ones. Only column 5 has no median of zero."""
    rates = 0.4 + 3 * np.outer(INSIDE, np.arange(6) == 4) + np.outer(~INSIDE, np.arange(6) == 2)
    rates[:, 5] = 3 + 3 * INSIDE
    return np.random.default_rng(0).poisson(rates) * np.array([1.0, -1, 1, 1, 1, -1])


def mixed():
    random = np.random.default_rng(0)
    return pd.DataFrame(
        {
            "id": [f"sample {row}" for row in range(N)],
            "huge": random.normal(size=N) * 1e12,
            "tiny": np.where(random.random(N) < 0.3, np.nan, (random.normal(size=N) - 5 * INSIDE) * 1e-12),
            "site": np.where(
                INSIDE & (random.random(N) < 0.8), "north", random.choice(["east", "west", None], N)
            ),
            "flag": random.random(N) < 0.2 + 0.5 * INSIDE,
            "day": np.datetime64("2020-01-01") + (random.integers(100, size=N) + 30 * INSIDE).astype("m8[D]"),
            "rare": np.where(np.arange(N) < 4, INSIDE, np.nan),
            "empty": np.nan,
        }
    )


def in_file(X, folder):
    np.save(folder / "X.npy", X.astype(np.int8))
    return np.load(folder / "X.npy", mmap_mode="r")


FORMS = {
    "array": lambda X, _: X,
    "lists": lambda X, _: X.tolist(),
    "tensor": lambda X, _: torch.tensor(X, dtype=torch.bfloat16, requires_grad=True),
    "loader": lambda X, _: DataLoader(torch.from_numpy(X), batch_size=64),
    "memory map": in_file,
    "sparse": lambda X, _: sp.coo_matrix(X),
    "sparse table": lambda X, _: pd.DataFrame(X).astype(pd.SparseDtype(float, 0)),
    "nullable table": lambda X, _: pd.DataFrame(X).astype("Int64"),
    "column of vectors": lambda X, _: pd.DataFrame({"vector": list(X)}),
    "dict": lambda X, _: dict(enumerate(X.T)),
}


@pytest.mark.parametrize("form", FORMS)
def test_the_scores_are_scikit_learns_and_the_medians_or_means(form, tmp_path):
    X = counts()
    table = explain(FORMS[form](X, tmp_path), INSIDE)
    expected = np.array([roc_auc_score(INSIDE, column) for column in X.T])
    assert table["column"].tolist() == np.argsort(-abs(expected - 0.5)).tolist()
    assert table["auc"] == pytest.approx(expected[table["column"]])
    for name, rows in {"inside": INSIDE, "outside": ~INSIDE}.items():
        typical = np.where(np.arange(6) == 5, np.median(X[rows], axis=0), X[rows].mean(axis=0))
        assert table[name] == pytest.approx(typical[table["column"]])


TABLES = {
    "pandas": lambda table: table,
    "nullable": lambda table: table.convert_dtypes(),
    "zoned": lambda table: table.assign(day=table["day"].dt.tz_localize("UTC").dt.tz_convert("Asia/Tokyo")),
    "polars": pl.from_pandas,
    "arrow": pa.table,
    "lists": lambda table: table.to_dict("list"),
    "records": lambda table: table.to_records(index=False),
}


@pytest.mark.parametrize("form", TABLES)
def test_planted_columns_of_any_kind_and_scale_come_first(form):
    given = mixed()
    table = pd.DataFrame(explain(TABLES[form](given), INSIDE, top=None)).set_index("column")
    assert table.index[:2].tolist() == ["tiny", "site=north"]
    assert set(table.index[2:]) == {"flag", "day", "site=east", "site=west", "huge"}
    assert table.index[-1] == "huge"
    for name, values in {"tiny": given["tiny"], "site=north": given["site"].dropna() == "north"}.items():
        known = values.dropna()
        assert table["auc"][name] == pytest.approx(roc_auc_score(INSIDE[known.index], known))
        typical = known[INSIDE[known.index]].agg("median" if name == "tiny" else "mean")
        assert table["inside"][name] == pytest.approx(typical, rel=1e-9, abs=0)
    assert abs(table["inside"]["day"] - given["day"][INSIDE].median()) < pd.Timedelta(seconds=1)


@pytest.mark.parametrize(
    "table",
    [
        pd.DataFrame({"batch": pd.Categorical(np.where(INSIDE, 7, 3))}),
        pl.DataFrame({"batch": np.where(INSIDE, "7", "3")}, schema={"batch": pl.Categorical}),
    ],
)
def test_of_two_categories_the_selections_own_comes_first(table):
    assert explain(table, INSIDE)["column"].tolist() == ["batch=7", "batch=3"]


def test_no_name_and_no_text_is_special():
    table = pd.DataFrame({"sparse": np.where(INSIDE, "None", "nan"), "with_format": 1})
    assert explain(table, INSIDE)["column"].tolist() == ["sparse=None", "sparse=nan", "with_format"]


def test_an_array_of_objects_may_hold_text():
    assert explain(mixed()[["huge", "site"]].to_numpy(), INSIDE)["column"][0] == "1=north"


def test_a_column_of_vectors_among_others_is_left_out_with_a_warning():
    with pytest.warns(UserWarning, match="'vector'.* holds vectors"):
        table = explain(pd.DataFrame({"vector": list(counts()), "flag": INSIDE}), INSIDE)
    assert table["column"].tolist() == ["flag"]


ROWS = np.flatnonzero(INSIDE)


@pytest.mark.parametrize(
    "selection",
    [
        ROWS,
        ROWS.tolist() * 2,
        set(ROWS),
        range(0, N, 3),
        torch.tensor(INSIDE),
        pd.Series(INSIDE),
        np.where(INSIDE),
    ],
)
def test_a_selection_is_a_mask_or_row_numbers(selection):
    np.testing.assert_equal(explain(counts(), selection), explain(counts(), INSIDE))


def test_against_replaces_the_rest():
    X, other = counts(), np.arange(N) % 3 == 1
    expected = explain(X[INSIDE | other], INSIDE[INSIDE | other], top=3)
    assert len(expected["auc"]) == 3
    np.testing.assert_equal(explain(X, INSIDE, against=other, top=3), expected)
    np.testing.assert_equal(explain(X, INSIDE, against=other | INSIDE, top=3), expected)


def test_sparse_counts_stay_sparse():
    random = np.random.default_rng(0)
    rows, columns = np.r_[random.integers(N, size=1000), ROWS], random.integers(500_000, size=1100)
    columns[1000:] = 123_456
    X = sp.csr_array((np.ones(1100), (rows, columns)), shape=(N, 500_000))
    tracemalloc.start()
    table = explain(X, INSIDE)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert table["column"][0] == 123_456
    assert peak < N * 500_000 * 8 / 20


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"selection": []}, "selection is empty"),
        ({"selection": np.zeros(N, bool)}, "selection is empty"),
        ({"selection": np.ones(N, bool)}, "holds all samples"),
        ({"selection": np.arange(N)}, "holds all samples"),
        ({"selection": INSIDE[1:]}, "300 samples.* shape .299"),
        ({"selection": INSIDE.astype(int)}, "must be a boolean mask"),
        ({"selection": [0, N]}, "0 to 299"),
        ({"selection": [-1]}, "0 to 299"),
        ({"selection": [0.5]}, "holds float64"),
        ({"against": []}, "against is empty"),
        ({"against": ROWS[:5]}, "holds all samples"),
        ({"top": 0}, "top must be"),
        ({"table": {"a": [1] * N, "b": [1]}}, "one length"),
    ],
)
def test_what_cannot_be_compared_is_refused(arguments, message):
    with pytest.raises(ValueError, match=message):
        explain(**{"table": counts(), "selection": INSIDE, **arguments})
