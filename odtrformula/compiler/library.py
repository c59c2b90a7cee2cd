"""Compile a preset, or a list of learners, against a formula."""

import copy
import itertools
from collections.abc import Collection, Iterable, Iterator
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
from odtrformula.crossfit.candidates import AUTO_TRAITS, Candidate, Library, Role, Traits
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

_Member = tuple[str, BaseEstimator, Design]  # a learner's name, its estimator and what it reads


@dataclass(frozen=True)
class CompiledLibrary:
    """A library's candidates and the designs that they read, before any matrix is built."""

    candidates: tuple[Candidate, ...]
    designs: tuple[Design, ...]
    by_arm: bool  # whether the matrices are built with everyone set to each arm in turn
    n_periods: int = 0  # for a hazard, the number of periods; otherwise 0

    @property
    def names(self) -> list[str]:
        return [candidate.name for candidate in self.candidates]

    @property
    def has_family(self) -> bool:
        """Whether statsmodels fits any candidate, in the family that the user gave."""
        return any(isinstance(each.estimator, FamilyGLM) for each in self.candidates)

    def check(self, study: Study) -> None:
        """Raise at once if a matrix cannot be built, or a learner would not fit in memory."""
        for design in self.designs:
            if design.may_fail:
                study.build(design, self.by_arm)
        for candidate in self.candidates:
            candidate.check_memory(len(study.table), self.designs[candidate.matrix].width_bound)

    def on(self, study: Study, share_coding: bool = True) -> Library:
        """Build the matrices on a study's rows, which gives the library that is cross-fitted.

        Knots and bins are placed once for all fits, unless `share_coding` is false. That is for a
        cohort, in which the very rows that there are depend on people's outcomes.
        """

        @cache
        def blinded(at: int) -> Floats:
            return study.build_blinded(self.designs[at], self.by_arm)

        coded = (
            _coded(each, blinded(each.matrix), self.n_periods)
            if share_coding and isinstance(each.estimator, StandardisedRegressor)
            else each
            for each in self.candidates
        )
        matrices = (study.build(design, self.by_arm)[0] for design in self.designs)
        return Library(tuple(coded), tuple(matrices))

    def with_blips_of(self, outcome: "CompiledLibrary") -> "CompiledLibrary":
        """Add to a rule's library the blips that the flexible outcome learners imply."""
        extra = []
        for at, name in enumerate(outcome.names):
            if name in auto.FLEXIBLE:
                label = _unused(f"outcome {name}", self.names)
                extra.append(Candidate(label, auto.OutcomeBlips(at), 0, traits=AUTO_TRAITS))
        return replace(self, candidates=(*self.candidates, *extra))


def _coded(candidate: Candidate, matrix: Floats, n_periods: int) -> Candidate:
    """Give a default learner its bases and bins.

    They depend on the covariates alone, so they are made once from all rows, and shared by its
    fits.
    """
    if not matrix.size:
        return candidate
    rows = matrix.reshape(-1, matrix.shape[2])
    if n_periods:  # each column is coded alone, so any pairing of people and periods serves
        rows = rows.repeat(1 + n_periods // len(rows), axis=0)
        rows = np.column_stack([rows, 1 + np.arange(len(rows)) % n_periods])
    return replace(candidate, estimator=copy.copy(candidate.estimator).share_coding(rows))


class LibraryCompiler:
    """Turns the learners that the user named into candidates, for one regression.

    A formula implies three designs. `written` is the formula as it stands. `main` has one term for
    the arm and for each covariate, and is what learners without a formula read. `widest` is like
    `main`, but has a stage's whole history, and is what the flexible default learners read.
    """

    def __init__(
        self,
        study: Study,
        role: Role,
        formula: Formula,
        history: Formula | None = None,
        family: GLMFamily | None = None,
    ) -> None:
        """Work out the designs for the regression `role`. Only a stage's outcome has `history`."""
        self.study = study
        self.role = role
        self.family = family if role == "outcome" else None
        outcome = study.sample.outcome
        self.by_arm = role not in ("propensity", "rule")
        self.n_periods = outcome.n_periods if role in outcome.hazards else 0
        is_binary = outcome.is_binary or self.n_periods > 0
        self.classify = role != "rule" and (role != "outcome" or is_binary)
        self.written = self.design(formula)
        self.arm = (study.factors.arm(),) if self.by_arm and len(study.arms) > 1 else ()
        self.covariates = self._covariates(formula)
        self.main = self.widest = self._additive(self.covariates)
        if history is not None:
            self.widest = self._additive(map(study.factors.of, history.factors.values()))

    def _additive(self, covariates: Iterable[Factor]) -> Design:
        """Return the design that adds up the arm, if it is read, and these covariates."""
        return self._with_indicators(tuple((factor,) for factor in (*self.arm, *covariates)))

    def design(self, formula: Formula) -> Design:
        """Return a formula's design, with the treatment coded as arms."""
        factors = self.study.factors
        by_text = {}
        for text, expression in formula.factors.items():
            is_arm = expression.is_column and expression.columns[0] == factors.arms.column
            by_text[text] = factors.arm() if is_arm else factors.of(expression)
        terms = tuple(tuple(by_text[text] for text in term) for term in formula.terms)
        return self._with_indicators(terms, formula.intercept)

    def _with_indicators(
        self, terms: tuple[tuple[Factor, ...], ...], intercept: bool = True
    ) -> Design:
        """Make a design of these terms, and of an indicator for each value that was filled in."""
        needed = [term for factor in Design(terms).factors for term in factor.indicators]
        indicators = [(self.study.factors.of(term),) for term in needed]
        return Design(tuple(dict.fromkeys([*terms, *indicators])), intercept)

    def _covariates(self, formula: Formula) -> list[Factor]:
        """Return one factor for each covariate.

        A rule may know no more than its formula says, so for ``~ I(age > 65)`` its covariate is
        that comparison and not the age.
        """
        study, terms = self.study, list(formula.factors.values())
        if self.role != "rule":
            return list(map(study.factors.of, main_terms(terms, study.table, study.arms.column)))
        whole = BASIS_FUNCTIONS | FACTOR_FUNCTIONS
        plain = [e for e in terms if e.is_column or (e.function in whole and e.is_shallow)]
        known = {name for term in plain for name in term.columns}
        derived = [term for term in terms if not known.issuperset(term.columns)]
        singles = main_terms(plain, study.table, study.arms.column)
        singles.sort(key=lambda term: formula.columns.index(term.columns[0]))
        return [study.factors.of(term) for term in (*singles, *derived)]

    def compile(self, specs: tuple[LearnerSpec, ...]) -> CompiledLibrary:
        """Expand the specs into candidates with distinct names, which share any equal designs."""
        designs: dict[Design, int] = {}
        candidates: dict[str, Candidate] = {}
        fits, n_copies = set(), len(self.study.arms) if self.by_arm else 1
        for spec in specs:
            for name, estimator, design in self._expand(spec):
                # A preset's members can coincide, as "glm" and "main_terms" do for ~ W1 + W2.
                fit = (frozenset(map(frozenset, design.terms)), design.intercept, type(estimator))
                if spec.name is not None and spec.label is None and fit in fits:
                    continue
                if spec.estimator is None:
                    fits.add(fit)
                design.check_size(len(self.study.table) * n_copies)
                name = _unused(name, candidates)
                # Before the last stage a 0/1 outcome's response is a mean, which votes would round.
                is_fraction = self.role == "outcome" and self.study.roles.later
                if is_fraction and isinstance(estimator, ForestClassifier):
                    estimator = ForestRegressor(**estimator.get_params())
                is_auto = spec.name is not None and canonical(spec.name) == "auto"
                candidates[name] = Candidate(
                    name,
                    estimator,
                    designs.setdefault(design, len(designs)),
                    self._column_names(estimator, design) if spec.estimator is not None else None,
                    AUTO_TRAITS if is_auto else Traits(),
                )
        members = tuple(candidates.values())
        return CompiledLibrary(members, tuple(designs), self.by_arm, self.n_periods)

    def _column_names(self, estimator: BaseEstimator, design: Design) -> tuple[str, ...] | None:
        """Return the design's column names if the user's estimator needs them, and else None.

        They are not given to every estimator, as some boosting libraries refuse brackets in them.
        """
        names = self.study.build(design, self.by_arm)[1]
        if self.n_periods:
            names = [*names, _unused("period", names)]
        if hasattr(estimator, "check_ready"):
            estimator.check_ready(names)
        parts = [estimator, *estimator.get_params().values()]
        if any(isinstance(p, ColumnTransformer) or hasattr(p, "reads_column_names") for p in parts):
            return tuple(names)
        return None

    def _expand(self, spec: LearnerSpec) -> Iterator[_Member]:
        """Yield the learners that one spec stands for. A preset stands for several."""
        if spec.name is not None:
            members = list(self._named(canonical(spec.name), spec.name))
            for name, estimator, design in members:
                if spec.label is not None:
                    name = spec.label if len(members) == 1 else f"{spec.label}: {name}"
                yield name, estimator, design
            return
        design = self.main if spec.formula is None else self.design(spec.formula)
        name = spec.label or spec.text
        if spec.estimator is None:
            yield name, self._glm(design), design
        else:
            self._check_estimator(name, spec.estimator)
            estimator = clone(spec.estimator)
            yield name, split_by_group(estimator) if self.n_periods else estimator, design

    def _glm(self, design: Design) -> BaseEstimator:
        if self.family is not None and design.terms:  # the mean is the same in every family
            return FamilyGLM(self.family, design.intercept)
        estimator = LEARNERS["glm"].build(self.classify)
        estimator.fit_intercept = design.intercept
        return estimator

    def _named(self, name: str, given: str) -> Iterator[_Member]:
        """Yield the learners of a name in its canonical form. `given` is how the user wrote it."""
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
        """Return the package's own shrunk and flexible learners for a design, by name."""
        leads_with_arm = self.by_arm and design.terms[:1] == (self.arm,)
        n_arm_columns = len(self.study.arms) - 1 if leads_with_arm else 0
        return auto.members(self.role, self.classify, n_arm_columns)

    def _automatic(self) -> Iterator[_Member]:
        """Yield the default library, "auto", whose members depend on the role and on the data."""
        written, mean = self.written, self._named("mean", "mean")
        if self.role not in ("outcome", "rule"):
            # No unpenalised fit: a few of its predictions near 0 would make huge weights.
            # Nor the mean beside it, as an ensemble would shrink the relaxed fit again.
            if not written.terms:
                yield from mean
            names, design = ["splines"], written
        else:
            is_safe = all(map(auto.suits_plain_glm, self.study.build(written, self.by_arm)[0]))
            if is_safe or self.family is not None:
                yield from self._named("glm", "glm")
            yield from mean
            if written.terms and (self.role == "rule" or not is_safe):
                yield "ridge", self._members(written)["ridge"], written
            names, design = list(auto.FLEXIBLE), self.widest
        if design.terms:
            yield from ((name, self._members(design)[name], design) for name in names)

    def _inputs(self, inputs: str) -> Design:
        """Return the design that a learner of the catalogue asks for."""
        if inputs == "pairs":
            pairs = itertools.combinations(self.main.factors, 2)
            return Design((*self.main.terms, *pairs))
        return {"formula": self.written, "main": self.main, "none": Design(())}[inputs]

    def _univariate(self) -> Iterator[_Member]:
        """Yield a GLM on each covariate alone, in interaction with the arm if that is read."""
        if not self.covariates:
            yield "glm", self._glm(self.main), self.main
        for factor in self.covariates:
            terms = [self.arm, (factor,), (*self.arm, factor)] if self.arm else [(factor,)]
            design = self._with_indicators(tuple(terms))
            name = "~ " + " * ".join(part.label for part in (*self.arm, factor))
            yield name, self._glm(design), design

    def _check_estimator(self, name: str, estimator: BaseEstimator) -> None:
        """Refuse a user's estimator that cannot do what this regression needs."""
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
    """Return the name, with a number after it if it is already taken."""
    numbered = (f"{name} ({number})" for number in itertools.count(2))
    return next(option for option in itertools.chain([name], numbered) if option not in taken)
