"""Compile any study into its steps. A plain study is the case of one step.

The work goes in four parts: parse the stages, choose the rows, code everyone's outcome and arms,
and then compile each step on the people who are at risk in it.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd

from odtrformula.compiler.coding import code_response, code_sampling, decision_notes
from odtrformula.compiler.decision_times import with_periods_for_stages
from odtrformula.compiler.factors import FactorSet, declared_categories
from odtrformula.compiler.follow_up import check_follow_up, check_step_follow_up
from odtrformula.compiler.formulas import FormulaReader, Formulas
from odtrformula.compiler.history import History
from odtrformula.compiler.main_terms import additive, main_terms
from odtrformula.compiler.model import CompiledModel, compile_model, read_column, without_formulas
from odtrformula.compiler.options import ModelSpec
from odtrformula.compiler.rows import choose_rows
from odtrformula.compiler.stages import read_stages
from odtrformula.compiler.study import Study
from odtrformula.core.arrays import Ints, Label
from odtrformula.core.limits import MAX_ARMS
from odtrformula.core.outcome import StagedTime
from odtrformula.core.sample import Column, Sample, Step
from odtrformula.data.arms import Arms, code_arms
from odtrformula.data.labels import label_arms
from odtrformula.data.table import Table
from odtrformula.errors import OdtrError, at_stage, count, naming_stage
from odtrformula.spec.expression import Scope
from odtrformula.spec.formula import Formula

_TREATED_ANYWAY = (
    "The treatment also varies among people who are not eligible, and every rule leaves them on "
    "the arm that they got. If a rule should choose for them, change eligible=."
)


@dataclass(frozen=True)
class CompiledStudy:
    """A study, checked and ready to fit."""

    study: Study  # of everyone, with the first decision's arms
    steps: tuple[CompiledModel, ...]  # one for each of the sample's steps

    @property
    def spec(self) -> ModelSpec:
        return self.steps[0].spec

    @property
    def decisions(self) -> list[CompiledModel]:
        """The steps at which a rule chooses an arm: one for each stage."""
        return [self.steps[at] for at in self.study.sample.deciding]

    @property
    def baseline(self) -> CompiledModel:
        """The first decision, for describing people by."""
        return self.decisions[0]

    @property
    def arm_labels(self) -> dict[str, list[str]]:
        """The words for the arms of each treatment that the user labelled, control first."""
        return label_arms(self.spec.arm_labels, [each.study.arms for each in self.decisions])

    @property
    def stage_labels(self) -> list[Label]:
        """The name of each stage in a dataset."""
        return [model.spec.treatment for model in self.decisions]

    @property
    def is_staged(self) -> bool:
        return self.steps[0].stage_name is not None

    @property
    def glm_family(self) -> str | None:
        """In words, where statsmodels fits some learner of the outcome."""
        is_used = any(step.outcome.library.has_family for step in self.steps)
        return self.spec.glm_family.words if self.spec.glm_family and is_used else None

    def covariates(self, extra: Sequence[str]) -> list[Column]:
        """Everyone's covariates, for the dataset. A plain study's include the `extra` columns."""
        models = self.decisions
        if (history := models[-1].study.roles.history) is None:
            return models[0].baseline(extra)
        terms = [term for each in models for term in each.main_terms.factors.values()]
        categories = declared_categories(terms) | {each.spec.treatment for each in models}
        return [read_column(self.study.table, name, name in categories) for name in history]


def compile_study(spec: ModelSpec, frame: pd.DataFrame, scope: Scope) -> CompiledStudy:
    """Check a model's arguments against one copy of the data, and compile its steps."""
    return _Compiler(spec, Table(frame), scope).compile()


class _Compiler:
    """Making one does the work that concerns everyone. `compile` then takes each step in turn."""

    def __init__(self, spec: ModelSpec, given: Table, scope: Scope) -> None:
        self.scope = scope
        self.stages = read_stages(spec, given, scope)
        self.rows = rows = choose_rows(given, self.stages)
        self.history = History(rows.table, self.stages)
        self.notes = notes = list(rows.notes)
        last = self.stages[-1]
        self.arms, given_arms = zip(*map(self._code_arms, range(len(self.stages))), strict=True)
        outcome = code_response(rows.table, last.roles, last.spec, last.survival, notes)
        if rows.starts is not None:
            follow_up = with_periods_for_stages(outcome.followed, rows.starts)
            outcome = StagedTime.of_stages(follow_up, rows.starts, rows.stages[-1].faced)
        weight, cluster, cluster_labels = code_sampling(rows.table, last.roles, notes)
        steps: list[Step] = []
        self.unmeasured: dict[Step, frozenset[str]] = {}
        for at, attendance in enumerate(rows.stages):
            # Each staying step maps to the columns that were not measured in those who left at it.
            staying = {
                Step.staying(at, each.at_risk, ~each.left): each.unmeasured
                for each in attendance.dropouts
            }
            # Those who leave between stages are lost at this stage, and need no staying step.
            seen = rows.stages[at + 1].entered if at + 1 < len(rows.stages) else outcome.seen
            if isinstance(outcome, StagedTime):
                seen = outcome.seen_after(at)
            arm, n_arms = given_arms[at], len(self.arms[at])
            steps += Step.of_stage(at, list(staying), arm, n_arms, attendance.entered, seen)
            self.unmeasured |= staying
        self.everyone = Study(
            rows.table,
            replace(self.stages[0].roles, history=None),
            self.arms[0],
            Sample(outcome, tuple(steps), weight, cluster),
            FactorSet(rows.table, self.arms[0], fill=False),
            rows.kept,
            given.frame.index,
            cluster_labels,
            notes,
            rows.weightless,
        )

    def _code_arms(self, at: int) -> tuple[Arms, Ints]:
        """A stage's arms, and each person's. That is -1 for those who did not face it."""
        stage, attendance = self.stages[at], self.rows.stages[at]
        column = self.rows.table.raw(stage.treatment)
        arm = np.full(len(column), -1)
        with naming_stage(stage.roles.stage_name):
            arms, arm[attendance.faced] = code_arms(
                stage.treatment, column[attendance.faced], stage.spec.control
            )
        others = column[attendance.entered & ~attendance.faced].dropna().unique()
        if sum(arms.find(label) >= 0 for label in others[:MAX_ARMS]) > 1:
            self.notes += at_stage(stage.treatment, [_TREATED_ANYWAY])
        return arms, arm

    def compile(self) -> CompiledStudy:
        models = []
        for step in self.everyone.sample.steps:
            name = self.stages[step.stage].roles.stage_name
            with naming_stage(name):
                model = self._decision(step) if step.kind == "decision" else self._staying(step)
            if step.kind == "decision":
                self.notes += at_stage(name, model.study.notes)
            if step.kind != "staying" and self.rows.starts is not None:
                study = model.study
                self.notes += at_stage(name, check_step_follow_up(study.sample, study.arms))
            models.append(model)
        return CompiledStudy(self.everyone, tuple(models))

    def _at_risk(self, step: Step, arms: Arms, treatments: Sequence[Arms]) -> Study:
        """The data of those at risk at a step. `treatments` are those that came before it."""
        stage, sample = self.stages[step.stage], self.everyone.sample.facing(step)
        table = self.rows.table.take(step.rows)
        if step.kind == "decision":
            table = table.with_column(arms.coding(), arms.values(sample.decision.arm))
        factors = FactorSet(
            table,
            arms,
            stage.spec.missing == "model" or step.kind != "decision",
            self.rows.stages[step.stage].skipped,
            treatments,
            partial(self.history.factor, step.rows) if len(self.stages) > 1 else None,
        )
        kept = self.rows.kept[step.rows]
        return Study(table, stage.roles, arms, sample, factors, kept, self.everyone.given_index)

    def _decision(self, step: Step) -> CompiledModel:
        at, stage = step.stage, self.stages[step.stage]
        study = self._at_risk(step, self.arms[at], self.arms[:at])
        if stage.roles.history is None:
            written = stage.formula.factors.values()
            covariates = additive(main_terms(written, study.table, stage.treatment))
        else:
            covariates = self.history.covariates(at, stage.roles.history, step.rows, study.table)
        reader = FormulaReader(study.table, stage.roles, self.scope)
        formulas = reader.read_all(stage.spec, stage.formula, covariates)
        read = [*(name for term in stage.terms for name in term.columns), *stage.new_columns]
        columns = [n for n in dict.fromkeys(read) if n != stage.treatment]
        condition = self.rows.stages[at].condition
        study.notes += [*stage.notes, *(condition.expression.notes if condition else ())]
        study.notes += decision_notes(study.table, study.sample, study.arms, columns)
        if at == 0 and study.sample.outcome.endpoint:  # all the follow-up, by the first arm
            follow_up = self.everyone.sample.outcome.followed.take(step.rows)
            study.notes += check_follow_up(follow_up, study.sample, study.arms)
        return compile_model(stage.spec, study, formulas, covariates, condition)

    def _staying(self, step: Step) -> CompiledModel:
        """Compile a "staying" or an "ineligible" step, either of which has one arm.

        It models the mean outcome, and the chance of staying. Both read all that was seen of those
        who left. For people who are not eligible, that includes any arm that they got all the same.
        """
        at, stage = step.stage, self.stages[step.stage]
        if not step.seen[step.rows].any():
            raise OdtrError(
                f"Nothing later is recorded for any of the {count(len(step.rows), 'row')} not "
                "eligible, so nobody can stand for them. They need an outcome too: for those who "
                "died or had the event, fill in its value."
            )
        known = [n for n in stage.roles.history or () if n not in self.unmeasured.get(step, ())]
        if step.kind == "ineligible":
            known.append(stage.treatment)
        study = self._at_risk(step, Arms("", self.arms[at].labels[:1]), self.arms[: at + 1])
        covariates = self.history.covariates(at, known, step.rows, study.table)
        reader = FormulaReader(study.table, stage.roles, self.scope)
        written = reader.read_all(stage.spec, stage.formula, covariates)
        # These formulas are for staying after the decision, so say nothing of staying before it.
        has_formula = step.kind == "ineligible" and (stage.spec.missingness or stage.spec.censoring)
        loss = _only_reading(written.loss, covariates.columns) if has_formula else covariates
        learners = without_formulas(written.learners)
        formulas = Formulas(covariates, None, loss, learners, written.probability_learners)
        return compile_model(stage.spec, study, formulas, covariates)


def _only_reading(formula: Formula, columns: Sequence[str]) -> Formula:
    """The formula without the variables that read any other column."""
    factors = {k: f for k, f in formula.factors.items() if set(f.columns).issubset(columns)}
    terms = (tuple(key for key in term if key in factors) for term in formula.terms)
    return Formula(tuple(dict.fromkeys(filter(None, terms))), factors)
