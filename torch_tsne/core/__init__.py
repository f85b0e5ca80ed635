"""What every stage builds on: parameters, the matrix of samples and their order, and the context of a fit."""

from torch_tsne.core.context import Context
from torch_tsne.core.matrix import Matrix
from torch_tsne.core.metrics import Metric

__all__ = ["Context", "Matrix", "Metric"]
