"""TorchTSNE, the scikit-learn estimator."""

import inspect
import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from numbers import Real
from typing import Any

import numpy as np
import torch
from sklearn.base import BaseEstimator, OneToOneFeatureMixin, TransformerMixin
from sklearn.utils.validation import check_is_fitted, validate_data

from torch_tsne import conversion, legacy, storage
from torch_tsne.core import Matrix
from torch_tsne.core.constraints import check_parameters
from torch_tsne.core.context import Context, context_for, make_context
from torch_tsne.core.params import TSNEParams, parameters_of
from torch_tsne.fit import Fitted, fit
from torch_tsne.inputs.batches import concatenated
from torch_tsne.inputs.ranks import join_ranks, whole_anchors, whole_graph, whole_targets
from torch_tsne.inputs.targets import read_targets
from torch_tsne.inputs.validation import as_input, as_matrix, check_columns, feature_names, like_input
from torch_tsne.kernels.similarity import dof_of
from torch_tsne.memory_check import build_index
from torch_tsne.neighbors.index import Index
from torch_tsne.neighbors.novelty import novelty
from torch_tsne.optimize.anchoring import Anchors
from torch_tsne.optimize.callbacks import Callbacks
from torch_tsne.plan import make_plan
from torch_tsne.results import State
from torch_tsne.transform import place
from torch_tsne.update import update
from torch_tsne.utils.cores import resolve_threads
from torch_tsne.utils.devices import dtype_name
from torch_tsne.utils.isolation import isolate_torch_state
from torch_tsne.utils.memory import out_of_memory_in


class TorchTSNE(TransformerMixin, BaseEstimator):
    """t-SNE on a CPU or a GPU. It takes every parameter of `sklearn.manifold.TSNE`.

    Parameters
    ----------
    n_components : int, default=2
        The dimension of the embedding. 5 suits clustering.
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
        The weight of long links to a few distant samples, which keep shapes whole, and of the layout term, which
        puts clusters at their relative distances. 0 is textbook t-SNE. "auto" is a tuned value,
        and 0 for `method="exact"`, for the Gaussian variants and where only a neighbour graph is known.
    target_weight : float, default=0
        From 0 to 1, with 0.5 recommended. Above 0, `fit(X, y)` draws together the samples for which a linear model
        predicts the same label, so unlabelled and new samples gain as much as labelled ones. At 0, y is ignored.
    target_type : "auto", "classes" or "numeric", default="auto"
        What y holds. "auto" takes text for classes and fractions for a numeric target. It guesses for whole numbers,
        and warns if it is unsure.
    density_weight : float, default=0
        From 0 to 1, with 0.5 recommended. Above 0, dense regions of X come out dense.
    learning_rate : float or "auto", default="auto"
        In scikit-learn's units. "auto" is n_samples / (4 · the current exaggeration), and rises up to fivefold as the
        embedding expands. The Gaussian variants have lower rates of their own.
    max_iter, n_iter : int or None, default=None
        The number of iterations, early exaggeration included. None is a few hundred, or 1,000 at a fixed rate;
        setting `early_exaggeration_iter` then does not shorten the rest. `n_iter` is the older name.
    momentum : float, (early, late) or "auto", default="auto"
        "auto" is (0.8, 0.93), and less for the Gaussian variants or a high fixed rate. It passes from early to late
        as the embedding expands. The last few iterations use the lower of the two, so that the embedding settles.
    n_iter_without_progress : int, default=300
        After early exaggeration, stop once the loss has not fallen for this many iterations.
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
        How the repulsion is computed. "auto" takes the quickest of all pairs, an FFT grid and a tree. "exact" uses
        all pairs for the affinities too, where the others keep 3 · perplexity neighbours of each sample.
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
        Anchor each further fit of the same samples to the last embedding, so that only what has changed moves.
        If that no longer suits the features, the fit begins afresh, and `report_.restarted` says so.
    anchor_weight : float or "auto", default="auto"
        How firmly anchors hold, also those of `warm_start` and `update`. "auto" is 1, which keeps their arrangement
        as far as the neighbours allow, at the embedding's own size. 0 only starts there. Larger values hold their
        size too, and `float("inf")` pins each sample to exactly its anchor.
    callbacks : callable or sequence of callables, default=()
        Each is given a state with `iteration`, `kl_divergence` and `embedding`. Returning True stops the fit.
    callback_every : int, default=50
        The number of iterations between two calls.
    distributed : bool or process group, default=False
        Fit one embedding of the samples of all ranks.
    random_state : int, RandomState, Generator or None, default=None
        None is a new seed for each fit. No global generator is ever used.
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
        The KL divergence of `embedding_` from `affinities_`, without exaggeration, long links or other terms.
    n_iter_ : int
        The number of iterations that ran.
    learning_rate_ : float
        The learning rate of the first iteration.
    perplexity_ : float or tuple of floats
        The perplexity that was used.
    target_type_ : "classes", "numeric" or None
        What y was taken for, which `update` keeps. None if the fit did not use y.
    n_features_in_, feature_names_in_
        As in scikit-learn.
    affinities_ : Affinities
        The joint probabilities P, as from `joint_probabilities`.
    module_ : TSNEEmbedding
        The module that was trained.
    report_ : Report
        `device`, `backend`, `method`, `seconds`, `kl_history`, `neighbor_recall`, `affinity_recall`, `force_error` and
        `restarted`.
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
        target_weight: float = 0,
        target_type: str = "auto",
        density_weight: float = 0,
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
        anchor_weight: float | str = "auto",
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
        self.target_weight = target_weight
        self.target_type = target_type
        self.density_weight = density_weight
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
        self.anchor_weight = anchor_weight
        self.callbacks = callbacks
        self.callback_every = callback_every
        self.distributed = distributed
        self.random_state = random_state
        self.verbose = verbose
        self.n_jobs = n_jobs

    @property
    def target_type_(self) -> str | None:
        check_is_fitted(self)
        return None if self._index.guide is None else self._index.guide.model.kind

    def fit(self, X: Any, y: Any = None, *, knn_graph: Any = None, anchors: Any = None) -> "TorchTSNE":
        """Embed the samples of X.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features), or an iterable of such batches
            An array, a tensor, a sparse matrix, a memory map, a table, a column of vectors or a DataLoader. With
            `metric="precomputed"` it holds distances: a square matrix, one triangle, a condensed vector or a sparse
            graph, with infinity for "not connected".
        y : array of shape (n_samples,), optional
            Used only with `target_weight`: classes as whole numbers or text, or a numeric target. −1, None and NaN
            are unlabelled. In a distributed fit, a rank gives those of its own samples.
        knn_graph : sparse matrix of shape (n_samples, n_samples), or (indices, distances), optional
            Your own nearest neighbours, which replace the search. The two arrays have shape (n_samples, n_neighbors)
            and may come in either order. A sample may be among its own neighbours, and an index of −1 or an infinite
            distance marks a missing one. X still serves the initialisation, the long links and `transform`.
        anchors : array of shape (n_samples, n_components), optional
            Where each sample should stay, as firmly as `anchor_weight` says. A row of NaN is free. They replace those
            of a warm start. In a distributed fit, a rank gives those of its own samples or of all.
        """
        with out_of_memory_in("The fit"):
            self._fit(X, y, knn_graph, anchors)
        return self

    def fit_transform(self, X: Any, y: Any = None, *, knn_graph: Any = None, anchors: Any = None) -> Any:
        """Fit as `fit` does, and return the embedding. In a distributed fit, return this rank's samples of it."""
        with out_of_memory_in("The fit"):
            own_rows = self._fit(X, y, knn_graph, anchors)
        with isolate_torch_state():
            return self.embedding_[own_rows]

    def transform(self, X: Any) -> Any:
        """Place new samples in the fitted embedding, each on its own. The embedding does not move.

        X is anything that `fit` takes. With `metric="precomputed"`, it holds each new sample's distances to the
        fitted ones.
        """
        with self._new_samples(X) as (X, queries, context):
            dof, perplexity = dof_of(self.module_.variant, self.module_.dof), np.min(self.perplexity_)
            y = self.module_.coordinates.detach().to(context.device)
            return like_input(place(queries, self._index, y, perplexity, dof, context, self.neighbors), X)

    def novelty(self, X: Any) -> Any:
        """Return how unlike the fitted samples each of X is: about 1 if it is like them, and more the less it is.

        That is a sample's mean distance to its 15 nearest fitted samples, over the same figure for those 15. Copies
        count once, and what `pca_components` drops counts too. X is as for `transform`, and the result has
        shape (n_samples,).
        """
        with self._new_samples(X) as (X, queries, context):
            return like_input(novelty(queries, self._index, self.neighbors, context).to(context.dtype), X)

    def inverse_transform(self, Y: Any) -> Any:
        """Return typical features for the places Y, shape (n_places, n_features), in X's own columns and units.

        Each row is a weighted mean of the fitted samples nearest on the map, and is dense even if X was sparse.
        """
        check_is_fitted(self)
        with isolate_torch_state(), out_of_memory_in("inverse_transform"):
            return conversion.inverse_transform(Y, self._index, self.module_.coordinates.detach())

    def to_module(self, max_points: int | None = None) -> torch.nn.Module:
        """Return the fitted map as a differentiable, exportable module, from features to places.

        It holds its own copy of the fitted samples, PCA and model of the labels, on the model's device.

        Parameters
        ----------
        max_points : int, optional
            Merge similar samples until at most so many are left. A quarter of them places almost as well as all.
        """
        check_is_fitted(self)
        with isolate_torch_state(), out_of_memory_in("to_module"):
            return conversion.to_module(self._index, self.module_.coordinates.detach(), max_points)

    def update(self, X_new: Any, y: Any = None) -> "TorchTSNE":
        """Add samples to the fitted embedding, whose own samples stay nearly where they are.

        `embedding_` then has the old samples, followed by the new. An update that fails or is interrupted leaves the
        model as it was. Like `transform`, it runs in this process alone.

        Parameters
        ----------
        X_new : array-like of shape (n_new, n_features)
            Anything that `fit` takes, but precomputed distances. The fitted PCA is applied to it.
        y : array of shape (n_new,), optional
            As for `fit`. With `target_weight`, the model of the labels is fitted again, to the old and the new.
        """
        check_is_fitted(self)
        params = TSNEParams.checked(**parameters_of(self))
        if self._index.rows is None:
            raise ValueError(
                'update needs features, and a model with metric="precomputed" has kept no distances. Fit all the '
                "distances with anchors=: the old embedding, followed by a row of NaN for each new sample."
            )
        with self._new_samples(X_new, self.random_state) as (_, new, context):
            last = self._last_embedding(len(self.embedding_), params, context, "update")
            callbacks = Callbacks.of(self.embedding_, params)
            kind = self.target_type_ or params.target_type
            targets = read_targets(y, len(new), kind) if params.target_weight else None
            fitted = update(new, targets, self._index, last, params, context, callbacks)
            self.__dict__.update(self._attributes(fitted, self.embedding_))
        return self

    def save(self, path: str | os.PathLike[str], *, all_ranks: bool = False) -> None:
        """Write the fitted model to one file, atomically. It holds the fitted samples, but not the callbacks.

        With `all_ranks`, every rank of a distributed fit calls this, and rank 0 writes. Only that can save a model
        whose samples were too large for one rank.
        """
        check_is_fitted(self)
        with out_of_memory_in("save"):
            (storage.save_together if all_ranks else storage.save)(self, path)

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "TorchTSNE":
        """Read a model that `save` wrote, onto the CPU if its device is missing. No code in the file is run."""
        with out_of_memory_in("load"):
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

    def _fit(
        self, X: Any, y: Any = None, knn_graph: Any = None, anchors: Any = None, index: Index | None = None
    ) -> slice:
        """Return where X's samples are in the embedding. A fit that fails leaves the estimator as it was."""
        parameters = parameters_of(self)
        resumes = hasattr(self, "module_") and bool(self.warm_start)
        if self.distributed is False:
            params = TSNEParams.checked(**parameters)
            X = concatenated(X, bool(params.verbose))
            with isolate_torch_state(threads=resolve_threads(params.n_jobs)):
                context, matrix, own_rows = context_for(X, params), as_input(X, params.metric), slice(None)
        else:
            X, matrix, params, context, own_rows = join_ranks(X, parameters, resumes, knn_graph is not None)
        with isolate_torch_state(threads=resolve_threads(params.n_jobs)), context.comm.remote_reads():
            own = len(range(len(matrix))[own_rows])
            places = whole_anchors(anchors, len(matrix), own, params.n_components, context)
            held = None if places is None else Anchors(places, params.anchor_weight)
            if resumes and anchors is None:
                last = self._last_embedding(len(matrix), params, context, "warm_start=True")
                held = Anchors(last, params.anchor_weight, "warm", self._baseline, self.kl_divergence_)
                if self._was_stopped:  # an unfinished embedding is worth starting from, and not holding
                    held = Anchors(last, 0.0, "warm")
            targets = whole_targets(y, own, params, context.comm) if params.target_weight else None
            with context.comm.shared_errors():
                plan = make_plan(params, matrix, context, held, targets)
            if knn_graph is not None:
                knn_graph = whole_graph(knn_graph, matrix, own_rows, params.metric, context.comm)
            index = index or build_index(matrix, plan, context, knn_graph)
            fitted = fit(index, plan, context, Callbacks.of(X, params))
            self._keep(X, matrix, fitted)
        return own_rows

    def _keep(self, X: Any, matrix: Matrix, fitted: Fitted) -> None:
        attributes = {**self._attributes(fitted, X), "n_features_in_": matrix.shape[1]}
        names = feature_names(X, matrix) or []
        attributes["_columns"] = list(map(str, names))
        if names and all(isinstance(name, str) for name in names):
            attributes["feature_names_in_"] = np.array(names, dtype=object)
        self.__dict__.pop("feature_names_in_", None)
        self.__dict__.update(attributes)

    def _attributes(self, fitted: Fitted, like: Any) -> dict[str, Any]:
        """Return a fit's attributes, so that they can be set in one step, which Ctrl-C cannot split."""
        perplexity = fitted.perplexities[0] if isinstance(self.perplexity, Real) else fitted.perplexities
        return {
            "module_": fitted.module,
            "affinities_": fitted.P,
            "report_": fitted.report,
            "embedding_": like_input(fitted.module.coordinates, like),
            "n_iter_": fitted.report.kl_history[-1][0],
            "kl_divergence_": fitted.report.kl_history[-1][1],
            "learning_rate_": fitted.learning_rate,
            "perplexity_": perplexity,
            "_index": fitted.index,
            "_was_stopped": fitted.was_stopped,
            "_baseline": fitted.baseline,
        }

    def _last_embedding(self, n: int, params: TSNEParams, context: Context, purpose: str) -> torch.Tensor:
        """Return the fitted coordinates on the context's device, or raise if they have another shape."""
        last = self.module_.coordinates.detach()
        if tuple(last.shape) != (n, params.n_components):
            raise ValueError(
                f"{purpose} needs the same samples and n_components as the last fit, which embedded {len(last)} "
                f"samples in {last.shape[1]} dimension(s); this one has {n} samples and {params.n_components}. For "
                "another embedding, fit with warm_start=False; for new samples, use update or transform."
            )
        return last.to(context.dtype).to(context.device)

    @contextmanager
    def _new_samples(self, X: Any, random_state: Any = 0) -> Iterator[tuple[Any, Matrix, Context]]:
        """Check X against the fit, and yield it in one piece, as a Matrix, and the context in which to work on it."""
        check_is_fitted(self)
        used = ("neighbors", "device", "backend", "n_jobs", "verbose")
        check_parameters(**{name: getattr(self, name) for name in used})
        X, index = concatenated(X, bool(self.verbose)), self._index
        with (
            isolate_torch_state(threads=resolve_threads(self.n_jobs)),
            out_of_memory_in("Work on new samples"),
        ):
            index.require_samples()
            allow_nan = index.metric.allows_nan and index.projection is None
            matrix = as_matrix(X, min_rows=1, finite=index.rows is not None, allow_nan=allow_nan)
            names = feature_names(X, matrix) or []
            is_table = names and hasattr(X, "columns") and all(isinstance(name, str) for name in names)
            validate_data(self, X if is_table else matrix.source, skip_check_array=True, reset=False)
            check_columns(names, self._columns)
            y = self.module_.coordinates
            device = y.device if self.device == "auto" and y.device.type != "cpu" else self.device
            yield X, matrix, make_context(X, device, y.dtype, self.backend, None, random_state, self.verbose)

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
        if not isinstance(self.distributed, int):
            state["distributed"] = bool(self.distributed)
        state["init"] = self.init.detach().cpu() if isinstance(self.init, torch.Tensor) else self.init
        return {**state, "_packed": storage.pack(self)} if hasattr(self, "module_") else state

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = {**legacy.ADDED_PARAMETERS, **state}
        if "_packed" in state:
            attributes = storage.unpack(state.pop("_packed"))
            state = {**storage.portable(state), **attributes}
        super().__setstate__(state)
