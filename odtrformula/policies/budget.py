"""Where to cut the gains so that a budget holds on new people."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from scipy.optimize import brentq

from odtrformula.core.arrays import Bools, Floats
from odtrformula.crossfit.training import Choices
from odtrformula.policies.objective import best_arm


@dataclass(frozen=True)
class Cut:
    """Treat above `threshold`, and at it with `tie_probability`."""

    threshold: float
    tie_probability: float
    tolerance: float
    share: float  # of the rows that it was set on, which it lets through at most

    def choices(self, gains: Floats, allowed: Bools | None) -> Choices:
        """Only those past the cut get their best active arm."""
        gain = best_gain(gains, allowed)
        tied = np.abs(gain - self.threshold) <= self.tolerance
        active = best_arm(gains[:, 1:], None if allowed is None else allowed[:, 1:], self.tolerance)
        arm = np.where(tied | (gain > self.threshold), 1 + active, 0).astype(np.int8)
        return Choices(arm, tied, self.tie_probability, gains.shape[1])


def best_gain(gains: Floats, allowed: Bools | None) -> Floats:
    """Each row's gain from its best active arm; infinite where the choice is forced."""
    if allowed is None:
        return gains[:, 1:].max(axis=1)
    best = np.where(allowed[:, 1:], gains[:, 1:], -np.inf).max(axis=1)
    return np.where(allowed[:, 0], best, np.inf)


def cut_at_share(gain: Floats, weight: Floats, share: float, tolerance: float) -> Cut:
    """The cut that treats `share` of these people, or all who gain if they are fewer."""
    places = share * weight.sum()
    if weight[gain > tolerance].sum() <= places and share > 0:
        return Cut(0.0, 0.0, tolerance, share)
    if share == 0:
        return Cut(np.finfo(float).max, 0.0, tolerance, share)
    order = np.argsort(-gain)
    last = min(np.searchsorted(np.cumsum(weight[order]), places, side="right"), len(gain) - 1)
    threshold = float(min(gain[order[last]], np.finfo(float).max))
    tied = weight[np.abs(gain - threshold) <= tolerance].sum()
    above = weight[gain > threshold + tolerance].sum()
    tie_probability = float(np.clip((places - above) / tied, 0, 1)) if tied else 0.0
    return Cut(threshold, tie_probability, tolerance, share)


def share_for_new_people(
    inner_gains: Iterable[tuple[slice, Floats]], weight: Floats, budget: float, tolerance: float
) -> float:
    """The share of its own rows at which to cut a fit, so that `budget` of new people pass.

    A learner that overfits spreads its own rows' gains wider than new people's. Each inner fit,
    given as its held-out block and its gain for every row, shows where new people rank among a
    fit's own rows. Ranks carry over to the final fit; thresholds would not, as every fit puts a
    cluster of near ties somewhere else.
    """
    ahead, tied = np.empty((2, len(weight)))
    for held, gain in inner_gains:
        own_gain, own_weight = np.delete(gain, held), np.delete(weight, held)
        ahead[held], tied[held] = standing(gain[held], own_gain, own_weight, tolerance)

    def excess(share: float) -> float:
        return float(np.average(among_first(share, ahead, tied), weights=weight)) - budget

    noise = np.sqrt(budget * (1 - budget) * (weight @ weight)) / weight.sum()
    # A budget is a cap, so it takes more evidence to loosen the cut than to tighten it.
    if budget in (0, 1) or -3 * noise <= excess(budget) <= noise / 2:
        return budget
    return 1.0 if excess(1.0) <= 0 else brentq(excess, 0, 1, xtol=1e-6)


def standing(
    gain: Floats, among: Floats, weight: Floats, tolerance: float
) -> tuple[Floats, Floats]:
    """The weighted shares of `among` that are ahead of each gain, and level with it."""
    order = np.argsort(among)
    ordered, below = among[order], np.append(0, weight[order].cumsum()) / weight.sum()
    behind = below[np.searchsorted(ordered, gain - tolerance, side="left")]
    not_ahead = below[np.searchsorted(ordered, gain + tolerance, side="right")]
    return (1 - not_ahead).clip(0), not_ahead - behind


def among_first(share: float | Floats, ahead: Floats, tied: Floats) -> Floats:
    """Each person's probability of being among the first `share`, with ties broken at random."""
    return ((share - ahead) / np.maximum(tied, 1e-100)).clip(0, 1)
