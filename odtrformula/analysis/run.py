"""Fit a study and its rules on each partition into folds, and pool the estimates."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from odtrformula.analysis import notes
from odtrformula.analysis.folds import (
    check_kept_fits,
    check_stored_predictions,
    check_training_sets,
    read_folds,
)
from odtrformula.analysis.repeats import automatic_repeats
from odtrformula.analysis.request import Request
from odtrformula.compiler.compile import CompiledStudy
from odtrformula.core.arrays import Label
from odtrformula.core.sample import Sample
from odtrformula.core.seeds import SEED_STREAMS
from odtrformula.crossfit.backward import BackwardLoop, FitsByRule, run_backward, scores_of
from odtrformula.crossfit.nuisances import StepInputs
from odtrformula.crossfit.partition import Partition
from odtrformula.crossfit.runner import Runner, progress_bar, single_thread
from odtrformula.crossfit.step_fit import StepFit
from odtrformula.errors import OdtrError, at_stage, warn
from odtrformula.estimators import registry
from odtrformula.estimators.registry import Targeting, Variance
from odtrformula.estimators.scores import Scheme, Scores
from odtrformula.estimators.values import suits_fold_targeting
from odtrformula.estimators.variance import Estimates
from odtrformula.inference.datasets import Variables
from odtrformula.policies.ensemble_learning import EnsembleLearner
from odtrformula.rules.plans import arm_costs, rule_learners
from odtrformula.rules.regimes import Resolved
from odtrformula.rules.resolve import Known

_SPARE_DRAWS = 20  # how many unusable partitions are drawn again before giving up


@dataclass(frozen=True)
class Run:
    """The fits on one partition, and the scores that the estimators work from."""

    partition: Partition
    fits: FitsByRule
    scores: dict[Scheme, list[Scores]]  # with an entry for each rule

    @classmethod
    def of(
        cls, sample: Sample, partition: Partition, fits: FitsByRule, schemes: Sequence[Scheme]
    ) -> Self:
        """Turn one partition's fits into each rule's scores, under each scheme."""
        scores = {
            scheme: [scores_of(sample, partition, fits[label], label, scheme) for label in fits]
            for scheme in schemes
        }
        return cls(partition, fits, scores)


@dataclass(frozen=True)
class Pooled:
    """Every partition's run, the estimates averaged over them, and the warnings about those.

    `targeting` and `variance` are the methods that were used, which the request may have left open.
    """

    runs: list[Run]
    fold_labels: list[Label]
    targeting: Targeting
    variance: Variance
    estimates: Estimates
    notes: list[str]
    variables: Variables = field(default_factory=dict)  # any that only this kind of study has

    @property
    def schemes(self) -> list[list[Scheme]]:
        """Those that each partition was scored under."""
        return [list(each.scores) for each in self.runs]

    def repeats(self, label: str, step: int) -> list[StepFit]:
        """Return one rule's fit of one step on each partition."""
        return [each.fits[label][step] for each in self.runs]


def run(compiled: CompiledStudy, rules: Resolved, request: Request) -> Pooled:
    """Learn the rules that need learning, and estimate every rule's value, on one data set.

    This is the centre of a fit. `analyse` calls it once the rules are resolved, and `assemble`
    turns its result into the dataset. It goes in four parts.

    1. Plan. Each step becomes `StepInputs`, and a `BackwardLoop` lays out the fits on the first
       partition. Their size decides how many more partitions are drawn. Whatever can be refused is
       refused here, before any fitting.
    2. Fit. `run_backward` fits the nuisances and learns the rules, from the last step to the first.
    3. Estimate. The fits become `Scores`. Each estimator is computed on each partition, and the
       results are averaged over partitions.
    4. Check. The warnings about the fits and the estimates are collected, for the caller to issue.
    """
    study, labels = compiled.study, list(rules)
    inputs = [_step_inputs(compiled, rules, at, request) for at in range(len(compiled.steps))]
    fold, fold_labels = read_folds(request.folds, study, request.seed)
    warn(notes.before_planning(inputs, len(fold_labels)))
    has_learned = any(each.learners for each in inputs)
    with_pairs = needs_pairs(request, has_learned) and len(fold_labels) > 2
    for step_inputs in inputs:
        check_stored_predictions(step_inputs, len(fold_labels))
    partition = Partition(fold, study.sample, request.seed)
    first = BackwardLoop(study.sample, partition, inputs, labels, request.schemes, with_pairs)
    check_training_sets(first, compiled)
    n_repeats = request.repeats or max(automatic_repeats(first) // request.n_imputations, 1)
    check_kept_fits(first, n_repeats * request.n_imputations)
    loops = [first, *_later_loops(first, n_repeats - 1, compiled, request)]
    warn(notes.before_fitting(loops))

    n_tasks = sum(fitter.n_tasks for loop in loops for fitter in loop.fitters)
    with single_thread(), progress_bar(n_tasks, request.progressbar, "fit") as bar:
        runner = Runner(request.n_jobs, bar, threads=all(map(_releases_gil, inputs)))
        runs = [
            Run.of(study.sample, loop.partition, fits, loop.schemes)
            for loop, fits in zip(loops, run_backward(loops, runner), strict=True)
        ]
        found = [
            *_fit_notes(compiled, rules, first, runs),
            *notes.about_offers(compiled, rules, runs[0].scores),
            *notes.about_followers(compiled, labels, runs[0].scores),
        ]
        return pool(runs, fold_labels, request, has_learned, found)


def needs_pairs(request: Request, has_learned: bool) -> bool:
    """A learned rule's corrected variance needs that rule learned without each pair of folds."""
    return has_learned and request.variance == "corrected" and "other_folds" in request.schemes


def pool(
    runs: list[Run], fold_labels: list[Label], request: Request, has_learned: bool, found: list[str]
) -> Pooled:
    """Estimate on each partition and average. Warnings about that are added to those `found`."""
    scores, labels = [each.scores for each in runs], list(runs[0].fits)
    targeting = request.targeting or _targeting(runs)
    estimates, checks = registry.estimate_repeats(scores, request.estimators, targeting)
    found += notes.about_estimates(labels, scores[0], estimates, checks)
    if "earlier_folds" in scores[0] and not request.folds_drawn:
        found += notes.about_burn_in(scores[0]["earlier_folds"][0], runs[0].partition)
    if (variance := request.variance) == "paper":
        estimates = estimates.with_wald_intervals()
    if needs_pairs(request, has_learned) and len(fold_labels) == 2:
        variance = "paper"
        found.append(notes.TWO_FOLDS)
    return Pooled(runs, fold_labels, targeting, variance, estimates, found)


def _fit_notes(
    compiled: CompiledStudy, rules: Resolved, loop: BackwardLoop, runs: list[Run]
) -> Iterator[str]:
    """Yield the warnings about each step's fits, naming its stage."""
    for at, (model, fitter) in enumerate(zip(compiled.steps, loop.fitters, strict=True)):
        groups = [[each.fits[group[0]][at] for each in runs] for group in fitter.position.groups]
        found = notes.about_fits(groups, {label: each[at] for label, each in rules.items()})
        yield from at_stage(model.stage_name, found)


def _later_loops(
    first: BackwardLoop, n_loops: int, compiled: CompiledStudy, request: Request
) -> Iterator[BackwardLoop]:
    """Yield loops like `first` on newly drawn partitions.

    Clusters can happen to leave a training set without some arm, and such a partition is drawn
    again. If that keeps happening, `repeats="auto"` makes do with fewer, and a given count is
    refused.
    """
    # The online estimator uses the first partition alone.
    schemes, n_refused = [each for each in request.schemes if each != "earlier_folds"], 0
    seeds, study = np.random.default_rng([request.seed, SEED_STREAMS["repeats"]]), compiled.study
    while n_loops:
        seed = int(seeds.integers(2**62))
        partition = Partition(read_folds(request.folds, study, seed)[0], study.sample, seed)
        loop = replace(first, partition=partition, schemes=schemes)
        try:
            check_training_sets(loop, compiled)
        except OdtrError:
            n_refused += 1
            if n_refused <= _SPARE_DRAWS:
                continue
            if request.repeats:
                raise
            return
        n_loops -= 1
        yield loop


def _targeting(runs: list[Run]) -> Targeting:
    """Choose between targeting each fold and targeting once, where the user did not.

    One choice serves every rule and partition. If two rules were targeted differently, what they
    share would not cancel in their contrast.
    """
    folded = (each.scores["other_folds"] for each in runs if "other_folds" in each.scores)
    return "fold" if all(map(suits_fold_targeting, folded)) else "pooled"


def _releases_gil(model: StepInputs) -> bool:
    """Say whether all of a step's learners release the GIL, so that threads can run them."""
    libraries = list(model.libraries.values())
    libraries += [each.library for each in model.learners if isinstance(each, EnsembleLearner)]
    return all(each.traits.releases_gil for library in libraries for each in library.candidates)


def _step_inputs(compiled: CompiledStudy, rules: Resolved, at: int, request: Request) -> StepInputs:
    """Turn the step at position `at`, and what each rule does there, into arrays and learners."""
    model, own = compiled.steps[at], {label: each[at] for label, each in rules.items()}
    known = {label: rule for label, rule in own.items() if isinstance(rule, Known)}
    plans = [rule for rule in own.values() if not isinstance(rule, Known)]
    regressions, offers = dict(model.regressions), model.binding_offers
    # IPTW alone needs no outcome regression, unless a rule is learned or the outcome is censored.
    all_known = all(isinstance(rule, Known) for each in rules.values() for rule in each)
    if all_known and request.estimators == ("iptw",) and not model.study.sample.outcome.hazards:
        del regressions["outcome"]
    sign = 1 if model.spec.direction == "higher" else -1
    costs = {plan.label: arm_costs(plan.spec.cost, model.study.arms, "") for plan in plans}
    return StepInputs(
        model.study.sample,
        {role: each.library.on(model.study) for role, each in regressions.items()},
        model.known_propensity,
        model.spec.propensity_bound,
        {label: rule.assignment for label, rule in known.items()},
        {label: True for label, rule in known.items() if rule.is_observed},
        rule_learners(plans, model),
        {label: sign * each for label, each in costs.items() if each.any()},
        offers(model.study.table) if offers else None,
    )
