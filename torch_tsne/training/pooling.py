"""From whatever a layer returns to one vector per sample."""

import reprlib
from collections.abc import Callable, Mapping
from dataclasses import is_dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.utils.rnn import PackedSequence, pad_packed_sequence

from torch_tsne.training.model_inputs import is_array, leaves, moved

OUTPUT_KEYS = ("sentence_embedding", "image_embeds", "text_embeds", "last_hidden_state", "logits")
POOLS = ("mean", "cls", "last", "max", "flatten")
Pool = str | Callable[[Any], Any]


def check_pool(pool: object) -> None:
    if not (callable(pool) or (isinstance(pool, str) and pool in POOLS)):
        names = ", ".join(map(repr, POOLS))
        raise ValueError(f"pool must be {names} or a function of the output. Got {reprlib.repr(pool)}.")


def main_output(output: Any) -> Tensor | PackedSequence | None:
    """Return the tensor that an output stands for: one with a well-known name, or the first that is no loss.

    Token ids and masks, which some layers pass along, count only where there are no floats.
    """
    if isinstance(output, PackedSequence):
        return output
    if isinstance(output, np.ndarray) and is_array(output):
        output = moved(output, None)
    if isinstance(output, Tensor):
        return output if output.dim() else None
    if is_dataclass(output) and not isinstance(output, Mapping):
        output = {name: getattr(output, name) for name in output.__dataclass_fields__}
    if isinstance(output, Mapping):
        output = [output[key] for key in (*OUTPUT_KEYS, *output) if key in output and key != "loss"]
    parts = output if isinstance(output, (list, tuple)) else ()
    found = [each for each in map(main_output, parts) if each is not None]
    floats = [each for each in found if each.data.is_floating_point() or each.data.is_quantized]
    return next(iter(floats or found), None)


def padded(sequences: Tensor | PackedSequence) -> tuple[Tensor, Tensor]:
    """Return packed or nested sequences as (n, tokens, features), and the mask (n, tokens) of the real tokens."""
    if isinstance(sequences, PackedSequence):
        values, lengths = pad_packed_sequence(sequences, batch_first=True)
    else:
        values = torch.nested.to_padded_tensor(sequences, 0.0)
        lengths = torch.tensor([len(each) for each in sequences.unbind()])
    return values, torch.arange(values.shape[1], device=values.device) < lengths.to(values.device)[:, None]


def count_feature_maps(output: Any) -> int:
    """Return the number of feature maps in an output that holds nothing else and names none as its main one."""
    if isinstance(output, Mapping) and any(key in output for key in OUTPUT_KEYS):
        return 0
    parts = [each for each in leaves(output) if each is not None]
    return len(parts) if all(isinstance(each, Tensor) and each.dim() > 3 for each in parts) else 0


def pooled(values: Tensor, mask: Tensor | None, pool: str) -> Tensor:
    """Return (n, positions, features) as a new tensor (n, features), in float32 or wider.

    Positions outside the mask (n, positions) may hold anything, and a sample with no position gets zeros.
    """
    dtype = torch.promote_types(values.dtype, torch.float32)
    if mask is None and pool == "mean":
        return values.mean(dim=1, dtype=dtype)
    mask = values.new_ones(values.shape[:2], dtype=torch.bool) if mask is None else mask.to(values.device)
    padding, counts = ~mask[..., None], mask.sum(dim=1, keepdim=True)
    if pool == "mean":
        rows = values.masked_fill(padding, 0).sum(dim=1, dtype=dtype) / counts
    elif pool == "max":
        rows = values.to(dtype).masked_fill(padding, -torch.inf).amax(dim=1)
    else:
        # The first maximum of the mask is the first real token, and that of its running sum the last.
        places = (mask.long() if pool == "cls" else mask.cumsum(dim=1)).argmax(dim=1)
        rows = values[torch.arange(len(values), device=values.device), places].to(dtype)
    return rows.masked_fill(counts == 0, 0)
