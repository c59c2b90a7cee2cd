"""Read one rule at one stage: turn text into a spec, and a known rule into its assignment."""

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import pandas as pd

from odtrformula.compiler.factors import FactorSet
from odtrformula.compiler.model import CompiledModel
from odtrformula.compiler.roles import ColumnRoles
from odtrformula.compiler.study import Study
from odtrformula.core.arrays import Bools, Floats, Ints, Label, one_hot
from odtrformula.core.limits import FEW
from odtrformula.core.outcome import Outcome
from odtrformula.core.sample import Sample
from odtrformula.data.arms import code_arms
from odtrformula.data.table import Table
from odtrformula.errors import OdtrError, count, shorten, show, suggest
from odtrformula.rules import known
from odtrformula.rules.base import Rule
from odtrformula.rules.learned import LearnedRule
from odtrformula.rules.plans import study_digest
from odtrformula.spec.expression import Expression, Scope
from odtrformula.spec.formula import split_formula
from odtrformula.spec.rules import Optimal, RuleSpec, Static, Stochastic, Tree

_KEYWORDS = ("all", "none", "observed", "optimal")


@dataclass(frozen=True)
class Known:
    """A known rule, and its assignment of the study's rows."""

    rule: Rule
    assignment: Floats

    @property
    def is_observed(self) -> bool:
        return isinstance(self.rule, known.ObservedRule)


def resolve_known(
    label: str, spec: object, model: CompiledModel, scope: Scope, notes: list[str], on_path: Bools
) -> Known:
    """Apply a known rule to the people at one step, and add any doubts about it to `notes`.

    `on_path` marks those who followed the rule at its earlier stages, or may have.
    """
    where = f"The rule {shorten(label)!r}"
    found = _where_possible(_known(spec, model.study, scope, where), model, where, on_path)
    notes += found.rule._notes
    is_computed = isinstance(found.rule, known.ExpressionRule | known.FunctionRule)
    if is_computed and (what := _copied(found.assignment.argmax(axis=1), model.study.sample)):
        notes.append(
            f"{where} gives arms that follow from the {what} alone. Unless all that it reads "
            "is known before treatment, its value means nothing."
        )
    if isinstance(spec, LearnedRule) and _was_learned_on(spec, model.study):
        notes.append(
            f"{where} was learned from these same outcomes, so as a known rule its value is "
            "optimistic. Apply it to new data, or report the learning fit's 'cv_tmle'."
        )
    return found


def rule_for_new_people(
    spec: object, people: pd.DataFrame, arms: tuple[Label, ...], scope: Scope
) -> Rule:
    """Compile a known rule against covariates alone, for a treatment `A` with these arms."""
    n_rows = max(len(people), len(arms))
    rows = np.arange(n_rows)
    # Placeholders, which no rule may read.
    frame = people.iloc[rows % len(people)].assign(A=pd.Index(arms).take(rows % len(arms)), Y=rows)
    table = Table(frame)
    roles = ColumnRoles(Expression("Y", table.names, {}), "A", None, None, ())
    coded, arm = code_arms("A", table["A"], arms[0])
    table = table.with_column(coded.coding(), coded.values(arm))
    outcome = Outcome(rows.astype(float), "gaussian", "Y")
    sample = Sample.of_one_stage(outcome, arm, len(coded), np.ones(n_rows), None)
    study = Study(table, roles, coded, sample, FactorSet(table, coded, False), rows, frame.index)
    where = f"The rule {shorten(default_label(spec, 1))!r}"
    spec = from_text(spec, study) if isinstance(spec, str) else spec
    if isinstance(spec, Optimal | Tree):
        raise OdtrError(f"{where} has yet to be learned. Fit it, and pass it from fit.rules.")
    return _known(spec, study, scope, where).rule


def _was_learned_on(rule: LearnedRule, study: Study) -> bool:
    digest = rule._origin.digest
    return digest is not None and digest == study_digest(study, rule._origin.design.columns)


def default_label(spec: object, position: int) -> str:
    """Name a rule that came without a label: by its text, its own name, or else its position."""
    if isinstance(spec, str | RuleSpec):
        return spec if isinstance(spec, str) else repr(spec)
    if isinstance(spec, pd.Series) and isinstance(spec.name, str):
        return spec.name
    is_named = callable(spec) and known.function_name(spec) != "<lambda>"
    return known.function_name(spec) if is_named else f"rule {position}"


def from_text(text: str, study: Study) -> object:
    """Read a keyword, an arm or a formula as its spec. An expression is returned as it is."""
    word, arms = text.strip(), study.arms
    arm = arms.labels.index(word) if word in arms.labels else -1
    if word in _KEYWORDS:
        if arm >= 0 and not (word == "none" and arm == 0):
            raise OdtrError(
                f"The rule {word!r} could be the built-in rule or the arm {word!r}. Name an arm "
                f"with static(), as in static({word!r})."
            )
        if word == "all" and len(arms) > 2:
            raise OdtrError(
                f"The rule 'all' does not say which of {len(arms)} arms everyone gets. Use "
                f"static() with one of {show(arms.labels, 20)}."
            )
        if word in ("all", "none"):
            return Static(arms.labels[1 if word == "all" else 0])
        return Optimal() if word == "optimal" else known.ObservedRule(arms)
    if word not in study.table:
        if arm >= 0:
            return Static(word)
        if word.isidentifier() and word.upper() not in ("TRUE", "FALSE"):
            choices = [*_KEYWORDS, *study.table.names, *arms.labels]
            raise OdtrError(
                f"The rule {word!r} is not a built-in rule, an arm or a column. "
                f"{suggest(word, choices)}"
            )
    try:
        left, _ = split_formula(word, "")
    except OdtrError:
        return text
    return Optimal(word) if not left or left.isidentifier() else text


def _known(spec: object, study: Study, scope: Scope, where: str) -> Known:
    """Make the rule that a spec describes, and apply it to the study's rows."""
    arms, rule = study.arms, spec
    if isinstance(spec, known.ObservedRule):
        return Known(known.ObservedRule(arms), one_hot(study.sample.decision.arm, len(arms)))
    if isinstance(spec, Rule):
        return Known(spec, _apply_fitted(spec, study, where))
    if isinstance(spec, Static):
        rule = known.StaticRule(arms, arms.code(spec.arm, where))
    elif isinstance(spec, Stochastic):
        rule = known.StochasticRule(spec.p, study, scope, where)
    elif isinstance(spec, str):
        rule = known.ExpressionRule(spec, study, scope, where)
    elif callable(spec):
        if getattr(spec, "__module__", "") == Static.__module__:
            raise OdtrError(
                f"{where} is the function {known.function_name(spec)} itself. Call it, with ()."
            )
        rule = known.FunctionRule(spec, study, where)
        return Known(rule, one_hot(rule._on_study, len(arms)))
    elif pd.api.types.is_list_like(spec) and not isinstance(spec, Mapping | set):
        return _listed(spec, study, where)
    else:
        raise OdtrError(
            f"{where} is {shorten(repr(spec))}, which is not a rule. For one arm use static(), "
            "for a probability stochastic(), and for an arm per row an array or a Series."
        )
    return Known(rule, rule._assignment(study.table))


def _listed(values: object, study: Study, where: str) -> Known:
    """Read an arm for each row, and refuse a list that merely copies the treatment or outcome."""
    sample = study.sample
    if isinstance(values, pd.Series) and values.name in study.roles.later:
        study.roles.check_baseline([str(values.name)], where)
    codes = study.arms.assigned(study.align(values, where), where)
    if what := _copied(codes, sample):
        raise OdtrError(
            f"{where} is a copy of the {what}, or follows from it alone, and a rule may use only "
            "baseline covariates. For treatment as it was given, use the rule 'observed'."
        )
    return Known(known.ListedRule(study.arms), one_hot(codes, sample.decision.n_arms))


def _copied(codes: Ints, sample: Sample) -> str | None:
    """Name the treatment or the part of the outcome that decides these arms, if one does."""
    outcome = sample.outcome
    sources: list[tuple[str, Floats | Ints, Ints, bool]] = [
        ("treatment", sample.decision.arm, codes, sample.decision.n_arms == 2),
        ("outcome", outcome.values[outcome.seen], codes[outcome.seen], outcome.is_binary),
    ]
    if outcome.endpoint:
        time, status = outcome.recorded["exit_time"], outcome.recorded["status"]
        sources += [("status", status, codes, True), ("time", time, codes, False)]
    for what, values, given, has_opposite in sources:
        is_opposite = has_opposite and (given == 1 - values).all()
        if (given == values).all() or is_opposite or _decides(values, given):
            return what
    return None


def _decides(values: Floats | Ints, codes: Ints) -> bool:
    """Say whether the codes are a step function of the values, beyond what chance could give."""
    sizes = np.bincount(codes)
    if len(codes) - sizes.max() < FEW:
        return False
    if values.dtype.kind == "i":  # arms have no order
        return len(np.unique(values * len(sizes) + codes)) == len(np.unique(values))
    groups = (values[codes == code] for code in np.flatnonzero(sizes))
    spans = sorted((group.min(), group.max()) for group in groups)
    return all(below[1] < above[0] for below, above in pairwise(spans))


def _apply_fitted(rule: Rule, study: Study, where: str) -> Floats:
    """Apply a rule from another fit, and match its arms with this study's by their labels."""
    study.roles.check_baseline(rule.columns, where)
    hidden = study.roles.hidden(study.table.names)
    frame = study.table.frame
    given = rule.predict_proba(frame.loc[:, [str(name) not in hidden for name in frame.columns]])
    assignment = np.zeros((len(frame), len(study.arms)))
    for label, probability in zip(rule._arms.labels, given.to_numpy().T, strict=True):
        if probability.any():
            assignment[:, study.arms.code(label, where)] += probability
    return assignment


def _where_possible(rule: Known, model: CompiledModel, where: str, on_path: Bools) -> Known:
    """Refuse a rule that gives anyone on its path an arm whose known propensity is 0.

    Someone who has left its path may have other options, and keeps the arm that they got.
    """
    if model.known_propensity is None:
        return rule
    never = ((rule.assignment > 0) & (model.known_propensity == 0)).any(axis=1)
    if n_rows := (never & on_path).sum():
        raise OdtrError(
            f"{where} gives {count(n_rows, 'row')} an arm whose known propensity is 0, so the "
            "data cannot tell its value. Change the rule for those people."
        )
    given = one_hot(model.study.sample.decision.arm, len(model.study.arms))
    return Known(rule.rule, np.where(never[:, None], given, rule.assignment))
