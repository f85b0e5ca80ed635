"""A fitted model builds its search once, and owns all that the search reads."""

import pickle
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
import scipy.sparse as sp
import torch
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.neighbors import NearestNeighbors

from tests.samples import make_blobs, small_blocks
from torch_tsne import TorchTSNE
from torch_tsne.core.context import make_context
from torch_tsne.core.matrix import Matrix
from torch_tsne.core.metrics import Metric
from torch_tsne.neighbors.index import Index, keeping_neighbors
from torch_tsne.utils import memory

X, LABELS = make_blobs(440)
OLD, NEW = X[:400], X[400:]
DATA = Path(__file__).parents[1] / "data"
BUILDERS = (
    "neighbors.PointSpace.__init__",
    "neighbors.SparseSpace.__init__",
    "neighbors.tuned_index",
    "neighbors.with_statistics",
    "neighbors.shards.Shards.searcher",
    "transform._nearest_points",
    "transform._mean_weight_sum",
)


def tsne(**parameters):
    return TorchTSNE(**{"max_iter": 10, "random_state": 0, "device": "cpu", **parameters})


def assert_builds_once(model, new, monkeypatch):
    placed = model.transform(new)
    for name in BUILDERS:
        monkeypatch.setattr(f"torch_tsne.{name}", mock.Mock(side_effect=AssertionError(f"{name} ran again")))
    scores = model.novelty(new)
    assert_array_equal(model.transform(new[:1]), placed[:1])
    assert_array_equal(model.novelty(new[-3:]), scores[-3:])
    assert_array_equal(model.transform(new), placed)


@pytest.mark.parametrize(
    "parameters",
    [
        {"neighbors": "exact"},
        {"neighbors": "approximate"},
        {"neighbors": "approximate", "metric": "cosine", "backend": "torch"},
        {"neighbors": "approximate", "target_weight": 0.5},
        {"neighbors": "approximate", "perplexity": 2},
        {"metric": "mahalanobis"},
    ],
    ids=str,
)
def test_a_second_call_builds_nothing(parameters, monkeypatch):
    assert_builds_once(tsne(**parameters).fit(OLD, LABELS[:400]), NEW, monkeypatch)


def test_a_second_call_builds_nothing_for_sparse_samples(monkeypatch):
    assert_builds_once(tsne().fit(sp.csr_array(OLD)), NEW, monkeypatch)


@pytest.mark.parametrize("mode", ["exact", "approximate"])
@pytest.mark.parametrize("name", ["v1-dense", "v2-linked", "v3-guided"])
def test_a_second_call_builds_nothing_for_an_older_file(name, mode, monkeypatch):
    model = TorchTSNE.load(DATA / f"model-{name}.pt").set_params(device="cpu", neighbors=mode)
    new = np.random.default_rng(0).normal(size=(9, model.n_features_in_))
    with pytest.MonkeyPatch.context() as quiet:
        quiet.setattr("torch_tsne.neighbors.novelty.warn", lambda _: None)
        assert_builds_once(model, new, monkeypatch)


def test_an_update_checks_its_samples_with_the_search_that_is_built(monkeypatch):
    model = tsne(neighbors="approximate").fit(OLD)
    model.transform(NEW)
    monkeypatch.setattr("torch_tsne.neighbors.index.build_search", mock.Mock(side_effect=AssertionError))
    assert len(model.update(NEW).embedding_) == len(X)


def test_places_follow_an_embedding_that_was_moved_after_the_first_call():
    model = tsne(max_iter=100).fit(OLD)
    before = model.transform(NEW)
    model.module_.coordinates.data.neg_()
    assert_allclose(model.transform(NEW), -before, atol=1e-4)


@pytest.mark.parametrize("mode", ["exact", "approximate"])
def test_a_fit_can_keep_its_own_neighbours(mode, monkeypatch):
    distances, names = NearestNeighbors(n_neighbors=20).fit(OLD).kneighbors()
    context = make_context(OLD, "cpu")
    searched = Index(Matrix(OLD), Metric()).nearest(20, context, mode)
    with keeping_neighbors(30):
        model = tsne(neighbors=mode, target_weight=0.5).fit(OLD, LABELS[:400])
    monkeypatch.setattr("torch_tsne.neighbors.index.find_neighbors", None)
    for found in (searched, model._index.nearest(20, context)):
        assert (found.indices.numpy() == names).mean() > 0.99
        assert_allclose(np.ldexp(found.distances.numpy(), -found.exponent), distances, rtol=0.01)


@pytest.mark.parametrize("kind", [np.array, torch.tensor, list])
def test_the_model_keeps_its_own_metric_params(kind):
    weights = kind([float(each) for each in range(1, 11)])
    model = tsne(metric="minkowski", metric_params={"p": 3, "w": weights}).fit(OLD)
    expected = pickle.loads(pickle.dumps(model)).transform(NEW)
    weights[0] = 1e6
    model.metric_params["p"] = 1
    assert_array_equal(model.transform(NEW), expected)


def test_a_model_that_reads_its_own_file_can_be_saved_over_it(tmp_path):
    path, model = tmp_path / "model.pt", tsne().fit(OLD)
    with mock.patch("torch_tsne.storage.samples.MOST_INLINE", 0):
        model.save(path)
    with small_blocks(1 << 12, None), mock.patch.object(memory, "share_of_free", return_value=0):
        loaded, other = TorchTSNE.load(path), TorchTSNE.load(path)
        assert loaded._index.rows.file is not None
        loaded.save(path)
        assert_array_equal(loaded.transform(NEW), model.transform(NEW))
        for rows in np.split(NEW, 2):
            loaded.update(rows).save(path)
        assert_array_equal(other.transform(NEW), model.transform(NEW))
    assert_array_equal(TorchTSNE.load(path).transform(X), loaded.embedding_)


def test_a_small_part_of_a_file_is_copied_though_the_rest_is_written_during_the_fit(tmp_path):
    file = np.lib.format.open_memmap(tmp_path / "X.npy", "w+", X.dtype, X.shape)
    file[:400] = OLD

    def write(_):
        file[400:] = NEW
        file.flush()

    model = tsne(callbacks=write, callback_every=5).fit(file[:400])
    file[:] = 0
    assert_array_equal(model.transform(OLD), model.embedding_)
