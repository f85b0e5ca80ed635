import bz2
import gzip
import io
import tracemalloc
import zipfile
from pathlib import Path

import h5py
import numpy as np
import openpyxl
import pyarrow as pa
import pytest
import torch
from pyarrow import feather, parquet
from scipy import sparse

from tests.cli.samples import QUICK
from torch_tsne import TorchTSNE
from torch_tsne.cli.reading import content
from torch_tsne.utils import memory

FREE = 50_000_000
ZEROS = b"0,0,0,0\n" * 2**14


def npy_header(shape):
    file = io.BytesIO()
    np.lib.format.write_array_header_1_0(file, {"descr": "<f4", "fortran_order": False, "shape": shape})
    return file.getvalue()


def npz(path):
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("X.npy", npy_header((10**5, 10**5)))


def hdf5(path):
    with h5py.File(path, "w") as file:
        file.create_dataset("X", (10**5, 10**5), "f4", chunks=True)


def repeated_text(path):
    text = pa.DictionaryArray.from_arrays(np.zeros(10**4, "i4"), ["x" * 10**5])
    parquet.write_table(pa.table({"a": np.ones(10**4), "text": text}), path, store_schema=False)


def far_cell(path):
    book = openpyxl.Workbook()
    for row in range(1, 300):
        book.active.append([row, 1.5])
    book.active["XFD1"] = "note"
    book.save(path)


def many_batches():
    return pa.Table.from_batches([pa.record_batch({"a": np.zeros(2**18)})] * 20)


TOO_LARGE = {
    "t.csv.gz": lambda path: Path(path).write_bytes(gzip.compress(ZEROS) * 10**4),
    "t.csv.bz2": lambda path: Path(path).write_bytes(bz2.compress(ZEROS) * 10**4),
    "lines.csv": lambda path: Path(path).write_bytes(b"\n" * 10**6),
    "x.npz": npz,
    "tall.npz": lambda path: sparse.save_npz(path, sparse.coo_matrix((10**10, 5))),
    "wide.npz": lambda path: sparse.save_npz(path, sparse.csr_matrix((5, 10**10))),
    "x.h5": hdf5,
    "x.pt": lambda path: torch.save(torch.zeros(1).expand(10**5, 10**5), path),
    "t.parquet": lambda path: parquet.write_table(many_batches(), path),
    "text.parquet": repeated_text,
    "t.feather": lambda path: feather.write_feather(many_batches(), path, compression="zstd"),
    "t.xlsx": far_cell,
}


@pytest.mark.parametrize("name", TOO_LARGE)
def test_a_file_beyond_free_memory_is_refused_before_it_is_held(refuse, monkeypatch, name):
    TOO_LARGE[name](name)
    monkeypatch.setattr(TorchTSNE, "__init__", lambda *_, **__: pytest.fail("the fit was reached"))
    monkeypatch.setattr(memory, "free_bytes", lambda device: FREE)
    monkeypatch.setattr(content, "_PIECE", 2**20)
    monkeypatch.setattr(content, "_FAIR_SAMPLE", 2**21)
    tracemalloc.start()
    try:
        error = refuse(f"embed {name} --device cpu")
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert error.startswith(f"Error: {name}: ")
    assert "0.05 GB is free" in error
    assert peak < FREE


def test_only_the_library_decides_whether_an_npy_file_fits(refuse, monkeypatch):
    X = np.lib.format.open_memmap("x.npy", "w+", np.uint8, (10**4, 2000))
    monkeypatch.setattr(memory, "free_bytes", lambda device: 10_000_000)
    with pytest.raises(MemoryError) as refusal:
        TorchTSNE(device="cpu", backend="torch").fit(X)
    assert str(refusal.value).partition(" is free")[0] in refuse("embed x.npy --device cpu --backend torch")

    def reached(self, X, y, **_):
        raise RuntimeError(f"The fit was given a {type(X).__name__}.")

    monkeypatch.setattr(TorchTSNE, "fit_transform", reached)
    assert "given a memmap" in refuse("embed x.npy --device cpu --save-model m.pt")


def test_an_npy_file_beyond_free_memory_is_embedded_by_its_pca(run, monkeypatch):
    np.save("x.npy", np.random.default_rng(0).random((200, 30_000), np.float32))
    monkeypatch.setattr(memory, "free_bytes", lambda device: 40_000_000)
    printed = run(f"embed x.npy --pca 5 -o y.npy --device cpu {QUICK}")
    assert "do not fit in memory" in printed.err
    assert printed.out.endswith("no scores without features\n")
    assert np.load("y.npy").shape == (200, 2)


def test_an_npy_file_that_declares_more_than_it_holds(refuse):
    Path("x.npy").write_bytes(npy_header((10**9, 128)))
    assert "cut short: it declares shape (1000000000, 128)" in refuse("embed x.npy")
