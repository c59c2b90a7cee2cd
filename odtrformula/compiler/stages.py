"""Compile a study of any number of stages: each is a model of the people who face it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from odtrformula.compiler.factors import FactorSet, declared_categories
from odtrformula.compiler.history import StageText, read_stages, stage_specs
from odtrformula.compiler.main_terms import additive, main_terms
from odtrformula.compiler.model import (
    CompiledModel,
    CompiledRegression,
    FormulaReader,
    ModelSpec,
    compile_model,
    compile_regression,
    compile_regressions,
    read_column,
    without_formulas,
)
from odtrformula.compiler.paths import Eligibility, follow
from odtrformula.compiler.propensity import KnownPropensity
from odtrformula.compiler.study import (
    Study,
    code_response,
    code_sampling,
    response_notes,
    stage_notes,
)
from odtrformula.core.arrays import Bools
from odtrformula.core.limits import MAX_ARMS
from odtrformula.core.sample import Column, Sample, Step
from odtrformula.crossfit.candidates import Role
from odtrformula.data.arms import Arms, code_arms
from odtrformula.data.table import Table
from odtrformula.errors import OdtrError, at_stage, count, naming_stage
from odtrformula.spec.expression import Expression, Scope
from odtrformula.spec.formula import Formula
from odtrformula.spec.libraries import parse_learners
from odtrformula.spec.stages import Stage
from odtrformula.spec.syntax import quote_name

_TREATED_ANYWAY = (
    "People who are not eligible got different arms too. Under every rule they keep the one that "
    "they got. If a rule should choose for them, change eligible=."
)


@dataclass(frozen=True)
class CompiledStage:
    model: CompiledModel
    entered: Bools
    eligibility: Eligibility | None = None
    passing: CompiledModel | None = None  # of those who are not eligible, if some are then lost

    @property
    def treatment(self) -> str:
        return self.model.spec.treatment

    @property
    def steps(self) -> list[CompiledModel]:
        return [self.model] if self.passing is None else [self.model, self.passing]


@dataclass(frozen=True)
class CompiledStudy:
    study: Study  # everyone, with the first stage's arms
    stages: tuple[CompiledStage, ...]

    @property
    def spec(self) -> ModelSpec:
        return self.stages[0].model.spec

    @property
    def is_staged(self) -> bool:
        return self.stages[0].model.study is not self.study

    @property
    def steps(self) -> list[CompiledModel]:
        """One for each of the sample's decisions."""
        return [step for stage in self.stages for step in stage.steps]

    @property
    def deciding(self) -> list[int]:
        """Each stage's own position among the steps."""
        return self.study.sample.deciding

    def name(self, model: CompiledModel) -> str | None:
        """For messages, which in a plain study name no stage."""
        return model.spec.treatment if self.is_staged else None

    def covariates(self, extra: Sequence[str]) -> list[Column]:
        """Of every stage, for everyone."""
        if not self.is_staged:
            return self.stages[0].model.baseline(extra)
        models = [stage.model for stage in self.stages]
        terms = [term for each in models for term in each.main_terms.factors.values()]
        categories = declared_categories(terms) | {each.spec.treatment for each in models}
        names = models[-1].study.roles.history or ()
        return [read_column(self.study.table, name, name in categories) for name in names]


def compile_stages(spec: ModelSpec, frame: pd.DataFrame, scope: Scope) -> CompiledStudy:
    """`spec.formula` is text, or stages."""
    given: object = [spec.formula] if isinstance(spec.formula, Stage) else spec.formula
    if isinstance(given, list | tuple):
        specs, conditions = stage_specs(spec, given), [each.eligible for each in given]
        if conditions != [None]:
            table = Table(frame)
            return _Compiler(table, read_stages(specs, conditions, table, scope), scope).compile()
        (spec,) = specs
    model = compile_model(spec, frame, scope)
    return CompiledStudy(model.study, (CompiledStage(model, model.study.sample.decision.at_risk),))


class _Compiler:
    def __init__(self, given: Table, texts: list[StageText], scope: Scope) -> None:
        self.texts, self.scope = texts, scope
        rows, self.passages = follow(given, texts, scope)
        table, notes, spec, roles = rows.table, list(rows.notes), texts[0].spec, texts[-1].roles
        outcome = code_response(table, roles, spec.family, None, notes)
        weight, cluster, cluster_labels = code_sampling(table, roles, notes)
        notes += response_notes(table, roles, outcome, spec.family)
        self.arms: list[Arms] = []
        self.decisions: list[list[Step]] = []
        stayed = [*(each.entered for each in self.passages[1:]), outcome.seen]
        for text, passage, seen in zip(texts, self.passages, stayed, strict=True):
            column, arm = table.raw(text.name)[passage.eligible], np.full(len(table), -1)
            if column.dtype.kind == "f" and (column % 1 == 0).all():  # blanks made them floats
                column = column.astype(int)
            with naming_stage(text.name):
                arms, arm[passage.eligible] = code_arms(text.name, column, text.spec.control)
            others = table.raw(text.name)[passage.entered & ~passage.eligible].dropna().unique()
            if sum(arms.find(label) >= 0 for label in others[:MAX_ARMS]) > 1:
                notes += at_stage(text.name, [_TREATED_ANYWAY])
            self.arms.append(arms)
            self.decisions.append(Step.at_stage(arm, len(arms), passage.entered, seen))
        sample = Sample(outcome, tuple(d for each in self.decisions for d in each), weight, cluster)
        self.study = Study(
            table,
            replace(texts[0].roles, history=None),
            self.arms[0],
            sample,
            FactorSet(table, self.arms[0], fill=False),
            spec.missing,
            rows.kept,
            given.frame.index,
            cluster_labels,
            notes,
            rows.weightless,
        )

    def compile(self) -> CompiledStudy:
        stages = []
        for at, (text, passage) in enumerate(zip(self.texts, self.passages, strict=True)):
            with naming_stage(text.name):
                model = self._deciding(at)
                passing = self._passing(at) if len(self.decisions[at]) > 1 else None
            stages.append(CompiledStage(model, passage.entered, passage.condition, passing))
            condition = passage.condition.expression.notes if passage.condition else []
            self.study.notes += at_stage(text.name, [*text.notes, *condition, *model.study.notes])
        return CompiledStudy(self.study, tuple(stages))

    def _study_of(self, at: int, decision: Step, arms: Arms) -> Study:
        whole, sample = self.study, self.study.sample.facing(decision)
        table = (
            Table(whole.table.frame) if decision.at_risk.all() else whole.table.take(decision.rows)
        )
        table = table.with_column(arms.coding(), arms.values(sample.decision.arm))
        fill, skipped = whole.missing == "model", self.passages[at].skipped
        return replace(
            whole,
            table=table,
            roles=self.texts[at].roles,
            arms=arms,
            sample=sample,
            factors=FactorSet(table, arms, fill, skipped, self.arms[:at]),
            kept=whole.kept[decision.rows],
            notes=[],
            _built={},
        )

    def _history(self, at: int, table: Table) -> Formula:
        """The main terms of what is known, and varies, among these rows."""
        text = self.texts[at]
        formulas = [each.formula(table, self.scope) for each in self.texts[: at + 1]]
        written = {name for each in formulas for name in each.columns}
        terms = {key: term for each in formulas for key, term in each.factors.items()}
        for name in (name for name in text.roles.history or () if name not in written):
            terms[quote_name(name)] = Expression(quote_name(name), table.names, {})
        varying = {name for name in text.roles.history or () if _varies(table, name)}
        usable = [term for term in terms.values() if varying.intersection(term.columns)]
        found = main_terms(usable, table, text.name)
        return additive([term for term in found if varying.intersection(term.columns)])

    def _deciding(self, at: int) -> CompiledModel:
        text, study = self.texts[at], self._study_of(at, self.decisions[at][0], self.arms[at])

        def code(terms: list[Expression]) -> Study:
            study.notes += stage_notes(study.table, study.sample, study.arms, terms)
            return study

        reader = FormulaReader(study.table, text.roles, self.scope)
        formula, history = text.formula(study.table, self.scope), self._history(at, study.table)
        return compile_regressions(text.spec, formula, history, reader, code)

    def _passing(self, at: int) -> CompiledModel:
        """For those who are not eligible: their mean outcome, and their chance of staying."""
        text, decision = self.texts[at], self.decisions[at][1]
        if not decision.seen[decision.rows].any():
            raise OdtrError(
                f"Nothing later is recorded for any of the {count(len(decision.rows), 'row')} not "
                "eligible, so nobody can stand for them. They need an outcome too: for those who "
                "died or had the event, fill in its value."
            )
        study = self._study_of(at, decision, Arms(text.name, self.arms[at].labels[:1]))
        spec, history = text.spec, self._history(at, study.table)
        reader = FormulaReader(study.table, text.roles, self.scope)
        staying = history
        if spec.missingness is not None:
            written = reader.read(spec.missingness, "missingness=", "", history.factors, True)
            staying = _only_reading(written, history.columns)

        def regression(role: Role, formula: Formula, learners: object) -> CompiledRegression:
            specs = without_formulas(parse_learners(learners, "", lambda _: formula))
            return compile_regression(study, role, formula, specs)

        outcome = regression("outcome", history, spec.learners)
        missingness = regression("missingness", staying, spec.probability_learners)
        study.factors.is_compiled = True
        certain = KnownPropensity({}, study.arms)
        return CompiledModel(
            spec,
            study,
            history.columns,
            history,
            outcome,
            certain,
            certain(study.table),
            missingness,
            None,
        )


def _varies(table: Table, name: str) -> bool:
    return table.raw(name).mask(table.gaps(name)).nunique(dropna=False) > 1


def _only_reading(formula: Formula, columns: Sequence[str]) -> Formula:
    factors = {k: f for k, f in formula.factors.items() if set(f.columns).issubset(columns)}
    terms = (tuple(key for key in term if key in factors) for term in formula.terms)
    return Formula(tuple(dict.fromkeys(filter(None, terms))), factors)
