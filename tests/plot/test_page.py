import base64
import json
from html.parser import HTMLParser

import numpy as np
import pytest
from numpy.testing import assert_allclose

from torch_tsne import plot


def write(tmp_path, *args, **kwargs):
    """Return the page, and the traces that it hands to Plotly."""
    plot.write_html(tmp_path / "map.html", *args, **kwargs)
    page = (tmp_path / "map.html").read_text(encoding="utf-8")
    start = page.index("[", page.rindex("Plotly.newPlot("))
    return page, json.JSONDecoder().raw_decode(page, start)[0]


def numbers(encoded):
    if isinstance(encoded, list):  # Plotly before version 6
        return np.array(encoded)
    return np.frombuffer(base64.b64decode(encoded["bdata"]), encoded["dtype"])


@pytest.mark.parametrize(
    ("n", "dimensions", "kind"), [(90, 1, "scatter"), (3000, 2, "scattergl"), (90, 3, "scatter3d")]
)
def test_every_point_shows_its_own_id_and_label(tmp_path, n, dimensions, kind):
    Y = np.random.default_rng(0).normal(size=(n, dimensions))
    labels = [f"c{row % 70}" if row else None for row in range(n)]
    _, traces = write(tmp_path, Y, labels, ids=[f"id{row}" for row in range(n)])
    places = {}
    for trace in traces:
        coordinates = np.column_stack([numbers(trace[axis]) for axis in "xyz"[:dimensions]])
        places.update(zip(trace["hovertext"], coordinates, strict=True))
    assert {trace["type"] for trace in traces} == {kind}
    assert_allclose(
        [places["id0"], *(places[f"id{row}<br>c{row % 70}"] for row in range(1, n))], Y, rtol=1e-6
    )


def test_a_quantity_gets_a_colour_bar_and_rows_stand_in_for_ids(tmp_path):
    _, (trace,) = write(tmp_path, np.eye(2), [0.25, 7.5])
    assert trace["hovertext"] == ["row 0<br>0.25", "row 1<br>7.5"]
    assert numbers(trace["marker"]["color"]).tolist() == [0.25, 7.5]
    assert "colorbar" in trace["marker"]


def test_the_page_loads_nothing_and_holds_no_markup_of_the_users(tmp_path):
    text = "</script><b>é & x"
    page, (trace,) = write(tmp_path, np.eye(2), [text, text], ids=[text, text], title=text)
    tags = []
    parser = HTMLParser()
    parser.handle_starttag = lambda tag, attributes: tags.append((tag, dict(attributes)))
    parser.feed(page)
    assert {tag for tag, _ in tags} == {"html", "head", "meta", "title", "body", "div", "script"}
    assert not any("src" in attributes for _, attributes in tags)
    escaped = "&lt;/script&gt;&lt;b&gt;é &amp; x"
    assert (trace["name"], trace["hovertext"][0]) == (escaped, f"{escaped}<br>{escaped}")
    assert f"<title>{escaped}</title>" in page


def test_ids_of_the_wrong_length_write_nothing(tmp_path):
    with pytest.raises(ValueError, match="ids has shape"):
        plot.write_html(tmp_path / "map.html", np.eye(2), ids=["a"])
    assert list(tmp_path.iterdir()) == []
