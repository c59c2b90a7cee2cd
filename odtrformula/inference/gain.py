"""What treating the people with the largest blips gains, at each share treated."""

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from odtrformula.core.arrays import Floats, at_arm
from odtrformula.core.limits import FEW
from odtrformula.errors import warn
from odtrformula.estimators.variance import one_estimate
from odtrformula.inference.datasets import figures
from odtrformula.inference.diagnostics import overlap_notes
from odtrformula.inference.view import FitView, View
from odtrformula.policies.budget import among_first, standing

_SHARES = np.linspace(0, 1, 51)
_WINDOW = 0.1


def gain_caveats(view: FitView) -> list[str]:
    caveats = overlap_notes(view, "The gain curve")
    if (per_fold := view.n_units / view.settings.n_folds) < FEW:
        caveats.append(
            f"People are ranked within folds of about {per_fold:.0f} clusters or rows, so the "
            "curve understates any gain from choosing between clusters. Fewer folds lessen this."
        )
    return caveats


def gain_curve(result: View, rule: str | None) -> xr.Dataset:
    view = result.fits("The gain curve", cross_validated=True)
    label, weight, sign = view.pick_learned(rule), view.sample.weight, view.settings.sign
    blips, pseudo_outcomes = sign * view.blips(label, "The gain curve"), view.pseudo_outcomes()
    warn(gain_caveats(view), stacklevel=3)
    best = 1 + blips[:, 1:].argmax(axis=1)
    benefit = sign * (at_arm(pseudo_outcomes, best) - pseudo_outcomes[:, 0])
    queue = _queue(at_arm(blips, best), view)
    points = []
    for share in _SHARES:
        treated = among_first(share, *queue)
        gain = np.average(treated * benefit, weights=weight)
        # The share is fixed, so one more person past the cut displaces one who is at it.
        near = among_first(share + _WINDOW, *queue) - among_first(share - _WINDOW, *queue)
        displaced = np.average(benefit, weights=weight * near) * (treated - share)
        influence = weight * (treated * benefit - displaced - gain)
        points.append(
            figures(one_estimate(gain, influence, view.cluster).on_every_cluster(), view.ci_prob)
        )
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


def _queue(priority: Floats, view: FitView) -> tuple[Floats, Floats]:
    """The shares of each person's fold that rank ahead of them, and level with them.

    Ranking across folds would leak: a fold's outcomes move the blips of all the others.
    """
    ahead, tied = np.empty((2, len(priority)))
    tolerance, weight = 1e-10 * np.abs(priority).max(), view.sample.weight
    for rows in view.folds:
        ahead[rows], tied[rows] = standing(priority[rows], priority[rows], weight[rows], tolerance)
    return ahead, tied
