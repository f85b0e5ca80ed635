from types import SimpleNamespace

import numpy as np
import pytest
import torch

from torch_tsne import plot


def feed(recorder, steps, n=20):
    for step in steps:
        embedding = torch.stack([torch.arange(n), torch.full((n,), step)], dim=1).float()
        recorder(SimpleNamespace(iteration=step, kl_divergence=1.0, embedding=embedding))
    return [frame.iteration for frame in recorder.frames]


@pytest.mark.parametrize("max_frames", [2, 3, 8, 9])
def test_any_length_of_run_keeps_the_ends_and_even_steps_within_the_bound(max_frames):
    recorder = plot.Recorder(max_frames=max_frames)
    for step in range(200):
        kept = feed(recorder, [step])
        assert min(step + 1, max_frames / 2) <= len(kept) <= max_frames
        assert (kept[0], kept[-1]) == (0, step)
        assert len(set(np.diff(kept[:-1]))) <= 1


def test_a_large_map_is_followed_by_the_same_sample_of_rows():
    recorder = plot.Recorder(max_points=50)
    feed(recorder, [1, 2], n=1000)
    assert len(set(recorder.rows)) == 50
    assert recorder.rows.max() > 500
    assert [frame.points[:, 0].tolist() for frame in recorder.frames] == [recorder.rows.tolist()] * 2


def test_a_second_fit_starts_a_new_recording():
    recorder = plot.Recorder()
    feed(recorder, [5, 10, 15])
    assert feed(recorder, [5, 10]) == [5, 10]


def test_a_bound_that_leaves_nothing_is_refused():
    with pytest.raises(ValueError, match="max_frames is 1"):
        plot.Recorder(max_frames=1)
