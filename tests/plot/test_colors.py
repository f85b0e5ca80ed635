"""A class or a number has the same colour in a picture and on the page, whichever others are there."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
import torch
from matplotlib.colors import LogNorm, to_hex

from tests.plot.pages import read_page
from torch_tsne import plot

BLUE, ORANGE, GREEN, RED, GREY = "#1f77b4", "#ff7f0e", "#2ca02c", "#d62728", "#c8c8c8"
BLACK, WHITE, LIME = "#000000", "#ffffff", "#00ff00"


def line(n):
    return np.column_stack([np.arange(n), np.zeros(n)])


def in_sample_order(ax, values):
    return [values[place] for place in ax.collections[0].get_offsets()[:, 0].argsort()]


def drawn(ax):
    return in_sample_order(ax, [to_hex(color) for color in ax.collections[0].get_facecolors()])


def on_page(field):
    return [field["colors"][field["places"][code - 1]] if code else GREY for code in field["values"].tolist()]


@pytest.mark.parametrize(
    ("labels", "palette", "expected"),
    [
        ([0, 2, 3], None, [BLUE, GREEN, RED]),
        (["3", "1", "3"], None, [RED, ORANGE, RED]),
        ([True] * 3, None, [ORANGE] * 3),
        (pd.Categorical(list("zba"), categories=list("zyba")), None, [BLUE, GREEN, RED]),
        (
            pd.Series([1990, 2010, None], dtype=pd.CategoricalDtype([1990, 2000, 2010])),
            None,
            [BLUE, GREEN, GREY],
        ),
        (pl.Series(list("zba"), dtype=pl.Enum(list("zyba"))), None, [BLUE, GREEN, RED]),
        ([-1, 0, 1], None, [GREY, BLUE, ORANGE]),
        (pd.Categorical(["-1", "0", "2"]), None, [GREY, BLUE, GREEN]),
        ([-1, -1, -1], None, [GREY] * 3),
        ([-1, 1, 1], None, [BLUE, ORANGE, ORANGE]),
        ([-2, -1, 0], None, [BLUE, ORANGE, GREEN]),
        ([-1, 0, 1], {-1: "lime"}, [LIME, BLUE, ORANGE]),
        ([-1, 0, 1], ["k", "w"], [GREY, BLACK, WHITE]),
        (list("abc"), {"c": "k", "a": (0, 1, 0), "unused": "w"}, [LIME, ORANGE, BLACK]),
        ([0.0, 2.0, 2.0], {2: "k"}, [BLUE, BLACK, BLACK]),
        ([0, 2, 2], ["k", "w", "lime"], [BLACK, LIME, LIME]),
        ([1, 2, 3], ["k", "w", "lime"], [BLACK, WHITE, LIME]),
        (list("abb"), "Set1", ["#e41a1c", "#377eb8", "#377eb8"]),
        (list("abb"), "gray", [BLACK, WHITE, WHITE]),
    ],
)
def test_a_class_has_its_own_colour(tmp_path, labels, palette, expected):
    assert drawn(plot.scatter(line(3), labels, palette=palette)) == expected
    page = plot.write_html(tmp_path / "map.html", line(3), labels, palette=palette)
    assert on_page(read_page(page)["fields"][0]) == expected


@pytest.mark.parametrize("clusters", [3, 70])
def test_noise_lies_under_the_clusters_and_has_no_name(clusters):
    labels = np.arange(4 * (clusters + 1)) % (clusters + 1) - 1
    ax = plot.scatter(line(len(labels)), labels)
    assert labels[ax.collections[0].get_offsets()[:4, 0].astype(int)].tolist() == [-1] * 4
    assert {"-1", "0"} & {text.get_text() for text in ax.texts} == {"0"}
    assert "light grey: -1 (4)" in ax.get_xlabel()


@pytest.mark.parametrize(
    ("palette", "expected"), [(None, [GREEN, ORANGE]), (["k", "w", "lime"], [LIME, WHITE])]
)
def test_predictions_take_the_colours_of_the_labels_at_every_step(tmp_path, palette, expected):
    columns = [{"prediction": [name] * 3} for name in "cb"]
    page = plot.write_html(
        tmp_path / "map.html", [line(3)] * 2, list("abc"), columns=columns, palette=palette
    )
    assert on_page(read_page(page)["fields"][1])[::3] == expected


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({"palette": ["k", "lime"]}, (BLACK, LIME, (0.5, 50))),
        ({"cmap": "gray", "vmin": 5, "vmax": 6}, (BLACK, WHITE, (5, 6))),
        ({"palette": "gray_r", "norm": LogNorm()}, (WHITE, BLACK, (0.5, 50))),
    ],
)
def test_a_quantity_takes_a_colour_scale_and_its_bar_agrees(options, expected):
    ax = plot.scatter(line(3), [0.5, 5, 50], **options)
    low, _, high = drawn(ax)
    assert (low, high, pytest.approx(ax.figure.axes[1].get_ylim())) == expected
    assert to_hex(ax.figure.axes[1].collections[-1].get_cmap()(0.0)) == low


def test_a_quantity_on_the_page_takes_a_colour_scale(tmp_path):
    page = plot.write_html(tmp_path / "map.html", line(2), [0.5, 5], palette=["lime", "lime"])
    assert set(read_page(page)["fields"][0]["colors"]) == {LIME}


@pytest.mark.parametrize(
    "draw",
    [
        plot.scatter,
        lambda Y, labels, **options: plot.grid([Y], labels=labels, **options).axes[0],
        lambda Y, labels, **options: plot.thumbnails(Y, [None] * 6, labels, **options),
    ],
    ids=["scatter", "grid", "thumbnails"],
)
def test_the_style_reaches_the_dots_and_an_array_stays_with_its_samples(draw):
    sizes, opacities = torch.arange(10, 70, 10), [0.1, 0.2, 0.3, 0.4, 0.5, 0.6]
    ax = draw(line(6), [0, 1] * 3, palette=["k", "lime"], s=sizes, alpha=opacities, edgecolors="w", lw=2)
    dots = ax.collections[0]
    assert drawn(ax) == [BLACK, LIME] * 3
    assert in_sample_order(ax, dots.get_sizes()) == sizes.tolist()
    assert in_sample_order(ax, dots.get_facecolors()[:, 3]) == opacities
    assert (to_hex(dots.get_edgecolors()[0]), dots.get_linewidths()[0]) == (WHITE, 2)


def test_a_marker_of_lines_can_be_seen_and_one_colour_serves_without_labels():
    ax = plot.scatter(line(3), marker="x", color="lime")
    assert (ax.collections[0].get_linewidths()[0] > 0, drawn(ax)) == (True, [LIME] * 3)


@pytest.mark.parametrize(
    ("labels", "options", "message"),
    [
        (list("abc"), {"palette": ["k", "w"]}, "2 colours for 3 classes"),
        (list("abc"), {"palette": {"a": "blurple"}}, "'blurple', which is no colour"),
        (list("abc"), {"palette": "rainbows"}, "name of a matplotlib colormap"),
        (list("abc"), {"vmax": 3}, "the labels are classes"),
        (list("abc"), {"color": "k"}, "colours as palette="),
        (list("abc"), {"palette": "gray", "cmap": "gray"}, "both palette and cmap"),
        ([0.5, 1, 2], {"palette": {1: "k"}}, "the labels are a quantity"),
    ],
)
def test_a_palette_that_does_not_fit_is_explained(labels, options, message):
    with pytest.raises(ValueError, match=message):
        plot.scatter(line(3), labels, **options)


def test_a_dict_that_colours_nothing_gets_a_warning():
    with pytest.warns(UserWarning, match="names none of the classes"):
        plot.scatter(line(3), [0, 1, 2], palette={"cat": "k"})
