"""Intervals that cover every rule or contrast at once, from the joint law of their errors."""

from dataclasses import replace
from inspect import signature
from typing import Self

import numpy as np
from scipy import special

from odtrformula.core.arrays import Floats
from odtrformula.core.seeds import FIXED_SEED
from odtrformula.inference.view import View


def simultaneous(view: View) -> View:
    """Widen each estimator's intervals, and adjust its p-values, by the largest |t| among rows."""
    estimates, dataset = view.estimates, view.dataset
    back = np.exp if view.is_ratio else np.asarray
    names = ("ci_low", "ci_high", "p_value")
    changed = {name: dataset[name].copy() for name in names if name in dataset}
    for at, covariance in enumerate(estimates.covariance()):
        if (rows := view.std_error[:, at] > 0).sum() < 2:
            continue
        value, std_error = estimates.value[rows, at], view.std_error[rows, at]
        largest = largest_statistics(covariance[rows][:, rows], estimates.degrees[rows, at].min())
        alone = estimates.critical_value(view.ci_prob)[rows, at].max()
        critical = np.maximum(np.quantile(largest, view.ci_prob), alone)
        for name, limit in zip(("ci_low", "ci_high"), estimates.limits(critical), strict=True):
            changed[name][rows, at] = back(limit[rows, at])
        if view.p_value is not None:
            unadjusted = view.p_value[rows, at]
            adjusted = 1 - np.searchsorted(largest, np.abs(value) / std_error) / len(largest)
            # Bonferroni's bound holds the far tail, which simulation cannot reach.
            changed["p_value"][rows, at] = adjusted.clip(unadjusted, unadjusted * rows.sum())
    return replace(view, dataset=dataset.assign(changed), is_simultaneous=True)


def largest_statistics(covariance: Floats, degrees: float, n_points: int = 2**16) -> Floats:
    """Draw the largest |t| among estimates with this covariance, and sort the draws.

    They come from fixed quasi-random points, so that a result always prints the same.
    """
    scale = np.sqrt(covariance.diagonal())
    size, directions = np.linalg.eigh(covariance / scale / scale[:, None])
    kept = np.flatnonzero(size > 1e-10)[::-1]
    points = _sobol_points(len(kept) + 1, n_points).clip(1e-12, 1 - 1e-12)
    normal = special.ndtri(points[:, 1:]) @ (directions[:, kept] * np.sqrt(size[kept])).T
    spread = 1 if np.isinf(degrees) else np.sqrt(special.chdtri(degrees, points[:, 0]) / degrees)
    return np.sort(np.abs(normal).max(axis=1) / spread)


class _OwnChild(np.random.SeedSequence):
    """A seed that spawns copies of itself, so SciPy draws the same whether it spawns or not."""

    def spawn(self, n_children: int) -> list[Self]:
        return [type(self)(self.entropy) for _ in range(n_children)]


def _sobol_points(n_dimensions: int, n_points: int) -> Floats:
    """Give the points of `Sobol(seed=0)`, even where SciPy has only `rng=`, whose 0 differs."""
    from scipy.stats import qmc  # slow to import

    keyword = "rng" if "rng" in signature(qmc.Sobol).parameters else "seed"
    generator = np.random.default_rng(_OwnChild(FIXED_SEED))
    return qmc.Sobol(n_dimensions, **{keyword: generator}).random(n_points)
