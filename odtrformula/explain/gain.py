"""What treating the people with the largest blips gains, at each share treated."""

from functools import cache, partial

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from odtrformula.core.arrays import Floats, Ints, at_arm
from odtrformula.errors import warn
from odtrformula.estimators.variance import Estimates
from odtrformula.explain.diagnostics import overlap_notes
from odtrformula.explain.ranking import Ranking, pair_effects, ranking_notes
from odtrformula.inference.caveats import effect_caveats, effect_notes
from odtrformula.inference.datasets import figures
from odtrformula.inference.view import FitView, View

_SHARES = np.linspace(0, 1, 51)  # the shares treated at which the curve is estimated


def gain_caveats(view: FitView, rule: str) -> list[str]:
    """Write the notes on the whole curve, which compares the arms in everyone."""
    caveats = effect_caveats(view, rule, np.ones((1, view.n_rows), dtype=bool))
    notes = ranking_notes(view, rule, "The gain curve") + overlap_notes(view, "the gain curve")
    return effect_notes(caveats, ["the gain curve"], notes)


def gain_curve(result: View, rule: str | None) -> xr.Dataset:
    """Estimate the gain over treating nobody, with its interval, at each share treated.

    People are treated in the order of their out-of-fold blips, each with their best active arm.
    """
    view = result.fits("The gain curve", cross_validated=True)
    label, sign = view.pick_learned(rule), view.settings.sign

    @cache
    def ranked(copy: FitView, repeat: int) -> tuple[Ranking, Floats, Floats]:
        scores = sign * copy.pseudo_outcomes(label, repeat)
        ranking = Ranking.of(copy, label, repeat, lambda blips: (sign * blips[..., 1:]).max(-1))
        benefit = _of_best_arm(sign * copy.blips(label, "The gain curve", repeat), scores)
        return ranking, benefit, _pair_effects(copy, label, scores, repeat)

    def at_share(at: int, copy: FitView, repeat: int) -> Estimates:
        ranking, benefit, effects = ranked(copy, repeat)
        weight = copy.sample.weight
        terms = ranking.gain_terms(_SHARES[at], benefit, weight)
        gain = np.full((1, 1), np.average(terms, weights=weight))
        influence = (weight * (terms - gain))[None]
        return Estimates.of(gain, influence, copy.cluster, effects[at, None, None, None])

    # One at a time, as each has a curve over every row.
    pooled = (view.pooled(partial(at_share, at)) for at in range(len(_SHARES)))
    points = [figures(each.on_every_cluster(), view.ci_prob) for each in pooled]
    warn(gain_caveats(view, label))
    warn(gain_notes([p["estimate"] for p in points], view.sample.outcome.span))
    variables = {name: ("share", [point[name].item() for point in points]) for name in points[0]}
    return xr.Dataset(variables, {"share": _SHARES}, {"rule": label}).rename(estimate="gain")


def gain_notes(gains: ArrayLike, span: float) -> list[str]:
    """Write a note if the curve goes beyond the outcome's whole range, which is `span`."""
    if (largest := np.abs(gains).max()) <= span * (1 + 1e-6):
        return []
    return [
        f"Out of range: the gain curve reaches {largest:.3g}, more than the outcome's whole range "
        f"of {span:.3g}. Do not report it; value rules with a budget= by 'cv_tmle' instead."
    ]


def _of_best_arm(blips: Floats, scores: Floats) -> Floats:
    """Give the score of the active arm with the highest blip, minus the control's."""
    return at_arm(scores, 1 + blips[:, 1:].argmax(axis=1)) - scores[:, 0]


def _pair_effects(view: FitView, label: str, scores: Floats, repeat: int) -> Floats:
    """Find how each fold's gain moves when another is left out, as (shares, folds, folds)."""
    folds, weight = view.stored.folds(repeat), view.sample.weight

    def totals(blips: Floats, pools: list[Ints]) -> list[Floats]:
        ranking = Ranking.within_folds(blips[:, 1:].max(axis=1), weight, pools)
        gains = weight * _of_best_arm(blips, scores)
        return [_total_gain(ranking, gains, rows) for rows in folds]

    return pair_effects(view, label, repeat, len(_SHARES), totals) / view.n_rows


def _total_gain(ranking: Ranking, gains: Floats, rows: Ints) -> Floats:
    """Sum what these rows have gained at each share. Tied people gain evenly over their ranks."""
    if not len(rows):
        return np.zeros(len(_SHARES))
    starts, first, rank = np.unique(ranking.ahead[rows], return_index=True, return_inverse=True)
    ends = np.minimum(starts + ranking.tied[rows][first], np.append(starts[1:], 1))
    totals = np.append(0, np.bincount(rank, gains[rows]).cumsum())
    return np.interp(_SHARES, np.column_stack([starts, ends]).ravel(), totals.repeat(2)[1:-1])
