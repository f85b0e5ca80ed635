"""`scripts/gpu_budget.py` at a small size. `test_stand_in.py` runs this file in a process of its own."""

import json

import numpy as np
import pytest

from scripts import gpu_budget

pytest.importorskip("triton")
SHORT = {"max_iter": 3, "early_exaggeration_iter": 0, "perplexity": 5}
ROUTE = ["--columns", "128", "--method", "fft", "--neighbors", "approximate", "--max-iter", "25"]
# The most launches and read-backs. Up to some 50,000 samples a stage is one block, so these are its fixed costs.
BUDGET = {
    "neighbors": (1000, 30),
    "affinities": (400, 12),
    "iteration": (14, 0),
    "every_10th_iteration": (100, 6),
}


def test_a_fit_keeps_to_its_budget(capsys):
    gpu_budget.main(["--rows", "1500", *ROUTE, "--json"])
    counts = json.loads(capsys.readouterr().out)
    assert all(list(line) == ["launches", "read_backs"] for line in counts.values())
    for stage, (launches, read_backs) in BUDGET.items():
        assert launches / 3 <= counts[stage]["launches"] <= launches, counts
        assert counts[stage]["read_backs"] <= read_backs, counts
    assert counts["descent"]["launches"] >= 20 * counts["iteration"]["launches"]


def test_an_iteration_with_a_near_field_and_long_links_keeps_to_it_too():
    start = np.random.default_rng(0).uniform(-3000, 3000, (300, 2))
    short = SHORT | {"perplexity": 30}
    counts, fft_plans = gpu_budget.count(300, 8, method="fft", neighbors="approximate", init=start, **short)
    assert counts["long links"]["launches"] > 0
    assert counts["iteration"]["launches"] <= BUDGET["iteration"][0]
    assert (counts["iteration"]["read_backs"], fft_plans) == (0, 2)


def test_anchors_keep_an_iteration_to_21_launches_and_read_nothing_back():
    start = np.random.default_rng(0).uniform(-3000, 3000, (300, 2))
    plain, anchored = (
        gpu_budget.count(300, 8, anchors, method="fft", init=start, **SHORT)[0]["iteration"]
        for anchors in (False, True)
    )
    assert plain["launches"] < anchored["launches"] <= 21
    assert anchored["read_backs"] == 0


def test_above_three_dimensions_the_trees_iterations_keep_to_the_budget_with_anchors():
    short = SHORT | {"n_components": 5, "method": "barnes_hut"}
    counts, _ = gpu_budget.count(
        1100, 8, True, **short
    )  # five levels: two launches, as up to 262,144 samples
    assert 10 < counts["iteration"]["launches"] <= 22, counts
    assert counts["iteration"]["read_backs"] == 0


def test_one_more_launch_and_read_back_in_a_launcher_are_both_counted(monkeypatch):
    from torch_tsne.kernels.triton import update

    before, launch = gpu_budget.count(40, 3, **SHORT)[0]["iteration"], update.launch

    def wasteful(kernel, programs, y, *arguments, **constants):
        y.tolist()
        for _ in range(2):
            launch(kernel, programs, y, *arguments, **constants)

    monkeypatch.setattr(update, "launch", wasteful)
    after = gpu_budget.count(40, 3, **SHORT)[0]["iteration"]
    assert after == {"launches": before["launches"] + 1, "read_backs": 1}


def test_a_bad_size_is_refused(capsys):
    with pytest.raises(SystemExit):
        gpu_budget.main(["--rows", "1", "--columns", "3"])
    assert "at least 2" in capsys.readouterr().err
