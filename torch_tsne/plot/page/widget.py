"""The page as a notebook widget. Its other half is assets/widget.js."""

import reprlib
from importlib.resources import files
from typing import Any

import numpy as np
import traitlets
from anywidget import AnyWidget

from torch_tsne.plot.arrays import as_array


class Explorer(AnyWidget):
    """A page of n samples, whose `selection` holds the row numbers that are selected on it."""

    _esm = (files(__package__) / "assets/widget.js").read_text(encoding="utf-8")
    _frame = traitlets.Unicode().tag(sync=True)
    selection: Any = traitlets.TraitType().tag(
        sync=True,
        to_json=lambda rows, _: rows.astype("<u4").tobytes(),
        from_json=lambda content, _: np.frombuffer(content, "<u4"),
    )

    def __init__(self, n: int, frame: str) -> None:
        self._n = n
        super().__init__(_frame=frame, selection=None)

    @traitlets.validate("selection")
    def _read_selection(self, proposal: Any) -> np.ndarray:
        given = list(proposal.value) if isinstance(proposal.value, set) else proposal.value
        given = np.array([] if given is None else as_array(given).tolist())
        if given.dtype == bool and given.shape == (self._n,):
            given = np.flatnonzero(given)
        if given.size and (given.dtype.kind not in "iu" or given.min() < 0 or given.max() >= self._n):
            raise ValueError(
                f"selection must be row numbers from 0 to {self._n - 1}, a mask of {self._n:,} samples, or None. "
                f"Got {reprlib.repr(proposal.value)}."
            )
        rows = np.unique(given).astype(np.int64)
        rows.flags.writeable = False  # the page would not hear of an edit in place
        return rows
