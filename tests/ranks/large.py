"""Scenarios in which all samples together do not fit a rank, and those of anchors, labels and density."""

import os
import pickle
from contextlib import contextmanager
from functools import partial
from unittest import mock

import numpy as np
import pytest
import torch
import torch.distributed as dist
from scipy.spatial import cKDTree

from tests.ranks.scenarios import (
    FUSED,
    SCENARIOS,
    WIDE_START,
    Brief,
    X,
    assert_same_fit,
    first_steps_equal_one_process,
    on_rank,
    own,
    scenario,
)
from tests.samples import make_blobs, make_noise, small_subsample
from torch_tsne import TorchTSNE
from torch_tsne.core.matrix import Matrix

LABELS = make_blobs(150, 8)[1]


@contextmanager
def no_room_to_gather(room=1 << 17):
    with (
        mock.patch("torch_tsne.inputs.ranks.HEADROOM", 10**15),
        mock.patch("torch_tsne.neighbors.shard_budget", lambda X, *_: room if X.comm.size > 1 else None),
    ):
        yield


def spread_samples_equal_one_process(**settings):
    with no_room_to_gather():
        first_steps_equal_one_process(**settings)


for name, settings in {
    "exact": {},
    "approximate": {"neighbors": "approximate", "rows": X[LABELS.argsort()]},
    "cosine": {"neighbors": "approximate", "metric": "cosine"},
    "pca": {"pca_components": 4},
    "two_rows": {"rows": X[:2], "perplexity": 1, "init": WIDE_START[:2, :2], "neighbors": "approximate"},
}.items():
    SCENARIOS[f"spread_samples_equal_one_process_{name}"] = partial(
        spread_samples_equal_one_process, **settings
    )


@scenario
def spread_samples_start_from_a_subsample():
    with small_subsample(40, slowdown=0.07):
        spread_samples_equal_one_process(early_exaggeration_iter="auto", perplexity=1.5)


@scenario
def spread_samples_that_are_wide_and_sorted_by_class_are_searched_on_their_axes():
    rows, labels = make_blobs(1500, 10, clusters=6)
    rows = (rows @ make_noise(10, 130))[labels.argsort()].astype(np.float16)
    with no_room_to_gather(1 << 19), mock.patch("torch_tsne.neighbors.compression.TRAINING_POINTS", 300):
        model = Brief(distributed=True, neighbors="approximate", **FUSED).fit(own(rows))
    assert model.report_.affinity_recall > 0.97
    np.testing.assert_array_equal(model._index.rows.source, own(rows))


@scenario
def a_model_of_spread_samples_is_saved_by_all_ranks_and_then_whole():
    with no_room_to_gather():
        model = Brief(distributed=True).fit(on_rank(0, torch.from_numpy(own(X)), own(X)))
    for alone in (partial(model.transform, X), partial(model.save, "alone.pt"), partial(pickle.dumps, model)):
        with pytest.raises(ValueError, match=r"save\(path, all_ranks=True\)"):
            alone()
    with pytest.raises((OSError, RuntimeError), match="does not exist"):
        model.save("nowhere/model.pt", all_ranks=True)
    model.save("together.pt", all_ranks=True)
    expected = Brief().fit(X).transform(X[:9] + 0.5)
    found = TorchTSNE.load("together.pt").transform(X[:9] + 0.5)
    np.testing.assert_allclose(found, expected, atol=1e-5 * np.abs(expected).max())


@scenario
def anchors_labels_density_and_a_graph_equal_one_process_with_gathered_and_spread_samples():
    anchors = np.where((np.arange(len(X)) % 3 > 0)[:, None], WIDE_START[:, :2], np.nan)
    names, graph = np.array(list("abcd"), dtype=object)[LABELS], cKDTree(X).query(X, 25)
    partly = np.where(np.arange(len(X)) < 105, names, None)  # rank 2 has the rest
    cases = [
        ({}, {"anchors": anchors}, {"anchors": own(anchors)}),
        ({"anchor_weight": np.inf}, {"anchors": anchors}, {"anchors": anchors}),
        ({"target_weight": 0.5}, {"y": partly}, {"y": on_rank(2, None, own(names))}),
        ({"density_weight": 0.5}, {}, {}),
        ({}, {"knn_graph": graph}, {"knn_graph": tuple(map(own, graph))}),
    ]
    for parameters, whole, mine in cases:
        alone = Brief(**parameters).fit(X, **whole)
        assert_same_fit(Brief(distributed=True, **parameters).fit(own(X), **mine), alone)
        with no_room_to_gather():
            assert_same_fit(Brief(distributed=True, **parameters).fit(own(X), **mine), alone)


@scenario
def one_rank_alone_scores_novelty_and_updates():
    model, new = Brief(distributed=True).fit(own(X)), X[:9] + 0.5
    if dist.get_rank() == 1:
        alone = Brief().fit(X)
        np.testing.assert_allclose(model.novelty(new), alone.novelty(new))
        assert_same_fit(model.update(new), alone.update(new))


@scenario
def an_error_in_one_ranks_search_of_spread_samples_raises_on_all_and_leaves_the_group_usable():
    failing = mock.patch("torch_tsne.neighbors.approximate._search_share", side_effect=MemoryError)
    with no_room_to_gather():
        with (
            on_rank(1, failing, no_room_to_gather()),
            pytest.raises((MemoryError, RuntimeError), match="emory"),
        ):
            Brief(distributed=True, neighbors="approximate").fit(own(X))
        assert len(Brief(distributed=True).fit(own(X)).embedding_) == len(X)


@scenario
def a_dead_rank_that_was_lending_samples_ends_the_others_with_an_error():  # rank 0 does not come back
    dying = mock.patch.object(Matrix, "take", side_effect=lambda *_: os._exit(0))
    raises = pytest.raises(RuntimeError, match=r"[Cc]onnection|closed")
    with no_room_to_gather(), on_rank(0, dying, raises):
        Brief(distributed=True, neighbors="approximate").fit(own(X))
