"""The embedding as a torch module."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn
from torch.autograd.function import once_differentiable

from torch_tsne import legacy
from torch_tsne.affinities import Affinities
from torch_tsne.affinities.graph import Graph
from torch_tsne.affinities.joint import graph_of, order_of
from torch_tsne.core.constraints import check_method, check_parameters
from torch_tsne.core.order import Order
from torch_tsne.initialization import given_start
from torch_tsne.kernels import select_kernels
from torch_tsne.kernels.layouts import SparseRows
from torch_tsne.objective import Objective, resolve_forces, warn_if_quadratic
from torch_tsne.utils.cores import resolve_threads
from torch_tsne.utils.devices import DTYPES
from torch_tsne.utils.isolation import isolate_torch_state
from torch_tsne.utils.tensors import widest_float

MODULE_OPTIONS = ("gradient", "method", "variant", "dof", "angle", "backend", "n_jobs")


class _AnalyticKL(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, y: Tensor, objective: Objective) -> Tensor:
        gradient, kl, _ = objective.analytic(y, 1.0, with_value=True)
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
        graph, device = graph_of(P), P.sigmas.device
        rows = graph.share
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
                "order": order_of(P).rows,
            }
        for name, buffer in buffers.items():
            self.register_buffer(f"_{name}", buffer, persistent=False)
        self._first, self._comm, self._conditional_entropy = rows.first, graph.comm, graph.conditional_entropy
        self._cached: Objective | None = None

    @classmethod
    def of(cls, P: Affinities, init: Tensor, options: dict[str, Any]) -> "TSNEEmbedding":
        """Return the module that holds a fit's result."""
        module = cls(P, init, **options)
        module._knows_cost = True  # a fit warns before any work
        return module

    def forward(self) -> Tensor:
        """Return KL(P‖Q), a scalar."""
        wants_graph = torch.is_grad_enabled()
        with isolate_torch_state(grad=wants_graph):
            objective = self.objective
            y = Order(self._order).inward(self.coordinates).contiguous()
            objective.adapt(y.detach(), moving=False)
            if self.gradient == "autograd" and wants_graph:
                return objective.value(y)[0]
            return _AnalyticKL.apply(y, objective)

    def compute_gradient(self, exaggeration: float, with_kl: bool) -> Tensor | None:
        """Do what `self().backward()` does, with exaggeration and on the present FFT grid. Return the KL if wanted."""
        attraction, order = self.objective.attraction, Order(self._order)
        y = order.inward(self.coordinates.detach()).contiguous()
        found = getattr(self.objective, self.gradient)(y, exaggeration)
        self.coordinates.grad = order.outward(found.gradient)
        return attraction.divergence(attraction.energy(y), found.repelled).detach() if with_kl else None

    @property
    def objective(self) -> Objective:
        """The loss behind the module, made on first use."""
        if self._cached is None:
            self._cached = self._make_objective()
        return self._cached

    def reset_objective(self) -> None:
        """Forget the FFT grids of earlier calls, so that the next is that of a new module."""
        self._cached = None

    def _make_objective(self) -> Objective:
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
        graph = Graph(P, len(y), self._comm, self._conditional_entropy)
        return Objective.of(graph, resolve_forces(self, y.shape, kernels, y.device), kernels)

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
