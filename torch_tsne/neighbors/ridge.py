"""A linear model of the labels: ridge regression, whose predictions with each sample left out have a closed form."""

from typing import Any

import numpy as np
import scipy.sparse as sp
import torch
from sklearn.preprocessing import normalize
from torch import Tensor, nn

from torch_tsne.core import Context, Matrix
from torch_tsne.inputs.targets import Targets, guessed_kind
from torch_tsne.utils.parallel import in_parallel_blocks
from torch_tsne.utils.tensors import CPU, nonzero

# It learns from at most so many labelled samples and values, on at most so many axes.
MOST_SAMPLES, MOST_VALUES, MOST_AXES = 20_000, 1 << 25, 400
MOST_OUTPUTS = 64  # the probabilities of more classes are projected on as many random axes
PENALTIES = [10 ** (power / 2) for power in range(-6, 7)]  # times the mean variance along an axis
SHARPNESSES = [0.0, *(2 ** (power / 2) for power in range(-6, 15))]
CALIBRATING_SAMPLES = 3000
BYTES_PER_VALUE = 20  # of the samples that it learns from, at the peak


def unit_rows(x: Tensor) -> Tensor:
    """Return the rows at length 1, whatever their scale. A zero row stays zero, and has a finite gradient."""
    x = x / nonzero(x.detach().abs().amax(dim=1, keepdim=True))
    return x / nonzero(x.square().sum(dim=1, keepdim=True)).sqrt()


class RidgeModel(nn.Module):
    """The map x → (x − mean) · weights + bias, then for classes a softmax times `codes`."""

    mean: Tensor
    weights: Tensor
    bias: Tensor
    codes: Tensor | None

    def __init__(self, is_angular: bool, **buffers: Tensor | None) -> None:
        super().__init__()
        self.is_angular = is_angular  # whether x is first scaled to length 1
        self.kind = "numeric" if buffers["codes"] is None else "classes"
        for name, buffer in buffers.items():
            self.register_buffer(name, buffer)

    def forward(self, x: Tensor) -> Tensor:
        return self.finish(((unit_rows(x) if self.is_angular else x) - self.mean).nan_to_num() @ self.weights)

    def finish(self, scores: Tensor) -> Tensor:
        scores = scores + self.bias
        return scores.clamp(-2, 2) if self.codes is None else scores.softmax(dim=1) @ self.codes

    def predict(self, X: Matrix) -> Tensor:
        """Return the predictions, float32 of shape (n, outputs). None of them depends on the other samples."""

        def block(start: int, stop: int) -> Tensor:
            if not X.is_sparse:
                return self(X.own.read(slice(start, stop), CPU).double()).float()
            scores = _read(Matrix(X.source[start:stop]), self.is_angular) @ self.weights.numpy()
            return self.finish(torch.from_numpy(scores) - self.mean @ self.weights).float()

        row_bytes = 16 * (len(self.bias) + (X.source.nnz // len(X) if X.is_sparse else X.shape[1]))
        blocks = in_parallel_blocks(range(len(X.own)), row_bytes, CPU, block) or [block(0, 0)]
        return X.joined(torch.cat(blocks))


def _read(X: Matrix, is_angular: bool) -> Any:
    """Return the samples in float64: a SciPy array if they are sparse, and else a tensor."""
    rows = X.source.astype(np.float64) if X.is_sparse else X.read(slice(None), CPU).double()
    return (normalize if X.is_sparse else unit_rows)(rows) if is_angular else rows


def fit_ridge(
    X: Matrix, targets: Targets, is_angular: bool, context: Context
) -> tuple[RidgeModel, Tensor, Tensor, Tensor]:
    """Return the model, each sample's prediction as if it had no label, and the rows and features it learned from."""
    labelled = (~targets.values.isnan()).nonzero()[:, 0]
    count = MOST_SAMPLES if X.is_sparse else min(MOST_SAMPLES, max(2000, MOST_VALUES // X.shape[1]))
    rows = labelled[torch.randperm(len(labelled), generator=context.generator("probe"), device=CPU)[:count]]
    need = 0 if X.is_sparse else BYTES_PER_VALUE * len(rows) * X.shape[1]
    context.require(need, CPU, "Learning the labels", "Set pca_components, or target_weight=0.")
    mean, axes, features = _principal(_read(X.take(rows), is_angular), context)
    _, classes, counts = targets.values[rows].unique(return_inverse=True, return_counts=True)
    kind = guessed_kind(targets, rows, features) if targets.kind == "auto" else targets.kind
    if kind == "classes":
        priors = counts / len(rows)
        weights, held_out = _ridge(features, torch.nn.functional.one_hot(classes).float() - priors)
        scale, bias = _calibrated(held_out, classes, priors)
        codes, random = torch.eye(len(counts), dtype=torch.float64, device=CPU), context.generator("codes")
        if len(counts) > MOST_OUTPUTS:
            signs = torch.randint(2, (len(counts), MOST_OUTPUTS), generator=random, device=CPU)
            codes = (2 * signs.double() - 1) / MOST_OUTPUTS**0.5
    else:  # ranks of unit variance, so that no outlier sets the scale
        ranks = ((counts.cumsum(0) - counts / 2)[classes] / len(rows) - 0.5) * 12**0.5
        weights, held_out = _ridge(features, ranks[:, None].float())
        scale, bias, codes = weights.new_ones(1), weights.new_zeros(1), None
    weights = axes @ (weights * scale).double()
    model = RidgeModel(is_angular, mean=mean, weights=weights, bias=bias.double(), codes=codes)
    return model, model.predict(X).index_put_((rows,), model.finish(held_out * scale).float()), rows, features


def _principal(rows: Any, context: Context) -> tuple[Tensor, Tensor, Tensor]:
    """Return the mean, axes along which the samples are uncorrelated, and the samples along those, in float32."""
    if is_sparse := sp.issparse(rows):
        mean, unit = torch.from_numpy(np.asarray(rows.mean(axis=0))), float(abs(rows).max()) or 1.0
        rows, offset = (rows / unit).astype(np.float32), (mean / unit).float()
    else:
        mean = rows.nanmean(dim=0).nan_to_num()
        rows = rows.sub_(mean).nan_to_num_()
        unit = float(max(rows.max(), -rows.min())) or 1.0
        rows = rows.div_(unit).float()

    def times(basis: Tensor) -> Tensor:
        return torch.from_numpy(rows @ basis.numpy()) - offset @ basis if is_sparse else rows @ basis

    def leading(scores: Tensor) -> Tensor:
        product = torch.from_numpy(rows.T @ scores.numpy()) if is_sparse else rows.T @ scores
        return torch.linalg.qr(product).Q.contiguous()

    if rows.shape[1] <= MOST_AXES:
        basis = torch.eye(rows.shape[1], dtype=torch.float32, device=CPU)
    else:
        shape = rows.shape[0], min(MOST_AXES, rows.shape[0])
        noise = torch.randn(shape, generator=context.generator("probe axes"), dtype=torch.float32, device=CPU)
        basis = leading(times(leading(noise - noise.mean(dim=0))))
    scores = times(basis) if is_sparse or rows.shape[1] > MOST_AXES else rows
    turn = torch.linalg.eigh((scores.T @ scores).double()).eigenvectors
    return mean, basis.double() @ turn / unit, scores @ turn.float()


def _ridge(features: Tensor, outputs: Tensor) -> tuple[Tensor, Tensor]:
    """Return the weights at the best penalty, and each sample's prediction from the others. Both inputs are centred."""
    squares, products = features.square(), features.T @ outputs
    variances = squares.sum(dim=0)

    def solved(penalty: float, rows: slice) -> tuple[Tensor, Tensor]:
        inverse = 1 / (variances + penalty * nonzero(variances.mean()))[:, None]
        leverage = (squares[rows] @ inverse + 1 / len(features)).clamp(max=1 - 1e-5)
        weights = inverse * products
        return weights, (features[rows] @ weights - leverage * outputs[rows]) / (1 - leverage)

    some = slice(CALIBRATING_SAMPLES)
    best = min(PENALTIES, key=lambda each: float((solved(each, some)[1] - outputs[some]).square().sum()))
    return solved(best, slice(None))


def _calibrated(held_out: Tensor, classes: Tensor, priors: Tensor) -> tuple[Tensor, Tensor]:
    """Return the scale and the bias that make the best logits of the scores. For noise the scale is 0.

    A rare class's scores are small, and noisy. Dividing by the root of its share predicted sentences' topics best.
    """
    units = priors.rsqrt() / nonzero((held_out * priors.rsqrt()).std())
    scores, truth = held_out[:CALIBRATING_SAMPLES] * units, classes[:CALIBRATING_SAMPLES]

    def loss(sharpness: float) -> float:
        return float(torch.nn.functional.cross_entropy(sharpness * scores + priors.log(), truth))

    return min(SHARPNESSES, key=loss) * units, priors.log()
