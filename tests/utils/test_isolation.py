"""Every public entry gives the same numbers in any calling context, and leaves no trace in the process."""

import multiprocessing
import os
import pickle
import random
import shutil
import subprocess
import sys
import threading
import warnings
from contextlib import ExitStack
from functools import cache
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pytest
import torch
from torch.testing import assert_close

from tests.processes import setting
from tests.samples import make_blobs
from torch_tsne import TorchTSNE, TSNEEmbedding, TSNELoss, joint_probabilities, quality

FEATURES, LABELS = make_blobs(rows=48, columns=6)
ROUTES = {
    "numba all pairs": {"backend": "numba"},
    "numba exact": {"backend": "numba", "method": "exact", "init": "random", "metric": "cosine"},
    "numba fft": {"backend": "numba", "method": "fft", "neighbors": "approximate", "pca_components": 4},
    "numba tree": {"backend": "numba", "method": "barnes_hut"},
    "torch all pairs": {"backend": "torch", "gradient": "autograd", "variant": "sne", "metric": "canberra"},
    "torch exact": {"backend": "torch", "method": "exact", "metric": "manhattan"},
    "torch fft": {"backend": "torch", "method": "fft", "neighbors": "approximate", "gradient": "autograd"},
    "torch tree": {"backend": "torch", "method": "barnes_hut", "pca_components": 4, "max_iter": 4},
}


def tsne(**parameters):
    return TorchTSNE(**{"perplexity": 5, "max_iter": 12, "random_state": 0, **parameters})


def use_everything(X, **parameters):
    """Call each public entry, and return what they give."""
    model = tsne(warm_start=True, **parameters)
    Y = model.fit_transform(X[:40])
    options = {name: getattr(model, name) for name in ("backend", "method", "gradient", "variant")}
    P = joint_probabilities(X[:40], 5, backend=model.backend, neighbors=model.neighbors)
    with TemporaryDirectory() as folder:
        model.save(Path(folder, "model"))
        loaded = TorchTSNE.load(Path(folder, "model"))
    return {
        "map": Y,
        "placed": model.transform(X[40:]),
        "placed after loading": loaded.transform(X[40:]),
        "refit": pickle.loads(pickle.dumps(model)).fit_transform(X[8:]),
        "P": P.to_dense(),
        "module": TSNEEmbedding(P, Y, **options)().detach(),
        "loss": TSNELoss(5)(X[:40], Y),
        "recall": quality.neighbor_recall(X[:40], Y),
        "trustworthiness": quality.trustworthiness(X[:40], Y),
        "accuracy": quality.label_accuracy(Y, LABELS[:40]),
    }


@cache
def undisturbed(route):
    return use_everything(torch.from_numpy(FEATURES), **ROUTES[route])


def modes():
    """Return the settings that a `with` block or a `torch.set_…` call controls."""
    return {
        "grad": (torch.is_grad_enabled(), torch.is_inference_mode_enabled(), torch.is_anomaly_enabled()),
        "autocast": (torch.is_autocast_enabled("cpu"), torch.get_autocast_dtype("cpu")),
        "defaults": (torch.get_default_dtype(), torch.empty(0).device),
        "deterministic": torch.are_deterministic_algorithms_enabled(),
        "numpy errors": np.geterr(),
    }


def process_state():
    cudnn = torch.backends.cudnn
    return {
        **modes(),
        "python random": random.getstate(),
        "numpy random": pickle.dumps(np.random.get_state()),  # noqa: NPY002 (the global state is the subject)
        "torch random": torch.get_rng_state().tolist(),
        "cuda random": [state.tolist() for state in torch.cuda.get_rng_state_all()],
        "thread counts": (torch.get_num_threads(), torch.get_num_interop_threads()),
        "threads": threading.enumerate(),
        "flags": (torch.get_float32_matmul_precision(), cudnn.benchmark, cudnn.deterministic),
        "subnormals": torch.full((1,), 1e-40).mul(0.5).item(),
        "warning filters": list(warnings.filters),
        "start method": multiprocessing.get_start_method(allow_none=True),
        "environment": dict(os.environ),
    }


def default_dtype(dtype):
    return setting(torch.get_default_dtype, torch.set_default_dtype, dtype)


CONTEXTS = {
    "no_grad, autocast and default float64": lambda: [
        torch.no_grad(),
        torch.autocast("cpu", torch.bfloat16),
        default_dtype(torch.float64),
    ],
    "inference_mode, autocast and default float16": lambda: [
        torch.inference_mode(),
        torch.autocast("cpu", torch.float16),
        default_dtype(torch.float16),
    ],
    "a graph and another default device": lambda: [torch.device("meta")],
    "a graph, deterministic mode and strict NumPy": lambda: [
        setting(torch.are_deterministic_algorithms_enabled, torch.use_deterministic_algorithms, True),
        np.errstate(all="raise"),
    ],
}


@pytest.mark.parametrize("context", CONTEXTS)
@pytest.mark.parametrize("route", ROUTES)
def test_any_calling_context_gives_the_same_bits_and_is_left_as_it_was(route, context):
    expected, leaf = undisturbed(route), torch.tensor(FEATURES, requires_grad=True)
    with ExitStack() as stack:
        for each in CONTEXTS[context]():
            stack.enter_context(each)
        before = modes()
        found = use_everything(leaf * 1, **ROUTES[route])
        assert modes() == before
    assert_close(found, expected, rtol=0, atol=0)
    for name in ("map", "placed", "placed after loading", "refit"):
        assert not found[name].requires_grad
        assert not found[name].is_inference()


@pytest.mark.parametrize("seed", [None, 0])
@pytest.mark.parametrize("route", ROUTES)
def test_no_trace_is_left_with_or_without_a_seed(route, seed, device):
    weight = torch.ones(6, device=device, requires_grad=True)
    weight.grad = torch.full_like(weight, 7)
    X = torch.from_numpy(FEATURES).to(device) * weight
    parameters = {**ROUTES[route], **({} if device.type == "cpu" else {"backend": "auto"})}
    undisturbed(route)  # what first imports do is for the fresh process below
    before = process_state()
    use_everything(X, random_state=seed, verbose=seed is None, **parameters)
    assert process_state() == before
    assert weight.grad.tolist() == [7] * 6
    X.sum().backward()  # the caller's graph is whole, and its tensors were not written to
    assert torch.equal(X.detach().cpu(), torch.from_numpy(FEATURES))


FIRST_USE = """
import sys, torch
from tests.utils.test_isolation import FEATURES, ROUTES, process_state, use_everything
torch.set_num_threads(2)
assert "numba" not in sys.modules
before = process_state()
for route in ("numba all pairs", "torch all pairs"):
    use_everything(torch.from_numpy(FEATURES), **ROUTES[route], random_state=None, verbose=1)
after = process_state()
changed = [name for name in before if before[name] != after[name]]
assert not changed, changed
"""


def test_the_first_fit_of_a_process_imports_and_compiles_without_a_trace(pytestconfig, tmp_path, monkeypatch):
    from numba import config
    from numba.core.caching import FunctionCache

    from torch_tsne.kernels.numba.pool import team

    undisturbed("numba all pairs")
    filled = FunctionCache(team).cache_path
    monkeypatch.setattr(config, "CACHE_DIR", str(tmp_path))
    left_out = shutil.ignore_patterns("attraction.*", "*.tmp*", "*.pyc*")  # one kernel is enough to compile
    shutil.copytree(filled, FunctionCache(team).cache_path, ignore=left_out, dirs_exist_ok=True)
    done = subprocess.run(
        [sys.executable, "-c", FIRST_USE],
        env={**os.environ, "NUMBA_CACHE_DIR": str(tmp_path)},
        cwd=pytestconfig.rootpath,
        capture_output=True,
        text=True,
        timeout=1800,
    )
    assert done.returncode == 0, done.stderr[-5000:]
    assert "Compiling" in done.stderr


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_half_precision_features_give_the_map_of_their_values(dtype, device):
    X = (300 + torch.from_numpy(FEATURES)).to(device, dtype)
    found = use_everything(X)
    assert (found["map"].dtype, found["map"].device) == (torch.float32, X.device)
    assert_close(found, use_everything(X.float()), rtol=0, atol=0)


def test_a_last_batch_of_nine_rows_is_mapped(device):
    X = torch.from_numpy(make_blobs(rows=9, clusters=3)[0]).to(device)
    with pytest.warns(UserWarning, match="lowered"):
        Y = TorchTSNE(random_state=0).fit_transform(X)
    nearest = torch.cdist(Y, Y).topk(2, largest=False).indices[:, 1]
    assert (nearest % 3).tolist() == [0, 1, 2] * 3


@pytest.mark.parametrize("gradient", ["analytic", "autograd"])
@pytest.mark.parametrize("way", ["fitted", "unpickled", "built"])
def test_a_module_made_in_inference_mode_can_be_trained_afterwards(way, gradient):
    with torch.inference_mode():
        model = tsne(gradient=gradient).fit(torch.from_numpy(FEATURES) * 1)
        module = {
            "fitted": lambda: model.module_,
            "unpickled": lambda: pickle.loads(pickle.dumps(model)).module_,
            "built": lambda: TSNEEmbedding(model.affinities_, model.embedding_ * 1, gradient=gradient),
        }[way]()
    assert module.coordinates.grad is None
    module().backward()
    torch.optim.SGD(module.parameters(), lr=0.1).step()
    assert module() < model.kl_divergence_


def test_an_estimator_kept_on_a_network_adds_nothing_to_it():
    network = torch.nn.Linear(6, 3)
    network.tsne = tsne().fit(network(torch.from_numpy(FEATURES)))
    assert list(network.state_dict()) == ["weight", "bias"]
