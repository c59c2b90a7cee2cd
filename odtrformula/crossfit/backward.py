"""The backward loop: at each stage, last first, regress, learn or apply the rules, and pass back.

A study with one treatment goes round it once.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Literal, Self

import numpy as np

from odtrformula.core.arrays import Floats, Singles
from odtrformula.core.sample import Sample
from odtrformula.crossfit.candidates import Role
from odtrformula.crossfit.hazards import HAZARDS, HazardRegression
from odtrformula.crossfit.partition import Blocks, Partition
from odtrformula.crossfit.regression import Regression
from odtrformula.crossfit.runner import Runner
from odtrformula.crossfit.stacking import Ensemble
from odtrformula.crossfit.stage import Response, StageModel, StageNuisances, own
from odtrformula.crossfit.super_learner import Demand, SuperLearner, plan_fits
from odtrformula.crossfit.training import RuleFit, RuleLearner, TrainingSet
from odtrformula.estimators.scores import Nuisances, Scheme, Scores, Step

Responses = Mapping[Blocks, Response]  # by training set


@dataclass(frozen=True, eq=False)
class StageFit:
    """What is kept of one stage, for the rules that share its outcome regression."""

    model: StageModel
    partition: Partition
    nuisances: dict[Scheme, Nuisances]
    ensembles: dict[Role, dict[Blocks, Ensemble]]
    rules: dict[str, dict[Blocks, RuleFit]]  # the learned ones
    whole_samples: dict[str, TrainingSet]  # by learned rule, where it is yet to be steadied

    def assignment(self, label: str, scored: Mapping[Blocks, Blocks]) -> Floats:
        """Each fold's rows by the rule of the training set that scores it; NaN in the others."""
        if label not in self.rules:
            return self.model.known_rules[label]
        assignment = np.full((len(self.partition.fold), self.model.decision.n_arms), np.nan)
        for training, folds in scored.items():
            rows = self.partition.rows(folds)
            assignment[rows] = self.rules[label][training].choices.assignment(rows)
        return assignment

    def shares(self, label: str, weight: Floats) -> Floats:
        """The share of people given each arm, by a learned rule's whole-sample version."""
        totals = weight @ self.assignment(label, self.partition.scored("whole_sample"))
        return totals / totals.sum()

    def blips(self, label: str, scheme: Scheme) -> Floats:
        blips = np.full((len(self.partition.fold), self.model.decision.n_arms), np.nan)
        for training, folds in self.partition.scored(scheme).items():
            blips[self.partition.rows(folds)] = self.rules[label][training].scored_blips
        return blips

    def by_pair(self, label: str, name: Literal["assignment", "blips"]) -> Singles | None:
        """For each row, that of the rule learned without its fold and each other fold in turn.

        Shaped (rows, folds, arms). A row's own fold has the rule that scores it.
        """
        sets = self.partition.scored("other_folds")
        fits = [self.rules.get(label, {}).get(training) for training in sets]
        pairs = [fit.pairs for fit in fits if fit and fit.pairs]
        if not pairs:
            return None
        own = self.blips(label, "other_folds") if name == "blips" else self.assignment(label, sets)
        found = np.repeat(own.astype(np.float32)[:, None], len(sets), axis=1)
        for left_out, (training, each) in enumerate(zip(sets, pairs, strict=True)):
            rows, values = self.partition.rows(training), getattr(each, name)
            if not (made := ~np.isnan(values[:, 0])).all():
                rows, values = rows[made], values[made]
            found[rows, left_out] = values
        return found

    def step(self, label: str, scheme: Scheme) -> Step:
        return Step(
            self.nuisances[scheme],
            self.assignment(label, self.partition.scored(scheme)),
            label in self.model.observed_rules,
            self.by_pair(label, "assignment") if scheme == "other_folds" else None,
        )

    @classmethod
    def steadied(cls, repeats: Sequence[Self]) -> list[Self]:
        """One stage under several partitions, which now share one whole-sample rule."""
        if len(repeats) == 1:
            return list(repeats)
        whole = repeats[0].partition.everything
        steady = {
            label: learner.steady(
                [each.rules[label][whole] for each in repeats],
                [each.whole_samples[label] for each in repeats],
            )
            for learner in repeats[0].model.learners
            for label in learner.labels
        }

        def rules(stage: Self) -> dict[str, dict[Blocks, RuleFit]]:
            rows = stage.partition.rows(whole)
            return {
                label: stage.rules[label]
                | {whole: replace(fit, scored_blips=fit.scored_blips[rows])}
                for label, fit in steady.items()
            }

        return [replace(each, rules=rules(each), whole_samples={}) for each in repeats]


class BackwardLoop:
    """Making one plans the fits, and `run` makes each once."""

    def __init__(
        self,
        sample: Sample,
        partition: Partition,
        stages: Sequence[StageModel],
        schemes: Sequence[Scheme],
        with_pairs: bool = False,
    ) -> None:
        self.sample = sample
        self.partition = partition
        self.stages = stages
        self.schemes = schemes
        self.paired = set(partition.scored("other_folds")) if with_pairs else set()
        # Each training set, and the folds that it scores, which are the same under every scheme.
        self.scored: dict[Blocks, Blocks] = {partition.everything: ()}
        for scheme in schemes:
            self.scored |= partition.scored(scheme)
        # The sets of rows that each library is fitted on, for one response.
        self.planned = {
            (stage, role): list(plan_fits(partition, self._demands(stage, role, self.scored)))
            for stage in stages
            for role in stage.libraries
        }

    @property
    def n_tasks(self) -> int:
        """At least; an earlier stage is regressed again for each rule."""
        n_learners = sum(len(stage.learners) for stage in self.stages)
        return sum(map(len, self.planned.values())) + n_learners * len(self.scored)

    def run(
        self, labels: Sequence[str], runner: Runner, is_repeated: bool = False
    ) -> dict[str, list[StageFit]]:
        """Each rule's stages, in time order."""
        outcome = Response(self.sample.outcome.values, self.sample.outcome.values)
        # Every rule has the same response at the last stage, and its own before that.
        pending: dict[tuple[str, ...], Responses] = {
            tuple(labels): dict.fromkeys(self.scored, outcome)
        }
        fitted: dict[str, list[StageFit]] = {label: [] for label in labels}
        for stage in reversed(self.stages):
            shared = self._fit_probabilities(stage, runner)
            earlier: dict[tuple[str, ...], Responses] = {}
            for group, responses in pending.items():
                fits = self._regress(stage, responses, runner) | shared
                nuisances = StageNuisances(stage, self.sample, self.partition, responses, fits)
                fit = self._keep(nuisances, *self._learn(nuisances, group, runner, is_repeated))
                for label in group:
                    fitted[label].insert(0, fit)
                    if stage is not self.stages[0]:
                        earlier[label,] = self._pass_back(nuisances, fit, label)
            pending = earlier
        return fitted

    def scores(self, stages: Sequence[StageFit], label: str, scheme: Scheme) -> Scores:
        scored = self.partition.scored(scheme).values()
        folds = [self.partition.block_rows[fold] for folds in scored for fold in folds]
        return Scores(self.sample, [stage.step(label, scheme) for stage in stages], folds)

    def _demands(
        self, stage: StageModel, role: Role, sets: Iterable[Blocks]
    ) -> dict[Blocks, Demand]:
        partition, demands = self.partition, {}
        needs = [learner.needs for learner in stage.learners]
        keep_models = any(each.keeps(role) for each in needs)
        passes_back = stage is not self.stages[0]
        for training in sets:
            blocks = set(self.scored[training])
            for each in (each for each in needs if each.in_sample):
                blocks.update(partition.inner_blocks(training) if each.held_out else training)
            blocks.update(training if passes_back else ())
            if keep_models and role == "propensity":
                blocks.update(partition.everything)
            elif keep_models and not blocks:  # so that it is fitted; it predicts when it is asked
                blocks.add(training[0])
            must_weigh = bool(blocks) and len(stage.libraries[role]) > 1
            held_out = must_weigh or any(each.held_out for each in needs)
            inner_in_sample = any(each.in_sample and each.validation for each in needs)
            if blocks or held_out:
                demands[training] = Demand(
                    frozenset(blocks), held_out, inner_in_sample, keep_models
                )
        return demands

    def _fit(
        self,
        stage: StageModel,
        role: Role,
        response: Floats,
        n_classes: int,
        sets: Iterable[Blocks],
        runner: Runner,
    ) -> dict[Blocks, SuperLearner]:
        is_hazard = self.sample.outcome.follow_up is not None and role in HAZARDS
        job = (HazardRegression if is_hazard else Regression)(
            role,
            stage.libraries[role],
            response,
            n_classes,
            stage.decision,
            self.sample,
            self.partition,
        )
        demands = self._demands(stage, role, sets)
        return dict.fromkeys(demands, SuperLearner(job, demands, runner))

    def _fit_probabilities(
        self, stage: StageModel, runner: Runner
    ) -> dict[Role, dict[Blocks, SuperLearner]]:
        """Those that no rule affects. A hazard reads its own response from the follow-up."""
        decision = stage.decision
        classes: dict[Role, tuple[Floats, int]] = {
            "propensity": (decision.arm.astype(float), decision.n_arms),
            "missingness": (decision.seen.astype(float), 2),
            "censoring": (self.sample.outcome.values, 2),
            "competing": (self.sample.outcome.values, 2),
        }
        return {
            role: self._fit(stage, role, *classes[role], self.scored, runner)
            for role in classes
            if role in stage.libraries
        }

    def _regress(
        self, stage: StageModel, responses: Responses, runner: Runner
    ) -> dict[Role, dict[Blocks, SuperLearner]]:
        """Training sets that have the same response share their fits."""
        if "outcome" not in stage.libraries:
            return {}
        n_classes = 2 * (self.sample.outcome.is_binary and stage is self.stages[-1])
        fits: dict[Blocks, SuperLearner] = {}
        for response in dict.fromkeys(responses.values()):
            sets = [training for training, each in responses.items() if each is response]
            fits |= self._fit(stage, "outcome", response.values, n_classes, sets, runner)
        return {"outcome": fits}

    def _learn(
        self, nuisances: StageNuisances, labels: Sequence[str], runner: Runner, is_repeated: bool
    ) -> tuple[dict[str, dict[Blocks, RuleFit]], dict[str, TrainingSet]]:
        def training_set(learner: RuleLearner, training: Blocks) -> TrainingSet:
            scored, with_pairs = self.scored[training], training in self.paired
            return nuisances.training_set(training, learner.needs, scored, with_pairs)

        rules: dict[str, dict[Blocks, RuleFit]] = {}
        whole_samples: dict[str, TrainingSet] = {}
        for learner in nuisances.model.learners:
            if wanted := [label for label in learner.labels if label in labels]:
                tasks = ((learner, training_set(learner, each), wanted) for each in self.scored)
                found = dict(zip(self.scored, runner.map(_learn_rules, tasks), strict=True))
                rules |= {label: {t: fits[label] for t, fits in found.items()} for label in wanted}
                if is_repeated:
                    whole = training_set(learner, self.partition.everything)
                    whole_samples |= dict.fromkeys(wanted, whole)
        return rules, whole_samples

    def _keep(
        self,
        nuisances: StageNuisances,
        rules: dict[str, dict[Blocks, RuleFit]],
        whole_samples: dict[str, TrainingSet],
    ) -> StageFit:
        ensembles = {
            role: {training: fit.ensembles[training] for training, fit in fits.items()}
            for role, fits in nuisances.fits.items()
        }
        by_scheme = {scheme: nuisances.under(scheme) for scheme in self.schemes}
        return StageFit(nuisances.model, self.partition, by_scheme, ensembles, rules, whole_samples)

    def _pass_back(self, nuisances: StageNuisances, fit: StageFit, label: str) -> Responses:
        """Each training set's response for the stage before, from that set's own fits and rule."""
        responses, as_observed = {}, label in fit.model.observed_rules
        for training, later in nuisances.responses.items():
            rows = self.partition.rows(training)
            fitted = nuisances.on(training, own(training, training))
            step = Step(fitted, fit.assignment(label, {training: training})[rows], as_observed)
            values, doubly_robust = np.full((2, len(self.sample)), np.nan)
            values[rows] = step.pass_back(fitted.prediction, later.values[rows])
            doubly_robust[rows] = step.doubly_robust(later.doubly_robust[rows])
            responses[training] = Response(values, doubly_robust)
        return responses


def _learn_rules(
    learner: RuleLearner, training: TrainingSet, labels: Sequence[str]
) -> dict[str, RuleFit]:
    """A function, so that the learner travels to a worker as an argument."""
    return learner.learn(training, labels)
