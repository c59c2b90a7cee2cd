"""Intervals that cover every rule or contrast at once, from the joint law of their errors."""

import numpy as np
import xarray as xr
from scipy import special

from odtrformula.arrays import Floats
from odtrformula.estimators import variance
from odtrformula.results.inference import cluster_codes, is_ratio

_POINTS = 2**16


def simultaneous(dataset: xr.Dataset) -> xr.Dataset:
    """Widen each estimator's intervals, and adjust its p-values, by the largest |t| among rows."""
    cluster, ci_prob = cluster_codes(dataset), dataset.attrs["ci_prob"]
    link, back = (np.log, np.exp) if is_ratio(dataset) else (np.asarray, np.asarray)
    changed = {
        name: dataset[name].copy() for name in ("ci_low", "ci_high", "p_value") if name in dataset
    }
    for at in range(dataset.sizes["estimator"]):
        std_error = dataset["std_error"].values[:, at]
        if (uncertain := std_error > 0).sum() < 2:
            continue
        curves = dataset["influence"].values[uncertain, at]
        degrees = variance.degrees_of_freedom(curves, cluster).min()
        largest = _largest_statistics(variance.unit_sums(curves, cluster), degrees)
        critical = np.maximum(
            np.quantile(largest, ci_prob), variance.critical_value(ci_prob, degrees)
        )
        estimate, std_error = link(dataset["estimate"].values[uncertain, at]), std_error[uncertain]
        changed["ci_low"][uncertain, at] = back(estimate - critical * std_error)
        changed["ci_high"][uncertain, at] = back(estimate + critical * std_error)
        if "p_value" in changed:
            alone = dataset["p_value"].values[uncertain, at]
            adjusted = 1 - np.searchsorted(largest, np.abs(estimate) / std_error) / len(largest)
            # Bonferroni's bound holds the far tail, which simulation cannot reach.
            changed["p_value"][uncertain, at] = adjusted.clip(alone, alone * len(alone))
    return dataset.assign(changed).assign_attrs(simultaneous=1)


def _largest_statistics(sums: Floats, degrees: float) -> Floats:
    """Sorted draws of max |t|. The points are fixed, so that a result always prints the same."""
    from scipy.stats import qmc  # slow to import

    unit = sums / np.linalg.norm(sums, axis=1, keepdims=True)
    size, directions = np.linalg.eigh(unit @ unit.T)
    kept = np.flatnonzero(size > 1e-10)[::-1]
    points = qmc.Sobol(len(kept) + 1, seed=0).random(_POINTS).clip(1e-12, 1 - 1e-12)
    normal = special.ndtri(points[:, 1:]) @ (directions[:, kept] * np.sqrt(size[kept])).T
    spread = 1 if np.isinf(degrees) else np.sqrt(special.chdtri(degrees, points[:, 0]) / degrees)
    return np.sort(np.abs(normal).max(axis=1) / spread)
