"""A censored time to an event, cut into discrete periods up to a horizon.

`Endpoint` says what is estimated and where the periods end. `FollowUp` adds each person's time and
status, and gives the `Spells` that each hazard is fitted to.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal, NamedTuple, Self

import numpy as np

from odtrformula.core.arrays import Bools, Floats, Ints

Measure = Literal["risk", "survival", "rmst"]
CENSORED, EVENT, COMPETING = 0, 1, 2


@dataclass(frozen=True)
class Endpoint:
    """The summary of a time to an event that is estimated, and the periods that it is cut into."""

    measure: Measure
    ends: list[float]  # of the periods; the last is the horizon
    is_exact: bool  # whether every time before the horizon is the end of a period
    time: str  # the name of the time; the next two are the names of the events
    event: str
    competing: str | None = None
    event_leads: bool = True  # whether the event comes before a competing one in a period
    reading: str | None = None  # how the status was read, where that could surprise

    @property
    def horizon(self) -> float:
        return self.ends[-1]

    @property
    def limit(self) -> str:
        """The horizon in words, such as "days = 365"."""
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
        """The words for one minus the risk. With a competing event, that is not survival."""
        return "probability of being" if self.competing else "survival"

    @property
    def bounds(self) -> tuple[float, float]:
        return 0.0, self.horizon if self.measure == "rmst" else 1.0

    @property
    def middles(self) -> Floats:
        """When each period's events are taken to happen: at its middle, or its end if exact."""
        ends = np.array(self.ends, dtype=float)
        return ends if self.is_exact else ends - np.diff(ends, prepend=0) / 2

    def of_risks(self, risk: Floats) -> Floats:
        """Compute the measure from the risk by the end of each period, along the last axis."""
        if self.measure == "rmst":
            return self.horizon - risk @ np.diff(self.middles, append=self.horizon)
        return np.ascontiguousarray(risk[..., -1]) if self.measure == "risk" else 1 - risk[..., -1]


class Spells(NamedTuple):
    """Each person's time at risk for one hazard.

    A person is at risk in the first `length` periods. `hit` says whether the last of those ended in
    what the hazard is of, be that the event, a competing event or censoring.
    """

    length: Ints
    hit: Bools

    def take(self, rows: Ints) -> "Spells":
        return Spells(self.length[rows], self.hit[rows])

    def at_risk(self, n_periods: int) -> Bools:
        """Return who is at risk in each period, shaped (rows, periods)."""
        return np.arange(n_periods) < self.length[:, None]

    def hits(self, n_periods: int) -> Bools:
        """Return who is hit in each period, shaped (rows, periods)."""
        return np.arange(1, n_periods + 1) == (self.length * self.hit)[:, None]


@dataclass(frozen=True, eq=False)
class FollowUp:
    """When each person left the study, and why."""

    endpoint: Endpoint
    time: Floats  # as recorded, even past the horizon
    status: Ints  # CENSORED, EVENT or COMPETING

    def take(self, rows: Ints) -> Self:
        return replace(self, time=self.time[rows], status=self.status[rows])

    def until(self, n_periods: int, measure: Measure) -> Self:
        """Move the horizon to the end of an earlier period, as for one point of a curve."""
        ends = self.endpoint.ends[:n_periods]
        return replace(self, endpoint=replace(self.endpoint, ends=ends, measure=measure))

    @property
    def n_periods(self) -> int:
        return len(self.endpoint.ends)

    def had(self, status: int) -> Bools:
        """Return who had this status by the horizon. Censoring at the horizon does not count."""
        if status == CENSORED:
            return (self.status == status) & (self.time < self.endpoint.horizon)
        return (self.status == status) & (self.time <= self.endpoint.horizon)

    @cached_property
    def period(self) -> Ints:
        """Each person's last period at risk, counted from 1, or 0 if censored at the start.

        An event's time is rounded up to the end of its period, and a censoring time to the nearest
        end. So at a tie the event comes first, and within a period the two roundings offset each
        other.
        """
        of_event = np.minimum(np.searchsorted(self.endpoint.ends, self.time) + 1, self.n_periods)
        of_censoring = np.searchsorted(self.endpoint.middles, self.time, side="right")
        return np.where(self.status == CENSORED, of_censoring, of_event)

    def spells(self, status: int) -> Spells:
        """Return the periods at risk for the hazard of one status.

        Censoring happens at the start of a period, before any event in it. Of two competing events,
        the second's hazard is fitted among those who did not have the first in that period.
        """
        period, hit = self.period, self.had(status)
        if status == CENSORED:
            hit = hit & (period < self.n_periods)
            return Spells(period + hit, hit)
        leader = EVENT if self.endpoint.event_leads else COMPETING
        return Spells(period if status == leader else period - self.had(leader), hit)

    def weighted_measure(self, event_weight: Floats | float) -> Floats:
        """Return each person's measure, counting only observed events, each at `event_weight`.

        With inverse probabilities of remaining uncensored, its mean is the IPCW estimate.
        """
        endpoint, events = self.endpoint, np.where(self.had(EVENT), event_weight, 0.0)
        if endpoint.measure == "rmst":
            return endpoint.horizon - events * (endpoint.horizon - self.time)
        return events if endpoint.measure == "risk" else 1 - events
