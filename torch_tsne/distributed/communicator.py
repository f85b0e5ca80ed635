"""The processes that share a fit. This class is one process alone; `process_group` has the other kind."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor

from torch_tsne.kernels.layouts import SparseRows
from torch_tsne.utils import memory

LocalReader = Callable[[Tensor], Tensor]  # from indices among a rank's own rows to those rows
RemoteReader = Callable[
    [Sequence[Tensor]], Tensor
]  # from the indices that are wanted of each rank to those rows' bytes


class Communicator:
    """Every method but `share` and `own` is collective: all ranks call it, in the same order."""

    rank, size = 0, 1

    def share(self, n: int, rank: int | None = None) -> range:
        """Return the samples that a rank works on: an even part, however the input was split."""
        rank = self.rank if rank is None else rank
        return range(n * rank // self.size, n * (rank + 1) // self.size)

    def own(self, values: Tensor) -> Tensor:
        """Return this rank's share of a value for each sample."""
        share = self.share(len(values))
        return values[share.start : share.stop]

    def check_devices(self, device: torch.device) -> None:
        """Raise on every rank if the ranks cannot exchange tensors from the devices that they work on."""

    def all_reduce(self, part: Tensor) -> Tensor:
        """Return the sum over the ranks. Gradients pass back unchanged."""
        return part

    def replicated(self, value: Tensor) -> Tensor:
        """Return a value that every rank holds. Gradients are summed over the ranks on the way back."""
        return value

    def broadcast(self, value: Tensor) -> Tensor:
        """Return rank 0's value."""
        return value

    def all_gather_rows(self, rows: Tensor) -> Tensor:
        """Return every rank's rows, in rank order."""
        return rows

    def all_gather(self, value: Any) -> list[Any]:
        """Return every rank's small Python value."""
        return [value]

    def any(self, vote: bool) -> bool:
        """Return whether any rank votes yes."""
        return bool(vote)

    def all(self, vote: bool) -> bool:
        """Return whether every rank votes yes."""
        return not self.any(not vote)

    def all_to_all(self, matrix: SparseRows) -> list[SparseRows]:
        """Return this rank's share of the rows of each rank's matrix."""
        return [matrix]

    def free_bytes(self, device: torch.device) -> int:
        """Return the memory that every rank can count on, though some may share a machine."""
        return memory.free_bytes(device)

    def serve(self, reader: LocalReader, row_bytes: int, device: torch.device) -> RemoteReader:
        """Let every rank read this one's rows until `remote_reads` ends. Reading is not collective."""
        return lambda wanted: reader(wanted[0]).flatten().view(torch.uint8)

    @contextmanager
    def remote_reads(self) -> Iterator[None]:
        """Stop serving rows when the block ends. If any are served, an error on one rank raises on all."""
        yield

    @contextmanager
    def shared_errors(self) -> Iterator[None]:
        """Make an error that one rank meets in the block raise on all. The block must not be collective."""
        yield


SINGLE_PROCESS = Communicator()
