import numpy as np
import pytest
import scipy.sparse as sp
import torch
from numpy.testing import assert_allclose
from sklearn.metrics import pairwise_distances, roc_auc_score
from sklearn.neighbors import NearestNeighbors, kneighbors_graph

from tests.samples import make_blobs, make_noise
from torch_tsne import TorchTSNE

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "ignore:.*copies in X")
X = make_blobs(300)[0].astype(np.float64)


def fit(features, knn_graph=None, **parameters):
    return TorchTSNE(max_iter=1, random_state=0, **parameters).fit(features, knn_graph=knn_graph)


def formula(old, new, metric="euclidean"):
    search, root = NearestNeighbors(n_neighbors=15, metric=metric).fit(old), 0.5 if metric == "cosine" else 1
    radii, (distances, nearest) = (search.kneighbors()[0] ** root).mean(axis=1), search.kneighbors(new)
    floor = 0.1 * np.median(radii)
    return ((distances**root).mean(axis=1) + floor) / (radii[nearest].mean(axis=1) + floor)


@pytest.mark.parametrize("metric", ["euclidean", "cosine", "manhattan", "canberra"])
@pytest.mark.parametrize("route", ["plain", "approximate", "few neighbours", "sparse", "graph", "tiny"])
def test_novelty_is_the_ratio_of_radii_on_every_route(metric, route, device):
    old, new = X[:201], np.r_[X[201:], 1.3 * X[:20]]
    options = {"approximate": {"neighbors": "approximate"}, "few neighbours": {"perplexity": 2}}.get(
        route, {}
    )
    graph = 7 * kneighbors_graph(old, 90, mode="distance", metric=metric) if route == "graph" else None
    form = {"sparse": sp.csr_array, "tiny": lambda x: 1e-30 * x}.get(route, np.asarray)
    if (route, metric) == ("sparse", "canberra"):
        form = np.asarray
    found = fit(form(old), graph, metric=metric, device=device, **options).novelty(form(new))
    assert_allclose(found, formula(old, new, metric), rtol=0.02 if route == "approximate" else 1e-4)


def test_precomputed_distances_and_tensors_give_the_same():
    model = fit(pairwise_distances(X[:201]), metric="precomputed")
    found = model.novelty(torch.from_numpy(pairwise_distances(X[201:], X[:201])))
    assert isinstance(found, torch.Tensor)
    assert_allclose(found, formula(X[:201], X[201:]), rtol=1e-4)


def test_an_unseen_class_stands_out(digits):
    pixels, labels = digits
    is_old = (np.arange(len(labels)) % 2 == 0) & (labels != 2)
    found = fit(pixels[is_old]).novelty(pixels[1::2])
    assert roc_auc_score(labels[1::2] == 2, found) > 0.96
    assert np.median(found[labels[1::2] != 2]) == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize("method", ["transform", "update"])
@pytest.mark.parametrize("slip", [lambda x: 1000 * x, lambda x: x + 8, lambda x: x / 16])
def test_a_batch_that_is_like_nothing_fitted_is_announced(digits, method, slip):
    with pytest.warns(UserWarning, match="Most of these samples are like none that was fitted"):
        getattr(fit(digits[0][::2]), method)(slip(digits[0][1:601:2]))


@pytest.mark.parametrize("columns", [2, 50])
def test_ordinary_batches_of_any_size_are_not(columns):
    noise = make_noise(1400, columns)
    model = fit(noise[:1000])
    for rows in (*np.split(noise[1000:1040], 40), *np.split(noise[1000:1100], 20), noise[1000:]):
        assert np.isfinite(model.transform(rows)).all()


def test_a_copy_of_many_copies_is_not_novel():
    for rows in (np.repeat(X[:3], 40, axis=0), np.r_[X, np.repeat(X[:1], 40, axis=0)]):
        with pytest.warns(UserWarning, match="copies"):
            same, other = fit(rows).novelty([X[0], X[0] + 50])
        assert (same, other > 5) == (pytest.approx(1), True)


def directions(rows):
    """Return unit vectors that are farther from each other than from zero, as sentence embeddings are."""
    noise = make_noise(rows, 60)
    return noise / np.linalg.norm(noise, axis=1, keepdims=True)


@pytest.mark.parametrize("copies", [4, 16, 70])
@pytest.mark.parametrize("route", ["plain", "approximate", "rounded", "sparse", "graph", "saved", "updated"])
def test_copies_count_once(route, copies, tmp_path):
    distinct, new = X[:41], np.r_[X[201:], 1.3 * X[:20]]
    old = np.tile(distinct, (2, 1))[np.r_[:41, np.repeat(np.arange(0, 41, 1 if copies < 50 else 9), copies)]]
    old = old + (route == "rounded") * 1e-6 * make_noise(*old.shape)
    graph = kneighbors_graph(old, 90, mode="distance") if route == "graph" else None
    form, mode = (
        sp.csr_array if route == "sparse" else np.asarray,
        "approximate" if route == "approximate" else "auto",
    )
    model = fit(old[:150]).update(old[150:]) if route == "updated" else fit(form(old), graph, neighbors=mode)
    if route == "saved":
        model.save(tmp_path / "model.pt")
        model = TorchTSNE.load(tmp_path / "model.pt")
    assert_allclose(model.novelty(new), formula(distinct, new), rtol=0.03)
    model.transform(new)


@pytest.mark.parametrize(
    ("metric", "zeros"), [("euclidean", 20), ("euclidean", 300), ("cosine", 20), ("precomputed", 20)]
)
def test_rows_of_zeros_neither_make_samples_novel_nor_hide_those_that_are(metric, zeros):
    rows = np.c_[directions(340), np.zeros(340)]
    old, new = np.r_[rows[:300], np.zeros((zeros, 61))], np.r_[rows[300:], np.eye(61)[-1:]]
    if metric == "precomputed":
        old, new = pairwise_distances(old), pairwise_distances(new, old)
    model = fit(old, metric=metric)
    found = model.novelty(new)
    assert_allclose(found[:-1], 1, atol=0.08)
    assert found[-1] > found[:-1].max()
    model.transform(new)


@pytest.mark.parametrize("route", ["euclidean", "cosine", "manhattan", "sparse", "saved", "updated"])
def test_what_the_pca_drops_counts(route, digits, tmp_path):
    pixels = np.c_[digits[0][:900], np.zeros((900, 16))]
    old, new, framed = pixels[::2], pixels[1::2], pixels[1::2] + np.r_[np.zeros(64), np.full(16, 16)]
    model = fit(
        sp.csr_array(old) if route == "sparse" else old[: 300 if route == "updated" else None],
        pca_components=20,
        metric=route if route in ("cosine", "manhattan") else "euclidean",
    )
    if route == "updated":
        model.update(old[300:])
    if route == "saved":
        model.save(tmp_path / "model.pt")
        model = TorchTSNE.load(tmp_path / "model.pt")
    assert np.median(model.novelty(new)) == pytest.approx(1, abs=0.1)
    assert np.median(model.novelty(framed)) == pytest.approx(np.median(formula(old, framed)), rel=0.15)
    with pytest.warns(UserWarning, match="like none that was fitted"):
        model.transform(framed)
