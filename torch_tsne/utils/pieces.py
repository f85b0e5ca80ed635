"""A CSR matrix cut into pieces of one length, so that sums over its rows are sums over a tensor's axis."""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_tsne.utils.memory import in_blocks

PIECE = 32  # entries of one row. At perplexity 30, padding then adds an eighth
LANES = 64  # pieces that lie side by side in memory, so that torch vectorises their sums


class Pieces(NamedTuple):
    """Piece p is at [p // LANES, :, p % LANES]. Padding repeats the piece's first column, with a value of 0."""

    rows: Tensor  # (tiles, 1, LANES) int64, ascending
    columns: Tensor  # (tiles, PIECE, LANES) int64
    values: Tensor  # (tiles, PIECE, LANES)
    owners: Tensor  # (pieces,) `rows` without the padding of the last tile
    longest: int  # the most pieces in one row


def ceil_divide(lengths: Tensor, width: int) -> Tensor:
    """Return how many times a power of two must be taken to cover each length, for any length under 2^31.

    MPS divides integers as float32, which is exact only up to 2^24.
    """
    counts = (lengths.float() * (1 / width)).long()
    rest = lengths - counts * width
    return counts + (rest.float() * (1 / width)).ceil().long()


def cut(starts: Tensor, columns: Tensor, values: Tensor) -> Pieces:
    """Return the pieces of a CSR matrix, with a single read-back."""
    device = starts.device
    counts = torch.cat([starts.new_zeros(1), ceil_divide(starts.diff(), PIECE)])
    firsts = counts.cumsum(0)
    count, longest = torch.stack([firsts[-1], counts.max()]).tolist()
    piece = torch.arange(-(-count // LANES) * LANES, device=device).view(-1, 1, LANES)
    real = torch.where(piece < count, piece, count - 1)
    rows = torch.searchsorted(firsts, real, right=True) - 1
    begins = starts[rows] + (real - firsts[rows]) * PIECE
    ends = torch.where(piece < count, starts[rows + 1], begins)
    shape = len(piece), PIECE, LANES
    pieces = Pieces(rows, starts.new_empty(shape), values.new_empty(shape), rows.view(-1)[:count], longest)

    def block(start: int, stop: int) -> None:
        entry = begins[start:stop] + torch.arange(PIECE, device=device)[:, None]
        present = entry < ends[start:stop]
        entry = torch.where(present, entry, begins[start:stop])
        pieces.columns[start:stop], pieces.values[start:stop] = columns[entry], values[entry] * present

    in_blocks(range(len(piece)), 32 * PIECE * LANES, device, block)
    return pieces
