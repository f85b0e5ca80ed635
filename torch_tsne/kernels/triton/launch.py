"""How arguments travel from Python to a kernel.

Every scalar travels as an int64 that Triton does not specialise on, so that no value causes a new
compilation. A float travels as the bits of a float64, because Triton would round it to float32.
"""

import inspect
import struct
from collections.abc import Callable
from typing import Any

import torch
import triton
import triton.language as tl

from torch_tsne.kernels.backend import KernelError


def kernel(function: Callable[..., None]) -> Any:
    """Make a Triton kernel whose scalars are the parameters annotated `tl.int64`."""
    parameters = inspect.signature(function).parameters.values()
    return triton.jit(function, do_not_specialize=[p.name for p in parameters if p.annotation is tl.int64])


def launch(function: Any, programs: tuple[int, ...], *arguments: Any, **constants: Any) -> None:
    """Run a kernel on the device of its first argument. Only programs[0] may pass 65,535."""
    if 0 in programs:
        return
    packed = [_bits(value) if isinstance(value, float) else value for value in arguments]
    try:
        with torch.cuda.device_of(arguments[0]):
            function[programs](*packed, **constants, enable_fp_fusion=True)  # Triton 3.9 warns if unset
    except Exception as error:  # from the compiler, the assembler, the C compiler or the driver
        raise KernelError(f"{type(error).__name__} in {function.__name__}: {error}") from error


def _bits(value: float) -> int:
    return struct.unpack("q", struct.pack("d", value))[0]


@triton.jit
def real(bits: tl.tensor, like: tl.tensor) -> tl.tensor:
    """Return a float argument in the type that the pointer `like` points to."""
    return bits.to(tl.int64).to(tl.float64, bitcast=True).to(like.dtype.element_ty)


@triton.jit
def block_indices(SIZE: tl.constexpr) -> tl.tensor:
    """Return this program's SIZE consecutive indices, as int64."""
    return tl.program_id(0).to(tl.int64) * SIZE + tl.arange(0, SIZE)
