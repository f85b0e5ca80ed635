"""An array whose rows stay with the ranks that gave them."""

from collections.abc import Sequence
from itertools import accumulate
from typing import Any

import torch
from torch import Tensor

from torch_tsne.distributed.communicator import Communicator, LocalReader
from torch_tsne.utils.memory import in_blocks
from torch_tsne.utils.tensors import CPU, indices


class Spread:
    """Rows in rank order, of which each rank has so many `counts`. Making one is collective, and reading is not."""

    def __init__(
        self, part: Any, reader: LocalReader, counts: Sequence[int], width: int, dtype: torch.dtype,
        device: torch.device, bounds: tuple[Tensor, Tensor], comm: Communicator,
    ) -> None:  # fmt: skip
        self.part, self.bounds, self.comm = part, bounds, comm
        self.shape, self.dtype, self.device = (sum(counts), width), dtype, device
        self.starts = [0, *accumulate(counts)]
        self.own = range(self.starts[comm.rank], self.starts[comm.rank + 1])
        self._read = read = lambda rows: reader(rows).to(dtype).to(device).contiguous()
        self._request = comm.serve(read, width * dtype.itemsize, device)

    def fetch(self, rows: Any) -> Tensor:
        """Return the rows of a slice, or those with some indices. For another rank's, this waits until it answers."""
        n, width = self.shape
        rows = indices(range(n)[rows], CPU) if isinstance(rows, slice) else torch.as_tensor(rows).cpu().long()
        if len(rows) and self.own.start <= rows.min() and rows.max() < self.own.stop:
            return self._read(rows - self.own.start)
        result = torch.empty(len(rows), width, dtype=self.dtype, device=self.device)
        ascending, places = rows.sort()

        def block(start: int, stop: int) -> None:
            names = ascending[start:stop]
            cuts = torch.searchsorted(names, names.new_tensor(self.starts)).tolist()
            wanted = [names[a:b] - first for a, b, first in zip(cuts, cuts[1:], self.starts, strict=False)]
            fetched = self._request(wanted).view(self.dtype).view(-1, width)
            result.index_copy_(0, places[start:stop].to(self.device), fetched)

        # One rank may have to answer all the others at once.
        in_blocks(range(len(rows)), self.comm.size * width * self.dtype.itemsize, self.device, block)
        return result
