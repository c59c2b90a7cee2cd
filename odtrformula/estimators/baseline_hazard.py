"""Each arm's baseline hazard on the exact times, given every person's fitted rate in each period.

The learners work on coarse periods, and say how people's hazards compare. The baseline says when
the hazard falls, as in a Cox model that is stratified by arm. It jumps at each time when someone
left, and a person with the rate r gets through a jump of size s with probability exp(-r s). The
jumps are those of Kalbfleisch and Prentice (1973), so equal rates give the Kaplan-Meier estimate.
"""

from collections.abc import Mapping

import numpy as np

from odtrformula.core.arrays import Floats, Ints, Singles
from odtrformula.core.follow_up import CENSORED, FollowUp
from odtrformula.core.kernels import kernel
from odtrformula.core.outcome import STATUS_OF, HazardRole

# A learner may predict a hazard of exactly 0 or 1, which no baseline could rescale.
_MARGIN = 1e-6
_NEWTON_STEPS = 3  # the first guess is exact without ties, and close with them
_NOBODY = 1e-12  # a sum of rates this small beside the total is only rounding


def as_rates(hazards: Floats) -> Singles:
    """Turn each period's probability h into the rate -log(1 - h), in the precision it is stored."""
    return -np.log1p(-hazards.astype(np.float32).clip(_MARGIN, 1 - _MARGIN))


def baseline_jumps(
    follow_up: FollowUp,
    arm: Ints,
    weight: Floats,
    rates: Mapping[HazardRole, Singles],
    most: int,
    for_others: bool = False,
) -> Singles:
    """Return the jump of the baseline at each person's exit, which is zero for most people.

    A jump belongs to that person's arm and status, and one person carries it for all who tie.
    `rates` are shaped (rows, arms, periods). An arm with more than `most` times for one status has
    neighbouring jumps merged, which bounds the work in a large study.

    With `for_others`, the baseline will score people who are not among these. One more person is
    then counted as staying at each censoring time. Someone who is still there would have been
    counted so themselves, and without that their weight would be too large, or even infinite.
    Where d people tie, 1 / d of a person is counted, so that a time at which a whole group is
    censored still shows that such people have no chance of staying.
    """
    jumps, order = np.zeros(len(arm), np.float32), follow_up.exit_order
    for role, by_arm in rates.items():
        has_status = follow_up.had(STATUS_OF[role])
        for at in range(by_arm.shape[1]):
            rows = order[arm[order] == at]
            if (hits := np.flatnonzero(has_status[rows])).size:
                adds_one = for_others and STATUS_OF[role] == CENSORED
                own = follow_up.take(rows), weight[rows], by_arm[rows, at]
                carriers, sizes = _of_one_arm(*own, hits, most, adds_one)
                jumps[rows[carriers]] = sizes
    return jumps


def _of_one_arm(
    follow_up: FollowUp, weight: Floats, rate: Singles, hits: Ints, most: int, adds_one: bool
) -> tuple[Ints, Floats]:
    """Return who carries each jump, and its size. People are in the order in which they left."""
    clock, period = follow_up.clock[hits], follow_up.period_of(follow_up.clock[hits])
    is_last = np.append(clock[1:] > clock[:-1], True)
    tie, last = np.append(0, is_last[:-1].cumsum()), np.flatnonzero(is_last)
    spared = _spared(follow_up, rate, weight, hits[last], period[last])
    own_rate = rate[hits, period].astype(float)
    if adds_one:
        spared += np.bincount(tie, weight[hits] * own_rate) / np.bincount(tie) ** 2
    sizes = _solve(own_rate, weight[hits], tie, spared)
    if len(sizes) > most:
        # Early jumps are merged least, as the risk and its standard error are still small there.
        middle = last + 1 - np.bincount(tie) / 2
        group = np.floor(most * np.sqrt(middle / len(hits))) + most * period[last]
        # A jump that nobody outlasted stays where it is, or it would reach some who were spared.
        is_alone = (clock[last] < 0) | np.isinf(sizes)
        is_end = (group[1:] != group[:-1]) | is_alone[1:] | is_alone[:-1]
        ends = np.flatnonzero(np.append(is_end, True))
        sizes, last = np.add.reduceat(sizes, np.append(0, ends[:-1] + 1)), last[ends]
    # The middle person carries a merged jump, so a heap keeps its own time.
    return hits[(np.append(0, last[:-1] + 1) + last) // 2], sizes


def _spared(
    follow_up: FollowUp, rate: Singles, weight: Floats, after: Ints, period: Ints
) -> Floats:
    """Sum the weighted rates of those who were at risk when someone left, and outlasted them.

    `after` has the position of the last person who left at each such time, which is in `period`.
    """

    later = _sums_from(rate, weight, after + 1, period)
    if (start := follow_up.start) is None:
        return later
    by_start, clock = np.argsort(start), follow_up.clock[after]
    by_start = by_start[follow_up.clock[by_start] >= 0]
    first = start[by_start].searchsorted(clock)
    yet_to_enter = _sums_from(rate[by_start], weight[by_start], first, period)
    spared = np.where(later - yet_to_enter > _NOBODY * later, later - yet_to_enter, 0)
    return np.where(clock < 0, later, spared)  # all who enter are at risk of leaving at once


@kernel(fastmath=False)
def _sums_from(rate: Singles, weight: Floats, first: Ints, period: Ints) -> Floats:
    """Sum the weighted rates in each `period` from the row `first` on. Neither list ever falls."""
    sums, total, row = np.empty(len(first)), 0.0, len(weight)
    for at in range(len(first) - 1, -1, -1):
        if at + 1 < len(first) and period[at] != period[at + 1]:
            total, row = 0.0, len(weight)
        while row > first[at]:
            row -= 1
            total += weight[row] * rate[row, period[at]]
        sums[at] = total
    return sums


def _solve(rate: Floats, weight: Floats, tie: Ints, spared: Floats) -> Floats:
    """Find each jump s so that the sum of w r / (exp(r s) - 1) over all who left is `spared`."""
    total = np.bincount(tie, weight * rate)
    target = np.maximum(spared, _NOBODY * total)
    sizes = np.log1p(total / target) * np.bincount(tie, weight) / total
    for _ in range(_NEWTON_STEPS if len(sizes) < len(tie) else 0):
        odds = 1 / np.expm1(np.minimum(rate * sizes[tie], 300))
        found = np.bincount(tie, weight * rate * odds)
        slope = np.bincount(tie, weight * rate**2 * odds * (1 + odds))
        sizes += np.log(found / target) * found / slope
    return np.where(spared > 0, sizes, np.inf)
