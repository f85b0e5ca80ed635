"""The loss of an embedding: an attraction, a repulsion by one of several methods, and further terms."""

from torch_tsne.objective.methods import Forces, make_repulsion, resolve_forces, warn_if_quadratic
from torch_tsne.objective.total import Evaluation, Objective, Term

__all__ = [
    "Evaluation",
    "Forces",
    "Objective",
    "Term",
    "make_repulsion",
    "resolve_forces",
    "warn_if_quadratic",
]
