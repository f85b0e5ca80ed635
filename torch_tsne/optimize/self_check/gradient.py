"""How far a sample of the gradient's rows is from the formula on the CPU."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torch_tsne.core import Context
from torch_tsne.distributed.communicator import SINGLE_PROCESS
from torch_tsne.kernels import Kernels, similarity
from torch_tsne.kernels.plain.pairs import squared_length
from torch_tsne.objective import Objective, make_repulsion
from torch_tsne.objective.fft import FFTRepulsion
from torch_tsne.objective.repulsion import Repelled
from torch_tsne.optimize.self_check.sampling import SAMPLES, TOLERANCE, drawn, entries_of
from torch_tsne.utils.memory import in_blocks
from torch_tsne.utils.tensors import CPU, nonzero

Z_ROWS, Z_COLUMNS = 1024, 8192  # the pairs from which Z is estimated
SOURCES = 4096  # that the checked samples meet at once, which stays in the caches
COARSE = 0.03  # an error in the repulsion that the FFT grid or the tree explains


def gradient_error(kl: Objective, gradient: str, y: Tensor, context: Context) -> float:
    """Return the larger relative error of the gradient's two parts, which at the optimum cancel."""
    P, evaluate = kl.attraction.graph, getattr(kl, gradient)
    gradients = [evaluate(y, exaggeration).gradient.cpu().double() for exaggeration in (0.0, 1.0)]
    rows = drawn(len(P.share.rows), SAMPLES, "gradient", context)
    if not len(rows):
        return 0.0
    y, own, dof = y.cpu().double(), rows + P.share.first, kl.attraction.dof
    pulls = []
    for i, (j, p) in zip(own, entries_of(P, rows), strict=True):
        offset = y[i] - y[j]
        pulls.append((p * similarity.slope(offset.square().sum(dim=1), dof)) @ offset)
    pull = 4 * torch.stack(pulls) * kl.attraction.mass
    push = gradients[0][own]
    attraction = (gradients[1][own] - push - pull).norm() / nonzero(pull.norm() + TOLERANCE * push.norm())
    floor = TOLERANCE * pull.norm(dim=1).median()
    return float(torch.maximum(attraction, _repulsion_error(kl, y, own, push, floor, context)))


def _repulsion_error(
    kl: Objective, y: Tensor, rows: Tensor, found: Tensor, floor: Tensor, context: Context
) -> Tensor:
    exact, uncertainty = _exact_repulsion(kl, y, rows, context)

    def error(of: Tensor, against: Tensor, leeway: float) -> Tensor:
        """Return the usual error once `against` is scaled, within the leeway, to fit."""
        ratio = ((of * against).sum(dim=1) / nonzero(against.square().sum(dim=1))).median()
        gap = of - against * ratio.clamp(1 - leeway, 1 + leeway)
        return gap.norm(dim=1).median() / nonzero(against.norm(dim=1).median() + floor)

    first = error(found, exact, 4 * uncertainty)
    if kl.forces.method not in ("fft", "barnes_hut"):
        return first
    if first <= COARSE:
        return torch.zeros_like(first)
    # The method may simply be that coarse on this embedding. Then it is as coarse on the CPU.
    repelled = _same_method_on_cpu(kl, y.to(context.dtype))
    usual = error((-4 * repelled.force[rows] / repelled.z).double(), exact, 4 * uncertainty)
    return first if first > 3 * usual + COARSE else torch.zeros_like(first)


def _same_method_on_cpu(kl: Objective, y: Tensor) -> Repelled:
    """The FFT grid must be the device's: the CPU would choose another, with another error."""
    original, twin = kl.repulsion, make_repulsion(kl.forces, Kernels(), SINGLE_PROCESS)
    if isinstance(twin, FFTRepulsion) and isinstance(original, FFTRepulsion) and original.layout:
        twin._adopt(original.layout, y)
    twin.adapt(y, moving=False)
    return twin(y)


def _exact_repulsion(kl: Objective, y: Tensor, rows: Tensor, context: Context) -> tuple[Tensor, float]:
    """Return −4 Σj q g (yi − yj) for the rows, and the standard error of the Z in q, as a share of it."""
    n, dof = len(y), kl.attraction.dof
    everyone = torch.arange(n, device=CPU)

    def pairs(i: Tensor, j: Tensor, work: Callable[[Tensor, Tensor, Tensor], Tensor]) -> Tensor:
        """Return work(log w, g, yi − yj) by blocks of i, where no sample meets itself."""
        sources = y[j].T.contiguous()

        def block(start: int, stop: int) -> Tensor:
            offset = y[i[start:stop], :, None] - sources
            s = squared_length(list(offset.unbind(dim=1)))
            log_w = similarity.log_weight(s, dof).masked_fill_(i[start:stop, None] == j, -math.inf)
            return work(log_w, similarity.slope(s, dof), offset)

        return torch.cat(in_blocks(range(len(i)), 32 * sources.nbytes, CPU, block))

    def force(q: Tensor, g: Tensor, offset: Tensor) -> Tensor:
        return -4 * ((q * g)[:, None] * offset).sum(dim=2)

    if (
        kl.forces.variant == "sne"
    ):  # every sample has a Z of its own, and the others' must come from the device
        on_device = y.to(context.dtype).to(context.device)
        log_z = context.kernels.log_row_sums(on_device, range(n)).cpu().double()
        return pairs(
            rows,
            everyone,
            lambda log_w, g, offset: force((log_w.softmax(dim=1) + (log_w - log_z).exp()) / 2, g, offset),
        ), 0.0
    i, j = drawn(n, Z_ROWS, "Z rows", context), drawn(n, Z_COLUMNS, "Z columns", context)
    log_sums = pairs(i, j, lambda log_w, g, offset: log_w.logsumexp(dim=1))
    log_z = log_sums.logsumexp(dim=0) + math.log(n / len(i) * n / len(j))
    spread = float(log_sums.softmax(dim=0).std()) * math.sqrt(len(i) * (1 - len(i) / n))
    if dof == 1:
        return _cauchy_force(y.to(context.dtype), rows) * (-4 / log_z.exp()), spread
    return pairs(rows, everyone, lambda log_w, g, offset: force((log_w - log_z).exp(), g, offset)), spread


def _cauchy_force(y: Tensor, rows: Tensor) -> Tensor:
    """Return Σj w² (yi − yj). The default kernel needs no logarithms, which at a million samples take a second."""
    targets, total = y[rows].T[:, :, None], y.new_zeros(len(rows), y.shape[1], dtype=torch.float64)
    for sources in y.T.contiguous().split(SOURCES, dim=1):
        offsets = targets - sources[:, None]
        push = squared_length(list(offsets)).add_(1).square_().reciprocal_()
        total += offsets.mul_(push).sum(dim=2).T
    return total
