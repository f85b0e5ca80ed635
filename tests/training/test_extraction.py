import copy
import pickle
import random

import numpy as np
import pytest
import torch
from torch import nn
from torch.testing import assert_close
from torch.utils.data import DataLoader, TensorDataset

from tests.networks import IDS, IMAGES, LABELS, LENGTHS, MASK, SEQUENCES, Apply, ConvNet, evaluated
from torch_tsne import extract_features

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


@pytest.fixture(autouse=True)
def seeded():
    with torch.random.fork_rng():
        torch.manual_seed(0)
        yield


@pytest.fixture
def network():
    network = ConvNet()
    network(IMAGES)  # gives batch norm statistics of its own
    return network


def loader(**options):
    return DataLoader(TensorDataset(IMAGES, LABELS), batch_size=4, **options)


def test_a_layer_is_averaged_over_space_before_in_place_operations_reach_it(network, device):
    net = evaluated(network)
    stem = net.stem(IMAGES)
    expected = {
        None: net(IMAGES),
        "stem.1": net.stem[:2](IMAGES).mean((2, 3)),
        network.block: net.block(stem).mean((2, 3)),
        "head.1": net.head[1]((net.block(stem) + stem).mean((2, 3))),
    }
    for layer, values in expected.items():
        features, labels = extract_features(network.to(device), loader(), layer=layer)
        assert values.min() < 0  # or a ReLU would not show
        assert (features.device.type, features.requires_grad) == (device.type, False)
        assert_close(features.cpu(), values, atol=1e-3, rtol=1e-3)
        assert torch.equal(labels, LABELS)


@pytest.mark.parametrize(
    ("batch", "has_labels"),
    [
        (lambda x, y: x, False),
        (lambda x, y: [x], False),
        (lambda x, y: (x.numpy(), y.numpy()), True),
        (lambda x, y: (x, y.tolist(), "ignored"), True),
        (lambda x, y: {"x": x, "id": y}, False),
        (lambda x, y: {"index": y + 1, "image": x, "label": y, "path": ["a"] * len(y)}, True),
        (lambda x, y: ({"x": x}, y), True),
    ],
    ids=["tensor", "alone", "numpy", "triple", "by name", "by another name", "dict and labels"],
)
def test_every_form_of_batch_gives_the_same_features(network, batch, has_labels):
    batches = (batch(IMAGES[rows], LABELS[rows]) for rows in (slice(9), slice(0), slice(9, 10)))
    features, labels = extract_features(network, batches)
    assert_close(features, evaluated(network)(IMAGES))
    assert torch.equal(labels, LABELS) if has_labels else labels is None


@pytest.mark.parametrize("batch", [IMAGES, (IMAGES, LABELS), {"x": IMAGES}], ids=["tensor", "pair", "dict"])
def test_a_lone_batch_is_not_taken_apart(network, batch):
    assert_close(extract_features(network, batch)[0], evaluated(network)(IMAGES))


@pytest.mark.parametrize(
    ("function", "batch"),
    [
        (lambda a, b: a - b, (3 * SEQUENCES, 2 * SEQUENCES, LENGTHS)),
        (lambda a, b=0: a - b, ((3 * SEQUENCES, 2 * SEQUENCES), LENGTHS)),
        (lambda a, b: a - b, {"b": 2 * SEQUENCES, "a": 3 * SEQUENCES, "target": LENGTHS}),
        (lambda **named: named.pop("a") + len(named), {"a": SEQUENCES, "labels": LENGTHS, "text": ["a"] * 5}),
        (lambda batch: batch["a"], {"a": SEQUENCES, "y": LENGTHS}),
    ],
    ids=["flat", "nested", "by name", "any name", "whole dict"],
)
def test_a_model_gets_the_arguments_that_it_takes(function, batch):
    assert_close(extract_features(Apply(function), [batch]), (SEQUENCES.mean(1), LENGTHS))


def test_labels_that_make_no_tensor_come_back_as_a_list():
    def labels(*parts):
        return extract_features(nn.Identity(), [(torch.ones(2, 3), part) for part in parts], max_rows=3)[1]

    assert labels(("cat", "dog"), np.array(["=1", "ox"])) == ["cat", "dog", "=1"]
    assert [len(each) for each in labels(torch.ones(2, 4), torch.ones(2, 7))] == [4, 4, 7]
    assert labels({"a": [1, 2], "b": ["x", "y"]})[1] == {"a": 2, "b": "y"}


def test_batches_that_reuse_their_memory_are_copied():
    def batches(x, y):
        for value in range(3):
            yield x.fill_(value), y.fill_(value)

    features, labels = extract_features(nn.Identity(), batches(torch.empty(1, 1), torch.empty(1)))
    assert features.flatten().tolist() == labels.tolist() == [0, 1, 2]


@pytest.mark.parametrize(("max_rows", "left"), [(4, 2), (5, 1), (99, 0)])
def test_max_rows_reads_no_more_batches_than_it_needs(network, max_rows, left):
    batches = iter(loader())
    found = extract_features(network, batches, max_rows=max_rows)
    assert_close(found, (evaluated(network)(IMAGES[:max_rows]), LABELS[:max_rows]))
    assert len(list(batches)) == left


def test_inputs_move_to_the_models_device_and_the_callers_batch_does_not(monkeypatch):
    monkeypatch.setattr("torch_tsne.training.network.devices_of", lambda model: [torch.device("meta")])
    batch = {"a": [SEQUENCES, SEQUENCES], "labels": LENGTHS}
    features, labels = extract_features(Apply(lambda a: a[0] + a[1]), [batch])
    assert (features.is_meta, labels.is_meta, batch["a"][0].is_meta) == (True, False, False)


def test_half_precision_is_averaged_in_float32_and_float64_is_kept():
    values = torch.full((2, 3, 4), 60_000.0)
    batch = {"x": values.half(), "attention_mask": torch.ones(2, 3)}
    assert_close(extract_features(nn.Identity(), [(batch["x"],)])[0], values.mean(1))
    assert_close(extract_features(Apply(lambda x: x), [batch])[0], values.mean(1))
    assert_close(extract_features(nn.Identity(), [values.double()])[0], values.double().mean(1))


def test_several_layers_cost_one_pass_a_batch(network):
    layers, calls = ["stem.1", network.block, None], []
    expected = {layer: extract_features(network, loader(), layer=layer)[0] for layer in layers}
    network.register_forward_pre_hook(lambda *_: calls.append(1))
    features, labels = extract_features(network, loader(), layer=layers)
    assert list(features) == layers
    assert_close((list(features.values()), labels), (list(expected.values()), LABELS))
    for_three = len(calls)
    extract_features(network, [*loader(), *loader()], layer=layers)
    assert len(calls) - for_three == for_three + 3 <= 9


def test_any_callable_is_a_model_and_the_modules_that_it_calls_are_left_as_they_were(network):
    batches, net = loader(generator=torch.Generator()), evaluated(network)
    before = state_of(network, batches)
    stem = net.stem(IMAGES).mean((2, 3))
    assert_close(extract_features(lambda x: network(x.flip(3)), batches), (net(IMAGES.flip(3)), LABELS))
    assert_close(extract_features(lambda x: network(x), batches, layer=network.stem)[0], stem)
    assert_close(extract_features(network.forward, batches, layer="stem")[0], stem)
    assert state_of(network, batches) == before
    assert not nn.modules.module._global_forward_pre_hooks


def test_a_function_may_take_texts_or_arrays_and_return_arrays():
    def count(texts):
        return np.array([[len(text), text.count("a")] for text in texts])

    assert extract_features(count, [["a", "banana"], ["ox"]])[0].tolist() == [[1, 1], [6, 3], [2, 0]]
    assert extract_features(lambda x: x.astype("f4"), [np.eye(3)])[0].tolist() == np.eye(3).tolist()


@pytest.mark.parametrize("graphs", [2, 4, 5])
@pytest.mark.parametrize("keys", ["x edge_index batch y", "edge_index x batch y", "edge_index batch x"])
def test_a_graph_network_gives_a_row_for_each_graph(keys, graphs):
    def forward(x, edge_index, batch):
        x = linear(x.index_add(0, edge_index[0], x[edge_index[1]]))
        return x.new_zeros(int(batch.max()) + 1, 4).index_add(0, batch, x)

    def batch_of(count):
        n = 10 * count
        parts = {"x": torch.randn(n, 3), "edge_index": torch.randint(n, (2, 70)), "y": torch.arange(count)}
        return {key: (parts | {"batch": torch.arange(n) // 10})[key] for key in keys.split()}

    linear, batches = nn.Linear(3, 4), [batch_of(graphs), batch_of(3)]
    features, labels = extract_features(Apply(forward, linear), batches)
    assert_close(features, torch.cat([forward(b["x"], b["edge_index"], b["batch"]) for b in batches]))
    assert labels.tolist() == [*range(graphs), 0, 1, 2] if "y" in keys else labels is None


@pytest.mark.parametrize("source", ["torch", "numpy", "its own"])
def test_a_model_that_draws_random_numbers_gets_a_warning(source):
    own = torch.Generator().manual_seed(0)
    draw = {
        "torch": torch.rand,
        "numpy": lambda shape: torch.tensor(np.random.rand(*shape)),  # noqa: NPY002
        "its own": lambda shape: torch.rand(shape, generator=own),
    }[source]
    with pytest.warns(UserWarning, match="other features at each call"):
        extract_features(Apply(lambda x: x + 0.01 * draw(x.shape)), [SEQUENCES[:, 0]])
    extract_features(Apply(lambda x: x + 0 * draw(x.shape)), [SEQUENCES[:, 0]])


def test_samples_that_affect_each_other_get_a_warning_and_inputs_changed_in_place_do_not():
    with pytest.warns(UserWarning, match="in a batch of another size"):
        extract_features(nn.BatchNorm1d(4, track_running_stats=False), [SEQUENCES[:, 0]])
    with pytest.warns(UserWarning, match="wrong batch_first"):
        extract_features(nn.GRU(4, 3), [SEQUENCES])
    features, _ = extract_features(Apply(lambda x: x.div_(2)), [SEQUENCES.clone()])
    assert_close(features, SEQUENCES.mean(1) / 2)


def state_of(model, batches):
    return {
        "modes": [module.training for module in model.modules()],
        "hooks": [list(module._forward_hooks) for module in model.modules()],
        "tensors": {name: each.tolist() for name, each in model.state_dict().items()},
        "torch": (torch.get_rng_state().tolist(), batches.generator.get_state().tolist()),
        "others": (random.getstate(), pickle.dumps(np.random.get_state())),  # noqa: NPY002
        "grad": torch.is_grad_enabled(),
    }


@pytest.mark.parametrize("ending", [None, RuntimeError, KeyboardInterrupt])
def test_the_model_and_the_random_state_are_as_before(network, ending):
    def meddle(module, arguments, output):
        module.running_mean += torch.rand(()) + random.random() + np.random.rand()  # noqa: NPY002
        if ending and len(output) == 2:
            raise ending("the last batch")

    network.stem.eval()
    network.block[1].register_forward_hook(meddle)
    batches = loader(shuffle=True, generator=torch.Generator())
    before = state_of(network, batches)
    if ending:
        with pytest.raises(ending, match="the last batch"):
            extract_features(network, batches, layer="stem.0")
    else:
        assert len(extract_features(network, batches, layer="stem.0")[0]) == 10
    assert state_of(network, batches) == before


def test_a_buffer_that_the_model_resizes_is_restored():
    observer = Apply(lambda x: x + observer.seen.resize_(3).fill_(1).sum())
    observer.register_buffer("seen", torch.tensor([7.0]))
    assert extract_features(observer, [torch.zeros(1, 1)])[0].item() == 3
    assert observer.seen.tolist() == [7]


def test_training_goes_on_around_a_call_between_forward_and_backward_under_autocast(network):
    def gradients(model, between):
        torch.manual_seed(0)
        with torch.autocast("cpu", torch.bfloat16):
            between(model)
            loss = model(IMAGES).sum()
            between(model)
        return torch.autograd.grad(loss, list(model.parameters()))

    expected = gradients(copy.deepcopy(network), lambda model: None)
    assert_close(
        gradients(network, lambda model: extract_features(model, loader())), expected, atol=0, rtol=0
    )


def test_wrapped_and_compiled_models_are_read_by_their_plain_names(network):
    expected = evaluated(network).stem(IMAGES).mean((2, 3))
    for name in ("stem", "module.stem"):
        assert_close(extract_features(nn.DataParallel(network), [IMAGES], layer=name)[0].cpu(), expected)

    def refuse(graph, inputs):
        raise AssertionError("Extraction must not compile anything.")

    network.cpu().stem = torch.compile(network.stem, backend=refuse)
    for name in ("stem", "stem.2", "_orig_mod.stem._orig_mod.2"):
        assert_close(
            extract_features(torch.compile(network, backend=refuse), [IMAGES], layer=name)[0], expected
        )


@pytest.fixture(scope="module")
def transformers():
    return pytest.importorskip("transformers")


@pytest.fixture
def bert(transformers):
    # As many features as tokens, so that the shape does not say which axis to average.
    sizes = {"hidden_size": 6, "num_hidden_layers": 2, "num_attention_heads": 2, "intermediate_size": 5}
    return transformers.BertForSequenceClassification(transformers.BertConfig(vocab_size=30, **sizes))


def test_a_transformer_gives_each_text_the_features_that_it_has_without_padding(transformers, bert):
    texts = [ids[None, :length] for ids, length in zip(IDS, LENGTHS, strict=True)]
    alone = [evaluated(bert)(text, output_hidden_states=True) for text in texts]
    first, last = (torch.cat([each.hidden_states[depth].mean(1) for each in alone]) for depth in (1, 2))
    batch = transformers.BatchEncoding({"input_ids": IDS, "attention_mask": MASK, "labels": LENGTHS})
    assert_close(extract_features(bert, [batch], layer="bert.encoder.layer.0"), (first, LENGTHS))
    assert_close(extract_features(bert, [batch], layer="bert"), (last, LENGTHS))
    assert_close(extract_features(bert, [batch])[0], torch.cat([each.logits for each in alone]))
    for batches in (DataLoader(TensorDataset(IDS, MASK, LENGTHS), batch_size=2), [((IDS, MASK), LENGTHS)]):
        assert_close(extract_features(bert.bert, batches), (last, LENGTHS))
    typed = evaluated(bert)(IDS, MASK, token_type_ids=MASK).logits
    assert_close(extract_features(bert, [(IDS, MASK, MASK, LENGTHS)]), (typed, LENGTHS))
    assert list(batch) == ["input_ids", "attention_mask", "labels"]
    assert all(module.training for module in bert.modules())


@pytest.mark.parametrize("family", ["gpt2", "roberta"])  # they number their positions differently
def test_a_text_has_the_same_last_token_whichever_side_is_padded(transformers, family):
    sizes = {"vocab_size": 30, "hidden_size": 6, "num_hidden_layers": 1, "num_attention_heads": 2}
    config = transformers.AutoConfig.for_model(family, pad_token_id=0, **sizes)
    model = evaluated(transformers.AutoModel.from_config(config))
    expected = torch.cat([model(ids[None, :n])[0][:, -1] for ids, n in zip(IDS, LENGTHS, strict=True)])
    left = torch.stack([ids.roll(6 - int(n)) for ids, n in zip(IDS, LENGTHS, strict=True)])
    for ids in (IDS, left):
        batch = {"input_ids": ids, "attention_mask": (ids != 0).long()}
        assert_close(extract_features(model, [batch], pool="last")[0], expected)


def test_an_encoder_decoder_model_reads_its_labels_and_leaves_out_their_padding(transformers):
    sizes = {"d_model": 8, "d_kv": 4, "d_ff": 5, "num_layers": 1, "num_heads": 2, "decoder_start_token_id": 0}
    t5 = transformers.T5ForConditionalGeneration(transformers.T5Config(vocab_size=30, **sizes))
    texts = [ids[None, :length] for ids, length in zip(IDS, LENGTHS, strict=True)]
    alone = [evaluated(t5)(text, labels=answer) for text, answer in zip(texts, texts[::-1], strict=True)]
    batch = {"input_ids": IDS, "attention_mask": MASK, "labels": IDS.masked_fill(MASK == 0, -100).flip(0)}
    for layer, name in (("encoder", "encoder_last_hidden_state"), (None, "logits")):
        expected = torch.cat([each[name].mean(1) for each in alone])
        assert_close(extract_features(t5, [batch], layer=layer)[0], expected)


def test_a_mask_that_does_not_fit_and_a_layer_that_runs_twice_get_one_warning():
    shared = nn.Linear(4, 4)
    with pytest.warns(UserWarning, match="more than once") as caught:
        features, _ = extract_features(nn.Sequential(shared, shared), SEQUENCES.split(2), layer="0")
    assert_close(features, shared(shared(SEQUENCES)).detach().mean(1))
    assert [each.filename for each in caught] == [__file__]
    with pytest.warns(UserWarning, match="padding included"):
        extract_features(Apply(lambda x: x[:, ::2]), [{"x": SEQUENCES, "attention_mask": MASK}])


def test_shuffled_features_keep_their_labels_and_without_any_get_a_warning(network):
    features, order = extract_features(network, DataLoader(TensorDataset(IMAGES, torch.arange(10)), 4, True))
    assert order.tolist() != list(range(10))
    assert_close(features, evaluated(network)(IMAGES[order]))
    with pytest.warns(UserWarning, match="order matches nothing"):
        extract_features(network, DataLoader(IMAGES, 4, shuffle=True))


def test_only_verbose_shows_progress(network, capsys):
    extract_features(network, loader())
    assert capsys.readouterr() == ("", "")
    extract_features(network, loader(), verbose=1)
    assert "3/3" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"layer": "blok.1"}, r"no layer 'blok.1'. The nearest names are 'block.1', "),
        ({"layer": "3"}, "nearest names are 'head.3'"),
        ({"layer": "xyz"}, "top layers are 'stem', 'block', 'head'"),
        ({"layer": 2}, "layer must be"),
        ({"layer": nn.ReLU()}, "ReLU that is not part of this model"),
        ({"max_rows": 0}, "max_rows must be"),
        ({"verbose": "yes"}, "verbose must be"),
        ({"model": "resnet"}, "must be a torch.nn.Module or another callable"),
        ({"model": torch.relu, "layer": "stem"}, "no layer named 'stem'. Pass the submodule"),
        ({"layer": []}, "Name at least one"),
        ({"pool": "first"}, "pool must be 'mean', 'cls', "),
        ({"pool": "cls", "layer": "stem"}, r"feature map of shape \(10, 8, 8, 8\)"),
        ({"pool": lambda output: None}, "pool returned None"),
        ({"model": Apply(lambda x: x, nn.ReLU()), "layer": "parts"}, "not called on batch 0.*'parts.0'"),
        ({"model": Apply(lambda x: x.sum())}, "holds no tensor with a row for each sample"),
        ({"model": Apply(lambda x: x.flatten(0, 1))}, r"shape \(30, 8, 8\) for the 10 samples of batch 0"),
        ({"model": Apply(lambda a, b: a), "batches": [{"a": IMAGES, "c": IMAGES}]}, "needs b, .* keys a, c"),
        ({"model": nn.Flatten(), "batches": [IMAGES, IMAGES[:, :1]]}, "Batch 1 gave 64 features .* 192"),
        (
            {"model": Apply(lambda x: x[:3]), "batches": [LABELS[:2, None], LABELS[:, None]]},
            r"shape \(3, 1\) for the 10 samples of batch 1",
        ),
        ({"model": Apply(lambda x: torch.eye(10))}, "for a batch of any size"),
        ({"batches": iter(())}, "no samples"),
        ({"batches": TensorDataset(IMAGES)}, r"DataLoader\(dataset"),
        ({"batches": [(IMAGES, LABELS[:3])]}, "Batch 0 has 10 samples and 3 labels"),
        ({"batches": [(IMAGES, 7)]}, "a single label, 7"),
        ({"batches": [(IMAGES, LABELS), IMAGES]}, "Batch 1 has no labels"),
    ],
)
def test_a_mistake_gets_a_clear_error(network, arguments, message):
    with pytest.raises(ValueError, match=message):
        extract_features(**{"model": network, "batches": [IMAGES], **arguments})
