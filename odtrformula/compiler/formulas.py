"""Read the formulas of one decision, and hold each to what its role may see."""

from dataclasses import dataclass

from odtrformula.compiler.main_terms import additive
from odtrformula.compiler.options import ModelSpec
from odtrformula.compiler.propensity import is_known
from odtrformula.compiler.roles import ColumnRoles
from odtrformula.data.table import Table
from odtrformula.errors import OdtrError, shorten
from odtrformula.spec.expression import Expression, Scope
from odtrformula.spec.formula import Dot, Formula, parse_terms, split_formula
from odtrformula.spec.libraries import LearnerSpec, parse_learners
from odtrformula.spec.syntax import quote_name


@dataclass(frozen=True)
class Formulas:
    """What is regressed on what at one step, and by which learners."""

    outcome: Formula
    propensity: Formula | None  # None where it is known
    loss: Formula  # for the chance of being seen or the hazard of censoring; no study has both
    learners: tuple[LearnerSpec, ...]
    probability_learners: tuple[LearnerSpec, ...]

    @property
    def terms(self) -> list[Expression]:
        """Every variable that any of them reads, once each."""
        of_learners = [each.formula for each in self.learners + self.probability_learners]
        formulas = filter(None, [self.outcome, self.propensity, self.loss, *of_learners])
        return list({text: term for f in formulas for text, term in f.factors.items()}.values())


@dataclass(frozen=True)
class FormulaReader:
    """Parses formulas against one decision's columns."""

    table: Table
    roles: ColumnRoles
    scope: Scope

    def read(
        self, text: str, where: str, response: str, dot: Dot, treatment: bool = False
    ) -> Formula:
        """The right side of a formula whose left side is `response` or empty.

        `where` names it in errors, `dot` is what "." stands for, and `treatment` says whether it
        may read the treatment.
        """
        left, right = split_formula(text, where)
        if left and spaceless(left) not in (spaceless(response), quote_name(response)):
            fix = f"Write {response!r} there, or nothing." if response else "Start it with '~'."
            raise OdtrError(f"{where} {shorten(text)!r} has {left!r} on its left side. {fix}")
        formula = parse_terms(right, self.table.names, dot, self.scope)
        self.roles.check_baseline(formula.columns, f"{where} {shorten(text)!r}", treatment)
        return formula

    def read_all(self, spec: ModelSpec, outcome: Formula, covariates: Formula) -> Formulas:
        """The formulas in a spec. Any that it leaves out has the main terms of `covariates`."""
        response = split_formula(spec.formula, "")[0]
        arm = Expression(quote_name(spec.treatment), self.table.names, {})
        with_arm = {arm.text: arm, **covariates.factors}

        def read_outcome(text: str) -> Formula:
            return self.read(text, "The learner", response, with_arm, treatment=True)

        def read_propensity(text: str) -> Formula:
            return self.read(text, "The propensity formula", spec.treatment, covariates.factors)

        learners = parse_learners(spec.learners, "learners", read_outcome)
        probability_learners = parse_learners(
            spec.probability_learners, "propensity_learners", read_propensity
        )
        propensity = None
        if not is_known(spec.propensity, self.table):
            propensity = covariates if spec.propensity is None else read_propensity(spec.propensity)
        loss = additive(with_arm.values())
        for argument, text in (("missingness=", spec.missingness), ("censoring=", spec.censoring)):
            if text is not None:
                loss = self.read(text, argument, "", with_arm, treatment=True)
        return Formulas(outcome, propensity, loss, learners, probability_learners)


def spaceless(text: str) -> str:
    return text if "`" in text else "".join(text.split())
