"""The kinds of outcome. Each knows its own range, what was recorded, and what must be fitted."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal, Self

import numpy as np

from odtrformula.core.arrays import Bools, Floats, Ints
from odtrformula.core.follow_up import (
    CENSORED,
    COMPETING,
    EVENT,
    ONWARD,
    Endpoint,
    FollowUp,
    Measure,
    Spells,
)

Family = Literal["binomial", "gaussian"]
HazardRole = Literal["outcome", "competing", "censoring"]
STATUS_OF: dict[HazardRole, int] = {"outcome": EVENT, "competing": COMPETING, "censoring": CENSORED}


@dataclass(frozen=True, eq=False)
class Outcome:
    """One number for each person, such as a 0 or 1 or a measurement."""

    values: Floats  # NaN where it was not seen
    family: Family
    label: str
    limits: tuple[float, float] | None = None  # its range, where that is not the values' own

    def take(self, rows: Ints) -> Self:
        """Return the outcome of some people, which keeps the whole study's range."""
        return replace(self, values=self.values[rows], limits=self.bounds)

    def at_step(self, rows: Ints, stage: int, kind: str) -> "Outcome":
        """Return the outcome as one step sees it. `rows` are those at risk at that step."""
        return self if len(rows) == len(self.values) else self.take(rows)

    @property
    def is_binary(self) -> bool:
        return self.family == "binomial"

    @cached_property
    def seen(self) -> Bools:
        return ~np.isnan(self.values)

    @cached_property
    def bounds(self) -> tuple[float, float]:
        """The range that TMLE scales to the unit interval, and keeps its estimates within."""
        return self.limits or (float(np.nanmin(self.values)), float(np.nanmax(self.values)))

    @property
    def span(self) -> float:
        return self.bounds[1] - self.bounds[0]

    @cached_property
    def filled(self) -> Floats:
        """The values with a stand-in for each unseen one, for sums in which it has no weight."""
        return np.where(self.seen, self.values, self.bounds[0])

    @property
    def recorded(self) -> dict[str, np.ndarray]:
        """What the study recorded of each person, under the names that a dataset gives it."""
        return {"outcome": self.values}

    @property
    def endpoint(self) -> Endpoint | None:
        """For a time to an event: what is measured, and by when."""
        return None

    @property
    def hazards(self) -> dict[HazardRole, Spells]:
        """The hazards to fit, by role. That of "outcome" replaces the regression of the values."""
        return {}

    @property
    def followed(self) -> FollowUp:
        """The times that `hazards` are of."""
        raise NotImplementedError

    @property
    def has_exact_hazards(self) -> bool:
        """Whether there are hazards, and they are spread over the exact times."""
        return bool(self.hazards) and self.followed.endpoint.is_continuous

    @property
    def is_weighted_for_censoring(self) -> bool:
        """Whether the censored are unseen, and the others stand for them through weights."""
        return self.has_censoring and "outcome" not in self.hazards

    @property
    def n_periods(self) -> int:
        """How many periods each of `hazards` has."""
        return 0

    @property
    def has_censoring(self) -> bool:
        return "censoring" in self.hazards


@dataclass(frozen=True, eq=False, kw_only=True)
class TimeToEvent(Outcome):
    """A censored time, summarised at a horizon as a risk, a survival or a restricted mean.

    Its `values` are that summary of what was seen, with the censored counted as free of the
    event. So none is NaN, and `seen` is true even for the censored. The values serve for checks and
    for the limits on TMLE's offset. The estimators average the outcomes that `Risks` computes.
    """

    follow_up: FollowUp

    @classmethod
    def of(cls, follow_up: FollowUp) -> Self:
        endpoint, values = follow_up.endpoint, follow_up.weighted_measure(1.0)
        family: Family = "gaussian" if endpoint.measure == "rmst" else "binomial"
        return cls(values, family, endpoint.label, endpoint.bounds, follow_up=follow_up)

    def take(self, rows: Ints) -> Self:
        return replace(self, values=self.values[rows], follow_up=self.follow_up.take(rows))

    @property
    def recorded(self) -> dict[str, np.ndarray]:
        return {"exit_time": self.follow_up.time, "status": self.follow_up.status}

    @property
    def endpoint(self) -> Endpoint:
        return self.follow_up.endpoint

    @property
    def followed(self) -> FollowUp:
        return self.follow_up

    @cached_property
    def hazards(self) -> dict[HazardRole, Spells]:
        """The event's hazard, and those of a competing event and of censoring if anyone had one."""
        follow_up = self.follow_up
        found: dict[HazardRole, Spells] = {"outcome": follow_up.spells(EVENT)}
        if follow_up.had(COMPETING).any():
            found["competing"] = follow_up.spells(COMPETING)
        if (censoring := follow_up.spells(CENSORED)).has_hits:
            found["censoring"] = censoring
        return found

    @property
    def n_periods(self) -> int:
        return self.follow_up.n_periods


@dataclass(frozen=True, eq=False, kw_only=True)
class CohortTime(TimeToEvent):
    """A censored time in a cohort, whose steps deal with the events and losses period by period.

    It therefore has no hazards to fit, and its `values` are NaN for the censored.
    """

    @property
    def recorded(self) -> dict[str, np.ndarray]:
        return {"outcome": self.values, **super().recorded}

    @cached_property
    def hazards(self) -> dict[HazardRole, Spells]:
        return {}

    @property
    def n_periods(self) -> int:
        return 0

    def risk_by(self, n_periods: int) -> Outcome:
        """Whether each person had the event in the first periods, or NaN if they were lost."""
        follow_up, end = self.follow_up, self.endpoint.ends[n_periods - 1]
        risk = (follow_up.status == EVENT) & (follow_up.time <= end)
        is_lost = (follow_up.status == CENSORED) & (follow_up.time < end)
        return Outcome(np.where(is_lost, np.nan, risk), "binomial", "risk", (0.0, 1.0))


@dataclass(frozen=True, eq=False, kw_only=True)
class WeightedTime(TimeToEvent):
    """A censored time during one stage, whose follow-up ends on entry to any later stage.

    Its `values` are NaN for those who were censored during the stage. They are regressed like any
    other outcome, with inverse probability weights from the hazard of censoring.
    """

    @cached_property
    def hazards(self) -> dict[HazardRole, Spells]:
        censoring = self.follow_up.spells(CENSORED)
        return {"censoring": censoring} if censoring.has_hits else {}


@dataclass(frozen=True, eq=False, kw_only=True)
class StagedTime(TimeToEvent):
    """A censored time in a study with stages, which people enter at times of their own.

    Each step sees its own part of the follow-up. The last decision has a `TimeToEvent`, since
    nothing comes after it. For anyone censored at another step, `values` is NaN.
    """

    # When each person entered each stage, (stages, rows), or NaN if they had not by the horizon.
    starts: Floats
    faced_last: Bools  # who was given an arm at the last stage

    @classmethod
    def of_stages(cls, follow_up: FollowUp, starts: Floats, faced_last: Bools) -> Self:
        whole = TimeToEvent.of(follow_up)
        values = np.where(follow_up.had(CENSORED) & ~faced_last, np.nan, whole.values)
        common = values, whole.family, whole.label, whole.limits
        return cls(*common, follow_up=follow_up, starts=starts, faced_last=faced_last)

    def until(self, horizon: float, measure: Measure) -> Self:
        """Move the horizon to an earlier time. Stages that were entered later then do not count."""
        starts = np.where(self.starts <= horizon, self.starts, np.nan)
        faced_last = self.faced_last & ~np.isnan(starts[-1])
        return self.of_stages(self.follow_up.until(horizon, measure), starts, faced_last)

    def reached(self, stage: int) -> Bools:
        return ~np.isnan(self.starts[stage])

    def seen_after(self, stage: int) -> Bools:
        """Return who was seen to get through a stage: to a later one, an event or the horizon."""
        return self.seen | ~np.isnan(self.starts[stage + 1 :]).all(axis=0)

    def at_step(self, rows: Ints, stage: int, kind: str) -> Outcome:
        values = np.where(self.seen_after(stage), self.filled, np.nan)[rows]
        common = values, self.family, self.label, self.bounds
        if kind == "staying":  # it takes no time
            return Outcome(*common)
        own = self.follow_up.take(rows)
        onward = np.fmin.reduce(self.starts[stage + 1 :, rows], initial=np.inf)
        follow_up = FollowUp(
            self.endpoint,
            np.minimum(own.time, onward),
            np.where(np.isfinite(onward), ONWARD, own.status),
            self.starts[stage, rows] if stage else None,
        )
        is_last = kind == "decision" and stage == len(self.starts) - 1
        return (TimeToEvent if is_last else WeightedTime)(*common, follow_up=follow_up)

    @cached_property
    def hazards(self) -> dict[HazardRole, Spells]:
        return {}

    @property
    def has_censoring(self) -> bool:
        return bool(self.follow_up.had(CENSORED).any())
