"""Code a censored time's status."""

import re
from dataclasses import dataclass

import numpy as np
import pandas as pd

from odtrformula.core.arrays import Ints, Label
from odtrformula.core.follow_up import CENSORED, COMPETING, EVENT
from odtrformula.data.columns import match_labels, number_of, truth_of, truths_of
from odtrformula.data.roles import code_groups
from odtrformula.errors import OdtrError, show

_CENSORED_WORDS = ("censor", "censored", "censoring")
# The patterns are of labels and names in lower case, with a space between words.
_SAYS_CENSORED = re.compile(r"(?<!not )(?<!non )(?<!no )\b(censor(ed|ing)?|cens|cnsr)\b")
_EVENT_FREE = re.compile(
    r"(still |known )?(alive|living)( and well| (at|on) (the )?(end|last|study|close)\b.*)?|"
    r"survived|no event|event free|ongoing|still (at risk|in (the )?study)|"
    r"end of (the )?(study|trial|follow ?up)|(study|trial|follow ?up) (end|ended|closed)"
)
_LEFT_THE_STUDY = re.compile(
    r"lost|los[st] (to|of) (follow ?up|fu|f u)|lt?fu|drop(ped)? ?out|moved( away)?|"
    r"emigrat(ed|ion)|transferred out|consent withdrawn|"
    r"withdr(ew|awn|awal)( (of )?consent| from (the )?(study|trial)| by (subject|patient))?"
)
_HINTS_AT_CENSORING = re.compile(
    r"\b(alive|living|lost|withdr|drop|moved|left|emigr|transfer|complet|admin|unknown|missing|"
    r"none|refus|follow|end of|free)"
)
# A bare "cens" is not here, because in R's data sets it is usually 1 for the event.
_NAMES_THE_CENSORED = re.compile(r"(?!cens$).*(cnsr|cens(or(ed|ing)?)?\b|\b(alive|survived)\b).*")
_NEGATED = re.compile(r"\b(un|non?|not) ?(cens|cnsr|alive)")
BARE_NAMES = ("status", "event", "delta", "cens", "1")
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


def code_status(name: str, values: pd.Series, cause: Label, is_column: bool) -> Status:
    """Say of each row whether it ended in the event, in a competing event or in censoring.

    `name` is the status as the formula has it, and `is_column` whether that is a column's name.
    """
    positions, labels = code_groups(values)
    labels = [
        int(each) if isinstance(each, float) and each.is_integer() else each for each in labels
    ]
    numbers = [
        number_of(label) if truth is None else float(truth)
        for label, truth in zip(labels, truths_of(labels), strict=True)
    ]
    number = dict(zip(labels, numbers, strict=True))
    plain = [each for each in labels if number[each] == 0 or _words(each) in _CENSORED_WORDS]
    worded = _other_words_for_censoring(
        [each for each in labels if each not in plain], plain, cause
    )
    is_censored, notes = [label in plain or label in worded for label in labels], list[str]()
    if is_from_r := cause is None and set(numbers) <= {1, 2} and 2 in numbers:
        is_censored = [each == 1 for each in numbers]
    causes = [label for label, flag in zip(labels, is_censored, strict=True) if not flag]
    if cause is None:
        is_named = any(is_censored) and [number[label] for label in causes] == [None]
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
    is_flag = number.get(event, 1) == 1 and not others
    if is_column and None not in numbers and _names_the_censored(name):
        notes.append(_flag_note(name, labels, event))
    reading = (
        f"In {name}, 1 is read as censored and 2 as the event, as in R." if is_from_r else None
    )
    if worded:
        reading = f"In {name}, censoring is read from {show([*plain, *worded])}."
    if plain and (unsure := [each for each in worded if not _SAYS_CENSORED.search(_words(each))]):
        notes.append(
            f"In {name!r}, {show(unsure)} is taken as censored, like {show(plain)}. If it is an "
            "event that competes, give it another label, such as 'competing', and pass cause=."
        )
    return Status(
        np.array(kinds, dtype=np.intp)[positions],
        ("the event" if name.casefold() in BARE_NAMES else name)
        if is_flag
        else f"{name} = {event}",
        f"{name} = {', '.join(map(str, others))}" if others else None,
        not causes or causes[0] == event,
        reading,
        notes,
    )


def _words(label: Label) -> str:
    """A label or a name in lower case, with single spaces: "pfsCens_2" becomes "pfs cens 2"."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", str(label))
    return " ".join(re.findall(r"[^\W\d_]+|\d+", spaced.casefold()))


def _other_words_for_censoring(
    labels: list[Label], plain: list[Label], cause: Label
) -> list[Label]:
    """Those of `labels` that mean censored, beside the `plain` ones, which are 0 or "censored".

    Leaving the study can itself be the event. It is so if `cause` names it, and it may be so if
    there is no `cause` and no other label could be the event, or none could mean censored.
    """
    labels = [each for each in labels if not (isinstance(cause, str) and each == cause.strip())]
    free = [
        each
        for each in labels
        if _SAYS_CENSORED.search(_words(each)) or _EVENT_FREE.fullmatch(_words(each))
    ]
    left = [each for each in labels if _LEFT_THE_STUDY.fullmatch(_words(each))]
    if cause is None and (not (plain or free) or len(free) + len(left) == len(labels)):
        return free
    return free + left


def _names_the_censored(name: str) -> bool:
    """Whether a column's name, such as os_cnsr or alive, suggests that 1 means no event."""
    return bool(_NAMES_THE_CENSORED.fullmatch(_words(name)) and not _NEGATED.search(_words(name)))


def _flag_note(name: str, labels: list[Label], event: Label) -> str:
    """For a status whose name suggests that it marks the censored, as CDISC's CNSR does."""
    other = next((label for label in labels if label != event), 0)
    event, other = (
        show([int(each) if isinstance(each, bool) else each]) for each in (event, other)
    )
    column = name if re.fullmatch(r"[A-Za-z][\w.]*", name) else f"`{name}`"
    return (
        f"{name!r} is read as {event} for the event, but its name suggests that {event} means "
        f"censored. If so, write Surv(time, {column} == {other}); if not, "
        f"Surv(time, {column} == {event})."
    )


def _read_cause(
    name: str, cause: Label, causes: list[Label], has_censoring: bool
) -> tuple[Label, list[str]]:
    """The label that `cause` names, and notes on others that may not be competing events."""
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
    elif doubted := [label for label in others if _HINTS_AT_CENSORING.search(_words(label))]:
        notes.append(
            f"In {name!r}, {show(doubted)} is taken as a competing event. If it means that "
            "follow-up ended while the event could still happen, recode it to 'censored'."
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
