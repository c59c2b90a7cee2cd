"""Do people whom a rule expects to gain more really gain more?

Each statistic is a mean of doubly robust scores, weighted by a function of the out-of-fold blips.
So, like a rule's value, it is linear in those weights, and takes the same term for pairs of folds.
"""

from functools import partial

import numpy as np
import xarray as xr
from scipy import special

from odtrformula.core.arrays import Floats, Ints
from odtrformula.core.limits import FEW
from odtrformula.errors import OdtrError
from odtrformula.estimators.variance import Estimates
from odtrformula.inference.caveats import group_caveats, joined
from odtrformula.inference.datasets import figures
from odtrformula.inference.gain import ranks_in_folds
from odtrformula.inference.view import FitView
from odtrformula.policies.budget import among_first

TESTS = ("calibration", "autoc", "top_less_bottom")


def heterogeneity(view: FitView, rule: str, n_groups: int) -> xr.Dataset:
    """By arm: the tests, then the effect in each group, from the least expected benefit up."""
    if n_groups < 2 or n_groups * FEW > view.n_rows:
        raise OdtrError(f"groups={n_groups} must be at least 2, and leave {FEW} people in each.")
    by_arm = []
    for arm in range(1, len(view.arms)):
        means = view.pooled(partial(_weighted_means, rule, arm, n_groups))
        found = _statistics(means, view.settings.sign).on_every_cluster()
        by_arm.append(figures(found, view.ci_prob) | {"p_value": _p_values(found)})
    variables = {
        name: (("arm", "measure"), [each[name][:, 0] for each in by_arm]) for name in by_arm[0]
    }
    caveats = [_caveats(view, rule, arm, n_groups) for arm in range(1, len(view.arms))]
    measures = [*TESTS, *(f"group {at + 1}" for at in range(n_groups))]
    table = xr.Dataset(variables, {"arm": view.dataset["arm"][1:].values, "measure": measures})
    return table.assign(caveat=(("arm", "measure"), np.array(caveats, dtype=object)))


def _caveats(view: FitView, rule: str, arm: int, n_groups: int) -> list[str]:
    """By measure, on the first partition. The slope and the area draw on everyone."""
    benefit = view.settings.sign * view.blips(rule, "heterogeneity()", 0)[:, arm]
    groups = _weights(benefit, view.sample.weight, view.folds(0), n_groups)[2:] > 0
    everyone, *found = group_caveats(view, np.vstack([groups.any(axis=0), groups]), arm)
    return [everyone, everyone, joined([found[0], found[-1]]), *found]


def _p_values(found: Estimates) -> Floats:
    """One-sided, for the tests; NaN for the groups.

    With no heterogeneity, ranks are set by chance alone, and the pairs of folds add about as much
    variance as the curve has. Their own estimate of that is lowest just when the statistic is
    highest, so the two tests of ranks take at least that much.
    """
    variance = found.std_error**2
    variance[1:3] = np.maximum(variance, 2 * (found.unit_errors**2).sum(axis=-1))[1:3]
    with np.errstate(divide="ignore", invalid="ignore"):
        statistic = np.where(variance > 0, found.value / np.sqrt(variance), -np.inf)
    statistic[len(TESTS) :] = np.nan
    return special.stdtr(found.degrees, -statistic)


def _weights(benefit: Floats, weight: Floats, folds: list[Ints], n_groups: int) -> Floats:
    """For the slope, the area and each group, (statistics, rows). Tied people share alike."""
    centred = np.zeros(len(benefit))
    for rows in (rows for rows in folds if len(rows) and np.ptp(benefit[rows]) > 0):
        centred[rows] = benefit[rows] - np.average(benefit[rows], weights=weight[rows])
    ahead, tied = ranks_in_folds(benefit, weight, folds)
    # The area weighs someone at the share u by -log(u) - 1, whose integral is -u log(u).
    area = (special.entr(ahead + tied) - special.entr(ahead)) / np.where(tied > 0, tied, 1)
    edges = np.linspace(1, 0, n_groups + 1)[:, None]
    groups = -n_groups * np.diff(among_first(edges, ahead, tied), axis=0)
    return np.vstack([centred, np.where(tied > 1 - 1e-9, 0, area), groups])


def _weighted_means(rule: str, arm: int, n_groups: int, view: FitView, repeat: int) -> Estimates:
    """Of the benefit, under each of `_weights`; and last, the variance of the expected benefit."""
    sign, weight, folds = view.settings.sign, view.sample.weight, view.folds(repeat)
    blips, scores = view.blips(rule, "heterogeneity()", repeat), view.pseudo_outcomes(rule, repeat)
    benefit = sign * (scores[:, arm] - scores[:, 0])
    own = _weights(sign * blips[:, arm], weight, folds, n_groups)
    excess = benefit - np.average(benefit, weights=weight)
    terms = np.vstack([own[:2] * excess, own[2:] * benefit, own[0] ** 2])
    value = terms @ weight / len(weight)
    influence = terms - value[:, None]
    influence[2:-1] = own[2:] * (benefit - value[2:-1, None])
    pairs = view.by_pair("pair_blip", rule, repeat)
    effect = np.zeros((len(value), *[0 if pairs is None else len(folds)] * 2))
    for left_out, without in enumerate(() if pairs is None else pairs[:, :, arm].T):
        other = _weights(sign * without.astype(float), weight, folds, n_groups)
        change = (own - other) * weight * excess / len(weight)
        for at in set(range(len(folds))) - {left_out}:
            effect[:-1, at, left_out] = change[:, folds[at]].sum(axis=1)
    return Estimates.of(
        value[:, None], (weight * influence)[:, None], view.cluster, effect[:, None, None]
    )


def _statistics(means: Estimates, sign: int) -> Estimates:
    """The groups go back to the outcome's own scale."""
    covariance, area, *groups, variance = means.value[:, 0]
    unit, scale = np.eye(len(means.value)), 1 / variance if variance > 0 else 0.0
    slope = covariance * scale
    value = [slope, area, groups[-1] - groups[0], *(sign * each for each in groups)]
    jacobian = [
        scale * (unit[0] - slope * unit[-1]),
        unit[1],
        unit[-2] - unit[2],
        *sign * unit[2:-1],
    ]
    return means.transform(np.array(value)[:, None], np.array(jacobian)[None])
