"""What the backward loop gives to a rule's learner, and what it takes back.

A `RuleLearner` declares its `Needs`. For each training set it is given a `TrainingSet`, and returns
a `RuleFit` for each of its rules. The learners themselves are in `policies`.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Generic, Literal, Protocol, Self, TypeVar

import numpy as np
from numpy.typing import NDArray

from odtrformula.core.arrays import Bools, Floats, Ints, Singles, one_hot
from odtrformula.crossfit.candidates import Role
from odtrformula.crossfit.stacking import Ensemble
from odtrformula.estimators.scores import Nuisances

# How the response that a rule is learned from allows for the later steps. "in_sample" is their
# doubly robust score from fits to the same rows, and "held_out" is that from fits to other blocks.
# "unweighted" adds their held-out effects to the response, and uses no inverse weights.
ResponseKind = Literal["in_sample", "held_out", "unweighted"]
Policy_co = TypeVar("Policy_co", covariant=True)


@dataclass(frozen=True)
class Validation:
    """A training set's rows, block by block, with nuisances fitted on the other blocks."""

    blocks: list[slice]  # where each block lies within the arrays
    nuisances: Nuisances
    pseudo_outcomes: Floats
    response: Floats  # as it was seen; `Nuisances.completed` allows for censoring
    bounds: tuple[float, float]  # the outcome's range


@dataclass(frozen=True)
class TrainingSet:
    """All that a rule may learn from. Arrays follow `rows`, unless they say otherwise."""

    rows: Ints
    weight: Floats
    cluster: Ints | None
    pseudo_outcomes: Floats  # each arm's doubly robust score, (rows, arms)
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
        """Reorder an array that follows `rows` into the order of the study's rows."""
        return values[np.argsort(self.rows)]


@dataclass(frozen=True)
class Choices:
    """A learned rule's arms in two bytes a row, as a large study has many folds' rules to keep."""

    arm: NDArray[np.int8]
    tied: Bools  # those at a budget's threshold get `arm` with `tie_probability`, or else arm 0
    tie_probability: float
    n_arms: int

    @classmethod
    def certain(cls, arm: Ints, n_arms: int) -> Self:
        """Make the choices of a rule that randomises nobody."""
        return cls(arm.astype(np.int8), np.zeros(len(arm), dtype=bool), 0.0, n_arms)

    def assignment(self, rows: Ints | slice = slice(None)) -> Floats:
        """Return each row's probability of each arm, shaped (rows, arms)."""
        assignment, tied = one_hot(self.arm[rows].astype(np.intp), self.n_arms), self.tied[rows]
        if tied.any():
            assignment[tied] *= self.tie_probability
            assignment[tied, 0] += 1 - self.tie_probability
        return assignment


@dataclass(frozen=True)
class PairRules:
    """For each fold of a training set, what the rule learned without that fold would do in it.

    The training set already lacks one fold, so each such rule is learned without a pair of folds.
    They give the covariance between folds; see `estimators.values.pair_effects`. Both arrays are
    (rows, arms) and follow the training set's rows, with NaN where there is no such rule or blip.
    """

    assignment: Singles
    blips: Singles

    @classmethod
    def blank(cls, training: TrainingSet) -> Self:
        """Make arrays of NaN for a learner to fill in."""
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
    validation: bool = False  # held-out nuisances, to weigh its own candidates by
    propensity: bool = False  # the propensity of every row, and the fits that give it
    outcome_learners: tuple[int, ...] = ()  # the outcome learners whose own blips it wants
    unweighted_response: bool = False  # the "unweighted" response, which has the least variance

    @property
    def response(self) -> ResponseKind:
        """The kind of response that later steps must pass back for this learner."""
        if self.in_sample:
            return "in_sample"
        return "unweighted" if self.unweighted_response else "held_out"

    def keeps(self, role: Role) -> bool:
        """Whether this role's fitted learners must be kept, to apply the rule to other people."""
        if role == "propensity":
            return self.propensity
        return role == "outcome" and bool(self.outcome_learners)

    @property
    def held_out(self) -> bool:
        """Whether each block of a training set must be predicted from its other blocks."""
        return self.validation or not self.in_sample


class RuleLearner(Protocol):
    """Learns some rules that share their fits. It should report its size; see `Runner.map`."""

    @property
    def labels(self) -> Sequence[str]: ...

    @property
    def needs(self) -> Needs: ...

    def learn(self, training: TrainingSet, labels: Sequence[str]) -> dict[str, RuleFit]: ...

    def average(self, fits: Sequence[RuleFit], sets: Sequence[TrainingSet]) -> RuleFit:
        """Average one rule's whole-sample fits over several partitions.

        The result's `scored_blips` are for every row, in the study's order.
        """
