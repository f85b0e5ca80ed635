import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.spatial.distance import pdist
from sklearn.decomposition import PCA
from sklearn.manifold import trustworthiness
from sklearn.preprocessing import normalize

from torch_tsne import TorchTSNE
from torch_tsne.cli import studies

LABELS = np.arange(90) % 3
X = np.random.default_rng(0).normal(size=(90, 6)) + 12 * np.eye(6)[LABELS]
QUICK = {
    "max_iter": 60,
    "early_exaggeration_iter": 20,
    "backend": "torch",
    "perplexity": 8,
    "random_state": 0,
}


def drawn(ax):
    return np.array(ax.collections[0].get_offsets())


def same_shape(a, b):
    """Whether two maps agree but for the order of rows, turns and mirroring."""
    return np.allclose(np.sort(pdist(a)), np.sort(pdist(b)), atol=1e-2)


def test_a_sweep_of_two_parameters_searches_once_and_shows_the_separate_fits(capsys):
    studies.sweep_figure(X, LABELS, {"perplexity": [4.0, 9.0]}, {**QUICK, "verbose": 1})
    bars = [line.rpartition("\r")[2].partition(":")[0] for line in capsys.readouterr().err.split("\n")]
    assert (bars.count("neighbors"), bars.count("descent")) == (1, 2)
    figure = studies.sweep_figure(X, LABELS, {"perplexity": [4.0, 9.0], "learning_rate": [5, 10, 20]}, QUICK)
    assert figure.axes[3].get_subplotspec().get_geometry() == (2, 3, 3, 3)
    alone = TorchTSNE(**{**QUICK, "perplexity": 9.0, "learning_rate": 5}).fit(X)
    assert figure.axes[3].get_title() == f"perplexity 9\nlearning rate 5\nKL {alone.kl_divergence_:.2f}"
    assert same_shape(drawn(figure.axes[3]), alone.embedding_)


def test_seeds_give_different_maps_and_an_unseeded_sweep_shares_one_seed():
    seeds = studies.sweep_figure(X, None, {"random_state": [1, 2]}, QUICK)
    assert not same_shape(*map(drawn, seeds.axes))
    unseeded = studies.sweep_figure(
        X, None, {"dof": [1, 1]}, {**QUICK, "init": "random", "random_state": None}
    )
    assert_allclose(*map(drawn, unseeded.axes))


@pytest.mark.parametrize("convert", [np.asarray, sparse.csr_matrix])
@pytest.mark.filterwarnings("error")
def test_a_comparison_scores_the_maps_that_it_draws(convert):
    labels = [None, *LABELS[1:]]
    figure, scores = studies.compare_figure(convert(X), labels, QUICK)
    linear = PCA(2).fit_transform(X)
    assert list(scores) == ["PCA", "Isomap", "t-SNE"]
    assert same_shape(drawn(figure.axes[0]), linear)
    assert scores["PCA"]["trustworthiness"] == pytest.approx(trustworthiness(X, linear, n_neighbors=10))
    assert scores["t-SNE"]["neighbour recall"] > scores["PCA"]["neighbour recall"]
    assert [figures["label accuracy"] for figures in scores.values()] == [1, 1, 1]
    assert f"recall {scores['Isomap']['neighbour recall']:.2f}" in figure.axes[1].get_title()
    assert figure.get_supxlabel() == ""


def test_scores_follow_the_cosine_metric_and_the_reduction():
    _, scores = studies.compare_figure(X, X[:, 0], {**QUICK, "metric": "cosine", "pca_components": 3})
    reduced = PCA(3).fit_transform(X)
    expected = trustworthiness(normalize(reduced), reduced[:, :2], n_neighbors=10)
    assert scores["PCA"]["trustworthiness"] == pytest.approx(expected)
    assert "label accuracy" not in scores["PCA"]  # the labels are a quantity


@pytest.mark.parametrize("metric", ["chebyshev", "correlation"])
def test_isomap_of_sparse_rows_is_that_of_dense_ones(metric):
    maps = [
        drawn(studies.compare_figure(rows, None, {**QUICK, "metric": metric})[0].axes[1])
        for rows in (X[::2], sparse.csr_matrix(X[::2]))
    ]
    assert same_shape(*(Y / Y.std() for Y in maps))


def test_isomap_takes_a_sample_of_a_large_input_and_the_figure_says_so(monkeypatch):
    monkeypatch.setattr(studies, "SAMPLE_ROWS", 60)
    figure, scores = studies.compare_figure(X, LABELS, QUICK)
    assert [len(drawn(ax)) for ax in figure.axes] == [90, 60, 90]
    assert "60 of 90 samples" in figure.get_supxlabel()
    assert [figures["label accuracy"] for figures in scores.values()] == [1, 1, 1]


@pytest.mark.parametrize(
    ("study", "message"),
    [
        (lambda: studies.sweep_figure(X, None, {"perplexity": []}, {}), "at least one value"),
        (lambda: studies.sweep_figure(X, [1], {"perplexity": [5]}, {}), "there are 90 samples"),
        (lambda: studies.compare_figure(X, None, {"n_components": 4}), "cannot be drawn"),
        (lambda: studies.compare_figure(X, None, {"metric": "precomputed"}), "needs features"),
    ],
)
def test_a_study_that_cannot_be_drawn_is_refused(study, message):
    with pytest.raises(ValueError, match=message):
        study()
