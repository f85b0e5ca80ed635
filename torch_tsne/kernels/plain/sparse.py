"""The two sparse operations behind P = C + Cᵀ."""

import torch
from torch import Tensor

from torch_tsne.kernels.layouts import SparseRows
from torch_tsne.utils.parallel import in_parallel_blocks


def transpose(matrix: SparseRows, width: int) -> SparseRows:
    """Return all `width` rows of the transpose, each with ascending columns."""
    rows, order = matrix.columns.sort(stable=True)
    columns = torch.searchsorted(matrix.starts, order, right=True, out_int32=True) + (matrix.first - 1)
    starts = torch.searchsorted(rows, torch.arange(width + 1, dtype=rows.dtype, device=rows.device))
    return SparseRows(starts, columns, matrix.values[order])


def _merged(a: SparseRows, b: SparseRows) -> tuple[Tensor, Tensor, Tensor]:
    """Return the row lengths, columns and values of a + b. Both are in order, so nothing needs sorting."""
    if not (len(a.values) and len(b.values)):
        whole = a if len(a.values) else b
        return whole.starts.diff(), whole.columns, whole.values
    a_keys, b_keys = (part.entry_rows() * 2**31 + part.columns for part in (a, b))
    in_a = torch.searchsorted(a_keys, b_keys)
    in_b, past_b = (torch.searchsorted(b_keys, a_keys, right=right) for right in (False, True))
    a_places, spare = torch.arange(len(a_keys), device=a_keys.device), len(b_keys)
    # Where a row repeats a column, the first of a's entries takes in the first of b's, and the others stay.
    takes = (in_b < past_b) & (torch.searchsorted(a_keys, a_keys) == a_places)
    taken = torch.where(takes, in_b, spare)
    is_new = b_keys.new_ones(spare + 1).index_put_((taken,), torch.zeros_like(taken))[:-1]
    new_before = torch.cat([is_new.new_zeros(1), is_new.cumsum(0)])
    total = len(a_keys) + int(new_before[-1])
    a_places, b_places = a_places + new_before[past_b], torch.where(is_new > 0, in_a + new_before[:-1], total)
    columns, values = a.columns.new_empty(total + 1), a.values.new_empty(total + 1)  # the last is scratch
    columns[b_places], values[b_places] = b.columns, b.values
    sums = a.values + torch.cat([b.values, values.new_zeros(1)])[taken]
    columns[a_places], values[a_places] = a.columns, sums
    return (a.starts + new_before[b.starts]).diff(), columns[:-1], values[:-1]


def add(a: SparseRows, b: SparseRows) -> SparseRows:
    """Return a + b. All three hold the same rows, each with ascending columns."""
    if not a.rows:
        return a
    blocks = in_parallel_blocks(
        range(len(a.rows)),
        64 * (len(a.values) + len(b.values)) // len(a.rows),
        a.values.device,
        lambda start, stop: _merged(a.section(start, stop), b.section(start, stop)),
    )
    lengths, columns, values = (torch.cat(part) for part in zip(*blocks, strict=True))
    return SparseRows(torch.cat([lengths.new_zeros(1), lengths.cumsum(0)]), columns, values, a.first)
