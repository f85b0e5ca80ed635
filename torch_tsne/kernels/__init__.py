"""The hot loops. Only this package knows which backend runs them."""

import os
from functools import cache, partial

import torch

from torch_tsne.kernels.plain import Kernels
from torch_tsne.utils.isolation import uninterrupted
from torch_tsne.utils.progress import waiting_for_kernels
from torch_tsne.utils.tensors import CPU
from torch_tsne.utils.warnings import warn

BACKENDS = ("auto", "torch", "numba", "triton")

_ADVICE = {
    "numba": 'Install a release that is known to work, with `pip install "numba>=0.61,<0.69"`',
    "triton": "Run `torch-tsne doctor` to check the installation",
}
_warned: set[torch.device] = set()


def select_kernels(backend: str, device: torch.device, threads: int) -> Kernels:
    """Return the kernels that `backend` names for tensors on the device. Numba and Triton load only here."""
    if backend == "numba" and device.type != "cpu":
        raise ValueError(
            f'backend="numba" runs on the CPU only, and the device is {device}. Use backend="auto".'
        )
    if backend in ("auto", "numba") and device.type == "cpu":
        return _numba_kernels(threads, insist=backend == "numba")
    if backend == "triton" or (backend == "auto" and device.type == "cuda"):
        interpreted = device.type == "cpu" and os.environ.get("TRITON_INTERPRET") == "1"
        if device.type != "cuda" and not interpreted:
            raise ValueError(
                f'backend="triton" needs a CUDA device, and the device is {device}. Use backend="auto", '
                "or set TRITON_INTERPRET=1 before Python starts to run Triton's slow interpreter on the CPU."
            )
        return _triton_kernels(device, insist=backend == "triton")
    return Kernels()


def cpu_cache_folder() -> str | None:
    """Return where compiled CPU kernels are kept, or None if no folder is writable. Raise if Numba cannot run."""
    _numba_kernels(1, insist=True)
    from torch_tsne.kernels.numba.caching import cache_folder

    return cache_folder()


def _try_numba() -> None:
    import numba

    if numba.config.DISABLE_JIT:
        raise RuntimeError("NUMBA_DISABLE_JIT is set")
    from torch_tsne.kernels.numba import NumbaKernels, pool

    pool.team(1)
    NumbaKernels(1).trial(CPU)


@cache
def _numba_failure() -> Exception | None:
    """Return why Numba cannot run our kernels, if so. They use private parts of it, which a release may change."""
    try:
        with waiting_for_kernels():
            uninterrupted(_try_numba)  # once half imported, Numba fails for the rest of the process
    except MemoryError:
        raise  # says nothing about Numba, and must not be remembered
    except Exception as error:
        return error.with_traceback(None)
    return None


def _numba_kernels(threads: int, insist: bool) -> Kernels:
    if (error := _numba_failure()) is None:
        from torch_tsne.kernels.numba import NumbaKernels

        return NumbaKernels(threads, None if insist else partial(_fall_back, "numba", CPU))
    return _fall_back("numba", CPU, error, insist)


@cache
def _triton_kernels(device: torch.device, insist: bool) -> Kernels:
    """Return Triton's kernels if a real launch works on the device. An import alone proves nothing."""
    try:
        from torch_tsne.kernels.triton import TritonKernels, trial_launch

        trial_launch(device)
    except torch.cuda.OutOfMemoryError:
        raise  # says nothing about Triton, and must not be remembered
    except Exception as error:
        return _fall_back("triton", device, error, insist)
    return TritonKernels(None if insist else partial(_fall_back, "triton", device))


def _fall_back(backend: str, device: torch.device, error: Exception, insist: bool = False) -> Kernels:
    """Return the plain kernels, with one warning for each device. Raise if the user asked for the backend."""
    cause = f"{type(error).__name__}: {' '.join(str(error).split())[:300].rstrip('.')}"
    problem = f"{backend.title()} cannot run a kernel on {device} ({cause}). {_ADVICE[backend]}"
    if insist:
        raise RuntimeError(f'{problem}, or use backend="auto", which falls back to plain torch.') from error
    if device not in _warned:
        _warned.add(device)
        warn(f'{problem}. Until then, slower plain torch takes over; backend="torch" avoids this warning.')
    return Kernels()
