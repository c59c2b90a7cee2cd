"""Values within the subgroups of a baseline column, from the fits that a result holds."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise, product

import numpy as np
import xarray as xr

from odtrformula.core.arrays import Bools, Floats
from odtrformula.core.limits import MAX_SUBGROUPS
from odtrformula.core.sample import Column
from odtrformula.data.precision import as_seen
from odtrformula.errors import NotEstimableError, OdtrError, warn
from odtrformula.estimators import registry
from odtrformula.estimators.scores import Scores
from odtrformula.estimators.variance import Estimates
from odtrformula.inference.caveats import caveat_notes, value_caveats
from odtrformula.inference.datasets import derived_dataset, estimate_variables
from odtrformula.inference.differences import Repeats, within_subgroups
from odtrformula.inference.view import FitView, View
from odtrformula.policies.tree_search import roundest

Breaks = int | Sequence[float] | None
MOST_NUMBERS = 12  # distinct values that a numeric column may have without breaks


def cut_points(by: Column, breaks: Breaks, weight: Floats) -> Sequence[float] | None:
    """Turn a count of groups into round cut points that give them about equal weight.

    Any other `breaks` are returned as they are.
    """
    if not isinstance(breaks, int | np.integer):
        return breaks
    if not 2 <= breaks <= MAX_SUBGROUPS:
        raise OdtrError(
            f"breaks={breaks} is a count of groups, which must be from 2 to {MAX_SUBGROUPS}. To "
            f"cut at that value, write breaks=[{breaks}]."
        )
    known, shares = ~np.isnan(by.values), np.arange(1, breaks) / breaks
    values = np.unique(by.values[known])
    found = np.quantile(by.values[known], shares, weights=weight[known], method="inverted_cdf")
    places = np.unique(np.searchsorted(values, found).clip(max=len(values) - 2))
    # The signs are turned so that a cut may equal the value above it. Adding 0.0 avoids "-0".
    return [-roundest(-values[at + 1], -values[at]) + 0.0 for at in places.tolist() if at >= 0]


def split_rows(by: Column, breaks: Sequence[float] | None) -> dict[str, Bools]:
    """Mark the rows of each subgroup that has any, by its label. Missing values form their own."""
    name, column, levels = by.name, by.values, by.levels
    present = np.unique(column[~np.isnan(column)])
    if breaks is not None:
        groups = _bands(by, breaks)
    elif levels is None and len(present) > MOST_NUMBERS:
        raise OdtrError(
            f"{name!r} has {len(present):,} different values. Say where to cut it, as in "
            f"breaks=[{np.nanmedian(column):.3g}], or into how many groups, as in breaks=4."
        )
    else:
        _check_count(name, len(present))
        labels = [f"{v:.12g}" if levels is None else levels[int(v)] for v in present]
        groups = {f"{name} = {k}": column == v for k, v in zip(labels, present, strict=True)}
    groups[f"{name} is missing"] = np.isnan(column)
    return {label: rows for label, rows in groups.items() if rows.any()}


def _check_count(name: str, n_groups: int) -> None:
    if n_groups > MAX_SUBGROUPS:
        raise NotEstimableError(
            f"{name!r} gives {n_groups:,} subgroups; the limit is {MAX_SUBGROUPS}. Merge some."
        )


def _bands(by: Column, breaks: Sequence[float]) -> dict[str, Bools]:
    """Mark the rows between each pair of cut points. A band includes its lower end."""
    name, column = by.name, by.values
    if by.levels is not None:
        raise OdtrError(f"{name!r} holds categories, which cannot be cut. Leave out breaks=.")
    cuts = np.asarray(as_seen(breaks))
    if cuts.ndim != 1 or cuts.dtype.kind not in "iuf" or np.isnan(cuts).any():
        raise OdtrError(
            f"breaks={breaks!r} must be a list of cut points, such as [40, 65], or a count."
        )
    _check_count(name, len(cuts) + 1)
    groups = {}
    for low, high in pairwise(np.unique([-np.inf, *cuts, np.inf])):
        label = f"{low:.12g} <= {name} < {high:.12g}".removeprefix("-inf <= ")
        label = f"{name} >= {low:.12g}" if high == np.inf else label
        groups[label] = (column >= low) & (column < high)
    return groups


def subgroups(view: FitView, by: Column, groups: Sequence[dict[str, Bools]]) -> xr.Dataset:
    """Estimate each rule's value in each subgroup. `groups` has their rows in each imputation.

    The nuisances and rules stay the fit's own, and only the targeting is done again. Influence
    curves span every row, so that subgroups can be compared with each other.
    """
    if any(list(each) != list(groups[0]) for each in groups):
        raise OdtrError(f"A subgroup of {by.name!r} is empty in some imputations. Merge it.")
    _check_groups(view, groups[0])
    copies = [within_each(copy.repeats, own) for copy, own in zip(view.copies, groups, strict=True)]
    # One fluctuation for the whole subgroup: a fold may hold few of its people, or none.
    found = [registry.estimate_repeats(each, view.estimators, "pooled")[0] for each in copies]
    estimates, cells = Estimates.of_imputations(found), list(product(groups[0], view.labels))
    if view.keeps_wald_intervals:
        estimates = estimates.with_wald_intervals()
    estimand = np.tile(view.estimand, (len(groups[0]), 1))
    caveats = value_caveats(copies[0][0], view.estimators, estimates.value)
    variables = estimate_variables("rule", estimates, estimand, caveats, view.ci_prob)
    variables |= within_subgroups(copies[0], view.estimators, len(view.labels))
    coords = {
        "rule": [f"{rule} [{group}]" for group, rule in cells],
        "subgroup": [group for group, _ in cells],
        "base_rule": [rule for _, rule in cells],
    }
    settings = replace(
        view.settings,
        subgroup_sizes={at: round(np.mean([g[at].sum() for g in groups])) for at in groups[0]},
        counts_every_cluster=False,
        subgroup_column=by.name,
        labels=view.settings.labels | ({by.name: by.label} if by.label else {}),
    )
    dataset = derived_dataset(view, variables, coords, settings)
    dataset.coords["other_rule"] = np.array(view.labels, object)
    warn(caveat_notes(View(dataset)))
    return dataset


def within_each(repeats: Repeats, groups: dict[str, Bools]) -> Repeats:
    """Repeat the rules' scores for each subgroup in turn, with all the weight on its people."""
    sample = next(iter(repeats[0].values()))[0].sample
    samples = [sample.within(rows) for rows in groups.values()]

    def by_subgroup(rules: Sequence[Scores]) -> list[Scores]:
        return [replace(rule, sample=each) for each, rule in product(samples, rules)]

    return [{scheme: by_subgroup(rules) for scheme, rules in each.items()} for each in repeats]


def _check_groups(view: FitView, groups: dict[str, Bools]) -> None:
    """Refuse a subgroup that lies in one cluster, or in which an estimator scores nobody."""
    sample = view.sample
    for label, rows in groups.items():
        if sample.cluster is not None and len(np.unique(sample.cluster[rows])) < 2:
            raise OdtrError(
                f"The subgroup {label!r} lies in one cluster, so it has no variance. Merge it."
            )
    for name, (label, rows) in product(view.estimators, groups.items()):
        scored = view.repeats[0][registry.ESTIMATORS[name].scheme][0].scored
        if not sample.weight[rows & scored].any():
            raise OdtrError(f"Nobody in the subgroup {label!r} counts for {name!r}. Merge it.")
