"""The reduction by `pca_components`, and the starts."""

import numpy as np
import pytest
import scipy.sparse as sp
import torch
from scipy.spatial.distance import pdist
from sklearn.decomposition import PCA, TruncatedSVD

from tests.formulas import relative_error
from tests.samples import make_noise, to_numpy
from torch_tsne import TorchTSNE, joint_probabilities
from torch_tsne.core.context import make_context
from torch_tsne.initialization import pca_start, random_start
from torch_tsne.inputs.validation import as_matrix
from torch_tsne.pca import fit_projection


def decaying(rows, columns):
    """Return data whose principal axes are well apart, with a mean that is not zero."""
    return (make_noise(rows, 20) * 0.7 ** np.arange(20)) @ make_noise(20, columns, seed=1) + 1


def reduced(X, components, device="cpu"):
    matrix, context = as_matrix(X), make_context(X, device)
    return to_numpy(fit_projection(matrix, components, context, "pca").apply(matrix, context).source)


@pytest.mark.parametrize("shape", [(200, 30), (60, 400)])
def test_dense_rows_get_scikit_learns_components(device, shape, small_blocks):
    X = decaying(*shape)
    assert relative_error(reduced(X, 5, device), PCA(5, svd_solver="full").fit_transform(X)) < 1e-6


def test_sparse_rows_get_a_truncated_svd(device):
    X = sp.csr_array(decaying(100, 90) * (np.arange(90) % 3 > 0))
    assert relative_error(reduced(X, 5, device), TruncatedSVD(5, algorithm="arpack").fit_transform(X)) < 1e-6


@pytest.mark.parametrize(("factor", "offset"), [(1e-200, 0), (1e200, 0), (1, 1e9)])
def test_the_components_follow_the_scale_and_ignore_the_offset(factor, offset):
    X = decaying(100, 30)
    assert relative_error(reduced(X * factor + offset, 3) / factor, reduced(X, 3)) < 1e-6


@pytest.mark.parametrize("factor", [1e6, 1e12])
def test_a_giant_row_does_not_blur_the_others(factor):
    X = make_noise(100, 4).astype(np.float32)
    X[7] *= factor
    others = np.arange(100) != 7
    assert relative_error(pdist(reduced(X, 4)[others]), pdist(X[others])) < 1e-5


@pytest.mark.parametrize("components", [4, 50])
def test_a_fit_takes_its_p_from_at_most_that_many_components(components):
    X = decaying(100, 8)
    found = TorchTSNE(pca_components=components, max_iter=1).fit(X).affinities_
    expected = joint_probabilities(PCA(min(components, 8)).fit_transform(X))
    assert relative_error(found.to_dense(), expected.to_dense()) < 1e-4


@pytest.mark.parametrize("container", [np.array, sp.csr_array])
@pytest.mark.parametrize("offset", [0, 1e9])
def test_the_pca_start_is_scikit_learns(device, container, offset):
    X = decaying(200, 30)
    expected = PCA(2).fit_transform(X)
    found = pca_start(as_matrix(container(X + offset)), 2, make_context(X, device))
    assert relative_error(found, 1e-4 * expected / expected[:, 0].std()) < 0.03


def test_axes_that_pca_cannot_fill_get_seeded_noise():
    X = make_noise(200, 1)
    first, again, other = (
        pca_start(as_matrix(X), 3, make_context(X, random_state=seed)) for seed in (0, 0, 1)
    )
    assert torch.linalg.matrix_rank(first) == 3
    assert torch.equal(first, again)
    assert not torch.equal(first[:, 1:], other[:, 1:])


def test_the_random_start_has_the_same_spread():
    assert random_start(5000, 2, make_context(None)).std().item() == pytest.approx(1e-4, rel=0.05)


@pytest.mark.parametrize(
    ("init", "message"),
    [
        (np.zeros((239, 2)), r"init must have shape \(240, 2\).* \(239, 2\)"),
        (np.zeros((240, 3)), r"init must have shape \(240, 2\).* \(240, 3\)"),
        (
            np.where(np.arange(480).reshape(240, 2) > 476, np.nan, 0),
            "init has 3 missing .* row 238, column 1",
        ),
        (np.full((240, 2), 1e20), "init has a coordinate of 1e.20"),
    ],
)
def test_a_bad_start_is_an_error(blobs, init, message):
    with pytest.raises(ValueError, match=message):
        TorchTSNE(init=init).fit(blobs[0])
