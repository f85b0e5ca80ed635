"""Making sense of a caller's distances: what they leave out, and what cannot be a distance."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from torch_tsne.core import Matrix
from torch_tsne.utils.memory import in_blocks
from torch_tsne.utils.tensors import CPU, indices, spaced
from torch_tsne.utils.warnings import warn

ROUNDING = 1e-5  # of the largest distance: negatives and asymmetry below this are noise
COSINE_ROUNDING = 1e-6  # what 1 − cos leaves in float32, however small the distances
COARSE_ROUNDING = 1e-2  # of the median distance: no more is ever noise, even in 16 bits or beside an outlier
SAMPLE = 32  # rows that show how a matrix is filled
MANY_ZEROS = 0.2  # share of a dense matrix from which zeros may stand for absent distances
# Share of the pairs that a triangle may have in both directions; neighbour graphs have far more.
FEW_MUTUAL = 0.02
MIRRORED = "each distance in one direction only, as in one triangle, so it was mirrored"


@dataclass(frozen=True)
class DenseDistances:
    """A dense matrix, completed as it is read. `are_own` says that its rows and columns are the same samples."""

    matrix: Matrix
    are_own: bool
    blank: float | None = None  # what it holds where a distance is given in the other direction only
    zero_is_absent: bool = False

    def read(self, rows: slice, device: torch.device, transposed: bool = False) -> Tensor:
        """Return some rows. Their entries on the diagonal mean nothing."""
        given, mirror = (self.matrix, Matrix(self.matrix.source.T))[:: -1 if transposed else 1]
        block = given.read(rows, device)
        if self.blank is not None:
            is_blank = block.isnan() if np.isnan(self.blank) else block == self.blank
            block = torch.where(is_blank, mirror.read(rows, device), block)
        return block.masked_fill(block == 0, torch.inf) if self.zero_is_absent else block

    def off_diagonal(self, start: int, stop: int, transposed: bool = False) -> Tensor:
        """Return some rows, with a zero for each one's distance to itself."""
        block = self.read(slice(start, stop), self.matrix.home, transposed)
        own = indices(range(start, stop), block.device)[:, None]
        return block.scatter(1, own, 0) if self.are_own else block


class _RowFacts(NamedTuple):
    """For each row, on the CPU. The first three leave out the diagonal, and `least` is NaN if a distance is."""

    least: Tensor
    largest: Tensor
    asymmetry: Tensor
    diagonal: Tensor


def checked_dense(matrix: Matrix, are_own: bool) -> DenseDistances:
    """Raise for what cannot be distances, and warn once of all that is completed or ignored."""
    distances = DenseDistances(matrix, are_own)
    if are_own:
        distances = replace(distances, blank=_blank(distances))
        distances = replace(distances, zero_is_absent=_zero_is_absent(distances))

    def block(start: int, stop: int) -> Tensor:
        rows = distances.off_diagonal(start, stop)
        asymmetry = diagonal = rows.new_zeros(len(rows))
        if are_own:
            asymmetry = _finite(rows - distances.off_diagonal(start, stop, transposed=True)).abs().amax(dim=1)
            corner = Matrix(matrix.source[start:stop, start:stop]).read(slice(None), matrix.home)
            diagonal = _finite(corner.diagonal()).abs()
        return torch.stack([rows.amin(dim=1), _finite(rows).amax(dim=1), asymmetry, diagonal])

    facts = torch.cat(in_blocks(range(len(matrix)), 64 * matrix.shape[1], matrix.home, block), dim=1).cpu()
    oddities = {
        MIRRORED: distances.blank is not None,
        "zeros between samples that are not alike, which are read as absent (say so with infinity or a sparse "
        "matrix)": distances.zero_is_absent,
    }
    _judge(distances, _RowFacts(*facts), oddities)
    return distances


def checked_graph(graph: Matrix, are_own: bool) -> sp.csr_array:
    """Do the same for a sparse graph, and return its finite distances between different samples.

    A graph of near neighbours is asymmetric by nature, so that is not reported.
    """
    csr = graph.source
    is_self = (entry_rows(csr) == csr.indices) & are_own
    diagonal = np.abs(np.nan_to_num(csr.data[is_self], posinf=0)).max(initial=0)
    csr = with_entries(csr, ~is_self & (csr.data != np.inf))
    least, largest = np.zeros((2, len(graph)))
    if len(filled := np.flatnonzero(np.diff(csr.indptr))):
        least[filled], largest[filled] = (
            each.reduceat(csr.data, csr.indptr[filled]) for each in (np.minimum, np.maximum)
        )
    is_one_way = are_own and _is_one_way(csr)
    oddities = {
        MIRRORED: is_one_way,
        "a largest value of 1 in every row, like UMAP's and scanpy's connectivities, but is read as distances; "
        'if so, pass obsp["distances"]': are_own and _are_connectivities(csr, largest),
        "the value 1 for every neighbour, so near and far ones weigh the same (in scikit-learn, ask for "
        'mode="distance")': csr.nnz > len(graph) and (csr.data == 1).all(),
    }
    facts = (torch.from_numpy(np.atleast_1d(each)) for each in (least, largest, 0 * least, diagonal))
    _judge(Matrix(csr), _RowFacts(*facts), oddities)
    return _mirrored(csr) if is_one_way else csr


def entry_rows(graph: sp.csr_array) -> np.ndarray:
    """Return the row of each stored entry."""
    return np.repeat(np.arange(graph.shape[0], dtype=np.int32), np.diff(graph.indptr))


def with_entries(graph: sp.csr_array, kept: np.ndarray) -> sp.csr_array:
    """Return the graph with only some of its entries. Unlike SciPy's arithmetic, this keeps stored zeros."""
    if kept.all():
        return graph
    starts = graph.indptr - np.searchsorted(np.flatnonzero(~kept), graph.indptr)
    return sp.csr_array((graph.data[kept], graph.indices[kept], starts), shape=graph.shape)


def _finite(values: Tensor) -> Tensor:
    return values.nan_to_num(0, 0, 0)


def _blank(distances: DenseDistances) -> float | None:
    """If hardly any pair has a distance in both directions, return what stands in the other, such as 0 or NaN."""
    n = len(distances.matrix)
    some = spaced(n, SAMPLE)
    is_pair = np.arange(n)[some, None] != np.arange(n)
    both = np.stack([distances.read(some, CPU, each).numpy()[is_pair] for each in (False, True)])
    values, counts = np.unique(both, return_counts=True)
    fillers = values[2 * counts >= both.size] if n > 3 else ()
    for blank in (0, np.inf, np.nan, *fillers):
        is_blank = np.isnan(both) if np.isnan(blank) else both == blank
        is_given = np.isfinite(both) & (both > 0) & ~is_blank
        if is_given.any() and 1 - is_blank[::-1][is_given].mean() <= FEW_MUTUAL:
            return float(blank)
    return None


def _zero_is_absent(distances: DenseDistances) -> bool:
    """Tell a sparse graph that was made dense from duplicates: two samples at distance 0 have the same row."""
    n = len(distances.matrix)
    numbers = range(n)[spaced(n, SAMPLE)]
    rows = _finite(distances.read(spaced(n, SAMPLE), CPU))
    is_zero = distances.read(spaced(n, SAMPLE), CPU) == 0
    is_zero[torch.arange(len(rows), device=CPU), indices(numbers, CPU)] = False
    if is_zero.float().mean() < MANY_ZEROS:
        return False
    are_unlike = []
    for row, zeros in zip(rows, is_zero, strict=True):
        if zeros.any():
            twin = int(zeros.int().argmax())
            theirs = distances.read(slice(twin, twin + 1), CPU)[0]
            differences = torch.where(zeros, _finite(theirs), 0).index_fill(
                0, indices(range(twin, twin + 1), CPU), 0
            )
            are_unlike.append(bool(differences.max() > row.max() / 2))
    return 2 * sum(are_unlike) > len(are_unlike)


def _is_one_way(graph: sp.csr_array) -> bool:
    """Return whether hardly any pair has a distance in both directions."""
    given = np.flatnonzero(graph.data > 0)
    if not len(given):
        return False
    given = given[:: 1 + len(given) // SAMPLE**2]
    rows = np.searchsorted(graph.indptr, given, side="right") - 1
    return bool((graph[graph.indices[given], rows] > 0).mean() <= FEW_MUTUAL)


def _mirrored(graph: sp.csr_array) -> sp.csr_array:
    """A pair that is stored in both directions, perhaps once as a zero, gets the larger distance."""
    lifted = graph.copy()
    tiny = np.finfo(graph.dtype).tiny
    lifted.data = graph.data.clip(min=tiny)  # SciPy would drop the zeros of duplicates
    both = sp.csr_array(lifted.maximum(lifted.T))
    both.data[both.data == tiny] = 0
    return both


def _are_connectivities(graph: sp.csr_array, largest: np.ndarray) -> bool:
    is_thin = 2 * graph.nnz < graph.shape[0] ** 2
    return bool(is_thin and np.allclose(largest, 1) and np.mean(graph.data < 0.99) > 0.5)


def _row(distances: DenseDistances | Matrix, row: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the columns and the values of a row's distances."""
    if isinstance(distances, Matrix):
        entries = slice(*distances.source.indptr[row : row + 2])
        return distances.source.indices[entries], distances.source.data[entries]
    values = distances.off_diagonal(row, row + 1)[0].cpu().numpy()
    return np.arange(len(values)), values


def _judge(distances: DenseDistances | Matrix, facts: _RowFacts, oddities: dict[str, bool]) -> None:
    n, matrix = len(facts.least), distances if isinstance(distances, Matrix) else distances.matrix
    sample = np.concatenate([_row(distances, row)[1] for row in range(n)[spaced(n, SAMPLE)]])
    sample = sample[(sample > 0) & (sample < np.inf)]
    share = COARSE_ROUNDING if "float16" in str(matrix.source.dtype) else ROUNDING
    coarse = COARSE_ROUNDING * float(np.median(sample)) if len(sample) else 0.0
    noise = min(max(share * float(_finite(facts.largest).max()), COSINE_ROUNDING), coarse)
    if len(rows := facts.least.isnan().nonzero()[:, 0]):
        columns, values = _row(distances, int(rows[0]))
        raise ValueError(
            f"X has missing distances (NaN) in {len(rows)} row(s), the first at row {int(rows[0])}, column "
            f"{columns[np.isnan(values)][0]}. Fill them in, with infinity for samples that are not connected."
        )
    if len(rows := (facts.least < -noise).nonzero()[:, 0]):
        columns, values = _row(distances, int(rows[0]))
        first = np.argmax(values < -noise)
        raise ValueError(
            f"Negative values in data: X has negative distances in {len(rows)} row(s), the first, "
            f"{values[first]:.3g}, at row {int(rows[0])}, column {columns[first]}. If X holds similarities, turn "
            "them into distances first."
        )
    oddities = {
        **oddities,
        "a non-zero diagonal, which is ignored (if these are similarities, turn them into distances first)": bool(
            (facts.diagonal > coarse).any()  # torch.cdist leaves the root of a rounding error there
        ),
        "asymmetric distances; each row is used as given": bool(
            (facts.asymmetry > noise + share * facts.largest).any()
        ),
    }
    if found := [oddity for oddity, holds in oddities.items() if holds]:
        warn(f"The precomputed matrix has {', and '.join(found)}.")
