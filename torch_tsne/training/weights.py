"""Finding the axis of a layer's features: a weight belongs to one feature, and is shared by all positions.

So a change to one of the last weights changes a single slice along the features' axis, and many along the others.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode
from torch.utils.weak import WeakIdKeyDictionary

from torch_tsne.training.model_inputs import leaves, mapped

WEIGHTS_TRIED = 8  # the last may be shared by all features, as a gate's is, or belong to one position
PERTURBATION = 4.0  # times a weight's scale: enough to activate a unit that a ReLU holds at zero
CLEAR_RATIO = 10.0  # by which a change must be more confined along one axis than along any other
_ROW_PER_FEATURE = (nn.functional.linear, torch.conv1d, torch.conv2d, torch.conv3d)


class Use(NamedTuple):
    """One use of a weight in a forward pass."""

    number: int
    width: int  # of the weight's first axis


class Weights(TorchFunctionMode):
    """Follows which weights each tensor of a pass comes from. One use can be given a perturbed copy of its weight."""

    def __init__(self, perturbed: Use | None = None) -> None:
        super().__init__()
        self._perturbed, self._count = perturbed, 0
        self._sources = WeakIdKeyDictionary()

    def sources_of(self, values: Any) -> list[Use]:
        """Return the last uses of weights that led to the values, the latest first."""
        return self._sources.get(values, []) if isinstance(values, Tensor) else []

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        uses: set[Use] = set()

        def follow(value: Any) -> Any:
            uses.update(self.sources_of(value))
            if not (isinstance(value, nn.Parameter) and value.is_floating_point() and value.dim()):
                return value
            self._count += 1
            uses.add(use := Use(self._count, len(value)))
            return _perturbed(value, func, use.number) if use == self._perturbed else value

        args, kwargs = mapped(follow, (args, kwargs or {}))
        result = func(*args, **kwargs)
        for each in leaves(args[0] if func is Tensor.__setitem__ else result):
            if uses and isinstance(each, Tensor) and not isinstance(each, nn.Parameter):
                self._sources[each] = sorted(uses, reverse=True)[:WEIGHTS_TRIED]
        return result


def _perturbed(weight: Tensor, function: Callable[..., Any], choice: int) -> Tensor:
    """Return a copy in which only entries of one feature differ. `choice` varies the feature."""
    copy = weight.detach().clone(memory_format=torch.contiguous_format)
    if function is nn.functional.embedding:
        entries = copy[:, choice % copy.shape[1]]
    elif function in _ROW_PER_FEATURE:
        entries = copy.view(len(copy), -1)[choice % len(copy)]
    else:
        entries = copy.view(-1)[choice % copy.numel()][None]
    # Unequal steps, since equal ones would cancel on a normalised input.
    steps = torch.linspace(1, 0.5, len(entries), device=copy.device) / len(entries) ** 0.5
    entries += PERTURBATION * (1 + entries.abs().max()) * steps
    return copy


def confined_axis(before: Tensor, after: Tensor) -> int | None:
    """Return the one axis after the first along which a change keeps to a single slice, if there is one."""
    change = (after.float() - before.float()).nan_to_num(0, 0, 0).square()
    if not change.any():
        return None
    spreads = {None: 1.0} | {
        axis: _spread(change.movedim(axis, 0).flatten(1).sum(dim=1))
        for axis in range(1, change.dim())
        if change.shape[axis] > 1
    }
    best, second = sorted(spreads, key=spreads.__getitem__)[:2]
    return best if CLEAR_RATIO * spreads[best] < spreads[second] else None


def _spread(changes: Tensor) -> float:
    largest, second = changes.topk(2).values.tolist()
    return second / largest
