from pathlib import Path

import numpy as np
import pytest
import torch
from numpy.testing import assert_array_equal
from safetensors.torch import save_file
from scipy import sparse

from tests.cli.samples import KINDS, NAMES, VALUES
from torch_tsne.cli.reading import Source, read

CLASSES = np.arange(30) % 3
TENSOR = torch.tensor(VALUES)


@pytest.fixture(autouse=True)
def in_a_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


class LeavesAFile:
    def __reduce__(self):
        return Path.touch, (Path("unpickled"),)


def test_built_in_sets_have_labels():
    iris = read(Source("iris"))
    assert (iris.X.shape, iris.labels[0]) == ((150, 4), "setosa")
    assert set(read(Source("digits")).labels) == set(range(10))


def test_npy_is_memory_mapped():
    np.save("x.npy", VALUES)
    X = read(Source("x.npy")).X
    assert isinstance(X, np.memmap)
    assert_array_equal(X, VALUES)


def test_a_record_array_is_a_table():
    np.save("x.npy", np.rec.fromarrays([*VALUES.T, KINDS], names=[*NAMES, "kind"]))
    data = read(Source("x.npy", labels="kind"))
    assert_array_equal(data.X, VALUES)
    assert_array_equal(data.labels, KINDS)


def test_npz_gives_labels_and_ids_beside_the_features():
    np.savez("x.npz", vectors=VALUES, y=CLASSES, words=KINDS.astype("S"), settings=np.arange(4))
    data = read(Source("x.npz"))
    assert_array_equal(data.X, VALUES)
    assert_array_equal(data.labels, CLASSES)
    assert_array_equal(data.ids, KINDS)
    assert_array_equal(read(Source("x.npz", labels="Words")).labels, KINDS)


def test_several_matrices_need_a_key():
    np.savez("x.npz", train=VALUES, test=VALUES[:5])
    with pytest.raises(ValueError, match=r"--key with one of: train \(30, 3\), test \(5, 3\)"):
        read(Source("x.npz"))
    assert_array_equal(read(Source("x.npz", key="test")).X, VALUES[:5])


@pytest.mark.parametrize("kind", [sparse.csr_matrix, sparse.csc_array, sparse.coo_matrix])
def test_sparse_npz_stays_sparse_and_may_hold_labels(kind):
    sparse.save_npz("plain.npz", kind(VALUES))
    with np.load("plain.npz") as parts:
        np.savez("x.npz", y=CLASSES, **parts)
    data = read(Source("x.npz", labels="y"))
    assert_array_equal(data.X.toarray(), VALUES)
    assert_array_equal(data.labels, CLASSES)


@pytest.mark.parametrize(
    "saved",
    [
        TENSOR,
        torch.nn.Parameter(TENSOR),
        list(TENSOR),
        (TENSOR, torch.tensor(CLASSES)),
        {"step": 3, "model": {"weight": TENSOR}, "names": KINDS.tolist()},
    ],
    ids=["tensor", "parameter", "rows", "pair", "nested"],
)
def test_pytorch_files(saved):
    torch.save(saved, "x.pt")
    assert_array_equal(read(Source("x.pt")).X, VALUES)


def test_a_sparse_tensor_stays_sparse():
    torch.save(TENSOR.to_sparse(), "x.pt")
    assert_array_equal(read(Source("x.pt")).X.toarray(), VALUES)


def test_safetensors_in_bfloat16():
    save_file({"hidden": TENSOR.bfloat16(), "labels": torch.tensor(CLASSES)}, "x.safetensors")
    data = read(Source("x.safetensors"))
    assert_array_equal(data.X, TENSOR.bfloat16().float())
    assert_array_equal(data.labels, CLASSES)


def test_nothing_is_unpickled():
    objects = np.array([[LeavesAFile()]], dtype=object)
    np.save("x.npy", objects)
    np.savez("x.npz", X=objects)
    torch.save({"X": TENSOR, "other": LeavesAFile()}, "x.pt")
    for name in ("x.npy", "x.npz", "x.pt"):
        with pytest.raises(ValueError, match="never unpickled"):
            read(Source(name))
    np.savez("mixed.npz", X=VALUES, names=objects)
    with pytest.warns(UserWarning, match="names holds Python objects"):
        assert_array_equal(read(Source("mixed.npz")).X, VALUES)
    assert not Path("unpickled").exists()


def test_images_are_flattened_only_on_request():
    np.save("x.npy", VALUES.reshape(5, 6, 3))
    with pytest.raises(ValueError, match="--flatten"):
        read(Source("x.npy"))
    assert_array_equal(read(Source("x.npy", flatten=True)).X, VALUES.reshape(5, 18))


@pytest.mark.parametrize(
    ("array", "message"), [(VALUES[:, 0], r"shape \(30,\)"), (VALUES * 1j, "complex"), (VALUES[:0], "shape")]
)
def test_arrays_that_are_no_matrix_of_numbers(array, message):
    np.save("x.npy", array)
    with pytest.raises(ValueError, match=message):
        read(Source("x.npy"))


@pytest.mark.parametrize("suffix", ["npy", "npz", "pt", "safetensors", "xlsx", "parquet"])
def test_a_damaged_file_is_named(suffix):
    Path(f"x.{suffix}").write_bytes(b"PK\x03\x04 and no more")
    with pytest.raises(ValueError, match=f"x.{suffix}"):
        read(Source(f"x.{suffix}"))
