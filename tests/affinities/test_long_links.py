"""The long links: the matrix that they make, its gradient, and the pictures that come of it."""

import copy
from dataclasses import replace

import numpy as np
import psutil
import pytest
import scipy.sparse as sp
import torch
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial import Delaunay
from scipy.spatial.distance import cdist, pdist, squareform
from scipy.stats import rankdata, spearmanr
from sklearn.datasets import make_swiss_roll
from sklearn.metrics import pairwise_distances
from sklearn.neighbors import kneighbors_graph

from tests.formulas import kl_and_gradient, relative_error
from tests.processes import forks, in_children
from tests.samples import assert_good_map, make_blobs, make_map, make_noise, to_numpy
from tests.stages import dense, problem_of
from torch_tsne import TorchTSNE
from torch_tsne.affinities.joint import order_of
from torch_tsne.affinities.long_links.groups import group_links
from torch_tsne.core.context import make_context
from torch_tsne.core.matrix import Matrix
from torch_tsne.core.metrics import Metric
from torch_tsne.utils.isolation import isolate_torch_state
from torch_tsne.utils.memory import working_bytes

X = make_noise(600, 4) * [1, 2, 3, 4] + [0, 3, 0, 5]


def p_and_mixture(data=X, **options):
    """Return P and what attracts in its place, as dense matrices."""
    problem, P = problem_of(data, **options)
    return to_numpy(P.to_dense()), dense(problem, P)


@pytest.mark.parametrize("options", [{}, {"neighbors": "approximate"}, {"backend": "torch"}], ids=str)
def test_the_mixture_is_a_joint_distribution_with_fewer_entries_than_p(device, small_blocks, options):
    P, mixture = p_and_mixture(device=device, **options)
    assert_allclose(mixture, mixture.T, rtol=1e-6)
    assert mixture.min() == mixture.trace() == 0
    assert mixture.sum() == pytest.approx(1, abs=0.01)
    assert np.count_nonzero(mixture) < 0.7 * np.count_nonzero(P)


@pytest.mark.parametrize("weight", [0.05, 0.6])
def test_the_weight_is_the_share_that_p_gives_up(weight):
    P, mixture = p_and_mixture(method="exact", global_weight=weight, dtype="float64")
    links = mixture - (1 - weight) * P
    assert links.min() > -1e-12
    assert links.sum() == pytest.approx(weight)


@pytest.mark.parametrize(
    ("data", "options"),
    [
        (X, {"global_weight": 0}),
        (X[:99], {"method": "exact"}),
        (X[:99], {"variant": "sne"}),
        (X[:99], {"variant": "symmetric_sne"}),
        (kneighbors_graph(X, 90, mode="distance"), {"metric": "precomputed"}),
    ],
)
def test_zero_and_the_inputs_of_textbook_methods_have_no_long_links(data, options):
    assert_array_equal(*p_and_mixture(data, **options))


def test_a_graph_alone_gets_links_by_walks_when_asked():
    graph = kneighbors_graph(X, 15, mode="distance")
    _, mixture = p_and_mixture(graph, metric="precomputed", perplexity=5, global_weight=0.2)
    assert 0.01 < mixture[(graph + graph.T).toarray() == 0].sum() < 0.2


@pytest.mark.parametrize("container", [np.array, torch.tensor, sp.csr_array, "precomputed", "one triangle"])
@pytest.mark.parametrize(
    "metric", ["euclidean", "cosine", "correlation", "cityblock", "chebyshev", "canberra"]
)
@pytest.mark.filterwarnings("ignore:.*triangle")
def test_links_join_samples_that_are_near_by_the_metric_however_they_are_given(device, container, metric):
    data, options = (
        X[:200],
        {"perplexity": 3, "init": "random", "device": device, "dtype": "float64", "backend": "torch"},
    )
    distances = cdist(data, data, metric)
    if isinstance(container, str):
        given, named = distances if container == "precomputed" else np.triu(distances), "precomputed"
    else:
        given, named = container(data), metric
    P, mixture = p_and_mixture(given, metric=named, **options)
    links = mixture * (P == 0)
    assert (links * rankdata(distances, axis=1)).sum() / links.sum() < 0.3 * len(data)  # chance is a half
    assert_allclose(mixture, p_and_mixture(distances, metric="precomputed", **options)[1], atol=1e-8)


def jaccard_of_bits(a, b):
    return (a ^ b).sum() / max(1, (a | b).sum())


BITS = make_noise(160, 3) @ make_noise(3, 60, seed=1) > 0
GAPS = np.where(np.arange(640).reshape(160, 4) % 17 == 0, np.nan, X[:160])
OTHER_METRICS = [
    *((name, X[:160], None) for name in ("sqeuclidean", "l1", "l2", "seuclidean", "mahalanobis")),
    *((name, BITS, None) for name in ("dice", "hamming", "jaccard", "rogerstanimoto", "russellrao")),
    *((name, BITS, None) for name in ("sokalsneath", "yule", jaccard_of_bits)),
    ("braycurtis", np.abs(X[:160]), None),
    ("minkowski", X[:160], {"p": 3}),
    ("haversine", X[:160, :2] / 10, None),
    ("nan_euclidean", GAPS, None),
]


@pytest.mark.parametrize(
    ("metric", "data", "params"), OTHER_METRICS, ids=[getattr(m, "__name__", m) for m, *_ in OTHER_METRICS]
)
def test_every_other_metric_gets_links_between_near_samples_a_warm_refit_and_transform(metric, data, params):
    options = {"metric": metric, "metric_params": params, "perplexity": 3, "max_iter": 40, "warm_start": True}
    (P, mixture), model = p_and_mixture(data, **options), TorchTSNE(random_state=0, **options).fit(data)
    distances = pairwise_distances(data, metric="jaccard" if callable(metric) else metric, **(params or {}))
    links = mixture * (P == 0)
    assert links.sum() > 0.03
    assert (links * rankdata(distances, axis=1)).sum() / links.sum() < 0.4 * len(data)  # chance is a half
    Y = model.fit_transform(data)
    assert spearmanr(squareform(distances, checks=False), pdist(Y))[0] > 0.3
    assert np.isfinite(model.transform(data[:5])).all()


@pytest.mark.parametrize("container", [np.array, sp.csr_array])
@pytest.mark.parametrize("gradient", ["analytic", "autograd"])
def test_a_warm_refit_keeps_the_links_and_transform_lands_among_them(container, gradient):
    data, labels = make_blobs(200)
    options = {"perplexity": 5, "max_iter": 100, "gradient": gradient, "warm_start": True, "random_state": 0}
    model = TorchTSNE(global_weight=0.5, **options).fit(container(data[:160]))
    linked, textbook = (copy.deepcopy(model).set_params(global_weight=w) for w in (0.5, 0))
    linked.fit(container(data[:160]))
    assert linked.n_iter_ < model.n_iter_
    assert linked.kl_divergence_ == pytest.approx(model.kl_divergence_, rel=0.05)
    assert textbook.fit(container(data[:160])).kl_divergence_ < 0.8 * linked.kl_divergence_
    assert_good_map(np.vstack([linked.embedding_, linked.transform(container(data[160:]))]), labels)


@pytest.mark.parametrize(
    "change", [lambda x: x * 1e25, lambda x: x * 1e-25, lambda x: x + 1e9], ids=list("*/+")
)
def test_units_and_offsets_do_not_change_the_links(change):
    expected = p_and_mixture(dtype="float64")[1]
    assert np.abs(p_and_mixture(change(X), dtype="float64")[1] - expected).sum() < 0.01


@pytest.mark.parametrize("gradient", ["analytic", "autograd"])
@pytest.mark.parametrize("options", [{"neighbors": "approximate"}, {"dof": 0.5, "backend": "torch"}], ids=str)
def test_both_gradients_are_the_mixtures_and_the_kl_is_plain_ps(device, gradient, options):
    (problem, P), Y = problem_of(X[:200], device=device, **options), make_map(200, 2, 20)
    order, dof = order_of(P), options.get("dof", 1)
    found = getattr(replace(problem.objective, terms=()), gradient)(order.inward(Y.to(device)), 3.0).gradient
    assert relative_error(order.outward(found), kl_and_gradient(3 * dense(problem, P), Y, dof=dof)[1]) < 1e-4
    states = []
    model = TorchTSNE(
        max_iter=9, gradient=gradient, callbacks=states.append, callback_every=5, **options
    ).fit(X[:200])
    for kl, y in ((states[0].kl_divergence, states[0].embedding), (model.kl_divergence_, model.embedding_)):
        assert kl == pytest.approx(kl_and_gradient(model.affinities_.to_dense(), y, dof=dof)[0], rel=1e-5)


def test_links_follow_the_seed_but_stay_from_one_unseeded_warm_refit_to_the_next():
    assert np.abs(p_and_mixture(random_state=1)[1] - p_and_mixture()[1]).sum() > 0.1
    assert_array_equal(*(p_and_mixture(random_state=None, warm_start=True)[1] for _ in range(2)))


def test_a_slow_metric_is_asked_for_few_more_distances():
    calls = []

    def metric(a, b):
        calls[-1] += 1
        return abs(a[0] - b[0])

    for weight in 0, "auto":
        calls.append(0)
        TorchTSNE(metric=metric, global_weight=weight, max_iter=1).fit(X[:160])
    assert calls[0] < calls[1] < 1.15 * calls[0]


@pytest.mark.parametrize("dimensions", [2, 3])
def test_nested_clusters_lie_in_their_places_even_from_a_random_start(dimensions):
    centres = make_blobs(24, 20, clusters=4)[0] + 3 * make_noise(24, 20, seed=1)
    data = centres[np.arange(960) % 24] + make_noise(960, 20, seed=2)
    options = {"perplexity": 10, "init": "random", "random_state": 0}
    linked, textbook = (
        spearmanr(
            pdist(data[:200]),
            pdist(TorchTSNE(dimensions, global_weight=w, **options).fit_transform(data)[:200]),
        )[0]
        for w in ("auto", 0)
    )
    assert linked > max(0.5, textbook + 0.25)


@pytest.mark.parametrize(("seed", "features"), [(0, 1), (1, 3), (2, 50)])
def test_a_line_stays_one_curve(seed, features):
    order = np.random.default_rng(seed).permutation(5000)
    Y = TorchTSNE(random_state=seed).fit_transform(order[:, None] * make_noise(1, features, seed))
    assert np.linalg.norm(np.diff(Y[order.argsort()], axis=0), axis=1).max() < 0.02 * np.ptp(Y, axis=0).max()


def test_a_rolled_sheet_unrolls_without_a_twist():
    """A twist mirrors a part of the sheet, so the triangles there turn the other way."""
    data, along = make_swiss_roll(10_000, random_state=1)
    triangles = Delaunay(np.c_[along**2 / 2, data[:, 1]][:200]).simplices
    a, b, c = TorchTSNE(random_state=0).fit_transform(data)[triangles].transpose(1, 2, 0)
    turns = np.sign((b - a)[0] * (c - a)[1] - (b - a)[1] * (c - a)[0])
    assert abs(turns.mean()) > 0.7


def test_far_outliers_of_a_flat_set_neither_stay_away_nor_crush_it():
    data, labels = make_blobs(600, 3)
    Y = TorchTSNE(random_state=0).fit_transform(np.vstack([data, [[300, 0, 0], [0, -300, 200]]]))
    assert_good_map(Y[:600], labels)
    assert np.abs(Y[600:]).max() < 1.5 * np.abs(Y[:600]).max()


@forks
def test_the_links_of_wide_samples_need_no_more_than_a_stages_working_memory():
    """Blocks that each left a small result behind made the heap grow with the number of samples."""
    wide = Matrix(np.tile(make_noise(500, 2048).astype(np.float16), (32, 1)))

    def growth():
        process = psutil.Process()
        with isolate_torch_state(threads=2), torch.no_grad():
            context, sizes = make_context(wide.source, "cpu", backend="torch", n_jobs=2), []
            torch.empty(
                30 << 20, dtype=torch.uint8
            )  # after this, glibc takes blocks of up to that size from its heap
            group_links(wide, Metric(), context, lambda _: sizes.append(process.memory_info().data))
        return max(sizes) - sizes[0]

    assert in_children(growth)[0] < working_bytes()
