"""From a fitted model to its module, and from places on the map back to features. Both work on the CPU."""

from copy import deepcopy
from dataclasses import replace
from typing import Any

import torch
from scipy.spatial import KDTree
from torch import Tensor

from torch_tsne.core import Matrix
from torch_tsne.core.constraints import check_parameters
from torch_tsne.core.metrics import POWERS
from torch_tsne.core.scaling import times_power_of_two
from torch_tsne.inputs.validation import as_matrix, like_input
from torch_tsne.module import FittedMap, directions, neighbor_weights, standardized
from torch_tsne.neighbors.index import Index
from torch_tsne.pca import Projection
from torch_tsne.utils.memory import in_blocks, require
from torch_tsne.utils.tensors import CPU, nonzero, spaced, widest_float

TRIAL_VALUES = 1 << 21  # of X, on which float32 is tried
SPACING_NEIGHBOR = 5  # the distance to which is the map's scale; from half to twice that places as well
ROUNDS = 4  # of k-means
AVERAGED = 30  # samples that `inverse_transform` weighs; more have next to no weight


def to_module(index: Index, y: Tensor, max_points: int | None) -> FittedMap:
    """Return the module that places samples among the index's, which are at y. It is on y's device."""
    check_parameters(max_points=max_points)
    rows = _features(index, "to_module")
    if not index.metric.builtin:
        raise ValueError(
            f"to_module needs a metric that torch runs, and this model's, {index.metric.name!r}, runs only on the "
            f"CPU. Use transform, or fit with one of {', '.join(POWERS)}, without metric_params."
        )
    count = min(len(y), max_points or len(y))
    advice = "Pass a smaller max_points, or fit with pca_components."
    for device in {CPU, y.device}:
        require(8 * count * rows.shape[1], device, f"A module of {count:,} points", advice)
    dtype = widest_float(y.device) if _float32_blurs(rows, y.cpu(), index) else y.dtype
    return _built(rows, y.cpu(), index, count, dtype).to(y.device)


def inverse_transform(Y: Any, index: Index, y: Tensor) -> Any:
    """Return for each place in Y a weighted mean of the index's samples that lie nearest to it in y."""
    rows, asked = _features(index, "inverse_transform"), as_matrix(Y, "Y", min_rows=1)
    if asked.shape[1] != y.shape[1]:
        raise ValueError(
            f"Y has {asked.shape[1]} columns, and the map has {y.shape[1]}. Pass places, as transform returns them."
        )
    width = rows.shape[1] if index.projection is None else len(index.projection.axes)
    require(2 * len(asked) * width * rows.dtype.itemsize, CPU, "The result", "Pass fewer places at a time.")
    result = torch.empty(len(asked), width, dtype=rows.dtype, device=CPU)
    tree, k = KDTree(y.cpu().numpy()), min(AVERAGED, len(y))

    def block(start: int, stop: int) -> None:
        distances, near = tree.query(asked.read(slice(start, stop), CPU).clamp(-1e30, 1e30), range(1, k + 1))
        samples = rows.take(torch.from_numpy(near).flatten()).read(slice(None), CPU).view(stop - start, k, -1)
        weights = neighbor_weights(torch.from_numpy(distances).square())[..., None] * ~samples.isnan()
        means = (weights * samples.nan_to_num()).sum(dim=1) / weights.sum(dim=1)
        result[start:stop] = _unprojected(means, index.projection)

    in_blocks(range(len(asked)), 32 * k * rows.shape[1] + 16 * width, CPU, block)
    return like_input(result, Y)


def _features(index: Index, purpose: str) -> Matrix:
    if index.rows is None:
        raise ValueError(
            f'{purpose} needs features, and a model with metric="precomputed" has none. Fit the features, with your '
            "own neighbours as knn_graph if you have them."
        )
    index.require_samples()
    return index.rows


def _unprojected(scores: Tensor, pca: Projection | None) -> Tensor:
    if pca is None:
        return scores
    return scores @ pca.axes.T + times_power_of_two(pca.mean, -pca.scaling.exponent) + pca.scaling.origin


def _float32_blurs(rows: Matrix, y: Tensor, index: Index) -> bool:
    """Return whether a module of some of the rows measures other distances in float32 than in float64."""
    some = torch.arange(len(rows), device=CPU)[spaced(len(rows), max(32, TRIAL_VALUES // rows.shape[1]))]
    rows, plain = rows.take(some), replace(index, guide=None)
    module = _built(rows, y[some], plain, len(some), torch.float64)
    x = _unprojected(rows.read(spaced(len(rows), 64), CPU).double(), index.projection)
    exact, rounded = module.nearest(x)[0][:, -1], module.float().nearest(x)[0][:, -1]
    is_close = (rounded - exact).abs() <= 0.01 * (exact + exact.median()) + 1e-20
    return bool(is_close.double().mean() < 0.95)


def _built(rows: Matrix, y: Tensor, index: Index, count: int, dtype: torch.dtype) -> FittedMap:
    """Return the module of the rows, which are at y, merged into at most `count` points."""
    metric, pca, guide, tree = index.metric, index.projection, index.guide, KDTree(y)
    group = _groups(y.double(), tree, count)
    sizes = group.bincount()[:, None]

    def vectors(which: slice) -> Tensor:
        return directions(rows.read(which, CPU).double(), metric.builtin)

    sample = vectors(spaced(len(rows), 64))
    origin = sample.median(dim=0).values
    reach = (sample - origin).abs().amax(dim=1)
    unit = reach.masked_fill(reach == 0, torch.nan).nanmedian().nan_to_num(1)
    points = origin.new_zeros(len(sizes), len(origin), dtype=dtype)

    def add(start: int, stop: int) -> None:
        z = standardized(vectors(slice(start, stop)), origin, unit)
        points.index_add_(0, group[start:stop], z.to(dtype))

    in_blocks(range(len(rows)), 32 * len(origin), CPU, add)
    spacing = tree.query(y[spaced(len(y), 1000)], [min(SPACING_NEIGHBOR + 1, len(y))])[0]
    buffers = {
        "pca_mean": pca and _unprojected(pca.axes.new_zeros(pca.axes.shape[1]), pca),
        "pca_axes": pca and pca.axes.clone(),
        "origin": origin,
        "unit": unit,
        "points": points.div_(sizes),
        "lengths": torch.linalg.vector_norm(points, dim=1).square(),
        "places": _means(y, group),
        "spacing": nonzero(torch.from_numpy(spacing).median()),
        "predictions": guide and _means(guide.predictions, group),
        "gain": guide and unit.new_tensor(guide.gain),
    }
    module = FittedMap(metric, buffers, deepcopy(guide.model) if guide else None).to(dtype)
    module.output_dtype = y.dtype
    return module


def _groups(y: Tensor, tree: KDTree, count: int) -> Tensor:
    """Return each sample's group, of at most `count`, by k-means on the map. Adding the features placed no better."""
    group = torch.arange(len(y), device=CPU)
    # The tree's order runs through the map, so evenly spaced samples in it leave out no cluster.
    centres = y[tree.indices][group[:count] * len(y) // count]
    for _ in range(ROUNDS if count < len(y) else 0):
        group = torch.from_numpy(KDTree(centres).query(y)[1]).unique(return_inverse=True)[1]
        centres = _means(y, group)
    return group


def _means(values: Tensor, group: Tensor) -> Tensor:
    sizes = group.bincount()[:, None]
    return values.new_zeros(len(sizes), values.shape[1]).index_add_(0, group, values) / sizes
