"""A learned rule, on arrays: from its learners' opinions to assignment probabilities."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from odtrformula.arrays import Bools, Floats
from odtrformula.crossfit.budget import Cut
from odtrformula.crossfit.candidates import Candidate

VOTE_TOLERANCE = 1e-6


@dataclass(frozen=True)
class Objective:
    """What counts as a gain. Differences within `tolerance` are ties, which the control wins."""

    sign: float  # -1 where lower is better
    cost: tuple[float, ...]  # by arm
    tolerance: float

    @property
    def n_arms(self) -> int:
        return len(self.cost)

    def gains(self, blips: Floats) -> Floats:
        """Net gains over the control, from blips shaped (rows, arms, ...)."""
        return self.sign * blips - np.reshape(self.cost, (-1, *[1] * (blips.ndim - 2)))


def allowed_arms(propensity: Floats, floor: float) -> Bools:
    """Arms at or above the floor; failing any, the likeliest."""
    return propensity >= np.minimum(floor, propensity.max(axis=1, keepdims=True))


def choose(preference: Floats, allowed: Bools | None, tolerance: float) -> Floats:
    """Indicators of the first of the best allowed arms, along axis 1."""
    if allowed is not None:
        mask = allowed.reshape(allowed.shape + (1,) * (preference.ndim - 2))
        preference = np.where(mask, preference, -np.inf)
    bar = preference.max(axis=1) - tolerance
    chosen, undecided = np.empty(preference.shape), np.ones(bar.shape, dtype=bool)
    for arm in range(preference.shape[1]):
        chosen[:, arm] = wins = undecided & (preference[:, arm] >= bar)
        undecided &= ~wins
    return chosen


def best_gain(gains: Floats, allowed: Bools | None) -> Floats:
    """Each row's gain from its best active arm; infinite where the choice is forced."""
    if allowed is None:
        return gains[:, 1:].max(axis=1)
    best = np.where(allowed[:, 1:], gains[:, 1:], -np.inf).max(axis=1)
    return np.where(allowed[:, 0], best, np.inf)


def ration(gains: Floats, allowed: Bools | None, cut: Cut) -> Floats:
    """Assignment probabilities when only those past the cut get their best active arm."""
    treated = cut.chance(best_gain(gains, allowed))[:, None]
    active = choose(gains[:, 1:], None if allowed is None else allowed[:, 1:], cut.tolerance)
    return np.column_stack([1 - treated, treated * active])


def opinion(candidate: Candidate, model: list[Any], X: Floats, n_arms: int) -> Floats:
    """(rows, arms): a regressor's blips, with 0 for the control, or a classifier's odds."""
    if candidate.is_classifier:
        return candidate.predict_classes(model, X, n_arms)
    blips = np.zeros((len(X), n_arms))
    for arm, fit in enumerate(model, 1):
        blips[:, arm] = candidate.predict(fit, X)
    return blips


def votes(
    candidates: Sequence[Candidate], opinions: Floats, objective: Objective, allowed: Bools | None
) -> Floats:
    """Each learner's own rule, from opinions shaped (rows, arms, learners)."""
    ballots = [
        choose(opinions[:, :, at], allowed, VOTE_TOLERANCE)
        if candidate.is_classifier
        else choose(objective.gains(opinions[:, :, at]), allowed, objective.tolerance)
        for at, candidate in enumerate(candidates)
    ]
    return np.stack(ballots, axis=2)


@dataclass(frozen=True)
class EnsemblePolicy:
    """The learners with weight, fitted."""

    candidates: tuple[Candidate, ...]
    models: tuple[list[Any], ...]
    weights: Floats
    objective: Objective
    by_vote: bool
    cut: Cut | None = None

    @property
    def has_blip(self) -> bool:
        return not any(candidate.is_classifier for candidate in self.candidates)

    def opinions(self, matrices: Any) -> Floats:
        """`matrices` is indexed as the library's are, each (rows, columns)."""
        each = [
            opinion(candidate, model, matrices[candidate.matrix], self.objective.n_arms)
            for candidate, model in zip(self.candidates, self.models, strict=True)
        ]
        return np.stack(each, axis=2)

    def blips(self, opinions: Floats) -> Floats:
        return np.einsum("ral,l->ra", opinions, self.weights)

    def assign(self, opinions: Floats, allowed: Bools | None) -> Floats:
        if self.by_vote or not self.has_blip:
            tally = votes(self.candidates, opinions, self.objective, allowed) @ self.weights
            return choose(tally, allowed, VOTE_TOLERANCE)
        gains = self.objective.gains(self.blips(opinions))
        if self.cut is None:
            return choose(gains, allowed, self.objective.tolerance)
        return ration(gains, allowed, self.cut)
