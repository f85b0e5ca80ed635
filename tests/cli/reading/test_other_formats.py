import gzip
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import scipy
import torch
from numpy.testing import assert_allclose, assert_array_equal

from tests.cli.samples import IDS, KINDS, NAMES, QUICK, VALUES, lines, save
from torch_tsne.cli.reading import Source, read

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
CLASSES = np.arange(30) % 3 + 1
HEADER = [
    "% Trees, measured",
    "@RELATION trees",
    "",
    "@attribute 'trunk length' REAL",
    "@attribute plot {1, 2}",
    '@Attribute "width, mm"\tnumeric',
    "@attribute note string",
    "@attribute mass real",
    "@attribute sort{1,2,3}",
    "@data",
]


@pytest.mark.parametrize("gap", [",", ", ", "\t"])
def test_arff_is_read_as_its_header_says(gap):
    rows = [
        gap.join(map(str, [a, 2, b, r"'l\'été, 2'", c, k]))
        for (a, b, c), k in zip(VALUES, CLASSES, strict=True)
    ]
    data = read(
        Source(save(Path("t.arff"), [*HEADER, *rows[:5], "% it's a note", *rows[5:], "%"], end="\r\n"))
    )
    assert_array_equal(data.X, VALUES)
    assert_array_equal(data.labels, CLASSES)
    assert [name for name, _ in data.features] == ["trunk length", "width, mm", "mass"]
    assert (data.carried["note"][0], data.carried["plot"][0], data.places[5]) == ("l'été, 2", "2", 17)


@pytest.mark.parametrize(
    ("row", "message"), [("{0 1.5, 5 2}", "not sparse"), ("1.5,1,oops,a,2.5,1", "'oops' at line 14")]
)
def test_bad_arff_names_the_cause(row, message):
    with pytest.raises(ValueError, match=message):
        read(
            Source(
                save(Path("t.arff"), [*HEADER, *["1.5,1,?,a,2.5,1", "0.5,1,2.5,a,1.5,2", "1,1,2,a,3,2"], row])
            )
        )


@pytest.mark.parametrize("delimiter", ",;\t")
@pytest.mark.parametrize("width", [16, 384])
@pytest.mark.parametrize("kind", [np.array, torch.tensor])
def test_arrays_that_wrap_over_lines(delimiter, width, kind):
    X = np.random.default_rng(0).normal(size=(30, width)).astype(np.float32)
    texts = [f"Well, this is text {i}" for i in range(30)]
    pd.DataFrame({"text": texts, "stars": CLASSES, "embedding": [str(kind(x)) for x in X]}).to_csv(
        "t.csv", sep=delimiter
    )
    data = read(Source("t.csv"))
    assert_allclose(data.X, X, atol=1e-3)
    assert list(data.carried["text"]) == texts


def ten_x(folder, genes="genes", end="", start="", order=(0, 1, 2)):
    Path(folder).mkdir(parents=True, exist_ok=True)
    scipy.io.mmwrite(f"{folder}/{start}matrix.mtx", scipy.sparse.coo_matrix(VALUES.T[list(order)]))
    save(Path(folder, f"{start}barcodes.tsv"), IDS)
    save(Path(folder, f"{start}{genes}.tsv"), [f"ENSG0\t{NAMES[i]}\tGene Expression" for i in order])
    for file in list(Path(folder).iterdir()) if end else ():
        Path(f"{file}{end}").write_bytes(gzip.compress(file.read_bytes()))
        file.unlink()
    return folder


@pytest.mark.parametrize("form", [{}, {"genes": "features", "end": ".gz"}, {"start": "GSM1_"}])
def test_a_folder_from_10x_has_a_sample_for_each_barcode(form):
    data = read(Source(ten_x("cells", **form)))
    assert_array_equal(data.X.toarray(), VALUES)
    assert list(data.ids) == IDS
    assert_array_equal(read(Source("cells", ignore=("wid*",))).X.toarray(), VALUES[:, [0, 2]])


def test_genes_are_never_matched_by_position(run, refuse):
    ten_x("all/a"), ten_x("all/b", order=(2, 0, 1))
    assert "another order" in refuse("embed all/a all/b")
    assert "Name those to use" in refuse("embed all")
    assert "it is an input" in refuse("embed all/a -o all/a/barcodes.tsv")
    run(f"embed all/a --save-model m.pt {QUICK}")
    for name in "ab":
        run(f"transform m.pt all/{name} -o {name}.npy")
    assert_allclose(np.load("a.npy"), np.load("b.npy"), atol=1e-4)


def test_a_matrix_market_file_must_fit_its_barcodes_or_stand_alone():
    save(Path(ten_x("cells"), "barcodes.tsv"), IDS[1:])
    with pytest.raises(ValueError, match=r"\(3, 30\), beside 3 genes and 29 barcodes"):
        read(Source("cells"))
    Path("cells/matrix.mtx").rename("alone.mtx")
    assert_array_equal(read(Source("alone.mtx", transpose=True)).X.toarray(), VALUES)


@pytest.mark.parametrize("end", [" ", "\r", "\0\n"])
def test_a_matrix_market_file_may_end_untidily(end):
    Path("t.mtx").write_bytes(f"%%MatrixMarket matrix coordinate real general\n2 2 1\n1 2 0.5{end}".encode())
    assert read(Source("t.mtx")).X.toarray().tolist() == [[0, 0.5], [0, 0]]


@pytest.mark.parametrize("corner", [False, None, "gene"])
def test_transpose_makes_samples_of_the_columns(run, corner):
    frame = pd.DataFrame(VALUES.T, NAMES, IDS).assign(size=[900, 20, 7])
    frame.to_csv("t.tsv", sep="\t", index_label=corner)
    pd.DataFrame({"cell": IDS, "kind": KINDS})[::-1].to_csv("l.csv", index=False)
    data = read(Source("t.tsv", transpose=True, ignore=("size",), labels="l.csv"))
    assert_array_equal(data.X, VALUES)
    assert_array_equal(data.labels, KINDS)
    assert [name for name, _ in data.features] == NAMES


def test_transpose_takes_an_array(run):
    np.save("x.npy", VALUES), np.save("turned.npy", VALUES.T)
    run(f"embed x.npy -o a.npy {QUICK}"), run(f"embed turned.npy --transpose -o b.npy {QUICK}")
    assert_allclose(np.load("a.npy"), np.load("b.npy"), atol=1e-2)


def test_a_zip_archive_of_one_table_is_read_and_one_of_several_lists_them():
    with zipfile.ZipFile("t.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        for name in ("data/", "data/README.txt", "__MACOSX/data/._t.csv", "data/.DS_Store"):
            archive.writestr(name, "")
        archive.writestr("data/t.csv", "\n".join(lines()))
    assert_array_equal(read(Source("t.zip")).X, VALUES)
    with zipfile.ZipFile("t.zip", "a") as archive:
        archive.writestr("data/test.csv", "\n".join(lines()))
    with pytest.raises(ValueError, match=r"data/t.csv, data/test.csv. Unpack"):
        read(Source("t.zip"))


@pytest.mark.skipif(torch.__version__ < "2.6", reason="an older torch cannot be told to allow NumPy's arrays")
@pytest.mark.parametrize("labels", [KINDS, KINDS.astype(object), CLASSES, list(CLASSES)])
def test_a_torch_file_of_numpy_arrays(labels):
    allowed = set(torch.serialization.get_safe_globals())
    torch.save({"features": VALUES, "labels": labels, "loss": np.float32(0.5)}, "t.pt")
    data = read(Source("t.pt"))
    assert_array_equal(data.X, VALUES)
    assert_array_equal(data.labels, labels)
    assert set(torch.serialization.get_safe_globals()) == allowed
    torch.save({"features": VALUES, "labels": np.array([Path("a")] * 30)}, "t.pt")
    with pytest.raises(ValueError, match="never unpickled"):
        read(Source("t.pt"))
