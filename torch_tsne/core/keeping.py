"""Samples that outlive a call: a copy where there is memory for one, and otherwise the caller's file."""

import math
import os
import zlib
from contextlib import suppress
from dataclasses import dataclass, replace
from mmap import mmap
from typing import Any, cast

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from torch_tsne.core.context import Context
from torch_tsne.core.matrix import Matrix
from torch_tsne.utils import memory
from torch_tsne.utils.tensors import CPU, spaced

HEADROOM = 3  # times the size of an optional copy that must be free: searching it takes memory too
MOST_COPIED_EARLY = 256 << 20  # bytes of a file; more would raise the fit's peak, and wait for its end
COMPARED_ROWS = 256  # for the writes that leave a file's time as it was
COPY_ADVICE = 'Save X to a file, and pass np.load(path, mmap_mode="r"): a model can refer to that.'


@dataclass(frozen=True, eq=False)
class Kept(Matrix):
    """Samples that the caller cannot change unnoticed: a private copy, or a file with its stamp."""

    is_partial: bool = False  # whether these are only one rank's samples
    status: tuple[int, int] | None = None  # the file's number and time, if it has a name
    size: int = 0
    checksum: int | None = None

    @classmethod
    def of(cls, samples: Matrix, is_partial: bool = False) -> "Kept":
        """Return samples that are private already, or stamp those of a file."""
        if (file := samples.file) is None:
            return cls(samples.source, is_partial)
        if file.flags.writeable:
            file.flush()  # a write through the map renews the file's time only if its page is clean
        return cls(
            samples.source, is_partial, _status(file), cast(mmap, file.base).size(), _checksum(samples)
        )

    def has_changed(self) -> bool:
        """Return whether the file differs. Its size comes first, as reading past its end kills the process."""
        if (file := self.file) is None:
            return False
        now = _status(file)
        # A new file under the same name, as `save` writes, leaves the one that is mapped as it was.
        is_touched = self.status is not None and now != self.status and (not now or now[0] == self.status[0])
        return is_touched or cast(mmap, file.base).size() != self.size or _checksum(self) != self.checksum

    def require(self, whole: bool = True) -> None:
        """Raise unless this process can read the samples as they were fitted."""
        if self.is_partial and whole:
            raise ValueError(
                "All ranks' samples together were too large for one rank, so this model holds only its own. Call "
                "model.save(path, all_ranks=True) on every rank. TorchTSNE.load(path) then gives any process a whole "
                "model, which reads the samples from that file."
            )
        if (file := self.file) is not None and self.has_changed():
            is_gone = self.status is not None and _status(file) is None
            raise (FileNotFoundError if is_gone else ValueError)(
                f"The fitted samples were too large to copy, so the model reads them from "
                f"{file.filename or 'their file'}, which {'is gone' if is_gone else 'has changed'}. Fit again, or "
                "load a model that was saved before that. embedding_ is not affected."
            )


def _status(file: np.memmap) -> tuple[int, int] | None:
    with suppress(FileNotFoundError):
        status = os.stat(file.filename or "")
        return status.st_ino, status.st_mtime_ns
    return None


def _checksum(samples: Matrix) -> int:
    return zlib.crc32(samples.read(spaced(len(samples), COMPARED_ROWS), CPU).numpy().data)


def keep(samples: Matrix, context: Context, early: bool = False) -> Kept:
    """Return this process's samples, copied unless they are private or their file is too large.

    `early` is for a fit that still needs its memory. It leaves a large file for a later call to copy.
    """
    own, is_partial = samples.own, samples.comm.size > 1 or (isinstance(samples, Kept) and samples.is_partial)
    if isinstance(samples, Kept) and (own.file is None or samples.has_changed()):
        return replace(samples, source=own.source, is_partial=is_partial)
    waits = early and own.file is not None and own.nbytes > MOST_COPIED_EARLY
    return Kept.of(own if waits else copied(own, context.device, context.comm.size), is_partial)


def fits_with_headroom(size: int, device: torch.device, ranks: int = 1) -> bool:
    """Return whether a copy of so many bytes leaves memory for the work on it."""
    return size <= memory.CPU_BLOCK_BYTES or HEADROOM * size <= memory.share_of_free(device, ranks)


def copied(samples: Matrix, device: torch.device, ranks: int = 1) -> Matrix:
    """Return a copy on the device, or else on the host. The samples of a file that fits neither stay in it."""
    if samples.nbytes > memory.working_bytes():
        memory.release_freed()
    if not samples.is_sparse and fits_with_headroom(samples.nbytes, device, ranks):
        return samples.copy(device)
    if samples.file is not None and not fits_with_headroom(samples.nbytes, CPU, ranks):
        return samples
    memory.require(samples.nbytes, CPU, "The model's copy of X", COPY_ADVICE)
    return samples.copy(CPU)


def joined(old: Matrix, new: Matrix, device: torch.device) -> Kept:
    """Return both in the old samples' form, and in a type that holds them all."""
    if old.is_sparse:
        added = new.source if new.is_sparse else sp.csr_array(new.read(slice(None), CPU).numpy())
        return Kept(sp.csr_array(sp.vstack([old.source, added], format="csr")))  # SciPy 1.11 gives a matrix
    if old.file is not None:
        return Kept.of(Matrix(Extended(old, new)))
    parts = [old.source, new.read(slice(None), device) if new.is_sparse else new.copy(old.home).source]
    dtype = parts[0].dtype if parts[0].dtype == parts[1].dtype else torch.promote_types(old.dtype, new.dtype)
    shape = len(old) + len(new), old.shape[1]
    size = math.prod(shape) * dtype.itemsize
    is_there = all(part.device == device for part in parts)
    home = device if is_there and fits_with_headroom(size, device) else CPU
    advice = "Save the model, and update the one that load gives."
    memory.require(size, home, "A copy of the old samples with the new", advice)
    rows = torch.empty(shape, dtype=dtype, device=home)
    rows[: len(old)], rows[len(old) :] = (part.to(home) for part in parts)
    return Kept(rows)


class Extended:
    """The rows of a file, followed by some in memory, as the source of a Matrix."""

    base: Any
    added: Tensor

    def __init__(self, old: Matrix, new: Matrix) -> None:
        added = [new.read(slice(None), CPU)]
        if isinstance(old.source, Extended):
            old, added = Matrix(old.source.base), [old.source.added, *added]
        self.base, self.added = old.source, torch.cat(added)
        self.shape = len(old) + len(self.added), old.shape[1]
        stored = old.stored(slice(1)).dtype
        is_exact = torch.equal(self.added.to(stored).to(self.added.dtype), self.added)
        self.dtype = stored if is_exact else torch.promote_types(old.dtype, self.added.dtype)

    def __getitem__(self, rows: Any) -> Tensor:
        rows = np.arange(*rows.indices(self.shape[0])) if isinstance(rows, slice) else rows
        is_old = rows < len(self.base)
        result = torch.empty(len(rows), self.shape[1], dtype=self.dtype, device=CPU)
        result[is_old] = Matrix(self.base[rows[is_old]]).stored().to(self.dtype)
        result[~is_old] = self.added[rows[~is_old] - len(self.base)].to(self.dtype)
        return result
