"""Do people whom a rule expects to gain more really gain more?

Each statistic is a mean of doubly robust scores, weighted by a function of the out-of-fold blips.
So, like a rule's value, it is linear in those weights, and takes the same term for pairs of folds.
"""

from functools import partial
from itertools import pairwise

import numpy as np
import xarray as xr
from scipy import special

from odtrformula.core.arrays import Floats, Ints
from odtrformula.core.limits import FEW
from odtrformula.errors import OdtrError
from odtrformula.estimators.variance import Estimates
from odtrformula.explain.ranking import Ranking, pair_effects
from odtrformula.inference.caveats import effect_caveats, joined, rests_on_few, with_effect_range
from odtrformula.inference.datasets import by_active_arm, figures
from odtrformula.inference.view import FitView

TESTS = ("calibration", "autoc", "top_less_bottom")
_SLICES = 50  # of the ranks, over which the area's cuts are integrated


def heterogeneity(view: FitView, rule: str, n_groups: int) -> xr.Dataset:
    """Test whether each arm's effect follows the rule's blips, and estimate it in groups.

    The tests are the calibration slope, the area under the targeting operator characteristic curve
    (AUTOC), and the top group's benefit minus the bottom's. The groups are of equal size, and run
    from the least expected benefit to the greatest.
    """
    if n_groups < 2 or n_groups * FEW > view.n_rows:
        raise OdtrError(f"groups={n_groups} must be at least 2, and leave {FEW} people in each.")
    by_arm = []
    for arm in range(1, len(view.arms)):
        means = view.pooled(partial(_weighted_means, rule, arm, n_groups))
        found = _statistics(means, view.settings.sign).on_every_cluster()
        caveats = _caveats(view, rule, arm, found.value[len(TESTS) :, 0])
        tests = {"p_value": _p_values(found), "caveat": caveats[:, None]}
        by_arm.append(figures(found, view.ci_prob) | tests)
    measures = [*TESTS, *(f"group {at + 1}" for at in range(n_groups))]
    return by_active_arm(view, "measure", by_arm).assign_coords(measure=measures)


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
    """Find each measure's caveats, on the first partition. The slope and the area use everyone."""
    groups = _weights(_ranking(view, rule, arm, 0), len(effects))[2:] > 0
    caveats = effect_caveats(view, rule, np.vstack([groups.any(axis=0), groups]))[arm - 1]
    everyone, found = caveats[0], with_effect_range(view, caveats[1:], effects)
    return np.array([everyone, everyone, joined([found[0], found[-1]]), *found], dtype=object)


def _p_values(found: Estimates) -> Floats:
    """Give the tests' p-values, from the same errors as their intervals, and NaN for the groups.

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
    """Weight each person for the slope, the area and each group, shaped (statistics, rows).

    People who are tied share their weights equally.
    """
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
    """Estimate the mean benefit under each of `_weights`, and last the variance of the blips."""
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
    """Find how each fold's weighted sums of `parts` move when another fold is left out."""
    folds = view.stored.folds(repeat)

    def totals(blips: Floats, pools: list[Ints]) -> list[Floats]:
        ranking = Ranking.within_folds(blips[:, arm], view.sample.weight, pools)
        terms = _weights(ranking, n_groups) * parts
        # The last mean, which is the variance of the blips, is given no pair effect.
        return [np.append(terms[:, rows].sum(axis=1), 0) for rows in folds]

    return pair_effects(view, rule, repeat, n_groups + 3, totals)


def _statistics(means: Estimates, sign: int) -> Estimates:
    """Turn `_weighted_means` into the tests and the groups' effects, by the delta method.

    The tests are of benefit, so higher is better. The groups go back to the outcome's own scale.
    """
    covariance, area, *groups, variance = means.value[:, 0]
    unit, scale = np.eye(len(means.value)), 1 / variance if variance > 0 else 0.0
    slope = covariance * scale
    value = [slope, area, groups[-1] - groups[0], *(sign * each for each in groups)]
    of_slope = scale * (unit[0] - slope * unit[-1])
    jacobian = [of_slope, unit[1], unit[-2] - unit[2], *(sign * unit[2:-1])]
    return means.transform(np.array(value)[:, None], np.array(jacobian)[None])
