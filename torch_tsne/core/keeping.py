"""Samples that outlive a call: a copy where there is room for one, and otherwise the caller's file."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_tsne.core.matrix import Matrix
from torch_tsne.utils import memory
from torch_tsne.utils.tensors import CPU

PLAINLY = (
    3  # times the size of a copy that must be free, where the copy is a choice: searching it takes room too
)
COPY_ADVICE = 'Save X to a file, and pass np.load(path, mmap_mode="r"): a model can refer to that.'


def plainly_fits(size: int, device: torch.device, ranks: int = 1) -> bool:
    """Return whether a copy of so many bytes leaves room for the work on it."""
    return size <= memory.CPU_BLOCK_BYTES or PLAINLY * size <= memory.share_of_free(device, ranks)


def copied(samples: Matrix, device: torch.device, ranks: int = 1) -> Matrix:
    """Return a copy on the device, or else on the host. The samples of a file that fits neither stay in it."""
    if samples.nbytes > memory.working_bytes():
        memory.release_freed()
    if not samples.is_sparse and plainly_fits(samples.nbytes, device, ranks):
        return samples.copy(device)
    if samples.file is not None and not plainly_fits(samples.nbytes, CPU, ranks):
        return samples
    memory.require(samples.nbytes, CPU, "The model's copy of X", COPY_ADVICE)
    return samples.copy(CPU)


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
