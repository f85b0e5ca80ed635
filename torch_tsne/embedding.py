"""The embedding as a torch module."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn
from torch.autograd.function import once_differentiable

from torch_tsne import legacy
from torch_tsne.affinities import Affinities
from torch_tsne.core.constraints import check_method, check_parameters
from torch_tsne.core.params import TSNEParams
from torch_tsne.core.threads import resolve_threads
from torch_tsne.initialization import given_start
from torch_tsne.kernels import select_kernels
from torch_tsne.kernels.layouts import SparseRows
from torch_tsne.objective import make_repulsion, resolve_method, warn_if_quadratic
from torch_tsne.objective.kl import KLDivergence
from torch_tsne.utils.devices import DTYPES
from torch_tsne.utils.isolation import isolate_torch_state
from torch_tsne.utils.tensors import inverse_permutation, take_rows, widest_float

MODULE_OPTIONS = ("gradient", "method", "variant", "dof", "angle", "backend", "n_jobs")


class _AnalyticKL(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, coordinates: Tensor, divergence: KLDivergence) -> Tensor:
        gradient, kl = divergence.analytic(coordinates, 1.0, with_kl=True)
        ctx.save_for_backward(gradient)
        assert kl is not None
        return kl

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor, None]:
        return upstream * ctx.saved_tensors[0], None


class TSNEEmbedding(nn.Module):
    """An embedding whose call returns its KL(P‖Q), for any torch optimiser to minimise.

    The loss is that of textbook t-SNE. The long links of `global_weight` belong to a fit, and not to its module.

    Parameters
    ----------
    P : Affinities
        From `joint_probabilities`. The module starts on its device.
    init : array or tensor of shape (n_samples, n_components)
        The coordinates to start from. They are copied, and the module takes their float type.
    gradient : "analytic" or "autograd"
        The formula in fused kernels, or torch's own differentiation of the loss.
    method : "auto", "exact", "fft" or "barnes_hut"
        The repulsion. "exact" is all pairs.
    variant, dof, angle, backend, n_jobs
        As in `TorchTSNE`. Each option is also an attribute, and setting it takes effect at the next call.

    Attributes
    ----------
    coordinates : nn.Parameter of shape (n_samples, n_components)
        The only parameter, and the whole of `state_dict()`.
    """

    _starts: Tensor
    _columns: Tensor
    _values: Tensor
    _order: Tensor | None
    _knows_cost = False  # whether the caller has had any warning that these options call for

    def __init__(
        self,
        P: Affinities,
        init: Any,
        *,
        gradient: str = "analytic",
        method: str = "auto",
        variant: str = "tsne",
        dof: float = 1.0,
        angle: float = 0.5,
        backend: str = "auto",
        n_jobs: int | None = None,
    ) -> None:
        super().__init__()
        if not isinstance(P, Affinities):
            raise ValueError(f"P must be the result of joint_probabilities, and is a {type(P).__name__}.")
        self.gradient, self.method, self.variant, self.dof = gradient, method, variant, dof
        self.angle, self.backend, self.n_jobs = angle, backend, n_jobs
        rows, device = P._rows, P.sigmas.device
        with isolate_torch_state():
            start = given_start(
                init, len(P), None, device, None if widest_float(device) == torch.float64 else torch.float32
            )
            check_method(method, start.shape[1], variant)
            self.coordinates = nn.Parameter(start)
            buffers = {
                "starts": rows.starts,
                "columns": rows.columns,
                "values": rows.values.to(start.dtype),
                "order": P._order,
            }
        for name, buffer in buffers.items():
            self.register_buffer(f"_{name}", buffer, persistent=False)
        self._first, self._comm, self._conditional_entropy = rows.first, P._comm, P._conditional_entropy
        self._cached: KLDivergence | None = None

    @classmethod
    def for_fit(cls, P: Affinities, init: Tensor, params: TSNEParams) -> "TSNEEmbedding":
        """Return the module that a fit trains. Every rank starts from rank 0's coordinates."""
        module = cls(P, P._comm.broadcast(init), **{name: getattr(params, name) for name in MODULE_OPTIONS})
        module._knows_cost = True  # a fit warns before any work
        return module

    def forward(self) -> Tensor:
        """Return KL(P‖Q), a scalar."""
        wants_graph = torch.is_grad_enabled()
        with isolate_torch_state(grad=wants_graph):
            objective = self.objective
            objective.adapt(self.coordinates, moving=False)
            if self.gradient == "autograd" and wants_graph:
                return objective.differentiable(self.coordinates, 1.0, with_kl=False)[0]
            return _AnalyticKL.apply(self.coordinates, objective)

    def compute_gradient(
        self, exaggeration: float, with_kl: bool, mixture: SparseRows | None = None
    ) -> Tensor | None:
        """Do what `self().backward()` does, with exaggeration and on the present FFT grid. Return the KL if wanted.

        A fit's `mixture` of P and the long links attracts in P's place, and the KL is still that of plain P. Its
        logarithms cost as much as the attraction, so a fit asks for it only now and then.
        """
        y = self.coordinates
        if self.gradient == "analytic":
            y.grad, kl = self.objective.analytic(y, exaggeration, with_kl, mixture)
            return kl
        with torch.enable_grad():
            loss, kl = self.objective.differentiable(y, exaggeration, with_kl, mixture)
            (y.grad,) = torch.autograd.grad(loss, y)
        return kl

    @property
    def objective(self) -> KLDivergence:
        """The loss behind the module, made on first use."""
        if self._cached is None:
            self._cached = self._make_objective()
        return self._cached

    @contextmanager
    def in_order_of_p(self) -> Iterator[Callable[[], Tensor]]:
        """Hold the coordinates in the order of P's rows for a while, which spares each iteration two permutations.

        Yield a function that returns them in the caller's order.
        """
        y, order = self.coordinates.detach(), self._order
        if order is None:
            yield lambda: y
            return
        restored = partial(take_rows, y, inverse_permutation(order))
        y.copy_(take_rows(y, order))
        self._order, self._cached = None, None
        try:
            yield restored
        finally:
            y.copy_(restored())
            self._order, self._cached = order, None

    def reset_objective(self) -> None:
        """Forget the FFT grids of earlier calls, so that the next is that of a new module."""
        self._cached = None

    def resolved_method(self) -> str:
        """Return the method that the repulsion uses where the module is now."""
        y = self.coordinates
        kernels = select_kernels(self.backend, y.device, 1)
        return resolve_method(self.method, y.shape, self.variant, kernels, y.device)

    def _make_objective(self) -> KLDivergence:
        y = self.coordinates
        if y.dtype not in DTYPES.values():
            raise ValueError(
                f"TSNEEmbedding works in float32 or float64, and its coordinates are {y.dtype}. Call .float()."
            )
        check_method(self.method, y.shape[1], self.variant)
        P = SparseRows(self._starts, self._columns, self._values, self._first)
        if P.rows != self._comm.share(len(y)):
            raise RuntimeError(
                "This module holds one rank's share of P, and its process group is gone. Fit again."
            )
        kernels = select_kernels(self.backend, y.device, resolve_threads(self.n_jobs))
        if not self._knows_cost:
            warn_if_quadratic(self, y.shape, kernels, y.device)
            self._knows_cost = True
        repulsion = make_repulsion(
            self.resolved_method(), self.variant, self.dof, self.angle, kernels, self._comm
        )
        return KLDivergence(
            P, self._order, repulsion, self._conditional_entropy if self.variant == "sne" else None
        )

    def __setattr__(self, name: str, value: Any) -> None:
        if name in MODULE_OPTIONS:
            check_parameters(**{name: value})
            value = float(value) if name in ("dof", "angle") else value
        super().__setattr__(name, value)
        if name in (*MODULE_OPTIONS, "coordinates"):
            self.reset_objective()
            self._knows_cost = False

    def extra_repr(self) -> str:
        return f"shape={tuple(self.coordinates.shape)}, gradient={self.gradient!r}, method={self.method!r}"

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> "TSNEEmbedding":
        self.reset_objective()
        before = {name: buffer for name, buffer in self._buffers.items() if buffer is not None}
        super()._apply(fn, recurse)
        # P would not survive a cast to half precision, nor its indices any cast.
        for name, old in before.items():
            new = getattr(self, name)
            if new.dtype != old.dtype and not (old.is_floating_point() and new.dtype in DTYPES.values()):
                setattr(self, name, old.to(new.device))
        return self

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "_cached": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(legacy.renamed(state))
