"""The KL of one batch, as a loss."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from torch_tsne.calibration import calibrate, feasible_perplexities
from torch_tsne.core.constraints import check_parameters
from torch_tsne.core.metrics import POWERS, Metric
from torch_tsne.inputs.validation import as_matrix
from torch_tsne.kernels import similarity
from torch_tsne.utils.isolation import isolate_torch_state
from torch_tsne.utils.memory import require
from torch_tsne.utils.tensors import CPU, nonzero, pairwise_norms, spaced, widest_float, zero_padded

BYTES_PER_PAIR = 80  # the matrices alive at once, autograd's included
CENTRE_SAMPLES = 15  # their median is the origin, so a few outliers cannot move it
PRODUCT_ERROR = 64  # in roundings of a squared length; sums over thousands of features stay below it
FARTHEST = 2.0**52  # in units of a usual sample's size; squared distances still fit float32


class TSNELoss(nn.Module):
    """KL(P‖Q) between a batch's features and its coordinates, over all pairs in the batch.

    P is a fixed target: gradients reach the coordinates only. The loss compiles under
    ``torch.compile(fullgraph=True)``, and reads nothing back from an accelerator.

    Parameters
    ----------
    perplexity : float or sequence of floats
        Counted within the batch. A batch too small for it uses a third of its other samples instead.
    metric : "euclidean", "sqeuclidean", "cosine", "correlation", "manhattan" or "chebyshev"
    variant, dof
        As in `TorchTSNE`.
    """

    def __init__(
        self,
        perplexity: float | Sequence[float] = 30.0,
        *,
        metric: str = "euclidean",
        variant: str = "tsne",
        dof: float = 1.0,
    ) -> None:
        super().__init__()
        check_parameters(perplexity=perplexity, variant=variant, dof=dof)
        if not Metric(metric).builtin:
            raise ValueError(f"metric must be one of {', '.join(map(repr, POWERS))}. Got {metric!r}.")
        self.perplexity, self.metric, self.variant, self.dof = perplexity, metric, variant, dof

    def __setattr__(self, name: str, value: Any) -> None:
        super().__setattr__(name, _plain(value) if name in ("perplexity", "dof") else value)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self.perplexity, self.dof = _plain(self.perplexity), _plain(self.dof)

    def forward(self, features: Tensor, coordinates: Tensor) -> Tensor:
        """Return the KL of features (n_samples, n_features) and coordinates (n_samples, n_components).

        NaN or inf among the features is a ValueError on the CPU. On an accelerator, where looking would stall
        every iteration, it makes the loss and its gradient NaN.
        """
        _check_coordinates(coordinates)
        asked = self.perplexity if isinstance(self.perplexity, Sequence) else [self.perplexity]
        options = [float(each) for each in asked], self.metric, self.variant
        if torch.compiler.is_compiling():
            with torch.autocast(coordinates.device.type, enabled=False):
                P = _target_operator(torch.as_tensor(features).detach(), coordinates.detach(), *options)
                return self._divergence(P, coordinates)
        with isolate_torch_state(grad=torch.is_grad_enabled(), keep_threads=True):
            n, advice = len(coordinates), "Use smaller batches."
            require(BYTES_PER_PAIR * n * n, coordinates.device, f"TSNELoss on {n:,} samples", advice)
            return self._divergence(_target(features, coordinates, *options), coordinates)

    def _divergence(self, P: Tensor, coordinates: Tensor) -> Tensor:
        n = coordinates.shape[0]
        if n < 2:
            return P.sum() + 0 * coordinates.to(P.dtype).sum()
        # The product is in the widest floats, so that neither cancellation nor TF32 shows in it.
        y = coordinates.to(widest_float(coordinates.device))
        y = y - y.detach().mean(dim=0)
        squares = y.square().sum(dim=1)
        s = (squares[:, None] + squares - 2 * y @ y.T).clamp(min=0).to(P.dtype)
        log_w = similarity.log_weight(s, similarity.dof_of(self.variant, self.dof))
        others = log_w.masked_fill(torch.eye(n, dtype=torch.bool, device=y.device), -torch.inf)
        log_q = log_w - others.logsumexp(dim=1 if self.variant == "sne" else (0, 1), keepdim=True)
        return (torch.xlogy(P, P) - P * log_q).sum()

    def extra_repr(self) -> str:
        return (
            f"perplexity={self.perplexity}, metric={self.metric!r}, variant={self.variant!r}, dof={self.dof}"
        )


def _target(
    features: Tensor, coordinates: Tensor, perplexities: list[float], metric: str, variant: str
) -> Tensor:
    """Return P, shape (n, n). The coordinates give only its size, device and type."""
    features, P = _checked(features, coordinates), _blank_target(features, coordinates)
    if (n := len(P)) > 1:
        distances = _distances(features, Metric(metric), P.device, P.dtype)
        P = _with_diagonal(calibrate(distances, feasible_perplexities(perplexities, n, warn=False)).p)
        P = P if variant == "sne" else (P + P.T) / (2 * n)
    return P.where(features.isfinite().all().to(P.device), torch.nan).contiguous()


def _blank_target(features: Tensor, coordinates: Tensor, *options: Any) -> Tensor:
    n = coordinates.shape[0]
    return coordinates.new_zeros((n, n), dtype=torch.promote_types(coordinates.dtype, torch.float32))


# P needs no gradient, so the compiler sees it as one operator. Compiled code then has the same P and the same
# errors, and batches of every size share a graph, although a small one changes the perplexity.
_target_operator = torch.library.custom_op(
    "torch_tsne::batch_affinities",
    isolate_torch_state(keep_threads=True)(_target),
    mutates_args=(),
    schema="(Tensor features, Tensor coordinates, float[] perplexities, str metric, str variant) -> Tensor",
)
_target_operator.register_fake(_blank_target)


def _checked(features: Any, coordinates: Tensor) -> Tensor:
    """Return the features as a dense, detached matrix. Their values are examined only if they are on the host."""
    if _stays_on_device(features, coordinates):
        features = features.detach()
    else:
        matrix = as_matrix(features, "features", min_rows=0)
        features = matrix.read(slice(None), CPU)
    if len(features) != len(coordinates):
        raise ValueError(
            f"features has {len(features)} samples and coordinates has {len(coordinates)}. "
            "They must be the same batch."
        )
    return features


def _stays_on_device(features: Any, coordinates: Tensor) -> bool:
    if (
        not isinstance(features, Tensor)
        or features.device.type == "cpu"
        or features.device != coordinates.device
    ):
        return False
    is_plain = features.layout == torch.strided and not (features.is_nested or features.is_quantized)
    return is_plain and not features.is_complex() and features.dim() == 2 and features.shape[1] > 0


def _distances(features: Tensor, metric: Metric, device: torch.device, dtype: torch.dtype) -> Tensor:
    """Return each sample's distances to the others, shape (n, n − 1), in a unit of which P is independent."""
    # A quarter, so that no difference overflows.
    points = features.to(widest_float(features.device)) / 4
    points = _standardised(_directions(points, metric) if metric.is_angular else points)
    points = points.to(widest_float(device)).to(device)
    if metric.power != 2:
        norms = pairwise_norms(points, points, metric.power)
    else:  # by a matrix product, whose rounding would tell equal samples apart
        norms = torch.cdist(points, points)
        noise = math.sqrt(PRODUCT_ERROR * torch.finfo(points.dtype).eps) * points.norm(dim=1, keepdim=True)
        norms.masked_fill_(norms < noise, 0)
    return metric.from_norms(_off_diagonal(norms).to(dtype), 0)[0]


def _directions(points: Tensor, metric: Metric) -> Tensor:
    """Return unit vectors. As in a fit, those of length zero share a direction that no other has."""
    if metric.builtin == "correlation":
        points = points - points[:, :1]  # so that a constant sample is exactly zero
    points = points / nonzero(points.abs().amax(dim=1, keepdim=True))
    if metric.builtin == "correlation":
        points = points - points.mean(dim=1, keepdim=True)
    lengths = points.norm(dim=1, keepdim=True)
    return torch.cat([points / nonzero(lengths), (lengths == 0).to(points.dtype)], dim=1)


def _standardised(points: Tensor) -> Tensor:
    """Return the points around their middle, divided by the power of two that gives most a size near 1."""
    few = points[spaced(len(points), CENTRE_SAMPLES)].contiguous().sort(dim=0).values
    points = points - few[len(few) // 2]
    sizes = points.abs().amax(dim=1).sort().values
    usual = sizes[3 * (len(sizes) - 1) // 4]
    unit = nonzero(usual.where(usual > 0, sizes[-1])).log2().floor().exp2()
    return (points / unit).clamp(-FARTHEST, FARTHEST)


def _off_diagonal(square: Tensor) -> Tensor:
    """Return (n, n − 1): each row without its own column."""
    n = len(square)
    return square.flatten()[1:].view(n - 1, n + 1)[:, :-1].reshape(n, n - 1)


def _with_diagonal(rows: Tensor) -> Tensor:
    """Undo `_off_diagonal`, with zeros."""
    n = len(rows)
    return zero_padded(zero_padded(rows.view(n - 1, n), 0, 1).flatten(), 1, 0).view(n, n)


def _plain(option: Any) -> Any:
    """Return an option in Python's own numbers. The compiler takes NumPy's for data, and needs constants."""
    if type(option) in (list, tuple):
        return type(option)(map(_plain, option))
    return (
        option.tolist()
        if hasattr(option, "tolist") and not getattr(option, "requires_grad", False)
        else option
    )


def _check_coordinates(coordinates: object) -> None:
    if not isinstance(coordinates, Tensor):
        found = type(coordinates).__name__
    elif coordinates.dim() != 2 or not coordinates.is_floating_point():
        found = f"{coordinates.dtype} of shape {tuple(coordinates.shape)}"
    else:
        return
    raise ValueError(
        f"coordinates must be a 2-D float tensor of shape (n_samples, n_components). Got {found}."
    )
