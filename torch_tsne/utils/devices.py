"""Turning `device` and `dtype` into what this machine has."""

from typing import Any

import torch

from torch_tsne.utils.tensors import CPU, widest_float
from torch_tsne.utils.warnings import warn

DTYPES = {"float32": torch.float32, "float64": torch.float64}
# Builds of torch for cards that its default builds leave out, with the compute capabilities that each runs on.
BUILDS = {"2.13.0+cu126": ((5, 0), (9, 0)), "2.13.0+cu130": ((7, 5), (12, 1))}


def resolve_device(device: str | torch.device, X: Any = None) -> torch.device:
    """Return the device to work on, with its index. "auto" prefers the accelerator that X is on."""
    held = X.device if isinstance(X, torch.Tensor) else CPU
    if device == "auto":
        found = torch.device("cuda") if held.type == "cpu" and torch.cuda.is_available() else held
        if found.type != "cuda":
            return found
        return _with_index(or_cpu(found))
    wanted = torch.device(device)
    if wanted.type == "cpu":
        return CPU
    if wanted.index is None and wanted.type == held.type:
        wanted = held
    if cause := why_missing(wanted):
        raise MissingDeviceError(
            f'device="{device}" was asked for, but {cause}. Use device="auto" to run anywhere.'
        )
    return _with_index(wanted)


def _with_index(device: torch.device) -> torch.device:
    return device if device == CPU or device.index is not None else torch.empty(0, device=device).device


def or_cpu(gpu: torch.device) -> torch.device:
    """Return the GPU that "auto" has found or, with a warning, the CPU if torch cannot compute on that GPU."""
    if cause := why_missing(gpu):
        warn(f'Running on the CPU, not on {gpu}, because {cause}. Pass device="cpu" to avoid this warning.')
        return CPU
    return gpu


class MissingDeviceError(RuntimeError, ValueError):
    """The device that was asked for is not on this machine."""


def why_missing(device: torch.device) -> str | None:
    """Return why the device cannot be used, or None if it can."""
    if device.type == "meta":
        return "it holds no data"
    if device.type == "cuda":
        if not torch.backends.cuda.is_built():
            return f"this build of torch ({torch.__version__}) has no CUDA support"
        if not torch.cuda.is_available():
            return "CUDA finds no GPU (check the driver, CUDA_VISIBLE_DEVICES and a container's --gpus flag)"
        if (device.index or 0) >= torch.cuda.device_count():
            return f"CUDA finds only {torch.cuda.device_count()} GPU(s), counted from 0"
        return _why_idle(device)
    try:
        torch.empty(0, device=device)
    except (RuntimeError, AssertionError, ImportError) as error:
        return f"torch cannot use it ({_first_sentence(error)})"
    return None


def _first_sentence(error: Exception) -> str:
    return (str(error).strip() or type(error).__name__).splitlines()[0].split(". ")[0]


def _why_idle(gpu: torch.device) -> str | None:
    """Try one operation. CUDA counts a card as available even if this build of torch has no code for it."""
    try:
        torch.ones(1, device=gpu).add(1).item()
    except RuntimeError as error:
        if "out of memory" in str(error):
            raise
        if not any(words in str(error) for words in ("no kernel image", "invalid device function")):
            return f"it fails at the first operation ({_first_sentence(error)})"
        return _no_code_for(gpu)
    return None


def _no_code_for(gpu: torch.device) -> str:
    capability = torch.cuda.get_device_capability(gpu)
    card = "{} (compute capability {}.{})".format(torch.cuda.get_device_name(gpu), *capability)
    builds = [
        build
        for build, (oldest, newest) in BUILDS.items()
        if oldest <= capability <= newest and not torch.version.hip
    ]
    remedy = "Look for a build that supports it"
    if builds:
        cuda = builds[-1].rpartition("cu")[2]
        remedy = f"Install torch {builds[-1]}, the build for CUDA {cuda[:-1]}.{cuda[-1]}, which is listed"
    return (
        f"torch {torch.__version__} has no code for the {card}. {remedy} at https://pytorch.org/get-started"
    )


def device_name(device: torch.device) -> str:
    """Return the device with its model, where torch knows that."""
    return f"{device} ({torch.cuda.get_device_name(device)})" if device.type == "cuda" else str(device)


def dtype_name(dtype: Any) -> str:
    """Return "float32" for that string and for torch's and NumPy's types of that name, and so on."""
    return str(getattr(dtype, "__name__", dtype)).removeprefix("torch.")


def resolve_dtype(dtype: Any, device: torch.device) -> torch.dtype:
    """Return the torch type that `dtype` names."""
    resolved = DTYPES[dtype_name(dtype)]
    if resolved == torch.float64 and widest_float(device) != torch.float64:
        raise ValueError(f'{device} has no float64. Use dtype="float32" or device="cpu".')
    return resolved


def synchronize(device: torch.device) -> None:
    """Wait for the device's queued work, so that a clock can be read."""
    if device.type == "cuda":
        torch.cuda.synchronize(device)
    elif device.type == "mps":
        torch.mps.synchronize()
