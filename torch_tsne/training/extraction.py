"""From a network and its batches to one feature vector a sample."""

import difflib
import reprlib
from collections.abc import Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils.data import Dataset, IterableDataset

from torch_tsne.core.constraints import check_parameters
from torch_tsne.inputs.batches import length_of, shuffles
from torch_tsne.training import pooling
from torch_tsne.training.model_inputs import (
    Call,
    Signature,
    count_samples,
    is_array,
    join_labels,
    label_rows,
    moved,
)
from torch_tsne.training.model_state import devices_of, evaluating, keeping_random_state, unwrapped
from torch_tsne.utils.progress import Bar
from torch_tsne.utils.warnings import warn

NAMES_SHOWN = 8


def extract_features(
    model: nn.Module,
    batches: Iterable[Any],
    *,
    layer: nn.Module | str | None = None,
    max_rows: int | None = None,
    verbose: int = 0,
) -> tuple[Tensor, Tensor | list[Any] | None]:
    """Run a model over batches, and return one pooled feature vector a sample, with the labels.

    The model runs in evaluation mode, without gradients. Its modes, batch-norm statistics and hooks, and the
    random state, are afterwards as they were, also after an error.

    Parameters
    ----------
    model : torch.nn.Module
        It may be compiled, or wrapped for data-parallel training.
    batches : DataLoader or iterable
        Each batch is a tensor, `(inputs, labels)`, or a dict of the model's keyword arguments with any labels
        under "labels", "label", "target" or "y". Inputs are moved to the model's device.
    layer : torch.nn.Module, str or None
        The submodule whose output is wanted, or its dotted name. None takes the model's output. Feature maps are
        averaged over space, and tokens over the batch's `attention_mask`.
    max_rows : int or None
        Stop after this many samples.
    verbose : int
        Show a progress bar, if not 0.

    Returns
    -------
    features : Tensor of shape (n_samples, n_features)
        On the model's device, in float32, or float64 if the layer gives that.
    labels : Tensor, list or None
        A list if they make no tensor, as strings do. None if the batches have none.
    """
    _check_arguments(model, max_rows, verbose)
    inner, devices = unwrapped(model), devices_of(model)
    signature, probe = Signature(inner), _Probe(inner, *_find_layer(model, layer))
    features: list[Tensor] = []
    labels: list[Any] = []
    total = 0
    with keeping_random_state(devices, batches), evaluating(inner), probe.attached():
        batches = _as_batches(batches)
        with Bar(desc="features", total=length_of(batches), unit="batch", disable=not verbose) as bar:
            for number, batch in enumerate(batches):
                inputs, targets = signature.split(batch)
                rows = probe.run(signature.call(moved(inputs, devices[0] if devices else None)), number)
                bar.update()
                if rows is None:
                    continue
                room = None if max_rows is None else max_rows - total
                features.append(rows[:room])
                labels.append(None if targets is None else label_rows(targets, len(rows), number)[:room])
                _check_like_first(features, labels, number)
                if (total := total + len(features[-1])) == max_rows:
                    break
    if not features:
        raise ValueError("batches gave no samples. If it is a generator, it may be used up: make a new one.")
    if labels[0] is None and shuffles(batches):
        warn("batches shuffles and has no labels, so the features' order matches nothing. Use shuffle=False.")
    for message in probe.doubts:
        warn(message)
    return torch.cat(features), None if labels[0] is None else join_labels(labels)


class _Probe:
    """Pools a layer's output as soon as it exists, before an in-place operation can change it."""

    def __init__(self, model: nn.Module, layer: nn.Module, name: str) -> None:
        self.model, self.layer, self.name = model, layer, name
        self.title = "The model" if layer is model else f"Layer {name!r}"
        self.doubts: dict[str, None] = {}  # warnings, each once
        self.sample_axis: int | None = None

    @contextmanager
    def attached(self) -> Iterator[None]:
        with ExitStack() as hooks:
            for module in self.model.modules():
                if isinstance(module, pooling.FEATURES_FIRST + pooling.FEATURES_LAST):
                    hooks.enter_context(module.register_forward_hook(self._note_layout))
            if self.layer is not self.model:
                hooks.enter_context(self.layer.register_forward_hook(self._take))
            yield

    def run(self, call: Call, number: int) -> Tensor | None:
        """Return the features of batch `number`, or None if it is empty."""
        self.call, self.number, self.n = call, number, count_samples(call)
        self.traces: list[pooling.Trace] = []
        self.outputs: list[Tensor] = []
        if self.n == 0:
            return None
        try:
            output = self.model(*call.arguments, **call.keywords)
        except (TypeError, AttributeError):
            if call.otherwise is None:
                raise
            return self.run(call.otherwise, number)
        if self.layer is self.model:
            self._take(self.model, (), output)
        if not self.outputs:
            parts = [f"{self.name}.{name}" for name, _ in self.layer.named_children()]
            advice = (
                f"Choose one of its parts: {_listed(parts)}." if parts else "Choose the module around it."
            )
            raise ValueError(f"{self.title} was not called on batch {number} in evaluation mode. {advice}")
        if len(self.outputs) > 1:
            self._doubt("runs more than once in a forward pass. Its last output is used.")
        return self.outputs[-1]

    def _doubt(self, predicate: str) -> None:
        self.doubts[f"{self.title} {predicate}"] = None

    def _note_layout(self, module: nn.Module, arguments: Any, output: Any) -> None:
        if trace := pooling.trace_of(module, output):
            self.traces.append(trace)

    def _take(self, module: nn.Module, arguments: Any, output: Any) -> None:
        values = pooling.main_output(output)
        if values is None:
            raise ValueError(
                f"{self.title} returned {reprlib.repr(output)}, which holds no tensor with a row for each sample. "
                "Choose a layer that returns features."
            )
        if not isinstance(values, Tensor) or values.is_nested:
            self.outputs.append(pooling.average(*pooling.padded(values)))
            return
        values = self._samples_first(values.dequantize() if values.is_quantized else values)
        positions = pooling.features_last(values, self.layer, self.traces)
        self.outputs.append(pooling.average(positions, self._mask(positions) if values.dim() == 3 else None))

    def _samples_first(self, values: Tensor) -> Tensor:
        """Return the output with its samples along the first axis. Sequence modules may have them second."""
        if self.n == 1 and values.dim() == 1:  # the model squeezed its output
            return values[None]
        axes = [axis for axis in range(2 if values.dim() == 3 else 1) if self.n in (None, values.shape[axis])]
        if not axes:
            raise ValueError(
                f"{self.title} returned shape {tuple(values.shape)} for the {self.n} samples of batch "
                f"{self.number}. Choose a layer with one row a sample, and give batches with the samples first."
            )
        if self.sample_axis is None:
            self.sample_axis = axes[-1] if pooling.puts_tokens_first(self.layer) else axes[0]
        if self.sample_axis not in axes:
            raise ValueError(
                f"{self.title} has its samples along axis {axes[0]} in batch {self.number}, and seemed to have them "
                f"along axis {self.sample_axis} before. Use a batch size that differs from the number of tokens."
            )
        return values.movedim(self.sample_axis, 0)

    def _mask(self, tokens: Tensor) -> Tensor | None:
        """Return which of the layer's tokens are not padding, if the batch says."""
        named = self.call.named
        has_decoder = "decoder_input_ids" in named or "decoder_attention_mask" in named
        in_decoder = has_decoder and "encoder" not in self.name.split(".")
        mask = named.get("decoder_attention_mask" if in_decoder else "attention_mask")
        if mask is None and (padding := named.get("src_key_padding_mask")) is not None:
            mask = padding == 0
        if mask is None or ("pixel_values" in named and any(w in self.name for w in ("vision", "visual"))):
            return None
        mask = torch.as_tensor(mask) != 0
        if mask.shape == tokens.shape[:2]:
            return mask
        if tokens.shape[1] > 1 and not mask.all():
            self._doubt(
                "has other tokens than the attention mask, so all are averaged, padding included. "
                "Give batches without padding, or choose a layer with the mask's tokens."
            )
        return None


def _find_layer(model: nn.Module, layer: nn.Module | str | None) -> tuple[nn.Module, str]:
    """Return the layer and its name. Names count with or without the prefixes that wrappers add."""
    inner = unwrapped(model)
    named = dict(inner.named_modules(remove_duplicate=False))
    named = {".".join(w for w in name.split(".") if w != "_orig_mod"): each for name, each in named.items()}
    if isinstance(layer, str):
        found = named.get(layer, dict(model.named_modules(remove_duplicate=False)).get(layer))
        if found is None:
            raise ValueError(f"The model has no layer {layer!r}. {_near_names(layer, list(named)[1:])}")
        layer = found
    if layer is not None and not isinstance(layer, nn.Module):
        raise ValueError(
            f"layer must be a submodule, its dotted name as a string, or None. Got {reprlib.repr(layer)}."
        )
    module = inner if layer is None else unwrapped(layer)
    name = next((name for name, each in named.items() if each is module), None)
    if name is None:
        raise ValueError(
            f"layer is a {type(layer).__name__} that is not part of this model. Pass one of the model's own "
            "submodules, or its name."
        )
    if module is not inner and isinstance(module, torch.jit.ScriptModule):
        raise ValueError(f"Layer {name!r} is TorchScript, which runs no hooks. Pass the model unscripted.")
    return module, name


def _near_names(wanted: str, names: list[str]) -> str:
    if not names:
        return "It has no submodules, so leave layer at None."
    ends = [name for name in names if f".{name}".lower().endswith(f".{wanted}".lower())]
    near = list(dict.fromkeys([*ends, *difflib.get_close_matches(wanted, names, NAMES_SHOWN)]))
    shown = f"The nearest names are {_listed(near)}" if near else ""
    shown = shown or f"Its top layers are {_listed([name for name in names if '.' not in name])}"
    return f"{shown}. model.named_modules() lists them all."


def _listed(names: list[str]) -> str:
    more = f" and {len(names) - NAMES_SHOWN} more" if len(names) > NAMES_SHOWN else ""
    return ", ".join(map(repr, names[:NAMES_SHOWN])) + more


def _check_arguments(model: object, max_rows: object, verbose: object) -> None:
    if not isinstance(model, nn.Module):
        raise ValueError(
            f"model must be a torch.nn.Module. Got a {type(model).__name__}. Pass the network itself, and choose "
            "a part of it with layer=."
        )
    check_parameters(max_rows=max_rows, verbose=verbose)


def _as_batches(batches: Any) -> Iterable[Any]:
    """Return an iterable of batches. Iterating over a lone batch would silently take its samples for batches."""
    is_pair = isinstance(batches, (tuple, list)) and len(batches) == 2 and all(map(is_array, batches))
    if is_array(batches) or isinstance(batches, Mapping) or (is_pair and batches[0].ndim > batches[1].ndim):
        return [batches]
    is_dataset = isinstance(batches, Dataset) and not isinstance(batches, IterableDataset)
    if is_dataset or isinstance(batches, str) or not isinstance(batches, Iterable):
        raise ValueError(
            f"batches must be a DataLoader or another iterable of batches. Got a {type(batches).__name__}. "
            "For a dataset, pass DataLoader(dataset, batch_size=256)."
        )
    return batches


def _check_like_first(features: list[Tensor], labels: list[Any], number: int) -> None:
    if (width := features[-1].shape[1]) != features[0].shape[1]:
        raise ValueError(
            f"Batch {number} gave {width} features a sample, and those before it {features[0].shape[1]}. Choose a "
            "layer whose width does not depend on the input's size."
        )
    if (labels[-1] is None) != (labels[0] is None):
        raise ValueError(
            f"Batch {number} has {'no ' * (labels[-1] is None)}labels, unlike those before it. Give labels with "
            "every batch or with none."
        )
