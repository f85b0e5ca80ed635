import io
import pickle
import random
from datetime import timedelta
from functools import partial
from unittest import mock

import numpy as np
import pandas as pd
import pytest
import torch
import torch.distributed as dist
from numpy.testing import assert_allclose
from sklearn import config_context
from sklearn.datasets import load_digits
from torch import nn
from torch.testing import assert_close
from torch.utils.data import DataLoader, TensorDataset

from tests.networks import Apply, evaluated
from tests.plot.pages import answers_of, read_page
from tests.processes import forks, in_children
from torch_tsne import Timeline, TorchTSNE, inspection, plot
from torch_tsne.inspection.summary import Features
from torch_tsne.neighbors import index
from torch_tsne.training import thumbnails

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
N = 120
DIGITS = load_digits()
IMAGES = torch.tensor(DIGITS.images[:N, None] / 16, dtype=torch.float32)
LABELS = torch.tensor(DIGITS.target[:N])
DATASET = TensorDataset(IMAGES, LABELS)
QUICK = {"perplexity": 5, "max_iter": 20}


def classifier(classes=10):
    torch.manual_seed(0)
    return nn.Sequential(
        nn.Flatten(),
        nn.Linear(64, 24),
        nn.BatchNorm1d(24),
        nn.ReLU(),
        nn.Dropout(0.2),
        nn.Linear(24, classes),
    )


@pytest.fixture(autouse=True)
def own_random_state():
    with torch.random.fork_rng():
        yield


def train(model, after_epoch, epochs=3, dataset=DATASET):
    """Shuffling, dropout and noise draw on the global generators. Return everything that the training made."""
    random.seed(0)
    optimizer = torch.optim.Adam(model.parameters(), lr=0.01)
    for _ in range(epochs):
        for x, y in DataLoader(dataset, 20, shuffle=True):
            optimizer.zero_grad()
            nn.functional.cross_entropy(model(x + random.random() / 10), y).backward()
            optimizer.step()
        after_epoch(model)
    return [each.tolist() for each in (*model.state_dict().values(), *(p.grad for p in model.parameters()))]


def watching(layer="3", **options):
    return Timeline(DataLoader(DATASET, 50), layer, **(QUICK | options))


def page_options(timeline, **options):
    with mock.patch.object(plot, "write_html") as write:
        timeline.write_html("page.html", **options)
    return write.call_args.kwargs


def test_three_lines_give_a_page_and_leave_the_training_bit_for_bit(tmp_path):
    timeline = watching()
    assert train(classifier(), timeline.add) == train(classifier(), lambda model: None)
    assert list(timeline.embeddings) == ["step 1", "step 2", "step 3"]
    assert torch.equal(timeline.labels, LABELS)
    page = timeline.write_html(tmp_path / "epochs.html", title="A <run>").path.read_text()
    for expected in ("step 3", "prediction", "mean loss so far", "data:image/png", "A &lt;run&gt;"):
        assert expected in page


def test_steps_may_be_added_in_a_validation_loops_modes(tmp_path):
    timeline = watching()

    def validate(model):
        with torch.inference_mode(), torch.autocast("cpu", torch.bfloat16):
            timeline.add(model)

    assert train(classifier(), validate, 2) == train(classifier(), lambda model: None, 2)
    assert timeline.write_html(tmp_path / "page.html").path.exists()


def test_the_embeddings_are_a_warm_started_estimators_and_stay_steady():
    timeline, tsne = watching(max_iter=None), TorchTSNE(perplexity=5, warm_start=True, random_state=0)

    def compare(model):
        features = torch.cat([evaluated(model)[:4](x) for x in IMAGES.split(50)])
        assert_close(timeline.add(model), tsne.fit_transform(features), atol=0, rtol=0)

    train(classifier(), compare, epochs=4)
    before, after = ((Y - Y.mean(0)) / Y.std() for Y in list(timeline.embeddings.values())[-2:])
    assert (after - before).norm(dim=1).median() < 0.3  # two unrelated maps give about 1.7


def test_each_step_has_its_predictions_losses_and_true_neighbours(tmp_path):
    timeline, models = watching(metric="cosine"), []
    train(classifier(), lambda model: (timeline.add(model, len(models)), models.append(evaluated(model))), 2)
    options, page = page_options(timeline), read_page(timeline.write_html(tmp_path / "page.html"))
    losses = [nn.functional.cross_entropy(model(IMAGES), LABELS, reduction="none") for model in models]
    for step, model in enumerate(models):
        assert timeline.predictions[step].tolist() == model(IMAGES).argmax(1).tolist()
        assert_close(timeline.losses[step], losses[step])
        assert_close(options["columns"][step]["mean loss so far"], sum(losses[: step + 1]) / (step + 1))
        unit = nn.functional.normalize(model[:4](IMAGES))
        nearest = (1 - unit @ unit.T).topk(11, largest=False)
        listed = page["neighbors"][step]
        assert listed["indices"].reshape(N, 10).tolist() == nearest.indices[:, 1:].tolist()
        assert_allclose(listed["distances"].reshape(N, 10), nearest.values[:, 1:], rtol=1e-3)


@pytest.mark.parametrize(
    ("head", "labels"),
    [
        (lambda z: z.softmax(1), LABELS % 2),
        (lambda z: z.log_softmax(1), nn.functional.one_hot(LABELS % 2)),
        (lambda z: {"last_hidden_state": IMAGES[:, 0], "logits": z}, LABELS % 2),
        (lambda z: z[:, 1] - z[:, 0], (LABELS % 2).float()),
        (lambda z: (z[:, 1:] - z[:, :1]).sigmoid(), (LABELS % 2)[:, None]),
    ],
    ids=["probabilities", "one-hot labels", "named logits", "one logit", "one probability"],
)
def test_every_form_of_a_classifiers_output_gives_its_loss(head, labels):
    body, timeline = evaluated(classifier(2)), Timeline([(IMAGES, labels)], "parts.0.3", **QUICK)
    for scale in (1, -1):  # the first logits all lie between 0 and 1, as probabilities would
        timeline.add(Apply(lambda x, scale=scale: head(scale * body(x)), body))
    assert_close(
        timeline.losses["step 1"], nn.functional.cross_entropy(body(IMAGES), LABELS % 2, reduction="none")
    )


def test_a_class_that_the_model_lacks_has_no_loss_and_an_encoder_has_no_predictions():
    timeline, encoded = watching(), watching()
    timeline.add(classifier(9))
    assert torch.equal(timeline.losses["step 1"].isnan(), LABELS == 9)
    encoded.add(classifier(32))
    assert (encoded.predictions, encoded.losses, page_options(encoded)["columns"]) == ({}, {}, [{}])


@pytest.mark.parametrize("labels", [None, ["=a", "b"] * 60, torch.rand(N), torch.ones(N, 3)])
def test_labels_that_are_no_classes_still_give_a_page(labels, tmp_path):
    timeline = Timeline([IMAGES.flatten(1) if labels is None else (IMAGES.flatten(1), labels)], **QUICK)
    timeline.add(classifier())
    assert (timeline.thumbnails, timeline.predictions) == (None, {})
    assert timeline.write_html(tmp_path / "page.html").path.exists()


def test_thumbnails_undo_a_normalisation_and_stay_within_their_budget(monkeypatch):
    pixels = torch.randint(2, (N, 3, 8, 8)) * 255
    large = (
        pixels.repeat_interleave(16, 2).repeat_interleave(16, 3) / torch.tensor([50, 60, 70])[:, None, None]
        - 2
    )
    model = nn.Sequential(nn.AdaptiveAvgPool2d(4), nn.Flatten())
    for budget, side in ((thumbnails.BUDGET, 64), (N * 3 * 8 * 8, 8)):
        monkeypatch.setattr(thumbnails, "BUDGET", budget)
        timeline = Timeline(large.split(40), max_rows=100, **QUICK)
        timeline.add(model)
        assert timeline.thumbnails.shape == (100, 3, side, side)
        assert torch.equal(timeline.thumbnails[..., :: side // 8, :: side // 8], pixels[:100].byte())


def test_a_step_keeps_about_110_bytes_a_sample_however_wide_the_features():
    timeline, model = watching("1"), nn.Sequential(nn.Flatten(), nn.Linear(64, 500), nn.Linear(500, 10))
    sizes = [(timeline.add(model), len(pickle.dumps(timeline)))[1] for _ in range(3)]
    assert (sizes[2] - sizes[0]) / 2 < 110 * N + 2_000  # and the tensors' headers


def test_a_timeline_from_a_checkpoint_goes_on_as_the_first_does():
    model, file = classifier(), io.BytesIO()
    timeline = watching(model[3])
    train(model, timeline.add, epochs=1)
    torch.save({"model": model.state_dict(), "timeline": timeline}, file)
    file.seek(0)
    loaded = torch.load(file, weights_only=False)["timeline"]
    train(model, timeline.add, epochs=1)
    loaded.add(evaluated(model))
    assert_close((loaded.embeddings, loaded.losses), (timeline.embeddings, timeline.losses), atol=0, rtol=0)
    assert torch.equal(loaded.thumbnails, timeline.thumbnails)


def test_batches_that_cannot_be_pickled_are_asked_for_again(tmp_path):
    batches = DataLoader(IMAGES, 50, collate_fn=lambda images: torch.stack(images))
    timeline = Timeline(batches, **QUICK)
    timeline.add(classifier())
    loaded = pickle.loads(pickle.dumps(timeline))
    assert loaded.write_html(tmp_path / "page.html").path.exists()
    with pytest.raises(ValueError, match=r"Set timeline\.batches"):
        loaded.add(classifier())
    loaded.batches = batches
    assert torch.equal(loaded.add(classifier()), timeline.add(classifier()))


@forks
def test_one_rank_of_a_ddp_job_can_add_alone_and_the_training_is_the_same(tmp_path):
    def run(rank):
        torch.set_num_threads(1)
        store = dist.FileStore(str(tmp_path / "store"), 2)
        dist.init_process_group("gloo", store=store, rank=rank, world_size=2, timeout=timedelta(minutes=4))
        timeline = watching(None)
        ways = [lambda model: None, timeline.add, lambda model: timeline.add(lambda x: model(x))]
        own = TensorDataset(IMAGES[rank::2], LABELS[rank::2])
        results = [
            train(nn.parallel.DistributedDataParallel(classifier()), ways[0] if rank else way, 2, own)
            for way in ways
        ]
        return results[0] == results[1] == results[2], len(timeline.embeddings)

    assert in_children(partial(run, 0), partial(run, 1)) == [(True, 4), (True, 0)]


def test_the_callers_columns_join_the_timelines_and_other_options_replace_its_own():
    timeline = watching()
    train(classifier(), timeline.add, epochs=2)
    table = pd.DataFrame({"writer": np.arange(N)})
    own = ["prediction", "loss", "mean loss so far"]
    assert [list(each) for each in page_options(timeline, columns=table)["columns"]] == [[*own, "writer"]] * 2
    for columns in ([None, table], {"step 2": {"writer": range(N)}}):
        assert [list(each) for each in page_options(timeline, columns=columns)["columns"]] == [
            own,
            [*own, "writer"],
        ]
    options = page_options(timeline, images=None, features=IMAGES.flatten(1))
    assert (options["images"], options["metric"]) == (None, "euclidean")


def test_a_step_that_fails_changes_nothing_and_another_order_gets_a_warning():
    timeline, twin, model = watching(), watching(), classifier()
    for each in (timeline, twin):
        each.add(model, "start")
    diverged = classifier()
    nn.init.constant_(diverged[1].bias, torch.nan)
    with pytest.raises(ValueError, match=r"Layer '3' gave NaN .* 120 of 120 samples at 'step 2'"):
        timeline.add(diverged)
    with pytest.raises(ValueError, match="already has a step named 'start'"):
        timeline.add(model, "start")
    assert torch.equal(timeline.add(model), twin.add(model))
    timeline.batches = [(IMAGES[:50], LABELS[:50])]
    with pytest.raises(ValueError, match="50 samples for 'step 3', and 120 before"):
        timeline.add(model)
    timeline.batches = [(IMAGES.flip(0), LABELS.flip(0))]
    with pytest.warns(UserWarning, match="in another order"):
        timeline.add(model)
    assert list(timeline.embeddings) == ["start", "step 2", "step 3"]


@pytest.mark.parametrize("steps", [0, 1])
def test_a_step_that_is_interrupted_after_its_fit_changes_nothing(steps):
    timeline, twin, model = watching(), watching(), classifier()
    for each in (timeline, twin) * steps:
        each.add(model)
    with (
        mock.patch.object(Features, "summary", side_effect=KeyboardInterrupt),
        pytest.raises(KeyboardInterrupt),
    ):
        timeline.add(model, "lost")
    assert hasattr(timeline.tsne, "embedding_") == bool(steps)
    assert torch.equal(timeline.add(model), twin.add(model))
    assert list(timeline.embeddings) == list(twin.embeddings)


def test_a_step_and_its_page_search_once(tmp_path):
    timeline = watching(perplexity=15)
    with mock.patch.object(index, "find_neighbors", wraps=index.find_neighbors) as search:
        timeline.add(classifier())
        timeline.write_html(tmp_path / "page.html")
    assert search.call_count == 1


def test_the_page_has_each_steps_changes_even_after_a_checkpoint(tmp_path):
    before = IMAGES.flatten(1)
    after = before + (LABELS[:, None] == 0) * (before[LABELS == 1].mean(0) - before[LABELS == 0].mean(0))
    timeline = Timeline([(before, LABELS)], **QUICK)
    timeline.add(nn.Identity())
    timeline = pickle.loads(pickle.dumps(timeline))
    timeline.batches = [(after, LABELS)]
    timeline.add(nn.Identity())
    (grouping,) = read_page(timeline.write_html(tmp_path / "page.html"))["steps"][1]["groupings"]
    largest = answers_of(grouping, "changes", LABELS.tolist())[0]
    assert (largest["a"], largest["b"]) == (0, 1)
    assert largest["before"] == pytest.approx(inspection.changes(before, after, LABELS)["before"][0])


def test_target_weight_uses_the_batches_labels():
    features, options = IMAGES.flatten(1), {"target_weight": 0.5, **QUICK}
    expected = TorchTSNE(random_state=0, **options).fit_transform(features, LABELS)
    assert torch.equal(Timeline([(features, LABELS)], **options).add(nn.Identity()), expected)
    with pytest.raises(ValueError, match=r"batches of \(inputs, labels\)"):
        Timeline([features], **options).add(nn.Identity())


def test_scikit_learns_output_setting_leaves_the_embedding_a_tensor():
    with config_context(transform_output="pandas"):
        assert torch.equal(watching().add(classifier()), watching().add(classifier()))


def test_more_dimensions_than_a_page_shows_are_said_at_once():
    with pytest.warns(UserWarning, match="n_components=5, this Timeline cannot write a page"):
        timeline = watching(n_components=5)
    assert timeline.add(classifier()).shape == (N, 5)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Timeline(DataLoader(DATASET, 50, shuffle=True)), "shuffle=False"),
        (lambda: Timeline(iter([IMAGES])), "only once"),
        (lambda: Timeline(DATASET), r"DataLoader\(dataset"),
        (lambda: watching(["1", "3"]), "a Timeline for each layer"),
        (lambda: watching(perplexity=-1), "perplexity must be"),
        (lambda: watching(pool="first"), "pool must be"),
        (lambda: watching().write_html("page.html"), r"Call add\(model\) first"),
    ],
)
def test_a_mistake_gets_a_clear_error_before_any_training(make, message):
    with pytest.raises(ValueError, match=message):
        make()
