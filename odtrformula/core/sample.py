"""A study as arrays, with one entry for each person: the outcome, and the steps before it.

A stage is a decision point as the user describes it. A step is the unit that is fitted. Each stage
has one step for its decision, and may have others to account for people who were lost.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal, Self, TypeVar

import numpy as np
from numpy.typing import NDArray

from odtrformula.core.arrays import Bools, Floats, Ints, Label
from odtrformula.core.outcome import Outcome, StagedTime

StepKind = Literal["staying", "decision", "ineligible"]
T = TypeVar("T", bound=np.generic)


@dataclass(frozen=True, eq=False)
class Step:
    """Something that people go through on the way to the outcome, and at which they can be lost.

    Every stage has one step of the kind "decision", at which an arm is given. Two other kinds
    have a single arm, and exist only so that those who stayed can stand for those who were lost:
    "staying" comes before the decision, and "ineligible" is for those who do not face it.
    """

    arm: Ints  # 0 is the control, and is also the filler for those who are not at risk
    n_arms: int
    at_risk: Bools  # who goes through it; the others pass it unchanged
    seen: Bools  # whether what comes next, a later step or the outcome, was recorded
    stage: int = 0
    kind: StepKind = "decision"

    def take(self, rows: Ints) -> Self:
        return replace(self, arm=self.arm[rows], at_risk=self.at_risk[rows], seen=self.seen[rows])

    @cached_property
    def rows(self) -> Ints:
        """The positions of those at risk."""
        return np.flatnonzero(self.at_risk)

    @property
    def has_everyone(self) -> bool:
        return len(self.rows) == len(self.at_risk)

    def of(self, values: NDArray[T]) -> NDArray[T]:
        """Select the entries of those at risk, from an array with an entry for everyone."""
        return values if self.has_everyone else values.take(self.rows, axis=0)

    def put(self, values: NDArray[T], others: NDArray[T] | float) -> NDArray[T]:
        """Undo `of`: give `values` to those at risk, and `others` to everyone else."""
        if self.has_everyone:
            return values
        whole = np.full((len(self.at_risk), *values.shape[1:]), others, values.dtype)
        whole[self.rows] = values
        return whole

    def among(self, rows: Ints) -> Ints:
        """Return those of `rows` who are at risk, as positions among everyone at risk."""
        if self.has_everyone:
            return rows
        return np.searchsorted(self.rows, rows[self.at_risk[rows]])

    @property
    def lost(self) -> Bools:
        """Who went through this step, and was not seen after it."""
        return self.at_risk & ~self.seen

    @classmethod
    def staying(cls, stage: int, at_risk: Bools, stayed: Bools, kind: StepKind = "staying") -> Self:
        """Make a step with a single arm, at which people either stay or are lost."""
        return cls(np.broadcast_to(np.intp(0), len(at_risk)), 1, at_risk, stayed, stage, kind)

    @classmethod
    def of_stage(
        cls, stage: int, before: Sequence[Self], arm: Ints, n_arms: int, entered: Bools, seen: Bools
    ) -> list[Self]:
        """Return all of one stage's steps, starting with the staying steps `before` its decision.

        `arm` is -1 for those who do not face the decision, and `entered` marks those who had not
        been lost when the stage began. The ineligible get a step only if some of them are then
        lost.
        """
        ineligible = entered & (arm < 0)
        for step in before:
            ineligible &= ~step.lost
        steps = [*before, cls(arm.clip(0), n_arms, arm >= 0, seen, stage)]
        if not seen[ineligible].all():
            steps.append(cls.staying(stage, ineligible, seen, "ineligible"))
        return steps


@dataclass(frozen=True, eq=False)
class Sample:
    """Everything about the people but their covariates. A plain study has one step."""

    outcome: Outcome
    steps: tuple[Step, ...]  # in time order
    weight: Floats  # with a mean of 1
    cluster: Ints | None  # codes from 0
    is_cohort: bool = False  # whether its stages are periods

    @classmethod
    def of_one_stage(
        cls, outcome: Outcome, arm: Ints, n_arms: int, weight: Floats, cluster: Ints | None
    ) -> Self:
        """Make a plain study, in which everyone faces one decision."""
        step = Step(arm, n_arms, np.ones(len(arm), dtype=bool), outcome.seen)
        return cls(outcome, (step,), weight, cluster)

    def __len__(self) -> int:
        return len(self.weight)

    @property
    def decision(self) -> Step:
        """The only step, for code that works on a study of one decision."""
        (only,) = self.steps
        return only

    @property
    def deciding(self) -> list[int]:
        """For each stage, the position of its decision among the steps."""
        return [at for at, step in enumerate(self.steps) if step.kind == "decision"]

    @property
    def entered(self) -> Bools:
        """Who was still in the study when each stage began, shaped (stages, rows)."""
        entered = np.ones((self.steps[-1].stage + 1, len(self)), dtype=bool)
        for step in self.steps:
            entered[step.stage + 1 :] &= ~step.lost
        if isinstance(self.outcome, StagedTime):
            entered &= ~np.isnan(self.outcome.starts)
        return entered

    def facing(self, step: Step) -> Self:
        """Return those at risk at one step, as a study of that step alone."""
        rows, cluster = step.rows, self.cluster
        outcome = self.outcome.at_step(rows, step.stage, step.kind)
        if len(rows) == len(self):
            is_same = self.steps == (step,) and outcome is self.outcome
            return self if is_same else replace(self, outcome=outcome, steps=(step,))
        if cluster is not None:
            cluster = np.unique(cluster[rows], return_inverse=True)[1]
        weight = self.weight[rows] / self.weight[rows].mean()
        return type(self)(outcome, (step.take(rows),), weight, cluster)

    def of_rows(self, rows: Ints) -> Self:
        """Some rows of a study of one step, as a study of their own."""
        at_risk = np.bincount(rows, minlength=len(self)) > 0
        return self.facing(replace(self.decision, at_risk=at_risk))

    def until(self, n_stages: int, outcome: Outcome) -> Self:
        """The study as if it had ended after its first stages, with this outcome."""
        steps = tuple(step for step in self.steps if step.stage < n_stages)
        return replace(self, outcome=outcome, steps=steps)

    def within(self, rows: Bools) -> Self:
        """Return the same people, with all the weight on those in `rows`, as for a subgroup."""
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
        """Treat a numeric column as categories, if it has no more than `most` different values."""
        present = np.unique(self.values[~np.isnan(self.values)])
        if self.levels is not None or len(present) > most:
            return self
        codes = np.where(np.isnan(self.values), np.nan, np.searchsorted(present, self.values))
        return replace(self, values=codes, levels=[f"{value:.12g}" for value in present])
