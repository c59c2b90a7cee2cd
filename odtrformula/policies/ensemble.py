"""A fitted rule SuperLearner, which turns its learners' predictions into arms."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from odtrformula.core.arrays import Bools, Floats
from odtrformula.crossfit.candidates import Candidate, Fitted
from odtrformula.crossfit.training import Choices
from odtrformula.policies.budget import Cut
from odtrformula.policies.objective import Objective, best_arm, indicators

VOTE_TOLERANCE = 1e-6  # vote shares that differ only by rounding are tied
OutcomeLearner = tuple[int, int]  # a partition, and a position in the outcome's library


def predict_arms(candidate: Candidate, model: list[Fitted], X: Floats, n_arms: int) -> Floats:
    """Predict a regressor's blips or a classifier's probabilities, shaped (rows, arms).

    A regressor has one fit for each arm but the control, whose blip is 0.
    """
    if candidate.is_classifier:
        return candidate.predict_classes(model, X, n_arms)
    blips = np.zeros((len(X), n_arms))
    for arm, fit in enumerate(model, 1):
        blips[:, arm] = candidate.predict(fit, X)
    return blips


def is_by_vote(candidates: Sequence[Candidate], objective: Objective) -> bool:
    """Say whether the learners' rules are combined by a weighted vote, and not by their blips."""
    return objective.metalearner == "vote" or any(each.is_classifier for each in candidates)


def votes(
    candidates: Sequence[Candidate],
    predictions: Floats,
    objective: Objective,
    allowed: Bools | None,
) -> Floats:
    """Return each learner's own rule. It and `predictions` are shaped (rows, arms, learners)."""
    arms = [
        best_arm(predictions[:, :, at], allowed, VOTE_TOLERANCE)
        if candidate.is_classifier
        else best_arm(objective.gains(predictions[:, :, at]), allowed, objective.tolerance)
        for at, candidate in enumerate(candidates)
    ]
    return indicators(np.column_stack(arms), objective.n_arms)


@dataclass(frozen=True)
class EnsemblePolicy:
    """The learners that have weight, with their fits and any budget's threshold."""

    candidates: tuple[Candidate, ...]
    models: tuple[list[Fitted], ...]
    weights: Floats
    objective: Objective
    cut: Cut | None = None
    repeats: tuple[int, ...] = ()  # in an average over partitions, where each learner is from

    @property
    def has_blip(self) -> bool:
        return not any(candidate.is_classifier for candidate in self.candidates)

    @property
    def outcome_learners(self) -> list[OutcomeLearner | None]:
        """For each learner, the outcome learner whose blips it reuses, or else None."""
        repeats = self.repeats or (0,) * len(self.candidates)
        return [
            None if each.outcome_learner is None else (repeat, each.outcome_learner)
            for repeat, each in zip(repeats, self.candidates, strict=True)
        ]

    def predictions(
        self, matrices: Mapping[int, Floats], outcome_blips: Mapping[OutcomeLearner, Floats]
    ) -> Floats:
        """Return every learner's predictions, shaped (rows, arms, learners).

        `matrices` is keyed by position in the rule's library of design matrices.
        """
        learners = zip(self.candidates, self.models, self.outcome_learners, strict=True)
        by_learner = [
            predict_arms(candidate, model, matrices[candidate.matrix], self.objective.n_arms)
            if source is None
            else outcome_blips[source]
            for candidate, model, source in learners
        ]
        return np.stack(by_learner, axis=2)

    def blips(self, predictions: Floats) -> Floats:
        """Return the weighted mean of the learners' blips, or NaN if any is a classifier."""
        if not self.has_blip:
            return np.full(predictions.shape[:2], np.nan)
        limit = self.objective.largest_blip
        return np.einsum("ral,l->ra", predictions, self.weights).clip(-limit, limit)

    def choices(self, predictions: Floats, allowed: Bools | None) -> Choices:
        """Choose each row's arm: by vote, by the largest gain, or within the budget."""
        objective = self.objective
        if is_by_vote(self.candidates, objective):
            tally = votes(self.candidates, predictions, objective, allowed) @ self.weights
            return Choices.certain(best_arm(tally, allowed, VOTE_TOLERANCE), objective.n_arms)
        gains = objective.gains(self.blips(predictions))
        if self.cut is None:
            return Choices.certain(best_arm(gains, allowed, objective.tolerance), objective.n_arms)
        return self.cut.choices(gains, allowed)
