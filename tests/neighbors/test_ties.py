import numpy as np
import pytest
import scipy.sparse as sp
import torch
from numpy.testing import assert_array_equal
from scipy.spatial.distance import cdist

from torch_tsne import TorchTSNE, joint_probabilities
from torch_tsne.neighbors.ties import smallest
from torch_tsne.utils import memory

# Four classes of 30 samples in order, and then 20 loners that share no feature with any other sample.
LABELS = np.arange(120) // 30
SETS = np.zeros((140, 100), bool)
SETS[:120, :80] = (np.arange(80) // 20 == LABELS[:, None]) & (
    np.random.default_rng(0).random((120, 80)) < 0.6
)
SETS[120:, 80:] = np.eye(20)
JACCARD = cdist(SETS, SETS, "jaccard")
ROUTES = {
    "dense": (SETS, "cosine"),
    "sparse": (sp.csr_array(SETS), "cosine"),
    "scikit-learn": (SETS, "jaccard"),
    "callable": (np.arange(140)[:, None], lambda a, b: JACCARD[int(a[0]), int(b[0])]),
    "precomputed": (JACCARD, "precomputed"),
    "graph": (sp.csr_array(JACCARD), "precomputed"),
}


@pytest.mark.parametrize("route", ROUTES)
def test_samples_that_are_far_from_all_favour_no_position_in_any_block(route, device, monkeypatch):
    data, metric = ROUTES[route]
    P = joint_probabilities(data, 8, metric=metric, device=device).to_scipy().toarray()
    by_class = np.bincount(LABELS, P[120:, :120].sum(axis=0))
    assert np.abs(by_class / by_class.sum() - 0.25).max() < 0.08
    assert (P[120:, :120] > 0).sum(axis=0).max() < 12  # each picks its own
    monkeypatch.setattr(memory, "CPU_BLOCK_BYTES", 20_000)
    assert_array_equal(
        joint_probabilities(data, 8, metric=metric, device=device).to_scipy().toarray() > 0, P > 0
    )


@pytest.mark.parametrize(
    ("container", "metric"), [(sp.csr_array, "cosine"), (np.array, "cosine"), (np.array, "jaccard")]
)
def test_new_samples_break_their_ties_alike_in_any_batch(container, metric):
    model = TorchTSNE(metric=metric, perplexity=8, max_iter=100, random_state=0).fit(container(SETS[:120]))
    placed = model.transform(container(SETS[120:]))
    np.testing.assert_allclose(model.transform(container(SETS[:126:-1])), placed[:6:-1], atol=1e-3)
    assert len(set(LABELS[cdist(placed, model.embedding_).argmin(axis=1)])) > 2


def test_ties_never_displace_a_nearer_sample_and_fewer_neighbours_are_the_first_of_more():
    distances = torch.randint(6, (50, 200), generator=torch.Generator().manual_seed(0)).float()
    distances[7, 20:] = torch.inf
    many, few = (smallest(distances, k, 100, None) for k in (60, 25))
    others = distances.scatter(1, torch.arange(100, 150)[:, None], torch.inf)
    assert torch.equal(many.distances, others.sort(dim=1).values[:, :60])
    for row, (values, indices) in enumerate(zip(*many, strict=True)):
        present = indices[values.isfinite()].long()
        assert len(present.unique()) == len(present)
        assert torch.equal(others[row, present], values[values.isfinite()])
    assert torch.equal(few.indices, many.indices[:, :25])
