"""What treating the people with the largest blips gains, at each share treated."""

from dataclasses import dataclass
from functools import cache, partial

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from odtrformula.core.arrays import Floats, Ints, at_arm
from odtrformula.core.limits import FEW
from odtrformula.errors import warn
from odtrformula.estimators.variance import Estimates
from odtrformula.inference.datasets import figures
from odtrformula.inference.diagnostics import overlap_notes
from odtrformula.inference.view import FitView, View
from odtrformula.policies.budget import among_first, standing

_SHARES = np.linspace(0, 1, 51)
_WINDOW = 0.1


@dataclass(frozen=True)
class _Queue:
    """People in the order of their blips."""

    ahead: Floats  # the share of their fold that ranks before them
    tied: Floats
    benefit: Floats  # the score of their best active arm, less the control's

    def treated(self, share: float) -> Floats:
        return among_first(share, self.ahead, self.tied)


def gain_caveats(view: FitView) -> list[str]:
    caveats = overlap_notes(view, "The gain curve")
    if (per_fold := view.n_units / view.settings.n_folds) < FEW:
        caveats.append(
            f"People are ranked within folds of about {max(per_fold, 1):.0f} clusters or rows, so "
            "the curve understates any gain from choosing between clusters. Fewer folds lessen "
            "this."
        )
    return caveats


def gain_curve(result: View, rule: str | None) -> xr.Dataset:
    view = result.fits("The gain curve", cross_validated=True)
    label = view.pick_learned(rule)

    @cache
    def ranked(copy: FitView, repeat: int) -> tuple[_Queue, Floats]:
        scores = copy.pseudo_outcomes(label, repeat)
        queue = _queue(copy, copy.blips(label, "The gain curve", repeat), scores, repeat)
        return queue, _pair_effects(copy, label, scores, repeat)

    def at_share(at: int, copy: FitView, repeat: int) -> Estimates:
        queue, effects = ranked(copy, repeat)
        return _gain(copy, queue, _SHARES[at], effects[at])

    # One at a time, as each has a curve over every row.
    pooled = (view.pooled(partial(at_share, at)) for at in range(len(_SHARES)))
    points = [figures(each.on_every_cluster(), view.ci_prob) for each in pooled]
    warn(gain_caveats(view), stacklevel=3)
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


def _gain(view: FitView, queue: _Queue, share: float, pair_effect: Floats) -> Estimates:
    weight, treated = view.sample.weight, queue.treated(share)
    gain = np.average(treated * queue.benefit, weights=weight)
    # The share is fixed, so one more person past the cut displaces one who is at it.
    near = queue.treated(share + _WINDOW) - queue.treated(share - _WINDOW)
    displaced = np.average(queue.benefit, weights=weight * near) * (treated - share)
    influence = weight * (treated * queue.benefit - displaced - gain)
    return Estimates.of(
        np.full((1, 1), gain), influence[None, None], view.cluster, pair_effect[None, None, None]
    )


def _queue(view: FitView, blips: Floats, scores: Floats, repeat: int) -> _Queue:
    blips, scores = view.settings.sign * blips, view.settings.sign * scores
    best = 1 + blips[:, 1:].argmax(axis=1)
    priority, weight = at_arm(blips, best), view.sample.weight
    ahead, tied = ranks_in_folds(priority, weight, view.folds(repeat))
    return _Queue(ahead, tied, at_arm(scores, best) - scores[:, 0])


def ranks_in_folds(priority: Floats, weight: Floats, folds: list[Ints]) -> tuple[Floats, Floats]:
    """The shares of each person's fold that are ahead of them, and level with them.

    Ranking across folds would leak: a fold's outcomes move the blips of all the others.
    """
    ahead, tied = np.empty((2, len(priority)))
    tolerance = 1e-10 * np.abs(priority).max()
    for rows in filter(len, folds):
        ahead[rows], tied[rows] = standing(priority[rows], priority[rows], weight[rows], tolerance)
    return ahead, tied


def _pair_effects(view: FitView, label: str, scores: Floats, repeat: int) -> Floats:
    """As `Estimates` has them, for each share: (shares, folds, folds)."""
    if (blips := view.by_pair("pair_blip", label, repeat)) is None:
        return np.zeros((len(_SHARES), 0, 0))
    folds = view.folds(repeat)
    queues = (_queue(view, blips[:, at].astype(float), scores, repeat) for at in range(len(folds)))
    totals = np.stack([_totals(each, view.sample.weight, folds) for each in queues], axis=2)
    return (np.einsum("svv->sv", totals)[:, :, None] - totals) / view.n_rows


def _totals(queue: _Queue, weight: Floats, folds: list[Ints]) -> Floats:
    """Each fold's weighted gain, (shares, folds). It is linear from one rank to the next."""
    totals = np.empty((len(_SHARES), len(folds)))
    for total, rows in zip(totals.T, folds, strict=True):
        starts, rank = np.unique(queue.ahead[rows], return_inverse=True)
        gains = np.bincount(rank, weight[rows] * queue.benefit[rows]).cumsum()
        total[:] = np.interp(_SHARES, np.append(starts, 1), np.append(0, gains))
    return totals
