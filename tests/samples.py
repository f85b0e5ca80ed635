"""Inputs and judgements that many tests share. None of it uses the code under test."""

from contextlib import contextmanager
from unittest import mock

import numpy as np
import torch
from scipy.spatial import cKDTree


def make_blobs(rows=240, columns=10, clusters=4, seed=0):
    """Return float32 features and labels of well-separated Gaussian clusters."""
    rng = np.random.default_rng(seed)
    labels = np.arange(rows) % clusters
    centres = 10 * rng.normal(size=(clusters, columns))
    return (centres[labels] + rng.normal(size=(rows, columns))).astype(np.float32), labels


def to_numpy(values):
    return values.detach().cpu().numpy() if isinstance(values, torch.Tensor) else np.asarray(values)


def assert_good_map(Y, labels, least=0.97):
    """Assert that the map is finite, and that most points' five nearest neighbours share their label."""
    Y = to_numpy(Y)
    assert np.isfinite(Y).all()
    nearest = cKDTree(Y).query(Y, 6)[1][:, 1:]
    assert (labels[nearest] == labels[:, None]).mean() >= least


def recall(X, Y, k=10):
    """Return the share of the samples' k nearest neighbours that the map keeps."""
    true, shown = (cKDTree(each).query(each, k + 1)[1][:, 1:] for each in map(to_numpy, (X, Y)))
    return (true[:, :, None] == shown[:, None]).any(axis=2).mean()


def make_noise(rows, columns, seed=0):
    """Return float64 Gaussian noise: data without clusters."""
    return np.random.default_rng(seed).normal(size=(rows, columns))


def make_map(rows, dimensions, width, seed=0):
    """Return a float32 tensor that looks like a finished map: ten clusters, over about `width` units."""
    rng = np.random.default_rng(seed)
    centres = rng.uniform(-width / 2, width / 2, size=(10, dimensions))
    points = centres[np.arange(rows) % 10] + width / 20 * rng.normal(size=(rows, dimensions))
    return torch.from_numpy(points).float()


@contextmanager
def small_subsample(rows, slowdown=1):
    """Make a default fit of more than that many samples start from a subsample of that many."""
    with (
        mock.patch.multiple("torch_tsne.initialization.subsample", SIZE=rows, SLOWDOWN=slowdown),
        mock.patch("torch_tsne.plan.LARGE", rows),
    ):
        yield


@contextmanager
def small_blocks(block_bytes, shard_budget):
    """Make blocks of work that small, and every dense search take shards within that budget."""
    with (
        mock.patch("torch_tsne.utils.memory.CPU_BLOCK_BYTES", block_bytes),
        mock.patch("torch_tsne.neighbors.shard_budget", return_value=shard_budget),
    ):
        yield
