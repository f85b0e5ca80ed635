"""What earlier releases promised: their names, signatures and flags, and their pickles.

tests/data/README.md says how the files were made. They must never be made again.
"""

import copy
import inspect
import json
import pickle
import pkgutil
from itertools import product
from pathlib import Path

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone

from tests.samples import assert_good_map
from torch_tsne import TorchTSNE, TSNEEmbedding, plot
from torch_tsne.cli.commands import torch_tsne as command_group

DATA = Path(__file__).with_name("data")
VERSIONS = (1, 2, 3, 4)
INTERFACES = {version: json.loads((DATA / f"interface-v{version}.json").read_text()) for version in VERSIONS}
EXPECTED = dict(np.load(DATA / "pickle-v1.npz"))
WIDTH = np.ptp(EXPECTED["embedding"])


def unpickled(name, version=1):
    return pickle.loads((DATA / f"pickle-v{version}-{name}.pkl").read_bytes())


def each_of(part):
    return [
        pytest.param(name, released, id=f"v{version}-{name}")
        for version, interface in INTERFACES.items()
        for name, released in interface[part].items()
    ]


@pytest.fixture(params=VERSIONS)
def version(request):
    return request.param


@pytest.fixture
def expected(version):
    return dict(np.load(DATA / f"pickle-v{version}.npz"))


@pytest.mark.parametrize(("name", "released"), each_of("calls"))
def test_a_call_written_for_the_release_means_the_same(name, released):
    now = inspect.signature(pkgutil.resolve_name(name)).parameters
    for place, (parameter, kind, default) in enumerate(released):
        found = now[parameter]
        assert default is None or repr(found.default) == default
        if kind == "POSITIONAL_OR_KEYWORD":
            assert (list(now).index(parameter), found.kind.name) == (place, kind)
    added = set(now) - {parameter for parameter, *_ in released}
    required = [each for each in added if now[each].default is inspect.Parameter.empty]
    assert [each for each in required if now[each].kind is not inspect.Parameter.VAR_KEYWORD] == []


@pytest.mark.parametrize(("command", "released"), each_of("commands"))
def test_a_command_keeps_its_flags(command, released):
    now = {
        flag: "flag" if getattr(each, "is_flag", False) else each.param_type_name
        for each in command_group.commands[command].params
        for flag in (*each.opts, *each.secondary_opts)
    }
    assert released.items() <= now.items()


def test_a_fitted_estimator_opens_whole():
    model = unpickled("fitted").set_params(device="cpu")
    assert_array_equal(model.embedding_, EXPECTED["embedding"])
    assert_array_equal(model.affinities_.to_dense(), EXPECTED["fitted_P"])
    assert model.kl_divergence_ == EXPECTED["kl"] == pytest.approx(model.module_().item(), rel=1e-3)
    assert_allclose(model.transform(EXPECTED["new"]), EXPECTED["placed"], atol=0.02 * WIDTH)
    assert np.median(model.novelty(EXPECTED["new"])) == pytest.approx(1, abs=0.2)
    assert_good_map(copy.copy(model).update(EXPECTED["new"]).embedding_, np.arange(60) % 4, least=0.9)
    refit = pickle.loads(pickle.dumps(model)).fit_transform(EXPECTED["X"])
    assert np.median(np.linalg.norm(refit - EXPECTED["embedding"], axis=1)) < 0.03 * WIDTH


def test_an_unfitted_estimator_fits_as_it_would_have():
    model = clone(unpickled("unfitted"))
    assert model.global_weight == unpickled("fitted").global_weight == 0
    Y = model.fit_transform(EXPECTED["X"])
    assert (Y.shape, model.n_iter_) == ((48, 3), 400)
    assert model.kl_divergence_ == pytest.approx(EXPECTED["unfitted_kl"], abs=0.03)
    assert_good_map(Y, EXPECTED["labels"])


class OlderSubclass(TorchTSNE):
    """It names fewer parameters than TorchTSNE has today, and one of its own."""

    def __init__(self, perplexity=5, max_iter=30, title=""):
        super().__init__(perplexity=perplexity, max_iter=max_iter, random_state=0)
        self.title = title


def test_a_subclass_that_does_not_know_the_new_parameters_fits_saves_and_loads(tmp_path):
    model = OlderSubclass(title="blobs").fit(EXPECTED["X"])
    expected = TorchTSNE(perplexity=5, max_iter=30, random_state=0).fit_transform(EXPECTED["X"])
    assert_array_equal(model.embedding_, expected)
    model.save(tmp_path / "model.pt")
    assert_array_equal(OlderSubclass.load(tmp_path / "model.pt").fit_transform(EXPECTED["X"]), expected)
    assert OlderSubclass.load(DATA / "model-v1-dense.pt").global_weight == 0


@pytest.mark.parametrize("kind", ["save", "pickle"])
@pytest.mark.parametrize(
    ("version", "case"),
    [*product(VERSIONS[1:], ["linked", "graph", "missing", "sparse"]), (3, "guided"), (4, "guided")],
)
def test_a_model_of_each_kind_opens_whole(version, case, kind, expected):
    path = DATA / f"model-v{version}-{case}.pt"
    model = (TorchTSNE.load(path) if kind == "save" else unpickled(case, version)).set_params(device="cpu")
    labels = expected["labels"]
    X, embedding = expected[f"{case}_samples"], expected[f"{case}_embedding"]
    assert_array_equal(model.embedding_, embedding)
    assert_array_equal(model.affinities_.to_dense(), expected[f"{case}_P"])
    assert model.kl_divergence_ == expected[f"{case}_kl"] == pytest.approx(model.module_().item(), rel=1e-3)
    assert model.global_weight == (0.3 if case == "graph" else "auto")
    assert_allclose(model.transform(X[48:]), expected[f"{case}_placed"], atol=0.02 * np.ptp(embedding))
    assert np.median(model.novelty(X[48:])) == pytest.approx(1, abs=0.2)
    assert_good_map(copy.copy(model).update(X[48:]).embedding_, np.arange(60) % 4, least=0.9)
    assert_good_map(pickle.loads(pickle.dumps(model)).fit_transform(X[:48], labels), labels, least=0.9)


@pytest.mark.parametrize("kind", ["save", "pickle"])
@pytest.mark.parametrize("case", ["updated", "numeric", "mapped"])
@pytest.mark.parametrize("version", VERSIONS[2:])
def test_a_model_with_an_approximate_search_places_samples_where_it_did(version, case, kind):
    expected, path = np.load(DATA / f"larger-v{version}.npz"), DATA / f"model-v{version}-{case}.pt"
    model = (TorchTSNE.load(path) if kind == "save" else unpickled(case, version)).set_params(device="cpu")
    embedding, new = expected[f"{case}_embedding"], expected["new"]
    assert_array_equal(model.embedding_, embedding)
    assert_allclose(model.transform(new), expected[f"{case}_placed"], atol=1e-3 * np.ptp(embedding))
    assert_allclose(model.novelty(new), expected[f"{case}_novelty"], rtol=1e-3)
    assert_good_map(model.update(new).embedding_, np.arange(520) % 4, least=0.9)


@pytest.mark.parametrize("version", VERSIONS[1:])
def test_an_unfitted_estimator_keeps_its_long_links(version, expected):
    model = clone(unpickled("unfitted", version)).fit(expected["X"])
    assert (model.global_weight, model.embedding_.shape) == (0.1, (48, 3))
    assert model.kl_divergence_ == pytest.approx(expected["unfitted_kl"], abs=0.03)


@pytest.fixture(params=["pickle", "torch.save"])
def modules(request, version):
    if request.param == "pickle":
        return {name: unpickled(name, version) for name in ("module", "loss")}
    return torch.load(DATA / f"pickle-v{version}-modules.pt", weights_only=False)


def test_an_embedding_module_gives_its_loss_and_gradient(modules, expected):
    module = modules["module"]
    module.zero_grad()
    loss = module()
    loss.backward()
    assert loss.item() == pytest.approx(expected["module_kl"], rel=1e-4)
    assert_allclose(module.coordinates.grad, expected["gradient"], atol=1e-6)
    assert list(module.state_dict()) == ["coordinates"]


def test_a_loss_module_gives_its_loss(modules, expected):
    found = modules["loss"](torch.from_numpy(expected["X"]), torch.from_numpy(expected["embedding"]))
    assert found.item() == pytest.approx(expected["loss"], rel=1e-4)


def test_affinities_give_their_p_and_can_be_embedded(version, expected):
    P = unpickled("affinities", version)
    assert_array_equal(P.to_dense(), expected["P"])
    assert_array_equal(P.to_scipy().toarray(), expected["P"])
    assert_array_equal(P.sigmas, expected["sigmas"])
    found = TSNEEmbedding(P, expected["embedding"], dof=0.8)()
    assert found.item() == pytest.approx(expected["module_kl"], rel=1e-4)


def test_a_report_keeps_its_figures(version, expected):
    report = unpickled("report", version)
    assert_array_equal(report.kl_history, expected["kl_history"])
    assert (report.device, report.method, report.neighbor_recall) == ("cpu", "all_pairs", 1)
    assert report.affinity_recall == 1
    assert version > 1 or report == unpickled("fitted").report_


def test_a_recorder_keeps_its_frames_and_can_be_animated(version, expected, tmp_path):
    recorder = unpickled("recorder", version)
    assert_array_equal([frame.iteration for frame in recorder.frames], expected["iterations"])
    assert_array_equal([frame.points for frame in recorder.frames], expected["frames"])
    plot.save_animation(plot.animate(recorder), tmp_path / "run.gif")
    assert (tmp_path / "run.gif").read_bytes().startswith(b"GIF")


@pytest.mark.parametrize("version", VERSIONS[2:])
def test_a_timeline_goes_on_from_its_steps(version, tmp_path):
    timeline = unpickled("timeline", version)
    (first,) = timeline.embeddings.values()
    assert_good_map(first, EXPECTED["labels"])
    assert (timeline.add(torch.nn.Identity()) - first).norm(dim=1).median() < 0.03 * np.ptp(first.numpy())
    assert "step 2" in timeline.write_html(tmp_path / "page.html").path.read_text(encoding="utf-8")
