"""Rebuild the estimators' inputs from a result's dataset."""

from typing import Any, cast

import numpy as np
import xarray as xr

from odtrformula.arrays import Floats, Sample
from odtrformula.errors import OdtrError, count, show, suggest
from odtrformula.estimators.registry import Scheme
from odtrformula.estimators.values import Nuisances, Scoring
from odtrformula.results.inference import cluster_codes
from odtrformula.results.settings import read_settings

_DIMENSIONS = (
    *("scheme", "rule", "contrast", "learned_rule", "estimator", "obs", "arm", "covariate"),
    *("library", "learner", "training_set"),
)


def require_values(dataset: xr.Dataset, purpose: str) -> None:
    if "assignment" not in dataset:
        raise OdtrError(f"{purpose} needs the fit's own result, not its contrasts or subgroups.")


def in_stored_order(dataset: xr.Dataset) -> xr.Dataset:
    """Undo a transposition, and refuse a change to the arms, which are known by position."""
    arms = read_settings(dataset)["arms"]
    if "arm" in dataset.coords and [str(a) for a in np.ravel(dataset["arm"]).tolist()] != arms:
        raise OdtrError(f"This dataset's arms have been changed. Keep {show(arms, 20)}, in order.")
    ranks = (
        [_DIMENSIONS.index(dim) for dim in variable.dims if dim in _DIMENSIONS]
        for variable in dataset.variables.values()
    )
    if all(rank == sorted(rank) for rank in ranks):
        return dataset
    return dataset.transpose(*_DIMENSIONS, ..., missing_dims="ignore")


def pick_rule(dataset: xr.Dataset, rule: Any, learned: bool = False) -> str:
    """Check a label. With `learned`, None stands for the only learned rule."""
    labels = dataset["learned_rule" if learned else "rule"].values.tolist()
    if learned and rule is None and len(labels) == 1:
        return labels[0]
    if str(rule) in labels:
        return str(rule)
    if not labels:
        raise OdtrError("This needs a learned rule, and the fit has none. Add 'optimal' to rules.")
    kind = "learned rule" if learned else "rule"
    raise OdtrError(f"There is no {kind} {show([rule])}. {suggest(rule, labels)}")


def pick_scheme(dataset: xr.Dataset) -> Scheme:
    """The scheme of the estimator to report."""
    schemes = dataset["scheme"].values.tolist()
    order = ("other_folds", "earlier_folds", "whole_sample")
    return cast(Scheme, min(schemes, key=order.index))


def require_cross_fit(dataset: xr.Dataset, purpose: str) -> None:
    require_values(dataset, purpose)
    if "other_folds" not in dataset["scheme"].values:
        raise OdtrError(f"{purpose} needs cross-validated fits. Add 'cv_tmle' to estimators=.")


def stored_sample(dataset: xr.Dataset) -> Sample:
    return Sample(
        dataset["outcome"].values,
        dataset["arm_given"].values.astype(np.intp),
        dataset["weight"].values,
        cluster_codes(dataset),
        dataset.sizes["arm"],
        read_settings(dataset)["family"] == "binomial",
    )


def stored_covariate(dataset: xr.Dataset, name: str) -> tuple[Floats, list[Any] | None]:
    """A column as numbers, and the levels if those are positions."""
    levels = read_settings(dataset)["covariate_levels"]
    if name not in levels or name not in dataset["covariate"].values:
        raise OdtrError(
            f"A dataset holds only the columns that its formulas and rules read, and {name!r} is "
            f"not one. {suggest(name, levels)}"
        )
    return dataset["covariates"].sel(covariate=name).values, levels[name]


def stored_nuisances(dataset: xr.Dataset, scheme: Scheme) -> Nuisances:
    settings = read_settings(dataset)

    def read(name: str) -> Any:
        return dataset[name].sel(scheme=scheme).values if name in dataset else None

    floor = settings["propensity_bound"]
    return Nuisances(
        read("prediction"),
        read("propensity"),
        read("seen_probability"),
        0.0 if settings["known_propensity"] else floor,
        floor,
    )


def overlap_notes(dataset: xr.Dataset, subject: str) -> list[str]:
    """For what compares the arms in everyone, whatever the rules avoid."""
    nuisances = stored_nuisances(dataset, "other_folds")
    least = nuisances.propensity.min(axis=1)
    unsupported = (least <= 0) | (least < nuisances.propensity_floor)
    if not (n_rows := int(unsupported[dataset["weight"].values > 0].sum())):
        return []
    return [
        f"{subject} covers {count(n_rows, 'row')} with little or no chance of some arm. Their "
        "effect is extrapolated, and the intervals do not allow for that. Fit again without them."
    ]


def stored_scoring(dataset: xr.Dataset, rule: str, scheme: Scheme) -> Scoring:
    sample, nuisances = stored_sample(dataset), stored_nuisances(dataset, scheme)
    is_observed = read_settings(dataset)["rules"][rule]["kind"] == "observed"
    assignment = dataset["assignment"].sel(scheme=scheme, rule=rule).values
    chance = nuisances.chance(sample.arm, is_observed)
    return Scoring(sample, nuisances.prediction, assignment, chance)
