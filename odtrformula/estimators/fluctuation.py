"""The intercept-only logistic fluctuation.

The initial fit is held as odds against the outcome, exp(-offset), so that shifting it by an
intercept needs no exponential for each row.
"""

import numpy as np

from odtrformula.core.arrays import Floats, Ints
from odtrformula.core.kernels import kernel

OFFSET_BOUND = 0.001


def offset_limits(outcome: Floats, weight: Floats) -> tuple[float, float]:
    """How near to 0 and to 1 an offset may come. `outcome` is on the unit scale, NaN if unseen.

    A clip flattens the fit beneath it, and with it double robustness. So it stays under the
    share of the mean that one event makes up, and far under a typical outcome.
    """

    def margin(distance: Floats) -> float:
        sizes = weight / weight.mean() * distance
        is_small = 2 * np.count_nonzero(sizes >= 0.1) <= (n_above := np.count_nonzero(sizes > 0))
        typical = float(np.median(sizes[sizes > 0])) if is_small and n_above else 1.0
        return max(min(OFFSET_BOUND, 1 / len(outcome)) * min(1.0, 10 * typical), 1e-15)

    return margin(outcome), 1 - margin(1 - outcome)


def to_odds(prediction: Floats, limits: tuple[float, float]) -> Floats:
    """The odds against each prediction, which is on the unit scale, clipped to be finite."""
    clipped = np.clip(prediction, *limits)
    return (1 - clipped) / clipped


def to_unit(values: Floats, bounds: tuple[float, float]) -> Floats:
    return (values - bounds[0]) / (bounds[1] - bounds[0])


def from_unit(values: Floats, bounds: tuple[float, float]) -> Floats:
    return bounds[0] + values * (bounds[1] - bounds[0])


@kernel
def shifted(odds: Floats, factor: Floats, arm: Ints, assignment: Floats) -> tuple[Floats, Floats]:
    """The fit at each row's own arm, and under the rule, where `factor` is exp(-intercept)."""
    own, under_rule = np.empty(len(arm)), np.zeros(len(arm))
    for i in range(len(arm)):
        own[i] = 1 / (1 + odds[i, arm[i]] * factor[i])
        for a in range(odds.shape[1]):
            under_rule[i] += assignment[i, a] / (1 + odds[i, a] * factor[i])
    return own, under_rule


@kernel
def fluctuate(outcome: Floats, odds: Floats, weight: Floats) -> float:
    """Solve sum(weight * (outcome - the fluctuated fit)) = 0 for the intercept.

    It is NaN where no row has weight, and infinite where the weighted mean outcome is 0 or 1,
    which is the limit of the likelihood. A mean of augmented outcomes can even lie beyond them.
    """
    ones = zeros = 0.0
    for i in range(len(outcome)):
        ones += weight[i] * outcome[i]
        zeros += weight[i] * (1 - outcome[i])
    crude = np.log(max(ones, 0.0)) - np.log(max(zeros, 0.0))
    if not np.isfinite(crude):
        return crude
    low, high = crude + np.log(odds.min()) - 1, crude + np.log(odds.max()) + 1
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


@kernel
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
