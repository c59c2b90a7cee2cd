"""Rank people by their out-of-fold blips, so that nobody's own outcome moves their rank.

Blips from different folds cannot simply be sorted together, because a fold's outcomes move the
blips of all the others. Where each fold is a fair sample of the study, people are ranked within
their fold. Where it is not, as when each fold is one site, two people from different folds are
compared by the rule that was learned without both folds: leave-pair-out cross-validation.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

import numpy as np

from odtrformula.core.arrays import Floats, Ints, Singles
from odtrformula.explain.characteristics import terms_of
from odtrformula.inference.view import FitView
from odtrformula.policies.budget import among_first, shares_ahead

FoldTotals = Callable[[Floats, list[Ints]], list[Floats]]

# The share of a covariate's variance that may lie between folds, and so be hidden by ranking
# within them. Hiding a tenth understates the spread of the effects by about 5%.
_SOME_HIDDEN = 0.1
_WINDOW = 0.1  # the effect at a cut is the mean among those whose ranks are this close to it
# Blips closer than this, relative to the largest, are tied. Pair blips have single precision.
_TIED, _PAIR_TIED = 1e-10, 1e-6


@dataclass(frozen=True)
class Ranking:
    """Each person's place in the order of expected benefit, with the greatest first."""

    ahead: Floats  # the share of people who rank before them
    tied: Floats  # the share who rank level with them, themselves included
    centred: Floats  # their expected benefit, minus the mean of those they were compared with

    @classmethod
    def of(cls, view: FitView, rule: str, repeat: int, benefit: Callable[[Floats], Floats]) -> Self:
        """Rank people on one partition, within their folds or, if those differ, across them.

        `benefit` turns blips, whose last axis is the arms, into one number.
        """
        own = benefit(view.blips(rule, "Ranking people by benefit", repeat))
        weight, folds = view.sample.weight, view.stored.folds(repeat)
        pairs = _pair_blips(view, rule, repeat)
        if pairs is None or not _folds_differ(view, repeat):
            return cls.within_folds(own, weight, folds)
        return cls.across_folds(benefit(pairs.astype(float)), weight, folds)

    @classmethod
    def within_folds(cls, benefit: Floats, weight: Floats, folds: list[Ints]) -> Self:
        """Rank each person against the others in their fold."""
        found, tolerance = np.empty((3, len(benefit))), _TIED * np.abs(benefit).max()
        for rows in filter(len, folds):
            found[:, rows] = _compare(benefit[rows], benefit[rows], weight[rows], tolerance)
        return cls(*found)

    @classmethod
    def across_folds(cls, benefit: Floats, weight: Floats, folds: list[Ints]) -> Self:
        """Rank each person against everyone, comparing two folds by the rule that saw neither.

        `benefit` is by row, and by the other fold that the row's rule was learned without.
        """
        found, tolerance = np.zeros((3, len(benefit))), _PAIR_TIED * np.nanmax(np.abs(benefit))
        filled = [(at, rows) for at, rows in enumerate(folds) if len(rows)]
        for at, rows in filled:
            for other, rivals in filled:
                own = _compare(benefit[rows, other], benefit[rivals, at], weight[rivals], tolerance)
                found[:, rows] += weight[rivals].sum() / weight.sum() * own
        return cls(*found)

    def among_first(self, share: float) -> Floats:
        """Give each person's chance of being in the first `share`, with ties broken at random."""
        if share >= 1:
            return np.ones(len(self.ahead))
        return among_first(share, self.ahead, self.tied)

    def mean_between(self, low: float, high: float, values: Floats, weight: Floats) -> float:
        """Average over those who rank between two shares or, if nobody does, over everyone."""
        inside = weight * (self.among_first(high) - self.among_first(low))
        return float(np.average(values, weights=inside if inside.any() else weight))

    def gain_terms(self, share: float, benefit: Floats, weight: Floats) -> Floats:
        """Each person's part in the gain from treating the first `share`. Their mean is that gain.

        The share is fixed and the cut is estimated, so one more person ahead of the cut displaces
        one who is at it. The second term is that influence of the cut.
        """
        treated = self.among_first(share)
        at_cut = self.mean_between(share - _WINDOW, share + _WINDOW, benefit, weight)
        return treated * benefit - at_cut * (treated - share)


def _pair_blips(view: FitView, rule: str, repeat: int) -> Singles | None:
    return view.stored.by_pair("pair_blip", view.sample.decision, rule, repeat)


def _compare(own: Floats, rivals: Floats, weight: Floats, tolerance: float) -> Floats:
    """Compute the three fields of a `Ranking`, for these people against those rivals."""
    centred = own - np.average(rivals, weights=weight)
    centred[np.abs(centred) <= tolerance] = 0
    return np.array([*shares_ahead(own, rivals, weight, tolerance), centred])


def _most_hidden(view: FitView, repeat: int) -> tuple[float, str]:
    """Find the largest share of any covariate's variance that lies between folds, and its name."""
    fold, found = np.empty(view.n_rows, dtype=np.intp), []
    for at, rows in enumerate(view.stored.folds(repeat)):
        fold[rows] = at
    for column in view.covariates.values():
        for term in terms_of(column):
            known = ~np.isnan(term.values)
            values, own = term.values[known], fold[known]
            if known.any() and np.ptp(values) > 0:
                values = values - values.mean()
                between = (np.bincount(own, values) ** 2 / np.bincount(own).clip(1)).sum()
                found.append((between / (values @ values), column.name))
    return max(found, default=(0.0, ""))


def _folds_differ(view: FitView, repeat: int) -> bool:
    return _most_hidden(view, repeat)[0] > _SOME_HIDDEN


def pair_effects(
    view: FitView, rule: str, repeat: int, n_statistics: int, totals_of: FoldTotals
) -> Floats:
    """Find how each fold's part in some statistics moves when another fold is left out of the rule.

    The result is shaped (statistics, folds, folds), and gives the covariance between folds.
    `totals_of` takes blips, turned so that higher is better, and the sets of rows to rank within.
    It returns each fold's part, shaped (folds, statistics).

    Where the folds differ, everyone is sorted together. That approximates the change in
    leave-pair-out ranks, which would need rules that were learned without three folds.
    """
    if (pairs := _pair_blips(view, rule, repeat)) is None:
        return np.zeros((n_statistics, 0, 0))
    folds = view.stored.folds(repeat)
    pools = [np.arange(view.n_rows)] if _folds_differ(view, repeat) else folds
    totals = np.empty((n_statistics, len(folds), len(folds)))
    for left_out in range(len(folds)):
        blips = view.settings.sign * pairs[:, left_out].astype(float)
        totals[:, :, left_out] = np.transpose(totals_of(blips, pools))
    return np.einsum("svv->sv", totals)[:, :, None] - totals


def ranking_notes(view: FitView, rule: str, subject: str) -> list[str]:
    """Write a note if the folds differ and the fit holds no rules to compare them by."""
    if _pair_blips(view, rule, 0) is not None:
        return []
    share, name = _most_hidden(view, 0)
    if share <= _SOME_HIDDEN:
        return []
    return [
        f"{subject} ranks people only within their folds, but {share:.0%} of the variance of "
        f"{name!r} lies between folds, so any effect that varies with it is understated. To "
        "compare people across folds, fit with variance='corrected' and three folds or more."
    ]
