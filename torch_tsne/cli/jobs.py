"""What each command does once its flags have passed their checks."""

import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np

from torch_tsne.cli.outputs import Outputs
from torch_tsne.cli.preparation import Preparation, settle_missing, warn_if_one_column_decides
from torch_tsne.cli.reading import Dataset, Source, read
from torch_tsne.cli.reading.budget import reserve
from torch_tsne.cli.reading.formats.arrays import to_numpy
from torch_tsne.cli.reading.names import counted
from torch_tsne.cli.writing import check_plot, write_coordinates, write_figure, write_plot

_RECALL_NEIGHBORS = 10
_RECALL_SAMPLES = 300, 2000  # fewest and most: standard errors of at most 0.03 and 0.011
_RECALL_PRODUCTS = 2 * 10**10  # scored samples × values in X, so that recall costs little beside the fit
_SHEPARD_SAMPLES = 1000  # half a million pairs
_SEARCH_COPIES = 2  # of the features in float32: the search holds one, and the cosine metric needs another
_FRAME_EVERY = 5


@dataclass(frozen=True)
class Job:
    """A command's flags."""

    source: Source
    outputs: Outputs
    parameters: dict[str, Any]  # for TorchTSNE
    missing: str | None
    standardize: bool
    title: str | None
    quiet: bool

    def say(self, *lines: str) -> None:
        """Print lines, unless the job is quiet."""
        for line in () if self.quiet else lines:
            print(line, flush=True)

    def close(self, *lines: str) -> None:
        """Name the files that were written, then print the closing lines."""
        self.say(f"Wrote {', '.join(self.outputs.paths)}", *lines)


def embed(job: Job) -> None:
    """Fit an embedding and write it."""
    data, preparation = _load(job)
    if job.outputs.plot:
        check_plot(job.outputs.plot, data, job.parameters.get("n_components", 2))
    from torch_tsne import TorchTSNE

    model = TorchTSNE(**job.parameters)
    if job.outputs.animation:
        from torch_tsne import plot

        recorder = plot.Recorder()
        model.set_params(callbacks=[recorder], callback_every=_FRAME_EVERY)
    start = time.perf_counter()
    Y = model.fit_transform(data.X)
    seconds = time.perf_counter() - start

    # Results before pictures: if drawing fails, the fit is not lost.
    if job.outputs.coordinates:
        write_coordinates(job.outputs.coordinates, Y, data)
    if job.outputs.model:
        from torch_tsne import storage

        model.set_params(verbose=0)
        extras = {"preparation": preparation and asdict(preparation), "labels": data.label_name}
        storage.save(model, job.outputs.model, extras=extras)
    X = _if_searchable(data.X)
    if job.outputs.plot:
        write_plot(job.outputs.plot, Y, data, job.title, features=X, metric=model.metric)
    if job.outputs.animation:
        plot.save_animation(plot.animate(recorder, data.labels), job.outputs.animation)
    if not job.quiet:
        job.close(
            f"Embedded {counted(len(Y), 'sample')} on {model.report_.device} in {seconds:.1f} s: "
            f"KL {max(0.0, model.kl_divergence_):.3f}, {_scores(X, Y, str(model.metric), str(model.device))}"
        )


def transform(job: Job, path: str) -> None:
    """Place new samples in a saved embedding and write them."""
    from torch_tsne import TorchTSNE, storage

    model = TorchTSNE.load(path).set_params(**job.parameters)
    extras = storage.read_extras(path)
    preparation = Preparation(**extras["preparation"]) if extras.get("preparation") else None
    if job.outputs.plot and model.n_components > 3:
        raise ValueError(
            f"A picture has 1, 2 or 3 dimensions, and the embedding in {path} has {model.n_components}."
        )
    if job.missing and model.metric == "precomputed":
        raise ValueError(f"--missing applies to features, and {path} was fitted on precomputed distances.")
    if preparation is None and job.missing == "mean":
        raise ValueError(f"{path} was not saved by this command, so it holds no means. Use --missing drop.")
    columns = preparation.columns if preparation else list(getattr(model, "feature_names_in_", ()))

    with _warnings_unless_it_fails():
        data = read(
            replace(
                job.source,
                model_columns=tuple(columns),
                model_labels=extras.get("labels"),
                model_width=model.n_features_in_,
            )
        )
        if data.X.shape[1] != model.n_features_in_:
            raise ValueError(
                f"{job.source.name} has {counted(data.X.shape[1], 'feature')}, "
                f"and the model was fitted on {model.n_features_in_:,}."
                + (" Choose them with --columns or --ignore." if data.features else "")
            )
        if len(columns) > 1 and not data.has_header:
            warnings.warn(f"{job.source.name} names no columns, so they are taken in order.", stacklevel=1)
        missing = job.missing or (preparation.missing if preparation else None)
        settled, notes = settle_missing(data, missing, model.metric, has_means=True)
        X = preparation.apply(settled.X, fill=missing == "mean") if preparation else settled.X
        if job.outputs.plot:
            check_plot(job.outputs.plot, settled, model.n_components)
    job.say(*data.describe(), *notes)

    start = time.perf_counter()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "X does not have valid feature names")  # they were matched above
        Y = np.asarray(model.transform(X))
    seconds = time.perf_counter() - start
    if job.outputs.coordinates:
        write_coordinates(job.outputs.coordinates, Y, settled)
    if job.outputs.plot:
        write_plot(job.outputs.plot, Y, settled, job.title, saved=to_numpy(model.embedding_))
    job.close(f"Placed {counted(len(Y), 'sample')} in {seconds:.1f} s")


def sweep(job: Job, grid: dict[str, list]) -> None:
    """Draw an embedding for each combination of the values in `grid`."""
    data, _ = _load(job)
    from torch_tsne.cli.studies import sweep_figure

    write_figure(job.outputs.paths[0], sweep_figure(data.X, data.labels, grid, job.parameters), job.title)
    job.close()


def compare(job: Job) -> None:
    """Draw PCA, Isomap and t-SNE, and print their quality scores."""
    data, _ = _load(job)
    from torch_tsne.cli.studies import compare_figure

    figure, qualities = compare_figure(data.X, data.labels, job.parameters)
    write_figure(job.outputs.paths[0], figure, job.title)
    job.close(
        *(
            f"{method + ':':8}{', '.join(f'{name} {value:.3f}' for name, value in figures.items())}"
            for method, figures in qualities.items()
        )
    )


def _load(job: Job) -> tuple[Dataset, Preparation | None]:
    """Read and prepare the input of a fit, and say what was read."""
    preparation, metric = None, job.parameters.get("metric")
    with _warnings_unless_it_fails():
        original = read(replace(job.source, are_distances=metric == "precomputed"))
        _refuse_beyond_memory(original, job)
        data, notes = settle_missing(original, job.missing, metric)
        if data.X.shape[0] < 2:
            raise ValueError(f"{job.source.name} has only one sample, and an embedding needs at least two.")
        if job.missing == "mean" or job.standardize or job.outputs.model:
            preparation = Preparation.learn(data, job.missing, job.standardize, metric)
            data = replace(data, X=preparation.apply(data.X, fill=job.missing == "mean"))
        if not job.standardize and metric != "precomputed":
            warn_if_one_column_decides(data)
    job.say(*original.describe(), *notes)
    return data, preparation


@contextmanager
def _warnings_unless_it_fails() -> Iterator[None]:
    """Hold warnings back, so that an error stands alone."""
    with warnings.catch_warnings(record=True) as held:
        yield
    for warning in held:
        warnings.showwarning(warning.message, warning.category, warning.filename, warning.lineno)


def _refuse_beyond_memory(data: Dataset, job: Job) -> None:
    """A memory-mapped file may be of any size, but a fit on the CPU holds the features, or their PCA."""
    if isinstance(data.X, np.memmap) and job.parameters.get("metric") != "precomputed":
        from torch_tsne.utils.devices import resolve_device

        n, width = data.X.shape
        if resolve_device(job.parameters.get("device", "auto")).type == "cpu":
            reserve(
                4 * n * min(width, job.parameters.get("pca_components", width)),
                f"{job.source.name}: embedding {n:,} samples of {width:,} features",
                "Pass --pca 50, which reads the file in blocks, or use a part of the samples.",
            )


def _if_searchable(X: Any) -> Any:
    """Return the features, or None for a memory-mapped file that only its PCA made small enough to fit."""
    try:
        reserve(_SEARCH_COPIES * 4 * X.size if isinstance(X, np.memmap) else 0, "searching the features")
    except MemoryError:
        warnings.warn(
            "The features do not fit in memory, so there are no scores or true neighbours.", stacklevel=1
        )
        return None
    return X


def _scores(X: Any, Y: np.ndarray, metric: str, device: str) -> str:
    """Word a local and a global score of the embedding, each taken on some of the samples."""
    from sklearn.preprocessing import normalize

    from torch_tsne.quality import neighbor_recall, shepard_correlation

    if X is None or metric == "precomputed":
        return "no scores without features"
    if metric == "nan_euclidean":
        X = np.where(np.isnan(X), np.nanmean(X, axis=0), X)
    if metric == "cosine":
        X = normalize(X)  # samples of unit length rank alike by either distance
    count = int(np.clip(_RECALL_PRODUCTS // max(X.size, 1), *_RECALL_SAMPLES))
    recall = neighbor_recall(X, Y, k=min(_RECALL_NEIGHBORS, len(Y) - 1), sample=count, device=device)
    scores = f"neighbour recall {recall:.3f} (local)"
    if len(Y) > 2:
        layout = shepard_correlation(X, Y, sample=_SHEPARD_SAMPLES, device=device)
        scores += "" if np.isnan(layout) else f", Shepard correlation {layout:.3f} (global)"
    ranks_alike = metric in ("euclidean", "sqeuclidean", "l2", "cosine")
    return scores + ("" if ranks_alike else ", by Euclidean distance")
