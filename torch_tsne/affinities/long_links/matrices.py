"""From tables of links to sparse matrices. A table (n, k) holds each sample's links, and −1 for none."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torch_tsne.affinities.graph import Graph
from torch_tsne.core.context import Context
from torch_tsne.kernels.layouts import SparseRows
from torch_tsne.utils.parallel import in_parallel_blocks
from torch_tsne.utils.tensors import CPU, take_rows

SCRAMBLE = (
    1024  # drops the leading 10 bits of a product of two floats, and leaves 12 or more that look random
)


def symmetric(tables: Sequence[Tensor], weights: Sequence[float], context: Context) -> SparseRows:
    """Return this rank's share of (C + Cᵀ) / 2, where C holds each table's links at that table's weight."""
    table, kernels = torch.cat(list(tables), dim=1), context.kernels
    halves = [weight / 2 for each, weight in zip(tables, weights, strict=True) for _ in range(each.shape[1])]
    present = table >= 0
    rows, places = present.nonzero().unbind(dim=1)
    starts = torch.nn.functional.pad(present.sum(dim=1).cumsum(0), (1, 0))
    values = take_rows(table.new_tensor(halves, dtype=context.dtype), places)
    backward = kernels.transpose(SparseRows(starts, table[rows, places], values), len(table))
    forward = kernels.transpose(backward, len(table))  # now with sorted columns, as adding needs
    share = context.comm.share(len(table))
    return kernels.add(*(each.section(share.start, share.stop) for each in (forward, backward)))


def thinned(P: Graph, scale: float, floor: float, limit: float, context: Context) -> SparseRows:
    """Return scale · P + floor on P's entries, with those below the limit thinned out.

    Such a value v is kept with probability v / limit, and then as the limit, so every sum keeps its expectation.
    The draw for (i, j) is a function of one random number for i and one for j, and the same for (j, i).
    """
    rows = P.share
    keys = torch.rand(P.n, generator=context.generator("thinning"), dtype=torch.float32, device=CPU)
    keys = P.order.inward(keys.to(context.device) + 1)

    def block(start: int, stop: int) -> tuple[Tensor, Tensor, Tensor]:
        part = rows.section(start, stop)
        values = part.values * scale + floor
        own = keys[part.rows.start : part.rows.stop].repeat_interleave(
            part.starts.diff(), output_size=len(values)
        )
        draws = own.mul_(take_rows(keys, part.columns)).mul_(SCRAMBLE).frac_()
        kept = (draws.mul_(limit) <= values).nonzero()[:, 0].contiguous()
        lengths = torch.searchsorted(kept, part.starts).diff()
        return lengths, take_rows(part.columns, kept), take_rows(values, kept).clamp_(min=limit)

    if not rows.rows:
        return rows
    row_bytes = 32 * len(rows.values) // len(rows.rows)
    blocks = in_parallel_blocks(range(len(rows.rows)), row_bytes, context.device, block)
    lengths, columns, values = (torch.cat(parts) for parts in zip(*blocks, strict=True))
    return SparseRows(torch.nn.functional.pad(lengths.cumsum(0), (1, 0)), columns, values, rows.first)
