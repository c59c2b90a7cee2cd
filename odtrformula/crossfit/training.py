"""What the backward loop gives to a rule's learner, and what it takes back."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Generic, Literal, Protocol, Self, TypeVar

import numpy as np
from numpy.typing import NDArray

from odtrformula.core.arrays import Bools, Floats, Ints, Singles, one_hot
from odtrformula.crossfit.candidates import Role
from odtrformula.crossfit.stacking import Ensemble
from odtrformula.estimators.scores import Nuisances

# How a rule's response allows for the later stages: by doubly robust scores, from their fits to the
# same rows or to others; or by their held-out effects alone.
ResponseKind = Literal["in_sample", "held_out", "unweighted"]
Policy_co = TypeVar("Policy_co", covariant=True)


@dataclass(frozen=True)
class Validation:
    """A training set's rows, block by block, with nuisances fitted on the other blocks."""

    blocks: list[slice]
    nuisances: Nuisances
    pseudo_outcomes: Floats
    response: Floats  # as it was seen; `Nuisances.completed` allows for censoring
    bounds: tuple[float, float]


@dataclass(frozen=True)
class TrainingSet:
    """All that a rule may learn from. Arrays follow `rows`, unless they say otherwise."""

    rows: Ints
    weight: Floats
    cluster: Ints | None
    pseudo_outcomes: Floats  # (rows, arms)
    seed: tuple[int, ...]
    scored_rows: Ints  # those that its rules will be valued on
    validation: Validation | None = None
    inner_pseudo_outcomes: list[Floats] | None = None  # where each inner fit has its own
    propensity: Floats | None = None  # of every row in the study
    # By outcome learner: its blips for `rows`, held out, and for every row in the study.
    outcome_blips: Mapping[int, tuple[Floats, Floats]] = field(default_factory=dict)
    pair_blocks: Sequence[slice] = ()  # its folds, where `PairRules` are wanted
    offered: Bools | None = None  # the arms open to every row in the study; None for all

    def in_study_order(self, values: Floats) -> Floats:
        """For the whole sample, an array that follows `rows`."""
        return values[np.argsort(self.rows)]


@dataclass(frozen=True)
class Choices:
    """A learned rule's arms in two bytes a row, as a large study has many folds' rules to keep."""

    arm: NDArray[np.int8]
    tied: Bools  # at a budget's cut: these get `arm` with `tie_probability`, or else the control
    tie_probability: float
    n_arms: int

    @classmethod
    def certain(cls, arm: Ints, n_arms: int) -> Self:
        return cls(arm.astype(np.int8), np.zeros(len(arm), dtype=bool), 0.0, n_arms)

    def assignment(self, rows: Ints | slice = slice(None)) -> Floats:
        """Each row's probability of each arm."""
        assignment, tied = one_hot(self.arm[rows].astype(np.intp), self.n_arms), self.tied[rows]
        if tied.any():
            assignment[tied] *= self.tie_probability
            assignment[tied, 0] += 1 - self.tie_probability
        return assignment


@dataclass(frozen=True)
class PairRules:
    """Each fold of a training set by the rule learned without it: a pair of folds is left out.

    Both are (rows, arms), and NaN where there is no such rule or blip.
    """

    assignment: Singles
    blips: Singles

    @classmethod
    def blank(cls, training: TrainingSet) -> Self:
        return cls(*np.full((2, *training.pseudo_outcomes.shape), np.nan, np.float32))


@dataclass(frozen=True)
class RuleFit(Generic[Policy_co]):
    """A rule learned on one training set."""

    policy: Policy_co  # for new people; it holds nothing of the study's rows
    ensemble: Ensemble
    choices: Choices  # for every row in the study
    scored_blips: Floats  # (scored rows, arms); NaN for a rule that has none
    pairs: PairRules | None = None


@dataclass(frozen=True)
class Needs:
    """Which nuisance fits a learner's training sets must come with."""

    in_sample: bool = False  # pseudo-outcomes from fits to the same rows
    validation: bool = False
    propensity: bool = False
    outcome_learners: tuple[int, ...] = ()  # those whose own blips it wants
    is_default: bool = False  # then it takes the steadiest response

    @property
    def response(self) -> ResponseKind:
        return "in_sample" if self.in_sample else "unweighted" if self.is_default else "held_out"

    def keeps(self, role: Role) -> bool:
        """Whether a set's own fit must apply to every row, and later to new people."""
        return (
            self.propensity
            if role == "propensity"
            else role == "outcome" and bool(self.outcome_learners)
        )

    @property
    def held_out(self) -> bool:
        return self.validation or not self.in_sample


class RuleLearner(Protocol):
    """Learns some rules that share their fits. It should report its size; see `Runner.map`."""

    @property
    def labels(self) -> Sequence[str]: ...

    @property
    def needs(self) -> Needs: ...

    def learn(self, training: TrainingSet, labels: Sequence[str]) -> dict[str, RuleFit]: ...

    def steady(self, fits: Sequence[RuleFit], sets: Sequence[TrainingSet]) -> RuleFit:
        """One rule from its whole-sample fits under several partitions.

        Its `scored_blips` are for every row, in the study's order.
        """
