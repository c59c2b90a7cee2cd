"""Plans for the rules that must be learned: how each is compiled, checked, and wrapped once fitted.

`plan_rule` makes a plan from a spec, `rule_learners` gives the backward loop the learners for a
step's plans, and `fitted_rule` turns what they learned into the rule that the user holds.
"""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from odtrformula.compiler.design import Design
from odtrformula.compiler.factors import Factor
from odtrformula.compiler.formulas import FormulaReader
from odtrformula.compiler.library import CompiledLibrary, LibraryCompiler
from odtrformula.compiler.model import CompiledModel
from odtrformula.compiler.propensity import KnownPropensity
from odtrformula.compiler.study import Study
from odtrformula.core.arrays import Floats, Label
from odtrformula.core.limits import MAX_TREE_COLUMNS
from odtrformula.crossfit.candidates import Role
from odtrformula.crossfit.partition import Blocks
from odtrformula.crossfit.step_fit import StepFit
from odtrformula.crossfit.training import RuleLearner
from odtrformula.data.arms import Arms
from odtrformula.errors import OdtrError, count, shorten, show
from odtrformula.estimators.scores import Scheme
from odtrformula.policies.ensemble_learning import EnsembleLearner
from odtrformula.policies.objective import Objective
from odtrformula.policies.tree_search import TreeLearner, bin_columns
from odtrformula.rules.description import describe
from odtrformula.rules.learned import EnsembleRule, FittedNuisance, LearnedRule, Origin, Versions
from odtrformula.rules.tree import Question, TreeRule, answers, questions_about
from odtrformula.spec.expression import Scope
from odtrformula.spec.formula import Formula
from odtrformula.spec.functions import FACTOR_FUNCTIONS
from odtrformula.spec.gaps import find_gaps
from odtrformula.spec.libraries import columns_read, parse_learners
from odtrformula.spec.rules import Optimal, Tree

_TIE = 1e-10  # gains within this share of the outcome's range differ only by rounding, and tie


@dataclass(frozen=True)
class EnsemblePlan:
    """A rule SuperLearner at one step, compiled but not yet fitted."""

    label: str
    spec: Optimal
    design: Design
    library: CompiledLibrary
    objective: Objective
    partial_view: int | None  # see EnsembleLearner
    main: Design  # with one term for each covariate that the rule may read

    @property
    def text(self) -> str:
        return f"SuperLearner on ~ {self.design}"

    @property
    def notes(self) -> list[str]:
        return [note for design in (self.design, *self.library.designs) for note in design.notes]

    @property
    def sharing_key(self) -> Hashable:
        """A key that is equal for rules that need exactly the same fits."""
        has_classifier = any(candidate.is_classifier for candidate in self.library.candidates)
        learners = self.spec.learners
        return (
            self.library.designs,
            tuple(self.library.names),
            learners if isinstance(learners, str) else id(learners),
            self.spec.pseudo_outcome,
            self.objective.cost if has_classifier else None,
        )

    def rule(
        self, origin: Origin, model: CompiledModel, repeats: Sequence[StepFit], training: Blocks
    ) -> EnsembleRule:
        """Wrap what was learned on one training set, with the nuisance fits that it needs."""
        study, fit = model.study, repeats[0].rules[self.label][training]

        def fitted(role: Role, n_classes: int) -> list[FittedNuisance]:
            library = model.regressions[role].library
            ensembles = (each.ensembles[role][training] for each in repeats)
            return [FittedNuisance(library, each, study.arms, n_classes) for each in ensembles]

        propensities: Sequence[FittedNuisance | KnownPropensity] = ()
        if self.objective.min_propensity is not None:
            known = model.propensity
            propensities = [known] if known else fitted("propensity", len(study.arms))
        n_classes = 2 if study.sample.outcome.is_binary else 0
        outcomes = fitted("outcome", n_classes) if any(fit.policy.outcome_learners) else []
        return EnsembleRule(origin, fit, self.library.designs, propensities, outcomes)


@dataclass(frozen=True)
class TreePlan:
    """A tree at one step, with its columns binned but not yet searched."""

    label: str
    spec: Tree
    design: Design
    questions: list[Question]
    learner: TreeLearner

    @property
    def text(self) -> str:
        return f"tree of depth at most {self.spec.depth} on ~ {self.design}"

    @property
    def notes(self) -> list[str]:
        return list(self.design.notes)

    def rule(
        self, origin: Origin, model: CompiledModel, repeats: Sequence[StepFit], training: Blocks
    ) -> TreeRule:
        return TreeRule(origin, repeats[0].rules[self.label][training], self.questions)


Plan = EnsemblePlan | TreePlan


def fitted_rule(
    plan: Plan,
    model: CompiledModel,
    repeats: Sequence[StepFit],
    schemes: Sequence[Sequence[Scheme]],
) -> tuple[LearnedRule, list[Versions]]:
    """Return the whole-sample rule, and for each partition the fold-specific rules.

    `repeats` has the step's fit on each partition. The whole-sample rule also keeps the first
    partition's fold-specific rules, for `fold_rules`.
    """
    study, columns = model.study, plan.design.columns
    ranges, digest = study.table.ranges(columns), study_digest(study, columns)
    span, offers = study.sample.outcome.span, model.binding_offers
    origin = Origin(study.arms, plan.text, plan.design, ranges, digest, span, offers=offers)

    def fold_rules(fit: StepFit, scheme: Scheme) -> list[LearnedRule]:
        return [plan.rule(origin, model, [fit], each) for each in fit.partition.scored(scheme)]

    versions: list[Versions] = []
    for each, own in zip(repeats, schemes, strict=True):
        versions.append({s: fold_rules(each, s) for s in own if s != "whole_sample"})
    whole = repeats[0].partition.everything
    origin = replace(origin, versions=versions[0])
    if isinstance(plan, EnsemblePlan):
        fit = repeats[0].rules[plan.label][whole]
        description = describe(fit, plan.library.designs, plan.main, study, offers)
        origin = replace(origin, description=description)
    return plan.rule(origin, model, repeats, whole), versions


def study_digest(study: Study, columns: tuple[str, ...]) -> int | None:
    """Hash the study's rows, so as to recognise them again in any order without keeping them."""
    if not all(name in study.table for name in columns):
        return None
    covariates = (study.table[name] for name in columns)
    parts = [study.sample.outcome.values, study.sample.decision.arm, *covariates]
    rows = pd.DataFrame(dict(enumerate(parts)), copy=False)
    return int(pd.util.hash_pandas_object(rows, index=False).sum())


def plan_rule(
    label: str, spec: Optimal | Tree, model: CompiledModel, scope: Scope, outcome_has_blips: bool
) -> Plan:
    """Compile `optimal()` or `tree()` at one step, and refuse what could not be learned there."""
    study, where = model.study, f"The rule {label!r}"
    reader = FormulaReader(study.table, study.roles, scope)
    formula = model.main_terms
    if spec.formula is not None:
        formula = reader.read(spec.formula, f"{where}, as formula", "", formula.factors)
    _check_complete(formula, model, where)
    compiler = LibraryCompiler(study, "rule", formula)
    objective = _objective(spec.cost, model, where)
    if isinstance(spec, Tree):
        _check_positivity(model, None, where)
        return _plan_tree(label, spec, compiler, objective)

    def read_learner(text: str) -> Formula:
        return reader.read(text, f"{where}, as learner", "", formula.factors)

    given = model.spec.preset if spec.learners is None else spec.learners
    learners = parse_learners(given, f"learners of the rule {label!r}", read_learner)
    extra = [name for name in columns_read(learners) if name not in formula.columns]
    if extra and spec.formula is not None:
        raise OdtrError(
            f"{where} may use only {show(formula.columns)}, but a learner's formula reads "
            f"{show(extra)}. Add that to the rule's formula, or remove it from the learner."
        )
    for learner in learners:
        if learner.formula is not None:
            _check_complete(learner.formula, model, where)
    library = compiler.compile(learners)
    _check_classifiers(spec, library, where)
    _check_positivity(model, spec.min_propensity, where)
    library, partial_view = _adapt_default(
        spec, formula, compiler, library, model, outcome_has_blips
    )
    clips_blips = all(each.traits.clipped_blips for each in library.candidates)
    objective = replace(
        objective,
        budget=spec.budget,
        min_propensity=spec.min_propensity or None,
        metalearner=spec.metalearner,
        risk=spec.risk,
        largest_blip=study.sample.outcome.span if clips_blips else np.inf,
    )
    return EnsemblePlan(
        label, spec, compiler.written, library, objective, partial_view, compiler.main
    )


def _adapt_default(
    spec: Optimal,
    formula: Formula,
    compiler: LibraryCompiler,
    library: CompiledLibrary,
    model: CompiledModel,
    outcome_has_blips: bool,
) -> tuple[CompiledLibrary, int | None]:
    """Let the default library draw on the nuisance fits, but only as far as the rule may see.

    If the rule may read all that the outcome regression does, the outcome learners' own blips join
    its library. If it may not read all that the inverse weights do, the second result is the matrix
    of what it may read, which is the `partial_view` of an `EnsembleLearner`.
    """
    denoised = [each for each in library.candidates if each.traits.denoised]
    if not denoised:
        return library, None
    whole = (term.columns[0] for term in compiler.main.factors if _is_whole(term))
    seen = {model.spec.treatment, *(formula.columns if spec.formula is None else whole)}

    def sees(role: Role) -> bool:
        """Say whether the rule may read everything that this regression does."""
        designs = model.regressions[role].library.designs if role in model.regressions else ()
        factors = {factor for design in designs for factor in design.factors}
        return all(seen.issuperset(f.columns) for f in factors.difference(compiler.main.factors))

    is_flexible = all(each.traits.flexible for each in model.outcome.library.candidates)
    # A hazard's learner alone has no blip, and no outcome learner allows for later costs.
    has_blips = outcome_has_blips and not model.outcome.library.n_periods
    # An outcome learner's inner fits never predict their own rows, which a budget's cut needs.
    if sees("outcome") and spec.budget is None and is_flexible and has_blips:
        library = library.with_blips_of(model.outcome.library)
    sees_known = seen.issuperset(model.study.roles.known_propensity)
    sees_weights = sees_known and sees("propensity") and sees("missingness")
    return library, None if sees_weights else denoised[-1].matrix


def _is_whole(factor: Factor) -> bool:
    """Say whether a factor keeps all the information in its column, as a comparison does not."""
    expression = factor.expression
    return expression.is_column or (
        expression.function in FACTOR_FUNCTIONS and expression.is_shallow
    )


def rule_learners(
    plans: list[Plan], model: CompiledModel, share_coding: bool = True
) -> list[RuleLearner]:
    """Make the learners for one step's plans. Ensembles that need the same fits share one."""
    learners: list[RuleLearner] = [plan.learner for plan in plans if isinstance(plan, TreePlan)]
    if not share_coding:
        trees = [plan for plan in plans if isinstance(plan, TreePlan)]
        table = model.study.table
        learners = [replace(each.learner, answers=answers(each.questions, table)) for each in trees]
    groups: dict[Hashable, list[EnsemblePlan]] = {}
    for plan in plans:
        if isinstance(plan, EnsemblePlan):
            groups.setdefault(plan.sharing_key, []).append(plan)
    for group in groups.values():
        first, objectives = group[0], {plan.label: plan.objective for plan in group}
        library, in_sample = (
            first.library.on(model.study, share_coding),
            first.spec.pseudo_outcome == "in_sample",
        )
        learners.append(EnsembleLearner(library, objectives, in_sample, first.partial_view))
    return learners


def arm_costs(cost: float | Mapping[Label, float], arms: Arms, where: str) -> Floats:
    """Read `cost=` as a cost for each arm. One number is the cost of every arm but the control."""
    costs = np.zeros(len(arms))
    if isinstance(cost, Mapping):
        for arm, value in cost.items():
            costs[arms.code(arm, f"{where}, in cost=,")] = value
    else:
        costs[1:] = cost
    return costs


def _objective(cost: float | Mapping[Label, float], model: CompiledModel, where: str) -> Objective:
    costs = arm_costs(cost, model.study.arms, where)
    sign = 1.0 if model.spec.direction == "higher" else -1.0
    return Objective(sign, tuple(costs - costs[0]), _TIE * model.study.sample.outcome.span)


def _plan_tree(label: str, spec: Tree, compiler: LibraryCompiler, objective: Objective) -> TreePlan:
    study = compiler.study
    if wide := [f.label for f in compiler.main.factors if f.levels is None and f.width > 1]:
        raise OdtrError(
            f"The tree {label!r} cannot split on the basis {show(wide)}. Name a column."
        )
    if learned := [f.label for f in compiler.main.factors if f.expression.learns_from_data]:
        raise OdtrError(
            f"The tree {label!r} cannot be written out in terms of {show(learned)}, whose scale "
            "comes from the data. Name the column itself; a tree does not need it scaled."
        )
    questions = questions_about(compiler.main.factors)
    if len(questions) > MAX_TREE_COLUMNS[spec.depth]:
        raise OdtrError(
            f"The tree {label!r} has {len(questions):,} columns and levels to split on; at depth "
            f"{spec.depth} the limit is {MAX_TREE_COLUMNS[spec.depth]:,}. Name fewer."
        )
    bins, thresholds = bin_columns(answers(questions, study.table), spec.depth)
    learner = TreeLearner(label, bins, thresholds, spec.depth, objective)
    return TreePlan(label, spec, compiler.written, questions, learner)


def _check_complete(formula: Formula, model: CompiledModel, where: str) -> None:
    """Refuse a rule that reads a column with gaps, unless the model fills them."""
    if model.spec.missing == "model":
        return
    for term in formula.factors.values():
        for name, gaps in find_gaps(term, model.study.table).by_source.items():
            if name not in model.study.factors.skipped:
                raise OdtrError(
                    f"{where} uses {shorten(name)!r}, which is missing in "
                    f"{count(gaps.sum(), 'row')}. Build the Model with missing='model', or with "
                    "missing='drop' and that in its formula."
                )


def _check_classifiers(spec: Optimal, library: CompiledLibrary, where: str) -> None:
    classifiers = [each.name for each in library.candidates if each.is_classifier]
    if classifiers and spec.metalearner == "blip":
        raise OdtrError(
            f"{where} averages blips, but the classifier {show(classifiers)} gives arms, not "
            "blips. Use a regressor, or metalearner='vote' or 'discrete'."
        )
    if classifiers and spec.budget is not None:
        raise OdtrError(
            f"{where} has a budget, which ranks people by their gain, but the classifier "
            f"{show(classifiers)} gives no gain. Use regressors."
        )


def _check_positivity(model: CompiledModel, min_propensity: float | None, where: str) -> None:
    """Refuse a rule that could give someone an arm whose known propensity is 0."""
    known = model.known_propensity
    if known is not None and not min_propensity and (known == 0).any():
        never = (known == 0).any(axis=1)
        raise OdtrError(
            f"{where} could assign an arm that {count(never.sum(), 'row')} had no chance of "
            "getting, where the data say nothing. Use optimal() with min_propensity=."
        )
