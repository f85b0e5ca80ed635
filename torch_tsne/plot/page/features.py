"""What the features say of each embedding: true neighbours, verdicts on gaps, changes, and a table to explain by."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from torch_tsne.core.constraints import check_parameters
from torch_tsne.core.context import make_context
from torch_tsne.core.metrics import Metric
from torch_tsne.inputs.validation import as_input, as_matrix, feature_names
from torch_tsne.inspection.summary import (
    LISTED_NEIGHBORS,
    MAX_CLASSES,
    MAX_TESTED_CLASSES,
    Features,
    Summary,
    partition_key,
)
from torch_tsne.neighbors.index import Index
from torch_tsne.plot.arrays import is_present
from torch_tsne.plot.page.encoding import encode_counts, encode_floats
from torch_tsne.plot.page.fields import Field, class_codes, clusters_field
from torch_tsne.plot.page.table import feature_table
from torch_tsne.plot.sequences import Embeddings, is_sequence
from torch_tsne.quality.distances import PairwiseDistances
from torch_tsne.utils.isolation import isolate_torch_state

MAX_DISTANCES = 2_000_000  # past this many, the neighbours are listed without them, in half the bytes
DISTANCE_BITS = 13  # enough for the three digits that are shown; the zeros after them compress away


def read_features(features: Any, metric: Any, embeddings: Embeddings, fields: list[Field]) -> dict[str, Any]:
    """Return the page's data on the features, and add their verdicts and changes to the fields of classes.

    Embeddings of the same features share one list of neighbours and one table. `listOf` says which is whose.
    """
    check_parameters(metric=metric)
    n, steps = embeddings.n, len(embeddings.points)
    k = 0 if features is None else min(LISTED_NEIGHBORS, n - 1)
    data: dict[str, Any] = {"k": k, "neighbors": [], "tables": [], "listOf": [], "kept": [], "steps": []}
    if k == 0:
        return data
    classes = [field for field in fields if 1 < len(field["names"] or ()) <= MAX_CLASSES]
    given, clusters, summary = _matrices(features, embeddings), np.full((steps, n), -1), None
    count, of_clusters = len({id(X) for _, X in given}), {}
    spare = MAX_TESTED_CLASSES if steps == 1 else 0  # a series tests one grouping, to be written quickly
    with isolate_torch_state():
        for step, (source, rows, is_new) in enumerate(_sources(given, Metric(metric), embeddings)):
            groupings = [class_codes(field, step, n)[rows] for field in classes]
            points = embeddings.points[step][rows]
            summary = (
                source if isinstance(source, Summary) else source.summary(points, groupings, summary, spare)
            )
            if is_new:
                data["neighbors"].append(_neighbors(summary, rows, n, k, count * n * k <= MAX_DISTANCES))
                data["tables"].append(
                    feature_table(source, rows, 1 / count) if source is not summary else None
                )
            data["listOf"].append(len(data["neighbors"]) - 1)
            data["kept"].append(encode_counts(np.bincount(rows, summary.kept, n)))
            data["steps"].append({"spread": summary.spread, "restarted": summary.restarted})
            clusters[step, rows] = -1 if summary.clusters is None else summary.clusters
            for field, codes in zip([*classes, of_clusters], [*groupings, clusters[step, rows]], strict=True):
                _add_answers(field, summary, partition_key(codes), rows)
    return data | {"clusters": clusters_field(clusters) | of_clusters if clusters.max() > 0 else None}


def _add_answers(field: Field, summary: Summary, key: bytes, rows: np.ndarray) -> None:
    for name, tables in (("verdicts", summary.verdicts), ("changes", summary.changes)):
        table = [row | {"a": int(rows[row["a"]]), "b": int(rows[row["b"]])} for row in tables.get(key, ())]
        field.setdefault(name, []).append(table)


def _matrices(features: Any, embeddings: Embeddings) -> list[tuple[str, Any]]:
    """Return each embedding's matrix, with the name that an error gives it."""
    is_several = is_sequence(features) and (len(embeddings.names) > 1 or len(features) == 1)
    if is_several:
        return embeddings.one_each(features, "features", "feature matrices")
    return [("features", features)] * len(embeddings.names)


def _sources(
    given: list[tuple[str, Any]], metric: Metric, embeddings: Embeddings
) -> Iterator[tuple[Features | Summary, np.ndarray, bool]]:
    """Yield each embedding's features, the samples that it holds, and whether either differs from the last one's."""
    last, last_rows = None, np.empty(0)
    for (name, X), points, length in zip(given, embeddings.points, embeddings.lengths, strict=True):
        rows = np.arange(len(X.kept)) if isinstance(X, Summary) else np.flatnonzero(is_present(points))
        if is_new := X is not last or not np.array_equal(rows, last_rows):
            is_read = isinstance(X, Features | Summary)  # by the command, or by a Timeline
            source = X if is_read else _read(X, name, rows, {embeddings.n, length}, metric)
        last, last_rows = X, rows
        yield source, rows, is_new


def _read(X: Any, name: str, rows: np.ndarray, lengths: set[int], metric: Metric) -> Features | Summary:
    """Return these rows of X. The others may hold anything."""
    if len(rows) == 1:
        return Summary(np.zeros((1, 0), int), np.zeros((1, 0)), np.zeros(1))
    try:
        matrix = as_input(X, metric) if metric.is_precomputed else as_matrix(X, finite=False)
        if len(matrix) in lengths:
            some = PairwiseDistances(matrix, metric, make_context(X)).among(torch.from_numpy(rows))
            some = replace(some, matrix=as_input(some.matrix.source, metric))
            table = None if metric.is_precomputed else some.matrix
            return Features(some, Index(some.matrix, metric), table, feature_names(X, matrix))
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
    rounded = np.ldexp((mantissa * 2**DISTANCE_BITS).round(), exponent - DISTANCE_BITS)
    return {"indices": encode_counts(found), "distances": encode_floats(rounded) if with_distances else None}
