"""Reading rows that other ranks hold, at any time and any number of times.

Ranks meet in rounds, in which each may ask for rows and all answer. A rank that needs none takes part before each of
its other collectives, until a round passes in which nobody asks. So code that reads samples need not know where they
are.
"""

import threading
from collections.abc import Sequence
from typing import Protocol

import torch
from torch import Tensor

from torch_tsne.distributed.communicator import LocalReader, RemoteReader
from torch_tsne.utils.tensors import CPU

IDLE, FAILED = -1, -2  # in place of the array that a rank asks about


class RankError(RuntimeError):
    """Another rank has left the fit, so no further collective may be called."""


class Transport(Protocol):
    rank: int
    size: int

    def stacked(self, value: Tensor) -> Tensor: ...
    def exchanged(self, values: Tensor, sent: list[int], received: list[int]) -> Tensor: ...
    def all_gather(self, value: object) -> list[object]: ...


class RemoteReads:
    """The rows that this rank serves. All ranks add theirs in the same order."""

    def __init__(self, wire: Transport) -> None:
        self.wire, self.readers = wire, list[tuple[LocalReader, int, torch.device]]()
        self._lock, self._in_round = threading.RLock(), False
        self._failure = "The other ranks no longer serve their samples."

    def add(self, reader: LocalReader, row_bytes: int, device: torch.device) -> RemoteReader:
        """See `Communicator.serve`."""
        self.readers.append((reader, row_bytes, device))
        array = len(self.readers) - 1
        return lambda wanted: self._request(array, wanted)

    def _request(self, array: int, wanted: Sequence[Tensor]) -> Tensor:
        with self._lock:
            if not self.readers:
                raise RankError(self._failure)
            rows = self._round(array, wanted)
            assert rows is not None
            return rows

    def settle(self) -> None:
        """Answer the other ranks until all have come here."""
        with self._lock:
            while self.readers and not self._in_round and self._round(IDLE) is not None:
                pass

    def close(self, error: BaseException | None = None) -> None:
        """Stop serving. With an error, the others raise too, wherever they are."""
        try:
            if error is None:
                self.settle()
            elif self.readers:
                self._round(FAILED, cause=f"{type(error).__name__}: {error}")
        finally:
            self.readers = []

    def _round(self, array: int, wanted: Sequence[Tensor] = (), cause: str | None = None) -> Tensor | None:
        """Return the rows that this rank asked for, or None if no rank asked for any."""
        wire, counts = self.wire, list(map(len, wanted)) or [0] * self.wire.size
        self._in_round = True
        try:
            table = wire.stacked(torch.tensor([*counts, array], device=CPU))
            arrays, asked = table[:, -1].tolist(), table[:, wire.rank].tolist()
            if FAILED in arrays:
                causes, self.readers = wire.all_gather(cause), []
                if array != FAILED:
                    raise RankError(f"Rank {arrays.index(FAILED)} failed with {causes[arrays.index(FAILED)]}")
            if FAILED in arrays or max(arrays) == IDLE:
                return None
            names = torch.cat([table.new_empty(0), *wanted])
            requests = wire.exchanged(names, counts, asked).split(asked)
            sizes = [count * self.readers[each][1] for each, count in zip(arrays, asked, strict=True)]
            answers = torch.empty(sum(sizes), dtype=torch.uint8, device=self.readers[max(arrays)][2])
            for each, rows, answer in zip(arrays, requests, answers.split(sizes), strict=True):
                if len(rows):
                    answer.copy_(self.readers[each][0](rows).flatten().view(torch.uint8))
            return wire.exchanged(answers, sizes, [count * self.readers[array][1] for count in counts])
        except BaseException as error:
            self.readers, self._failure = (
                [],
                str(error),
            )  # the ranks are out of step, and another round could hang
            if isinstance(error, RuntimeError) and not isinstance(error, RankError):
                raise RankError(self._failure) from error
            raise
        finally:
            self._in_round = False
