"""TMLE's fluctuation: a weighted logistic intercept, with the initial fit as its offset.

The initial fit is held as the odds against the outcome, exp(-offset). The fluctuated fit is then 1
/ (1 + odds * exp(-intercept)), which needs no exponential for each row.
"""

import numpy as np

from odtrformula.core.arrays import Floats, Ints
from odtrformula.core.kernels import kernel

# A prediction of 0 or 1 has no logit, so it is clipped. The margin is never wider than this.
OFFSET_BOUND = 0.001
_LEAST_MARGIN = 1e-15  # much less, and 1 minus the margin would round to 1
# If the median outcome is nearer than this to a bound, the margin there shrinks in proportion.
_SMALL_OUTCOME = 0.1
# Newton's method converges quadratically, so the error after so small a step is negligible.
_TOLERANCE = 1e-7
_MAX_ITERATIONS = 100  # enough for bisection alone


def offset_limits(outcome: Floats, weight: Floats) -> tuple[float, float]:
    """Return the limits that predictions are clipped to. `outcome` is from 0 to 1, NaN if unseen.

    Clipping flattens the fit beyond the limit, which spoils double robustness. So the margin is at
    most 1 / n, which is what one event adds to the mean, and is far below a typical outcome.
    """

    def margin(distance: Floats) -> float:
        sizes = weight / weight.mean() * distance
        widest, n_positive = min(OFFSET_BOUND, 1 / len(outcome)), np.count_nonzero(sizes > 0)
        # Counting first spares most outcomes the cost of a median.
        if n_positive and 2 * np.count_nonzero(sizes >= _SMALL_OUTCOME) <= n_positive:
            widest *= min(1.0, float(np.median(sizes[sizes > 0])) * (1 / _SMALL_OUTCOME))
        return max(widest, _LEAST_MARGIN)

    return margin(outcome), 1 - margin(1 - outcome)


def to_odds(prediction: Floats, limits: tuple[float, float]) -> Floats:
    """Clip predictions on the unit scale to `limits`, and return the odds against each."""
    clipped = np.clip(prediction, *limits)
    return (1 - clipped) / clipped


def to_unit(values: Floats, bounds: tuple[float, float]) -> Floats:
    return (values - bounds[0]) / (bounds[1] - bounds[0])


def from_unit(values: Floats, bounds: tuple[float, float]) -> Floats:
    return bounds[0] + values * (bounds[1] - bounds[0])


@kernel
def shifted(odds: Floats, factor: Floats, arm: Ints, assignment: Floats) -> tuple[Floats, Floats]:
    """Return the fluctuated fit at each row's own arm, and under the rule.

    `odds` and `assignment` are (rows, arms), and `factor` is each row's exp(-intercept).
    """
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
    # The intercept lies between those that would be right if every row had the least or most odds.
    low, high = crude + np.log(odds.min()) - 1, crude + np.log(odds.max()) + 1
    intercept = min(max(0.0, low), high)
    for _ in range(_MAX_ITERATIONS):
        factor, total, slope = np.exp(-intercept), 0.0, 0.0
        for i in range(len(outcome)):
            fitted = 1 / (1 + odds[i] * factor)
            total += weight[i] * fitted
            slope += weight[i] * fitted * (1 - fitted)
        low, high = (intercept, high) if total < ones else (low, intercept)
        step = (ones - total) / slope
        if abs(step) < _TOLERANCE:
            return intercept + step
        # Newton's method can overshoot on a flat logistic tail; bisection cannot.
        intercept = intercept + step if low < intercept + step < high else (low + high) / 2
    return intercept


@kernel
def targeted_totals(
    outcome: Floats, odds: Floats, arm: Ints, weight: Floats, inverse: Floats, assignment: Floats
) -> Floats:
    """Target each of many rules on these rows, and sum each one's weighted fit on the unit scale.

    This is for choosing among candidate rules by TMLE. `odds` is (rows, arms), and `assignment` is
    (rows, arms, rules). `inverse` is each row's weight in the fluctuation, if it follows the rule.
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
