"""What the ranks check. Each scenario runs on all three, in a default group of its own."""

import copy
import os
import pickle
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
import torch
import torch.distributed as dist
from scipy.spatial import cKDTree
from scipy.spatial.distance import cdist
from sklearn.base import clone
from sklearn.datasets import load_digits

from tests.samples import make_blobs, small_subsample
from torch_tsne import TorchTSNE
from torch_tsne.distributed import process_group

RANKS = 3
X = make_blobs(150, 8)[0].astype(np.float64)
WIDE_START = 25 * np.random.default_rng(0).normal(size=(len(X), 3))  # too wide for a grid with no near field
SCENARIOS = {}
# Most scenarios take the plain kernels, which need no compiling, in float64, where rounding hides no fault.
Brief = partial(
    TorchTSNE, perplexity=8, max_iter=4, backend="torch", dtype="float64", device="cpu", random_state=0
)
FUSED = {"backend": "numba", "dtype": "float32"}


def scenario(function):
    SCENARIOS[function.__name__] = function
    return function


def own(rows, shares=(0.7, 0, 0.3), group=None):
    """Return this rank's rows. By default the split is uneven, and rank 1 has none."""
    bounds = np.rint(np.cumsum([0, *shares]) * rows.shape[0]).astype(int)
    return rows[bounds[dist.get_rank(group)] : bounds[dist.get_rank(group) + 1]]


def on_rank(rank, value, otherwise):
    return value if dist.get_rank() == rank else otherwise


def from_all(value, group=None):
    values = [None] * dist.get_world_size(group)
    dist.all_gather_object(values, value, group)
    return values


def assert_same_fit(found, expected):
    error = 1e-6 if expected.embedding_.dtype == np.float64 else 1e-3
    scale = np.abs(expected.embedding_).max()
    np.testing.assert_allclose(found.embedding_, expected.embedding_, rtol=0, atol=error * scale)
    assert found.kl_divergence_ == pytest.approx(expected.kl_divergence_, rel=error, abs=error)
    # Between two distant samples the force is so weak that rounding shows in its error.
    np.testing.assert_allclose(found.report_.force_error, expected.report_.force_error, 10 * error, error)


def first_steps_equal_one_process(rows=X, near_field=False, **parameters):
    parameters.setdefault("early_exaggeration_iter", 0 if "init" in parameters else 2)  # 0 keeps a start wide
    alone = (
        Brief(**parameters).fit(rows) if dist.get_rank() == 0 else None
    )  # first, so that one rank compiles
    model = Brief(distributed=True, **parameters)
    np.testing.assert_array_equal(model.fit_transform(own(rows)), own(model.embedding_))
    assert len(set(from_all((model.embedding_.tobytes(), model.kl_divergence_)))) == 1
    model.module_()  # which chooses the grid
    assert not near_field or model.module_.objective.repulsion.layout.cutoff
    if alone is not None:
        assert_same_fit(model, alone)


SETTINGS = {
    "defaults": {},
    "exact": {"method": "exact"},
    "grid": {"method": "fft"},
    "grid_1d": {"method": "fft", "n_components": 1},
    "wide_grid": {"method": "fft", "near_field": True, "init": WIDE_START[:, :2]},
    "wide_grid_3d": {"method": "fft", "near_field": True, "init": WIDE_START, "n_components": 3},
    "tree": {"method": "barnes_hut", "init": WIDE_START[:, :2]},
    "tree_5d": {"method": "barnes_hut", "n_components": 5, "init": np.c_[WIDE_START, WIDE_START[::-1, :2]]},
    "symmetric_sne": {"variant": "symmetric_sne"},
    "sne": {"variant": "sne"},
    "two_rows": {"rows": X[:2], "perplexity": 1, "init": WIDE_START[:2, :2]},
    "two_rows_grid": {"rows": X[:2], "perplexity": 1, "init": WIDE_START[:2, :2], "method": "fft"},
    "two_rows_tree": {"rows": X[:2], "perplexity": 1, "init": WIDE_START[:2, :2], "method": "barnes_hut"},
    "two_rows_sne": {"rows": X[:2], "perplexity": 1, "init": WIDE_START[:2, :2] / 25, "variant": "sne"},
}
SETTINGS |= {f"{name}_autograd": {**each, "gradient": "autograd"} for name, each in SETTINGS.items()}
SETTINGS |= {
    f"{name}_fused": SETTINGS[name] | FUSED
    for name in ("defaults", "wide_grid", "tree", "two_rows", "two_rows_grid", "two_rows_tree")
}
SETTINGS |= {
    "tail_and_scales": {"dof": 0.5, "perplexity": (5, 20), "n_components": 4, "init": "random"},
    "shrunk_start": {"init": WIDE_START[:, :2], "early_exaggeration_iter": 2},
    "pca_cosine": {"pca_components": 4, "metric": "cosine"},
    "textbook": {"global_weight": 0},
    "links_on_all_pairs": {"method": "exact", "global_weight": 0.3},
    "foreign_metric": {"metric": "canberra"},
    "precomputed": {"rows": cdist(X, X), "metric": "precomputed", "init": "random"},
    "precomputed_triangle": {"rows": np.triu(cdist(X, X)), "metric": "precomputed", "init": "random"},
    "tied": {"rows": X > 0, "metric": "hamming"},
    "sparse": {"rows": sp.csr_array(X * (X > 0))},
    "sparse_svd": {"rows": sp.csr_array(X * (X > 0)), "pca_components": 4},
    "two_rows_approximate": {**SETTINGS["two_rows"], "neighbors": "approximate"},
}
for name, settings in SETTINGS.items():
    SCENARIOS[f"first_steps_equal_one_process_{name}"] = partial(first_steps_equal_one_process, **settings)


@scenario
def the_start_from_a_subsample_equals_that_of_one_process():
    with small_subsample(40, slowdown=0.07):
        first_steps_equal_one_process(early_exaggeration_iter="auto", perplexity=1.5)


@scenario
def the_spectral_start_equals_that_of_one_process():
    with mock.patch("torch_tsne.initialization.spectral.MOST_ROUNDS", 2):  # each round repeats the first
        first_steps_equal_one_process(init="spectral")


@scenario
def rows_are_gathered_in_rank_order_with_and_without_padding():
    comm, whole = process_group.join(True), torch.arange(60).view(10, 2, 3)
    for most in (0, 1000):
        with mock.patch.object(process_group, "MOST_PADDED", most):
            for rows in (whole, whole.mT / 7, whole[:, 0, 0] > 20, whole[:0]):
                assert torch.equal(comm.all_gather_rows(own(rows)), rows)


@scenario
def whole_fits_reach_the_kl_of_one_process_with_a_falling_share_of_p():
    digits, pair = load_digits().data[:900], dist.new_group([0, 2])
    make = partial(TorchTSNE, max_iter=200, neighbors="approximate", device="cpu", random_state=0)
    models = {1: make(method="fft").fit(digits)} if dist.get_rank() == 1 else {}
    models[3] = make(distributed=True, method="fft").fit(own(digits))
    if dist.get_rank() != 1:
        models[2] = make(distributed=pair, method="fft").fit(own(digits, (0.1, 0.9), pair))
    facts = {1: [], 2: [], 3: []}
    for theirs in from_all({size: _kl_p_and_bytes(model) for size, model in models.items()}):
        for size, each in theirs.items():
            facts[size].append(each)
    ((kl, P, held),) = facts[1]
    for size in (2, 3):
        kls, shares, sizes = zip(*facts[size], strict=True)
        assert kls == pytest.approx([kl] * size, rel=0.03)
        assert max(sizes) < 1.15 * held / size
        assert abs(sum(shares) - sum(shares).T).max() < 1e-9
        assert abs(sum(shares) - P).sum() < 0.02
    assert models[3].report_.neighbor_recall > 0.97


def _kl_p_and_bytes(model):
    held = sum(buffer.untyped_storage().nbytes() for buffer in model.module_.buffers())
    return model.kl_divergence_, model.affinities_.to_scipy(), held


@contextmanager
def counted_collectives():
    """Yield a list of the bytes of each tensor handed to a collective."""
    sizes = []

    def counting(collective):
        def call(*arguments, **options):
            tensors = [each for each in arguments if isinstance(each, torch.Tensor)]
            sizes.append(tensors[-1].nbytes if tensors else 0)
            return collective(*arguments, **options)

        return call

    names = ("all_reduce", "broadcast", "all_gather", "all_gather_object", "all_to_all_single")
    with mock.patch.multiple(dist, **{name: counting(getattr(dist, name)) for name in names}):
        yield sizes


@scenario
def a_step_exchanges_the_gradient_the_grid_and_z_but_nothing_of_p():
    def fourth_step(**parameters):
        model, runs = Brief(distributed=True, dtype="float32", early_exaggeration_iter=0, **parameters), []
        for steps in (3, 4):
            with counted_collectives() as sizes:
                model.set_params(max_iter=steps).fit(own(X))
            runs.append(sizes)
        return model, [len(runs[1]) - len(runs[0]), sum(runs[1]) - sum(runs[0])]

    gradient_and_z = 4 * len(X) * 2 + 4
    for method in ("exact", "barnes_hut"):
        np.testing.assert_equal(fourth_step(method=method)[1], [2, gradient_and_z])
    model, found = fourth_step(method="fft", init=WIDE_START[:, :2], learning_rate=1e-9)
    model.module_()  # which chooses the grid
    nodes = np.prod(model.module_.objective.repulsion.layout.shape)
    np.testing.assert_equal(found, [3, gradient_and_z + 4 * nodes])


@scenario
def each_rank_may_bring_its_own_kind_of_array_and_its_own_rows_of_init():
    rows = X.astype(np.float32)
    part = [torch.from_numpy(own(rows)), np.empty((0, 0)), own(rows).astype(np.float64)][dist.get_rank()]
    model = Brief(distributed=True, init=own(WIDE_START[:, :2]), perplexity=on_rank(0, np.float32(8), 8))
    Y = model.set_params(dtype=on_rank(0, torch.float64, "float64"), n_jobs=on_rank(0, 2, 1)).fit_transform(
        part
    )
    assert (type(Y), len(Y), model.n_features_in_) == (type(part), len(part), X.shape[1])
    model.embedding_ = np.asarray(model.embedding_)
    assert_same_fit(model, Brief(init=WIDE_START[:, :2]).fit(rows.astype(np.float64)))


@scenario
def each_rank_may_bring_a_loader_and_its_own_rows_of_a_graph():
    distances, indices = cKDTree(X).query(X, 7)
    indices[:2], indices[-5:, 3:] = -1, -1
    graph = sp.csr_array(np.where(cdist(X, X) < np.median(distances), cdist(X, X), 0))
    for whole, mine in [
        ((indices, distances), (own(indices), own(distances))),
        ((distances**2, indices), on_rank(0, (distances**2, indices), (own(distances**2), own(indices)))),
        (graph, own(graph)),
    ]:
        model = Brief(distributed=True).fit(
            (batch for batch in np.array_split(own(X), 2) if len(batch)), knn_graph=mine
        )
        assert_same_fit(model, Brief().fit(X, knn_graph=whole))
    local = cKDTree(own(X)).query(own(X), 7) if dist.get_rank() == 2 else (own(indices), own(distances))
    with pytest.raises(ValueError, match=r"must count the .* samples of all ranks"):
        Brief(distributed=True).fit(own(X), knn_graph=local)
    with pytest.raises(ValueError, match="use of knn_graph is True on rank 0 and False on rank 1"):
        Brief(distributed=True).fit(own(X), knn_graph=on_rank(0, graph, None))


@scenario
def fresh_entropy_is_shared():
    model = Brief(distributed=True, random_state=None, init="random", neighbors="approximate")
    first, second = (model.fit(own(X)).embedding_.tobytes() for _ in range(2))
    assert from_all(first) == [first] * RANKS
    assert first != second


@scenario
def a_warm_start_resumes_under_another_split():
    changed = X + 0.001 * np.random.default_rng(0).normal(size=X.shape)
    model = Brief(distributed=True, warm_start=True, max_iter=None).fit(own(X)).set_params(max_iter=15)
    alone = copy.deepcopy(model).set_params(distributed=False)
    assert_same_fit(model.fit(own(changed, (0, 0.5, 0.5))), alone.fit(changed))
    assert model.n_iter_ == alone.n_iter_ < 15
    changed[-1] = X[0] + 0.1  # one row joins another cluster
    assert_same_fit(model.fit(own(changed)), alone.fit(changed))


@scenario
def one_ranks_callback_sees_the_whole_embedding_and_stops_all():
    seen = []

    def stop(state):
        seen.append(state.embedding.shape)
        return state.iteration == 4

    model = Brief(distributed=True, max_iter=50, callback_every=2, callbacks=on_rank(1, stop, ())).fit(own(X))
    assert (model.n_iter_, seen) == (4, on_rank(1, [(len(X), 2)] * 2, []))


@scenario
def a_fault_on_one_rank_raises_on_all_and_leaves_the_group_usable():
    gaps, table = own(X).copy(), pd.DataFrame(own(X), columns=list("abcdefgh"))
    gaps[3:4, 5] = np.nan
    faults = [
        ("row 3, column 5", gaps, {}),
        ("same features", own(X)[:, :5], {}),
        ("dense on all or sparse on all", sp.csr_array(own(X)), {}),
        ("must be 2-D", own(X)[:, 0], {}),
        ("perplexity must be", own(X), {"perplexity": -1}),
        ("perplexity is 8 on rank 0 and 9 on rank 2", own(X), {"perplexity": 9}),
        ("init is 'pca' on rank 0", own(X), {"init": WIDE_START[:, :2]}),
        ("was asked for", own(X), {"device": "cuda:99"}),
        ("division by zero", own(X), {"callbacks": lambda state: 1 / 0}),
        ("feature 0 is 'a' on rank 1 and 'h' on rank 2", table.iloc[:, ::-1], {}),
    ]
    for message, rows, parameters in faults:
        model = Brief(distributed=True, callback_every=2, **on_rank(2, parameters, {}))
        with pytest.raises((ValueError, RuntimeError, ZeroDivisionError), match=message):
            model.fit(on_rank(2, rows, table))
        assert not hasattr(model, "embedding_")
    with pytest.raises(ValueError, match="needs at least 2"):
        Brief(distributed=True).fit(X[: on_rank(0, 1, 0)])
    with pytest.raises(ValueError, match="init must have shape"):
        Brief(distributed=True, init=on_rank(0, WIDE_START[:7, :2], own(WIDE_START[:, :2]))).fit(own(X))
    model = Brief(distributed=True, warm_start=True).fit(own(X))
    with pytest.raises(ValueError, match="warm start is True on rank 0 and False on rank 1"):
        on_rank(1, clone(model), model).fit(own(X))
    fallen_back = mock.patch("torch_tsne.kernels.numba.NumbaKernels.name", on_rank(1, "torch", "numba"))
    with fallen_back, pytest.raises(ValueError, match="'numba' on rank 0 and 'torch' on rank 1"):
        Brief(distributed=True, **FUSED).fit(own(X))


@scenario
def a_subgroup_fits_alone_and_its_model_can_be_cloned():
    pair = dist.new_group([1, 2])
    if dist.get_rank() == 0:
        with pytest.raises(ValueError, match="not in the group"):
            Brief(distributed=pair).fit(X)
        return
    model = Brief(distributed=pair).fit(own(X, (1, 0), pair))
    assert_same_fit(model, Brief().fit(X))
    assert_same_fit(clone(model).fit(own(X, (0.5, 0.5), pair)), model)
    assert_same_fit(pickle.loads(pickle.dumps(model)), model)


@scenario
def one_rank_alone_transforms_saves_and_copies_the_model():
    model = Brief(distributed=True, pca_components=5).fit(own(X))
    if dist.get_rank() != 1:
        return
    new, path = X[:9] + 0.5, Path("model.pt")
    expected = Brief(pca_components=5).fit(X).transform(new)
    with counted_collectives() as sizes:
        model.save(path)
        loaded = TorchTSNE.load(path)
        for each in (model, loaded, copy.deepcopy(model), pickle.loads(pickle.dumps(model))):
            np.testing.assert_allclose(each.transform(new), expected, atol=1e-5 * np.abs(expected).max())
        with pytest.raises(RuntimeError, match="one rank's share"):
            loaded.module_()
        assert loaded.set_params(distributed=False, warm_start=True).fit(X).module_().isfinite()
    assert sizes == []


@scenario
def the_fitted_module_trains_on_across_the_ranks():
    module, alone = Brief(distributed=True).fit(own(X)).module_, Brief().fit(X).module_
    for each in (module, alone):
        (3 * each()).backward()
    torch.testing.assert_close(module.coordinates.grad, alone.coordinates.grad, rtol=1e-5, atol=1e-12)


@scenario
def fits_with_and_without_the_flag_leave_a_ddp_job_in_step():
    network = torch.nn.parallel.DistributedDataParallel(torch.nn.Linear(8, 5))
    optimizer = torch.optim.SGD(network.parameters(), lr=1e-4)
    rows = torch.from_numpy(X).float()
    for _ in range(2):
        features = network(own(rows, (0.5, 0.2, 0.3)))
        together = Brief(distributed=True).fit(features)
        if dist.get_rank() == 0:
            before = dist.group.WORLD._get_sequence_number_for_group()
            alone = Brief().fit(network.module(rows))
            assert dist.group.WORLD._get_sequence_number_for_group() == before > 0
            assert together.kl_divergence_ == pytest.approx(alone.kl_divergence_, rel=1e-3)
        features.square().mean().backward()
        optimizer.step()
    assert len(set(from_all(network.module.weight.detach().numpy().tobytes()))) == 1


@scenario
def a_dead_rank_ends_the_others_with_an_error():  # rank 2 does not come back
    model = Brief(distributed=True, callback_every=2, callbacks=on_rank(2, lambda state: os._exit(0), ()))
    with pytest.raises(RuntimeError, match=r"[Cc]onnection|closed"):
        model.fit(own(X))
    assert not hasattr(model, "embedding_")
