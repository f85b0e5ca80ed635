"""Several embeddings: columns that follow the slider, samples that come later, and two maps side by side."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from tests.browser.reader import BLUE, GREEN, ORANGE, RED
from tests.browser.test_exploring import CAT, DOG, IDS, LABELS, X, Y, in_2d_and_3d, shade

CORNERS = np.array([[0, 0], [2, 0], [1, 1.5]])


def test_columns_follow_the_slider_in_the_same_colours(explore):
    columns = {
        "early": {"prediction": list("ccc"), "loss": [8.5, 0.5, 0.5]},
        "late": {"prediction": list("bbc"), "loss": [0.5, 4.6, 0.5]},
    }
    page = explore(dict.fromkeys(["untrained", "early", "late"], CORNERS), list("abc"), columns=columns)
    first, second, third = page.spots(BLUE, ORANGE, GREEN)
    page.color_by("prediction")
    assert_allclose(page.spots(ORANGE)[0], first + second, atol=2)
    page.search("b")
    assert page.texts("#matches h2") == ["2 matches"]
    page.slide("ArrowLeft")
    assert (page.texts("#legend .count"), page.texts("#matches h2")) == (["0", "3"], ["1 match"])
    page.press("Escape")
    assert_allclose(page.spots(GREEN)[0], first + third + second, atol=2)

    page.color_by("loss")
    assert_allclose(page.spots(shade(0.985))[0], first, atol=2)
    page.lasso_around(*first, *second)
    assert page.copy() == "[0, 1]"
    page.slide("ArrowRight")
    assert (page.copy(), page.texts("#scale .ends span")) == ("[1, 0]", ["0.5", "4.5", "8.5"])
    assert [(row["prediction"], row["loss"]) for row in page.download()] == [("b", "0.5"), ("b", "4.6")]
    assert_allclose(page.spots(shade(0.515))[0], second, atol=2)
    page.slide("Home")
    assert page.texts("#scale .hint") == ["This embedding has no values of it."]


@pytest.mark.parametrize("dimensions", [1, 2, 3])
def test_a_sample_is_absent_until_its_embedding_has_it(explore, dimensions):
    points = Y[:, :dimensions]
    no_cat = np.where(np.arange(30)[:, None] == CAT, np.nan, points)
    page = explore([points[:CAT], no_cat, points], LABELS, ids=IDS, features=X)
    page.search("cat")
    page.press("Enter")
    page.click("#select-matches")
    page.slide("Home")
    assert (page.texts("#matches h2"), page.texts("#neighbors")) == (["No matches"], [])
    assert "absent" in page.texts("#members .detail")
    assert [(row["sample"], row["tsne_1"]) for row in page.download()] == [(str(CAT), "")]
    page.press("Escape", "Escape", "Escape")
    assert "28 of the 30 samples" in page.texts("#notes")[0]
    assert (sorted(page.texts("#names span")), page.texts("#legend .count")) == (
        ["ant", "bee"],
        ["14", "14", "0", "0"],
    )
    assert [bool(spots) for spots in page.spots(BLUE, GREEN, RED)] == [True, False, False]
    page.slide("ArrowRight")
    assert [bool(spots) for spots in page.spots(BLUE, GREEN, RED)] == [True, False, True]


@in_2d_and_3d
def test_two_embeddings_side_by_side_have_one_selection_and_their_own_views(explore, dimensions):
    points = Y[:, :dimensions]
    columns = [{"loss": np.full(30, step + 0.5)} for step in range(3)]
    embeddings = {"first": points[:, ::-1], "second": points, "third": points}
    page = explore(embeddings, LABELS, ids=IDS, columns=columns, window={"size": (1100, 500)})
    whole = page.spots(RED)
    page.click("#compare")
    assert page.texts(".timeline output") == ["first", "third"]
    ((left,),), ((right,),) = (page.spots(RED, pane=pane) for pane in ("#map-2", "#map"))
    page.mouse.move(*left)
    ring = page["#ring"].bounding_box()
    assert_allclose([ring["x"] + 8, ring["y"] + 8], right, atol=2)
    assert (page.texts("#tooltip h2"), page.fields("#tooltip")["loss"]) == ([IDS[DOG]], "0.5")

    if dimensions == 2:
        page.lasso_around(left)
        assert page.spots(GREEN) == [[]]
        assert_allclose(page.spots(RED)[0], [right], atol=2)
        assert page.download()[0]["loss"] == "0.5"
        page.press("Escape")
    for dot, loss in ((left, "0.5"), (right, "2.5")):
        page.click(dot)
        assert page.fields("#sample")["loss"] == loss
    page.press("Escape")

    page.slide("ArrowRight", "#slider-2")
    assert page.texts(".timeline output") == ["second", "third"]
    apart = page["#map"].bounding_box()["x"] - page["#map-2"].bounding_box()["x"]
    assert_allclose(page.spots(RED, pane="#map-2")[0], [np.subtract(right, (apart, 0))], atol=2)
    page.drag((100, 300), (130, 320), button="right")
    assert page.spots(RED) == [[right]]
    # In 3-D, the second pane's picture can lag behind the page's sign that it is done.
    places = (page.spots(RED, pane="#map-2")[0][0][0] for _ in range(20))
    assert any(place > right[0] - apart + 15 for place in places)
    page.click("#compare")
    assert_allclose(page.spots(RED), whole, atol=2)
