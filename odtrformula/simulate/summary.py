"""Bias, variance, coverage and regret over replicates, each with its Monte Carlo error."""

from typing import Any

import numpy as np
import xarray as xr

from odtrformula.simulate.replicate import REPORTED, TARGETS, TRUTHS

# An interval of no width, for rules that agree on everyone, must not miss by a rounding error.
_ROUNDING = 1e-12


def summarise(records: list[dict[str, Any]]) -> xr.Dataset:
    def stacked(name: str, *dims: str) -> tuple[tuple[str, ...], Any]:
        return ("replicate", *dims), np.array([record[name] for record in records], dtype=float)

    first = records[0]
    study = xr.Dataset(
        {
            **{name: stacked(name, "rule", "estimator") for name in REPORTED},
            "true_value": stacked("true_value", "rule", "estimator", "target", "truth"),
            "replicate_regret": stacked("regret", "rule", "estimator"),
            "agreement": stacked("agreement", "rule"),
            "warning": ("replicate", [" ".join(record["warnings"]) for record in records]),
            "estimand": (("rule", "estimator"), first["estimand"]),
        },
        {
            "replicate": [record["replicate"] for record in records],
            "rule": first["rules"],
            "estimator": first["estimators"],
            "target": list(TARGETS),
            "truth": list(TRUTHS),
        },
    )
    estimate, truth, size = study["estimate"], study["true_value"], len(records)
    error = estimate - truth
    covered = (study["ci_low"] - _ROUNDING <= truth) & (truth <= study["ci_high"] + _ROUNDING)
    spread = (estimate - estimate.mean("replicate")) ** 2
    figures: dict[str, Any] = {}
    for name, values in {
        "bias": error,
        "variance": spread * (size / (size - 1) if size > 1 else np.nan),
        "mse": error**2,
        "coverage": covered.where(study["ci_low"].notnull() & truth.notnull()),
        "regret": study["replicate_regret"],
    }.items():
        figures[name] = mean = values.mean("replicate", skipna=False)
        scatter = ((values - mean) ** 2).mean("replicate", skipna=False)
        figures[f"{name}_mc_error"] = np.sqrt(scatter / (size - 1 or np.nan))
    return xr.Dataset(figures).merge(study)
