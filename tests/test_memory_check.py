"""Fits in little memory: the estimate, a file that is never held whole, and the model that refers to it."""

import os
import pickle
import re
import weakref
from contextlib import contextmanager
from unittest import mock

import numpy as np
import psutil
import pytest
import torch

from tests.processes import forks, in_children
from tests.samples import assert_good_map, make_blobs, make_noise, small_blocks
from torch_tsne import TorchTSNE, joint_probabilities
from torch_tsne.affinities.joint import Conditional
from torch_tsne.neighbors.shards import Shards
from torch_tsne.utils import memory

MB = 10**6
X, LABELS = make_blobs(1200, 40)
X = X.astype(np.float16)
NEW = X[:30] + np.float32(0.1)


def brief(**parameters):
    return TorchTSNE(**{"max_iter": 10, "device": "cpu", "random_state": 0, **parameters})


def with_room(room, work):
    """Return work() from a process that may add so many bytes to what it has."""

    def capped():
        brief(method="fft", neighbors="approximate").fit(X)  # loads the kernels
        memory.release_freed()
        cap = psutil.Process().memory_info().data + room
        psutil.Process().rlimit(psutil.RLIMIT_DATA, (cap, cap))
        return work()

    return in_children(capped)[0]


def refusal(samples, **parameters):
    with mock.patch.object(memory, "free_bytes", return_value=0), pytest.raises(MemoryError) as caught:
        brief(**parameters).fit(samples)
    return str(caught.value)


@forks
def test_a_low_perplexity_is_refused_before_any_work_where_the_descent_has_no_room():
    def refused():
        with (
            mock.patch("torch_tsne.fit.build_problem"),
            pytest.raises(MemoryError, match="An embedding of 400,000"),
        ):
            brief(perplexity=5).fit(samples)

    samples = make_noise(400_000, 10).astype(np.float32)
    with_room(260 * MB, refused)


@forks
def test_wide_samples_that_fit_are_admitted():
    samples = make_blobs(10_000, 768, clusters=40)[0]  # a quarter of 40,000, which run in 450 MB
    assert with_room(130 * MB, lambda: brief(n_jobs=1).fit(samples).report_.affinity_recall) > 0.95


def test_the_error_blames_the_stage_that_needs_most():
    assert re.match(r"An embedding .* copy of X, .* mmap_mode", refusal(np.zeros((4000, 4000), np.float32)))
    assert refusal(np.zeros((100_000, 2), np.float32)).startswith("P of 100,000 samples")


def test_the_estimate_is_from_1_to_1_3_times_the_peak():
    """The peaks are those of whole fits of these shapes, as scripts/large_fit.py measures them."""
    for shape, perplexity, peak in [
        ((400_000, 10), 5, 452),
        ((120_000, 10), 30, 333),
        ((40_000, 768), 30, 251),
    ]:
        message = refusal(
            np.broadcast_to(np.arange(shape[1], dtype=np.float32), shape), perplexity=perplexity
        )
        assert peak <= 1000 * float(re.search(r"about ([\d.]+) GB", message)[1]) <= 1.3 * peak


def test_the_neighbours_are_gone_before_p_is_joined():
    lists, alive, begin, join = [], [], Conditional.__init__, Conditional.joint

    def noting(conditional, neighbors, *arguments):
        lists.extend(weakref.ref(part.untyped_storage()) for part in (neighbors.distances, neighbors.indices))
        begin(conditional, neighbors, *arguments)

    def checking(conditional):
        alive.extend(each() is not None for each in lists)
        return join(conditional)

    with mock.patch.multiple(Conditional, __init__=noting, joint=checking):
        brief().fit(X)
    assert alive == [False, False]


@forks
def test_running_out_all_the_same_gives_our_error():
    def run_out():
        with (
            mock.patch("torch_tsne.affinities.memory.require"),
            pytest.raises(MemoryError, match="fit ran out"),
        ):
            brief(method="exact", n_jobs=1).fit(make_noise(20_000, 2))

    with_room(100 * MB, run_out)


@contextmanager
def no_room_for_a_copy():
    """Scale every size down, so that X is a large file, and yield the most points that were ever held."""
    held, take = [0], Shards.take

    def counting(shards, rows, out=None):
        points = take(shards, rows, out)
        held[0] = max(held[0], len(points))
        return points

    with (
        small_blocks(1 << 16, shard_budget=1 << 19),
        mock.patch.object(memory, "share_of_free", return_value=2 * X.nbytes),
        mock.patch.object(Shards, "take", counting),
    ):
        yield held


@pytest.fixture
def file(tmp_path):
    np.save(tmp_path / "X.npy", X)
    return tmp_path / "X.npy"


@pytest.mark.parametrize(
    "parameters",
    [{}, {"metric": "cosine"}, {"neighbors": "exact"}],
    ids=str,
)
def test_a_file_in_shards_has_the_affinities_of_samples_that_are_held(file, parameters):
    options = {"perplexity": 10, "neighbors": "approximate", "device": "cpu", **parameters}
    with no_room_for_a_copy() as held:
        found = joint_probabilities(np.load(file, mmap_mode="r"), **options)
    assert 0 < held[0] <= len(X) / 2
    assert abs(found.to_scipy() - joint_probabilities(X, **options).to_scipy()).sum() < 1e-3


def test_a_model_that_refers_to_its_file_does_all_that_one_with_a_copy_does(file, tmp_path):
    options = {"neighbors": "approximate", "perplexity": 10, "target_weight": 0.5, "max_iter": None}
    with no_room_for_a_copy():
        model = brief(**options).fit(np.load(file, mmap_mode="r"), LABELS)
        placed, novelty = model.transform(NEW), model.novelty(NEW)
        model.save(tmp_path / "model.pt")
        loaded = TorchTSNE.load(tmp_path / "model.pt")
        assert model._index.rows.file.filename == file
        assert loaded._index.rows.file is not None
        np.testing.assert_array_equal(loaded.transform(NEW), placed)
        model.update(NEW[:10], LABELS[:10]).update(NEW[10:], LABELS[10:30]).save(tmp_path / "grown.pt")
        assert model._index.rows.file.filename == file
        pickled = pickle.dumps(loaded)
    file.unlink()
    assert_good_map(model.embedding_, np.r_[LABELS, LABELS[:30]])
    np.testing.assert_array_equal(TorchTSNE.load(tmp_path / "grown.pt")._index.rows.source, np.r_[X, NEW])
    for whole in (TorchTSNE.load(tmp_path / "model.pt"), pickle.loads(pickled)):
        assert isinstance(whole._index.rows.source, torch.Tensor)
        np.testing.assert_allclose(whole.transform(NEW), placed, atol=1e-3)
        np.testing.assert_allclose(whole.novelty(NEW), novelty, rtol=1e-5)


def write_one_value(file):
    mapped = np.load(file, mmap_mode="r+")
    mapped[701, 3] += 1
    mapped.flush()


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (write_one_value, "has changed"),
        (lambda file: os.truncate(file, 200), "has changed"),
        (os.remove, "is gone"),
    ],
)
def test_it_notices_what_happens_to_the_file(file, tmp_path, change, words):
    os.utime(file, (0, 0))  # so that a coarse clock cannot hide the write
    with no_room_for_a_copy():
        model = brief(perplexity=3).fit(np.load(file, mmap_mode="r"))
    change(file)
    for call, argument in [(model.transform, NEW), (model.update, NEW), (model.save, tmp_path / "model.pt")]:
        with pytest.raises((ValueError, FileNotFoundError), match=rf"X\.npy, which {words}"):
            call(argument)


def test_a_file_that_has_room_is_copied(file):
    model = brief(perplexity=3).fit(np.load(file, mmap_mode="r"))
    before = model.transform(NEW)
    np.load(file, mmap_mode="r+")[:] = 0
    np.testing.assert_array_equal(model.transform(NEW), before)
