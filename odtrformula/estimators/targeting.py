"""The intercept-only logistic fluctuation.

The initial fit is held as odds against the outcome, exp(-offset), so that shifting it by an
intercept needs no exponential for each row.
"""

import numpy as np
from numba import njit

from odtrformula.arrays import Floats, Ints

OFFSET_BOUND = 0.001
_WIDEST_OFFSET = float(np.log(1 / OFFSET_BOUND))

_kernel = njit(cache=True, nogil=True, error_model="numpy", fastmath={"reassoc"})


def to_odds(prediction: Floats, bounds: tuple[float, float]) -> Floats:
    """The odds against each prediction on the outcome's unit scale, clipped to be finite."""
    chance = np.clip(to_unit(prediction, bounds), OFFSET_BOUND, 1 - OFFSET_BOUND)
    return (1 - chance) / chance


def to_unit(values: Floats, bounds: tuple[float, float]) -> Floats:
    return (values - bounds[0]) / (bounds[1] - bounds[0])


def from_unit(values: Floats, bounds: tuple[float, float]) -> Floats:
    return bounds[0] + values * (bounds[1] - bounds[0])


def shift(odds: Floats, intercept: Floats | float) -> Floats:
    """The fluctuated fit, on the unit scale."""
    return 1 / (1 + odds * np.exp(-intercept))


@_kernel
def fluctuate(outcome: Floats, odds: Floats, weight: Floats) -> float:
    """Solve sum(weight * (outcome - shift(odds, intercept))) = 0 for the intercept.

    It is NaN where no row has weight, and infinite where every weighted outcome is 0 or every
    one is 1, which is the limit of the likelihood.
    """
    ones = zeros = 0.0
    for i in range(len(outcome)):
        ones += weight[i] * outcome[i]
        zeros += weight[i] * (1 - outcome[i])
    crude = np.log(ones) - np.log(zeros)
    if not np.isfinite(crude):
        return crude
    low, high = crude - _WIDEST_OFFSET, crude + _WIDEST_OFFSET
    intercept = min(max(0.0, low), high)
    for _ in range(100):
        factor, total, slope = np.exp(-intercept), 0.0, 0.0
        for i in range(len(outcome)):
            fitted = 1 / (1 + odds[i] * factor)
            total += weight[i] * fitted
            slope += weight[i] * fitted * (1 - fitted)
        low, high = (intercept, high) if total < ones else (low, intercept)
        step = (ones - total) / slope
        if abs(step) < 1e-7:
            return intercept + step
        # Newton's method can overshoot on a flat logistic tail; bisection cannot.
        intercept = intercept + step if low < intercept + step < high else (low + high) / 2
    return intercept


@_kernel
def targeted_totals(
    outcome: Floats, odds: Floats, arm: Ints, weight: Floats, inverse: Floats, assignment: Floats
) -> Floats:
    """Target each of many rules on these rows, and sum its weighted fit on the unit scale.

    `odds` is (rows, arms) and `assignment` is (rows, arms, rules). `inverse` is a follower's
    weight in the fluctuation.
    """
    n_rows, n_arms, n_rules = assignment.shape
    factors, own_odds, clever = np.ones(n_rules), np.empty(n_rows), np.empty(n_rows)
    for i in range(n_rows):
        own_odds[i] = odds[i, arm[i]]
    for rule in range(n_rules):
        for i in range(n_rows):
            clever[i] = inverse[i] * assignment[i, arm[i], rule]
        intercept = fluctuate(outcome, own_odds, clever)
        if not np.isnan(intercept):
            factors[rule] = np.exp(-intercept)
    totals = np.zeros(n_rules)
    for i in range(n_rows):
        for a in range(n_arms):
            for rule in range(n_rules):
                fitted = 1 / (1 + odds[i, a] * factors[rule])
                totals[rule] += weight[i] * assignment[i, a, rule] * fitted
    return totals
