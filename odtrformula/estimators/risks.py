"""From fitted hazards to risks, and to an outcome for everyone, including the censored.

The augmented outcome is a doubly robust stand-in for the outcome that censoring hid. With it in the
outcome's place, the estimators treat a censored time as they do any other outcome.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Self

import numpy as np

from odtrformula.core.arrays import Floats, Ints, at_arm
from odtrformula.core.follow_up import COMPETING, EVENT, FollowUp, Measure
from odtrformula.core.outcome import HazardRole, Outcome, TimeToEvent

_TINY = 1e-12  # keeps a weight finite where the user has set no floor


@dataclass(frozen=True, eq=False)
class Risks:
    """What the fitted hazards say of each person's risk, period by period."""

    follow_up: FollowUp
    risk: Floats  # of the event by the end of each period, (rows, arms, periods)
    # At the row's own arm, that risk corrected by what was seen, (rows, periods). Its mean is
    # right if either the event's hazards or the censoring's are. It can leave [0, 1].
    augmented_risk: Floats
    uncensored_probability: Floats  # through the last period, (rows, arms); before any floor
    event_weight: Floats  # one over the chance of being uncensored in the row's last period

    @classmethod
    def of(
        cls, outcome: Outcome, arm: Ints, hazards: Mapping[HazardRole, Floats], floor: float
    ) -> Self | None:
        """Compute the risks from hazards shaped (rows, arms, periods), or None if there is no time.

        `floor` is the least that the probability of being uncensored may be, when it is divided by.
        """
        if not (isinstance(outcome, TimeToEvent) and outcome.hazards):
            return None
        follow_up, event = outcome.follow_up, hazards["outcome"]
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
        weight = 1 / np.maximum(at_arm(uncensored, arm), max(floor, _TINY))
        return cls(
            follow_up,
            risk.cumsum(axis=-1, out=risk),
            _augmented(follow_up, at_arm(event, arm), 1 - at_arm(event_free, arm), weight),
            uncensored[..., -1].copy(),
            at_arm(weight, np.maximum(follow_up.period - 1, 0)),
        )

    @classmethod
    def read(cls, outcome: Outcome, stored: Callable[[str], Floats]) -> Self | None:
        """Rebuild stored risks, given a function that finds each field by its name.

        The result is None unless the outcome has hazards.
        """
        if not (isinstance(outcome, TimeToEvent) and outcome.hazards):
            return None
        return cls(outcome.follow_up, *(stored(each.name) for each in fields(cls)[1:]))

    def until(self, n_periods: int, measure: Measure) -> Self:
        """Move the horizon to the end of an earlier period, as for one point of a curve.

        `uncensored_probability` remains that of the full horizon.
        """
        return replace(
            self,
            follow_up=self.follow_up.until(n_periods, measure),
            risk=self.risk[..., :n_periods],
            augmented_risk=self.augmented_risk[..., :n_periods],
        )

    @property
    def prediction(self) -> Floats:
        """The predicted measure, (rows, arms), which serves as the outcome regression."""
        return self.follow_up.endpoint.of_risks(self.risk)

    @cached_property
    def augmented_outcome(self) -> Floats:
        """Each person's measure from their augmented risk, which stands in for their outcome."""
        follow_up, endpoint = self.follow_up, self.follow_up.endpoint
        outcome = endpoint.of_risks(self.augmented_risk)
        if endpoint.measure != "rmst":
            return outcome
        # The periods put each event at their middle. This gives it back its own time.
        late = follow_up.time - endpoint.middles[follow_up.period - 1]
        return outcome + follow_up.had(EVENT) * self.event_weight * late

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
