import io

import pytest
import torch
from PIL import Image
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from scripts import train_with_maps
from torch_tsne import Timeline


@pytest.fixture(autouse=True)
def empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with torch.random.fork_rng():
        yield


def test_each_epochs_map_reaches_the_page_and_tensorboard(tmp_path, capsys, device):
    wrong = train_with_maps.main(
        ["--epochs", "3", "--rows", "200", "--log-dir", "runs", "--device", device.type]
    )
    assert len(wrong) == 6
    assert "bit for bit" in capsys.readouterr().out
    assert "epoch 3" in (tmp_path / "epochs.html").read_text(encoding="utf-8")
    events = EventAccumulator("runs").Reload()
    pictures, accuracies = events.Images("map/features"), events.Scalars("map/label_accuracy")
    assert [each.step for each in pictures] == [each.step for each in accuracies] == [1, 2, 3]
    assert len({each.encoded_image_string for each in pictures}) == 3
    assert len(Image.open(io.BytesIO(pictures[-1].encoded_image_string)).getcolors(10**6)) > 10
    assert accuracies[-1].value > 0.7


def test_the_comparison_notices_a_step_that_draws_one_random_number(capsys, monkeypatch):
    class Careless(Timeline):
        def add(self, *arguments):
            torch.rand(1)
            return super().add(*arguments)

    monkeypatch.setattr(train_with_maps, "Timeline", Careless)
    with pytest.raises(SystemExit, match="1"):
        train_with_maps.main(["--epochs", "2", "--rows", "100"])
    assert "weights differ" in capsys.readouterr().err
