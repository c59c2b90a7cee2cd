"""Code a censored time's status."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from odtrformula.core.arrays import Ints, Label
from odtrformula.core.follow_up import CENSORED, COMPETING, EVENT
from odtrformula.data.columns import match_labels, number_of, truth_of
from odtrformula.data.roles import code_groups
from odtrformula.errors import OdtrError, show

_CENSORED_WORDS = ("censor", "censored", "censoring")
_BARE_NAMES = ("status", "event", "delta", "cens", "1")
_MOST_CAUSES = 10
_MISSING_CODES = (9, 77, 88, 98, 99, 999)


@dataclass(frozen=True)
class Status:
    codes: Ints
    event: str  # in words
    competing: str | None
    event_leads: bool
    reading: str | None
    notes: list[str]


def code_status(name: str, values: pd.Series, cause: Label) -> Status:
    positions, labels = code_groups(values)
    labels = [
        int(each) if isinstance(each, float) and each.is_integer() else each for each in labels
    ]
    is_censored = [_means_censored(label) for label in labels]
    numbers, notes = [_number(label) for label in labels], list[str]()
    if is_from_r := cause is None and set(numbers) <= {1, 2} and 2 in numbers:
        is_censored = [number == 1 for number in numbers]
    causes = [label for label, flag in zip(labels, is_censored, strict=True) if not flag]
    if cause is None:
        is_named = any(is_censored) and [_number(label) for label in causes] == [None]
        if not (is_named or set(numbers) <= {0, 1} or is_from_r) or len(causes) > 1:
            raise OdtrError(
                f"The status {name!r} holds {show(labels)}, so it is not clear which is the event. "
                f"Name it, as in Surv(time, {name} == ...), which takes the rest "
                "as censored. If other events compete with it, code censoring as 0 and give cause=."
            )
        event = causes[0] if causes else 1
    else:
        event, notes = _read_cause(name, cause, causes, any(is_censored))
    kinds = [
        CENSORED if flag else EVENT if label == event else COMPETING
        for label, flag in zip(labels, is_censored, strict=True)
    ]
    others = [label for label in causes if label != event]
    is_flag = _number(event) == 1 and not others
    if is_flag and name.casefold().removeprefix("is_") in (*_CENSORED_WORDS, "cnsr"):
        notes.append(
            f"{name!r} is read as 1 for the event and 0 for censored. If its name means the "
            f"opposite, write Surv(time, {name} == 0); if not, Surv(time, {name} == 1)."
        )
    return Status(
        np.array(kinds, dtype=np.intp)[positions],
        ("the event" if name.casefold() in _BARE_NAMES else name)
        if is_flag
        else f"{name} = {event}",
        f"{name} = {', '.join(map(str, others))}" if others else None,
        not causes or causes[0] == event,
        f"In {name}, 1 is read as censored and 2 as the event, as in R." if is_from_r else None,
        notes,
    )


def _read_cause(
    name: str, cause: Label, causes: list[Label], has_censoring: bool
) -> tuple[Label, list[str]]:
    numbers = [number for label in causes if (number := _number(label)) is not None]
    if len(causes) > _MOST_CAUSES or any(number < 0 or number % 1 for number in numbers):
        raise OdtrError(
            f"The status {name!r} holds {show(causes)}, which are not codes for up to "
            f"{_MOST_CAUSES} causes. Use 0 for censored, 1, 2, ... for the causes, and NaN for "
            "missing. Check too that the time comes first in Surv()."
        )
    if not np.isscalar(cause) or (at := match_labels([cause], tuple(causes))[0]) < 0:
        raise OdtrError(
            f"cause={show([cause])} is not one of the events in {name!r}, which are {show(causes)}."
        )
    notes, others = [], causes[:at] + causes[at + 1 :]
    if others and not has_censoring:
        notes.append(
            f"The status {name!r} has no 0 or 'censored', so nobody is taken as censored, and "
            f"{show(others)} as a competing event. If one means censored, recode it to 0."
        )
    if odd := [label for label in others if _number(label) in _MISSING_CODES]:
        notes.append(
            f"In {name!r}, {show(odd)} is taken as a competing event. If it means missing, set it "
            "to NaN."
        )
    return causes[at], notes


def _number(label: Label) -> float | None:
    truth = truth_of(label)
    return number_of(label) if truth is None else float(truth)


def _means_censored(label: Label) -> bool:
    return _number(label) == 0 or str(label).casefold() in _CENSORED_WORDS
