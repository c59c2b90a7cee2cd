"""A study as arrays, with one entry per row."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal, Self

import numpy as np

from odtrformula.core.arrays import Bools, Floats, Ints, Label
from odtrformula.core.follow_up import CENSORED, FollowUp

Family = Literal["binomial", "gaussian"]


@dataclass(frozen=True, eq=False)
class Outcome:
    values: Floats  # NaN where it was not seen
    family: Family
    label: str
    follow_up: FollowUp | None = None
    limits: tuple[float, float] | None = None  # of the whole study, where these are some rows

    @classmethod
    def of_times(cls, follow_up: FollowUp) -> Self:
        """Its values count the censored as free of the event, so serve checks, never estimates."""
        endpoint = follow_up.endpoint
        family: Family = "gaussian" if endpoint.measure == "rmst" else "binomial"
        return cls(follow_up.weighted_measure(1.0), family, endpoint.label, follow_up)

    def take(self, rows: Ints) -> Self:
        return replace(self, values=self.values[rows], limits=self.bounds)

    @property
    def is_binary(self) -> bool:
        return self.family == "binomial"

    @property
    def has_censoring(self) -> bool:
        """In any period."""
        return self.follow_up is not None and bool(self.follow_up.spells(CENSORED).hit.any())

    @cached_property
    def seen(self) -> Bools:
        return ~np.isnan(self.values)

    @cached_property
    def bounds(self) -> tuple[float, float]:
        if self.follow_up is not None:
            return self.follow_up.endpoint.bounds
        return self.limits or (float(np.nanmin(self.values)), float(np.nanmax(self.values)))

    @property
    def span(self) -> float:
        return self.bounds[1] - self.bounds[0]

    @cached_property
    def filled(self) -> Floats:
        """With a stand-in where it is unseen, for sums in which those rows have no weight."""
        return np.where(self.seen, self.values, self.bounds[0])


@dataclass(frozen=True, eq=False)
class Step:
    """One stage of treatment."""

    arm: Ints  # 0 is the control
    n_arms: int
    at_risk: Bools  # who faces it; the others pass through unchanged
    seen: Bools  # whether what comes next, a later stage or the outcome, was recorded

    def take(self, rows: Ints) -> "Step":
        return Step(self.arm[rows], self.n_arms, self.at_risk[rows], self.seen[rows])

    @cached_property
    def rows(self) -> Ints:
        """Of those who face it."""
        return np.flatnonzero(self.at_risk)

    @classmethod
    def at_stage(cls, arm: Ints, n_arms: int, entered: Bools, seen: Bools) -> list[Self]:
        """`arm` is -1 for those who do not face the decision.

        People who are not eligible can still be lost. If some are, then staying is a step of its
        own, with one arm, so that those who stayed can stand for them.
        """
        found, passing = [cls(arm.clip(0), n_arms, arm >= 0, seen)], entered & (arm < 0)
        if not seen[passing].all():
            found.append(cls(np.zeros_like(arm), 1, passing, seen))
        return found


@dataclass(frozen=True, eq=False)
class Sample:
    """Everything but the covariates."""

    outcome: Outcome
    stages: tuple[Step, ...]  # in time order
    weight: Floats  # mean 1
    cluster: Ints | None

    @classmethod
    def of_one_stage(
        cls, outcome: Outcome, arm: Ints, n_arms: int, weight: Floats, cluster: Ints | None
    ) -> Self:
        decision = Step(arm, n_arms, np.ones(len(arm), dtype=bool), outcome.seen)
        return cls(outcome, (decision,), weight, cluster)

    def __len__(self) -> int:
        return len(self.weight)

    @property
    def stage(self) -> Step:
        """The only stage, for what has a meaning only with one."""
        (only,) = self.stages
        return only

    @property
    def deciding(self) -> list[int]:
        """The positions of the steps with a choice of arms: one for each of the user's stages."""
        return [at for at, each in enumerate(self.stages) if each.n_arms > 1]

    def facing(self, decision: Step) -> Self:
        """Those who face one decision, as a study of one stage."""
        rows, cluster = decision.rows, self.cluster
        if cluster is not None:
            cluster = np.unique(cluster[rows], return_inverse=True)[1]
        weight = self.weight[rows] / self.weight[rows].mean()
        return type(self)(self.outcome.take(rows), (decision.take(rows),), weight, cluster)

    def within(self, rows: Bools) -> Self:
        """The same rows, with all the weight on these."""
        weight = self.weight * rows
        return replace(self, weight=weight / weight.mean())


@dataclass(frozen=True, eq=False)
class Column:
    """A covariate, for describing people by."""

    name: str
    values: Floats  # NaN where it is missing
    levels: list[Label] | None  # where there are any, `values` holds positions among them
    label: str | None = None

    @property
    def words(self) -> str:
        return self.label or self.name

    def as_levels(self, most: int) -> "Column":
        """Numbers with no more than `most` different values, as categories."""
        present = np.unique(self.values[~np.isnan(self.values)])
        if self.levels is not None or len(present) > most:
            return self
        codes = np.where(np.isnan(self.values), np.nan, np.searchsorted(present, self.values))
        return replace(self, values=codes, levels=[f"{value:.12g}" for value in present])
