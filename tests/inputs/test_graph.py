"""fit(X, knn_graph=...), in the forms that search libraries return."""

import numpy as np
import pytest
import scipy.sparse as sp
import sklearn
import torch
from scipy.spatial import cKDTree
from scipy.spatial.distance import cdist
from sklearn.neighbors import NearestNeighbors, kneighbors_graph
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler, normalize

from tests.formulas import joint_p, relative_error
from tests.samples import assert_good_map, make_blobs, make_noise
from torch_tsne import TorchTSNE

pytestmark = pytest.mark.filterwarnings("error", "ignore:Sparse:UserWarning")
X, LABELS = make_blobs(120)
ALL = cdist(X, X)
DISTANCES, INDICES = cKDTree(X).query(X, 21)  # each sample itself comes first
EXPECTED = joint_p(ALL, 8, k=20)
SHUFFLED = np.random.default_rng(0).random(INDICES.shape).argsort()


def p_of(knn_graph, data=X, **options):
    model = TorchTSNE(perplexity=8, max_iter=1, init="random", **options)
    return model.fit(data, knn_graph=knn_graph).affinities_.to_dense()


def padded(index, distance):
    return np.c_[INDICES, [index] * 120], np.c_[DISTANCES, [distance] * 120]


def changed(array, value):
    array = array.astype(np.result_type(array, value))
    array[70, 9] = value
    return array


FORMS = {
    "pynndescent": lambda: (INDICES.astype(np.int32), DISTANCES.astype(np.float32)),
    "umap, with its index": lambda: (INDICES, DISTANCES, object()),
    "scikit-learn, without the samples themselves": lambda: (
        NearestNeighbors(n_neighbors=20).fit(X).kneighbors()
    ),
    "FAISS, squared": lambda: ((DISTANCES**2 - 1e-6).astype(np.float32), INDICES),
    "FAISS, short of neighbours": lambda: padded(-1, np.finfo(np.float32).max),
    "SciPy, short of neighbours": lambda: padded(120, np.inf),
    "-1 with any distance": lambda: padded(-1, 0),
    "unsigned": lambda: (padded(-1, 0)[0].astype(np.uint32), padded(-1, 0)[1]),
    "indices as floats": lambda: padded(np.inf, 1)[::-1],
    "unsorted": lambda: [np.take_along_axis(each, SHUFFLED, 1) for each in (INDICES, DISTANCES)],
    "farthest first": lambda: (INDICES[:, :0:-1], DISTANCES[:, :0:-1]),
    "listed twice": lambda: (np.tile(INDICES, 2), np.c_[DISTANCES + 1, DISTANCES]),
    "topk": lambda: torch.tensor(ALL, requires_grad=True).topk(21, largest=False),
    "lists of uneven length": lambda: [
        [list(r[i % 2 :]) for i, r in enumerate(a)] for a in (INDICES, DISTANCES)
    ],
    "sparse": lambda: kneighbors_graph(X, 20, mode="distance"),
    "sparse, with the samples themselves": lambda: kneighbors_graph(
        X, 21, mode="distance", include_self=True
    ),
    "sparse tensor": lambda: torch.tensor(kneighbors_graph(X, 20, mode="distance").toarray()).to_sparse(),
    "dense": lambda: np.where(ALL.argsort().argsort() <= 20, ALL, np.inf),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_p_of_those_neighbours(form, device):
    assert relative_error(p_of(FORMS[form](), device=device), EXPECTED) < 1e-4


def test_the_callers_arrays_are_left_untouched():
    pair = FORMS["unsorted"]()
    p_of(pair)
    np.testing.assert_equal(pair, FORMS["unsorted"]())


@pytest.mark.parametrize("name", ["cityblock", "cosine", "euclidean"])
def test_distances_of_the_callers_own_are_used_as_given(name):
    other = X + make_noise(*X.shape) if name == "euclidean" else X
    distances = cdist(other, other, name)
    pair = distances.argsort()[:, :40], np.sort(distances)[:, :40]
    assert relative_error(p_of(pair), joint_p(distances, 8, k=24)) < 1e-4


def test_squares_stay_squares_under_a_metric_that_asks_for_them():
    assert (
        relative_error(p_of((INDICES, DISTANCES**2), metric="sqeuclidean"), joint_p(ALL**2, 8, k=20)) < 1e-4
    )


def test_integer_distances_are_told_from_the_indices_in_either_order():
    counts = (3 * DISTANCES).astype(np.int32)
    expected = p_of((INDICES, counts.astype(float)))
    for pair in (counts, INDICES), (INDICES, counts):
        assert relative_error(p_of(pair), expected) < 1e-5


@pytest.mark.parametrize("first", [0, 1])
@pytest.mark.parametrize("metric", ["euclidean", "cosine"])
def test_cosine_similarities_become_distances_and_other_inner_products_are_refused(metric, first):
    unit = normalize(X.astype(float))
    top = torch.tensor(unit @ unit.T).topk(21)
    found = p_of((top.values[:, first:], top.indices[:, first:]), unit, metric=metric)
    assert relative_error(found, joint_p(cdist(unit, unit, metric), 8, k=20)) < 1e-4
    with pytest.raises(ValueError, match="seems to hold similarities"):
        p_of(torch.tensor(X @ X.T).topk(21))


def test_x_still_gives_the_start_and_serves_transform(tmp_path):
    options = {"perplexity": 6, "random_state": 0, "pca_components": 10}
    given = TorchTSNE(max_iter=1, **options).fit_transform(X, knn_graph=(INDICES, DISTANCES))
    assert relative_error(given, TorchTSNE(max_iter=1, **options).fit_transform(X)) < 1e-3
    TorchTSNE(**options).fit(X, knn_graph=(INDICES, DISTANCES)).save(tmp_path / "model.pt")
    model = TorchTSNE.load(tmp_path / "model.pt")
    assert_good_map(np.vstack([model.embedding_, model.transform(X + 0.1)]), np.tile(LABELS, 2))


def test_samples_without_a_neighbour_get_a_warning_and_leave_a_good_map():
    indices = np.where((INDICES < 2) | (INDICES[:, :1] < 2), -1, INDICES)
    with pytest.warns(UserWarning, match="2 of 120 samples have no neighbour, the first at row 0"):
        model = TorchTSNE(perplexity=8, random_state=0).fit(X, knn_graph=(indices, DISTANCES))
    assert model.affinities_.to_scipy().sum() == pytest.approx(1)
    assert_good_map(model.embedding_, LABELS)


def test_a_graph_of_the_samples_in_another_order_gets_a_warning():
    with pytest.warns(UserWarning, match="no closer in X than random samples"):
        p_of((INDICES, DISTANCES), np.random.default_rng(0).permutation(X))


def test_a_pipeline_hands_the_graph_on():
    pipeline = make_pipeline(StandardScaler(), TorchTSNE(perplexity=8, max_iter=1))
    pipeline.fit_transform(X, torchtsne__knn_graph=(INDICES, DISTANCES))
    assert relative_error(pipeline[-1].affinities_.to_dense(), EXPECTED) < 1e-4
    with sklearn.config_context(enable_metadata_routing=True):
        routed = make_pipeline(StandardScaler(), sklearn.clone(pipeline[-1]).set_fit_request(knn_graph=True))
        routed.fit_transform(X, knn_graph=(INDICES, DISTANCES))
    assert relative_error(routed[-1].affinities_.to_dense(), EXPECTED) < 1e-4


@pytest.mark.parametrize(
    ("knn_graph", "message"),
    [
        (INDICES, r"shape \(120, 21\), and X has 120 samples. .* pair"),
        (sp.csr_array(ALL[:100, :100]), r"shape \(100, 100\), and X has 120"),
        ("graph", "Got a str"),
        ((INDICES, None), "a part of it is a NoneType"),
        ((INDICES[0], DISTANCES[0]), r"a part of it has shape \(21,\)"),
        ((INDICES, DISTANCES[:, 1:]), r"shape \(120, 21\), and its distances \(120, 20\)"),
        ((INDICES[:100], DISTANCES[:100]), "neighbours for 100 samples, and X has 120"),
        ((changed(INDICES, 120), DISTANCES), "out of range, the first, 120, at row 70, column 9"),
        ((changed(INDICES, -2), DISTANCES), "out of range, the first, -2,"),
        ((changed(INDICES, 2**32), DISTANCES), "out of range"),
        ((DISTANCES, DISTANCES), "out of range"),
        ((INDICES, changed(DISTANCES, np.nan)), r"\(NaN\), the first at row 70, column 9"),
        ((INDICES, changed(DISTANCES, -1)), "negative .* from sample 70"),
        ((INDICES, np.exp(-DISTANCES)), "seems to hold similarities"),
        ((INDICES[:, :1], DISTANCES[:, :1]), "No sample has a neighbour"),
        ((INDICES[:, :0], DISTANCES[:, :0]), "No sample has a neighbour"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_graph_that_does_not_fit_gets_an_error_that_says_where(knn_graph, message):
    with pytest.raises(ValueError, match=message):
        p_of(knn_graph)
