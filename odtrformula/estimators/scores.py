"""From fitted values to each person's score. A new fit and a stored result both come through here.

`Nuisances` holds the fitted values at one step, `Intervention` adds what a rule does at that step,
and `Scores` holds a rule's interventions at all steps, which is what every estimator works from.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal

import numpy as np

from odtrformula.core.arrays import Bools, Floats, Ints, Singles, at_arm, under_rule
from odtrformula.core.limits import LEAST_PROBABILITY
from odtrformula.core.sample import Sample, Step
from odtrformula.estimators.exact_hazards import ExactHazards
from odtrformula.estimators.risks import Risks

# Which rows trained the fits that score a person: all of them (TMLE and others), all but the
# person's own fold (CV-TMLE), or the folds before it (the online estimator).
Scheme = Literal["whole_sample", "other_folds", "earlier_folds"]


@dataclass(frozen=True, eq=False)
class Nuisances:
    """The fitted values of those at risk at one step, each shaped (rows, arms).

    The probabilities are as they were fitted. The properties below apply the floors.
    """

    step: Step  # of those at risk alone
    prediction: Floats  # the outcome regression, Q
    propensity: Floats  # each arm's probability, g
    seen_probability: Floats | None  # of being seen after the step; None if it was not fitted
    propensity_floor: float
    seen_floor: float
    risks: Risks | None = None  # for a censored time; `prediction` is then their measure
    # On exact times, the source of `risks` or, at a step that has none, of `seen_probability`.
    hazards: ExactHazards | None = None

    def completed(self, response: Floats) -> Floats:
        """Return the response, or for a censored time the augmented outcome that replaces it."""
        return response if self.risks is None else self.risks.augmented_outcome

    def weighted(self, response: Floats) -> Floats:
        """Return the response, or for a censored time the outcome weighted for censoring."""
        return response if self.risks is None else self.risks.weighted_outcome

    @property
    def own_seen_probability(self) -> Floats:
        """Each row's probability of being seen after the step, after the floor."""
        if self.seen_probability is None:
            return np.ones(len(self.propensity))
        own = at_arm(self.seen_probability, self.step.arm)
        return np.maximum(own, max(self.seen_floor, LEAST_PROBABILITY))

    @property
    def own_propensity(self) -> Floats:
        """Each row's probability of its own arm, after the floor."""
        own = at_arm(self.propensity, self.step.arm)
        return np.maximum(own, max(self.propensity_floor, LEAST_PROBABILITY))

    @property
    def own_probability(self) -> Floats:
        """Each row's probability of getting its own arm and then being seen."""
        return self.own_propensity * self.own_seen_probability

    @property
    def floored_probability(self) -> Floats:
        """As `own_probability`, for every arm."""
        probability = np.maximum(self.propensity, max(self.propensity_floor, LEAST_PROBABILITY))
        if self.seen_probability is None:
            return probability
        return probability * np.maximum(
            self.seen_probability, max(self.seen_floor, LEAST_PROBABILITY)
        )

    def pseudo_outcomes(self, response: Floats) -> Floats:
        """Return each arm's doubly robust score, shaped (rows, arms).

            Q(a) + 1(A = a) (Y - Q(A)) / g(A)

        Here g includes the probability of being seen. An unseen response is NaN, and has no
        residual.
        """
        arm, scores = self.step.arm, self.prediction.copy()
        residual = np.nan_to_num(self.completed(response) - at_arm(self.prediction, arm), nan=0.0)
        scores[np.arange(len(arm)), arm] += residual / self.own_probability
        return scores


@dataclass(frozen=True, eq=False)
class Intervention:
    """What one rule does at one step. Its arrays have a row for each person at risk there."""

    step: Step  # of the whole study
    nuisances: Nuisances
    assignment: Floats  # the rule's probability of giving each arm, (rows, arms)
    # Where the rule leaves treatment as it was given, so that people are sure to follow it.
    as_observed: bool | Bools = False
    # (rows, folds, arms), by the rule learned without the row's own fold and each other in turn.
    pair_assignment: Singles | None = None

    def restricted_to(self, step: Step) -> "Intervention":
        """Return this for a version of its step at which only some of the people are at risk."""
        fits, own_step = self.nuisances, step.take(step.rows)
        if len(step.rows) == len(self.assignment):
            return replace(self, step=step, nuisances=replace(fits, step=own_step))
        rows = self.step.among(step.rows)
        fits = replace(
            fits,
            step=own_step,
            prediction=fits.prediction[rows],
            propensity=fits.propensity[rows],
            seen_probability=None if fits.seen_probability is None else fits.seen_probability[rows],
            risks=fits.risks and fits.risks.take(rows),
            hazards=None,
        )
        as_observed = np.broadcast_to(self.as_observed, len(self.assignment))[rows]
        pairs = None if self.pair_assignment is None else self.pair_assignment[rows]
        return Intervention(step, fits, self.assignment[rows], as_observed, pairs)

    def without(self, fold: int) -> "Intervention":
        """Return what the rule would do, had this fold not helped to learn it."""
        if self.pair_assignment is None:
            return self
        assignment = self.pair_assignment[:, fold].astype(float)
        return Intervention(self.step, self.nuisances, assignment)

    @property
    def ratio(self) -> Floats:
        """This step's factor in the clever covariate, d(A) / g(A), or zero for someone not seen.

        d(A) is the rule's probability of the arm that was given, and g(A) is the fitted probability
        of getting that arm and being seen.
        """
        fits = self.nuisances
        propensity = np.where(self.as_observed, 1.0, fits.own_propensity)
        followed = at_arm(self.assignment, fits.step.arm) * fits.step.seen
        return followed / (propensity * fits.own_seen_probability)

    @property
    def mean_squared_ratio(self) -> Floats:
        """Each arm's part in the expected square of `ratio`, shaped (rows, arms)."""
        fits, as_observed = self.nuisances, np.reshape(self.as_observed, (-1, 1))
        chance = np.where(as_observed, 1.0, fits.propensity)
        floored = np.maximum(chance, max(fits.propensity_floor, LEAST_PROBABILITY))
        if fits.seen_probability is not None:
            # A cohort fits the chance of staying only under the arm that each person was given.
            own = at_arm(fits.seen_probability, fits.step.arm)[:, None]
            seen = np.where(np.isnan(fits.seen_probability), own, fits.seen_probability)
            chance, floored = (
                chance * seen,
                floored * np.maximum(seen, max(fits.seen_floor, LEAST_PROBABILITY)),
            )
        return chance * (self.assignment / floored) ** 2

    def plug_in(self, response: Floats) -> Floats:
        """Replace the response of those at risk with their prediction under the rule."""
        return self.step.put(under_rule(self.nuisances.prediction, self.assignment), response)

    def doubly_robust(self, response: Floats) -> Floats:
        """Replace the response of those at risk with Q(d) + ratio * (response - Q(A))."""
        prediction, at_risk = self.nuisances.prediction, self.nuisances.step
        residual = self.step.of(response) - at_arm(prediction, at_risk.arm)
        correction = np.where(at_risk.seen, self.ratio * residual, 0)
        return self.step.put(under_rule(prediction, self.assignment) + correction, response)


@dataclass(frozen=True, eq=False)
class Scores:
    """All that the estimators know of one rule. Its methods give an entry for every person."""

    sample: Sample
    interventions: Sequence[Intervention]  # one for each of the sample's steps
    folds: Sequence[Ints]  # the rows of each fold that is scored; fits are NaN in the others

    @property
    def scored(self) -> Bools:
        """Who is in a scored fold. That is everyone, except in the online estimator's burn-in."""
        scored = np.zeros(len(self.sample), dtype=bool)
        scored[np.concatenate(self.folds)] = True
        return scored

    @cached_property
    def clever_covariates(self) -> list[Floats]:
        """After each step, one over the probability of having followed the rule so far.

        It is zero for those who have left the rule or been lost.
        """
        clever, found = np.where(self.scored, 1.0, np.nan), []
        for each in self.interventions:
            clever = each.step.put(each.step.of(clever) * each.ratio, clever)
            found.append(clever)
        return found

    def reaching(self, at: int) -> Floats:
        """Return the weights of those at risk at a step, as followers of the rule before it.

        Here and below, a follower's weight is the sampling weight times the clever covariate.
        """
        step, weight = self.sample.steps[at], self.sample.weight
        return step.of(weight * self.clever_covariates[at - 1] if at else weight)

    @property
    def following(self) -> Iterator[Floats]:
        """For each step, everyone's weight as someone at risk who followed the rule through it."""
        for clever, step in zip(self.clever_covariates, self.sample.steps, strict=True):
            yield self.sample.weight * clever * step.at_risk

    @property
    def follower_weight(self) -> Floats:
        """Each person's weight as someone who followed the rule to the end."""
        return self.clever_covariates[-1] * self.sample.weight

    @property
    def has_pairs(self) -> bool:
        return any(each.pair_assignment is not None for each in self.interventions)

    def without(self, fold: int) -> "Scores":
        """Return the scores as they would be if this fold had not helped to learn any rule."""
        return replace(self, interventions=[each.without(fold) for each in self.interventions])

    @property
    def last_decision(self) -> Intervention:
        """The only step that can have `Risks`. It may be followed by that of the ineligible."""
        return next(each for each in self.interventions[::-1] if each.step.kind == "decision")

    @property
    def outcome(self) -> Floats:
        """The outcome that the last step is corrected towards. Unseen ones have a stand-in."""
        last, filled = self.last_decision, self.sample.outcome.filled
        return last.step.put(last.nuisances.completed(last.step.of(filled)), filled)

    @property
    def weighted_outcome(self) -> Floats:
        """The outcome for IPTW, in which censoring is dealt with by weights alone."""
        last, filled = self.last_decision, self.sample.outcome.filled
        return last.step.put(last.nuisances.weighted(last.step.of(filled)), filled)

    def plug_in(self) -> Floats:
        """Return each person's predicted outcome under the rule, from their first step."""
        response = self.outcome
        for each in reversed(self.interventions):
            response = each.plug_in(response)
        return response

    def doubly_robust(self, from_step: int = 0) -> Floats:
        """Return each person's doubly robust score, had the rule been followed from a step on."""
        response = self.outcome
        for each in reversed(self.interventions[from_step:]):
            response = each.doubly_robust(response)
        return response
