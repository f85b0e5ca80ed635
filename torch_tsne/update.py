"""Adding samples to a fitted embedding: a fit of all samples, with the old ones anchored where they are."""

import math
from dataclasses import replace

import scipy.sparse as sp
import torch
from torch import Tensor

from torch_tsne.core.context import Context
from torch_tsne.core.keeping import Extended, plainly_fits
from torch_tsne.core.matrix import Matrix
from torch_tsne.core.params import TSNEParams
from torch_tsne.fit import Fitted, fit
from torch_tsne.inputs.targets import Targets
from torch_tsne.memory_check import check_memory
from torch_tsne.neighbors.index import Index
from torch_tsne.neighbors.novelty import JUDGED, NEIGHBORS, warn_if_novel
from torch_tsne.optimize.anchoring import Anchors
from torch_tsne.optimize.callbacks import Callbacks
from torch_tsne.plan import make_plan
from torch_tsne.utils.memory import require
from torch_tsne.utils.tensors import CPU, spaced


def update(
    X: Matrix,
    targets: Targets | None,
    index: Index,
    y: Tensor,
    params: TSNEParams,
    context: Context,
    callbacks: Callbacks,
) -> Fitted:
    """Return the fit of the index's samples, which are at y, followed by those of X, which have the targets."""
    assert index.rows is not None
    new = index.encode(X, context)
    some = Matrix(new.source[spaced(len(new), JUDGED)])
    warn_if_novel(index.query(some, min(NEIGHBORS, len(y)), "exact", context), index, "exact", context)
    rows = _joined(index.rows, new, context.device)
    places = torch.cat([y, y.new_full((len(new), y.shape[1]), math.nan)])
    params = replace(params, metric=index.metric, pca_components=None)
    if targets is not None:
        targets = (index.guide.targets if index.guide else Targets.unlabelled(len(y))).followed_by(targets)
    plan = make_plan(params, rows, context, Anchors(places, params.anchor_weight, is_update=True), targets)
    check_memory(rows, plan, context)
    grown = replace(index, rows=rows, radii=None, is_private=rows.file is None, stamp=None)
    return fit(grown, plan, context, callbacks)


def _joined(old: Matrix, new: Matrix, device: torch.device) -> Matrix:
    """Return both in the old samples' form, and in a type that holds them all."""
    if old.is_sparse:
        added = new.source if new.is_sparse else sp.csr_array(new.read(slice(None), CPU).numpy())
        return Matrix(sp.vstack([old.source, added], format="csr"))
    if old.file is not None:
        return Matrix(Extended(old, new))
    parts = [old.source, new.read(slice(None), device) if new.is_sparse else new.copy(old.home).source]
    dtype = parts[0].dtype if parts[0].dtype == parts[1].dtype else torch.promote_types(old.dtype, new.dtype)
    shape = len(old) + len(new), old.shape[1]
    size = math.prod(shape) * dtype.itemsize
    home = device if all(part.device == device for part in parts) and plainly_fits(size, device) else CPU
    require(
        size,
        home,
        "A copy of the old samples with the new",
        "Save the model, and update the one that load gives.",
    )
    rows = torch.empty(shape, dtype=dtype, device=home)
    rows[: len(old)], rows[len(old) :] = (part.to(home) for part in parts)
    return Matrix(rows)
