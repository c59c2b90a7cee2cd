"""What a learned rule seeks, and how gains become arms."""

import functools
from dataclasses import dataclass

import numpy as np

from odtrformula.core.arrays import Bools, Floats, Ints


@dataclass(frozen=True)
class Objective:
    """What a rule maximises, under which constraints, and how its learners are weighted.

    Gains that differ by no more than `tolerance` are tied, and the control wins a tie.
    """

    sign: float  # -1 where lower is better
    cost: tuple[float, ...]  # by arm
    tolerance: float
    budget: float | None = None  # the largest share of people who may be treated
    min_propensity: float | None = None
    metalearner: str = "blip"
    risk: str = "mse"
    largest_blip: float = np.inf  # an ensemble's blips are clipped to this size

    @property
    def n_arms(self) -> int:
        return len(self.cost)

    def gains(self, blips: Floats) -> Floats:
        """Return sign * blip - cost, from blips shaped (rows, arms, ...)."""
        return self.sign * blips - np.reshape(self.cost, (-1, *[1] * (blips.ndim - 2)))

    def advantages(self, pseudo_outcomes: Floats) -> Floats:
        """Return how much each arm beats the row's worst, which is its weight as a class."""
        gains = self.gains(pseudo_outcomes)
        return gains - gains.min(axis=1, keepdims=True)

    def allowed(self, propensity: Floats | None, offered: Bools | None = None) -> Bools | None:
        """Return the arms that a rule may give each row, or None if it may give any.

        They are the offered arms whose propensity is at least `min_propensity`. Someone with no
        such arm is allowed the likeliest one.
        """
        if self.min_propensity is None or propensity is None:
            return offered
        if offered is not None:
            propensity = np.where(offered, propensity, -1)
        return propensity >= np.minimum(self.min_propensity, propensity.max(axis=1, keepdims=True))


def best_arm(preference: Floats, allowed: Bools | None, tolerance: float) -> Ints:
    """Return the first allowed arm within `tolerance` of the best. Arms run along axis 1."""
    if allowed is not None:
        mask = allowed.reshape(allowed.shape + (1,) * (preference.ndim - 2))
        preference = np.where(mask, preference, -np.inf)
    by_arm = preference.swapaxes(0, 1)  # NumPy reduces a short last axis slowly
    bar = functools.reduce(np.maximum, by_arm) - tolerance
    arm, undecided = np.zeros(bar.shape, dtype=np.intp), np.ones(bar.shape, dtype=bool)
    for each in by_arm[:-1]:
        undecided &= each < bar
        arm += undecided
    return arm


def indicators(arm: Ints, n_arms: int) -> Floats:
    """Turn arms shaped (rows, rules) into indicators shaped (rows, arms, rules)."""
    return (arm[:, None] == np.arange(n_arms)[:, None]).astype(float)
