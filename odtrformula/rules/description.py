"""Say whom an ensemble treats: by its formula where it is a regression, or by a tree like it."""

from collections.abc import Sequence

import numpy as np

from odtrformula.compiler.design import Design
from odtrformula.compiler.offered import Offers
from odtrformula.compiler.study import Study
from odtrformula.core.arrays import Floats, Ints, at_arm
from odtrformula.crossfit.training import RuleFit
from odtrformula.learners.regression.glm import LinearGLM
from odtrformula.policies.ensemble import EnsemblePolicy, is_by_vote
from odtrformula.policies.objective import Objective
from odtrformula.policies.tree_search import (
    TreeLearner,
    assign,
    bin_columns,
    leaf_of,
    with_thresholds,
)
from odtrformula.rules.outline import Description
from odtrformula.rules.tree import answers, outline, questions_about

_MOST_TERMS = 12  # of a formula that can still be read
_DEPTH, _ROWS, _COLUMNS = 2, 20_000, 16  # of the search for a tree
_WORTH_A_SPLIT = 0.01  # of agreement


def describe(
    fit: RuleFit[EnsemblePolicy],
    designs: Sequence[Design],
    main: Design,
    study: Study,
    offers: Offers | None,
) -> Description:
    """Of a rule learned on the whole sample. `main` has a factor for each covariate."""
    if equations := _equations(fit.policy, designs, study):
        if offers:
            equations += [
                f"{study.arms.column} = {study.arms.labels[arm]} is never given where "
                f"{offers.without(arm)}."
                for arm in offers.never
            ]
        return Description(equations)
    factors = {each.text: each for each in (*main.factors, *(offers.factors if offers else ()))}
    questions = questions_about(
        Design(tuple((f,) for f in factors.values() if f.levels or f.width == 1))
    )
    X, assignment = answers(questions, study.table), fit.choices.assignment()
    weight, rows = study.sample.weight, np.arange(0, len(X), 1 + len(X) // _ROWS)
    kept = _most_related(X[rows], assignment[rows])
    bins, thresholds = bin_columns(X[np.ix_(rows, kept)], _DEPTH)
    agreeing = Objective(1, (0,) * len(study.arms), _WORTH_A_SPLIT)
    learner = TreeLearner("", bins, thresholds, _DEPTH, agreeing)
    tree = with_thresholds(learner.grow(bins, assignment[rows], weight[rows])[0], thresholds)
    sizes = np.bincount(leaf_of(tree, X[:, kept]), minlength=2 ** (_DEPTH + 1))
    agreement = np.average(at_arm(assignment, assign(tree, X[:, kept])), weights=weight)
    mimic = outline(tree, [questions[at] for at in kept], study.arms, sizes, None)
    return Description(None, mimic, float(agreement))


def _most_related(X: Floats, assignment: Floats) -> Ints:
    """The columns whose tenths best tell the arms apart."""
    if X.shape[1] <= _COLUMNS:
        return np.arange(X.shape[1])
    explained = []
    for column in X.T:
        tenth = np.searchsorted(np.quantile(column, np.arange(1, 10) / 10), column)
        totals = np.array([np.bincount(tenth, arm) for arm in assignment.T])
        explained.append((totals**2 / np.bincount(tenth).clip(1)).sum())
    return np.sort(np.argsort(explained)[-_COLUMNS:])


def _equations(policy: EnsemblePolicy, designs: Sequence[Design], study: Study) -> list[str]:
    """An average of linear regressions is one too."""
    objective, arms = policy.objective, study.arms
    if not all(isinstance(each.estimator, LinearGLM) for each in policy.candidates):
        return []
    if len(policy.candidates) > 1 and is_by_vote(policy.candidates, objective):
        return []
    slopes: dict[str, Floats] = {}
    intercept = np.zeros(len(arms) - 1)
    for candidate, fits, weight in zip(
        policy.candidates, policy.models, policy.weights, strict=True
    ):
        names = study.build(designs[candidate.matrix])[1]
        for arm, fit in enumerate(fits):
            intercept[arm] += weight * (fit if isinstance(fit, float) else fit.intercept_)
            for name, slope in () if isinstance(fit, float) else zip(names, fit.coef_, strict=True):
                slopes.setdefault(name, np.zeros(len(intercept)))[arm] += weight * slope
    if len(slopes) > _MOST_TERMS or (not slopes and objective.budget is None):
        return []
    lines = [
        f"effect{f' of {label}' * (len(arms) > 2)} = {intercept[arm]:.4g}"
        + "".join(f" {'+-'[bool(b[arm] < 0)]} {abs(b[arm]):.4g} * {k}" for k, b in slopes.items())
        for arm, label in enumerate(arms.labels[1:])
    ]
    factors = (factor for each in policy.candidates for factor in designs[each.matrix].factors)
    fills = {name: value for factor in factors for name, value in factor.filled.items()}
    notes = [f"A missing {name} is taken as {value}." for name, value in fills.items()]
    if objective.min_propensity:
        notes.append(
            f"An arm whose propensity is below {objective.min_propensity:g} is never given."
        )
    return [*lines, _decision(policy, study), *notes]


def _decision(policy: EnsemblePolicy, study: Study) -> str:
    objective, arms, bar = policy.objective, study.arms, policy.cut.threshold if policy.cut else 0
    otherwise, is_higher = f"otherwise {arms.labels[0]}", objective.sign > 0
    if objective.budget == 0:
        return f"{arms.column} = {arms.labels[0]}, as the budget is 0"
    ties = ", with ties drawn at random" * bool(policy.cut and policy.cut.tie_probability)
    side = "above" if is_higher else "below"
    if len(arms) == 2:
        limit = objective.sign * (objective.cost[1] + bar) + 0.0
        return (
            f"{arms.column} = {arms.labels[1]} where that is {side} {limit:.4g}{ties}; {otherwise}"
        )
    costs = (
        f"{cost:g} for {arm}" for arm, cost in zip(arms.labels[1:], objective.cost[1:], strict=True)
    )
    net = f", {'less' if is_higher else 'plus'} a cost of {', '.join(costs)}" * any(objective.cost)
    return (
        f"{arms.column} = the arm with the {'highest' if is_higher else 'lowest'} effect{net}, "
        f"where that is {side} {objective.sign * bar + 0.0:.4g}{ties}; {otherwise}"
    )
