"""From whatever a layer returns to one vector a sample."""

from collections.abc import Mapping
from dataclasses import is_dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.utils.rnn import PackedSequence, pad_packed_sequence

OUTPUT_KEYS = ("sentence_embedding", "image_embeds", "text_embeds", "last_hidden_state", "logits")
CONVOLUTIONS = (nn.Conv1d, nn.Conv2d, nn.Conv3d, nn.ConvTranspose1d, nn.ConvTranspose2d, nn.ConvTranspose3d)
# A shape does not say which axis holds the features, but the last of these modules to have run does.
FEATURES_FIRST = (
    *CONVOLUTIONS,
    *(nn.BatchNorm1d, nn.BatchNorm2d, nn.BatchNorm3d, nn.SyncBatchNorm, nn.GroupNorm, nn.InstanceNorm1d),
    *(nn.AvgPool1d, nn.MaxPool1d, nn.AdaptiveAvgPool1d, nn.AdaptiveMaxPool1d),
)
FEATURES_LAST = (nn.Linear, nn.LayerNorm, nn.RMSNorm, nn.Embedding, nn.RNNBase, nn.MultiheadAttention)
_SEQUENCE_MODULES = (
    *(nn.RNNBase, nn.MultiheadAttention, nn.Transformer, nn.TransformerEncoder, nn.TransformerDecoder),
    *(nn.TransformerEncoderLayer, nn.TransformerDecoderLayer),
)


class Trace(NamedTuple):
    """The output of a module whose layout is known."""

    features_first: bool
    shape: tuple[int, ...]

    @property
    def is_pooled(self) -> bool:
        return self.features_first and self.shape[2:] == (1,)


def trace_of(module: nn.Module, output: Any) -> Trace | None:
    """Return what the output of a module among FEATURES_FIRST or FEATURES_LAST tells, if anything."""
    values = main_output(output)
    if not isinstance(values, Tensor) or values.is_nested or values.dim() < 3:
        return None
    if not isinstance(module, (nn.LayerNorm, nn.RMSNorm)):
        return Trace(isinstance(module, FEATURES_FIRST), tuple(values.shape))
    if len(module.normalized_shape) > 1:
        return None
    # Convolutional networks subclass these, to normalise their channels.
    width, overridden = module.normalized_shape[0], type(module) not in (nn.LayerNorm, nn.RMSNorm)
    on_channels = values.shape[1] == width and (values.shape[-1] != width or values.stride(-1) != 1)
    return Trace(overridden and on_channels, tuple(values.shape))


def main_output(output: Any) -> Tensor | PackedSequence | None:
    """Return the tensor that an output stands for: one with a well-known name, or the first that is no loss.

    Token ids and masks, which some layers pass along, count only where there are no floats.
    """
    if isinstance(output, PackedSequence):
        return output
    if isinstance(output, Tensor):
        return output if output.dim() else None
    if is_dataclass(output) and not isinstance(output, Mapping):
        output = {name: getattr(output, name) for name in output.__dataclass_fields__}
    if isinstance(output, Mapping):
        output = [output[key] for key in (*OUTPUT_KEYS, *output) if key in output and key != "loss"]
    parts = output if isinstance(output, (list, tuple)) else ()
    found = [each for each in map(main_output, parts) if each is not None]
    return min(
        found, key=lambda each: not (each.data.is_floating_point() or each.data.is_quantized), default=None
    )


def padded(sequences: Tensor | PackedSequence) -> tuple[Tensor, Tensor]:
    """Return packed or nested sequences as (n, tokens, features), and the mask (n, tokens) of the real tokens."""
    if isinstance(sequences, PackedSequence):
        values, lengths = pad_packed_sequence(sequences, batch_first=True)
    else:
        values = torch.nested.to_padded_tensor(sequences, 0.0)
        lengths = torch.tensor([len(each) for each in sequences.unbind()])
    return values, torch.arange(values.shape[1], device=values.device) < lengths.to(values.device)[:, None]


def puts_tokens_first(layer: nn.Module) -> bool:
    """Return whether the layer is one of torch's own sequence modules, with `batch_first=False`."""
    flags = (getattr(each, "batch_first", True) for each in layer.modules())
    return isinstance(layer, _SEQUENCE_MODULES) and not all(flags)


def features_last(values: Tensor, layer: nn.Module, traces: list[Trace]) -> Tensor:
    """Return (n, features, ...) or (n, ..., features) as (n, positions, features), by the last telling trace."""
    if values.dim() < 3:
        return values.reshape(len(values), 1, -1)
    # A model may pool its tokens and return them too. The pooled copy says nothing of their layout.
    telling = (each for each in reversed(traces) if not each.is_pooled or each.shape == values.shape)
    if _has_features_first(values, layer, next(telling, None)):
        values = values.movedim(1, -1)
    return values.flatten(1, -2)


def _has_features_first(values: Tensor, layer: nn.Module, trace: Trace | None) -> bool:
    first, last, is_image = values.shape[1], values.shape[-1], values.dim() > 3
    if trace is None:
        return is_image
    if trace.features_first:
        # A convolution's channels may have been turned into the features of tokens, as patches are.
        width, length = trace.shape[1], trace.shape[-1]
        turned = len(trace.shape) > 3 or values.stride(-1) != 1 or width not in (first, length)
        return is_image or not (last == width and turned)
    # A convolutional block may end in a linear layer, and then turn its features back into channels.
    width, convolves = trace.shape[-1], any(isinstance(each, CONVOLUTIONS) for each in layer.modules())
    if is_image:
        return last != width or (first == width and convolves)
    return convolves and first == width != last


def average(values: Tensor, mask: Tensor | None) -> Tensor:
    """Return the mean of (n, positions, features) over the positions in the mask, as a new tensor.

    It is float32 or wider. Masked positions may hold anything, and a sample with no position gets zeros.
    """
    dtype = torch.promote_types(values.dtype, torch.float32)
    if mask is None:
        return values.mean(dim=1, dtype=dtype)
    mask = mask.to(values.device)[..., None]
    return values.masked_fill(~mask, 0).sum(dim=1, dtype=dtype) / mask.sum(dim=1).clamp(min=1)
