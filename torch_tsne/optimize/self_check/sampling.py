"""Drawing samples, and reading their rows from the device."""

import torch
from torch import Tensor

from torch_tsne.affinities.graph import Graph
from torch_tsne.core import Context
from torch_tsne.utils.tensors import CPU, take_rows

SAMPLES = 32  # whose neighbours, rows of P and gradients are checked
TOLERANCE = 0.01  # rounding explains errors up to about 1e-4


def drawn(n: int, most: int, purpose: str, context: Context) -> Tensor:
    return torch.randperm(n, generator=context.generator(f"check {purpose}"), device=CPU)[:most]


def fetched(values: Tensor, rows: Tensor) -> Tensor:
    return take_rows(values, rows.to(values.device)).cpu()


def entries_of(P: Graph, rows: Tensor) -> list[tuple[Tensor, Tensor]]:
    """Return the columns and values of some of this rank's rows of P."""
    bounds = fetched(P.share.starts, torch.stack([rows, rows + 1], dim=1)).tolist()
    spans = [torch.arange(start, stop, device=CPU) for start, stop in bounds]
    entries, lengths = torch.cat([rows[:0], *spans]), list(map(len, spans))
    columns, values = fetched(P.share.columns, entries).long(), fetched(P.share.values, entries).double()
    return list(zip(columns.split(lengths), values.split(lengths), strict=True))
