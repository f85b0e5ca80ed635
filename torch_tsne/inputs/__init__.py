"""From whatever a caller holds, on one rank or on several, to a checked matrix."""

from torch_tsne.inputs.containers import NotNumericError

__all__ = ["NotNumericError"]
