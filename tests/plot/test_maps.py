import gc
import io
import itertools
import weakref

import matplotlib as mpl
import numpy as np
import pandas as pd
import pytest
import torch
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from PIL import Image

from torch_tsne import plot

POINTS = np.array([[0, 0], [1, 4], [8, 1], [20, 20], [21, 25], [29, 22]], dtype=float)


def names(ax):
    return sorted(text.get_text() for text in ax.texts if text.get_text())


def color_of_each_point(ax, points=POINTS):
    dots = ax.collections[0]
    by_place = dict(zip(map(tuple, dots.get_offsets().tolist()), dots.get_facecolors()[:, :3], strict=True))
    return [mpl.colors.to_hex(by_place[tuple(point)]) for point in points]


@pytest.mark.parametrize(
    "convert",
    [
        np.ndarray.tolist,
        pd.DataFrame,
        lambda Y: torch.tensor(Y, requires_grad=True) * 1,
        lambda Y: torch.tensor(Y, dtype=torch.bfloat16),
        lambda Y: list(torch.tensor(Y, requires_grad=True)),
    ],
)
def test_any_kind_of_table_is_drawn_where_it_says(convert):
    drawn = plot.scatter(convert(POINTS)).collections[0].get_offsets()
    assert sorted(drawn.tolist()) == POINTS.tolist()


@pytest.mark.parametrize(
    ("labels", "expected"),
    [
        (["a", "a", None, "b", float("nan"), " "], ["a", "b"]),
        (np.array([b"a", b"a", b"", b"b", b"", b""]), ["a", "b"]),
        (pd.Series(["a", "a", None, "b", None, None], dtype="string", index=range(6, 0, -1)), ["a", "b"]),
        (pd.Series([99, 99, None, 100, None, None], dtype="Int64"), ["100", "99"]),
        (pd.Series([0.5, 0.5, None, 1.5, None, None], dtype="category"), ["0.5", "1.5"]),
        (pd.Series([False, False, None, True, None, None], dtype="boolean"), ["False", "True"]),
        (torch.tensor([[0], [0], [torch.nan], [1], [torch.inf], [torch.nan]]), ["0", "1"]),
    ],
)
def test_classes_get_a_name_and_a_colour_and_missing_labels_are_grey(labels, expected):
    ax = plot.scatter(POINTS, labels)
    blue, orange, grey = "#1f77b4", "#ff7f0e", "#c8c8c8"
    assert names(ax) == expected
    assert color_of_each_point(ax) == [blue, blue, grey, orange, grey, grey]
    assert "no label (3)" in ax.get_xlabel()


def test_many_dates_get_a_colour_bar_that_names_the_first_and_the_last():
    ax = plot.scatter(np.arange(120).reshape(60, 2), np.datetime64("2024-03-30") - np.arange(60))
    assert names(ax) == []
    assert [tick.get_text() for tick in ax.figure.axes[1].get_yticklabels()] == ["2024-01-31", "2024-03-30"]


def test_names_stand_at_the_medians():
    ax = plot.scatter(POINTS, list("aaabbb"))
    ax.figure.canvas.draw()
    assert {text.get_text(): text.xy for text in ax.texts} == {"a": (1, 1), "b": (21, 22)}


@pytest.mark.parametrize("n", [10, 200, 3000])
@pytest.mark.parametrize("dimensions", [1, 2, 3])
def test_a_name_lies_on_the_largest_piece_of_its_class_however_loose_that_is(n, dimensions):
    sizes = [4 * n // 10, 3 * n // 10, 3 * n // 10, n]
    spreads = np.repeat([1.5, 0.3, 0.3, 1], sizes)[:, None]
    Y = np.random.default_rng(0).normal(size=(2 * n, dimensions)) * spreads
    Y[:, 0] += np.repeat([-20, 10, 20, 0], sizes)
    a, b, *_ = plot.scatter(Y, ["a"] * n + ["b"] * n).texts
    assert (a.xy[0], b.xy[0]) == pytest.approx((-20, 0), abs=3)


def test_the_name_of_a_ring_lies_on_the_ring():
    angles = np.linspace(0, 2 * np.pi, 100)
    (name,) = plot.scatter(np.column_stack([np.cos(angles), np.sin(angles)]), ["ring"] * 100).texts
    assert np.hypot(*name.xy) == pytest.approx(1)


def test_a_name_steps_off_a_class_that_it_would_hide():
    ax = plot.scatter(POINTS + np.repeat([[0], [5000]], 3, axis=0), list("aaabbb"))
    ax.figure.canvas.draw()
    name = ax.texts[0].get_bbox_patch().get_window_extent()
    assert name.count_contains(ax.transData.transform(POINTS[:3])) == 0
    assert name.padded(name.height).count_contains(ax.transData.transform(POINTS[:3])) == 3


def test_the_name_of_a_ring_leaves_the_speck_at_its_centre_in_view():
    ring = [[9, 0], [0, 9], [-9, 0], [0, -9]]
    ax = plot.scatter([*ring, [0, 0], [0, 0.01]], list("aaaabb"))
    ax.figure.canvas.draw()
    centre = ax.transData.transform((0, 0))
    assert [text.get_bbox_patch().get_window_extent().contains(*centre) for text in ax.texts] == [False] * 2


@pytest.mark.parametrize("shared", [False, True])
def test_both_axes_have_one_scale_and_a_second_map_keeps_the_first_in_view(shared):
    ax = Figure(figsize=(9, 2)).subplots(1, 2, sharex=shared, sharey=shared)[0]
    plot.scatter(POINTS + 100, ax=plot.scatter(POINTS, ax=ax))
    ax.figure.draw_without_rendering()
    across, up = np.diff(ax.transData.transform([[0, 0], [1, 1]]), axis=0)[0]
    assert across == pytest.approx(up, rel=0.01)
    assert ax.viewLim.count_contains(np.vstack([POINTS, POINTS + 100])) == 12


def test_fractions_get_a_colour_bar_over_their_range():
    ax = plot.scatter(POINTS, [0.5, 1, 2, np.nan, 3, 4.5])
    assert ax.figure.axes[1].get_ylim() == (0.5, 4.5)
    colors = color_of_each_point(ax)
    assert (colors[0], colors[3], colors[5]) == ("#440154", "#c8c8c8", "#fde725")  # the ends of viridis
    assert names(ax) == []


def test_many_whole_numbers_are_a_quantity_and_many_words_are_named_in_part():
    Y = np.random.default_rng(0).normal(size=(200, 2))
    assert len(plot.scatter(Y, np.arange(200)).figure.axes) == 2
    ax = plot.scatter(Y, [f"w{row}" for row in range(190)] + ["zebra"] * 10)
    assert len(names(ax)) == 60
    assert "zebra" in names(ax)
    assert "60 largest" in ax.get_xlabel()


def test_forty_mixed_classes_have_their_own_colours_and_names_that_do_not_overlap():
    Y = np.random.default_rng(0).normal(size=(400, 2))
    ax = plot.scatter(Y, [f"class {row % 40}" for row in range(400)])
    ax.figure.canvas.draw()
    boxes = [text.get_bbox_patch().get_window_extent() for text in ax.texts]
    assert len(boxes) == len(set(color_of_each_point(ax, Y))) == 40
    assert not any(a.overlaps(b) for a, b in itertools.combinations(boxes, 2))


def test_text_is_not_read_as_mathematics():
    broken = r"$\nosuchcommand$"
    ax = plot.scatter(POINTS, [broken] * 3 + ["_hidden"] * 3, title=broken)
    svg = io.StringIO()
    with mpl.rc_context({"svg.fonttype": "none"}):
        ax.figure.savefig(svg, format="svg")
    assert svg.getvalue().count(f">{broken}</text>") == 2
    assert ">_hidden</text>" in svg.getvalue()


@pytest.mark.parametrize("dimensions", [1, 2, 3])
def test_both_classes_reach_the_image_that_a_notebook_shows(dimensions):
    Y = np.random.default_rng(0).normal(size=(100, dimensions)) + np.repeat([[0], [9]], 50, axis=0)
    pixels = np.asarray(Image.open(io.BytesIO(plot.scatter(Y, [0] * 50 + [1] * 50)._repr_png_())), dtype=int)
    redness = pixels[..., 0] - pixels[..., 2]
    assert (redness > 100).sum() > 1500
    assert (redness < -100).sum() > 1500


@pytest.mark.filterwarnings("error")
def test_one_point_with_one_number_can_be_drawn():
    ax = plot.scatter([[3.0, 3.0]], [0.5])
    ax.figure.canvas.draw()
    assert ax.get_xlim()[0] < 3 < ax.get_xlim()[1]


def test_drawing_leaves_no_figure_and_no_setting_behind():
    before = dict.copy(mpl.rcParams)
    figure = weakref.ref(plot.scatter(POINTS, list("aaabbb")).figure)
    gc.collect()
    assert figure() is None
    assert dict.copy(mpl.rcParams) == before


def test_the_callers_axes_are_used_if_they_suit_the_map():
    ax = Figure().add_subplot()
    assert plot.scatter(POINTS, ax=ax) is ax
    assert len(ax.collections) == 1
    with pytest.raises(ValueError, match="with projection='3d'"):
        plot.scatter(np.eye(3), ax=ax)


@pytest.mark.parametrize(
    ("Y", "labels", "message"),
    [
        (np.zeros((5, 4)), None, r"shape \(5, 4\)"),
        (np.zeros((0, 2)), None, "at least one sample"),
        ([[0, 1], [np.nan, 1]], None, "first at sample 1"),
        ([["a", "b"]], None, "array of numbers"),
        (POINTS, [1, 2], "there are 6 samples"),
    ],
)
def test_bad_input_is_explained(Y, labels, message):
    with pytest.raises(ValueError, match=message):
        plot.scatter(Y, labels)


def test_a_grid_lays_out_each_map_under_its_title():
    figure = plot.grid([POINTS, -POINTS, POINTS[:, 0]], ["a", "b", "c"], list("xxxyyy"), columns=2)
    assert [ax.get_title() for ax in figure.axes] == ["a", "b", "c"]
    assert figure.axes[2].get_subplotspec().get_geometry() == (2, 2, 2, 2)
    assert color_of_each_point(figure.axes[0]) == color_of_each_point(figure.axes[1], -POINTS)
    assert_allclose(np.sort(figure.axes[2].collections[0].get_offsets()[:, 0]), POINTS[:, 0])
    with pytest.raises(ValueError, match="2 embeddings and 1 titles"):
        plot.grid([POINTS, POINTS], ["a"])


@pytest.mark.parametrize("arguments", [(list("xxxyyy"),), (None, list("xxxyyy"))])
def test_a_grid_takes_a_dict_whose_embeddings_may_lack_samples(arguments):
    gaps = np.where(np.arange(6)[:, None] < 3, np.nan, POINTS)
    figure = plot.grid({"before": POINTS[:3], 2: gaps, "after": POINTS}, *arguments)
    figure.canvas.draw()
    assert [ax.get_title() for ax in figure.axes] == ["before", "2", "after"]
    for ax, points, shown in zip(
        figure.axes, (POINTS[:3], POINTS[3:], POINTS), ("x", "y", "xy"), strict=True
    ):
        assert (
            sorted(row for row in ax.collections[0].get_offsets().tolist() if row[0] >= 0) == points.tolist()
        )
        assert [text.get_text() for text in ax.texts if text.get_visible()] == list(shown)
    assert color_of_each_point(figure.axes[1], POINTS[3:]) == color_of_each_point(figure.axes[2])[3:]
