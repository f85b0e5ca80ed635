"""What a fit reports, while it runs and afterwards, and what it keeps."""

from dataclasses import dataclass
from typing import Any

from torch import Tensor

from torch_tsne import legacy


@dataclass(frozen=True)
class State:
    """What a callback is given.

    Attributes
    ----------
    iteration : int
        Iterations taken so far.
    kl_divergence : float
        The KL divergence of `embedding`, without exaggeration or long links.
    embedding : array or tensor of shape (n_samples, n_components)
        A copy of the embedding, of the same kind as `fit_transform` returns.
    """

    iteration: int
    kl_divergence: float
    embedding: Any


@dataclass(frozen=True)
class Report:
    """How a fit went.

    Attributes
    ----------
    device, backend : str
        Where the fit ran, and with which kernels.
    method : "exact", "all_pairs", "fft" or "barnes_hut"
        "all_pairs" is exact repulsion with sparse affinities, which `method="auto"` takes on small inputs.
    seconds : dict
        The time that each stage took, by its name.
    kl_history : list of (iteration, KL)
        Every 50 iterations and at the end, without exaggeration or long links.
    neighbor_recall : float
        The share of the true neighbours that the search found, measured on some samples. It says nothing of the
        embedding: for that, see `torch_tsne.quality`.
    force_error : float
        The repulsion's relative L2 error on the final embedding, against all pairs for some samples.
    affinity_recall : float or None
        The share of the exact p(j|i) that lies on the neighbours that the search found, for the same samples. It is
        None for a model that was fitted with an approximate search by version 0.1.
    restarted : bool
        Whether a warm fit found its anchors too unlike the new features, gave them up and began afresh.
    """

    device: str
    backend: str
    method: str
    seconds: dict[str, float]
    kl_history: list[tuple[int, float]]
    neighbor_recall: float
    force_error: float
    affinity_recall: float | None = None
    restarted: bool = False

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(
            {"affinity_recall": legacy.unmeasured_affinity_recall(state["neighbor_recall"]), **state}
        )


@dataclass(frozen=True, eq=False)
class Baseline:
    """How well an earlier embedding suited its features. A warm start measures what has changed against it."""

    mismatch: Tensor  # (n, 1), after the last full descent
    errors: float  # of the layout, after the last fit that did not hold an earlier embedding
    change: float = 0.0  # of the mismatch since then, where 1 calls for the next full descent
