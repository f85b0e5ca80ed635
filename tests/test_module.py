"""The fitted map as a module."""

import copy
import pickle
import subprocess
import sys
from functools import cache

import numpy as np
import pytest
import scipy.sparse as sp
import torch
from numpy.testing import assert_allclose
from scipy.spatial import cKDTree
from sklearn.datasets import load_digits
from sklearn.exceptions import NotFittedError
from sklearn.metrics import pairwise_distances
from torch.testing import assert_close

from tests.samples import make_blobs, make_noise
from torch_tsne import TorchTSNE

DIGITS, LABELS = load_digits(return_X_y=True)
OLD, NEW = slice(500), slice(500, 650)
X_NEW = torch.from_numpy(DIGITS[NEW]).float()


def tsne(**parameters):
    return TorchTSNE(**{"random_state": 0, "max_iter": 120, **parameters})


@cache
def fitted(**parameters):
    return tsne(**parameters).fit(DIGITS[OLD], LABELS[OLD])


def with_everything():
    return fitted(metric="cosine", pca_components=20, target_weight=0.5)


def kept(model, places, distances):
    """Return the share of new samples' 10 nearest fitted ones that are nearest on the map too."""
    true, shown = distances.argsort(axis=1)[:, :10], cKDTree(model.embedding_).query(places, 10)[1]
    return (true[:, :, None] == shown[:, None]).any(axis=2).mean()


def assert_places_like_transform(model, new, distances):
    ours, theirs = model.to_module()(torch.from_numpy(new)).numpy(), model.transform(new)
    assert (ours.shape, ours.dtype) == (theirs.shape, theirs.dtype)
    assert np.median(np.linalg.norm(ours - theirs, axis=1)) < 0.2 * model.embedding_.std(axis=0).max()
    assert kept(model, ours, distances) > kept(model, theirs, distances) - 0.01


@pytest.mark.parametrize(
    "parameters",
    [
        {},
        *({"metric": name} for name in ("sqeuclidean", "cosine", "correlation", "manhattan", "chebyshev")),
        {"pca_components": 6},
        {"n_components": 1},
        {"n_components": 5},
        {"dof": 0.5},
        {"variant": "sne"},
        {"dtype": "float64"},
    ],
    ids=str,
)
def test_new_samples_land_as_well_as_by_transform(parameters):
    distances = pairwise_distances(DIGITS[NEW], DIGITS[OLD], parameters.get("metric", "euclidean"))
    assert_places_like_transform(fitted(**parameters), DIGITS[NEW], distances)


@pytest.mark.parametrize("metric", ["euclidean", "cosine", "correlation", "manhattan", "chebyshev"])
@pytest.mark.parametrize("columns", [4, 30])
def test_the_neighbours_are_those_of_the_fits_metric(metric, columns):
    X = make_noise(90, columns) * np.exp(make_noise(90, 1, seed=1)) + make_noise(90, 1, seed=2)
    module = tsne(metric=metric, max_iter=1, perplexity=5).fit(X[:80]).to_module()
    expected = pairwise_distances(X[80:], X[:80], metric).argsort(axis=1)[:, :15]
    assert module.nearest(torch.from_numpy(X[80:]))[1].tolist() == expected.tolist()


@pytest.mark.parametrize("components", [None, 20])
def test_a_sparse_fit_takes_dense_and_sparse_tensors(components):
    model = tsne(pca_components=components).fit(sp.csr_array(DIGITS[OLD]))
    assert_places_like_transform(model, DIGITS[NEW], pairwise_distances(DIGITS[NEW], DIGITS[OLD]))
    assert_close(model.to_module()(X_NEW.to_sparse()), model.to_module()(X_NEW))


@pytest.mark.parametrize(
    ("change", "parameters"),
    [
        (lambda X: X + 1e12, {}),
        (lambda X: X + 1e12, {"pca_components": 30, "target_weight": 0.5}),
        (lambda X: X + 1e12, {"metric": "correlation"}),
        (lambda X: X * 1e200, {}),
        (lambda X: X * 1e-200, {"metric": "cosine"}),
        (lambda X: (X * 1e30).astype(np.float32), {}),
        (lambda X: (X * 1e-30).astype(np.float32), {}),
        (lambda X: (X + 1e6).astype(np.float32), {}),
        (lambda X: (X + 1e6 * (LABELS[:, None] % 2)).astype(np.float32), {}),
        (lambda X: np.where(np.arange(len(X))[:, None] == 0, 1e38, X).astype(np.float32), {}),
    ],
)
def test_no_offset_scale_or_outlier_blurs_the_neighbours(change, parameters):
    X = change(DIGITS)
    distances = pairwise_distances(DIGITS[NEW], DIGITS[OLD])
    assert_places_like_transform(tsne(**parameters).fit(X[OLD], LABELS[OLD]), X[NEW], distances)


@pytest.mark.parametrize("is_numeric", [False, True])
@pytest.mark.parametrize("metric", ["euclidean", "correlation"])
def test_labels_guide_the_module_as_they_guide_transform(is_numeric, metric):
    X = make_noise(700, 40)
    y = X[:, 0] if is_numeric else X[:, 0] > 0
    model = tsne(target_weight=0.5, metric=metric).fit(X[OLD], y[OLD])
    ours, theirs = (
        np.abs(1.0 * y[cKDTree(model.embedding_).query(places, 10)[1]] - y[500:, None]).mean()
        for places in (model.to_module()(torch.from_numpy(X[500:])), model.transform(X[500:]))
    )
    assert ours < 1.1 * theirs


def test_fitted_samples_land_by_their_own_places():
    gaps = np.linalg.norm(
        fitted().to_module()(torch.from_numpy(DIGITS[OLD])).numpy() - fitted().embedding_, axis=1
    )
    assert np.quantile(gaps, 0.95) < 0.03 * fitted().embedding_.std()


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("X", [make_noise(2, 3), make_noise(7, 1), np.ones((20, 12))], ids=np.shape)
@pytest.mark.parametrize("max_points", [None, 1, 5])
def test_a_tiny_or_constant_fit_has_a_module(X, max_points):
    model = tsne(max_iter=5).fit(X)
    places = model.to_module(max_points)(torch.from_numpy(np.r_[X, X + 1])).numpy()
    assert (np.abs(places) <= np.abs(model.embedding_).max() * 1.001).all()


def test_the_gradient_is_that_of_the_output():
    module, x = with_everything().to_module().double(), X_NEW[:2].double().requires_grad_()
    assert torch.autograd.gradcheck(module, x, fast_mode=True)
    assert torch.autograd.grad(module(x).sum(), x)[0].abs().amax(dim=1).min() > 0


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("metric", ["euclidean", "cosine", "correlation", "manhattan", "chebyshev"])
def test_gradients_are_finite_on_fitted_samples_copies_and_zero_rows(metric):
    blobs, labels = make_blobs(60)
    X = np.r_[blobs, blobs[[0] * 20], np.zeros((20, 10), np.float32)]
    model = tsne(metric=metric, max_iter=20, target_weight=0.5).fit(X, np.r_[labels, [0] * 40])
    x = torch.from_numpy(np.r_[X, X + 1e-6, X * 1e6]).requires_grad_()
    for module in (model.to_module(), model.to_module(30)):
        assert torch.autograd.grad(module(x).square().sum(), x)[0].isfinite().all()


def test_a_place_depends_on_its_sample_alone_and_a_broken_sample_gets_nan():
    module = with_everything().to_module()
    places, broken = module(X_NEW), X_NEW.clone()
    broken[0, 3], broken[1, 5] = torch.nan, torch.inf
    assert module(broken)[:2].isnan().all()
    assert_close(module(broken)[2:], places[2:])
    assert_close(module(X_NEW[7]), places[7], atol=1e-3, rtol=0)
    assert_close(module(X_NEW.view(3, 50, 64)), places.view(3, 50, 2))
    assert module(X_NEW[:0]).shape == (0, 2)


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_half_precision_narrows_only_the_input_and_the_output(dtype):
    module = with_everything().to_module()
    places = module(X_NEW)  # the digits are whole numbers, which 16 bits hold
    with torch.autocast("cpu", dtype):
        assert_close(module(X_NEW.to(dtype)), places)
    assert_close(torch.nn.Sequential(module).to(dtype)(X_NEW.to(dtype)), places.to(dtype))
    assert_close(module.float()(X_NEW), places)


def test_it_is_made_of_float32_buffers_of_its_own():
    model = copy.deepcopy(fitted())
    with torch.inference_mode():
        module = model.to_module()
    assert {each.dtype for each in module.state_dict().values()} == {torch.float32}
    assert list(module.parameters()) == []
    places = module(X_NEW.clone().requires_grad_())
    places.sum().backward()
    assert_close(pickle.loads(pickle.dumps(module))(X_NEW), places)
    other = tsne(max_iter=1).fit(5 * DIGITS[500:1000] + 3).to_module()
    other.load_state_dict(module.state_dict())
    assert_close(other(X_NEW), places)
    for buffer in module.buffers():
        buffer.zero_()
    assert_close(model.to_module()(X_NEW), places)


def test_it_follows_update_and_load(tmp_path):
    model = copy.deepcopy(with_everything()).update(DIGITS[650:750], LABELS[650:750])
    model.save(tmp_path / "model.pt")
    assert_close(TorchTSNE.load(tmp_path / "model.pt").to_module(200)(X_NEW), model.to_module(200)(X_NEW))
    distances = pairwise_distances(DIGITS[NEW], np.r_[DIGITS[OLD], DIGITS[650:750]], "cosine")
    assert_places_like_transform(model, DIGITS[NEW], distances)


def test_max_points_bounds_the_size_and_keeps_most_neighbours():
    model, distances = fitted(), pairwise_distances(DIGITS[NEW], DIGITS[OLD])
    small = model.to_module(max_points=125)
    assert sum(each.nbytes for each in small.buffers()) < 0.3 * DIGITS[OLD].size * 4
    assert kept(model, small(X_NEW), distances) > 0.87 * kept(model, model.transform(DIGITS[NEW]), distances)
    assert_close(model.to_module(max_points=10**6)(X_NEW), model.to_module()(X_NEW))


def test_it_compiles_as_one_graph_under_autocast():
    module, x = fitted(metric="manhattan").to_module(), X_NEW + torch.from_numpy(make_noise(150, 64)).float()
    with torch.autocast("cpu"):
        assert_close(torch.compile(module, fullgraph=True, backend="eager")(x), module(x))


ELSEWHERE = """
import sys
sys.modules["torch_tsne"] = sys.modules["numba"] = None
import numpy, onnxruntime
x = numpy.load("x.npy")
session = onnxruntime.InferenceSession("map.onnx")
numpy.save("onnx.npy", numpy.concatenate([session.run(None, {"x": each})[0] for each in (x[:1], x[1:])]))
import torch
numpy.save("torch.npy", torch.export.load("map.pt2").module()(torch.from_numpy(x)).numpy())
"""


def test_an_exported_module_runs_without_this_package_at_any_batch_size(tmp_path):
    module = with_everything().to_module().eval()
    batch = torch.export.Dim("batch", max=10**6)  # torch 2.5 needs a bound
    program = torch.export.export(module, (X_NEW[:4],), dynamic_shapes=({0: batch},))
    torch.export.save(program, tmp_path / "map.pt2")
    torch.onnx.export(program, (), tmp_path / "map.onnx", dynamo=True, verbose=False)
    np.save(tmp_path / "x.npy", X_NEW)
    subprocess.run([sys.executable, "-c", ELSEWHERE], cwd=tmp_path, check=True)
    for name in ("torch", "onnx"):
        assert_allclose(np.load(tmp_path / f"{name}.npy"), module(X_NEW), atol=1e-3)


def test_what_cannot_be_a_module_is_an_error_that_says_what_to_do(monkeypatch):
    X = DIGITS[:40]
    with pytest.raises(NotFittedError):
        tsne().to_module()
    with pytest.raises(ValueError, match=r"precomputed.*Fit the features"):
        tsne(metric="precomputed", perplexity=5).fit(pairwise_distances(X)).to_module()
    with pytest.raises(ValueError, match=r"'canberra'.*only on the CPU. Use transform"):
        tsne(metric="canberra", perplexity=5).fit(X).to_module()
    with pytest.raises(ValueError, match="max_points must be an integer of at least 1"):
        fitted().to_module(0)
    with pytest.raises(ValueError, match=r"takes 64 features.*\(150, 8, 8\). Flatten"):
        fitted().to_module()(X_NEW.view(-1, 8, 8))
    wide = tsne(max_iter=1).fit(sp.hstack([sp.csr_array(DIGITS[OLD]), sp.csr_array((500, 10_000))]))
    monkeypatch.setattr("torch_tsne.utils.memory.free_bytes", lambda device: 10**7)
    with pytest.raises(MemoryError, match=r"500 points needs .* max_points"):
        wide.to_module()
    assert wide.to_module(10).in_features == 10_064
