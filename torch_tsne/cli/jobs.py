"""What each command does once its flags have passed their checks."""

import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict, dataclass, fields, replace
from typing import Any

import click
import numpy as np

from torch_tsne.cli.models import SavedModel
from torch_tsne.cli.outputs import PAGES, TABLES, Outputs, check_outputs, suffix
from torch_tsne.cli.preparation import Preparation, read_anchors, settle_missing, target_of, warn_of_scales
from torch_tsne.cli.reading import Dataset, Source, read
from torch_tsne.cli.reading.budget import reserve
from torch_tsne.cli.reading.files import STDIN, find_files, names_beside
from torch_tsne.cli.reading.formats.arrays import to_numpy
from torch_tsne.cli.reading.names import BUILT_IN, counted
from torch_tsne.cli.writing import check_plot, write_coordinates, write_figure, write_plot
from torch_tsne.utils.progress import announcing, clock
from torch_tsne.utils.warnings import warn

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
    anchors: str | None = None

    @classmethod
    def of(cls, flags: dict[str, Any], outputs: Outputs, model: str | None = None) -> "Job":
        """Sort the flags into a job, and check them and the outputs before any data is read."""
        flags["path"], flags["more_paths"] = flags["path"][0], flags["path"][1:]
        source = Source(**{each.name: flags.pop(each.name) for each in fields(Source) if each.name in flags})
        own = {key: flags.pop(key, None) for key in ("missing", "standardize", "title", "quiet", "anchors")}
        if (outputs.plot or outputs.animation) and (flags.get("n_components") or 2) > 3:
            raise click.UsageError(f"A picture has 1, 2 or 3 dimensions, not {flags['n_components']}.")
        if source.images is not None and not outputs.plot:
            raise click.UsageError("--images needs --plot map.html or --plot map.png to show them.")
        if flags.get("metric") == "precomputed" and (own["missing"] or own["standardize"]):
            raise click.UsageError("--missing and --standardize do not apply to precomputed distances.")

        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # they come again when the files are read
            files = find_files([source.path, *source.more_paths], besides=source.side_files)
        inputs = [file for file in (*files, model, own["anchors"]) if file and file not in (STDIN, *BUILT_IN)]
        inputs += [name for file in files for name in names_beside(file)]
        check_outputs(outputs, [*inputs, *source.side_files])

        progress = flags.pop("progress")
        flags["verbose"] = int(sys.stderr.isatty() and not own["quiet"] if progress is None else progress)
        click.get_current_context().with_resource(announcing(not own["quiet"], set(), file=sys.stdout))
        parameters = {name: value for name, value in flags.items() if value is not None}
        return cls(source, outputs, parameters, **own)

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
    dimensions = job.parameters.get("n_components", 2)
    check_plot(job.outputs.plot, data, dimensions)
    anchors = None if job.anchors is None else read_anchors(job.anchors, data, dimensions)
    from torch_tsne import TorchTSNE
    from torch_tsne.inspection.gaps import NEIGHBORS
    from torch_tsne.neighbors.index import keeping_neighbors

    model = TorchTSNE(**job.parameters)
    if job.outputs.animation:
        from torch_tsne import plot

        recorder = plot.Recorder()
        model.set_params(callbacks=[recorder], callback_every=_FRAME_EVERY)
    start = clock()
    with keeping_neighbors(NEIGHBORS if suffix(job.outputs.plot or "") in PAGES else 0):
        Y = model.fit_transform(data.X, target_of(data.labels), anchors=anchors)
    seconds = clock() - start
    if model.target_type_ and model.target_type == "auto":
        job.say(f"The labels were taken as {model.target_type_}; --target-type changes that.")

    # Results before pictures: if drawing fails, the fit is not lost.
    write_coordinates(job.outputs.coordinates, Y, data)
    if job.outputs.model:
        SavedModel(model, {"preparation": preparation and asdict(preparation)}).save(job.outputs.model, data)
    X = _if_searchable(data.X)
    if job.outputs.plot:
        write_plot(job.outputs.plot, Y, data, job.title, model=None if X is None else model)
    if job.outputs.animation:
        plot.save_animation(plot.animate(recorder, data.labels), job.outputs.animation)
    if not job.quiet:
        job.close(
            f"Embedded {counted(len(Y), 'sample')} on {model.report_.device} in {seconds:.1f} s: "
            f"KL {max(0.0, model.kl_divergence_):.3f}, {_scores(X, Y, str(model.metric), str(model.device))}"
        )


def transform(job: Job, path: str) -> None:
    """Place new samples in a saved embedding and write them."""
    saved = SavedModel.load(path)
    with _new_samples(job, saved) as data:
        start = clock()
        Y = np.asarray(saved.estimator.transform(data.X))
        seconds = clock() - start
        data = data.with_column("novelty", _novelty(job, saved, data))
    write_coordinates(job.outputs.coordinates, Y, data)
    if job.outputs.plot:
        write_plot(job.outputs.plot, Y, data, job.title, saved=to_numpy(saved.estimator.embedding_))
    job.close(f"Placed {counted(len(Y), 'sample')} in {seconds:.1f} s")


def update(job: Job, path: str, destination: str) -> None:
    """Add samples to a saved embedding, and write all of it."""
    saved = SavedModel.load(path)
    model, n_old = saved.estimator, len(saved.estimator.embedding_)
    with _new_samples(job, saved) as new:
        data = saved.followed_by(new)
        data = data.with_column("added", ["old"] * n_old + ["new"] * len(new.places))
        data = data.with_column("novelty", [""] * n_old + _novelty(job, saved, new))
        start = clock()
        model.update(new.X, target_of(new.labels))
        seconds = clock() - start
    Y = to_numpy(model.embedding_)
    write_coordinates(job.outputs.coordinates, Y, data)
    if job.outputs.plot:
        labels = np.array([None] * n_old + ["new"] * len(new.places)) if data.labels is None else data.labels
        write_plot(job.outputs.plot, Y, replace(data, labels=labels), job.title)
    saved.save(destination, data)  # last, so that a command which failed can be run again
    job.close(f"Added {counted(len(new.places), 'sample')} to {n_old:,} in {seconds:.1f} s")


@contextmanager
def _new_samples(job: Job, saved: SavedModel) -> Iterator[Dataset]:
    """Read and prepare a model's new samples, and say what was read. The job's flags hold within the block."""
    model = saved.estimator
    if job.outputs.plot and model.n_components > 3:
        raise ValueError(f"A picture has 1, 2 or 3 dimensions, and the model has {model.n_components}.")
    with _warnings_unless_it_fails():
        data, lines = saved.read(job.source, job.missing)
        check_plot(job.outputs.plot, data, model.n_components)
    job.say(*lines)
    before = {name: getattr(model, name) for name in job.parameters}
    model.set_params(**job.parameters)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "X does not have valid feature names")  # `read` matched them
        yield data
    model.set_params(**before)


def _novelty(job: Job, saved: SavedModel, data: Dataset) -> list[str]:
    """Return each sample's novelty as text. It takes a search of its own, so only if an output has columns."""
    if any(suffix(path) in (*TABLES, *PAGES) for path in job.outputs.paths):
        try:
            return [f"{value:.4g}" for value in np.asarray(saved.estimator.novelty(data.X))]
        except ValueError as error:  # an old model of distances cannot tell, and can still place them
            if saved.estimator.metric != "precomputed":
                raise
            warn(str(error))
    return [""] * len(data.places)


def sweep(job: Job, grid: dict[str, list]) -> None:
    """Draw an embedding for each combination of the values in `grid`."""
    data, _ = _load(job, is_guided="target_weight" in grid)
    from torch_tsne.cli.studies import sweep_figure

    write_figure(job.outputs.paths[0], sweep_figure(data.X, data.labels, grid, job.parameters), job.title)
    job.close()


def compare(job: Job) -> None:
    """Draw PCA, Isomap and t-SNE, and print their quality scores."""
    data, _ = _load(job)
    from torch_tsne.cli.studies import compare_figure

    figure, qualities = compare_figure(data.X, data.labels, job.parameters)
    write_figure(job.outputs.paths[0], figure, job.title)
    lines = (", ".join(f"{name} {value:.3f}" for name, value in each.items()) for each in qualities.values())
    job.close(*(f"{method + ':':8}{line}" for method, line in zip(qualities, lines, strict=True)))


def _load(job: Job, is_guided: bool = False) -> tuple[Dataset, Preparation | None]:
    """Read and prepare the input of a fit, and say what was read."""
    preparation, metric = None, job.parameters.get("metric")
    with _warnings_unless_it_fails():
        original = read(replace(job.source, are_distances=metric == "precomputed"))
        if original.labels is None and (is_guided or job.parameters.get("target_weight")):
            raise ValueError("--target-weight needs labels, and the input has none. Pass --labels.")
        data, notes = settle_missing(original, job.missing, metric)
        if data.X.shape[0] < 2:
            raise ValueError(f"{job.source.name} has only one sample, and an embedding needs at least two.")
        if job.missing == "mean" or job.standardize or job.outputs.model:
            preparation = Preparation.learn(data, job.missing, job.standardize, metric)
            raw = data.X if suffix(job.outputs.plot or "") in PAGES else None
            data = replace(data, X=preparation.apply(data.X, fill=job.missing == "mean"), raw=raw)
        if not job.standardize and metric != "precomputed":
            warn_of_scales(data)
    job.say(*original.describe(), *notes)
    return data, preparation


@contextmanager
def _warnings_unless_it_fails() -> Iterator[None]:
    """Hold warnings back, so that an error stands alone."""
    with warnings.catch_warnings(record=True) as held:
        yield
    for warning in held:
        warnings.showwarning(warning.message, warning.category, warning.filename, warning.lineno)


def _if_searchable(X: Any) -> Any:
    """Return the features, or None for a memory-mapped file that is too large to search a second time."""
    try:
        reserve(_SEARCH_COPIES * 4 * X.size if isinstance(X, np.memmap) else 0, "searching the features")
    except MemoryError:
        warn("The features do not fit in memory, so there are no scores or true neighbours.")
        return None
    return X


def _scores(X: Any, Y: np.ndarray, metric: str, device: str) -> str:
    """Return a local and a global score of the embedding as text. Each is measured on some of the samples."""
    from torch_tsne.quality import neighbor_recall, shepard_correlation

    if X is None or metric == "precomputed":
        return "no scores without features"
    count = int(np.clip(_RECALL_PRODUCTS // max(X.size, 1), *_RECALL_SAMPLES))
    k = min(_RECALL_NEIGHBORS, len(Y) - 1)
    recall = neighbor_recall(X, Y, k, metric=metric, sample=count, device=device)
    scores = f"neighbour recall {recall:.3f} (local)"
    if len(Y) > 2:
        layout = shepard_correlation(X, Y, metric=metric, sample=_SHEPARD_SAMPLES, device=device)
        scores += "" if np.isnan(layout) else f", Shepard correlation {layout:.3f} (global)"
    return scores
