"""From a compiled model and some rules to a dataset: resolve the rules, run, pool, and label."""

from collections.abc import Mapping
from dataclasses import dataclass

import xarray as xr

from odtrformula.analysis import notes
from odtrformula.analysis.assemble import assemble
from odtrformula.analysis.request import Request
from odtrformula.analysis.run import run
from odtrformula.compiler.compile import CompiledStudy
from odtrformula.data.table import Table
from odtrformula.errors import at_stage, warn
from odtrformula.inference.caveats import (
    CENSORING_MISFIT,
    FEW_EVENTS,
    FEW_FOLLOWERS,
    OUT_OF_RANGE,
    caveat_notes,
)
from odtrformula.inference.view import View
from odtrformula.rules.base import Rule
from odtrformula.rules.learned import Versions
from odtrformula.rules.plans import fitted_rule
from odtrformula.rules.regimes import Regime, resolve_rules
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
    models, study, early = compiled.decisions, compiled.study, list[str]()
    for model in models:
        early += at_stage(model.stage_name, notes.about_aliasing(model))
    resolved = resolve_rules(specs, compiled, scope, early)
    early = [note for note in dict.fromkeys(early) if note not in study.notes]
    warn(early)
    pooled = run(compiled, resolved, request)
    late = list(dict.fromkeys(pooled.notes))
    warn(late)
    by_step: dict[str, list[Rule]] = {label: [] for label in resolved}
    versions: dict[str, dict[str, list[Versions]]] = {label: {} for label in resolved}
    for label, steps in resolved.items():
        for at, (model, source) in enumerate(zip(compiled.steps, steps, strict=True)):
            if isinstance(source, Known):
                by_step[label].append(source.rule)
            else:
                rule, found = fitted_rule(source, model, pooled.repeats(label, at))
                by_step[label].append(rule)
                versions[label][model.spec.treatment] = found
    dataset = assemble(compiled, request, resolved, by_step, pooled, [*study.notes, *early, *late])
    # These caveats are not stored as warnings, because printing shows them beside each row.
    kinds = OUT_OF_RANGE, FEW_FOLLOWERS, FEW_EVENTS, CENSORING_MISFIT
    warn(caveat_notes(View(dataset), kinds))
    rules = {
        label: Regime._of(steps, compiled) if compiled.is_staged else steps[0]
        for label, steps in by_step.items()
    }
    tables = {model.spec.treatment: model.study.table for model in models}
    return Analysis(
        dataset, rules, [Source(rules, versions, study.table, tables, compiled.spec.labels)]
    )
