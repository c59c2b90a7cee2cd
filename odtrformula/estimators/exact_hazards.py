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
from odtrformula.core.kernels import batches, kernel
from odtrformula.core.outcome import STATUS_OF, HazardRole, Outcome

_TINY = 1e-12  # keeps a weight finite where the user has set no floor
_SMALL = 0.1  # below this, six terms of its series give 1 - exp(-x) to nine figures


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
        of_censoring, of_event, of_competing = (
            np.require(self.rates.get(role, any_rate), np.float32, ["C", "W"]) for role in roles
        )
        rates = of_censoring, of_event, of_competing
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
            for part in batches(len(rows), 5 * (len(carriers) + len(at))):
                inputs = rows[part], *people, rates, *baseline, at, max(self.floor, _TINY), *found
                _walk(*inputs)
        weight = self.weights(found) * follow_up.had(EVENT)[:, None]
        since_event = at - follow_up.time[:, None]
        found.augmented_risk[:] += weight * (since_event >= 0)
        found.augmented_time_lost[:] += weight * since_event.clip(0)
        return found

    def weights(self, course: Course) -> Floats:
        """Return each row's inverse probability of censoring weight, shaped (rows, times)."""
        own = course.uncensored_at_exit[np.arange(len(self.arm)), self.arm]
        return 1 / np.maximum(own, max(self.floor, _TINY))


@kernel(fastmath=False)
def _walk(
    rows: Ints,
    arm: Ints,
    start: Floats,
    clock: Floats,
    is_censored: Bools,
    rates: tuple[Singles, Singles, Singles],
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
    of_censoring, of_event, of_competing = rates
    for i in rows:
        for a in range(risk.shape[1]):
            free, stayed, stayed_to_exit, weight, unseen = 1.0, 1.0, 1.0, 1.0, 0.0
            total, moment, added, added_moment = 0.0, 0.0, 0.0, 0.0
            will_leave, j = is_censored[i], arm_edges[a]
            for k, until in enumerate(times):
                while j < arm_edges[a + 1]:
                    at, status = jump_clock[j], jump_status[j]
                    time = start[i] if at < 0 else at
                    if time > until or (time == until and status == CENSORED):
                        break
                    period, size = jump_period[j], jump_size[j]
                    j += 1
                    if 0 <= at <= start[i]:
                        continue
                    if will_leave and clock[i] < at:
                        will_leave, unseen = False, unseen + weight
                    if status == CENSORED:
                        stayed *= 1 - _hazard(of_censoring[i, a, period] * size)
                        if clock[i] > at:
                            stayed_to_exit, before = stayed, weight
                            weight = 1 / max(stayed, floor)
                            unseen -= weight - before
                        continue
                    if status == EVENT:
                        hazard = _hazard(of_event[i, a, period] * size)
                        total += hazard * free
                        moment += hazard * free * time
                        added += hazard * unseen
                        added_moment += hazard * unseen * time
                    else:
                        hazard = _hazard(of_competing[i, a, period] * size)
                    free, unseen = free * (1 - hazard), unseen * (1 - hazard)
                risk[i, a, k], time_lost[i, a, k] = total, total * until - moment
                uncensored_at_exit[i, a, k] = stayed_to_exit
                if a == arm[i]:
                    augmented_risk[i, k] = added
                    augmented_time_lost[i, k] = added * until - added_moment
            uncensored[i, a] = stayed


@kernel(fastmath=False, inline="always")
def _hazard(x: float) -> float:
    """Return 1 - exp(-x). Nearly every jump is small, and the series is then much faster."""
    if x < _SMALL:
        return x * (1 - x * (1 / 2 - x * (1 / 6 - x * (1 / 24 - x * (1 / 120 - x * (1 / 720))))))
    return 1 - np.exp(-x)
