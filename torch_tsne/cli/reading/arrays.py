"""Files of arrays: npy, npz, PyTorch and safetensors. None of them can run code when read."""

import pickle
import warnings
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from torch_tsne.cli.reading.dataset import Dataset, Source
from torch_tsne.cli.reading.names import find, fold, is_id_name, listing, tidy, usual_labels

ARRAY_SUFFIXES = (".npy", ".npz", ".pt", ".pth", ".safetensors")
_FEATURE_NAMES = ("x", "data", "features", "embeddings", "embedding", "vectors")
_SPARSE_PARTS = ("format", "shape", "data", "indices", "indptr", "row", "col", "coords", "offsets")
_NO_PICKLES = "holds Python objects, which are never unpickled. Save plain numbers or strings instead."


def load_arrays(path: Path) -> dict[str, Any]:
    """Return a file's arrays, sparse matrices or tensors by name."""
    suffix = path.suffix.lower()
    if suffix == ".safetensors":
        from safetensors.torch import load_file

        return load_file(path)
    if suffix in (".pt", ".pth"):
        import torch

        try:
            saved = torch.load(path, map_location="cpu", weights_only=True)
        except pickle.UnpicklingError:
            raise ValueError(
                "this is not a file of plain tensors, and other objects are never unpickled. "
                "Save a tensor, or a dict of tensors, with torch.save."
            ) from None
        return dict(_tensors(saved, ""))
    if zipfile.is_zipfile(path) and suffix == ".npz":
        return _load_npz(path)
    try:
        return {path.stem: np.lib.format.open_memmap(path, mode="r")}
    except ValueError as error:
        reason = _NO_PICKLES if "Python objects" in str(error) else "is cut short, or is not a NumPy file."
        raise ValueError(f"the file {reason}") from error


def from_arrays(arrays: dict[str, Any], source: Source) -> Dataset:
    """Take one array as the features, and carry along those with one value for each of its rows."""
    if source.columns or source.ignore:
        raise ValueError("--columns and --ignore apply to tables, and this is an array.")
    label_name = None if source.labels is None else find(source.labels, list(arrays))
    key = _choose({name: array for name, array in arrays.items() if name != label_name}, source.key)
    X = _matrix(to_numpy(arrays[key]), source.flatten)
    n = X.shape[0]
    others = {
        name: to_numpy(array).reshape(n)
        for name, array in arrays.items()
        if name != key and tuple(array.shape) in ((n,), (n, 1))
    }
    if label_name is not None and label_name not in others:
        shape = tuple(arrays[label_name].shape)
        raise ValueError(f"the labels {label_name!r} have shape {shape}, and there are {n:,} rows.")
    if source.labels is None:
        label_name = usual_labels(others, source.model_labels)
    carried = {name: as_text(values) for name, values in others.items()}
    if source.id is None:
        words = [name for name in others if others[name].dtype.kind in "SU" and name != label_name]
        id_name = next(iter([*filter(is_id_name, others), *words]), None)
    elif (id_name := find(source.id, list(others))) is None:
        raise ValueError(f"--id {source.id!r} is not an array with one value for each row.")
    return Dataset(
        X,
        carried,
        places=np.arange(n),
        key=key if sum(array.ndim > 1 for array in arrays.values()) > 1 else None,
        labels=None if label_name is None else as_labels(others[label_name]),
        label_name=label_name,
        id_name=id_name,
    )


def to_numpy(array: Any) -> Any:
    """Return a tensor as a NumPy array or a SciPy matrix, and anything else as it is."""
    if not hasattr(array, "detach"):
        return array
    import torch

    tensor = array.detach()
    if tensor.is_quantized or (tensor.is_floating_point() and tensor.element_size() < 4):
        tensor = tensor.dequantize() if tensor.is_quantized else tensor.float()
    if tensor.layout == torch.strided:
        return tensor.numpy()
    from scipy import sparse

    tensor = tensor.to_sparse_coo().coalesce()
    return sparse.coo_matrix((tensor.values().numpy(), tuple(tensor.indices().numpy())), tuple(tensor.shape))


def as_text(values: np.ndarray) -> np.ndarray:
    """Return an object array with each value as a string."""
    cells = np.char.decode(values, "utf-8", "replace") if values.dtype.kind == "S" else values.astype(str)
    return np.array([tidy(cell) for cell in cells.tolist()], dtype=object)


def as_labels(values: np.ndarray) -> np.ndarray:
    """Return numbers as they are, and anything else as text."""
    return np.asarray(values) if values.dtype.kind in "iuf" else as_text(values)


def _load_npz(path: Path) -> dict[str, Any]:
    arrays: dict[str, Any] = {}
    pickled = []
    with np.load(path, allow_pickle=False) as archive:
        names = archive.files
        if {"format", "shape", "data"} <= set(names):
            from scipy import sparse

            arrays["data"] = sparse.load_npz(path)
            if hasattr(arrays["data"], "check_format"):
                arrays["data"].check_format()  # compiled code trusts the indices
            names = [name for name in names if name not in _SPARSE_PARTS]
        for name in names:
            try:
                arrays[name] = np.asarray(archive[name])
            except ValueError as error:
                if "allow_pickle" not in str(error):
                    raise
                pickled.append(name)
    if pickled:
        if not any(array.ndim > 1 for array in arrays.values()):
            raise ValueError(f"{listing(pickled)} {_NO_PICKLES}")
        warnings.warn(f"Left out of {path}: {listing(pickled)} {_NO_PICKLES}", stacklevel=1)
    return arrays


def _tensors(saved: Any, name: str) -> Iterator[tuple[str, Any]]:
    """Yield the tensors and plain lists in nested containers, under dotted names."""
    import torch

    if isinstance(saved, torch.Tensor):
        yield name or "tensor", saved
    elif isinstance(saved, dict):
        for key, item in saved.items():
            yield from _tensors(item, f"{name}.{key}" if name else str(key))
    elif isinstance(saved, list | tuple) and saved:
        if all(isinstance(item, str | int | float) for item in saved):
            yield name or "list", np.array(saved)
        elif all(isinstance(item, torch.Tensor) and item.shape == saved[0].shape for item in saved) and (
            saved[0].ndim < 2
        ):
            yield name or "list", torch.stack(list(saved))
        else:
            yield from _tensors(dict(enumerate(saved)), name)


def _choose(arrays: dict[str, Any], wanted: str | None) -> str:
    if not arrays:
        raise ValueError("the file holds no array to map.")
    if wanted is not None:
        matches = [key] if (key := find(wanted, list(arrays))) else []
    else:
        matches = [name for name, array in arrays.items() if array.ndim > 1] or list(arrays)
        if len(matches) > 1:
            matches = [name for name in matches if fold(name) in _FEATURE_NAMES]
    if len(matches) != 1:
        shapes = listing(f"{name} {tuple(array.shape)}" for name, array in arrays.items())
        problem = "it is not clear which array to map" if wanted is None else f"there is no array {wanted!r}"
        raise ValueError(f"{problem}. Pass --key with one of: {shapes}.")
    return matches[0]


def _matrix(X: Any, flatten: bool) -> Any:
    if X.dtype.kind not in "biuf":
        raise ValueError(f"the array holds {X.dtype.name} values. A map needs real numbers.")
    if X.ndim < 2 or 0 in X.shape:
        raise ValueError(f"the array has shape {X.shape}. A map needs one row of features for each point.")
    if X.ndim > 2:
        if not flatten and sum(size > 1 for size in X.shape[1:]) > 1:
            raise ValueError(
                f"the array has shape {X.shape}, and a map needs two axes. "
                f"Pass --flatten to make one row of each item along the first."
            )
        X = X.reshape(X.shape[0], -1)
    return X if isinstance(X, np.ndarray) else X.tocsr()
