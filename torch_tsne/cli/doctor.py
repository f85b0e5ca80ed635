"""`torch-tsne doctor`: what this machine has, and whether each of its devices computes correctly."""

import platform
import sys
import time
from collections.abc import Callable, Iterator
from functools import cache, partial
from importlib import metadata
from typing import Any

import torch
from torch import Tensor

from torch_tsne import TorchTSNE, TSNEEmbedding, __version__, joint_probabilities
from torch_tsne.cli.benchmark import run_benchmark, synthetic_features
from torch_tsne.kernels import select_kernels
from torch_tsne.kernels.checks import RUNS, Case, kernel_error, kernels_for, relative_error, tolerance
from torch_tsne.kernels.similarity import GAUSSIAN
from torch_tsne.quality import label_accuracy
from torch_tsne.utils.cores import resolve_threads
from torch_tsne.utils.devices import synchronize, why_missing
from torch_tsne.utils.tensors import CPU, pairwise_norms, widest_float

LIBRARIES = ("triton", "numba", "numpy", "scipy", "scikit-learn")
TRITON_CARDS = (7, 5)  # from this compute capability on, an installed Triton is expected to work
GRADIENT_TOLERANCE = 1e-3
SAMPLES, CLUSTERS, ITERATIONS = 600, 6, 250
SEARCHED_SHAPE = (3_000, 128)  # enough samples for several cells, and enough features for rounded products
MOST_MISPLACED = {"exact": 1e-3, "approximate": 0.1}  # the share of P that may differ from the CPU's exact P
LEAST_ACCURACY = 0.97
MOST_FORCE_ERROR = 0.05

Check = Callable[[], str]  # returns what it found, or raises


def run_doctor(benchmark: bool = False) -> int:
    """Print versions and devices, check each device, time those that pass if asked, and return the exit code."""
    print(f"torch-tsne {__version__}, Python {platform.python_version()}, {platform.platform()}")
    versions = (f"{name} {_version(name) or 'missing'}" for name in LIBRARIES)
    print(f"torch {torch.__version__}", *versions, sep=", ")
    if not torch.cuda.is_available():
        print(f"No CUDA: {why_missing(torch.device('cuda'))}.")
    failures, sound = [], []
    for device in _devices():
        print(f"\n{device}")
        faults = list(_faults(device))
        failures += faults
        sound += [] if faults else [device]
    if benchmark:
        failures += run_benchmark(sound)
    if failures:
        print(f"Error: {len(failures)} check(s) failed. The first: {failures[0]}", file=sys.stderr)
        return 1
    print("\nAll checks passed.")
    return 0


def _version(package: str) -> str | None:
    try:
        return metadata.version(package)
    except metadata.PackageNotFoundError:
        return None


def _devices() -> list[torch.device]:
    cards = [torch.device("cuda", index) for index in range(torch.cuda.device_count())]
    others = [torch.device(kind, 0) for kind in ("mps", "xpu")]
    return [CPU, *cards, *(device for device in others if not why_missing(device))]


def _faults(device: torch.device) -> Iterator[str]:
    """Run the checks, print a line for each, and yield their faults."""
    for name, check in _checks(device):
        started, verdict = time.perf_counter(), "ok"
        try:
            finding = check()
            synchronize(device)
        except Exception as error:  # finding these is the point
            verdict, finding = "FAILED", f"{type(error).__name__}: {error}"
        print(f"  {verdict:<7}{name:<26}{time.perf_counter() - started:6.2f} s  {finding}", flush=True)
        if verdict != "ok":
            yield f"{device}, {name}: {finding}"
            if name == "device":  # every other check would only repeat this
                return


def _checks(device: torch.device) -> Iterator[tuple[str, Check]]:
    if device.type == "cuda":
        yield "device", partial(_device, device)
    yield "backend", partial(_backend, device)
    for name in RUNS:
        yield f"kernel {name}", partial(_kernel, device, name)
    for search in MOST_MISPLACED:
        yield f"{search} search", partial(_search, device, search)
    for method, d in (("exact", 2), ("fft", 2), ("fft", 3), ("barnes_hut", 2)):
        yield f"gradient {method} {d}-D", partial(_gradient, device, method, d)
    for method in ("auto", "fft"):
        yield f"fit {method}", partial(_fit, device, method)
    yield "transform", partial(_transform, device)


def _device(device: torch.device) -> str:
    if cause := why_missing(device):
        raise RuntimeError(cause)
    return "torch has code for this card"


def _backend_name(device: torch.device) -> str:
    """Return the backend that "auto" takes. Asked for by this name, it hides no fault behind a fallback."""
    return select_kernels("auto", device, 1).name


def _backend(device: torch.device) -> str:
    if device.type == "cpu":
        threads = resolve_threads(None)
        return f"{select_kernels('numba', device, threads).name}, {threads} thread(s)"
    if device.type != "cuda":
        return _backend_name(device)
    card = torch.cuda.get_device_properties(device)
    if _version("triton") and (card.major, card.minor) >= TRITON_CARDS:
        select_kernels("triton", device, 1)
    size = f"{card.total_memory / 1e9:.0f} GB, compute capability {card.major}.{card.minor}"
    return f"{_backend_name(device)} ({card.name}, {size})"


def _at_most(what: str, value: float, limit: float) -> str:
    if not value <= limit:
        raise ArithmeticError(f"{what} is {value:.1e}, and the limit is {limit:.0e}")
    return f"{what} {value:.1e}"


def _kernel(device: torch.device, name: str) -> str:
    kernels = select_kernels(_backend_name(device), device, resolve_threads(None))
    cases = (
        Case(1001, hub=5000, device=device),
        Case(301, 3, widest_float(device), 0.7, share=range(7, 290), device=device),
        Case(301, dof=GAUSSIAN, device=device),
    )
    errors = [(kernel_error(kernels, name, c), tolerance(name, c)) for c in cases if name in kernels_for(c)]
    return _at_most("error against plain torch", *max(errors, key=lambda pair: pair[0] / pair[1]))


def _blobs(device: torch.device) -> tuple[Tensor, Tensor]:
    """Return features and labels of well-separated clusters."""
    numbers, labels = Case(SAMPLES, device=device), (torch.arange(SAMPLES) % CLUSTERS).to(device)
    return 5 * numbers.uniform(CLUSTERS, 20, seed=0)[labels] + numbers.uniform(SAMPLES, 20, seed=1), labels


def _search(device: torch.device, search: str) -> str:
    X = synthetic_features(*SEARCHED_SHAPE)
    found = joint_probabilities(X, neighbors=search, device=device, backend=_backend_name(device)).to_scipy()
    misplaced = abs(found - _exact_affinities()).sum() / 2
    return _at_most("share of P that differs from the CPU's", misplaced, MOST_MISPLACED[search])


@cache
def _exact_affinities() -> Any:
    X = synthetic_features(*SEARCHED_SHAPE)
    return joint_probabilities(X, neighbors="exact", device=CPU, backend="torch", dtype="float64").to_scipy()


def _gradient(device: torch.device, method: str, d: int) -> str:
    backend = _backend_name(device)
    P, start = joint_probabilities(_blobs(device)[0], backend=backend), 4 * Case(SAMPLES, d).points()
    gradients: list[Tensor] = []
    for gradient in ("analytic", "autograd"):
        module = TSNEEmbedding(P, start, gradient=gradient, method=method, backend=backend)
        gradients += torch.autograd.grad(module(), module.coordinates)
    return _at_most("error against autograd", relative_error(*gradients), GRADIENT_TOLERANCE)


def _model(device: torch.device, method: str) -> TorchTSNE:
    backend = _backend_name(device)
    return TorchTSNE(method=method, max_iter=ITERATIONS, device=device, backend=backend, random_state=0)


def _transform(device: torch.device) -> str:
    features, labels = _blobs(device)
    half, model = SAMPLES // 2, _model(device, "auto")
    fitted, placed = model.fit_transform(features[:half]).cpu(), model.transform(features[half:]).cpu()
    nearest = pairwise_norms(placed, fitted, 2).argmin(dim=1)
    accuracy = float((labels.cpu()[nearest] == labels.cpu()[half:]).float().mean())
    if not (accuracy >= LEAST_ACCURACY and placed.isfinite().all()):
        raise ArithmeticError(f"only {accuracy:.0%} of new samples are placed in their own cluster")
    return f"label accuracy {accuracy:.2f}"


def _fit(device: torch.device, method: str) -> str:
    (features, labels), model = _blobs(device), _model(device, method)
    accuracy = label_accuracy(model.fit_transform(features), labels, device=device)
    if accuracy < LEAST_ACCURACY:
        raise ArithmeticError(f"only {accuracy:.0%} of well-separated samples lie in their own cluster")
    force = _at_most("force error", model.report_.force_error, MOST_FORCE_ERROR)
    return f"label accuracy {accuracy:.2f}, KL {model.kl_divergence_:.3f}, {force}"
