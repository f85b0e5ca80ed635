"""Keeping compiled kernels on disk, whatever has happened to the files there."""

import gc
import hashlib
import inspect
import os
import re
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any

from numba.core.caching import FunctionCache, IndexDataCacheFile
from numba.core.compiler_lock import global_compiler_lock

from torch_tsne.kernels.backend import KernelError
from torch_tsne.utils.isolation import uninterrupted
from torch_tsne.utils.progress import waiting_for_kernels

if hasattr(os, "register_at_fork"):  # a child would wait for ever for a lock that another thread held
    os.register_at_fork(
        before=global_compiler_lock.acquire,
        after_in_parent=global_compiler_lock.release,
        after_in_child=global_compiler_lock.release,
    )


def _short_hash(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()[:16]


@cache
def digest(module: str) -> str:
    """Return a hash of a module's source and of the loops' modules and constants that it imports.

    Numba's cache notices changes in one file only, and our kernels span several.
    """
    source = inspect.getsource(sys.modules[module]) if module in sys.modules else ""
    imported = re.findall(r"(?m)^ *from (torch_tsne\.kernels\.(?:layouts|numba\.\w+)) import", source)
    return _short_hash("".join([source, *map(digest, imported)]))


class _Files:
    """One index for each compiled variant of a function.

    In Numba's single index, two processes that compile different variants at once can give both the same file, and
    a later run then loads the wrong code. Here, whoever writes a file writes the same thing.
    """

    def __init__(self, folder: str, function: Callable[..., Any]) -> None:
        module = function.__module__
        self.folder, self.version = folder, digest(module)
        self.name = f"{module.rpartition('.')[2]}.{function.__name__}.{sys.implementation.cache_tag}"

    def _file(self, key: Any) -> Any:
        stem = f"{self.name}.{self.version}.{_short_hash(repr(key))}"
        return IndexDataCacheFile(self.folder, stem, self.version)

    def load(self, key: Any) -> Any:
        return self._file(key).load(key)

    def save(self, key: Any, data: Any) -> None:
        file = self._file(key)
        file.flush()  # saving reads the index, which may be damaged
        file.save(key, data)
        for path in Path(self.folder).glob(f"{self.name}.*.nb[ic]"):
            if self.version not in path.name:
                path.unlink(missing_ok=True)


class _Cache(FunctionCache):
    """What cannot be loaded is compiled again, and what cannot be saved is used all the same."""

    def load_overload(self, *arguments: Any) -> Any:
        with suppress(Exception):  # unpickling a damaged file can raise anything
            return super().load_overload(*arguments)
        return None

    def save_overload(self, *arguments: Any) -> None:
        with suppress(OSError):
            super().save_overload(*arguments)


@contextmanager
def _no_collections() -> Iterator[None]:
    """Numba makes so many objects that Python would search all of torch's for cycles, again and again."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


def manage(compiled: Any, function: Callable[..., Any]) -> None:
    """Take charge of how Numba's `compiled` compiles, and cache it under the name and the sources of `function`.

    It compiles or loads on another thread: LLVM calls back into Python, where a Ctrl-C would be lost.
    """
    with suppress(RuntimeError):  # no cache folder is writable: compile in each process
        files = _Cache(compiled.__wrapped__)
        files._cache_file = _Files(files.cache_path, function)
        compiled._cache = files
    compile_here, failures = compiled.compile, dict[Any, str]()

    def attempt(signature: tuple[Any, ...]) -> Any:
        with global_compiler_lock, _no_collections():
            try:
                return compile_here(*signature)
            except MemoryError:
                raise  # says nothing about Numba, and must not be remembered
            except Exception as error:
                failures[signature] = f"in {function.__name__}, {type(error).__name__}: {error}"
                raise KernelError(failures[signature]) from error

    def compile_aside(*signature: Any) -> Any:
        if signature in failures:
            raise KernelError(failures[signature])
        with waiting_for_kernels():
            return uninterrupted(lambda: attempt(signature))

    compiled.compile = compile_aside


def cache_folder() -> str | None:
    """Return where compiled kernels are kept, or None if no folder is writable."""
    with suppress(RuntimeError):
        return str(_Cache(manage).cache_path)
    return None
