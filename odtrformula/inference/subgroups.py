"""Values within the subgroups of a baseline column, from the fits that a result holds."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise, product

import numpy as np
import xarray as xr

from odtrformula.core.arrays import Bools
from odtrformula.core.limits import FEW, FEW_CLUSTERS, MAX_SUBGROUPS
from odtrformula.core.sample import Column, Sample
from odtrformula.data.precision import as_seen
from odtrformula.errors import OdtrError, count, show, warn
from odtrformula.estimators import registry
from odtrformula.estimators.scores import Scores
from odtrformula.inference.datasets import derived_dataset, estimate_variables
from odtrformula.inference.ranges import value_notes
from odtrformula.inference.view import FitView, View

_MOST_NUMBERS = 12  # distinct values that a numeric column may have without breaks


def split_rows(by: Column, breaks: Sequence[float] | None) -> dict[str, Bools]:
    """Each subgroup's rows."""
    name, column, levels = by.name, by.values, by.levels
    present = np.unique(column[~np.isnan(column)])
    if breaks is not None:
        groups = _bands(by, breaks)
    elif levels is None and len(present) > _MOST_NUMBERS:
        raise OdtrError(
            f"{name!r} has {len(present):,} different values. Say where to cut it, as in "
            f"breaks=[{np.nanmedian(column):.3g}]."
        )
    else:
        _check_count(name, len(present))
        labels = [f"{v:.12g}" if levels is None else levels[int(v)] for v in present]
        groups = {f"{name} = {k}": column == v for k, v in zip(labels, present, strict=True)}
    groups[f"{name} is missing"] = np.isnan(column)
    return {label: rows for label, rows in groups.items() if rows.any()}


def _check_count(name: str, n_groups: int) -> None:
    if n_groups > MAX_SUBGROUPS:
        raise OdtrError(
            f"{name!r} gives {n_groups:,} subgroups; the limit is {MAX_SUBGROUPS}. Merge some."
        )


def _bands(by: Column, breaks: Sequence[float]) -> dict[str, Bools]:
    name, column = by.name, by.values
    if by.levels is not None:
        raise OdtrError(f"{name!r} holds categories, which cannot be cut. Leave out breaks=.")
    cuts = np.asarray(as_seen(breaks))
    if cuts.ndim != 1 or cuts.dtype.kind not in "iuf" or np.isnan(cuts).any():
        raise OdtrError(f"breaks={breaks!r} must be a list of cut points, such as [40, 65].")
    _check_count(name, len(cuts) + 1)
    groups = {}
    for low, high in pairwise(np.unique([-np.inf, *cuts, np.inf])):
        label = f"{low:.12g} <= {name} < {high:.12g}".removeprefix("-inf <= ")
        label = f"{name} >= {low:.12g}" if high == np.inf else label
        groups[label] = (column >= low) & (column < high)
    return groups


def subgroups(view: FitView, groups: dict[str, Bools]) -> xr.Dataset:
    """Influence curves span every row, so that subgroups can be compared with each other."""
    notes = _cluster_notes(view.sample, groups)
    cells = list(product(groups, view.labels))
    labels = [f"{rule} [{group}]" for group, rule in cells]
    scores, thin = {}, set()
    for name in view.estimators:
        if (scheme := registry.ESTIMATORS[name].scheme) in scores:
            continue
        rules = view.scores(scheme)
        for label, rows in groups.items():
            if not view.sample.weight[rows & rules[0].scored].any():
                raise OdtrError(f"Nobody in the subgroup {label!r} counts for {name!r}. Merge it.")
        samples = [view.sample.within(rows) for rows in groups.values()]
        scores[scheme] = [replace(rule, sample=each) for each, rule in product(samples, rules)]
        thin |= {
            label for label, each in zip(labels, scores[scheme], strict=True) if _is_thin(each)
        }
    if listed := show(label for label in labels if label in thin):
        notes.append(
            f"Fewer than {FEW} people with an outcome followed {listed}, or nearly all of them "
            "had the same outcome. Those values and intervals are unreliable; merge subgroups."
        )
    warn(notes, stacklevel=3)

    # One fluctuation for the whole subgroup: a fold may hold few of its people, or none.
    estimates, _ = registry.estimate(scores, view.estimators, "pooled")
    estimand = np.tile(view.estimand, (len(groups), 1))
    coords = {"rule": labels, "subgroup": [g for g, _ in cells], "base_rule": [r for _, r in cells]}
    sizes = {label: int(rows.sum()) for label, rows in groups.items()}
    settings = replace(
        view.settings,
        warnings=view.settings.warnings + notes,
        subgroup_sizes=sizes,
        counts_every_cluster=False,
    )
    variables = estimate_variables("rule", estimates, estimand, view.ci_prob)
    dataset = derived_dataset(view, variables, coords, settings)
    warn(value_notes(View(dataset)), stacklevel=3)
    return dataset


def _is_thin(scores: Scores) -> bool:
    outcomes = scores.sample.outcome.values[scores.follower_weight > 0]
    if len(outcomes) < FEW:
        return True
    return bool(len(outcomes) - np.unique(outcomes, return_counts=True)[1].max() < FEW / 2)


def _cluster_notes(sample: Sample, groups: dict[str, Bools]) -> list[str]:
    if sample.cluster is None:
        return []
    sizes = {k: len(np.unique(sample.cluster[rows])) for k, rows in groups.items()}
    smallest = min(sizes, key=sizes.__getitem__)
    if sizes[smallest] < 2:
        raise OdtrError(
            f"The subgroup {smallest!r} lies in one cluster, so it has no variance. Merge it."
        )
    if sizes[smallest] >= FEW_CLUSTERS:
        return []
    return [
        f"The subgroup {smallest!r} spans only {count(sizes[smallest], 'cluster')}. With fewer "
        f"than {FEW_CLUSTERS}, intervals tend to be too narrow."
    ]
