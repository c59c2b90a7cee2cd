"""Compile one step's formulas into libraries of learners on design matrices."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

from odtrformula.compiler.design import Design
from odtrformula.compiler.factors import declared_categories
from odtrformula.compiler.formulas import Formulas
from odtrformula.compiler.library import CompiledLibrary, LibraryCompiler
from odtrformula.compiler.offered import Offers, find_offers
from odtrformula.compiler.options import ModelSpec
from odtrformula.compiler.propensity import KnownPropensity
from odtrformula.compiler.rows import Eligibility
from odtrformula.compiler.study import Study
from odtrformula.core.arrays import Bools, Floats, one_hot
from odtrformula.core.sample import Column
from odtrformula.crossfit.candidates import Role
from odtrformula.data.columns import is_categorical
from odtrformula.data.table import Table
from odtrformula.errors import show
from odtrformula.spec.categories import as_factor
from odtrformula.spec.formula import Formula
from odtrformula.spec.libraries import LearnerSpec


@dataclass(frozen=True)
class CompiledRegression:
    """A regression that the estimators need: its formula as written, and its library."""

    design: Design
    library: CompiledLibrary


@dataclass(frozen=True, eq=False)
class CompiledModel:
    """One step, ready to fit: the people at risk, what is known of them, and its regressions."""

    spec: ModelSpec
    study: Study
    covariates: tuple[str, ...]  # the columns that its formulas read
    main_terms: Formula  # of the covariates alone; default models and rules read these
    regressions: dict[Role, CompiledRegression]  # those that must be fitted
    propensity: KnownPropensity | None  # where it is known
    known_propensity: Floats | None  # and then its values, shaped (rows, arms)
    eligibility: Eligibility | None = None

    @property
    def outcome(self) -> CompiledRegression:
        return self.regressions["outcome"]

    @property
    def stage_name(self) -> str | None:
        return self.study.roles.stage_name

    @cached_property
    def offers(self) -> Offers | None:
        """Who was never offered which arm, where there are any and the propensity is estimated."""
        if "propensity" not in self.regressions:
            return None
        factors = [self.study.factors.of(term) for term in self.main_terms.factors.values()]
        factors += [self.study.factors.of(term) for each in factors for term in each.indicators]
        written = (*self.outcome.design.factors, *self.regressions["propensity"].design.factors)
        return find_offers(self.study, [*factors, *written])

    @property
    def binding_offers(self) -> Offers | None:
        """Those that the fit obeys. With one decision, rules stay free and a note says so."""
        has_stages = bool(self.study.factors.earlier or self.study.roles.later)
        return self.offers if has_stages else None

    def baseline(self, extra: Sequence[str] = ()) -> list[Column]:
        """The covariates and any `extra` columns, for describing people by."""
        table, categories = self.study.table, declared_categories(self.main_terms.factors.values())
        names = [n for n in dict.fromkeys([*self.covariates, *extra]) if n != self.spec.treatment]
        columns = (read_column(table, name, name in categories) for name in names)
        return [replace(each, label=self.spec.labels.get(each.name)) for each in columns]


def read_column(table: Table, name: str, as_categories: bool = False) -> Column:
    """A column as numbers, or as positions among its levels."""
    column = table[name]
    if as_categories or column.dtype == "boolean":
        column = as_factor(column)
    if not is_categorical(column):
        return Column(name, column.to_numpy(), None)
    column = column.cat.remove_unused_categories()
    positions = column.cat.codes.where(column.notna()).to_numpy(float)
    return Column(name, positions, column.cat.categories.tolist())


def compile_model(
    spec: ModelSpec,
    study: Study,
    formulas: Formulas,
    covariates: Formula,
    eligibility: Eligibility | None = None,
    has_choice: Bools | None = None,
) -> CompiledModel:
    """Build the library of each regression that a step needs. Doubts go to `study.notes`.

    In a cohort, `has_choice` is false where an absorbing treatment is certain to continue.
    """

    def regression(
        role: Role, written: Formula, learners: tuple[LearnerSpec, ...]
    ) -> CompiledRegression:
        has_history = role == "outcome" and study.roles.history is not None
        history = covariates if has_history else None
        compiler = LibraryCompiler(study, role, written, history, spec.glm_family)
        library = compiler.compile(learners)
        library.check(study)
        return CompiledRegression(compiler.written, library)

    hazards = study.sample.outcome.hazards
    regressions: dict[Role, CompiledRegression] = {
        "outcome": regression("outcome", formulas.outcome, formulas.learners)
    }
    if spec.glm_family is not None:
        study.notes += _family_notes(regressions["outcome"].library)
    if "competing" in hazards:
        regressions["competing"] = regressions["outcome"]
    known = probabilities = None
    if formulas.propensity is not None:
        learners = formulas.probability_learners
        regressions["propensity"] = regression("propensity", formulas.propensity, learners)
    else:
        known = KnownPropensity(spec.propensity if len(study.arms) > 1 else {}, study.arms)
        if has_choice is None:
            probabilities = known(study.table)
        else:
            probabilities = one_hot(study.sample.decision.arm, len(study.arms))
            probabilities[has_choice] = known(study.table.take(has_choice.nonzero()[0]))
        hint = " If some did not face it, say so with eligible=." if study.roles.stage_name else ""
        study.notes += [note + hint for note in known.check(probabilities, study.sample)]
    learners = without_formulas(formulas.probability_learners)
    if not (study.sample.decision.seen.all() or "censoring" in hazards):
        regressions["missingness"] = regression("missingness", formulas.loss, learners)
    if "censoring" in hazards:
        regressions["censoring"] = regression("censoring", formulas.loss, learners)
    for term in covariates.factors.values():
        study.factors.of(term)  # the default rule reads them, with the values that they have now
    study.notes += study.factors.notes
    study.factors.is_compiled = True
    read = dict.fromkeys(name for term in formulas.terms for name in term.columns)
    columns = tuple(name for name in read if name != spec.treatment)
    return CompiledModel(
        spec, study, columns, covariates, regressions, known, probabilities, eligibility
    )


def _family_notes(library: CompiledLibrary) -> list[str]:
    """A Bayesian regression looks like a GLM, so a user may expect it to follow the family too."""
    sampled = [
        c.name for c in library.candidates if any(hasattr(p, "runs_sampler") for p in c.parts)
    ]
    if library.has_family and not sampled:
        return []
    return [
        f"family= has no effect on {show(sampled or library.names)}. It applies only to the "
        "outcome's GLMs: 'glm', 'main_terms', 'interactions' or a formula in learners=."
    ]


def without_formulas(learners: tuple[LearnerSpec, ...]) -> tuple[LearnerSpec, ...]:
    """The learners that can serve another regression than the one that they were written for."""
    general = tuple(each for each in learners if each.formula is None)
    return general or (LearnerSpec("glm", name="glm"),)
