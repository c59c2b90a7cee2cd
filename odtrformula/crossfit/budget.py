"""Where to cut the gains so that a budget holds on new people."""

from dataclasses import dataclass

import numpy as np

from odtrformula.arrays import Floats


@dataclass(frozen=True)
class Cut:
    """Treat above `threshold`, and at it with probability `tie_chance`."""

    threshold: float
    tie_chance: float
    tolerance: float

    def chance(self, gain: Floats) -> Floats:
        tied = np.abs(gain - self.threshold) <= self.tolerance
        return np.where(tied, self.tie_chance, gain > self.threshold)


def cut_at_share(gain: Floats, weight: Floats, share: float, tolerance: float) -> Cut:
    """The cut that treats `share` of these people, or all who gain if they are fewer."""
    places = share * weight.sum()
    if weight[gain > tolerance].sum() <= places and share > 0:
        return Cut(0.0, 0.0, tolerance)
    if share == 0:
        return Cut(np.finfo(float).max, 0.0, tolerance)
    order = np.argsort(-gain)
    last = min(np.searchsorted(np.cumsum(weight[order]), places, side="right"), len(gain) - 1)
    threshold = float(min(gain[order[last]], np.finfo(float).max))
    tied = weight[np.abs(gain - threshold) <= tolerance].sum()
    above = weight[gain > threshold + tolerance].sum()
    return Cut(threshold, float(np.clip((places - above) / tied, 0, 1)) if tied else 0.0, tolerance)


@dataclass(frozen=True)
class Rehearsal:
    """A fit on part of the training rows: its gains on those rows, and on the rest."""

    own_rows: np.ndarray
    own_gain: Floats
    held_rows: np.ndarray
    held_gain: Floats


def cut_for_new_people(
    gain: Floats, weight: Floats, rehearsals: list[Rehearsal], budget: float, tolerance: float
) -> Cut:
    """Cut a fit's gains on its own training rows, unless rehearsals show that this misleads.

    A learner that overfits spreads its own rows' gains wider than new people's. Then the cut
    comes from held-out gains. Those cannot place a cut within a group of ties, as each rehearsal
    puts the group somewhere else; so tied gains keep their own cut, tightened by any excess.
    """
    treated = sum(
        weight[fit.held_rows]
        @ cut_at_share(fit.own_gain, weight[fit.own_rows], budget, tolerance).chance(fit.held_gain)
        for fit in rehearsals
    )
    intended = sum(
        weight[fit.held_rows].sum()
        * min(budget, np.average(fit.own_gain > tolerance, weights=weight[fit.own_rows]))
        for fit in rehearsals
    )
    total = weight.sum()
    noise = np.sqrt(budget * (1 - budget) * (weight @ weight))
    if abs(treated - intended) <= noise / 2:
        return cut_at_share(gain, weight, budget, tolerance)
    finite = np.isfinite(gain)
    if len(np.unique(np.round(gain[finite] / tolerance))) <= finite.sum() / 2:
        share = budget * min(1.0, budget * total / max(treated, 1e-300))
        return cut_at_share(gain, weight, share, tolerance)
    as_new = np.empty(len(gain))
    for fit in rehearsals:
        rows = fit.own_rows[finite[fit.own_rows]]
        drift = np.mean(gain[rows] - fit.own_gain[finite[fit.own_rows]]) if rows.size else 0
        as_new[fit.held_rows] = fit.held_gain + drift
    return cut_at_share(as_new, weight, budget, tolerance)
