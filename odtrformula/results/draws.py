"""Bayesian-bootstrap draws from the influence curves."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import xarray as xr

from odtrformula.arrays import Floats
from odtrformula.errors import OdtrError
from odtrformula.estimators import variance
from odtrformula.results.inference import cluster_codes, is_ratio, pick_estimator, row_dim
from odtrformula.results.settings import read_settings

_CELLS_PER_CHUNK = 4_000_000


def chunks(n_draws: int, cells_per_draw: int) -> Iterator[slice]:
    """Runs of draws small enough to hold at once."""
    step = max(_CELLS_PER_CHUNK // cells_per_draw, 1)
    return (slice(start, min(start + step, n_draws)) for start in range(0, n_draws, step))


def flat_dirichlet(rng: np.random.Generator, n_draws: int, n_units: int) -> Floats:
    weights = rng.standard_exponential((n_draws, n_units))
    return weights / weights.sum(axis=1, keepdims=True)


def bootstrap_draws(dataset: xr.Dataset, estimator: str, n_draws: int, seed: int) -> xr.Dataset:
    if pick_estimator(dataset, estimator) == "gcomp":
        raise OdtrError("'gcomp' has no influence curve to draw from. Use 'cv_tmle'.")
    dim, chosen = row_dim(dataset), dataset.sel(estimator=estimator)
    sums = variance.unit_sums(chosen["influence"].values, cluster_codes(dataset))
    rng, n_units = np.random.default_rng(seed), sums.shape[1]
    errors = np.empty((n_draws, len(sums)))
    for rows in chunks(n_draws, n_units):
        errors[rows] = flat_dirichlet(rng, rows.stop - rows.start, n_units) @ sums.T
    errors *= n_units / dataset.sizes["obs"]
    estimate = chosen["estimate"].values
    draws = estimate * np.exp(errors) if is_ratio(dataset) else estimate + errors
    return xr.Dataset(
        {"value": (("chain", "draw", dim), draws[None])},
        {"chain": [0], "draw": np.arange(n_draws), dim: dataset[dim].values},
        {"estimator": estimator, "random_seed": seed},
    )


def probability_best(dataset: xr.Dataset, draws: xr.Dataset) -> xr.DataArray:
    """Rules that tie in a draw share it. Subgroups each have their own best."""
    if "rule" not in draws.dims:
        raise OdtrError("probability_best() compares rules. Call it on the fit, not on a contrast.")
    values: Any = draws["value"].values[0]
    values = values if read_settings(dataset)["better"] == "higher" else -values
    group = (
        dataset["subgroup"].values if "subgroup" in dataset.coords else np.zeros(values.shape[1])
    )
    chance = np.empty(values.shape[1])
    for members in (group == label for label in set(group)):
        rivals = values[:, members]
        wins = rivals >= rivals.max(axis=1, keepdims=True) - 1e-12 * np.abs(rivals).max()
        chance[members] = (wins / wins.sum(axis=1, keepdims=True)).mean(axis=0)
    return xr.DataArray(chance, {"rule": draws["rule"]}, name="probability_best")
