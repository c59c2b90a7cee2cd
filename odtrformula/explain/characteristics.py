"""Compare covariates between groups: those whom a rule gives each arm, or the weighted arms."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass

import numpy as np
import xarray as xr

from odtrformula.core.arrays import Floats, effective_size, one_hot
from odtrformula.core.limits import SMALLEST_SHOWN
from odtrformula.core.sample import Column
from odtrformula.errors import OdtrError
from odtrformula.inference.view import FitView

_MOST_LEVELS = 20  # of one column that get their own lines; the rest share one


@dataclass(frozen=True)
class Term:
    """A line of a descriptive table: a number, or an indicator of a level."""

    name: str
    words: str
    values: Floats  # NaN where the column is missing
    is_share: bool


def terms_of(column: Column) -> Iterator[Term]:
    """Yield a column's lines: itself or an indicator of each level, and one for missing values."""
    values, levels, gaps = column.values, column.levels, np.isnan(column.values)

    def term(ending: str, own: np.ndarray, is_share: bool = True) -> Term:
        own = np.where(gaps, np.nan, own)
        return Term(column.name + ending, column.words + ending, own, is_share)

    if levels is None:
        is_flag = bool(np.isin(values[~gaps], (0, 1)).all())
        yield term(" = 1" if is_flag else "", values, is_flag)
    else:
        sizes = np.bincount(values[~gaps].astype(int), minlength=len(levels))
        common = np.sort(np.argsort(-sizes, kind="stable")[:_MOST_LEVELS])
        if len(levels) > _MOST_LEVELS:  # the rarest could name individuals
            common = common[sizes[common] >= SMALLEST_SHOWN]
        yield from (term(f" = {levels[code]}", values == code) for code in common)
        if rest := len(levels) - len(common):
            yield term(f": {rest:,} other levels", ~np.isin(values, common))
    if gaps.any():
        yield Term(f"{column.name} missing", f"{column.words} missing", gaps * 1.0, True)


def moments(term: Term, weights: Floats) -> tuple[Floats, Floats]:
    """Compute a term's mean and variance in each group. `weights` is shaped (rows, groups)."""
    means, variances = np.full((2, weights.shape[1]), np.nan)
    for at, weight in enumerate(weights.T):
        if (rows := ~np.isnan(term.values) & (weight > 0)).any():
            share, values = weight[rows] / weight[rows].sum(), term.values[rows]
            # Measured from a member, so that a constant has no spread.
            means[at] = values[0] + share @ (values - values[0])
            correction = 1 if term.is_share else 1 - share @ share
            variances[at] = share @ (values - means[at]) ** 2 / (correction or np.nan)
    return means, variances


def standardised(means: Floats, variances: Floats) -> Floats:
    """Give each group's standardised difference from the first: (m - m0) / sqrt((v + v0) / 2)."""
    with np.errstate(all="ignore"):
        spread = np.sqrt((variances[..., 1:] + variances[..., :1]) / 2)
        return (means[..., 1:] - means[..., :1]) / spread


def compared_terms(columns: Iterable[Column]) -> list[Term]:
    """List the terms of every column. Where one has two levels, the second stands for both."""
    terms = []
    for column in columns:
        own = list(terms_of(column))
        terms += own[1:] if len(column.levels or ()) == 2 else own
    return terms


def _terms(view: FitView, purpose: str) -> list[Term]:
    if not (terms := compared_terms(view.covariates.values())):
        raise OdtrError(f"{purpose} needs covariates, and the model has none.")
    return terms


def _over_copies(view: FitView, table_of: Callable[[FitView], xr.Dataset]) -> xr.Dataset:
    """Make a table for each imputation, and average them."""
    tables = [table_of(copy) for copy in view.copies]
    mean = xr.concat(tables, "copy", join="left", coords="minimal", compat="override").mean("copy")
    return mean.assign_coords(arm=view.dataset["arm"].values)


def _by_term(terms: list[Term], tables: dict[str, Floats]) -> xr.Dataset:
    """Label tables that are shaped (terms, arms)."""
    labels = {
        "term": [each.name for each in terms],
        "label": ("term", [each.words for each in terms]),
        "is_share": ("term", [each.is_share for each in terms]),
    }
    return xr.Dataset({name: (("term", "arm"), each) for name, each in tables.items()}, labels)


def _differences(means: Floats, variances: Floats) -> Floats:
    """Give the standardised differences, with NaN in the control's own column."""
    return np.insert(standardised(means, variances), 0, np.nan, axis=1)


def profile(view: FitView, rule: str) -> xr.Dataset:
    """Describe the people to whom a rule gives each arm.

    Someone whom it randomises counts partly in each. An arm that very few are given is left blank,
    so that no individual is described.
    """
    scheme = view.rule_scheme

    def of(copy: FitView) -> xr.Dataset:
        scores = copy.scores(scheme)[copy.labels.index(rule)]
        given = np.nan_to_num(scores.interventions[0].assignment)
        weights, terms = given * copy.sample.weight[:, None], _terms(copy, "profile()")
        shown = weights * (np.count_nonzero(given, axis=0) >= SMALLEST_SHOWN)
        means, variances = np.swapaxes([moments(each, shown) for each in terms], 0, 1)
        differences = _differences(means, variances)
        tables = {"mean": means, "sd": np.sqrt(variances), "std_difference": differences}
        people, share = given.sum(0), weights.sum(0) / weights.sum()
        return _by_term(terms, tables).assign(people=("arm", people), share=("arm", share))

    return _over_copies(view, of).assign_attrs(scheme=scheme)


def balance(view: FitView) -> xr.Dataset:
    """Compare the arms' covariates before and after weighting by the inverse propensity.

    Both differences are divided by the spread before weighting, so only the means can change them.
    """

    def of(copy: FitView) -> xr.Dataset:
        fits, decision = copy.nuisances(copy.reported_scheme), copy.sample.decision
        before = one_hot(decision.arm, decision.n_arms) * copy.sample.weight[:, None]
        after = np.nan_to_num(before / fits.own_propensity[:, None])
        terms = _terms(copy, "balance()")
        means, variances = np.swapaxes([moments(each, before) for each in terms], 0, 1)
        weighted = np.array([moments(each, after)[0] for each in terms])
        tables = {"before": _differences(means, variances)}
        tables["after"] = _differences(weighted, variances)
        sizes = list(map(effective_size, after.T))
        return _by_term(terms, tables).assign(effective_sample_size=("arm", sizes))

    return _over_copies(view, of)
