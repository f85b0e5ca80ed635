"""What a search among dense samples takes of the memory, and whether the device holds the points or takes shards."""

from typing import NamedTuple

from torch_tsne.core import Context, Matrix, Metric
from torch_tsne.neighbors.compression import LEAST_GAIN, WIDTHS
from torch_tsne.neighbors.routing import CELL_SIZE
from torch_tsne.utils.memory import working_bytes

FEWEST_BYTES = 48 << 20  # for shards. Points that take no more are always held
# Shards get at least this share of the points that a rank asks about, which bounds how often each point is read.
LEAST_SHARE = 1 / 32
# A file's points are held whole only up to this size, however much is free. Beyond it, shards get this share of them.
MOST_OF_FILE, FILE_SHARE = 512 << 20, 1 / 3
USED = 0.8  # of what is left for the points: an allocator cannot use every gap
CENTRE_COPIES = 5  # while k-means moves them, and as they are packed


class SearchBytes(NamedTuple):
    lists: int  # the neighbours and the index, which any search holds
    held: int  # the points and their packed copies, if they are held whole
    least: int  # the same, or shards in their place


def search_bytes(
    shape: tuple[int, int], k: int, metric: Metric, mode: str, context: Context, X: Matrix | None = None
) -> SearchBytes:
    """Return the needs of a search among samples of that shape: those of X, or else a tensor that is yet to be made."""
    (n, d), item, is_cpu = shape, context.dtype.itemsize, context.device.type == "cpu"
    holders, share = 1 if X is None else X.comm.size, -(-n // context.comm.size)
    whole, lists = n * d * item, share * k * (4 + item)
    is_copied = metric.is_angular or (X is not None and X.view(context.device, context.dtype) is None)
    if mode == "exact":
        packed = 2.0 if context.kernels.name == "numba" else 4.0
    else:
        packed = is_cpu * (1 / 4 if metric.power == 2 and item == 4 else 1)
        width = max([0, *(each for each in WIDTHS if each * LEAST_GAIN <= d and metric.power == 2)])
        lists += n // holders * width * (item + is_cpu) + CENTRE_COPIES * whole // CELL_SIZE
        lists += n * (64 if holders > 1 else 256)  # the cells that each sample probes, and the orders
    held, shards = int(whole * (is_copied + packed)), max(FEWEST_BYTES, int(LEAST_SHARE * share * d * item))
    return SearchBytes(lists, held, shards if holders > 1 else min(held, shards))


def shard_budget(X: Matrix, k: int, metric: Metric, mode: str, context: Context) -> int | None:
    """Return the bytes that shards may take, or None if the points are to be held whole. All ranks get the same."""
    if X.is_sparse or not metric.builtin:
        return None
    need, comm = search_bytes(X.shape, k, metric, mode, context, X), context.comm
    is_spread = X.comm.size > 1
    if not is_spread and comm.all(need.held <= FEWEST_BYTES):
        return None
    budget = int(USED * (comm.free_bytes(context.device) - need.lists - working_bytes()))
    whole = len(X) * X.shape[1] * context.dtype.itemsize
    if X.file is not None and context.device.type == "cpu" and need.held > MOST_OF_FILE:
        budget = min(budget, int(FILE_SHARE * whole))
    if not is_spread and comm.all(need.held <= max(budget, need.least)):
        return None
    # Three leading bits, so that small changes in the free memory do not move the shards.
    step = 1 << max(0, budget.bit_length() - 3)
    return min(comm.all_gather(max(need.least, budget // step * step)))
