"""Adding samples to a fitted embedding: a fit of all samples, with the old ones anchored where they are."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from torch_tsne.core import Context, Matrix
from torch_tsne.core.params import TSNEParams
from torch_tsne.fit import Fitted, fit
from torch_tsne.inputs.targets import Targets
from torch_tsne.memory_check import check_memory
from torch_tsne.neighbors.index import Index
from torch_tsne.neighbors.novelty import warn_if_novel
from torch_tsne.optimize.anchoring import Anchors
from torch_tsne.optimize.callbacks import Callbacks
from torch_tsne.plan import make_plan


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
    warn_if_novel(X, index, index.built_mode or "exact", context)
    grown = index.followed_by(X, context)
    rows = grown.rows
    assert rows is not None
    places = torch.cat([y, y.new_full((len(X), y.shape[1]), math.nan)])
    params = replace(params, metric=index.metric, pca_components=None)
    if targets is not None:
        targets = (index.guide.targets if index.guide else Targets.unlabelled(len(y))).followed_by(targets)
    plan = make_plan(params, rows, context, Anchors(places, params.anchor_weight, "update"), targets)
    check_memory(rows, plan, context)
    return fit(grown, plan, context, callbacks)
