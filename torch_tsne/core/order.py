"""The order in which a fit holds its samples: near ones are near in memory, which the attraction needs."""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from torch_tsne.utils.tensors import inverse_permutation, take_rows


@dataclass(frozen=True, eq=False)
class Order:
    """A permutation of the caller's samples. The default leaves them as they are, at no cost."""

    rows: Tensor | None = None  # (n,) the caller's row at each place

    @cached_property
    def _places(self) -> Tensor | None:
        return None if self.rows is None else inverse_permutation(self.rows)

    def inward(self, values: Tensor) -> Tensor:
        """Return a value for each sample in this order, given them in the caller's."""
        return values if self.rows is None else take_rows(values, self.rows)

    def outward(self, values: Tensor) -> Tensor:
        """Undo `inward`."""
        return values if self._places is None else take_rows(values, self._places)

    def rows_at(self, places: Tensor) -> Tensor:
        """Return the caller's rows at some places, on the device of those."""
        if self.rows is None:
            return places
        return take_rows(self.rows, places.to(self.rows.device)).to(places.device)

    def renumbered(self, table: Tensor) -> Tensor:
        """Return a table (n, k) of the caller's rows, or −1 for none, with its rows and entries in this order."""
        if self._places is None:
            return table
        table = self.inward(table)
        return torch.where(table < 0, -1, take_rows(self._places.int(), table.clamp(min=0)))
