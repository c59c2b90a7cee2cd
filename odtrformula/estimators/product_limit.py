"""Unadjusted Kaplan-Meier and Aalen-Johansen curves, to describe a study and check its periods."""

import numpy as np

from odtrformula.core.arrays import Bools, Floats
from odtrformula.core.follow_up import CENSORED, FollowUp
from odtrformula.core.limits import FEW

# Censoring is heavy if the chance of being uncensored at the horizon is below the first of these,
# or is below the second while only a few people reach the horizon.
_FEW_LEFT, _MOST_LOST = 0.1, 0.5


def cumulative_incidence(
    time: Floats,
    has_event: Bools,
    has_any: Bools,
    weight: Floats,
    leaves_first: Bools | None = None,
) -> tuple[Floats, Floats]:
    """Return the distinct times, and the Aalen-Johansen risk of the event by each.

    `has_any` includes competing events. People are at risk at their own time, unless they are
    marked in `leaves_first`.
    """
    times, at = np.unique(time, return_inverse=True)
    at_risk = np.bincount(at, weight)[::-1].cumsum()[::-1]
    if leaves_first is not None:
        at_risk = at_risk - np.bincount(at, weight * leaves_first)
    hazard, any_hazard = (
        np.bincount(at, weight * each) / at_risk.clip(1e-300) for each in (has_event, has_any)
    )
    return times, (np.append(1, (1 - any_hazard[:-1]).cumprod()) * hazard).cumsum()


def risk_by(horizon: float, times: Floats, risks: Floats) -> float:
    """Read the risk at `horizon` off a curve from `cumulative_incidence`."""
    return float(np.append(0, risks)[np.searchsorted(times, horizon, side="right")])


def censoring_curve(time: Floats, is_censored: Bools, weight: Floats) -> tuple[Floats, Floats]:
    """Return the reverse Kaplan-Meier curve, in which an event comes before censoring at a tie."""
    return cumulative_incidence(time, is_censored, is_censored, weight, ~is_censored)


def few_remain(follow_up: FollowUp, weight: Floats) -> tuple[int, float] | None:
    """If censoring is heavy, return how many reach the horizon and the chance of no censoring."""
    horizon, is_censored = follow_up.endpoint.horizon, follow_up.had(CENSORED)
    if not is_censored.any():
        return None
    kept = 1 - risk_by(horizon, *censoring_curve(follow_up.time, is_censored, weight))
    n_left = int((follow_up.time >= horizon).sum())
    return (n_left, kept) if kept < _FEW_LEFT or (n_left < FEW and kept < _MOST_LOST) else None
