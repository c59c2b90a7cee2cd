"""The effect at each level of a covariate, or as a smooth curve along it."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import xarray as xr
from scipy.interpolate import CubicSpline

from odtrformula.core.arrays import Bools, Floats
from odtrformula.core.limits import FEW
from odtrformula.core.sample import Column
from odtrformula.errors import NotEstimableError
from odtrformula.estimators.least_squares import least_squares
from odtrformula.estimators.variance import Estimates, joint_p_value
from odtrformula.inference.caveats import effect_caveats, rests_on_few, with_effect_range
from odtrformula.inference.datasets import by_active_arm, figures
from odtrformula.inference.simultaneous import largest_statistics
from odtrformula.inference.view import FitView

_KNOTS = (0.05, 0.35, 0.65, 0.95)  # the quantiles that Harrell recommends for four knots
_SHOWN = (0.025, 0.975)  # a curve is shown between these quantiles, as its tails rest on few people
_POINTS = 41  # at which it is shown
_BAND_DRAWS = 2**13


def effect_by_level(
    view: FitView, rule: str, by: Column, groups: Sequence[dict[str, Bools]]
) -> xr.Dataset:
    """Estimate each arm's effect in each level. `groups` has the levels' rows in each imputation.

    A level with too few people or clusters gets no estimate.
    """
    levels, nobody = list(groups[0]), np.zeros(view.n_rows, dtype=bool)
    units = np.arange(view.n_rows) if view.cluster is None else view.cluster
    members = [np.column_stack([each.get(level, nobody) for level in levels]) for each in groups]

    def has_enough(rows: Bools) -> bool:
        return rows.sum() >= FEW and len(set(units[rows])) > 2

    kept = [at for at in range(len(levels)) if all(has_enough(each[:, at]) for each in members)]
    if not kept:
        raise NotEstimableError(
            f"No level of {by.name!r} has {FEW} people in three clusters or more. Merge some."
        )
    found = _regress(view, rule, [each[:, kept].astype(float) for each in members])
    caveats = effect_caveats(view, rule, members[0].T)
    tables = _tables(view, found, partial(figures, ci_prob=view.ci_prob), "level", caveats[:, kept])
    sizes = np.mean(members, axis=0).sum(axis=0).round().astype(int)
    tables = tables.assign_coords(level=[levels[at] for at in kept]).reindex(level=levels)
    caveats = with_effect_range(view, caveats, tables["estimate"].values)
    return tables.assign(people=("level", sizes), caveat=(("arm", "level"), caveats))


def effect_curve(view: FitView, rule: str, copies: Sequence[Column]) -> xr.Dataset:
    """Estimate each arm's effect along a number. `copies` has its column in each imputation.

    The curve is a natural cubic spline, whose coefficients are its heights at the knots. Each knot
    has the caveats of the people who are nearest to it, and so does the curve there.
    """
    known = copies[0].values[~np.isnan(copies[0].values)]
    knots = np.unique(np.quantile(known, _KNOTS))
    if len(knots) < 2 or len(known) < FEW * len(knots):
        raise NotEstimableError(f"{copies[0].name!r} has too few values for a curve. Give breaks=.")
    spline = CubicSpline(knots, np.eye(len(knots)), bc_type="natural")

    def basis(values: Floats) -> Floats:
        inside = values.clip(knots[0], knots[-1])
        return np.nan_to_num(spline(inside) + (values - inside)[:, None] * spline(inside, 1))

    grid = np.linspace(np.quantile(known, _SHOWN[0]), np.quantile(known, _SHOWN[1]), _POINTS)

    def along(heights: Estimates) -> dict[str, Floats]:
        curve = heights.transform(basis(grid) @ heights.value, basis(grid)[None])
        curve, width = curve.on_every_cluster(), np.zeros(1)
        if (curve.std_error > 0).all():
            draws = largest_statistics(curve.covariance()[0], curve.degrees.min(), _BAND_DRAWS)
            width = np.quantile(draws, view.ci_prob) * curve.std_error
        band = {"band_low": curve.value - width, "band_high": curve.value + width}
        return figures(curve, view.ci_prob) | band

    found = _regress(view, rule, [basis(each.values) for each in copies])
    edges, values = (knots[1:] + knots[:-1]) / 2, copies[0].values
    nearest = (np.digitize(values, edges) == np.arange(len(knots))[:, None]) & ~np.isnan(values)
    caveats = effect_caveats(view, rule, nearest)
    tables = _tables(view, found, along, "value", caveats).assign_coords(value=grid)
    on_grid = caveats[:, np.digitize(grid, edges)]
    caveats = with_effect_range(view, on_grid, tables["estimate"].values)
    return tables.assign(people=len(known), caveat=(("arm", "value"), caveats))


def _regress(view: FitView, rule: str, designs: Sequence[Floats]) -> list[Estimates]:
    """Regress each arm's score, minus the control's, on a design that is given by imputation.

    A person whose row is all zeros takes no part.
    """
    by_copy = dict(zip(view.copies, designs, strict=True))

    def fit(arm: int, copy: FitView, repeat: int) -> Estimates:
        scores, X = copy.pseudo_outcomes(rule, repeat), by_copy[copy]
        sample = replace(copy.sample, weight=copy.sample.weight * X.any(axis=1))
        return least_squares(scores[:, arm] - scores[:, 0], X, sample, jackknife=True)

    return [view.pooled(partial(fit, arm)) for arm in range(1, len(view.arms))]


def _tables(
    view: FitView,
    by_arm: list[Estimates],
    show: Callable[[Estimates], dict[str, Floats]],
    dim: str,
    caveats: np.ndarray,
) -> xr.Dataset:
    """Tabulate each arm's figures from `show`, with a test that its effect is constant.

    The test leaves out the estimates whose caveats say that they rest on few people.
    """
    compared = ~np.vectorize(rests_on_few)(caveats)[..., None]
    tests = [joint_p_value(each, own).item() for each, own in zip(by_arm, compared, strict=True)]
    return by_active_arm(view, dim, list(map(show, by_arm))).assign(p_value=("arm", tests))
