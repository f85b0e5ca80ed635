import numpy as np
import pandas as pd
import pytest
import torch

from torch_tsne import plot

TEXTS = [
    "The report says that rockets reach orbit",
    "A report: the rocket is in orbit, 2024",
    "Report on goalies, and they don't like hockey",
    "The hockey report",
    "A report about nothing",
    None,
]


@pytest.mark.parametrize(("texts", "convert"), [(TEXTS, torch.tensor), (pd.Series(TEXTS), pd.Series)])
def test_a_cluster_is_named_by_the_words_that_set_it_apart(texts, convert):
    names = plot.keywords(texts, convert([1, 1, 0, 0, -1, 0]))
    assert (names[0], names[2], names[4], names[5]) == (names[1], names[3], None, names[2])
    space, sport = (names[row].split(", ") for row in (0, 2))
    assert (space[0], sport[0]) == ("orbit", "hockey")
    assert sum(word.startswith("rocket") for word in space) == 1
    assert not {"report", "the", "2024", "don"} & {*space, *sport}
    assert {text.get_text() for text in plot.scatter(np.eye(6, 2), names).texts} == {names[0], names[2]}


def test_no_two_clusters_share_a_name_and_one_without_words_keeps_its_number():
    names = plot.keywords(["pear", "pear", "fig", "the", "fig"], [0, 1, 2, 3, None])
    assert names.tolist() == ["pear", "pear (1)", "fig", "cluster 3", None]


def test_a_single_cluster_has_a_name_and_noise_alone_has_none():
    assert plot.keywords(["pear", "pear"], [0, 0]).tolist() == ["pear", "pear"]
    assert plot.keywords(["pear", "fig"], [-1, -1]).tolist() == [None, None]


@pytest.mark.parametrize(
    ("texts", "message"),
    [("ab", "one text for each sample"), (["a b c"], "clusters has shape"), (["the", "1"], "no words")],
)
def test_bad_input_is_explained(texts, message):
    with pytest.raises(ValueError, match=message):
        plot.keywords(texts, [0, 1])
