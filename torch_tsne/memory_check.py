"""What happens before a fit's first stage: the check of its memory, and the index of its samples."""

from torch_tsne.affinities.memory import FitSize, require_memory
from torch_tsne.core import Context, Matrix
from torch_tsne.initialization import subsample
from torch_tsne.neighbors.copies import warn_if_all_equal
from torch_tsne.neighbors.index import Index
from torch_tsne.plan import Plan


def build_index(X: Matrix, plan: Plan, context: Context, graph: Matrix | None = None) -> Index:
    """Return the index of X, once it is clear that the fit has enough memory. A caller's graph replaces its search."""
    check_memory(X, plan, context, graph)
    if graph is None:
        warn_if_all_equal(X, context)
    return Index.build(X, plan.search, context, graph)


def check_memory(X: Matrix, plan: Plan, context: Context, graph: Matrix | None = None) -> None:
    """Refuse a fit that cannot run in the memory that is free."""
    descent = FitSize(plan.links is not None, plan.start.dimensions, subsample.SIZE if plan.subsample else 0)
    require_memory(X, plan.search, context, descent, graph)
