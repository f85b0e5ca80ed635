"""The module: its KL and both gradients, and its life as an `nn.Module`."""

import copy
from itertools import product

import numpy as np
import pytest
import torch
from scipy.spatial.distance import cdist, squareform
from sklearn.manifold._t_sne import _kl_divergence
from torch.testing import assert_close

from tests.formulas import conditional_p, kl_and_gradient, relative_error
from tests.samples import assert_good_map, make_blobs, make_map, make_noise
from torch_tsne import TSNEEmbedding, joint_probabilities

X, LABELS = make_blobs(90)


@pytest.fixture
def P(device):
    return joint_probabilities(X, 8, dtype="float64", device=device)


def kl_and_grad(P, start, upstream=1.0, **options):
    module = TSNEEmbedding(P, start, **options)
    kl = module()
    (upstream * kl).backward()
    return kl.item(), module.coordinates.grad / upstream


@pytest.mark.parametrize("gradient", ["analytic", "autograd"])
@pytest.mark.parametrize("d", [1, 2])
def test_the_kl_and_its_gradient_are_scikit_learns(device, d, gradient):
    P = joint_probabilities(X, 8, n_neighbors=None, device=device)
    start = make_map(90, d, 10)
    condensed = squareform(P.to_dense().double().cpu().numpy())
    expected_kl, expected = _kl_divergence(start.double().numpy().ravel(), condensed, 1, 90, d)
    kl, found = kl_and_grad(P, start, gradient=gradient)
    assert kl == pytest.approx(expected_kl, rel=1e-5)
    assert relative_error(found, expected.reshape(90, d)) < 1e-5


@pytest.mark.parametrize("width", [1e-3, 8, 100])
@pytest.mark.parametrize(
    ("method", "d"), [*product(["exact", "fft", "barnes_hut"], [1, 2, 3]), ("barnes_hut", 5)]
)
def test_the_fused_gradient_is_autograds(P, method, d, width):
    start = make_map(90, d, width)
    (kl, found), (expected_kl, expected) = (
        kl_and_grad(P, start, -2.5, method=method, gradient=each) for each in ("analytic", "autograd")
    )
    assert kl == pytest.approx(expected_kl, rel=1e-5)
    assert relative_error(found, expected) < 1e-3


@pytest.mark.parametrize("dof", [1, 0.6])
@pytest.mark.parametrize("d", [1, 2, 3])
@pytest.mark.parametrize("method", ["exact", "fft", "barnes_hut"])
def test_in_float64_the_two_gradients_agree_to_rounding(P, method, d, dof, small_blocks):
    start, options = make_map(90, d, 30).double(), {"method": method, "dof": dof, "backend": "torch"}
    found, expected = (
        kl_and_grad(P, start, 3.0, gradient=each, **options) for each in ("analytic", "autograd")
    )
    assert_close(found, expected, rtol=1e-8, atol=1e-12)


@pytest.mark.parametrize("gradient", ["analytic", "autograd"])
@pytest.mark.parametrize(
    "options",
    [
        {"method": "exact"},
        {"method": "fft"},
        {"method": "barnes_hut", "angle": 0},
        {"variant": "sne"},
        {"variant": "symmetric_sne"},
    ],
    ids=str,
)
def test_gradcheck(device, gradient, options):
    start = make_map(12, 2, 4).double().to(device).requires_grad_()
    P = joint_probabilities(make_noise(12, 4), 3, device=device)
    module = TSNEEmbedding(P, start, gradient=gradient, backend="torch", **options)
    assert torch.autograd.gradcheck(
        lambda y: torch.func.functional_call(module, {"coordinates": y}, ()), start
    )


@pytest.mark.parametrize(
    ("gradient", "backend"), [("analytic", "auto"), ("analytic", "torch"), ("autograd", "auto")]
)
@pytest.mark.parametrize("width", [3, 200])
@pytest.mark.parametrize(("variant", "dof"), [("sne", 1), ("symmetric_sne", 1), ("tsne", 0.5), ("tsne", 20)])
def test_each_of_the_family_follows_its_formula(P, variant, dof, width, gradient, backend):
    start = make_map(90, 2, width)
    p = conditional_p(cdist(X, X), 8, k=24) if variant == "sne" else P.to_dense()
    expected_kl, expected = kl_and_gradient(p, start, variant, dof)
    kl, found = kl_and_grad(P, start, 0.5, variant=variant, dof=dof, gradient=gradient, backend=backend)
    assert kl == pytest.approx(expected_kl, rel=1e-4)
    assert relative_error(found, expected) < 1e-3


@pytest.mark.parametrize("gradient", ["analytic", "autograd"])
@pytest.mark.parametrize("method", ["exact", "fft"])
def test_adam_trains_it(P, gradient, method):
    module = TSNEEmbedding(P, make_noise(90, 2).astype(np.float32) / 100, gradient=gradient, method=method)
    optimizer = torch.optim.Adam(module.parameters(), lr=0.5)
    for _ in range(120):
        optimizer.zero_grad()
        module().backward()
        optimizer.step()
    assert_good_map(module.coordinates, LABELS, least=0.9)


def test_lbfgs_trains_it(P):
    module = TSNEEmbedding(P, X[:, :2] / 10)
    optimizer = torch.optim.LBFGS(module.parameters(), max_iter=60, line_search_fn="strong_wolfe")

    def closure():
        optimizer.zero_grad()
        kl = module()
        kl.backward()
        return kl

    first = optimizer.step(closure).item()
    assert module().item() < first / 3


def test_gradients_accumulate_and_no_graph_is_built_unless_wanted(P):
    module = TSNEEmbedding(P, make_map(90, 2, 10))
    module().backward()
    once = module.coordinates.grad.clone()
    module().backward()
    assert_close(module.coordinates.grad, 2 * once)
    with torch.no_grad():
        assert not module().requires_grad
    assert not module.requires_grad_(False)().requires_grad


@pytest.mark.parametrize("method", ["exact", "fft"])
def test_it_follows_changes_of_type_and_device_after_a_call(P, device, method):
    module = TSNEEmbedding(P, make_map(90, 2, 10), method=method, backend="torch")
    kl = module().item()
    assert module.double()().dtype == torch.float64
    assert module().item() == pytest.approx(kl, rel=1e-5)
    moved = module.to("cpu", torch.float32)()
    assert (moved.device.type, moved.dtype) == ("cpu", torch.float32)
    assert module.to(device)().item() == pytest.approx(kl, rel=1e-5)
    with pytest.raises(ValueError, match="float32 or float64"):
        module.half()()


@pytest.mark.parametrize(
    "change",
    [{"dof": 0.5}, {"method": "barnes_hut"}, {"variant": "symmetric_sne"}, {"gradient": "autograd"}],
    ids=str,
)
def test_an_option_that_is_set_after_a_call_takes_effect(P, change):
    start = make_map(90, 2, 10)
    module = TSNEEmbedding(P, start)
    before = module().item()
    setattr(module, *next(iter(change.items())))
    after, fresh = module(), TSNEEmbedding(P, start, **change)()
    assert (after.item(), type(after.grad_fn)) == (fresh.item(), type(fresh.grad_fn))
    assert "gradient" in change or after.item() != before


def test_its_state_is_the_coordinates_alone(P):
    module, other = (TSNEEmbedding(P, make_map(90, 2, 10, seed)) for seed in (0, 1))
    assert list(module.state_dict()) == [name for name, _ in module.named_parameters()] == ["coordinates"]
    assert other() != module()
    other.load_state_dict(module.state_dict())
    assert other() == module()


def test_a_copy_and_the_start_are_independent_of_it(P):
    start = make_map(90, 2, 10)
    module = TSNEEmbedding(P, start, method="fft")
    kl = module().item()
    twin = copy.deepcopy(module)
    module.coordinates.detach().mul_(3)
    assert twin().item() == kl != module().item()
    assert torch.equal(start, make_map(90, 2, 10))


@pytest.mark.parametrize(
    ("shape", "options", "message"),
    [
        ((89, 2), {}, r"init must have shape \(90, any\)"),
        ((90, 4), {"method": "fft"}, "1 to 3 dimensions"),
        ((90, 2), {"method": "barnes_hut", "variant": "sne"}, "needs all pairs"),
        ((90, 2), {"gradient": "numeric"}, "gradient must be"),
    ],
)
def test_a_module_that_cannot_work_is_refused(P, shape, options, message):
    with pytest.raises(ValueError, match=message):
        TSNEEmbedding(P, np.zeros(shape), **options)
