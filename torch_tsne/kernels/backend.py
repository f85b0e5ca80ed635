"""What the compiled backends share: plain torch takes the place of a kernel that cannot be compiled."""

from collections.abc import Callable
from functools import wraps
from typing import Any

import torch

from torch_tsne.kernels.plain import Kernels


class KernelError(RuntimeError):
    """A kernel could not be compiled or started. Its arguments are unchanged, so the call can be made again."""


def _or_plain(name: str, compiled: Callable[..., Any]) -> Callable[..., Any]:
    @wraps(compiled)
    def method(self: "Backend", *arguments: Any, **keywords: Any) -> Any:
        if name not in self.failed:
            try:
                return compiled.__get__(self)(*arguments, **keywords)
            except KernelError as error:
                if self.on_failure is None:
                    raise
                self.on_failure(error)
                self.failed.add(name)
        return getattr(super(Backend, self), name)(*arguments, **keywords)

    return method


class Backend(Kernels):
    """A subclass overrides some kernels. If one fails, `on_failure` is told why; without it, the error is raised."""

    def __init__(self, on_failure: Callable[[Exception], object] | None = None) -> None:
        self.on_failure, self.failed = on_failure, set[str]()

    def trial(self, device: torch.device) -> None:
        """Raise unless a kernel that most fits need anyway compiles, and gives the known answer."""
        y, gradient, mobility, velocity, gains = torch.ones(5, 2, 2, dtype=torch.float32, device=device)
        self.update(y, gradient, mobility, velocity, gains, rate=0.0, momentum=0.5)
        if (found := y.tolist()) != [[1.5, 1.5], [1.5, 1.5]]:
            raise KernelError(f"a trial kernel gave {found} where every value should be 1.5")

    def __init_subclass__(cls) -> None:
        for name in vars(cls).keys() & vars(Kernels).keys():
            if callable(vars(cls)[name]) and not name.startswith("_"):
                setattr(cls, name, _or_plain(name, vars(cls)[name]))
