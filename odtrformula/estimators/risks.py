"""From fitted hazards to risks, and to an outcome for everyone, including the censored.

The augmented outcome is a doubly robust stand-in for the outcome that censoring hid. With it in the
outcome's place, the estimators treat a censored time as they do any other outcome.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, fields
from typing import Self

import numpy as np

from odtrformula.core.arrays import Floats, Ints, at_arm
from odtrformula.core.follow_up import COMPETING, EVENT, FollowUp, Measure
from odtrformula.core.limits import LEAST_PROBABILITY
from odtrformula.core.outcome import HazardRole
from odtrformula.estimators.exact_hazards import ExactHazards


@dataclass(frozen=True, eq=False)
class Risks:
    """What the fitted hazards say of each person's risk by the end of each period."""

    follow_up: FollowUp
    risk: Floats  # of the event by the end of each period, (rows, arms, periods)
    # At the row's own arm, that risk corrected by what was seen, (rows, periods). Its mean is
    # right if either the event's hazards or the censoring's are. It can leave [0, 1].
    augmented_risk: Floats
    uncensored_probability: Floats  # up to the horizon, (rows, arms); before any floor
    event_weight: Floats  # one over the chance of being uncensored when the row left
    prediction: Floats  # of the measure, (rows, arms), which serves as the outcome regression
    augmented_outcome: Floats  # the measure of `augmented_risk`, which stands in for the outcome

    @classmethod
    def of_periods(
        cls, follow_up: FollowUp, arm: Ints, hazards: Mapping[HazardRole, Floats], floor: float
    ) -> Self:
        """Compute the risks from hazards shaped (rows, arms, periods), with times rounded to those.

        `floor` is the least that the probability of being uncensored may be, when it is divided by.
        """
        event = hazards["outcome"]
        competing, censoring = hazards.get("competing"), hazards.get("censoring")
        event_free = 1 - event
        if competing is not None:
            event_free *= 1 - competing
            event = event if follow_up.endpoint.event_leads else event * (1 - competing)
        risk = event.copy()
        risk[..., 1:] *= event_free[..., :-1].cumprod(axis=-1)
        if censoring is None:
            uncensored = np.broadcast_to(1.0, event.shape)
        else:
            uncensored = (1 - censoring).cumprod(axis=-1)
        weight = 1 / np.maximum(at_arm(uncensored, arm), max(floor, LEAST_PROBABILITY))
        return cls._measured(
            follow_up,
            risk.cumsum(axis=-1, out=risk),
            _augmented(follow_up, at_arm(event, arm), 1 - at_arm(event_free, arm), weight),
            uncensored[..., -1].copy(),
            at_arm(weight, np.maximum(follow_up.period - 1, 0)),
        )

    @classmethod
    def _measured(
        cls, follow_up: FollowUp, risk: Floats, augmented: Floats, stayed: Floats, weight: Floats
    ) -> Self:
        """Add the measure at the horizon to risks by period, where times are rounded to those."""
        endpoint = follow_up.endpoint
        outcome = endpoint.of_risks(augmented)
        if endpoint.measure == "rmst":
            # The periods put each event at their middle. This gives it back its own time.
            late = follow_up.time - endpoint.middles[follow_up.period - 1]
            outcome = outcome + follow_up.had(EVENT) * weight * late
        return cls(follow_up, risk, augmented, stayed, weight, endpoint.of_risks(risk), outcome)

    @classmethod
    def at_times(
        cls, hazards: ExactHazards, times: Sequence[float], measure: Measure
    ) -> Iterator[Self]:
        """Yield the risks on the exact times, with each of these in turn as the horizon.

        Their `risk` and `augmented_risk` have a column for each of the times so far.
        """
        course = hazards.course(times)
        weights = hazards.weights(course)
        pairs = (course.risk, course.augmented_risk), (course.time_lost, course.augmented_time_lost)
        for at, time in enumerate(times):
            measured = [each[..., at] for each in pairs[measure == "rmst"]]
            whole = time if measure == "rmst" else 1
            yield cls(
                hazards.follow_up.until(time, measure),
                course.risk[..., : at + 1],
                course.augmented_risk[..., : at + 1],
                course.uncensored,
                weights[:, at].copy(),
                *(each.copy() if measure == "risk" else whole - each for each in measured),
            )

    @classmethod
    def read(cls, follow_up: FollowUp, stored: Callable[[str], Floats]) -> Self:
        """Rebuild stored risks, given a function that finds each field by its name."""
        return cls(follow_up, *(stored(each.name) for each in fields(cls)[1:]))

    def until(self, horizon: float, measure: Measure) -> Self:
        """Move the horizon to an earlier time, where times are rounded to periods.

        `uncensored_probability` remains that of the full horizon.
        """
        follow_up = self.follow_up.until(horizon, measure)
        # Within a period the risk is still that of the period before, and at the start it is zero.
        last = np.searchsorted(self.follow_up.endpoint.ends, follow_up.endpoint.ends, "right") - 1
        risk, augmented = (
            each[..., last] * (last >= 0) for each in (self.risk, self.augmented_risk)
        )
        stayed = self.uncensored_probability
        return self._measured(follow_up, risk, augmented, stayed, self.event_weight)

    def take(self, rows: Ints) -> Self:
        arrays = (getattr(self, each.name)[rows] for each in fields(self)[1:])
        return type(self)(self.follow_up.take(rows), *arrays)

    @property
    def weighted_outcome(self) -> Floats:
        """Each outcome weighted for censoring. It is for IPTW, which has no model of the event."""
        return self.follow_up.weighted_measure(self.event_weight)


def _augmented(follow_up: FollowUp, hazard: Floats, any_hazard: Floats, weight: Floats) -> Floats:
    """Return each person's augmented risk by every horizon h, shaped (rows, periods).

        F(h) + the sum over t <= h of Mj(t) - M(t) (F(h) - F(t)) / S(t)

    F is the fitted risk of the event, and S the fitted chance of no event of either kind. Mj(t) is
    the residual of the event's hazard and M(t) that of either kind, each weighted for censoring and
    zero when not at risk. The loop carries a corrected S forward, which gives the same sum without
    dividing by S, as that can be zero. All the arrays are at each person's own arm.
    """
    period, had_event = follow_up.period, follow_up.had(EVENT)
    had_any = had_event | follow_up.had(COMPETING)
    survival, increments = np.ones(len(period)), np.empty(hazard.shape)
    for t in range(hazard.shape[1]):
        at_risk, is_last = weight[:, t] * (period > t), period == t + 1
        increments[:, t] = hazard[:, t] * survival + at_risk * (
            (is_last & had_event) - hazard[:, t]
        )
        survival -= any_hazard[:, t] * survival + at_risk * ((is_last & had_any) - any_hazard[:, t])
    return increments.cumsum(axis=1)
