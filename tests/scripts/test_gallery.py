import io
import re
from zipfile import ZipFile

import numpy as np
import pytest
from PIL import Image
from scipy import sparse

from scripts.gallery import datasets
from scripts.gallery.__main__ import DOCS, PICTURES, main


def test_the_pages_show_exactly_the_pictures_that_the_script_makes():
    text = "".join(
        (DOCS / page).read_text(encoding="utf-8") for page in ("gallery.md", "method.md", "module.md")
    )
    shown = re.findall(r"\]\((images/[^)]+)\)", text)
    assert sorted((DOCS / path).stem for path in shown) == sorted(PICTURES)
    assert [path for path in shown if not (DOCS / path).is_file()] == []


def test_one_picture_is_remade_from_a_folder_with_its_own_rows_of_the_table(tmp_path):
    y = np.arange(60) % 3
    np.savez(
        tmp_path / "coil20.npz", X=np.random.default_rng(0).normal(size=(60, 40)) + 30 * np.eye(40)[y], y=y
    )
    page = tmp_path / "gallery.md"
    page.write_text("| MNIST | PCA | kept |\n| COIL-20 | t-SNE | stale |\n\nThe end.\n")
    main(["compare-coil20", "--data", str(tmp_path), "--docs", str(tmp_path)])
    lines = page.read_text().splitlines()
    assert (lines[0], lines[3]) == ("| MNIST | PCA | kept |", "The end.")
    assert re.fullmatch(r"\| COIL-20 \| t-SNE \| 0\.\d{3} \| 0\.\d{3} \| 1\.000 \|", lines[1])
    (image,) = (tmp_path / "images").iterdir()
    assert image.name == "compare-coil20.png"
    with Image.open(image) as picture:
        assert len(picture.getcolors()) > 20


@pytest.mark.parametrize(("name", "message"), [("mnist", "mnist.npz does not exist"), ("nope", "no picture")])
def test_a_missing_set_or_an_unknown_picture_is_named(tmp_path, capsys, name, message):
    with pytest.raises(SystemExit) as stop:
        main([name, "--data", str(tmp_path), "--docs", str(tmp_path)])
    assert stop.value.code != 0
    assert message in capsys.readouterr().err


def test_a_sparse_set_is_read_with_the_names_of_its_labels(tmp_path):
    sparse.save_npz(tmp_path / "bare.npz", sparse.csr_matrix(np.eye(2)))
    with np.load(tmp_path / "bare.npz") as arrays:
        np.savez(tmp_path / "news20.npz", **arrays, y=[1, 0], label_names=["cars", "space"])
    X, labels = datasets.Source(tmp_path).load("news20")
    assert (X.toarray().tolist(), labels.tolist()) == ([[1, 0], [0, 1]], ["space", "cars"])


def test_an_archive_of_coil_images_gives_pixels_and_objects(tmp_path):
    with ZipFile(tmp_path / "coil.zip", "w") as archive:
        for number in (12, 3):
            image = io.BytesIO()
            Image.new("L", (128, 128), 10 * number).save(image, "png")
            archive.writestr(f"coil-20-proc/obj{number}__0.png", image.getvalue())
    X, objects = datasets.read_coil20(tmp_path / "coil.zip")
    assert (X.tolist(), objects.tolist()) == ([[120] * 1024, [30] * 1024], [12, 3])


def test_an_archive_of_ratings_gives_films_by_users_and_first_genres(tmp_path):
    with ZipFile(tmp_path / "films.zip", "w") as archive:
        archive.writestr(
            "ml-latest-small/movies.csv", 'movieId,title,genres\n1,"A, The",War|Drama\n5,B,Comedy\n'
        )
        archive.writestr("ml-latest-small/ratings.csv", "userId,movieId,rating\n7,5,3.5\n8,5,1\n8,1,4\n")
    X, genres = datasets.read_movielens(tmp_path / "films.zip")
    assert (X.toarray().tolist(), genres.tolist()) == ([[0, 4], [3.5, 1]], ["War", "Comedy"])
