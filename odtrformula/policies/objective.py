"""What a learned rule seeks, and how gains become arms."""

import functools
from dataclasses import dataclass

import numpy as np

from odtrformula.core.arrays import Bools, Floats, Ints


@dataclass(frozen=True)
class Objective:
    """What counts as a gain. Differences within `tolerance` are ties, which the control wins."""

    sign: float  # -1 where lower is better
    cost: tuple[float, ...]  # by arm
    tolerance: float
    budget: float | None = None
    min_propensity: float | None = None
    metalearner: str = "blip"
    risk: str = "mse"
    largest_blip: float = np.inf

    @property
    def n_arms(self) -> int:
        return len(self.cost)

    def gains(self, blips: Floats) -> Floats:
        """Net gains over the control, from blips shaped (rows, arms, ...)."""
        return self.sign * blips - np.reshape(self.cost, (-1, *[1] * (blips.ndim - 2)))

    def advantages(self, pseudo_outcomes: Floats) -> Floats:
        """How much each arm beats the row's worst: its weight in weighted classification."""
        gains = self.gains(pseudo_outcomes)
        return gains - gains.min(axis=1, keepdims=True)

    def allowed(self, propensity: Floats | None, offered: Bools | None = None) -> Bools | None:
        """Offered arms at or above `min_propensity`; failing any, the likeliest. None for all."""
        if self.min_propensity is None or propensity is None:
            return offered
        if offered is not None:
            propensity = np.where(offered, propensity, -1)
        return propensity >= np.minimum(self.min_propensity, propensity.max(axis=1, keepdims=True))


def best_arm(preference: Floats, allowed: Bools | None, tolerance: float) -> Ints:
    """The first of the best allowed arms, which run along axis 1."""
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
    """From (rows, rules) to (rows, arms, rules)."""
    return (arm[:, None] == np.arange(n_arms)[:, None]).astype(float)
