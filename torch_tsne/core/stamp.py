"""Noticing that a file of samples is no longer what a model was fitted to."""

import os
import zlib
from dataclasses import dataclass

from torch_tsne.core.matrix import Matrix
from torch_tsne.utils.tensors import CPU, spaced

ROWS = 256  # that are compared, for the writes that leave a file's time as it was


@dataclass(frozen=True)
class Stamp:
    path: str | None  # None for a file that had no name, as a temporary one
    status: tuple[int, int] | None
    size: int
    checksum: int

    @classmethod
    def of(cls, samples: Matrix) -> "Stamp":
        """Return the stamp of samples that lie in a file."""
        file = samples.file
        assert file is not None
        if file.flags.writeable:
            file.flush()  # a write through the map renews the file's time only if its page is clean
        status = _status(file.filename) if file.filename else None
        return cls(str(file.filename) if status else None, status, _size(samples), _checksum(samples))

    def matches(self, samples: Matrix) -> bool:
        """Return whether the file is as it was. Its size comes first, as reading past its end kills the process."""
        now = _status(self.path) if self.path else None
        # A new file under the same name, as `save` writes, leaves the one that is mapped as it was.
        is_replaced = now is not None and self.status is not None and now[0] != self.status[0]
        is_untouched = (is_replaced or now == self.status) and _size(samples) == self.size
        return is_untouched and _checksum(samples) == self.checksum

    def check(self, samples: Matrix) -> None:
        """Raise if the file has changed or gone."""
        if self.matches(samples):
            return
        is_gone = self.path is not None and _status(self.path) is None
        raise (FileNotFoundError if is_gone else ValueError)(
            f"The fitted samples were too large to copy, so the model reads them from {self.path or 'their file'}, "
            f"which {'is gone' if is_gone else 'has changed'}. Fit again, or load a model that was saved before "
            "that. embedding_ is not affected."
        )


def _status(path: str | os.PathLike[str]) -> tuple[int, int] | None:
    try:
        status = os.stat(path)
    except FileNotFoundError:
        return None
    return status.st_ino, status.st_mtime_ns


def _size(samples: Matrix) -> int:
    """Return the size of the file that is mapped, whatever its name now leads to."""
    return samples.file.base.size()  # type: ignore[union-attr]


def _checksum(samples: Matrix) -> int:
    return zlib.crc32(samples.read(spaced(len(samples), ROWS), CPU).numpy().data)
