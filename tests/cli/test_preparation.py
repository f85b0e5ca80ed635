import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

from tests.cli.samples import KINDS, VALUES
from torch_tsne.cli import preparation
from torch_tsne.cli.preparation import Preparation, settle_missing
from torch_tsne.cli.reading import Dataset

HOLED = VALUES.copy()
HOLED[[17, 17, 22], [1, 2, 0]] = np.nan
FILLED = np.where(np.isnan(HOLED), np.nanmean(HOLED, axis=0), HOLED)
both_forms = pytest.mark.parametrize("form", [np.array, sparse.csr_matrix])


@pytest.fixture(autouse=True)
def small_blocks(monkeypatch):
    monkeypatch.setattr(preparation, "_BLOCK_VALUES", 21)


def dataset(X):
    return Dataset(X, {"kind": KINDS}, places=np.arange(30), labels=KINDS)


@both_forms
def test_missing_values_are_counted_and_placed(form):
    with pytest.raises(
        ValueError, match=r"3 missing values in 2 of 30 samples.*row 17, column 1.*--missing drop"
    ):
        settle_missing(dataset(form(HOLED)), None)


@both_forms
def test_dropping_keeps_labels_with_their_rows_and_says_which_are_left(form):
    data, _ = settle_missing(dataset(form(HOLED)), "drop")
    left = np.delete(np.arange(30), [17, 22])
    assert_array_equal(sparse.csr_matrix(data.X).toarray(), VALUES[left])
    assert_array_equal(data.labels, KINDS[left])
    assert_array_equal(data.carried["input_row"].astype(int), left)


@pytest.mark.parametrize(("missing", "message"), [("drop", "leaves nothing"), ("mean", "no mean")])
def test_a_column_without_values_is_named(missing, message):
    with pytest.raises(ValueError, match=f"column 2.*{message}"):
        settle_missing(dataset(VALUES * [1, 1, np.nan]), missing)


def test_infinity_is_not_a_missing_value():
    with pytest.raises(ValueError, match=r"3 infinite values.*row 17"):
        settle_missing(dataset(np.nan_to_num(HOLED, nan=np.inf)), "mean")


def test_means_are_filled_in_before_standardising():
    assert_allclose(Preparation.learn(dataset(HOLED), "mean", False).apply(HOLED), FILLED)
    standard = Preparation.learn(dataset(HOLED), "mean", True).apply(HOLED)
    assert_allclose(standard, (FILLED - FILLED.mean(axis=0)) / FILLED.std(axis=0), atol=1e-12)


def test_a_constant_column_becomes_zero():
    X = VALUES * [1, 1, 0] + 0.1
    assert_allclose(Preparation.learn(dataset(X), None, True).apply(X)[:, 2], 0, atol=1e-12)


def test_sparse_input_is_scaled_and_not_filled_in():
    dense = np.where(VALUES > 3, VALUES, 0)
    X = sparse.csr_matrix(dense)
    scaled = Preparation.learn(dataset(X), None, True).apply(X)
    assert scaled.nnz == X.nnz
    assert_allclose(scaled.toarray(), dense / dense.std(axis=0))
    assert_array_equal(X.toarray(), dense)
    with pytest.raises(ValueError, match="would make this sparse input dense"):
        Preparation.learn(dataset(dense), None, True).apply(X)
