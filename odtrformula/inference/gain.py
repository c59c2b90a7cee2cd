"""What treating the people with the largest blips gains, at each share treated."""

from functools import cache, partial

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from odtrformula.core.arrays import Floats, Ints, at_arm
from odtrformula.errors import warn
from odtrformula.estimators.variance import Estimates
from odtrformula.inference.caveats import effect_caveats, effect_notes
from odtrformula.inference.datasets import figures
from odtrformula.inference.diagnostics import overlap_notes
from odtrformula.inference.ranking import Ranking, ranking_notes
from odtrformula.inference.view import FitView, View

_SHARES = np.linspace(0, 1, 51)


def gain_caveats(view: FitView, rule: str) -> list[str]:
    """Notes on the whole curve, which compares the arms in everyone."""
    caveats = effect_caveats(view, rule, np.ones((1, view.n_rows), dtype=bool))
    return [
        *ranking_notes(view, rule, "The gain curve"),
        *overlap_notes(view, "The gain curve"),
        *effect_notes(caveats, ["the gain curve"]),
    ]


def gain_curve(result: View, rule: str | None) -> xr.Dataset:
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
    warn(gain_caveats(view, label), stacklevel=3)
    warn(gain_notes([p["estimate"] for p in points], view.sample.outcome.span), stacklevel=3)
    variables = {name: ("share", [point[name].item() for point in points]) for name in points[0]}
    return xr.Dataset(variables, {"share": _SHARES}, {"rule": label}).rename(estimate="gain")


def gain_notes(gains: ArrayLike, span: float) -> list[str]:
    if (largest := np.abs(gains).max()) <= span * (1 + 1e-6):
        return []
    return [
        f"Out of range: the gain curve reaches {largest:.3g}, more than the outcome's whole range "
        f"of {span:.3g}. Do not report it; value rules with a budget= by 'cv_tmle' instead."
    ]


def _of_best_arm(blips: Floats, scores: Floats) -> Floats:
    """The score of the active arm with the highest blip, minus the control's."""
    return at_arm(scores, 1 + blips[:, 1:].argmax(axis=1)) - scores[:, 0]


def _pair_effects(view: FitView, label: str, scores: Floats, repeat: int) -> Floats:
    """As `Estimates` has them, for each share: (shares, folds, folds).

    They are always those of ranks within folds. Ranks across folds would need rules that were
    learned without three folds.
    """
    if (pairs := view.by_pair("pair_blip", label, repeat)) is None:
        return np.zeros((len(_SHARES), 0, 0))
    folds, weight = view.folds(repeat), view.sample.weight
    by_left_out = (view.settings.sign * pairs[:, at].astype(float) for at in range(len(folds)))
    totals = np.stack([_totals(blips, scores, weight, folds) for blips in by_left_out], axis=2)
    return (np.einsum("svv->sv", totals)[:, :, None] - totals) / view.n_rows


def _totals(blips: Floats, scores: Floats, weight: Floats, folds: list[Ints]) -> Floats:
    """Each fold's weighted gain, (shares, folds). It is linear from one rank to the next."""
    ahead = Ranking.within_folds(blips[:, 1:].max(axis=1), weight, folds).ahead
    benefit, totals = _of_best_arm(blips, scores), np.empty((len(_SHARES), len(folds)))
    for total, rows in zip(totals.T, folds, strict=True):
        starts, rank = np.unique(ahead[rows], return_inverse=True)
        gains = np.bincount(rank, weight[rows] * benefit[rows]).cumsum()
        total[:] = np.interp(_SHARES, np.append(starts, 1), np.append(0, gains))
    return totals
