"""A fitted model as plain tensors and numbers, for `save`, `load` and pickling.

The file is a `torch.save` of {"format", "version", "parameters", "fitted", "extras"}. A change to any part needs
a new VERSION and a migration from each older one.
"""

import json
import os
import pickle
import warnings
import zipfile
import zlib
from dataclasses import asdict
from typing import Any

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from torch_tsne.affinities import Affinities
from torch_tsne.devices import dtype_name, why_missing
from torch_tsne.embedding import MODULE_OPTIONS, TSNEEmbedding
from torch_tsne.files import atomic_path
from torch_tsne.frame import Frame
from torch_tsne.guest import own_context
from torch_tsne.inputs import Matrix
from torch_tsne.kernels.layouts import SparseRows
from torch_tsne.neighbors.metrics import Metric
from torch_tsne.pca import Projection
from torch_tsne.placement import Reference
from torch_tsne.results import Report
from torch_tsne.tensors import CPU

FORMAT, VERSION = "torch_tsne", 1
_NUMBERS = ("kl_divergence_", "n_iter_", "learning_rate_", "perplexity_", "n_features_in_")
PACKED = (*_NUMBERS, "feature_names_in_", "embedding_", "affinities_", "module_", "report_", "_reference")
_BIT_GENERATORS = {kind.__name__: kind for kind in np.random.BitGenerator.__subclasses__()}
Path = str | os.PathLike[str]


def _cpu(value: Tensor | None) -> Tensor | None:
    return None if value is None else value.detach().cpu()


def _pack_matrix(matrix: Matrix | None) -> Any:
    if matrix is None or not matrix.is_sparse:
        return None if matrix is None else _cpu(matrix.source)
    parts = matrix.source.data, matrix.source.indices, matrix.source.indptr
    return {"csr": tuple(map(torch.from_numpy, parts)), "shape": matrix.shape}


def _unpack_matrix(packed: Any, device: torch.device) -> Matrix | None:
    if not isinstance(packed, dict):
        return None if packed is None else Matrix(packed).copy(device)
    csr = sp.csr_array(tuple(part.numpy() for part in packed["csr"]), shape=packed["shape"])
    csr.check_format()
    return Matrix(csr)


def pack(estimator: Any) -> dict[str, Any]:
    """Return an estimator's fitted state, with every tensor on the CPU."""
    P, module, reference = estimator.affinities_, estimator.module_, estimator._reference
    projection, embedding = reference.projection, estimator.embedding_
    is_tensor = isinstance(embedding, Tensor)
    return {
        **{name: getattr(estimator, name) for name in _NUMBERS},
        "feature_names": list(map(str, getattr(estimator, "feature_names_in_", []))),
        "device": str(module.coordinates.device),
        "embedding": _cpu(embedding) if is_tensor else torch.from_numpy(np.array(embedding)),
        "embedding_device": str(embedding.device) if is_tensor else None,
        "coordinates": _cpu(module.coordinates),
        "module": {name: getattr(module, name) for name in MODULE_OPTIONS},
        "report": asdict(estimator.report_),
        "P": {
            "csr": tuple(map(_cpu, (P._rows.starts, P._rows.columns, P._rows.values))),
            "first": P._rows.first,
            "order": _cpu(P._order),
            "sigmas": _cpu(P.sigmas),
            "perplexities": _cpu(P.perplexities),
            "neighbor_recall": P.neighbor_recall,
            "conditional_entropy": P._conditional_entropy,
        },
        "rows": _pack_matrix(reference.rows),
        "metric": (reference.metric.name, reference.metric.params),
        "projection": projection
        and (projection.frame.origin, projection.frame.exponent, projection.mean, projection.axes),
    }


def _usable(device: Any) -> torch.device:
    return CPU if why_missing(torch.device(device)) else torch.device(device)


def _unpack_affinities(packed: dict[str, Any], device: torch.device) -> Affinities:
    (starts, columns, values), order, n = packed["csr"], packed["order"], len(packed["sigmas"])
    # The kernels do not check their indices.
    if not (
        (starts.dtype, columns.dtype) == (torch.int64, torch.int32)
        and starts[0] == 0 <= packed["first"] <= n + 1 - len(starts)
        and starts[-1] == len(columns) == len(values)
        and (starts.diff() >= 0).all()
        and ((columns >= 0) & (columns < n)).all()
        and (order is None or torch.equal(order.sort().values, torch.arange(n, device=CPU)))
    ):
        raise ValueError("its P is inconsistent")
    rows = SparseRows(starts.to(device), columns.to(device), values.to(device), packed["first"])
    per_row = packed["sigmas"].to(device), packed["perplexities"].to(device)
    order = None if order is None else order.to(device)
    return Affinities(*per_row, packed["neighbor_recall"], rows, order, packed["conditional_entropy"])


def unpack(packed: dict[str, Any]) -> dict[str, Any]:
    """Return the attributes that `pack` took, on their own device if this machine has it and else on the CPU."""
    with own_context():
        device = _usable(packed["device"])
        P = _unpack_affinities(packed["P"], device)
        options = (
            packed["module"] if str(device) == packed["device"] else {**packed["module"], "backend": "auto"}
        )
        projection = packed["projection"] and Projection(
            Frame(*packed["projection"][:2]), *packed["projection"][2:]
        )
        embedding, held_on = packed["embedding"].clone(), packed["embedding_device"]
        attributes = {
            **{name: packed[name] for name in _NUMBERS},
            "embedding_": embedding.numpy() if held_on is None else embedding.to(_usable(held_on)),
            "affinities_": P,
            "module_": TSNEEmbedding(P, packed["coordinates"], **options),
            "report_": Report(**packed["report"]),
            "_reference": Reference(
                _unpack_matrix(packed["rows"], device), Metric(*packed["metric"]), projection
            ),
        }
    if packed["feature_names"]:
        attributes["feature_names_in_"] = np.array(packed["feature_names"], dtype=object)
    return attributes


def portable(parameters: dict[str, Any]) -> dict[str, Any]:
    """Return a restored model's parameters, with a device that this machine lacks replaced by "auto"."""
    device = parameters["device"]
    if device == "auto" or not (cause := why_missing(torch.device(device))):
        return parameters
    warnings.warn(
        f'The model was fitted with device="{device}", but {cause}. It now has device="auto".', stacklevel=3
    )
    return {**parameters, "device": "auto", "backend": "auto"}


def _encode(value: Any, name: str) -> Any:
    """Return a value that `torch.load(weights_only=True)` accepts. `name` is for the error."""
    if isinstance(value, dict):
        return {str(key): _encode(each, str(key)) for key, each in value.items()}
    if isinstance(value, (list, tuple, range)):
        return (list if isinstance(value, list) else tuple)(_encode(each, name) for each in value)
    if isinstance(value, np.generic):
        return value.item()
    if value is None or isinstance(value, (bool, int, float, str, Tensor, torch.dtype, torch.device)):
        return _cpu(value) if isinstance(value, Tensor) else value
    if isinstance(value, np.random.RandomState):
        return {"__random_state__": _encode(value.get_state(legacy=False), name)}
    if isinstance(value, np.random.Generator):  # its 128-bit numbers are not plain
        return {"__generator__": json.dumps(value.bit_generator.state, default=np.ndarray.tolist)}
    if name == "dtype":
        return dtype_name(value)
    if hasattr(value, "__array__") and (array := np.array(value)).dtype.kind in "biuf":
        return {"__array__": torch.from_numpy(array.astype(np.int64) if array.dtype.kind == "u" else array)}
    raise ValueError(
        f"{name} holds a {type(value).__name__}, which a file of plain numbers cannot. Use pickle for this model."
    )


def _decode(value: Any) -> Any:
    if isinstance(value, (list, tuple)):
        return type(value)(map(_decode, value))
    if not isinstance(value, dict):
        return value
    if "__array__" in value:
        return value["__array__"].numpy()
    if "__random_state__" in value:
        legacy = np.random.RandomState()
        legacy.set_state(_decode(value["__random_state__"]))
        return legacy
    if "__generator__" in value:
        state = json.loads(value["__generator__"])
        source = _BIT_GENERATORS[state["bit_generator"]]()
        source.state = state
        return np.random.Generator(source)
    return {key: _decode(each) for key, each in value.items()}


def save(estimator: Any, path: Path, extras: dict[str, Any] | None = None) -> None:
    """Write a fitted estimator, and any plain `extras` of the caller's, atomically. Callbacks are left out."""
    parameters = {
        **estimator.get_params(deep=False),
        "callbacks": (),
        "distributed": bool(estimator.distributed),
    }
    content = {"parameters": parameters, "fitted": pack(estimator), "extras": extras or {}}
    plain = {"format": FORMAT, "version": VERSION, **_encode(content, "model")}
    with atomic_path(path) as scratch, scratch.open("wb") as file:
        torch.save(plain, file)


def _read(path: Path) -> dict[str, Any]:
    with open(path, "rb") as file:
        try:
            with zipfile.ZipFile(file) as archive:
                if damaged := archive.testzip():
                    raise ValueError(f"bad checksum in {damaged}")
            file.seek(0)
            content = torch.load(file, map_location=CPU, weights_only=True)
        except (
            zipfile.BadZipFile,
            zlib.error,
            pickle.UnpicklingError,
            RuntimeError,
            ValueError,
            EOFError,
            OSError,
        ) as error:
            raise ValueError(
                f"{os.fspath(path)} is not a torch_tsne model, or it is truncated or damaged."
            ) from error
    if (
        not isinstance(content, dict)
        or not isinstance(content.get("version"), int)
        or str(content.get("format")) != FORMAT
    ):
        raise ValueError(f"{os.fspath(path)} is a torch file, but not a torch_tsne model.")
    if content["version"] > VERSION:
        raise ValueError(
            f"{os.fspath(path)} has format version {content['version']}, which is newer than this torch_tsne reads "
            f"(up to {VERSION}). Upgrade torch-tsne."
        )
    return _decode(content)


def load(path: Path) -> tuple[dict[str, Any], dict[str, Any]]:
    """Return a saved estimator's parameters and fitted attributes."""
    with own_context():
        content = _read(path)
    try:
        return portable(content["parameters"]), unpack(content["fitted"])
    except (KeyError, TypeError, ValueError, AttributeError, IndexError) as error:
        raise ValueError(f"{os.fspath(path)} is a damaged torch_tsne model ({error!r}).") from error


def read_extras(path: Path) -> dict[str, Any]:
    """Return the `extras` that a model was saved with."""
    return _read(path).get("extras", {})
