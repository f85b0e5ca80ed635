"""The samples of a fit as something to search, first for their own neighbours and later for those of new samples."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor

from torch_tsne.core import Context, Matrix, Metric, keeping
from torch_tsne.inputs.targets import Targets
from torch_tsne.inputs.validation import as_matrix
from torch_tsne.neighbors import Neighbors, build_search, find_neighbors, resolve_mode
from torch_tsne.neighbors.reweighting import LabelReweighting
from torch_tsne.pca import Projection, reduce
from torch_tsne.utils.tensors import CPU

T = TypeVar("T")
NEIGHBORS = 15  # of a new sample, from which its place and its novelty follow
GUIDED_CANDIDATES = 90  # among which labels choose those, as in a default fit
neighbors_to_keep = ContextVar("neighbors_to_keep", default=0)


@contextmanager
def keeping_neighbors(k: int) -> Iterator[None]:
    """Make a fit in this block keep each sample's k nearest, so that its index's `nearest` need not search."""
    token = neighbors_to_keep.set(k)
    try:
        yield
    finally:
        neighbors_to_keep.reset(token)


@dataclass(frozen=True)
class SearchPlan:
    metric: Metric
    pca_components: int | None
    n_neighbors: int
    perplexities: tuple[float, ...]  # the approximate search takes most care of what weighs most at these
    mode: str  # "exact" or "approximate"


class Space(NamedTuple):
    """Samples without missing values, and how to measure between them."""

    samples: Matrix
    metric: Metric


class Neighborhoods(NamedTuple):
    """What a fit's search found out about its own samples, on the CPU. An older model lacks some of it."""

    radii: Tensor | None = None  # (n,) mean distances to the nearest others, NaN where not yet known
    groups: Tensor | None = None  # (n,) int32, equal for copies of one sample; None if there are no copies
    nearest: Neighbors | None = None  # if `keeping_neighbors` asked for them


@dataclass(frozen=True, eq=False)
class Index:
    rows: Matrix | None  # after the projection; a fitted model keeps none of precomputed distances
    metric: Metric
    projection: Projection | None = None
    residuals: Tensor | None = None  # (n,) on the CPU: the length of what the projection drops from each row
    known: Matrix | Neighbors | None = None  # a caller's graph or an earlier search, in place of the search
    neighborhoods: Neighborhoods = field(default_factory=Neighborhoods)
    guide: LabelReweighting | None = None
    _cache: dict[str, tuple[Any, Any]] = field(default_factory=dict, init=False, repr=False)

    @classmethod
    def build(cls, X: Matrix, plan: SearchPlan, context: Context, graph: Matrix | None = None) -> "Index":
        """Return the index of X, which it reads where it lies."""
        metric = plan.metric.copied()
        if plan.pca_components is None:
            return cls(X, metric, known=graph)
        X = as_matrix(X.source) if metric.allows_nan else X  # PCA cannot take missing values
        rows, projection, residuals = reduce(X, plan.pca_components, context)
        return cls(keeping.Kept(rows.source), metric, projection, residuals, graph)

    def guided(self, targets: Targets | None, weight: float, context: Context) -> "Index":
        """Return the index with a guide for these targets, or with none."""
        if targets is None or self.rows is None:
            return replace(self, guide=None)
        return replace(self, guide=LabelReweighting.build(self.rows, self.metric, targets, weight, context))

    def followed_by(self, X: Matrix, context: Context) -> "Index":
        """Return the index of these samples and then X's, under the same projection and without a guide."""
        assert self.rows is not None
        new, residuals = self.encode(X, context), None
        if self.projection is not None and self.residuals is not None:
            residuals = torch.cat([self.residuals, self.projection.split(X, context)[1]])
        return Index(keeping.joined(self.rows, new, context.device), self.metric, self.projection, residuals)

    def neighbors(self, plan: SearchPlan, context: Context) -> Neighbors:
        """Return the neighbours of the index's own samples, as a fit takes them."""
        if isinstance(self.known, Neighbors):
            return self.known
        if self.known is not None:
            return find_neighbors(self.known, plan.n_neighbors, Metric("precomputed"), "exact", context)
        assert self.rows is not None
        return find_neighbors(self.rows, plan.n_neighbors, self.metric, plan.mode, context, plan.perplexities)

    def nearest(self, k: int, context: Context, mode: str = "auto") -> Neighbors:
        """Return every sample's k nearest others, in the caller's order. They are the fit's own if it kept so many."""
        found = self.neighborhoods.nearest
        if found is None or found.indices.shape[1] < min(k, found.n - 1):
            assert self.rows is not None
            # At a perplexity of k all neighbours weigh alike, so the search minds the last as much as the first.
            found = find_neighbors(self.rows, min(k, len(self.rows) - 1), self.metric, mode, context, (k,))
            found = found.gathered(k, context)
        return found.part(slice(None), k, context.device)

    def space(self, neighbors: Neighbors) -> Space:
        """Return what the start and the long links read: the search's sketch, or else the samples.

        A missing value becomes its feature's mean.
        """
        if neighbors.sketch is not None:
            return Space(neighbors.sketch, Metric())
        assert self.rows is not None
        if not self.metric.allows_nan or self.rows.is_sparse:
            return Space(self.rows, self.metric)
        values = self.rows.read(slice(None), CPU)
        filled = torch.where(values.isnan(), values.nanmean(dim=0).nan_to_num(), values)
        return Space(Matrix(filled), self.metric)

    def private(self, context: Context, early: bool = False) -> "Index":
        """Return an index whose samples the caller cannot change unnoticed. `early` is that of `keep`."""
        if self.rows is None or self.metric.is_precomputed:
            return self
        return replace(self, rows=keeping.keep(self.rows, context, early))

    def kept(self, neighborhoods: Neighborhoods, context: Context) -> "Index":
        """Return what a fitted model keeps. It refers to a large file's samples until it is made `private`."""
        rows = None if self.metric.is_precomputed else self.rows
        return replace(self, rows=rows, known=None, neighborhoods=neighborhoods).private(context, early=True)

    def require_samples(self, whole: bool = True) -> None:
        """Raise unless this process can read the samples as they were fitted."""
        if isinstance(self.rows, keeping.Kept):
            self.rows.require(whole)

    def encode(self, X: Matrix, context: Context) -> Matrix:
        """Return new samples as the index holds its own."""
        return X if self.projection is None else self.projection.apply(X, context)

    @property
    def query_size(self) -> int:
        """How many neighbours `transform` asks for, and so the number that the search is tuned for."""
        return NEIGHBORS if self.guide is None else GUIDED_CANDIDATES

    def query(self, queries: Matrix, k: int, mode: str, context: Context) -> Neighbors:
        """Return the k nearest of the index's samples to each encoded query, whatever the other queries."""
        rows, size = self.rows, self.query_size
        if rows is not None:
            size = min(size, len(rows))
            mode = resolve_mode(mode, rows.shape, rows.is_sparse, size, self.metric, context)
        with context.stage("neighbors", len(queries)) as bar:
            build = partial(build_search, rows, size, self.metric, mode, context)
            search = self.cached("search", mode, context, build)
            return search(queries, range(len(queries)), k, bar.update)

    @property
    def built_mode(self) -> str | None:
        """The mode of the search that `query` has built, if any."""
        return self._cache["search"][0][0] if "search" in self._cache else None

    def cached(self, name: str, key: Any, context: Context, build: Callable[[], T]) -> T:
        """Return what `build` gave for that name, and call it again only for another key, device or kernels."""
        kernels = type(context.kernels), getattr(context.kernels, "threads", 0)
        key = key, context.device, context.dtype, kernels
        if (entry := self._cache.get(name)) is None or entry[0] != key:
            entry = self._cache[name] = key, build()
        return entry[1]
