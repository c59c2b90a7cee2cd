"""Read a cohort's long data as one row for each person and period at risk.

Every form is read as spans of time, in which a numbered period is a span of length 1. The spans are
checked, laid over the periods, and then filled in or cut short where values are missing.
"""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from odtrformula.compiler.coding import code_response, response_values
from odtrformula.compiler.cohort_formulas import names_read
from odtrformula.compiler.follow_up import event_words
from odtrformula.compiler.long_rows import LongRows, read_times
from odtrformula.compiler.options import ModelSpec, survival_options
from odtrformula.compiler.periods import choose_periods
from odtrformula.compiler.roles import ColumnRoles, baseline_in_outcome, read_roles
from odtrformula.core.arrays import Bools, Floats, Ints
from odtrformula.core.checks import check_number
from odtrformula.core.follow_up import CENSORED, COMPETING, EVENT, Endpoint, Measure, snapped
from odtrformula.core.limits import MAX_COHORT_PERIODS
from odtrformula.core.outcome import Family, Outcome
from odtrformula.data.arms import code_arms
from odtrformula.data.roles import code_groups, is_zero
from odtrformula.data.status import code_status
from odtrformula.data.table import Table
from odtrformula.errors import OdtrError, count, shorten, show
from odtrformula.estimators.product_limit import cumulative_incidence, risk_by
from odtrformula.spec.cohort import Cohort
from odtrformula.spec.expression import Scope
from odtrformula.spec.formula import split_formula
from odtrformula.spec.gaps import find_gaps
from odtrformula.spec.survival import is_surv
from odtrformula.spec.syntax import parse

_MANY_HIDDEN = 0.1  # of the changes of treatment
_BLANK = -1  # a status, beside CENSORED, EVENT and COMPETING
_CARRIED_TREATMENT = "Treatment is carried only if it is absorbing, or the same on both sides."


@dataclass(frozen=True, eq=False)
class PersonPeriods:
    """One row for each person and period at risk, in order of period and then of person."""

    frame: pd.DataFrame
    person: Ints  # each row's position in `ids`
    period: Ints  # counted from 0
    ids: pd.Index
    period_labels: list[float]  # the user's numbers or, for start and stop times, the periods' ends
    period_column: str  # it holds those numbers or, for start and stop times, the periods' starts
    starts: list[float] | None  # of the periods, for start and stop times
    reserved: tuple[str, ...]  # the columns that formulas and rules may not read
    reading: str
    seen: Bools  # false where the person was censored before the period's outcome
    event: Bools
    competing: Bools
    endpoint: Endpoint | None
    exit_time: Floats  # when each person's event happened, for those who had one
    end_outcome: Outcome | None  # for an outcome that is measured at the end
    notes: list[str]

    @property
    def first_period(self) -> float:
        """What `period_column` holds in the first period."""
        return (self.starts or self.period_labels)[0]

    def previous(self, codes: Ints) -> Ints:
        """Return each row's code from the person's period before, or -1 in the first period."""
        return pd.Series(codes).groupby(self.person).shift(fill_value=-1).to_numpy()

    def outcome(self, n_periods: int | None = None, measure: Measure | None = None) -> Outcome:
        """Return each person's outcome after some periods, or NaN if they were censored first."""
        if self.endpoint is None:
            assert self.end_outcome is not None
            if measure is not None or n_periods not in (None, len(self.period_labels)):
                raise OdtrError(
                    "The outcome is measured once, at the end, so it has no curve. For an earlier "
                    "period, fit a model with that horizon=."
                )
            return self.end_outcome
        ends = self.endpoint.ends[:n_periods]
        endpoint = replace(self.endpoint, ends=ends, measure=measure or self.endpoint.measure)
        ended = (self.event | self.competing) & (self.period < len(ends))
        is_known = ended | (self.seen & (self.period == len(ends) - 1))
        risk = np.full(len(self.ids), np.nan)
        risk[self.person[is_known]] = self.event[is_known]
        values = {
            "risk": risk,
            "survival": 1 - risk,
            "rmst": endpoint.horizon - risk * (endpoint.horizon - self.exit_time),
        }
        family: Family = "gaussian" if endpoint.measure == "rmst" else "binomial"
        return Outcome(values[endpoint.measure], family, endpoint.label, endpoint.bounds)


def read_person_periods(
    cohort: Cohort, frame: pd.DataFrame, spec: ModelSpec, scope: Scope
) -> PersonPeriods:
    """Check one copy of a cohort's data, and give it a row for each person and period at risk."""
    return _Reader(cohort, Table(frame), spec, scope).read()


class _Reader:
    """Making one checks the user's `rows`. `read` then lays them over the periods, as `grid`."""

    def __init__(self, cohort: Cohort, table: Table, spec: ModelSpec, scope: Scope) -> None:
        self.cohort, self.table, self.spec = cohort, table, spec
        self.notes: list[str] = []
        self.roles, self.time_name, self.stop_name = _read_left(cohort, table, spec, scope)
        # The horizon and the censoring formula have a meaning here for any outcome.
        is_timed = self.roles.status is not None
        options = spec if is_timed else replace(spec, horizon=None, censoring=None)
        self.survival = survival_options(options, is_timed)
        self._find_columns()
        self._choose_people()
        self._read_times()
        self._read_status()
        self._check_treatment()

    def _find_columns(self) -> None:
        """Find the columns that formulas may not read, and those that must have values."""
        spec, roles = self.spec, self.roles
        read = names_read(spec)
        responses = roles.response_columns
        if self.survival is None:
            baseline, _ = baseline_in_outcome(roles.outcome, [name for name, _ in read])
            responses = tuple(name for name in responses if name not in baseline)
        self.reserved = (self.cohort.id, *(name for name in responses if name != self.time_name))
        self.constant = [name for name in (spec.weights, spec.cluster) if name is not None]
        self.uncarried = {*self.reserved, *self.constant, self.time_name}
        named = {name for name, _ in read}
        if "." in named:
            read += [(name, "always") for name in self.table.names if name not in named]
        read += [(name, "always") for name in (spec.treatment, *roles.known_propensity)]
        tested = {name for name, need in read if need == "tested"} - {spec.treatment}
        usable = [n for n in self.table.names if n not in self.uncarried | tested]
        self.needed = [name for name in usable if (name, "always") in read]
        self.needed_first = [n for n in usable if n in self.needed or (n, "first") in read]

    def _choose_people(self) -> None:
        """Leave out those of weight 0 and, if `missing` says so, those with gaps at the start."""
        table, spec = self.table, self.spec
        rows = LongRows.of(table, self.cohort.id, self.time_name)
        for name in self.constant:
            codes = code_groups(table.raw(name))[0][rows.row]
            rows.refuse(
                ~rows.is_first & (codes != np.roll(codes, 1)),
                f"has a change in {name!r}",
                "Weights and clusters belong to the person, so give one value on all their rows.",
            )
        if spec.weights is not None:
            rows = rows.take(~is_zero(table.raw(spec.weights))[rows.row])
        fix = "Fill it in, or pass missing='drop' to leave such people out."
        dropped, causes = np.zeros(len(rows.ids), dtype=bool), []
        for name in [*self.needed_first, *self.constant]:
            is_blank = rows.is_first & table.gaps(name)[rows.row]
            can_fill = name not in (spec.treatment, *self.constant, *self.roles.known_propensity)
            if spec.missing == "drop":
                dropped[rows.person[is_blank]] = True
                causes += [name] * bool(is_blank.any())
            elif not (can_fill and spec.missing == "model"):
                advice = fix + " With missing='model' it is filled in for you." * can_fill
                rows.refuse(is_blank, f"has no {name!r} in their first row,", advice)
        if causes:
            self.notes.append(
                f"Dropped {dropped.sum():,} of {rows.is_first.sum():,} people with missing values "
                f"in {show(causes)} in their first row."
            )
        rows = rows.take(~dropped[rows.person])
        if not len(rows.row):
            raise OdtrError(
                "Nobody is left, as everyone has a weight of 0 or a missing value in their first "
                "row. Check the weights, or try missing='model'."
            )
        ids = rows.ids[rows.person[rows.is_first]]
        self.rows = replace(rows, person=np.cumsum(rows.is_first) - 1, ids=ids)

    def _read_times(self) -> None:
        """Find each row's span of time, and the edges of the periods."""
        rows, horizon = self.rows, self.spec.horizon
        if self.stop_name is None:
            self.origin, self.is_exact = 0 if rows.time.min() == 0 else 1, True
            fix = (
                "Number the periods from 0 or 1. For exact times, write Surv(start, stop, status)."
            )
            rows.refuse((rows.time < 0) | (rows.time % 1 != 0), "has a row", fix)
            self.start = rows.time - self.origin
            self.stop = self.start + 1
            horizon = self.stop.max() if horizon is None else horizon
            check_number("horizon", horizon, 1, np.inf, "the number of periods")
            if horizon % 1 or self.spec.periods is not None:
                raise OdtrError(
                    f"The periods are numbered by {self.time_name!r}, so horizon= must be a whole "
                    "number of them, and periods= is not used. To cut time in another way, write "
                    "Surv(start, stop, status)."
                )
            self.ends = np.arange(1.0, min(horizon, MAX_COHORT_PERIODS + 1) + 1)
        else:
            assert horizon is not None
            self.origin, stop = 0, read_times(self.table, self.stop_name)[rows.row]
            fix = "Time runs from 0, and each row must stop after it starts. Correct that row."
            rows.refuse(~(stop > rows.time) | (rows.time < 0), "has an impossible row", fix)
            ends, self.is_exact = choose_periods(self.spec.periods, stop, float(horizon))
            self.ends = np.array(ends)
            self.start, self.stop = snapped(rows.time, ends), snapped(stop, ends)
            overlap = np.roll(self.stop, 1) - self.start
            rows.refuse(
                ~rows.is_first & (overlap > 0) & ~np.isclose(overlap / horizon, 0, atol=1e-9),
                "has overlapping rows",
                "Start each row where the one before it stops.",
            )
        self.starts = np.append(0, self.ends[:-1])
        self.middles = (self.starts + self.ends) / 2
        rows.refuse(
            rows.is_first & (self.start > 0),
            "enters late,",
            f"Everyone must be followed from {self.time_name} = {self.origin}. Give a row for each "
            "period, and count each person's time from when they became eligible for treatment.",
        )
        if self.stop.max() < min(horizon, self.ends[-1]):
            reach = f"{self.stop_name} = {self.stop.max():.10g}"
            reach = f"at {reach}" if self.stop_name else f"after {self.stop.max():g} periods"
            raise OdtrError(
                f"horizon={horizon:g} is past the follow-up, which ends {reach}. Check its units, "
                "and choose a time that a fair number of people reached."
            )
        if len(self.ends) > MAX_COHORT_PERIODS:
            raise OdtrError(
                f"There are more periods than the limit of {MAX_COHORT_PERIODS}. Choose an earlier "
                "horizon=, or write Surv(start, stop, status) and give fewer periods=."
            )

    def _read_status(self) -> None:
        """Find how each person's last row ended."""
        rows, roles = self.rows, self.roles
        self.endpoint: Endpoint | None = None
        if self.survival is None or roles.status is None:
            self.status = np.full(len(rows.ids), CENSORED)
            return
        own = Table(
            pd.DataFrame({n: self.table.raw(n).iloc[rows.row] for n in roles.status.columns})
        )
        if not roles.status.columns:
            raise OdtrError("A cohort's Surv() needs a status, to say which rows end in the event.")
        values = response_values(own, roles.status, self.notes)
        label, labels = roles.status.label_of(roles.status.root), self.spec.labels
        if (is_blank := values.isna().to_numpy()).all():
            raise OdtrError(f"The status {label!r} is missing in every row. Check the column.")
        coded = code_status(label, values, self.survival.cause, roles.status.is_column)
        codes = np.where(is_blank, _BLANK, coded.codes)
        rows.refuse(
            ~rows.is_last & (codes > CENSORED),
            "has rows after their event",
            "Remove the later rows. The status must mark the event only in the row where it "
            "happened, and not in all of that person's rows.",
        )
        rows.refuse(
            ~rows.is_last & is_blank,
            "has rows after a blank status",
            "A blank means that they were censored in that period. Remove the later rows, or fill "
            "in the status if they were still free of the event.",
        )
        self.status = codes[rows.is_last]
        self.notes += coded.notes
        self.endpoint = Endpoint(
            self.survival.measure,
            self.ends.tolist(),
            self.is_exact,
            labels.get(roles.outcome_label, roles.outcome_label),
            event_words(self.spec, roles.status, coded),
            coded.competing,
            coded.event_leads,
            coded.reading,
        )

    def _check_treatment(self) -> None:
        name = self.spec.treatment
        column = self.table.raw(name).iloc[self.rows.row]
        self.arm, self.is_active = code_groups(column)[0], np.zeros(len(column), dtype=bool)
        given = self.rows.take(is_given := self.arm >= 0)
        changes = ~given.is_first & (np.diff(self.arm[is_given], prepend=0) != 0)
        if self.cohort.absorbing:
            arms, arm = code_arms(name, column[is_given], self.spec.control)
            if len(arms) > 2:
                raise OdtrError(
                    f"absorbing=True needs two arms, but {name!r} has {show(arms.labels)}. Recode "
                    "it as started or not, or leave out absorbing=."
                )
            self.is_active[is_given] = arm == 1
            given.refuse(
                changes & (arm == 0),
                f"goes back to {name} = {show(arms.labels[:1])}",
                "With absorbing=True, treatment continues once it has started. Correct the data, "
                "check control=, or leave out absorbing=.",
            )
        times = self.start[is_given][changes]
        times = times[times < self.ends[-1]]
        if (n_hidden := np.sum(~np.isin(times, self.starts))) > _MANY_HIDDEN * len(times):
            self.notes.append(
                f"{n_hidden:,} of the {len(times):,} changes of {name!r} happen inside a period, "
                "where they are hidden until the next one starts. That can blur the effect of "
                "treatment. Give periods= a larger count, or edges at the times of visits."
            )

    def read(self) -> PersonPeriods:
        rows, n_periods = self.rows, len(self.ends)
        # A blank status says nothing of its row's span, so follow-up is known only to its start.
        is_blank, is_ended = self.status == _BLANK, self.status > CENSORED
        until = np.where(is_blank, self.start[rows.is_last], self.stop[rows.is_last])
        length = np.searchsorted(self.starts, until) + (is_blank & np.isin(until, self.starts))
        person = np.repeat(np.arange(len(length)), length)
        period = np.arange(len(person)) - np.repeat(np.cumsum(length) - length, length)
        # Each period takes the person's latest row to have started by the time that it does.
        begins = rows.person * (n_periods + 1) + np.searchsorted(self.starts, self.start)
        self.source = np.searchsorted(begins, person * (n_periods + 1) + period, side="right") - 1
        self.has_row = self.stop[self.source] > self.starts[period]
        self.period, time = period, self.starts[period] + self.origin
        self.grid = grid = LongRows(rows.row[self.source], person, time, rows.ids, self.time_name)
        ending = np.where(until <= self.ends[-1], self.status, CENSORED)[person] * grid.is_last
        # Censoring is rounded to the nearer edge of its period. To round it all down, while the
        # period's events still count, would inflate the risk.
        seen = ~(grid.is_last & (~is_ended & (until < self.middles[length - 1]))[person])
        if self.survival is None:
            finals = np.flatnonzero(period == n_periods - 1)
            blank = find_gaps(self.roles.outcome, Table(self.table.frame.iloc[grid.row[finals]]))
            seen[finals] = self.has_row[finals] & ~blank.rows
        kept = self._without_gaps(seen, ending == EVENT)
        if not (kept & seen & (period == n_periods - 1)).any():
            raise OdtrError(
                f"Nobody has an outcome and complete values in the last period, at {self.time_name}"
                f" = {self.starts[-1] + self.origin:.10g}. Choose an earlier horizon=, or fill the "
                "gaps. A period's outcome belongs on the same row as its treatment."
            )
        order = np.flatnonzero(kept)
        order = order[np.argsort(period[order], kind="stable")]
        frame = pd.DataFrame({n: self._column(n, order) for n in self.table.names}, copy=False)
        frame[self.time_name] = time[order] if self.stop_name else time[order].astype(int)
        if self.endpoint is not None:
            self._check_events(until, self.endpoint, (kept & (ending == EVENT)).any())
        labels = self.ends if self.stop_name else self.starts.astype(int) + self.origin
        return PersonPeriods(
            frame=frame,
            person=person[order],
            period=period[order],
            ids=rows.ids,
            period_labels=labels.tolist(),
            period_column=self.time_name,
            starts=self.starts.tolist() if self.stop_name else None,
            reserved=self.reserved,
            reading=self._reading(),
            seen=seen[order],
            event=ending[order] == EVENT,
            competing=ending[order] == COMPETING,
            endpoint=self.endpoint,
            exit_time=until,
            end_outcome=None if self.endpoint else self._end_outcome(kept, seen),
            notes=self.notes,
        )

    def _origins(self, name: str) -> Ints:
        """Return the table's row that gives a column its value in each period, or -1 for none."""
        grid, limit = self.grid, self.cohort.carry_forward
        if name in self.uncarried:
            return grid.row
        is_recorded = self.has_row
        if limit or name in self.needed:
            is_recorded = is_recorded & ~self.table.gaps(name)[grid.row]
        if not limit or is_recorded.all() or name in self.roles.known_propensity:
            return np.where(is_recorded, grid.row, -1)
        at = np.arange(len(grid.row))
        latest = np.maximum.accumulate(np.where(is_recorded, at, -1))
        can_fill = at - latest <= np.minimum(self.period, min(limit, MAX_COHORT_PERIODS))
        if name == self.spec.treatment and not self.cohort.absorbing:
            arms = pd.Series(self.arm).where(self.arm >= 0).groupby(self.rows.person).bfill()
            following = arms.to_numpy()[self.source + ~self.has_row]
            can_fill &= is_recorded | (following == self.arm[self.source[latest]])
        return np.where(can_fill, grid.row[latest], -1)

    def _column(self, name: str, order: Ints) -> pd.Series:
        column = self.table.raw(name).reset_index(drop=True)
        return column.reindex(self._origins(name)[order]).reset_index(drop=True)

    def _without_gaps(self, seen: Bools, is_event: Bools) -> Bools:
        """Return the periods before each person's first gap, if `missing` allows any gaps."""
        grid, missing = self.grid, self.spec.missing
        fix = (
            "Fill the gap, let Cohort's carry_forward= fill it with the last value, or pass "
            "missing='model' to censor people at their first gap."
        )
        if missing == "drop":
            fix = f"Dropping people for what happened after the start would bias the values. {fix}"
        is_gap = np.zeros(len(seen), dtype=bool)
        for name in self.needed:
            is_blank = self._origins(name) < 0
            if is_blank[grid.is_first].any():  # what was never yet recorded is filled at the fit
                is_blank &= self._so_far(~is_blank)
            if name in self.roles.known_propensity:  # it is not read once there is no choice
                is_blank &= grid.is_first | ~np.roll(self._so_far(self.is_active[self.source]), 1)
            if missing != "model":
                advice = f"{fix} {_CARRIED_TREATMENT}" if name == self.spec.treatment else fix
                grid.refuse(is_blank & seen & ~self.has_row, "has no row", advice)
                grid.refuse(is_blank & seen, f"has no {name!r}", advice)
            is_gap |= is_blank
        kept = ~self._so_far(is_gap)
        if n_cut := len(np.unique(grid.person[is_gap & seen])):
            note = (
                f"Censored {n_cut:,} of {len(grid.ids):,} people at a gap in their rows or values."
            )
            if n_lost := int((is_event & ~kept).sum()):
                note += (
                    f" That leaves out {count(n_lost, 'later event')}. If values are missing "
                    "because the event was near, the risks are too low."
                )
            self.notes.append(f"{note} Cohort's carry_forward= fills short gaps.")
        return kept

    def _so_far(self, holds: Bools) -> Bools:
        """Return whether something held in each period or in an earlier one of the person's."""
        at = np.arange(len(holds))
        return np.maximum.accumulate(np.where(holds, at, -1)) >= at - self.period

    def _end_outcome(self, kept: Bools, seen: Bools) -> Outcome:
        grid = self.grid
        has_outcome = kept & seen & (self.period == len(self.ends) - 1)
        if self.spec.missing != "model":
            grid.refuse(
                grid.is_last & ~has_outcome,
                "has no outcome for the last period, and is last seen",
                "Pass missing='model' to weight for those who were lost. Dropping them after "
                "treatment has begun would bias the values.",
            )
        table = Table(self.table.frame.iloc[grid.row[has_outcome]])
        outcome = code_response(table, self.roles, self.spec, None, self.notes)
        values = np.full(len(grid.ids), np.nan)
        values[grid.person[has_outcome]] = outcome.values
        return replace(outcome, values=values)

    def _check_events(self, until: Floats, endpoint: Endpoint, has_events: bool) -> None:
        horizon = endpoint.horizon
        if not has_events:
            raise OdtrError(
                f"Nobody had {endpoint.event} by horizon={horizon:g}, so no rule can differ from "
                "another. Check the status, and the horizon's units."
            )
        if endpoint.is_exact:
            return
        is_ended = (self.status > CENSORED) & (until <= horizon)
        edges, weight = np.append(0, self.ends), np.ones(len(until))
        nearest = np.searchsorted(self.middles, until, side="right")
        cut = edges[np.where(is_ended, np.searchsorted(edges, until), nearest)]
        is_event = is_ended & (self.status == EVENT)
        exact, binned = (
            risk_by(horizon, *cumulative_incidence(time, is_event, is_ended, weight))
            for time in (until, cut)
        )
        if abs(binned - exact) > max(np.sqrt(abs(exact * (1 - exact)) / len(until)) / 3, 1e-9):
            self.notes.append(
                f"Cutting time into {count(len(self.ends), 'period')} moves the unadjusted risk by "
                f"{100 * (binned - exact):+.2g} points, as events and censoring share a period. "
                "Give periods= a larger count, or edges at the times of visits."
            )

    def _reading(self) -> str:
        name, n_periods = self.time_name, len(self.ends)
        if self.stop_name:
            return (
                f"Time up to {self.stop_name} = {self.ends[-1]:.10g} is cut into "
                f"{count(n_periods, 'period')}, each with the values in force at its start."
            )
        reading = (
            f"Periods are numbered from {self.origin}, so follow-up is {count(n_periods, 'period')}"
            f", from {name} = {self.origin} to the end of {name} = {n_periods - 1 + self.origin}."
        )
        if self.origin == 0 and self.rows.time.max() == n_periods:
            self.notes.append(
                f"{reading} To include the rows with {name} = {n_periods}, give "
                f"horizon={n_periods + 1}."
            )
        return reading


def _read_left(
    cohort: Cohort, table: Table, spec: ModelSpec, scope: Scope
) -> tuple[ColumnRoles, str, str | None]:
    """Return the roles, the column of each row's period or start, and any column of its stop."""
    left, right = split_formula(spec.formula, "The formula")
    call, start = parse(left or "1"), None
    if is_surv(call) and len(call.value) == 3:
        slots = ("time", "time2", "event")
        free = iter([key for key in slots if key not in call.value])
        given = {key or next(free): n for key, n in zip(call.value, call.children[1:], strict=True)}
        if given.keys() == set(slots):  # the rest is then read as any censored time is
            start, stop, status = (given[key] for key in slots)
            rest = ", ".join(left[node.start : node.end] for node in (stop, status))
            spec = replace(spec, formula=f"Surv({rest}) ~ {right}")
    roles = read_roles(spec, table, scope)
    if roles.status is None:
        if cohort.period is None:
            raise OdtrError(
                f"The outcome {shorten(left)!r} does not say which period each row is. For a time "
                "to an event, write Surv(period, status). For an outcome that is measured at the "
                "end, name the period's column with Cohort's period=."
            )
        return roles, cohort.period, None
    if not roles.outcome.is_column or (start and start.kind not in ("name", "column")):
        raise OdtrError(f"The times in {shorten(left)!r} must be columns. Compute them first.")
    time = start.value if start else roles.outcome_label
    if cohort.period not in (None, time):
        raise OdtrError(
            f"period={cohort.period!r} is not the time in {shorten(left)!r}. Leave out period=, "
            "which is for an outcome that is measured at the end."
        )
    return roles, time, roles.outcome_label if start else None
