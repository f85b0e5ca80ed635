"""The three questions: what is this group, is this gap real, and what changed?"""

import numpy as np
import pandas as pd
import pytest
import torch
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.spatial.distance import cdist

from tests.browser.reader import Reader
from tests.browser.test_exploring import shade
from tests.browser.test_text import MARKUP
from tests.plot.test_page_answers import NAMES, X, Y
from torch_tsne import Timeline, TorchTSNE, inspection
from torch_tsne.plot.page import table

RNG = np.random.default_rng(1)
FAR, LEFT = NAMES == "far", NAMES == "left"
COUNTS = RNG.poisson(0.3 + np.outer(LEFT, np.linspace(0, 2, 30)) ** 2) * RNG.choice([-1, 1], 30)


def select(page, name):
    page.search(name)
    page.click("#select-matches")
    page.press("Escape")


def assert_ranking(page, expected, names=None):
    assert page.texts("#explanation .row .name") == (names or list(expected["column"]))
    assert_allclose(
        [float(text[2:]) for text in page.texts("#explanation .count")], expected["auc"], atol=0.0051
    )


def test_a_selection_is_ranked_as_explain_ranks_it_against_the_rest_or_a_second_one(explore):
    noise = RNG.normal(size=(600, 4))
    columns = pd.DataFrame(
        {
            MARKUP[0]: 1e-30 * (noise[:, 0] + 2 * LEFT),
            "gaps": np.where(noise[:, 1] > 0, np.nan, noise[:, 2] - LEFT + FAR),
            "hardly known": np.where(LEFT & (noise[:, 1] < 2), np.nan, LEFT),
            "site": np.where(noise[:, 3] + LEFT > 1, MARKUP[1], np.where(noise[:, 3] < -1, None, "south")),
            "few numbers": np.where(FAR, 10, RNG.choice([-5, 2, 9], 600)),
            "codes": pd.Categorical(RNG.integers(3, size=600) + LEFT),
            "flag": noise[:, 1] + LEFT > 1,
            "day": np.datetime64("2024-01-01") + RNG.integers(9, size=600) + LEFT,
            "own": [f"text {row}" for row in range(600)],
        }
    )
    page = explore(Y, NAMES, columns=columns)
    select(page, "left")
    assert_ranking(page, inspection.explain(columns, LEFT))
    assert (page["#explanation svg"].count(), page["img, b"].count()) == (10, 0)
    page.click("#keep")
    select(page, "far")
    assert_ranking(page, inspection.explain(columns, FAR, against=LEFT))
    assert page.texts("#explanation .figures")[0] == f"median 10 vs {columns['few numbers'][LEFT].median():g}"
    page.click("#against .close")
    assert_ranking(page, inspection.explain(columns, FAR))


def test_sparse_features_are_ranked_too_and_a_click_colours_by_one(explore):
    features = sparse.csr_array(np.column_stack([COUNTS, LEFT]))
    page = explore(Y, NAMES, features=features)
    select(page, "left")
    page.click("#more-findings")
    expected = inspection.explain(features, LEFT, top=20)
    assert_ranking(page, expected, [f"feature {column}" for column in expected["column"]])
    assert "random" not in page.texts("#explanation .hint")[0]
    page.click("#explanation .row >> nth=0")
    page.press("Escape")
    assert (page.texts("#scale h2"), page["#color option:checked"].text_content()) == (
        ["feature 30"],
        "feature 30",
    )
    (high, low), box = page.spots(shade(0.985), shade(0.015)), page["#map"].bounding_box()
    assert max(x for x, _ in high) < box["width"] / 2 < max(x for x, _ in low)


def test_the_page_says_which_part_of_a_large_table_it_ranks(explore, monkeypatch):
    monkeypatch.setattr(table, "MAX_VALUES", 100)
    monkeypatch.setattr(table, "LEAST_ROWS", 100)
    page = explore(Y, NAMES, features=pd.DataFrame({"small": X[:, 0] + 1, "large": X[:, 1]}))
    select(page, "far")
    assert page.texts("#explanation .row .name") == ["large"]
    (hint,) = page.texts("#explanation .hint")
    assert ("a random 100 samples" in hint, "the 1 that vary most of 2 features" in hint) == (True, True)


def test_all_of_a_selections_classes_can_be_read(explore):
    page = explore(Y[:60], [f"class {row % 15}" for row in range(60)])
    select(page, "class")
    assert len(page.counts()) == 10
    page.click("#more-counts")
    assert len(page.counts()) == 15
    assert page["#selection .list"].evaluate("list => list.scrollHeight === list.clientHeight")


@pytest.mark.parametrize("labels", [NAMES, None])
def test_a_line_joins_what_the_map_parts_and_the_features_do_not(explore, labels):
    page = explore(Y, labels, features=X)
    assert page.texts("#gaps .verdict") == ["joined", "separate"]
    line, box = page["#lines path >> nth=1"].bounding_box(), page["#map"].bounding_box()
    assert line["x"] < box["width"] / 2 < line["x"] + line["width"]
    assert line["y"] > box["y"] + box["height"] / 2
    page.click("#gaps .row >> nth=0")
    assert page.copy() == str(list(range(400)))
    page.click("#show-names")
    assert page["#lines path >> nth=1"].get_attribute("d") == ""


def test_classes_that_the_map_mixes_get_a_verdict_and_no_line(explore):
    page = explore(X[:400], np.array(MARKUP)[np.arange(400) % 2 + 1], features=X[:400])
    assert (page.texts("#gaps .verdict"), page["#lines path >> nth=1"].get_attribute("d")) == (["joined"], "")
    assert (sorted(page.texts("#gaps .name")), page["img, b"].count()) == (sorted(MARKUP[1:]), 0)


def test_a_series_shows_when_which_classes_moved_and_whose_neighbours_changed(explore):
    labels = np.arange(200) % 5
    before = RNG.normal(size=(200, 5)) + 20 * np.eye(5)[labels]
    after = np.where(labels[:, None] == 3, before + np.array([0, 20, 0, -20, 0]), before)
    page = explore([Y[:200]] * 4, labels, features=[before, before + 1, after, after / 10])
    assert page.texts("#changes .spread .figures")[0].endswith("(×0.1)")
    titles = page["#steps button"].evaluate_all("all => all.map(mark => mark.title)")
    assert [title.partition("largest change ")[2][:3] for title in titles[1:]] == ["0.0", "0.9", "0.0"]
    page.click("#steps button >> nth=2")
    assert page.texts("#changes button")[0].startswith("1 and 3 closer")
    page.click("#changes button >> nth=0")
    assert page.counts() == {"1": "40", "3": "40"}
    page.color_by("neighbours changed")
    old, new = (cdist(each, each).argsort(axis=1)[np.isin(labels, [1, 3]), 1:11] for each in (before, after))
    expected = [1 - np.isin(a, b).mean() for a, b in zip(old, new, strict=True)]
    assert_allclose([float(row["neighbors_changed"]) for row in page.download()], expected)


def test_the_slider_marks_a_step_that_began_afresh(visit, tmp_path, monkeypatch):
    timeline, fit = (
        Timeline([torch.tensor(X[::10])], perplexity=5, max_iter=10, backend="torch"),
        TorchTSNE.fit,
    )

    def restarting(tsne, *arguments):
        vars(fit(tsne, *arguments).report_)["restarted"] = len(timeline.embeddings) == 1
        return tsne

    monkeypatch.setattr(TorchTSNE, "fit", restarting)
    for _ in range(3):
        timeline.add(torch.nn.Identity())
    page = Reader(visit(timeline.write_html(tmp_path / "map.html").path))
    assert (page.texts("#steps button"), page.texts("#changes .restarted")) == (["", "↻", ""], [])
    page.slide("ArrowLeft")
    assert "afresh" in page.texts("#changes .restarted")[0]


def test_a_timelines_answers_follow_its_classes_under_other_names_but_not_other_classes(visit, tmp_path):
    features, moved = (torch.tensor(each[::3]) for each in (X, X - FAR[:, None] * np.array([0, 5])))
    timeline = Timeline([(features, NAMES[::3].tolist())], perplexity=5, max_iter=10, backend="torch")
    timeline.add(torch.nn.Identity())
    timeline.batches = [(moved, NAMES[::3].tolist())]
    timeline.add(torch.nn.Identity())
    path = tmp_path / "map.html"
    page = Reader(visit(timeline.write_html(path, labels=np.char.upper(NAMES[::3])).path))
    assert (set(page.texts("#gaps .name")), len(page.texts("#changes button"))) == (
        {"FAR", "LEFT", "RIGHT"},
        5,
    )
    page = Reader(visit(timeline.write_html(path, labels=np.arange(200) % 3).path))
    assert (page.texts("#gaps .name"), page.texts("#changes button")) == ([], [])


def test_a_class_that_is_forgotten_is_listed_though_its_features_stay(explore):
    columns = [{"prediction": NAMES}, {"prediction": np.where(LEFT & (X[:, 1] > 0.25), "far", NAMES)}]
    page = explore([Y, Y], NAMES, columns=columns, features=[X, X + 1])
    assert page.texts("#changes button")[0] == f"left accuracy100% → {(X[LEFT, 1] <= 0.25).mean():.0%}"
    page.click("#changes button >> nth=0")
    assert page.counts() == {"left": str(LEFT.sum())}
