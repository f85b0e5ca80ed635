"""The recipes of docs/pipelines.md, and their near variants, against the real packages of the extra `pipelines`."""

import re
from pathlib import Path

import faiss
import matplotlib
import matplotlib.pyplot as plt
import numpy as np
import pytest
import scanpy as sc
import torch
from bertopic import BERTopic
from datasets import Dataset
from numpy.testing import assert_array_equal
from sklearn.datasets import load_digits
from sklearn.metrics import adjusted_rand_score
from sklearn.preprocessing import normalize
from torch.utils.data import DataLoader

from tests.formulas import relative_error
from tests.samples import assert_good_map, make_blobs
from torch_tsne import TorchTSNE, joint_probabilities

PAGE = (Path(__file__).parents[2] / "docs" / "pipelines.md").read_text(encoding="utf-8")
RECIPES = re.findall(r"(?ms)^```python\n(.*?)^```", PAGE)
DIGITS, TOPICS = load_digits().target[:500], np.arange(90) // 30
X, LABELS = make_blobs(400, 16)
matplotlib.use("Agg")


def run(*markers, given=None):
    """Run the recipes that hold each of the markers, and return their variables."""
    variables = {"TorchTSNE": TorchTSNE, **(given or {})}
    for marker in markers:
        (recipe,) = (each for each in RECIPES if marker in each)
        exec(recipe, variables)
    return variables


@pytest.fixture(scope="module")
def encoded():
    return run("import SentenceTransformer")


@pytest.mark.parametrize("marker", ["import faiss", "import NNDescent"])
def test_a_search_librarys_neighbours_give_a_good_map(marker):
    assert_good_map(run("import load_digits", marker)["Y"], DIGITS, least=0.95)


@pytest.mark.parametrize(
    ("kind", "measure", "tolerance"),
    [
        ("Flat", faiss.METRIC_L2, 1e-3),
        ("Flat", faiss.METRIC_INNER_PRODUCT, 1e-3),
        ("SQ8", faiss.METRIC_L2, 0.1),
    ],
)
def test_faiss_gives_the_p_of_our_own_search(kind, measure, tolerance):
    unit = normalize(X)
    index = faiss.index_factory(16, kind, measure)
    index.train(unit)
    index.add(unit)
    found = TorchTSNE(max_iter=1).fit(unit, knn_graph=index.search(unit, 91)).affinities_.to_dense()
    assert relative_error(found, joint_probabilities(unit).to_dense()) < tolerance


@pytest.mark.parametrize("measure", [faiss.METRIC_L2, faiss.METRIC_INNER_PRODUCT])
def test_a_faiss_index_may_run_short_of_neighbours(measure):
    unit = normalize(X)
    index = faiss.index_factory(16, "IVF8,Flat", measure)
    index.train(unit)
    index.add(unit)
    graph = index.search(unit, 91)
    assert (graph[1] == -1).any()
    assert_good_map(TorchTSNE(perplexity=10, random_state=0).fit_transform(unit, knn_graph=graph), LABELS)


def test_a_binary_faiss_index_gives_a_good_map():
    bits = make_blobs(400, 64)[0] > 0
    index = faiss.IndexBinaryFlat(64)
    index.add(codes := np.packbits(bits, axis=1))
    assert_good_map(TorchTSNE(random_state=0).fit_transform(bits, knn_graph=index.search(codes, 91)), LABELS)


def test_scanpy_draws_the_embedding_and_lends_its_graph():
    variables = run("import scanpy")
    adata = variables["adata"]
    kinds = adata.obs["bulk_labels"].cat.codes.to_numpy()
    drawn = plt.gcf().axes[0].collections[0].get_offsets()
    assert_array_equal(np.sort(drawn, axis=0), np.sort(adata.obsm["X_tsne"], axis=0))
    assert_good_map(adata.obsm["X_tsne"], kinds, least=0.65)
    assert run("sc.pp.neighbors", given=variables)["tsne"].perplexity_ == 10
    assert_good_map(adata.obsm["X_tsne"], kinds, least=0.65)
    with pytest.warns(UserWarning, match="cannot be reached with 14 neighbours"):
        Y = TorchTSNE(metric="precomputed", random_state=0).fit_transform(adata.obsp["distances"])
    assert_good_map(Y, kinds, least=0.65)
    with pytest.warns(UserWarning, match="connectivities"):
        TorchTSNE(perplexity=5, max_iter=1).fit(adata.obsm["X_pca"], knn_graph=adata.obsp["connectivities"])


def test_an_anndatas_views_are_read_and_the_whole_is_explained():
    adata = sc.datasets.pbmc68k_reduced()[:100]
    for features in adata.X, adata.obsm["X_pca"], adata.raw.X, adata.to_df():
        assert TorchTSNE(max_iter=1).fit_transform(features).shape == (100, 2)
    with pytest.raises(ValueError, match=r'adata.obsm\["X_pca"\]'):
        TorchTSNE().fit(adata)


def test_sentences_fall_into_their_topics(encoded):
    assert isinstance(encoded["Y"], torch.Tensor)
    assert_good_map(encoded["Y"], TOPICS, least=0.9)


def test_bertopic_finds_the_topics_places_a_new_text_and_is_saved(encoded, tmp_path):
    found = run("import BERTopic", "visualize_documents", given=encoded)
    model, texts = found["topic_model"], found["texts"]
    assert adjusted_rand_score(found["assigned"], TOPICS) > 0.7
    assert found["new_topics"][0] == found["assigned"][6] != -1
    assert found["reducer"].embedding_.shape == (90, 5)
    assert found["figure"].data
    model.save(tmp_path / "topics", save_embedding_model=False)
    loaded = BERTopic.load(str(tmp_path / "topics"))
    assert loaded.transform(texts[6:7], encoded["vectors"][6:7].cpu().numpy())[0][0] == found["assigned"][6]


def test_the_labels_that_bertopic_passes_on_change_nothing_unasked(encoded):
    reducers = [TorchTSNE(n_components=5, metric="cosine", random_state=0) for _ in range(2)]
    for reducer, y in zip(reducers, (None, TOPICS), strict=True):
        BERTopic(umap_model=reducer, embedding_model=encoded["encoder"]).fit(encoded["texts"], y=y)
    assert_array_equal(*(reducer.embedding_ for reducer in reducers))


def test_a_datasets_column_gets_an_embedding_beside_it(encoded):
    assert_good_map(np.array(run("import Dataset", given=encoded)["dataset"]["tsne"]), TOPICS, least=0.9)


VIEWS = {
    "column": lambda rows: rows["v"],
    "column of tensors": lambda rows: rows.with_format("torch")["v"],
    "dataset of one column": lambda rows: rows.select_columns("v"),
    "nested column": lambda rows: rows.map(lambda row: {"outer": {"v": row["v"]}})["outer"]["v"],
    "streamed column": lambda rows: rows.to_iterable_dataset()["v"],
    "batches": lambda rows: rows.iter(32),
    "loader": lambda rows: DataLoader(rows, 32),
    "loader of tensors": lambda rows: DataLoader(rows.with_format("torch"), 32),
}


@pytest.mark.parametrize("view", VIEWS)
def test_every_view_of_a_dataset_follows_its_selection(view):
    order = np.random.default_rng(0).permutation(400)[:100]
    rows = Dataset.from_dict({"v": X, "label": LABELS, "text": ["a"] * 400}).select(order)
    model = TorchTSNE(max_iter=5).fit(VIEWS[view](rows))
    assert relative_error(model.affinities_.to_dense(), joint_probabilities(X[order]).to_dense()) < 1e-4
    assert_array_equal(model.transform(VIEWS[view](rows)), model.embedding_)
    with pytest.raises(ValueError, match=r"pass that column alone, as in X\['v'\]"):
        model.fit(rows)
