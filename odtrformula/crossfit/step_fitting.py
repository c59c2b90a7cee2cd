"""Plan the fits of one step on one partition, and make each of them once.

The probabilities of treatment and of being seen do not depend on the rule, so all rules share them.
The outcome regression's response depends on what a rule does at later steps, so it is fitted once
for each group of rules that agree on those.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import product

import numpy as np

from odtrformula.core.arrays import Floats
from odtrformula.core.sample import Sample, Step
from odtrformula.crossfit.candidates import Role
from odtrformula.crossfit.hazards import HazardRegression
from odtrformula.crossfit.nuisances import NuisanceFits, StepInputs
from odtrformula.crossfit.partition import Blocks, Partition
from odtrformula.crossfit.regression import Regression
from odtrformula.crossfit.responses import Response, TrainingFits
from odtrformula.crossfit.runner import Runner
from odtrformula.crossfit.step_fit import StepFit
from odtrformula.crossfit.super_learner import Demand, SuperLearner, plan_fits
from odtrformula.crossfit.training import ResponseKind, RuleFit, RuleLearner, TrainingSet
from odtrformula.estimators.scores import Scheme

Group = tuple[str, ...]  # rules that are the same at every later step, so share a response
Responses = Mapping[str, Mapping[Blocks, Response]]  # by rule and training set
Fits = dict[Role, dict[Blocks, SuperLearner]]


@dataclass(frozen=True, eq=False)
class Position:
    """What one step needs to know about the steps before it and after it."""

    step: Step  # the whole study's, with all its rows
    groups: Sequence[Group]
    is_final: bool  # whether nobody at risk has a later step, so that the response is the outcome
    # By rule, the kinds of response that earlier steps learn from. It is None at the first step.
    passes_back: Mapping[str, frozenset[ResponseKind]] | None
    cost_scales: Mapping[str, float]  # by rule, the most that later treatments can cost


@dataclass(frozen=True, eq=False)
class StepFitter:
    """Fits one step on one partition. Its properties describe that work without doing any."""

    model: StepInputs
    position: Position
    partition: Partition  # of those at risk at the step
    schemes: Sequence[Scheme]
    with_pairs: bool

    @cached_property
    def scored(self) -> dict[Blocks, Blocks]:
        """Each training set of any scheme, and the folds that it scores.

        The whole sample is always among them, because its rule is the one that the user receives.
        """
        scored: dict[Blocks, Blocks] = {self.partition.everything: ()}
        for scheme in self.schemes:
            scored |= self.partition.scored(scheme)
        return scored

    @cached_property
    def paired(self) -> set[Blocks]:
        """The training sets whose learners must also give `PairRules`."""
        return set(self.partition.scored("other_folds")) if self.with_pairs else set()

    @cached_property
    def planned(self) -> dict[Role, list[Blocks]]:
        """The sets of rows that each library will be fitted on, with an entry for every fit."""
        planned: dict[Role, list[Blocks]] = {role: [] for role in self.model.libraries}
        for role in planned:
            groups = self.position.groups if role == "outcome" else [self._labels]
            for group, sets in product(groups, self._sharing_sets(role)):
                fits = plan_fits(self.partition, self._demands(role, group, sets))
                planned[role] += fits
                if role == "outcome" and self._cost_scale(group):
                    planned[role] += fits  # the same library also fits the later costs
        return planned

    @property
    def n_tasks(self) -> int:
        """The number of tasks that `fit` will give the runner, for the progress bar."""
        n_learners = sum(len(self.model.needs(group)) for group in self.position.groups)
        return sum(map(len, self.planned.values())) + n_learners * len(self.scored)

    def fit(
        self, responses: Responses, runner: Runner, is_repeated: bool
    ) -> dict[Group, tuple[StepFit, list[TrainingFits]]]:
        """Fit the nuisances and learn the rules, given what the later steps passed back.

        Each group of rules gets its `StepFit`, and the `TrainingFits` from which each training set
        will pass a response back. The first step has none of those. With `is_repeated`, the fit
        also keeps what is needed to average its rules with those of other partitions.
        """
        probabilities, found = self._fit_probabilities(runner), {}
        for group in self.position.groups:
            fits = self._fit_outcome(group, responses, probabilities, runner) | probabilities
            nuisances = NuisanceFits(self.model, self.partition, fits, self._cost_scale(group))
            learned = self._learn(nuisances, group, responses, runner, is_repeated)
            ensembles = {
                role: {training: fit.ensembles[training] for training, fit in each.items()}
                for role, each in fits.items()
            }
            by_scheme = {scheme: nuisances.for_scheme(scheme) for scheme in self.schemes}
            sets = () if self.position.passes_back is None else self.scored
            rows, kinds = self.position.step.rows, self._kinds(group)
            step_fit = StepFit(self.model, self.partition, by_scheme, ensembles, *learned)
            found[group] = step_fit, [TrainingFits.of(nuisances, t, rows, kinds) for t in sets]
        return found

    @property
    def _labels(self) -> Group:
        return tuple(label for group in self.position.groups for label in group)

    def _kinds(self, group: Group) -> set[ResponseKind]:
        """Return the kinds of response that these rules must pass back."""
        wanted = self.position.passes_back or {}
        return {kind for label in group for kind in wanted.get(label, ())}

    def _cost_scale(self, group: Group) -> float:
        """Return the most that later treatments can cost. It is zero if no cost need be fitted."""
        return 0.0 if self.position.is_final else self.position.cost_scales[group[0]]

    def _sharing_sets(self, role: Role) -> list[Iterable[Blocks]]:
        """Group the training sets that have the same response, and so can share inner fits.

        Before the final step, each set's outcome regression has a response from its own later fits.
        Any weights for censoring are its own too.
        """
        is_weighted = self.model.sample.outcome.is_weighted_for_censoring
        is_shared = role != "outcome" or (self.position.is_final and not is_weighted)
        return [self.scored] if is_shared else [[training] for training in self.scored]

    def _demands(self, role: Role, group: Group, sets: Iterable[Blocks]) -> dict[Blocks, Demand]:
        """Say what each training set must predict: to score folds, learn rules and pass back."""
        partition, needs, demands = self.partition, self.model.needs(group), {}
        keep = any(each.keeps(role) for each in needs)
        passes_held_out = any(kind != "in_sample" for kind in self._kinds(group))
        wants_held_out = passes_held_out or any(each.held_out for each in needs)
        inner_in_sample = any(each.in_sample and each.validation for each in needs)
        outcome, is_ensemble = self.model.sample.outcome, len(self.model.libraries[role]) > 1
        # A baseline hazard is estimated from the rates of the training set's own rows.
        has_baseline = outcome.has_exact_hazards and role in outcome.hazards
        for training in sets:
            blocks = set(self.scored[training])
            if has_baseline and (outcome.is_weighted_for_censoring or (blocks and not is_ensemble)):
                blocks.update(training)
            for each in needs:
                if each.in_sample:
                    blocks.update(partition.inner_blocks(training) if each.held_out else training)
            if self.position.passes_back is not None:
                blocks.update(training)
            if keep and role == "propensity":
                blocks.update(partition.everything)
            elif keep and not blocks:  # a set that predicts nothing would not be fitted
                blocks.add(training[0])
            # An ensemble of several learners needs held-out predictions to choose its weights.
            held_out = wants_held_out or (bool(blocks) and is_ensemble)
            if blocks or held_out:
                demands[training] = Demand(frozenset(blocks), held_out, inner_in_sample, keep)
        return demands

    def _fit(
        self,
        role: Role,
        response: Floats,
        sample: Sample,
        demands: Mapping[Blocks, Demand],
        runner: Runner,
    ) -> dict[Blocks, SuperLearner]:
        """Fit one SuperLearner, and file it under each of the training sets that share it."""
        # The response has two classes unless its role says otherwise. Zero means a numeric one.
        n_classes = 2
        if role == "propensity":
            n_classes = self.model.step.n_arms
        elif role in ("outcome", "cost") and not sample.outcome.is_binary:
            n_classes = 0
        libraries = self.model.libraries
        library = libraries["outcome"].without_family() if role == "cost" else libraries[role]
        kind = HazardRegression if role in sample.outcome.hazards else Regression
        job = kind(role, library, response, n_classes, sample, self.partition)
        return dict.fromkeys(demands, SuperLearner(job, demands, runner))

    def _chosen_arms(self) -> Floats:
        """Return each person's arm, as the response that the propensity is fitted to.

        It is NaN for those with one arm on offer, who would distort the others' propensities.
        They stay in if some fit would otherwise lack an arm.
        """
        step, offered = self.model.step, self.model.offered
        if offered is not None:
            chosen = np.where(offered.sum(axis=1) > 1, step.arm, np.nan)
            fits = (chosen[self.partition.rows(each)] for each in self.planned["propensity"])
            if all(np.isin(range(step.n_arms), arms).all() for arms in fits):
                return chosen
        return step.arm.astype(float)

    def _fit_probabilities(self, runner: Runner) -> Fits:
        """Fit the nuisances that no rule affects: all but the outcome's and the cost's."""
        step, sample = self.model.step, self.model.sample
        responses: dict[Role, Floats] = {
            "propensity": self._chosen_arms(),
            "missingness": step.seen.astype(float),
            # A hazard takes its hits from the follow-up. These only say that all rows are usable.
            "censoring": sample.outcome.filled,
            "competing": sample.outcome.filled,
        }
        return {
            role: self._fit(role, y, sample, self._demands(role, self._labels, self.scored), runner)
            for role, y in responses.items()
            if role in self.model.libraries
        }

    def _fit_outcome(
        self, group: Group, responses: Responses, probabilities: Fits, runner: Runner
    ) -> Fits:
        """Fit one group's outcome regression, and that of its later costs if it has any."""
        if "outcome" not in self.model.libraries:  # IPTW alone needs none
            return {}
        step, scale = self.position.step, self._cost_scale(group)
        fits: Fits = {"outcome": {}, "cost": {}} if scale else {"outcome": {}}
        for sets in self._sharing_sets("outcome"):
            training, sample = next(iter(sets)), self.model.sample
            response = responses[group[0]][training]  # these rules and sets all share it
            if not (demands := self._demands("outcome", group, sets)):
                continue
            if sample.outcome.is_weighted_for_censoring:
                censoring = NuisanceFits(self.model, self.partition, probabilities)
                sample = censoring.weighted_for_censoring(training)
            values = step.of(response.values)
            fits["outcome"] |= self._fit("outcome", values, sample, demands, runner)
            if scale and response.cost is not None:
                # As a share from 0 to 1, the cost suits the outcome's library even if it is binary.
                shares = np.clip(step.of(response.cost) / scale, 0, 1)
                fits["cost"] |= self._fit("cost", shares, sample, demands, runner)
        return fits

    def _learn(
        self,
        nuisances: NuisanceFits,
        group: Group,
        responses: Responses,
        runner: Runner,
        is_repeated: bool,
    ) -> tuple[dict[str, dict[Blocks, RuleFit]], dict[str, TrainingSet]]:
        """Learn the group's rules in every training set.

        The result has each rule's fits and, if `is_repeated`, its training set of the whole sample.
        """

        def training_set(learner: RuleLearner, label: str, training: Blocks) -> TrainingSet:
            corrected = responses[label][training].corrected
            response = self.position.step.of(corrected[learner.needs.response])
            scored, with_pairs = self.scored[training], training in self.paired
            return nuisances.training_set(training, response, learner.needs, scored, with_pairs)

        rules = dict(self.model.shared_rules)
        whole_samples: dict[str, TrainingSet] = {}
        for learner in self.model.learners:
            if wanted := [label for label in learner.labels if label in group]:
                # These are generators, so that a training set is built only when its turn comes.
                sets = (training_set(learner, wanted[0], each) for each in self.scored)
                tasks = ((learner, each, wanted) for each in sets)
                found = dict(zip(self.scored, runner.map(learn_rules, tasks), strict=True))
                rules |= {label: {t: fits[label] for t, fits in found.items()} for label in wanted}
                if is_repeated:
                    whole = training_set(learner, wanted[0], self.partition.everything)
                    whole_samples |= dict.fromkeys(wanted, whole)
        return rules, whole_samples


def learn_rules(
    learner: RuleLearner, training: TrainingSet, labels: Sequence[str]
) -> dict[str, RuleFit]:
    """Call a learner. This is a function so that the learner travels to a worker as an argument."""
    return learner.learn(training, labels)
