import pickle

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import scipy.sparse as sp
import torch
from numpy.testing import assert_array_equal

from tests.formulas import relative_error
from tests.samples import make_blobs, to_numpy
from torch_tsne import TorchTSNE, joint_probabilities
from torch_tsne.inputs.validation import as_matrix
from torch_tsne.utils.tensors import CPU

pytestmark = pytest.mark.filterwarnings(
    "error", "ignore:Sparse:UserWarning", "ignore:The PyTorch API of nested"
)
X = make_blobs(60, 6)[0]


def fit(data, **options):
    return TorchTSNE(perplexity=5, max_iter=10, random_state=0, **options).fit_transform(data)


def values(data):
    return as_matrix(data).read(slice(None), CPU).numpy()


def read_only(array):
    array.flags.writeable = False
    return array


LAYOUTS = {
    "Fortran order": lambda: np.asfortranarray(X),
    "negative strides": lambda: X[::-1, ::-1].copy()[::-1, ::-1],
    "skipping strides": lambda: X.repeat(2, axis=0).repeat(3, axis=1)[::2, ::3],
    "read-only": lambda: read_only(X.copy()),
    "big-endian": lambda: X.astype(">f4"),
    "masked, with nothing hidden": lambda: np.ma.masked_invalid(X),
    "tensor": lambda: torch.tensor(X),
    "transposed tensor": lambda: torch.tensor(X.T.copy()).T,
    "tensor in a graph": lambda: torch.tensor(X, requires_grad=True) * 1,
    "lazily negated tensor": lambda: (torch.tensor(-X) * 1j).conj().imag,
    "list of tensors": lambda: list(torch.tensor(X, requires_grad=True)),
    "nested tensor": lambda: torch.nested.nested_tensor(list(torch.tensor(X))),
    "DataFrame": lambda: pd.DataFrame(X, index=[f"row {i % 7}" for i in range(60)]),
    "Series of vectors": lambda: pd.Series(list(X), index=range(5, 65)),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_any_layout_gives_the_map_of_a_contiguous_copy_and_is_left_untouched(layout):
    data = LAYOUTS[layout]()
    assert_array_equal(to_numpy(fit(data)), fit(X))
    assert_array_equal(values(data), X)


def arrow_lists(rows, size=-1):
    return pa.array(list(rows), pa.list_(pa.float32(), size))


COLUMNS_OF_VECTORS = {
    "pandas": lambda rows: pd.Series(list(rows), index=range(5, 5 + len(rows)), name="v"),
    "pandas, of lists": lambda rows: pd.Series(rows.tolist()),
    "pandas, of tensors": lambda rows: pd.Series(list(torch.tensor(rows))),
    "pandas, of sparse rows": lambda rows: pd.Series([sp.csr_matrix(row) for row in rows]),
    "pandas on Arrow": lambda rows: arrow_lists(rows).to_pandas(types_mapper=pd.ArrowDtype),
    "pandas frame": lambda rows: pd.DataFrame({"v": list(rows)}),
    "polars lists": lambda rows: pl.Series("v", rows.tolist(), pl.List(pl.Float32)),
    "polars arrays": lambda rows: pl.Series("v", rows),
    "polars frame of lists": lambda rows: pl.DataFrame({"v": rows.tolist()}),
    "polars frame of arrays": lambda rows: pl.DataFrame({"v": rows}),
    "Arrow lists": arrow_lists,
    "Arrow chunks": lambda rows: pa.chunked_array([arrow_lists(rows[:2], 6), arrow_lists(rows, 6)[2:]]),
    "Arrow table": lambda rows: pa.table({"v": arrow_lists(rows)}),
}


@pytest.mark.parametrize("kind", COLUMNS_OF_VECTORS)
def test_a_column_of_vectors_is_fitted_and_transformed_like_its_matrix(kind):
    column = COLUMNS_OF_VECTORS[kind]
    assert_array_equal(values(column(X)), X)
    model = TorchTSNE(perplexity=5, max_iter=10).fit(column(X))
    assert (model.n_features_in_, hasattr(model, "feature_names_in_")) == (6, False)
    assert_array_equal(model.transform(column(X[10:15])), model.embedding_[10:15])
    assert_array_equal(model.transform(X[10:15]), model.embedding_[10:15])


@pytest.mark.parametrize("table", [pd.DataFrame, pl.DataFrame, pa.table])
def test_a_tables_columns_must_come_in_the_fitted_order(table):
    columns = dict(zip("abcdef", X.T, strict=True))
    model = TorchTSNE(perplexity=5, max_iter=10).fit(table(columns))
    assert_array_equal(model.transform(table(columns)), model.embedding_)
    with pytest.raises(ValueError, match="same order"):
        model.transform(table(dict(reversed(columns.items()))))


@pytest.mark.parametrize("options", [{}, {"pca_components": 3}, {"metric": "correlation"}])
def test_a_read_only_memory_map_gives_the_same_map(tmp_path, options):
    np.save(tmp_path / "X.npy", X)
    assert_array_equal(fit(np.load(tmp_path / "X.npy", mmap_mode="r"), **options), fit(X, **options))


def test_a_view_of_one_sample_or_one_feature_may_have_any_stride():
    values, records = X.astype(np.float64), np.zeros(len(X), [("x", "f8", 2), ("flag", "u1")])
    records["x"] = values[:, :2]
    for view in values[::-1], values[:, :1].copy()[:, ::-1], values[::-1][:1], records["x"]:
        matrix = as_matrix(view, min_rows=1)
        assert np.array_equal(matrix.copy(torch.device("cpu")).source, view)
        assert np.array_equal(matrix.read(slice(1), torch.device("cpu")), view[:1])


def test_an_expanded_tensor_gives_the_map_of_its_copy():
    expanded = torch.tensor(X[:, :1]).expand(60, 4)
    assert torch.equal(fit(expanded), fit(expanded.contiguous()))


NARROW_TYPES = {
    "float16 near 300": lambda: (X + 300).astype(np.float16),
    "bfloat16": lambda: torch.tensor(X).bfloat16(),
    "float8": lambda: torch.tensor(X).to(torch.float8_e4m3fn),
    "uint8": lambda: (4 * X + 128).clip(0, 255).astype(np.uint8),
    "int8 tensor": lambda: torch.tensor(4 * X).clamp(-128, 127).to(torch.int8),
    "bool": lambda: make_blobs(60, 40)[0] > 0,
}


@pytest.mark.parametrize("kind", NARROW_TYPES)
def test_narrow_types_are_widened_before_any_subtraction(kind):
    data = NARROW_TYPES[kind]()
    widened = data.float().numpy() if isinstance(data, torch.Tensor) else data.astype(np.float32)
    assert_array_equal(to_numpy(fit(data)), fit(widened))


def test_nested_lists_and_large_integers_keep_their_precision():
    integers = (1000 * X).astype(np.int64)
    expected = joint_probabilities(integers, 5).to_dense()
    assert relative_error(joint_probabilities((integers + 10**15).tolist(), 5).to_dense(), expected) < 1e-9


def test_a_table_of_mixed_numeric_kinds_is_read():
    table = pd.DataFrame(
        {"a": [True, False], "b": pd.array([1, 2], "Int64"), "c": pd.Categorical([3, 4]), "d": 0.5}
    )
    assert_array_equal(values(table), [[1, 1, 3, 0.5], [0, 2, 4, 0.5]])


def test_a_tensor_comes_back_on_its_device_and_anything_else_as_an_array(device):
    Y = fit(torch.tensor(X, device=device, requires_grad=True), device="cpu")
    assert (Y.device.type, Y.dtype, Y.requires_grad) == (device.type, torch.float32, False)
    assert type(fit(X.tolist(), device=device)) is np.ndarray


def with_int64_indices(dense):
    csr = sp.csr_array(dense)
    csr.indices, csr.indptr = csr.indices.astype(np.int64), csr.indptr.astype(np.int64)
    return csr


SPARSE_KINDS = {
    **{
        name: getattr(sp, name)
        for name in ("csr_matrix", "csc_array", "coo_matrix", "lil_array", "dok_array")
    },
    "bsr_array": sp.bsr_array,
    "int64 indices": with_int64_indices,
    "torch COO": lambda dense: torch.tensor(dense).to_sparse(),
    "torch CSR": lambda dense: torch.tensor(dense).to_sparse_csr(),
    "torch CSC": lambda dense: torch.tensor(dense).to_sparse_csc(),
    "DataFrame": lambda dense: pd.DataFrame(dense).astype(pd.SparseDtype(np.float32, 0)),
}


@pytest.mark.parametrize("kind", SPARSE_KINDS)
def test_every_sparse_format_stays_sparse_and_gives_the_same_map(kind):
    dense = X * (X > -3)
    data = SPARSE_KINDS[kind](dense)
    assert as_matrix(data).is_sparse
    assert_array_equal(to_numpy(fit(data)), fit(sp.csr_array(dense)))


def test_repeated_sparse_entries_add_up_without_overflow_or_a_change_to_the_input():
    entries, places = np.array([200, 200, 1], np.uint8), np.array([[0, 0, 1], [1, 1, 0]])
    unsorted = sp.csr_array((entries.astype(np.float32), places[1], [0, 2, 3]))
    as_tensor = torch.sparse_coo_tensor(places, entries, check_invariants=True)
    for data in sp.coo_array((entries, tuple(places))), unsorted, as_tensor:
        assert_array_equal(values(data), [[0, 400], [1, 0]])
    assert unsorted.data.tolist() == [200, 200, 1]


@pytest.mark.parametrize("bad", [np.nan, np.inf, -np.inf])
@pytest.mark.parametrize(
    "container", [np.array, np.asfortranarray, torch.tensor, sp.csc_array, np.ma.masked_invalid]
)
def test_missing_values_are_counted_and_the_first_is_located(container, bad, small_blocks):
    data = make_blobs(3000, 6)[0]
    data[[2017, 2017, 2900], [4, 5, 0]] = bad
    with pytest.raises(ValueError, match=r"X has 3 missing or infinite values .* row 2017, column 4\."):
        fit(container(data))


@pytest.mark.parametrize(
    ("column", "message"),
    [
        (["a", "b", "c"], "not numeric in column 'odd'"),
        (pd.Categorical(["a", "b", "a"]), "not numeric in column 'odd'"),
        (pd.date_range("2020", periods=3), "not numeric in column 'odd'"),
        ([[1], [2], [3]], "not numeric in column 'odd'"),
        (pd.array([1, None, 3], "Int64"), "1 missing .* row 1, column 'odd'"),
    ],
)
def test_a_tables_bad_column_is_named(column, message):
    with pytest.raises(ValueError, match=message):
        fit(pd.DataFrame({"fine": [1.0, 2, 3], "odd": column}))


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (np.empty((0, 3)), "0 sample.* at least 2"),
        (X[:1], "1 sample.* at least 2"),
        (sp.csr_array(X[:1]), "1 sample.* at least 2"),
        (pd.DataFrame(), "0 sample"),
        (np.empty((5, 0)), "no features"),
        (pd.DataFrame(index=range(5)), "no features"),
        (X[:, 0], "2-D.* is 1-D"),
        (pd.Series(X[:, 0]).astype(pd.SparseDtype(np.float32, 0)), "2-D.* is 1-D"),
        ([], "2-D.* is 1-D"),
        (torch.zeros(8, 3, 4, 4), r"\(8, 3, 4, 4\). Flatten .* or pool"),
        ([[1, 2], [3]], r"rows differ in length.* row 1 has shape \(1,\)"),
        (pd.Series([X[0], X[1], None]), "row 2 is None"),
        (pa.array([None, [1.0, 2.0]]), "row 0 is None"),
        (pl.DataFrame({"id": [1, 2], "v": X[:2].tolist()}), r"pass that column alone, as in X\['v'\]"),
        (pa.table({"id": [1, 2], "v": X[:2].tolist()}), "pass that column alone"),
        (pd.DataFrame({"id": ["a", "b"], "v": list(X[:2])}), "pass that column alone"),
        ([torch.zeros(4, 3)] * 2, r"list of 2 matrices.* torch.cat\(X\).* pool"),
        ((np.zeros((4, 3)),) * 2, r"torch.cat\(X\) or np.concatenate\(X\).* pool"),
        (pd.Series([np.zeros((4, 3)), np.zeros((7, 3))]), "pool"),
        (np.zeros((2, 4, 3)), r"X.mean\(1\).* torch.cat"),
        ([torch.zeros(4, 3), torch.zeros(2, 3)], "torch.cat"),
        (pd.Series(["[1, 2]", "[3, 4]"]), "holds text"),
        (np.rec.fromarrays(X.T), "record array"),
        (pl.DataFrame(X).lazy(), r"X.collect\(\)"),
        (X * 1j, "Complex"),
        (np.zeros((3, 2), "datetime64[s]"), "column 0 .dates"),
        ([[1, 10**400], [2, 3]], "not numeric in column 1"),
        (None, "Got a NoneType"),
        (iter(X), "must be an array"),
        (torch.zeros(5, 3, device="meta"), "holds no data"),
        (np.broadcast_to(np.float32(0), (2**31, 1)), "limit is 2,147,483,647"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_what_is_not_a_matrix_of_numbers_gets_an_error_that_says_so(data, message):
    with pytest.raises(ValueError, match=message):
        as_matrix(data)


@pytest.mark.parametrize(
    "names",
    [range(4), [400.0, 410.5, 420.0, 430.0], [7, "a", 3, "b"], [("a", 1), ("a", 2), ("b", 1), ("b", 2)]],
)
def test_columns_that_are_not_named_by_text_must_keep_their_order_too(names, tmp_path):
    table = pd.DataFrame(np.random.default_rng(0).normal(size=(40, 4)), columns=names)
    model = TorchTSNE(perplexity=5, max_iter=5).fit(table)
    model.save(tmp_path / "model.pt")
    for each in (model, TorchTSNE.load(tmp_path / "model.pt"), pickle.loads(pickle.dumps(model))):
        for same in (table, table.to_numpy(), pd.DataFrame(table.to_numpy())):
            assert np.array_equal(each.transform(same), model.embedding_)
        for method in (each.transform, each.novelty, each.update):
            with pytest.raises(ValueError, match="same order: column 1 of X is named"):
                method(table.iloc[:, [0, 2, 1, 3]])


def test_other_numbered_columns_than_the_fits_are_an_error():
    table = pd.DataFrame(np.random.default_rng(0).normal(size=(40, 3)), columns=[400, 410, 420])
    model = TorchTSNE(perplexity=5, max_iter=5).fit(table)
    assert np.array_equal(model.transform(table.set_axis([400.0, 410.0, 420.0], axis=1)), model.embedding_)
    with pytest.raises(ValueError, match="column 0 of X is named 410, and was 400"):
        model.transform(table.set_axis([410, 420, 430], axis=1))
