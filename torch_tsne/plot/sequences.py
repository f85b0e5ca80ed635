"""One embedding or several of the same samples, and what comes with each of them."""

from collections.abc import Iterator, Mapping, ValuesView
from dataclasses import dataclass
from typing import Any

import numpy as np

from torch_tsne.inspection.summary import Summary
from torch_tsne.plot.arrays import as_array, as_map
from torch_tsne.plot.labels import as_text


@dataclass(frozen=True)
class Embeddings:
    """Embeddings of n samples, each with a row of NaN for a sample that it lacks."""

    names: list[str]  # empty unless a dict gave them
    points: list[np.ndarray]
    lengths: list[int]  # as they were given

    @property
    def n(self) -> int:
        """The number of samples."""
        return len(self.points[0])

    def one_each(self, given: Any, name: str, what: str, optional: bool = False) -> list[tuple[str, Any]]:
        """Return the items of a list or a dict in the embeddings' order, each with the name that an error gives it.

        If they are `optional`, a dict may lack some, which become None.
        """
        if isinstance(given, Mapping) and any(self.names):
            keys = {as_text(key): key for key in given}
            if keys.keys() - self.names or not (optional or keys.keys() == set(self.names)):
                raise ValueError(
                    f"{name} has the keys {list(given)}, and Y {self.names}. Give both the same keys."
                )
            return [
                (f"{name}[{keys[each]!r}]", given[keys[each]]) if each in keys else (name, None)
                for each in self.names
            ]
        if len(given) != len(self.names):
            raise ValueError(
                f"Found {len(given)} {what} for {len(self.names)} embeddings. Give {name} one for each, or a "
                "single one for all."
            )
        return [(f"{name}[{key!r}]", each) for key, each in _keyed(given).items()]


def is_sequence(matrices: Any) -> bool:
    """Whether this holds several matrices, as against the rows of one."""
    if isinstance(matrices, list | tuple) and matrices:
        first = matrices[0]
        return (
            isinstance(first, Summary)
            or len((first if hasattr(first, "shape") else as_array(first)).shape) == 2
        )
    return isinstance(matrices, Mapping) or getattr(matrices, "ndim", None) == 3


def read_embeddings(Y: Any, name: str = "Y") -> Embeddings:
    """Return one embedding or several, all with the same number of dimensions."""
    if isinstance(Y, Iterator | ValuesView):
        Y = list(Y)
    if not is_sequence(Y):
        points = as_map(Y, name, gaps=True)
        return Embeddings([""], [points], [len(points)])
    read = read_several(Y, name)
    for key, points, length in zip(_keyed(Y), read.points, read.lengths, strict=True):
        if points.shape[1] != read.points[0].shape[1]:
            raise ValueError(
                f"{name}[{key!r}] has shape {(length, points.shape[1])}, and the first embedding is "
                f"{read.points[0].shape[1]}-D. Give embeddings with the same number of dimensions."
            )
    return read


def read_several(maps: Any, name: str) -> Embeddings:
    """Return the embeddings of a dict or any other collection. A shorter one lacks the last samples."""
    keyed = _keyed(maps)
    if not keyed:
        raise ValueError(f"{name} is empty. Give an embedding, or several of the same samples.")
    given = [as_map(each, f"{name}[{key!r}]", gaps=True) for key, each in keyed.items()]
    lengths = [len(points) for points in given]
    return Embeddings(
        [as_text(key) if isinstance(maps, Mapping) else "" for key in keyed],
        [np.pad(each, ((0, max(lengths) - len(each)), (0, 0)), constant_values=np.nan) for each in given],
        lengths,
    )


def _keyed(several: Any) -> dict[Any, Any]:
    return dict(several.items() if isinstance(several, Mapping) else enumerate(several))
