"""Files of named arrays: which is the features, and which are carried. None can run code when read."""

import math
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, Literal

import numpy as np
import scipy

from torch_tsne.cli.reading.budget import reserve
from torch_tsne.cli.reading.content import Content
from torch_tsne.cli.reading.names import (
    distinct,
    find_nested,
    is_feature_name,
    last_part,
    listing,
    usual_labels,
)
from torch_tsne.cli.reading.table import NoRowsError, Source, Table
from torch_tsne.utils.warnings import warn

NO_PICKLES = "holds Python objects, which are never unpickled. Save plain numbers or strings instead."
_SPARSE_PARTS = ("format", "shape", "data", "indices", "indptr", "row", "col", "coords", "offsets")
_FEW_VECTORS = 10  # so few named vectors could as well be the columns of a table


@dataclass(frozen=True)
class Stored:
    """An array that is read only if it is used, and only if it fits."""

    shape: tuple[int, ...]
    dtype: np.dtype
    load: Callable[[], Any]
    is_sparse: bool = False  # then `load` answers for the memory

    @property
    def ndim(self) -> int:
        return len(self.shape)


def load_npy(content: Content) -> dict[str, Any]:
    """Return the array of an npy file, memory-mapped where it is a plain file. Appended arrays are its batches."""
    parts: list[np.ndarray] = []
    with content.open() as file:
        while file.tell() < content.size:
            try:
                shape, dtype, order = _npy_header(file)
            except ValueError as error:
                raise ValueError("the file is cut short, or is not a NumPy file.") from error
            if dtype.hasobject:
                raise ValueError(f"the file {NO_PICKLES}")
            start, size = file.tell(), math.prod(shape) * dtype.itemsize
            if start + size > content.size:
                raise ValueError(f"it is cut short: it declares shape {shape} in {content.size:,} bytes.")
            if isinstance(content.data, Path) and size and not parts:
                parts.append(np.memmap(content.data, dtype, "r", start, shape, order))
            else:
                reserve(size, f"an array of shape {shape}")
                parts.append(np.ndarray(shape, dtype, file.read(size), order=order))
            if file.seek(start + size) < content.size and not content.start.startswith(file.read(6)):
                raise ValueError(f"more bytes follow the array of shape {shape} that the file declares.")
            file.seek(start + size)
    if len(parts) > 1 and len({(part.shape[1:], part.dtype.kind) for part in parts}) > 1:
        shapes = listing(f"{part.shape} {part.dtype}" for part in parts)
        raise ValueError(f"its arrays are not batches of one array: {shapes}. Save them with np.savez.")
    return {Path(content.name).stem: concatenate(parts) if len(parts) > 1 else parts[0]}


def load_npz(content: Content) -> dict[str, Any]:
    """Return the arrays of an npz file, and the sparse matrix if SciPy saved it."""
    archive: Any = np.lib.npyio.NpzFile(content.handle(), allow_pickle=False)
    arrays = {}
    for member in (name for name in archive.zip.namelist() if name.endswith(".npy")):
        with archive.zip.open(member) as file:
            arrays[member.removesuffix(".npy")] = Stored(*_npy_header(file)[:2], partial(archive.get, member))
    if {"format", "shape", "data"} <= set(arrays):
        parts = {name: arrays.pop(name) for name in _SPARSE_PARTS if name in arrays}
        reserve(2 * sum(math.prod(part.shape) * part.dtype.itemsize for part in parts.values()), "the matrix")
        shape = tuple(to_numpy(parts["shape"]).tolist())
        matrix = Stored(shape, parts["data"].dtype, partial(scipy.sparse.load_npz, content.handle()), True)
        arrays = {"data": matrix, **arrays}
    if pickled := [name for name, array in arrays.items() if array.dtype.hasobject]:
        arrays = {name: array for name, array in arrays.items() if not array.dtype.hasobject}
        if not any(array.ndim > 1 for array in arrays.values()):
            raise ValueError(f"{listing(pickled)} {NO_PICKLES}")
        warn(f"Left out of {content.name}: {listing(pickled)} {NO_PICKLES}")
    return arrays


def load_safetensors(content: Content) -> dict[str, Any]:
    from safetensors.torch import load, load_file

    return load_file(content.data) if isinstance(content.data, Path) else load(content.data)


def table_of_arrays(arrays: dict[str, Any], source: Source) -> Table:
    """Take one array as the features, and carry along those with one value for each of its samples."""
    if source.key is None and (table := _table_of_vectors(arrays, source)):
        return table
    labels, images = (_find_beside(each, list(arrays), source.key) for each in (source.labels, source.images))
    others = {name: array for name, array in arrays.items() if name not in (labels, images)}
    key = choose(others if source.key is None and others else arrays, source.key)
    if _has_fields(arrays[key]):
        from torch_tsne.cli.reading.formats.arrow import table_of_columns

        records = to_numpy(arrays[key])
        return table_of_columns({name: records[name] for name in records.dtype.names})
    X, is_one_vector = arrays[key], source.is_shard and arrays[key].ndim == 1 and arrays[key].shape[0] > 0
    if is_one_vector:
        X = to_numpy(X)[None]
    elif source.are_distances and X.ndim == 1:
        reserve(16 * X.shape[0], f"a matrix of {X.shape[0]:,} distances")
        X = scipy.spatial.distance.squareform(to_numpy(X))
    X = as_matrix(X, source.flatten)
    if source.is_shard and isinstance(X, np.memmap):
        X = np.array(X)  # each mapped file stays open, and a process may open only so many
    n, matrices = X.shape[0], [name for name, array in arrays.items() if array.ndim > 1]
    # The labels in a group with a matrix of its own, such as test/ beside train/, belong to that matrix.
    foreign = {_group(name) for name in matrices} - {_group(key), ""}
    one_each = [name for name, array in arrays.items() if tuple(array.shape) in ((n,), (n, 1))]
    beside = [name for name in one_each if name != key and (name == labels or _group(name) not in foreign)]
    if labels and labels not in beside:
        shape = tuple(arrays[labels].shape)
        raise ValueError(f"the labels {labels!r} have shape {shape}, and there are {n:,} samples.")
    values = [to_numpy(arrays[name]).reshape(n) for name in beside]
    columns = dict(zip(distinct(map(last_part, beside)), values, strict=True))
    texts = tuple(name for name, cells in columns.items() if cells.dtype.kind in "SUO")
    if images:
        columns[last_part(images)] = to_numpy(arrays[images])
    unused = [name for name, array in arrays.items() if array.ndim and name not in (key, images, *beside)]
    alike = [name for name in unused if tuple(arrays[name].shape) == X.shape[1:]]
    if source.key is None and len(alike) >= max(n, _FEW_VECTORS):
        raise ValueError(
            f"the file holds {len(alike):,} vectors of length {X.shape[1]:,}, but {key!r} has shape "
            f"{tuple(arrays[key].shape)}. Pool it to one vector, or pass --key {key!r} to use it alone."
        )
    left = tuple(f"{name} {tuple(arrays[name].shape)}" for name in unused)
    origin = f" in {key!r}" if len(matrices) > 1 else ""
    return Table.of_matrix(X, columns, is_one_vector=is_one_vector, index=texts, origin=origin, unused=left)


def choose(arrays: dict[str, Any], wanted: str | None, how: str = "Pass --key") -> str:
    """Return the name of the array that is wanted, or of the only likely one."""
    if not arrays:
        raise ValueError("the file holds no array.")
    if wanted is not None:
        matches = [key] if (key := find_nested(wanted, list(arrays))) else []
    else:
        matches = [name for name, array in arrays.items() if array.ndim > 1 or _has_fields(array)]
        matches = matches or list(arrays)
        if len(matches) > 1:
            wide = [name for name in matches if math.prod(arrays[name].shape[1:]) > 1]
            matches = wide if len(wide) == 1 else [name for name in matches if is_feature_name(name)]
    if len(matches) != 1:
        shapes = listing(f"{name} {tuple(array.shape)}" for name, array in arrays.items())
        problem = "it is not clear which array to use" if wanted is None else f"there is no array {wanted!r}"
        raise ValueError(f"{problem}. {how} with one of: {shapes}.")
    return matches[0]


def as_matrix(array: Any, flatten: bool) -> Any:
    """Return an array of any library as a NumPy or CSR matrix of real numbers."""
    shape = tuple(array.shape)
    wrong_shape = f"the array has shape {shape}, and must have shape (n_samples, n_features)."
    if len(shape) < 2 or 0 in shape:
        raise (NoRowsError if shape[:1] == (0,) else ValueError)(wrong_shape)
    if not flatten and sum(size > 1 for size in shape[1:]) > 1:
        raise ValueError(f"{wrong_shape} Pass --flatten to make one row of each item.")
    X = to_numpy(array)
    reserve(32 * (shape[0] + math.prod(shape[1:])), f"an array of shape {shape}")  # even if it is sparse
    if X.dtype.kind not in "biuf":
        raise ValueError(f"the array holds {X.dtype.name} values, and features must be real numbers.")
    if isinstance(X, np.ndarray):
        return X.reshape(len(X), -1)
    if hasattr(X, "check_format"):
        X.check_format()  # compiled code trusts the indices
    return X.tocsr()


def concatenate(batches: list[Any]) -> Any:
    """Put NumPy arrays or SciPy matrices below each other. The result is sparse if any of them is."""
    if not all(isinstance(batch, np.ndarray) for batch in batches):
        return scipy.sparse.vstack([scipy.sparse.csr_matrix(batch) for batch in batches], format="csr")
    item = np.result_type(*{batch.dtype for batch in batches}).itemsize
    reserve(item * sum(batch.size for batch in batches), f"joining {len(batches):,} batches")
    return np.concatenate(batches)


def to_numpy(array: Any) -> Any:
    """Return a tensor or a stored array as a NumPy array or a SciPy matrix, and anything else as it is."""
    what = f"an array of shape {tuple(array.shape)}"
    if isinstance(array, Stored):
        reserve(0 if array.is_sparse else math.prod(array.shape) * array.dtype.itemsize, what)
        return array.load()
    if not hasattr(array, "detach"):
        return array
    from torch_tsne.inputs.containers import to_array

    is_narrow = array.is_quantized or (array.is_floating_point() and array.element_size() < 4)
    if "strided" in str(array.layout) and (is_narrow or not array.is_contiguous()):
        reserve(array.numel() * max(4, array.element_size()), what)  # a view may repeat one value
    plain = to_array(array.float() if is_narrow and not array.is_quantized else array, "the tensor")
    return plain if scipy.sparse.issparse(plain) else plain.numpy()


def _table_of_vectors(arrays: dict[str, Any], source: Source) -> Table | None:
    """Read a file with no matrix: its arrays are one sample each if they are of one type, else columns."""
    arrays = {name: array for name, array in arrays.items() if array.ndim}
    shapes = {name: tuple(array.shape) for name, array in arrays.items()}
    if len(arrays) < 2 or any(math.prod(shape[:-1]) != 1 for shape in shapes.values()):
        return None
    if any(map(_has_fields, arrays.values())):
        return None
    length = Counter(shape[-1] for shape in shapes.values()).most_common(1)[0][0]
    reserve(16 * len(arrays) * length, f"{len(arrays):,} vectors of length {length:,}")
    odd = [f"{name} {shape}" for name, shape in shapes.items() if shape[-1] != length]
    if any(len(shape) > 1 for shape in shapes.values()) and 2 * len(odd) >= len(arrays):
        return None  # one sample with its label, as the last shard may be
    if odd:
        raise ValueError(f"the vectors have length {length:,}, but for {listing(odd)}. All need the same.")
    vectors = {name: to_numpy(array).reshape(-1) for name, array in arrays.items()}
    kinds = {vector.dtype.kind for vector in vectors.values()}
    is_named = any(wanted and find_nested(wanted, list(vectors)) for wanted in (source.labels, source.id))
    is_table = source.columns or source.ignore or is_named
    if is_table or len(kinds) > 1 or not kinds <= set("biuf"):
        from torch_tsne.cli.reading.formats.arrow import table_of_columns

        if len(vectors) >= _FEW_VECTORS and kinds <= set("biuf") and not (is_table or usual_labels(vectors)):
            warn(
                f"The {len(vectors):,} vectors in {source.path} differ in type, so each is read as a feature. "
                "If each is a sample, give them one type."
            )
        return table_of_columns({last_part(name): vector for name, vector in vectors.items()})
    return table_of_named_vectors(list(vectors), np.stack(list(vectors.values())), source.path)


def table_of_named_vectors(ids: list[str], X: np.ndarray, path: str) -> Table:
    if len(ids) < min(_FEW_VECTORS, X.shape[1]):
        warn(
            f"Each of {listing(ids)} in {path} is read as one sample. "
            "If they are the columns of a table, pass --columns '*'."
        )
    return Table.of_matrix(X, {"id": np.array(ids, dtype=object)}, id_name="id")


def _find_beside(wanted: str | None, names: list[str], key: str | None) -> str | None:
    """Look for an array in the group of the features first."""
    near = [name for name in names if _group(name) == _group((key or "").strip("/"))]
    return wanted and (find_nested(wanted, [] if "/" in wanted else near) or find_nested(wanted, names))


def _group(name: str) -> str:
    return name.rpartition("/")[0]


def _has_fields(array: Any) -> bool:
    return getattr(array.dtype, "names", None) is not None


def _npy_header(file: Any) -> tuple[tuple[int, ...], np.dtype, Literal["C", "F"]]:
    is_first = np.lib.format.read_magic(file) == (1, 0)
    header = np.lib.format.read_array_header_1_0 if is_first else np.lib.format.read_array_header_2_0
    shape, is_fortran, dtype = header(file)
    return shape, dtype, "F" if is_fortran else "C"
