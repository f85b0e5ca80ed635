"""From a map to the samples behind it: the selection's list, ranges, and labels that look wrong."""

import ast

import numpy as np
import pytest
from numpy.testing import assert_allclose

from tests.browser.reader import BLUE, GREEN, ORANGE, RED
from tests.browser.test_exploring import CAT, COLORS, DOG, EVERYTHING, IDS, LABELS, Y, shade
from torch_tsne import quality

FLAT = Y[:, :2]


def test_lassos_add_up_and_take_away_and_a_click_copies_the_rows(explore):
    page = explore(FLAT, LABELS, **EVERYTHING)
    ants, (cat,), (dog,) = page.spots(BLUE, GREEN, RED)
    page.lasso_around(dog)
    page.lasso_around(*ants)
    page.lasso_around(cat, dog)
    page.lasso_around(np.mean([cat, ants[0]], axis=0))  # around nothing
    assert page.copy() == str([*range(14), CAT, DOG])
    page.lasso_around(*ants, key="Alt")
    assert (page.texts("#members .name"), page.copy()) == (IDS[CAT:], "[28, 29]")
    assert {"cat", "0.25", "Sleeps in the SUN"} <= set(page.texts("#members .row >> nth=0 >> bdi"))
    pixels = page["#members canvas"].evaluate_all(
        "all => all.map(c => [...c.getContext('2d').getImageData(4, 4, 1, 1).data])"
    )
    assert [pixel[:3] for pixel in pixels] == COLORS[CAT:].tolist()

    page.click("#tiles")
    first, second = (page[f"#members canvas >> nth={place}"].bounding_box() for place in (0, 1))
    assert first["y"] == second["y"]
    page.click("#members .row >> nth=1")
    assert page.texts("#sample h2") == [IDS[DOG]]

    page.window.evaluate("document.execCommand = () => false")  # a browser that forbids it
    page.click("#copy")
    assert page["#rows >> visible=true"].input_value() == "[28, 29]"


def test_the_list_sorts_by_any_column_with_the_missing_last(explore):
    columns = {"loss": [0.5, None, -1.5, 2.5], "word": ["b", "A", None, "C"], "count": [10, -2, 9, -30]}
    page = explore(np.eye(4, 2), ["all"] * 4, ids=["n10", "n9", None, "N11"], columns=columns)
    page.search("all")
    page.click("#select-matches")
    orders = {"loss": "3021", "word": "1032", "count": "3120", "id": "1032", "row number": "0123"}
    for name, order in orders.items():
        page.sort_by(name)
        assert page.copy() == str(list(map(int, order))), name
    page.sort_by("loss")
    page.click("#direction")
    assert page.texts("#members .name") == ["sample 2", "n10", "N11", "n9"]


def test_fifty_thousand_selected_samples_are_listed_a_page_at_a_time(explore):
    rng = np.random.default_rng(0)
    loss = rng.random(50_000)
    texts = [f"text {row}" for row in range(50_000)]
    page = explore(rng.random((50_000, 2)), loss, columns={"text": texts})
    page.type_into("#low", "0")
    page.click("#select-shown")
    order = np.argsort(-loss).tolist()
    assert ast.literal_eval(page.copy()) == order
    page.click("#next")
    assert page.texts("#pages output") == ["101–200 of 50,000"]
    assert page.texts("#members .prose") == [texts[row] for row in order[100:200]]
    page.click("#previous")
    assert page["#previous"].is_disabled()
    page.click("#next")
    page.sort_by("text")
    assert page.texts("#members .prose") == texts[:100]


@pytest.mark.parametrize("dimensions", [2, 3])
def test_a_range_filters_the_map_under_any_colour(explore, dimensions):
    page = explore(Y[:, :dimensions], LABELS, **EVERYTHING)

    def visible():
        return [bool(spots) for spots in page.spots(BLUE, GREEN, RED)]

    page.color_by("weight")
    bar = page["#low-slider"].bounding_box()
    middle = bar["y"] + bar["height"] / 2
    page.drag((bar["x"] + 6, middle), (bar["x"] + bar["width"] / 2, middle))
    assert float(page["#low"].input_value()) == pytest.approx(5, abs=0.1)
    assert page.texts("#filters h2") == ["1 shown"]
    page.type_into("#low", "0.25")
    page.type_into("#high", "1.25")
    page.color_by("label")
    assert (visible(), page.texts("#filters .count")) == ([False, True, False], ["0.25 to 1.25"])
    page.click("#select-shown")
    assert page.copy() == f"[{CAT}]"
    page.click("#selection .close")
    page.click("#filters .close")
    assert (visible(), page.texts("#filters")) == ([True] * 3, [])


@pytest.mark.parametrize("n", [40, 4_000])
def test_a_high_value_lies_on_top_of_many_low_ones(explore, n):
    loss = np.where(np.arange(n) % 4, 9.5, 0.5)
    loss[1::4], loss[0] = np.nan, 5
    page = explore(np.eye(2)[np.arange(n) // (n // 2)], loss)
    spots = page.spots(shade(0.985))[0]
    assert len(spots) == 2
    page.mouse.move(*spots[0])
    assert page.fields("#tooltip") == {"label": "9.5"}
    page.lasso_around(*spots)
    assert_allclose(page.spots(shade(0.985))[0], spots, atol=2)


def test_a_label_that_disagrees_with_its_neighbours_stands_out_at_each_step(explore):
    labels = np.repeat([0, 1], 15)
    labels[[3, 29]] = 1, -1
    late = np.random.default_rng(0).normal(size=(30, 2)) + np.repeat([[0], [40]], 15, axis=0)
    early = np.where(np.arange(30)[:, None] == 3, 40, late)
    page = explore([early, late], labels, features=[early, late])
    page.color_by("label disagrees with its neighbours")
    page.click(*page.spots((196, 22, 28))[0])
    assert page.texts("#sample h2") == ["sample 3"]
    assert page.fields("#sample")["label disagrees with its neighbours"] == "10 of 10, mostly 0"
    page.type_into("#low", "0")
    page.click("#select-shown")
    shares = [float(row["label_disagreement"]) for row in page.download()]
    assert_allclose(shares, 1 - quality.label_accuracy(late[:29], labels[:29], per_sample=True))
    page.slide("ArrowLeft")
    assert page.fields("#sample")["label disagrees with its neighbours"].startswith("0 of")


def test_names_lie_on_the_largest_piece_and_noise_is_grey_and_under_the_rest(explore):
    sizes = [40, 30, 30, 100, 100]
    spreads = np.repeat([2, 0.2, 0.2, 0.01, 0.01], sizes)[:, None]
    points = np.random.default_rng(0).normal(size=(300, 2)) * spreads
    points[:, 0] += np.repeat([-20, 10, 20, 0, 0], sizes)
    page = explore(points, np.repeat([0, 0, 0, 1, -1], sizes), palette={0: "#2ca02c"})
    pieces, (middle,) = page.spots(GREEN, ORANGE)
    assert (page.texts("#names span"), page.texts("#legend .name")) == (["0", "1"], ["-1", "0", "1"])
    assert page["#names >> text=0"].bounding_box()["x"] < (pieces[0][0] + middle[0]) / 2
    page.click("#legend .name >> text='1'")
    assert_allclose(page.spots((200, 200, 200))[0], [middle], atol=2)
