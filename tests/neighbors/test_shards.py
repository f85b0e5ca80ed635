"""Points that are read a shard at a time."""

import numpy as np
import pytest
import torch
from scipy.spatial.distance import cdist

from tests.samples import make_noise
from torch_tsne.kernels import select_kernels
from torch_tsne.neighbors.shards import Shards
from torch_tsne.utils.tensors import CPU

POINTS = torch.from_numpy(make_noise(500, 6)).float()
BOTH_BACKENDS = pytest.mark.parametrize("backend", ["numba", "torch"])


def shards(power, backend):
    """Return the points, 62 at a time."""
    return Shards(
        POINTS.__getitem__, (500, 6), torch.float32, CPU, power, select_kernels(backend, CPU, 1), 8000
    )


def assert_nearest(found, distances):
    """`distances` is infinite for all but each query's candidates."""
    k = found.indices.shape[1]
    expected = np.sort(distances)[:, :k]
    np.testing.assert_allclose(found.distances, expected, rtol=1e-5)
    np.testing.assert_array_equal(found.indices, np.where(expected < np.inf, distances.argsort()[:, :k], -1))


@BOTH_BACKENDS
def test_candidates_are_ranked_across_the_shards(backend):
    rng = np.random.default_rng(0)
    candidates = np.stack([rng.permutation(500)[:30] for _ in range(40)])
    distances = np.full((40, 500), np.inf)
    candidates[::3, 20:], candidates[1] = -1, -1
    for row, names in enumerate(candidates):
        distances[row, names[names >= 0]] = cdist(POINTS[row, None], POINTS[names[names >= 0]], "cityblock")
    assert_nearest(shards(1, backend).measure(POINTS[:40], torch.from_numpy(candidates).int()), distances)


@BOTH_BACKENDS
def test_a_scan_meets_the_probed_cells_though_shards_cut_through_them(backend):
    rng = np.random.default_rng(0)
    members, starts = rng.permutation(500), np.array([0, 200, 200, 203, 330, 340, 500])
    cell = np.repeat(np.arange(6), np.diff(starts))[members.argsort()]
    probes = np.stack([rng.permutation([-1, 0, 1, 2, 4, 5])[:2] for _ in range(80)])
    distances = np.where((cell[:, None] == probes[:, None]).any(axis=2), cdist(POINTS[:80], POINTS), np.inf)
    np.fill_diagonal(distances, np.inf)
    layout = torch.from_numpy(members), torch.from_numpy(starts), torch.zeros(6, 6)
    scan = shards(2, backend).scanner(layout, False)
    assert_nearest(scan(POINTS[:80], torch.from_numpy(probes), 70, torch.arange(80)), distances)
