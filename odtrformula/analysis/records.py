"""Write down how an analysis was made, as the records that its dataset keeps."""

from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import Any

from odtrformula.analysis.cohort import curve_periods
from odtrformula.analysis.request import Request
from odtrformula.analysis.run import Pooled
from odtrformula.compiler.cohort import CompiledCohort
from odtrformula.compiler.compile import CompiledStudy
from odtrformula.compiler.model import CompiledModel
from odtrformula.compiler.past import Past
from odtrformula.core.arrays import Label
from odtrformula.crossfit.candidates import Role
from odtrformula.inference.settings import (
    CohortRecord,
    RegressionRecord,
    RuleRecord,
    Settings,
    StageRecord,
    versions,
)
from odtrformula.rules.base import Rule
from odtrformula.rules.learned import LearnedRule
from odtrformula.rules.plans import EnsemblePlan, Plan
from odtrformula.rules.resolve import Known
from odtrformula.rules.tree import TreeRule


def stage_record(
    model: CompiledModel, fitted: Collection[Role], arms: list[str], rules: dict[str, RuleRecord]
) -> StageRecord:
    """Record one decision. `fitted` names the regressions that the estimators needed."""
    regressions = _regressions(model, fitted)
    return StageRecord(
        formula=model.spec.formula,
        treatment=model.spec.treatment,
        arms=arms,
        outcome_model=regressions.get("outcome"),
        propensity_model=regressions.get("propensity"),
        known_propensity=None if "propensity" in regressions else str(model.propensity),
        missingness_model=regressions.get("missingness"),
        rules=rules,
        eligible=model.eligibility.expression.text if model.eligibility else None,
        history=list(model.study.roles.history or ()),
        at=model.spec.at,
        censoring_model=_regressions(model, ["censoring"]).get("censoring"),
    )


def _regressions(model: CompiledModel, fitted: Collection[Role]) -> dict[Role, RegressionRecord]:
    return {
        role: RegressionRecord(f"~ {each.design}", each.library.names)
        for role, each in model.regressions.items()
        if role in fitted
    }


def _across_stages(stages: list[StageRecord], arms: list[str]) -> dict[str, Any]:
    """Give the fields of `Settings` that describe all of a study's stages in one line."""
    rules = {}
    for label in stages[0].rules:
        own = {stage.treatment: stage.rules[label] for stage in stages}
        rules[label] = RuleRecord(
            "regime" if any(each.is_learned for each in own.values()) else "known",
            "; ".join(f"{name}: {each.text}" for name, each in own.items()),
            list(dict.fromkeys(name for each in own.values() for name in each.columns)),
        )
    formula = "; ".join(stage.formula for stage in stages)
    treatment = ", ".join(stage.treatment for stage in stages)
    return {"formula": formula, "treatment": treatment, "arms": arms, "rules": rules}


def settings(
    compiled: CompiledStudy,
    request: Request,
    pooled: Pooled,
    stages: list[StageRecord],
    arms: list[str],
    levels: Mapping[str, list[Label] | None],
    warnings: list[str],
) -> Settings:
    """Record the whole analysis. `levels` has each stored covariate's levels, or None."""
    study, spec, outcome = compiled.study, compiled.spec, compiled.study.sample.outcome
    labels, shown = spec.labels, [*levels, *(stage.treatment for stage in stages)]
    shown += [spec.weights] if spec.weights else []
    cohort = None
    if isinstance(compiled, CompiledCohort):
        cohort = _cohort_record(compiled)
        shown.append(cohort.period)
        censoring = _regressions(compiled.as_given, ["missingness"]).get("missingness")
        stages = _readable([replace(stages[0], censoring_model=censoring)], compiled.past)
    has_stages = compiled.is_staged and cohort is None
    return Settings(
        **(_across_stages(stages, arms) if has_stages else stages[0].as_settings()),
        outcome=labels.get(outcome.label, outcome.label),
        labels={name: labels[name] for name in shown if name in labels},
        arm_labels=compiled.arm_labels,
        outcome_columns=list(study.roles.outcome_columns),
        better=spec.direction,
        family=outcome.family,
        glm_family=compiled.glm_family,
        propensity_bound=spec.propensity_bound,
        missing=spec.missing,
        rows_dropped=study.n_incomplete,
        rows_without_weight=len(study.weightless),
        outcome_range=list(outcome.bounds),
        counts_every_cluster=False,
        weights=spec.weights,
        cluster=spec.cluster,
        n_folds=len(pooled.fold_labels),
        folds_drawn=request.folds_drawn,
        targeting=pooled.targeting,
        variance=pooled.variance,
        repeats=len(pooled.runs),
        endpoint=outcome.endpoint,
        covariate_levels=dict(levels),
        warnings=warnings,
        versions=versions(),
        stages=stages if has_stages else [],
        cohort=cohort,
    )


def _readable(record: Any, past: Past) -> Any:
    """Copy a record, with its lags and cumulative terms written as the user wrote them."""
    if isinstance(record, StageRecord | RuleRecord | RegressionRecord):
        return replace(record, **_readable(vars(record), past))
    if isinstance(record, dict):
        return {key: _readable(each, past) for key, each in record.items()}
    if isinstance(record, list):
        return [_readable(each, past) for each in record]
    return past.readable(record) if isinstance(record, str) else record


def _cohort_record(compiled: CompiledCohort) -> CohortRecord:
    options, periods = compiled.options, compiled.periods
    return CohortRecord(
        id=options.id,
        period=periods.period_column,
        periods=compiled.stage_labels,
        reading=periods.reading,
        absorbing=options.absorbing,
        pooled=options.pooled,
        carry_forward=options.carry_forward,
        n_rows=len(periods.person),
        curve_periods=curve_periods(compiled),
    )


def rule_record(source: Known | Plan, rule: Rule) -> RuleRecord:
    """Record one rule at one stage: what was asked for, and what was learned."""
    tree = rule._outline() if isinstance(rule, TreeRule) else None
    record = RuleRecord("known", rule._text, list(rule.columns), tree)
    if isinstance(source, Known):
        return replace(record, kind="observed") if source.is_observed else record
    options: dict[str, Any] = vars(source.spec) | {"kind": "tree", "formula": f"~ {source.design}"}
    if isinstance(source.spec.cost, dict):
        options["cost"] = {str(arm): cost for arm, cost in source.spec.cost.items()}
    if isinstance(source, EnsemblePlan):
        options |= {"kind": "optimal", "learners": source.library.names}
        if isinstance(rule, LearnedRule):
            options |= vars(rule._origin.description)
        options["denoised"] = (
            any(each.traits.denoised for each in source.library.candidates) or None
        )
    return replace(record, **options)
