"""From a compiled model and some rules to a dataset: resolve the rules, run, pool, and label."""

from collections.abc import Mapping
from copy import copy
from dataclasses import dataclass

import xarray as xr

from odtrformula.analysis import notes
from odtrformula.analysis.assemble import assemble
from odtrformula.analysis.cohort import run_cohort
from odtrformula.analysis.request import Request
from odtrformula.analysis.run import Pooled, run
from odtrformula.compiler.cohort import CompiledCohort
from odtrformula.compiler.compile import CompiledStudy
from odtrformula.data.table import Table
from odtrformula.errors import at_stage, once_for_all_stages, warn
from odtrformula.inference.caveats import (
    CENSORING_MISFIT,
    FEW_EVENTS,
    FEW_FOLLOWERS,
    OUT_OF_RANGE,
    beside_warnings,
    caveat_notes,
)
from odtrformula.inference.view import View
from odtrformula.rules.base import Rule
from odtrformula.rules.learned import Versions
from odtrformula.rules.over_time import resolve_over_time
from odtrformula.rules.plans import fitted_rule
from odtrformula.rules.regimes import Regime, Resolved, labelled, resolve_rules
from odtrformula.rules.resolve import Known
from odtrformula.spec.expression import Scope


@dataclass(frozen=True)
class Source:
    """The parts of a fit to one copy of the data that its dataset cannot hold."""

    rules: dict[str, Rule | Regime]
    versions: dict[str, dict[str, list[Versions]]]  # of each learned rule, by stage and partition
    table: Table
    stage_tables: dict[str, Table]
    labels: Mapping[str, str]


@dataclass(frozen=True)
class Analysis:
    """All that a `Result` is made from."""

    dataset: xr.Dataset
    rules: dict[str, Rule | Regime]
    sources: list[Source]  # by imputation


def analyse(compiled: CompiledStudy, specs: object, request: Request, scope: Scope) -> Analysis:
    """Carry out one call of `Model.fit` on one copy of the data.

    1. `resolve_rules` turns the user's `specs` into, at each step, a known rule's assignment
       probabilities or a plan for learning one. `scope` holds the names that expressions may use.
    2. `run` cross-fits the study on each partition, and estimates every rule's value.
    3. `fitted_rule` turns what was learned into rules that the user can apply to new people.
    4. `assemble` labels all the numbers as a dataset.

    Warnings are raised as soon as they are known, and are also stored in the dataset.
    """
    study = compiled.study
    if isinstance(compiled, CompiledCohort):
        fitted = _fit_cohort(compiled, specs, request, scope)
    else:
        fitted = _fit_stages(compiled, specs, request, scope)
    warnings = [*study.notes, *fitted.warnings]
    dataset = assemble(compiled, request, fitted.resolved, fitted.by_step, fitted.pooled, warnings)
    # These caveats are not stored as warnings, because printing shows them beside each row.
    kinds = OUT_OF_RANGE, FEW_FOLLOWERS, FEW_EVENTS, CENSORING_MISFIT
    view = View(dataset)
    warn(caveat_notes(view, [kind for kind in beside_warnings(view) if kind in kinds]))
    tables = {model.spec.treatment: model.study.table for model in compiled.decisions}
    source = Source(fitted.rules, fitted.versions, study.table, tables, compiled.spec.labels)
    return Analysis(dataset, fitted.rules, [source])


@dataclass(frozen=True)
class _Fitted:
    """The estimates, and the rules in each of the forms that a result needs."""

    resolved: Resolved
    by_step: dict[str, list[Rule]]
    rules: dict[str, Rule | Regime]
    versions: dict[str, dict[str, list[Versions]]]
    pooled: Pooled
    warnings: list[str]


def _warn_once(found: list[str], compiled: CompiledStudy) -> list[str]:
    """Issue each doubt once, unless it was said when the model was built, and return those."""
    merged = once_for_all_stages(found, compiled.stage_labels)
    new = [note for note in merged if note not in compiled.study.notes]
    warn(new)
    return new


def _fit_stages(compiled: CompiledStudy, specs: object, request: Request, scope: Scope) -> _Fitted:
    """Fit a study in which each decision has its own rule. A plain study has one decision."""
    early: list[str] = []
    for model in compiled.decisions:
        early += at_stage(model.stage_name, notes.about_aliasing(model))
    resolved = resolve_rules(specs, compiled, scope, early)
    said = _warn_once(early, compiled)
    pooled = run(compiled, resolved, request)
    said += _warn_once(pooled.notes, compiled)
    by_step: dict[str, list[Rule]] = {label: [] for label in resolved}
    versions: dict[str, dict[str, list[Versions]]] = {label: {} for label in resolved}
    for label, steps in resolved.items():
        for at, (model, source) in enumerate(zip(compiled.steps, steps, strict=True)):
            if isinstance(source, Known):
                by_step[label].append(source.rule)
            else:
                rule, found = fitted_rule(source, model, pooled.repeats(label, at), pooled.schemes)
                by_step[label].append(rule)
                versions[label][model.spec.treatment] = found
    rules = {
        label: Regime._of(steps, compiled) if compiled.is_staged else steps[0]
        for label, steps in by_step.items()
    }
    return _Fitted(resolved, by_step, rules, versions, pooled, said)


def _fit_cohort(cohort: CompiledCohort, specs: object, request: Request, scope: Scope) -> _Fitted:
    """Fit a cohort, in which one rule serves every period."""
    early = notes.about_aliasing(cohort.pooled)
    for model in (cohort.pooled, cohort.as_given):  # each step will hold its own rows
        model.study.forget_matrices()
    given = {
        label: resolve_over_time(label, spec, cohort, scope, early)
        for label, spec in labelled(specs, cohort).items()
    }
    said = _warn_once(early, cohort)
    pooled, learned = run_cohort(cohort, given, request)
    said += _warn_once(pooled.notes, cohort)
    rules: dict[str, Rule] = {}
    versions: dict[str, dict[str, list[Versions]]] = {label: {} for label in given}
    for label, each in given.items():
        if isinstance(each.source, Known):
            rules[label] = copy(each.source.rule)
        else:
            rules[label], found = fitted_rule(
                each.source, each.model, learned[label], pooled.schemes
            )
            versions[label][cohort.spec.treatment] = found
            for version in (rule for own in found for folds in own.values() for rule in folds):
                version._over_time = each.over_time
        rules[label]._over_time = each.over_time
    resolved = {label: [each.source] * len(cohort.steps) for label, each in given.items()}
    by_step = {label: [rule] * len(cohort.steps) for label, rule in rules.items()}
    return _Fitted(resolved, by_step, dict(rules), versions, pooled, said)
