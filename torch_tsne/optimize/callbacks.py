"""Telling the caller's callbacks how a run goes."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from torch import Tensor

from torch_tsne.core.params import TSNEParams
from torch_tsne.inputs.validation import like_input
from torch_tsne.results import State
from torch_tsne.utils.cores import callers_torch_threads


@dataclass(frozen=True, eq=False)
class Callbacks:
    """The callbacks of one fit. They see the embedding as the same kind of array as X."""

    X: Any = None
    functions: tuple[Callable[..., Any], ...] = ()
    every: int = 1
    arrange: Callable[[Tensor], Tensor] = lambda y: y  # from the loop's coordinates to the caller's

    @classmethod
    def of(cls, X: Any, params: TSNEParams) -> "Callbacks":
        return cls(X, params.callbacks, params.callback_every)

    def is_due(self, step: int) -> bool:
        return step > 0 and step % self.every == 0

    def wants_stop(self, step: int, kl: float, y: Tensor) -> bool:
        """Call each, and return whether one of them returned True."""
        y = self.arrange(y)
        with callers_torch_threads():
            answers = [function(State(step, kl, like_input(y, self.X))) for function in self.functions]
        return any(map(_is_true, answers))


NO_CALLBACKS = Callbacks()


def _is_true(answer: Any) -> bool:
    """Only a truth value stops a run: a callback may happen to return a figure or a count."""
    return answer is True or (
        "bool" in str(getattr(answer, "dtype", "")) and answer.ndim == 0 and bool(answer)
    )
