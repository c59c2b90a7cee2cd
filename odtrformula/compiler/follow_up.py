"""Check and code a censored time."""

import re
from collections.abc import Iterator

import numpy as np
import pandas as pd

from odtrformula.compiler.options import ModelSpec, outcome_text
from odtrformula.compiler.periods import choose_periods, keeps_exact_times
from odtrformula.compiler.roles import ColumnRoles
from odtrformula.core.arrays import Floats
from odtrformula.core.follow_up import CENSORED, EVENT, Endpoint, FollowUp, snapped
from odtrformula.core.limits import FEW
from odtrformula.core.sample import Sample
from odtrformula.data.arms import Arms
from odtrformula.data.columns import DATES, DURATIONS
from odtrformula.data.doubts import RARE_OUTCOME
from odtrformula.data.status import BARE_NAMES, Status, code_status
from odtrformula.data.table import Table
from odtrformula.errors import OdtrError, count, listed, show
from odtrformula.estimators.product_limit import cumulative_incidence, few_remain, risk_by
from odtrformula.spec.expression import Expression
from odtrformula.spec.gaps import find_gaps
from odtrformula.spec.survival import SurvivalSpec

# Names and labels that describe the status column, and not the event that it records.
_NO_EVENT = re.compile(r"stat(us)?\b|indicator|censor", re.IGNORECASE)
_WRITTEN_TIME = re.compile(r"\s*(\d+[-/.]\w+[-/.]\d+|\d+ days?\b)")  # a date or a duration
_STRANDED = 0.1  # a share of one stage's people that is worth a warning, if none is followed on


def check_times(table: Table, roles: ColumnRoles, missing: str) -> None:
    """Refuse dates as times, and gaps in the time or the status.

    This runs before any row is chosen, as the usual advice on gaps and on dates does not hold here.
    """
    for name in roles.outcome.columns:
        values = table.raw(name).dropna().head(100).tolist()
        if any(map(_is_calendar, values)):
            is_duration = isinstance(values[0], DURATIONS)
            duration = f"data[{name!r}]" if is_duration else "(data['end'] - data['start'])"
            raise OdtrError(
                f"The time {name!r} holds dates or durations. Make a column of numbers first: "
                f"data['days'] = {duration} / pd.Timedelta(days=1). Dates held as text need "
                "pd.to_datetime before that."
            )
    roles.responses[1].check_dates(table)
    for what, expression in zip(("time", "status"), roles.responses, strict=True):
        if missing != "drop" and (gaps := find_gaps(expression, table).rows).any():
            raise OdtrError(
                f"The {what} {expression.text!r} is missing in {count(gaps.sum(), 'row')}. Censor "
                "each such person at the last time that they were known to be free of the event, "
                "even if that is 0; or pass missing='drop' to leave them out."
            )


def _is_calendar(value: object) -> bool:
    if isinstance(value, str):
        return bool(_WRITTEN_TIME.match(value))
    return isinstance(value, DATES | DURATIONS)


def code_follow_up(
    roles: ColumnRoles,
    time: pd.Series,
    status: pd.Series,
    spec: SurvivalSpec,
    model: ModelSpec,
    notes: list[str],
) -> FollowUp:
    """Cut time into periods and code the status. Doubts about it are added to `notes`."""
    assert roles.status is not None
    name = roles.outcome_label
    if time.dtype != float:
        raise OdtrError(
            f"The time {name!r} holds {show(time.unique(), 3)}, and not numbers. Check that it "
            "comes first in Surv()."
        )
    ends, is_exact = choose_periods(spec.periods, time.to_numpy(), spec.horizon)
    times = snapped(time.to_numpy(), ends)
    if (times < 0).any():
        raise OdtrError(
            f"The time {name!r} is negative in {count((times < 0).sum(), 'row')}. Count it from "
            "when treatment was chosen, and set any codes for missing to NaN."
        )
    label = roles.status.label_of(roles.status.root)
    coded = code_status(label, status, spec.cause, roles.status.is_column)
    endpoint = Endpoint(
        spec.measure,
        ends,
        is_exact,
        model.labels.get(name, name),
        event_words(model, roles.status, coded),
        coded.competing,
        coded.event_leads,
        coded.reading,
        roles.history is not None or keeps_exact_times(spec.periods, times, spec.horizon),
    )
    notes += coded.notes
    return FollowUp(endpoint, times, coded.codes)


def event_words(model: ModelSpec, status: Expression, coded: Status) -> str:
    """Name the event, so that it reads well in "risk of ...".

    A label for the whole of Surv() comes first, and then the status column's label or name. Where
    those do not name an event, as "vital status" does not, it is "the event".
    """
    if whole := model.labels.get(outcome_text(model.formula)):
        return whole
    name = status.label_of(status.root)
    words, is_flag = model.labels.get(name, name), coded.event in (name, "the event")
    if not status.is_column:
        return "the event" if coded.event == "the event" else f"the event ({coded.event})"
    is_vague = words.casefold() in BARE_NAMES or _NO_EVENT.search(words)
    if not is_flag and (coded.competing or is_vague or name not in model.labels):
        return f"the event ({coded.event.replace(name, words, 1)})"  # say which value it is
    return "the event" if is_vague else words


def check_follow_up(follow_up: FollowUp, sample: Sample, arms: Arms) -> Iterator[str]:
    """Refuse a horizon that the data say nothing about, and warn of one that they barely reach."""
    endpoint, horizon = follow_up.endpoint, follow_up.endpoint.horizon
    by_arm = [np.flatnonzero(sample.decision.arm == arm) for arm in range(len(arms))]
    last = [_reach(follow_up.take(rows)) for rows in by_arm]
    if min(last) < horizon:
        raise OdtrError(
            f"horizon={horizon:g} is past the follow-up of arm {arms.labels[np.argmin(last)]!r}, "
            f"which ends at {endpoint.time} = {min(last):.10g}. Check its units, and choose a time "
            "that a fair number in every arm reached."
        )
    if not (n_events := int(follow_up.had(EVENT).sum())):
        raise OdtrError(
            f"Nobody had {endpoint.event} by horizon={horizon:g}, so no rule can "
            "differ from another. Check the status, and the horizon's units."
        )
    if np.ptp(follow_up.weighted_measure(1.0)) == 0:
        raise OdtrError(
            f"The {endpoint.label} is the same for everyone, so no rule can differ from another. "
            "Choose another horizon."
        )
    if n_events < FEW * len(arms):
        yield f"Few events: only {n_events} had the event by the horizon. {RARE_OUTCOME}"
    dwindled, shifted = [], []
    for label, rows in zip(arms.labels, by_arm, strict=True):
        own, weight = follow_up.take(rows), sample.weight[rows]
        if remaining := few_remain(own, weight):
            n_left, kept = remaining
            dwindled.append(
                f"{n_left:,} of {len(rows):,} in arm {label!r} (a {kept:.0%} chance of staying "
                "uncensored)"
            )
        if not endpoint.is_continuous and (shift := _binning_shift(own, weight)):
            shifted.append(f"in arm {label!r} by {100 * shift:+.2g} points")
    if dwindled:
        yield (
            f"Heavy censoring: only {listed(dwindled)} were followed to the horizon, so estimates "
            "rest on few people and intervals may be too narrow. Choose an earlier horizon."
        )
    if shifted:
        yield (
            f"Cutting time into {count(follow_up.n_periods, 'period')} moves the unadjusted risk "
            f"{listed(shifted)}, as events and censoring share a period. Leave out periods=, so "
            "that the exact times are used."
        )


def check_step_follow_up(sample: Sample, arms: Arms) -> Iterator[str]:
    """Warn if, at one of several stages, follow-up stops while many are still in that stage."""
    follow_up, step = sample.outcome.followed, sample.decision
    ends = []
    for arm, label in enumerate(arms.labels):
        own, weight = follow_up.take(rows := np.flatnonzero(step.arm == arm)), sample.weight[rows]
        has_left = own.status != CENSORED
        times, left = cumulative_incidence(own.time, has_left, has_left, weight)
        if times[-1] < own.endpoint.horizon and 1 - left[-1] > _STRANDED:
            who = f"arm {label!r}" if step.kind == "decision" else "those who are not eligible"
            ends.append(
                f"of {who} ends at {own.endpoint.time} = {times[-1]:.10g}, when about "
                f"{1 - left[-1]:.0%} were still in this stage and free of the event"
            )
    if ends:
        yield (
            f"Follow-up {'; and that '.join(ends)}. The data cannot show what happens to such "
            "people from then to the horizon, so the values may be biased. Choose an earlier "
            "horizon."
        )


def _reach(follow_up: FollowUp) -> float:
    """Return the latest time up to which an arm's risk can be estimated.

    That is its last time, or infinity if most people had an event after the last censoring.
    """
    last_lost = follow_up.time[follow_up.had(CENSORED)].max(initial=-1)
    has_ended = np.mean(follow_up.time > last_lost) > 0.5
    return np.inf if has_ended else follow_up.time.max()


def _binning_shift(follow_up: FollowUp, weight: Floats) -> float:
    """Return how far the periods move an arm's crude risk, or 0 if under a third of its error."""
    horizon, ended = follow_up.endpoint.horizon, follow_up.status != CENSORED
    binned = np.append(0, follow_up.endpoint.ends)[follow_up.period]
    is_event, is_early = follow_up.had(EVENT), follow_up.time <= horizon
    exact, rounded = (
        risk_by(horizon, *cumulative_incidence(time, is_event, ended & is_early, weight))
        for time in (follow_up.time, binned)
    )
    n_known = max(int((~follow_up.had(CENSORED)).sum()), 1)
    error = np.sqrt(max(exact * (1 - exact), 1 / n_known) / n_known)
    return rounded - exact if abs(rounded - exact) > error / 3 else 0.0
