"""Do people whom a rule expects to gain more really gain more?

Each statistic is a mean of doubly robust scores, weighted by a function of the out-of-fold blips.
So, like a rule's value, it is linear in those weights, and takes the same term for pairs of folds.
"""

from functools import partial
from itertools import pairwise

import numpy as np
import xarray as xr
from scipy import special

from odtrformula.core.arrays import Floats
from odtrformula.core.limits import FEW
from odtrformula.errors import OdtrError
from odtrformula.estimators.variance import Estimates
from odtrformula.inference.caveats import effect_caveats, joined, rests_on_few, with_effect_range
from odtrformula.inference.datasets import figures
from odtrformula.inference.ranking import Ranking, compared_together
from odtrformula.inference.view import FitView

TESTS = ("calibration", "autoc", "top_less_bottom")
_SLICES = 50  # of the ranks, over which the area's cuts are integrated


def heterogeneity(view: FitView, rule: str, n_groups: int) -> xr.Dataset:
    """By arm: the tests, then the effect in each group, from the least expected benefit up."""
    if n_groups < 2 or n_groups * FEW > view.n_rows:
        raise OdtrError(f"groups={n_groups} must be at least 2, and leave {FEW} people in each.")
    by_arm = []
    for arm in range(1, len(view.arms)):
        means = view.pooled(partial(_weighted_means, rule, arm, n_groups))
        found = _statistics(means, view.settings.sign).on_every_cluster()
        caveats = _caveats(view, rule, arm, found.value[len(TESTS) :, 0])
        by_arm.append(
            figures(found, view.ci_prob) | {"p_value": _p_values(found), "caveat": caveats[:, None]}
        )
    variables = {
        name: (("arm", "measure"), np.array([each[name][:, 0] for each in by_arm]))
        for name in by_arm[0]
    }
    measures = [*TESTS, *(f"group {at + 1}" for at in range(n_groups))]
    return xr.Dataset(variables, {"arm": view.dataset["arm"][1:].values, "measure": measures})


def effect_varies(tests: xr.Dataset, ci_prob: float) -> tuple[bool, float]:
    """Whether a table from `heterogeneity` shows that the effect varies, and the p-value for that.

    One test decides, and is fixed in advance: the calibration slope's, with Bonferroni's bound over
    the arms. An arm whose slope rests on few people is left out; if all are, the p-value is NaN.
    """
    slopes = tests.sel(measure="calibration")
    is_sound = [not rests_on_few(each) for each in slopes["caveat"].values]
    if not any(is_sound):
        return False, np.nan
    p = min(float(slopes["p_value"].values[is_sound].min()) * len(is_sound), 1.0)
    return p < (1 - ci_prob) / 2, p


def _caveats(view: FitView, rule: str, arm: int, effects: Floats) -> np.ndarray:
    """By measure, on the first partition. The slope and the area draw on everyone."""
    groups = _weights(_ranking(view, rule, arm, 0), len(effects))[2:] > 0
    caveats = effect_caveats(view, rule, np.vstack([groups.any(axis=0), groups]))[arm - 1]
    everyone, found = caveats[0], with_effect_range(view, caveats[1:], effects)
    return np.array([everyone, everyone, joined([found[0], found[-1]]), *found], dtype=object)


def _p_values(found: Estimates) -> Floats:
    """For the tests, from the same errors as their intervals; NaN for the groups.

    The slope's is one-sided. Ranks keep the direction that the data chose and forget how weak it
    was: with one covariate, a test of ranks rejects when the effect trends either way along it. So
    those two are doubled, and are under 0.05 exactly when the 95% interval lies above zero.
    """
    with np.errstate(divide="ignore", invalid="ignore"):
        statistic = np.where(found.std_error > 0, found.value / found.std_error, -np.inf)
    p_values = special.stdtr(found.degrees, -statistic)
    p_values[1 : len(TESTS)] = np.minimum(2 * p_values[1 : len(TESTS)], 1)
    p_values[len(TESTS) :] = np.nan
    return p_values


def _ranking(view: FitView, rule: str, arm: int, repeat: int) -> Ranking:
    return Ranking.of(view, rule, repeat, lambda blips: view.settings.sign * blips[..., arm])


def _weights(ranking: Ranking, n_groups: int) -> Floats:
    """For the slope, the area and each group, (statistics, rows). Tied people share alike."""
    area = np.where(ranking.tied > 1 - 1e-9, 0, _area_weight(ranking, 1) - 1)
    first = [ranking.among_first(share) for share in np.linspace(1, 0, n_groups + 1)]
    groups = -n_groups * np.diff(first, axis=0)
    return np.vstack([ranking.centred, area, groups])


def _area_cuts(ranking: Ranking, excess: Floats, weight: Floats) -> Floats:
    """The influence on the area of its cuts being estimated, as `gain_terms` has it for one cut.

    The effect at a cut is taken to be constant within each slice of the ranks.
    """
    found, before = np.zeros((2, len(excess)))
    for low, high in pairwise(np.linspace(0, 1, _SLICES + 1)):
        reached = _area_weight(ranking, high)
        found -= ranking.mean_between(low, high, excess, weight) * (reached - before)
        before = reached
    return found - np.average(found, weights=weight)


def _area_weight(ranking: Ranking, share: float) -> Floats:
    """A person's weight in the targeting curve's area up to `share`, averaged over their ties.

    At rank u it is the integral of 1 / q from u to `share`, which is log(share / u).
    """
    start, end = np.minimum([ranking.ahead, ranking.ahead + ranking.tied], share) / share
    integral = share * (special.entr(end) + end - special.entr(start) - start)
    return integral / np.where(ranking.tied > 0, ranking.tied, 1)


def _weighted_means(rule: str, arm: int, n_groups: int, view: FitView, repeat: int) -> Estimates:
    """Of the benefit, under each of `_weights`; and last, the variance of the expected benefit."""
    weight, scores = view.sample.weight, view.pseudo_outcomes(rule, repeat)
    benefit = view.settings.sign * (scores[:, arm] - scores[:, 0])
    excess = benefit - np.average(benefit, weights=weight)
    ranking = _ranking(view, rule, arm, repeat)
    slope, area = _weights(ranking, n_groups)[:2]
    # A group's effect is the slope of the gain curve between its two cuts.
    gains = [ranking.gain_terms(at, benefit, weight) for at in np.linspace(1, 0, n_groups + 1)]
    groups = -n_groups * np.diff(gains, axis=0)
    area = area * excess + (_area_cuts(ranking, excess, weight) if area.any() else 0)
    terms = np.vstack([slope * excess, area, groups, slope**2])
    value = (terms @ weight / len(weight))[:, None]
    effect = _pair_effects(view, rule, arm, n_groups, repeat, weight * excess / len(weight))
    influence = weight * (terms - value)
    return Estimates.of(value, influence[:, None], view.cluster, effect[:, None, None])


def _pair_effects(
    view: FitView, rule: str, arm: int, n_groups: int, repeat: int, parts: Floats
) -> Floats:
    """How each fold's sum of `parts`, under each of `_weights`, moves when another is left out."""
    folds, n_means = view.folds(repeat), n_groups + 3
    if (pairs := view.by_pair("pair_blip", rule, repeat)) is None:
        return np.zeros((n_means, 0, 0))
    totals, pools = np.zeros((n_means, len(folds), len(folds))), compared_together(view, repeat)
    for left_out, blips in enumerate(view.settings.sign * pairs[:, :, arm].T.astype(float)):
        terms = _weights(Ranking.within_folds(blips, view.sample.weight, pools), n_groups) * parts
        for at, rows in enumerate(folds):
            totals[:-1, at, left_out] = terms[:, rows].sum(axis=1)
    return np.einsum("svv->sv", totals)[:, :, None] - totals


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
