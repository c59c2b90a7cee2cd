"""Say whom an ensemble treats: by its formula where it is a regression, or by a tree like it."""

from collections.abc import Sequence

import numpy as np

from odtrformula.compiler.design import Design
from odtrformula.compiler.offered import Offers
from odtrformula.compiler.study import Study
from odtrformula.core.arrays import Floats, Ints, at_arm
from odtrformula.crossfit.training import RuleFit
from odtrformula.data.arms import Arms
from odtrformula.learners.regression.glm import LinearGLM
from odtrformula.policies.ensemble import EnsemblePolicy, is_by_vote
from odtrformula.policies.objective import Objective
from odtrformula.policies.tree_search import TreeLearner, bin_columns, leaf_of
from odtrformula.rules.outline import Description
from odtrformula.rules.tree import answers, outline, questions_about

_MOST_TERMS = 12  # of a formula that can still be read
_DEPTH, _ROWS, _COLUMNS = 2, 20_000, 16  # of the search for a tree
_WORTH_A_SPLIT = 0.01  # a split must raise the share who get the rule's own arm by this much


def describe(
    fit: RuleFit[EnsemblePolicy],
    designs: Sequence[Design],
    main: Design,
    study: Study,
    offers: Offers | None,
) -> Description:
    """Describe an ensemble that was learned on the whole sample.

    `designs` are those of its library, and `main` has a factor for each covariate that it may read.
    """
    arms = study.arms
    if equations := _equations(fit.policy, designs, study):
        for arm, where in offers.conditions.items() if offers else ():
            equations.append(f"{arms.column} = {arms.labels[arm]} is never given where {where}.")
        return Description(equations)
    factors = {each.text: each for each in (*main.factors, *(offers.factors if offers else ()))}
    questions = questions_about(each for each in factors.values() if each.levels or each.width == 1)
    X, assignment = answers(questions, study.table), fit.choices.assignment()
    weight, rows = study.sample.weight, np.arange(0, len(X), 1 + len(X) // _ROWS)
    kept = _most_related(X[rows], assignment[rows])
    bins, thresholds = bin_columns(X[np.ix_(rows, kept)], _DEPTH)
    # With the rule's assignment as the score, the tree with the most gain agrees with it most.
    agreeing = Objective(1, (0,) * len(arms), _WORTH_A_SPLIT)
    learner = TreeLearner("", bins, thresholds, _DEPTH, agreeing)
    tree = learner.fit_all_rows(assignment[rows], weight[rows]).policy
    sizes = np.bincount(leaf_of(tree.root, X[:, kept]), minlength=len(tree.sizes))
    agreement = np.average(at_arm(assignment, tree.arms(X[:, kept], None)), weights=weight)
    mimic = outline(tree.root, [questions[at] for at in kept], arms, sizes, None)
    return Description(None, mimic, float(agreement))


def _most_related(X: Floats, assignment: Floats) -> Ints:
    """Keep the search small, by choosing the columns whose deciles best tell the arms apart."""
    if X.shape[1] <= _COLUMNS:
        return np.arange(X.shape[1])
    explained = []
    for column in X.T:
        tenth = np.searchsorted(np.quantile(column, np.arange(1, 10) / 10), column)
        totals = np.array([np.bincount(tenth, arm) for arm in assignment.T])
        explained.append((totals**2 / np.bincount(tenth).clip(1)).sum())
    return np.sort(np.argsort(explained)[-_COLUMNS:])


def _equations(policy: EnsemblePolicy, designs: Sequence[Design], study: Study) -> list[str]:
    """Write the rule out as equations, or return none if it is not a short linear formula.

    A weighted mean of linear regressions is itself one, so the learners' coefficients are averaged.
    """
    objective, arms = policy.objective, study.arms
    if not all(isinstance(each.estimator, LinearGLM) for each in policy.candidates):
        return []
    if len(policy.candidates) > 1 and is_by_vote(policy.candidates, objective):
        return []
    slopes: dict[str, Floats] = {}
    intercept = np.zeros(len(arms) - 1)
    learners = zip(policy.candidates, policy.models, policy.weights, strict=True)
    for candidate, fits, weight in learners:
        names = study.build(designs[candidate.matrix])[1]
        for arm, fit in enumerate(fits):
            if isinstance(fit, float):  # the pseudo-outcome was constant
                intercept[arm] += weight * fit
                continue
            intercept[arm] += weight * fit.intercept_
            for name, slope in zip(names, fit.coef_, strict=True):
                slopes.setdefault(name, np.zeros(len(intercept)))[arm] += weight * slope
    if len(slopes) > _MOST_TERMS or (not slopes and objective.budget is None):
        return []
    lines = []
    for arm, label in enumerate(arms.labels[1:]):
        line = f"effect of {label}" if len(arms) > 2 else "effect"
        line += f" = {intercept[arm]:.4g}"
        for name, slope in slopes.items():
            line += f" {'-' if slope[arm] < 0 else '+'} {abs(slope[arm]):.4g} * {name}"
        lines.append(line)
    lines.append(_decision(policy, arms))
    factors = (factor for each in policy.candidates for factor in designs[each.matrix].factors)
    fills = {name: value for factor in factors for name, value in factor.filled.items()}
    lines += [f"A missing {name} is taken as {value}." for name, value in fills.items()]
    if least := objective.min_propensity:
        lines.append(f"An arm whose propensity is below {least:g} is never given.")
    return lines


def _decision(policy: EnsemblePolicy, arms: Arms) -> str:
    """Say how the effects that the equations give are turned into an arm."""
    objective, (control, *actives) = policy.objective, arms.labels
    if objective.budget == 0:
        return f"{arms.column} = {control}, as the budget is 0"
    side, best, net = "above", "highest", "less"
    if objective.sign < 0:
        side, best, net = "below", "lowest", "plus"
    bar = policy.cut.threshold if policy.cut else 0
    if len(arms) == 2:
        chosen, bar = f"{actives[0]}", objective.cost[1] + bar
    else:
        costs = (f"{cost:g} for {a}" for a, cost in zip(actives, objective.cost[1:], strict=True))
        chosen = f"the arm with the {best} effect"
        chosen += f", {net} a cost of {', '.join(costs)}," if any(objective.cost) else ","
    limit = objective.sign * bar + 0.0  # adding zero turns -0 into 0
    ties = ", with ties drawn at random" if policy.cut and policy.cut.tie_probability else ""
    return f"{arms.column} = {chosen} where that is {side} {limit:.4g}{ties}; otherwise {control}"
