"""From a loader's batch to a model's arguments and the batch's labels."""

import copy
import inspect
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

LABEL_KEYS = ("labels", "label", "label_ids", "targets", "target", "y")
IGNORED_LABEL = -100  # what `transformers` pads labels with
_POSITIONAL = (inspect.Parameter.POSITIONAL_ONLY, inspect.Parameter.POSITIONAL_OR_KEYWORD)


@dataclass(frozen=True)
class Call:
    """The arguments of one forward pass."""

    arguments: tuple[Any, ...] = ()
    keywords: dict[str, Any] = field(default_factory=dict)
    named: dict[str, Any] = field(default_factory=dict)  # what else is known by name, such as a mask
    otherwise: "Call | None" = None  # to try if the model cannot take these

    @property
    def arrays(self) -> list[Any]:
        """The tensors and arrays among the arguments, except single numbers."""
        return [each for each in leaves([self.arguments, self.keywords]) if is_array(each) and each.ndim]

    @property
    def lengths(self) -> list[int]:
        return [_length(each) for each in self.arrays]

    def counts(self, labels: Any) -> Iterator[int]:
        """Yield what the number of samples may be, the likeliest first.

        In a batch of graphs it is no input's length, but that of the labels, or the number of groups in an index.
        """
        if (is_array(labels) and labels.ndim) or _is_sequence(labels):
            yield len(labels)
        yield from self.lengths
        for each in self.arrays:
            is_index = isinstance(each, Tensor) and each.dtype in (torch.int32, torch.int64)
            if is_index and each.ndim == 1 and len(each) and each[0] == 0 and (each.diff() >= 0).all():
                yield int(each[-1]) + 1

    def copy(self) -> "Call":
        """Return a call whose inputs a model may change without harm to these."""
        return self._mapped(lambda each: each.clone() if isinstance(each, Tensor) else copy.copy(each))

    def resized(self, n: int, rows: list[int], keep_squares: bool) -> "Call":
        """Return a call with only these of its n samples. A square of floats or truth values may be a mask instead."""

        def resize(value: Any) -> Any:
            if not (is_array(value) and value.ndim and _length(value) == n):
                return value
            is_real = isinstance(value, Tensor) and (value.is_floating_point() or value.dtype == torch.bool)
            return value if keep_squares and is_real and value.shape == (n, n) else value[rows]

        return self._mapped(resize)

    def _mapped(self, function: Callable[[Any], Any]) -> "Call":
        parts = mapped(function, (self.arguments, self.keywords, self.named))
        return Call(parts[0], parts[1], parts[2], self.otherwise and self.otherwise._mapped(function))


class Signature:
    """What a function, or a module's `forward`, takes."""

    def __init__(self, model: Callable[..., Any]) -> None:
        try:
            function = model.forward if isinstance(model, nn.Module) else model
            parameters = list(inspect.signature(function).parameters.values())
        except ValueError:  # TorchScript and built-in functions have none
            parameters = list(inspect.signature(lambda *arguments: None).parameters.values())
        kinds = {each.kind for each in parameters}
        parameters = [each for each in parameters if each.kind not in (each.VAR_POSITIONAL, each.VAR_KEYWORD)]
        self.names = [each.name for each in parameters]
        self.positional = [each.name for each in parameters if each.kind in _POSITIONAL]
        self.required = [each.name for each in parameters if each.default is each.empty]
        self.takes_any_number = inspect.Parameter.VAR_POSITIONAL in kinds
        self.takes_any_name = inspect.Parameter.VAR_KEYWORD in kinds

    def split(self, batch: Any) -> tuple[Any, Any]:
        """Return a batch's inputs, and its labels or None."""
        if isinstance(batch, Mapping):
            return batch, next((batch[key] for key in LABEL_KEYS if key in batch), None)
        if not _is_sequence(batch) or not batch or all(isinstance(each, str) for each in batch):
            return batch, None
        count = max(1, len(self.required)) if is_array(batch[0]) else 1
        inputs, rest = batch[0] if count == 1 else batch[:count], batch[count:]
        if count == 1 and rest and "attention_mask" in self.names and _is_mask_of(rest[0], inputs):
            inputs, rest = {self.names[0]: inputs, "attention_mask": rest[0]}, rest[1:]
            if len(rest) > 1 and "token_type_ids" in self.names and getattr(rest[0], "ndim", 0) == 2:
                inputs["token_type_ids"], *rest = rest
        return inputs, rest[0] if rest else None

    def call(self, inputs: Any) -> Call:
        """Return how to pass the inputs to the model."""
        if isinstance(inputs, Mapping):
            return self._call_by_name(dict(inputs))
        spread = _is_sequence(inputs) and all(map(is_array, inputs))
        if spread and (self.takes_any_number or 2 <= len(self.positional) >= len(inputs)):
            return Call(tuple(inputs), named=dict(zip(self.positional, inputs, strict=False)))
        return Call((inputs,))

    def _call_by_name(self, batch: dict[str, Any]) -> Call:
        """Pass the keys that `forward` names. If it names none, pass the whole dict, or else its main tensor."""
        inputs = {key: each for key, each in batch.items() if key not in LABEL_KEYS or key in self.required}
        tensors = {key: each for key, each in inputs.items() if is_array(each)}
        keywords = {key: each for key, each in inputs.items() if key in self.names}
        missing = [name for name in self.required if name not in keywords]
        if self.takes_any_name and not missing:
            keywords |= tensors
        labels = batch.get("labels")
        is_text = isinstance(labels, Tensor) and labels.ndim == 2 and not labels.is_floating_point()
        if is_text and {"labels", "decoder_input_ids"} <= set(self.names):  # they give the decoder its input
            batch = {"decoder_attention_mask": labels != IGNORED_LABEL, **batch}
            if not any(str(key).startswith("decoder_input") for key in batch):
                keywords["labels"] = labels
        if keywords and not missing:
            return Call(keywords=keywords, named=batch)
        unused = [each for key, each in tensors.items() if key not in keywords and "mask" not in str(key)]
        main = [each for each in unused if each.ndim > 1] or unused
        if missing not in ([], self.positional[:1]):
            raise ValueError(
                f"The model needs {', '.join(missing)}, and the batch has the keys {', '.join(map(str, batch))}. "
                "Rename the keys, or give batches as (inputs, labels)."
            )
        alone = Call((main[0],), keywords, batch) if len(main) == 1 else None
        return alone if alone and keywords else Call((batch,), named=batch, otherwise=alone)


def is_array(value: Any) -> bool:
    return isinstance(value, Tensor) or (isinstance(value, np.ndarray) and value.dtype.kind in "biufc")


def _is_sequence(value: Any) -> bool:
    return isinstance(value, (list, tuple)) and not isinstance(value, nn.utils.rnn.PackedSequence)


def _is_mask_of(mask: Any, tokens: Any) -> bool:
    """Return whether the second item of a batch is the first one's attention mask, and not its labels."""
    if not (is_array(mask) and is_array(tokens) and mask.ndim == 2 and mask.shape == tokens.shape[:2]):
        return False
    return bool(((mask == 0) | (mask == 1)).all() and (mask == 1).any(1).all())


def _length(array: Any) -> int:
    return array.size(0) if isinstance(array, Tensor) else len(array)  # a nested tensor has no len


def leaves(value: Any) -> Iterator[Any]:
    """Yield what nested dicts, lists and tuples hold."""
    if isinstance(value, Mapping) or _is_sequence(value):
        for each in value.values() if isinstance(value, Mapping) else value:
            yield from leaves(each)
    else:
        yield value


def mapped(function: Callable[[Any], Any], value: Any) -> Any:
    """Return new containers, with the function applied to what they hold."""
    if isinstance(value, Mapping):
        return {key: mapped(function, each) for key, each in value.items()}
    if _is_sequence(value):
        items = [mapped(function, each) for each in value]
        return type(value)(*items) if hasattr(value, "_fields") else type(value)(items)
    return function(value)


def moved(inputs: Any, device: torch.device | None) -> Any:
    """Return nested inputs as tensors on the device. The caller's containers are not changed."""

    def move(value: Any) -> Any:
        if isinstance(value, np.ndarray) and is_array(value):
            value = torch.from_numpy(np.array(value, order="C"))
        return value.to(device) if device is not None and hasattr(value, "to") else value

    return mapped(move, inputs)


def label_rows(labels: Any, n: int, number: int) -> Tensor | list[Any]:
    """Return a copy of batch `number`'s labels, with one entry for each of its n samples."""
    if isinstance(labels, Mapping):
        columns = [label_rows(each, n, number) for each in labels.values()]
        return [dict(zip(labels, row, strict=True)) for row in zip(*columns, strict=True)]
    if _is_sequence(labels) and all(isinstance(each, (int, float, np.number)) for each in labels):
        labels = np.array(labels)
    labels = moved(labels, None)
    if isinstance(labels, str) or not hasattr(labels, "__len__") or getattr(labels, "ndim", 1) == 0:
        found = f"a single label, {labels!r}"
    elif len(labels) != n:
        found = f"{len(labels)} labels"
    else:
        return labels.detach().clone() if isinstance(labels, Tensor) else list(labels)
    raise ValueError(
        f"Batch {number} has {n} samples and {found}. Give batches as (inputs, labels), with the samples along "
        "the first axis of both."
    )


def join_labels(parts: list[Tensor | list[Any]]) -> Tensor | list[Any]:
    """Return one tensor where the batches' labels make one, and otherwise a list with an entry a sample."""
    tensors = [part for part in parts if isinstance(part, Tensor)]
    if len(tensors) == len(parts) and len({part.shape[1:] for part in tensors}) == 1:
        return torch.cat(tensors)
    return [label for part in parts for label in part]
