"""Exaggeration, learning rate and momentum at each step of a descent."""

from dataclasses import dataclass
from numbers import Real
from types import SimpleNamespace

DEFAULT_STEPS = 500
EARLY_SHARE = 0.2
MOST_EARLY_STEPS = 250
EASING_SHARE = 0.4  # the last part of the first phase, over which exaggeration falls to its late value


@dataclass(frozen=True)
class Schedule:
    steps: int
    early_steps: int
    exaggerations: tuple[float, float]  # early and late
    momenta: tuple[float, float]
    learning_rate: float | None  # None is automatic: unit_rate / exaggeration
    unit_rate: float
    patience: int  # steps without a better KL, after the first phase, that end the run
    min_gradient: float

    def exaggeration(self, step: int) -> float:
        early, late = self.exaggerations
        easing = EASING_SHARE * self.early_steps
        left = self.early_steps - step
        return late if left <= 0 else early if left >= easing else late * (early / late) ** (left / easing)

    def rate(self, step: int) -> float:
        return self.learning_rate or self.unit_rate / self.exaggeration(step)

    def momentum(self, step: int) -> float:
        return self.momenta[step >= self.early_steps]


def _unit_rate(n: int, variant: str) -> float:
    """Return the automatic learning rate without exaggeration.

    A row of P sums to about 1/n and the gradient carries a 4, so n/4 takes a point to its neighbours' mean. A
    Gaussian's pull does not weaken with distance, so it gets less. Plain SNE's P is n times as large.
    """
    return {"tsne": n / 4, "symmetric_sne": n / 16, "sne": 1 / 16}[variant]


def make_schedule(options: SimpleNamespace, n: int) -> Schedule:
    """Return the schedule of a cold fit on n rows, from a TorchTSNE's parameters."""
    steps = int(options.max_iter or options.n_iter or DEFAULT_STEPS)
    early_steps = options.early_exaggeration_iter
    if early_steps == "auto":
        early_steps = min(MOST_EARLY_STEPS, EARLY_SHARE * steps)
    early, late = (options.momentum,) * 2 if isinstance(options.momentum, Real) else options.momentum
    return Schedule(
        steps=steps,
        early_steps=int(early_steps),
        exaggerations=(float(options.early_exaggeration), float(options.exaggeration)),
        momenta=(float(early), float(late)),
        learning_rate=None if options.learning_rate == "auto" else float(options.learning_rate),
        unit_rate=_unit_rate(n, options.variant),
        patience=options.n_iter_without_progress,
        min_gradient=options.min_grad_norm,
    )
