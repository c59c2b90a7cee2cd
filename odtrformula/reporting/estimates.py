"""Values and contrasts as a paper prints them: 61.4% (54.8 to 67.9)."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np

from odtrformula.core.arrays import Floats
from odtrformula.errors import OdtrError
from odtrformula.estimators import registry
from odtrformula.estimators.registry import ESTIMATORS
from odtrformula.estimators.scores import Scheme
from odtrformula.inference.caveats import caveat_notes, caveats, rests_on_few
from odtrformula.inference.diagnostics import variance_notes
from odtrformula.inference.view import View
from odtrformula.reporting import display
from odtrformula.reporting.table import PublicationTable
from odtrformula.spec.rules import is_whole_number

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

    factor: int
    digits: int
    sign: str
    quantity: str
    interval: str

    @property
    def heading(self) -> str:
        return f"{self.quantity} ({self.interval})"

    def number(self, value: float) -> str:
        return f"{self.factor * value:z.{self.digits}f}"

    def cell(self, estimate: float, low: float, high: float) -> str:
        if np.isnan(estimate):
            return ""
        middle = self.number(estimate)
        # A limit keeps its sign when it rounds to zero, so that it agrees with the p-value.
        lower, upper = (f"{self.factor * limit + 0.0:.{self.digits}f}" for limit in (low, high))
        return f"{middle}{self.sign}" + ("" if np.isnan(low) else f" ({lower} to {upper})")


def style_of(view: View, digits: int | None = None, percent: bool | None = None) -> Style:
    scale = view.scale
    is_probability = view.settings.is_binary and scale in (
        None,
        "difference",
    )
    if percent and view.is_ratio:
        raise OdtrError("A ratio is not a percentage. Leave out percent=.")
    percent = is_probability if percent is None else percent
    if digits is None:
        digits = display.decimals_for(view) - 2 * percent
        digits = max(digits - 1, 2) if view.is_ratio else max(digits, int(percent))
    elif not is_whole_number(digits) or not 0 <= digits <= 15:
        raise OdtrError(f"digits={digits!r} must be a whole number from 0 to 15.")
    quantity = _QUANTITIES.get(scale or "", "Value")
    in_points = percent and scale == "difference"
    kind = " simultaneous" * view.is_simultaneous
    return Style(
        100 if percent else 1,
        digits,
        "%" if percent and not in_points else "",
        quantity + ", percentage points" * in_points,
        f"{100 * view.ci_prob:g}%{kind} CI",
    )


def effect_style(view: View, std_errors: Floats) -> Style:
    """For differences on the outcome's scale, which have about these errors."""
    is_binary = view.settings.is_binary
    digits = max(display.decimals_of(std_errors) - 2 * is_binary, int(is_binary))
    return Style(100 if is_binary else 1, digits, "", "Effect", f"{100 * view.ci_prob:g}% CI")


def pick_estimators(view: View, estimator: str | Sequence[str] | None) -> list[str]:
    wanted = (
        [estimator]
        if estimator is None or isinstance(estimator, str)
        else list(np.ravel(estimator).tolist())
    )
    return list(dict.fromkeys(view.pick_estimator(name) for name in wanted or [None]))


def estimates_table(
    view: View,
    estimator: str | Sequence[str] | None = None,
    digits: int | None = None,
    percent: bool | None = None,
    heading: str | None = None,
) -> PublicationTable:
    names = pick_estimators(view, estimator)
    view = view.select(names)
    style, rows, (low, high) = style_of(view, digits, percent), [], view.interval
    doubts = caveats(view)
    is_learned = (view.estimand != registry.KNOWN_RULE).any()
    for at in product(range(len(view.labels)), range(len(names))):
        label, row = view.labels[at[0]], {}
        if view.subgroups:
            group = view.subgroups[at[0]]
            size = view.settings.subgroup_sizes[group]
            row["Subgroup"] = f"{display.subgroup_words(view, group)} (n = {size:,})"
            label = label.removesuffix(f" [{group}]")
        row[view.dim.capitalize()] = label
        if len(names) > 1:
            row["Estimator"] = ESTIMATORS[names[at[1]]].title
        cell = style.cell(view.estimate[at], low[at], high[at])
        row[style.heading] = f"{cell} [{doubts[at]}]" if doubts[at] else cell
        if view.p_value is not None:
            row["p"] = display.format_p(view.p_value[at])
        if view.p_interaction is not None and view.subgroups:
            is_first = view.subgroups[at[0]] == view.subgroups[0]
            row[_INTERACTION] = display.format_p(view.p_interaction[at]) * is_first
        if is_learned:
            row["Estimand"] = display.marked(view.estimand[at])
        rows.append(row)
    notes = [f"Estimated by {ESTIMATORS[names[0]].title}."] * (len(names) == 1)
    notes += [
        note
        for scheme, note in _ESTIMANDS.items()
        if registry.LEARNED_ESTIMAND[scheme] in view.estimand
    ]
    if view.subgroups and {"tmle", "cv_tmle"} & set(names):
        notes.append("Each subgroup was targeted once, over all folds.")
    if view.p_interaction is not None and any(map(rests_on_few, doubts.ravel())):
        notes.append("The test for interaction leaves out the subgroups that rest on few people.")
    if view.scale == "derived":
        notes.append(display.AGAINST_ZERO)
    if view.is_simultaneous:
        adjusted = ", and p-values are adjusted to match" * (view.p_value is not None)
        notes.append(f"An estimator's intervals hold for all of its rows at once{adjusted}.")
    notes += display.status_notes(view.settings) + display.imputation_notes(view)
    notes += _difference_notes(view) + caveat_notes(view) + variance_notes(view)
    header = list(rows[0])
    return PublicationTable(
        heading or display.title(view),
        header,
        [list(row.values()) for row in rows],
        [name in (style.heading, "p", _INTERACTION) for name in header],
        [" ".join(notes)] * bool(notes),
    )


def _difference_notes(view: View) -> list[str]:
    if view.n_differ is None or np.isnan(view.n_differ).all():
        return []
    counts = [display.format_people(each) or "an unknown number" for each in view.n_differ.ravel()]
    if len(set(counts)) == 1:
        return [f"People for whom the two rules differ: {counts[0]}."]
    return [f"People for whom the two rules differ, row by row: {'; '.join(counts)}."]
