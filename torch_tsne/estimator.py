"""TorchTSNE, the scikit-learn estimator."""

import inspect
import os
from collections.abc import Callable, Sequence
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np
import torch
from sklearn.base import BaseEstimator, OneToOneFeatureMixin, TransformerMixin
from sklearn.utils.validation import check_is_fitted, validate_data

from torch_tsne import legacy, storage
from torch_tsne.core.constraints import check_parameters
from torch_tsne.core.context import context_for, make_context
from torch_tsne.core.matrix import Matrix
from torch_tsne.core.params import TSNEParams, parameters_of
from torch_tsne.core.threads import resolve_threads
from torch_tsne.fit import Fitted, build_index, fit
from torch_tsne.inputs.batches import concatenated
from torch_tsne.inputs.graph import read_graph
from torch_tsne.inputs.ranks import join_ranks
from torch_tsne.inputs.validation import as_input, as_matrix, feature_names, like_input
from torch_tsne.kernels.similarity import dof_of
from torch_tsne.neighbors.index import Index
from torch_tsne.optimize.callbacks import Callbacks
from torch_tsne.optimize.warm_start import Previous
from torch_tsne.plan import make_plan
from torch_tsne.results import State
from torch_tsne.transform import place
from torch_tsne.utils.devices import dtype_name
from torch_tsne.utils.isolation import isolate_torch_state


class TorchTSNE(TransformerMixin, BaseEstimator):
    """t-SNE on a CPU or a GPU. It takes every parameter of `sklearn.manifold.TSNE`.

    Parameters
    ----------
    n_components : int, default=2
        The dimension of the embedding. Above 3, the time grows with the square of the number of samples.
    perplexity : float or sequence of floats, default=30
        The effective number of neighbours of each sample. Several values give multiscale affinities. It is lowered,
        with a warning, if there are too few samples or a given graph has too few neighbours.
    early_exaggeration : float, default=12
        The factor on the attraction in the first iterations, while clusters form.
    early_exaggeration_iter : int or "auto", default="auto"
        The number of those iterations, over which the exaggeration eases off. "auto" is a tuned share of `max_iter`,
        and at most 250.
    exaggeration : float, default=1
        The factor on the attraction after early exaggeration. Larger values give more compact clusters.
    global_weight : float or "auto", default="auto"
        The share of the attraction that goes to long links, which join each sample to a few distant neighbours.
        They keep continuous shapes whole and clusters in their places. 0 is textbook t-SNE. "auto" is a tuned value,
        and 0 for `method="exact"`, for the Gaussian variants and where only a neighbour graph is known.
    learning_rate : float or "auto", default="auto"
        In scikit-learn's units. "auto" is n_samples / (4 · the current exaggeration), and rises up to fivefold as the
        embedding opens out. The Gaussian variants have lower rates of their own.
    max_iter, n_iter : int or None, default=None
        The number of iterations, early exaggeration included. None is a tuned number, a few hundred;
        setting `early_exaggeration_iter` then does not shorten the rest. `n_iter` is the older name.
    momentum : float, (early, late) or "auto", default="auto"
        "auto" is (0.8, 0.93), or 0.8 for the Gaussian variants. It passes from early to late as the embedding opens
        out. The last few iterations use the lower of the two, so that the embedding settles.
    n_iter_without_progress : int, default=300
        After early exaggeration, stop once the KL divergence has not fallen for this many iterations.
    min_grad_norm : float, default=1e-7
        Stop likewise once the gradient's norm times √n_samples is below this. Both are checked every 50 iterations.
    metric : str or callable, default="euclidean"
        "euclidean", "sqeuclidean", "cosine", "correlation", "manhattan" and "chebyshev" run on the device, and
        scikit-learn's other metrics on the CPU. A callable is given two samples and returns their distance. With
        "precomputed", X holds the distances.
    metric_params : dict or None, default=None
        Keyword arguments for the metric.
    init : "pca", "spectral", "random" or array of shape (n_samples, n_components), default="pca"
        Where the samples start. "spectral" uses the leading eigenvectors of the affinities' normalised Laplacian, and
        "pca" falls back to it for precomputed distances. An array is rescaled if it is too wide to optimise, and its
        far outliers are moved in; set `early_exaggeration_iter=0` to use it unchanged.
    pca_components : int or None, default=None
        Reduce X to at most this many features first, by PCA, or by truncated SVD if X is sparse.
    method : "auto", "exact", "fft" or "barnes_hut", default="auto"
        How the repulsion is computed. "auto" takes the quicker of all pairs and an FFT grid. "exact" uses all pairs
        for the affinities too, where the others keep 3 · perplexity neighbours of each sample.
    angle : float, default=0.5
        Barnes-Hut's trade of accuracy for speed. 0 is exact.
    neighbors : "auto", "exact" or "approximate", default="auto"
        How the nearest neighbours are searched. "auto" is approximate for large, dense inputs.
    gradient : "analytic" or "autograd", default="analytic"
        Both give the same gradient, and the analytic one is quicker.
    variant : "tsne", "symmetric_sne" or "sne", default="tsne"
        The last two are t-SNE's predecessors, with a Gaussian kernel in the embedding.
    dof : float, default=1
        The tail of t-SNE's kernel, (1 + d²/dof)^−dof. Lower values split clusters more finely.
    device : "auto", str or torch.device, default="auto"
        "auto" is X's accelerator, else CUDA where there is one, else the CPU.
    backend : "auto", "torch", "numba" or "triton", default="auto"
        Which kernels run. "auto" is the quickest that the device has.
    dtype : "float32" or "float64", default="float32"
        The type of the affinities and of the embedding.
    warm_start : bool, default=False
        Start a second fit on the same samples from the last embedding.
    callbacks : callable or sequence of callables, default=()
        Each is given a state with `iteration`, `kl_divergence` and `embedding`. Returning True stops the fit.
    callback_every : int, default=50
        The number of iterations between two calls.
    distributed : bool or process group, default=False
        Fit one embedding of the samples of all ranks.
    random_state : int, RandomState, Generator or None, default=None
        None draws fresh entropy. No global generator is ever used.
    verbose : int or bool, default=0
        Show progress bars.
    n_jobs : int or None, default=None
        The number of CPU threads. None follows `torch.get_num_threads()`, and −1 is every core. It never exceeds what
        the process's affinity mask and CPU quota allow.

    Attributes
    ----------
    embedding_ : array or tensor of shape (n_samples, n_components)
        A tensor on X's device if X was a tensor, or a stream of tensors.
    kl_divergence_ : float
        The KL divergence of `embedding_` from `affinities_`, without exaggeration or long links.
    n_iter_ : int
        The number of iterations that ran.
    learning_rate_ : float
        The learning rate of the first iteration.
    perplexity_ : float or tuple of floats
        The perplexity that was used.
    n_features_in_, feature_names_in_
        As in scikit-learn.
    affinities_ : Affinities
        The joint probabilities P, as from `joint_probabilities`.
    module_ : TSNEEmbedding
        The module that was trained.
    report_ : Report
        `device`, `backend`, `method`, `seconds`, `kl_history`, `neighbor_recall`, `affinity_recall` and `force_error`.
    """

    def __init__(
        self,
        n_components: int = 2,
        *,
        perplexity: float | Sequence[float] = 30.0,
        early_exaggeration: float = 12.0,
        early_exaggeration_iter: int | str = "auto",
        exaggeration: float = 1.0,
        global_weight: float | str = "auto",
        learning_rate: float | str = "auto",
        max_iter: int | None = None,
        n_iter: int | None = None,
        momentum: float | Sequence[float] | str = "auto",
        n_iter_without_progress: int = 300,
        min_grad_norm: float = 1e-7,
        metric: str | Callable[..., float] = "euclidean",
        metric_params: dict[str, Any] | None = None,
        init: Any = "pca",
        pca_components: int | None = None,
        method: str = "auto",
        angle: float = 0.5,
        neighbors: str = "auto",
        gradient: str = "analytic",
        variant: str = "tsne",
        dof: float = 1.0,
        device: str | torch.device = "auto",
        backend: str = "auto",
        dtype: str | torch.dtype = "float32",
        warm_start: bool = False,
        callbacks: Callable[[State], Any] | Sequence[Callable[[State], Any]] | None = (),
        callback_every: int = 50,
        distributed: Any = False,
        random_state: int | np.random.RandomState | np.random.Generator | None = None,
        verbose: int = 0,
        n_jobs: int | None = None,
    ) -> None:
        self.n_components = n_components
        self.perplexity = perplexity
        self.early_exaggeration = early_exaggeration
        self.early_exaggeration_iter = early_exaggeration_iter
        self.exaggeration = exaggeration
        self.global_weight = global_weight
        self.learning_rate = learning_rate
        self.max_iter = max_iter
        self.n_iter = n_iter
        self.momentum = momentum
        self.n_iter_without_progress = n_iter_without_progress
        self.min_grad_norm = min_grad_norm
        self.metric = metric
        self.metric_params = metric_params
        self.init = init
        self.pca_components = pca_components
        self.method = method
        self.angle = angle
        self.neighbors = neighbors
        self.gradient = gradient
        self.variant = variant
        self.dof = dof
        self.device = device
        self.backend = backend
        self.dtype = dtype
        self.warm_start = warm_start
        self.callbacks = callbacks
        self.callback_every = callback_every
        self.distributed = distributed
        self.random_state = random_state
        self.verbose = verbose
        self.n_jobs = n_jobs

    def fit(self, X: Any, y: Any = None, *, knn_graph: Any = None) -> "TorchTSNE":
        """Embed the samples of X.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features), or an iterable of such batches
            An array, a tensor, a sparse matrix, a memory map, a table, a column of vectors or a DataLoader. With
            `metric="precomputed"` it holds distances: a square matrix, one triangle, a condensed vector or a sparse
            graph, with infinity for "not connected".
        y : ignored
        knn_graph : sparse matrix of shape (n_samples, n_samples), or (indices, distances), optional
            Your own nearest neighbours, which replace the search. The two arrays have shape (n_samples, n_neighbors)
            and may come in either order. A sample may be among its own neighbours, and an index of −1 or an infinite
            distance marks a missing one. X still serves the initialisation, the long links and `transform`.
        """
        self._fit(X, knn_graph)
        return self

    def fit_transform(self, X: Any, y: Any = None, *, knn_graph: Any = None) -> Any:
        """Fit as `fit` does, and return the embedding. In a distributed fit, return this rank's samples of it."""
        own_rows = self._fit(X, knn_graph)
        with isolate_torch_state():
            return self.embedding_[own_rows]

    def transform(self, X: Any) -> Any:
        """Place new samples in the fitted embedding, each on its own. The embedding does not move.

        X is anything that `fit` takes. With `metric="precomputed"`, it holds each new sample's distances to the
        fitted ones.
        """
        check_is_fitted(self)
        used = ("neighbors", "device", "backend", "n_jobs", "verbose")
        check_parameters(**{name: getattr(self, name) for name in used})
        X, index = concatenated(X, bool(self.verbose)), self._index
        with isolate_torch_state(threads=resolve_threads(self.n_jobs)):
            allow_nan = index.metric.allows_nan and index.projection is None
            queries = as_matrix(X, min_rows=1, finite=index.rows is not None, allow_nan=allow_nan)
            is_table = feature_names(X, queries) is not None and hasattr(X, "columns")
            validate_data(self, X if is_table else queries.source, skip_check_array=True, reset=False)
            y = self.module_.coordinates.detach()
            device = y.device if self.device == "auto" and y.device.type != "cpu" else self.device
            context = make_context(X, device, y.dtype, self.backend, self.n_jobs, verbose=self.verbose)
            dof = dof_of(self.module_.variant, self.module_.dof)
            y, perplexity = y.to(context.device), np.min(self.perplexity_)
            return like_input(place(queries, index, y, perplexity, dof, context, self.neighbors), X)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fitted model to one file, atomically. It holds the fitted samples, but not the callbacks."""
        check_is_fitted(self)
        storage.save(self, path)

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "TorchTSNE":
        """Read a model that `save` wrote, onto the CPU if its device is missing. No code in the file is run."""
        parameters, attributes = storage.load(path)
        named = inspect.signature(cls).parameters  # a subclass may be older than some parameters
        estimator = cls(**{name: value for name, value in parameters.items() if name in named})
        estimator.__dict__.update(parameters, **attributes)
        return estimator

    def get_feature_names_out(self, input_features: Any = None) -> np.ndarray:
        """Return "tsne0", "tsne1" and so on, as scikit-learn's TSNE does."""
        check_is_fitted(self)
        OneToOneFeatureMixin.get_feature_names_out(self, input_features)  # only for its check of the names
        return np.array([f"tsne{axis}" for axis in range(self.embedding_.shape[1])], dtype=object)

    def _fit(self, X: Any, knn_graph: Any = None, index: Index | None = None) -> slice:
        """Return where X's samples are in the embedding. A fit that fails leaves the estimator as it was."""
        parameters = parameters_of(self)
        resumes = hasattr(self, "module_") and self.warm_start
        previous = Previous(self.module_.coordinates, self.kl_divergence_) if resumes else None
        if self.distributed is False:
            params = TSNEParams.checked(**parameters)
            X = concatenated(X, bool(params.verbose))
            with isolate_torch_state(threads=resolve_threads(params.n_jobs)):
                context, matrix, own_rows = context_for(X, params), as_input(X, params.metric), slice(None)
        else:
            X, matrix, params, context, own_rows = join_ranks(
                X, parameters, bool(resumes), knn_graph is not None
            )
        with isolate_torch_state(threads=resolve_threads(params.n_jobs)):
            if previous is not None:
                params = replace(params, init=previous.as_init(len(matrix), params.n_components, context))
            plan = make_plan(params, matrix, context)
            if knn_graph is not None:
                knn_graph = read_graph(knn_graph, matrix, own_rows, params.metric, context.comm)
            index = index or build_index(matrix, plan, context, knn_graph)
            fitted = fit(index, plan, context, Callbacks.of(X, params, context.comm), previous)
            self._keep(X, matrix, fitted)
        return own_rows

    def _keep(self, X: Any, matrix: Matrix, fitted: Fitted) -> None:
        self.__dict__.pop("feature_names_in_", None)
        if (names := feature_names(X, matrix)) and all(isinstance(name, str) for name in names):
            self.feature_names_in_ = np.array(names, dtype=object)
        self.n_features_in_ = matrix.shape[1]
        self.module_, self.affinities_, self.report_ = fitted.module, fitted.P, fitted.report
        self.embedding_ = like_input(fitted.module.coordinates, X)
        self.n_iter_, self.kl_divergence_ = fitted.report.kl_history[-1]
        self.learning_rate_ = fitted.learning_rate
        self.perplexity_ = (
            fitted.perplexities[0] if isinstance(self.perplexity, Real) else fitted.perplexities
        )
        self._index = fitted.index

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        tags.input_tags.allow_nan = self.metric == "nan_euclidean"
        tags.input_tags.pairwise = tags.input_tags.positive_only = self.metric == "precomputed"
        tags.transformer_tags.preserves_dtype = [dtype_name(self.dtype)]
        return tags

    def __sklearn_clone__(self) -> "TorchTSNE":
        """A process group cannot be copied, so a clone shares it."""
        alone = object.__new__(type(self))
        alone.__dict__.update(vars(self), distributed=False)
        return BaseEstimator.__sklearn_clone__(alone).set_params(distributed=self.distributed)

    def __getstate__(self) -> dict[str, Any]:
        """Pickles hold CPU tensors only, so that they open on any machine."""
        state = {name: value for name, value in super().__getstate__().items() if name not in storage.PACKED}
        state["distributed"] = (
            self.distributed if isinstance(self.distributed, int) else bool(self.distributed)
        )
        state["init"] = self.init.detach().cpu() if isinstance(self.init, torch.Tensor) else self.init
        return {**state, "_packed": storage.pack(self)} if hasattr(self, "module_") else state

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = {**legacy.ADDED_PARAMETERS, **state}
        if "_packed" in state:
            attributes = storage.unpack(state.pop("_packed"))
            state = {**storage.portable(state), **attributes}
        super().__setstate__(state)


def fit_each(X: Any, estimators: Sequence[TorchTSNE]) -> None:
    """Fit a sweep's estimators to X. They share one PCA, and one search for the most neighbours that any needs."""
    params = max(
        (TSNEParams.checked(**parameters_of(each)) for each in estimators),
        key=lambda each: (each.method == "exact", np.max(each.perplexity)),
    )
    with isolate_torch_state(threads=resolve_threads(params.n_jobs)):
        context, matrix = context_for(X, params), as_input(X, params.metric)
        plan = make_plan(params, matrix, context)
        index = build_index(matrix, plan, context)
        index = replace(index.private(context.device), known=index.neighbors(plan.search, context))
    for estimator in estimators:
        estimator._fit(X, index=index)
