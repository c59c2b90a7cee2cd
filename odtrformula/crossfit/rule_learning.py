"""The rule SuperLearner on one training set."""

from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from odtrformula.arrays import Bools, Floats, Ints
from odtrformula.crossfit.budget import Rehearsal, cut_at_share, share_for_new_people
from odtrformula.crossfit.candidates import Candidate, Library, Troubles
from odtrformula.crossfit.metalearner import RuleSettings, Validation, regrets, weigh
from odtrformula.crossfit.nuisance import all_failed
from odtrformula.crossfit.policy import (
    EnsemblePolicy,
    allowed_arms,
    best_gain,
    opinion,
    ration,
)
from odtrformula.errors import OdtrError


@dataclass(frozen=True, eq=False)
class RuleJob:
    """Rules that share a library and a pseudo-outcome, and so share every fit."""

    library: Library
    rules: dict[str, RuleSettings]
    weight: Floats
    cluster: Ints | None = None

    def __sizeof__(self) -> int:
        return self.library.nbytes + self.weight.nbytes


@dataclass(frozen=True)
class Training:
    """One training set's rows and their doubly robust scores, (rows, arms)."""

    rows: Ints
    scores: Floats
    seed: tuple[int, ...]
    validation: Validation | None = None
    inner_scores: list[Floats] | None = None  # where each inner fit has scores of its own
    propensity: Floats | None = None  # of every row in the study, for min_propensity


@dataclass
class LearnedFit:
    """A rule learned on one training set, and what it says of every row in the study."""

    policy: Any
    weights: Floats
    risks: Floats
    assignment: Any  # (rows, arms): probabilities, or booleans where none is in doubt
    blips: Floats | None  # the engine cuts these to the rows that the rule scores
    troubles: Troubles = field(default_factory=Troubles)


def learn_rules(job: RuleJob, training: Training) -> dict[str, LearnedFit]:
    fitter = _Fitter(job, training)
    return {label: fitter.learn(label, settings) for label, settings in job.rules.items()}


class _Lesson(NamedTuple):
    """What every learner is given in one split. Positions are within the training set."""

    positions: Ints
    scores: Floats
    blips: Floats  # (arms - 1, rows)
    weight: Floats | None
    seed: tuple[int, ...]


class _Fitter:
    def __init__(self, job: RuleJob, training: Training) -> None:
        self.job = job
        self.training = training
        self.candidates = job.library.candidates
        self.weight = job.weight[training.rows]
        # Rules are grouped so that any classifiers see one objective.
        self.objective = next(iter(job.rules.values())).objective
        self.troubles = Troubles()
        self.final: dict[int, tuple[list[Any], Floats]] = {}
        self.own_opinions: list[Floats] = []
        self.held_opinions = np.empty(0)
        if training.validation is not None:
            self._cross_validate(training.validation)

    def _inputs(self, candidate: Candidate, positions: Any) -> Floats:
        matrix = self.job.library.matrices[candidate.matrix][0]
        return matrix.take(self.training.rows[positions], axis=0)

    def _lesson(self, positions: Ints, scores: Floats, stream: int) -> _Lesson:
        if not (counted := self.weight[positions] > 0).all():
            positions, scores = positions[counted], scores[counted]
        weight, blips = self.weight[positions], (scores.T[1:] - scores.T[0]).copy()
        uneven = weight if weight.min() < weight.max() else None
        return _Lesson(positions, scores, blips, uneven, (*self.training.seed, stream))

    def _fit(self, candidate: Candidate, lesson: _Lesson) -> list[Any]:
        X, seed = self._inputs(candidate, lesson.positions), lesson.seed
        cluster = self.job.cluster
        groups = None if cluster is None else cluster[self.training.rows[lesson.positions]]
        if not candidate.is_classifier:
            return [candidate.fit(X, blip, lesson.weight, seed, groups) for blip in lesson.blips]
        advantage = regrets(lesson.scores, self.objective)
        row, arm = np.nonzero(advantage > self.objective.tolerance)
        if not row.size:
            row, arm, advantage = np.array([0]), np.array([0]), np.ones((1, 1))
        weights = advantage[row, arm] * self.weight[lesson.positions[row]]
        groups = None if groups is None else groups[row]
        return candidate.fit_classes(X[row], arm, self.objective.n_arms, weights, seed, groups)

    def _cross_validate(self, validation: Validation) -> None:
        training, n_arms = self.training, self.objective.n_arms
        everyone = np.arange(len(training.rows))
        has_budget = any(rule.budget is not None for rule in self.job.rules.values())
        self.held_opinions = np.zeros((len(everyone), n_arms, len(self.candidates)))
        for split, held in enumerate(validation.blocks):
            own = np.delete(everyone, held)
            inner = training.inner_scores
            scores = training.scores.take(own, axis=0) if inner is None else inner[split]
            lesson = self._lesson(own, scores, split + 1)
            if has_budget:
                self.own_opinions.append(np.zeros((len(own), n_arms, len(self.candidates))))
            for at, candidate in enumerate(self.candidates):
                if candidate.name in self.troubles.failures:
                    continue
                with self.troubles.watching(candidate):
                    model = self._fit(candidate, lesson)
                    X = self._inputs(candidate, held)
                    self.held_opinions[held, :, at] = opinion(candidate, model, X, n_arms)
                    if has_budget:
                        X = self._inputs(candidate, own)
                        self.own_opinions[-1][:, :, at] = opinion(candidate, model, X, n_arms)

    def _fit_final(self, at: int) -> bool:
        candidate = self.candidates[at]
        if at not in self.final:
            with self.troubles.watching(candidate):
                lesson = self._lesson(np.arange(len(self.weight)), self.training.scores, 0)
                model = self._fit(candidate, lesson)
                X = self.job.library.matrices[candidate.matrix][0]
                self.final[at] = model, opinion(candidate, model, X, self.objective.n_arms)
        return at in self.final

    def _weights(
        self, label: str, settings: RuleSettings, allowed: Bools | None
    ) -> tuple[Floats, Floats]:
        """Weights over learners that could all be fitted. Those with none are never refitted."""
        while True:
            alive = [
                at for at, c in enumerate(self.candidates) if c.name not in self.troubles.failures
            ]
            if not alive:
                raise all_failed(f"the rule {label!r}", self.troubles)
            weights, risks = np.zeros(len(self.candidates)), np.full(len(self.candidates), np.nan)
            weights[alive] = 1
            if (validation := self.training.validation) is not None:
                weights[alive], risks[alive] = weigh(
                    [self.candidates[at] for at in alive],
                    self.held_opinions[:, :, alive],
                    validation,
                    allowed,
                    settings,
                    np.random.default_rng(self.training.seed),
                )
            if all(self._fit_final(int(at)) for at in np.flatnonzero(weights)):
                return weights, risks

    def learn(self, label: str, settings: RuleSettings) -> LearnedFit:
        allowed = own_allowed = None
        if settings.min_propensity is not None and self.training.propensity is not None:
            allowed = allowed_arms(self.training.propensity, settings.min_propensity)
            own_allowed = allowed[self.training.rows]
        weights, risks = self._weights(label, settings, own_allowed)
        used = np.flatnonzero(weights).tolist()
        policy = EnsemblePolicy(
            tuple(self.candidates[at] for at in used),
            tuple(self.final[at][0] for at in used),
            weights[used],
            settings.objective,
            settings.metalearner == "vote",
        )
        opinions = np.stack([self.final[at][1] for at in used], axis=2)
        blips = policy.blips(opinions) if policy.has_blip else None
        if settings.budget is None or blips is None:
            assignment = policy.assign(opinions, allowed)
        else:
            policy, assignment = self._apply_budget(
                label, settings, policy, weights, blips, allowed
            )
        return LearnedFit(policy, weights, risks, assignment, blips, self.troubles)

    def _apply_budget(
        self,
        label: str,
        settings: RuleSettings,
        policy: EnsemblePolicy,
        weights: Floats,
        blips: Floats,
        allowed: Bools | None,
    ) -> tuple[EnsemblePolicy, Floats]:
        budget, objective, rows = settings.budget, settings.objective, self.training.rows
        assert budget is not None and self.training.validation is not None
        own_allowed = None if allowed is None else allowed[rows]
        gains = objective.gains(blips)
        gain = best_gain(gains[rows], own_allowed)
        if (forced := np.average(gain == np.inf, weights=self.weight)) > budget:
            raise OdtrError(
                f"In the rule {label!r}, min_propensity rules out the control for {forced:.1%} of "
                f"people, more than the budget of {budget:.1%} can treat. Lower min_propensity, "
                "or raise the budget."
            )

        def gain_of(opinions: Floats, positions: Ints) -> Floats:
            mask = None if own_allowed is None else own_allowed[positions]
            return best_gain(objective.gains(opinions @ weights), mask)

        rehearsals = []
        everyone = np.arange(len(rows))
        for block, opinions in zip(self.training.validation.blocks, self.own_opinions, strict=True):
            own, held = np.delete(everyone, block), everyone[block]
            held_gain = gain_of(self.held_opinions[block], held)
            rehearsals.append(Rehearsal(own, gain_of(opinions, own), held, held_gain))
        share = share_for_new_people(rehearsals, self.weight, budget, objective.tolerance)
        cut = cut_at_share(gain, self.weight, share, objective.tolerance)
        return replace(policy, cut=cut), ration(gains, allowed, cut)
