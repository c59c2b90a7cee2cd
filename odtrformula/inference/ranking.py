"""Rank people by their out-of-fold blips, so that nobody's own outcome moves their rank.

Blips from different folds cannot simply be sorted together, because a fold's outcomes move the
blips of all the others. Where each fold is a fair sample of the study, people are ranked within
their fold. Where it is not, as when each fold is one site, two people from different folds are
compared by the rule that was learned without both folds: leave-pair-out cross-validation.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Self

import numpy as np

from odtrformula.core.arrays import Floats, Ints
from odtrformula.inference.characteristics import terms_of
from odtrformula.inference.view import FitView
from odtrformula.policies.budget import among_first, standing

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
        """On one partition. `benefit` turns blips, whose last axis is the arms, into one number."""
        own = benefit(view.blips(rule, "Ranking people by benefit", repeat))
        weight, folds = view.sample.weight, view.folds(repeat)
        pairs = view.by_pair("pair_blip", rule, repeat)
        if pairs is None or not _folds_differ(view, repeat):
            return cls.within_folds(own, weight, folds)
        return cls.across_folds(benefit(pairs.astype(float)), weight, folds)

    @classmethod
    def within_folds(cls, benefit: Floats, weight: Floats, folds: list[Ints]) -> Self:
        found, tolerance = np.empty((3, len(benefit))), _TIED * np.abs(benefit).max()
        for rows in filter(len, folds):
            found[:, rows] = _compare(benefit[rows], benefit[rows], weight[rows], tolerance)
        return cls(*found)

    @classmethod
    def across_folds(cls, benefit: Floats, weight: Floats, folds: list[Ints]) -> Self:
        """`benefit` is by row, and by the other fold that the row's rule was learned without."""
        found, tolerance = np.zeros((3, len(benefit))), _PAIR_TIED * np.nanmax(np.abs(benefit))
        filled = [(at, rows) for at, rows in enumerate(folds) if len(rows)]
        for at, rows in filled:
            for other, rivals in filled:
                own = _compare(benefit[rows, other], benefit[rivals, at], weight[rivals], tolerance)
                found[:, rows] += weight[rivals].sum() / weight.sum() * own
        return cls(*found)

    def among_first(self, share: float) -> Floats:
        """Each person's chance of being in the first `share`, with ties broken at random."""
        if share >= 1:
            return np.ones(len(self.ahead))
        return among_first(share, self.ahead, self.tied)

    def mean_between(self, low: float, high: float, values: Floats, weight: Floats) -> float:
        """Among those who rank between two shares or, if nobody does, among everyone."""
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


def _compare(own: Floats, rivals: Floats, weight: Floats, tolerance: float) -> Floats:
    """The three fields of a `Ranking`, for these people against those rivals."""
    centred = own - np.average(rivals, weights=weight)
    centred[np.abs(centred) <= tolerance] = 0
    return np.array([*standing(own, rivals, weight, tolerance), centred])


def _between_folds(view: FitView, repeat: int) -> Iterator[tuple[float, str]]:
    """For each term of each covariate, the share of its variance that lies between folds."""
    fold = np.empty(view.n_rows, dtype=np.intp)
    for at, rows in enumerate(view.folds(repeat)):
        fold[rows] = at
    for column in view.covariates.values():
        for term in terms_of(column):
            known = ~np.isnan(term.values)
            values, own = term.values[known], fold[known]
            if known.any() and np.ptp(values) > 0:
                values = values - values.mean()
                between = (np.bincount(own, values) ** 2 / np.bincount(own).clip(1)).sum()
                yield between / (values @ values), column.name


def _most_hidden(view: FitView, repeat: int) -> tuple[float, str]:
    return max(_between_folds(view, repeat), default=(0.0, ""))


def _folds_differ(view: FitView, repeat: int) -> bool:
    return _most_hidden(view, repeat)[0] > _SOME_HIDDEN


def compared_together(view: FitView, repeat: int) -> list[Ints]:
    """The sets of rows to rank within, when finding how one fold moves another's ranks.

    Where the folds differ, everyone is sorted together. That approximates the change in
    leave-pair-out ranks, which would need rules that were learned without three folds.
    """
    return [np.arange(view.n_rows)] if _folds_differ(view, repeat) else view.folds(repeat)


def ranking_notes(view: FitView, rule: str, subject: str) -> list[str]:
    """A note, if the folds differ and the fit holds no rules to compare them by."""
    if view.by_pair("pair_blip", rule, 0) is not None:
        return []
    share, name = _most_hidden(view, 0)
    if share <= _SOME_HIDDEN:
        return []
    return [
        f"{subject} ranks people only within their folds, but {share:.0%} of the variance of "
        f"{name!r} lies between folds, so any effect that varies with it is understated. To "
        "compare people across folds, fit with variance='corrected' and three folds or more."
    ]
