"""Names for clusters of texts."""

from typing import Any

import numpy as np
from scipy import sparse
from sklearn.feature_extraction.text import TfidfVectorizer

from torch_tsne.plot.arrays import as_column, as_list
from torch_tsne.plot.colors import noise_class
from torch_tsne.plot.labels import as_classes, as_text, is_blank
from torch_tsne.plot.names import MAX_NAME_LENGTH

WORDS = 3
CANDIDATES = 30  # of a cluster's best words, from which those of its name are taken
WORD = r"(?u)\b[^\W\d_]\w+\b(?!['’]t\b)"  # from a letter on, and not the "don" of "don't"
LEAST_STEM = 4  # letters that two words share, for one to count as a form of the other


def keywords(texts: Any, clusters: Any) -> np.ndarray:
    """Return for each sample a name for its cluster, from the words that set that cluster apart.

    A word scores its mean TF-IDF weight in the cluster's texts, less that in all other texts. A name has up to three
    words. English stop words are left out, and words must be parted by spaces or punctuation.

    Parameters
    ----------
    texts : list, array or Series of shape (n_samples,)
        Each sample's text, or None.
    clusters : list, array, tensor or Series of shape (n_samples,)
        Each sample's cluster, as from HDBSCAN or k-means.

    Returns
    -------
    numpy.ndarray of shape (n_samples,)
        Strings to pass as `labels`, and no two clusters have the same. None where the cluster is −1 or missing.
    """
    if isinstance(texts, str) or not np.iterable(texts) or getattr(texts, "ndim", 1) != 1:
        raise ValueError(
            f"texts is a {type(texts).__name__}. Give a list or a column, with one text for each sample."
        )
    documents = ["" if is_blank(text) else as_text(text) for text in as_list(texts)]
    read = as_classes(as_column(clusters, len(documents), "clusters"))
    groups = read.names or []
    rows = np.flatnonzero(~read.missing & (read.values != noise_class(groups, None)))
    codes = read.values[rows].astype(int)
    vectorizer = TfidfVectorizer(stop_words="english", token_pattern=WORD, sublinear_tf=True)
    try:
        weights = sparse.csr_array(vectorizer.fit_transform(documents))
    except ValueError:
        raise ValueError(
            "texts holds no words but stop words. Give each sample's text as a string."
        ) from None
    vocabulary, totals = vectorizer.get_feature_names_out(), weights.sum(axis=0)
    members = sparse.csr_array((np.ones(len(rows)), (codes, rows)), (len(groups), len(documents)))
    sums, sizes = members @ weights, np.bincount(codes)
    names: dict[int, str] = {}
    for code in np.flatnonzero(sizes).tolist():
        own, size = sums[[code]], sizes[code]
        scores = own.data / size - (totals[own.indices] - own.data) / max(len(documents) - size, 1)
        best = np.lexsort((own.indices, -scores))[: min(CANDIDATES, (scores > 1e-9).sum())]
        name = _name(vocabulary[own.indices[best]].tolist()) or f"cluster {groups[code]}"
        names[code] = f"{name} ({groups[code]})" if name in names.values() else name
    named = np.full(len(documents), None)
    named[rows] = [names[code] for code in codes.tolist()]
    return named


def _name(candidates: list[str]) -> str:
    """Return the first words that fit on a map, without a second form of any, as "games" beside "game"."""
    words: list[str] = []
    for word in candidates:
        if any(_are_forms(word, other) for other in words):
            continue
        if len(words) == WORDS or (words and len(", ".join([*words, word])) > MAX_NAME_LENGTH):
            break
        words.append(word)
    return ", ".join(words)


def _are_forms(a: str, b: str) -> bool:
    short, long = sorted((a, b), key=len)
    return long == f"{short}s" or (
        len(short) >= LEAST_STEM and long.startswith(short[: max(LEAST_STEM, len(short) - 1)])
    )
