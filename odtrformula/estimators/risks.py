"""From fitted hazards to risks, and to an outcome for everyone, the censored included."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Self

import numpy as np

from odtrformula.core.arrays import Floats, Ints, at_arm
from odtrformula.core.follow_up import COMPETING, EVENT, FollowUp, Measure
from odtrformula.core.outcome import HazardRole, Outcome, TimeToEvent

_TINY = 1e-12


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
        """From the outcome's hazards, each (rows, arms, periods). None unless it is a time."""
        if not isinstance(outcome, TimeToEvent):
            return None
        follow_up, event = outcome.follow_up, hazards["outcome"]
        competing, censoring = hazards.get("competing"), hazards.get("censoring")
        staying = 1 - event
        if competing is not None:
            staying *= 1 - competing
            event = event if follow_up.endpoint.event_leads else event * (1 - competing)
        risk = event.copy()
        risk[..., 1:] *= staying[..., :-1].cumprod(axis=-1)
        if censoring is None:
            uncensored = np.broadcast_to(1.0, event.shape)
        else:
            uncensored = (1 - censoring).cumprod(axis=-1)
        weight = 1 / np.maximum(at_arm(uncensored, arm), max(floor, _TINY))
        return cls(
            follow_up,
            risk.cumsum(axis=-1, out=risk),
            _augmented(follow_up, at_arm(event, arm), 1 - at_arm(staying, arm), weight),
            uncensored[..., -1].copy(),
            at_arm(weight, np.maximum(follow_up.period - 1, 0)),
        )

    @classmethod
    def read(cls, outcome: Outcome, stored: Callable[[str], Floats]) -> Self | None:
        """From a function that gives each field by its name. None unless the outcome is a time."""
        if not isinstance(outcome, TimeToEvent):
            return None
        return cls(outcome.follow_up, *(stored(each.name) for each in fields(cls)[1:]))

    def until(self, n_periods: int, measure: Measure) -> Self:
        return replace(
            self,
            follow_up=self.follow_up.until(n_periods, measure),
            risk=self.risk[..., :n_periods],
            augmented_risk=self.augmented_risk[..., :n_periods],
        )

    @property
    def prediction(self) -> Floats:
        return self.follow_up.endpoint.of_risks(self.risk)

    @cached_property
    def augmented_outcome(self) -> Floats:
        follow_up, endpoint = self.follow_up, self.follow_up.endpoint
        outcome = endpoint.of_risks(self.augmented_risk)
        if endpoint.measure != "rmst":
            return outcome
        # The periods put each event at their middle. This gives it back its own time.
        late = follow_up.time - endpoint.middles[follow_up.period - 1]
        return outcome + follow_up.had(EVENT) * self.event_weight * late

    @property
    def weighted_outcome(self) -> Floats:
        """For IPTW, which uses no model of the event."""
        return self.follow_up.weighted_measure(self.event_weight)


def _augmented(follow_up: FollowUp, hazard: Floats, any_hazard: Floats, weight: Floats) -> Floats:
    """F(h) + the sum over t <= h of Mj(t) - M(t) (F(h) - F(t)) / S(t), for every h.

    M is a weighted residual: Mj of the event, and M of any ending. Carrying the sum forward, as
    a corrected survival, needs no division by S, which can be zero.
    """
    period, had_event = follow_up.period, follow_up.had(EVENT)
    had_any = had_event | follow_up.had(COMPETING)
    survival, steps = np.ones(len(period)), np.empty(hazard.shape)
    for t in range(hazard.shape[1]):
        at_risk, is_last = weight[:, t] * (period > t), period == t + 1
        steps[:, t] = hazard[:, t] * survival + at_risk * ((is_last & had_event) - hazard[:, t])
        survival -= any_hazard[:, t] * survival + at_risk * ((is_last & had_any) - any_hazard[:, t])
    return steps.cumsum(axis=1)
