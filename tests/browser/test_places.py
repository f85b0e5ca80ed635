"""The page in a phone's window, in a notebook, and with the least and the most samples."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.spatial import KDTree

from tests.browser.reader import BLUE, GREEN, ORANGE, Reader
from torch_tsne import plot

TRIANGLE = np.array([[0, 0], [2, 0], [1, 1.5]])


def test_a_narrow_window_holds_everything_and_takes_fingers(explore):
    long = "a name that is far too long for a phone " * 4
    phone = {"size": (360, 700), "has_touch": True, "device_scale_factor": 2}
    page = explore(
        [TRIANGLE] * 2, ["a", "b", long], title=long, ids=[long, "y", "z"], features=TRIANGLE, window=phone
    )
    (first,), (second,) = page.spots(BLUE, ORANGE)
    page.window.touchscreen.tap(*first)
    page["#sample"].wait_for()
    assert page.texts("#neighbors .name") == ["z", "y"]
    for part in (
        "#search",
        "#color",
        "#lasso",
        "#reset",
        "#slider",
        "#sample .close",
        "#neighbors .verdict >> nth=0",
    ):
        box = page[part].bounding_box()
        assert 0 <= box["x"] <= 360 - box["width"], part
    assert page["#map"].bounding_box()["height"] > 300
    page.click("#sample .close")

    screen = page.window.context.new_cdp_session(page.window)
    for kind, reach in (("touchStart", 100), ("touchMove", 75), ("touchMove", 50), ("touchEnd", None)):
        fingers = [{"x": 180 + side * reach, "y": 270} for side in (-1, 1)] if reach else []
        screen.send("Input.dispatchTouchEvent", {"type": kind, "touchPoints": fingers})
    page.wait()
    (left,), (right,) = page.spots(BLUE, ORANGE)
    assert right[0] - left[0] == pytest.approx((second[0] - first[0]) / 2, abs=3)


def test_a_narrow_window_holds_two_maps_a_list_and_a_range(explore):
    long = "a text that is far too long for a phone " * 9
    columns = {long: [0.5, 1.5, 2.5], "text": [long, "x" * 400, "z"]}
    page = explore([TRIANGLE] * 2, columns=columns, images=np.ones((3, 4, 4)), window={"size": (360, 700)})
    page.click("#compare")
    page.color_by(long.strip())
    page.type_into("#low", "1")
    page.click("#select-shown")
    for part in (
        "#compare",
        "#reset",
        "#slider-2",
        "#copy",
        "#tiles",
        "#high",
        "#filters .close",
        ".prose >> nth=1",
    ):
        box = page[part].bounding_box()
        assert 0 <= box["x"] <= 360 - box["width"], part
    upper, lower = page["#map-2"].bounding_box(), page["#map"].bounding_box()
    assert 150 < upper["height"] <= lower["y"] - upper["y"]


def test_a_resized_window_keeps_one_scale_for_both_axes(explore):
    page = explore(TRIANGLE, list("abc"))
    page.window.set_viewport_size({"width": 500, "height": 900})
    page.window.wait_for_function("document.querySelector('#marks').width === 500")
    page.wait()
    corners = np.vstack(page.spots(BLUE, ORANGE, GREEN))
    assert_allclose((corners - corners[0]) / (corners[1, 0] - corners[0, 0]), TRIANGLE / [2, -2], atol=0.01)


def test_pages_in_one_notebook_leave_each_other_and_the_notebook_alone(visit, tmp_path):
    cells = [
        plot.write_html(
            tmp_path / "map.html", Y, list("abc"), ids=[f"{name}{i}" for i in range(3)]
        )._repr_html_()
        for name, Y in (("flat", TRIANGLE), ("solid", np.eye(3)))
    ]
    notebook = tmp_path / "notebook.html"
    notebook.write_text(f'<meta charset="utf-8"><body style="margin: 9px">{"".join(cells)}', encoding="utf-8")
    window = visit(notebook, size=(800, 1400))
    flat, solid = (Reader(window, each.content_frame()) for each in window.query_selector_all("iframe"))
    flat.lasso_around(*flat.spots(GREEN)[0])
    solid.click(*solid.spots(ORANGE)[0])
    assert [row["id"] for row in flat.download()] == ["flat2"]
    assert flat.copy() == "[2]"
    assert (flat.texts("#sample h2"), solid.texts("#sample h2"), solid.counts()) == ([], ["solid1"], {})
    assert window.evaluate("[typeof Plotly, getComputedStyle(document.body).margin]") == ["undefined", "9px"]


def test_a_page_that_lost_its_webgl_to_others_draws_itself_again(explore):
    page = explore(np.eye(3), list("abc"))
    before = page.spots(BLUE)
    page["#dots #scene canvas"].evaluate(
        "canvas => canvas.getContext('webgl').getExtension('WEBGL_lose_context').loseContext()"
    )
    page["#status"].wait_for()
    page.mouse.move(200, 200)
    page.wait()
    assert (page.spots(BLUE), page.texts("#status")) == (before, [])


def test_one_sample_with_nothing_else_makes_a_page(explore):
    page = explore([[3.0, 3.0]])
    page.click(*page.spots(BLUE)[0])
    assert (page.texts("#sample h2"), page.texts("#total")) == (["sample 0"], ["1 sample"])


def test_a_hundred_thousand_samples_with_ids_and_neighbours_fit_in_25_mb(explore, tmp_path):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(100_000, 3)).astype(np.float32)
    ids = [f"images/train/{rng.bytes(16).hex()}.jpg" for _ in X]
    page = explore(X[:, :2], X[:, 0] > 0, ids=ids, features=X)
    assert (tmp_path / "map.html").stat().st_size < 25e6
    page.search(ids[-1][13:21])
    page.press("Enter")
    assert page.texts("#neighbors .name") == [ids[each] for each in KDTree(X).query(X[-1], 11)[1][1:]]
    assert page.texts("#notes") == []


def test_a_million_samples_are_thinned_on_the_screen_but_not_in_a_search_or_a_lasso(explore):
    Y = np.random.default_rng(0).random((1_000_000, 2), np.float32)
    Y[:5_000] = Y[:5_000] / 10 + [2, 0]
    page = explore(Y, np.arange(len(Y)) < 5_000)
    assert "of 1,000,000 dots are drawn" in page.texts("#notes")[0]
    page.lasso_around(*page.spots(ORANGE)[0])
    assert page.counts() == {"True": "5,000"}
    page.search("999999")
    assert page.texts("#matches .name") == ["sample 999999"]
