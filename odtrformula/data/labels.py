"""Words for columns and for arms, in printing, tables and plots."""

from collections.abc import Collection, Mapping

import pandas as pd

from odtrformula.core.arrays import Label, shown_label
from odtrformula.data.arms import Arms
from odtrformula.data.columns import number_of
from odtrformula.errors import OdtrError, show, suggest

ArmLabels = Mapping[str, Mapping[Label, str]]  # by treatment, and then by arm
# Arms with these names mean nothing without their column, as in "everyone gets no".
_ANSWERS = ("yes", "no", "true", "false", "all", "none")


def read_labels(
    given: object, frame: pd.DataFrame, outcome: str
) -> tuple[dict[str, str], ArmLabels]:
    """Read `labels=`, and return the words for columns and the words for arms.

    A column that is not named keeps any label from the file that the frame came from. A calculated
    or censored outcome can have one too, under `outcome`, which is its text in the formula.
    """
    names = [*map(str, frame.columns), outcome]
    own = frame.attrs.get("labels")
    found = {k: v for k, v in own.items() if _is_text(v)} if isinstance(own, Mapping) else {}
    if given is None:
        given = {}
    if not isinstance(given, Mapping) or not all(map(_is_label, given.values())):
        raise OdtrError(
            "labels= takes a dict from a column to its text, as in {'wt': 'Weight, kg'}, or from "
            "a treatment to words for its arms, as in {'trt': {1: 'standard', 2: 'test'}}."
        )
    for name in (name for name in given if str(name) not in names):
        raise OdtrError(
            f"labels= names {show([name])}, which is not a column. {suggest(name, names)}"
        )
    of_arms = {str(name): dict(each) for name, each in given.items() if not _is_text(each)}
    found |= {name: each for name, each in given.items() if _is_text(each)}
    # Two columns with the same words could not be told apart.
    labels = pd.Series({str(name): text for name, text in found.items()}, dtype=object)
    labels = labels[labels.index.isin(names)]
    is_shared = labels.duplicated(keep=False)
    return {k: f"{text} ({k})" if is_shared[k] else text for k, text in labels.items()}, of_arms


def label_arms(given: ArmLabels, treatments: Collection[Arms]) -> dict[str, list[str]]:
    """Check the words for arms, and list each labelled treatment's arms as they are to be shown.

    The lists have the control first. An arm that was given no words keeps its own name.
    """
    by_column, found = {arms.column: arms for arms in treatments}, {}
    for column, words in given.items():
        if column not in by_column:
            raise OdtrError(
                f"labels= gives words for the values of {column!r}, but only a treatment's arms "
                "take those. Give that column one text, or recode its values in the data."
            )
        arms = by_column[column]
        names = [str(shown_label(label)) for label in arms.labels]
        for label, text in words.items():
            names[arms.code(label, "labels=")] = text
        if len(set(names)) < len(names):
            raise OdtrError(
                f"labels= would show the arms of {column!r} as {show(names)}, which could not be "
                "told apart. Give each arm its own words."
            )
        found[column] = names
    return found


def arm_phrase(treatment: str, name: str) -> str:
    """Write an arm so that it can stand alone: "warfarin", but "trt = 1" for a mere code."""
    is_code = len(name) < 2 or number_of(name) is not None or name.casefold() in _ANSWERS
    return f"{treatment} = {name}" if is_code else name


def _is_label(value: object) -> bool:
    return all(map(_is_text, value.values())) if isinstance(value, Mapping) else _is_text(value)


def _is_text(value: object) -> bool:
    return isinstance(value, str) and bool(value.strip())
