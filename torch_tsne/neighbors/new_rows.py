"""The approximate search for new samples, with an index that is built at the first call and then kept."""

from dataclasses import replace
from typing import Any
from weakref import WeakKeyDictionary

from torch_tsne.core.context import Context
from torch_tsne.core.matrix import Matrix
from torch_tsne.core.metrics import Metric
from torch_tsne.kernels.layouts import Nearest
from torch_tsne.neighbors.blocks import Advance, collect
from torch_tsne.neighbors.dense import PointSpace
from torch_tsne.neighbors.equal import spread_ties
from torch_tsne.neighbors.inverted_file import InvertedFile
from torch_tsne.neighbors.trial import tried_index

# By a fitted model's private copy of X, and for as long as that lives: the settings, and what they gave.
_kept: WeakKeyDictionary[Matrix, tuple[Any, PointSpace, InvertedFile]] = WeakKeyDictionary()


def _built(matrix: Matrix, k: int, metric: Metric, context: Context) -> tuple[PointSpace, InvertedFile]:
    """Return an index that depends on the matrix alone, so that a loaded model gets the same."""
    context = replace(context, seed=0)
    space = PointSpace(matrix, metric, context)
    return space, tried_index(
        space.points, space.sample(k, (), context), metric.power, context, has_offers=False
    )


def search_index(
    matrix: Matrix, queries: Matrix, k: int, metric: Metric, context: Context, advance: Advance
) -> tuple[Nearest, int]:
    """Return each query's k nearest rows of a matrix that never changes, and the exponent of the distances' unit."""
    settings = (
        k,
        metric.builtin,
        context.device,
        context.dtype,
        type(context.kernels),
        dict(vars(context.kernels)),
    )
    kept = _kept.get(matrix)
    if kept is None or kept[0] != settings:
        kept = _kept[matrix] = settings, *_built(matrix, k, metric, context)
    _, space, index = kept
    points = space.encode(queries)
    found = collect(
        range(len(points)), k, index.row_bytes(k), points, lambda a, b: index.search(points[a:b], k), advance
    )
    spread_ties(found, points, None, space.points, metric.power, context.kernels)
    return found, space.scaling.exponent
