"""From tables of links to sparse matrices. A table (n, k) holds each sample's links, and −1 for none."""

from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from torch_tsne.affinities.graph import Graph, Symmetrizer
from torch_tsne.core import Context
from torch_tsne.kernels.layouts import SparseRows
from torch_tsne.utils.parallel import in_parallel_blocks
from torch_tsne.utils.tensors import CPU, take_rows, zero_padded

SCRAMBLE = 1024  # drops the leading 10 bits of a product of two floats; 12 or more look random


def symmetric(
    tables: Sequence[Tensor], weights: Sequence[float], share: range, context: Context
) -> SparseRows:
    """Return some rows of (C + Cᵀ) / 2, where C holds each table's links at that table's weight."""
    table = torch.cat([each[share.start : share.stop] for each in tables], dim=1)
    halves = [weight / 2 for each, weight in zip(tables, weights, strict=True) for _ in range(each.shape[1])]
    present = table >= 0
    rows, places = present.nonzero().unbind(dim=1)
    values = take_rows(table.new_tensor(halves, dtype=context.dtype), places)
    own = SparseRows(
        zero_padded(present.sum(dim=1).cumsum(0), 1, 0), table[rows, places], values, share.start
    )
    return Symmetrizer(own, len(tables[0]), context).total()


def thinned(P: Graph, scale: float, floor: float, limit: float, context: Context) -> SparseRows:
    """Return scale · P + floor on P's entries, with those below the limit thinned out.

    Such a value v is kept with probability v / limit, and then as the limit, so every sum keeps its expectation.
    The draw for (i, j) is a function of one random number for i and one for j, and the same for (j, i).
    """
    rows = P.share
    keys = 1 + context.per_sample(
        "thinning", lambda source: torch.rand(P.n, generator=source, dtype=torch.float32, device=CPU)
    )

    if not rows.rows:
        return rows
    # Both passes write into place: blocks that are kept to be joined would stay in the allocator's heap for good.
    marks = replace(rows, values=torch.empty_like(rows.values, dtype=torch.bool))
    lengths = rows.starts.new_empty(len(rows.rows))

    def mark(start: int, stop: int) -> None:
        part, is_kept = rows.section(start, stop), marks.section(start, stop).values
        own = keys[part.rows.start : part.rows.stop].repeat_interleave(
            part.starts.diff(), output_size=len(part.values)
        )
        draws = own.mul_(take_rows(keys, part.columns)).mul_(SCRAMBLE).frac_()
        is_kept[:] = draws.mul_(limit) <= part.values * scale + floor
        lengths[start:stop] = take_rows(zero_padded(is_kept.cumsum(0), 1, 0), part.starts).diff()

    def fill(start: int, stop: int) -> None:
        part, into = rows.section(start, stop), result.section(start, stop)
        kept = marks.section(start, stop).values.nonzero()[:, 0].contiguous()
        into.columns[:] = take_rows(part.columns, kept)
        into.values[:] = (take_rows(part.values, kept) * scale + floor).clamp_(min=limit)

    row_bytes = 32 * len(rows.values) // len(rows.rows)
    in_parallel_blocks(range(len(rows.rows)), row_bytes, context.device, mark)
    starts = zero_padded(lengths.cumsum(0), 1, 0)
    count = int(starts[-1])
    result = SparseRows(starts, rows.columns.new_empty(count), rows.values.new_empty(count), rows.first)
    in_parallel_blocks(range(len(rows.rows)), row_bytes, context.device, fill)
    return result
