import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from tests.cli.samples import KINDS, NAMES, VALUES, lines, save, with_cell
from torch_tsne.cli.reading import Source, read
from torch_tsne.cli.reading.text import splitting

HEADER, *ROWS = lines()
TOTALS = ",".join(f"{total:.2f}" for total in VALUES.sum(axis=0))


@pytest.fixture
def load(tmp_path):
    return lambda rows, **flags: read(Source(save(tmp_path / "t.csv", rows), **flags))


def assert_is_the_table(data):
    assert_array_equal(data.X, VALUES)
    assert [name for name, _ in data.features] == NAMES
    assert_array_equal(data.labels, KINDS)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-16-le", "utf-32"])
@pytest.mark.parametrize("end", ["\n", "\r\n", "\r"])
def test_unicode_encodings_and_line_ends(tmp_path, encoding, end):
    assert_is_the_table(read(Source(save(tmp_path / "t.csv", lines(), encoding, end), labels="kind")))


@pytest.mark.parametrize(
    ("encoding", "word"),
    [("cp1252", "Größe für café"), ("cp1251", "Красный дуб растёт"), ("cp932", "あかい木の葉")],
)
def test_a_code_page_is_guessed_aloud(tmp_path, encoding, word):
    path = save(tmp_path / "t.csv", lines(kinds=[word] * 30), encoding)
    with pytest.warns(UserWarning, match=f"read as {encoding}: line 2.*--encoding"):
        data = read(Source(path, labels="kind"))
    assert_array_equal(data.X, VALUES)
    assert data.labels[0] == word


def test_a_named_encoding_is_used_and_checked(tmp_path):
    path = save(tmp_path / "t.csv", lines(kinds=["Łódź"] * 30), "cp1250")
    assert read(Source(path, labels="kind", encoding="cp1250")).labels[0] == "Łódź"
    with pytest.raises(ValueError, match="not valid utf-8"):
        read(Source(path, encoding="utf-8"))


CLEAN_FORMS = {
    "tabs": lines("\t"),
    "bars": lines("|"),
    "semicolons": lines(";"),
    "decimal commas": lines(";", ","),
    "decimal commas and tabs": lines("\t", ","),
    "quoted decimal commas": [f'"{row}"' for row in lines('","', ",")],
    "spaces around cells": lines(" , "),
    "spaces around quotes": [f'"{row}"' for row in lines('" , "')],
    "Excel's hint": ["sep=;", *lines(";")],
    "empty rows": ["", HEADER, ",,,", *ROWS[:4], "  ", *ROWS[4:], ",,,", ""],
    "trailing separators": [row + "," for row in lines()],
    "trailing separators below the header": [HEADER, *(row + "," for row in ROWS)],
    "an empty first column": ["," + row for row in lines()],
    "numpy's header": ["# " + HEADER, *ROWS],
    "an index": ["," + HEADER, *(f"{7 * i},{row}" for i, row in enumerate(ROWS))],
    "an index saved twice": [",Unnamed: 0," + HEADER, *(f"{i},{i},{row}" for i, row in enumerate(ROWS))],
    "R's row names": [HEADER, *(f'"{2 * i}",{row}' for i, row in enumerate(ROWS))],
    "R's write.table": [
        f'"{row}"' for row in [lines('" "')[0], *(f'{2 * i}" "{r}' for i, r in enumerate(lines('" "')[1:]))]
    ],
    "R's row names saved again": ["X," + HEADER, *(f"{i + 1},{row}" for i, row in enumerate(ROWS))],
    "a numeric id": ["Sample ID," + HEADER, *(f"{900 + 3 * i},{row}" for i, row in enumerate(ROWS))],
    "zero-padded codes": ["site," + HEADER, *(f"{i:04},{row}" for i, row in enumerate(ROWS))],
    "ids with underscores": ["mouse," + HEADER, *(f"309_{i},{row}" for i, row in enumerate(ROWS))],
    "dates": ["day," + HEADER, *(f"{i + 1}.03.2024,{row}" for i, row in enumerate(ROWS))],
    "other delimiters in text": [HEADER + ",note", *(row + ',"a; 1 2 3, b|c\nd"' for row in ROWS)],
    "unquoted quotes between tabs": [row + '\t"5 inch' for row in lines("\t")],
}


@pytest.mark.parametrize("form", CLEAN_FORMS)
def test_forms_that_need_no_warning(load, form):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert_is_the_table(load(CLEAN_FORMS[form], labels=" KIND "))


DECORATED_FORMS = {
    "a title": ["Trees of the north", "", *lines()],
    "a padded title": ["Trees,,,", ",,,", *lines()],
    "a title with commas": ["Trees, bushes, ferns, 2024", *lines()],
    "a title over semicolons": ["Trees, measured in 2024", *lines(";", ",")],
    "export details": ["Rows,30,,", "Year,2024,,", "# by hand", *lines()],
    "group names": ["Size,,Other,", *lines()],
    "units": [HEADER, "mm,mm,g,", *ROWS],
    "dashes for units": [HEADER, "-,-,-,", *ROWS],
    "some units": [HEADER, ",mm,–,", *ROWS],
    "the unit of a ratio": [HEADER, "mm,1,g,-", *ROWS],
    "units in brackets": [HEADER, "[-],[mm],[g],[text]", *ROWS],
    "a ratio in brackets": [HEADER, "[mm],[1],[g],", *ROWS],
    "types for units": [HEADER, "float,float,float,string", *ROWS],
    "two files end to end": [HEADER, *ROWS[:9], HEADER, *ROWS[9:]],
    "units and a rule": [HEADER, "mm,mm,g,", "---,---,---,---", *ROWS],
    "totals": [*lines(), TOTALS + ",Total"],
    "a footnote": [*lines(), "", "Source: the forest"],
    "a comment": [HEADER, *ROWS[:9], "# second day", *ROWS[9:]],
    "a code fence": ["```csv", *lines(), "```"],
}


@pytest.mark.parametrize("form", DECORATED_FORMS)
def test_lines_around_the_table_are_skipped_aloud(load, form):
    with pytest.warns(UserWarning, match="Skipped line"):
        assert_is_the_table(load(DECORATED_FORMS[form], labels="kind"))


def test_brackets_inside_text_are_left_as_they_are(load):
    assert load(lines(kinds=["plot (3 5)"] * 30), labels="kind").labels[0] == "plot (3 5)"


def test_a_last_row_that_is_only_called_total_stays(load):
    assert_array_equal(load(lines(kinds=[*KINDS[:-1], "total"])).X, VALUES)


@pytest.mark.parametrize(("delimiter", "mark"), [(",", "."), (";", ","), (" ", "."), (" ", ","), ("\t", ".")])
def test_no_header(load, delimiter, mark):
    data = load(lines(delimiter, mark, header=False, kinds=["oak"] * 30), labels="-1")
    assert_array_equal(data.X, VALUES)
    assert not data.has_header
    assert set(data.labels) == {"oak"}


def test_a_first_row_full_of_holes_is_neither_header_nor_title(load):
    for rows in (["NA,NA,NA,oak", *ROWS], [HEADER, ",,,oak", *ROWS], [",,,oak", *ROWS], ["1,,,oak", *ROWS]):
        assert_array_equal(load(rows).X[1:], VALUES)


def test_a_bad_first_row_of_a_narrow_table_is_not_taken_for_the_header(load):
    for rows in (["a,b", "x,1.5"], ["x,1.5"]):
        with pytest.raises(ValueError, match=r"column '.*', is not a number"):
            load([*rows, *(f"{a},{b}" for a, b, _ in VALUES)])


def test_codes_as_column_names(load):
    for corner, columns in (("", [7157, 1956, 672]), ("sample", [7157, 1956, 672, 4609, 25, 207])):
        X = np.tile(VALUES, len(columns) // 3)
        frame = pd.DataFrame(X, columns=columns, index=[f"s{i}" for i in range(30)])
        with pytest.warns(UserWarning, match="column names"):
            assert_array_equal(load(frame.to_csv(index_label=corner).splitlines()).X, X)


def test_a_row_counter_without_a_header_is_an_index(load):
    assert_array_equal(load([f"{i},{row}" for i, row in enumerate(ROWS)]).X, VALUES)


@pytest.mark.parametrize("index", [False, True])
@pytest.mark.parametrize("columns", [[0, 1, 2], [1990, 2000, 2010]])
def test_numbers_as_column_names(load, columns, index):
    rows = pd.DataFrame(VALUES, columns=columns).to_csv(index=index).splitlines()
    with pytest.warns(UserWarning, match="line 1 .* column names.*--header-line 0"):
        assert_array_equal(load(rows).X, VALUES)
    assert len(load(rows, header_line=0).X) == 31


def test_a_first_row_that_happens_to_count_is_data(load):
    answers = np.vstack([[1, 2, 3], np.random.default_rng(0).integers(1, 6, (20, 3))])
    assert_array_equal(load([",".join(map(str, row)) for row in answers]).X, answers)


def test_rows_that_all_count_are_data(load):
    assert_array_equal(load(["0,1,2", "3,4,5", "6,7,8"]).X, np.arange(9).reshape(3, 3))


def test_the_header_line_can_be_named(load):
    data = load(["about", "7,3,5,kind", *ROWS], header_line=2)
    assert_array_equal(data.X, VALUES)
    assert [name for name, _ in data.features] == ["7", "3", "5"]


@pytest.mark.parametrize("cell", ["oops", "#DIV/0!", "<0.5", "1.2.3", '"3,5"', '"3,500"', "1_000"])
@pytest.mark.parametrize("line", [2, 31])
def test_one_bad_cell_is_an_error_with_its_place(load, cell, line):
    with pytest.raises(ValueError, match=f"line {line}, column 'width', is not a number"):
        load(with_cell(cell, line))


def test_lines_are_counted_as_an_editor_counts_them(load):
    with pytest.raises(ValueError, match="line 6, column 'width'"):
        load([HEADER, "", '1,2,3,"two', 'lines"', ROWS[0], "1,x,3,oak", *ROWS])


@pytest.mark.parametrize("cell", ["", "NA", "n/a", "NaN", "?", "#N/A", "null"])
def test_missing_cells_become_nan(load, cell):
    assert np.argwhere(np.isnan(load(with_cell(cell)).X)).tolist() == [[3, 1]]


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ([HEADER, *ROWS[:3], "1,2,oak", *ROWS[3:]], "line 5 has 3 fields where the table has 4"),
        ([HEADER, *ROWS[:3], "1,2,3,red, ash", *ROWS[3:]], "line 5 has 5 fields"),
        ([HEADER, *ROWS[:3], "oak", *ROWS[3:]], "line 5 has 1 field"),
        ([*lines(), "1.5,2"], "line 32 has 2 fields"),
        ([HEADER, *ROWS[:20], '1,2,3,"oak', *ROWS[20:]], "line 22 opens a quote"),
        (lines(",", ","), "line 1 has 4 fields and the rows below have 7"),
        (["a,b,c", *ROWS], "line 1 has 3 fields and the rows below have 4"),
        (["1 1:0.5 7:2", "0 2:0.5 3:1"], "LIBSVM"),
        ([HEADER], "no rows below"),
        (["", " "], "empty"),
        (["name,kind", "a,oak", "b,elm"], "no column of numbers"),
        (["version https://git-lfs.github.com/spec/v1", "oid sha256:4d7a", "size 12345"], "Git LFS pointer"),
        (["a,b", *(f"{i}.5 mm,{i}%" for i in range(20))], "--columns if .* numbers with a unit"),
    ],
)
def test_broken_tables_name_the_cause(load, rows, message):
    with pytest.raises(ValueError, match=message):
        load(rows)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "empty"),
        (b"\x80\x04\x95abc", "pickle"),
        (bytes(range(256)), "not text"),
        (b"PK\x03\x04a", "zip"),
        (b"t.csv".ljust(257, b"\0") + b"ustar\x0000", "tar archive"),
    ],
)
def test_other_files_are_not_taken_for_text(tmp_path, content, message):
    (tmp_path / "t.csv").write_bytes(content)
    with pytest.raises(ValueError, match=message):
        read(Source(str(tmp_path / "t.csv")))


@pytest.mark.parametrize(
    "rows",
    [
        ["a;b", "0,5;1.250", "1,25;3.000"],
        ["a;b", "0,5;1 250", "1,25;3\u00a0000"],
        ["a,b", '0.5,"1,250"', '1.25,"3,000"'],
        ["a;b", "0,5;1.250,0", "1,25;3e3"],
    ],
)
def test_thousands_follow_the_decimal_mark_of_the_file(load, rows):
    assert_array_equal(load(rows).X, [[0.5, 1250], [1.25, 3000]])


def test_a_mark_that_could_be_either_is_not_guessed(load):
    rows = ["a;b", "7;1,250", "9;3,000"]
    with pytest.raises(ValueError, match=r"'1,250' at line 2, column 'b', could be 1250 or 1\.25.*--decimal"):
        load(rows)
    assert load(rows, decimal=",").X[0, 1] == 1.25
    assert load(rows, decimal=".").X[0, 1] == 1250


WORDS = [
    "the",
    ",",
    '"',
    "1990",
    "nan",
    ";",
    "#",
    "हु",
    "a\u00a0b",
    ". . .",
    '"so',
    "|",
    "'s",
    *"abcdefghijklmnopq",
]


@pytest.mark.parametrize("first", [[], ["30 3"]])
@pytest.mark.parametrize("tail", ["", " "])
def test_word_vectors(load, first, tail):
    data = load(
        first + [f"{w} {' '.join(map(str, row))}{tail}" for w, row in zip(WORDS, VALUES, strict=True)]
    )
    assert_array_equal(data.X, VALUES)
    assert list(data.ids) == WORDS


def test_the_line_of_counts_marks_numbers_as_words_and_shows_a_cut_file(load):
    with pytest.warns(UserWarning, match="announces 40 vectors and holds 30"):
        data = load(["40 3", *(f"{99 - i} {' '.join(map(str, row))}" for i, row in enumerate(VALUES))])
    assert_array_equal(data.X, VALUES)
    assert data.ids[0] == "99"


def test_a_table_longer_than_one_chunk_keeps_its_order(load, monkeypatch):
    monkeypatch.setattr(splitting, "_BLOCK_LETTERS", 1)
    monkeypatch.setattr(splitting, "_BLOCK_LINES", 4)
    data = load([HEADER, *ROWS[:9], "", *ROWS[9:]], labels="kind")
    assert_is_the_table(data)
    assert data.places.tolist() == [*range(2, 11), *range(12, 33)]


@pytest.mark.parametrize("delimiter", [",", "\t", " "])
def test_arrow_splits_lines_as_they_are_split_one_by_one(delimiter):
    pieces = ["1", "a", "é", "", " ", '"', '"b"', f'"c{delimiter}""d"', "\u00a0", "\t", "\n"]
    rng, blocks = np.random.default_rng(0), 0
    for _ in range(600):
        rows = [
            delimiter.join(map("".join, cells)) for cells in rng.choice(pieces, (2, 2, rng.integers(1, 3)))
        ]
        text = [f"{line}\n" for line in "\n".join(rows).split("\n")]
        if columns := splitting._by_arrow(text, delimiter, 2):
            blocks += 1
            by_arrow = [list(cells) for cells in zip(*(each.to_pylist() for each in columns), strict=True)]
            assert by_arrow == [row.cells for row in splitting.filled(splitting.split(text, delimiter))]
    assert blocks > 5


@pytest.mark.parametrize("flags", [{}, {"header_line": 1}])
@pytest.mark.parametrize("units", [",-,-", "unit,mm,-", ",,%"])
def test_units_below_a_column_of_names_are_skipped_aloud(load, units, flags):
    with pytest.warns(UserWarning, match="Skipped line 2"):
        data = load(["name,a,b", units, *(f"s{i},{a},{b}" for i, (a, b, _) in enumerate(VALUES))], **flags)
    assert_array_equal(data.X, VALUES[:, :2])


def test_a_named_sample_with_dashes_has_missing_values(load):
    data = load(["name,a,b", "first,-,-", *(f"s{i},{a},{b}" for i, (a, b, _) in enumerate(VALUES))])
    assert (data.ids[0], np.isnan(data.X[0]).all()) == ("first", True)


def test_numpy_savetxt(tmp_path):
    np.savetxt(tmp_path / "t.txt", VALUES, header=" ".join(NAMES))
    data = read(Source(str(tmp_path / "t.txt")))
    assert_array_equal(data.X, VALUES)
    assert [name for name, _ in data.features] == NAMES
