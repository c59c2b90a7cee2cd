"""Set the threshold on the gains at which a budget holds on new people."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from scipy.optimize import brentq

from odtrformula.core.arrays import Bools, Floats
from odtrformula.crossfit.training import Choices
from odtrformula.policies.objective import best_arm

# The share is corrected only if new people would miss the budget by this many standard errors.
# A budget is a cap, so it takes more evidence to raise the share than to lower it.
_UNDERSPENT, _OVERSPENT = 3, 0.5


@dataclass(frozen=True)
class Cut:
    """A threshold on the gain. People above it are treated, and those at it at random."""

    threshold: float
    tie_probability: float
    tolerance: float
    share: float  # the most that it treats, of the rows that it was set on

    def choices(self, gains: Floats, allowed: Bools | None) -> Choices:
        """Give those who pass the threshold their best active arm, and the others the control."""
        gain = best_gain(gains, allowed)
        tied = np.abs(gain - self.threshold) <= self.tolerance
        active = best_arm(gains[:, 1:], None if allowed is None else allowed[:, 1:], self.tolerance)
        arm = np.where(tied | (gain > self.threshold), 1 + active, 0).astype(np.int8)
        return Choices(arm, tied, self.tie_probability, gains.shape[1])


def best_gain(gains: Floats, allowed: Bools | None) -> Floats:
    """Return each row's gain from its best active arm, or an infinity if it has no choice."""
    if allowed is None:
        return gains[:, 1:].max(axis=1)
    best = np.where(allowed[:, 1:], gains[:, 1:], -np.inf).max(axis=1)
    return np.where(allowed[:, 0], best, np.inf)


def cut_at_share(gain: Floats, weight: Floats, share: float, tolerance: float) -> Cut:
    """Return the cut that treats `share` of these people, or all who gain if they are fewer."""
    if share == 0:
        return Cut(np.finfo(float).max, 0.0, tolerance, share)
    places = share * weight.sum()
    if weight[gain > tolerance].sum() <= places:
        return Cut(0.0, 0.0, tolerance, share)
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
    """Find the share of a fit's own rows to treat, so that it treats `budget` of new people.

    A learner that overfits spreads its own rows' gains wider than new people's. Each inner fit,
    given as its held-out block and its gain for every row, shows where new people rank among a
    fit's own rows. Ranks carry over to the final fit; thresholds would not, as every fit puts a
    cluster of near ties somewhere else.
    """
    ahead, tied = np.empty((2, len(weight)))
    for held, gain in inner_gains:
        own_gain, own_weight = np.delete(gain, held), np.delete(weight, held)
        ahead[held], tied[held] = shares_ahead(gain[held], own_gain, own_weight, tolerance)

    def excess(share: float) -> float:
        return float(np.average(among_first(share, ahead, tied), weights=weight)) - budget

    noise = np.sqrt(budget * (1 - budget) * (weight @ weight)) / weight.sum()
    if budget in (0, 1) or -_UNDERSPENT * noise <= excess(budget) <= _OVERSPENT * noise:
        return budget
    return 1.0 if excess(1.0) <= 0 else brentq(excess, 0, 1, xtol=1e-6)


def shares_ahead(
    gain: Floats, among: Floats, weight: Floats, tolerance: float
) -> tuple[Floats, Floats]:
    """Return the weighted shares of `among` that are ahead of each gain, and tied with it."""
    order = np.argsort(among)
    ordered, below = among[order], np.append(0, weight[order].cumsum()) / weight.sum()
    behind = below[np.searchsorted(ordered, gain - tolerance, side="left")]
    not_ahead = below[np.searchsorted(ordered, gain + tolerance, side="right")]
    return (1 - not_ahead).clip(0), not_ahead - behind


def among_first(share: float | Floats, ahead: Floats, tied: Floats) -> Floats:
    """Return each person's chance of being in the first `share`, with ties broken at random."""
    return ((share - ahead) / np.maximum(tied, 1e-100)).clip(0, 1)
