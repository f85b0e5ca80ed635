"""A TorchTSNE's parameters, checked and frozen for one fit."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields
from typing import Any, Literal

import numpy as np
import torch

from torch_tsne.core.constraints import check_method, check_parameters
from torch_tsne.core.metrics import Metric
from torch_tsne.utils.warnings import warn

Auto = Literal["auto"]


@dataclass(frozen=True, kw_only=True)
class TSNEParams:
    """`TorchTSNE` documents each. Here `max_iter` includes `n_iter`, and `metric` includes `metric_params`."""

    n_components: int
    perplexity: float | Sequence[float]
    early_exaggeration: float
    early_exaggeration_iter: int | Auto
    exaggeration: float
    global_weight: float | Auto
    target_weight: float
    target_type: Literal["auto", "classes", "numeric"]
    density_weight: float
    learning_rate: float | Auto
    max_iter: int | None
    momentum: float | Sequence[float] | Auto
    n_iter_without_progress: int
    min_grad_norm: float
    metric: Metric
    init: Any  # a name, or coordinates
    pca_components: int | None
    method: Literal["auto", "exact", "fft", "barnes_hut"]
    angle: float
    neighbors: Literal["auto", "exact", "approximate"]
    gradient: Literal["analytic", "autograd"]
    variant: Literal["tsne", "symmetric_sne", "sne"]
    dof: float
    device: str | torch.device
    backend: Literal["auto", "torch", "numba", "triton"]
    dtype: str | torch.dtype
    warm_start: bool
    anchor_weight: float
    callbacks: tuple[Callable[..., Any], ...]
    callback_every: int
    distributed: Any  # a flag, or a process group
    random_state: int | np.random.RandomState | np.random.Generator | None
    verbose: int
    n_jobs: int | None

    @classmethod
    def checked(cls, **values: Any) -> "TSNEParams":
        """Return an estimator's parameters, or raise a ValueError that names the first bad one."""
        check_parameters(**values)
        check_method(values["method"], values["n_components"], values["variant"])
        n_iter, callbacks = values.pop("n_iter"), values["callbacks"]
        if n_iter not in (None, "deprecated"):
            if values["max_iter"] not in (None, n_iter):
                raise ValueError(
                    f"n_iter={n_iter} is the older spelling of max_iter={values['max_iter']}, and they differ. "
                    "Set one."
                )
            values["max_iter"] = n_iter
        values["metric"] = Metric(values["metric"], values.pop("metric_params"))
        if values["metric"].is_precomputed and values["pca_components"] is not None:
            raise ValueError(
                'pca_components needs features, and metric="precomputed" gives distances. Leave it at None.'
            )
        if values["metric"].is_precomputed and values["target_weight"]:
            raise ValueError(
                'target_weight needs features that predict the labels, and metric="precomputed" gives distances. '
                "Pass the features as X, and your own neighbours as knn_graph."
            )
        if values["metric"].needs_original_features and values["pca_components"] is not None:
            warn(
                f"metric={values['metric'].name!r} means nothing on principal components. Leave pca_components at None."
            )
        values["anchor_weight"] = 1.0 if values["anchor_weight"] == "auto" else float(values["anchor_weight"])
        values["callbacks"] = (callbacks,) if callable(callbacks) else tuple(callbacks or ())
        return cls(**values)


def parameters_of(estimator: Any) -> dict[str, Any]:
    """Return TorchTSNE's parameters. Unlike `get_params`, this does not depend on what a subclass's __init__ names."""
    names = (*(field.name for field in fields(TSNEParams)), "n_iter", "metric_params")
    return {name: getattr(estimator, name) for name in names}
