"""An estimator's fitted state as CPU tensors and numbers, and the way back.

The keys here are the "fitted" part of the file that docs/saved-models.md describes. They are spelled out, and
not taken from the classes, so that a change to a class cannot change the file.
"""

from typing import Any

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from torch_tsne import legacy
from torch_tsne.affinities import Affinities
from torch_tsne.affinities.joint import graph_of, order_of
from torch_tsne.core import Matrix, Metric
from torch_tsne.core.keeping import Kept, copied
from torch_tsne.core.scaling import Scaling
from torch_tsne.embedding import TSNEEmbedding
from torch_tsne.inputs.targets import Targets
from torch_tsne.kernels.layouts import SparseRows
from torch_tsne.neighbors.index import Index, Neighborhoods
from torch_tsne.neighbors.reweighting import LabelReweighting
from torch_tsne.neighbors.ridge import RidgeModel
from torch_tsne.pca import Projection
from torch_tsne.results import Baseline, Report
from torch_tsne.utils.devices import why_missing
from torch_tsne.utils.isolation import isolate_torch_state
from torch_tsne.utils.memory import require
from torch_tsne.utils.tensors import CPU
from torch_tsne.utils.warnings import warn

_NUMBERS = ("kl_divergence", "n_iter", "learning_rate", "perplexity", "n_features_in")
_MODULE = ("gradient", "method", "variant", "dof", "angle", "backend", "n_jobs")
_RIDGE = ("is_angular", "mean", "weights", "bias", "codes")
_RECALLS = ("neighbor_recall", "affinity_recall")
_REPORT = ("device", "backend", "method", "seconds", "kl_history", "force_error", "restarted", *_RECALLS)
_PER_SAMPLE = ("radii", "groups", "residuals")  # which older format versions lack
# The estimator's attributes that `pack` holds.
PACKED = (
    *(f"{name}_" for name in (*_NUMBERS, "feature_names_in", "embedding", "affinities", "module", "report")),
    "_index",
    "_columns",
    "_was_stopped",
    "_baseline",
)
Packed = dict[str, Any]


def _cpu(value: Tensor) -> Tensor:
    return value.detach().cpu()


def _copy(value: Tensor, device: torch.device) -> Tensor:
    """Always a copy: what was unpickled in inference mode could not take part in autograd."""
    return value.to(device, copy=True)


def _require(holds: Any, part: str) -> None:
    """The kernels do not check their indices, so what reaches them must fit together."""
    if not holds:
        raise ValueError(f"its {part} do not fit the rest")


def _pack_affinities(P: Affinities) -> Packed:
    graph, order = graph_of(P), order_of(P).rows
    return {
        "starts": _cpu(graph.share.starts),
        "columns": _cpu(graph.share.columns),
        "values": _cpu(graph.share.values),
        "first_row": graph.share.first,
        "order": None if order is None else _cpu(order),
        "sigmas": _cpu(P.sigmas),
        "perplexities": _cpu(P.perplexities),
        "neighbor_recall": P.neighbor_recall,
        "conditional_entropy": graph.conditional_entropy,
    }


def _unpack_affinities(packed: Packed, device: torch.device) -> Affinities:
    starts, columns, values, order = (packed[name] for name in ("starts", "columns", "values", "order"))
    n = len(packed["sigmas"])
    _require(
        (starts.dtype, columns.dtype) == (torch.int64, torch.int32)
        and starts[0] == 0 <= packed["first_row"] <= n + 1 - len(starts)
        and starts[-1] == len(columns) == len(values)
        and (starts.diff() >= 0).all()
        and ((columns >= 0) & (columns < n)).all()
        and (order is None or torch.equal(order.sort().values, torch.arange(n, device=CPU))),
        "affinities",
    )
    return Affinities(
        _copy(packed["sigmas"], device),
        _copy(packed["perplexities"], device),
        packed["neighbor_recall"],
        SparseRows(_copy(starts, device), _copy(columns, device), _copy(values, device), packed["first_row"]),
        None if order is None else _copy(order, device),
        packed["conditional_entropy"],
    )


def _pack_rows(rows: Matrix) -> Tensor | Packed:
    if isinstance(rows.source, Tensor):
        return _cpu(rows.source)
    if not rows.is_sparse:
        require(2 * rows.nbytes, CPU, "Pickling the samples that the model refers to", "Use its save method.")
        return rows.copy(CPU).source
    parts = {"starts": rows.source.indptr, "columns": rows.source.indices, "values": rows.source.data}
    return {**{name: torch.from_numpy(part) for name, part in parts.items()}, "shape": rows.shape}


def _unpack_rows(packed: Matrix | Tensor | Packed, device: torch.device) -> Matrix:
    if not isinstance(packed, dict):
        return copied(packed if isinstance(packed, Matrix) else Matrix(packed), device)
    parts = tuple(packed[name].numpy() for name in ("values", "columns", "starts"))
    csr = sp.csr_array(parts, shape=packed["shape"])
    csr.check_format()
    return Matrix(csr)


def _pack_guide(guide: LabelReweighting) -> Packed:
    return {
        "targets": guide.targets.values,
        "names": guide.targets.names,
        "weight": guide.weight,
        "predictions": guide.predictions,
        "probe": {name: getattr(guide.model, name) for name in _RIDGE},
    }


def _unpack_guide(packed: Packed, shape: tuple[int, int]) -> LabelReweighting:
    model, predictions = RidgeModel(**{name: packed["probe"][name] for name in _RIDGE}), packed["predictions"]
    _require(len(packed["targets"]) == len(predictions) == shape[0], "labels")
    _require(len(model.weights) == shape[1], "labels")
    targets = Targets(packed["targets"], tuple(packed["names"]), model.kind)
    return LabelReweighting(targets, packed["weight"], model, predictions)


def _pack_index(index: Index, rows: Packed | None) -> Packed:
    pca = index.projection
    return {
        "rows": rows or (None if index.rows is None else _pack_rows(index.rows)),
        "radii": index.neighborhoods.radii,
        "groups": index.neighborhoods.groups,
        "residuals": index.residuals,
        "guide": index.guide and _pack_guide(index.guide),
        "metric": index.metric.name,
        "metric_params": index.metric.params,
        "pca": pca
        and {
            "origin": pca.scaling.origin,
            "exponent": pca.scaling.exponent,
            "mean": pca.mean,
            "axes": pca.axes,
        },
    }


def _unpack_index(packed: Packed, n: int, columns: int, device: torch.device) -> Index:
    metric, pca = Metric(packed["metric"], packed["metric_params"]).copied(), packed["pca"]
    radii, groups, residuals = map(packed.get, _PER_SAMPLE)
    _require(all(each is None or each.shape == (n,) for each in (radii, groups, residuals)), "neighbourhoods")
    if radii is None and not metric.is_precomputed:
        radii = torch.full((n,), torch.nan, device=CPU)
    neighborhoods = Neighborhoods(None if radii is None else radii.to(torch.float64, copy=True), groups)
    if metric.is_precomputed:
        _require(columns == n, "distances")
        return Index(None, metric, neighborhoods=neighborhoods)
    rows = _unpack_rows(packed["rows"], device)
    _require(rows.shape == (n, pca["axes"].shape[1] if pca else columns), "samples")
    projection = pca and Projection(Scaling(pca["origin"], pca["exponent"]), pca["mean"], pca["axes"])
    guide = _unpack_guide(packed["guide"], rows.shape) if packed.get("guide") else None
    return Index(Kept.of(rows), metric, projection, residuals, neighborhoods=neighborhoods, guide=guide)


def pack(estimator: Any, rows: Packed | None = None) -> Packed:
    """Return an estimator's fitted state, with every tensor on the CPU. It may share the estimator's memory.

    `rows` stands in for samples that the caller stores itself. `unpack` takes them back as a Matrix.
    """
    module, embedding = estimator.module_, estimator.embedding_
    is_tensor = isinstance(embedding, Tensor)
    with isolate_torch_state():
        if rows is None:
            estimator._index.require_samples()
        return {
            **{name: getattr(estimator, f"{name}_") for name in _NUMBERS},
            "feature_names_in": list(map(str, getattr(estimator, "feature_names_in_", []))),
            "columns": estimator._columns,
            "embedding": _cpu(embedding) if is_tensor else torch.from_numpy(np.array(embedding)),
            "embedding_device": str(embedding.device) if is_tensor else None,
            "module": {
                "coordinates": _cpu(module.coordinates),
                "device": str(module.coordinates.device),
                **{name: getattr(module, name) for name in _MODULE},
            },
            "was_stopped": estimator._was_stopped,
            "baseline": estimator._baseline and dict(vars(estimator._baseline)),
            "affinities": _pack_affinities(estimator.affinities_),
            "reference": _pack_index(estimator._index, rows),
            "report": {name: getattr(estimator.report_, name) for name in _REPORT},
        }


def _usable(device: str) -> torch.device:
    return CPU if why_missing(torch.device(device)) else torch.device(device)


def unpack(packed: Packed) -> dict[str, Any]:
    """Return the attributes that `pack` took, on their own device if this machine has it and else on the CPU."""
    unmeasured = legacy.unmeasured_affinity_recall(packed["report"]["neighbor_recall"])
    report = {
        "affinity_recall": unmeasured,
        "restarted": False,
        **packed["report"],
    }  # older versions lack these
    module, held_on = packed["module"], packed["embedding_device"]
    device = _usable(module["device"])
    options = {name: module[name] for name in _MODULE}
    if device != torch.device(module["device"]):
        options["backend"] = "auto"
    with isolate_torch_state():
        P = _unpack_affinities(packed["affinities"], device)
        embedding = _copy(packed["embedding"], CPU if held_on is None else _usable(held_on))
        attributes = {
            **{f"{name}_": packed[name] for name in _NUMBERS},
            "embedding_": embedding.numpy() if held_on is None else embedding,
            "affinities_": P,
            "_was_stopped": packed.get("was_stopped", False),  # from format version 3 on
            "_columns": packed.get("columns", []),  # from format version 4 on
            "_baseline": Baseline(**packed["baseline"]) if packed.get("baseline") else None,
            "module_": TSNEEmbedding(P, module["coordinates"], **options),
            "report_": Report(**{name: report[name] for name in _REPORT}),
            "_index": _unpack_index(packed["reference"], len(P), packed["n_features_in"], device),
        }
    if packed["feature_names_in"]:
        attributes["feature_names_in_"] = np.array(packed["feature_names_in"], dtype=object)
    return attributes


def portable(parameters: dict[str, Any]) -> dict[str, Any]:
    """Return a restored model's parameters, with a device or a backend that this machine lacks set to "auto"."""
    name = "backend" if parameters["device"] == "auto" else "device"
    if name == "backend" and parameters["backend"] != "triton":
        return parameters
    cause = why_missing(torch.device("cuda" if name == "backend" else parameters["device"]))
    if cause is None:
        return parameters
    warn(f'The model has {name}="{parameters[name]}", but {cause}. Its device and backend are now "auto".')
    return {**parameters, "device": "auto", "backend": "auto"}
