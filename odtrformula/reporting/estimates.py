"""Tables of values and contrasts: unrounded, or as a paper prints them, 61.4% (54.8 to 67.9)."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np
import pandas as pd

from odtrformula.core.arrays import Floats
from odtrformula.errors import OdtrError
from odtrformula.estimators import registry
from odtrformula.estimators.registry import ESTIMATORS
from odtrformula.estimators.scores import Scheme
from odtrformula.explain.diagnostics import variance_notes
from odtrformula.inference.caveats import caveat_notes, caveats, in_words, rests_on_few
from odtrformula.inference.view import View
from odtrformula.reporting import display
from odtrformula.reporting.table import PublicationTable
from odtrformula.spec.rules import is_whole_number

_SUMMARY = ("estimate", "std_error", "ci_low", "ci_high", "p_value", "estimand")
_INTERACTION = "p for interaction"
_QUANTITIES = {
    "difference": "Difference",
    "ratio": "Ratio",
    "odds_ratio": "Odds ratio",
    "derived": "Estimate",
}
_ESTIMANDS: dict[Scheme, str] = {
    "whole_sample": "Whole-sample rule: learned and scored on the same rows, so optimistic.",
    "other_folds": "Fold-specific rules: the mean value of the rules learned without each fold.",
    "earlier_folds": "Sequential rules: the mean value of the rules learned on earlier folds.",
}


@dataclass(frozen=True)
class Style:
    """How one result's numbers are written."""

    factor: int  # 100 for percentages and percentage points
    digits: int
    interval: str = ""  # such as "95% CI"
    sign: str = ""  # "%" after a percentage
    quantity: str = ""  # such as "Difference"

    def number(self, value: float) -> str:
        return f"{self.factor * value:z.{self.digits}f}"

    def cell(self, estimate: float, low: float, high: float) -> str:
        """Write an estimate, followed by its interval if it has one."""
        if np.isnan(estimate):
            return ""
        middle = self.number(estimate)
        # A limit keeps its sign when it rounds to zero, so that it agrees with the p-value.
        lower, upper = (f"{self.factor * limit + 0.0:.{self.digits}f}" for limit in (low, high))
        return f"{middle}{self.sign}" + ("" if np.isnan(low) else f" ({lower} to {upper})")


def style_of(view: View, digits: int | None = None, percent: bool | None = None) -> Style:
    """Choose how to write a view's numbers, following any `digits` and `percent` from the user."""
    if percent and view.is_ratio:
        raise OdtrError("A ratio is not a percentage. Leave out percent=.")
    if percent is None:
        percent = view.settings.is_binary and view.scale in (None, "difference")
    if digits is None:
        digits = display.decimals_for(view)
        digits = max(digits - 1, 2) if view.is_ratio else _digits(digits, percent)
    elif not is_whole_number(digits) or not 0 <= digits <= display.MOST_DECIMALS:
        raise OdtrError(f"digits={digits!r} must be a whole number from 0 to 15.")
    interval = display.level(view) + (" simultaneous CI" if view.is_simultaneous else " CI")
    quantity = _QUANTITIES.get(view.scale or "", "Value")
    if not percent:
        return Style(1, digits, interval, "", quantity)
    if view.scale == "difference":
        return Style(100, digits, interval, "", f"{quantity}, percentage points")
    return Style(100, digits, interval, "%", quantity)


def _digits(decimals: int, percent: bool) -> int:
    """Return the decimal places to show. A percentage needs two fewer, but keeps at least one."""
    return max(decimals - 2, 1) if percent else decimals


def effect_style(view: View, std_errors: Floats) -> Style:
    """Choose how to write differences on the outcome's scale that have about these errors."""
    digits = _digits(display.decimals_of(std_errors), view.settings.is_binary)
    return Style(display.units(view.settings)[0], digits, f"{display.level(view)} CI")


def pick_estimators(view: View, estimator: str | Sequence[str] | None) -> list[str]:
    """Check one estimator or several, and drop repeats. With none, choose the one to report."""
    wanted = np.ravel(np.array(estimator, dtype=object)).tolist()
    return list(dict.fromkeys(view.pick_estimator(name) for name in wanted or [None]))


def summary_frame(view: View) -> pd.DataFrame:
    """Return the unrounded figures by row and estimator, with caveats if there are any."""
    names = [name for name in _SUMMARY if name in view.dataset]
    table = view.dataset[names].to_dataframe([view.dim, "estimator"])[names]
    found = caveats(view).ravel()
    return table.assign(caveat=found) if any(found) else table


def covariance_frame(view: View, estimator: str | None) -> pd.DataFrame:
    """Return one estimator's covariance matrix, labelled by rule or contrast."""
    name, labels = view.pick_estimator(estimator), pd.Index(view.labels, name=view.dim)
    if name == "gcomp":
        raise OdtrError("'gcomp' has no influence curve, and so no covariance. Use 'cv_tmle'.")
    return pd.DataFrame(view.select([name]).estimates.covariance()[0], labels, labels)


def estimates_table(
    view: View,
    estimator: str | Sequence[str] | None = None,
    digits: int | None = None,
    percent: bool | None = None,
    heading: str | None = None,
) -> PublicationTable:
    """Tabulate values or contrasts for a paper, with a row for each label and estimator."""
    view = view.select(pick_estimators(view, estimator))
    style, doubts, (low, high) = style_of(view, digits, percent), caveats(view), view.interval
    estimate_heading, rows = f"{style.quantity} ({style.interval})", []
    for position, column in product(range(len(view.labels)), range(len(view.estimators))):
        at, row = (position, column), label_cells(view, position)
        if len(view.estimators) > 1:
            row["Estimator"] = ESTIMATORS[view.estimators[column]].title
        cell = style.cell(view.estimate[at], low[at], high[at])
        row[estimate_heading] = f"{cell} [{in_words(doubts[at])}]" if doubts[at] else cell
        row |= display.p_value_cells(view, at, "p", _INTERACTION)
        if (view.estimand != registry.KNOWN_RULE).any():
            row["Estimand"] = display.marked(view.estimand[at])
        rows.append(row)
    header, cells, note = list(rows[0]), [list(row.values()) for row in rows], _footnote(view)
    is_figure = [name in (estimate_heading, "p", _INTERACTION) for name in header]
    title = heading or display.title(view)
    groups = [f" [{group}]" for group in view.subgroups or ()] or [""] * len(view.labels)
    bare = map(str.removesuffix, map(str, view.labels), groups)
    labels = {view.dim.capitalize(): [label for label in bare for _ in view.estimators]}
    return PublicationTable(title, header, cells, is_figure, [note] if note else [], labels)


def label_cells(view: View, position: int) -> dict[str, str]:
    """Return the cells that name a row: any subgroup with its size, and the rule or contrast."""
    cells = {}
    if view.subgroups:
        group = view.subgroups[position]
        size = view.settings.subgroup_sizes[group]
        cells["Subgroup"] = f"{display.subgroup_words(view, group)} (n = {size:,})"
    return cells | {view.dim.capitalize(): display.row_words(view, position)}


def _footnote(view: View) -> str:
    """Say how a table's figures were made, and give every doubt about them."""
    names, doubts = view.estimators, caveats(view)
    notes = [f"Estimated by {ESTIMATORS[names[0]].title}."] if len(names) == 1 else []
    notes += display.rule_key(view)
    for scheme, note in _ESTIMANDS.items():
        if registry.LEARNED_ESTIMAND[scheme] in view.estimand:
            notes.append(note)
    if view.subgroups and {"tmle", "cv_tmle"} & set(names):
        notes.append("Each subgroup was targeted once, over all folds.")
    if view.p_interaction is not None and any(map(rests_on_few, doubts.ravel())):
        notes.append("The test for interaction leaves out the subgroups that rest on few people.")
    if view.scale == "derived":
        notes.append(display.AGAINST_ZERO)
    if view.is_simultaneous:
        adjusted = "" if view.p_value is None else ", and p-values are adjusted to match"
        notes.append(f"An estimator's intervals hold for all of its rows at once{adjusted}.")
    notes += display.status_notes(view.settings) + display.imputation_notes(view)
    notes += display.cohort_notes(view)
    notes += _difference_notes(view) + caveat_notes(view) + variance_notes(view)
    return " ".join(notes)


def _difference_notes(view: View) -> list[str]:
    """Say for how many people each contrast's two rules differ, where that is known."""
    if view.n_differ is None or np.isnan(view.n_differ).all():
        return []
    counts = [display.format_people(each) or "an unknown number" for each in view.n_differ.ravel()]
    if len(set(counts)) == 1:
        return [f"People for whom the two rules differ: {counts[0]}."]
    return [f"People for whom the two rules differ, row by row: {'; '.join(counts)}."]
