"""The comparisons: what each contestant is asked to do, and how the result is scored."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from scripts.benchmarking import series, uses
from scripts.benchmarking.contestants import OURS, PEER_EARLY_STEPS, Entry
from scripts.benchmarking.processes import Outcome, Trial, run_trials
from scripts.benchmarking.scoring import Truth, label_accuracy

HELD_OUT = 7  # one row in this many is placed by transform: 10,000 of MNIST's 70,000
DRIFT = 0.05  # the noise before a refit, as a share of each column's standard deviation


@dataclass(frozen=True)
class Race:
    """The contestants, ours first, and the input that they share."""

    entries: Sequence[Entry]
    X: np.ndarray
    labels: np.ndarray | None
    repeats: int
    steps: Sequence[int]
    truth_of: Callable[[np.ndarray], Truth]

    def fit(self) -> list[Outcome]:
        """Time a whole fit."""
        return self._scored([Trial(entry.label, entry, self.X) for entry in self.entries], self.X)

    def busy(self) -> list[Outcome]:
        """Time our fit on the idle machine, beside a busy process for each thread, and with far too many threads."""
        ours = self.entries[0]
        entries = {
            "idle": ours,
            f"beside {ours.threads} busy processes": replace(ours, busy_processes=ours.threads),
            f"torch set to {8 * ours.threads} threads": replace(ours, torch_threads=8 * ours.threads),
        }
        return self._scored(
            [Trial(f"{OURS}, {name}", entry, self.X) for name, entry in entries.items()], self.X
        )

    def curve(self) -> list[Outcome]:
        """Time whole fits of several lengths. A peer's cannot end within its early exaggeration."""
        trials = [
            Trial(f"{entry.label}, {steps} steps", replace(entry, steps=steps), self.X)
            for entry in self.entries
            for steps in sorted(self.steps)
            if entry.name == OURS or (steps > PEER_EARLY_STEPS and entry.name != "UMAP")
        ]
        return self._scored(trials, self.X)

    def refit(self) -> list[Outcome]:
        """Time our warm start on slightly changed rows, beside everyone's fit of them from nothing."""
        noise = np.random.default_rng(0).standard_normal(self.X.shape, dtype=np.float32)
        changed = self.X + DRIFT * self.X.std(axis=0) * noise
        warm = Trial(f"{OURS}, warm", self.entries[0], self.X, "refit", changed)
        return self._scored([warm, *(Trial(entry.label, entry, changed) for entry in self.entries)], changed)

    def transform(self) -> list[Outcome]:
        """Time the placing of held-out rows on each contestant's own map of the others."""
        new = np.arange(len(self.X)) % HELD_OUT == 0
        trials = [Trial(entry.label, entry, self.X[~new], "transform", self.X[new]) for entry in self.entries]
        outcomes = run_trials(trials, self.repeats)
        for each in outcomes:
            if self.labels is not None and each.map is not None and each.first_map is not None:
                each.figures["label_accuracy"] = label_accuracy(
                    each.first_map, self.labels[~new], each.map, self.labels[new]
                )
        return outcomes

    def update(self) -> list[Outcome]:
        """Time our update with the last hundredth and the last fifth of the rows, beside everyone's fit of all."""
        trials = [Trial(entry.label, entry, self.X) for entry in self.entries]
        for percent in (1, 20):
            old, new = np.split(self.X, [len(self.X) * (100 - percent) // 100])
            trials.append(Trial(f"{OURS}, adding {percent}%", self.entries[0], old, "update", new))
        return self._scored(trials, self.X)

    def series(self) -> list[Outcome]:
        """Time warm and separate fits of changing features. Score how still they hold, and what events they show."""
        codes = self._codes()
        features, pair = series.planted(self.X, codes)
        kinds = [("warm", entry, True) for entry in self.entries] + [
            ("separate fits", self.entries[0], False)
        ]
        trials = [
            Trial(
                f"{entry.label}, {kind}",
                replace(entry, parameters={**entry.parameters, "warm_start": is_warm}),
                np.stack(features),
                "series",
            )
            for kind, entry, is_warm in kinds
        ]
        outcomes = run_trials(trials, self.repeats)
        for each in outcomes:
            if each.map is not None:
                maps = series.Series(*each.map)
                each.figures.update(series.steadiness(features.training, maps.training))
                each.figures.update(series.events(maps, codes, pair))
        return [*outcomes, Outcome("the features", series.events(features, codes, pair))]

    def clusters(self) -> list[Outcome]:
        """Time an embedding for HDBSCAN, and score the clusters that it finds there."""
        codes, outcomes = self._codes(), self._for("clusters")
        for each in outcomes:
            each.figures.update({} if each.map is None else uses.clustering(each.map, codes))
        return outcomes

    def density(self) -> list[Outcome]:
        """Time a map that shows density, beside our plain one."""
        outcomes, radii = (
            self._for("density", Trial(f"{OURS}, plain", self.entries[0], self.X)),
            uses.log_radii(self.X),
        )
        for each in outcomes:
            if each.map is not None:
                each.figures["density"] = float(np.corrcoef(radii, uses.log_radii(each.map))[0, 1])
        return outcomes

    def guided(self) -> list[Outcome]:
        """Time a fit of five sixths of the rows with all their labels, a tenth and shuffled ones. Place the rest."""
        (X, new), (y, truth) = (np.split(each, [len(each) * 5 // 6]) for each in (self.X, self._codes()))
        random = np.random.default_rng(0)
        given = {
            "all": y,
            "a tenth": np.where(random.random(len(y)) < 0.1, y, -1),
            "shuffled": random.permutation(y),
        }
        trials = [
            Trial(f"{entry.label}, {name}", replace(entry, use="labels"), X, "guided", new, labels)
            for name, labels in given.items()
            for entry in self.entries
        ]
        trials.append(Trial(f"{OURS}, unguided", self.entries[0], X, "guided", new, y))
        outcomes, judge = run_trials(trials, self.repeats), self.truth_of(X)
        for trial, each in zip(trials, outcomes, strict=True):
            if each.map is not None and each.first_map is not None and trial.y is not None:
                each.figures.update(uses.guidance(each.first_map, trial.y, each.map, truth))
                each.figures["r10"] = judge.score(each.first_map)["r10"]
        return outcomes

    def _codes(self) -> np.ndarray:
        if self.labels is None:
            raise ValueError("This mode needs labels. Name them with --labels.")
        return np.unique(self.labels.astype(str), return_inverse=True)[1]

    def _for(self, use: str, *others: Trial) -> list[Outcome]:
        trials = [Trial(entry.label, replace(entry, use=use), self.X) for entry in self.entries]
        return self._scored([*trials, *others], self.X)

    def _scored(self, trials: Sequence[Trial], X: np.ndarray) -> list[Outcome]:
        outcomes = run_trials(trials, self.repeats)
        maps = [(each.figures, each.map) for each in outcomes if each.map is not None]
        if maps:
            truth = self.truth_of(X)
            for figures, Y in maps:
                figures.update(truth.score(Y))
        return outcomes
