import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial import cKDTree

from tests.samples import assert_good_map, make_blobs, make_noise
from tests.stages import dense, problem_of
from torch_tsne import TorchTSNE

LABELS = np.arange(400) % 2
X = make_noise(400, 10) * np.where(LABELS, 1, 4)[:, None] + 40 * LABELS[:, None]


def radii(points):
    return np.log(cKDTree(points).query(points, 31)[0][:, 1:].mean(axis=1))


def spread_ratio(Y, labels=LABELS):
    return np.sqrt(Y[labels == 0].var(axis=0).sum() / Y[labels == 1].var(axis=0).sum())


@pytest.mark.parametrize(
    "options", [{}, {"global_weight": 0}, {"neighbors": "approximate", "n_components": 3}], ids=str
)
def test_the_wider_cluster_comes_out_wider_the_more_so_the_larger_the_weight(options, device):
    plain, half, whole = (
        spread_ratio(
            TorchTSNE(density_weight=weight, random_state=0, device=device, **options).fit_transform(X)
        )
        for weight in (0, 0.5, 1)
    )
    assert plain < 1.3
    assert 2 < half < whole


def test_the_radii_of_digits_show_and_transform_still_works(digits):
    pixels, labels = digits
    plain, model = (TorchTSNE(density_weight=weight, random_state=0).fit(pixels[::2]) for weight in (0, 0.5))
    before, after = (np.corrcoef(radii(pixels[::2]), radii(each.embedding_))[0, 1] for each in (plain, model))
    assert after > max(0.8, before + 0.1)
    assert_array_equal(model.affinities_.to_dense(), plain.affinities_.to_dense())
    nearest = cKDTree(model.embedding_).query(model.transform(pixels[1::2]))[1]
    assert (labels[::2][nearest] == labels[1::2]).mean() > 0.96


def test_what_attracts_is_still_a_joint_distribution(small_blocks):
    graph = dense(*problem_of(X, density_weight=1))
    assert_allclose(graph, graph.T, rtol=1e-5)
    assert graph.sum() == pytest.approx(1, abs=1e-5)


@pytest.mark.filterwarnings("ignore:.*copies")
def test_copies_and_an_outlier_do_no_harm():
    features, labels = make_blobs(240)
    features[4:200:4], features[1] = features[0], 1e6
    assert_good_map(TorchTSNE(density_weight=0.5, random_state=0).fit_transform(features), labels)


def test_it_combines_with_labels_anchors_and_update():
    model = TorchTSNE(density_weight=0.5, target_weight=0.5, warm_start=True, random_state=0)
    before = model.fit_transform(X[:360], LABELS[:360])
    assert np.median(np.abs(model.fit_transform(X[:360], LABELS[:360]) - before)) < 0.02 * np.ptp(before)
    assert spread_ratio(model.update(X[360:], LABELS[360:]).embedding_) > 2
