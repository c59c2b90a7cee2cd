"""The best linear summary of how the effect varies, as a coefficient table."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from odtrformula.core.arrays import Floats
from odtrformula.errors import OdtrError
from odtrformula.estimators.least_squares import (
    effective_clusters,
    independent_columns,
    least_squares,
)
from odtrformula.estimators.variance import Estimates
from odtrformula.explain.diagnostics import overlap_notes
from odtrformula.inference.caveats import effect_caveats, effect_notes
from odtrformula.inference.datasets import figures
from odtrformula.inference.view import FitView

_CAUSE = "Do not report this table; a few rows with large weights made it. See diagnostics()."
# The usual clustered errors suppose that every term draws on most clusters. Where one draws on
# under this share of them, in effect, the table takes the jackknife's and fewer degrees of freedom.
_LOPSIDED = 1 / 3


def effect_modifiers(
    view: FitView, rule: str, designs: Sequence[tuple[Floats, list[str]]]
) -> tuple[pd.DataFrame, list[str]]:
    """Regress each arm's cross-fitted pseudo-outcome, minus the control's, on a design's columns.

    `designs` has a matrix and its columns' names for each imputation. The result is the table of
    coefficients, with notes on it.
    """
    X, names = designs[0]
    if any(each != names for _, each in designs):
        raise OdtrError(
            "The rule's terms have other levels in some imputations. Merge rare levels."
        )
    kept, repeats = independent_columns(X), range(view.settings.repeats)
    if len(kept) >= len(X):
        raise OdtrError("The rule's formula has as many terms as there are rows. Use fewer.")
    scores = [
        np.mean([copy.pseudo_outcomes(rule, at) for at in repeats], 0) for copy in view.copies
    ]
    notes = _caveat_notes(view, rule, X, names)
    is_lopsided = (
        view.cluster is not None
        and effective_clusters(X[:, kept], view.sample).min() < _LOPSIDED * view.n_units
    )
    tables = {}
    for arm, label in enumerate(view.arms[1:], 1):
        blips = [each[:, arm] - each[:, 0] for each in scores]
        if abs(np.average(blips[0], weights=view.sample.weight)) > view.sample.outcome.span:
            notes.append(
                f"Out of range: arm {label!r} has an impossible mean effect here. {_CAUSE}"
            )
        fits = [
            least_squares(blip, own[:, kept], view.sample, jackknife=is_lopsided)
            for blip, (own, _) in zip(blips, designs, strict=True)
        ]
        fit = Estimates.of_imputations(fits).on_every_cluster()
        columns = figures(fit, view.ci_prob) | {"p_value": fit.p_value()}
        table = pd.DataFrame({name: column[:, 0] for name, column in columns.items()}, kept)
        tables[label] = table.reindex(range(len(names))).set_axis(names)
    table = pd.concat(tables, names=["arm", "term"])
    return table.droplevel("arm") if len(tables) == 1 else table, notes


def _caveat_notes(view: FitView, rule: str, X: Floats, names: list[str]) -> list[str]:
    """Explain the caveats on the whole study, and on each side of a term that has two values."""
    labels, groups = ["every term"], [np.ones(len(X), dtype=bool)]
    for name, column in zip(names, X.T, strict=True):
        if len(values := np.unique(column)) == 2:
            labels += [name, name]
            groups += [column == value for value in values]
    caveats = effect_caveats(view, rule, np.array(groups))
    return effect_notes(caveats, labels, overlap_notes(view, "this table"))
