"""Standard errors and intervals, as dataset variables."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from odtrformula.arrays import Floats, Ints
from odtrformula.errors import OdtrError, check_choice
from odtrformula.estimators import registry, variance


def cluster_codes(dataset: xr.Dataset) -> Ints | None:
    return pd.factorize(dataset["cluster"].values)[0] if dataset.attrs["clustered"] else None


def row_dim(dataset: xr.Dataset) -> str:
    return "contrast" if "contrast" in dataset["estimate"].dims else "rule"


def base_rules(dataset: xr.Dataset) -> list[str]:
    """Each row's rule, without any subgroup in its label."""
    return dataset["base_rule" if "base_rule" in dataset.coords else "rule"].values.tolist()


def is_ratio(dataset: xr.Dataset) -> bool:
    """Whether its errors and influence curves are on the log scale."""
    return dataset.attrs.get("scale") in ("ratio", "odds_ratio")


def pick_estimator(dataset: xr.Dataset, estimator: str | None = None) -> str:
    """The estimator asked for or, by default, the one to report."""
    names = dataset["estimator"].values.tolist()
    estimator = dataset.attrs.get("lead") if estimator is None else estimator
    if estimator is None:
        return min(names, key=registry.PREFERRED.index)
    check_choice("estimator", estimator, registry.SCHEME)
    if estimator not in names:
        raise OdtrError(f"This result has no {estimator!r}. Add it to estimators= and fit again.")
    return estimator


def inference_variables(
    dim: str,
    estimate: Floats,
    influence: Floats,
    estimand: np.ndarray,
    cluster: Ints | None,
    ci_prob: float,
    on_log_scale: bool = False,
) -> dict[str, Any]:
    """With `on_log_scale`, the inputs are for a logarithm; the estimate and interval are not."""
    std_error = variance.standard_error(influence, cluster)
    degrees = variance.degrees_of_freedom(influence, cluster)
    margin = variance.critical_value(ci_prob, degrees) * std_error
    back: Any = np.exp if on_log_scale else np.asarray
    dims = (dim, "estimator")
    with np.errstate(over="ignore"):
        variables: dict[str, Any] = {
            "estimate": (dims, back(estimate)),
            "std_error": (dims, std_error),
            "ci_low": (dims, back(estimate - margin)),
            "ci_high": (dims, back(estimate + margin)),
        }
    if dim == "contrast":
        variables["p_value"] = (dims, variance.p_value(estimate, std_error, degrees))
    return variables | {"estimand": (dims, estimand), "influence": ((*dims, "obs"), influence)}
