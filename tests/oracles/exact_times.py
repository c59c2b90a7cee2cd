"""Censored times kept exact, with one stage or two, in plain NumPy and with none of the package.

The package integrates over censoring. This uses the other form of the same score, which sums the
residuals of the events' hazards, and it solves each jump of the baseline by bisection.
"""

from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq
from scipy.special import expit

CENSORED, EVENT, COMPETING, ONWARD = range(4)
RANK = np.array([3, 0, 1, 2])  # by status, who leaves first at a tie
FLOOR = 0.01


class Stage(NamedTuple):
    """Those who go through one stage. `start` is -1 at the first."""

    arm: np.ndarray
    start: np.ndarray
    time: np.ndarray
    status: np.ndarray
    weight: np.ndarray
    trains: np.ndarray  # who is in the training set

    @property
    def clock(self):
        return np.where(self.time == self.start, -0.5, self.time)

    def entered_by(self, clock):
        return (self.start < clock) | (clock < 0)

    def outlasts(self, clock, status):
        is_later = RANK[self.status] > RANK[status]
        return (self.clock > clock) | ((self.clock == clock) & is_later)


def logistic(X, y, weight):
    slopes = np.zeros(X.shape[1])
    for _ in range(25):
        p = expit(X @ slopes)
        slopes += np.linalg.solve(X.T * (weight * p * (1 - p)) @ X, X.T @ (weight * (y - p)))
    return slopes


def rates(stage, status, design, ends):
    """Each person's rate, (arms, rows, periods), by logistic regression on person-periods."""
    periods, middles = np.arange(len(ends)), ends - np.diff(ends, prepend=0) / 2
    own = np.searchsorted(ends, stage.clock)[:, None]
    hit = (stage.status == status)[:, None] & (own == periods)
    if status == CENSORED:
        at_risk = middles < stage.time[:, None]
    else:
        is_censored = (stage.status == CENSORED)[:, None]
        at_risk = np.where(is_censored, middles <= stage.time[:, None], periods <= own)
        at_risk &= ~((RANK[stage.status] < RANK[status])[:, None] & (own == periods))
    at_risk &= (middles > stage.start[:, None]) & (stage.clock >= 0)[:, None]
    if ends[0] == 0 and (stage.start >= 0).all():
        at_risk[:, 0] = stage.outlasts(-0.5, status)
    at_risk, hit = (at_risk | hit) & stage.trains[:, None], hit & stage.trains[:, None]
    fitted = hit.any(axis=0) & (at_risk & ~hit).any(axis=0)
    person, period = np.nonzero(at_risk[:, fitted])
    X = np.column_stack([np.eye(fitted.sum())[period], design(stage.arm)[person]])
    found = logistic(X, hit[:, fitted][person, period], stage.weight[person])
    hazard = np.tile(1.0 * hit.any(axis=0), (2, len(stage.arm), 1))
    for arm in (0, 1):
        linear = design(0 * stage.arm + arm) @ found[fitted.sum() :]
        hazard[arm][:, fitted] = expit(linear[:, None] + found[: fitted.sum()])
    return -np.log1p(-hazard.clip(1e-6, 1 - 1e-6))


def jump(rate, weight, spared):
    """Kalbfleisch and Prentice's jump, for those who left and the summed rates of the rest."""

    def excess(log_size):
        return (weight * rate / np.expm1(np.minimum(rate * np.exp(log_size), 500))).sum() - spared

    return np.exp(brentq(excess, -30, 30, xtol=1e-12)) if spared else np.inf


def hazards(stage, designs, ends, arm, for_others):
    """List one arm's jumps in order, as a time, a status, a size and everyone's hazard."""
    found, members = [], stage.trains & (stage.arm == arm)
    for status, design in designs.items():
        by_period = rates(stage, status, design, ends)[arm]
        hits = members & (stage.status == status) & (stage.time < ends[-1])
        for clock in np.unique(stage.clock[hits]):
            rate, left = by_period[:, np.searchsorted(ends, clock)], hits & (stage.clock == clock)
            rest = members & stage.entered_by(clock) & stage.outlasts(clock, status)
            weighted = stage.weight * rate
            one_more = weighted[left].mean() / left.sum() * (for_others and status == CENSORED)
            size = jump(rate[left], stage.weight[left], weighted[rest].sum() + one_more)
            found.append((clock, status, size, -np.expm1(-rate * size) * stage.entered_by(clock)))
    return sorted(found, key=lambda each: (each[0], RANK[each[1]]))


def inverse_uncensored(stage, jumps, clock=np.inf):
    """One over the chance of no censoring before this time, or before an earlier exit."""
    stayed = np.ones(len(stage.arm))
    for at, status, _, hazard in jumps:
        if status == CENSORED and at < clock:
            stayed *= 1 - hazard * (stage.clock > at)
    return 1 / np.maximum(stayed, FLOOR)


def predicted_and_augmented(stage, jumps, worth):
    """The mean of `worth(time of the event)`, which is 0 with none, and its augmented outcome."""
    future, after_exit, correction = np.zeros((3, len(stage.arm)))
    for clock, status, _, hazard in reversed([each for each in jumps if each[1] != CENSORED]):
        change = hazard * ((status == EVENT) * worth(np.maximum(clock, stage.start)) - future)
        at_risk = stage.outlasts(clock, status) | (
            (stage.clock == clock) & (stage.status == status)
        )
        correction -= at_risk * change * inverse_uncensored(stage, jumps, clock)
        future = future + change
        after_exit = np.where(at_risk, after_exit, future)
    seen = (stage.status == EVENT) * worth(stage.time)
    correction += (
        (stage.status != CENSORED) * (seen - after_exit) * inverse_uncensored(stage, jumps)
    )
    return future, future + correction
