"""Bayesian-bootstrap draws from the influence curves."""

from collections.abc import Iterator

import numpy as np
import xarray as xr

from odtrformula.core.arrays import Floats
from odtrformula.errors import OdtrError, warn
from odtrformula.estimators.variance import Estimates, semidefinite
from odtrformula.inference.caveats import OUT_OF_RANGE, caveat_notes
from odtrformula.inference.view import View

_CELLS_PER_CHUNK = 4_000_000  # 32 MB of draws


def chunks(n_draws: int, cells_per_draw: int) -> Iterator[slice]:
    """Split the draws into runs that are small enough to hold in memory at once."""
    step = max(_CELLS_PER_CHUNK // cells_per_draw, 1)
    return (slice(start, min(start + step, n_draws)) for start in range(0, n_draws, step))


def flat_dirichlet(rng: np.random.Generator, n_draws: int, n_units: int) -> Floats:
    """Draw the Bayesian bootstrap's weights, shaped (draws, units)."""
    weights = rng.standard_exponential((n_draws, n_units))
    return weights / weights.sum(axis=1, keepdims=True)


def errors_beyond_curves(estimates: Estimates, rng: np.random.Generator, n_draws: int) -> Floats:
    """Draw the errors that one estimator's influence curves miss, shaped (draws, quantities).

    They are normal, and come from partitions, imputations and the covariance between folds.
    """
    root = np.nan_to_num(np.hstack([estimates.spread[:, 0], _pair_root(estimates)]))
    errors = np.zeros((n_draws, len(root)))
    for rows in chunks(n_draws, root.shape[1]) if root.size else ():
        errors[rows] = rng.standard_normal((rows.stop - rows.start, root.shape[1])) @ root.T
    return errors


def _pair_root(estimates: Estimates) -> Floats:
    """Find the square root of the covariance between folds that is nearest the pair effects.

    Those are linear in the rule, so from one seed a contrast's draws are its values' differences.
    """
    if not (effect := np.nan_to_num(estimates.pair_effect[:, 0])).size:
        return np.zeros((len(effect), 0))
    covariance = np.nan_to_num(estimates.between_folds()[0])
    varies = covariance.diagonal() > 0
    size, directions = np.linalg.eigh(semidefinite(covariance * np.outer(varies, varies)))
    root = varies[:, None] * directions * np.sqrt(np.where(size > 1e-10 * size.max(), size, 0))
    linear = (effect + effect.mT).reshape(len(effect), -1)
    linear = np.pad(linear, ((0, 0), (0, max(len(linear) - linear.shape[1], 0))))
    left, _, right = np.linalg.svd(root.T @ linear, full_matrices=False)
    return root @ left @ right


def bootstrap_draws(view: View, estimator: str, n_draws: int, seed: int) -> xr.Dataset:
    """Draw each value or contrast as its estimate plus a reweighted mean of its influence curve."""
    if view.pick_estimator(estimator) == "gcomp":
        raise OdtrError("'gcomp' has no influence curve to draw from. Use 'cv_tmle'.")
    warn(caveat_notes(view, [OUT_OF_RANGE], estimator))
    estimates, rng = view.select([estimator]).estimates, np.random.default_rng(seed)
    by_unit = view.n_units * estimates.unit_errors[:, 0].T
    draws = np.tile(estimates.value[:, 0], (n_draws, 1))
    for rows in chunks(n_draws, view.n_units):
        draws[rows] += flat_dirichlet(rng, rows.stop - rows.start, view.n_units) @ by_unit
    draws += errors_beyond_curves(estimates, rng, n_draws)
    values = np.exp(draws) if view.is_ratio else draws
    return xr.Dataset(
        {"value": (("chain", "draw", view.dim), values[None])},
        {"chain": [0], "draw": np.arange(n_draws), view.dim: view.dataset[view.dim].values},
        {"estimator": estimator, "random_seed": seed},
    )


def probability_best(view: View, draws: xr.Dataset) -> xr.DataArray:
    """Find the share of draws in which each rule is the best in its subgroup. Ties are shared."""
    if view.dim != "rule":
        raise OdtrError("probability_best() compares rules. Call it on the fit, not on a contrast.")
    values = view.settings.sign * draws["value"].values[0]
    group = np.array(view.subgroups or [""] * values.shape[1])
    share = np.empty(values.shape[1])
    for members in (group == label for label in set(group)):
        rivals = values[:, members]
        wins = rivals >= rivals.max(axis=1, keepdims=True) - 1e-12 * np.abs(rivals).max()
        share[members] = (wins / wins.sum(axis=1, keepdims=True)).mean(axis=0)
    return xr.DataArray(share, {"rule": draws["rule"]}, name="probability_best")
