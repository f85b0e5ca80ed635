"""t-SNE as a PyTorch module."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from torch_tsne import legacy

if TYPE_CHECKING:
    from torch_tsne.affinities import joint_probabilities
    from torch_tsne.embedding import TSNEEmbedding
    from torch_tsne.estimator import TorchTSNE
    from torch_tsne.loss import TSNELoss
    from torch_tsne.training.extraction import extract_features
    from torch_tsne.training.timeline import Timeline

__version__ = "0.4.0"
__all__ = ["TSNEEmbedding", "TSNELoss", "Timeline", "TorchTSNE", "extract_features", "joint_probabilities"]

# Names load on first use, so that `torch-tsne --help` does not wait for torch.
_HOMES = {
    "TorchTSNE": "estimator",
    "TSNEEmbedding": "embedding",
    "TSNELoss": "loss",
    "Timeline": "training.timeline",
    "extract_features": "training.extraction",
    "joint_probabilities": "affinities",
}


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
    if name in ("inspection", "quality", "plot"):
        return import_module(f"{__name__}.{name}")
    if name in legacy.MODULES:
        return legacy.MODULES[name]
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
