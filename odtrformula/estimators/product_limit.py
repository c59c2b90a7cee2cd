"""Kaplan-Meier and Aalen-Johansen, unadjusted: for describing a study, and checking its periods."""

import numpy as np

from odtrformula.core.arrays import Bools, Floats
from odtrformula.core.follow_up import CENSORED, FollowUp
from odtrformula.core.limits import FEW

_FEW_LEFT = 0.1  # the chance of being uncensored at the horizon


def cumulative_incidence(
    time: Floats,
    has_event: Bools,
    has_any: Bools,
    weight: Floats,
    leaves_first: Bools | None = None,
) -> tuple[Floats, Floats]:
    """The distinct times, and the event's risk by each. `has_any` includes competing events.

    Everyone is at risk at their own time, but for those in `leaves_first`.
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
    return float(np.append(0, risks)[np.searchsorted(times, horizon, side="right")])


def censoring_curve(time: Floats, is_censored: Bools, weight: Floats) -> tuple[Floats, Floats]:
    """The reverse Kaplan-Meier. An event at a time comes before any censoring at it."""
    return cumulative_incidence(time, is_censored, is_censored, weight, ~is_censored)


def few_remain(follow_up: FollowUp, weight: Floats) -> tuple[int, float] | None:
    """If censoring leaves too few: how many reach the horizon, and the chance of no censoring."""
    horizon, is_censored = follow_up.endpoint.horizon, follow_up.had(CENSORED)
    if not is_censored.any():
        return None
    kept = 1 - risk_by(horizon, *censoring_curve(follow_up.time, is_censored, weight))
    n_left = int((follow_up.time >= horizon).sum())
    return (n_left, kept) if kept < _FEW_LEFT or (n_left < FEW and kept < 0.5) else None
