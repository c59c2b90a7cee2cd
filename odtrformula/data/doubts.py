"""Signs that a column is not what it seems. Each could be intended, so none is an error."""

from collections import Counter
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from odtrformula.core.arrays import Floats
from odtrformula.core.limits import MAX_ARMS
from odtrformula.core.sample import Sample
from odtrformula.data.table import Table
from odtrformula.errors import show

_MISSING_CODES = {-999, -99, -9, -1, 7, 8, 9, 77, 88, 98, 99, 999, 9999}
_CHANCE_ROWS = 30  # among fewer, two columns could match by chance

RARE_ARM = "Do not rely on the value of a rule that so few people followed, or on its interval."
RARE_OUTCOME = (
    "Intervals may be too narrow, and a learned rule has little to learn from, so report the "
    "results as exploratory."
)


def spelling_notes(name: str, levels: Iterable[Any]) -> list[str]:
    """A rule about "south" would pass over "South" without a word."""
    texts = [level for level in levels if isinstance(level, str)]
    spellings = Counter(text.casefold() for text in texts)
    if twins := [text for text in texts if spellings[text.casefold()] > 1]:
        return [
            f"Column {name!r} holds {show(twins)}, which differ only in case and are taken as "
            "different levels. If they are the same, use one spelling."
        ]
    return []


def covariate_notes(table: Table, sample: Sample, columns: Iterable[str]) -> list[str]:
    notes, recorded = [], sample.outcome.recorded
    roles = {"treatment": sample.decision.arm, "outcome": sample.outcome.values}
    roles |= {"status": recorded["status"]} if "status" in recorded else {}
    for name in columns:
        notes += spelling_notes(name, table.coding(name).levels)
        if "exit_time" in recorded and table.coding(name).kind == "numeric":
            notes += _time_notes(name, table[name].to_numpy(), recorded["exit_time"])
        if len(set(np.asarray(table[name].array[: 3 * MAX_ARMS]).tolist())) > MAX_ARMS + 1:
            continue
        codes = pd.factorize(table[name])[0]
        for role, values in roles.items():
            if _is_recoding(codes, pd.factorize(values)[0]):
                notes.append(
                    f"Column {name!r} is the {role} under other labels. Unless it is truly known "
                    "before treatment, the results mean nothing: leave it out."
                )
    return notes


def _time_notes(name: str, values: Floats, time: Floats) -> list[str]:
    """Studies hold several follow-up times, which agree for whoever had only one of the events."""
    ratio = values[time > 0] / time[time > 0]
    ratio = ratio[ratio > 0]
    if len(ratio) < _CHANCE_ROWS:
        return []
    matched = time[(time > 0) & np.isclose(values, np.median(ratio) * time, rtol=1e-3, atol=0)]
    if 2 * len(matched) < len(time) or len(np.unique(matched)) < 3:
        return []
    return [
        f"Column {name!r} is the follow-up time in most rows, but for its units. Unless it is "
        "truly known before treatment, the results mean nothing: leave it out."
    ]


def _is_recoding(first: np.ndarray, second: np.ndarray) -> bool:
    known = (first >= 0) & (second >= 0)
    if known.sum() < _CHANCE_ROWS or max(first.max(), second.max()) >= MAX_ARMS:
        return False
    met = np.zeros((MAX_ARMS, MAX_ARMS), dtype=bool)
    met[first[known], second[known]] = True
    return bool(met.sum() > 1 and met.sum(axis=0).max() == met.sum(axis=1).max() == 1)


def outcome_notes(name: str, outcome: Floats) -> list[str]:
    """For an outcome that was inferred to be continuous."""
    values = set(pd.unique(outcome[~np.isnan(outcome)])[:20].tolist())
    if len(values) == 2 or ({0, 1} <= values and values - {0, 1} <= _MISSING_CODES):
        return [
            f"The outcome {name!r} holds only {show(sorted(values))}, and is taken as a quantity. "
            "If it is binary, name the event, as in I(y == 1), and set any codes for missing to "
            "NaN. If not, pass family='gaussian'."
        ]
    return []
