import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
import torch
from scipy.spatial.distance import pdist
from scipy.stats import norm
from sklearn.cluster import HDBSCAN, KMeans
from sklearn.datasets import load_digits, make_swiss_roll
from sklearn.neighbors import kneighbors_graph
from torch.utils.data import DataLoader

from torch_tsne import TorchTSNE
from torch_tsne.inspection import separation


def normal(*shape):
    return np.random.default_rng(0).normal(size=shape)


def mixture(apart, features, n, count=2):
    y = np.arange(n) % count
    return normal(n, features) + apart / 2**0.5 * np.eye(count, features)[y], y


def verdicts(X, clusters, **options):
    return separation(X, clusters, **options)["verdict"].tolist()


def cut_and_whole():
    """One Gaussian cut into clusters 0 and 1, and another, 2, that is linked with it but lies 7 deviations off."""
    X, y = mixture(7, 6, 400)
    X[:, 5] *= 1.5
    return X, np.where(y == 1, 2, X[:, 5] > 0)


@pytest.mark.parametrize(("apart", "features"), [(4, 20), (5, 200)])
def test_gaussians_a_few_deviations_apart_are_separate(apart, features):
    assert verdicts(*mixture(apart, features, 1600, 4)) == ["separate"] * 4


def test_the_valley_is_the_density_between_two_clusters_over_their_own():
    expected = 2 * (norm.cdf(2.5) - norm.cdf(1.5)) / (norm.cdf(0.5) - norm.cdf(-0.5))
    assert separation(*mixture(4, 10, 1200))["valley"] == pytest.approx([expected] * 2, abs=0.07)


def test_the_clusters_that_a_map_makes_up_are_joined():
    X = normal(1000, 5)
    Y = TorchTSNE(perplexity=8, global_weight=0, dof=0.6, random_state=0).fit_transform(X)
    found = verdicts(X, HDBSCAN(min_cluster_size=30, min_samples=5, copy=True).fit_predict(Y))
    assert found.count("joined") >= 5
    assert "separate" not in found


ANGLES = np.random.default_rng(0).random(2000) * 2 * np.pi
CONTINUA = {
    "roll": make_swiss_roll(2000, noise=0.1, random_state=0)[0],
    "ring": np.c_[np.cos(ANGLES), np.sin(ANGLES)] + 0.03 * normal(2000, 2),
    "skewed": np.exp(normal(1000, 8)),
    "copies": np.repeat(normal(300, 4), 35, axis=0),
}


@pytest.mark.parametrize("name", CONTINUA)
def test_a_cut_through_one_piece_is_joined(name):
    X = CONTINUA[name]
    assert verdicts(X, X[:, 0] > np.median(X[:, 0])) == ["joined"] * 2


def test_a_border_on_a_tightly_curved_surface_makes_no_valley():
    turn, height = np.random.default_rng(0).random((2, 3000))
    tube = np.c_[np.cos(5 * turn), np.sin(5 * turn), 15 * height]
    assert verdicts(tube, turn > 0.5) == ["joined"] * 2


def test_a_wide_border_that_bends_makes_no_valley():
    t = np.random.default_rng(0).random(6000)
    spiral = (1 + 5 * t)[:, None] * np.c_[np.cos(25 * t), np.sin(25 * t)] + 0.02 * normal(6000, 2)
    assert verdicts(spiral, t > 0.5) == ["joined"] * 2


def test_a_valley_is_found_when_many_samples_make_the_border_thin():
    assert verdicts(*mixture(4, 2, 20_000)) == ["separate"] * 2


def test_digits_are_separate_and_one_cut_at_random_is_not():
    X, y = load_digits(return_X_y=True)
    assert verdicts(X, np.where(np.isin(y, (3, 8)), y, -1)) == ["separate"] * 2
    assert verdicts(X, np.where(y == 3, normal(len(y)) > 0, -1)) == ["joined"] * 2


def test_a_valley_through_both_clusters_is_none_between_them():
    assert verdicts(mixture(6, 3, 800)[0], np.arange(800) < 400) == ["joined"] * 2


@pytest.mark.parametrize("features", [2, 30])
def test_samples_in_no_cluster_fill_the_valley(features):
    X = normal(1200, features)
    clusters = np.select([X[:, 0] < -0.8, X[:, 0] > 0.8], [0, 1], -1)
    assert verdicts(X, clusters) == ["joined"] * 2
    assert verdicts(X[clusters >= 0], clusters[clusters >= 0]) == ["separate"] * 2


def test_other_groups_in_no_cluster_do_not_fill_it():
    X, y = mixture(5, 20, 1600, 4)
    assert verdicts(X, np.where(y < 2, y, -1)) == ["separate"] * 2


def test_a_few_wrong_labels_do_not_hide_a_gap():
    X, y = mixture(12, 2, 800)
    assert verdicts(X, np.where(np.arange(800) % 41 == 0, 1 - y, y)) == ["separate"] * 2


def test_a_cluster_without_links_is_paired_with_the_nearest():
    y = np.arange(300) % 3
    table = separation(normal(300, 2) + np.array([[0], [300], [200]])[y], y)
    assert table["b"].tolist() == [2, 2, 1]
    assert table["valley"].tolist() == [0, 0, 0]


@pytest.mark.parametrize("X", [normal(12, 3), np.ones((100, 3)), np.eye(2)[np.arange(100) % 2]])
def test_a_few_distinct_samples_get_no_verdict(X):
    table = separation(X, np.arange(len(X)) % 2)
    assert table["verdict"].tolist() == ["too few"] * 2
    assert np.isnan(table["valley"]).all()


def with_gaps(X):
    return np.where(np.random.default_rng(1).random(X.shape) < 0.01, np.nan, X)


def in_file(X, folder):
    np.save(folder / "X.npy", X.astype(np.float16))
    return np.load(folder / "X.npy", mmap_mode="r")


FORMS = {
    "tensor": (lambda X, _: torch.tensor(X, dtype=torch.bfloat16, requires_grad=True), "euclidean"),
    "loader": (lambda X, _: DataLoader(torch.from_numpy(X), batch_size=64), "euclidean"),
    "table": (lambda X, _: pd.DataFrame(X), "sqeuclidean"),
    "memory map": (in_file, "manhattan"),
    "huge": (lambda X, _: X * 1e200, "euclidean"),
    "tiny": (lambda X, _: X * 1e-200, "euclidean"),
    "sparse": (lambda X, _: sp.csr_matrix(X + 5), "cosine"),
    "correlation": (lambda X, _: X + np.arange(6) * 5, "correlation"),
    "missing": (lambda X, _: with_gaps(X), "nan_euclidean"),
    "standardised": (lambda X, _: X * 10.0 ** np.arange(6), "seuclidean"),
    "condensed": (lambda X, _: pdist(X), "precomputed"),
    "graph": (lambda X, _: kneighbors_graph(X, 20, mode="distance"), "precomputed"),
}


@pytest.mark.parametrize("form", FORMS)
def test_whatever_a_fit_takes_gets_the_same_verdicts(form, tmp_path):
    (X, clusters), (convert, metric) = cut_and_whole(), FORMS[form]
    assert verdicts(convert(X, tmp_path), clusters, metric=metric) == ["joined", "joined", "separate"]


def test_the_metric_decides():
    directions, y = normal(400, 5) / 10 + 1, np.arange(400) % 2
    X = directions * (1 + 3 * y[:, None])
    assert verdicts(X, y) == ["separate"] * 2
    assert verdicts(X, y, metric="cosine") == ["joined"] * 2


def test_manhattan_distances_make_no_valley_in_a_cube():
    X = np.random.default_rng(0).random((1000, 5))
    assert verdicts(X, X[:, 0] > 0.5, metric="manhattan") == ["joined"] * 2


def test_a_function_serves_as_the_metric():
    assert verdicts(*mixture(12, 3, 80), metric=lambda a, b: np.abs(a - b).sum()) == ["separate"] * 2


@pytest.mark.parametrize("container", [list, pd.Series, pd.Categorical])
@pytest.mark.parametrize("none", [-1, "-1", None, np.nan])
def test_clusters_keep_their_names(container, none):
    X, clusters = cut_and_whole()
    names = [none] * 5 + [("left", "right", "far")[each] for each in clusters[5:]]
    table = pd.DataFrame(separation(X, container(names))).set_index("a")
    assert table["verdict"].to_dict() == {"far": "separate", "left": "joined", "right": "joined"}
    assert table["b"]["left"] == "right"


def test_a_call_repeats_and_leaves_torchs_generator_alone():
    X = normal(1500, 60)
    clusters = KMeans(2, n_init=1, random_state=0).fit_predict(X)
    state = torch.get_rng_state()
    np.testing.assert_equal(separation(X, clusters), separation(X, clusters))
    assert torch.equal(state, torch.get_rng_state())


@pytest.mark.parametrize(
    ("clusters", "message"),
    [
        (np.zeros(50), "1 cluster"),
        (np.arange(50) % 2 - 1, "1 cluster"),
        ([None] * 50, "0 cluster"),
        (np.arange(49) % 2, r"each of the 50 samples, and has shape \(49,\)"),
        (normal(50), "fewer than there are samples"),
    ],
)
def test_clusters_that_cannot_be_compared_are_refused(clusters, message):
    with pytest.raises(ValueError, match=message):
        separation(normal(50, 3), clusters)
