"""How much a rule's out-of-fold blips lose when one covariate is shuffled."""

import math
import warnings
from collections.abc import Sequence
from itertools import accumulate, pairwise

import numpy as np
import pandas as pd

from odtrformula.core.arrays import Floats, Ints
from odtrformula.core.seeds import SEED_STREAMS
from odtrformula.data.table import Table
from odtrformula.errors import NotEstimableError, OdtrError, OdtrWarning
from odtrformula.inference.view import FitView
from odtrformula.rules.learned import LearnedRule, Versions, matrix_builder

_SHUFFLES = 4  # at least, over all partitions and imputations
_CELLS = 20_000_000  # of shuffled data in all; past this, some of the rows stand for the rest


def importance(
    view: FitView, rule: str, sources: Sequence[tuple[Table, list[Versions]]]
) -> dict[str, float]:
    """Find how much shuffling each covariate raises the blips' squared error against the scores.

    `sources` has, for each imputation, the data and each partition's versions of the rule.
    """
    view.blips(rule, "importance()")  # refuses a rule that has none
    names = sources[0][1][0]["other_folds"][0]._origin.design.columns
    if not names:
        raise OdtrError(f"The rule {rule!r} reads no covariate, so none is important to it.")
    rng = np.random.default_rng([view.seed, SEED_STREAMS["importance"]])
    n_runs = len(sources) * view.settings.repeats
    n_shuffles = math.ceil(_SHUFFLES / n_runs)
    share = _CELLS / (n_runs * n_shuffles * view.n_rows * len(names) ** 2)
    totals, mass = np.zeros(len(names)), 0.0
    for copy, (table, repeats) in zip(view.copies, sources, strict=True):
        columns, weight = {name: table.raw(name) for name in names}, copy.sample.weight
        for repeat, versions in enumerate(repeats):
            scores, blips = copy.pseudo_outcomes(rule, repeat), copy.blips(rule, "", repeat)
            scores -= scores[:, :1]
            parts, folds = [], copy.stored.folds(repeat)
            for version, fold in zip(versions["other_folds"], folds, strict=True):
                if size := min(len(fold), max(int(share * len(fold)), 2)):
                    rows = np.tile(rng.choice(fold, size, replace=False), n_shuffles)
                    # From every fold, as one may be a single site. Donors give no outcomes.
                    donors = rng.choice(len(weight), len(rows), p=weight / weight.sum())
                    parts.append((version, rows, donors))
            for (_, rows, _), shuffled in zip(parts, _shuffled_blips(columns, parts), strict=True):
                rise = (scores[rows] - shuffled) ** 2 - (scores[rows] - blips[rows]) ** 2
                totals += rise.sum(axis=2) @ weight[rows]
                mass += weight[rows].sum()
    totals[np.abs(totals) < 1e-10 * mass * view.sample.outcome.span**2] = 0
    return dict(zip(names, (totals / mass).tolist(), strict=True))


def _shuffled_blips(
    columns: dict[str, pd.Series], parts: Sequence[tuple[LearnedRule, Ints, Ints]]
) -> list[Floats]:
    """Predict blips with each column in turn taken from other people, the donors.

    Each part is a rule, its rows and their donors, and gets blips shaped (shuffled column, rows,
    arms). All the parts share one table, so that the design matrix is built once.
    """

    def positions(name: str) -> Ints:
        taken = [donors if name == at else rows for _, rows, donors in parts for at in columns]
        return np.concatenate(taken)

    table = Table(pd.DataFrame({k: each.take(positions(k)).array for k, each in columns.items()}))
    build = matrix_builder(table, parts[0][0]._arms)
    edges = pairwise(accumulate((len(columns) * len(rows) for _, rows, _ in parts), initial=0))
    with warnings.catch_warnings(action="ignore", category=OdtrWarning):
        try:
            return [
                rule._blips_of_part(table, slice(*span), build).reshape(len(columns), len(rows), -1)
                for (rule, rows, _), span in zip(parts, edges, strict=True)
            ]
        except OdtrError as error:
            raise NotEstimableError(
                f"The rule's terms are undefined once its columns are shuffled apart ({error}) "
                "Compute such a term as a column of its own."
            ) from error
