"""Every "auto" of a fit is decided in the plan, before any work, and the fit does what the plan says."""

import numpy as np
import pytest
import scipy.sparse as sp

from tests.samples import make_noise
from tests.stages import planned
from torch_tsne import TorchTSNE
from torch_tsne.fit import fit
from torch_tsne.inputs.targets import read_targets
from torch_tsne.memory_check import build_index

X = make_noise(200, 8)
LABELS = X[:, 0] > 0


def plan_for(shape=X.shape, **parameters):
    return planned(np.broadcast_to(np.float32(0), shape), device="cpu", **parameters)[1]


@pytest.mark.parametrize(
    ("shape", "parameters", "search", "repulsion"),
    [
        ((200, 8), {}, "exact", "all_pairs"),
        ((60_000, 8), {}, "approximate", "fft"),
        ((60_000, 8), {"n_components": 5}, "approximate", "barnes_hut"),
        ((60_000, 8), {"metric": "canberra"}, "exact", "fft"),
        ((200, 8), {"neighbors": "approximate", "method": "barnes_hut"}, "approximate", "barnes_hut"),
    ],
)
def test_the_search_and_the_repulsion_suit_the_size(shape, parameters, search, repulsion):
    plan = plan_for(shape, **parameters)
    assert (plan.search.mode, plan.forces.method) == (search, repulsion)


@pytest.mark.parametrize(
    ("parameters", "count"), [({}, 90), ({"perplexity": (5, 20)}, 60), ({"method": "exact"}, 199)]
)
def test_a_sample_gets_three_neighbours_for_each_unit_of_perplexity_or_else_all(parameters, count):
    assert plan_for(**parameters).search.n_neighbors == count


@pytest.mark.parametrize(
    "parameters", [{"global_weight": 0}, {"method": "exact"}, {"variant": "sne"}], ids=str
)
def test_textbook_tsne_has_no_long_links_and_a_plain_pca_start(parameters):
    assert plan_for().links.weight > 0
    assert (plan_for(**parameters).links, plan_for(**parameters).start.method) == (None, "pca")


def test_a_graph_of_distances_starts_from_its_spectrum_and_has_no_long_links():
    graph = sp.random(50, 50, density=0.5, random_state=0, format="csr")
    plan = planned(graph + graph.T, metric="precomputed", perplexity=5)[1]
    assert (plan.start.method, plan.links) == ("spectral", None)


def test_a_given_start_is_repaired_only_before_early_exaggeration():
    assert plan_for(init=X[:, :2]).repairs_start
    assert not plan_for(init=X[:, :2], early_exaggeration_iter=0).repairs_start
    assert not plan_for().repairs_start


@pytest.mark.parametrize(
    "parameters", [{"init": "random"}, {"global_weight": 0}, {"metric": "canberra"}], ids=str
)
def test_only_a_large_default_fit_starts_from_a_subsample(parameters):
    assert plan_for((200_000, 8)).subsample.subsample is None
    assert plan_for((200_000, 8), **parameters).subsample is None
    assert plan_for().subsample is None


def test_the_labels_reach_a_fit_through_its_plan():
    matrix, plan, context = planned(X, targets=read_targets(LABELS, len(X)), target_weight=0.5, max_iter=20)
    found = fit(build_index(matrix, plan, context), plan, context).P.to_dense()
    labelled, plain = (
        TorchTSNE(target_weight=weight, max_iter=1, random_state=0).fit(X, LABELS).affinities_.to_dense()
        for weight in (0.5, 0)
    )
    assert found.equal(labelled)
    assert not found.equal(plain)


def test_a_fit_runs_and_reports_what_was_planned():
    plan, model = planned(X, max_iter=40)[1], TorchTSNE(max_iter=40).fit(X)
    assert (model.report_.method, model.n_iter_) == (plan.forces.method, plan.schedule.steps)
    assert model.learning_rate_ == plan.schedule.rate(0) == len(X) / 4 / 12
    assert model.module_.method == "auto"
