"""Run a study and its rules on each partition, and pool what they give."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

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
from odtrformula.compiler.model import CompiledModel
from odtrformula.core.arrays import Label
from odtrformula.crossfit.backward import BackwardLoop, Fitted, run_backward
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
from odtrformula.policies.ensemble_learning import EnsembleLearner
from odtrformula.rules.plans import Plan, arm_costs, rule_learners
from odtrformula.rules.regimes import Resolved
from odtrformula.rules.resolve import Known

_USER = 5  # the stack level of the call to `Model.fit`
_REPEAT_STREAM = 6
_SPARE_DRAWS = 20


@dataclass(frozen=True)
class Run:
    """One partition."""

    partition: Partition
    fits: Fitted
    scores: dict[Scheme, list[Scores]]  # by rule


@dataclass(frozen=True)
class Pooled:
    runs: list[Run]
    fold_labels: list[Label]
    targeting: Targeting
    variance: Variance
    estimates: Estimates
    notes: list[str]

    def repeats(self, label: str, step: int) -> list[StepFit]:
        return [each.fits[label][step] for each in self.runs]


def run(compiled: CompiledStudy, rules: Resolved, request: Request) -> Pooled:
    study, labels, models = compiled.study, list(rules), _stage_models(compiled, rules, request)
    fold, fold_labels = read_folds(request.folds, study, request.seed)
    warn(notes.before_planning(models, len(fold_labels)), _USER)
    is_learned = any(model.learners for model in models)
    wants_pairs = (
        request.variance == "corrected" and "other_folds" in request.schemes and is_learned
    )
    with_pairs = wants_pairs and len(fold_labels) > 2
    for model in models:
        check_stored_predictions(model, len(fold_labels))
    partition = Partition(fold, study.sample, request.seed)
    first = BackwardLoop(study.sample, partition, models, labels, request.schemes, with_pairs)
    check_training_sets(first, compiled)
    n_repeats = request.repeats or max(automatic_repeats(first) // request.n_imputations, 1)
    check_kept_fits(first, n_repeats * request.n_imputations)
    loops = [first, *_later_loops(first, n_repeats - 1, compiled, request)]
    warn(notes.before_fitting(loops), _USER)

    n_tasks = sum(stage.n_tasks for loop in loops for stage in loop.stages)
    with single_thread(), progress_bar(n_tasks, request.progressbar, "fit") as bar:
        runner = Runner(request.n_jobs, bar, all(map(_is_all_default, models)))
        runs = [
            Run(
                loop.partition,
                fits,
                {s: [loop.scores(fits[at], at, s) for at in labels] for s in loop.schemes},
            )
            for loop, fits in zip(loops, run_backward(loops, runner), strict=True)
        ]
        scores = [each.scores for each in runs]
        targeting = request.targeting or _targeting(runs)
        estimates, checks = registry.estimate_repeats(scores, request.estimators, targeting)
    lacks_pairs = wants_pairs and not with_pairs
    found = [
        *_fit_notes(compiled, rules, first, runs),
        *notes.about_offers(compiled, rules, scores[0]),
        *notes.about_followers(compiled, labels, scores[0]),
        *notes.about_estimates(labels, scores[0], estimates, checks),
        *notes.about_burn_in(first, request.folds_drawn),
        *[notes.TWO_FOLDS] * lacks_pairs,
    ]
    variance = "paper" if lacks_pairs else request.variance
    return Pooled(runs, fold_labels, targeting, variance, estimates, found)


def _fit_notes(
    compiled: CompiledStudy, rules: Resolved, loop: BackwardLoop, runs: list[Run]
) -> Iterator[str]:
    for at, (model, stage) in enumerate(zip(compiled.steps, loop.stages, strict=True)):
        groups = [[each.fits[group[0]][at] for each in runs] for group in stage.place.groups]
        found = notes.about_fits(groups, {label: each[at] for label, each in rules.items()})
        yield from at_stage(model.stage_name, found)


def _later_loops(
    first: BackwardLoop, n_loops: int, compiled: CompiledStudy, request: Request
) -> Iterator[BackwardLoop]:
    """On new folds. Where clusters happen to leave a training set without an arm, draw again."""
    schemes, n_refused = [each for each in request.schemes if each != "earlier_folds"], 0
    seeds, study = np.random.default_rng([request.seed, _REPEAT_STREAM]), compiled.study
    models = [stage.model for stage in first.stages]
    while n_loops:
        seed = int(seeds.integers(2**62))
        partition = Partition(read_folds(request.folds, study, seed)[0], study.sample, seed)
        loop = BackwardLoop(
            study.sample, partition, models, first.labels, schemes, first.with_pairs
        )
        try:
            check_training_sets(loop, compiled)
        except OdtrError:
            if (n_refused := n_refused + 1) <= _SPARE_DRAWS:
                continue
            if request.repeats:
                raise
            return
        n_loops -= 1
        yield loop


def _targeting(runs: list[Run]) -> Targeting:
    """One choice for every rule and partition: under two, what rules share would not cancel."""
    folded = (each.scores["other_folds"] for each in runs if "other_folds" in each.scores)
    return "fold" if all(map(suits_fold_targeting, folded)) else "pooled"


def _is_all_default(stage: StepInputs) -> bool:
    """The default learners spend their time in kernels and BLAS, which release the GIL."""
    rules = (each.library for each in stage.learners if isinstance(each, EnsembleLearner))
    candidates = (
        each for library in (*stage.libraries.values(), *rules) for each in library.candidates
    )
    return all(each.is_default for each in candidates)


def _stage_models(compiled: CompiledStudy, rules: Resolved, request: Request) -> list[StepInputs]:
    is_known = all(isinstance(rule, Known) for each in rules.values() for rule in each)
    weights_alone = is_known and request.estimators == ("iptw",)
    return [
        _stage_model(model, {label: each[at] for label, each in rules.items()}, weights_alone)
        for at, model in enumerate(compiled.steps)
    ]


def _stage_model(
    model: CompiledModel, rules: Mapping[str, Known | Plan], weights_alone: bool
) -> StepInputs:
    known = {label: rule for label, rule in rules.items() if isinstance(rule, Known)}
    plans = [rule for rule in rules.values() if not isinstance(rule, Known)]
    regressions = dict(model.regressions)
    if weights_alone and not model.study.sample.outcome.hazards:
        del regressions["outcome"]
    sign = 1 if model.spec.direction == "higher" else -1
    costs = {plan.label: arm_costs(plan.spec.cost, model.study.arms, "") for plan in plans}
    return StepInputs(
        model.study.sample,
        {role: each.library.on(model.study) for role, each in regressions.items()},
        model.known_propensity,
        model.spec.propensity_bound,
        {label: rule.assignment for label, rule in known.items()},
        frozenset(label for label, rule in known.items() if rule.is_observed),
        rule_learners(plans, model),
        {label: sign * each for label, each in costs.items() if each.any()},
        offers(model.study.table) if (offers := model.binding_offers) else None,
    )
