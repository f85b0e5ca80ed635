"""The caller's samples, read in blocks from where they are."""

import mmap
import threading
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from torch_tsne.distributed.communicator import SINGLE_PROCESS, Communicator
from torch_tsne.distributed.spread import Spread
from torch_tsne.kernels.layouts import SparseRows
from torch_tsne.utils.parallel import in_parallel_blocks
from torch_tsne.utils.tensors import CPU, take_rows, widest_float

_TORCH_KINDS = ("f2", "f4", "f8", "i1", "i2", "i4", "i8", "u1", "b1")


def _as_tensor(array: np.ndarray, otherwise: torch.dtype) -> Tensor:
    """Return an array as a tensor of its own type, if torch has that, and with no copy where none is needed."""
    kind = f"{array.dtype.kind}{array.dtype.itemsize}"
    array = np.require(
        array, kind if kind in _TORCH_KINDS else f"f{otherwise.itemsize}", ["C", "A", "W", "E"]
    )
    is_odd = any(
        stride < 0 or stride % array.itemsize for stride in array.strides
    )  # along an axis of length 1
    return torch.from_numpy(array.copy() if is_odd else array)


@dataclass(frozen=True, eq=False)
class Matrix:
    """Samples that stay where the caller has them, to be read in blocks and never written."""

    # A tensor, a NumPy array or memory map, a SciPy CSR array with sorted, distinct columns, a Spread, or anything
    # with a shape and a torch dtype that gives its rows as a tensor.
    source: Any

    @property
    def shape(self) -> tuple[int, int]:
        return int(self.source.shape[0]), int(self.source.shape[1])

    def __len__(self) -> int:
        return self.shape[0]

    @property
    def is_sparse(self) -> bool:
        return sp.issparse(self.source)

    @property
    def home(self) -> torch.device:
        return self.source.device if isinstance(self.source, (Tensor, Spread)) else CPU

    @property
    def comm(self) -> Communicator:
        """The ranks among which the samples are spread. Any of those can read all, but its own are the quickest."""
        return self.source.comm if isinstance(self.source, Spread) else SINGLE_PROCESS

    @property
    def own(self) -> "Matrix":
        """The samples that this process has."""
        return self.source.part if isinstance(self.source, Spread) else self

    @property
    def file(self) -> np.memmap | None:
        """The map of the file that holds the samples, if there is one."""
        array = self.source
        while hasattr(array, "base") and not isinstance(array.base, mmap.mmap):
            array = array.base
        return array if isinstance(array, np.memmap) and array.mode != "c" else None

    @property
    def nbytes(self) -> int:
        """The size of a copy."""
        if self.is_sparse:
            return self.source.nnz * (self.dtype.itemsize + self.source.indices.itemsize)
        return len(self) * self.shape[1] * self.source.dtype.itemsize

    @property
    def dtype(self) -> torch.dtype:
        """The narrowest float type that holds the values."""
        kind = self.source.dtype
        is_float = kind.is_floating_point if isinstance(kind, torch.dtype) else kind.kind == "f"
        return torch.float32 if kind.itemsize <= (4 if is_float else 2) else widest_float(self.home)

    def read(self, rows: slice, device: torch.device) -> Tensor:
        """Return dense samples, contiguous and on the device, or on the CPU if the device lacks their type.

        They may share the caller's memory.
        """
        if widest_float(device).itemsize < self.dtype.itemsize:
            device = CPU
        block = self._rows(rows)
        if not isinstance(block, Tensor):
            block = _as_tensor(block.toarray() if self.is_sparse else block, self.dtype)
        return block.to(device, self.dtype).contiguous()

    def stored(self, rows: slice = slice(None)) -> Tensor:
        """Return dense samples where they are, in their own type if torch has it. They may be the caller's memory."""
        block = self._rows(rows)
        return block if isinstance(block, Tensor) else _as_tensor(block, self.dtype)

    def take(self, rows: Tensor) -> "Matrix":
        """Return a copy of the samples with these indices."""
        if isinstance(self.source, Tensor):
            return Matrix(take_rows(self.source, rows.to(self.home)))
        return Matrix(self._rows(rows.cpu().numpy()))

    def _rows(self, rows: Any) -> Any:
        return self.source.fetch(rows) if isinstance(self.source, Spread) else self.source[rows]

    def joined(self, values: Tensor) -> Tensor:
        """Return a row for every sample, given one for each of this process's own."""
        return self.comm.all_gather_rows(values)

    def view(self, device: torch.device, dtype: torch.dtype) -> Tensor | None:
        """Return all samples as a contiguous tensor of that type on the device, if that needs no copy."""
        source = self.source
        if (
            isinstance(source, np.ndarray)
            and source.flags.carray
            and source.dtype in (np.float32, np.float64)
        ):
            source = _as_tensor(source, dtype)
        is_ready = isinstance(source, Tensor) and (source.device, source.dtype) == (device, dtype)
        return source if is_ready and source.is_contiguous() else None

    def sparse_rows(self, device: torch.device, scale: float = 1.0) -> SparseRows:
        """Return a sparse matrix times `scale`, on the device, in its widest floats."""
        csr = self.source
        starts, columns = (
            torch.from_numpy(csr.indptr.astype(np.int64)),
            torch.from_numpy(csr.indices.astype(np.int32)),
        )
        values = torch.from_numpy(csr.data.astype(np.float64) * scale).to(widest_float(device))
        return SparseRows(starts.to(device), columns.to(device), values.to(device))

    def copy(self, device: torch.device) -> "Matrix":
        """Return a copy that later changes by the caller cannot reach. Dense values keep their type, and so size."""
        if self.is_sparse:
            return Matrix(self.source.astype(np.float32 if self.dtype == torch.float32 else np.float64))
        if (
            str(self.source.dtype) == "uint64" and self.source.max() > 2**53
        ):  # packed bits, which no float holds
            return Matrix(torch.from_numpy(np.array(self.source, order="C")))
        rows = self.stored(slice(1))
        fits = widest_float(device).itemsize >= self.dtype.itemsize
        result = torch.empty(self.shape, dtype=rows.dtype, device=device if fits else CPU)

        def block(start: int, stop: int) -> None:
            result[start:stop] = self.stored(slice(start, stop))

        in_parallel_blocks(range(len(self)), rows.nbytes, result.device, block)
        return Matrix(result)

    def without_empty_columns(self) -> tuple["Matrix", Tensor]:
        """Return a sparse matrix's columns that hold entries, at least one, and which those are."""
        csr = self.source
        used, places = np.unique(csr.indices, return_inverse=True)
        used = used.astype(np.int64) if len(used) else np.zeros(1, np.int64)
        narrow = sp.csr_array((csr.data, places, csr.indptr), shape=(len(self), len(used)))
        return Matrix(narrow), torch.from_numpy(used)

    @cached_property
    def bounds(self) -> tuple[Tensor, Tensor]:
        """Each feature's least and greatest value, on the CPU; NaN where it holds one. Dense matrices only."""
        if isinstance(self.source, Spread):
            return self.source.bounds

        home, lock = self.home, threading.Lock()
        low, high = self.read(slice(1), home).repeat(2, 1)

        # Results that were kept for each block would stop the allocator from using its memory again.
        def block(start: int, stop: int) -> None:
            rows = self.read(slice(start, stop), home)
            least, most = rows.amin(dim=0), rows.amax(dim=0)
            with lock:
                torch.minimum(low, least, out=low)
                torch.maximum(high, most, out=high)

        in_parallel_blocks(range(len(self)), 16 * self.shape[1], home, block)
        return low.cpu(), high.cpu()

    @property
    def rows_are_equal(self) -> bool:
        if not self.is_sparse:
            return torch.equal(*self.bounds)
        first = self.source[[0]]
        if self.source.count_nonzero() != first.count_nonzero() * len(self):
            return False
        return (self.source != first[[0] * len(self)]).nnz == 0


def spread(part: Matrix, comm: Communicator, device: torch.device) -> Matrix:
    """Return the dense samples of all ranks, in rank order. Each keeps its part, and serves it on the device."""
    if comm.size == 1:
        return part
    own = (part.shape[1], part.stored(slice(1)).dtype, part.dtype, *part.bounds) if len(part) else None
    counts, facts = zip(*comm.all_gather((len(part), own)), strict=True)
    widths, stored, floats, lows, highs = zip(*filter(None, facts), strict=True)
    dtype = stored[0] if len(set(stored)) == 1 else max(floats, key=lambda kind: kind.itemsize)
    dtype = min(dtype, widest_float(device), key=lambda kind: kind.itemsize)
    wide = max(floats, key=lambda kind: kind.itemsize)
    bounds = torch.stack(lows).amin(dim=0).to(wide), torch.stack(highs).amax(dim=0).to(wide)
    return Matrix(
        Spread(part, lambda rows: part.take(rows).stored(), counts, widths[0], dtype, device, bounds, comm)
    )
