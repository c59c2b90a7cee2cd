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
from odtrformula.errors import OdtrError
from odtrformula.estimators.least_squares import least_squares
from odtrformula.estimators.variance import Estimates, joint_p_value
from odtrformula.inference.caveats import effect_caveats, rests_on_few, with_effect_range
from odtrformula.inference.datasets import figures
from odtrformula.inference.simultaneous import largest_statistics
from odtrformula.inference.view import FitView

_KNOTS = (0.05, 0.35, 0.65, 0.95)  # quantiles
_POINTS = 41


def effect_by_level(
    view: FitView, rule: str, by: Column, groups: Sequence[dict[str, Bools]]
) -> xr.Dataset:
    """`groups` are by imputation. A level with too few people or clusters gets no estimate."""
    levels, nobody = list(groups[0]), np.zeros(view.n_rows, dtype=bool)
    units = np.arange(view.n_rows) if view.cluster is None else view.cluster
    members = [np.column_stack([each.get(level, nobody) for level in levels]) for each in groups]
    kept = np.flatnonzero(
        [
            all(each[:, at].sum() >= FEW and len(set(units[each[:, at]])) > 2 for each in members)
            for at in range(len(levels))
        ]
    )
    if not kept.size:
        raise OdtrError(
            f"No level of {by.name!r} has {FEW} people in three clusters or more. Merge some."
        )
    found = _regress(view, rule, [each[:, kept].astype(float) for each in members])
    caveats = effect_caveats(view, rule, members[0].T)
    tables = _tables(
        view, found, lambda each: figures(each, view.ci_prob), "level", caveats[:, kept]
    )
    sizes = np.mean(members, axis=0).sum(axis=0).round().astype(int)
    tables = tables.assign_coords(level=[levels[at] for at in kept]).reindex(level=levels)
    caveats = with_effect_range(view, caveats, tables["estimate"].values)
    return tables.assign(people=("level", sizes), caveat=(("arm", "level"), caveats))


def effect_curve(view: FitView, rule: str, copies: Sequence[Column]) -> xr.Dataset:
    """A natural cubic spline, whose coefficients are its heights at the knots.

    Each knot has the caveats of the people who are nearest to it, and so does the curve there.
    """
    known = copies[0].values[~np.isnan(copies[0].values)]
    knots = np.unique(np.quantile(known, _KNOTS))
    if len(knots) < 2 or len(known) < FEW * len(knots):
        raise OdtrError(f"{copies[0].name!r} has too few values for a curve. Give breaks=.")
    spline = CubicSpline(knots, np.eye(len(knots)), bc_type="natural")

    def basis(values: Floats) -> Floats:
        inside = values.clip(knots[0], knots[-1])
        return np.nan_to_num(spline(inside) + (values - inside)[:, None] * spline(inside, 1))

    grid = np.linspace(np.quantile(known, 0.025), np.quantile(known, 0.975), _POINTS)

    def along(heights: Estimates) -> dict[str, Floats]:
        curve = heights.transform(basis(grid) @ heights.value, basis(grid)[None])
        curve, width = curve.on_every_cluster(), np.zeros(1)
        if (curve.std_error > 0).all():
            draws = largest_statistics(curve.covariance()[0], curve.degrees.min(), 2**13)
            width = np.quantile(draws, view.ci_prob) * curve.std_error
        band = {"band_low": curve.value - width, "band_high": curve.value + width}
        return figures(curve, view.ci_prob) | band

    found = _regress(view, rule, [basis(each.values) for each in copies])
    edges, values = (knots[1:] + knots[:-1]) / 2, copies[0].values
    nearest = (np.digitize(values, edges) == np.arange(len(knots))[:, None]) & ~np.isnan(values)
    caveats = effect_caveats(view, rule, nearest)
    tables = _tables(view, found, along, "value", caveats).assign_coords(value=grid)
    caveats = with_effect_range(
        view, caveats[:, np.digitize(grid, edges)], tables["estimate"].values
    )
    return tables.assign(people=len(known), caveat=(("arm", "value"), caveats))


def _regress(view: FitView, rule: str, designs: Sequence[Floats]) -> list[Estimates]:
    """For each arm but the control. A row of zeros takes no part."""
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
    """Each arm's test of variation leaves out the estimates whose caveats say they rest on few."""
    compared = ~np.vectorize(rests_on_few)(caveats)
    shown = list(map(show, by_arm))
    variables = {name: (("arm", dim), [each[name][:, 0] for each in shown]) for name in shown[0]}
    tests = [
        joint_p_value(each, own[:, None]).item() for each, own in zip(by_arm, compared, strict=True)
    ]
    found = xr.Dataset(variables, {"arm": view.dataset["arm"][1:].values})
    return found.assign(p_value=("arm", tests))
