import numpy as np

from tests.browser.reader import BLUE

MARKUP = ['</script><script>alert("x")</script>', "<img src=x onerror=alert(1)>", "<b>&amp; $x^2$ %{y}</b>"]
FORMULAS = ["=1+1", "+cmd|x", "-2+3", "@SUM(A1)", " =A1", "\t=A1", "＝1"]
AWKWARD = ['a,"b"', "two\nlines", "x;=1", "日本語 é 🙂", "-1.5", "007", "__proto__", "base64"]
LINE = np.column_stack([np.arange(18), np.zeros(18)])


def test_markup_is_shown_as_it_was_written(explore):
    name = MARKUP[1]
    page = explore(
        {name: np.eye(3, 2), "<hr>": LINE[:3]}, MARKUP, ids=MARKUP, title=name, columns={name: MARKUP[::-1]}
    )
    assert (page.window.title(), page.texts("h1"), page.texts("#frame")) == (name, [name], ["<hr>"])
    assert name in page["#color option"].all_text_contents()
    assert set(MARKUP[1:]) < set(page.texts("#legend .name")) == set(page.texts("#names span"))
    ((dot,),) = page.spots(BLUE)
    page.mouse.move(*dot)
    assert page.fields("#tooltip") == {"label": MARKUP[0], name: MARKUP[2]}
    page.search("<")
    page.press("Enter")
    page.click("#select-matches")
    assert (page.texts("#matches .name"), page.texts("#sample h2")) == (MARKUP, MARKUP[:1])
    page.sort_by(name)
    assert sorted(page.texts("#members .name")) == sorted(MARKUP)
    assert set(MARKUP) <= {*page.texts("#members .prose"), *page.texts("#members bdi")}
    assert sorted(page.copy()[1:-1].split(", ")) == ["0", "1", "2"]
    page.click("#compare")
    assert page.texts("#frame-2") == [name]
    assert (page["img, b, hr"].count(), page["script"].count()) == (0, 3)


def test_the_csv_holds_every_text_and_no_formula(explore):
    texts = MARKUP + FORMULAS + AWKWARD
    numbers = np.r_[-0.1, np.nan, np.inf, 1e-300, np.arange(14) / 3]
    page = explore(LINE, ["all"] * 18, ids=texts, columns={"=name": texts[::-1], "sample": numbers})
    page.search("all")
    page.click("#select-matches")
    rows = page.download()
    inert = MARKUP + [f"'{text}" for text in FORMULAS] + AWKWARD
    assert [row["id"] for row in rows] == [row["'=name"] for row in rows][::-1] == inert
    np.testing.assert_array_equal([float(row["sample"] or "nan") for row in rows], numbers)
    assert [int(row["sample (2)"]) for row in rows] == list(range(18))


def test_dates_colour_by_a_scale_and_stay_dates_in_a_search_and_in_the_csv(explore):
    days = np.datetime64("2024-01-01") + np.arange(60)
    ids = [None, *(f"day {day}" for day in range(1, 60))]
    page = explore(np.arange(120).reshape(60, 2), ids=ids, columns={"when": days})
    page.color_by("when")
    assert page.texts("#scale .ends span") == ["2024-01-01", "2024-02-29"]
    page.slide("End", "#low-slider")
    assert page.texts("#filters .count") == ["from 2024-02-29"]
    page.click("#filters .close")
    page.search("01-0")
    page.press("Enter")
    assert (page.texts("#sample h2"), page.fields("#sample")) == (["sample 0"], {"when": "2024-01-01"})
    page.click("#select-matches")
    rows = page.download()
    assert [(row["id"], row["when"]) for row in rows] == [
        (ids[i] or "", f"2024-01-0{i + 1}") for i in range(9)
    ]


def test_a_right_to_left_id_reads_from_the_right(explore):
    text = "שלום עולם ומלואו!"
    page = explore(LINE[:2], ids=[text, "other"])
    page.search("שלום")
    page.press("Enter")
    lefts = """element => {
        const walker = document.createTreeWalker(element, NodeFilter.SHOW_TEXT), range = new Range(), lefts = [];
        for (let node; (node = walker.nextNode()); )
            for (let at = 0; at < node.length; at++) {
                range.setStart(node, at);
                range.setEnd(node, at + 1);
                lefts.push(range.getBoundingClientRect().left);
            }
        return lefts;
    }"""
    for place in ("#matches .name", "#sample h2"):
        assert (np.diff(page[place].evaluate(lefts)) < 0).tolist() == [True] * (len(text) - 1)
