"""Compare covariates between groups: those whom a rule gives each arm, or the weighted arms."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import xarray as xr

from odtrformula.core.arrays import Floats, effective_size, one_hot
from odtrformula.core.limits import SMALLEST_SHOWN
from odtrformula.core.sample import Column
from odtrformula.errors import OdtrError
from odtrformula.inference.view import FitView

_MOST_LEVELS = 20


@dataclass(frozen=True)
class Term:
    """A line of a descriptive table: a number, or an indicator of a level."""

    name: str
    words: str
    values: Floats  # NaN where the column is missing
    is_share: bool


def terms_of(column: Column) -> Iterator[Term]:
    values, levels, gaps = column.values, column.levels, np.isnan(column.values)

    def term(ending: str, own: np.ndarray, is_share: bool = True) -> Term:
        return Term(
            column.name + ending, column.words + ending, np.where(gaps, np.nan, own), is_share
        )

    if levels is None:
        is_flag = bool(np.isin(values[~gaps], (0, 1)).all())
        yield term(" = 1" * is_flag, values, is_flag)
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
    """Each group's mean and variance, from each row's weight in it, (rows, groups)."""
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
    """Each group's mean less the first's, over the root of their average variance."""
    with np.errstate(all="ignore"):
        return (means[..., 1:] - means[..., :1]) / np.sqrt(
            (variances[..., 1:] + variances[..., :1]) / 2
        )


def _terms(view: FitView, purpose: str, lean: bool) -> list[Term]:
    """With `lean`, one of two levels stands for both."""
    terms = []
    for column in view.covariates.values():
        terms += list(terms_of(column))[lean and len(column.levels or ()) == 2 :]
    if not terms:
        raise OdtrError(f"{purpose} needs covariates, and the model has none.")
    return terms


def _over_copies(view: FitView, tables: Sequence[xr.Dataset]) -> xr.Dataset:
    mean = xr.concat(tables, "copy", join="left", coords="minimal", compat="override").mean("copy")
    return mean.assign_coords(arm=view.dataset["arm"].values)


def _labels(terms: list[Term]) -> dict[str, object]:
    words, is_share = [each.words for each in terms], [each.is_share for each in terms]
    return {
        "term": [each.name for each in terms],
        "label": ("term", words),
        "is_share": ("term", is_share),
    }


def profile(view: FitView, rule: str) -> xr.Dataset:
    """By the arm that the rule gives. Someone whom it randomises counts in each arm, in part."""
    scheme = view.rule_scheme

    def of(copy: FitView) -> xr.Dataset:
        scores = copy.scores(scheme)[copy.labels.index(rule)]
        given = np.nan_to_num(scores.interventions[0].assignment)
        weights, terms = given * copy.sample.weight[:, None], _terms(copy, "profile()", True)
        shown = weights * (np.count_nonzero(given, axis=0) >= SMALLEST_SHOWN)
        means, variances = np.swapaxes([moments(each, shown) for each in terms], 0, 1)
        differences = np.insert(standardised(means, variances), 0, np.nan, axis=1)
        tables = {"mean": means, "sd": np.sqrt(variances), "std_difference": differences}
        found = xr.Dataset({k: (("term", "arm"), v) for k, v in tables.items()}, _labels(terms))
        return found.assign(
            people=("arm", given.sum(0)), share=("arm", weights.sum(0) / weights.sum())
        )

    return _over_copies(view, list(map(of, view.copies))).assign_attrs(scheme=scheme)


def balance(view: FitView) -> xr.Dataset:
    """Both differences are over the spread before weighting, so only the means can change them."""

    def of(copy: FitView) -> xr.Dataset:
        fits, decision = copy.nuisances(copy.reported_scheme), copy.sample.decision
        before = one_hot(decision.arm, decision.n_arms) * copy.sample.weight[:, None]
        after, terms = (
            np.nan_to_num(before / fits.own_propensity[:, None]),
            _terms(copy, "balance()", True),
        )
        means, variances = np.swapaxes([moments(each, before) for each in terms], 0, 1)
        weighted = np.array([moments(each, after)[0] for each in terms])
        tables = {
            name: (("term", "arm"), np.insert(standardised(each, variances), 0, np.nan, axis=1))
            for name, each in (("before", means), ("after", weighted))
        }
        sizes = list(map(effective_size, after.T))
        return xr.Dataset(tables, _labels(terms)).assign(effective_sample_size=("arm", sizes))

    return _over_copies(view, list(map(of, view.copies)))
