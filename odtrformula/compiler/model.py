"""Compile a model: read every formula, choose the rows, then build the libraries."""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import pandas as pd

from odtrformula.compiler.design import Design
from odtrformula.compiler.factors import declared_categories
from odtrformula.compiler.follow_up import check_times
from odtrformula.compiler.library import CompiledLibrary, LibraryCompiler
from odtrformula.compiler.main_terms import additive, main_terms
from odtrformula.compiler.propensity import KnownPropensity, is_known, known_columns
from odtrformula.compiler.roles import ColumnRoles, baseline_in_outcome
from odtrformula.compiler.rows import choose_rows, weighted_rows
from odtrformula.compiler.study import Study, compile_study
from odtrformula.core.arrays import Floats, Label
from odtrformula.core.follow_up import COMPETING, Measure
from odtrformula.core.sample import Column, Outcome, Sample
from odtrformula.crossfit.candidates import Role
from odtrformula.data.columns import is_categorical
from odtrformula.data.table import Table
from odtrformula.errors import OdtrError, check_choice, shorten, suggest
from odtrformula.learners.catalog import PRESETS, canonical
from odtrformula.spec.categories import as_factor
from odtrformula.spec.expression import Expression, Scope
from odtrformula.spec.formula import Dot, Formula, parse_terms, split_formula
from odtrformula.spec.libraries import LearnerSpec, parse_learners
from odtrformula.spec.rules import check_number
from odtrformula.spec.survival import SurvivalSpec, read_surv, read_survival
from odtrformula.spec.syntax import quote_name


@dataclass(frozen=True)
class ModelSpec:
    """The arguments of `Model`, but for the data."""

    formula: Any  # text; or stages, each of which then has a spec of its own
    treatment: str
    control: Label
    better: str | None
    family: str | None
    propensity: Any
    learners: object
    propensity_learners: object
    propensity_bound: float
    missing: str
    missingness: str | None
    weights: str | None
    cluster: str | None
    horizon: float | None
    measure: Measure | None
    cause: Label
    censoring: str | None
    periods: object
    labels: Mapping[str, str]

    @property
    def direction(self) -> str:
        return self.better or "higher"

    @property
    def preset(self) -> str:
        """What the other libraries follow: `learners` if it is "glm" or the paper's, or "auto"."""
        name = canonical(self.learners) if isinstance(self.learners, str) else ""
        return name if name in ("glm", "univariate", *PRESETS) else "auto"

    @property
    def probability_learners(self) -> object:
        if self.propensity_learners is not None:
            return self.propensity_learners
        return "auto" if self.preset == "auto" else "glm"


@dataclass(frozen=True)
class CompiledRegression:
    """A regression that the estimators need: its formula as written, and its library."""

    design: Design
    library: CompiledLibrary


@dataclass(frozen=True)
class CompiledModel:
    spec: ModelSpec
    study: Study
    covariates: tuple[str, ...]
    main_terms: Formula  # of the covariates alone
    outcome: CompiledRegression
    propensity: CompiledRegression | KnownPropensity
    known_propensity: Floats | None
    missingness: CompiledRegression | None
    censoring: CompiledRegression | None

    @property
    def regressions(self) -> dict[Role, CompiledRegression]:
        """Those that are fitted: a known propensity is not."""
        follow_up = self.study.sample.outcome.follow_up
        parts: dict[Role, object] = {
            "outcome": self.outcome,
            "competing": self.outcome if follow_up and follow_up.had(COMPETING).any() else None,
            "propensity": self.propensity,
            "missingness": self.missingness,
            "censoring": self.censoring,
        }
        return {role: part for role, part in parts.items() if isinstance(part, CompiledRegression)}

    def baseline(self, extra: Sequence[str] = ()) -> list[Column]:
        """The covariates, for describing people by."""
        table, categories = self.study.table, declared_categories(self.main_terms.factors.values())
        names = [n for n in dict.fromkeys([*self.covariates, *extra]) if n != self.spec.treatment]
        columns = (read_column(table, name, name in categories) for name in names)
        return [replace(each, label=self.spec.labels.get(each.name)) for each in columns]


def read_column(table: Table, name: str, as_categories: bool = False) -> Column:
    column = table[name]
    if as_categories or column.dtype == "boolean":
        column = as_factor(column)
    if not is_categorical(column):
        return Column(name, column.to_numpy(), None)
    column = column.cat.remove_unused_categories()
    positions = column.cat.codes.where(column.notna()).to_numpy(float)
    return Column(name, positions, column.cat.categories.tolist())


class FormulaReader:
    """Reads the formulas of one model, holding each to what its role may see."""

    def __init__(self, table: Table, roles: ColumnRoles, scope: Scope) -> None:
        self.table = table
        self.roles = roles
        self.scope = scope

    def read(
        self, text: str, where: str, response: str, dot: Dot, treatment: bool = False
    ) -> Formula:
        left, right = split_formula(text, where)
        if left and spaceless(left) not in (spaceless(response), quote_name(response)):
            fix = f"Write {response!r} there, or nothing." if response else "Start it with '~'."
            raise OdtrError(f"{where} {shorten(text)!r} has {left!r} on its left side. {fix}")
        formula = parse_terms(right, self.table.names, dot, self.scope)
        self.roles.check_baseline(formula.columns, f"{where} {shorten(text)!r}", treatment)
        return formula


def check_options(spec: ModelSpec) -> None:
    check_choice("better", "higher" if spec.better is None else spec.better, ("higher", "lower"))
    check_choice("missing", spec.missing, ("raise", "drop", "model"))
    check_number("propensity_bound", spec.propensity_bound, 0, 0.5, "a small probability")
    if spec.missingness is not None and spec.missing != "model":
        raise OdtrError("missingness= is used only with missing='model'. Pass that too.")


def compile_model(spec: ModelSpec, frame: pd.DataFrame, scope: Scope) -> CompiledModel:
    check_options(spec)
    table = Table(frame)
    roles = read_roles(spec, table, scope)
    survival = read_survival_options(spec, table, roles)
    everything = dict.fromkeys(quote_name(n) for n in table.names if n not in roles.reserved)
    formula = parse_terms(split_formula(spec.formula, "")[1], table.names, everything, scope)
    roles, notes = check_formula(spec, formula, roles, formula.columns)
    terms = list(formula.factors.values())
    if spec.missing == "drop":
        rows = choose_rows(table, roles, terms, "drop")
    else:
        rows = weighted_rows(table, roles.weights)

    def code(terms: list[Expression]) -> Study:
        study = compile_study(
            table, roles, terms, spec.control, spec.family, spec.missing, survival
        )
        study.notes += notes
        study.sample = _in_words(study.sample, roles, spec.labels)
        return study

    covariates = additive(main_terms(terms, rows.table, roles.treatment))
    return compile_regressions(spec, formula, covariates, FormulaReader(table, roles, scope), code)


def _in_words(sample: Sample, roles: ColumnRoles, labels: Mapping[str, str]) -> Sample:
    """With the labels of a censored outcome's time and status."""
    if (follow_up := sample.outcome.follow_up) is None or roles.status is None:
        return sample
    endpoint, status = follow_up.endpoint, roles.status.label_of(roles.status.root)
    event = endpoint.event
    event = labels.get(status, event) if event in (status, "the event") else event
    endpoint = replace(endpoint, event=event, time=labels.get(endpoint.time, endpoint.time))
    return replace(sample, outcome=Outcome.of_times(replace(follow_up, endpoint=endpoint)))


def check_formula(
    spec: ModelSpec, formula: Formula, roles: ColumnRoles, known: Collection[str]
) -> tuple[ColumnRoles, list[str]]:
    """The roles, now with the outcome's baseline columns, which are among the `known`."""
    baseline, notes = baseline_in_outcome(roles.outcome, known)
    later = roles.status.columns if roles.status else ()
    roles = replace(roles, baseline=tuple(name for name in baseline if name not in later))
    roles.check_baseline(formula.columns, f"The formula {shorten(spec.formula)!r}", treatment=True)
    if (treatment := roles.treatment) not in formula.columns:
        outcome = split_formula(spec.formula, "")[0]
        raise OdtrError(
            f"The treatment {treatment!r} is not in the formula {shorten(spec.formula)!r}, so it "
            f"could have no effect. Add it, as in {outcome} ~ {quote_name(treatment)} * (...)."
        )
    return roles, notes


def compile_regression(
    study: Study,
    role: Role,
    written: Formula,
    specs: tuple[LearnerSpec, ...],
    history: Formula | None = None,
) -> CompiledRegression:
    compiler = LibraryCompiler(study, role, written, history)
    library = compiler.compile(specs)
    library.check(study)
    return CompiledRegression(compiler.written, library)


def without_formulas(learners: tuple[LearnerSpec, ...]) -> tuple[LearnerSpec, ...]:
    """For another regression than the one that their formulas were written for."""
    return tuple(each for each in learners if each.formula is None) or (
        LearnerSpec("glm", name="glm"),
    )


def compile_regressions(
    spec: ModelSpec,
    formula: Formula,
    covariates: Formula,  # what the default models read
    reader: FormulaReader,
    code: Callable[[list[Expression]], Study],  # which needs every term, to choose the rows
) -> CompiledModel:
    table, treatment = reader.table, spec.treatment
    terms = list(formula.factors.values())
    outcome_text = split_formula(spec.formula, "")[0]
    arm = Expression(quote_name(treatment), table.names, {})
    with_arm = {arm.text: arm, **covariates.factors}

    def read_outcome(text: str) -> Formula:
        return reader.read(text, "The learner", outcome_text, with_arm, treatment=True)

    def read_propensity(text: str) -> Formula:
        return reader.read(text, "The propensity formula", treatment, covariates.factors)

    learners = parse_learners(spec.learners, "learners", read_outcome)
    propensity_learners = parse_learners(
        spec.probability_learners, "propensity_learners", read_propensity
    )
    known = is_known(spec.propensity, table)
    propensity_formula = covariates
    if not known and spec.propensity is not None:
        propensity_formula = read_propensity(spec.propensity)
    # An outcome can be missing or censored, never both, so one formula serves.
    loss_formula = additive(with_arm.values())
    for argument, text in (("missingness=", spec.missingness), ("censoring=", spec.censoring)):
        if text is not None:
            loss_formula = reader.read(text, argument, "", with_arm, True)

    own = [each.formula for each in learners + propensity_learners if each.formula is not None]
    for written in (propensity_formula, loss_formula, *own):
        terms += written.factors.values()
    terms = list({term.text: term for term in terms}.values())
    read = dict.fromkeys(name for term in terms for name in term.columns)
    used = [name for name in read if name != treatment]
    study = code(terms)
    regression = partial(compile_regression, study)
    outcome = regression(
        "outcome", formula, learners, None if study.roles.history is None else covariates
    )
    propensity: CompiledRegression | KnownPropensity
    probabilities = None
    if known:
        propensity = KnownPropensity(spec.propensity, study.arms)
        probabilities = propensity(study.table)
        hint = " If some did not face it, say so with eligible=." * (
            study.roles.history is not None
        )
        study.notes += [note + hint for note in propensity.check(probabilities, study.sample)]
    else:
        propensity = regression("propensity", propensity_formula, propensity_learners)
    shared = without_formulas(propensity_learners)
    missingness = censoring = None
    if not study.sample.decision.seen.all():
        missingness = regression("missingness", loss_formula, shared)
    if study.sample.outcome.has_censoring:
        censoring = regression("censoring", loss_formula, shared)
    for term in covariates.factors.values():
        study.factors.of(term)  # the default rule reads them, with the values that they have now
    study.notes += study.factors.notes
    study.factors.is_compiled = True
    return CompiledModel(
        spec,
        study,
        tuple(used),
        covariates,
        outcome,
        propensity,
        probabilities,
        missingness,
        censoring,
    )


def read_roles(spec: ModelSpec, table: Table, scope: Scope) -> ColumnRoles:
    left, _ = split_formula(spec.formula, "The formula")
    if not left:
        raise OdtrError(f"The formula has no outcome. Put it before the '~': Y {spec.formula}")
    outcome, status = read_surv(left, table.names, scope) or (
        Expression(left, table.names, scope),
        None,
    )
    is_sum = outcome.root.kind == "chain" and "+" in outcome.root.value
    if not outcome.columns or (is_sum and status is None):
        raise OdtrError(
            f"The left side {shorten(left)!r} must be one outcome: a column, or a calculation "
            "inside I()."
        )
    known = known_columns(spec.propensity) if is_known(spec.propensity, table) else ()
    roles = ColumnRoles(outcome, spec.treatment, spec.weights, spec.cluster, known, (), status)
    named = [("treatment", spec.treatment), ("weights", spec.weights), ("cluster", spec.cluster)]
    for argument, name in named + [("propensity", name) for name in known]:
        if name is None and argument != "treatment":
            continue
        if not isinstance(name, str):
            raise OdtrError(f"{argument}= takes a column's name. Add the values to the data first.")
        if name not in table:
            raise OdtrError(
                f"{argument}={name!r} is not a column of the data. {suggest(name, table.names)}"
            )
        if name in roles.response_columns or (name == spec.treatment and argument != "treatment"):
            other = "outcome" if name in roles.response_columns else "treatment"
            raise OdtrError(f"{argument}={name!r} is also the {other}. Name another column.")
    return roles


def read_survival_options(spec: ModelSpec, table: Table, roles: ColumnRoles) -> SurvivalSpec | None:
    arguments = spec.horizon, spec.measure, spec.cause, spec.censoring, spec.periods
    if (survival := read_survival(roles.status is not None, *arguments)) is None:
        return None
    if spec.better is None:
        harmful, welcome = ("lower", "higher")[:: 1 if survival.measure == "risk" else -1]
        raise OdtrError(
            f"A censored time needs better=. With measure={survival.measure!r}, give {harmful!r} "
            f"to delay the event, as for death, or {welcome!r} to hasten it, as for recovery."
        )
    if spec.family is not None:
        raise OdtrError("family= has no meaning for a censored time. Choose measure= instead.")
    if spec.missingness is not None:
        raise OdtrError("missingness= has no meaning for a censored time. Use censoring=.")
    check_times(weighted_rows(table, roles.weights).table, roles, spec.missing)
    return survival


def spaceless(text: str) -> str:
    return text if "`" in text else "".join(text.split())
