"""From a compiled model and some rules to a dataset: resolve the rules, run, pool, and label."""

import xarray as xr

from odtrformula.analysis import notes
from odtrformula.analysis.assemble import assemble
from odtrformula.analysis.request import Request
from odtrformula.analysis.run import run
from odtrformula.compiler.model import CompiledModel
from odtrformula.errors import warn
from odtrformula.estimators.variance import Estimates
from odtrformula.inference.ranges import value_notes
from odtrformula.inference.view import View
from odtrformula.rules.base import Rule
from odtrformula.rules.plans import fitted_rule
from odtrformula.rules.resolve import Known, resolve_rules
from odtrformula.spec.expression import Scope


def analyse(
    model: CompiledModel, specs: object, request: Request, scope: Scope
) -> tuple[xr.Dataset, dict[str, Rule]]:
    early = notes.about_aliasing(model)
    resolved = resolve_rules(specs, model, scope, early)
    early = [note for note in dict.fromkeys(early) if note not in model.study.notes]
    warn(early, stacklevel=3)
    runs = [run(model, resolved, request)]
    late = list(dict.fromkeys(note for each in runs for note in each.notes))
    warn(late, stacklevel=3)
    rules = {
        label: rule.rule if isinstance(rule, Known) else fitted_rule(rule, model, runs[0].stage)
        for label, rule in resolved.items()
    }
    estimates = Estimates.pool([each.estimates for each in runs])
    warnings = [*model.study.notes, *early, *late]
    dataset = assemble(model, request, resolved, rules, runs[0], estimates, warnings)
    warn(value_notes(View(dataset)), stacklevel=3)  # printing finds these again, row by row
    return dataset, rules
