"""A censored time to an event, and the periods up to a horizon that its learners work on.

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
ONWARD = 3  # the status of someone who left one stage of a study by entering a later one
_UNITS = ("hour", "day", "week", "month", "year")
SAME = 1e-9  # times within this share of the horizon differ only by rounding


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
    # Whether risks and weights are found on the exact times. If not, times are rounded to periods.
    is_continuous: bool = False

    @property
    def horizon(self) -> float:
        return self.ends[-1]

    @property
    def limit(self) -> str:
        """The horizon in words: "365 days", "month 24" or, for another name, "futime = 365"."""
        number, name = f"{self.horizon:.10g}", self.time.casefold()
        if name in ("time", *_UNITS):
            return f"{name} {number}"
        if name.removesuffix("s") in _UNITS:
            return f"{number} {name.removesuffix('s') if self.horizon == 1 else name}"
        return f"{self.time} = {number}"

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
        return 0.0, (self.horizon or 1.0) if self.measure == "rmst" else 1.0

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


def snapped(time: Floats, ends: list[float]) -> Floats:
    """Move onto an edge the times that miss it only by rounding, as 3 * 0.1 misses 0.3."""
    edges = np.array([0, *ends])
    nearest = edges[np.searchsorted((edges[1:] + edges[:-1]) / 2, time)]
    return np.where(np.abs(time - nearest) <= SAME * edges[-1], nearest, time)


class Spells(NamedTuple):
    """Each person's time at risk for one hazard.

    A person is at risk in the first `length` periods, except for the first `skipped`, which came
    before they entered the stage. `hit` says whether the last of those periods ended in what the
    hazard is of, be that the event, a competing event or censoring.

    Where some left a later stage at the moment that they entered it, the first period is that
    moment, whenever it came. `on_entry` then has everyone's spell in that one period.
    """

    length: Ints
    hit: Bools
    skipped: Ints
    on_entry: "Spells | None" = None

    def take(self, rows: Ints) -> "Spells":
        on_entry = self.on_entry and self.on_entry.take(rows)
        return Spells(self.length[rows], self.hit[rows], self.skipped[rows], on_entry)

    def unbroken(self, rows: Ints) -> tuple[Ints, "Spells"]:
        """List the spells on entry after the others, and say whose each is, given these `rows`."""
        if (entry := self.on_entry) is None:
            return rows, self
        length, hit = np.append(self.length, entry.length), np.append(self.hit, entry.hit)
        return np.tile(rows, 2), Spells(length, hit, np.append(self.skipped, entry.skipped))

    def at_risk(self, n_periods: int) -> Bools:
        """Return who is at risk in each period, shaped (rows, periods)."""
        period = np.arange(n_periods)
        found = (self.skipped[:, None] <= period) & (period < self.length[:, None])
        return found | self.on_entry.at_risk(n_periods) if self.on_entry else found

    def hits(self, n_periods: int) -> Bools:
        """Return who is hit in each period, shaped (rows, periods)."""
        found = np.arange(1, n_periods + 1) == (self.length * self.hit)[:, None]
        return found | self.on_entry.hits(n_periods) if self.on_entry else found

    @property
    def has_hits(self) -> bool:
        return bool(self.hit.any() or (self.on_entry and self.on_entry.has_hits))


@dataclass(frozen=True, eq=False)
class FollowUp:
    """When each person left the study, and why."""

    endpoint: Endpoint
    time: Floats  # as recorded, even past the horizon
    status: Ints  # CENSORED, EVENT, COMPETING or ONWARD
    start: Floats | None = None  # when each entered a later stage, on the same clock as `time`

    def take(self, rows: Ints) -> Self:
        start = None if self.start is None else self.start[rows]
        return type(self)(self.endpoint, self.time[rows], self.status[rows], start)

    def until(self, horizon: float, measure: Measure) -> Self:
        """Move the horizon to an earlier time, as for one point of a curve."""
        ends = [*(end for end in self.endpoint.ends if end < horizon), horizon]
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
    def clock(self) -> Floats:
        """Each person's time, or -1 if they left a later stage at the moment that they entered it.

        Such exits have a hazard of their own, which all who enter the stage face, whenever they do.
        Its rates are those of the first period, which then ends at time 0.
        """
        at_once = False if self.start is None else self.time == self.start
        return np.where(at_once, -1.0, self.time)

    @cached_property
    def exit_order(self) -> Ints:
        """Sort people by when they left. At a tie the events come first, and censoring last."""
        is_second = self.status == (COMPETING if self.endpoint.event_leads else EVENT)
        return np.lexsort((is_second, self.status == ONWARD, self.status == CENSORED, self.clock))

    def period_of(self, times: Floats) -> Ints:
        """Return the period that each time falls in, counted from 0. Later ones get the last."""
        return np.searchsorted(self.endpoint.ends[:-1], times)

    @cached_property
    def period(self) -> Ints:
        """Each person's last period at risk, counted from 1, or 0 if censored at the start.

        An event's time is rounded up to the end of its period, and a censoring time to the nearest
        end. So at a tie the event comes first, and within a period the two roundings offset each
        other.
        """
        of_event = self.period_of(self.time) + 1
        of_censoring = np.searchsorted(self.endpoint.middles, self.time, side="right")
        return np.where(self.status == CENSORED, of_censoring, of_event)

    def spells(self, status: int) -> Spells:
        """Return the periods at risk for the hazard of one status.

        Of two competing events, the second's hazard is fitted among those who did not have the
        first in that period. Where times are rounded, censoring happens at the start of a period,
        before any event in it. Otherwise it stays in its own period, and people count as at risk of
        it in the periods whose middle they passed.
        """
        length, hit, middles = self.period, self.had(status), self.endpoint.middles
        leader = EVENT if self.endpoint.event_leads else COMPETING
        if status == CENSORED and self.endpoint.is_continuous:
            length = np.where(hit, self.period_of(self.time) + 1, middles.searchsorted(self.time))
        elif status == CENSORED:
            hit = hit & (length < self.n_periods)
            length = length + hit
        elif status != leader:
            length = length - self.had(leader)
        none = np.zeros_like(length)
        if self.start is None:
            return Spells(length, hit, none)
        at_once, on_entry = self.clock < 0, None
        if self.endpoint.ends[0] == 0:
            outranked = (self.status != status) & ((status == CENSORED) | (self.status == leader))
            on_entry = Spells(1 - (at_once & outranked), hit & at_once, none)
        length, hit = length * ~at_once, hit & ~at_once
        skipped = middles.searchsorted(self.start, side="right")
        return Spells(length, hit, np.minimum(skipped, length - hit), on_entry)

    def weighted_measure(self, event_weight: Floats | float) -> Floats:
        """Return each person's measure, counting only observed events, each at `event_weight`.

        With inverse probabilities of remaining uncensored, its mean is the IPCW estimate.
        """
        endpoint, events = self.endpoint, np.where(self.had(EVENT), event_weight, 0.0)
        if endpoint.measure == "rmst":
            return endpoint.horizon - events * (endpoint.horizon - self.time)
        return events if endpoint.measure == "risk" else 1 - events
