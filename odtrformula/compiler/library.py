"""Compile a preset, or a list of learners, against a formula."""

import copy
import itertools
from collections.abc import Collection, Iterator
from dataclasses import dataclass, replace
from functools import cache

import numpy as np
from sklearn.base import BaseEstimator, clone, is_classifier
from sklearn.compose import ColumnTransformer

from odtrformula.compiler.design import Design
from odtrformula.compiler.factors import Factor
from odtrformula.compiler.main_terms import main_terms
from odtrformula.compiler.study import Study
from odtrformula.core.arrays import Floats
from odtrformula.crossfit.candidates import Candidate, Library, Role
from odtrformula.errors import OdtrError, shorten, suggest
from odtrformula.learners import auto
from odtrformula.learners.catalog import LEARNERS, PRESETS, canonical
from odtrformula.learners.default.standardised import StandardisedRegressor
from odtrformula.learners.foreign.metadata import split_by_group, weight_argument
from odtrformula.learners.paper.forest import ForestClassifier, ForestRegressor
from odtrformula.learners.regression.family import FamilyGLM, GLMFamily
from odtrformula.learners.regression.glm import LinearGLM
from odtrformula.spec.formula import Formula
from odtrformula.spec.functions import BASIS_FUNCTIONS, FACTOR_FUNCTIONS
from odtrformula.spec.libraries import LearnerSpec


@dataclass(frozen=True)
class CompiledLibrary:
    """Candidates, each pointing to the design that it reads."""

    candidates: tuple[Candidate, ...]
    designs: tuple[Design, ...]
    by_arm: bool
    n_periods: int = 0  # of a hazard

    @property
    def names(self) -> list[str]:
        return [candidate.name for candidate in self.candidates]

    @property
    def has_family(self) -> bool:
        return any(isinstance(each.estimator, FamilyGLM) for each in self.candidates)

    def check(self, study: Study) -> None:
        """Raise at once if a matrix cannot be built, or a learner would not fit in memory."""
        for design in self.designs:
            if design.may_fail:
                study.build(design, self.by_arm)
        for candidate in self.candidates:
            candidate.check_memory(len(study.table), self.designs[candidate.matrix].width_bound)

    def _matrices(self, study: Study) -> tuple[Floats, ...]:
        return tuple(study.build(design, self.by_arm)[0] for design in self.designs)

    def on(self, study: Study) -> Library:
        @cache
        def blinded(at: int) -> Floats:
            return study.build_blinded(self.designs[at], self.by_arm)

        coded = (
            _coded(each, blinded(each.matrix), self.n_periods)
            if isinstance(each.estimator, StandardisedRegressor)
            else each
            for each in self.candidates
        )
        return Library(tuple(coded), self._matrices(study))

    def with_blips_of(self, outcome: "CompiledLibrary") -> "CompiledLibrary":
        """A rule's library, with the blips that the flexible outcome learners imply."""
        extra = [
            Candidate(_unused(f"outcome {name}", self.names), auto.OutcomeBlips(at), 0, None, True)
            for at, name in enumerate(outcome.names)
            if name in auto.FLEXIBLE
        ]
        return replace(self, candidates=(*self.candidates, *extra))


def _coded(candidate: Candidate, matrix: Floats, n_periods: int) -> Candidate:
    """Bases and bins depend on the covariates alone, so they are made once, from all rows."""
    if not matrix.size:
        return candidate
    rows = matrix.reshape(-1, matrix.shape[2])
    if n_periods:  # each column is coded alone, so any pairing of people and periods serves
        rows = rows.repeat(1 + n_periods // len(rows), axis=0)
        rows = np.column_stack([rows, 1 + np.arange(len(rows)) % n_periods])
    return replace(candidate, estimator=copy.copy(candidate.estimator).share_coding(rows))


class LibraryCompiler:
    """The designs that one formula implies, and the learners on them."""

    def __init__(
        self,
        study: Study,
        role: Role,
        formula: Formula,
        history: Formula | None = None,
        family: GLMFamily | None = None,
    ) -> None:
        """The default learners read a stage's whole `history`, and others only its formula."""
        self.study = study
        self.role = role
        self.family = family if role == "outcome" else None
        outcome = study.sample.outcome
        self.by_arm = role not in ("propensity", "rule")
        self.n_periods = outcome.n_periods if self.by_arm else 0
        is_binary = outcome.is_binary or self.n_periods > 0
        self.classify = role != "rule" and (role != "outcome" or is_binary)
        self.written = self.design(formula)
        self.arm = (study.factors.arm(),) if self.by_arm and len(study.arms) > 1 else ()
        self.covariates = self._covariates(formula)
        singles = [*self.arm, *self.covariates]
        self.main = self._with_indicators(tuple((factor,) for factor in singles))
        self.widest = self.main
        if history is not None:
            singles = [*self.arm, *map(study.factors.of, history.factors.values())]
            self.widest = self._with_indicators(tuple((factor,) for factor in singles))

    def design(self, formula: Formula) -> Design:
        factors = self.study.factors
        by_text = {
            text: factors.arm()
            if expression.is_column and expression.columns[0] == factors.arms.column
            else factors.of(expression)
            for text, expression in formula.factors.items()
        }
        terms = tuple(tuple(by_text[text] for text in term) for term in formula.terms)
        return self._with_indicators(terms, formula.intercept)

    def _with_indicators(
        self, terms: tuple[tuple[Factor, ...], ...], intercept: bool = True
    ) -> Design:
        needed = [term for factor in Design(terms).factors for term in factor.indicators]
        indicators = [(self.study.factors.of(term),) for term in needed]
        return Design(tuple(dict.fromkeys([*terms, *indicators])), intercept)

    def _covariates(self, formula: Formula) -> list[Factor]:
        """One factor for each covariate.

        A rule may know no more than its formula says, so for ``~ I(age > 65)`` its covariate is
        that comparison and not the age.
        """
        study, terms = self.study, list(formula.factors.values())
        derived = []
        if self.role == "rule":
            whole = BASIS_FUNCTIONS | FACTOR_FUNCTIONS
            plain = [e for e in terms if e.is_column or (e.function in whole and e.is_shallow)]
            known = {name for term in plain for name in term.columns}
            terms, derived = plain, [e for e in terms if not known.issuperset(e.columns)]
        singles = main_terms(terms, study.table, study.arms.column)
        if self.role == "rule":
            singles.sort(key=lambda term: formula.columns.index(term.columns[0]))
        return [study.factors.of(term) for term in (*singles, *derived)]

    def compile(self, specs: tuple[LearnerSpec, ...]) -> CompiledLibrary:
        designs: dict[Design, int] = {}
        candidates: dict[str, Candidate] = {}
        fits = set()
        for spec in specs:
            for name, estimator, design in self._expand(spec):
                # A preset's members can coincide, as "glm" and "main_terms" do for ~ W1 + W2.
                fit = (frozenset(map(frozenset, design.terms)), design.intercept, type(estimator))
                if spec.name is not None and spec.label is None and fit in fits:
                    continue
                if spec.estimator is None:
                    fits.add(fit)
                design.check_size(len(self.study.table) * (len(self.study.arms) ** self.by_arm))
                name = _unused(name, candidates)
                is_fraction = self.role == "outcome" and self.study.roles.later
                if is_fraction and isinstance(estimator, ForestClassifier):  # votes would round it
                    estimator = ForestRegressor(**estimator.get_params())
                candidates[name] = Candidate(
                    name,
                    estimator,
                    designs.setdefault(design, len(designs)),
                    self._column_names(estimator, design) if spec.estimator is not None else None,
                    spec.name is not None and canonical(spec.name) == "auto",
                )
        return CompiledLibrary(
            tuple(candidates.values()), tuple(designs), self.by_arm, self.n_periods
        )

    def _column_names(self, estimator: BaseEstimator, design: Design) -> tuple[str, ...] | None:
        """Only those that need names get them; some boosting libraries refuse brackets in them."""
        names = self.study.build(design, self.by_arm)[1]
        if self.n_periods:
            names = [*names, _unused("period", names)]
        if hasattr(estimator, "check_ready"):
            estimator.check_ready(names)
        parts = [estimator, *estimator.get_params().values()]
        if any(isinstance(p, ColumnTransformer) or hasattr(p, "reads_column_names") for p in parts):
            return tuple(names)
        return None

    def _expand(self, spec: LearnerSpec) -> Iterator[tuple[str, BaseEstimator, Design]]:
        if spec.name is not None:
            members = list(self._named(canonical(spec.name), spec.name))
            for name, estimator, design in members:
                if spec.label is not None:
                    name = spec.label if len(members) == 1 else f"{spec.label}: {name}"
                yield name, estimator, design
            return
        design = self.main if spec.formula is None else self.design(spec.formula)
        if spec.estimator is None:
            yield spec.label or spec.text, self._glm(design), design
        else:
            name = spec.label or spec.text
            self._check_estimator(name, spec.estimator)
            estimator = clone(spec.estimator)
            yield name, split_by_group(estimator) if self.n_periods else estimator, design

    def _glm(self, design: Design) -> BaseEstimator:
        if self.family is not None and design.terms:  # the mean is the same in every family
            return FamilyGLM(self.family, design.intercept)
        estimator = LEARNERS["glm"].build(self.classify)
        estimator.fit_intercept = design.intercept
        return estimator

    def _named(self, name: str, given: str) -> Iterator[tuple[str, BaseEstimator, Design]]:
        if name in PRESETS:
            for member in PRESETS[name]:
                yield from self._named(member, given)
        elif name == "univariate":
            yield from self._univariate()
        elif name in LEARNERS:
            entry = LEARNERS[name]
            design = self._inputs(entry.inputs)
            is_regression = entry.regressor is LinearGLM or not design.terms
            yield name, self._glm(design) if is_regression else entry.build(self.classify), design
        elif name == "auto":
            yield from self._automatic()
        elif name in (members := self._members(self.main)):
            yield name, members[name], self.main
        else:
            choices = ["auto", "univariate", *PRESETS, *LEARNERS, *members]
            raise OdtrError(
                f"{shorten(given)!r} is not a preset or a learner. {suggest(given, choices)} "
                "A formula needs a '~'; for another method, pass a scikit-learn estimator."
            )

    def _members(self, design: Design) -> dict[str, BaseEstimator]:
        leads_with_arm = self.by_arm and design.terms[:1] == (self.arm,)
        return auto.members(self.role, self.classify, (len(self.study.arms) - 1) * leads_with_arm)

    def _automatic(self) -> Iterator[tuple[str, BaseEstimator, Design]]:
        written, mean = self.written, self._named("mean", "mean")
        if self.role not in ("outcome", "rule"):
            # No unpenalised fit: a few of its predictions near 0 would make huge weights.
            # Nor the mean beside it, as an ensemble would shrink the relaxed fit again.
            yield from () if written.terms else mean
            names, design = ["splines"], written
        else:
            is_safe = all(map(auto.suits_plain_glm, self.study.build(written, self.by_arm)[0]))
            if is_safe or self.family is not None:
                yield from self._named("glm", "glm")
            yield from mean
            if written.terms and (self.role == "rule" or not is_safe):
                yield "ridge", self._members(written)["ridge"], written
            names, design = list(auto.FLEXIBLE), self.widest
        for name in names if design.terms else ():
            yield name, self._members(design)[name], design

    def _inputs(self, inputs: str) -> Design:
        if inputs == "pairs":
            pairs = itertools.combinations(self.main.factors, 2)
            return Design((*self.main.terms, *pairs))
        return {"formula": self.written, "main": self.main, "none": Design(())}[inputs]

    def _univariate(self) -> Iterator[tuple[str, BaseEstimator, Design]]:
        if not self.covariates:
            yield "glm", self._glm(self.main), self.main
        for factor in self.covariates:
            terms = [self.arm, (factor,), (*self.arm, factor)] if self.arm else [(factor,)]
            design = self._with_indicators(tuple(terms))
            name = "~ " + " * ".join(part.label for part in (*self.arm, factor))
            yield name, self._glm(design), design

    def _check_estimator(self, name: str, estimator: BaseEstimator) -> None:
        classifier = is_classifier(estimator)
        if classifier and self.role == "outcome" and not self.classify:
            raise OdtrError(
                f"The learner {name!r} is a classifier, but the outcome is continuous. "
                "Use a regressor."
            )
        if classifier and self.role != "rule" and not hasattr(estimator, "predict_proba"):
            raise OdtrError(
                f"The learner {name!r} has no predict_proba, and the {self.role} model needs "
                "probabilities. Wrap it in scikit-learn's CalibratedClassifierCV or, if it votes, "
                "give it voting='soft'."
            )
        weighted = self.study.roles.weights is not None or (classifier and self.role == "rule")
        if weighted and weight_argument(estimator) is None:
            reason = "weights=" if self.study.roles.weights else "Outcome-weighted classification"
            raise OdtrError(
                f"{reason} needs learners whose fit() takes sample_weight, and {name!r} does "
                "not. Choose another learner."
            )


def _unused(name: str, taken: Collection[str]) -> str:
    numbered = (f"{name} ({number})" for number in itertools.count(2))
    return next(option for option in itertools.chain([name], numbered) if option not in taken)
