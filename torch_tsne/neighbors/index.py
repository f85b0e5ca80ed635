"""The samples of a fit as something to search, first for their own neighbours and later for those of new samples."""

from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_tsne.core.context import Context
from torch_tsne.core.keeping import copied
from torch_tsne.core.matrix import Matrix
from torch_tsne.core.metrics import Metric
from torch_tsne.core.stamp import Stamp
from torch_tsne.inputs.targets import Targets
from torch_tsne.inputs.validation import as_matrix
from torch_tsne.neighbors import Neighbors, find_neighbors, neighbors_of_new_rows, resolve_mode
from torch_tsne.neighbors.blocks import collect
from torch_tsne.neighbors.dense import PointSpace
from torch_tsne.neighbors.equal import spread_ties
from torch_tsne.neighbors.guide import Guide
from torch_tsne.neighbors.inverted_file import InvertedFile
from torch_tsne.neighbors.room import shard_room
from torch_tsne.neighbors.shards import taken
from torch_tsne.neighbors.trial import tried_index
from torch_tsne.pca import Projection, reduce
from torch_tsne.utils.tensors import CPU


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


@dataclass(frozen=True, eq=False)
class Index:
    rows: Matrix | None  # after the projection; a fitted model keeps none of precomputed distances
    metric: Metric
    projection: Projection | None = None
    known: Matrix | Neighbors | None = (
        None  # a caller's graph, or an earlier search, which replaces the search
    )
    is_private: bool = False  # whether the rows are out of the caller's reach
    radii: Tensor | None = None  # (n,) of the samples' neighbourhoods, for `novelty`, if their fit told
    guide: Guide | None = None
    stamp: Stamp | None = None  # of the file that holds the rows, if they were too large to copy
    is_share: bool = False  # whether the rows are only one rank's own
    _built: dict[str, Any] = field(default_factory=dict, init=False, repr=False)

    @classmethod
    def build(cls, X: Matrix, plan: SearchPlan, context: Context, graph: Matrix | None = None) -> "Index":
        """Return the index of X, which it reads where it lies."""
        if plan.metric.allows_nan and plan.pca_components is not None:
            X = as_matrix(X.source)  # PCA cannot take missing values
        rows, projection = reduce(X, plan.pca_components, context)
        return cls(rows, plan.metric, projection, graph, is_private=projection is not None)

    def guided(self, targets: Targets | None, weight: float, context: Context) -> "Index":
        """Return the index with a guide for these targets, or with none."""
        if targets is None or self.rows is None:
            return replace(self, guide=None)
        return replace(self, guide=Guide.build(self.rows, self.metric, targets, weight, context))

    def neighbors(self, plan: SearchPlan, context: Context) -> Neighbors:
        """Return the neighbours of the index's own samples."""
        if isinstance(self.known, Neighbors):
            return self.known
        if self.known is not None:
            return find_neighbors(self.known, plan.n_neighbors, Metric("precomputed"), "exact", context)
        assert self.rows is not None
        return find_neighbors(self.rows, plan.n_neighbors, self.metric, plan.mode, context, plan.perplexities)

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

    def private(self, context: Context) -> "Index":
        """Return an index that later changes to X cannot reach or, of a file too large to copy, cannot escape."""
        if self.is_private or self.rows is None or self.metric.is_precomputed:
            return self
        if self.stamp is not None and not self.stamp.matches(self.rows):
            return self
        rows = copied(self.rows, context.device, context.comm.size)
        if rows is self.rows:
            return replace(self, stamp=self.stamp or Stamp.of(rows))
        return replace(self, rows=rows, is_private=True, stamp=None)

    def kept(self, radii: Tensor | None, context: Context) -> "Index":
        """Return what a fitted model keeps. It refers to a file's samples until it is made `private`."""
        index = replace(self, known=None, radii=radii)
        if self.rows is None or self.metric.is_precomputed:
            return replace(index, rows=None)
        index = replace(index, rows=self.rows.own, is_share=self.rows.comm.size > 1)
        if self.rows.own.file is None:
            return index.private(context)
        return replace(index, stamp=Stamp.of(self.rows.own))

    def require_samples(self) -> None:
        """Raise unless this process can read all samples as they were fitted."""
        if self.is_share:
            raise ValueError(
                "All ranks' samples together were too large for one rank, so this model holds only its own. Call "
                "model.save(path, all_ranks=True) on every rank. TorchTSNE.load(path) then gives any process a whole "
                "model, which reads the samples from that file."
            )
        if self.stamp is not None and self.rows is not None:
            self.stamp.check(self.rows)

    def encode(self, X: Matrix, context: Context) -> Matrix:
        """Return new samples as the index holds its own."""
        return X if self.projection is None else self.projection.apply(X, context)

    def query(self, queries: Matrix, k: int, mode: str, context: Context) -> Neighbors:
        """Return the k nearest of the index's samples to each encoded query, whatever the other queries."""
        rows = self.rows
        if rows is None or resolve_mode(mode, rows.shape, rows.is_sparse, k, self.metric, context) == "exact":
            return neighbors_of_new_rows(rows, queries, k, self.metric, context)
        with context.stage("neighbors", len(queries)) as bar:
            space, cells = self._inverted_file(rows, k, context)
            points = space.encode(queries)
            found = collect(
                range(len(points)),
                k,
                cells.row_bytes(k),
                space.searched,
                lambda start, stop: cells.search(taken(points, slice(start, stop)), k),
                bar.update,
            )
            spread_ties(found, points, None, space.searched, self.metric.power, context.kernels)
            distances, exponent = self.metric.from_norms(found.distances, space.scaling.exponent)
            return Neighbors(distances, found.indices, exponent, len(rows))

    def _inverted_file(self, rows: Matrix, k: int, context: Context) -> tuple[PointSpace, InvertedFile]:
        """It is built at the first query, from the rows alone, so that a loaded model gets the same."""
        settings = k, context.device, context.dtype, type(context.kernels), dict(vars(context.kernels))
        if (built := self._built.get("cells")) is None or built[0] != settings:
            context = replace(context, seed=0)
            space = PointSpace(
                rows, self.metric, context, shard_room(rows, k, self.metric, "approximate", context)
            )
            sample = space.sample(k, (), context)
            cells = tried_index(space.searched, sample, self.metric.power, context, has_offers=False)
            built = self._built["cells"] = settings, space, cells
        return built[1:]
