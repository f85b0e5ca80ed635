import numpy as np
import pytest
from matplotlib import colormaps
from numpy.testing import assert_allclose
from scipy.spatial.distance import cdist

from tests.browser.reader import BLUE, GREEN, ORANGE, RED

# Two clusters of 14, and two single samples that can be told on the screen by their colours.
LABELS = ["ant"] * 14 + ["bee"] * 14 + ["cat", "dog"]
CAT, DOG = 28, 29
IDS = [f"file-{sample:02}.png" for sample in range(30)]
CENTRES = np.repeat([[-9, -6, 2], [9, -6, -3], [-4, 6, 5], [3, 5, 6]], [14, 14, 1, 1], axis=0)
Y = (CENTRES + np.random.default_rng(0).uniform(-0.4, 0.4, (30, 3))).astype(np.float32)
X = np.vstack([Y[:CAT], [9, -6, -4], Y[DOG]])  # the cat is drawn nearest to the ants, but belongs to the bees
COLORS = np.random.default_rng(0).integers(256, size=(30, 3), dtype=np.uint8)
WEIGHTS = np.r_[np.full(28, 1.5), 0.25, 9.75]
EVERYTHING = {
    "ids": IDS,
    "columns": {"weight": WEIGHTS, "note": ["plain"] * 28 + ["Sleeps in the SUN", None]},
    "images": np.tile(COLORS[:, None, None], (1, 8, 8, 1)),
    "features": X,
}

in_2d_and_3d = pytest.mark.parametrize("dimensions", [2, 3])


def shade(share):
    return colormaps["viridis"](share, bytes=True)[:3]


@pytest.mark.parametrize(("dimensions", "webgl"), [(1, True), (2, True), (3, True), (3, False)])
def test_a_dot_answers_the_pointer_wherever_the_view_has_moved_it(explore, dimensions, webgl):
    page = explore(Y[:, :dimensions], LABELS, **EVERYTHING, window={"webgl": webgl})
    box = page["#map"].bounding_box()
    middle = np.array([box["x"] + box["width"] / 2, box["y"] + box["height"] / 2])
    moves = [
        lambda: None,
        lambda: (page.mouse.move(*middle), page.mouse.wheel(0, 120), page.window.wait_for_timeout(200)),
        lambda: page.drag(middle, middle + np.array([40, 20])),
        lambda: page.drag(middle, middle - 30, button="right"),
        lambda: page.press("ArrowLeft", "-"),
        lambda: page.press("0"),
    ]
    places = []
    for move in moves:
        move()
        page.wait()
        ((cat,),) = page.spots(GREEN)
        page.mouse.move(*cat)
        ring = page["#ring"].bounding_box()
        assert page.texts("#tooltip h2") == [IDS[CAT]]
        assert_allclose([ring["x"] + 8, ring["y"] + 8], cat, atol=2)
        places.append(cat)
    assert np.linalg.norm(np.diff(places, axis=0), axis=1).min() > 5
    assert_allclose(places[-1], places[0], atol=1)
    shown = {"label": "cat", "weight": "0.25", "note": "Sleeps in the SUN"}
    assert shown.items() <= page.fields("#tooltip").items()
    pixel = page["#tooltip canvas"].evaluate("c => [...c.getContext('2d').getImageData(4, 4, 1, 1).data]")
    assert pixel[:3] == COLORS[CAT].tolist()


@in_2d_and_3d
def test_a_click_lists_and_marks_the_true_neighbours(explore, dimensions):
    page = explore(Y[:, :dimensions], LABELS, **EVERYTHING)
    (cat,), bees = page.spots(GREEN, ORANGE)
    page.click(cat)
    true, on_map = (cdist(each[[CAT]], each)[0].argsort()[1:11] for each in (X, Y[:, :dimensions]))
    assert page.texts("#neighbors .name") == [IDS[sample] for sample in true]
    assert page.texts("#neighbors .verdict") == ["kept" if each in on_map else "lost" for each in true]
    distances = [float(text) for text in page.texts("#neighbors .count")]
    assert_allclose(distances, np.linalg.norm(X[true] - X[CAT], axis=1), rtol=0.01)
    assert page.fields("#sample")["neighbours kept"] == "0 of 10"
    marks = np.vstack(page.spots((215, 25, 28), ORANGE))  # the lines to them, and the neighbours themselves
    assert cdist(marks, bees).min() < 10

    page.click("#neighbors .row >> nth=0")
    assert page.texts("#sample h2") == [IDS[true[0]]]
    page.press("Escape")
    page.color_by("neighbours kept")
    assert cdist(page.spots((196, 22, 28))[0], [cat]).min() < 2
    page.type_into("#low", "1")  # those that kept fewer lie on top
    assert cdist(page.spots((33, 89, 166))[0], bees).min() < 15


@in_2d_and_3d
def test_any_column_colours_the_dots_and_the_legend_hides_and_isolates(explore, dimensions):
    page = explore(Y[:, :dimensions], LABELS, **EVERYTHING)

    def visible():
        return [bool(spots) for spots in page.spots(BLUE, ORANGE, GREEN, RED)]

    ants, _, cat, dog = page.spots(BLUE, ORANGE, GREEN, RED)
    assert sorted(page.texts("#names span")) == page.texts("#legend .name") == ["ant", "bee", "cat", "dog"]
    name = page["#names >> text=ant"].bounding_box()
    assert cdist([[name["x"] + name["width"] / 2, name["y"] + name["height"] / 2]], ants).min() < 40

    page.click("#legend >> text=cat")
    page.mouse.move(*cat[0])
    assert (visible(), page.texts("#tooltip")) == ([True, True, False, True], [])
    page.click("[aria-label='Show only bee']")
    assert (visible(), page.texts("#names span")) == ([False, True, False, False], ["bee"])
    page.click("#legend >> text=bee")
    assert visible() == [False] * 4
    page.click("#show-all")
    assert visible() == [True] * 4

    page.color_by("weight")
    assert page.texts("#scale .ends span") == ["0.25", "5", "9.75"]
    assert_allclose(page.spots(shade(0.015), shade(0.985)), [cat, dog], atol=2)
    page.color_by("note")
    assert page.texts("#legend .name") == ["plain", "Sleeps in the SUN", "no label"]
    assert_allclose(page.spots(BLUE), [cat], atol=2)


@in_2d_and_3d
def test_a_search_lights_the_ids_and_texts_that_match(explore, dimensions):
    page = explore(Y[:, :dimensions], LABELS, **EVERYTHING)
    before = page.spots(BLUE, GREEN)
    page.press("/", *"sun")
    assert page.texts("#matches .name") == [IDS[CAT]]
    ants, cat = page.spots(BLUE, GREEN)
    assert ants == []
    assert_allclose(cat, before[1], atol=2)

    page.search("FILE-1")
    assert (page.texts("#matches h2"), page.texts("#matches .name")) == (["10 matches"], IDS[10:20])
    page.press("Enter", "Enter")
    assert page.texts("#sample h2") == [IDS[11]]
    page.click("#select-matches")
    assert page.counts() == {"bee": "6", "ant": "4"}
    assert [row["id"] for row in page.download()] == IDS[10:20]
    page.search(".*")
    assert page.texts("#matches h2") == ["No matches"]
    page.press("Escape", "Escape", "Escape")
    assert page.spots(BLUE, GREEN) == before


def test_a_lasso_counts_and_downloads_what_it_surrounds(explore):
    page = explore(Y[:, :2], LABELS, **EVERYTHING)
    ants, (cat,), (dog,) = page.spots(BLUE, GREEN, RED)
    ant, cat, dog = np.mean(ants, axis=0), np.array(cat), np.array(dog)
    page.click("#lasso")
    # A hook around the ants and the dog, with the cat in its bend.
    left, right, below, bend = ant[0] - 40, dog[0] + 30, ant[1] + 40, cat[1] + 60
    page.drag(
        (left, below), (right, below), (right, dog[1] - 40), dog - 40, (dog[0] - 40, bend), (left, bend)
    )
    assert (page.texts("#selection h2"), page.counts()) == (["15 selected"], {"ant": "14", "dog": "1"})
    assert page.spots(GREEN) == [[]]
    rows, chosen = page.download(), [*range(14), DOG]
    assert list(rows[0]) == [
        "sample",
        "id",
        "label",
        "weight",
        "note",
        "tsne_1",
        "tsne_2",
        "neighbors_kept",
        "label_disagreement",
    ]
    assert [(int(row["sample"]), row["id"], row["label"], float(row["weight"])) for row in rows] == [
        (sample, IDS[sample], LABELS[sample], WEIGHTS[sample]) for sample in chosen
    ]
    assert np.float32([[row["tsne_1"], row["tsne_2"]] for row in rows]).tolist() == Y[chosen, :2].tolist()

    page.click("#legend >> text=dog")
    page.click("#selection .close")
    page.lasso_around(cat, dog)
    assert page.counts() == {"cat": "1"}


@in_2d_and_3d
def test_the_slider_moves_the_dots_and_keeps_what_was_chosen(explore, dimensions):
    first, last = -0.01 * Y[:, :dimensions], Y[:, :dimensions]
    page = explore({"epoch 1": first, "epoch 2": last}, LABELS, ids=IDS, features=[Y, X])
    ((cat,),) = page.spots(GREEN)
    if dimensions == 2:
        page.lasso_around(cat)
    else:
        page.search("cat")
        page.click("#select-matches")
        page["#search"].clear()
    page.click(cat)
    assert (page.texts("#frame"), set(page.texts("#neighbors .detail"))) == (["epoch 2"], {"bee"})

    page["#slider"].focus()
    page.press("ArrowLeft")
    assert (page.texts("#frame"), page.counts()) == (["epoch 1"], {"cat": "1"})
    assert "ant" in page.texts("#neighbors .detail")
    assert np.float32(page.download()[0]["tsne_1"]) == first[CAT, 0]
    page.press("Escape")
    (moved,), dog = page.spots(GREEN, RED)
    assert (np.linalg.norm(np.subtract(moved, cat)) > 50, dog) == (True, [])
    page.click("#play")
    assert_allclose(page.spots(GREEN)[0], [cat], atol=2)
