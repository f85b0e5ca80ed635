import re

from PIL import Image

from scripts.train_encoder import main


def test_the_encoder_places_unseen_digits_far_better_than_pca(tmp_path, capsys):
    main(["--epochs", "25", "--plot", str(tmp_path / "places.png")])
    encoder, pca = map(float, re.findall(r"label accuracy ([\d.]+)", capsys.readouterr().out))
    assert encoder > 0.85 > 0.7 > pca
    with Image.open(tmp_path / "places.png") as picture:
        assert picture.width > picture.height
