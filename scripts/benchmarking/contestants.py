"""Each program that takes part, behind one interface. A library is imported only by the process that times it."""

import inspect
from dataclasses import dataclass, field, replace
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np

OURS = "torch-tsne"
PEER_STEPS = 750
PEER_EARLY_STEPS = 250


@dataclass(frozen=True)
class Entry:
    """A contestant and its settings."""

    name: str
    n_components: int = 2
    threads: int = 1
    device: str = "cpu"
    steps: int | None = None  # None is our default, and PEER_STEPS for the peers
    parameters: dict[str, Any] = field(default_factory=dict)  # for TorchTSNE only
    # "clusters", "labels" or "density": each program takes the settings that it recommends for that
    use: str = ""
    busy_processes: int = 0  # that compete for the cores during the timed call
    torch_threads: int | None = None  # what torch is set to, in place of `n_jobs`
    checkout: str | None = None  # the folder of another version of torch_tsne

    @property
    def label(self) -> str:
        return self.name if self.checkout is None else f"{self.name} in {Path(self.checkout).name}"


class Contestant:
    """scikit-learn's TSNE, and the defaults for those that follow its interface."""

    module, distribution = "sklearn.manifold", "scikit-learn"

    def __init__(self, entry: Entry, y: np.ndarray | None = None) -> None:
        self.entry, self.y = entry, y
        self.model: Any = None

    @classmethod
    def is_installed(cls) -> bool:
        """Return whether the library is there, without importing it."""
        return find_spec(cls.module.partition(".")[0]) is not None

    def warm_up(self, X: np.ndarray) -> None:
        """Run briefly on a few rows, so that loading and compiling stay out of the timed fit."""
        type(self)(replace(self.entry, steps=PEER_EARLY_STEPS + 10)).fit(X[:300])

    def fit(self, X: np.ndarray) -> np.ndarray:
        """Return the map of X."""
        self.model = import_module(self.module).TSNE(
            self.entry.n_components, random_state=0, **self._settings(self.entry.steps or PEER_STEPS)
        )
        return self.model.fit_transform(X)

    def labels_of(self, X: np.ndarray) -> np.ndarray | None:
        """Return the labels, if any, of the input's first rows X."""
        return None if self.y is None else self.y[: len(X)]

    def transform(self, X: np.ndarray) -> np.ndarray:
        """Return the places of new rows on the last map."""
        return np.asarray(self.model.transform(X))

    def synchronize(self) -> None:
        """Wait for the device."""

    def details(self) -> dict[str, Any]:
        """Return what the library says of its last fit."""
        return {}

    def _settings(self, steps: int) -> dict[str, Any]:
        method = "barnes_hut" if self.entry.n_components <= 3 else "exact"
        return {"max_iter": steps, "n_jobs": self.entry.threads, "method": method}


class Intelex(Contestant):
    """Intel's replacement for scikit-learn's TSNE."""

    module, distribution = "sklearnex.manifold", "scikit-learn-intelex"


class H2Pack(Contestant):
    """tsne-h2pack at its fastest: FAISS's search, a tree that it keeps for three iterations, and 500 of those."""

    module, distribution = "tsne_h2pack", "tsne-h2pack"

    def _settings(self, steps: int) -> dict[str, Any]:
        steps = self.entry.steps or 500
        return {"max_iter": steps, "n_jobs": self.entry.threads, "knn_method": "faiss", "h2_rebuild_freq": 3}


class OpenTSNE(Contestant):
    """openTSNE, on its tree above two dimensions, where it has no FFT grid."""

    module, distribution = "openTSNE", "openTSNE"

    def fit(self, X: np.ndarray) -> np.ndarray:
        self.model = (
            import_module(self.module)
            .TSNE(
                self.entry.n_components,
                n_iter=(self.entry.steps or PEER_STEPS) - PEER_EARLY_STEPS,
                negative_gradient_method="auto" if self.entry.n_components <= 2 else "bh",
                n_jobs=self.entry.threads,
                random_state=0,
            )
            .fit(X)
        )
        return np.array(self.model)


class UMAP(Contestant):
    """UMAP at its fastest: its newer optimiser, and no seed, which would confine it to one thread."""

    module, distribution = "umap", "umap-learn"

    def warm_up(self, X: np.ndarray) -> None:
        self.fit(X[:5000])  # with under 4,096 samples it searches another way

    def fit(self, X: np.ndarray) -> np.ndarray:
        settings: dict[str, Any] = {"compatibility_layout": False}
        if self.entry.use == "clusters":
            settings["min_dist"] = 0
        elif self.entry.use == "density":
            settings = {"densmap": True}
        self.model = import_module(self.module).UMAP(
            n_components=self.entry.n_components, n_jobs=self.entry.threads, **settings
        )
        return self.model.fit_transform(X, self.labels_of(X))


class CuML(Contestant):
    """RAPIDS cuML, on the first visible GPU."""

    module, distribution = "cuml.manifold", "cuml"

    def synchronize(self) -> None:
        import_module("cupy").cuda.runtime.deviceSynchronize()

    def _settings(self, steps: int) -> dict[str, Any]:
        known = inspect.signature(import_module(self.module).TSNE.__init__).parameters
        return {"max_iter" if "max_iter" in known else "n_iter": steps}


class Ours(Contestant):
    """TorchTSNE."""

    module, distribution = "torch_tsne", OURS
    restarts: int | None = None  # in the last call of `series`

    def warm_up(self, X: np.ndarray) -> None:
        # A large input takes routes that a small one would not choose, so they are asked for by name.
        X, y = X[:1500], self.labels_of(X[:1500])
        model = self._estimator().set_params(max_iter=300).fit(X, y)
        if model.method == "auto" and model.variant == "tsne":
            model.set_params(method="fft" if model.n_components <= 3 else "barnes_hut")
        model.set_params(neighbors="approximate").fit(X, y)

    def fit(self, X: np.ndarray) -> np.ndarray:
        self.model = self._estimator()
        return self.model.fit_transform(X, self.labels_of(X))

    def update(self, X: np.ndarray) -> np.ndarray:
        """Return the last map with more rows."""
        return self.model.update(X).embedding_

    def refit(self, X: np.ndarray) -> np.ndarray:
        """Return the map of changed rows, starting from the last one."""
        return self.model.set_params(warm_start=True).fit_transform(X)

    def series(self, X: np.ndarray) -> np.ndarray:
        """Return the maps of features of shape (series, steps, samples, columns), by one model for each series."""
        maps, self.restarts = [], 0
        for steps in X:
            self.model = self._estimator()
            for step, features in enumerate(steps):
                maps.append(self.model.fit_transform(features))
                # The first step, from an untrained network, may well need a new map. Version 0.3 does not tell.
                self.restarts += step > 1 and getattr(self.model.report_, "restarted", False)
        return np.reshape(maps, (*X.shape[:3], -1))

    def synchronize(self) -> None:
        import torch

        from torch_tsne.utils.devices import synchronize

        synchronize(torch.device(self.entry.device))

    def details(self) -> dict[str, Any]:
        import torch

        report = self.model.report_
        if self.restarts is not None:
            return {"restarts": self.restarts} if hasattr(report, "restarted") else {}
        details = {
            name: getattr(report, name)
            for name in ("method", "backend", "neighbor_recall", "affinity_recall", "force_error")
        }
        if report.device.startswith("cuda"):
            details["gpu_peak_mb"] = torch.cuda.max_memory_allocated(report.device) / 1e6
        details["kl_history"] = report.kl_history
        return {**details, "steps_taken": self.model.n_iter_, "stages": report.seconds}

    def _estimator(self) -> Any:
        import torch

        from torch_tsne import TorchTSNE

        entry = self.entry
        if entry.torch_threads:
            torch.set_num_threads(entry.torch_threads)
        n_jobs = None if entry.torch_threads else entry.threads
        model = TorchTSNE(entry.n_components, device=entry.device, n_jobs=n_jobs, random_state=0)
        model.set_params(
            target_weight=0.5 * (entry.use == "labels"), density_weight=0.5 * (entry.use == "density")
        )
        return model.set_params(**{**entry.parameters, **({"max_iter": entry.steps} if entry.steps else {})})


PEERS: dict[str, type[Contestant]] = {
    "intelex": Intelex,
    "h2pack": H2Pack,
    "openTSNE": OpenTSNE,
    "UMAP": UMAP,
    "scikit-learn": Contestant,
    "cuML": CuML,
}
CONTESTANTS: dict[str, type[Contestant]] = {OURS: Ours, **PEERS}
