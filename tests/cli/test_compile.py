"""`torch-tsne compile`, and what the other commands say of compiling."""

import re
from types import SimpleNamespace

import numba
import numpy as np
import pytest
from sklearn.datasets import load_digits, make_swiss_roll

from torch_tsne import TorchTSNE
from torch_tsne.kernels.numba import caching, rows
from torch_tsne.kernels.numba.threads import _LOOPS, Loop
from torch_tsne.utils import progress


def test_compile_reaches_every_kernel_of_default_fits_transforms_and_updates(run, monkeypatch):
    used, call = set(), Loop.__call__

    def note(loop, threads, count, work, *arguments, **keywords):
        used.add((loop._entry.py_func.__qualname__, numba.typeof(arguments)))
        call(loop, threads, count, work, *arguments, **keywords)

    monkeypatch.setattr(Loop, "__call__", note)
    assert run("compile").out.endswith(f"in {caching.cache_folder()}\n")
    ahead = used.copy()
    used.clear()
    for X, neighbors in (
        (load_digits().data, "approximate"),
        (make_swiss_roll(300, random_state=0)[0], "auto"),
    ):
        model = TorchTSNE(neighbors=neighbors, max_iter=60, device="cpu", random_state=0).fit(X[10:])
        model.transform(X[:10])
        model.update(X[:10])
    assert used
    assert used <= ahead


def test_compile_refuses_to_work_for_nothing(refuse, monkeypatch):
    monkeypatch.setattr(caching, "cache_folder", lambda: None)
    assert "NUMBA_CACHE_DIR" in refuse("compile")


@pytest.mark.parametrize("flag", ["", "--progress", "--quiet"])
def test_embed_says_that_it_compiles_and_leaves_that_out_of_its_time(run, flag, monkeypatch):
    np.save("X.npy", load_digits().data[:40])
    command, now = f"embed X.npy -o map.csv --perplexity 5 --max-iter 20 --device cpu {flag}", [0]
    run(command)

    def miss_in_an_hour(*_):
        now[0] += 3600

    monkeypatch.setattr(rows, "count", Loop(_LOOPS[f"count:{caching.digest(rows.__name__)}"]))
    monkeypatch.setattr(rows.count._entry._cache, "load_overload", miss_in_an_hour)
    monkeypatch.setattr(progress, "time", SimpleNamespace(perf_counter=lambda: now[0]))
    monkeypatch.setattr(progress.clock, "lost", 0)
    out, err = run(command)
    assert now == [3600]
    assert re.findall(r"Compiling|in [\d.]+ s", out + err) == (
        [] if flag == "--quiet" else ["Compiling", "in 0.0 s"]
    )
