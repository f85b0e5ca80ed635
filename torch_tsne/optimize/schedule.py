"""Exaggeration, learning rate and momentum at each iteration.

The constants were measured together on images, word vectors, text, single-cell counts, network features, curves
and plain noise, from 20 samples to a million, by KL, by recall, and by whether classes and surfaces stay in one piece.
"""

import math
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

from torch_tsne.calibration import feasible_perplexities
from torch_tsne.core.params import TSNEParams
from torch_tsne.kernels.similarity import dof_of


@dataclass(frozen=True)
class Recipe:
    """What a schedule is made from."""

    steps: int
    early_share: float  # of the iterations, for early exaggeration
    # Each factor of ten past LARGE samples adds iterations, many of them to early exaggeration: with fewer, clusters
    # of a million samples have not gathered when it ends, and tear.
    steps_per_decade: int
    early_steps_per_decade: int
    easing_share: float  # the last part of early exaggeration, over which it falls to its late value
    easing_power: float  # 1 is a geometric fall, and 2 lingers near the late value
    # The part of early exaggeration after which rate and momentum rise, and the whole embedding is rescaled.
    expansion_share: float
    # Once t-SNE's embedding has expanded, most of P's springs are slack and bear so much higher a rate. Raising it, or
    # the momentum, at once would scatter data without clusters, whose layout only forms then.
    boost: float
    boost_steps: int
    momentum_steps: int
    cooling_share: float
    rescale_rate: float
    # For one rescaling, in the logarithm of the size. Neighbours must have time to draw together again between two.
    rescale_limits: tuple[float, float]
    total_growth: float  # likewise, for all of a run's rescalings together


# Textbook t-SNE is asked for the least KL.
TEXTBOOK = Recipe(
    steps=300,
    early_share=0.4,
    steps_per_decade=120,
    early_steps_per_decade=100,
    easing_share=0.5,
    easing_power=1,
    expansion_share=1.0,
    boost=5.0,
    boost_steps=120,
    momentum_steps=50,
    cooling_share=0.115,
    rescale_rate=1.0,
    rescale_limits=(-0.3, 0.3),
    total_growth=math.inf,
)
# With long links the aim is a true picture. Surfaces crack if exaggeration ends before the embedding has grown, and
# shatter if it grows to the size of the least KL. Classes that touch part while the exaggeration is from 4 to 2.
LINKED = Recipe(
    steps=250,
    early_share=0.7,
    steps_per_decade=50,
    early_steps_per_decade=50,
    easing_share=1.0,
    easing_power=1.6,
    expansion_share=0.48,
    boost=4.5,  # at 5, small clusters that the layout term presses together swing
    boost_steps=60,
    momentum_steps=25,
    cooling_share=0.08,
    rescale_rate=0.55,
    rescale_limits=(0.0, 0.06),
    total_growth=1.5,
)
# More than LARGE samples grow more. Anchors or a subsample give them their start.
GROWING = replace(LINKED, rescale_rate=0.8, rescale_limits=(0.0, 0.13), total_growth=3.0)
# What is left of it, once a subsample has taken the iterations up to its expansion.
AFTER_SUBSAMPLE = replace(
    GROWING, steps=180, early_share=0.5, steps_per_decade=20, early_steps_per_decade=10, expansion_share=0.0
)
# From anchors, clusters have gathered already. The shares of a cold fit's iterations are for no effort and for full.
RESUMED_SHARES, RESUMED_EARLY_SHARE, RESUMED_EXAGGERATION = (0.24, 0.68), 0.6, 5.0
LARGE = 100_000
# Past so many samples, the limit of LINKED's rescaling rises with this power. That keeps .003 more of r10 on 70,000.
CROWDED, CROWDED_POWER = 20_000, 0.15
MOST_EARLY_STEPS = 250
# A fixed rate suits only one phase and one size, and the gains take long to make up for it. This is scikit-learn's
# length, for which people chose their rates.
FIXED_RATE_STEPS = 1000
EARLY_MOMENTUM, LATE_MOMENTUM = 0.8, 0.93
LEAST_MOMENTUM = 0.5  # scikit-learn's early one
LARGE_BOOST = 3.0  # from ten times LARGE samples on, where near-duplicates swing at the full boost
# Below it, few neighbours hold each point: at 2, a boost of 3 already makes points swing.
SLACK_PERPLEXITY = 20
# Gains push a swinging point harder than they brake it, so at a high momentum hubs and ties keep swinging. The
# last iterations take the lower of the two momenta, which lets them settle.
MOST_COOLING_STEPS = 50
RESCALE_EVERY = 10


@dataclass(frozen=True)
class Schedule:
    recipe: Recipe
    steps: int
    early_steps: int
    exaggerations: tuple[float, float]  # early and late
    momenta: tuple[float, float]
    learning_rate: float | None  # None is automatic: unit_rate / exaggeration, times up to `boost` when late
    unit_rate: float
    boost: float
    rescale_rate: float  # for rescaling the whole embedding, once it expands; 0 for none
    patience: int  # iterations without a better KL, after early exaggeration, that end the run
    min_gradient: float

    @property
    def expansion(self) -> int:
        """The iteration from which the embedding expands."""
        return round(self.recipe.expansion_share * self.early_steps)

    @property
    def rescale_limits(self) -> tuple[float, float]:
        least, most = self.recipe.rescale_limits
        even = self.recipe.total_growth * RESCALE_EVERY / max(1, self.steps - self.expansion)
        return least, min(most, even)

    def exaggeration(self, step: int) -> float:
        early, late = self.exaggerations
        easing = self.recipe.easing_share * self.early_steps
        left = self.early_steps - step
        if left <= 0 or left >= easing:
            return late if left <= 0 else early
        return late * (early / late) ** ((left / easing) ** self.recipe.easing_power)

    def rate(self, step: int) -> float:
        ramp = self._ramp(step, self.recipe.boost_steps)
        return self.learning_rate or self.unit_rate / self.exaggeration(step) * (1 + (self.boost - 1) * ramp)

    def momentum(self, step: int) -> float:
        early, late = self.momenta
        cooling = min(MOST_COOLING_STEPS, self.recipe.cooling_share * self.steps)
        if step >= self.early_steps and self.steps - step <= cooling:
            return min(early, late)
        return early + (late - early) * (
            self._ramp(step, self.recipe.momentum_steps) if self.early_steps else 1
        )

    def _ramp(self, step: int, length: int) -> float:
        """Return 0 until the expansion, rising to 1 over that many iterations after it."""
        return min(1.0, max(0, step - self.expansion) / length)


def _decades(n: int) -> float:
    return max(0.0, math.log10(n / LARGE))


def _lengths(recipe: Recipe, params: TSNEParams, n: int) -> tuple[int, int]:
    """Return the iterations of the whole run and of its early exaggeration."""
    given = params.max_iter
    decades = 0.0 if given else _decades(n)
    steps = int(given or (recipe.steps if params.learning_rate == "auto" else FIXED_RATE_STEPS))
    early = min(
        MOST_EARLY_STEPS, int(recipe.early_share * steps) + int(recipe.early_steps_per_decade * decades)
    )
    steps += int(recipe.steps_per_decade * decades)
    if params.early_exaggeration_iter == "auto":
        return steps, early
    chosen = int(params.early_exaggeration_iter)
    expansion, chosen_expansion = (round(recipe.expansion_share * each) for each in (early, chosen))
    # By default, a chosen length does not eat into what follows.
    return steps if given else max(steps - expansion + chosen_expansion, steps - early + chosen), chosen


def _unit_rate(n: int, variant: str) -> float:
    """Return the automatic learning rate without exaggeration.

    A row of P sums to about 1/n and the gradient carries a 4, so n/4 takes a point to its neighbours' mean. A
    Gaussian's pull does not weaken with distance, so it gets less. Plain SNE's P is n times as large.
    """
    return {"tsne": n / 4, "symmetric_sne": n / 16, "sne": 1 / 16}[variant]


def _stiffness(params: TSNEParams) -> float:
    """Return 1 for plain t-SNE, and more where a lighter tail or a lasting exaggeration keeps the pull strong."""
    return max(1.0, dof_of(params.variant, params.dof)) * max(1.0, params.exaggeration)


def _boost(recipe: Recipe, params: TSNEParams, n: int) -> float:
    """Return the late rate's factor."""
    boost = recipe.boost + (LARGE_BOOST - recipe.boost) * min(1.0, _decades(n))
    slack = min(1.0, min(feasible_perplexities(params.perplexity, n, warn=False)) / SLACK_PERPLEXITY)
    return 1 + (boost - 1) * slack / _stiffness(params) ** 3


def _rescale_rate(recipe: Recipe, params: TSNEParams) -> float:
    """Return the rate of the steps in the logarithm of the embedding's size, in which t-SNE's KL curves by at most 2.

    With an exaggeration below 1 no size is best, and such steps would blow it up without end.
    """
    return recipe.rescale_rate / _stiffness(params) if params.exaggeration >= 1 else 0.0


def _momenta(recipe: Recipe, params: TSNEParams, n: int) -> Any:
    """Return the early and the late momentum. A Gaussian's springs never slacken, and would swing at the higher.

    A fixed rate above the automatic one gets as much more friction.
    """
    if not isinstance(params.momentum, str):
        return (params.momentum,) * 2 if isinstance(params.momentum, Real) else params.momentum
    momenta = EARLY_MOMENTUM, LATE_MOMENTUM if params.variant == "tsne" else EARLY_MOMENTUM
    if params.learning_rate == "auto":
        return momenta
    speedup = params.learning_rate / _unit_rate(n, params.variant)
    speedups = speedup * params.early_exaggeration, speedup * params.exaggeration / _boost(recipe, params, n)
    return [
        usual if each <= 1 else max(LEAST_MOMENTUM, 1 - (1 - usual) * each)
        for usual, each in zip(momenta, speedups, strict=True)
    ]


def _exaggerations(params: TSNEParams, follows_subsample: bool) -> tuple[float, float]:
    """Return the first exaggeration and the last. After a subsample, it goes on from where that stopped."""
    early, late = float(params.early_exaggeration), float(params.exaggeration)
    left = (1 - LINKED.expansion_share) ** LINKED.easing_power
    return late * (early / late) ** left if follows_subsample else early, late


def make_schedule(params: TSNEParams, n: int, recipe: Recipe) -> Schedule:
    """Return the schedule of a fit on n samples."""
    if recipe is LINKED and n > CROWDED:
        recipe = replace(
            recipe, rescale_limits=(0.0, recipe.rescale_limits[1] * (n / CROWDED) ** CROWDED_POWER)
        )
    steps, early_steps = _lengths(recipe, params, n)
    early, late = _momenta(recipe, params, n)
    automatic = params.learning_rate == "auto"
    return Schedule(
        recipe=recipe,
        steps=steps,
        early_steps=early_steps,
        exaggerations=_exaggerations(params, recipe is AFTER_SUBSAMPLE),
        momenta=(float(early), float(late)),
        learning_rate=None if automatic else float(params.learning_rate),
        unit_rate=_unit_rate(n, params.variant),
        boost=_boost(recipe, params, n),
        rescale_rate=_rescale_rate(recipe, params) if automatic else 0.0,
        patience=params.n_iter_without_progress,
        min_gradient=params.min_grad_norm,
    )


def resumed(cold: Schedule, effort: float, agreement: float) -> Schedule:
    """Return the schedule of a descent from anchors. Effort lengthens it, and agreement raises its exaggeration."""
    (least, most), late = RESUMED_SHARES, cold.exaggerations[1]
    steps = max(1, int(cold.steps * (least + (most - least) * effort)))
    return replace(
        cold,
        recipe=replace(cold.recipe, easing_share=1.0, expansion_share=0.2, boost_steps=20),
        steps=steps,
        early_steps=min(cold.early_steps, int(RESUMED_EARLY_SHARE * steps)),
        exaggerations=(RESUMED_EXAGGERATION**agreement * late, late),
    )
