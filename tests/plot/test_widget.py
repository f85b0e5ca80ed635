"""The widget's Python side. tests/browser/test_notebook.py runs it in JupyterLab."""

import sys

import numpy as np
import pandas as pd
import pytest
import torch

from tests.plot.test_page import tags_of
from torch_tsne import plot

Y = np.random.default_rng(0).normal(size=(6, 2))


def test_the_widget_takes_the_arguments_of_write_html_and_shows_the_same_page(tmp_path):
    options = {"title": '"<b>', "columns": {"x": Y[:, 0]}, "features": Y}
    page = plot.write_html(tmp_path / "map.html", [Y, -Y], list("aabbcc"), **options)
    widget = plot.explore({"a": Y, "b": -Y}.values(), list("aabbcc"), **options)
    ((_, attributes),) = tags_of(widget.get_state()["_frame"])
    assert attributes["srcdoc"] == page.path.read_text(encoding="utf-8")
    assert len(repr(widget)) < 500


@pytest.mark.parametrize(
    "given",
    [[4, 1, 1], {1, 4}, range(1, 5, 3), torch.tensor([[1], [4]]), np.arange(6) % 3 == 1, pd.Index([1, 4])],
)
def test_a_selection_becomes_row_numbers_in_rising_order_and_is_observed(given):
    widget, seen = plot.explore(Y), []
    assert Y[widget.selection].shape == (0, 2)
    widget.observe(lambda change: seen.append(change.new.tolist()), "selection")
    widget.selection = given
    widget.selection = None
    assert seen == [[1, 4], []]


@pytest.mark.parametrize("given", [[6], [-1], [0.5], ["a"], [True, False]])
def test_a_wrong_selection_is_refused_and_the_last_stays(given):
    widget = plot.explore(Y)
    widget.selection = [2]
    with pytest.raises(ValueError, match="row numbers from 0 to 5"):
        widget.selection = given
    assert widget.selection.tolist() == [2]


def test_a_widget_without_anywidget_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "anywidget", None)
    with pytest.raises(ImportError, match=r"needs anywidget.*\[notebook\]"):
        plot.explore(Y)
