import h5py
import numpy as np
import pytest
from numpy.testing import assert_array_equal
from scipy import sparse

from tests.cli.samples import IDS, KINDS, NAMES, VALUES
from torch_tsne.cli.reading import Source, read

CLASSES = np.arange(30) % 3


def save(entries, attributes=(), name="x.h5"):
    with h5py.File(name, "w") as file:
        file.update(entries)
        for path, values in dict(attributes).items():
            file[path].attrs.update(values)
    return name


def parts(group, matrix):
    return {f"{group}/{part}": getattr(matrix, part) for part in ("data", "indices", "indptr")}


def anndata(X):
    """The layout of AnnData's on-disk specification."""
    entries = {
        "obs/_index": IDS,
        "obs/donor_id": CLASSES,
        "obs/kind/codes": [-1, *CLASSES[1:]],
        "obs/kind/categories": ["oak", "elm", "red ash"],
        "obs/age/values": np.arange(30),
        "obs/age/mask": CLASSES == 1,
        "var/_index": NAMES,
        "obsm/X_pca": VALUES[:, :2],
        "varm/PCs": np.eye(3),
        **(parts("X", X) if sparse.issparse(X) else {"X": X}),
    }
    attributes = {
        "/": {"encoding-type": "anndata"},
        "obs": {"_index": "_index", "column-order": ["kind", "donor_id", "age"]},
        "X": {"encoding-type": f"{X.format}_matrix", "shape": X.shape} if sparse.issparse(X) else {},
    }
    return save(entries, attributes, "x.h5ad")


@pytest.mark.parametrize("form", [np.array, sparse.csr_matrix, sparse.csc_matrix])
def test_anndata_gives_X_and_carries_obs(form):
    data = read(Source(anndata(form(VALUES)), labels="kind"))
    assert sparse.issparse(data.X) == (form is not np.array)
    assert_array_equal(sparse.csr_matrix(data.X).toarray(), VALUES)
    assert data.feature_names == NAMES
    assert list(data.carried) == ["index", "kind", "donor_id", "age"]
    assert (list(data.ids), list(data.labels)) == (IDS, ["", *KINDS[1:]])
    assert list(data.carried["age"][:3]) == ["0", "", "2"]


def test_a_key_names_an_entry_of_obsm():
    path = anndata(VALUES)
    for key in ("X_pca", "obsm/X_pca", "/obsm/x_pca"):
        assert_array_equal(read(Source(path, key=key)).X, VALUES[:, :2])
    with pytest.raises(ValueError, match=r"one of: obsm/X_pca \(30, 2\), X \(30, 3\)\.$"):
        read(Source(path, key="X_umap"))


def test_obs_can_label_another_file():
    np.save("x.npy", VALUES)
    assert_array_equal(read(Source("x.npy", labels=f"{anndata(VALUES)}:donor_id")).labels, CLASSES)


def test_indices_outside_a_sparse_matrix_are_refused():
    X = sparse.csr_matrix(VALUES)
    X.indices[5] = 1000
    with pytest.raises(ValueError, match=r"x\.h5ad.*ind"):
        read(Source(anndata(X)))


def test_labels_come_from_the_group_of_the_features():
    path = save(
        {"train/X": VALUES, "train/labels": CLASSES, "test/X": -VALUES, "test/labels": -CLASSES, "ids": IDS}
    )
    with pytest.raises(ValueError, match=r"--key with one of: .*test/X \(30, 3\)"):
        read(Source(path))
    for labels in (None, "labels", "train/labels"):
        data = read(Source(path, key="train/X", labels=labels))
        assert_array_equal(data.X, VALUES)
        assert (list(data.labels), list(data.ids)) == (list(CLASSES), IDS)


def test_a_dataset_for_each_id():
    data = read(Source(save({f"proteins/p{i}": row for i, row in enumerate(VALUES)})))
    assert_array_equal(data.X, VALUES)
    assert data.ids[7] == "p7"


def test_a_compound_dataset_is_a_table():
    records = np.array(list(zip(VALUES, KINDS, strict=True)), [("vector", "f8", 3), ("label", "S8")])
    data = read(Source(save({"table": records})))
    assert_array_equal(data.X, VALUES)
    assert_array_equal(data.labels, KINDS)


def test_the_cells_of_10x_are_the_samples():
    genes_by_cells = sparse.csc_matrix(VALUES.T)
    data = read(
        Source(save({**parts("matrix", genes_by_cells), "matrix/shape": [3, 30], "matrix/barcodes": IDS}))
    )
    assert_array_equal(data.X.toarray(), VALUES)
    assert list(data.ids) == IDS


def test_the_blocks_of_a_pandas_frame_are_not_taken_for_the_table():
    path = save(
        {"df/block0_values": VALUES, "df/block1_values": CLASSES[:, None]}, {"df": {"pandas_type": "frame"}}
    )
    with pytest.raises(ValueError, match="to_parquet"):
        read(Source(path))
