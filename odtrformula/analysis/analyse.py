"""From a compiled model and some rules to a dataset: resolve the rules, run, pool, and label."""

from dataclasses import dataclass

import xarray as xr

from odtrformula.analysis import notes
from odtrformula.analysis.assemble import assemble
from odtrformula.analysis.request import Request
from odtrformula.analysis.run import run
from odtrformula.compiler.model import CompiledModel
from odtrformula.errors import warn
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
from odtrformula.rules.resolve import Known, resolve_rules
from odtrformula.spec.expression import Scope


@dataclass(frozen=True)
class Analysis:
    dataset: xr.Dataset
    rules: dict[str, Rule]
    versions: dict[str, list[Versions]]  # of each learned rule, by partition


def analyse(model: CompiledModel, specs: object, request: Request, scope: Scope) -> Analysis:
    early = notes.about_aliasing(model)
    resolved = resolve_rules(specs, model, scope, early)
    early = [note for note in dict.fromkeys(early) if note not in model.study.notes]
    warn(early, stacklevel=3)
    pooled = run(model, resolved, request)
    late = list(dict.fromkeys(pooled.notes))
    warn(late, stacklevel=3)
    rules: dict[str, Rule] = {}
    versions = {}
    for label, rule in resolved.items():
        if isinstance(rule, Known):
            rules[label] = rule.rule
        else:
            rules[label], versions[label] = fitted_rule(rule, model, pooled.stages)
    dataset = assemble(model, request, resolved, rules, pooled, [*model.study.notes, *early, *late])
    # Printing finds these again, row by row.
    kinds = OUT_OF_RANGE, FEW_FOLLOWERS, FEW_EVENTS, CENSORING_MISFIT
    warn(caveat_notes(View(dataset), kinds), stacklevel=3)
    return Analysis(dataset, rules, versions)
