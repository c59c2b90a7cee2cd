"""Risks, censoring weights and augmented outcomes on the exact times, at any time that is asked.

They come from each person's fitted rates and the baseline of the training set that scores them.
Both are kept in a result, so that a curve can be read at any time without fitting again.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from odtrformula.core.arrays import Bools, Floats, Ints, Singles
from odtrformula.core.follow_up import CENSORED, EVENT, FollowUp
from odtrformula.core.kernels import kernel
from odtrformula.core.limits import LEAST_PROBABILITY
from odtrformula.core.outcome import STATUS_OF, HazardRole, Outcome

_SERIES_LIMIT = 1.6  # up to here, the series below gives 1 - exp(-x) to nine figures
_BLOCK = 256  # people who are taken through the jumps together, few enough to stay in the cache


class Course(NamedTuple):
    """What the hazards say of each person by each of some times, which are the last axis."""

    risk: Floats  # of the event, (rows, arms, times)
    time_lost: Floats  # the integral of that risk, which a restricted mean subtracts
    augmented_risk: Floats  # at the row's own arm, corrected by what was seen, (rows, times)
    augmented_time_lost: Floats
    # The chance of no censoring before the time, or before the row's exit if that came first.
    uncensored_at_exit: Floats  # (rows, arms, times)
    uncensored: Floats  # before the last time, whenever the row left, (rows, arms)


@dataclass(frozen=True, eq=False)
class ExactHazards:
    """The hazards of those at risk at one step."""

    follow_up: FollowUp
    arm: Ints
    rates: Mapping[HazardRole, Singles]  # each (rows, arms, periods)
    jumps: Singles  # of the baseline that scores each fold, (rows, folds); see `baseline_jumps`
    folds: Sequence[Ints]  # the rows that each baseline scores
    floor: float  # the least that the chance of being uncensored may be, when it is divided by

    @property
    def stored(self) -> dict[str, Singles]:
        """The arrays that a dataset keeps, by name."""
        rates = {f"{role}_rate": each for role, each in self.rates.items()}
        return rates | {"baseline_jump": self.jumps}

    @classmethod
    def read(
        cls,
        outcome: Outcome,
        arm: Ints,
        stored: Callable[[str], np.ndarray],
        folds: Sequence[Ints],
        floor: float,
    ) -> Self:
        """Rebuild the hazards, given a function that finds each of the `stored` arrays."""
        rates = {role: stored(f"{role}_rate") for role in outcome.hazards}
        return cls(outcome.followed, arm, rates, stored("baseline_jump"), folds, floor)

    @cached_property
    def _by_arm_and_exit(self) -> Ints:
        order = self.follow_up.exit_order
        return order[np.argsort(self.arm[order], kind="stable")]

    def course(self, times: Sequence[float]) -> Course:
        """Follow everyone up to each of these rising times. Rows that no fold scores are NaN."""
        follow_up, at = self.follow_up, np.array(times, dtype=float)
        any_rate = next(iter(self.rates.values()))
        by_arm, own = (*any_rate.shape[:2], len(at)), (len(self.arm), len(at))
        shapes = by_arm, by_arm, own, own, by_arm, by_arm[:2]
        found = Course(*(np.full(shape, np.nan) for shape in shapes))
        roles = sorted(STATUS_OF, key=STATUS_OF.__getitem__)  # so that a status indexes them
        rates = tuple(
            np.require(self.rates.get(r, any_rate), np.float32, ["C", "W"]) for r in roles
        )
        floor = max(self.floor, LEAST_PROBABILITY)
        start = np.full(len(self.arm), -1.0) if follow_up.start is None else follow_up.start
        people = self.arm.astype(np.intp), 1.0 * start, follow_up.clock, follow_up.had(CENSORED)
        for sizes, rows in zip(self.jumps.T, self.folds, strict=True):
            carriers = self._by_arm_and_exit[sizes[self._by_arm_and_exit] > 0]
            baseline = (
                self.arm[carriers].searchsorted(np.arange(by_arm[1] + 1)),
                follow_up.clock[carriers],
                follow_up.period_of(follow_up.clock[carriers]),
                follow_up.status[carriers].astype(np.intp),
                sizes[carriers].astype(float),
            )
            for first in range(0, len(rows), _BLOCK):
                inputs = rows[first : first + _BLOCK], *people, rates, *baseline, at, floor, *found
                _walk(*inputs)
        weight = self.weights(found) * follow_up.had(EVENT)[:, None]
        since_event = at - follow_up.time[:, None]
        found.augmented_risk[:] += weight * (since_event >= 0)
        found.augmented_time_lost[:] += weight * since_event.clip(0)
        return found

    def weights(self, course: Course) -> Floats:
        """Return each row's inverse probability of censoring weight, shaped (rows, times)."""
        own = course.uncensored_at_exit[np.arange(len(self.arm)), self.arm]
        return 1 / np.maximum(own, max(self.floor, LEAST_PROBABILITY))


@kernel(fastmath=False)
def _walk(
    rows: Ints,
    arm: Ints,
    start: Floats,
    clock: Floats,
    is_censored: Bools,
    rates: tuple[Singles, ...],
    arm_edges: Ints,
    jump_clock: Floats,
    jump_period: Ints,
    jump_status: Ints,
    jump_size: Floats,
    times: Floats,
    floor: float,
    risk: Floats,
    time_lost: Floats,
    augmented_risk: Floats,
    augmented_time_lost: Floats,
    uncensored_at_exit: Floats,
    uncensored: Floats,
) -> None:
    """Take each row through each arm's jumps, and fill in a `Course` but for the row's own event.

    The augmented risk is the weighted event plus the integral of the event's hazard against
    `unseen`. That is the part of the person that censoring has hidden and that is still free of any
    event: their weight, once they are censored, minus what their weight has gained from others.
    """
    n, hazard, rate = len(rows), np.empty(len(rows)), np.empty((len(rates), len(rows)))
    entry, exit_clock = start[rows], clock[rows]
    for a in range(risk.shape[1]):
        free, stayed, stayed_to_exit, weight = np.ones(n), np.ones(n), np.ones(n), np.ones(n)
        unseen, total, moment = np.zeros(n), np.zeros(n), np.zeros(n)
        added, added_moment, will_leave = np.zeros(n), np.zeros(n), 1.0 * is_censored[rows]
        loaded, largest, j = np.full(len(rates), -1), np.zeros(len(rates)), arm_edges[a]
        for k, until in enumerate(times):
            while j < arm_edges[a + 1]:
                at, status, period = jump_clock[j], jump_status[j], jump_period[j]
                if at > until or (at == until and status == CENSORED):
                    break
                if loaded[status] != period:
                    for i in range(n):
                        rate[status, i] = rates[status][rows[i], a, period]
                    loaded[status], largest[status] = period, rate[status].max()
                _fill_hazards(hazard, rate[status], jump_size[j], largest[status])
                j += 1
                for i in range(n):
                    hazard[i] = 0.0 if (at >= 0) & (at <= entry[i]) else hazard[i]
                    has_left = will_leave[i] if exit_clock[i] < at else 0.0
                    unseen[i] += has_left * weight[i]
                    will_leave[i] -= has_left
                if status == CENSORED:
                    for i in range(n):
                        stayed[i] *= 1 - hazard[i]
                        stayed_to_exit[i] = stayed[i] if exit_clock[i] > at else stayed_to_exit[i]
                        raised = 1 / max(stayed_to_exit[i], floor)
                        unseen[i] -= raised - weight[i]
                        weight[i] = raised
                    continue
                for i in range(n if status == EVENT else 0):
                    time = max(at, entry[i])
                    total[i] += hazard[i] * free[i]
                    moment[i] += hazard[i] * free[i] * time
                    added[i] += hazard[i] * unseen[i]
                    added_moment[i] += hazard[i] * unseen[i] * time
                for i in range(n):
                    free[i] *= 1 - hazard[i]
                    unseen[i] *= 1 - hazard[i]
            for i, row in enumerate(rows):
                # The jumps on entry came first, but count only from each person's own entry.
                has_entered, is_past_entry = entry[i] <= until, entry[i] < until
                risk[row, a, k] = has_entered * total[i]
                time_lost[row, a, k] = has_entered * (total[i] * until - moment[i])
                uncensored_at_exit[row, a, k] = stayed_to_exit[i] if is_past_entry else 1.0
                uncensored[row, a] = stayed[i] if is_past_entry else 1.0
                if a == arm[row]:
                    augmented_risk[row, k] = added[i]
                    augmented_time_lost[row, k] = added[i] * until - added_moment[i]


@kernel(fastmath=False)
def _fill_hazards(hazard: Floats, rate: Floats, size: float, largest_rate: float) -> None:
    """Fill in 1 - exp(-rate * size). A series, where it serves, is several times faster."""
    if largest_rate * size > _SERIES_LIMIT:
        for i in range(len(rate)):
            hazard[i] = 1 - np.exp(-rate[i] * size)
        return
    for i in range(len(rate)):
        x = rate[i] * (size / 16)
        part = x * (1 - x * (1 / 2 - x * (1 / 6 - x * (1 / 24 - x * (1 / 120 - x * (1 / 720))))))
        for _ in range(4):  # each doubles the jump
            part *= 2 - part
        hazard[i] = part
