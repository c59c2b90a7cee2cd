"""The best linear summary of how the effect varies, as a coefficient table."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from odtrformula.arrays import Floats
from odtrformula.errors import OdtrError, warn
from odtrformula.results import stored


def effect_modifiers(dataset: xr.Dataset, X: Floats, names: list[str]) -> pd.DataFrame:
    """Regress each arm's cross-fitted score, less the control's, on the columns of `X`."""
    warn(stored.overlap_notes(dataset, "This table"), stacklevel=3)
    sample = stored.stored_sample(dataset)
    scores = stored.stored_nuisances(dataset, "other_folds").scores(sample.outcome, sample.arm)
    rows = sample.weight > 0
    kept = _independent_columns(X[rows])
    if len(kept) >= rows.sum():
        raise OdtrError("The rule's formula has as many terms as there are rows. Use fewer.")
    cluster = None if sample.cluster is None else pd.factorize(sample.cluster[rows])[0]
    tables = {}
    for arm, label in enumerate(dataset["arm"].values[1:], 1):
        blip = (scores[:, arm] - scores[:, 0])[rows]
        table = _fit(blip, X[rows][:, kept], sample.weight[rows], cluster, dataset.attrs["ci_prob"])
        tables[label] = table.set_axis(kept).reindex(range(len(names))).set_axis(names)
    table = pd.concat(tables, names=["arm", "term"])
    return table.droplevel("arm") if sample.n_arms == 2 else table


def _fit(blip: Floats, X: Floats, weight: Floats, cluster: Any, ci_prob: float) -> pd.DataFrame:
    from statsmodels.regression.linear_model import WLS  # slow to import

    regression = WLS(blip, X, weights=weight)
    if cluster is None:
        fit = regression.fit(cov_type="HC1")
    else:
        fit = regression.fit(cov_type="cluster", cov_kwds={"groups": cluster}, use_t=True)
    low, high = fit.conf_int(1 - ci_prob).T
    columns = {"estimate": fit.params, "std_error": fit.bse, "ci_low": low, "ci_high": high}
    return pd.DataFrame({**columns, "p_value": fit.pvalues})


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
