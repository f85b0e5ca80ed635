"""The approximate search on features that are hard to round, to project or to cluster, and the index of `transform`."""

import pickle

import numpy as np
import pytest
import torch
from numpy.testing import assert_array_equal
from scipy.spatial.distance import cdist

from tests.samples import make_blobs, to_numpy
from torch_tsne import TorchTSNE, joint_probabilities
from torch_tsne.core.context import make_context
from torch_tsne.core.metrics import Metric
from torch_tsne.inputs.validation import as_matrix
from torch_tsne.neighbors import compression, find_neighbors, inverted_file, routing

N, D = 3000, 200


def features(kind, n=N, d=D):
    """Return samples near a curved sheet of 8 dimensions, made hard in one way."""
    rng = np.random.default_rng(0)
    X = np.tanh(rng.normal(size=(n, 8)) @ rng.normal(size=(8, d)) / 3) + 0.03 * rng.normal(size=(n, d))
    if kind == "a few huge features":
        X[:, :3] = 3000 * rng.integers(2, size=(n, 3)) + 10 * X[:, :3]
    if kind == "tight groups far from the mean":
        X = X + 1e4 * rng.normal(size=(12, d))[rng.integers(12, size=n)]
    if kind == "norms over six decades":
        X *= 10 ** rng.uniform(-3, 3, size=(n, 1))
    if kind == "signal in the small components":
        X += 100 * rng.normal(size=(20, 90))[rng.integers(20, size=n)] @ rng.normal(size=(90, d))
    if kind == "one outlier":
        X[0] = 1e9
    return (rng.normal(size=(n, d)) if kind == "noise" else X).astype(np.float32)


HARD = [
    "plain",
    "a few huge features",
    "tight groups far from the mean",
    "norms over six decades",
    "signal in the small components",
    "one outlier",
    "noise",
]


@pytest.fixture
def small_cells(monkeypatch):
    """Give a small input many cells, groups of centres and a projection, as a large one has."""
    monkeypatch.setattr(routing, "CELL_SIZE", 24)
    monkeypatch.setattr(routing, "GROUP_SIZE", 12)
    monkeypatch.setattr(routing, "PRICE", 5e3)
    monkeypatch.setattr(compression, "TRAINING_POINTS", 300)


@pytest.mark.usefixtures("small_cells")
@pytest.mark.parametrize(("kind", "backend"), [*((kind, "auto") for kind in HARD), (HARD[2], "torch")])
def test_p_is_nearly_the_exact_one_and_the_report_says_how_nearly(device, kind, backend):
    X = features(kind)
    P, exact = (
        joint_probabilities(X, 10, neighbors=mode, device=device, backend=each)
        for mode, each in (("approximate", backend), ("exact", "auto"))
    )
    assert P.to_scipy().minimum(exact.to_scipy()).sum() > 0.95
    found = find_neighbors(
        as_matrix(X), 30, Metric(), "approximate", make_context(X, device, backend=backend)
    )
    rows, names = to_numpy(found.order.rows)[::10], to_numpy(found.order.rows)[to_numpy(found.indices)[::10]]
    distances = cdist(X[rows], X)
    distances[np.arange(len(rows)), rows] = np.inf
    nearest = np.argsort(distances, axis=1)[:, :30]
    p = np.exp(-(np.take_along_axis(distances, nearest, 1) ** 2 - distances.min(axis=1, keepdims=True) ** 2)
               / (2 * to_numpy(exact.sigmas).astype(float)[rows, None] ** 2))  # fmt: skip
    held = (p * (nearest[:, :, None] == names[:, None]).any(axis=2)).sum(axis=1) / p.sum(axis=1)
    assert found.affinity_recall == pytest.approx(held.mean(), abs=0.015)


@pytest.mark.usefixtures("small_cells")
@pytest.mark.parametrize(("kind", "is_projected"), [("plain", True), ("noise", False)])
def test_features_are_projected_only_if_the_neighbours_bear_it(monkeypatch, kind, is_projected):
    chosen = []
    monkeypatch.setattr(
        inverted_file,
        "choose_compression",
        lambda *a: chosen.append(compression.choose_compression(*a)) or chosen[0],
    )
    joint_probabilities(features(kind, 1500), 10, neighbors="approximate")
    assert (chosen[0] is not None) == is_projected


@pytest.mark.usefixtures("small_cells")
@pytest.mark.parametrize(
    "flaw",
    [(compression, "MOST_BLUR", np.inf), (routing, "MOST_MISS", 0.5), (inverted_file, "SYMMETRY", 4)],
    ids=lambda f: f[1],
)
def test_a_plan_that_falls_short_is_mended(monkeypatch, flaw):
    monkeypatch.setattr(*flaw)
    monkeypatch.setattr(compression, "DOUBLING_BLUR", np.inf)
    X = features("noise", 1500)
    P, exact = (joint_probabilities(X, 10, neighbors=mode).to_scipy() for mode in ("approximate", "exact"))
    assert P.minimum(exact).sum() > 0.95


@pytest.mark.usefixtures("small_cells")
@pytest.mark.parametrize("copies", [0, 50])
def test_the_nearest_distances_are_exact_and_the_farther_ones_close(device, copies):
    X = features("plain", 2000, 300)
    X[:copies] = X[0]
    context = make_context(X, device)
    found = find_neighbors(as_matrix(X), 90, Metric(), "approximate", context, (30,)).gathered(90, context)
    distances = np.ldexp(found.distances.numpy(), -found.exponent)
    true = np.take_along_axis(cdist(X, X), found.indices.numpy().astype(int), 1)
    is_exact = np.isclose(distances, true, rtol=1e-5, atol=0)
    assert (np.diff(distances) >= 0).all()
    assert is_exact[:, :15].mean() > 0.995 > 0.5 > is_exact[:, 45:].mean()
    np.testing.assert_allclose(distances, true, rtol=0.05)


@pytest.mark.parametrize("mode", ["exact", "approximate"])
@pytest.mark.parametrize("backend", ["auto", "torch"])
def test_samples_that_share_no_feature_with_any_other_favour_no_class(device, mode, backend):
    rng, X = np.random.default_rng(0), np.zeros((900, 260), np.float32)
    for label in range(4):
        X[200 * label : 200 * label + 200, 40 * label : 40 * label + 40] = rng.random((200, 40)) < 0.2 * (
            label + 1
        )
    X[np.arange(800, 900), np.arange(160, 260)] = 1
    options = {"metric": "cosine", "neighbors": mode, "device": device, "backend": backend}
    P, again = (to_numpy(joint_probabilities(X, **options).to_dense()) for _ in range(2))
    assert_array_equal(P, again)
    shares = P[800:, :800].reshape(100, 4, 200).sum(axis=(0, 2)) / P[800:].sum()
    assert 0.12 < shares.min() < shares.max() < 0.3
    assert P[800:, :800].sum(axis=0).max() < 0.01 * P[800:].sum()  # and make no hubs


@pytest.mark.usefixtures("small_cells")
@pytest.mark.parametrize("metric", ["euclidean", "cosine"])
def test_no_place_from_transform_depends_on_the_batch_or_on_pickling(metric):
    X = make_blobs(1700, D, clusters=12)[0]
    X = (X[:, :6] @ np.random.default_rng(0).normal(size=(6, D))).astype(np.float32)
    model = TorchTSNE(perplexity=10, metric=metric, neighbors="approximate", max_iter=60, random_state=0).fit(
        X[:1500]
    )
    places = model.transform(X[1500:])
    assert_array_equal(np.vstack([model.transform(X[1500:1501]), model.transform(X[1501:])]), places)
    assert_array_equal(model.transform(X[:1500]), model.embedding_)
    assert_array_equal(pickle.loads(pickle.dumps(model)).transform(X[1500:]), places)
    exact = model.set_params(neighbors="exact").transform(X[1500:])
    assert np.median(np.linalg.norm(places - exact, axis=1)) < 1e-3 * np.ptp(model.embedding_)


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16, torch.uint8])
def test_narrow_features_are_kept_narrow_and_give_the_map_of_their_values(dtype):
    X = (torch.from_numpy(make_blobs(100)[0]) + 50).to(dtype)
    narrow, wide = (TorchTSNE(perplexity=5, max_iter=20, random_state=0).fit(each) for each in (X, X.float()))
    assert torch.equal(narrow.embedding_, wide.embedding_)
    assert torch.equal(narrow.transform(X[:9] + 1), wide.transform((X[:9] + 1).float()))
    assert len(pickle.dumps(narrow)) < len(pickle.dumps(wide)) - 1.9 * X.numel()
