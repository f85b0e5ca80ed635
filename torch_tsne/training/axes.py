"""Which axes of a layer's output hold the samples and the features, found by running the model again."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, NamedTuple

from torch import Tensor

from torch_tsne.training.model_inputs import Call
from torch_tsne.training.model_state import keeping_random_state
from torch_tsne.training.network import Layer, Network
from torch_tsne.training.weights import Use, Weights, confined_axis

SAMPLES_COMPARED = 3  # before and after a perturbation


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
                taken = self.network.run(call, take).taken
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


def axes_of_length(shape: tuple[int, ...], lengths: Iterable[int]) -> list[int]:
    """Return the axes that have the first of these lengths that any has."""
    found = ([axis for axis, each in enumerate(shape) if each == length] for length in lengths)
    return next(filter(None, found), [])
