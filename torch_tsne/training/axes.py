"""Which axes of a layer's output hold the samples and the features, found by running the model again.

A weight belongs to one feature, and all positions share it. So changing one of the last weights changes a single slice
along the features' axis, and many along the others.
"""

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode
from torch.utils.weak import WeakIdKeyDictionary

from torch_tsne.training.model_inputs import Call, leaves, mapped
from torch_tsne.training.model_state import keeping_random_state
from torch_tsne.training.network import Layer, Network

SAMPLES_COMPARED = 3  # before and after a perturbation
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
    spreads: dict[int | None, float] = {None: 1.0}
    for axis in (axis for axis in range(1, change.dim()) if change.shape[axis] > 1):
        largest, following = change.movedim(axis, 0).flatten(1).sum(dim=1).topk(2).values.tolist()
        spreads[axis] = following / largest
    best, second = sorted(spreads, key=spreads.__getitem__)[:2]
    return best if CLEAR_RATIO * spreads[best] < spreads[second] else None


class Values(NamedTuple):
    """The tensor that a layer's output stands for."""

    tensor: Tensor
    mask: Tensor | None = None  # the real tokens of sequences that came packed, and are now padded
    weights: list[Use] = []  # noqa: RUF012 (never changed)


@dataclass(frozen=True)
class Axes:
    """The layout of a layer's output. `features` is counted once the samples have been moved to the front."""

    count: int
    samples: int
    features: int = -1

    def samples_first(self, values: Tensor) -> Tensor:
        if values.dim() == self.count - 1:  # the model squeezed a batch of one
            return values[None]
        return values.movedim(self.samples, 0)


class Trial:
    """A pass over a few samples of a batch, or else over all of it, with which later passes are compared."""

    def __init__(self, network: Network, call: Call, n: int, read: Callable[[Layer, Any], Values]) -> None:
        self.network, self.read, self.n = network, read, n
        self.call, self.rows = call, list(range(n))
        self.values: dict[Layer, Values] = {}
        for rows, attempt in _attempts(call, n):
            if values := self.run(attempt, set(network.layers)):
                self.call, self.rows, self.values = attempt, rows, values
                break

    @property
    def size(self) -> int:
        return len(self.rows)

    def run(self, call: Call, layers: set[Layer], perturbed: Use | None = None) -> dict[Layer, Values]:
        """Return the layers' outputs, or nothing if the model cannot take this call. All draw the same numbers."""
        weights = Weights(perturbed)

        def take(layer: Layer, output: Any) -> Values | None:
            if layer not in layers:
                return None
            tensor, mask, _ = self.read(layer, output)
            return Values(tensor.clone(), mask, weights.sources_of(tensor))

        with suppress(Exception), keeping_random_state(self.network.devices):
            call = call.copy()
            with weights:
                taken, _ = self.network.run(call, take)
            return {layer: values for layer in layers if (values := taken[layer]) is not None}
        return {}

    def sample_axis(self, layer: Layer, shape: tuple[int, ...]) -> Axes | None:
        """Return the axis whose length followed the batch's from the trial's size to the real one."""
        if self.size == self.n:
            return None
        tried = self.values[layer].tensor.shape
        for axis, length in enumerate(tried):
            was_squeezed = self.n == 1 and tried[:axis] + tried[axis + 1 :] == shape
            if length == self.size and (was_squeezed or (len(shape) == len(tried) and shape[axis] == self.n)):
                return Axes(len(tried), axis)
        return None

    def ignores_size(self, layer: Layer, shape: tuple[int, ...]) -> bool:
        """Return whether the output kept its shape although every input changed its length."""
        all_changed = self.size != self.n and all(len(each) == self.size for each in self.call.arrays)
        return all_changed and self.values[layer].tensor.shape == shape

    def feature_axis(self, layer: Layer, axes: Axes) -> int | None:
        """Return the axis along which a change to one of the layer's last weights stays in one place."""
        if layer not in self.values:
            return None
        before = axes.samples_first(self.values[layer].tensor)[:SAMPLES_COMPARED]
        for use in self.values[layer].weights:
            if perturbed := self.run(self.call, {layer}, use):
                after = axes.samples_first(perturbed[layer].tensor)[: len(before)]
                if after.shape == before.shape and (axis := confined_axis(before, after)):
                    return axis
        return None


def _attempts(call: Call, n: int) -> Iterator[tuple[list[int], Call]]:
    """Yield the batch in another size, and last as it is."""
    # An index past a shortened input is an exception on the CPU, but ends the process's use of a GPU.
    on_cpu = all(not isinstance(each, Tensor) or each.is_cpu for each in call.arrays)
    # Models squeeze a single sample away, and a causal one gives the same for the first two tokens of any text.
    rows = [0, n - 1] if on_cpu and n > 2 else [0, *range(n)]
    for keep_squares in (False, True) if n else ():
        with suppress(RuntimeError, NotImplementedError):  # sparse and nested tensors have no rows to take
            yield rows, call.resized(n, rows, keep_squares)
    yield list(range(n)), call
