import gzip
import zipfile
from pathlib import Path

import h5py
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
    ("row", "message"),
    [
        ("{0 1.5, 6 2}", "line 14 .* indices below 6"),
        ("{0 1.5, 5", "line 14"),
        ("1.5,1,oops,a,2.5,1", "'oops' at line 14"),
    ],
)
def test_bad_arff_names_the_cause(row, message):
    with pytest.raises(ValueError, match=message):
        read(
            Source(
                save(Path("t.arff"), [*HEADER, *["1.5,1,?,a,2.5,1", "0.5,1,2.5,a,1.5,2", "1,1,2,a,3,2"], row])
            )
        )


@pytest.mark.parametrize("end", [",{2}", ", {0.5}", " % it's {3}, or so", ",{2}% weighed", "\t{1e-3}"])
@pytest.mark.parametrize("every", [1, 7])
def test_arff_rows_may_end_in_a_weight_or_a_comment(end, every):
    rows = [
        f"{a},2,{b},'5% off, {{2}}',{c},{k}{end * (i % every == 0)}"
        for i, ((a, b, c), k) in enumerate(zip(VALUES, CLASSES, strict=True))
    ]
    data = read(Source(save(Path("t.arff"), [*(f"{line} % a note" for line in HEADER), *rows])))
    assert_array_equal(data.X, VALUES)
    assert_array_equal(data.labels, CLASSES)
    assert set(data.carried["note"]) == {"5% off, {2}"}


def test_sparse_arff_rows_leave_out_zeros_and_first_values():
    rows = ["{0 1.5, 3 'a, 4 b}', 5 3}, {2}", "{ }", "{2 ?,4 -2.5,1 2} % a note", "0.5,2,1,x,2,2"]
    data = read(Source(save(Path("t.arff"), [*HEADER, *rows])))
    assert_array_equal(data.X, [[1.5, 0, 0], [0, 0, 0], [0, np.nan, -2.5], [0.5, 1, 2]])
    assert (list(data.labels), list(data.carried["plot"])) == ([3, 1, 1, 2], list("1122"))
    assert list(data.carried["note"]) == ["a, 4 b}", "", "", "x"]


def test_arff_rows_that_all_have_a_value_too_many_do_not_shift_the_columns():
    with pytest.raises(ValueError, match="6 attributes, and the rows have 7 values"):
        read(Source(save(Path("t.arff"), [*HEADER, *(f"{i}.5,1,2,a,3,2,1" for i in range(9))])))


ORANGE = {
    "words": [
        "nr|length|width|mass|plot|share|cost|sort",
        "continuous|continuous|continuous|continuous|discrete|continuous|continuous|1 2 3",
        "meta||unit=mm|||weight|ignore|class",
    ],
    "letters": ["nr|length|width|mass|plot|share|cost|sort", "c|c|c|c|d|c|c|d", "m|||||w|i|c"],
    "roles alone": [
        "nr|length|width|mass|plot|share|cost|sort",
        "|||||||",
        "meta||||meta|weight|ignore|class",
    ],
    "prefixes": ["mC#nr|C#length|width|C#mass|D#plot|w#share|i#cost|cD#sort"],
}


@pytest.mark.parametrize("form", ORANGE)
@pytest.mark.parametrize("name", ["t.tab", "t.csv", "t.xlsx"])
def test_orange_declares_each_columns_type_and_role(form, name):
    rows = [line.split("|") for line in ORANGE[form]]
    rows += [[7 * i, *VALUES[i], i % 2, i / 9, i / 7, CLASSES[i]] for i in range(30)]
    frame = pd.DataFrame(rows)
    if name == "t.xlsx":
        frame.to_excel(name, header=False, index=False, startcol=1)
    else:
        frame.to_csv(name, sep="\t" if name == "t.tab" else ",", header=False, index=False)
    data = read(Source(name))
    assert_array_equal(data.X, VALUES)
    assert_array_equal(data.labels, CLASSES)
    assert (data.feature_names, list(data.carried)) == (NAMES, ["nr", "plot", "share", "cost", "sort"])
    assert read(Source(name, columns=("mass,cost",))).X.shape == (30, 2)


def test_oranges_header_may_have_a_title_and_empty_lines():
    rows = ["Trees", *ORANGE["letters"][:2], "", ORANGE["letters"][2]]
    rows += ["|".join(map(str, [7 * i, *VALUES[i], i % 2, i / 9, i / 7, CLASSES[i]])) for i in range(30)]
    with pytest.warns(UserWarning, match="Skipped line 1 "):
        assert_array_equal(read(Source(save(Path("t.tab"), rows))).X, VALUES)


@pytest.mark.parametrize("first", [["c,0.5 1.5 2.5", "m,"], ["m,", "c,0.5 1.5 2.5"], ["c,", "d,1.5 1.5 2.5"]])
def test_samples_whose_labels_look_like_oranges_marks_stay_samples(first):
    rows = ["label,embedding", *first, *(f"C#m,{a} {b} {c}" for a, b, c in VALUES)]
    assert read(Source(save(Path("t.csv"), rows))).X.shape == (32, 3)


def test_units_and_names_that_look_like_oranges_marks_stay_what_they_are():
    with pytest.warns(UserWarning, match="Skipped line 2"):
        data = read(
            Source(
                save(Path("t.tab"), ["S#1\tS#2\tC#", "s\tt\td", *(f"{a}\t{b}\t{c}" for a, b, c in VALUES)])
            )
        )
    assert_array_equal(data.X, VALUES)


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


TYPES = ["Gene Expression", "Antibody Capture", "Gene Expression"]


def with_antibodies(form):
    if form == "folder":
        save(Path(ten_x("cells"), "genes.tsv"), [f"E\t{n}\t{t}" for n, t in zip(NAMES, TYPES, strict=True)])
        return "cells"
    matrix = scipy.sparse.csc_matrix(VALUES.T)
    with h5py.File("cells.h5", "w") as file:
        file.update(
            {f"matrix/{part}": getattr(matrix, part) for part in ("data", "indices", "indptr", "shape")}
        )
        file.update(
            {"matrix/barcodes": IDS, "matrix/features/name": NAMES, "matrix/features/feature_type": TYPES}
        )
    return "cells.h5"


@pytest.mark.parametrize("form", ["folder", "h5"])
def test_cell_ranger_gives_genes_only_unless_another_type_is_named(form):
    path = with_antibodies(form)
    data = read(Source(path))
    assert_array_equal(data.X.toarray(), VALUES[:, [0, 2]])
    assert (data.feature_names, list(data.ids)) == (["length", "mass"], IDS)
    assert data.describe()[-1] == "Not used: Antibody Capture (1 feature; see --key)"
    assert_array_equal(read(Source(path, key="antibody_capture")).X.toarray(), VALUES[:, [1]])
    assert read(Source(path, model_width=3)).X.shape == (30, 3)  # a model that was fitted on all
    with pytest.raises(ValueError, match="one of: Gene Expression, Antibody Capture"):
        read(Source(path, key="Peaks"))


def test_an_atac_folder_has_a_sample_for_each_barcode_and_a_feature_for_each_peak():
    Path(ten_x("cells"), "genes.tsv").unlink()
    with pytest.raises(ValueError, match=r"barcodes.tsv needs one of features.tsv, genes.tsv, peaks.bed"):
        read(Source("cells"))
    save(Path("cells/peaks.bed"), ["# id=run", "chr1\t10\t20", "chr1\t30\t45", "chrX\t10\t20"])
    data = read(Source("cells"))
    assert_array_equal(data.X.toarray(), VALUES)
    assert (data.feature_names, list(data.ids)) == (["chr1:10-20", "chr1:30-45", "chrX:10-20"], IDS)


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
