"""The file of a saved model, which docs/saved-models.md describes.

A change to any part of it needs a new VERSION, and `load` must then bring each older one up to date.
"""

import errno
import os
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import IO, Any

import torch

from torch_tsne import legacy
from torch_tsne.affinities.joint import graph_of
from torch_tsne.core.constraints import check_parameters
from torch_tsne.core.matrix import Matrix, spread
from torch_tsne.core.params import parameters_of
from torch_tsne.distributed.remote_reads import RankError
from torch_tsne.storage import samples
from torch_tsne.storage.fitted import pack, portable, unpack
from torch_tsne.storage.plain import decode, encode
from torch_tsne.utils.devices import dtype_name
from torch_tsne.utils.files import atomic_path
from torch_tsne.utils.isolation import isolate_torch_state
from torch_tsne.utils.tensors import CPU

FORMAT, VERSION = "torch_tsne", 4
Path = str | os.PathLike[str]


def save(estimator: Any, path: Path, extras: dict[str, Any] | None = None) -> None:
    """Write a fitted estimator, and any plain `extras` of the caller's, atomically. Callbacks are left out."""
    with isolate_torch_state():
        estimator._index.require_samples()
        _save(estimator, estimator._index.rows, path, extras or {})


def save_together(estimator: Any, path: Path) -> None:
    """Save on rank 0, with the samples that the other ranks of the fit hold. This is collective."""
    index, comm = estimator._index, graph_of(estimator.affinities_).comm
    with isolate_torch_state(), comm.remote_reads():
        with comm.shared_errors():
            index.require_samples(whole=comm.size == 1)
        device = estimator.module_.coordinates.device
        rows = (
            spread(index.rows, comm, device)
            if index.rows is not None and index.rows.is_partial
            else index.rows
        )
        with comm.shared_errors():
            if comm.rank == 0:
                _save(estimator, rows, path, {})


def _save(estimator: Any, rows: Matrix | None, path: Path, extras: dict[str, Any]) -> None:
    parameters = parameters_of(estimator)
    check_parameters(**parameters)  # `load` would refuse them
    del parameters["callbacks"]
    parameters.update(
        device=str(estimator.device),
        dtype=dtype_name(estimator.dtype),
        distributed=bool(estimator.distributed),
    )
    appended = None if rows is None or samples.is_inline(rows) else rows
    fitted = pack(estimator, None if appended is None else samples.described(appended))
    content = encode({"parameters": parameters, "fitted": fitted, "extras": extras}, "it")
    with atomic_path(path) as scratch, scratch.open("w+b") as file:
        _write({"format": FORMAT, "version": VERSION, **content}, appended, file, path)


def _write(content: dict[str, Any], appended: Matrix | None, file: IO[bytes], path: Path) -> None:
    try:
        torch.save(content, file)
        if appended is not None:
            samples.append(appended, file)
        file.flush()
    except RankError:
        raise
    except (OSError, RuntimeError) as error:  # torch turns a failed write into an error about its archive
        cause = error if isinstance(error, OSError) else error.__context__
        number, reason = (
            (cause.errno, cause.strerror or cause) if isinstance(cause, OSError) else (errno.EIO, error)
        )
        with suppress(OSError):
            file.close()  # which would raise again for what is still in its buffer
        message = f"The model could not be written ({reason}), and any older file is unchanged"
        raise OSError(number or errno.EIO, message, os.fspath(path)) from error


def load(path: Path) -> tuple[dict[str, Any], dict[str, Any]]:
    """Return a saved estimator's parameters and fitted attributes."""
    with open(path, "rb") as file:
        content = _read(file, path)
        with _as_damage(path):
            parameters, fitted = (
                {**legacy.ADDED_PARAMETERS, **decode(content["parameters"])},
                decode(content["fitted"]),
            )
            check_parameters(**parameters)
            if isinstance(rows := fitted["reference"]["rows"], dict) and "type" in rows:
                fitted["reference"]["rows"] = samples.mapped(rows, file)
            return portable(parameters), unpack(fitted)


def read_extras(path: Path) -> dict[str, Any]:
    """Return the `extras` that a model was saved with."""
    with open(path, "rb") as file:
        content = _read(file, path)
    with _as_damage(path):
        return decode(content["extras"])


@contextmanager
def _as_damage(path: Path) -> Iterator[None]:
    try:
        yield
    except MemoryError:
        raise
    except (LookupError, TypeError, ValueError, AttributeError) as error:
        raise ValueError(
            f"{os.fspath(path)} is a damaged torch_tsne model ({error!r}). Save the model again."
        ) from error


def _verify_checksums(file: IO[bytes]) -> None:
    """torch writes checksums, unless it was told not to, but does not read them."""
    with zipfile.ZipFile(file) as archive:
        if any(entry.CRC for entry in archive.infolist()) and (entry := archive.testzip()):
            raise ValueError(f"bad checksum in {entry}")
    file.seek(0)


def _read(file: IO[bytes], path: Path) -> dict[str, Any]:
    name = os.fspath(path)
    with isolate_torch_state():
        try:
            _verify_checksums(file)
            content = torch.load(file, map_location=CPU, weights_only=True, mmap=False)
        except MemoryError:
            raise
        except Exception as error:  # zipfile and pickle meet bad bytes with errors of any type
            raise ValueError(
                f"{name} is not a torch_tsne model, or it is truncated or damaged. Give a file that "
                "TorchTSNE.save wrote; if this is one, copy or save it again."
            ) from error
    header = content if isinstance(content, dict) else {}
    version = header.get("version")
    if str(header.get("format")) != FORMAT or type(version) is not int or version < 1:
        raise ValueError(
            f"{name} is a torch file, but not a torch_tsne model. Give a file that TorchTSNE.save wrote."
        )
    if version > VERSION:
        raise ValueError(
            f"{name} has format version {version}, which is newer than this torch_tsne reads (up to {VERSION}). "
            "Upgrade torch-tsne."
        )
    return content
