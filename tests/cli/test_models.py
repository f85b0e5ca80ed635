"""A saved model over time: novelty, updates, and fits that labels or an earlier embedding guide."""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from tests.cli.samples import IDS, KINDS, NAMES, QUICK, VALUES
from tests.plot.pages import read_page, values_of
from torch_tsne import TorchTSNE, storage
from torch_tsne.cli import jobs

FRAME = pd.DataFrame(VALUES, columns=NAMES).assign(name=IDS, kind=KINDS)
AXES = ["tsne_1", "tsne_2"]


@pytest.fixture(autouse=True)
def parts(in_a_scratch_folder):
    FRAME.to_csv("all.csv", index=False)
    FRAME[:20].to_csv("a.csv", index=False)
    FRAME[20:26].iloc[:, ::-1].assign(note="late").to_csv("b.csv", index=False)
    FRAME[26:].drop(columns="kind").to_csv("c.csv", index=False)


def scaled(rows):
    return (rows - VALUES[:20].mean(axis=0)) / VALUES[:20].std(axis=0)


def test_transform_writes_each_samples_novelty_beside_a_column_of_that_name(run):
    run(f"embed a.csv --standardize --save-model m.pt {QUICK}")
    new = np.vstack([VALUES[20:], [90, -90, 90]])
    pd.DataFrame(new, columns=NAMES).assign(novelty="mine").to_csv("new.csv", index=False)
    run("transform m.pt new.csv -o new_map.csv")
    written = pd.read_csv("new_map.csv")
    assert set(written["novelty"]) == {"mine"}
    assert_allclose(written["novelty.1"], TorchTSNE.load("m.pt").novelty(scaled(new)), rtol=1e-3)
    assert written["novelty.1"][:-1].max() < 2 < written["novelty.1"].iloc[-1]


@pytest.mark.parametrize("dimensions", [2, 5])
def test_updates_grow_the_model_as_the_library_does_and_keep_ids_and_labels(run, dimensions):
    run(f"embed a.csv --standardize --labels kind --save-model m.pt -d {dimensions} {QUICK}")
    expected = TorchTSNE.load("m.pt").update(scaled(VALUES[20:26])).update(scaled(VALUES[26:])).embedding_
    assert "Added 6 samples to 20" in run("update m.pt b.csv --device cpu").out
    run("update m.pt c.csv -o map.csv")
    written = pd.read_csv("map.csv", keep_default_na=False)
    assert list(written)[dimensions:] == ["name", "kind", "added", "novelty"]
    assert_allclose(written.iloc[:, :dimensions], expected, atol=1e-2)
    assert list(written["name"]) == IDS
    assert list(written["kind"]) == [*KINDS[:26], *[""] * 4]
    assert list(written["added"] == "new") == list(written["novelty"] != "") == [False] * 26 + [True] * 4

    run("transform m.pt b.csv -o b.npy")
    model = TorchTSNE.load("m.pt")
    assert_allclose(np.load("b.npy"), model.transform(scaled(VALUES[20:26])), atol=1e-3)
    assert (model.device, len(model.embedding_)) == ("auto", 30)


def test_an_update_draws_every_sample_and_can_spare_the_first_model(run):
    run(f"embed a.csv --labels kind --save-model m.pt {QUICK}")
    before = Path("m.pt").read_bytes()
    run("update m.pt b.csv --save-model grown.pt --plot map.html")
    page = read_page("map.html")
    assert (page["ids"], values_of(page["fields"][0])) == (IDS[:26], list(KINDS[:26]))
    assert Path("m.pt").read_bytes() == before
    assert "6 samples with these ids already: t20" in run("update grown.pt b.csv").err


def test_a_model_without_the_names_of_its_samples_grows(run):
    run(f"embed a.csv --labels kind --save-model m.pt {QUICK}")
    extras = storage.read_extras("m.pt")
    storage.save(TorchTSNE.load("m.pt"), "m.pt", {name: extras[name] for name in ("preparation", "labels")})
    run("update m.pt b.csv -o map.csv --plot map.png")
    written = pd.read_csv("map.csv", keep_default_na=False)
    assert list(written["name"]) == [""] * 20 + IDS[20:26]
    assert list(written["note"]) == [""] * 20 + ["late"] * 6


def test_a_released_model_grows(run):
    shutil.copy(Path(__file__).parents[1] / "data/model-v2-linked.pt", "m.pt")
    old = TorchTSNE.load("m.pt")
    np.save("x.npy", np.random.default_rng(0).normal(size=(3, old.n_features_in_)))
    run("update m.pt x.npy")
    assert len(TorchTSNE.load("m.pt").embedding_) == len(old.embedding_) + 3


def test_an_update_that_fails_leaves_the_model(run, refuse, monkeypatch):
    run(f"embed a.csv --save-model m.pt {QUICK}")
    FRAME.drop(columns="width").to_csv("narrow.csv")
    assert "not here: width" in refuse("update m.pt narrow.csv")
    assert "it is an input" in refuse("update m.pt b.csv --save-model b.csv")

    def fill_the_disk(*_, **__):
        raise OSError("No space left")

    monkeypatch.setattr(jobs, "write_plot", fill_the_disk)
    assert "No space left" in refuse("update m.pt b.csv --plot map.png")


def test_the_labels_guide_a_fit_and_an_empty_cell_is_unlabelled(run, refuse):
    kinds = np.where(np.arange(30) % 5, KINDS, None)
    FRAME.assign(kind=kinds).to_csv("some.csv", index=False)
    run(f"embed some.csv --labels kind --target-weight 0.5 --density-weight 0.25 --save-model m.pt {QUICK}")
    model = TorchTSNE.load("m.pt")
    assert (model.target_weight, model.density_weight) == (0.5, 0.25)
    assert_array_equal(model.embedding_, TorchTSNE(**model.get_params()).fit_transform(VALUES, kinds))
    run("update m.pt b.csv"), run("update m.pt c.csv")
    run(f"sweep some.csv --labels kind --target-weight 0,0.5 {QUICK}")
    assert "needs labels" in refuse("embed c.csv --target-weight 0.5")
    assert "y holds text" in refuse("embed some.csv --labels kind --target-weight 0.5 --target-type numeric")
    assert "needs labels" in refuse("sweep c.csv --target-weight 0,0.5")


def test_anchors_are_matched_by_id_or_else_by_row(run, refuse):
    run(f"embed a.csv -o first.csv {QUICK}")
    first = pd.read_csv("first.csv")
    first[::-1].to_csv("first.csv", index=False)
    run(f"embed all.csv --anchors first.csv --anchor-weight inf -o second.csv {QUICK}")
    assert_allclose(pd.read_csv("second.csv")[AXES][:20], first[AXES], rtol=1e-6)
    np.save("first.npy", first[AXES])
    run(f"embed a.csv --anchors first.npy --anchor-weight inf -o again.npy {QUICK}")
    assert_allclose(np.load("again.npy"), first[AXES], rtol=1e-6)
    assert "20 rows, the input has 30" in refuse("embed all.csv --anchors first.npy")
    assert "none of the input's ids" in refuse("embed c.csv --anchors first.csv")
    assert "2 dimensions" in refuse("embed a.csv --anchors first.csv -d 3")
