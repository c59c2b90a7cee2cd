"""One run: a study and its rules on one partition."""

from collections.abc import Mapping
from dataclasses import dataclass

from odtrformula.analysis import notes
from odtrformula.analysis.folds import check_stored_predictions, check_training_sets, read_folds
from odtrformula.analysis.request import Request
from odtrformula.compiler.model import CompiledModel
from odtrformula.core.arrays import Label
from odtrformula.crossfit.backward import BackwardLoop, StageFit
from odtrformula.crossfit.partition import Partition
from odtrformula.crossfit.runner import Runner, progress_bar, single_thread
from odtrformula.crossfit.stage import StageModel
from odtrformula.errors import warn
from odtrformula.estimators import registry
from odtrformula.estimators.scores import Scheme, Scores
from odtrformula.estimators.variance import Estimates
from odtrformula.policies.ensemble_learning import EnsembleLearner
from odtrformula.rules.plans import Plan, rule_learners
from odtrformula.rules.resolve import Known

_USER = 4  # the stack level of the call to `Model.fit`


@dataclass(frozen=True)
class Run:
    fold_labels: list[Label]
    stage: StageFit
    scores: dict[Scheme, list[Scores]]  # by rule
    estimates: Estimates
    notes: list[str]


def run(model: CompiledModel, rules: Mapping[str, Known | Plan], request: Request) -> Run:
    study, stage = model.study, _stage_model(model, rules, request)
    fold, fold_labels = read_folds(request.folds, study, request.seed)
    check_stored_predictions(stage, len(fold_labels))
    warn(notes.before_planning(stage, len(fold_labels)), _USER)
    partition = Partition(fold, study.sample, request.seed)
    loop = BackwardLoop(study.sample, partition, [stage], request.schemes)
    check_training_sets(loop, study)
    warn(notes.before_fitting(loop), _USER)

    with single_thread(), progress_bar(loop.n_tasks, request.progressbar, "fit") as bar:
        fitted = loop.run(list(rules), Runner(request.n_jobs, bar, _is_all_default(stage)))
        scores = {
            scheme: [loop.scores(stages, label, scheme) for label, stages in fitted.items()]
            for scheme in request.schemes
        }
        estimates, checks = registry.estimate(scores, request.estimators, request.targeting)
    (fit,) = next(iter(fitted.values()))
    found = [
        *notes.about_fits(fit, study.sample, rules),
        *notes.about_estimates(list(rules), scores, estimates, checks),
        *notes.about_burn_in(loop, request.folds_drawn),
    ]
    return Run(fold_labels, fit, scores, estimates, found)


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
    if not plans and request.estimators == ("iptw",):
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
