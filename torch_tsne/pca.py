"""Principal axes by subspace iteration, reading the matrix in blocks."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from torch_tsne.core import Context, Matrix
from torch_tsne.core.scaling import Scaling, times_power_of_two
from torch_tsne.inputs.ranks import whole_matrix
from torch_tsne.utils.memory import in_blocks, require
from torch_tsne.utils.parallel import in_parallel, in_parallel_blocks
from torch_tsne.utils.tensors import CPU, add_rows, spaced, sparse_product, take_rows, widest_float

PASSES = 7  # as many as scikit-learn's randomised solver takes
OVERSAMPLING = 10
FARTHEST_MEAN = 1000  # from the median, in spreads: float32 then keeps four digits of a spread
PARTS = 8  # of the rows, each with a sum of its own, whatever the number of threads
# `principal_scores` learns its axes from this many values, or rows.
SAMPLE_VALUES, SAMPLE_ROWS = 3 << 20, 3000
ADVICE = "Use fewer features or components."


@dataclass(frozen=True)
class Projection:
    """The map x → (x − mean) · axes. Work is in the widest floats, so no TF32 flag or block size shows in it."""

    scaling: Scaling
    mean: Tensor  # (features,) after scaling
    axes: Tensor  # (features, components)

    def scaled_scores(self, matrix: Matrix, context: Context, dtype: torch.dtype) -> tuple[Tensor, Tensor]:
        """Return the projected rows, and the length of what that drops from each, in the scaling's unit."""
        wide = widest_float(context.device)
        mean, axes = (part.to(wide).to(context.device) for part in (self.mean, self.axes))
        if not matrix.is_sparse or self.scaling.origin.any():
            return _scores(matrix, self.scaling, mean, axes, dtype)
        rows = matrix.sparse_rows(context.device, 2.0**self.scaling.exponent)
        scores = sparse_product(rows.starts, rows.columns, rows.values, axes) - mean @ axes
        terms = rows.values * (rows.values - 2 * take_rows(mean, rows.columns))
        squares = add_rows(mean.new_zeros(len(matrix)), rows.entry_rows(), terms) + mean.square().sum()
        return scores.to(dtype), _residuals(squares, scores)

    def split(self, matrix: Matrix, context: Context) -> tuple[Matrix, Tensor]:
        """Return the projected rows and, on the CPU, the length of what that drops, in the matrix's own unit."""
        dtype = min(matrix.dtype, widest_float(context.device), key=lambda kind: kind.itemsize)
        scores, residuals = self.scaled_scores(matrix, context, dtype)
        reduced = times_power_of_two(scores, -self.scaling.exponent)
        if not reduced.isfinite().all():
            raise ValueError(f"X's principal components overflow {dtype}. Divide X by a constant first.")
        return Matrix(reduced), times_power_of_two(residuals, -self.scaling.exponent).cpu().double()

    def apply(self, matrix: Matrix, context: Context) -> Matrix:
        """Return the projected rows."""
        return self.split(matrix, context)[0]


def _residuals(squares: Tensor, scores: Tensor) -> Tensor:
    """Return the lengths that rows with these squared lengths have beside their scores."""
    return (squares - scores.square().sum(dim=1)).clamp_(min=0).sqrt_()


def _scores(
    matrix: Matrix,
    scaling: Scaling,
    mean: Tensor,
    axes: Tensor,
    dtype: torch.dtype,
    advance: Callable[[int], object] | None = None,
) -> tuple[Tensor, Tensor]:
    """Return (x − mean) · axes for all rows, worked out in the type of the axes, and this process's residuals."""
    own, device = matrix.own, axes.device
    scores, residuals = axes.new_empty(len(own), axes.shape[1], dtype=dtype), axes.new_empty(len(own))

    def block(start: int, stop: int) -> None:
        centred = scaling.read(own, slice(start, stop), device, axes.dtype) - mean
        scores[start:stop] = product = centred @ axes
        residuals[start:stop] = _residuals(torch.linalg.vector_norm(centred, dim=1).square_(), product)

    in_parallel_blocks(range(len(own)), 16 * matrix.shape[1], device, block, advance)
    return matrix.comm.all_gather_rows(scores), residuals


def _sum_blocks(
    matrix: Matrix, scaling: Scaling, context: Context, work: Callable[[Tensor], Tensor], *shape: int
) -> Tensor:
    comm, matrix = matrix.comm, matrix.own
    (n, d), device, wide = matrix.shape, context.device, widest_float(context.device)

    def part(rows: range) -> Tensor:
        total = torch.zeros(shape, dtype=wide, device=device)
        in_blocks(
            rows,
            64 * d,
            device,
            lambda a, b: total.add_(work(scaling.read(matrix, slice(a, b), device, wide))),
        )
        return total

    count = min(PARTS, 1 + n * d // 2**18) if device.type == "cpu" else 1
    totals = in_parallel(part, [range(n * i // count, n * (i + 1) // count) for i in range(count)])
    return comm.all_reduce(torch.stack(totals).sum(0))


def _moments(
    matrix: Matrix, scaling: Scaling, context: Context, centred: bool
) -> tuple[Tensor, Callable[[Tensor | None], Tensor]]:
    """Return the mean, and the function from B to (X − mean)ᵀ(X − mean) B. A B of None is the identity."""
    n, d = matrix.shape
    if not matrix.is_sparse:
        mean = _sum_blocks(matrix, scaling, context, lambda block: block.sum(dim=0), d) / n

        def scatter(basis: Tensor | None) -> Tensor:
            def work(block: Tensor) -> Tensor:
                block = block - mean
                return block.T @ (block if basis is None else block @ basis)

            return _sum_blocks(matrix, scaling, context, work, d, d if basis is None else basis.shape[1])

        return mean, scatter
    rows = matrix.sparse_rows(context.device, 2.0**scaling.exponent)
    columns = context.kernels.transpose(rows, d)
    mean = add_rows(rows.values.new_zeros(d), rows.columns, rows.values) * (centred / n)

    def sparse_scatter(basis: Tensor | None) -> Tensor:
        assert basis is not None
        scores = sparse_product(rows.starts, rows.columns, rows.values, basis) - mean @ basis
        product = sparse_product(columns.starts, columns.columns, columns.values, scores)
        return product - mean[:, None] * scores.sum(dim=0)  # zero but for rounding, which an offset magnifies

    return mean, sparse_scatter


def reduce(X: Matrix, components: int, context: Context) -> tuple[Matrix, Projection, Tensor]:
    """Return X on its first principal components, the projection, and the length of what it drops from each row."""
    projection = fit_projection(X, components, context, "pca")
    with context.stage("projection", len(X)) as bar:
        reduced, residuals = projection.split(X.own, context)
        if X.comm.size > 1:
            reduced = whole_matrix(reduced, X.comm, context.device, may_spread=True)[0]
            residuals = torch.cat(X.comm.all_gather(residuals))
        else:
            reduced = Matrix(context.comm.broadcast(reduced.source))
        bar.update(len(X))
    return reduced, projection, residuals


def principal_scores(matrix: Matrix, components: int, context: Context, stage: str) -> Tensor:
    """Return the rows on at most so many leading principal axes, in some unit, at the price of one pass over them."""
    n, d = matrix.shape
    count = max(SAMPLE_ROWS, SAMPLE_VALUES // d)
    if matrix.is_sparse or n <= count:
        matrix = matrix.without_empty_columns()[0] if matrix.is_sparse else matrix
        projection = fit_projection(matrix, components, context, stage, centre_sparse=True)
        return projection.scaled_scores(matrix, context, context.dtype)[0]
    sample = matrix.take(context.shuffled("pca", n, count).sort().values)
    scaling = Scaling.if_needed(matrix)
    projection = _principal_axes(sample, scaling, components, context, stage, True)
    with context.stage(stage, n) as bar:
        mean, axes = (
            part.to(context.dtype).to(context.device) for part in (projection.mean, projection.axes)
        )
        return _scores(matrix, scaling, mean, axes, context.dtype, bar.update)[0]


def fit_projection(
    matrix: Matrix, components: int, context: Context, stage: str, centre_sparse: bool = False
) -> Projection:
    """Return the projection onto at most `components` axes. Uncentred, that is a truncated SVD."""
    if not matrix.is_sparse:
        return _principal_axes(matrix, Scaling.of(matrix), components, context, stage, True)
    # Hashed features leave most columns empty, and those need no place in the iteration.
    narrow, used = matrix.without_empty_columns()
    d, components = matrix.shape[1], min(components, *narrow.shape)
    require(16 * d * (components + 1), context.device, f"PCA of {d:,} features", ADVICE)
    found = _principal_axes(narrow, Scaling.of(narrow), components, context, stage, centre_sparse)
    mean, axes = (
        part.new_zeros(d, *part.shape[1:]).index_copy_(0, used, part) for part in (found.mean, found.axes)
    )
    return Projection(found.scaling, mean, axes)


def _principal_axes(
    matrix: Matrix, scaling: Scaling, components: int, context: Context, stage: str, centred: bool
) -> Projection:
    n, d = matrix.shape
    components = min(components, n, d)
    width = min(components + OVERSAMPLING, d)
    direct = not matrix.is_sparse and d <= 2 * PASSES * width  # the whole covariance is then cheaper
    require(48 * d * (d if direct else width), context.device, f"PCA of {d:,} features", ADVICE)
    with context.stage(stage, 1 if direct else PASSES, "pass") as bar:
        mean, scatter = _moments(matrix, scaling, context, centred)

        # The small decompositions run on the CPU: not every device has them.
        def on_cpu(basis: Tensor | None) -> Tensor:
            product = (
                scatter(None if basis is None else basis.to(mean.dtype).to(context.device)).cpu().double()
            )
            bar.update()
            return product

        if direct:
            axes = torch.linalg.eigh(on_cpu(None)).eigenvectors
        else:
            basis = torch.randn(d, width, generator=context.generator("pca"), dtype=torch.float64, device=CPU)
            for _ in range(PASSES - 1):
                basis = torch.linalg.qr(on_cpu(basis)).Q
            axes = basis @ torch.linalg.eigh(basis.T @ on_cpu(basis)).eigenvectors
    axes = signed(axes.flip(1)[:, :components])
    return Projection(scaling, _centre(matrix, scaling, mean.cpu().double()), axes)


def signed(axes: Tensor) -> Tensor:
    """Return the axes (d, m), each turned so that its largest entry is positive."""
    return (axes * torch.where(axes.amax(dim=0) < -axes.amin(dim=0), -1, 1)).contiguous()


def _centre(matrix: Matrix, scaling: Scaling, mean: Tensor) -> Tensor:
    """Return the mean or, if outliers drag that so far off that subtracting it would blur the rest, the median."""
    if matrix.is_sparse:
        return mean
    sample = scaling.read(matrix, spaced(len(matrix), 128), CPU, torch.float64)
    median = sample.median(dim=0).values
    spread = (sample - median).abs().amax(dim=1).median()
    return median if (mean - median).abs().max() > FARTHEST_MEAN * spread > 0 else mean
