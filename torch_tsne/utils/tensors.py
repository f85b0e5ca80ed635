"""Small tensor operations that give the same bits on every run, whatever the device."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torch_tsne.utils.memory import in_blocks
from torch_tsne.utils.pieces import cut

CPU = torch.device("cpu")

# Kinds of device. Any that is not COMPLETE gets only what MPS does right, and repeatably, in torch 2.4.
COMPLETE = {"cpu", "cuda"}
WITHOUT_FLOAT64 = {"mps"}
# A GPU's `cdist` launches a block for each pair. From 2²⁴ of them, ROCm raises or leaves results unwritten.
MOST_PAIRS = 1 << 23


def is_limited(device: torch.device) -> bool:
    """Return whether the device may lack operations that the CPU and CUDA have."""
    return device.type not in COMPLETE


def widest_float(device: torch.device) -> torch.dtype:
    """Return float64 where the device has it."""
    return torch.float32 if device.type in WITHOUT_FLOAT64 else torch.float64


def precise_sum(values: Tensor) -> Tensor:
    """Return the sum, accumulated so widely that the number of threads does not show in it."""
    return values.sum(dtype=widest_float(values.device)).to(values.dtype)


# Scattered sums of floats are ordered in `index_add_` on the CPU, in `index_put_` on CUDA, and in neither on MPS.
# Each gather below is the one whose backward pass is the ordered scatter.


def add_rows(total: Tensor, index: Tensor, values: Tensor) -> Tensor:
    """Add values[e] to total[index[e]] in place, and return total."""
    if total.device.type == "cpu":
        return total.index_add_(0, index.long(), values)
    if not is_limited(total.device):
        return total.index_put_((index.long(),), values, accumulate=True)
    if not len(index):
        return total
    index, order = index.int().contiguous().sort(stable=True)
    return total.add_(_RunSums.apply(take_rows(values, order), index, len(total), len(index)))


def sum_runs(values: Tensor, index: Tensor, n: int, longest: int) -> Tensor:
    """Return n rows, each the sum of the values with its index. That ascends, in runs of at most `longest`.

    Unlike `add_rows`, this sorts nothing on any device.
    """
    if values.device.type == "cpu" or not len(index):
        return add_rows(values.new_zeros(n, *values.shape[1:]), index, values)
    return _RunSums.apply(values, index, n, longest)


def max_of_runs(values: Tensor, index: Tensor, n: int) -> Tensor:
    """Return for each of n ascending indices the greatest of its values, which are not negative, or else 0."""
    if not is_limited(values.device):
        return values.new_zeros(n).scatter_reduce(0, index, values, "amax")
    return _scan(values, index, n, len(index), torch.maximum) if len(index) else values.new_zeros(n)


def _scan(values: Tensor, index: Tensor, n: int, longest: int, combine: Callable[..., Tensor]) -> Tensor:
    column, reach = index.view(-1, *[1] * (values.dim() - 1)), 1
    while reach < longest:  # each value stands for the `reach` values of its run that end with it
        earlier = torch.where(column[reach:] == column[:-reach], values[:-reach], 0)
        values, reach = torch.cat([values[:reach], combine(values[reach:], earlier)]), 2 * reach
    rows = torch.arange(n, dtype=index.dtype, device=index.device)
    last = torch.searchsorted(index, rows, right=True) - 1
    return torch.where(column[last] == rows.view(-1, *column.shape[1:]), values[last], 0)


class _RunSums(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, values: Tensor, index: Tensor, n: int, longest: int) -> Tensor:
        ctx.save_for_backward(index)
        return _scan(values, index, n, longest, torch.add)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None, None, None]:
        return take_rows(gradient, ctx.saved_tensors[0]), None, None, None


class _Gather(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, values: Tensor, index: Tensor) -> Tensor:
        ctx.save_for_backward(index)
        ctx.shape = values.shape
        return values[index]

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None]:
        index = ctx.saved_tensors[0].flatten()
        return add_rows(gradient.new_zeros(ctx.shape), index, gradient.reshape(-1, *ctx.shape[1:])), None


def sum_fractions(values: Tensor, index: Tensor, n: int, most: int) -> Tensor:
    """Return n sums of the values with each index. The values lie from 0 to 1, and a sum has at most `most`.

    That bound lets a limited device add them digit by digit as integers, whose order does not show in a sum.
    """
    if not is_limited(values.device) or values.requires_grad:
        return add_rows(values.new_zeros(n), index, values)
    bits = 31 - most.bit_length()
    sums = []
    for _ in range(math.ceil((4 - math.log2(torch.finfo(values.dtype).eps)) / bits)):
        scaled = values * 2.0**bits
        digits = scaled.round()
        values = scaled - digits
        sums.append(index.new_zeros(n, dtype=torch.int32).index_put_((index,), digits.int(), accumulate=True))
    total = values.new_zeros(n)
    for each in reversed(sums):
        total = (total + each.to(total.dtype)) * 2.0**-bits
    return total


def take_rows(values: Tensor, index: Tensor) -> Tensor:
    """Return values[index], for an index of any shape."""
    if values.device.type == "cpu":
        return values.index_select(0, index.reshape(-1)).view(*index.shape, *values.shape[1:])
    if values.requires_grad and is_limited(values.device):
        return _Gather.apply(values, index.long())
    return values[index.long()]


def pairwise_norms(a: Tensor, b: Tensor, power: float) -> Tensor:
    """Return the `power`-norm of every a[i] − b[j] by subtraction, shape (m, n). Both may have one batch axis.

    This is `torch.cdist` at any size on any device.
    """
    if is_limited(a.device):
        return _norms_of_differences(a, b, power)
    if a.device.type == "cpu" or math.prod(a.shape[:-1]) * b.shape[-2] <= MOST_PAIRS:
        return torch.cdist(a, b, power, compute_mode="donot_use_mm_for_euclid_dist")
    if a.dim() == 3 and len(a) == 1:
        return pairwise_norms(a[0], b[0], power)[None]
    if len(a) == 1:
        return pairwise_norms(b, a, power).T
    step = max(1, MOST_PAIRS // (math.prod(a.shape[1:-1]) * b.shape[-2]))
    norms = a.new_empty(*a.shape[:-1], b.shape[-2])
    for start in range(0, len(a), step):
        rows = slice(start, start + step)
        norms[rows] = pairwise_norms(a[rows], b if b.dim() == 2 else b[rows], power)
    return norms


def _norms_of_differences(a: Tensor, b: Tensor, power: float) -> Tensor:
    """MPS's `cdist` holds all the differences at once."""

    def block(start: int, stop: int) -> Tensor:
        others = b if b.dim() == 2 else b[start:stop, None]
        return torch.linalg.vector_norm(a[start:stop].unsqueeze(-2) - others, power, dim=-1)

    row_bytes = 2 * math.prod(a.shape[1:]) * b.shape[-2] * a.element_size()
    return torch.cat(in_blocks(range(len(a)), row_bytes, a.device, block) or [block(0, 0)])


def zero_padded(values: Tensor, before: int, after: int, dim: int = -1) -> Tensor:
    """Return the values between so many zeros along one axis. From 65,536 values, MPS's own `pad` can lose them."""
    dim %= values.dim()
    if not is_limited(values.device):
        return torch.nn.functional.pad(values, (0, 0) * (values.dim() - 1 - dim) + (before, after))
    first, last = (
        values.new_zeros(*values.shape[:dim], n, *values.shape[dim + 1 :]) for n in (before, after)
    )
    return torch.cat([first, values, last], dim)


def indices(rows: range, device: torch.device) -> Tensor:
    """Return a range as an int64 tensor."""
    if is_limited(device):
        return rows.start + rows.step * torch.arange(len(rows), device=device)
    return torch.arange(rows.start, rows.start + rows.step * len(rows), rows.step, device=device)


def spaced(n: int, most: int) -> slice:
    """Return a slice that takes at most `most` evenly spaced rows out of n."""
    return slice(0, n, max(1, -(-n // most)))


def inverse_permutation(order: Tensor) -> Tensor:
    """Return the place of each row in `order`."""
    return torch.empty_like(order).index_put_((order,), torch.arange(len(order), device=order.device))


def nonzero(divisor: Tensor) -> Tensor:
    """Return a non-negative divisor with its zeros replaced by ones."""
    return torch.where(divisor > 0, divisor, 1)


def sparse_product(starts: Tensor, columns: Tensor, values: Tensor, dense: Tensor) -> Tensor:
    """Return a CSR matrix times a dense one. Unlike torch's sparse tensors, this runs on every device."""
    dense = dense.contiguous()
    if not is_limited(dense.device):
        return torch.nn.functional.embedding_bag(
            columns.long(), dense, starts[:-1], mode="sum", per_sample_weights=values
        )
    pieces = cut(starts, columns, values)

    def block(start: int, stop: int) -> Tensor:
        terms = dense[pieces.columns[start:stop]].mul_(pieces.values[start:stop, ..., None])
        return terms.sum(dim=1).flatten(0, 1)

    tile_bytes = math.prod(pieces.values.shape[1:]) * dense.shape[1] * dense.element_size()
    parts = torch.cat([dense[:0], *in_blocks(range(len(pieces.rows)), tile_bytes, dense.device, block)])
    return sum_runs(parts[: len(pieces.owners)], pieces.owners, len(starts) - 1, pieces.longest)


def mean_of(y: Tensor, weights: Tensor | None = None) -> Tensor:
    """Return the mean row, with weights of shape (n, 1). The number of threads does not show in it."""
    weights = torch.ones_like(y[:, :1]) if weights is None else weights
    wide = widest_float(y.device)
    sums = (weights * y).T.contiguous().sum(dim=1, dtype=wide)
    return (sums / nonzero(weights.sum(dtype=wide))).to(y.dtype)


def radius_of(y: Tensor, weights: Tensor | None = None) -> Tensor:
    """Return the root of the mean squared distance from the mean."""
    return mean_of((y - mean_of(y, weights)).square(), weights).sum().sqrt()
