"""Writing a file so that readers see all of it or none of it."""

import os
import secrets
import shutil
import sys
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO


@contextmanager
def atomic_path(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield a scratch path with the same suffix; it replaces `path` only if the block succeeds.

    A writer holds a lock beside its scratch file, so the next one can tell what a killed process left, and removes it.
    """
    target = Path(os.path.realpath(path))
    if not target.parent.is_dir():
        raise FileNotFoundError(f"Cannot write {os.fspath(path)}: the folder {target.parent} does not exist.")
    prefix = f".partial-{zlib.crc32(os.fsencode(target.name)):08x}"
    for lock in target.parent.glob(f"{prefix}*-lock"):
        with suppress(OSError):  # its writer is alive, or it is another user's
            with lock.open("rb+") as file:
                _lock(file)
            lock.unlink()  # Windows refuses this while the writer has it open
            for left in target.parent.glob(f"{lock.name.removesuffix('-lock')}*"):
                left.unlink()
    name = prefix + secrets.token_hex(4)
    scratch, lock = target.with_name(name + Path(path).suffix), target.with_name(f"{name}-lock")
    try:
        with lock.open("wb") as held:
            with suppress(OSError):  # some file systems have no locks
                _lock(held)
            yield scratch
            with scratch.open("rb+") as written:
                os.fsync(written.fileno())
            if target.is_file():
                shutil.copymode(target, scratch)
            scratch.replace(target)
    finally:
        for each in (scratch, lock):
            each.unlink(missing_ok=True)


def _lock(file: IO[bytes]) -> None:
    """Lock a file until it is closed, or raise OSError if another holds it."""
    if sys.platform != "win32":
        import fcntl

        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
