"""PyTorch files: tensors in lists, tuples and dicts, as a loop over batches or samples leaves them."""

import pickle
from collections import Counter
from collections.abc import Iterator
from contextlib import nullcontext
from typing import Any

import numpy as np

from torch_tsne.cli.reading.budget import reserve
from torch_tsne.cli.reading.content import Content
from torch_tsne.cli.reading.formats.arrays import concatenate, to_numpy
from torch_tsne.cli.reading.names import find, listing
from torch_tsne.utils.warnings import warn

_SCALARS = (str, int, float, type(None))
_FEWEST_IDS = 10  # a nested dict with fewer vectors is taken for named arrays, such as a layer's weights


def load_torch(content: Content, key: str | None, n_samples: int | None) -> dict[str, Any]:
    """Return a file's arrays under dotted names. Batches are joined, unless `key` names one of them."""
    import torch

    reserve(content.unzipped_size(), "loading the tensors")
    try:
        with content.open() as file, _allowing_numpy(torch):
            saved = torch.load(file, map_location="cpu", weights_only=True)
    except pickle.UnpicklingError as error:
        raise ValueError(
            "this is not a file of plain tensors or arrays, and other objects are never unpickled. "
            "Save a tensor, or a list or dict of tensors, with torch.save."
        ) from error
    if key is not None:
        apart = dict(_leaves(saved, "", join=False))
        if find(key, list(apart)):
            return _joined(apart, content.name, n_samples)
    return _joined(dict(_leaves(saved, "", join=True)), content.name, n_samples)


def _allowing_numpy(torch: Any) -> Any:
    """Let torch's restricted unpickler build arrays and scalars too, saved by NumPy 1 or 2."""
    if torch.__version__ < "2.6":
        return nullcontext()
    builders: list[Any] = [each.__reduce__()[0] for each in (np.empty(0), np.float64(0))]
    names = [(f, f"numpy.{core}.multiarray.{f.__name__}") for f in builders for core in ("core", "_core")]
    dtypes = {type(np.dtype(code)) for code in "?bBhHiIlLqQefdSUO"}
    return torch.serialization.safe_globals([*names, np.ndarray, np.dtype, *dtypes])


def _leaves(saved: Any, name: str, join: bool) -> Iterator[tuple[str, Any]]:
    """Yield each array, or each list of arrays that are the pieces of one."""
    if _is_array(saved):
        yield name or "tensor", saved
    elif isinstance(saved, dict):
        if join and _maps_ids(saved, is_top=not name):
            yield from _leaves(list(saved.values()), name, join)
            yield "id", np.array([str(key) for key in saved], dtype=object)
            return
        yield from _leaves_apart(saved, name, join)
    elif isinstance(saved, list | tuple) and saved:
        if _is_plain(saved):
            yield name or "list", _plain_array(saved)
            return
        items = [_plain_array(item) if _is_plain(item) and _is_uniform(item) else item for item in saved]
        if all(map(_is_array, items)) and _are_pieces(items, name, join):
            yield name or "list", items
        elif join and (fields := _fields(saved)):
            yield from _leaves_apart(fields, name, join)
        else:
            yield from _leaves_apart(dict(enumerate(saved)), name, join)


def _leaves_apart(items: dict, name: str, join: bool) -> Iterator[tuple[str, Any]]:
    gaps = [str(key) for key, item in items.items() if item is None]
    if join and gaps and sum(map(_is_vector, items.values())) >= _FEWEST_IDS:
        warn(f"Skipped the items that are None: {listing(gaps)}.")
    for key, item in items.items():
        yield from _leaves(item, f"{name}.{key}" if name else str(key), join)


def _maps_ids(saved: dict, is_top: bool) -> bool:
    """Tell whether a dict has one entry for each sample: a label, a vector, or a record with a vector in it."""
    items = list(saved.values())
    if len(items) < _FEWEST_IDS:
        return False
    if is_top and _is_plain(items):
        return True
    if fields := _fields(items):
        return any(all(map(_is_vector, values)) for values in fields.values())
    if is_top and all(map(_is_array, items)):
        return False  # named vectors are read alike in every format
    return all(map(_is_vector, items)) and len({np.shape(item) for item in items}) == 1


def _fields(items: list | tuple) -> dict[Any, list] | None:
    """Turn a list of like records, such as (features, labels) batches, into a list for each field."""
    first = items[0]
    if all(isinstance(item, dict) and item.keys() == first.keys() for item in items):
        return {key: [item[key] for item in items] for key in first}
    are_tuples = all(isinstance(item, list | tuple) and len(item) == len(first) for item in items)
    if are_tuples and not all(_is_plain(item) and _is_uniform(item) for item in items):
        return {key: [item[key] for item in items] for key in range(len(first))}
    return None


def _are_pieces(items: list, name: str, join: bool) -> bool:
    """Tell the samples or batches of one array from different arrays, such as features and labels."""
    widest = max(items, key=lambda item: item.ndim)
    if widest.ndim < 2:
        is_even = len({tuple(item.shape) for item in items}) == 1
        return is_even or (join and len({_kind(item) for item in items}) == 1)
    if not join:
        return False
    sample = tuple(widest.shape[1:])
    odd = {
        f"{name}.{i}" if name else str(i): item
        for i, item in enumerate(items)
        if sample not in (tuple(item.shape), tuple(item.shape[1:])) or _kind(item) != _kind(widest)
    }
    singles = [item for item in items if item.ndim < widest.ndim]
    if not odd and len(singles) == len(items) - 1 > 0 and sample == (len(widest),):
        raise ValueError(
            f"item {len(items) - 1 if items[0] is widest else 0} of the list has shape {sample}, so it could be "
            f"one more sample, or one value for each sample of the {tuple(widest.shape)} matrix. "
            "Join the samples with torch.vstack, or name the matrix with --key."
        )
    if lost := [
        f"{key} {tuple(item.shape)}" for key, item in odd.items() if item.shape[:1] != widest.shape[:1]
    ]:
        if len(items) - len(odd) > 1:
            raise ValueError(
                f"the batches hold samples of shape {sample} and type {widest.dtype}, but for the item "
                f"{listing(lost)}. Correct it, or name one item with --key."
            )
        warn(f"The item {listing(lost)} of the list does not fit the {tuple(widest.shape)} matrix.")
    return not odd


def _joined(leaves: dict[str, Any], path: str, n_samples: int | None) -> dict[str, Any]:
    """Join each list of pieces. Vectors are samples, unless together they have one value for each sample."""
    arrays = {
        name: _join_batches(leaf, path) if isinstance(leaf, list) and any(p.ndim > 1 for p in leaf) else leaf
        for name, leaf in leaves.items()
    }
    counts = {array.shape[0] for array in arrays.values() if _is_array(array) and array.ndim > 1}
    counts |= {n_samples} - {None}  # known beforehand for a file of labels
    for name, pieces in arrays.items():
        if isinstance(pieces, list):
            lengths = [piece.shape[0] if piece.ndim else 1 for piece in pieces]
            flat = concatenate([to_numpy(piece).reshape(-1) for piece in pieces])
            usual, agreeing = Counter(lengths).most_common(1)[0]
            if len(flat) in counts or not any(piece.ndim for piece in pieces):
                arrays[name] = flat
            elif agreeing == len(pieces):
                arrays[name] = flat.reshape(len(pieces), usual)
            elif counts:
                arrays[name] = flat
            else:
                odd = next(i for i, length in enumerate(lengths) if length != usual)
                raise ValueError(
                    f"item {odd} of {name!r} has {lengths[odd]:,} values, and most have {usual:,}. "
                    "Every sample needs the same number of features."
                )
    return arrays


def _join_batches(pieces: list, path: str) -> Any:
    sample = tuple(max(pieces, key=lambda piece: piece.ndim).shape[1:])
    sizes = [piece.shape[0] if piece.ndim > len(sample) else 1 for piece in pieces]
    if len(set(sizes[:-1])) > 1:
        warn(
            f"The {len(pieces):,} items in {path} have {min(sizes):,} to {max(sizes):,} rows, and each row is "
            "read as a sample. If an item is one sample's tokens or frames, pool it first."
        )
    return concatenate([to_numpy(piece if piece.ndim > len(sample) else piece[None]) for piece in pieces])


def _is_array(item: Any) -> bool:
    return hasattr(item, "shape")


def _is_plain(item: Any) -> bool:
    return isinstance(item, list | tuple) and bool(item) and all(isinstance(x, _SCALARS) for x in item)


def _is_uniform(item: list | tuple) -> bool:
    return len({isinstance(value, str) for value in item}) == 1


def _is_vector(item: Any) -> bool:
    if _is_array(item):
        return item.ndim > 0 and all(size == 1 for size in item.shape[:-1])
    return _is_plain(item) and not any(isinstance(value, str) for value in item)


def _plain_array(values: list | tuple) -> np.ndarray:
    is_numeric = all(isinstance(value, int | float) for value in values)
    return np.array(values, dtype=None if is_numeric else object)


def _kind(array: Any) -> str:
    """Return 'f' for any floating type, so that batches may differ in precision."""
    if isinstance(array, np.ndarray | np.generic):
        return array.dtype.kind
    return "f" if array.is_floating_point() else "i"
