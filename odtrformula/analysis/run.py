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
from odtrformula.compiler.model import CompiledModel
from odtrformula.compiler.study import Study
from odtrformula.core.arrays import Label
from odtrformula.crossfit.backward import BackwardLoop, StageFit
from odtrformula.crossfit.partition import Partition
from odtrformula.crossfit.runner import Runner, progress_bar, single_thread
from odtrformula.crossfit.stage import StageModel
from odtrformula.errors import OdtrError, warn
from odtrformula.estimators import registry
from odtrformula.estimators.registry import Targeting, Variance
from odtrformula.estimators.scores import Scheme, Scores
from odtrformula.estimators.values import suits_fold_targeting
from odtrformula.estimators.variance import Estimates
from odtrformula.policies.ensemble_learning import EnsembleLearner
from odtrformula.rules.plans import Plan, rule_learners
from odtrformula.rules.resolve import Known

_USER = 4  # the stack level of the call to `Model.fit`
_REPEAT_STREAM = 6
_SPARE_DRAWS = 20


@dataclass(frozen=True)
class Run:
    """One partition."""

    stage: StageFit
    scores: dict[Scheme, list[Scores]]  # by rule


@dataclass(frozen=True)
class Pooled:
    runs: list[Run]
    fold_labels: list[Label]
    targeting: Targeting
    variance: Variance
    estimates: Estimates
    notes: list[str]

    @property
    def stages(self) -> list[StageFit]:
        return [each.stage for each in self.runs]


def run(model: CompiledModel, rules: Mapping[str, Known | Plan], request: Request) -> Pooled:
    study, stage = model.study, _stage_model(model, rules, request)
    fold, fold_labels = read_folds(request.folds, study, request.seed)
    warn(notes.before_planning(stage, len(fold_labels)), _USER)
    wants_pairs = (
        request.variance == "corrected" and "other_folds" in request.schemes and stage.learners
    )
    with_pairs = bool(wants_pairs) and len(fold_labels) > 2
    check_stored_predictions(stage, len(fold_labels), model.outcome.library.n_periods)
    partition = Partition(fold, study.sample, request.seed)
    first = BackwardLoop(study.sample, partition, [stage], request.schemes, with_pairs)
    check_training_sets(first, study)
    n_repeats = request.repeats or automatic_repeats(first)
    check_kept_fits(first, n_repeats)
    loops = [first, *_later_loops(first, n_repeats - 1, study, request)]
    warn(notes.before_fitting(loops), _USER)

    labels, n_tasks = list(rules), sum(loop.n_tasks for loop in loops)
    with single_thread(), progress_bar(n_tasks, request.progressbar, "fit") as bar:
        runner = Runner(request.n_jobs, bar, _is_all_default(stage))
        fits = [loop.run(labels, runner, len(loops) > 1)[labels[0]][0] for loop in loops]
        runs = [
            Run(fit, {s: [loop.scores([fit], label, s) for label in labels] for s in loop.schemes})
            for loop, fit in zip(loops, StageFit.steadied(fits), strict=True)
        ]
        scores = [each.scores for each in runs]
        targeting = request.targeting or _targeting(runs)
        estimates, checks = registry.estimate_repeats(scores, request.estimators, targeting)
    lacks_pairs = bool(wants_pairs) and not with_pairs
    found = [
        *notes.about_fits([each.stage for each in runs], study.sample, rules),
        *notes.about_estimates(labels, scores[0], estimates, checks),
        *notes.about_burn_in(first, request.folds_drawn),
        *[notes.TWO_FOLDS] * lacks_pairs,
    ]
    variance = "paper" if lacks_pairs else request.variance
    return Pooled(runs, fold_labels, targeting, variance, estimates, found)


def _later_loops(
    first: BackwardLoop, n_loops: int, study: Study, request: Request
) -> Iterator[BackwardLoop]:
    """On new folds. Where clusters happen to leave a training set without an arm, draw again."""
    schemes, n_refused = [each for each in request.schemes if each != "earlier_folds"], 0
    seeds = np.random.default_rng([request.seed, _REPEAT_STREAM])
    while n_loops:
        seed = int(seeds.integers(2**62))
        partition = Partition(read_folds(request.folds, study, seed)[0], study.sample, seed)
        loop = BackwardLoop(study.sample, partition, first.stages, schemes, bool(first.paired))
        try:
            check_training_sets(loop, study)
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


def _is_all_default(stage: StageModel) -> bool:
    """The default learners spend their time in kernels and BLAS, which release the GIL."""
    rules = (each.library for each in stage.learners if isinstance(each, EnsembleLearner))
    candidates = (
        each for library in (*stage.libraries.values(), *rules) for each in library.candidates
    )
    return all(each.is_default for each in candidates)


def _stage_model(
    model: CompiledModel, rules: Mapping[str, Known | Plan], request: Request
) -> StageModel:
    known = {label: rule for label, rule in rules.items() if isinstance(rule, Known)}
    plans = [rule for rule in rules.values() if not isinstance(rule, Known)]
    regressions = model.regressions
    if not plans and request.estimators == ("iptw",) and not model.outcome.library.n_periods:
        del regressions["outcome"]
    return StageModel(
        model.study.sample.stage,
        {role: each.library.on(model.study) for role, each in regressions.items()},
        model.known_propensity,
        model.spec.propensity_bound,
        {label: rule.assignment for label, rule in known.items()},
        frozenset(label for label, rule in known.items() if rule.is_observed),
        rule_learners(plans, model),
    )
