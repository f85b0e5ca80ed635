"""From a DataLoader, or any other stream of feature batches, to one array."""

from collections.abc import Iterable, Mapping, Sequence, Set
from dataclasses import dataclass
from importlib.util import find_spec
from typing import Any

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor
from torch.utils import data

from torch_tsne.inputs.containers import column_names, shape_of, to_array
from torch_tsne.inputs.loaders import keeping_loader_state, length_of, loader_of, shuffles
from torch_tsne.utils.cores import callers_torch_threads, one_torch_thread
from torch_tsne.utils.isolation import import_quietly
from torch_tsne.utils.progress import Bar
from torch_tsne.utils.warnings import warn


@dataclass
class _FirstNames:
    """What the first batch that named its features called them. Later batches must agree."""

    key: Any = None
    columns: list[Any] | None = None

    def same_key(self, key: Any, number: int) -> Any:
        """Return the key under which a dict holds its features."""
        if self.key not in (None, key):
            raise ValueError(
                f"Batch {number} of X has its features under {key!r}, and earlier ones under {self.key!r}. "
                "Pass (batch[key] for batch in X)."
            )
        self.key = key
        return key

    def in_order(self, batch: Any, names: list[Any] | None, number: int) -> Any:
        """Return a table's features in the order of the first table's columns."""
        if names is None or len(names) != batch.shape[1]:  # no table, or its one column holds vectors
            return batch
        self.columns = self.columns or names
        if names == self.columns:
            return batch
        place = {name: i for i, name in enumerate(names)}
        if len(place) == len(names) == len(self.columns) and place.keys() == set(self.columns):
            return (batch.tocsr() if sp.issparse(batch) else batch)[:, [place[name] for name in self.columns]]
        known = set(self.columns)
        adds, lacks = [n for n in names if n not in known], [n for n in self.columns if n not in place]
        how = f"it adds {adds[:10]} and lacks {lacks[:10]}" if adds or lacks else "it repeats a name"
        raise ValueError(
            f"Batch {number} of X cannot be matched to the first by its columns' names: {how}. "
            "Select the same columns from each, or pass arrays to join them by position."
        )

    def named(self, X: Any) -> Any:
        """Return the joined features as a table if they had names, so that `transform` can check them."""
        if self.columns is None or not isinstance(X, np.ndarray) or find_spec("pandas") is None:
            return X
        return import_quietly("pandas").DataFrame(X, columns=self.columns, copy=False)


def concatenated(X: Any, verbose: bool, may_be_empty: bool = False) -> Any:
    """Return the batches of a stream as one tensor, array or sparse matrix, and any other X as it is.

    A stream may run a network, so this must be called in the caller's own gradient and autocast modes.
    """
    if not _is_stream(X):
        return X
    loader = loader_of(X)
    _warn_of_order(X, loader)
    batches: list[Any] = []
    first = _FirstNames()
    # A loader draws a seed from the global generator, which would change the rest of a training run.
    own_seed = torch.random.fork_rng(devices=[], enabled=loader is not None)
    with callers_torch_threads(), own_seed, keeping_loader_state(loader):
        for item in Bar(_items(X), total=length_of(X), desc="reading", unit="batch", disable=not verbose):
            with one_torch_thread():
                batch = _features(item, len(batches), loader, first)
                batch = to_array(batch, f"Batch {len(batches)} of X") if isinstance(batch, Tensor) else batch
                # A stream may fill the same buffer again, and a worker's shared memory must not be kept alive.
                batches.append(batch.clone() if isinstance(batch, Tensor) else batch.copy())
            if batches[-1].shape[1] != batches[0].shape[1]:
                raise ValueError(
                    f"Batch {len(batches) - 1} of X has {batches[-1].shape[1]} features, and the first has "
                    f"{batches[0].shape[1]}. They must be the same."
                )
    if not (batches or may_be_empty):
        raise ValueError(
            f"X is a {type(X).__name__} that gave no batches. A generator can be read only once."
        )
    with one_torch_thread():
        return first.named(_joined(batches)) if batches else np.empty((0, 0), np.float32)


def _is_stream(X: Any) -> bool:
    if isinstance(X, (list, tuple)):
        return _is_list_of_batches(X)
    if any(hasattr(X, name) for name in ("__array__", "shape")) or isinstance(X, (Mapping, Sequence)):
        return False
    return isinstance(X, (Iterable, data.Dataset)) and not (isinstance(X, Set) or hasattr(X, "seek"))


def _is_list_of_batches(items: Sequence[Any]) -> bool:
    """Matrices in a list may as well be one sample's tokens each, unless they have labels or a shorter last one."""
    if len(items) and isinstance(items[0], (list, tuple, Mapping)):
        parts = list(items[0].values() if isinstance(items[0], Mapping) else items[0][:1])
        return any(getattr(part, "ndim", 0) == 2 for part in parts)
    if len(items) < 2 or getattr(items[0], "ndim", 0) != 2:
        return False
    first, *others, last = (tuple(getattr(item, "shape", ())) for item in items)
    is_shorter = last == first[1:] or (last[1:] == first[1:] and last[0] < first[0])
    return is_shorter and all(shape == first for shape in others)


def _items(X: Any) -> Iterable[Any]:
    if isinstance(X, Iterable):
        return X
    samples = (X[index] for index in range(len(X)))
    return (sample[0] if isinstance(sample, tuple) and shape_of(sample[0]) else sample for sample in samples)


def _warn_of_order(batches: Any, loader: data.DataLoader | None) -> None:
    if shuffles(batches):
        warn(
            "X is a DataLoader that shuffles, so the embedding's order will match neither the dataset nor its labels. "
            "Make one with shuffle=False."
        )
    if loader is None or not (loader.drop_last and loader.batch_size):
        return
    if left := (length_of(loader.sampler) or 0) % loader.batch_size:
        warn(f"X is a DataLoader with drop_last=True, so its last {left} sample(s) are left out.")


def _features(item: Any, number: int, loader: data.DataLoader | None, first: _FirstNames) -> Any:
    """Return the features out of a batch, which may come with labels or be a single sample."""
    is_collated = loader is not None and loader.batch_sampler is not None
    transposes = is_collated and getattr(loader, "collate_fn", None) is data.default_collate
    if isinstance(item, Mapping):
        item = item[first.same_key(_key(item, number, transposes), number)]
    elif isinstance(item, (list, tuple)) and item and not (transposes and _are_columns(item)):
        shapes = [shape_of(part) for part in item[:2]]
        if len(shapes[0]) >= 2 or shapes[0] != shapes[-1] or transposes:
            item = item[0]
    batch = torch.stack(list(item), dim=1) if transposes and _are_columns(item) else _array(item, number)
    if batch.ndim == 1 and (number or not is_collated):
        batch = batch.reshape(1, -1)
    if batch.ndim != 2:
        raise ValueError(
            f"Batch {number} of X has shape {tuple(batch.shape)}, and must have shape (n_samples, n_features). Pool or "
            "flatten each sample, or get a network's features for these inputs with torch_tsne.extract_features."
        )
    is_row = hasattr(item, "iloc") and item.ndim == 1 and not shape_of(item.iloc[0])
    return first.in_order(batch, list(item.index) if is_row else column_names(item), number)


def _are_columns(item: Any) -> bool:
    """A DataLoader turns samples that are lists of numbers into one tensor for each feature."""
    return isinstance(item, (list, tuple)) and all(
        isinstance(part, Tensor) and part.ndim == 1 and part.dtype == item[0].dtype for part in item
    )


def _key(batch: Mapping[Any, Any], number: int, transposes: bool) -> Any:
    """Return the key of the one entry that can be features: it has the most axes, and floats before integers."""

    def rank(value: Any) -> tuple[int, bool]:
        try:
            array = torch.stack(list(value)) if transposes and _are_columns(value) else _array(value, number)
        except (ValueError, RuntimeError):
            return 0, False
        is_numeric = any(kind in str(array.dtype) for kind in ("float", "int", "bool"))
        return array.ndim * is_numeric, "float" in str(array.dtype)

    ranks = {name: rank(value) for name, value in batch.items()}
    best = [name for name in ranks if ranks[name] == max(ranks.values())]
    if len(best) != 1:
        raise ValueError(
            f"Batch {number} of X is a dict with the keys {list(batch)}, and it is not clear which holds the features. "
            "Pass (batch[key] for batch in X), or get a network's features with torch_tsne.extract_features."
        )
    return best[0]


def _array(item: Any, number: int) -> Any:
    return item if isinstance(item, Tensor) and not item.is_nested else to_array(item, f"Batch {number} of X")


def _joined(batches: list[Any]) -> Any:
    if all(isinstance(batch, Tensor) for batch in batches):
        return torch.cat([batch.to(batches[0].device) for batch in batches])
    arrays = [batch.cpu().double().numpy() if isinstance(batch, Tensor) else batch for batch in batches]
    if any(map(sp.issparse, arrays)):
        return sp.vstack([sp.csr_array(each) for each in arrays], format="csr")
    return np.concatenate(arrays)
