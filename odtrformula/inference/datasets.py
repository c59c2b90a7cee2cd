"""Write estimates as dataset variables, and check a dataset that a user hands back."""

from collections.abc import Hashable, Mapping

import numpy as np
import pandas as pd
import xarray as xr
from xarray.indexes import PandasIndex

from odtrformula.core.arrays import Floats
from odtrformula.errors import OdtrError, show
from odtrformula.estimators.registry import LEARNED_ESTIMAND
from odtrformula.estimators.variance import Estimates
from odtrformula.inference.settings import Settings
from odtrformula.inference.view import View

Variables = dict[str, tuple[str | tuple[str, ...], np.ndarray]]

_REQUIRED = ("estimate", "std_error", "ci_low", "ci_high", "estimand", "influence", "cluster")
_REQUIRED_ATTRS = ("ci_prob", "clustered", "fit_id", "random_seed", "settings")
# The order that every variable's dimensions are in, which the views rely on.
_DIMENSIONS = (
    *("stage", "staying", "scheme", "rule", "contrast", "learned_rule", "estimator", "other_rule"),
    *("run", "repeat", "obs", "component", "scored", "left_out", "arm", "covariate", "library"),
    *("learner", "training_set", "time", "imputation", "cell", "term"),
)


def figures(estimates: Estimates, ci_prob: float, is_log: bool = False) -> dict[str, Floats]:
    """Give the estimates with their standard errors and confidence limits, by name.

    With `is_log`, the estimates and limits are exponentiated, and the errors stay on the log scale.
    """
    with np.errstate(over="ignore"):
        shown = (estimates.value, *estimates.interval(ci_prob))
        value, low, high = (np.exp(each) if is_log else each for each in shown)
    return {"estimate": value, "std_error": estimates.std_error, "ci_low": low, "ci_high": high}


def by_active_arm(view: View, dim: str, by_arm: list[dict[str, np.ndarray]]) -> xr.Dataset:
    """Stack one estimator's figures, which lie along `dim`, for each arm but the control."""
    tables = {name: (("arm", dim), [each[name][:, 0] for each in by_arm]) for name in by_arm[0]}
    return xr.Dataset(tables, {"arm": view.dataset["arm"][1:].values})


def estimate_variables(
    dim: str,
    estimates: Estimates,
    estimand: np.ndarray,
    caveats: np.ndarray,
    ci_prob: float,
    is_log: bool = False,
) -> Variables:
    """Write estimates as a dataset's variables, along `dim`, which is "rule" or "contrast".

    They include everything that `View.estimates` needs to read the estimates back.
    """
    tables = figures(estimates, ci_prob, is_log)
    if dim == "contrast":
        tables["p_value"] = estimates.p_value()
    # Every partition scores the same averaged rule, so their spread misses that rule's own error.
    is_averaged = estimand == LEARNED_ESTIMAND["whole_sample"]
    tables["seed_error"] = np.where(is_averaged, np.nan, estimates.seed_error)
    tables |= {"estimand": estimand, "caveat": caveats}
    dims = (dim, "estimator")
    variables: Variables = {name: (dims, table) for name, table in tables.items()}
    variables["influence"] = (*dims, "obs"), estimates.influence
    if estimates.binomial_size is not None:
        variables["binomial_size"] = dims, estimates.binomial_size
    if estimates.shift.shape[-1] > 1:
        variables["repeat_shift"] = (*dims, "repeat"), estimates.shift
    if estimates.spread.size:
        variables["repeat_spread"] = (*dims, "component"), estimates.spread
    if estimates.pair_effect.size:
        runs = "run" if estimates.imputed.size else "repeat"  # each imputation has every partition
        variables["pair_effect"] = (*dims, runs, "scored", "left_out"), estimates.pair_effect
    if estimates.imputed.size:
        variables["imputation_shift"] = (*dims, "imputation"), estimates.imputed
        variables["missing_information"] = dims, estimates.missing_information
    return variables


def new_dataset(
    variables: Variables,
    coords: Variables,
    attrs: Mapping[str, object],
    shared: xr.Dataset | None = None,
) -> xr.Dataset:
    """Build a dataset without xarray's conversions and checks, which is far quicker.

    It takes the estimators and the per-person coordinates from `shared`, if that is given.
    """
    labels = {name: xr.Variable(*each, fastpath=True) for name, each in coords.items()}
    indexes: dict[Hashable, xr.Index] = {}
    for name, (dim, values) in coords.items():
        if name == dim:
            index = PandasIndex(pd.Index(values, values.dtype, tupleize_cols=False), name)
            indexes[name], labels[name] = index, index.create_variables()[name]
    if shared is not None:
        labels |= {name: shared.variables[name] for name in ("estimator", "obs", "fold", "cluster")}
        indexes |= {name: shared.xindexes[name] for name in ("estimator", "obs")}
    data = {name: xr.Variable(*each, fastpath=True) for name, each in variables.items()}
    return xr.Dataset(data, xr.Coordinates(labels, indexes), attrs)


def derived_dataset(
    source: View, variables: Variables, labels: Mapping[str, list[str]], settings: Settings
) -> xr.Dataset:
    """Build the dataset of new quantities, such as contrasts, about the same people as `source`.

    All the `labels` lie along one dimension, which the first of them names.
    """
    dataset, dim = source.dataset, next(iter(labels))
    coords: Variables = {name: (dim, np.array(each, object)) for name, each in labels.items()}
    return new_dataset(variables, coords, dataset.attrs | {"settings": settings.to_json()}, dataset)


def checked(dataset: object) -> xr.Dataset:
    """Refuse a dataset that has lost what a result needs, and undo any transposition."""
    if not isinstance(dataset, xr.Dataset):
        raise OdtrError(f"Result takes a fit's dataset, not a {type(dataset).__name__}.")
    absent = [name for name in _REQUIRED if name not in dataset.variables]
    absent += [name for name in _REQUIRED_ATTRS if name not in dataset.attrs]
    if absent:
        raise OdtrError(f"This dataset lacks {show(absent)}. Pass a fit's whole dataset.")
    if dataset.variables["estimate"].ndim != 2 or "obs" not in dataset.dims:
        raise OdtrError("This dataset has lost a dimension. Select with lists: rule=['all'].")
    if dataset.sizes["obs"] != dataset.attrs.get("n_obs", dataset.sizes["obs"]):
        raise OdtrError(
            "This dataset holds only some of the rows, but its estimates are for all of them. "
            "Pass every row; for part of the study, use subgroups()."
        )
    view = View(dataset)
    _check_partitions(view)
    arms, found = view.settings.arms, dataset.variables.get("arm")  # they are known by position
    if found is not None and list(map(str, np.ravel(found).tolist())) != arms:
        raise OdtrError(f"This dataset's arms have been changed. Keep {show(arms, 20)}, in order.")
    stages = view.settings.stage_labels
    found = dataset.variables.get("stage")
    if found is not None and (found.ndim != 1 or found.values.tolist() != stages):
        raise OdtrError("This dataset lacks some of its stages, and its estimates need them all.")
    endpoint, times = view.settings.endpoint, dataset.variables.get("time")
    ends = view.settings.curve_times if "curve_estimate" in dataset else endpoint and endpoint.ends
    if endpoint and times is not None and np.ravel(times).tolist() != ends:
        raise OdtrError(
            "This dataset holds only some of the times, but its estimates are for the horizon. "
            "Pass them all; for earlier times, use curves()."
        )
    for variable in dataset.variables.values():
        ranks = [_DIMENSIONS.index(dim) for dim in variable.dims if dim in _DIMENSIONS]
        if ranks != sorted(ranks):
            return dataset.transpose(*_DIMENSIONS, ..., missing_dims="ignore")
    return dataset


def _check_partitions(view: View) -> None:
    """Refuse a dataset that lacks a part of the variance, as its contrasts' intervals would."""
    dataset, settings = view.dataset, view.settings
    sizes = {"repeat": settings.repeats, "scored": settings.n_folds, "left_out": settings.n_folds}
    sizes |= {"imputation": settings.imputations, "run": settings.imputations * settings.repeats}
    is_cut = any(dataset.sizes.get(dim, size) != size for dim, size in sizes.items())
    is_cut |= any(sizes[dim] > 1 and dim not in dataset.dims for dim in ("repeat", "imputation"))
    is_cut |= "pair_effect" in dataset and dataset.variables["pair_effect"].ndim != 5
    has_learned = LEARNED_ESTIMAND["other_folds"] in view.estimand
    needed = {
        "pair_effect": settings.variance == "corrected" and has_learned,
        "repeat_shift": settings.repeats > 1,
        "imputation_shift": settings.imputations > 1,
        "repeat_spread": sizes["run"] > 1,
    }
    if is_cut or any(is_needed and name not in dataset for name, is_needed in needed.items()):
        raise OdtrError(
            "This dataset lacks some of its partitions or pairs of folds, which the intervals "
            "need. Select only rules and estimators."
        )
