"""Compiling a loop and its helpers: by our short pipeline, or by Numba's stock compiler where that fails.

The short pipeline overrides private methods, which any release may change. The stock compiler's code runs as
quickly, and only takes longer to compile.
"""

import inspect
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from typing import Any

import numba
from numba import types
from numba.core.compiler import Compiler
from numba.extending import intrinsic

from torch_tsne.utils.progress import announce_compiling

with suppress(Exception):  # its names are then undefined, which counts as a failure like any other
    from torch_tsne.kernels.numba.pipeline import ShortPipeline, raw_part

OPTIONS: dict[str, Any] = {"error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}


class Pipeline(Compiler):
    """A `pipeline_class` for `numba.njit`."""

    is_stock = False  # of the present attempt. Numba compiles under a global lock

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self.arguments = arguments

    def compile_extra(self, function: Callable[..., Any]) -> Any:
        announce_compiling()
        Pipeline.is_stock = False
        with suppress(Exception):
            compiled = ShortPipeline(*self.arguments).compile_extra(function)
            compiled.library._ensure_finalized()  # for a C function, Numba would do this later
            return compiled
        Pipeline.is_stock = True
        return super().compile_extra(function)


@cache
def _part(function: Callable[..., Any], kinds: tuple[Any, ...], inline: bool, is_stock: bool) -> Any:
    """Return a function that Python does not call, compiled for arguments of these types."""
    options = {**OPTIONS, "no_cpython_wrapper": True}
    if not is_stock:
        return raw_part(function, kinds, options, "alwaysinline" if inline else "noinline")
    return numba.njit([kinds], forceinline=inline, **options)(function).overloads[kinds]


def call(context: Any, builder: Any, function: Any, kinds: Any, values: Any, inline: bool = True) -> Any:
    """Emit a call of a Python function on values of these types, and return its result."""
    compiled = _part(function, kinds, inline, Pipeline.is_stock)
    context.add_linking_libs([compiled.library])
    return context.call_internal_no_propagate(builder, compiled.fndesc, compiled.signature, values)[1]


def helper(function: Callable[..., Any]) -> Any:
    """Decorate a function that only kernels call. It is inlined, and cannot allocate or raise."""

    def typer(_: Any, *given: Any) -> Any:
        kinds = tuple(map(types.unliteral, given))
        signature = _part(function, kinds, True, Pipeline.is_stock).signature
        return signature, lambda context, builder, _, values: call(context, builder, function, kinds, values)

    context, own = inspect.signature(typer).parameters["_"], inspect.signature(function).parameters.values()
    vars(typer)["__signature__"], typer.__name__ = inspect.Signature([context, *own]), function.__name__
    return intrinsic(typer)
