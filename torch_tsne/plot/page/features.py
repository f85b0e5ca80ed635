"""What the features say of each embedding: true neighbours, verdicts on gaps, changes, and a table to explain by."""

from typing import Any

import numpy as np
import torch

from torch_tsne.core import Metric
from torch_tsne.core.constraints import check_parameters
from torch_tsne.core.context import make_context
from torch_tsne.inputs.validation import as_input, as_matrix, feature_names
from torch_tsne.inspection.summary import LISTED_NEIGHBORS, MAX_TESTED_CLASSES, Features, Summary
from torch_tsne.neighbors.index import Index
from torch_tsne.plot.arrays import is_present
from torch_tsne.plot.page.fields import Field, class_codes
from torch_tsne.plot.page.table import feature_table
from torch_tsne.plot.sequences import Embeddings, is_sequence
from torch_tsne.quality.distances import PairwiseDistances
from torch_tsne.utils.isolation import isolate_torch_state

MAX_DISTANCES = 2_000_000  # past this many, the neighbours are listed without them, in half the bytes
DISTANCE_BITS = 13  # enough for the three digits that are shown; the zeros after them compress away


def read_features(features: Any, metric: Any, embeddings: Embeddings, fields: list[Field]) -> dict[str, Any]:
    """Return the page's data on the features, with answers on the classes of the fields.

    Embeddings of the same features share one list of neighbours and one table. `listOf` says which is whose.
    """
    check_parameters(metric=metric)
    n = embeddings.n
    k = 0 if features is None else min(LISTED_NEIGHBORS, n - 1)
    data: dict[str, Any] = {"k": k, "neighbors": [], "tables": [], "listOf": [], "kept": [], "steps": []}
    given = _matrices(features, embeddings) if k else []
    count, summary, last, rows = len({id(X) for _, X in given}), None, None, np.empty(0, int)
    spare = MAX_TESTED_CLASSES if len(given) == 1 else 0  # a series tests one grouping, to be written quickly
    with isolate_torch_state():
        for step, (name, X) in enumerate(given):
            present = np.flatnonzero(is_present(embeddings.points[step]))
            if is_new := X is not last or not np.array_equal(rows, present):
                last, rows = X, present
                source = _read(X, name, rows, {n, embeddings.lengths[step]}, Metric(metric))
            if isinstance(source, Summary):
                summary = source
            else:
                classes = [class_codes(field, step, n)[rows] for field in fields if field["names"]]
                summary = source.summary(embeddings.points[step][rows], classes, summary, spare)
            if is_new:
                data["neighbors"].append(_neighbors(summary, rows, n, k, count * n * k <= MAX_DISTANCES))
                data["tables"].append(feature_table(source, rows, 1 / count))
            groupings = [each | {"codes": each["codes"] + 1} for each in summary.groupings]
            step_data = {"spread": summary.spread, "restarted": summary.restarted, "groupings": groupings}
            data["steps"].append(step_data)
            data["listOf"].append(len(data["neighbors"]) - 1)
            data["kept"].append(np.bincount(rows, summary.kept, n).astype(int))
    return data


def _matrices(features: Any, embeddings: Embeddings) -> list[tuple[str, Any]]:
    """Return each embedding's matrix, with the name that an error gives it."""
    if not is_sequence(features) or (len(embeddings.names) == 1 and len(features) != 1):
        return [("features", features)] * len(embeddings.names)
    return embeddings.one_each(features, "features", "feature matrices")


def _read(X: Any, name: str, rows: np.ndarray, lengths: set[int], metric: Metric) -> Features | Summary:
    """Return these rows of X. The others may hold anything."""
    if isinstance(X, Features) or (isinstance(X, Summary) and len(X.kept) == len(rows)):
        return X  # from the command, or from a Timeline
    if len(rows) == 1 or isinstance(X, Summary):  # a Timeline's embedding that has lost samples since
        return Summary(np.zeros((len(rows), 0), int), np.zeros((len(rows), 0)), np.zeros(len(rows)))
    try:
        matrix = as_input(X, metric) if metric.is_precomputed else as_matrix(X, finite=False)
        if len(matrix) in lengths:
            some = PairwiseDistances(matrix, metric, make_context(X)).among(torch.from_numpy(rows))
            checked = as_input(some.matrix.source, metric)
            return Features(Index(checked, metric), some.context, checked.source, feature_names(X, matrix))
    except ValueError as error:
        raise ValueError(f"{name} is not what a fit takes as X: {error}") from None
    raise ValueError(
        f"{name} has {len(matrix):,} samples, and Y has {min(lengths):,}. Give the matrix that was embedded."
    )


def _neighbors(summary: Summary, rows: np.ndarray, n: int, k: int, with_distances: bool) -> dict[str, Any]:
    """Return all samples' neighbours, shape (n, k). A sample itself stands for one that it lacks."""
    found, distances = np.repeat(np.arange(n)[:, None], k, axis=1), np.full((n, k), np.inf)
    listed = rows, slice(summary.neighbors.shape[1])
    found[listed], distances[listed] = rows[summary.neighbors], summary.distances
    mantissa, exponent = np.frexp(distances)
    rounded = np.ldexp((mantissa * 2**DISTANCE_BITS).round(), exponent - DISTANCE_BITS - summary.exponent)
    return {"indices": found, "distances": rounded if with_distances else None}
