"""Learned rules before they are fitted: compiled, checked, and grouped to share their fits."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from odtrformula.compiler.design import Design
from odtrformula.compiler.library import CompiledLibrary, LibraryCompiler
from odtrformula.compiler.model import CompiledModel, FormulaReader
from odtrformula.compiler.propensity import KnownPropensity
from odtrformula.crossfit.engine import CrossFit, RuleWork
from odtrformula.crossfit.metalearner import RuleSettings
from odtrformula.crossfit.partition import Blocks
from odtrformula.crossfit.policy import Objective
from odtrformula.crossfit.rule_learning import RuleJob, learn_rules
from odtrformula.crossfit.tree_search import TreeJob, bin_columns, learn_tree
from odtrformula.errors import OdtrError, count, shorten, show, warn
from odtrformula.limits import MAX_TREE_COLUMNS
from odtrformula.rules.learned import EnsembleRule, FittedPropensity
from odtrformula.rules.tree import Question, TreeRule, answers, questions_about
from odtrformula.spec.expression import Scope
from odtrformula.spec.formula import Formula
from odtrformula.spec.gaps import find_gaps
from odtrformula.spec.libraries import columns_read, parse_learners
from odtrformula.spec.rules import Optimal, Tree

_TIE = 1e-10  # of the outcome's range


@dataclass(frozen=True)
class EnsemblePlan:
    label: str
    spec: Optimal
    design: Design
    library: CompiledLibrary
    settings: RuleSettings

    @property
    def sharing_key(self) -> Any:
        """Rules with equal keys need exactly the same fits."""
        has_classifier = any(candidate.is_classifier for candidate in self.library.candidates)
        learners = self.spec.learners
        return (
            self.library.designs,
            tuple(self.library.names),
            learners if isinstance(learners, str) else id(learners),
            self.spec.pseudo_outcome,
            self.settings.objective if has_classifier else None,
        )

    def fitted(self, model: CompiledModel, crossfit: CrossFit, training: Blocks) -> EnsembleRule:
        fit, arms = crossfit.rules[self.label][training], model.study.arms
        names = pd.Index(self.library.names, name="learner")
        floor: tuple[float, FittedPropensity | KnownPropensity] | None = None
        if (least := self.settings.min_propensity) is not None:
            if isinstance(model.propensity, KnownPropensity):
                floor = least, model.propensity
            else:
                ensemble = crossfit.ensembles["propensity"]
                models, weights = ensemble.models(training), ensemble.weights(training)
                floor = (
                    least,
                    FittedPropensity(model.propensity.library, models, weights, len(arms)),
                )
        return EnsembleRule(
            arms,
            f"SuperLearner on ~ {self.design}",
            self.design,
            pd.Series(fit.weights, index=names, name="weight"),
            self.library.designs,
            fit.policy,
            floor,
        )


@dataclass(frozen=True)
class TreePlan:
    label: str
    spec: Tree
    design: Design
    questions: list[Question]
    job: TreeJob

    def fitted(self, model: CompiledModel, crossfit: CrossFit, training: Blocks) -> TreeRule:
        tree, leaf_blips = crossfit.rules[self.label][training].policy
        text = f"tree of depth at most {self.spec.depth} on ~ {self.design}"
        return TreeRule(model.study.arms, text, self.design, self.questions, tree, leaf_blips)


Plan = EnsemblePlan | TreePlan


def plan_rule(label: str, spec: Optimal | Tree, model: CompiledModel, scope: Scope) -> Plan:
    study, where = model.study, f"The rule {label!r}"
    reader = FormulaReader(study.table.names, study.roles, scope)
    formula = model.main_terms
    if spec.formula is not None:
        formula = reader.read(spec.formula, f"{where}, as formula", "", formula.factors)
    _check_complete(formula, model, where)
    compiler = LibraryCompiler(study, "rule", formula)
    objective = _objective(spec.cost, model, where)
    if isinstance(spec, Tree):
        _check_positivity(model, None, where)
        warn(list(compiler.written.notes), stacklevel=5)
        return _plan_tree(label, spec, compiler, objective)

    def read_learner(text: str) -> Formula:
        return reader.read(text, f"{where}, as learner", "", formula.factors)

    given = model.rule_preset if spec.learners is None else spec.learners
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
    notes = (note for design in (compiler.written, *library.designs) for note in design.notes)
    warn(list(dict.fromkeys(notes)), stacklevel=5)
    _check_classifiers(spec, library, where)
    _check_positivity(model, spec.min_propensity, where)
    settings = RuleSettings(
        objective, spec.metalearner, spec.risk, spec.budget, spec.min_propensity or None
    )
    return EnsemblePlan(label, spec, compiler.written, library, settings)


def rule_work(plans: list[Plan], model: CompiledModel) -> list[RuleWork]:
    work, groups = [], dict[Any, list[EnsemblePlan]]()
    for plan in plans:
        if isinstance(plan, TreePlan):
            work.append(RuleWork(learn_tree, plan.job))
        else:
            groups.setdefault(plan.sharing_key, []).append(plan)
    for group in groups.values():
        library, rules = group[0].library.on(model.study), {p.label: p.settings for p in group}
        work.append(
            RuleWork(
                learn_rules,
                RuleJob(library, rules, model.study.sample.weight),
                in_sample=group[0].spec.pseudo_outcome == "in_sample",
                validated=len(library) > 1 or any(r.budget is not None for r in rules.values()),
                needs_propensity=any(r.min_propensity is not None for r in rules.values()),
            )
        )
    return work


def _objective(cost: Any, model: CompiledModel, where: str) -> Objective:
    arms, (low, high) = model.study.arms, model.study.sample.bounds
    costs = np.zeros(len(arms))
    if isinstance(cost, Mapping):
        for arm, value in cost.items():
            costs[arms.code(arm, f"{where}, in cost=,")] = value
    else:
        costs[1:] = cost
    sign = 1.0 if model.spec.better == "higher" else -1.0
    return Objective(sign, tuple(costs - costs[0]), _TIE * (high - low))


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
    questions = questions_about(compiler.main)
    if len(questions) > MAX_TREE_COLUMNS[spec.depth]:
        raise OdtrError(
            f"The tree {label!r} has {len(questions):,} columns and levels to split on; at depth "
            f"{spec.depth} the limit is {MAX_TREE_COLUMNS[spec.depth]:,}. Name fewer."
        )
    bins, thresholds = bin_columns(answers(questions, study.table), spec.depth)
    job = TreeJob(label, bins, thresholds, spec.depth, objective, study.sample.weight)
    return TreePlan(label, spec, compiler.written, questions, job)


def _check_complete(formula: Formula, model: CompiledModel, where: str) -> None:
    if model.spec.missing == "model":
        return
    for term in formula.factors.values():
        for name, gaps in find_gaps(term, model.study.table).by_source.items():
            raise OdtrError(
                f"{where} uses {shorten(name)!r}, which is missing in {count(gaps.sum(), 'row')}. "
                "Build the Model with missing='model', or with missing='drop' and that in its "
                "formula."
            )


def _check_classifiers(spec: Optimal, library: CompiledLibrary, where: str) -> None:
    if not (classifiers := [c.name for c in library.candidates if c.is_classifier]):
        return
    if spec.metalearner == "blip":
        raise OdtrError(
            f"{where} averages blips, but the classifier {show(classifiers)} gives arms, not "
            "blips. Use a regressor, or metalearner='vote' or 'discrete'."
        )
    if spec.budget is not None:
        raise OdtrError(
            f"{where} has a budget, which ranks people by their gain, but the classifier "
            f"{show(classifiers)} gives no gain. Use regressors."
        )


def _check_positivity(model: CompiledModel, min_propensity: float | None, where: str) -> None:
    known = model.known_propensity
    if known is not None and not min_propensity and (never := (known == 0).any(axis=1)).any():
        raise OdtrError(
            f"{where} could assign an arm that {count(never.sum(), 'row')} had no chance of "
            "getting, where the data say nothing. Use optimal() with min_propensity=."
        )
