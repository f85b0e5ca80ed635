"""A fit's input from one process or from several ranks, which check that they agree and put their parts together."""

from dataclasses import replace
from functools import reduce
from itertools import pairwise, zip_longest
from typing import Any

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from torch_tsne.core import Metric
from torch_tsne.core.context import Context, context_for
from torch_tsne.core.matrix import Matrix, spread
from torch_tsne.core.params import TSNEParams
from torch_tsne.distributed.communicator import Communicator
from torch_tsne.distributed.process_group import join, rank_device
from torch_tsne.inputs.anchors import read_anchors
from torch_tsne.inputs.batches import concatenated
from torch_tsne.inputs.containers import column_names
from torch_tsne.inputs.graph import graph_distances, read_graph
from torch_tsne.inputs.targets import Targets, read_targets
from torch_tsne.inputs.validation import as_input, as_matrix
from torch_tsne.utils.devices import dtype_name
from torch_tsne.utils.isolation import isolate_torch_state
from torch_tsne.utils.memory import require

# These may differ between ranks: none of them changes what the ranks say to each other.
LOCAL_PARAMETERS = ("device", "n_jobs", "verbose", "callbacks", "distributed")
HEADROOM = 4  # times the size of all samples: the copy that is gathered, the model's own, the search's, and P
GATHERING_ADVICE = (
    "Ranks keep only their own samples if those are dense, under a metric that runs on the device."
)


def join_ranks(
    X: Any, parameters: dict[str, Any], is_warm: bool, has_graph: bool
) -> tuple[Any, Matrix, TSNEParams, Context, slice]:
    """Return this rank's X, all ranks' samples, the checked parameters, the context, and where X is among them."""
    comm = join(parameters["distributed"], parameters["device"], X)
    with comm.shared_errors():
        params = TSNEParams.checked(**parameters)
        X = concatenated(X, bool(params.verbose) and comm.rank == 0, may_be_empty=comm.size > 1)
        with isolate_torch_state():
            context = context_for(X, replace(params, device=rank_device(params.device, X, comm)), comm)
            part = as_input(X, params.metric, min_rows=2 if comm.size == 1 else 0)
    facts = {
        "a warm start": is_warm,
        "the use of knn_graph": has_graph,
        "the kind of device": context.device.type,
        "the backend in use": context.kernels.name,
    }
    with isolate_torch_state():
        _check_agreement({**parameters, **facts}, comm)
        comm.check_devices(context.device)
        _check_column_names(X, comm)
        matrix, own_rows = whole_matrix(part, comm, context.device, may_spread=bool(params.metric.builtin))
        if not (is_warm or isinstance(params.init, str)):
            params = replace(params, init=_whole_init(params.init, len(matrix), context))
        return X, matrix, params, replace(context, seed=comm.all_gather(context.seed)[0]), own_rows


def whole_targets(y: Any, own: int, params: TSNEParams, comm: Communicator) -> Targets:
    """Return the targets of all samples. A rank gives those of its `own`."""
    with comm.shared_errors():
        part = read_targets(y, own, params.target_type)
    return reduce(Targets.followed_by, comm.all_gather(part))


def whole_anchors(anchors: Any, n: int, own: int, dimensions: int, context: Context) -> Tensor | None:
    """Return the anchors of all n samples, or None if none has one. A rank may give those of its `own`, or of all."""
    comm = context.comm
    if comm.all(anchors is None):
        return None
    with comm.shared_errors():
        if anchors is None:
            raise ValueError("Some ranks have anchors and this one has none. Give it rows of NaN.")
        places = read_anchors(anchors, n, own, dimensions, context)
    if comm.any(len(places) != n) and len(places := comm.all_gather_rows(places)) != n:
        raise ValueError("Every rank must give the anchors of its own samples, or every rank those of all.")
    places = comm.broadcast(places)
    return None if places.isnan().all() else places


def whole_graph(knn_graph: Any, X: Matrix, own_rows: slice, metric: Metric, comm: Communicator) -> Matrix:
    """Return the distances among the samples of X. A rank may give the neighbours of its `own_rows`, or of all."""
    n = len(X)
    with comm.shared_errors():
        part = read_graph(knn_graph, n, range(n)[own_rows])
    if comm.any(len(part) != n):
        own = part.source[own_rows] if len(part) == n else part.source
        part = Matrix(sp.csr_array(sp.vstack(comm.all_gather(own), format="csr")))
    return graph_distances(part, X, metric)


def _whole_init(init: Any, n: int, context: Context) -> Any:
    """Each rank may give coordinates for all n samples, or for its own."""
    with context.comm.shared_errors():
        part = as_matrix(init, "init", min_rows=0)
    if context.comm.any(len(part) != n):
        part, _ = whole_matrix(part, context.comm, context.device, "init")
    return part.source


def _comparable(value: Any) -> str:
    """Spell a parameter so that equal settings give equal text, whatever their types and addresses."""
    if isinstance(value, (np.ndarray, np.generic, Tensor)):
        value = value.tolist()
    if isinstance(value, dict):
        return f"{{{', '.join(sorted(f'{key!r}: {_comparable(each)}' for key, each in value.items()))}}}"
    if isinstance(value, (list, tuple, range)):
        return f"[{', '.join(map(_comparable, value))}]"
    if isinstance(value, float) and value.is_integer():
        return repr(int(value))
    if value is None or isinstance(value, (str, int, float)):
        return repr(value)
    return getattr(value, "__qualname__", type(value).__name__)


def _check_agreement(parameters: dict[str, Any], comm: Communicator) -> None:
    """Raise on every rank if the ranks' parameters differ."""
    init = parameters["init"] if isinstance(parameters["init"], str) else "coordinates"
    settings = {**parameters, "init": init, "dtype": dtype_name(parameters["dtype"])}
    first, *others = comm.all_gather(
        {name: _comparable(value) for name, value in settings.items() if name not in LOCAL_PARAMETERS}
    )
    for rank, theirs in enumerate(others, start=1):
        for name in (name for name in first if theirs[name] != first[name]):
            raise ValueError(
                f"Every rank must use the same parameters, but {name} is {first[name]:.200} on rank 0 and "
                f"{theirs[name]:.200} on rank {rank}."
            )


def _check_column_names(X: Any, comm: Communicator) -> None:
    """Raise on every rank if the ranks hold tables whose features differ in name or order."""
    tables = [(rank, names) for rank, names in enumerate(comm.all_gather(column_names(X))) if names]
    for (rank, names), (other, theirs) in pairwise(tables):
        for place, pair in enumerate(zip_longest(names, theirs)):
            if str(pair[0]) != str(pair[1]):
                raise ValueError(
                    f"Every rank's X must have the same features, but feature {place} is {pair[0]!r} on rank {rank} "
                    f"and {pair[1]!r} on rank {other}."
                )


def whole_matrix(
    part: Matrix, comm: Communicator, device: torch.device, name: str = "X", may_spread: bool = False
) -> tuple[Matrix, slice]:
    """Return all ranks' samples in rank order, and where this rank's are among them.

    Each rank gets a copy of all, unless they `may_spread` and such copies would leave too little memory.
    """
    if comm.size == 1:
        return part, slice(None)
    facts = comm.all_gather((*part.shape, part.is_sparse, part.dtype))
    filled = [fact for fact in facts if fact[0]] or facts
    if len({fact[1:3] for fact in filled}) > 1:
        kinds = ", ".join(f"{'sparse' if fact[2] else 'dense'} {fact[:2]}" for fact in facts)
        raise ValueError(
            f"Every rank's {name} must have the same features, and be dense on all or sparse on all. "
            f"By rank they are: {kinds}."
        )
    _, columns, is_sparse, _ = filled[0]
    dtype = max((fact[3] for fact in filled), key=lambda kind: kind.itemsize)
    n, start = sum(fact[0] for fact in facts), sum(fact[0] for fact in facts[: comm.rank])
    own_rows, size = slice(start, start + len(part)), n * columns * dtype.itemsize
    if is_sparse:
        whole = sp.vstack([each for each in comm.all_gather(part.source) if each.shape[0]])
    elif may_spread and HEADROOM * size > comm.free_bytes(device):
        return spread(part, comm, device), own_rows
    else:
        with comm.shared_errors():
            require(size, device, f"A copy of every rank's {name}", GATHERING_ADVICE)
        rows = (
            part.read(slice(None), device).to(dtype)
            if len(part)
            else torch.empty(0, columns, dtype=dtype, device=device)
        )
        whole = comm.all_gather_rows(rows)
    return as_matrix(whole, name, finite=False), own_rows
