"""The cache of compiled kernels, and a Numba that cannot run them."""

import gc
import importlib
import os
import signal
import sys
import threading
import time
import warnings
from functools import partial
from types import SimpleNamespace

import numba
import numpy as np
import pytest
from llvmlite.binding import ExecutionEngine
from numba.core.codegen import CPUCodeLibrary
from numba.core.compiler_lock import global_compiler_lock

import torch_tsne.kernels.numba.caching as caching
import torch_tsne.kernels.numba.convolution as convolution
import torch_tsne.kernels.numba.mesh as mesh
import torch_tsne.kernels.numba.rows as rows
import torch_tsne.kernels.numba.search as search
from tests.processes import forks, in_children
from tests.samples import assert_good_map, make_blobs
from torch_tsne import TorchTSNE, kernels, quality
from torch_tsne.kernels.checks import Case, kernel_error
from torch_tsne.kernels.numba.compiling import Pipeline
from torch_tsne.kernels.numba.threads import _LOOPS, Loop
from torch_tsne.utils import progress
from torch_tsne.utils.tensors import CPU


def double(start, stop, values):
    for place in range(start, stop):
        values[place] *= 2


def is_loaded(dtype=np.float32):
    """Run the kernel as a new process would, check it, and return whether it came from the cache."""
    loop, values = Loop(double), np.arange(3, dtype=dtype)
    loop(1, 3, 1, values)
    assert values.tolist() == [0, 2, 4]
    return bool(loop._entry.stats.cache_hits)


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    return tmp_path


def test_a_file_that_is_empty_cut_or_gone_is_compiled_and_written_again(folder):
    assert not is_loaded()
    for suffix in ("nbi", "nbc"):
        (file,) = folder.rglob(f"*.{suffix}")
        whole = file.read_bytes()
        for damaged in (b"", whole[:-20], None):
            file.unlink() if damaged is None else file.write_bytes(damaged)
            assert [is_loaded(), is_loaded()] == [False, True]


@forks
def test_processes_fill_a_cold_cache_at_once_and_each_variant_is_kept(folder):
    types = [np.float32, np.int64, np.float32, np.float64]
    in_children(*(partial(is_loaded, each) for each in types))
    assert all(map(is_loaded, types))


def test_a_change_of_source_replaces_the_files(folder, monkeypatch):
    is_loaded()
    monkeypatch.setattr(caching, "digest", lambda module: "changed")
    assert not is_loaded()
    assert ["changed" in file.name for file in folder.rglob("*.nb?")] == [True, True]


def test_a_kernels_digest_covers_the_modules_that_it_imports_from(monkeypatch):
    name, source = "torch_tsne.kernels.numba.attraction", caching.inspect.getsource
    before = caching.digest(name)
    monkeypatch.setattr(caching, "digest", caching.digest.__wrapped__)
    assert caching.digest(name) == before
    monkeypatch.setattr(caching.inspect, "getsource", lambda m: source(m) + "#" * ("lanes" in m.__name__))
    assert caching.digest(name) != before


def test_a_kernel_runs_although_it_cannot_be_saved(folder, monkeypatch):
    def full(*_):
        raise OSError("No space left on device")

    monkeypatch.setattr(os, "replace", full)
    assert [is_loaded(), is_loaded()] == [False, False]


@forks
def test_a_child_can_compile_although_another_thread_was_compiling_at_the_fork(folder):
    has_lock = threading.Event()

    def compile_slowly():
        with global_compiler_lock:
            has_lock.set()
            time.sleep(0.1)

    (other := threading.Thread(target=compile_slowly)).start()
    has_lock.wait()
    assert in_children(is_loaded) == [False]
    other.join()


def forget_the_kernels():
    kernels._numba_failure.cache_clear()
    kernels._warned.clear()
    for name in [name for name in sys.modules if name.startswith("torch_tsne.kernels.numba")]:
        del sys.modules[name]


FAULTS = {
    "import of numba halted": lambda: sys.modules.update(numba=None),
    "cannot import name 'IndexDataCacheFile'": lambda: delattr(numba.core.caching, "IndexDataCacheFile"),
    "no attribute 'call_internal_no_propagate'": lambda: delattr(
        numba.core.base.BaseContext, "call_internal_no_propagate"
    ),
    "NUMBA_DISABLE_JIT is set": lambda: setattr(numba.config, "DISABLE_JIT", 1),
}


@forks
@pytest.mark.parametrize("cause", FAULTS)
def test_without_a_working_numba_plain_torch_runs_after_one_warning_with_the_cause(cause, folder):
    X, labels = make_blobs(rows=40)

    def child():
        forget_the_kernels()
        FAULTS[cause]()
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            model = TorchTSNE(perplexity=5, max_iter=50, device="cpu", random_state=0).fit(X)
            quality.neighbor_recall(X, model.transform(X))
        assert_good_map(model.embedding_, labels)
        with pytest.raises(RuntimeError, match=cause):
            model.set_params(backend="numba").fit(X)
        return model.report_.backend, [str(each.message) for each in caught]

    ((backend, (message,)),) = in_children(child)
    assert backend == "torch"
    assert cause in message


OPTIMIZE, FINALIZE = CPUCodeLibrary._optimize_final_module, CPUCodeLibrary.finalize


def finalize_with_a_level(library):
    library._optimize_final_module = partial(library._optimize_final_module, 2)
    FINALIZE(library)


CHANGES = {
    "a class is gone": lambda: delattr(numba.core.typed_passes, "NativeLowering"),
    "a method has another argument": lambda: (
        setattr(CPUCodeLibrary, "_optimize_final_module", lambda self, level: OPTIMIZE(self)),
        setattr(CPUCodeLibrary, "finalize", finalize_with_a_level),
    ),
    "an override fails": lambda: setattr(
        importlib.import_module("torch_tsne.kernels.numba.pipeline")._Part, "_finalize_final_module", None
    ),
}


@forks
@pytest.mark.parametrize("change", CHANGES)
def test_where_numbas_private_methods_have_changed_its_stock_compiler_takes_over(change, folder):
    case = Case(40, share=range(3, 37))

    def child():
        forget_the_kernels()
        CHANGES[change]()
        with warnings.catch_warnings():
            warnings.simplefilter("error")
            found = kernels.select_kernels("auto", CPU, 2)
            error = kernel_error(found, "all_pairs", case)
        return found.name, error < 1e-5, sys.modules["torch_tsne.kernels.numba.compiling"].Pipeline.is_stock

    assert in_children(child) == [("numba", True, True)]


def test_this_release_of_numba_takes_the_short_pipeline(folder):
    assert not is_loaded()
    assert not Pipeline.is_stock


@forks
def test_ctrl_c_does_not_leave_numba_half_imported():
    def child():
        def load():
            os.kill(os.getpid(), signal.SIGINT)
            time.sleep(0.05)
            finished.append(True)

        finished, kernels._try_numba = [], load
        signal.signal(signal.SIGINT, signal.default_int_handler)
        kernels._numba_failure.cache_clear()
        with pytest.raises(KeyboardInterrupt):
            kernels.select_kernels("auto", CPU, 1)
        time.sleep(0.1)
        kernels._try_numba = lambda: None
        return finished, kernels.select_kernels("auto", CPU, 1).name

    assert in_children(child) == [([True], "numba")]


def small_fit(**parameters):
    X, _ = make_blobs(rows=40)
    options = {"perplexity": 5, "max_iter": 50, "method": "fft", "device": "cpu", "random_state": 0}
    return TorchTSNE(**options | parameters).fit(X)


def anew(module, name, monkeypatch):
    """Put a loop in its module's place that this process has yet to compile."""
    function = _LOOPS[f"{name}:{caching.digest(module.__name__)}"]
    monkeypatch.setattr(module, name, Loop(function))


@forks
def test_ctrl_c_inside_llvm_is_raised_and_the_next_fit_works(request, monkeypatch):
    expected, find = small_fit().embedding_, ExecutionEngine._find_module_ptr
    request.getfixturevalue("folder")
    anew(mesh, "add_up", monkeypatch)

    def interrupt(*arguments):  # called back from C, where an exception would only be printed
        ExecutionEngine._find_module_ptr = find
        signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
        time.sleep(0.05)
        return find(*arguments)

    def child():
        signal.signal(signal.SIGINT, signal.default_int_handler)
        ExecutionEngine._find_module_ptr = interrupt
        with pytest.raises(KeyboardInterrupt):
            small_fit()
        assert gc.isenabled()
        return small_fit().embedding_

    np.testing.assert_array_equal(*in_children(child), expected)


def unknown_to_numba(*arguments):
    os.getcwd()


# A plain call, a scan's set-up, a scan's call, a convolution, a part of a recording, and an update in place.
@pytest.mark.parametrize(
    ("module", "name"),
    [(rows, "merge"), (search, "_pack_floats"), (search, "_scan"), (convolution, "hartley"),
     (mesh, "read"), (rows, "update")],
)  # fmt: skip
def test_a_kernel_that_numba_cannot_compile_gives_way_to_plain_torch_after_one_warning(
    module, name, monkeypatch
):
    expected = small_fit(max_iter=5)
    monkeypatch.setattr(kernels, "_warned", set())
    monkeypatch.setattr(module, name, Loop(unknown_to_numba))
    with pytest.warns(UserWarning, match="cannot run a kernel.*unknown_to_numba") as caught:
        first, second = (small_fit(max_iter=5) for _ in range(2))
    assert (len(caught), first.report_.backend) == (1, "numba")
    np.testing.assert_array_equal(first.embedding_, second.embedding_)
    np.testing.assert_allclose(first.embedding_, expected.embedding_, atol=1e-3 * np.ptp(expected.embedding_))
    with pytest.raises(RuntimeError, match="unknown_to_numba"):
        small_fit(backend="numba")


def test_compiling_is_announced_once_and_is_not_the_fits_time(request, monkeypatch, capsys):
    expected = small_fit(verbose=1)
    capsys.readouterr()
    request.getfixturevalue("folder")
    anew(mesh, "add_up", monkeypatch)
    anew(rows, "count", monkeypatch)
    now, save = [0], caching._Cache.save_overload

    def save_in_an_hour(*arguments):
        now[0] += 3600
        save(*arguments)

    monkeypatch.setattr(caching._Cache, "save_overload", save_in_an_hour)
    monkeypatch.setattr(progress, "time", SimpleNamespace(perf_counter=lambda: now[0]))
    monkeypatch.setattr(progress.clock, "lost", 0)
    model = small_fit(verbose=1)
    said = capsys.readouterr().err
    assert (now, set(model.report_.seconds.values())) == ([7200], {0})
    assert said.count("Compiling CPU kernels") == 1
    assert ", compiling]" in said
    np.testing.assert_array_equal(model.embedding_, expected.embedding_)
    small_fit(verbose=1)
    assert "ompiling" not in capsys.readouterr().err


def indexing(start, stop, source, places, flag, nothing, scale, target):
    for i in range(start, stop):
        at = places[i]
        target[i, -1] = source[at, -2] * scale if flag else 0
        target[i, 0] = source[-1, np.uint8(i)] + (1 if nothing is None else 0)


@pytest.mark.parametrize("step", [1, 2])
def test_a_loop_takes_its_arguments_and_indexes_arrays_as_python_does(step):
    source = np.arange(24.0).reshape(4, 6)[:, ::step]
    arguments = source, np.array([-1, 2, -4], np.int32), np.True_, None, np.float32(0.5)
    found, expected = np.zeros((2, 3, 2), np.float32)
    Loop(indexing)(1, 3, 1, *arguments, found)
    indexing(0, 3, *arguments, expected)
    np.testing.assert_array_equal(found, expected)
