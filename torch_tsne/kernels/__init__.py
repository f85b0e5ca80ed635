"""The hot loops. Only this package knows which backend runs them."""

import torch

from torch_tsne.kernels.plain import Kernels

BACKENDS = ("auto", "torch", "numba", "triton")


def select_kernels(backend: str, device: torch.device, threads: int) -> Kernels:
    """Return the kernels that `backend` names for tensors on the device. Numba and Triton load only here."""
    if backend == "numba" and device.type != "cpu":
        raise ValueError(
            f'backend="numba" runs on the CPU only, and the device is {device}. Use backend="auto".'
        )
    if backend in ("auto", "numba") and device.type == "cpu":
        from torch_tsne.kernels.numba import NumbaKernels

        return NumbaKernels(threads)
    return Kernels()
