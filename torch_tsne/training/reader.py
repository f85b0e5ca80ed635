"""From one batch to its features. The first batch also serves to find each layer's axes."""

import reprlib
from contextlib import suppress
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torch_tsne.training import pooling
from torch_tsne.training.axes import Axes, Trial, Values
from torch_tsne.training.model_inputs import Call
from torch_tsne.training.model_state import keeping_random_state
from torch_tsne.training.network import Layer, Network

# Differences between two passes, relative to the features' norm.
ROUNDING = 1e-4  # what the order of float32 sums explains
BATCH_EFFECT = 0.05  # half precision and dynamic quantisation stay below it
_ADVICE = "Choose a layer whose output has one row per sample."


class Reader:
    """Pools the layers' outputs, batch by batch, and gathers warnings in `warnings`."""

    def __init__(self, network: Network, pool: pooling.Pool) -> None:
        self.network, self.pool = network, pool
        self.axes: dict[Layer, Axes] = {}
        self.warnings: list[str] = []
        self._counts_padding: bool | None = None

    def read(self, call: Call, labels: Any, number: int) -> tuple[list[Tensor], Any]:
        """Return each layer's features of batch `number`, and the model's output."""
        self.labels, self.number = labels, number
        call = self._with_positions(call)
        untouched = None if self.axes else call.copy()

        def take(layer: Layer, output: Any) -> Any:
            values = self._values(layer, output)
            if untouched is None:
                return self._pooled(layer, self._checked(layer, values, call), call)
            return Values(values.tensor.clone(), values.mask)

        taken, output = self.network.run(call, take)
        for layer in self.network.layers:
            if layer not in taken:
                raise ValueError(f"{layer} was not called on batch {number} in eval mode. {layer.advice}")
        for layer in self.network.repeated:
            self.warnings.append(f"{layer} runs more than once in a forward pass. Its last output is used.")
        features = taken if untouched is None else self._find_axes(untouched, taken)
        return [features[layer] for layer in self.network.layers], output

    def _values(self, layer: Layer, output: Any) -> Values:
        if callable(self.pool):
            output = self.pool(output)
        values = pooling.main_output(output)
        if values is None:
            raise ValueError(
                f"{'pool' if callable(self.pool) else layer} returned {reprlib.repr(output)}, which holds no tensor "
                "with a row for each sample. Choose a layer that returns features."
            )
        if (count := pooling.count_feature_maps(output)) > 1:
            self.warnings.append(
                f"{layer} returns {count} feature maps, and the first is used. Choose one with pool=, as in "
                "pool=lambda maps: maps[-1].",
            )
        if not isinstance(values, Tensor) or values.is_nested:
            return Values(*pooling.padded(values))
        return Values(values.dequantize() if values.is_quantized else values)

    def _find_axes(self, call: Call, first: dict[Layer, Values]) -> dict[Layer, Tensor]:
        """Find each layer's axes, and return the first batch's features."""
        trial = self._trial(call)
        for layer, values in first.items():
            if values.mask is not None:
                self.axes[layer] = Axes(values.tensor.dim(), 0)
                continue
            given = tuple(values.tensor.shape)
            axes = trial.sample_axis(layer, given) or self._samples_by_shape(layer, given, call)
            shape = axes.samples_first(values.tensor).shape
            if shape[0] == trial.n and trial.ignores_size(layer, given):
                raise ValueError(f"{layer} returns shape {given} for a batch of any size. {_ADVICE}")
            if len(shape) > 2 and max(shape[1:]) > 1 and self.pool != "flatten":
                found = trial.feature_axis(layer, axes) or self._features_by_shape(layer, shape, trial)
                axes = replace(axes, features=found)
            self.axes[layer] = axes
        features = {layer: self._pooled(layer, values, call) for layer, values in first.items()}
        if not any(each.is_meta for each in features.values()):
            self._check_stable(call, trial, first, features)
        return features

    def _trial(self, call: Call) -> Trial:
        """A batch in which no input is as long as the labels, such as one of graphs, is tried as it is."""
        lengths = [each.shape[0] for each in call.arrays if not getattr(each, "is_nested", False)]
        n = next(call.counts(self.labels)) if lengths else 0
        return Trial(self.network, call, n if n in lengths else 0, self._values)

    def _samples_by_shape(self, layer: Layer, shape: tuple[int, ...], call: Call) -> Axes:
        if not call.arrays and self.labels is None:
            return Axes(len(shape), 0)
        if len(shape) == 1 and shape[0] > 1 and next(call.counts(self.labels), 0) == 1:
            return Axes(2, 0)
        leading = shape[: 2 if len(shape) == 3 else 1]
        n = next((count for count in call.counts(self.labels) if count in leading), None)
        axes = [axis for axis, length in enumerate(leading) if length == n]
        if not axes and call.arrays:
            raise self._no_samples(layer, shape, call)
        if len(axes) > 1:
            self.warnings.append(
                f"{layer} returned shape {shape}, and it is unclear which axis holds the samples. The first is used. "
                "Use a batch size that differs from the number of tokens.",
            )
        return Axes(len(shape), axes[0] if axes else 0)

    def _features_by_shape(self, layer: Layer, shape: torch.Size, trial: Trial) -> int:
        """Return the one axis that is as wide as the last weight, or else the customary one."""
        weights = trial.values[layer].weights if layer in trial.values else []
        as_wide = [axis for axis in range(1, len(shape)) if weights and shape[axis] == weights[0].width]
        for candidates in as_wide, [axis for axis in range(1, len(shape)) if shape[axis] > 1]:
            if len(candidates) == 1:
                return candidates[0]
        module = self.network.module if layer.module is None else layer.module
        has_channels = module is not None and any(type(m).__name__.endswith("1d") for m in module.modules())
        axis = 1 if len(shape) > 3 or (has_channels and not weights) else 2
        if weights or (self.network.module is not None and self.network.module.state_dict()):
            self.warnings.append(
                f"{layer} returned {tuple(shape[1:])} for each sample, and no experiment showed which axis holds the "
                f"features. The {'first' if axis == 1 else 'last'} is used. If that is wrong, pass a function as pool.",
            )
        return axis

    def _check_stable(
        self, call: Call, trial: Trial, first: dict[Layer, Values], features: dict[Layer, Tensor]
    ) -> None:
        """Warn if the trial's samples got other features than in their batch, and say why."""
        changes = dict.fromkeys(trial.values, torch.inf)
        for layer, values in trial.values.items():
            if trial.size == trial.n:
                changes[layer] = _change(self._pooled(layer, values, trial.call), features[layer])
            elif trial.sample_axis(layer, first[layer].tensor.shape):
                changes[layer] = _change(self._pooled(layer, values, trial.call), features[layer][trial.rows])
        if not any(each > ROUNDING for each in changes.values()):
            return
        again: dict[Layer, Tensor] = {}
        with suppress(Exception), keeping_random_state(self.network.devices):
            again, _ = self.network.run(call, lambda at, out: self._pooled(at, self._values(at, out), call))
        for layer, rows in again.items():
            dtype = trial.values[layer].tensor.dtype
            rounding = max(ROUNDING, torch.finfo(dtype).eps if dtype.is_floating_point else 0)
            if _change(rows, features[layer]) > rounding:
                self.warnings.append(
                    f"{layer} gives other features at each call, even in evaluation mode. Switch off its randomness, "
                    "such as a masked autoencoder's mask_ratio, or choose an earlier layer.",
                )
            elif changes[layer] > BATCH_EFFECT and trial.sample_axis(layer, first[layer].tensor.shape):
                self.warnings.append(
                    f"{layer} gives a sample other features in a batch of another size. Look for a batch norm "
                    "without running statistics, or a sequence module with the wrong batch_first.",
                )

    def _checked(self, layer: Layer, values: Values, call: Call) -> Values:
        """Return a later batch's values, if their samples lie where the first batch had them."""
        axes, shape = self.axes[layer], values.tensor.shape
        n = 1 if len(shape) == axes.count - 1 else shape[axes.samples] if len(shape) == axes.count else None
        if n is None or (call.arrays and n not in call.counts(self.labels)):
            raise self._no_samples(layer, shape, call)
        return values

    def _no_samples(self, layer: Layer, shape: tuple[int, ...], call: Call) -> ValueError:
        n = next(call.counts(self.labels), "")
        before = f" Before, it had them along axis {self.axes[layer].samples}." if layer in self.axes else ""
        return ValueError(
            f"{layer} returned shape {tuple(shape)} for the {n} samples of batch {self.number}.{before} {_ADVICE} "
            "A batch must have its samples along the first axis."
        )

    def _pooled(self, layer: Layer, values: Values, call: Call) -> Tensor:
        axes = self.axes[layer]
        tensor = axes.samples_first(values.tensor)
        if tensor.dim() < 3 or self.pool == "flatten":
            return pooling.pooled(tensor.reshape(len(tensor), 1, -1), None, "mean")
        pool = self.pool if isinstance(self.pool, str) else "mean"
        positions = tensor.movedim(axes.features, -1).flatten(1, -2)
        if pool in ("cls", "last") and tensor.dim() > 3 and positions.shape[1] > 1:
            raise ValueError(
                f"{layer} returned a feature map of shape {tuple(tensor.shape)}, and pool={pool!r} takes one token "
                "of a sequence. Use pool='mean' or 'max'."
            )
        mask = values.mask
        if mask is None and tensor.dim() == 3:
            mask = self._mask(layer, positions, call)
        return pooling.pooled(positions, mask, pool)

    def _mask(self, layer: Layer, tokens: Tensor, call: Call) -> Tensor | None:
        """Return which of the layer's tokens are not padding, if the batch says."""
        named = call.named
        has_decoder = "decoder_input_ids" in named or "decoder_attention_mask" in named
        in_decoder = has_decoder and "encoder" not in layer.name.split(".")
        mask = named.get("decoder_attention_mask" if in_decoder else "attention_mask")
        if mask is None and (padding := named.get("src_key_padding_mask")) is not None:
            mask = padding == 0
        if mask is None or ("pixel_values" in named and any(w in layer.name for w in ("vision", "visual"))):
            return None
        mask = torch.as_tensor(mask) != 0
        if mask.shape == tokens.shape[:2]:
            return mask
        if tokens.shape[1] > 1 and not mask.all():
            self.warnings.append(
                f"{layer} has more or fewer tokens than the mask, so all are pooled, padding included. "
                "Give batches without padding, or choose a layer with the mask's tokens.",
            )
        return None

    def _with_positions(self, call: Call) -> Call:
        """Count positions from each text's first token, where the model would count the padding on its left."""
        mask = call.keywords.get("attention_mask")
        takes_them = "position_ids" in self.network.signature.names and "position_ids" not in call.keywords
        if not (takes_them and isinstance(mask, Tensor) and mask.dim() == 2) or mask[:, 0].all():
            return call

        def with_ids(call: Call, ids: Tensor) -> Call:
            return replace(call, keywords=call.keywords | {"position_ids": ids})

        if self._counts_padding is None:
            trial = self._trial(call)
            plain = torch.arange(mask.shape[1], device=mask.device).expand(trial.size or len(mask), -1)
            given = trial.run(with_ids(trial.call, plain), set(trial.values))
            self._counts_padding = bool(given) and all(
                _change(given[layer].tensor, trial.values[layer].tensor) <= ROUNDING for layer in given
            )
        positions = ((mask != 0).cumsum(dim=1) - 1).clamp(min=0)
        return with_ids(call, positions) if self._counts_padding else call


def _change(first: Tensor, second: Tensor) -> float:
    """Return the relative difference of two tensors, or infinity if their shapes differ."""
    if first.shape != second.shape:
        return torch.inf
    first, second = first.float(), second.float()
    return float((first - second).norm() / second.norm())
