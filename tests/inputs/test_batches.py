import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import scipy.sparse as sp
import torch
from numpy.testing import assert_array_equal
from torch.utils.data import BatchSampler, DataLoader, DistributedSampler, RandomSampler, TensorDataset
from tqdm import tqdm

from tests.samples import make_blobs
from torch_tsne import TorchTSNE
from torch_tsne.inputs.batches import concatenated
from torch_tsne.inputs.validation import as_matrix
from torch_tsne.utils.tensors import CPU

pytestmark = pytest.mark.filterwarnings("error")
X, LABELS = map(torch.tensor, make_blobs(49, 6))
PAIRS = TensorDataset(X, LABELS)


def from_one_buffer():
    buffer = np.empty((7, 6), np.float32)
    for batch in X.split(7):
        buffer[:] = batch.numpy()
        yield buffer


STREAMS = {
    "loader": lambda: DataLoader(X, 16),
    "loader with labels": lambda: DataLoader(PAIRS, 16),
    "loader of 1-tuples": lambda: DataLoader(TensorDataset(X), 16),
    "loader of dicts": lambda: DataLoader(
        [{"x": x, "id": "a", "y": 0.5, "tags": torch.arange(2)} for x in X], 16
    ),
    "loader of lists": lambda: DataLoader(X.tolist(), 6),
    "loader of lists with labels": lambda: DataLoader([(x, 1) for x in X.tolist()], 6),
    "loader of lists in dicts": lambda: DataLoader([{"x": x, "y": 1} for x in X.tolist()], 6),
    "loader that does not collate": lambda: DataLoader(X, 16, collate_fn=list),
    "loader of single samples": lambda: DataLoader(PAIRS, None),
    "loader in a bar": lambda: tqdm(DataLoader(X.tolist(), 16), disable=True),
    "dataset": lambda: PAIRS,
    "generator in a graph": lambda: (batch * torch.ones(1, requires_grad=True) for batch in X.split(16)),
    "generator of one buffer": from_one_buffer,
    "generator of tables": lambda: map(pd.DataFrame, X.numpy().reshape(7, 7, 6)),
    "generator of sparse batches": lambda: map(sp.csr_array, X.numpy().reshape(7, 7, 6)),
    "generator of nested lists": lambda: iter(X.view(7, 7, 6).tolist()),
    "generator of samples": lambda: iter(X.tolist()),
    "generator with a squeezed last batch": lambda: (batch.squeeze() for batch in X.split(16)),
    "list with a shorter last batch": lambda: list(X.split(16)),
    "list with labels": lambda: list(zip(X.split(7), LABELS.split(7), strict=True)),
}


@pytest.mark.parametrize("kind", STREAMS)
def test_every_sample_of_a_stream_arrives_in_order(kind):
    assert_array_equal(as_matrix(concatenated(STREAMS[kind](), False)).read(slice(None), CPU), X)


def test_fit_and_transform_take_a_loader_with_progress_and_leave_the_global_generator(capsys):
    model, state = TorchTSNE(perplexity=5, max_iter=10, random_state=0), torch.get_rng_state()
    expected, placed = model.fit_transform(X), model.transform(X + 0.1)
    assert torch.equal(model.fit_transform(DataLoader(PAIRS, 16)), expected)
    assert capsys.readouterr().err == ""
    assert torch.equal(model.set_params(verbose=1).transform(DataLoader(X + 0.1, 16)), placed)
    assert "reading: 100%" in capsys.readouterr().err
    assert torch.equal(torch.get_rng_state(), state)


def test_a_generator_runs_in_the_callers_modes():
    modes = set()

    def features():
        for batch in X.split(16):
            modes.add((torch.is_inference_mode_enabled(), torch.is_autocast_enabled("cpu")))
            yield batch @ torch.eye(6)

    with torch.inference_mode(), torch.autocast("cpu"):
        assert TorchTSNE(perplexity=5, max_iter=5).fit_transform(features()).shape == (49, 2)
    assert modes == {(True, True)}


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: DataLoader(X, 16, shuffle=True), "shuffles"),
        (lambda: iter(DataLoader(X, 16, shuffle=True)), "shuffles"),
        (lambda: DataLoader(X, batch_sampler=BatchSampler(RandomSampler(X), 16, False)), "shuffles"),
        (lambda: DataLoader(X, 16, sampler=DistributedSampler(X, 1, 0)), "shuffles"),
        (lambda: DataLoader(X, 15, drop_last=True), "last 4 sample"),
    ],
)
def test_a_loader_whose_samples_will_not_match_the_dataset_gets_a_warning(make, message):
    with pytest.warns(UserWarning, match=message) as caught:
        TorchTSNE(perplexity=5, max_iter=1).fit(make())
    assert [warning.filename for warning in caught] == [__file__]


@pytest.mark.parametrize(
    ("stream", "message"),
    [
        (iter([]), "gave no batches"),
        (iter([X, X[:, :4]]), "Batch 1 of X has 4 features, and the first has 6"),
        (DataLoader(torch.zeros(8, 3, 4, 4), 4), r"shape \(4, 3, 4, 4\).*extract_features"),
        (DataLoader(TensorDataset(X[:, 0], LABELS), 7), r"Batch 0 of X has shape \(7,\)"),
        (iter([{"a": X, "b": X}]), r"keys \['a', 'b'\]"),
        (iter(["a text"]), "Batch 0 of X must be an array"),
        (list(X.split(7)), r"torch\.cat.* pool"),
        ([X[:3], X[:9], X[:5]], r"torch\.cat.* pool"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_what_is_no_stream_of_features_gets_an_error_that_says_so(stream, message):
    with pytest.raises(ValueError, match=message):
        TorchTSNE(perplexity=3).fit(stream)


FRAME = pd.DataFrame(X.numpy(), columns=list("abcdef"))
TABLES = {
    "pandas": lambda frame: frame,
    "polars": pl.from_pandas,
    "Arrow": lambda frame: pa.RecordBatch.from_pandas(frame, preserve_index=False),
    "sparse pandas": lambda frame: frame.astype(pd.SparseDtype("float32", 0)),
    "in a dict": lambda frame: {"x": frame, "y": np.zeros(len(frame), int)},
    "with labels": lambda frame: (frame, np.zeros(len(frame))),
}


@pytest.mark.parametrize("kind", TABLES)
def test_tables_are_joined_by_the_names_of_their_columns(kind):
    joined = concatenated(map(TABLES[kind], [FRAME[:20], FRAME[20:][list("cabfed")]]), False)
    assert_array_equal(as_matrix(joined).read(slice(None), CPU), X)
    with pytest.raises(ValueError, match=r"Batch 1 .* adds \['z'\] and lacks \['c'\]"):
        concatenated(map(TABLES[kind], [FRAME[:20], FRAME[20:].rename(columns={"c": "z"})]), False)


def test_the_rows_of_tables_are_joined_by_name_too():
    rows = (row[::-1] if i % 2 else row for i, row in FRAME.iterrows())
    assert_array_equal(concatenated(rows, False), X)


def test_dicts_must_keep_their_features_under_one_key():
    with pytest.raises(ValueError, match="under 'b', and earlier ones under 'a'"):
        concatenated(iter([{"a": X}, {"b": X}]), False)


def test_a_model_that_was_fitted_on_a_stream_of_tables_knows_their_columns():
    model = TorchTSNE(perplexity=5, max_iter=1).fit(iter([FRAME[:20], FRAME[20:]]))
    with pytest.raises(ValueError, match="same order"):
        model.transform(iter([FRAME[list("cabfed")]]))


def test_the_sparse_matrix_of_an_anndata_on_disk_is_loaded():
    members = {"__module__": "anndata._core.sparse_dataset", "shape": X.shape}
    on_disk = type("_CSRDataset", (), {**members, "to_memory": lambda _: sp.csr_matrix(X.numpy())})()
    assert_array_equal(as_matrix(concatenated(on_disk, False)).source.toarray(), X)
