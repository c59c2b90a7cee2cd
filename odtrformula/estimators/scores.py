"""From fitted values to each row's score. A fit and a stored result both come through here."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import accumulate
from typing import Literal

import numpy as np

from odtrformula.core.arrays import Bools, Floats, Ints, Singles, at_arm, under_rule
from odtrformula.core.sample import Sample, Step
from odtrformula.estimators.risks import Risks

# Which rows trained the fits that score a person.
Scheme = Literal["whole_sample", "other_folds", "earlier_folds"]

_TINY = 1e-12


@dataclass(frozen=True, eq=False)
class Nuisances:
    """One stage's fitted values, each (rows, arms). Probabilities are before any floor."""

    decision: Step
    prediction: Floats
    propensity: Floats
    seen_probability: Floats | None
    propensity_floor: float
    seen_floor: float
    risks: Risks | None = None  # for a censored time; `prediction` is then their measure

    def completed(self, response: Floats) -> Floats:
        """The response itself or, in place of a censored one, its augmented outcome."""
        return response if self.risks is None else self.risks.augmented_outcome

    @cached_property
    def own_seen_probability(self) -> Floats:
        if self.seen_probability is None:
            return np.ones(len(self.propensity))
        own = at_arm(self.seen_probability, self.step.arm)
        return np.maximum(own, max(self.seen_floor, _TINY))

    @property
    def own_propensity(self) -> Floats:
        """Each row's probability of its own arm, after the floor."""
        own = at_arm(self.propensity, self.step.arm)
        return np.maximum(own, max(self.propensity_floor, _TINY))

    @cached_property
    def own_probability(self) -> Floats:
        """Each row's probability of getting its own arm and then being seen."""
        return self.own_propensity * self.own_seen_probability

    @property
    def floored_probability(self) -> Floats:
        """As `own_probability`, for every arm."""
        probability = np.maximum(self.propensity, max(self.propensity_floor, _TINY))
        if self.seen_probability is None:
            return probability
        return probability * np.maximum(self.seen_probability, max(self.seen_floor, _TINY))

    def pseudo_outcomes(self, response: Floats) -> Floats:
        """The doubly robust score of each arm, (rows, arms). An unseen response is NaN."""
        arm, scores = self.step.arm, self.prediction.copy()
        residual = np.nan_to_num(self.completed(response) - at_arm(self.prediction, arm), nan=0.0)
        scores[np.arange(len(arm)), arm] += residual / self.own_probability
        return scores


@dataclass(frozen=True, eq=False)
class Intervention:
    """One rule at one stage. Every rule is a matrix of assignment probabilities, (rows, arms)."""

    nuisances: Nuisances
    assignment: Floats
    as_observed: bool = False  # treatment as it was given: everyone is sure to get their own arm
    # (rows, folds, arms), by the rule learned without the row's own fold and each other in turn.
    pair_assignment: Singles | None = None

    def without(self, fold: int) -> "Intervention":
        if self.pair_assignment is None:
            return self
        return Intervention(self.nuisances, self.pair_assignment[:, fold].astype(float))

    @property
    def decision(self) -> Step:
        return self.nuisances.step

    def for_everyone(self, decision: Step, scored: Bools) -> "Intervention":
        """From the rows that face the decision to all rows. The others' entries have no effect."""
        if len(decision.rows) == len(scored):
            return self

        def widened(values: np.ndarray, filler: float) -> np.ndarray:
            whole = np.full((len(scored), *values.shape[1:]), filler, values.dtype)
            whole[~scored], whole[decision.rows] = np.nan, values
            return whole

        fits, pairs = self.nuisances, self.pair_assignment
        fits = replace(
            fits,
            decision=decision,
            prediction=widened(fits.prediction, 0),
            propensity=widened(fits.propensity, 1),
            seen_probability=None if (p := fits.seen_probability) is None else widened(p, 1),
        )
        pairs = None if pairs is None else widened(pairs, 0)
        return Intervention(fits, widened(self.assignment, 0), self.as_observed, pairs)

    @cached_property
    def ratio(self) -> Floats:
        """How much likelier each row's own step is under the rule than it was in the study."""
        fits, decision = self.nuisances, self.step
        probability = fits.own_seen_probability if self.as_observed else fits.own_probability
        followed = at_arm(self.assignment, decision.arm) * decision.seen
        return np.where(decision.at_risk, followed, probability) / probability

    def pass_back(self, by_arm: Floats, response: Floats) -> Floats:
        """The earlier stage's response: the mean under the rule, for those who face it."""
        return np.where(self.step.at_risk, under_rule(by_arm, self.assignment), response)

    def doubly_robust(self, response: Floats) -> Floats:
        """The same mean, corrected by each follower's weighted residual."""
        prediction, decision = self.nuisances.prediction, self.step
        residual = response - at_arm(prediction, decision.arm)
        correction = np.where(decision.at_risk & decision.seen, self.ratio * residual, 0)
        return self.pass_back(prediction, response) + correction


@dataclass(frozen=True, eq=False)
class Scores:
    """What one rule's estimators see."""

    sample: Sample
    steps: Sequence[Intervention]  # in time order
    folds: Sequence[Ints]  # the rows of each fold that is scored; fits are NaN in the others

    @cached_property
    def clever_covariates(self) -> list[Floats]:
        """By stage, the inverse probability of having followed the rule so far, or else zero."""
        return list(accumulate((step.ratio for step in self.steps), np.multiply))

    @property
    def reaching(self) -> list[Floats]:
        """By step, each row's whole weight as one who followed the rule there, and faces it."""
        earlier = [np.ones(1), *self.clever_covariates[:-1]]
        return [
            self.sample.weight * clever * step.step.at_risk
            for clever, step in zip(earlier, self.steps, strict=True)
        ]

    @property
    def follower_weight(self) -> Floats:
        """Each row's whole weight as a follower of the rule, to the end."""
        return self.clever_covariates[-1] * self.sample.weight

    @property
    def scored(self) -> Bools:
        return ~np.isnan(self.interventions[0].nuisances.propensity[:, 0])

    @property
    def has_pairs(self) -> bool:
        return any(step.pair_assignment is not None for step in self.steps)

    def without(self, fold: int) -> "Scores":
        """The same, had this fold not helped to learn the rules that score the others."""
        return replace(self, steps=[step.without(fold) for step in self.steps])

    @property
    def outcome(self) -> Floats:
        """What the last stage's fit is corrected towards; a stand-in where it has no weight."""
        return self.interventions[-1].nuisances.completed(self.sample.outcome.filled)

    @property
    def weighted_outcome(self) -> Floats:
        """The same, without the outcome regression's help."""
        risks = self.interventions[-1].nuisances.risks
        return self.sample.outcome.filled if risks is None else risks.weighted_outcome

    def plug_in(self) -> Floats:
        response = self.outcome
        for step in reversed(self.steps):
            response = step.pass_back(step.nuisances.prediction, response)
        return response

    def doubly_robust(self, from_step: int = 0) -> Floats:
        response = self.outcome
        for step in reversed(self.steps[from_step:]):
            response = step.doubly_robust(response)
        return response
