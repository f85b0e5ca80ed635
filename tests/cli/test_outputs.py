"""The page, the newer flags, and what the command says when something is wrong."""

import io
import subprocess
import sys
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image
from scipy.spatial.distance import pdist, squareform
from sklearn.neighbors import NearestNeighbors
from sklearn.preprocessing import scale

from tests.cli.samples import IDS, KINDS, NAMES, QUICK, VALUES, lines, save, with_cell
from tests.plot.pages import read_page, table_of, values_of
from torch_tsne import TorchTSNE, storage
from torch_tsne.cli import main
from torch_tsne.neighbors import index

RED = np.full((30, 8, 8, 3), (255, 0, 0), "u1")


def test_the_page_carries_columns_neighbours_and_images(run):
    Image.fromarray(RED[0]).save("red.png")
    columns = {"id": IDS, "label": KINDS, "score": VALUES[:, 0], "zip": "00417", "photo": "red.png"}
    pd.DataFrame({"embedding": VALUES.tolist(), **columns}).to_csv("t.csv", index=False)
    run(f"embed t.csv --plot map.html --images photo --metric cosine --save-model m.pt {QUICK}")
    page = read_page("map.html")
    fields = {field["name"]: values_of(field) for field in page["fields"]}
    assert (page["ids"], fields["label"], fields["zip"][0]) == (IDS, list(KINDS), "00417")
    assert_allclose(fields["score"], VALUES[:, 0], rtol=1e-6)
    true = NearestNeighbors(n_neighbors=10, metric="cosine").fit(VALUES).kneighbors()[1]
    assert_array_equal(page["neighbors"][0]["indices"].reshape(30, 10), true)
    assert page["thumbnails"] is not None

    run("transform m.pt t.csv --plot new.html --images photo")
    page = read_page("new.html")
    assert page["ids"] == IDS + ["saved embedding"] * 30
    assert values_of(page["fields"][0]) == [*KINDS, *[None] * 30]


def test_a_page_explains_by_the_tables_own_names_and_units_after_one_search(run):
    table = pd.DataFrame(VALUES[:, :3] * [1, 1e3, 1e-3] + 7, columns=["<b>mass</b>", "=length", "dose"])
    table.iloc[4, 1] = np.nan
    table.assign(label=KINDS).to_csv("t.csv", index=False)
    with mock.patch.object(index, "find_neighbors", wraps=index.find_neighbors) as search:
        run(f"embed t.csv --plot map.html --standardize --missing mean -q {QUICK} --perplexity 10")
    page = read_page("map.html")
    assert (page["tables"][0]["names"], search.call_count) == (list(table), 1)
    assert_allclose(table_of(page["tables"][0]), table, rtol=1e-6)
    true = NearestNeighbors(n_neighbors=10).fit(scale(table.fillna(table.mean()))).kneighbors()[1]
    assert_array_equal(page["neighbors"][0]["indices"].reshape(30, 10), true)


def test_a_picture_shows_the_images_of_the_samples_that_are_left(run):
    np.save("red.npy", RED)
    save(Path("t.csv"), with_cell("NA"))
    run(f"embed t.csv --missing drop --images red.npy --plot map.png {QUICK}")
    with Image.open("map.png") as picture:
        assert (np.asarray(picture.convert("RGB")) == (255, 0, 0)).all(axis=2).mean() > 0.005


def test_the_global_weight_and_the_spectral_start_reach_the_estimator(run):
    np.save("x.npy", VALUES)
    run(f"embed x.npy --global-weight 0.25 --init spectral --save-model m.pt {QUICK}")
    model = TorchTSNE.load("m.pt")
    assert (model.global_weight, model.init) == (0.25, "spectral")


def test_several_files_and_standard_input(run, monkeypatch):
    save(Path("1.csv"), lines())
    save(Path("2.csv"), with_cell("NA"))
    assert "line 5 of 2.csv" in run(f"embed 1.csv 2.csv --missing drop {QUICK}").out
    assert pd.read_csv("1_tsne.csv").iloc[33][["input_file", "input_line"]].tolist() == ["2.csv", 6]
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(Path("1.csv").read_bytes())))
    run(f"embed - {QUICK}")
    assert len(pd.read_csv("stdin_tsne.csv")) == 30


@pytest.mark.parametrize(
    "command", ["--debug embed x.npy", "embed x.npy --debug", "sweep x.npy --debug --nope"]
)
def test_debug_shows_the_traceback(capsys, command):
    Path("x.npy").write_text("no array")
    assert main(command.split()) != 0
    *trace, last = capsys.readouterr().err.splitlines()
    assert trace[0].startswith("Traceback")
    assert last.startswith("Error: ")


def test_a_missing_library_is_named_and_arrays_need_none():
    np.save("x.npy", VALUES)
    pd.DataFrame(VALUES, columns=NAMES).to_feather("t.feather")
    Path("x.h5ad").write_text("unread")
    script = (
        "import sys; sys.modules.update(pyarrow=None, h5py=None)\n"
        "from torch_tsne.cli import main, reading\n"
        "print(reading.read(reading.Source('x.npy')).X.shape, main(['embed', 't.feather']), main(['embed', 'x.h5ad']))"
    )
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, timeout=300)
    assert done.stdout == "(30, 3) 1 1\n"
    assert "pip install pyarrow" in done.stderr
    assert "pip install h5py" in done.stderr


def test_distances_may_be_condensed_or_infinite(run):
    distances = squareform(pdist(VALUES))
    np.save("square.npy", distances)
    np.save("condensed.npy", pdist(VALUES))
    np.save("cut.npy", np.where(distances == distances.max(), np.inf, distances))
    for name in ("square", "condensed", "cut"):
        run(f"embed {name}.npy --metric precomputed -o {name}_map.npy --save-model m.pt {QUICK}")
    assert_array_equal(np.load("condensed_map.npy"), np.load("square_map.npy"))
    assert_allclose(np.load("cut_map.npy"), np.load("square_map.npy"), atol=1e-2)


def test_a_metric_for_missing_values_gets_them(run):
    save(Path("t.csv"), with_cell("NA"))
    out = run(f"embed t.csv --metric nan_euclidean --standardize {QUICK}").out
    assert "Embedded 30 samples" in out
    assert "Filled" not in out


def test_a_model_of_the_release_finds_its_vectors_and_numbers(run):
    """The release used every column of numbers, and saved their names like this."""
    X = np.column_stack([VALUES, np.arange(30)])
    preparation = {
        "columns": ["embedding", "n"],
        "missing": None,
        "means": [0.0] * 4,
        "scales": [2.0] * 4,
        "centred": True,
    }
    model = TorchTSNE(perplexity=5, max_iter=60, early_exaggeration_iter=20, backend="torch").fit(X / 2)
    storage.save(model, "m.pt", extras={"preparation": preparation, "labels": None})
    pd.DataFrame({"n": range(30), "embedding": VALUES.tolist()}).to_csv("t.csv", index=False)
    run("transform m.pt t.csv -o map.npy")
    assert_allclose(np.load("map.npy"), model.transform(X / 2), atol=1e-4)
