import enum
import errno
import os
import pickle
import sys
import warnings
from fractions import Fraction
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse
import torch
from scipy.spatial.distance import cdist, euclidean
from sklearn.exceptions import NotFittedError

from tests.samples import assert_good_map, make_blobs, to_numpy
from torch_tsne import TorchTSNE, storage

FEATURES, LABELS = make_blobs(rows=60, columns=6)
OLD, NEW = FEATURES[:48], FEATURES[48:]
DATA = Path(__file__).parents[1] / "data"


def tsne(**parameters):
    return TorchTSNE(**{"perplexity": 5, "max_iter": 30, "random_state": 0, **parameters})


@pytest.fixture
def path(tmp_path):
    return tmp_path / "model.pt"


@pytest.fixture
def saved(path):
    """A model that has been saved at `path`."""
    model = tsne(pca_components=4, neighbors="approximate").fit(OLD)
    model.save(path)
    return model


def rewrite(path, change):
    content = torch.load(path, weights_only=True)
    change(content)
    torch.save(content, path)


def leaves(value):
    if type(value) is dict:
        assert all(type(key) is str for key in value)
        value = list(value.values())
    return [leaf for each in value for leaf in leaves(each)] if type(value) in (list, tuple) else [value]


def layout(value):
    """Return a file's keys and types, without its numbers."""
    if isinstance(value, dict):
        return {key: dict if key == "seconds" else layout(each) for key, each in value.items()}
    return (value.dtype, value.dim()) if isinstance(value, torch.Tensor) else type(value)


class Option(str, enum.Enum):
    RANDOM = "random"


def unchanged(X):
    return X


CASES = {
    "defaults": (unchanged, {}),
    "tensor": (torch.from_numpy, {"method": "fft", "device": torch.device("cpu"), "dtype": torch.float32}),
    "half": (lambda X: X.astype(np.float16), {}),
    "pca": (unchanged, {"pca_components": 4, "metric": "cosine", "neighbors": "approximate"}),
    "sparse": (scipy.sparse.csr_array, {}),
    "sparse pca": (scipy.sparse.csr_array, {"pca_components": 4}),
    "precomputed": (lambda X: cdist(X, OLD), {"metric": "precomputed"}),
    "metric_params": (
        unchanged,
        {"metric": "mahalanobis", "metric_params": {"VI": np.diag(np.arange(1, 7))}},
    ),
    "wide": (unchanged, {"n_components": 3, "dtype": np.float64, "variant": "sne", "backend": "torch"}),
    "scales": (unchanged, {"perplexity": np.array([3, 6]), "momentum": [0.5, np.float32(0.75)]}),
    "subclasses": (unchanged, {"init": Option.RANDOM, "perplexity": np.int8(5), "angle": Fraction(1, 2)}),
    "big-endian init": (unchanged, {"init": OLD[:, :2].astype(">f8")}),
    "parameter init": (unchanged, {"init": torch.nn.Parameter(torch.from_numpy(OLD[:, :2]))}),
    "RandomState": (unchanged, {"random_state": np.random.RandomState(1)}),
    "RandomState of PCG": (unchanged, {"random_state": np.random.RandomState(np.random.PCG64(1))}),
    "Generator": (unchanged, {"random_state": np.random.default_rng(1)}),
    "Philox": (unchanged, {"random_state": np.random.Generator(np.random.Philox(1))}),
}


@pytest.mark.parametrize("case", CASES)
def test_a_loaded_model_holds_transforms_and_refits_like_the_original(case, path):
    convert, parameters = CASES[case]
    model = tsne(warm_start=True, **parameters).fit(convert(OLD))
    model.save(path)
    kinds = {type(leaf) for leaf in leaves(torch.load(path, weights_only=True))}
    assert kinds <= {type(None), bool, int, float, str, torch.Tensor}

    loaded = TorchTSNE.load(path)
    assert vars(loaded).keys() == vars(model).keys()
    assert type(loaded.embedding_) is type(model.embedding_)
    for name in ("kl_divergence_", "n_iter_", "learning_rate_", "perplexity_", "n_features_in_", "report_"):
        assert getattr(loaded, name) == getattr(model, name)
    for result in (
        lambda m: m.embedding_,
        lambda m: m.module_(),
        lambda m: m.affinities_.to_dense(),
        lambda m: m.affinities_.sigmas,
        lambda m: m.transform(convert(NEW)),
        lambda m: m.fit_transform(convert(OLD) * 1.01),
        lambda m: m.set_params(warm_start=False).fit_transform(convert(OLD)),
    ):
        np.testing.assert_array_equal(to_numpy(result(loaded)), to_numpy(result(model)))


def test_a_model_opens_on_the_device_that_fitted_it(path, device):
    model = tsne().fit(torch.from_numpy(OLD).to(device))
    model.save(path)
    assert TorchTSNE.load(path).embedding_.device == model.embedding_.device
    tensors = [leaf for leaf in leaves(torch.load(path, weights_only=True)) if isinstance(leaf, torch.Tensor)]
    assert {tensor.device.type for tensor in tensors} == {"cpu"}


def test_column_names_are_kept(path):
    pandas = pytest.importorskip("pandas")
    tsne().fit(pandas.DataFrame(OLD, columns=list("abcdef"))).save(path)
    with pytest.raises(ValueError, match="feature names"):
        TorchTSNE.load(path).transform(pandas.DataFrame(NEW, columns=list("fedcba")))


def test_extras_come_back(saved, path):
    assert storage.read_extras(path) == {}
    extras = {"names": ("a", "b"), "nested": {"means": np.arange(3.0), "none": None}}
    storage.save(saved, path, extras=extras)
    np.testing.assert_equal(storage.read_extras(path), extras)


def test_a_view_is_saved_without_the_memory_behind_it(path):
    large = torch.from_numpy(make_blobs(rows=100_000, columns=6)[0])
    tsne(init=large[:48, :2]).fit(large[:48]).save(path)
    assert path.stat().st_size < large.nbytes / 20


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16, torch.uint8, torch.bool], ids=str)
def test_the_samples_are_stored_in_their_own_type(dtype, path):
    X = torch.from_numpy(OLD).clamp(min=0).to(dtype)
    tsne(max_iter=1).fit(X).save(path)
    TorchTSNE.load(path).save(path)
    stored = torch.load(path, weights_only=True)["fitted"]["reference"]["rows"]
    assert (stored.dtype, stored.tolist()) == (dtype, X.tolist())


def test_callbacks_are_left_out_of_the_file_but_stay_on_the_model(path):
    model = tsne(callbacks=[lambda state: None]).fit(OLD)
    model.save(path)
    assert (len(model.callbacks), TorchTSNE.load(path).callbacks) == (1, ())


def test_a_callable_metric_is_refused_with_a_way_out_and_the_old_file_stays(saved, path):
    before, model = path.read_bytes(), tsne(metric=euclidean).fit(OLD)
    for name in (euclidean, "euclidean"):  # the fit's metric counts, whatever is set afterwards
        with pytest.raises(ValueError, match=r"metric holds a function.*Use pickle"):
            model.set_params(metric=name).save(path)
    assert path.read_bytes() == before
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(model)).transform(NEW), model.transform(NEW))


def test_what_could_not_be_loaded_is_not_saved(saved, path):
    with pytest.raises(NotFittedError):
        tsne().save(path)
    with pytest.raises(ValueError, match="extras holds a dict"):
        storage.save(saved, path, extras={1: 2})
    with pytest.raises(ValueError, match="perplexity must be"):
        saved.set_params(perplexity=-1).save(path)


@pytest.mark.parametrize("failure", [OSError("No space left on device"), KeyboardInterrupt()])
def test_a_failed_write_leaves_the_old_file_and_nothing_else(saved, path, monkeypatch, failure):
    def fail(content, file):
        file.write(b"half a model")
        raise failure

    before = path.read_bytes()
    monkeypatch.setattr(torch, "save", fail)
    with pytest.raises(type(failure)):
        saved.save(path)
    assert path.read_bytes() == before
    assert list(path.parent.iterdir()) == [path]


@pytest.mark.skipif(sys.platform != "linux", reason="needs a limit on the size of files")
@pytest.mark.parametrize("room", [0, 3000, 9000])
def test_a_write_that_fails_partway_is_an_oserror_that_names_the_file(saved, path, room):
    import resource

    before, limits = path.read_bytes(), resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (room, limits[1]))
    try:
        with pytest.raises(OSError, match="could not be written") as error:
            saved.save(path)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert (error.value.errno, error.value.filename) == (errno.EFBIG, str(path))
    assert (path.read_bytes(), list(path.parent.iterdir())) == (before, [path])


def test_a_missing_file_or_folder_is_named(saved, tmp_path):
    with pytest.raises(FileNotFoundError, match="absent"):
        TorchTSNE.load(tmp_path / "absent")
    with pytest.raises(FileNotFoundError, match="absent does not exist"):
        saved.save(tmp_path / "absent" / "model.pt")


def test_a_truncated_file_is_refused(saved, path):
    whole = path.read_bytes()
    for length in (0, 3, 100, len(whole) // 2, len(whole) - 30, len(whole) - 1):
        path.write_bytes(whole[:length])
        with pytest.raises(ValueError, match=r"model\.pt is not a torch_tsne model, or it is truncated"):
            TorchTSNE.load(path)


def test_a_flipped_bit_is_refused_or_harmless(saved, path):
    def numbers(model):
        return [model.embedding_.tolist(), model.affinities_.to_dense().tolist(), model.get_params()]

    whole, refusals = path.read_bytes(), []
    for place in range(0, len(whole), len(whole) // 150):
        path.write_bytes(whole[:place] + bytes([whole[place] ^ 1 << place % 8]) + whole[place + 1 :])
        try:
            assert numbers(TorchTSNE.load(path)) == numbers(saved)
        except ValueError as error:
            refusals.append(str(error))
    assert len(refusals) > 100
    assert all("damaged" in refusal for refusal in refusals)


class MakesAFolder:
    def __init__(self, folder):
        self.folder = folder

    def __reduce__(self):
        return os.mkdir, (str(self.folder),)


@pytest.mark.parametrize(
    "write",
    [
        lambda path: path.write_text("x,y\n1,2\n"),
        lambda path: path.write_bytes(pickle.dumps(tsne())),
        lambda path: (np.savez(path.with_suffix(".npz"), X=OLD), path.with_suffix(".npz").rename(path)),
        lambda path: torch.save(torch.ones(3), path),
        lambda path: torch.save(torch.nn.Linear(2, 2).state_dict(), path),
        lambda path: torch.save({"format": "other", "version": 99}, path),
        lambda path: torch.save({"format": "torch_tsne", "version": "1"}, path),
        lambda path: torch.save({"format": "torch_tsne", "version": MakesAFolder(path.parent / "ran")}, path),
    ],
)
def test_a_foreign_file_is_refused_and_no_code_in_it_runs(write, path):
    write(path)
    with pytest.raises(ValueError, match=r"model\.pt is .*not a torch_tsne model"):
        TorchTSNE.load(path)
    assert list(path.parent.iterdir()) == [path]


def test_a_newer_file_asks_for_an_upgrade(path):
    torch.save({"format": "torch_tsne", "version": 5}, path)
    with pytest.raises(ValueError, match=r"version 5.*newer.*Upgrade"):
        TorchTSNE.load(path)


@pytest.mark.parametrize(
    "change",
    [
        lambda file: file.pop("fitted"),
        lambda file: file["parameters"].update(colour="red"),
        lambda file: file["parameters"].pop("device"),
        lambda file: file["fitted"]["affinities"]["columns"].add_(1),
        lambda file: file["fitted"]["affinities"]["starts"][1:2].fill_(10**6),
        lambda file: file["fitted"]["affinities"]["order"].zero_(),
        lambda file: file["fitted"]["module"].update(coordinates=torch.ones(5, 2)),
        lambda file: file["fitted"]["reference"].update(rows=torch.ones(48, 3)),
        lambda file: file["fitted"]["reference"].update(rows=None),
    ],
)
def test_a_file_whose_parts_do_not_fit_together_is_refused(saved, path, change):
    rewrite(path, change)
    with pytest.raises(ValueError, match="damaged torch_tsne model"):
        TorchTSNE.load(path)


def test_torchs_own_settings_for_files_do_not_matter(saved, path):
    config = pytest.importorskip("torch.utils.serialization.config")
    with config.patch({"save.compute_crc32": False, "load.mmap": True}):
        saved.save(path)
        np.testing.assert_array_equal(TorchTSNE.load(path).embedding_, saved.embedding_)


@pytest.mark.skipif(torch.cuda.is_available(), reason="needs a machine without CUDA")
@pytest.mark.parametrize(
    "parameters",
    [{}, {"device": "cuda"}, {"backend": "triton"}, {"device": "cuda:1", "backend": "triton"}],
    ids=str,
)
def test_a_model_fitted_on_a_gpu_works_without_one(saved, path, parameters):
    def as_from_a_gpu(file):
        file["parameters"].update(parameters)
        file["fitted"]["module"].update(device="cuda:0", backend=parameters.get("backend", "auto"))
        file["fitted"]["embedding_device"] = "cuda:0"

    rewrite(path, as_from_a_gpu)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        loaded = TorchTSNE.load(path)
    assert ['are now "auto"' in str(each.message) for each in caught] == [True] * bool(parameters)
    assert loaded.module_().item() == pytest.approx(saved.kl_divergence_)
    np.testing.assert_array_equal(loaded.embedding_, saved.embedding_)
    np.testing.assert_array_equal(loaded.transform(NEW), saved.transform(NEW))
    np.testing.assert_array_equal(
        *(m.set_params(warm_start=True).fit_transform(OLD) for m in (loaded, saved))
    )


# tests/data/README.md says how these files were made. They must never be made again.
@pytest.fixture(params=["dense", "sparse"])
def version_1(request):
    """A file's path, and what the release that wrote it was given and got."""
    with np.load(DATA / f"model-v1-{request.param}.npz") as expected:
        return DATA / f"model-v1-{request.param}.pt", dict(expected)


def test_a_version_1_file_still_opens_and_works(version_1):
    path, expected = version_1
    model = TorchTSNE.load(path).set_params(device="cpu")
    np.testing.assert_array_equal(model.embedding_, expected["embedding"])
    np.testing.assert_array_equal(model.affinities_.to_dense().cpu(), expected["P"])
    assert model.module_().item() == pytest.approx(expected["kl"], rel=1e-3)
    width = np.ptp(expected["embedding"])
    np.testing.assert_allclose(model.transform(expected["X"]), expected["embedding"], atol=1e-3 * width)
    np.testing.assert_allclose(model.transform(expected["new"]), expected["placed"], atol=0.02 * width)
    refit = model.fit_transform(expected["X"])
    assert_good_map(refit, expected["labels"])
    assert np.median(np.linalg.norm(refit - expected["embedding"], axis=1)) < 0.03 * width
    assert storage.read_extras(path) == {"made from": "synthetic blobs"}


def test_a_version_1_file_opens_as_textbook_tsne(version_1):
    model = TorchTSNE.load(version_1[0])
    assert (model.global_weight, model.report_.affinity_recall) == (0, 1)


def test_the_layout_does_not_change_without_a_new_version(version_1, path):
    old_path, expected = version_1
    model = TorchTSNE.load(old_path)
    model.fit(scipy.sparse.csr_array(expected["X"]) if "sparse" in old_path.name else expected["X"])
    storage.save(model, path, extras=storage.read_extras(old_path))
    old, new = (torch.load(each, weights_only=True) for each in (old_path, path))
    # These are all that the later versions add.
    old["parameters"]["anchor_weight"], old["fitted"]["reference"]["radii"] = "auto", torch.zeros(48).double()
    old["parameters"]["global_weight"] = old["fitted"]["report"]["affinity_recall"] = 0.0
    old["parameters"].update(target_weight=0, density_weight=0, target_type="auto")
    old["fitted"].update(columns=[], baseline={"mismatch": torch.zeros(48, 1), "errors": 0.0, "change": 0.0})
    old["fitted"]["was_stopped"], old["fitted"]["reference"]["guide"] = False, None
    old["fitted"]["reference"].update(
        groups=None, residuals=torch.zeros(48).double() if model.pca_components else None
    )
    old["fitted"]["report"]["restarted"] = False
    assert (new["version"], layout(new)) == (4, layout(old))
