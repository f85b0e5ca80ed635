import html
from datetime import date, timedelta
from decimal import Decimal
from html.parser import HTMLParser

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import torch
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image

from tests.plot.pages import read_page, values_of
from torch_tsne import plot

Y = np.random.default_rng(0).normal(size=(6, 2)).astype(np.float32)
TABLE = {"kind": ["a", "b", None, "a", "b", "a"], "loss": [0.1, 0.2, 0.3, None, 0.5, 0.6]}


@pytest.fixture
def write(tmp_path):
    return lambda *args, **kwargs: read_page(plot.write_html(tmp_path / "map.html", *args, **kwargs))


def coordinates(data):
    return np.array([np.column_stack(frame["axes"]) for frame in data["frames"]])


def tags_of(page):
    tags = []
    parser = HTMLParser()
    parser.handle_starttag = lambda tag, attributes: tags.append((tag, dict(attributes)))
    parser.feed(page)
    return tags


@pytest.mark.parametrize(("n", "dimensions"), [(1, 2), (90, 1), (90, 3), (40_000, 2)])
def test_every_sample_has_its_own_place_id_and_label(write, n, dimensions):
    points = np.random.default_rng(0).normal(size=(n, dimensions))
    ids, labels = (
        [f"the id of sample {i}" for i in range(n)],
        [f"c{i % 300}" if i else None for i in range(n)],
    )
    data = write(points, labels, ids=ids)
    assert_allclose(coordinates(data)[0, :, :dimensions], points, rtol=1e-6)
    assert (data["ids"], values_of(data["fields"][0])) == (ids, labels)


def test_an_embedding_far_from_the_origin_is_not_rounded_together(write):
    far = Y.astype(float) + 1e9
    assert_array_equal(coordinates(write(far))[0], far)


@pytest.mark.parametrize("table", [dict, pd.DataFrame, pa.table])
def test_columns_become_classes_or_numbers(write, table):
    kind, loss = write(Y, columns=table(TABLE))["fields"]
    assert (kind["name"], values_of(kind)) == ("kind", TABLE["kind"])
    assert (loss["name"], loss["names"]) == ("loss", None)
    assert_array_equal(loss["values"], [0.1, 0.2, 0.3, np.nan, 0.5, 0.6])


@pytest.mark.parametrize("table", [dict, pd.DataFrame, pa.table, pl.DataFrame])
@pytest.mark.parametrize("keyed", [False, True])
def test_each_embedding_may_have_its_own_columns_which_share_their_classes(write, table, keyed):
    steps = [table({"kind": ["b"] * 6}), None, table(TABLE)]
    columns = {"last": steps[2], 1: steps[0]} if keyed else steps
    kind, loss = write({1: Y, 2: Y, "last": Y}, columns=columns)["fields"]
    assert values_of(kind) == ["b"] * 6 + [None] * 6 + TABLE["kind"]
    assert_array_equal(loss["values"], [np.nan] * 12 + [0.1, 0.2, 0.3, np.nan, 0.5, 0.6])


def test_a_dataframe_of_one_column_is_a_column_and_a_short_embedding_has_short_ones(write):
    (field,) = write([Y, Y], columns={"mine": pd.DataFrame(TABLE)[["kind"]]})["fields"]
    assert (field["name"], values_of(field)) == ("mine", TABLE["kind"])
    data = write([Y[:2], Y], columns=[{"kind": ["c", "d"]}, TABLE])
    assert values_of(data["fields"][0]) == ["c", "d", *[None] * 4, *TABLE["kind"]]
    assert_array_equal(coordinates(data), [np.r_[Y[:2], np.full((4, 2), np.nan)], Y])


def test_a_column_that_no_embedding_changes_is_stored_once(write):
    steps = [{**TABLE, "step": torch.full((6,), step + 0.5)} for step in range(2)]
    assert [len(field["values"]) for field in write([Y, Y], columns=steps)["fields"]] == [6, 6, 12]


def test_a_column_that_repeats_the_labels_or_the_ids_lends_them_its_name(write):
    files = [*"vwxyz", None]
    data = write(Y, TABLE["kind"], ids=files, columns={"file": files, **TABLE})
    assert (data["idName"], [field["name"] for field in data["fields"]]) == ("file", ["kind", "loss"])
    data = write(Y, pd.Series(TABLE["kind"], name="truth"), columns=TABLE)
    assert [field["name"] for field in data["fields"]] == ["truth", "kind", "loss"]


def test_long_whole_numbers_and_dates_keep_every_digit(write):
    columns = {"hash": 2**62 + np.arange(60), "day": np.full(60, "2024-02-29", "datetime64[ns]")}
    hashes, days = write(np.zeros((60, 2)), columns=columns)["fields"]
    assert values_of(hashes) == [str(2**62 + i) for i in range(60)]
    assert days["names"] == ["2024-02-29"]


@pytest.mark.parametrize("column", [lambda v: pd.Series(v, dtype="Int64"), pl.Series, pa.array, list])
def test_whole_numbers_with_gaps_keep_every_digit(write, column):
    hashes = [None] + [2**62 + i for i in range(59)]
    data = write(np.zeros((60, 2)), ids=column(hashes), columns={"hash": column(hashes[::-1])})
    assert data["ids"] == ["", *map(str, hashes[1:])]
    assert values_of(data["fields"][0]) == [*map(str, hashes[:0:-1]), None]


DAYS = [date(2024, 2, 1) + timedelta(days) for days in range(59)]


@pytest.mark.parametrize(
    ("times", "ends"),
    [
        ([None, *DAYS], ["2024-02-01", "2024-03-30"]),
        (["", *(f"{day}T08:00:00.5Z" for day in DAYS)], ["2024-02-01T08:00:00.5Z", "2024-03-30T08:00:00.5Z"]),
        (np.array([None, *DAYS], "datetime64[ns]"), ["2024-02-01", "2024-03-30"]),
        (
            pd.to_datetime([None, *DAYS]).tz_localize("Asia/Tokyo"),
            ["2024-02-01 00:00:00+09:00", "2024-03-30 00:00:00+09:00"],
        ),
        (pd.to_timedelta([None, *range(59)], unit="D"), ["0:00:00", "58 days, 0:00:00"]),
    ],
)
def test_many_dates_or_durations_are_a_scale_and_keep_their_texts(write, times, ends):
    (field,) = write(np.zeros((60, 2)), columns={"when": times})["fields"]
    assert_array_equal(field["values"], np.r_[np.nan, 86_400 * np.arange(59)])
    texts = values_of(field["texts"])
    assert (field["ends"], texts[0], [texts[1], texts[-1]]) == (ends, None, ends)


def test_codes_that_only_look_like_dates_are_classes(write):
    codes = [f"1234-56-{i:02}" for i in range(60)]
    assert values_of(write(np.zeros((60, 2)), codes)["fields"][0]) == codes


def test_decimals_are_numbers_masked_values_are_missing_and_short_lists_are_text(write):
    columns = {
        "price": [Decimal(i) / 4 for i in range(6)],
        "masked": np.ma.masked_less(np.arange(6) / 4, 0.3),
        "tags": pa.array([["a", "b"], ["c"], []] * 2),
        "pairs": [(1, 2)] * 6,
    }
    price, masked, tags, pairs = map(values_of, write(Y, columns=columns)["fields"])
    assert price == [0, 0.25, 0.5, 0.75, 1, 1.25]
    assert_array_equal(masked, [np.nan, np.nan, *price[2:]])
    assert (tags, pairs) == (["a, b", "c", None] * 2, ["1, 2"] * 6)


@pytest.mark.parametrize(
    "bulky",
    [np.ones((6, 40)), pd.Series([None, *np.ones((5, 40))]), [[0.5] * 40] * 6, [Image.new("L", (2, 2))] * 6],
)
def test_a_column_of_vectors_or_images_is_left_out(write, bulky):
    with pytest.warns(UserWarning, match=r"columns\['x'\] holds vectors or images"):
        assert [field["name"] for field in write(Y, columns={"x": bulky, **TABLE})["fields"]] == list(TABLE)


@pytest.mark.parametrize(
    "several", [list, np.array, iter, lambda maps: [torch.tensor(each, requires_grad=True) for each in maps]]
)
def test_a_sequence_of_embeddings_keeps_its_order(write, several):
    assert_array_equal(coordinates(write(several([Y, -Y, 2 * Y]))), [Y, -Y, 2 * Y])


def test_a_dict_names_the_embeddings_and_a_list_of_points_is_one(write):
    assert [frame["name"] for frame in write({10: Y, "last": Y.tolist()})["frames"]] == ["10", "last"]
    for points in (Y.tolist(), list(Y), list(torch.tensor(Y))):
        assert_array_equal(coordinates(write(points)), [Y])


def test_the_page_loads_nothing_and_holds_no_markup_of_the_users(tmp_path):
    text = "</script><!--<b>é & $data \udc80"
    harmless = plot.write_html(tmp_path / "a.html", np.eye(2))
    page = plot.write_html(
        tmp_path / "b.html", {text: np.eye(2)}, [text] * 2, ids=[text] * 2, title=text, columns={text: [1, 2]}
    )
    tags = tags_of(page.path.read_text(encoding="utf-8"))
    assert tags == tags_of(harmless.path.read_text(encoding="utf-8"))
    assert [each[key] for _, each in tags for key in ("src", "href") if key in each] == ["data:,"]
    assert read_page(page)["ids"] == [text] * 2
    assert f"<title>{html.escape(text[:-1])}?</title>" in page.path.read_text(encoding="utf-8")


def test_a_notebook_gets_the_whole_page_even_after_its_file_is_gone(tmp_path):
    page = plot.write_html(tmp_path / "map.html", Y, title='"quoted" &amp; <b>')
    written = page.path.read_text(encoding="utf-8")
    page.path.unlink()
    ((tag, attributes),) = tags_of(page._repr_html_())
    assert (tag, attributes["srcdoc"] == written) == ("iframe", True)
    assert len(repr(page)) < 500


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"ids": ["a"]}, "ids has shape"),
        ({"columns": {"loss": [1, 2]}}, r"columns\['loss'\] has shape \(2,\), but there are 6 samples"),
        ({"columns": np.zeros((6, 2))}, "no column names"),
        ({"Y": [Y, Y[:5, :1]]}, r"Y\[1\] has shape \(5, 1\)"),
        ({"Y": [Y, Y], "columns": [TABLE] * 3}, "3 tables for 2 embeddings"),
        ({"Y": [Y, Y], "columns": [TABLE, {"loss": [1]}]}, r"columns\[1\]\['loss'\] has shape"),
        ({"Y": {"a": Y, "b": Y}, "columns": {"c": TABLE}}, "the same keys"),
        ({"Y": {"a": Y, "b": Y * np.nan}}, r"Y\['b'\] has missing"),
        ({"Y": {}}, "Y is empty"),
        ({"images": np.zeros((5, 4, 4))}, "5 images for 6 samples"),
        ({"features": np.zeros((5, 4))}, "features has 5 samples, and Y has 6"),
        ({"features": np.zeros((6, 4, 4))}, "features is not what a fit takes"),
        ({"Y": [Y, Y], "features": [Y, Y, Y]}, "3 feature matrices for 2 embeddings"),
        ({"Y": {"a": Y, "b": Y}, "features": {"a": Y, "c": Y}}, "the same keys"),
        ({"features": Y, "metric": "nearness"}, "metric must be"),
    ],
)
def test_bad_input_is_explained_and_writes_nothing(tmp_path, arguments, message):
    with pytest.raises(ValueError, match=message):
        plot.write_html(tmp_path / "map.html", **{"Y": Y, **arguments})
    assert list(tmp_path.iterdir()) == []
