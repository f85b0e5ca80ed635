import csv
import os
import re
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image
from scipy import sparse
from scipy.spatial.distance import pdist
from scipy.stats import spearmanr
from sklearn.neighbors import NearestNeighbors

from tests.cli.samples import KINDS, NAMES, QUICK, VALUES, lines, save, with_cell
from torch_tsne import TorchTSNE
from torch_tsne.cli import main

PARAMETERS = {"perplexity": 5.0, "max_iter": 60, "early_exaggeration_iter": 20, "backend": "torch"}
FRAME = pd.DataFrame(VALUES, columns=NAMES).assign(kind=KINDS)


@pytest.fixture(autouse=True)
def trees(in_a_scratch_folder):
    save(Path("trees.csv"), lines())


@pytest.mark.parametrize("metric", ["euclidean", "cosine", "canberra"])
def test_embed_writes_the_librarys_map_and_reports_on_it(run, metric):
    out = run(f"embed trees.csv -o map.csv --labels kind --seed 3 --device cpu --metric {metric} {QUICK}").out
    written = pd.read_csv("map.csv")
    model = TorchTSNE(**PARAMETERS, random_state=3, device="cpu", metric=metric).fit(VALUES)
    assert list(written) == ["tsne_1", "tsne_2", "kind"]
    assert_array_equal(written[["tsne_1", "tsne_2"]].astype("float32"), model.embedding_)
    assert_array_equal(written["kind"], KINDS)
    assert "3 features: length, width, mass" in out

    spaces = (VALUES, metric), (model.embedding_, "euclidean")
    near = [NearestNeighbors(n_neighbors=10, metric=by).fit(Z).kneighbors()[1] for Z, by in spaces]
    recall = np.mean([len({*a} & {*b}) / 10 for a, b in zip(*near, strict=True)])
    layout = spearmanr(*(pdist(Z, by) for Z, by in spaces)).statistic
    assert re.search(rf"30 samples on cpu in [\d.]+ s: KL {model.kl_divergence_:.3f}, ", out)
    assert out.endswith(f"neighbour recall {recall:.3f} (local), Shepard correlation {layout:.3f} (global)\n")


def test_with_no_output_named_nothing_is_lost_or_replaced(run):
    Path("trees_tsne.csv").write_text("mine")
    assert "trees_tsne_2.csv" in run(f"embed trees.csv {QUICK}").out
    assert Path("trees_tsne.csv").read_text() == "mine"
    assert len(pd.read_csv("trees_tsne_2.csv")) == 30


def test_progress_and_quiet(run):
    assert "KL" in run(f"embed trees.csv --progress {QUICK}").err
    assert run(f"embed trees.csv --quiet {QUICK}") == ("", "")


def test_a_column_that_outweighs_the_others_is_pointed_out(run):
    FRAME.assign(mass=FRAME.mass * 1000).to_csv("grams.csv")
    assert re.fullmatch(r"Warning: .*'mass'.*--standardize.*\n", run(f"embed grams.csv {QUICK}").err)
    assert run(f"embed grams.csv -o map.npy --standardize {QUICK}").err == ""


def test_sparse_input_in_three_dimensions(run):
    wide = sparse.hstack([VALUES, sparse.csr_matrix((30, 200_000))], format="csr")
    sparse.save_npz("wide.npz", wide)
    run(f"embed wide.npz -o map.npy --standardize -d 3 {QUICK}")
    Y = np.load("map.npy")
    assert Y.shape == (30, 3)
    assert_array_equal(KINDS[NearestNeighbors(n_neighbors=1).fit(Y).kneighbors()[1][:, 0]], KINDS)


def test_text_stays_text_in_every_output(run):
    kinds = ["=1+1", "@SUM(A1)", "-2+3", "+x", "-1.5", r"$\bad{$", "</script><b>x"] + ["oak"] * 23
    save(Path("t.csv"), ["a,b,c,=kind", *lines(header=False, kinds=kinds)])
    run(f"embed t.csv --labels =kind -o map.tsv --plot map.html {QUICK}")
    with open("map.tsv", newline="") as file:
        cells = [row[2] for row in csv.reader(file, delimiter="\t")]
    assert cells == ["'=kind", *(f"'{kind}" for kind in kinds[:4]), *kinds[4:]]
    assert "</script><b>x" not in Path("map.html").read_text(encoding="utf-8")


def test_a_picture_an_animation_and_a_model_from_one_fit(run):
    short = "--max-iter 15 --early-exaggeration-iter 5"
    run(f"embed iris --plot map.PNG --animate map.gif --save-model iris.pt {QUICK} {short}")
    with Image.open("map.PNG") as picture, Image.open("map.gif") as film:
        assert picture.format == "PNG"
        assert film.n_frames >= 3
    assert TorchTSNE.load("iris.pt").embedding_.shape == (150, 2)


def test_a_failed_write_leaves_the_old_file(refuse, monkeypatch):
    def fill_the_disk(file, _):
        file.write(b"half")
        raise OSError(28, "No space left on device")

    Path("map.npy").write_text("old")
    monkeypatch.setattr(np, "save", fill_the_disk)
    assert "No space left" in refuse(f"embed trees.csv -o map.npy {QUICK}")


def test_transform_repeats_the_first_files_preparation(run):
    run(f"embed trees.csv --standardize --missing mean --labels kind --save-model m.pt {QUICK}")
    new = VALUES[:6] + 0.25
    second = pd.DataFrame(new, columns=["Length", "WIDTH", "mass"]).assign(kind=KINDS[:6], age=[3, 9] * 3)
    second.loc[2, "WIDTH"] = np.nan
    second.iloc[:, ::-1].to_csv("new.csv", index=False, sep=";", decimal=",")
    assert "kind (labels)" in run("transform m.pt new.csv -o new_map.csv --plot new_map.png").out

    new[2, 1] = VALUES[:, 1].mean()
    expected = TorchTSNE.load("m.pt").transform((new - VALUES.mean(axis=0)) / VALUES.std(axis=0))
    written = pd.read_csv("new_map.csv")
    assert list(written) == ["tsne_1", "tsne_2", "age", "kind", "novelty"]
    assert_allclose(written[["tsne_1", "tsne_2"]], expected, atol=1e-3)


def test_transform_takes_a_model_saved_from_python_and_a_single_row(run):
    model = TorchTSNE(**PARAMETERS, random_state=0).fit(FRAME[NAMES])
    model.save("m.pt")
    FRAME.iloc[:1, ::-1].to_csv("one.csv", index=False)
    run("transform m.pt one.csv -o one.npy")
    assert_allclose(np.load("one.npy"), model.transform(FRAME[NAMES][:1]), atol=1e-4)


def test_transform_refuses_what_does_not_fit_the_model(run, refuse):
    run(f"embed trees.csv --save-model m.pt {QUICK}")
    FRAME.drop(columns="width").assign(age=1.5).to_csv("other.csv")
    np.save("narrow.npy", VALUES[:, :2])
    save(Path("holed.csv"), with_cell("NA"))
    assert "not here: width" in refuse("transform m.pt other.csv")
    assert "2 features, and the model was fitted on 3" in refuse("transform m.pt narrow.npy")
    assert "--missing" in refuse("transform m.pt holed.csv")
    assert "it is an input" in refuse("transform narrow.npy trees.csv -o narrow.npy")
    assert "trees.csv" in refuse("transform trees.csv other.csv")


def test_sweep_passes_lists_as_the_grid_and_the_rest_as_parameters(run, monkeypatch):
    from torch_tsne.cli import studies

    calls, real = [], studies.sweep_figure
    monkeypatch.setattr(studies, "sweep_figure", lambda *given: calls.append(given) or real(*given))
    run(f"sweep trees.csv {QUICK} --learning-rate 10,auto --title $x^$")
    assert calls[0][2:] == (
        {"learning_rate": [10.0, "auto"]},
        {**PARAMETERS, "random_state": 0, "verbose": 0},
    )
    with Image.open("trees_sweep.png") as picture:
        assert picture.width > picture.height


def test_compare_prints_each_methods_figures(run):
    out = run(f"compare trees.csv --labels kind -o three.svg {QUICK}").out
    assert re.findall(r"^(\S+): .*recall 0\.\d{3}", out, re.MULTILINE) == ["PCA", "Isomap", "t-SNE"]
    assert "<svg" in Path("three.svg").read_text(encoding="utf-8")


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("embed nothing.csv", "no such file"),
        ("embed empty", "holds no file"),
        ("embed trees.csv iris", "cannot be joined"),
        ("embed holed.csv trees.csv -o trees.csv", "it is an input"),
        ("embed trees.csv --global-weight 1", "--global-weight"),
        ("embed trees.csv --images kind", "--plot"),
        ("embed trees.csv --images kind --plot a.html", "'oak' at line 2 is not a file"),
        ("embed digits --images images --plot a.png -d 3", "map.html"),
        ("embed trees.csv --perplexity nan", "--perplexity"),
        ("embed trees.csv --perplexty 5", "--perplexity"),
        ("embed trees.csv --encoding klingon", "--encoding"),
        ("embed trees.csv --labels colour", "length, width, mass, kind"),
        ("embed trees.csv -o trees.csv", "it is an input"),
        ("embed trees.csv -o link.csv", "it is an input"),
        ("embed iris --labels trees.csv:kind -o trees.csv", "it is an input"),
        ("embed trees.csv -o a.csv --save-model ./a.csv", "two outputs"),
        ("embed trees.csv -o nowhere/a.csv", "does not exist"),
        ("embed trees.csv --save-model .", "folder"),
        ("embed trees.csv -o a.xlsx", ".csv, .tsv, .npy"),
        ("embed trees.csv --plot a.gif", ".png"),
        ("embed trees.csv --animate a.mp4", "ffmpeg"),
        ("embed trees.csv --plot a.png -d 4", "1, 2 or 3"),
        ("embed trees.csv --metric precomputed --standardize", "precomputed"),
        ("embed holed.csv", "line 6, column 'width'. Pass --missing drop|mean"),
        ("sweep trees.csv --perplexity 5", "Nothing to sweep"),
        ("sweep trees.csv --perplexity 5,9 --seed 1,2 --dof 1,2", "At most two"),
        ("sweep trees.csv --variant tsne,umap", "--variant"),
        ("compare trees.csv --plot a.html", ".png"),
    ],
)
def test_mistakes_are_one_line_and_come_before_the_fit(refuse, monkeypatch, command, message):
    os.link("trees.csv", "link.csv")
    os.mkdir("empty")
    save(Path("holed.csv"), ["A title", *with_cell("")])
    monkeypatch.setenv("PATH", "")
    monkeypatch.setattr(TorchTSNE, "__init__", lambda *_, **__: pytest.fail("the fit was reached"))
    assert message in refuse(command)


@pytest.mark.parametrize(("flags", "message"), [("--metric taxi", "metric"), ("--device cuda:99", "cuda")])
def test_the_librarys_errors_are_one_line(refuse, flags, message):
    assert message in refuse(f"embed trees.csv {flags}").lower()


def test_ctrl_c_ends_quietly(capsys, monkeypatch):
    def interrupt(*_, **__):
        raise KeyboardInterrupt

    monkeypatch.setattr(TorchTSNE, "fit_transform", interrupt)
    assert main(["embed", "trees.csv"]) == 130
    assert capsys.readouterr().err.strip() == "Error: Interrupted."


def test_doctor_passes_its_exit_code_on(monkeypatch):
    monkeypatch.setitem(
        sys.modules, "torch_tsne.cli.doctor", SimpleNamespace(run_doctor=lambda benchmark: 3 + benchmark)
    )
    assert (main(["doctor"]), main(["doctor", "--benchmark"])) == (3, 4)


def test_without_the_extra_the_command_says_what_to_install(refuse, monkeypatch):
    monkeypatch.setitem(sys.modules, "click", None)
    monkeypatch.delitem(sys.modules, "torch_tsne.cli.commands", raising=False)
    assert 'pip install ".[cli]"' in refuse("--help")


def test_help_imports_nothing_heavy():
    script = (
        "import sys; from torch_tsne.cli import main\n"
        "for command in [], ['embed'], ['transform'], ['update'], ['sweep'], ['compare'], ['doctor'], ['compile']:\n"
        "    assert main([*command, '--help']) == 0\n"
        "sys.exit(str({'numpy', 'torch', 'pyarrow', 'matplotlib'} & {*sys.modules}))"
    )
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, timeout=300)
    assert done.stdout.count("Usage: torch-tsne") == 8
    assert done.stderr.strip() == "set()"
