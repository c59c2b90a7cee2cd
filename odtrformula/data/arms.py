"""The treatment arms: coded once, and reached only through that coding."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from odtrformula.core.arrays import Ints
from odtrformula.core.limits import MAX_ARMS
from odtrformula.data.columns import (
    Coding,
    categorical,
    distinct_labels,
    label_order,
    match_labels,
    number_of,
    tidy_label,
    truths_of,
)
from odtrformula.data.precision import as_seen
from odtrformula.errors import OdtrError, count, show, suggest


@dataclass(frozen=True)
class Arms:
    """The user's arm labels, control first. An arm's code is its position."""

    column: str
    labels: tuple[Any, ...]

    def __len__(self) -> int:
        return len(self.labels)

    @property
    def index(self) -> pd.Index:
        return pd.Index(list(self.labels), name=self.column)

    def find(self, label: Any) -> int:
        """The code of an arm, or -1."""
        if not pd.api.types.is_scalar(label):
            return -1
        label = tidy_label(label)
        code = match_labels([label], self.labels)[0]
        if code < 0 and isinstance(label, float):  # a float32 that something else widened
            code = match_labels([as_seen(label, beside_single=True)], self.labels)[0]
        if code < 0 and not isinstance(label, str) and label in (0, 1):
            truths = truths_of(self.labels)  # 1 and 0 for yes and no
            return truths.index(label) if truths.count(label) == 1 else -1
        return code

    def code(self, label: Any, where: str) -> int:
        if (code := self.find(label)) < 0:
            raise OdtrError(
                f"{where} names {show([label])}, which is not an arm of {self.column!r}. "
                f"The arms are {show(self.labels, MAX_ARMS)}."
            )
        return code

    def assigned(self, values: pd.Series, where: str) -> Ints:
        """Codes from what a rule gave: arms, or true for treat and false for control."""
        codes, labels = distinct_labels(values)
        if (codes < 0).any():
            raise OdtrError(
                f"{where} gives no arm for {count((codes < 0).sum(), 'row')}. Every row needs "
                "one; use is.na() to say what people with a missing value get."
            )
        present = np.bincount(codes, minlength=len(labels)) > 0
        if labels and all(isinstance(label, bool) for label in labels):
            return self._from_booleans(labels, where)[codes]
        found = np.array([self.find(label) for label in labels], dtype=np.intp)
        if (strays := np.flatnonzero(present & (found < 0))).size:
            raise OdtrError(
                f"{where} gives {show([labels[at] for at in strays])}, but the arms of "
                f"{self.column!r} are {show(self.labels, MAX_ARMS)}. Give those labels, or true "
                "and false; for probabilities use stochastic()."
            )
        return found[codes]

    def _from_booleans(self, labels: list[bool], where: str) -> Ints:
        if len(self) > 2:
            raise OdtrError(
                f"{where} gives true or false, which cannot choose among {len(self)} arms. Give "
                f"arms, as in ifelse(condition, {self.labels[1]!r}, {self.labels[0]!r})."
            )
        if self.labels[0] is True:
            raise OdtrError(
                f"{where} gives True, which could mean 'treat' or the control arm True. "
                f"Recode {self.column!r} so that the control is False."
            )
        return np.array(labels, dtype=np.intp)

    def coding(self) -> Coding:
        """How the treatment reads inside an expression such as I(dose^2)."""
        if all(isinstance(label, bool) for label in self.labels):
            return Coding(self.column, "logical")
        if not any(isinstance(label, str) for label in self.labels):
            return Coding(self.column, "numeric")
        return Coding(self.column, "categorical", self.labels)

    def values(self, codes: Ints) -> pd.Series:
        """The treatment column under `coding()`."""
        kind = self.coding().kind
        if kind == "categorical":
            return categorical(codes, self.labels)
        return pd.Series(
            np.array(self.labels)[codes], dtype=float if kind == "numeric" else "boolean"
        )


def code_arms(name: str, column: pd.Series, control: Any) -> tuple[Arms, Ints]:
    """Find the arms and the control, and code each row."""
    codes, labels = distinct_labels(column)
    present = [labels[code] for code in np.flatnonzero(np.bincount(codes))]
    if len(present) < 2:
        raise OdtrError(
            f"The treatment {name!r} has only one arm, {show(present)}. Rules can be compared "
            "only on data with two or more arms."
        )
    if len(present) > MAX_ARMS:
        raise OdtrError(
            f"The treatment {name!r} has {len(present):,} different values; the limit is "
            f"{MAX_ARMS} arms. Group a continuous dose into a few arms, or check treatment=."
        )
    _refuse_near_duplicates(name, present)
    present.sort(key=label_order)
    if control is None:
        first = _infer_control(name, present)
    elif (first := Arms(name, tuple(present)).find(control)) < 0:
        raise OdtrError(
            f"control={show([control])} is not an arm of {name!r}, whose arms are "
            f"{show(present, MAX_ARMS)}. {suggest(control, present)}"
        )
    arms = Arms(name, (present[first], *present[:first], *present[first + 1 :]))
    return arms, np.array(match_labels(labels, arms.labels), dtype=np.intp)[codes]


def _refuse_near_duplicates(name: str, labels: list[Any]) -> None:
    seen: dict[Any, Any] = {}
    for label in labels:
        key = str(label).casefold() if number_of(label) is None else number_of(label)
        if seen.setdefault(key, label) is not label:
            raise OdtrError(
                f"The treatment {name!r} holds both {show([seen[key], label])}, which look like "
                "one arm spelled two ways. Use one spelling, or clearly different labels."
            )


def _infer_control(name: str, labels: list[Any]) -> int:
    if not any(isinstance(label, str) for label in labels):
        if 0 in labels:
            return labels.index(0)
        if labels == [-1, 1]:
            return 0
    negatives = [at for at, truth in enumerate(truths_of(labels)) if truth is False]
    if len(negatives) == 1:
        return negatives[0]
    raise OdtrError(
        f"Which arm of {name!r} is the control? Its arms are {show(labels, MAX_ARMS)}, and a "
        "wrong guess would turn every rule around. Name it with control=."
    )
