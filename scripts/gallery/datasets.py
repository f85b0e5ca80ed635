"""The public data sets, fetched from their makers or read from a folder."""

import csv
import io
import re
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from zipfile import ZipFile

import numpy as np
from PIL import Image
from scipy import sparse
from sklearn import datasets
from sklearn.feature_extraction.text import CountVectorizer

COIL20_URL = "https://www.cs.columbia.edu/CAVE/databases/SLAM_coil-20_coil-100/coil-20/coil-20-proc.zip"
MOVIELENS_URL = "https://files.grouplens.org/datasets/movielens/ml-latest-small.zip"

Labelled = tuple[Any, np.ndarray]  # an array or a sparse matrix, and one label for each of its rows


@dataclass(frozen=True)
class Source:
    """Where the sets come from: NAME.npz in a folder, or the network where there is no folder."""

    folder: Path | None

    def load(self, name: str) -> Labelled:
        """Return a set's rows and their labels."""
        if self.folder is None:
            try:
                return FETCHERS[name]()
            except OSError as error:
                raise OSError(f"Could not fetch {name} ({error}). Give a folder with --data.") from error
        path = self.folder / f"{name}.npz"
        if not path.is_file():
            raise FileNotFoundError(f"{path} does not exist. docs/gallery.md says what it should hold.")
        with np.load(path) as arrays:
            X = arrays["X"] if "X" in arrays else sparse.load_npz(path).tocsr()
            return X, arrays["label_names"][arrays["y"]] if "label_names" in arrays else arrays["y"]


def read_coil20(path: Path) -> Labelled:
    """Read the archive of processed COIL-20 images, each shrunk to 32 × 32."""
    images, objects = [], []
    with ZipFile(path) as archive:
        for name in sorted(archive.namelist()):
            if match := re.search(r"(?:^|/)obj(\d+)__\d+\.png$", name):
                with archive.open(name) as file:
                    images.append(np.array(Image.open(file).convert("L").resize((32, 32))).ravel())
                objects.append(int(match[1]))
    return np.array(images), np.array(objects)


def read_movielens(path: Path) -> Labelled:
    """Read a MovieLens archive as ratings of shape (films, users), and each film's first listed genre."""
    with ZipFile(path) as archive:
        movies, ratings = (
            list(csv.DictReader(io.StringIO(archive.read(f"ml-latest-small/{name}.csv").decode())))
            for name in ("movies", "ratings")
        )
    genres = {movie["movieId"]: movie["genres"].split("|")[0] for movie in movies}
    films, rows = np.unique([rating["movieId"] for rating in ratings], return_inverse=True)
    _, columns = np.unique([rating["userId"] for rating in ratings], return_inverse=True)
    X = sparse.csr_matrix(([float(rating["rating"]) for rating in ratings], (rows, columns)))
    return X, np.array([genres[film] for film in films])


def _fetch_newsgroups() -> Labelled:
    news = datasets.fetch_20newsgroups(subset="all", remove=("headers",))
    counts = CountVectorizer(stop_words="english", min_df=5).fit_transform(news.data)
    return counts, np.array(news.target_names)[news.target]


FETCHERS: dict[str, Callable[[], Labelled]] = {
    "mnist": lambda: datasets.fetch_openml(
        "mnist_784", version=1, return_X_y=True, as_frame=False, parser="liac-arff"
    ),
    "olivetti": lambda: datasets.fetch_olivetti_faces(return_X_y=True),
    "coil20": lambda: read_coil20(datasets.fetch_file(COIL20_URL)),
    "movielens": lambda: read_movielens(datasets.fetch_file(MOVIELENS_URL)),
    "news20": _fetch_newsgroups,
}
