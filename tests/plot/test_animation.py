import copy
import shutil
from types import SimpleNamespace

import matplotlib as mpl
import numpy as np
import pytest
from matplotlib.animation import AbstractMovieWriter
from numpy.testing import assert_allclose
from PIL import Image
from scipy.special import rel_entr

from torch_tsne import plot


@pytest.fixture(autouse=True)
def no_repeats_of_the_last_frame(monkeypatch):
    """They would take most of these tests' time."""
    monkeypatch.setattr("torch_tsne.plot.animation.HELD_FRAMES", 0)


def play(animation, look):
    """Return what `look` sees in the figure at each frame, without drawing it."""
    seen = []

    class Viewer(AbstractMovieWriter):
        def setup(self, fig, outfile, dpi=None):
            self.fig = fig

        def grab_frame(self, **options):
            seen.append(look(self.fig))

        def finish(self):
            pass

    animation.save("unused", writer=Viewer())
    return seen


def two_frames(dimensions=2):
    recorder = plot.Recorder(max_points=20)
    for step in (1, 2):
        embedding = np.random.default_rng(step).normal(size=(30, dimensions))
        recorder(SimpleNamespace(iteration=step, kl_divergence=1 / step, embedding=embedding))
    return recorder


def test_the_descent_fills_the_picture_and_ends_on_the_fitted_map(recorded):
    def look(figure):
        return np.array(figure.axes[0].collections[0].get_offsets()), max(figure.axes[0].viewLim.size)

    seen = play(plot.animate(recorded.recorder, recorded.labels), look)
    assert np.ptp(seen[0][0]) < np.ptp(seen[-1][0]) / 10
    assert all(0.8 < np.ptp(points, axis=0).max() / width < 1 for points, width in seen)
    assert_allclose(np.sort(seen[-1][0], axis=0), np.sort(recorded.model.embedding_, axis=0), atol=1e-4)


@pytest.mark.parametrize("dimensions", [2, 3])
def test_a_dict_of_embeddings_plays_under_its_keys_and_samples_may_come_and_go(dimensions):
    Y = np.random.default_rng(0).normal(size=(30, dimensions))

    def look(figure):
        figure.draw_without_rendering()
        (ax,) = figure.axes
        named = [text.get_text() for text in ax.texts if text.get_visible() and text.get_text()]
        return ax.get_title(), np.isfinite(ax.collections[0].get_offsets()[:, 0]).sum(), named

    film = plot.animate({"$a^$": Y[:20], "grown": Y, "cut": Y[:10]}, np.arange(30) // 20, s=np.arange(30))
    assert play(film, look) == [("$a^$", 20, ["0"]), ("grown", 30, ["0", "1"]), ("cut", 10, ["0"])]


def test_q_approaches_p_and_their_divergence_ends_at_the_models(recorded):
    animation = plot.animate_affinities(recorded.recorder, recorded.model, recorded.labels)
    seen = play(animation, lambda figure: [np.array(ax.images[0].get_array()) for ax in figure.axes[:2]])
    first, last = (rel_entr(*seen[index]).sum() for index in (0, -1))
    assert last == pytest.approx(recorded.model.kl_divergence_, rel=1e-3)
    assert first > 3 * last
    assert seen[0][0][:20, :20].sum() == pytest.approx(1 / 3, rel=1e-3)  # the first class is the first block


@pytest.mark.parametrize("variant", ["symmetric_sne", "sne"])
def test_q_has_the_kernel_of_the_models_variant(recorded, variant):
    model = copy.copy(recorded.model).set_params(variant=variant)
    animation = plot.animate_affinities(recorded.recorder, model)
    Q = play(animation, lambda figure: np.array(figure.axes[1].images[0].get_array()))[-1]
    Y = recorded.recorder.frames[-1].points.astype(float)
    w = np.exp(-np.square(Y[:, None] - Y).sum(axis=2)) * (1 - np.eye(60))
    assert_allclose(Q, w / (60 * w.sum(axis=1, keepdims=True) if variant == "sne" else w.sum()), atol=1e-9)


@pytest.mark.parametrize("dimensions", [1, 3])
def test_a_gif_holds_frames_that_differ(tmp_path, dimensions):
    plot.save_animation(plot.animate(two_frames(dimensions), np.arange(30) % 2), tmp_path / "descent.GIF")
    with Image.open(tmp_path / "descent.GIF") as gif:
        first = np.array(gif.convert("L"))
        gif.seek(1)
        assert (first != np.array(gif.convert("L")))[60:].sum() > 1000  # below the title


@pytest.mark.skipif(shutil.which("ffmpeg") is None, reason="needs ffmpeg")
def test_an_mp4_is_written_where_ffmpeg_is_found(tmp_path):
    plot.save_animation(plot.animate(two_frames(1)), tmp_path / "descent.mp4")
    assert (tmp_path / "descent.mp4").read_bytes()[4:8] == b"ftyp"


def test_a_format_that_cannot_be_written_is_explained_and_leaves_no_file(tmp_path):
    animation = plot.animate(two_frames())
    with pytest.raises(ValueError, match=r"\.gif or \.mp4"):
        plot.save_animation(animation, tmp_path / "descent.png")
    nowhere = {"animation.ffmpeg_path": str(tmp_path / "ffmpeg")}
    with mpl.rc_context(nowhere), pytest.raises(RuntimeError, match="ffmpeg was not found"):
        plot.save_animation(animation, tmp_path / "descent.mp4")
    assert list(tmp_path.iterdir()) == []
    assert play(animation, lambda figure: figure.axes[0].get_title())[0].startswith("iteration 1, KL 1.00")


def test_an_empty_recorder_and_one_of_another_fit_are_refused(recorded):
    with pytest.raises(ValueError, match="recorder is empty"):
        plot.animate(plot.Recorder())
    with pytest.raises(ValueError, match="60 samples and the recorder saw 30"):
        plot.animate_affinities(two_frames(), recorded.model)
