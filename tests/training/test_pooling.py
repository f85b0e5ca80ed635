"""Which axes and tokens `extract_features` averages."""

from dataclasses import dataclass
from itertools import permutations

import pytest
import torch
from torch import nn
from torch.nn.utils.rnn import pack_padded_sequence
from torch.testing import assert_close

from tests.networks import IDS, IMAGES, LENGTHS, MASK, SEQUENCES, Apply
from torch_tsne import extract_features

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "ignore:The PyTorch API of nested tensors")


@pytest.fixture(autouse=True)
def seeded():
    with torch.random.fork_rng():
        torch.manual_seed(0)
        yield


class ChannelNorm(nn.LayerNorm):
    def forward(self, x):
        return super().forward(x.movedim(1, -1)).movedim(-1, 1)


def turned(module, *order):
    return Apply(lambda x: module(x).flatten(2).permute(order), module)


def block_with_a_linear_layer(conv, linear):
    return Apply(lambda x: linear(conv(x).movedim(1, -1)).movedim(-1, 1), conv, linear)


@pytest.mark.parametrize(
    ("make", "x", "axes"),
    [
        (lambda: nn.Sequential(nn.Conv1d(6, 7, 1), nn.ReLU()), SEQUENCES, 2),
        (lambda: nn.Sequential(nn.Conv1d(6, 4, 1), nn.ReLU()), SEQUENCES, 2),
        (lambda: nn.Sequential(nn.Conv1d(6, 2, 1), nn.MaxPool1d(2)), SEQUENCES, 2),
        (lambda: nn.Linear(4, 6), SEQUENCES, 1),
        (lambda: nn.Sequential(nn.Linear(4, 6), nn.AdaptiveAvgPool1d(1)), SEQUENCES, 2),
        (lambda: turned(nn.Conv1d(6, 4, 1), 0, 2, 1), SEQUENCES, 1),
        (lambda: turned(nn.Conv2d(3, 4, 4, 4), 0, 2, 1), IMAGES, 1),
        (lambda: turned(nn.Conv2d(3, 5, 4, 4), 0, 1, 2), IMAGES, 2),
        (lambda: nn.Conv3d(3, 2, 1), IMAGES.view(10, 3, 4, 4, 4), (2, 3, 4)),
        (lambda: ChannelNorm(3), IMAGES, (2, 3)),
        (lambda: ChannelNorm(3), IMAGES[:, :, :3, :3], (2, 3)),
        (lambda: nn.LayerNorm((3, 8, 8)), IMAGES, (2, 3)),
        (lambda: nn.Linear(3, 8), IMAGES.movedim(1, -1), (1, 2)),
        (lambda: block_with_a_linear_layer(nn.Conv2d(3, 4, 1), nn.Linear(4, 8)), IMAGES, (2, 3)),
        (lambda: block_with_a_linear_layer(nn.Conv1d(6, 3, 1), nn.Linear(3, 7)), SEQUENCES, 2),
        (lambda: block_with_a_linear_layer(nn.Conv1d(6, 4, 1), nn.Linear(4, 4)), SEQUENCES, 2),
        (lambda: turned(nn.Linear(4, 6, bias=False), 0, 2, 1), SEQUENCES, 2),
        (lambda: turned(nn.Embedding(30, 6), 0, 2, 1), IDS, 2),
        (lambda: nn.Sequential(nn.Conv1d(6, 4, 1), nn.InstanceNorm1d(4), nn.ReLU()), SEQUENCES, 2),
        (lambda: nn.Sequential(nn.Conv1d(6, 3, 1), nn.Softmax(1)), SEQUENCES, 2),
        (lambda: nn.Sequential(nn.Conv2d(3, 32, 1), nn.PixelShuffle(2)), IMAGES[..., :4, :4], (2, 3)),
        (lambda: nn.ConvTranspose1d(6, 5, 2), SEQUENCES, 2),
        (lambda: nn.Conv2d(3, 1, 1), IMAGES, (2, 3)),
        (lambda: nn.AvgPool1d(2), SEQUENCES, 2),
        (lambda: lambda x: x @ torch.ones(4, 3), SEQUENCES, 1),
    ],
)
def test_the_features_axis_is_kept_also_where_axes_are_equally_long(make, x, axes):
    model = make()
    assert_close(extract_features(model, [x])[0], model(x).detach().mean(axes))


def test_a_pooled_copy_beside_the_tokens_does_not_turn_them():
    linear, pool = nn.Linear(4, 6), nn.AdaptiveAvgPool1d(1)
    model = Apply(lambda x: (tokens := linear(x), pool(tokens.transpose(1, 2))), linear, pool)
    assert_close(extract_features(model, [SEQUENCES])[0], linear(SEQUENCES).detach().mean(1))


@pytest.mark.parametrize("batch_size", [2, 5])
def test_a_sequence_module_may_put_its_tokens_first(batch_size):
    rnn, x = nn.GRU(4, 3), SEQUENCES[:, :5]
    model = Apply(lambda x: rnn(x.transpose(0, 1)), rnn)
    features, _ = extract_features(model, x.split(batch_size), layer=rnn)
    assert_close(features, model(x)[0].detach().mean(0))


@pytest.mark.parametrize("batch_size", [1, 2, 3, 6])
@pytest.mark.parametrize("order", list(permutations(range(3))))
def test_a_samples_features_depend_neither_on_the_order_of_the_axes_nor_on_its_batchs_size(order, batch_size):
    x, weight = torch.randn(7, 6, 6), nn.Parameter(torch.randn(6, 6))
    block = Apply(lambda x: (x * weight[0]).tanh().permute(order).contiguous())
    features, _ = extract_features(Apply(lambda x: block(x).sum(), block), x.split(batch_size), layer=block)
    assert_close(features, (x * weight[0]).tanh().mean(1))


def test_a_mask_between_tokens_is_not_taken_for_samples():
    x, mixing, linear = SEQUENCES[:, :5], torch.rand(5, 5), nn.Linear(4, 5)
    model = Apply(lambda x, mask: linear((x @ x.mT + mask) @ x).transpose(0, 1), linear)
    assert_close(extract_features(model, [((x, mixing),)])[0], model(x, mixing).mean(0))


@pytest.mark.parametrize("sizes", [(1, 4), (4, 1)])
def test_a_model_may_squeeze_a_batch_of_one(sizes):
    conv = nn.Conv1d(6, 4, 1)
    features, _ = extract_features(Apply(lambda x: conv(x).squeeze(), conv), SEQUENCES.split(sizes))
    assert_close(features, conv(SEQUENCES).mean(2))


def test_axes_that_no_experiment_shows_get_a_warning():
    with pytest.warns(UserWarning, match="which axis holds the samples"):
        extract_features(Apply(lambda x: x.view(5, 5, 4)), [SEQUENCES[:, :5].contiguous()])
    linear = nn.Linear(24, 1)
    with pytest.warns(UserWarning, match="which axis holds the features"):
        extract_features(
            Apply(lambda x: linear(x.flatten(1))[..., None].expand(-1, 3, 3), linear), [SEQUENCES]
        )


def test_one_of_a_list_of_feature_maps_has_its_own_axes():
    early, late = nn.Linear(8, 3), nn.Conv2d(3, 8, 1)
    model = Apply(lambda x: [early(x), late(x)], early, late)
    with pytest.warns(UserWarning, match="2 feature maps, and the first is used"):
        assert_close(extract_features(model, [IMAGES])[0], early(IMAGES).mean((1, 2)))
    assert_close(extract_features(model, [IMAGES], pool=lambda maps: maps[-1])[0], late(IMAGES).mean((2, 3)))


@pytest.mark.parametrize("side", ["left", "right"])
@pytest.mark.parametrize(
    ("pool", "of_text"),
    [
        ("mean", lambda x: x.mean(0)),
        ("cls", lambda x: x[0]),
        ("last", lambda x: x[-1]),
        ("max", lambda x: x.amax(0)),
    ],
)
def test_a_pool_leaves_out_the_padding_on_either_side(pool, of_text, side):
    mask = (MASK if side == "right" else MASK.flip(1)).bool()
    batch = {"x": SEQUENCES.masked_fill(~mask[..., None], torch.nan), "attention_mask": mask}
    expected = torch.stack([of_text(x[real]) for x, real in zip(SEQUENCES, mask, strict=True)])
    assert_close(extract_features(Apply(lambda x: x), [batch], pool=pool)[0], expected)
    batch["attention_mask"] = torch.zeros_like(mask)
    assert_close(extract_features(Apply(lambda x: x), [batch], pool=pool)[0], torch.zeros(5, 4))


def test_a_feature_map_gives_its_maximum_all_its_values_or_what_a_function_takes():
    conv = nn.Conv2d(3, 8, 1)
    maps = conv(IMAGES)
    pools = {"max": maps.amax((2, 3)), "flatten": maps.flatten(1), (lambda x: x[..., 0, 1]): maps[..., 0, 1]}
    for pool, expected in pools.items():
        assert_close(extract_features(conv, IMAGES.split(4), pool=pool)[0], expected)


def test_torchs_own_sequence_models_leave_out_their_padding():
    rnn = nn.LSTM(4, 3, batch_first=True)
    encoder = nn.TransformerEncoder(nn.TransformerEncoderLayer(4, 2, 8, batch_first=True), 1).eval()
    alone = [x[None, :length] for x, length in zip(SEQUENCES, LENGTHS, strict=True)]
    packed = pack_padded_sequence(SEQUENCES, LENGTHS, batch_first=True, enforce_sorted=False)
    assert_close(extract_features(rnn, [packed])[0], torch.cat([rnn(x)[0].mean(1) for x in alone]))
    for layer in (None, "layers.0"):
        features, _ = extract_features(
            encoder, [{"src": SEQUENCES, "src_key_padding_mask": MASK == 0}], layer=layer
        )
        assert_close(features, torch.cat([encoder(x).mean(1) for x in alone]))


@dataclass
class Output:
    loss: torch.Tensor
    values: torch.Tensor


@pytest.mark.parametrize(
    "wrap",
    [
        lambda x: (None, x.sum(), x, 2 * x),
        lambda x: {"pooler_output": 2 * x, "last_hidden_state": x},
        lambda x: {"input_ids": IDS, "attention_mask": MASK, "token_embeddings": x},
        lambda x: Output(x.sum(1), x),
        lambda x: x.masked_fill(MASK[..., None] == 0, torch.nan),
    ],
    ids=["tuple", "dict", "dict with the inputs", "dataclass", "NaN in the padding"],
)
def test_tokens_are_found_in_an_output_and_averaged_over_the_mask(wrap):
    features, _ = extract_features(Apply(wrap), [{"x": SEQUENCES, "attention_mask": MASK}])
    assert_close(features, torch.stack([x[:n].mean(0) for x, n in zip(SEQUENCES, LENGTHS, strict=True)]))


def test_a_decoder_has_its_own_mask_and_a_vision_tower_has_none():
    model = Apply(lambda x: [part(x) for part in (model.encoder, model.decoder, model.vision_model)])
    model.encoder, model.decoder, model.vision_model = nn.Identity(), nn.Identity(), nn.Identity()
    first, last = (torch.eye(6)[[token] * 5] for token in (0, 5))
    batch = {"x": SEQUENCES, "attention_mask": first, "decoder_attention_mask": last}
    batch |= {"decoder_input_ids": IDS, "pixel_values": SEQUENCES}
    expected = {"encoder": SEQUENCES[:, 0], "decoder": SEQUENCES[:, 5], "vision_model": SEQUENCES.mean(1)}
    assert_close({name: extract_features(model, [batch], layer=name)[0] for name in expected}, expected)
