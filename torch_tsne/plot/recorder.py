"""A callback that keeps snapshots of an optimisation in bounded memory."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from torch_tsne.plot.arrays import as_array, check_count, sample_rows


@dataclass(frozen=True)
class Frame:
    """The recorded samples of the embedding after one iteration."""

    iteration: int
    kl_divergence: float
    points: np.ndarray


class Recorder:
    """Record a fit for `animate` and `animate_affinities`.

    Use it as ``TorchTSNE(callbacks=[recorder], callback_every=5)``. It holds the latest fit only.

    Parameters
    ----------
    max_frames : int, default 100
        Past this many, every other frame is dropped and frames are taken half as often. The first
        and the latest are always kept.
    max_points : int, default 10000
        Of a larger fit, this many samples are followed, chosen at random.

    Attributes
    ----------
    frames : list
        Snapshots with `iteration`, `kl_divergence` and `points`, a float32 array.
    rows : numpy.ndarray
        The indices of the samples that `points` holds.
    n_samples : int
        The number of samples in the whole fit.
    """

    def __init__(self, max_frames: int = 100, max_points: int = 10_000) -> None:
        check_count("max_frames", max_frames, 2)
        check_count("max_points", max_points, 2)
        self.max_frames = max_frames
        self.max_points = max_points
        self._start(0)

    def __call__(self, state: Any) -> None:
        """Take a snapshot of a callback's state."""
        n = len(state.embedding)
        if n != self.n_samples or (self.frames and state.iteration <= self.frames[-1].iteration):
            self._start(n)
        if self.frames and (self._calls - 1) % self._stride:
            self.frames.pop()  # it was only kept for being the latest
        if len(self.frames) == self.max_frames:
            del self.frames[1::2]
            self._stride *= 2
        points = as_array(state.embedding)[self.rows].astype(np.float32)
        self.frames.append(Frame(int(state.iteration), float(state.kl_divergence), points))
        self._calls += 1

    def _start(self, n: int) -> None:
        self.frames: list[Frame] = []
        self.rows = sample_rows(n, self.max_points)
        self.n_samples = n
        self._calls = 0
        self._stride = 1
