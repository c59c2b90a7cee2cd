"""Plan one stage's fits on one partition, and make each once."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from odtrformula.core.arrays import Floats, Ints
from odtrformula.crossfit.candidates import Role
from odtrformula.crossfit.hazards import HazardRegression
from odtrformula.crossfit.nuisances import NuisanceFits, StepInputs
from odtrformula.crossfit.partition import Blocks, Partition
from odtrformula.crossfit.regression import Regression
from odtrformula.crossfit.responses import OwnFits, Response
from odtrformula.crossfit.runner import Runner
from odtrformula.crossfit.step_fit import StepFit
from odtrformula.crossfit.super_learner import Demand, SuperLearner, plan_fits
from odtrformula.crossfit.training import ResponseKind, RuleFit, RuleLearner, TrainingSet
from odtrformula.estimators.scores import Scheme

Group = tuple[str, ...]  # rules that are the same at every later stage, so share a response
Responses = Mapping[str, Mapping[Blocks, Response]]  # by rule and training set
Fits = dict[Role, dict[Blocks, SuperLearner]]


@dataclass(frozen=True, eq=False)
class Position:
    """Where a stage stands among the others."""

    rows: Ints  # those who face it
    groups: Sequence[Group]
    is_final: bool  # nobody who faces it faces another
    # By rule, what its learners at earlier stages want. None at the first stage.
    passes_back: Mapping[str, frozenset[ResponseKind]] | None
    cost_scales: Mapping[str, float]  # by rule, the most that later stages can take off the outcome


@dataclass(frozen=True, eq=False)
class StepFitter:
    model: StepInputs
    place: Position
    partition: Partition  # of the stage's own rows
    schemes: Sequence[Scheme]
    with_pairs: bool

    @cached_property
    def scored(self) -> dict[Blocks, Blocks]:
        """Each training set, and the folds that it scores, which are the same in every scheme."""
        scored: dict[Blocks, Blocks] = {self.partition.everything: ()}
        for scheme in self.schemes:
            scored |= self.partition.scored(scheme)
        return scored

    @cached_property
    def paired(self) -> set[Blocks]:
        return set(self.partition.scored("other_folds")) if self.with_pairs else set()

    @cached_property
    def planned(self) -> dict[Role, list[Blocks]]:
        """The sets of rows that each library is fitted on, as often as it is."""
        planned: dict[Role, list[Blocks]] = {role: [] for role in self.model.libraries}
        for role, sets in planned.items():
            for group in self.place.groups if role == "outcome" else [self._labels]:
                for shared in self._sharing_sets(role):
                    found = list(plan_fits(self.partition, self._demands(role, group, shared)))
                    sets += found * (1 + (role == "outcome" and bool(self._cost_scale(group))))
        return planned

    @property
    def n_tasks(self) -> int:
        n_learners = sum(len(self.model.needs(group)) for group in self.place.groups)
        return sum(map(len, self.planned.values())) + n_learners * len(self.scored)

    def fit(
        self, responses: Responses, runner: Runner, is_repeated: bool
    ) -> dict[Group, tuple[StepFit, dict[Blocks, OwnFits]]]:
        probabilities, found = self._fit_probabilities(runner), {}
        for group in self.place.groups:
            fits = self._regress(group, responses[group[0]], runner) | probabilities
            nuisances = NuisanceFits(self.model, self.partition, fits, self._cost_scale(group))
            learned = self._learn(nuisances, group, responses, runner, is_repeated)
            ensembles = {
                role: {training: fit.ensembles[training] for training, fit in each.items()}
                for role, each in fits.items()
            }
            by_scheme = {scheme: nuisances.under(scheme) for scheme in self.schemes}
            sets = () if self.place.passes_back is None else self.scored
            found[group] = (
                StepFit(self.model, self.partition, by_scheme, ensembles, *learned),
                {each: OwnFits.of(nuisances, each, self._kinds(group)) for each in sets},
            )
        return found

    @property
    def _labels(self) -> Group:
        return tuple(label for group in self.place.groups for label in group)

    def _kinds(self, group: Group) -> set[ResponseKind]:
        wanted = self.place.passes_back or {}
        return {kind for label in group for kind in wanted.get(label, ())}

    def _cost_scale(self, group: Group) -> float:
        return 0.0 if self.place.is_final else self.place.cost_scales[group[0]]

    def _sharing_sets(self, role: Role) -> list[Iterable[Blocks]]:
        """Training sets share inner fits unless each has its own response, from its later fits."""
        is_shared = self.place.is_final or role != "outcome"
        return [self.scored] if is_shared else [[training] for training in self.scored]

    def _demands(self, role: Role, group: Group, sets: Iterable[Blocks]) -> dict[Blocks, Demand]:
        partition, needs, demands = self.partition, self.model.needs(group), {}
        keep_models = any(each.keeps(role) for each in needs)
        is_held_out = any(each.held_out for each in needs) or bool(
            self._kinds(group) - {"in_sample"}
        )
        inner_in_sample = any(each.in_sample and each.validation for each in needs)
        for training in sets:
            blocks = set(self.scored[training])
            for each in (each for each in needs if each.in_sample):
                blocks.update(partition.inner_blocks(training) if each.held_out else training)
            blocks.update(() if self.place.passes_back is None else training)
            if keep_models and role == "propensity":
                blocks.update(partition.everything)
            elif keep_models and not blocks:  # so that it is fitted; it predicts when it is asked
                blocks.add(training[0])
            held_out = is_held_out or (bool(blocks) and len(self.model.libraries[role]) > 1)
            if blocks or held_out:
                demands[training] = Demand(
                    frozenset(blocks), held_out, inner_in_sample, keep_models
                )
        return demands

    def _fit(
        self,
        role: Role,
        response: Floats,
        n_classes: int,
        demands: Mapping[Blocks, Demand],
        runner: Runner,
    ) -> dict[Blocks, SuperLearner]:
        model = self.model
        is_hazard = role in model.sample.outcome.hazards
        library = (
            model.libraries["outcome"].without_family() if role == "cost" else model.libraries[role]
        )
        job = (HazardRegression if is_hazard else Regression)(
            role, library, response, n_classes, model.sample, self.partition
        )
        return dict.fromkeys(demands, SuperLearner(job, demands, runner))

    def _chosen_arms(self) -> Floats:
        """NaN for those with one arm on offer, who would distort the others' propensities.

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
        """Those that no rule affects. A hazard reads its own response from the follow-up."""
        decision, outcome = self.model.step, self.model.sample.outcome
        classes: dict[Role, tuple[Floats, int]] = {
            "propensity": (self._chosen_arms(), decision.n_arms),
            "missingness": (decision.seen.astype(float), 2),
            "censoring": (outcome.values, 2),
            "competing": (outcome.values, 2),
        }
        return {
            role: self._fit(role, *each, self._demands(role, self._labels, self.scored), runner)
            for role, each in classes.items()
            if role in self.model.libraries
        }

    def _regress(self, group: Group, responses: Mapping[Blocks, Response], runner: Runner) -> Fits:
        if "outcome" not in self.model.libraries:
            return {}
        n_classes, scale = 2 * self.model.sample.outcome.is_binary, self._cost_scale(group)
        fits: Fits = {"outcome": {}, "cost": {}} if scale else {"outcome": {}}
        for sets in self._sharing_sets("outcome"):
            response = responses[next(iter(sets))]
            demands, values = self._demands("outcome", group, sets), self._own(response.values)
            fits["outcome"] |= self._fit("outcome", values, n_classes, demands, runner)
            if scale and response.cost is not None:
                shares = np.clip(self._own(response.cost) / scale, 0, 1)
                fits["cost"] |= self._fit("cost", shares, n_classes, demands, runner)
        return fits

    def _own(self, values: Floats) -> Floats:
        return values if len(values) == len(self.place.rows) else values[self.place.rows]

    def _learn(
        self,
        nuisances: NuisanceFits,
        group: Group,
        responses: Responses,
        runner: Runner,
        is_repeated: bool,
    ) -> tuple[dict[str, dict[Blocks, RuleFit]], dict[str, TrainingSet]]:
        def training_set(learner: RuleLearner, label: str, training: Blocks) -> TrainingSet:
            response = self._own(responses[label][training].corrected[learner.needs.response])
            scored, with_pairs = self.scored[training], training in self.paired
            return nuisances.training_set(training, response, learner.needs, scored, with_pairs)

        rules: dict[str, dict[Blocks, RuleFit]] = {}
        whole_samples: dict[str, TrainingSet] = {}
        for learner in self.model.learners:
            if wanted := [label for label in learner.labels if label in group]:
                sets = (training_set(learner, wanted[0], each) for each in self.scored)
                tasks = ((learner, each, wanted) for each in sets)
                found = dict(zip(self.scored, runner.map(_learn_rules, tasks), strict=True))
                rules |= {label: {t: fits[label] for t, fits in found.items()} for label in wanted}
                if is_repeated:
                    whole = training_set(learner, wanted[0], self.partition.everything)
                    whole_samples |= dict.fromkeys(wanted, whole)
        return rules, whole_samples


def _learn_rules(
    learner: RuleLearner, training: TrainingSet, labels: Sequence[str]
) -> dict[str, RuleFit]:
    """A function, so that the learner travels to a worker as an argument."""
    return learner.learn(training, labels)
