"""A censored time, cut into periods up to a horizon."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal, NamedTuple, Self

import numpy as np

from odtrformula.core.arrays import Bools, Floats, Ints

Measure = Literal["risk", "survival", "rmst"]
CENSORED, EVENT, COMPETING = 0, 1, 2


@dataclass(frozen=True)
class Endpoint:
    """What is measured, and on which periods."""

    measure: Measure
    ends: list[float]  # of the periods; the last is the horizon
    is_exact: bool  # whether every time before the horizon is the end of a period
    time: str  # its name
    event: str
    competing: str | None = None
    event_leads: bool = True  # whether its hazard is fitted before the competing one
    reading: str | None = None  # how the status was read, where that could surprise

    @property
    def horizon(self) -> float:
        return self.ends[-1]

    @property
    def limit(self) -> str:
        return f"{self.time} = {self.horizon:.10g}"

    @property
    def label(self) -> str:
        limit = self.limit
        if self.measure == "rmst":
            return f"restricted mean time free of {self.event}, up to {limit}"
        if self.measure == "risk":
            return f"risk of {self.event} by {limit}"
        return f"{self.freedom} free of {self.event} at {limit}"

    @property
    def freedom(self) -> str:
        """One less a risk is not survival, where it counts those with a competing event."""
        return "probability of being" if self.competing else "survival"

    @property
    def bounds(self) -> tuple[float, float]:
        return 0.0, self.horizon if self.measure == "rmst" else 1.0

    @property
    def middles(self) -> Floats:
        """When each period's events are taken to happen."""
        ends = np.array(self.ends, dtype=float)
        return ends if self.is_exact else ends - np.diff(ends, prepend=0) / 2

    def of_risks(self, risk: Floats) -> Floats:
        """The measure, from risks by the end of each period along the last axis."""
        if self.measure == "rmst":
            return self.horizon - risk @ np.diff(self.middles, append=self.horizon)
        return np.ascontiguousarray(risk[..., -1]) if self.measure == "risk" else 1 - risk[..., -1]


class Spells(NamedTuple):
    """One hazard's rows: each person has the first `length`, and the last may end in a `hit`."""

    length: Ints
    hit: Bools

    def take(self, rows: Ints) -> "Spells":
        return Spells(self.length[rows], self.hit[rows])

    def at_risk(self, n_periods: int) -> Bools:
        return np.arange(n_periods) < self.length[:, None]

    def hits(self, n_periods: int) -> Bools:
        return np.arange(1, n_periods + 1) == (self.length * self.hit)[:, None]


@dataclass(frozen=True, eq=False)
class FollowUp:
    endpoint: Endpoint
    time: Floats  # as recorded, even past the horizon
    status: Ints

    def take(self, rows: Ints) -> Self:
        return replace(self, time=self.time[rows], status=self.status[rows])

    def until(self, n_periods: int, measure: Measure) -> Self:
        ends = self.endpoint.ends[:n_periods]
        return replace(self, endpoint=replace(self.endpoint, ends=ends, measure=measure))

    @property
    def n_periods(self) -> int:
        return len(self.endpoint.ends)

    def had(self, status: int) -> Bools:
        """By the horizon. Someone censored at the horizon itself was followed to it."""
        if status == CENSORED:
            return (self.status == status) & (self.time < self.endpoint.horizon)
        return (self.status == status) & (self.time <= self.endpoint.horizon)

    @cached_property
    def period(self) -> Ints:
        """The last in which each was at risk, from 1; it is 0 for those censored at the start.

        An event is rounded up, and censoring to the nearest end. So at a tie the event is first,
        and within a period the two roundings offset each other.
        """
        of_event = np.minimum(np.searchsorted(self.endpoint.ends, self.time) + 1, self.n_periods)
        of_censoring = np.searchsorted(self.endpoint.middles, self.time, side="right")
        return np.where(self.status == CENSORED, of_censoring, of_event)

    def spells(self, status: int) -> Spells:
        """Censoring in a period happens at its start. A second cause is one among the spared."""
        period, hit = self.period, self.had(status)
        if status == CENSORED:
            hit = hit & (period < self.n_periods)
            return Spells(period + hit, hit)
        leader = EVENT if self.endpoint.event_leads else COMPETING
        return Spells(period if status == leader else period - self.had(leader), hit)

    def weighted_measure(self, event_weight: Floats | float) -> Floats:
        """The measure of each row, counting only the events that were seen, at this weight."""
        endpoint, events = self.endpoint, np.where(self.had(EVENT), event_weight, 0.0)
        if endpoint.measure == "rmst":
            return endpoint.horizon - events * (endpoint.horizon - self.time)
        return events if endpoint.measure == "risk" else 1 - events
