"""From a compiled model and some rules to estimates."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from odtrformula.analysis import notes as wording
from odtrformula.analysis.request import Request, check_training_sets, read_folds
from odtrformula.arrays import Floats
from odtrformula.compiler.model import CompiledModel, Nuisance
from odtrformula.crossfit.candidates import Library
from odtrformula.crossfit.engine import CrossFit
from odtrformula.crossfit.nuisance import Role
from odtrformula.crossfit.partition import Partition
from odtrformula.crossfit.runner import Runner, progress_bar, single_thread
from odtrformula.errors import warn
from odtrformula.estimators import registry
from odtrformula.estimators.registry import Scheme
from odtrformula.estimators.values import Estimate, Nuisances, Scoring, has_few_followers
from odtrformula.rules.base import Rule
from odtrformula.rules.plans import EnsemblePlan, Plan, rule_work
from odtrformula.rules.resolve import Known, resolve_rules, study_digest
from odtrformula.spec.expression import Scope


@dataclass
class Analysis:
    """Everything that one run found, still as arrays."""

    model: CompiledModel
    request: Request
    resolved: dict[str, Known | Plan]
    fold_labels: list[Any]
    crossfit: CrossFit
    nuisances: dict[Scheme, Nuisances]
    assignment: Floats  # (schemes, rules, rows, arms)
    blips: Floats  # (schemes, learned rules, rows, arms)
    estimates: dict[tuple[str, str], Estimate]
    rules: dict[str, Rule]
    notes: list[str]

    @property
    def plans(self) -> dict[str, Plan]:
        return {label: r for label, r in self.resolved.items() if not isinstance(r, Known)}


def analyse(model: CompiledModel, rules: Any, request: Request, scope: Scope) -> Analysis:
    study = model.study
    fold, fold_labels = read_folds(request.folds, study, request.seed)
    early_notes: list[str] = []
    resolved = resolve_rules(rules, model, scope, early_notes)
    plans = [rule for rule in resolved.values() if not isinstance(rule, Known)]
    libraries = _libraries(model, needs_outcome=bool(plans) or request.estimators != ("iptw",))
    is_nested = bool(plans) or any(len(library) > 1 for library in libraries.values())
    warn(list(wording.fold_count_notes(len(fold_labels), is_nested)), stacklevel=3)
    early_notes += wording.aliasing_notes(model)
    crossfit = CrossFit(
        study.sample,
        Partition(fold, study.sample, request.seed),
        libraries,
        model.known_propensity,
        model.spec.propensity_bound,
        request.schemes,
        rule_work(plans, model),
        request.seed,
    )
    check_training_sets(crossfit, study, fold_labels)
    warn([*early_notes, *wording.cost_notes(crossfit)], stacklevel=3)

    with single_thread(), progress_bar(crossfit.n_tasks, request.progressbar, "fit") as bar:
        crossfit.run(Runner(request.n_jobs, bar))
        nuisances = {scheme: crossfit.nuisances(scheme) for scheme in request.schemes}
        fitted = _fitted_rules(resolved, model, crossfit)
        for ensemble in crossfit.ensembles.values():
            ensemble.forget_predictions()
        assignment, blips = _assignments(resolved, crossfit)
        estimates, unfollowed = _estimate(resolved, crossfit, nuisances, assignment, request)

    late_notes = [
        *wording.learner_notes(crossfit),
        *wording.bound_notes(list(nuisances.values())),
        *wording.overfit_notes(study.sample, nuisances),
        *wording.follower_notes(estimates, unfollowed),
        *wording.fold_notes(estimates, crossfit, request.folds_drawn),
    ]
    for plan in plans:
        if isinstance(plan, EnsemblePlan):
            given = crossfit.rules[plan.label][crossfit.partition.everything].assignment
            treated = 1 - np.average(given[:, 0], weights=study.sample.weight)
            late_notes += wording.budget_notes(plan.label, plan.spec.budget, treated)
    warn(late_notes, stacklevel=3)
    notes = [*study.notes, *early_notes, *late_notes]
    return Analysis(
        model,
        request,
        resolved,
        fold_labels,
        crossfit,
        nuisances,
        assignment,
        blips,
        estimates,
        fitted,
        notes,
    )


def _libraries(model: CompiledModel, needs_outcome: bool) -> dict[Role, Library]:
    nuisances: dict[Role, Any] = {
        "outcome": model.outcome if needs_outcome else None,
        "propensity": model.propensity,
        "missingness": model.missingness,
    }
    return {
        role: nuisance.library.on(model.study)
        for role, nuisance in nuisances.items()
        if isinstance(nuisance, Nuisance)
    }


def _fitted_rules(
    resolved: dict[str, Known | Plan], model: CompiledModel, crossfit: CrossFit
) -> dict[str, Rule]:
    rules: dict[str, Rule] = {}
    for label, plan in resolved.items():
        if isinstance(plan, Known):
            rules[label] = plan.rule
            continue
        whole: Any = plan.fitted(model, crossfit, crossfit.partition.everything)
        versions = {
            scheme: [plan.fitted(model, crossfit, training) for training, _ in pieces]
            for scheme, pieces in crossfit.pieces.items()
            if scheme != "whole_sample"
        }
        ranges = model.study.table.ranges(plan.design.columns)
        digest = study_digest(model.study, plan.design.columns)
        for version in (whole, *versions.get("other_folds", [])):
            version._learned_from, version._ranges = digest, ranges
        whole._fold_rules = versions.get("other_folds")
        whole._sequential_rules = versions.get("earlier_folds", [])
        rules[label] = whole
    return rules


def _assignments(resolved: dict[str, Known | Plan], crossfit: CrossFit) -> tuple[Floats, Floats]:
    shape = (len(crossfit.sample), crossfit.sample.n_arms)
    learned = [label for label, rule in resolved.items() if not isinstance(rule, Known)]
    assignment = np.empty((len(crossfit.pieces), len(resolved), *shape))
    blips = np.empty((len(crossfit.pieces), len(learned), *shape))
    for s, scheme in enumerate(crossfit.pieces):
        for r, (label, rule) in enumerate(resolved.items()):
            if isinstance(rule, Known):
                assignment[s, r] = rule.assignment
            else:
                assignment[s, r], blips[s, learned.index(label)] = crossfit.learned(label, scheme)
    return assignment, blips


def _estimate(
    resolved: dict[str, Known | Plan],
    crossfit: CrossFit,
    nuisances: dict[Scheme, Nuisances],
    assignment: Floats,
    request: Request,
) -> tuple[dict[tuple[str, str], Estimate], list[str]]:
    """The estimates by rule and estimator, and the rules that nobody followed."""
    sample, estimates, unfollowed = crossfit.sample, {}, []
    for s, (scheme, fitted) in enumerate(nuisances.items()):
        folds = [crossfit.partition.block_rows[fold] for _, fold in crossfit.pieces[scheme]]
        usual_chance = fitted.chance(sample.arm)
        scorings = {}
        for r, (label, rule) in enumerate(resolved.items()):
            is_observed = isinstance(rule, Known) and rule.is_observed
            chance = fitted.chance(sample.arm, as_observed=True) if is_observed else usual_chance
            scorings[label] = Scoring(sample, fitted.prediction, assignment[s, r], chance)
        # One formula serves every rule: under two, their contrast would not cancel.
        sparse = scheme == "other_folds" and any(
            has_few_followers(each.clever * sample.weight, folds) for each in scorings.values()
        )
        for label, scoring in scorings.items():
            if not (scoring.clever * sample.weight > 0).any() and label not in unfollowed:
                unfollowed.append(label)
            for name in request.estimators:
                if registry.SCHEME[name] == scheme:
                    pooled = request.targeting == "pooled"
                    estimates[label, name] = registry.estimate(name, scoring, folds, pooled, sparse)
    return estimates, unfollowed
