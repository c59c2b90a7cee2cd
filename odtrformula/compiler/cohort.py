"""Compile a cohort, which has one row for each person and period, into steps.

Each period is a stage. Its decision step holds everyone who is still at risk, and loses those whose
status is blank. If some survivors have no next row, a staying step comes before the next decision.
People who have had an event pass through the later steps, as the ineligible do.

The formulas are compiled once, on the rows of all periods together. A step takes its own rows of
the resulting matrices, so a term means the same thing in every period.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
import pandas as pd

from odtrformula.compiler.coding import code_sampling
from odtrformula.compiler.cohort_formulas import WITH_FORMULAS, map_formulas
from odtrformula.compiler.compile import CompiledStudy
from odtrformula.compiler.factors import FactorSet
from odtrformula.compiler.formulas import FormulaReader, Formulas
from odtrformula.compiler.library import LibraryCompiler
from odtrformula.compiler.main_terms import additive, main_terms
from odtrformula.compiler.model import CompiledModel, compile_model
from odtrformula.compiler.options import ModelSpec, check_options
from odtrformula.compiler.past import Past
from odtrformula.compiler.person_periods import PersonPeriods, read_person_periods
from odtrformula.compiler.propensity import is_known, known_columns
from odtrformula.compiler.roles import ColumnRoles, check_formula
from odtrformula.compiler.study import Study
from odtrformula.core.arrays import Bools, Ints, Label
from odtrformula.core.follow_up import CENSORED, COMPETING, EVENT, FollowUp
from odtrformula.core.limits import FEW
from odtrformula.core.outcome import CohortTime, Outcome
from odtrformula.core.sample import Column, Sample, Step
from odtrformula.crossfit.candidates import Library
from odtrformula.data.arms import Arms, code_arms
from odtrformula.data.doubts import RARE_ARM, RARE_OUTCOME, covariate_notes
from odtrformula.data.roles import code_groups
from odtrformula.data.table import Table
from odtrformula.errors import OdtrError, listed, show
from odtrformula.spec.cohort import Cohort
from odtrformula.spec.expression import Expression, Scope
from odtrformula.spec.formula import Formula, parse_terms, split_formula
from odtrformula.spec.syntax import parse, quote_name


@dataclass(frozen=True)
class CompiledCohort(CompiledStudy):
    """A cohort, checked and ready to fit. Its `study` is of the people, with their first rows.

    Its `steps` are `pooled` at every decision, and `as_given` at every staying step.
    """

    options: Cohort
    periods: PersonPeriods
    past: Past
    formulas: Formulas
    rows: tuple[Ints, ...]  # for each step, the person-periods of those at risk
    has_choice: Bools  # false in the person-periods after an absorbing treatment has started
    pooled: CompiledModel  # of all person-periods, as a study of one decision
    as_given: CompiledModel  # the same rows with one arm, so that treatment is a covariate

    @property
    def is_staged(self) -> bool:
        return True

    @property
    def stage_labels(self) -> list[Label]:
        return list(self.periods.period_labels)

    def covariates(self, extra: Sequence[str]) -> list[Column]:
        """The covariates in everyone's first period."""
        return self.baseline.baseline([n for n in extra if n in self.study.table])

    @property
    def baseline(self) -> CompiledModel:
        """The first period as a study of one decision, for describing people by."""
        study, first = self.study, self.study.sample.steps[0]
        study = replace(study, sample=replace(study.sample, steps=(first,)))
        unwanted = self.periods.period_column
        names = tuple(n for n in self.pooled.covariates if n in study.table and n != unwanted)
        return replace(self.pooled, study=study, covariates=names)

    def check_folds(self, folds: object) -> None:
        """Refuse folds that do not plainly give one label to each person."""
        name, frame = self.options.id, self.periods.frame
        if isinstance(folds, str) and folds in frame:
            fold, person = code_groups(frame[folds])[0], self.periods.person
            if len(split := np.unique(person[(fold != fold[person]) & (fold >= 0)])):
                raise OdtrError(
                    f"folds={folds!r} changes between the rows of {name} = "
                    f"{show(self.periods.ids[split])}, so a fold would not be independent of its "
                    "training rows. Give one label on all of a person's rows, or give a count."
                )
        elif pd.api.types.is_list_like(folds):
            raise OdtrError(
                "A list of folds cannot be matched to a cohort's people. Add it to the data as a "
                "column, and give its name as folds=."
            )

    def on_rows(self, model: CompiledModel, rows: Ints) -> CompiledModel:
        """`pooled` or `as_given` on some person-periods, with the columns derived since then."""
        study, known = model.study, model.known_propensity
        table = Table(self.past.frame).take(rows)
        sample = study.sample.of_rows(rows)
        own = _study(self.spec, table, study.roles, study.arms, sample, self.study.arms)
        return replace(model, study=own, known_propensity=None if known is None else known[rows])

    def outcome_libraries(self, outcome: Outcome, extra: str | None = None) -> list[Library]:
        """Each step's library for regressing an outcome of this kind.

        The flexible default learners also read the column `extra`.
        """
        steps, libraries = self.study.sample.steps, {}
        if not any(each.traits.flexible for each in self.pooled.outcome.library.candidates):
            extra = None
        for model in dict.fromkeys(self.steps):
            study, library = model.study, model.outcome.library
            if extra is not None or outcome.family != study.sample.outcome.family:
                study = self.on_rows(model, study.kept).study
                study.sample = replace(study.sample, outcome=outcome.take(self.periods.person))
                terms = list(model.main_terms.factors.values())
                if extra is not None:
                    terms.append(Expression(extra, study.table.names, {}))
                formula, family = self.formulas.outcome, self.spec.glm_family
                compiler = LibraryCompiler(study, "outcome", formula, additive(terms), family)
                library = compiler.compile(self.formulas.learners)
            libraries[model] = library.on(replace(study), share_coding=False)
        return [libraries[self.steps[at]].take(self.rows[at]) for at in range(len(steps))]


def compile_cohort(
    spec: ModelSpec, cohort: Cohort, frame: pd.DataFrame, scope: Scope
) -> CompiledCohort:
    """Check a model's arguments against a cohort's rows, and compile its steps."""
    if not isinstance(spec.formula, str):
        raise OdtrError("A Cohort takes one formula, which serves every period, and no Stage.")
    check_options(spec)
    periods = read_person_periods(cohort, frame, spec, scope)
    notes, person, frame = list(periods.notes), periods.person, periods.frame
    arms, arm = code_arms(spec.treatment, frame[spec.treatment], spec.control)
    past = Past(
        frame, person, periods.period, spec.treatment, arms.labels[0], scope, periods.reserved
    )
    rewritten = _with_past(spec, past)
    # People tend to stay on the treatment that they had, so the default propensity reads it.
    reads_last = spec.propensity is None and not cohort.absorbing and periods.period.any()
    last_treatment = past.rewrite(f"lag({quote_name(spec.treatment)})") if reads_last else None
    table = Table(past.frame)
    roles, formula = _read_formula(rewritten, table, periods, cohort, scope, notes)

    n_people = len(periods.ids)
    first_rows = Table(frame.iloc[:n_people].set_axis(periods.ids))
    weight, cluster, cluster_labels = code_sampling(first_rows, roles, notes)
    steps, rows = zip(*_steps(periods, arm, len(arms)), strict=True)
    sample = Sample(_outcome(periods), steps, weight, cluster, is_cohort=True)
    people = _study(spec, first_rows, roles, arms, sample, arms)
    people = replace(people, cluster_labels=cluster_labels, notes=notes)

    # A person's rows are a cluster, so that no learner splits them between its own folds.
    outcome, everyone = periods.outcome().take(person), np.ones(len(person), dtype=bool)
    long = Sample(
        outcome,
        (Step(arm, len(arms), everyone, everyone),),
        weight[person] / weight[person].mean(),
        person if cluster is None else cluster[person],
    )
    study = _study(spec, table, roles, arms, long, arms)
    covariates = additive(main_terms(formula.factors.values(), study.table, spec.treatment))
    formulas = FormulaReader(study.table, roles, scope).read_all(rewritten, formula, covariates)
    if last_treatment and formulas.propensity:
        last = parse_terms(last_treatment, table.names, {}, scope)
        formulas = replace(formulas, propensity=_joined(formulas.propensity, last))
    if cohort.pooled and len(periods.period_labels) > 1:
        formulas = _with_period_intercepts(formulas, periods.period_column, table, scope)
    has_choice = everyone
    if cohort.absorbing:
        has_choice = pd.Series(arm).groupby(person).cumsum().to_numpy() - arm == 0
    pooled = compile_model(spec, study, formulas, covariates, has_choice=has_choice)

    # Who is seen differs between the two kinds of step, so here it says only whether all are.
    nobody_lost = np.full(len(person), not any(step.lost.any() for step in steps))
    staying = replace(long, steps=(Step.staying(0, everyone, nobody_lost),))
    study = _study(spec, table, roles, Arms("", arms.labels[:1]), staying, arms)
    with_arm = additive(main_terms(formula.factors.values(), table, ""))
    as_given = compile_model(spec, study, replace(formulas, propensity=None), with_arm)

    named = [name for name in pooled.covariates if name in first_rows]
    notes += covariate_notes(people.table, replace(sample, steps=steps[:1]), named)
    notes += [*_doubts(sample, periods, arms, arm, cohort), *pooled.study.notes]
    models = tuple(pooled if step.kind == "decision" else as_given for step in steps)
    options = replace(cohort, data=None)
    return CompiledCohort(
        people, models, options, periods, past, formulas, rows, has_choice, pooled, as_given
    )


def _doubts(
    sample: Sample, periods: PersonPeriods, arms: Arms, arm: Ints, cohort: Cohort
) -> Iterator[str]:
    """Warn of few events, of an arm that few ever had, and of a treatment that nobody stops."""
    outcome = sample.outcome
    if periods.endpoint is not None or outcome.is_binary:
        ones = periods.event.sum() if periods.endpoint else np.nansum(outcome.values)
        rarer = ones if periods.endpoint else min(ones, outcome.seen.sum() - ones)
        if rarer < FEW * len(arms):
            yield f"Few events: only {rarer:.0f} had the outcome by the horizon. {RARE_OUTCOME}"
    rare = [
        f"only {n_people} of the people ever had {arms.column} = {show([label])}"
        for code, label in enumerate(arms.labels)
        if (n_people := len(np.unique(periods.person[arm == code]))) < FEW
    ]
    if rare:
        yield f"Few followers: {listed(rare)}. {RARE_ARM}"
    after_treatment = arm[periods.previous(arm) == 1]
    is_absorbing = len(arms) == 2 and len(after_treatment) >= FEW and after_treatment.all()
    if is_absorbing and not cohort.absorbing:
        yield (
            f"Nobody stops {arms.column!r} once they have started it. If it always continues, pass "
            "absorbing=True to Cohort. Otherwise the propensity treats continuing as a choice, and "
            "rules may stop treatment, though the data cannot tell what that would do."
        )


def _study(
    spec: ModelSpec, table: Table, roles: ColumnRoles, arms: Arms, sample: Sample, given: Arms
) -> Study:
    """Some rows as a study with these `arms`. The treatment's own arms are `given`."""
    if arms is given:
        table = table.with_column(arms.coding(), arms.values(sample.steps[0].arm))
    factors = FactorSet(table, arms, spec.missing == "model", (), () if arms is given else (given,))
    return Study(table, roles, arms, sample, factors, np.arange(len(table)), table.frame.index)


def _with_past(spec: ModelSpec, past: Past) -> ModelSpec:
    """The options with each lag or cumulative term replaced by a column that holds its values."""

    def of_propensity(right: str) -> str:
        return past.before_treatment(past.rewrite(right), "The propensity's formula")

    changes = {
        name: map_formulas(
            getattr(spec, name), of_propensity if "propensity" in name else past.rewrite
        )
        for name in WITH_FORMULAS
    }
    return replace(spec, **changes)


def _read_formula(
    spec: ModelSpec,
    table: Table,
    periods: PersonPeriods,
    cohort: Cohort,
    scope: Scope,
    notes: list[str],
) -> tuple[ColumnRoles, Formula]:
    """Parse the right side. Formulas may read the period, but nothing of how it ended."""
    right = split_formula(spec.formula, "The formula")[1]
    if right and any(node.kind == "name" and node.value == "." for node in parse(right).walk()):
        raise OdtrError("In a cohort's formula, '.' is not allowed. Name the columns.")
    formula = parse_terms(right, table.names, {}, scope)
    ending = [quote_name(name) for name in periods.reserved if name != cohort.id]
    known = known_columns(spec.propensity) if is_known(spec.propensity, table) else ()
    outcome = Expression(" + ".join(ending), table.names, {})
    roles = ColumnRoles(outcome, spec.treatment, spec.weights, spec.cluster, known)
    roles, found = check_formula(spec, formula, roles, formula.columns)
    notes += found
    return roles, formula


def _with_period_intercepts(
    formulas: Formulas, period: str, table: Table, scope: Scope
) -> Formulas:
    """Give each model of a probability an intercept for each period."""
    intercepts = parse_terms(f"factor({quote_name(period)})", table.names, {}, scope)

    learners = tuple(
        each if each.formula is None else replace(each, formula=_joined(intercepts, each.formula))
        for each in formulas.probability_learners
    )
    propensity = formulas.propensity and _joined(intercepts, formulas.propensity)
    loss = _joined(intercepts, formulas.loss)
    return replace(formulas, propensity=propensity, loss=loss, probability_learners=learners)


def _joined(first: Formula, second: Formula) -> Formula:
    terms = tuple(dict.fromkeys([*first.terms, *second.terms]))
    return Formula(terms, {**first.factors, **second.factors})


def _steps(periods: PersonPeriods, arm: Ints, n_arms: int) -> list[tuple[Step, Ints]]:
    """Each step in time order, with the person-periods of those at risk at it."""
    n_people, found = len(periods.ids), []
    survived = periods.seen & ~periods.event & ~periods.competing
    entered = np.ones(n_people, dtype=bool)
    survivors = np.empty(0, np.intp)

    def people(rows: Ints) -> Bools:
        return np.bincount(periods.person[rows], minlength=n_people) > 0

    edges = np.searchsorted(periods.period, np.arange(len(periods.period_labels) + 1))
    for stage, (start, stop) in enumerate(pairwise(edges)):
        rows = np.arange(start, stop)
        if (left := people(survivors) & ~people(rows)).any():
            found.append((Step.staying(stage, people(survivors), ~left), survivors))
        entered = entered & ~left & ~people(rows[~periods.seen[rows]])
        given = np.zeros(n_people, np.intp)
        given[periods.person[rows]] = arm[rows]
        found.append((Step(given, n_arms, people(rows), entered, stage), rows))
        survivors = rows[survived[rows]]
    return found


def _outcome(periods: PersonPeriods) -> Outcome:
    """Each person's outcome at the horizon and, for a time to an event, how follow-up ended."""
    outcome, endpoint, person = periods.outcome(), periods.endpoint, periods.person
    if endpoint is None:
        return outcome
    status = np.full(len(periods.ids), CENSORED)
    status[person[periods.event]], status[person[periods.competing]] = EVENT, COMPETING
    n_seen = np.bincount(person[periods.seen], minlength=len(status))
    time = np.where(status == EVENT, periods.exit_time, np.append(0, endpoint.ends)[n_seen])
    follow_up = FollowUp(endpoint, time, status)
    return CohortTime(
        outcome.values, outcome.family, outcome.label, outcome.limits, follow_up=follow_up
    )
