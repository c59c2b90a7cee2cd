"""How much a rule's out-of-fold blips lose when one covariate is shuffled."""

import warnings
from collections.abc import Sequence

import numpy as np
import pandas as pd

from odtrformula.core.arrays import Floats, Ints
from odtrformula.data.table import Table
from odtrformula.errors import OdtrError, OdtrWarning
from odtrformula.inference.view import FitView
from odtrformula.rules.learned import LearnedRule, Versions

_SHUFFLES = 4  # at least, over all partitions and imputations
_CELLS = 40_000_000  # of shuffled data in all; past this, some of the rows stand for the rest
_STREAM = 10


def importance(
    view: FitView, rule: str, sources: Sequence[tuple[Table, list[Versions]]]
) -> dict[str, float]:
    """The rise in squared error against the scores. `sources` are by imputation."""
    view.blips(rule, "importance()")
    names = sources[0][1][0]["other_folds"][0]._origin.design.columns
    if not names:
        raise OdtrError(f"The rule {rule!r} reads no covariate, so none is important to it.")
    n_runs, rng = len(sources) * view.settings.repeats, np.random.default_rng([view.seed, _STREAM])
    n_shuffles = -(-_SHUFFLES // n_runs)
    share = _CELLS / (n_runs * n_shuffles * view.n_rows * len(names) ** 2)
    totals, mass = np.zeros(len(names)), 0.0
    for copy, (table, repeats) in zip(view.copies, sources, strict=True):
        columns = {name: table.raw(name) for name in names}
        for repeat, versions in enumerate(repeats):
            scores, blips = copy.pseudo_outcomes(rule, repeat), copy.blips(rule, "", repeat)
            scores -= scores[:, :1]
            for version, fold in zip(versions["other_folds"], copy.folds(repeat), strict=True):
                size = min(len(fold), max(int(share * len(fold)), 2))
                rows = np.tile(rng.choice(fold, size, replace=False), n_shuffles)
                if not size:
                    continue
                weight = copy.sample.weight
                donors = rng.choice(fold, len(rows), p=weight[fold] / weight[fold].sum())
                shuffled = _shuffled_blips(version, columns, rows, donors)
                rise = (scores[rows] - shuffled) ** 2 - (scores[rows] - blips[rows]) ** 2
                totals += rise.sum(axis=2) @ weight[rows]
                mass += weight[rows].sum()
    totals[np.abs(totals) < 1e-10 * mass * view.sample.outcome.span**2] = 0
    return dict(zip(names, (totals / mass).tolist(), strict=True))


def _shuffled_blips(
    rule: LearnedRule, columns: dict[str, pd.Series], rows: Ints, donors: Ints
) -> Floats:
    """Shaped (columns, rows, arms): each column in turn takes the donors' values."""
    stacked = {
        name: column.take(np.concatenate([donors if name == at else rows for at in columns])).array
        for name, column in columns.items()
    }
    with warnings.catch_warnings(action="ignore", category=OdtrWarning):
        try:
            blips = rule._blips(Table(pd.DataFrame(stacked)))
        except OdtrError as error:
            raise OdtrError(
                f"The rule's terms are undefined once its columns are shuffled apart ({error}) "
                "Compute such a term as a column of its own."
            ) from error
    return blips.reshape(len(columns), len(rows), -1)
