"""Pictures of the other public data sets."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from sklearn.datasets import load_iris
from sklearn.decomposition import PCA
from sklearn.feature_extraction.text import TfidfTransformer
from sklearn.preprocessing import normalize

from torch_tsne import TorchTSNE, plot
from torch_tsne.cli.studies import compare_figure

from .datasets import Labelled, Source

MIN_RATINGS = 10  # films with fewer are mostly repeats of each other: one user's only vote


@dataclass(frozen=True)
class Comparison:
    """Three methods' maps of one set, and their quality figures."""

    name: str
    figure: Figure
    scores: dict[str, dict[str, float]]

    def table_rows(self) -> list[list[str]]:
        """Return the cells of one table row for each method."""
        return [
            [self.name, method, *(f"{score:.3f}" for score in scores.values())]
            for method, scores in self.scores.items()
        ]


def compare(name: str, X: Any, labels: np.ndarray) -> Comparison:
    """Run PCA, Isomap and t-SNE on a set's first 30 components."""
    figure, scores = compare_figure(X, labels, {"pca_components": 30, "random_state": 0})
    figure.set_size_inches(14.4, 5.2)
    return Comparison(name, figure, scores)


def films(source: Source) -> Labelled:
    """Return the films that enough users rated, each scaled to length 1 so that popularity counts less."""
    X, genres = source.load("movielens")
    kept = np.diff(X.indptr) >= MIN_RATINGS
    return normalize(X[kept]), genres[kept]


def mnist(source: Source) -> Any:
    """Draw all of MNIST."""
    X, labels = source.load("mnist")
    return plot.scatter(TorchTSNE(pca_components=50, random_state=0).fit_transform(X), labels).figure


def newsgroups(source: Source) -> Any:
    """Draw the posts through TF-IDF and a truncated SVD."""
    counts, groups = source.load("news20")
    weights = TfidfTransformer(sublinear_tf=True).fit_transform(counts)
    Y = TorchTSNE(pca_components=50, metric="cosine", random_state=0).fit_transform(weights)
    return plot.scatter(Y, groups).figure


def iris() -> Figure:
    """Draw Iris by PCA and by t-SNE."""
    flowers = load_iris()
    maps = [method.fit_transform(flowers.data) for method in (PCA(2), TorchTSNE(random_state=0))]
    return plot.grid(maps, ["PCA", "t-SNE"], flowers.target_names[flowers.target])
