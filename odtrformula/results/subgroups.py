"""Values within the subgroups of a baseline column, from the fits that a result holds."""

from dataclasses import replace
from itertools import pairwise, product
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from odtrformula.arrays import Bools, Floats, Sample
from odtrformula.errors import OdtrError, count, show, warn
from odtrformula.estimators import registry, values
from odtrformula.limits import FEW, FEW_CLUSTERS, MAX_SUBGROUPS
from odtrformula.results import stored
from odtrformula.results.inference import inference_variables
from odtrformula.results.settings import encode_settings, read_settings

_MOST_NUMBERS = 12  # distinct values that a numeric column may have without breaks


def split_rows(
    name: str, column: Floats, levels: list[Any] | None, breaks: Any
) -> dict[str, Bools]:
    """Each subgroup's rows. With `levels`, the column holds positions among them."""
    present = np.unique(column[~np.isnan(column)])
    if breaks is not None:
        groups = _bands(name, column, levels, breaks)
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


def _bands(name: str, column: Floats, levels: list[Any] | None, breaks: Any) -> dict[str, Bools]:
    if levels is not None:
        raise OdtrError(f"{name!r} holds categories, which cannot be cut. Leave out breaks=.")
    cuts = np.asarray(breaks)
    if cuts.ndim != 1 or cuts.dtype.kind not in "iuf" or np.isnan(cuts).any():
        raise OdtrError(f"breaks={breaks!r} must be a list of cut points, such as [40, 65].")
    _check_count(name, len(cuts) + 1)
    groups = {}
    for low, high in pairwise(np.unique([-np.inf, *cuts, np.inf])):
        label = f"{low:.12g} <= {name} < {high:.12g}".removeprefix("-inf <= ")
        label = f"{name} >= {low:.12g}" if high == np.inf else label
        groups[label] = (column >= low) & (column < high)
    return groups


def subgroups(dataset: xr.Dataset, groups: dict[str, Bools]) -> xr.Dataset:
    """Influence curves span every row, so that subgroups can be compared with each other."""
    sample = stored.stored_sample(dataset)
    rules, names = dataset["rule"].values.tolist(), dataset["estimator"].values.tolist()
    cells = list(product(groups, rules))
    estimate = np.empty((len(cells), len(names)))
    influence = np.empty((*estimate.shape, len(sample)))
    thin: dict[str, None] = {}
    notes = _cluster_notes(sample, groups)
    for (at, name), (r, rule) in product(enumerate(names), enumerate(rules)):
        scoring = stored.stored_scoring(dataset, rule, registry.SCHEME[name])
        scored = ~np.isnan(scoring.chance + scoring.assignment[:, 0])
        if name == "online":
            scored &= ~np.isnan(scoring.prediction[:, 0])
        for g, (label, rows) in enumerate(groups.items()):
            weight = sample.weight * rows
            if not (weight * scored).any():
                raise OdtrError(f"Nobody in the subgroup {label!r} counts for {name!r}. Merge it.")
            within = replace(scoring, sample=replace(sample, weight=weight / weight.mean()))
            if _is_thin(sample, scored & (within.clever * weight > 0)):
                thin[f"{rule} [{label}]"] = None
            found = _estimate(name, within, scored)
            row = g * len(rules) + r
            estimate[row, at], influence[row, at] = found.value, found.influence
    if thin:
        notes.append(
            f"Fewer than {FEW} people with an outcome followed {show(thin)}, or nearly all of them "
            "had the same outcome. Those values and intervals are unreliable; merge subgroups."
        )
    warn(notes, stacklevel=3)

    estimand = np.tile(dataset["estimand"].values, (len(groups), 1))
    variables = inference_variables(
        "rule", estimate, influence, estimand, sample.cluster, dataset.attrs["ci_prob"]
    )
    coords: dict[str, Any] = {
        name: dataset[name].variable for name in ("estimator", "obs", "fold", "cluster")
    }
    table = pd.DataFrame(cells, columns=["subgroup", "base_rule"], dtype=object)
    coords |= {name: ("rule", table[name].to_numpy()) for name in table}
    coords["rule"] = np.array([f"{rule} [{label}]" for label, rule in cells], dtype=object)
    settings = read_settings(dataset)
    settings["warnings"] += notes
    settings["subgroup_sizes"] = {label: int(rows.sum()) for label, rows in groups.items()}
    return xr.Dataset(variables, coords, {**dataset.attrs, "settings": encode_settings(settings)})


def _is_thin(sample: Sample, followers: Bools) -> bool:
    if followers.sum() < FEW:
        return True
    commonest = np.unique(sample.outcome[followers], return_counts=True)[1].max()
    return bool(followers.sum() - commonest < FEW / 2)


def _estimate(name: str, scoring: values.Scoring, scored: Bools) -> values.Estimate:
    # One fluctuation for the whole subgroup: a fold may hold few of its people, or none.
    return registry.estimate(name, scoring, [np.flatnonzero(scored)], pooled=True)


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
