"""From a fitted model to its module, and from places on the map back to features. Both work on the CPU."""

from collections.abc import Callable
from typing import Any

import torch
from scipy.spatial import KDTree
from torch import Tensor

from torch_tsne.core.constraints import check_parameters
from torch_tsne.core.matrix import Matrix
from torch_tsne.core.metrics import POWERS
from torch_tsne.core.scaling import times_power_of_two
from torch_tsne.inputs.validation import as_matrix, like_input
from torch_tsne.module import FittedMap, directions, neighbor_weights, squared_norms, standardized
from torch_tsne.neighbors.index import Index
from torch_tsne.pca import Projection
from torch_tsne.utils.memory import in_blocks, require
from torch_tsne.utils.tensors import CPU, nonzero, spaced, widest_float

BLOCK_VALUES = 1 << 21  # of X, that are read at a time
SPACING_NEIGHBOR = 5  # the distance to which is the map's scale; from half to twice that places as well
ROUNDS, CANDIDATES = 4, 4  # of k-means, in which a sample chooses among the centres nearest on the map
VARIANCE_SHARE = 0.25  # of a group's, added to distances from its mean, which else seems near to everything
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
    (n, d), places = rows.shape, y.cpu()
    count = min(n, max_points or n)
    advice = "Pass a smaller max_points, or fit with pca_components."
    for device in {CPU, y.device}:
        require(count * d * (8 if count == n else 20), device, f"A module of {count:,} points", advice)
    everyone = torch.arange(n, device=CPU)
    is_blurred = _float32_blurs(index, places, everyone[spaced(n, max(32, BLOCK_VALUES // d))])
    module = _built(index, places, everyone, count, widest_float(y.device) if is_blurred else y.dtype)
    return module.to(y.device)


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
        samples = _read(rows, torch.from_numpy(near).flatten()).view(stop - start, k, -1)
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


def _read(rows: Matrix | None, which: Tensor) -> Tensor:
    assert rows is not None
    return rows.take(which).read(slice(None), CPU).double()


def _pca_mean(pca: Projection) -> Tensor:
    return times_power_of_two(pca.mean, -pca.scaling.exponent) + pca.scaling.origin


def _unprojected(scores: Tensor, pca: Projection | None) -> Tensor:
    return scores if pca is None else scores @ pca.axes.T + _pca_mean(pca)


def _float32_blurs(index: Index, y: Tensor, rows: Tensor) -> bool:
    """Return whether a module of those rows measures other distances in float32 than in float64."""
    module = _built(index, y, rows, len(rows), torch.float64)
    x = _unprojected(_read(index.rows, rows[spaced(len(rows), 64)]), index.projection)
    exact, rounded = module.nearest(x)[0][:, -1], module.float().nearest(x)[0][:, -1]
    is_close = (rounded - exact).abs() <= 0.01 * (exact + exact.median()) + 1e-20
    return bool(is_close.double().mean() < 0.95)


def _built(index: Index, y: Tensor, rows: Tensor, count: int, dtype: torch.dtype) -> FittedMap:
    """Return the module of some of the index's rows, merged into at most `count` points."""
    metric, pca, labels, places = index.metric, index.projection, index.guide, y[rows].double()

    def vectors(which: Tensor) -> Tensor:
        x = _read(index.rows, which)
        return directions(x, metric.builtin) if metric.is_angular else x

    sample = vectors(rows[spaced(len(rows), 64)])
    origin = sample.median(dim=0).values
    sizes = (sample - origin).abs().amax(dim=1)
    unit = sizes.masked_fill(sizes == 0, torch.nan).nanmedian().nan_to_num(1)

    def read(which: Tensor) -> Tensor:
        return standardized(vectors(rows[which]), origin, unit).to(dtype)

    # The tree's order runs through the map, so evenly spaced samples in it leave out no cluster.
    tree, group = KDTree(places), torch.arange(len(rows), device=CPU)
    seeds = torch.from_numpy(tree.indices)[group[:count] * len(rows) // count].sort().values
    points, spreads = origin.new_empty(count, len(origin), dtype=dtype), origin.new_zeros(count)
    for block in group[:count].split(max(1, BLOCK_VALUES // len(origin))):
        points[block] = read(seeds[block])
    if count < len(rows):
        group, points, spreads = _kmeans(read, places, points, places[seeds], metric.power)
    spacing = tree.query(places[spaced(len(rows), 1000)], [min(SPACING_NEIGHBOR + 1, len(rows))])[0]
    buffers: dict[str, Tensor | None] = {
        "origin": origin,
        "unit": unit,
        "points": points,
        "lengths": torch.linalg.vector_norm(points, dim=1).square(),
        "spreads": spreads,
        "places": _means(places, group),
        "spacing": nonzero(torch.from_numpy(spacing).median()),
    }
    if pca is not None:
        buffers.update(pca_mean=_pca_mean(pca), pca_axes=pca.axes)
    if labels is not None:
        ridge, predictions = labels.model, _means(labels.predictions[rows], group)
        buffers.update(label_mean=ridge.mean, label_weights=ridge.weights, label_bias=ridge.bias)
        buffers.update(
            label_codes=ridge.codes, label_gain=places.new_tensor(labels.gain), predictions=predictions
        )
    for name, each in buffers.items():
        buffers[name] = None if each is None else each.to(dtype, copy=each is not points)
    return FittedMap(metric, buffers, y.dtype)


def _means(values: Tensor, group: Tensor) -> Tensor:
    sizes = group.bincount()[:, None]
    return values.new_zeros(len(sizes), values.shape[1]).index_add_(0, group, values) / sizes


def _kmeans(
    read: Callable[[Tensor], Tensor], places: Tensor, points: Tensor, centres: Tensor, power: float
) -> tuple[Tensor, Tensor, Tensor]:
    """Group samples that are close both in their features and on the map, starting from points at the centres.

    Return each sample's group, and each group's mean and spread.
    """
    everyone = torch.arange(len(places), device=CPU)
    group, squares = torch.empty_like(everyone), points.new_empty(len(places))
    for _ in range(ROUNDS):
        near = torch.from_numpy(KDTree(centres).query(places, range(1, min(CANDIDATES, len(centres)) + 1))[1])
        sums = torch.zeros_like(points)
        for block in everyone.split(max(1, BLOCK_VALUES // (CANDIDATES * points.shape[1]))):
            z = read(block)
            squares[block], best = squared_norms(z[:, None] - points[near[block]], power).min(dim=1)
            group[block] = near[block, best]
            sums.index_add_(0, group[block], z)
        used, group, sizes = group.unique(return_inverse=True, return_counts=True)
        points, centres = sums[used].div_(sizes[:, None]), _means(places, group)
    return group, points, _means(squares[:, None], group)[:, 0] * VARIANCE_SHARE
