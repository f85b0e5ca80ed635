"""Large dense samples in a saved model: an entry of the archive, which is written in blocks and read as a map."""

import struct
import zipfile
from typing import IO, Any

import numpy as np
import torch

from torch_tsne.core import Matrix
from torch_tsne.utils.memory import in_blocks
from torch_tsne.utils.tensors import CPU

MOST_INLINE = 256 << 20  # bytes of samples that are saved as a tensor, which a reader must hold twice
_ENTRY, _LOCAL_HEADER = "archive/samples", struct.Struct("<26x2H")
_TYPES = ("<f2", "<f4", "<f8", "|i1", "<i2", "<i4", "<i8", "|u1", "|b1")


def is_inline(samples: Matrix) -> bool:
    """Return whether the samples are saved among the model's other tensors."""
    if samples.is_sparse:
        return True
    is_held = isinstance(samples.source, torch.Tensor)
    return is_held and (samples.nbytes <= MOST_INLINE or samples.source.dtype == torch.uint64)


def _block(samples: Matrix, start: int, stop: int) -> np.ndarray:
    rows = samples.stored(slice(start, stop)).cpu()
    array = (rows.float() if rows.dtype == torch.bfloat16 else rows).numpy()
    return np.ascontiguousarray(array, array.dtype.newbyteorder("<"))


def described(samples: Matrix) -> dict[str, Any]:
    """Return what stands for the samples among the model's other values."""
    return {"type": _block(samples, 0, 1).dtype.str, "shape": samples.shape}


def append(samples: Matrix, file: IO[bytes]) -> None:
    """Add the samples to an archive that torch wrote."""
    with zipfile.ZipFile(file, "a") as archive, archive.open(_ENTRY, "w", force_zip64=True) as entry:
        in_blocks(
            range(len(samples)),
            8 * samples.shape[1],
            CPU,
            lambda a, b: entry.write(_block(samples, a, b).data),
        )


def mapped(description: dict[str, Any], file: IO[bytes]) -> Matrix:
    """Return the samples of an archive, where they lie."""
    with zipfile.ZipFile(file) as archive:
        entry = archive.getinfo(_ENTRY)
    kind, (n, d) = description["type"], description["shape"]
    is_plain = kind in _TYPES and entry.compress_type == zipfile.ZIP_STORED
    if not is_plain or entry.file_size != n * d * np.dtype(kind).itemsize:
        raise ValueError("its samples do not fit the rest")
    file.seek(entry.header_offset)
    offset = (
        entry.header_offset + _LOCAL_HEADER.size + sum(_LOCAL_HEADER.unpack(file.read(_LOCAL_HEADER.size)))
    )
    return Matrix(np.memmap(file, kind, "r", offset, (n, d)))
