"""The first fit's check, on a stand-in that computes one thing wrongly. `test_stand_in.py` runs this file."""

from collections import Counter

import numpy as np
import pytest
import scipy.sparse
import torch

from tests.accelerator.stand_in import DEVICE, accelerator
from tests.samples import make_blobs
from torch_tsne import TorchTSNE
from torch_tsne.objective import grid as planning
from torch_tsne.optimize import self_check
from torch_tsne.optimize.self_check import gradient

FEATURES = make_blobs(rows=150, columns=6)[0]
START = np.random.default_rng(0).normal(scale=5, size=(150, 2))


@pytest.fixture(autouse=True)
def log(monkeypatch):
    monkeypatch.setattr(planning, "MOST_NODES", 10_000)
    monkeypatch.setattr(self_check, "_passed", set())
    with accelerator() as log:
        yield log


def fit(X=FEATURES, **parameters):
    common = {"perplexity": 5, "max_iter": 1, "early_exaggeration_iter": 0, "init": START, "random_state": 0}
    return TorchTSNE(device=DEVICE, **{**common, **parameters}).fit(X)


def wrong(operation, module, change):
    """Return a fault in one operation, where one module asks for it."""
    return lambda label, result: (
        change(result) if label.startswith(f"{operation} at torch_tsne.{module}") else result
    )


def farther(found):
    return 1.1 * found if found.is_floating_point() else found


def reversed_order(result):
    return result[0], result[1].flip(0)


@pytest.mark.parametrize(
    ("fault", "parameters", "what"),
    [
        (wrong("copy", "neighbors", farther), {}, "the neighbour search"),
        (wrong("exp", "calibration", lambda values: values**1.2), {}, "P"),
        (wrong("sort", "kernels.plain.sparse", reversed_order), {}, "P"),
        (wrong("neg", "kernels.plain.pairs", lambda sums: 1.05 * sums), {}, "the gradient"),
        (wrong("masked_fill", "kernels.plain.pairs", lambda w: w**1.1), {}, "the gradient"),
        (wrong("fft_c2r", "kernels", lambda field: field.roll(1, 0)), {"method": "fft"}, "the gradient"),
        (
            wrong("logsumexp", "kernels.plain.pairs", lambda sums: sums + 0.1),
            {"variant": "sne"},
            "the gradient",
        ),
    ],
)
def test_a_wrong_result_is_an_error_at_every_fit_until_it_is_gone(log, fault, parameters, what):
    log.fault = fault
    for _ in range(2):
        with pytest.raises(RuntimeError, match=f'standin:0 computes wrongly: {what} differs.*device="cpu"'):
            fit(**parameters)
    log.fault = None
    assert "check" in fit(**parameters).report_.seconds


def test_only_the_first_fit_of_a_route_is_checked_and_the_check_changes_nothing():
    first, second, other = fit(max_iter=3), fit(max_iter=3), fit(method="fft")
    assert ["check" in each.report_.seconds for each in (first, second, other)] == [True, False, True]
    np.testing.assert_array_equal(first.embedding_, second.embedding_)
    assert first.report_.force_error == second.report_.force_error


def test_the_check_takes_logarithms_only_of_its_fixed_sample_of_pairs(log, monkeypatch):
    monkeypatch.setattr(gradient, "Z_ROWS", 40)
    monkeypatch.setattr(gradient, "Z_COLUMNS", 60)
    log.host_sizes = Counter()
    fit()
    assert max(size for work, size in log.host_sizes.items() if work.startswith("log1p")) == 40 * 60


@pytest.mark.parametrize(
    ("X", "parameters"),
    [
        (np.repeat(FEATURES[:3], 50, axis=0), {"init": "pca"}),
        (FEATURES[:2], {"init": "random", "perplexity": 1}),
        (np.outer(np.arange(1, 151), FEATURES[0]), {"metric": "cosine"}),
        (FEATURES.astype(np.float64) * 1e200, {"metric": "sqeuclidean", "neighbors": "approximate"}),
        (scipy.sparse.csr_array(FEATURES * (FEATURES > 1)), {"metric": "correlation"}),
        (torch.from_numpy(FEATURES), {"method": "barnes_hut", "angle": 1.0}),
        (FEATURES, {"variant": "symmetric_sne", "init": 30 * START}),
        (FEATURES, {"method": "fft", "dof": 0.3, "init": 1e3 * START}),
        (FEATURES, {"method": "fft", "init": np.random.default_rng(0).uniform(-300, 300, (150, 2))}),
    ],
    ids=["duplicates", "two", "parallel", "huge", "sparse", "coarse tree", "underflow", "wide", "scattered"],
)
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_awkward_inputs_raise_no_false_alarm(monkeypatch, X, parameters):
    monkeypatch.setattr(gradient, "Z_ROWS", 60)
    monkeypatch.setattr(gradient, "Z_COLUMNS", 120)
    assert "check" in fit(X, **parameters).report_.seconds
