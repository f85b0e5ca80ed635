import json
import tarfile

import numpy as np
import psutil
import pytest
from scipy import sparse
from scipy.spatial.distance import cdist

from scripts.benchmarking import contestants, networks, processes, scoring, series, sets, timing, uses
from scripts.benchmarking.command import main
from tests.formulas import conditional_p, kl_and_gradient


@pytest.mark.parametrize("dimensions", [1, 2, 3])
def test_the_kl_is_the_formulas_where_every_row_is_a_neighbour(dimensions):
    rng = np.random.default_rng(0)
    X, Y = rng.normal(size=(80, 6)), 5 * rng.normal(size=(80, dimensions))
    P = conditional_p(cdist(X, X), 30)
    P = (P + P.T) / 160
    truth = scoring.truth_of(1e6 * X)
    np.testing.assert_allclose(truth.P.toarray(), P, atol=1e-6)
    assert truth.score(Y)["kl"] == pytest.approx(kl_and_gradient(P, Y)[0], rel=1e-4)


@pytest.mark.parametrize("most_rows", [1000, 10])
def test_recall_counts_the_neighbours_kept_and_a_large_input_has_no_kl(monkeypatch, most_rows):
    monkeypatch.setattr(scoring, "MOST_ROWS_FOR_KL", most_rows)
    X = (np.arange(22) + 100.0 * (np.arange(22) >= 11))[:, None]  # two groups of a row and its 10 neighbours
    Y = X.copy()
    Y[[0, 21]] = Y[[21, 0]]  # two rows lose all their neighbours, and the other twenty lose one
    scores = scoring.truth_of(X).score(Y)
    assert scores["r10"] == pytest.approx(20 * 9 / 220)
    assert ("kl" in scores) == (most_rows == 1000)


def test_layout_and_islands_tell_a_true_embedding_from_a_torn_one():
    X = np.arange(200.0)[:, None]
    truth = scoring.truth_of(X**1.01)
    whole, torn = truth.score(X**1.01), truth.score(np.where(X < 100, X + 1000, X))
    assert (whole["r10"], whole["r100"], whole["layout"], whole["islands"]) == pytest.approx((1, 1, 1, 1))
    assert torn["islands"] == 2
    assert torn["layout"] < 0.7 < 0.9 < torn["r10"]


def test_definitions_are_read_without_the_licence_or_the_examples(tmp_path):
    (tmp_path / "data.noun").write_text(
        '  1 A licence\n00001740 05 n 01 cat 0 000 | a small feline; "it purrs"  \n'
    )
    (tmp_path / "index.noun").write_text("cat n 1 0 1 0 00001740\n")
    with tarfile.open(tmp_path / "words.tar.gz", "w:gz") as archive:
        for name in ("data.noun", "index.noun"):
            archive.add(tmp_path / name, f"dict/{name}")
    definitions, files = networks.read_wordnet(tmp_path / "words.tar.gz")
    assert (definitions, files.tolist()) == (["a small feline"], [5])


def test_busy_processes_run_inside_the_block_and_no_longer():
    before = set(psutil.Process().children())
    with timing.busy_processes(2):
        started = set(psutil.Process().children()) - before
        assert [each.is_running() for each in started] == [True, True]
    assert not any(each.is_running() for each in started)


def test_tiled_rows_are_noisy_copies_with_their_labels(tmp_path):
    pixels = np.random.default_rng(0).integers(256, size=(100, 64), dtype=np.uint8)
    np.savez(tmp_path / "mnist.npz", X=pixels, y=np.arange(100))
    (X, _), (tiled, labels) = (sets.named_set(name, tmp_path) for name in ("mnist70k", "tiled1k"))
    assert (tiled.shape, tiled.dtype) == ((1000, 50), np.float32)
    assert (tiled - X[labels]).std() == pytest.approx(sets.TILING_NOISE, rel=0.02)


def test_a_sparse_file_is_reduced_and_one_with_gaps_is_refused(tmp_path):
    sparse.save_npz(tmp_path / "wide.npz", sparse.random(70, 200, 0.1, "csr", random_state=0))
    assert sets.file_set(str(tmp_path / "wide.npz"), None, None)[0].shape == (70, 50)
    np.save(tmp_path / "gaps.npy", np.full((5, 2), np.nan))
    with pytest.raises(ValueError, match="missing or infinite"):
        sets.file_set(str(tmp_path / "gaps.npy"), None, None)


def test_a_child_has_its_own_peak_memory_and_no_openblas_variables(monkeypatch):
    monkeypatch.setenv("OPENBLAS_VERBOSE", "0")
    ballast = np.ones(300_000_000, dtype=np.uint8)
    program = (
        "import os; from scripts.benchmarking.timing import peak_megabytes as peak;"
        "before = peak(); b'x' * 100_000_000; print(before, peak(), 'OPENBLAS_VERBOSE' in os.environ)"
    )
    before, after, inherited = processes.run_python(["-c", program], 1).split()
    assert float(before) < ballast.nbytes / 2e6
    assert float(after) - float(before) == pytest.approx(100, abs=15)
    assert inherited == "False"


def test_a_file_is_timed_scored_and_saved_and_a_missing_peer_is_named(tmp_path, capsys, monkeypatch, blobs):
    monkeypatch.setattr(contestants.Intelex, "module", "not_installed")
    X = np.asarray(blobs[0])[::3]
    np.save(tmp_path / "blobs.npy", X)
    flags = f"--peers intelex --threads 1 --set backend=torch method=exact max_iter=120 --out {tmp_path}"
    assert main([str(tmp_path / "blobs.npy"), *flags.split()]) == 0
    figures = json.loads((tmp_path / "blobs-fit.json").read_text())["results"]["torch-tsne"]
    assert (figures["method"], figures["steps_taken"]) == ("exact", 120)
    assert 0 < sum(figures["stages"].values()) <= figures["seconds"]
    saved = np.load(tmp_path / "blobs-fit-torch-tsne.npy")
    assert figures["kl"] == pytest.approx(scoring.truth_of(X).score(saved)["kl"], rel=1e-4)
    printed = capsys.readouterr().out
    assert "Skipping intelex" in printed
    assert f"{figures['kl']:.4f}" in printed


def test_the_scores_of_each_use_tell_a_map_that_serves_it_from_one_that_does_not(blobs):
    X, labels = blobs
    noise = np.random.default_rng(0).normal(size=X.shape)
    assert uses.clustering(X, labels) == {"ami": 1, "least_ami": 1}
    assert uses.clustering(noise, labels)["ami"] < 0.05
    scores = uses.guidance(X, np.where(np.arange(len(X)) % 3, labels, -1), X[:40], labels[1:41])
    assert scores == {"own_accuracy": 1, "label_accuracy": 0}
    assert uses.log_radii(3 * X) - uses.log_radii(X) == pytest.approx(np.log(3), abs=1e-4)


def test_another_checkout_takes_turns_in_one_process_and_a_failure_is_reported(tmp_path):
    class_source = """
import os, types
class TorchTSNE:
    method, n_iter_ = "exact", os.getpid()
    report_ = types.SimpleNamespace(
        method=0, backend=0, neighbor_recall=0, affinity_recall=0, force_error=0, device="", kl_history=0, seconds=0
    )
    def __init__(self, *arguments, **options): pass
    def set_params(self, **options): return self
    def fit(self, X, y): return self
    def fit_transform(self, X, y):
        print(NAME, os.getpid(), file=open(LOG, "a"), flush=True)
        if NAME == "broken":
            raise RuntimeError("no map today")
        return X
"""
    trials = []
    for name in ("old", "broken"):
        package = tmp_path / name / "torch_tsne"
        (package / "utils").mkdir(parents=True)
        (package / "utils" / "devices.py").write_text("synchronize = str")
        (package / "__init__.py").write_text(f"NAME, LOG = {name!r}, {str(tmp_path / 'log')!r}{class_source}")
        entry = contestants.Entry(contestants.OURS, checkout=str(package.parent))
        trials.append(processes.Trial(entry.label, entry, np.eye(3)))
    old, broken = processes.run_trials(trials, 3)
    names, pids = zip(*map(str.split, (tmp_path / "log").read_text().splitlines()), strict=True)
    assert (names, len(set(pids))) == (("old", "broken", "old", "old"), 2)
    assert (old.label, len(old.figures["all_seconds"])) == ("torch-tsne in old", 3)
    assert "no map today" in broken.figures["error"]


def test_a_ratio_is_the_median_of_each_rounds_own():
    found = processes.ratios({"all_seconds": [2, 30, 4]}, {"all_seconds": [1, 10, 8]})
    assert found == {"ratio": 2, "least_ratio": 0.5, "most_ratio": 3}


def test_a_frozen_map_is_the_steadiest_but_shows_no_planted_event():
    X, labels = sets.named_set("digits", None)
    X, labels = X[:600], labels[:600]
    features, pair = series.planted(X, labels)
    frozen = series.Series(*[np.broadcast_to(features.training[-1], features.training.shape)] * 4)
    true, shown = (series.events(each, labels, pair) for each in (features, frozen))
    assert true["slide_gap"] < 0.4 < 1 < shown["slide_gap"]
    assert true["merge_fall"] > 0.2 > shown["merge_fall"] == 0
    assert true["noise_purity"] < 0.13 < 0.8 < shown["noise_purity"]
    Y = X[:100, 20:22] + np.random.default_rng(0).normal(size=(100, 2))
    moves = series.steadiness(np.stack([X[:100]] * 4), np.stack([Y, Y, 3 * Y + 5, -Y]))
    radii = np.linalg.norm(Y - Y.mean(axis=0), axis=1)
    assert moves["move"] == pytest.approx(0, abs=1e-9)
    assert moves["largest_move"] == pytest.approx(2 * np.median(radii) / np.sqrt(np.mean(radii**2)))
