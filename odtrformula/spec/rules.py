"""What users write to ask for a rule. A spec holds settings only, and never meets the data."""

from collections.abc import Mapping
from dataclasses import MISSING, dataclass, fields
from typing import Any

import numpy as np

from odtrformula.core.checks import check_count as check_count
from odtrformula.core.checks import check_number, is_whole_number
from odtrformula.core.limits import MAX_TREE_DEPTH
from odtrformula.errors import OdtrError, check_choice, show


@dataclass(frozen=True, repr=False, eq=False)
class RuleSpec:
    def __repr__(self) -> str:
        """The call that makes this spec, which is also its default label."""
        arguments = []
        for position, field in enumerate(fields(self)):
            value = getattr(self, field.name)
            if field.default is MISSING or not _is_default(value, field.default):
                value = value.item() if isinstance(value, np.generic) else value
                arguments.append(f"{field.name}={value!r}" if position else repr(value))
        return f"{type(self).__name__.lower()}({', '.join(arguments)})"


@dataclass(frozen=True, repr=False, eq=False)
class Static(RuleSpec):
    arm: Any


@dataclass(frozen=True, repr=False, eq=False)
class Stochastic(RuleSpec):
    p: Any


@dataclass(frozen=True, repr=False, eq=False)
class Optimal(RuleSpec):
    formula: str | None = None
    learners: Any = None
    metalearner: str = "blip"
    risk: str = "mse"
    pseudo_outcome: str = "cross_fit"
    cost: Any = 0
    budget: float | None = None
    min_propensity: float | None = None


@dataclass(frozen=True, repr=False, eq=False)
class Tree(RuleSpec):
    formula: str | None = None
    depth: int = 2
    cost: Any = 0


def static(arm: Any) -> Static:
    """Give everyone one arm.

    Parameters
    ----------
    arm
        A label from the treatment column.

    Returns
    -------
    rule spec
        For `Model.fit`, or for one stage of a `regime`.

    Examples
    --------
    >>> of.static("placebo")
    static('placebo')
    """
    return Static(arm)


def stochastic(p: float | str | Mapping[Any, float | str]) -> Stochastic:
    """Assign treatment at random, with known probabilities.

    Parameters
    ----------
    p : float, str or mapping
        With two arms, the probability of the arm that is not the control: a number or an
        expression. With any number of arms, a mapping from arm to either. Arms left out of the
        mapping get nothing, except the control, which gets what remains.

    Returns
    -------
    rule spec
        For `Model.fit`, or for one stage of a `regime`.

    Examples
    --------
    >>> of.stochastic("ifelse(age < 25, 0.8, 0.2)")
    stochastic('ifelse(age < 25, 0.8, 0.2)')
    """
    for value in p.values() if isinstance(p, Mapping) else [p]:
        if not isinstance(value, str):
            check_number("stochastic(p)", value, 0, 1, "a probability, or an expression for one")
    return Stochastic(dict(p) if isinstance(p, Mapping) else p)


def optimal(
    formula: str | None = None,
    *,
    learners: Any = None,
    metalearner: str = "blip",
    risk: str = "mse",
    pseudo_outcome: str = "cross_fit",
    cost: float | Mapping[Any, float] = 0,
    budget: float | None = None,
    min_propensity: float | None = None,
) -> Optimal:
    """Learn the best rule by SuperLearner.

    Parameters
    ----------
    formula : str, optional
        What the rule may use, as in ``"~ age + prio"``. By default, the model's covariates.
    learners : str, list or dict, optional
        The rule's library. By default the model's preset, or "auto" if it has a custom list.
    metalearner : {"blip", "vote", "discrete"}
        Average the learners' blips, take a weighted vote of their rules, or keep the best one.
    risk : {"mse", "value"}
        Choose the weights by cross-validated squared error, or by cross-validated TMLE value.
    pseudo_outcome : {"cross_fit", "in_sample"}
        Whether a row's pseudo-outcome uses nuisance fits from other folds, or from its own too.
    cost : float or mapping
        The gain over the control, on the outcome's scale, that an arm must exceed.
    budget : float, optional
        The largest share of people who may get an arm other than the control.
    min_propensity : float, optional
        Never assign an arm whose propensity for that person is below this.

    Returns
    -------
    rule spec
        For `Model.fit`, or for one stage of a `regime`.

    Examples
    --------
    >>> of.optimal("~ age + prio", budget=0.3)
    optimal('~ age + prio', budget=0.3)
    """
    check_choice("metalearner", metalearner, ("blip", "vote", "discrete"))
    check_choice("risk", risk, ("mse", "value"))
    check_choice("pseudo_outcome", pseudo_outcome, ("cross_fit", "in_sample"))
    _check_cost(cost)
    if budget is not None:
        check_number("budget", budget, 0, 1, "the share of people who may be treated")
        if metalearner == "vote":
            raise OdtrError(
                "budget= ranks people by their gain, and a vote gives no gain. Use "
                "metalearner='blip' or 'discrete'."
            )
    if min_propensity is not None:
        check_number("min_propensity", min_propensity, 0, 0.5, "a small probability")
    return Optimal(
        formula, learners, metalearner, risk, pseudo_outcome, cost, budget, min_propensity
    )


def tree(
    formula: str | None = None,
    *,
    depth: int = 2,
    cost: float | Mapping[Any, float] = 0,
    **unsupported: Any,
) -> Tree:
    """Learn the best shallow decision tree, by exact search over binned splits.

    Parameters
    ----------
    formula : str, optional
        What the tree may split on. By default, the model's covariates.
    depth : {1, 2, 3}
        The most questions asked of one person.
    cost : float or mapping
        The gain over the control, on the outcome's scale, that an arm must exceed.

    Returns
    -------
    rule spec
        For `Model.fit`, or for one stage of a `regime`.

    Examples
    --------
    >>> of.tree("~ age + prio", depth=1)
    tree('~ age + prio', depth=1)
    """
    if unsupported:
        raise OdtrError(
            f"tree() does not take {show(unsupported)}. A tree gives a whole leaf one arm, so it "
            "can meet neither a budget nor a personal propensity floor; optimal() can."
        )
    if not is_whole_number(depth) or not 1 <= depth <= MAX_TREE_DEPTH:
        raise OdtrError(
            f"depth={depth!r} is not a whole number from 1 to the limit, {MAX_TREE_DEPTH}. For a "
            "richer rule, use optimal()."
        )
    _check_cost(cost)
    return Tree(formula, int(depth), cost)


def _check_cost(cost: Any) -> None:
    for value in cost.values() if isinstance(cost, Mapping) else [cost]:
        check_number("cost", value, 0, np.inf, "the gain needed, whichever way is better")


def _is_default(value: Any, default: Any) -> bool:
    return value is default or (np.isscalar(value) and value == default)
