"""How many threads a call takes, and that no result depends on it."""

import os
import threading
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import scipy.sparse as sp
import torch
from numpy.testing import assert_equal
from torch.utils.data import DataLoader

from tests.processes import PATIENCE, forks, in_children, setting, threads
from tests.samples import make_blobs
from torch_tsne import TorchTSNE, utils
from torch_tsne.kernels.numba import pool
from torch_tsne.utils import memory
from torch_tsne.utils.cores import resolve_threads, usable_cores

QUOTA, PERIOD = "cpu/job/cpu.cfs_quota_us", "cpu/job/cpu.cfs_period_us"


@pytest.fixture
def eight_cores(monkeypatch):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(8), raising=False)


@pytest.mark.usefixtures("eight_cores")
@pytest.mark.parametrize(
    ("membership", "files", "cores"),
    [
        ("", {}, 8),
        ("0::/\n", {"cpu.max": "max 100000"}, 8),
        ("0::/\n", {"cpu.max": "250000 100000"}, 3),
        ("0::/\n", {"cpu.max": "10000 100000"}, 1),
        ("0::/\n", {"cpu.max": "6400000 100000"}, 8),
        (
            "0::/pod/job\n",
            {"pod/job/cpu.max": "4000 1000", "pod/cpu.max": "2000 1000", "x/cpu.max": "1 1"},
            2,
        ),
        ("3:cpuset:/\n2:cpu,cpuacct:/job\n", {QUOTA: 200_000, PERIOD: 50_000}, 4),
        ("2:cpu,cpuacct:/job\n", {QUOTA: -1, PERIOD: 100_000}, 8),
        ("2:cpu:/job/hidden/by/a/container\n", {QUOTA: 200_000, PERIOD: 100_000}, 2),
    ],
)
def test_the_tightest_cpu_quota_above_the_process_counts(cgroups, membership, files, cores):
    cgroups(membership, files)
    assert usable_cores() == cores


@pytest.mark.usefixtures("eight_cores")
def test_n_jobs_counts_as_in_scikit_learn_up_to_the_quota(cgroups):
    cgroups("0::/\n", {"cpu.max": "400000 100000"})
    assert [resolve_threads(n_jobs) for n_jobs in (1, 3, 16, -1, -2, -9)] == [1, 3, 4, 4, 3, 1]
    for asked, taken in ((1, 1), (3, 3), (16, 4)):
        with setting(torch.get_num_threads, torch.set_num_threads, asked):
            assert resolve_threads(None) == taken


def tsne(**parameters):
    return TorchTSNE(**{"max_iter": 12, "random_state": 0, "device": "cpu", **parameters})


@pytest.fixture
def started(monkeypatch):
    """Return the set that collects which kinds of thread a call asks for."""
    tsne(max_iter=1).fit(NARROW)  # the first call of a process tries Numba
    monkeypatch.setattr(memory, "CPU_BLOCK_BYTES", 500_000)
    kinds, start, team = set(), threading.Thread.start, pool.team

    def counted(thread):
        if not thread.name.startswith(
            "ThreadPoolExecutor"
        ):  # each kernel's first use loads it on such a thread
            kinds.add("torch")
        start(thread)

    monkeypatch.setattr(threading.Thread, "start", counted)
    monkeypatch.setattr(pool, "team", lambda count: kinds.add("kernels") or team(count))
    return kinds


@forks
def test_a_process_that_is_pinned_to_one_core_starts_no_thread(started):
    def fit():
        os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])
        torch.set_num_threads(16)
        tsne(max_iter=2).fit(NARROW)
        return started

    assert in_children(fit) == [set()]


@pytest.mark.parametrize(("n_jobs", "torchs", "kinds"), [(1, 3, set()), (-1, 1, {"torch", "kernels"})])
def test_n_jobs_overrules_torchs_count_in_every_stage(started, n_jobs, torchs, kinds):
    with threads(3), setting(torch.get_num_threads, torch.set_num_threads, torchs):
        model = tsne(max_iter=2, n_jobs=n_jobs).fit(NARROW)
        assert started == kinds
        started.clear()
        model.transform(NARROW)
        assert ("torch" in started, started <= kinds) == (bool(kinds), True)


def test_the_callers_code_keeps_its_threads():
    seen = []

    def batches():
        seen.append(torch.get_num_threads())
        yield NARROW

    with threads(3):
        tsne(max_iter=1, callbacks=lambda _: seen.append(torch.get_num_threads()), callback_every=1).fit(
            batches()
        )
    assert seen == [3, 3]


NARROW, WIDE = make_blobs(rows=400)[0], make_blobs(rows=1200, columns=300, clusters=2)[0]
FITS = {
    "all pairs": (NARROW, {}),
    "wide, approximate, on a grid": (WIDE, {"neighbors": "approximate", "method": "fft"}),
    "pca, cosine, in 3-D": (WIDE[:500], {"pca_components": 20, "metric": "cosine", "n_components": 3}),
    "float64": (NARROW.astype(np.float64), {"dtype": "float64", "init": "spectral"}),
    "sparse, by a tree": (sp.csr_array(np.maximum(WIDE[:400] - 10, 0)), {"method": "barnes_hut"}),
    "plain torch": (NARROW, {"backend": "torch", "max_iter": 3}),
}


def results(X, **parameters):
    """Return an embedding, its KL, the places of new samples, and a warm refit."""
    model, changed = tsne(warm_start=True, **parameters), X * 1.01
    return (
        model.fit_transform(X),
        model.kl_divergence_,
        model.transform(changed),
        model.fit_transform(changed),
    )


@pytest.mark.parametrize("kind", FITS)
def test_a_seed_gives_the_same_bits_on_any_number_of_threads(kind, started):
    X, parameters = FITS[kind]
    with threads(1):
        expected = results(X, **parameters)
    assert started == set()
    with threads(3):
        assert_equal(results(X, **parameters), expected)
    assert started == ({"torch"} if kind == "plain torch" else {"torch", "kernels"})


@pytest.mark.parametrize("kind", ["all pairs", "wide, approximate, on a grid", "plain torch"])
def test_threads_that_fit_at_once_get_what_they_would_alone(kind):
    (X, parameters), in_step = FITS[kind], threading.Barrier(3, timeout=PATIENCE)

    def fit(seed, **more):
        with torch.inference_mode(seed == 0):
            return tsne(init="random", random_state=seed, **parameters, **more).fit_transform(X)

    with threads(2), ThreadPoolExecutor(3) as executor:
        found = executor.map(partial(fit, callbacks=lambda _: in_step.wait(), callback_every=1), range(3))
        assert_equal(list(found), list(map(fit, range(3))))


def test_threads_place_samples_with_one_model():
    model, batches = tsne().fit(NARROW), [NARROW + shift for shift in (0.1, 0.2, 0.3, 0.4)]
    with threads(2), ThreadPoolExecutor(2) as executor:
        assert_equal(list(executor.map(model.transform, batches)), list(map(model.transform, batches)))


@forks
def test_a_child_forked_after_a_fit_gets_the_same_results():
    def work():
        stream = iter(torch.from_numpy(WIDE).split(600))
        return results(NARROW, method="fft"), tsne(max_iter=1).fit_transform(stream).numpy()

    with threads(2):
        torch.ones(10**6).exp()  # starts torch's own threads, for which a child would wait for ever
        expected = work()
        assert_equal(in_children(work), [expected])


@forks
@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
def test_a_loaders_worker_that_is_forked_in_the_middle_of_a_fit_can_fit_too():
    def fit(_=None, **more):
        return tsne(n_jobs=2, max_iter=3, **more).fit_transform(NARROW)

    workers, found = {"num_workers": 1, "multiprocessing_context": "fork", "timeout": PATIENCE}, []
    loader = DataLoader([0], batch_size=None, collate_fn=fit, **workers)
    with threads(2):
        expected = fit()
        fit(callbacks=lambda _: found.extend(loader), callback_every=2)
    assert_equal(found, [expected])


def test_on_windows_openmps_setter_is_found_in_its_own_library(monkeypatch):
    def load(library):
        is_openmp = Path(library) == Path(torch.__file__).parent / "lib" / "libiomp5md.dll"
        return SimpleNamespace(**{"omp_set_num_threads": "the setter"} if is_openmp else {})

    monkeypatch.setattr(utils.cores, "sys", SimpleNamespace(platform="win32"))
    monkeypatch.setattr(utils.cores, "ctypes", SimpleNamespace(PyDLL=load))
    assert utils.cores._setter.__wrapped__("omp_set_num_threads") == "the setter"
    assert utils.cores._setter.__wrapped__("MKL_Set_Num_Threads_Local")(1) == 0
