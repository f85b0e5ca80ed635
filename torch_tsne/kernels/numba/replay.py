"""Recording a sequence of loops, to run it again on the same arrays.

On a small embedding, laying out the arguments of an iteration's loops takes about as long as running them.
"""

from collections.abc import Callable
from typing import Any

from torch import Tensor

from torch_tsne.kernels.numba.threads import recording, team_of

Function = Callable[[Tensor], tuple[Tensor, ...]]


class Replayed:
    """A function of one tensor, of a fixed shape, that computes nothing outside of loops."""

    def __init__(self, function: Function) -> None:
        self.function = function
        self.results: tuple[Tensor, ...] | None = None

    def __call__(self, y: Tensor) -> tuple[Tensor, ...]:
        if self.results is None:
            self.input, self.calls = y.new_empty(y.shape).copy_(y), list[Any]()
            token = recording.set(self.calls)
            try:
                self.results = self.function(self.input)
            finally:
                recording.reset(token)
        else:
            self.input.copy_(y)
            for entry, threads, job in self.calls:
                entry(*team_of(threads), *job)
        return tuple(result.clone() for result in self.results)
