"""The stand-in under the rules of Apple's MPS. `test_stand_in.py` runs this file in a process of its own."""

import numpy as np
import pytest
import scipy.sparse
import torch
from scipy.spatial import cKDTree

from tests.accelerator.stand_in import DEVICE, accelerator, on_host
from tests.samples import make_blobs, small_subsample
from torch_tsne import TorchTSNE, TSNEEmbedding, TSNELoss, joint_probabilities, quality
from torch_tsne.initialization import spectral
from torch_tsne.kernels import Kernels, costs
from torch_tsne.kernels.checks import RUNS, TOLERANCE, Case, kernel_error
from torch_tsne.objective import grid as planning
from torch_tsne.utils import memory, tensors
from torch_tsne.utils.pieces import ceil_divide

FEATURES, LABELS = make_blobs(rows=120, columns=6)
SPARSE = scipy.sparse.csr_array(FEATURES * (np.abs(FEATURES) > 0.5))
WIDE = np.random.default_rng(0).uniform(-300, 300, (120, 3))  # a grid this wide needs its near field


@pytest.fixture(autouse=True)
def log(monkeypatch):
    monkeypatch.setattr(planning, "MOST_NODES", 10_000)
    with accelerator("mps") as log:
        yield log


@pytest.mark.parametrize(
    ("work", "cause"),
    [
        (lambda i, x: (i * 2**32).unique(), "beyond 2\\^24"),
        (lambda i, x: (i * 2**32).sort(), "beyond 2\\^24"),
        (lambda i, x: torch.nn.functional.embedding_bag(i, x, i), "missing"),
        (lambda i, x: x.index_put_((i,), x.clone(), accumulate=True), "not repeatable"),
        (lambda i, x: x.index_copy(0, i, x), "missing"),
        (lambda i, x: torch.cdist(x.repeat(9, 1), x, 1), "all the differences"),
        (lambda i, x: torch.nn.functional.pad(i, (1, 0)), "lose the values"),
        (lambda i, x: i << 1, "missing"),
        (lambda i, x: i >> 1, "missing"),
        (lambda i, x: i.bitwise_right_shift_(1), "missing"),
        (lambda i, x: torch.nn.functional.adaptive_avg_pool2d(x[None], (3, 2)), "sizes that divide"),
        (
            lambda i, x: torch.nn.functional.interpolate(x[None, None], (2, 4), mode="area"),
            "sizes that divide",
        ),
        (lambda i, x: i // 3, "float32"),
        (lambda i, x: x.T.sort(), "strides"),
        (lambda i, x: x.double(), "float64"),
    ],
)
def test_the_stand_in_refuses_what_mps_cannot_do(work, cause):
    with pytest.raises((RuntimeError, TypeError), match=cause):
        work(torch.arange(4, device=DEVICE), torch.ones(4, 2, device=DEVICE))


def test_the_stand_in_pools_images_where_the_sizes_divide():
    pooled = torch.nn.functional.adaptive_avg_pool2d(torch.arange(8.0, device=DEVICE).view(1, 4, 2), (2, 1))
    assert pooled.tolist() == [[[1.5], [5.5]]]


@pytest.mark.parametrize("name", RUNS)
def test_each_kernel_gives_the_hosts_numbers(name):
    case = Case(70, share=range(7, 60), hub=300, device=DEVICE)
    assert kernel_error(Kernels(), name, case) <= TOLERANCE[case.dtype]


def test_scattered_sums_and_their_gradients_match_the_hosts(monkeypatch):
    monkeypatch.setattr(memory, "CPU_BLOCK_BYTES", 20_000)
    monkeypatch.setattr(memory, "ACCELERATOR_BLOCK_BYTES", 20_000)

    def results(device):
        case = Case(70, hub=300, device=device)
        P, y = case.matrix(), case.points().requires_grad_()
        sums = tensors.add_rows(y.new_ones(75, 2), P.columns, tensors.take_rows(y, P.entry_rows()))
        return [
            sums.detach(),
            *torch.autograd.grad(sums.square().sum(), y),
            tensors.sum_fractions(P.values, P.columns.long(), 75, 2**21),
            tensors.max_of_runs(P.values, P.entry_rows(), 75),
            tensors.sparse_product(P.starts, P.columns, P.values, y.detach()),
            tensors.zero_padded(P.values, 1, 0),
            tensors.zero_padded(y.detach(), 2, 3, dim=0),
            tensors.pairwise_norms(y.detach()[:50], y.detach(), 1),
            tensors.pairwise_norms(y.detach().view(7, 10, 2)[:, :3], y.detach().view(7, 10, 2), 2),
        ]

    for found, expected in zip(results(DEVICE), results(tensors.CPU), strict=True):
        np.testing.assert_allclose(found.cpu(), expected, rtol=0, atol=2e-6 * float(expected.abs().max()))


def test_lengths_beyond_the_integers_of_float32_are_divided_exactly():
    lengths = [0, 1, 32, 33, *range(2**30 - 70, 2**30 + 70)]
    found = ceil_divide(torch.tensor(lengths, device=DEVICE), 32)
    assert found.tolist() == [-(-length // 32) for length in lengths]


@pytest.mark.parametrize(
    ("X", "parameters"),
    [
        (FEATURES, {"max_iter": 12}),
        (FEATURES.astype(np.float64), {"method": "exact", "dof": 0.5, "init": "random"}),
        (FEATURES, {"method": "fft", "neighbors": "approximate", "metric": "cosine", "perplexity": (3, 6)}),
        (FEATURES, {"method": "fft", "n_components": 3, "init": WIDE}),
        (FEATURES, {"method": "fft", "init": WIDE[:, :2], "gradient": "autograd", "max_iter": 1}),
        (FEATURES, {"method": "barnes_hut", "max_iter": 1}),
        (FEATURES, {"variant": "sne", "pca_components": 3, "metric": "manhattan"}),
        (
            FEATURES,
            {"init": "spectral", "global_weight": 0.2, "neighbors": "approximate", "metric": "chebyshev"},
        ),
        (SPARSE, {"metric": "cosine"}),
        (SPARSE, {"metric": "chebyshev"}),
        (SPARSE, {"pca_components": 3}),
        (np.linalg.norm(FEATURES[:, None] - FEATURES, axis=2), {"metric": "precomputed", "init": "random"}),
    ],
    ids=lambda each: (
        " ".join(str(v) for v in each.values() if np.ndim(v) < 2) if isinstance(each, dict) else ""
    ),
)
def test_every_route_gives_the_hosts_affinities_and_embedding(monkeypatch, X, parameters):
    parameters = {
        "perplexity": 5,
        "max_iter": 3,
        "early_exaggeration_iter": 0,
        "random_state": 0,
        **parameters,
    }
    monkeypatch.setattr(costs, "_PLAIN_CPU", costs._PLAIN_ACCELERATOR)  # so that both take the same FFT grid
    monkeypatch.setattr(spectral, "MOST_ROUNDS", 1)  # each round repeats the first
    found = TorchTSNE(device=DEVICE, backend="torch", **parameters).fit(X)
    with on_host():
        expected = TorchTSNE(device="cpu", backend="torch", **parameters).fit(X)
    np.testing.assert_allclose(
        *(each.affinities_.to_scipy().toarray() for each in (found, expected)), atol=1e-6
    )
    assert found.kl_divergence_ == pytest.approx(expected.kl_divergence_, rel=0.02)
    np.testing.assert_allclose(found.transform(X[:7]), found.embedding_[:7], atol=1e-6)


def test_the_start_from_a_subsample_gives_the_hosts_kl():
    model = TorchTSNE(perplexity=1.5, max_iter=2, backend="torch", random_state=0)
    with small_subsample(30, slowdown=0.05):
        found = model.set_params(device=DEVICE).fit(FEATURES).kl_divergence_
        with on_host():
            assert found == pytest.approx(
                model.set_params(device="cpu").fit(FEATURES).kl_divergence_, rel=0.02
            )


def test_a_given_graph_and_a_warm_refit_give_the_hosts_kl():
    def kl(device):
        model = TorchTSNE(
            perplexity=5, max_iter=3, warm_start=True, device=device, backend="torch", random_state=0
        )
        model.fit(FEATURES, knn_graph=cKDTree(FEATURES).query(FEATURES, 16))
        return model.set_params(max_iter=12).fit(FEATURES[np.r_[119, 1:119, 0]]).kl_divergence_

    with on_host():
        expected = kl("cpu")
    assert kl(DEVICE) == pytest.approx(expected, rel=0.02)


def test_the_fft_grid_keeps_its_precision_on_an_embedding_as_small_as_an_init():
    P, start = joint_probabilities(FEATURES, 5, device=DEVICE), 1e-6 * WIDE[:, :2]
    modules = [TSNEEmbedding(P, start, method=method) for method in ("fft", "exact")]
    found, expected = (torch.autograd.grad(each(), each.coordinates)[0].cpu() for each in modules)
    assert (found - expected).norm() < 1e-3 * expected.norm()


def test_the_loss_and_the_scores_give_the_hosts_numbers():
    def numbers(X):
        y = X[:, :2].clone().requires_grad_()
        (kl := TSNELoss(5)(X, y) + TSNELoss(5, metric="manhattan")(X, y)).backward()
        scores = (
            quality.neighbor_recall(X, y),
            quality.trustworthiness(X, y),
            quality.label_accuracy(y, LABELS),
        )
        return [
            kl.item(),
            y.grad.norm().item(),
            joint_probabilities(X, 5, backend="torch").to_dense().max().item(),
            *scores,
        ]

    X = torch.from_numpy(FEATURES)
    assert numbers(X.to(DEVICE)) == pytest.approx(numbers(X), rel=1e-3)
