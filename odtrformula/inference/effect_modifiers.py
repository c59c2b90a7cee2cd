"""The best linear summary of how the effect varies, as a coefficient table."""

import numpy as np
import pandas as pd

from odtrformula.core.arrays import Floats
from odtrformula.core.sample import Sample
from odtrformula.errors import OdtrError, warn
from odtrformula.estimators.variance import Estimates
from odtrformula.inference.datasets import figures
from odtrformula.inference.diagnostics import overlap_notes
from odtrformula.inference.view import FitView

_CAUSE = "Do not report this table; a few rows with large weights made it. See diagnostics()."


def effect_modifiers(view: FitView, rule: str, X: Floats, names: list[str]) -> pd.DataFrame:
    """Regress each arm's cross-fitted pseudo-outcome, less the control's, on the columns of `X`."""
    warn(overlap_notes(view, "This table"), stacklevel=3)
    kept, repeats = _independent_columns(X), range(view.settings.repeats)
    pseudo_outcomes = np.mean([view.pseudo_outcomes(rule, repeat) for repeat in repeats], axis=0)
    if len(kept) >= len(X):
        raise OdtrError("The rule's formula has as many terms as there are rows. Use fewer.")
    tables = {}
    for arm, label in enumerate(view.arms[1:], 1):
        blip = pseudo_outcomes[:, arm] - pseudo_outcomes[:, 0]
        if abs(np.average(blip, weights=view.sample.weight)) > view.sample.outcome.span:
            warn(
                [f"Out of range: arm {label!r} has an impossible mean effect here. {_CAUSE}"],
                stacklevel=3,
            )
        fit = _least_squares(blip, X[:, kept], view.sample)
        columns = figures(fit, view.ci_prob) | {"p_value": fit.p_value()}
        table = pd.DataFrame({name: column[:, 0] for name, column in columns.items()}, kept)
        tables[label] = table.reindex(range(len(names))).set_axis(names)
    table = pd.concat(tables, names=["arm", "term"])
    return table.droplevel("arm") if len(tables) == 1 else table


def _least_squares(response: Floats, X: Floats, sample: Sample) -> Estimates:
    """With the sandwich's usual small-sample factors: HC1, or its clustered form."""
    (n, width), root = X.shape, np.sqrt(sample.weight)
    basis, triangle = np.linalg.qr(X * root[:, None])
    projection = np.linalg.solve(triangle, basis.T * root)
    coefficients = projection @ response
    n_units = n if sample.cluster is None else int(sample.cluster.max()) + 1
    inflation = np.sqrt(n_units / (n_units - 1) * (n - 1) / (n - width))
    influence = n * inflation * projection * (response - X @ coefficients)
    return Estimates.of(
        coefficients[:, None], influence[:, None], sample.cluster
    ).on_every_cluster()


def _independent_columns(X: Floats) -> list[int]:
    """As in R, a column that earlier ones explain is left out, and shown as NaN."""
    basis, kept = np.empty((len(X), 0)), []
    for position, column in enumerate(X.T):
        rest = column
        for _ in range(2):
            rest = rest - basis @ (rest @ basis)
        if np.linalg.norm(rest) > 1e-7 * np.linalg.norm(column):
            basis = np.column_stack([basis, rest / np.linalg.norm(rest)])
            kept.append(position)
    return kept
