"""Whole fits on the stand-in accelerator. `test_stand_in.py` runs this file in a process of its own."""

import pickle
import re
from collections import Counter
from itertools import pairwise

import numpy as np
import pytest
import scipy.sparse
import torch

from tests.accelerator.stand_in import DEVICE, OnDevice, accelerator, on_host
from tests.samples import assert_good_map, make_blobs, small_subsample
from torch_tsne import TorchTSNE, TSNEEmbedding, TSNELoss, joint_probabilities, quality
from torch_tsne.distributed.communicator import SINGLE_PROCESS
from torch_tsne.kernels import Kernels, costs
from torch_tsne.objective import fft
from torch_tsne.objective import grid as planning
from torch_tsne.optimize import self_check
from torch_tsne.optimize.optimizer import MomentumWithGains
from torch_tsne.utils import memory

FEATURES, LABELS = make_blobs(rows=120, columns=6)
DUE_EVERY = 10  # only these iterations may wait for the device


@pytest.fixture(autouse=True)
def small_grids(monkeypatch):
    monkeypatch.setattr(planning, "MOST_NODES", 10_000)


@pytest.fixture
def log():
    with accelerator() as log:
        yield log


@pytest.fixture
def X(log):
    return torch.from_numpy(FEATURES).to(DEVICE)


@pytest.fixture
def steps(log, monkeypatch):
    """Return a function that gives the (operations, waits) of each step after the first, by its number."""
    totals, step = [], MomentumWithGains.step

    def counted(*arguments):
        step(*arguments)
        totals.append((log.operations.copy(), log.waits.copy()))

    monkeypatch.setattr(MomentumWithGains, "step", counted)
    return lambda: {k: (b[0] - a[0], b[1] - a[1]) for k, (a, b) in enumerate(pairwise(totals), start=1)}


def tsne(**parameters):
    return TorchTSNE(**{"perplexity": 5, "max_iter": 3, "random_state": 0, **parameters})


def wide_start(n, d):
    """Return coordinates so far apart that an FFT grid needs its near field."""
    return np.random.default_rng(0).uniform(-300, 300, (n, d))


def test_the_stand_in_is_strict_and_counts(log, X):
    with pytest.raises(RuntimeError, match="same device"):
        X + torch.ones(6)
    with pytest.raises(RuntimeError, match="not repeatable"):
        X.cumsum(0)
    with pytest.raises((TypeError, RuntimeError)):
        X.numpy()
    log.waits, log.host_sizes = Counter(), Counter()
    float(X[0, 0]), X.tolist(), X[X > 0], X.nonzero(), X.new_tensor([1.0]), X + 1, torch.ones(77) * 2
    assert log.waits.total() == 5
    assert max(log.host_sizes.values()) == 77


def test_a_fit_gives_a_good_embedding_and_waits_for_the_device_only_every_10th_iteration(X, steps):
    model = tsne(max_iter=61, early_exaggeration_iter=20, perplexity=10)
    Y = model.fit_transform(X)
    assert Y.device == model.module_.coordinates.device == model.affinities_.sigmas.device == DEVICE
    assert (model.report_.device, model.report_.backend) == ("standin:0", "torch")
    assert_good_map(Y.cpu(), LABELS)
    assert {step for step, (_, waits) in steps().items() if waits} <= set(range(0, 61, DUE_EVERY))


@pytest.mark.parametrize(
    "parameters",
    [
        {"method": "exact", "dof": 0.5, "init": "random"},
        {"method": "fft", "max_iter": DUE_EVERY + 2},
        {"method": "fft", "n_components": 3, "init": wide_start(120, 3)},
        {"method": "fft", "n_components": 1, "gradient": "autograd"},
        {"method": "fft", "init": wide_start(120, 2), "gradient": "autograd"},
        {"method": "barnes_hut", "max_iter": 2},
        {"method": "barnes_hut", "n_components": 3, "gradient": "autograd", "max_iter": 2},
        {"variant": "sne", "n_components": 5},
        {"variant": "symmetric_sne", "gradient": "autograd"},
        {"neighbors": "approximate", "metric": "cosine", "perplexity": (3, 6)},
        {"pca_components": 3, "metric": "manhattan"},
        {"metric": "canberra"},
    ],
    ids=lambda parameters: " ".join(str(value) for value in parameters.values() if np.ndim(value) < 2),
)
def test_every_route_gives_the_hosts_embedding(log, X, steps, monkeypatch, parameters):
    monkeypatch.setattr(costs, "_PLAIN_CPU", costs._PLAIN_ACCELERATOR)  # so that both take the same FFT grid
    parameters = {"early_exaggeration_iter": 0, **parameters}
    found = tsne(dtype="float64", **parameters).fit_transform(X).cpu()
    if isinstance(parameters.get("init"), np.ndarray):
        assert any(work.startswith("sort at torch_tsne.kernels.plain.mesh") for work in log.operations)
    waits = [waits for step, (_, waits) in steps().items() if step % DUE_EVERY]
    if parameters.get("method") != "barnes_hut":  # its plain walk reads back once per level of the tree
        assert waits == [Counter()] * len(waits)
    with on_host():
        expected = tsne(dtype="float64", backend="torch", device="cpu", **parameters).fit_transform(FEATURES)
    np.testing.assert_allclose(found, expected, atol=1e-6 * np.abs(expected).max())


@pytest.mark.parametrize(
    ("features", "parameters"),
    [
        (scipy.sparse.csr_array(FEATURES), {"metric": "cosine"}),
        (scipy.sparse.csr_array(FEATURES), {"metric": "chebyshev"}),
        (scipy.sparse.csr_array(FEATURES), {"pca_components": 3}),
        (np.linalg.norm(FEATURES[:, None] - FEATURES, axis=2), {"metric": "precomputed", "init": "random"}),
    ],
)
def test_input_on_the_host_is_mapped_on_the_device_and_comes_back(log, features, parameters):
    model = tsne(device="standin", **parameters).fit(features)
    assert model.module_.coordinates.device == DEVICE
    np.testing.assert_allclose(model.transform(features[:7]), model.embedding_[:7], atol=1e-6)


def test_the_host_does_no_work_that_grows_with_the_rows_but_for_drawing_random_numbers(log, monkeypatch):
    monkeypatch.setattr(fft, "SAMPLE", 8)
    monkeypatch.setattr("torch_tsne.affinities.long_links.groups.MOST_LANDMARKS", 24)
    monkeypatch.setattr("torch_tsne.neighbors.novelty.JUDGED", 8)
    monkeypatch.setattr(self_check, "TRUSTED", {DEVICE.type})  # the first fit's check is the exception
    X = torch.from_numpy(make_blobs(rows=701, columns=3)[0]).to(DEVICE)
    log.host_sizes = Counter()
    tsne(method="fft", neighbors="approximate", pca_components=2).fit(X).transform(X + 0.1)
    large = {work for work, size in log.host_sizes.items() if size >= len(X)}
    # The search's cells are planned on the host, from the integer labels of a sample that here is all of X.
    assert {
        work for work in large if not re.search(r"^rand|neighbors\.(kmeans|routing|sample)", work)
    } == set()


@pytest.mark.parametrize(("d", "most_grids"), [(1, 1), (2, 3), (3, 2)])
def test_a_growing_embedding_asks_for_few_fft_plans(log, X, monkeypatch, d, most_grids):
    monkeypatch.setattr(planning, "MOST_NODES", 2**18)
    repulsion = fft.FFTRepulsion(Kernels(), SINGLE_PROCESS, 1.0)
    for width in np.geomspace(1, 300, 12):
        y = X[:, :d] * (width / np.ptp(FEATURES[:, :d]))
        repulsion.adapt(y, moving=True)
        repulsion(y)
    assert 2 <= len(log.fft_plans) <= 2 * most_grids


@pytest.mark.parametrize("moving", [True, False])
def test_the_plain_near_field_follows_samples_that_change_their_cells(log, moving):
    start = wide_start(300, 2)
    used, fresh = (fft.FFTRepulsion(Kernels(), SINGLE_PROCESS, 1.0) for _ in range(2))
    for y in (torch.from_numpy(each).to(DEVICE) for each in (start, start**5 / 300**4)):
        used.adapt(y, moving)
        found = used(y).force.cpu()
    fresh._adopt(used.layout, y)
    fresh.adapt(y, moving)
    assert fresh.layout.cutoff
    np.testing.assert_allclose(found, fresh(y).force.cpu(), atol=1e-9)


def test_a_fit_that_runs_out_of_memory_goes_on_in_smaller_blocks(log, X):
    expected = tsne().fit_transform(X).cpu()
    log.largest_tensor = len(X) ** 2 / 2
    np.testing.assert_allclose(tsne().fit_transform(X).cpu(), expected, rtol=1e-3, atol=1e-7)


def test_a_fit_that_cannot_fit_is_refused_before_any_work_on_the_device(log, monkeypatch):
    monkeypatch.setattr(memory, "free_bytes", {DEVICE: 10**8}.get)
    with pytest.raises(
        MemoryError, match=r'needs about .* on standin:0, and 0\.10 GB is free.*method="auto"'
    ):
        tsne(device="standin", method="exact").fit(make_blobs(rows=5000)[0])
    assert not log.operations


def test_a_warm_start_and_its_callbacks_stay_on_the_device(X):
    seen = []
    model = tsne(
        warm_start=True, callback_every=1, callbacks=lambda state: seen.append(state.embedding.device)
    )
    assert model.fit(X).fit_transform(X + 0.01).device == DEVICE
    assert set(seen) == {DEVICE}


@pytest.mark.parametrize("way", ["save", "pickle"])
def test_a_model_fitted_there_opens_with_the_device_and_without(log, X, tmp_path, way):
    model = tsne(device="standin", pca_components=4).fit(X)
    expected = model.transform(X[:9] + 0.1).cpu()
    model.save(tmp_path / "model")
    pickled = pickle.dumps(model)
    reopen = {"save": lambda: TorchTSNE.load(tmp_path / "model"), "pickle": lambda: pickle.loads(pickled)}[
        way
    ]
    assert reopen().module_.coordinates.device == DEVICE
    log.unplugged = True
    with pytest.warns(UserWarning, match="unplugged"):
        moved = reopen()
    assert moved.module_.coordinates.device.type == moved.embedding_.device.type == "cpu"
    found = moved.set_params(backend="torch").transform(FEATURES[:9] + 0.1)
    np.testing.assert_allclose(found, expected, atol=1e-3 * float(expected.abs().max()))


def test_the_stages_the_loss_and_the_scores_give_the_hosts_numbers(X):
    def numbers(features):
        P = joint_probabilities(features, 5, backend="torch")
        module = TSNEEmbedding(P, features[:, :2], backend="torch")
        y = module.coordinates
        (kl := module() + TSNELoss(5)(features, y)).backward()
        assert y.grad.device == P.to_dense().device == features.device
        return [kl.item(), y.grad.norm().item(), quality.neighbor_recall(features, y)]

    assert numbers(X) == pytest.approx(numbers(torch.from_numpy(FEATURES)), rel=1e-4)


@pytest.fixture
def interpreter():
    module = pytest.importorskip("tests.kernels.triton.interpreted")
    module.patch_the_language_once()
    return module.interpreter


def test_a_whole_fit_in_tritons_interpreter_gives_the_plain_map(interpreter):
    fused, plain = (
        tsne(backend=backend, device="cpu", dtype="float64", max_iter=8).fit(FEATURES[:16])
        for backend in ("triton", "torch")
    )
    assert fused.report_.backend == "triton"
    np.testing.assert_allclose(fused.embedding_, plain.embedding_, atol=1e-8)
    assert fused.kl_divergence_ == pytest.approx(plain.kl_divergence_)


@pytest.fixture
def as_on_cuda(log, interpreter, monkeypatch):
    """Give the stand-in the Triton kernels, run by the interpreter."""
    from torch_tsne.kernels.triton import TritonKernels, attraction

    run = interpreter.InterpretedFunction.run

    def on_device(function, *arguments, **keywords):
        log.operations[f"triton {function.__name__}"] += 1
        assert all(isinstance(each, OnDevice) for each in arguments if isinstance(each, torch.Tensor))
        with on_host():
            return run(function, *(getattr(each, "inner", each) for each in arguments), **keywords)

    monkeypatch.setattr(interpreter.InterpretedFunction, "run", on_device)
    monkeypatch.setattr("torch_tsne.kernels.Kernels", TritonKernels)
    # These short rows then have several pieces, as real ones do.
    monkeypatch.setattr(attraction, "PIECE", attraction.tl.constexpr(8))


@pytest.mark.parametrize(
    ("method", "d", "scale", "fused", "most_in_torch"),
    [("auto", 2, 1, 4, 7), ("fft", 2, 0.01, 7, 5), ("fft", 3, 1, 8, 5), ("barnes_hut", 2, 1, 5, 8)],
)
def test_a_step_with_triton_is_a_few_launches_and_waits_for_nothing(
    X, as_on_cuda, steps, monkeypatch, method, d, scale, fused, most_in_torch
):
    parameters = {"method": method, "n_components": d, "init": scale * wide_start(20, d), "max_iter": 2}
    parameters["early_exaggeration_iter"] = 0  # which keeps the start as wide as it is
    monkeypatch.setattr(
        self_check, "TRUSTED", {DEVICE.type}
    )  # the interpreter is slow, and the CPU is asked below
    model = tsne(perplexity=3, **parameters).fit(X[:20])
    operations, waits = steps()[1]
    assert not waits
    assert sum(count for name, count in operations.items() if name.startswith("triton")) == fused, operations
    assert operations.total() - fused <= most_in_torch
    monkeypatch.setattr("torch_tsne.kernels.Kernels", Kernels)
    monkeypatch.setattr(costs, "_PLAIN_CPU", costs._TRITON)
    with on_host():
        expected = tsne(perplexity=3, backend="torch", **parameters).fit_transform(FEATURES[:20])
    np.testing.assert_allclose(model.embedding_.cpu(), expected, atol=0.05)


@pytest.mark.parametrize("neighbors", ["exact", "approximate"])
def test_the_start_from_a_subsample_is_the_hosts(X, neighbors):
    parameters = {"perplexity": 1.5, "dtype": "float64", "neighbors": neighbors, "backend": "torch"}
    with small_subsample(30, slowdown=0.05):
        found = tsne(**parameters).fit_transform(X).cpu()
        with on_host():
            expected = tsne(device="cpu", **parameters).fit_transform(FEATURES)
    np.testing.assert_allclose(found, expected, atol=1e-6 * np.abs(expected).max())
