"""The intercept-only logistic fluctuation."""

import numpy as np
from scipy.special import expit, logit

from odtrformula.arrays import Floats

OFFSET_BOUND = 0.001


def to_offset(prediction: Floats, bounds: tuple[float, float]) -> Floats:
    """Logits of predictions on the outcome's unit scale, clipped so that each is finite."""
    return logit(np.clip(to_unit(prediction, bounds), OFFSET_BOUND, 1 - OFFSET_BOUND))


def to_unit(values: Floats, bounds: tuple[float, float]) -> Floats:
    return (values - bounds[0]) / (bounds[1] - bounds[0])


def from_unit(values: Floats, bounds: tuple[float, float]) -> Floats:
    return bounds[0] + values * (bounds[1] - bounds[0])


def fluctuate(outcome: Floats, offset: Floats, weights: Floats) -> Floats:
    """Solve sum(weights * (outcome - expit(offset + intercept))) = 0 for each column of weights.

    The intercept is NaN where no row has weight, and infinite where every weighted outcome is 0
    or every one is 1, which is the limit of the likelihood.
    """
    total = weights.sum(axis=0)
    ones, zeros = outcome @ weights, (1 - outcome) @ weights
    with np.errstate(divide="ignore", invalid="ignore"):
        intercept = np.log(ones) - np.log(zeros)
    regular = np.isfinite(intercept)
    if not regular.any():
        return intercept
    weights, mean = weights[:, regular] / total[regular], ones[regular] / total[regular]
    low, high = intercept[regular] - offset.max(), intercept[regular] - offset.min()
    guess = np.clip(0.0, low, high)
    odds = np.exp(-offset)[:, None]
    for _ in range(100):
        fitted = 1 / (1 + odds * np.exp(-guess))
        weighted = weights * fitted
        score = mean - weighted.sum(axis=0)
        low, high = np.where(score > 0, guess, low), np.where(score < 0, guess, high)
        slope = np.einsum("rc,rc->c", weighted, 1 - fitted)
        newton = guess + score / np.maximum(slope, 1e-300)
        # Newton's method can overshoot on a flat logistic tail; bisection cannot.
        inside = (newton >= low) & (newton <= high)
        step = np.where(inside, newton, (low + high) / 2) - guess
        guess = guess + step
        if (np.abs(step) < np.where(inside, 1e-7, 1e-13)).all():
            break
    intercept[regular] = guess
    return intercept


def targeted_values(
    outcome: Floats, offset: Floats, arm_offset: Floats, clever: Floats, assignment: Floats
) -> Floats:
    """Each row's targeted mean under each of many rules, on the unit scale.

    `offset` is (rows, arms), `clever` is (rows, rules) and `assignment` is (rows, arms, rules).
    """
    intercept = fluctuate(outcome, arm_offset, clever)
    intercept[np.isnan(intercept)] = 0
    return (expit(offset[:, :, None] + intercept) * assignment).sum(axis=1)
