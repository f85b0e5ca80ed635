"""A recorded optimisation or a sequence of embeddings as an animation, and animations as files."""

import os
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.animation import Animation, FFMpegWriter, FuncAnimation
from matplotlib.backend_bases import FigureCanvasBase
from matplotlib.figure import Figure
from scipy.spatial.distance import pdist, squareform
from scipy.special import softmax
from sklearn.utils.validation import check_is_fitted

from torch_tsne.plot.arrays import as_map, check_count, sample_rows
from torch_tsne.plot.canvas import PLAIN_TEXT, new_figure
from torch_tsne.plot.labels import read_labels
from torch_tsne.plot.maps import DrawnMap, add_color_bar, map_axes
from torch_tsne.plot.matrices import draw_matrix, order_by_label, probability_scale
from torch_tsne.plot.recorder import Frame, Recorder
from torch_tsne.plot.sequences import read_embeddings
from torch_tsne.plot.style import read_style, style_of
from torch_tsne.utils.files import atomic_path

FRAME_MILLISECONDS = 100
STEP_MILLISECONDS = 700  # between the embeddings of a sequence, which are few and differ more
HELD_FRAMES = 10  # repeats of the last frame, so that the result is seen before the loop starts again


def animate(recorder: Any, labels: Any = None, *, palette: Any = None, **style: Any) -> Animation:
    """Animate an optimisation, or a sequence of embeddings. Each frame fills the picture.

    Parameters
    ----------
    recorder : Recorder, or a dict or list of embeddings
        A recorder that was a callback of a fit in 1, 2 or 3 dimensions; the title then gives the embedding's width.
        Or embeddings as `write_html` takes them; a dict's keys are the titles.
    labels : optional
        As for `scatter`: one for each sample of the fit.
    palette, **style : optional
        As for `scatter`.

    Returns
    -------
    matplotlib.animation.Animation
    """
    if isinstance(recorder, Recorder):
        frames = _frames(recorder)
        maps = [*(frame.points for frame in frames[:-1]), as_map(frames[-1].points, "The recorded embedding")]
        n, rows, pace = recorder.n_samples, recorder.rows, FRAME_MILLISECONDS
        sample = f"\n{len(rows):,} of {n:,} samples" if len(rows) < n else ""
        titles = [
            f"{_progress(each)}, width {np.ptp(each.points, axis=0).max():.3g}{sample}" for each in frames
        ]
    else:
        embeddings = read_embeddings(recorder, "embeddings")
        maps, n, rows, pace = embeddings.points, embeddings.n, np.arange(embeddings.n), STEP_MILLISECONDS
        titles = [name or f"{step + 1} of {len(maps)}" for step, name in enumerate(embeddings.names)]
    read, style = read_style(labels, n, palette, style)
    read = read.take(rows)
    ax: Any = map_axes(maps[-1].shape[1], 5.0)
    drawn = DrawnMap(ax, maps[-1], read, style_of(rows, n, style))
    add_color_bar([ax], read)

    def show(step: int) -> None:
        drawn.move(maps[step].astype(np.float64))
        ax.set_title(titles[step], fontsize=10, **PLAIN_TEXT)

    return _Film(ax.figure, show, range(len(maps)), pace)


def animate_affinities(
    recorder: Recorder, model: Any, labels: Any = None, *, max_points: int = 300
) -> Animation:
    """Animate Q approaching P, as two heat maps on one colour scale.

    Parameters
    ----------
    recorder : Recorder
        One that was a callback of the model's fit.
    model : TorchTSNE
        The fitted model, which gives P and the kernel of Q.
    labels : optional
        As for `scatter`. Rows and columns are ordered by them.
    max_points : int, default 300
        Of more samples, this many are shown, chosen at random. P and Q are each scaled to sum to 1 over them.

    Returns
    -------
    matplotlib.animation.Animation
    """
    frames = _frames(recorder)
    check_count("max_points", max_points, 2)
    check_is_fitted(model, "affinities_")
    whole = model.affinities_.to_scipy().tocsr()
    if whole.shape[0] != recorder.n_samples:
        raise ValueError(
            f"The model has {whole.shape[0]} samples and the recorder saw {recorder.n_samples}. "
            "Give the model whose fit was recorded."
        )
    read = read_labels(labels, recorder.n_samples)
    shown = sample_rows(len(recorder.rows), max_points)
    shown = shown[order_by_label(recorder.rows[shown], read)]
    rows = recorder.rows[shown]
    P = whole[rows][:, rows].toarray()
    if not P.any():
        raise ValueError(f"No two of the {len(rows)} samples to show are neighbours. Raise max_points.")
    P /= P.sum()

    figure = new_figure(7.2, 3.7)
    left, right = figure.subplots(1, 2)
    scale = probability_scale(P)
    draw_matrix(left, P, read.take(rows), f"P, {len(rows):,} of {recorder.n_samples:,} samples", scale)
    image = draw_matrix(right, P, read.take(rows), "Q", scale)
    figure.colorbar(image, ax=[left, right], shrink=0.8)

    def show(frame: Frame) -> None:
        image.set_data(_map_affinities(frame.points[shown], model.variant, model.dof))
        right.set_title(f"Q, {_progress(frame)}", fontsize=10)

    return _Film(figure, show, frames, FRAME_MILLISECONDS)


def save_animation(animation: Animation, path: str | os.PathLike[str]) -> None:
    """Write an animation, all of it or nothing.

    Parameters
    ----------
    animation : matplotlib.animation.Animation
    path : str or path
        Ends in ``.gif``, or in ``.mp4`` where the program ffmpeg is installed.
    """
    writer = {".gif": "pillow", ".mp4": "ffmpeg"}.get(Path(path).suffix.lower())
    if writer is None:
        raise ValueError(f"Cannot write an animation to {os.fspath(path)}. End the name in .gif or .mp4.")
    if writer == "ffmpeg" and not FFMpegWriter.isAvailable():
        raise RuntimeError(f"Cannot write {os.fspath(path)}: ffmpeg was not found. Install it, or use .gif.")
    with atomic_path(path) as scratch:
        animation.save(scratch, writer=writer)


class _Film(FuncAnimation):
    """An animation that stands still but for its content, and plays in a notebook."""

    def __init__(
        self, figure: Figure, show: Callable[[Any], Any], frames: Sequence[Any], milliseconds: int
    ) -> None:
        show(frames[-1])
        figure.draw_without_rendering()
        figure.set_layout_engine("none")
        FigureCanvasBase(figure)  # an Agg canvas would draw each frame twice: once for a screen, once to save
        held = [frames[-1]] * (HELD_FRAMES * FRAME_MILLISECONDS // milliseconds)
        super().__init__(figure, show, [*frames, *held], interval=milliseconds)

    def _repr_html_(self) -> str:
        return self.to_jshtml()


def _frames(recorder: Recorder) -> list[Frame]:
    if not recorder.frames:
        raise ValueError(
            "The recorder is empty. Fit TorchTSNE(callbacks=[recorder], callback_every=5) first."
        )
    return list(recorder.frames)


def _progress(frame: Frame) -> str:
    return f"iteration {frame.iteration}, KL {frame.kl_divergence:.2f}"


def _map_affinities(points: np.ndarray, variant: str, dof: float) -> np.ndarray:
    """Return Q among these points, shape (n, n), summing to 1."""
    squared = squareform(pdist(points, "sqeuclidean"))
    log_w = -dof * np.log1p(squared / dof) if variant == "tsne" else -squared
    np.fill_diagonal(log_w, -np.inf)
    return softmax(log_w, axis=1) / len(points) if variant == "sne" else softmax(log_w)
