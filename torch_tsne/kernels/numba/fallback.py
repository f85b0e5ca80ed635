"""Plain torch in place of a kernel that this release of Numba cannot compile.

A loop is compiled before it runs, and only a kernel's last loop may change its arguments, so a call can be made again.
A scan or a convolution compiles its loops when it is made.
"""

from collections.abc import Callable
from inspect import isfunction
from typing import Any

from torch import Tensor

from torch_tsne.kernels.numba import NumbaKernels
from torch_tsne.kernels.numba.compiling import CompileError
from torch_tsne.kernels.numba.replay import Function
from torch_tsne.kernels.numba.threads import recorder
from torch_tsne.kernels.plain import Kernels


class ForgivingKernels(NumbaKernels):
    """Tells `on_failure` of each call that plain torch has to take over."""

    def __init__(self, threads: int, on_failure: Callable[[Exception], None]) -> None:
        super().__init__(threads)
        self.on_failure, self.has_failed = on_failure, False

    def _fail(self, error: CompileError) -> None:
        if recorder.get() is not None:
            raise error  # torch's work cannot be replayed, so the whole recording gives way
        self.has_failed = True
        self.on_failure(error)

    def repeated(self, function: Function, like: Tensor) -> Function:
        replayed = super().repeated(function, like)

        def either(y: Tensor) -> tuple[Tensor, ...]:
            if not self.has_failed:  # or the function may hold a convolution in plain torch
                try:
                    return replayed(y)
                except CompileError as error:
                    self._fail(error)
            return function(y)

        return either


def _or_plain(name: str) -> Any:
    def method(self: ForgivingKernels, *arguments: Any, **keywords: Any) -> Any:
        try:
            return getattr(NumbaKernels, name)(self, *arguments, **keywords)
        except CompileError as error:
            self._fail(error)
        return getattr(Kernels(), name)(*arguments, **keywords)

    method.__name__ = name  # by which a bound method is pickled
    return method


for _name, _method in vars(NumbaKernels).items():
    if isfunction(_method) and not _name.startswith("_") and _name not in vars(ForgivingKernels):
        setattr(ForgivingKernels, _name, _or_plain(_name))
