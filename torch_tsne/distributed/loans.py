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

from torch_tsne.distributed.communicator import Borrower, Lender
from torch_tsne.utils.tensors import CPU

IDLE, FAILED = -1, -2  # in place of the loan that a rank asks for


class RankError(RuntimeError):
    """Another rank has left the fit, so no further collective may be called."""


class Wire(Protocol):
    rank: int
    size: int

    def stacked(self, value: Tensor) -> Tensor: ...
    def exchanged(self, values: Tensor, sent: list[int], received: list[int]) -> Tensor: ...
    def all_gather(self, value: object) -> list[object]: ...


class Loans:
    """The rows that this rank lends. All ranks add theirs in the same order."""

    def __init__(self, wire: Wire) -> None:
        self.wire, self.lenders = wire, list[tuple[Lender, int, torch.device]]()
        self._lock, self._in_round = threading.RLock(), False
        self._failure = "The other ranks no longer lend their samples."

    def add(self, lender: Lender, row_bytes: int, device: torch.device) -> Borrower:
        """See `Communicator.lend`."""
        self.lenders.append((lender, row_bytes, device))
        loan = len(self.lenders) - 1
        return lambda wanted: self._borrow(loan, wanted)

    def _borrow(self, loan: int, wanted: Sequence[Tensor]) -> Tensor:
        with self._lock:
            if not self.lenders:
                raise RankError(self._failure)
            rows = self._round(loan, wanted)
            assert rows is not None
            return rows

    def settle(self) -> None:
        """Answer the other ranks until all have come here."""
        with self._lock:
            while self.lenders and not self._in_round and self._round(IDLE) is not None:
                pass

    def close(self, error: BaseException | None = None) -> None:
        """Stop lending. With an error, the others raise too, wherever they are."""
        try:
            if error is None:
                self.settle()
            elif self.lenders:
                self._round(FAILED, cause=f"{type(error).__name__}: {error}")
        finally:
            self.lenders = []

    def _round(self, loan: int, wanted: Sequence[Tensor] = (), cause: str | None = None) -> Tensor | None:
        """Return the rows that this rank asked for, or None if no rank asked for any."""
        wire, counts = self.wire, list(map(len, wanted)) or [0] * self.wire.size
        self._in_round = True
        try:
            table = wire.stacked(torch.tensor([*counts, loan], device=CPU))
            loans, asked = table[:, -1].tolist(), table[:, wire.rank].tolist()
            if FAILED in loans:
                causes, self.lenders = wire.all_gather(cause), []
                if loan != FAILED:
                    raise RankError(f"Rank {loans.index(FAILED)} failed with {causes[loans.index(FAILED)]}")
            if FAILED in loans or max(loans) == IDLE:
                return None
            names = torch.cat([table.new_empty(0), *wanted])
            requests = wire.exchanged(names, counts, asked).split(asked)
            sizes = [count * self.lenders[each][1] for each, count in zip(loans, asked, strict=True)]
            answers = torch.empty(sum(sizes), dtype=torch.uint8, device=self.lenders[max(loans)][2])
            for each, rows, answer in zip(loans, requests, answers.split(sizes), strict=True):
                if len(rows):
                    answer.copy_(self.lenders[each][0](rows).flatten().view(torch.uint8))
            return wire.exchanged(answers, sizes, [count * self.lenders[loan][1] for count in counts])
        except BaseException as error:
            self.lenders, self._failure = (
                [],
                str(error),
            )  # the ranks are out of step, and another round could hang
            if isinstance(error, RuntimeError) and not isinstance(error, RankError):
                raise RankError(self._failure) from error
            raise
        finally:
            self._in_round = False
