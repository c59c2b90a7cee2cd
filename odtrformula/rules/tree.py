"""A learned decision tree, stated in terms of the user's own columns."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from odtrformula.compiler.factors import Factor
from odtrformula.compiler.offered import Offers
from odtrformula.core.arrays import Floats, Ints, one_hot, shown_label
from odtrformula.crossfit.training import RuleFit
from odtrformula.data.arms import Arms
from odtrformula.data.table import Table
from odtrformula.policies.tree_search import Split, Subtree, TreePolicy
from odtrformula.rules.learned import LearnedRule, Origin
from odtrformula.rules.outline import Outline, outline_lines
from odtrformula.spec.syntax import quote_value


@dataclass(frozen=True)
class Question:
    """A column that a tree can split: a number, or whether a factor is at one level."""

    factor: Factor
    level: int | None = None

    def words(self, threshold: float) -> str:
        """Word the condition for the high side of the split."""
        factor = self.factor
        if self.level is not None and factor.levels is not None:
            return f"{factor.label} is {factor.levels[self.level]}"
        if factor.is_flag and not factor.is_logical:
            return f"{factor.label} is 1"
        return factor.label if factor.is_logical else f"{factor.label} > {quote_value(threshold)}"

    def expression(self, threshold: float) -> str:
        """Write that condition as a rule's expression, with any filled values spelled out."""
        term = self.factor.standalone_text()
        if self.level is not None and self.factor.levels is not None:
            return f"{term} == {quote_value(self.factor.levels[self.level])}"
        return term if self.factor.is_logical else f"{term} > {quote_value(threshold)}"


def questions_about(factors: Iterable[Factor]) -> list[Question]:
    """List what a tree may ask. Categories, ordered or not, split one level against the rest."""
    questions = []
    for factor in factors:
        if factor.levels is None:
            questions.append(Question(factor))
        else:
            first = 1 if len(factor.levels) <= 2 else 0
            questions += [Question(factor, level) for level in range(first, len(factor.levels))]
    return questions


def answers(questions: list[Question], table: Table) -> Floats:
    """Return each row's answer to each question, as a matrix of numbers."""
    factors = dict.fromkeys(question.factor for question in questions)
    values = {factor: factor.values(table) for factor in factors}
    X = np.empty((len(table), len(questions)))
    for at, question in enumerate(questions):
        value = values[question.factor]
        X[:, at] = value if question.level is None else value.cat.codes == question.level
    return X


class TreeRule(LearnedRule):
    """The best shallow tree. Printing it shows its questions."""

    def __init__(self, origin: Origin, fit: RuleFit[TreePolicy], questions: list[Question]) -> None:
        super().__init__(origin, fit.ensemble)
        self._questions = questions
        self._policy = fit.policy
        self._asked = sorted(_columns_split(self._policy.root))
        asked = (name for at in self._asked for name in questions[at].factor.columns)
        self.columns = self._needing(asked)

    def _answers(self, table: Table) -> Floats:
        """Answer the questions that the tree asks, and leave zeros for the others."""
        X = np.zeros((len(table), len(self._questions)))
        if any(table.gaps(name).any() for name in self.columns):
            self._ask_in_turn(self._policy.root, table, np.arange(len(table)), X)
        else:
            X[:, self._asked] = answers([self._questions[at] for at in self._asked], table)
        return X

    def _ask_in_turn(self, tree: Subtree, table: Table, rows: Ints, X: Floats) -> None:
        """Fill in `X` node by node, so that people need values only on their own path."""
        if isinstance(tree, Split) and rows.size:
            answer = answers([self._questions[tree.column]], table.take(rows))[:, 0]
            X[rows, tree.column] = answer
            self._ask_in_turn(tree.high, table, rows[answer > tree.threshold], X)
            self._ask_in_turn(tree.low, table, rows[answer <= tree.threshold], X)

    def _assignment(self, table: Table) -> Floats:
        arm = self._policy.arms(self._answers(table), self._offered(table))
        return one_hot(arm, len(self._arms))

    def _blips(self, table: Table) -> Floats:
        return self._policy.blips(self._answers(table))

    def _outline(self) -> Outline:
        tree, offers = self._policy, self._origin.offers
        unit = None if self._over_time is None else "person-periods"
        return outline(
            tree.root, self._questions, self._arms, tree.sizes, tree.leaf_blips, offers, unit
        )

    def __repr__(self) -> str:
        lines = outline_lines(self._outline(), self._arms.column)
        note = "Effects are against the control, in the rows that chose the leaves, so overstated."
        return "\n".join([f"Learned rule: {self._text}", *lines, note])

    def to_expression(self) -> str:
        """A rule string that assigns the same arms.

        Returns
        -------
        str
            Such as ``ifelse(age > 23, 'yes', 'no')``.

        Examples
        --------
        >>> fit.rules["tree"].to_expression().startswith("ifelse(")
        True
        """
        return self._expression(self._policy.root)

    def _expression(self, tree: Subtree) -> str:
        if not isinstance(tree, Split):
            tried, last = _fallbacks(tree, self._origin.offers)
            text = quote_value(self._arms.labels[last])
            for arm, condition in reversed(tried):
                text = f"ifelse({condition}, {text}, {quote_value(self._arms.labels[arm])})"
            return text
        condition = self._questions[tree.column].expression(tree.threshold)
        return f"ifelse({condition}, {self._expression(tree.high)}, {self._expression(tree.low)})"


def _columns_split(tree: Subtree) -> set[int]:
    if not isinstance(tree, Split):
        return set()
    return {tree.column} | _columns_split(tree.low) | _columns_split(tree.high)


def _fallbacks(arm: int, offers: Offers | None) -> tuple[list[tuple[int, str]], int]:
    """List the arms that a leaf tries in turn: its own, and then the others in order.

    Each comes with the condition under which it is not offered. The arm that ends the search,
    since everyone is offered it, is returned apart.
    """
    conditions = offers.conditions if offers else {}
    tried: list[tuple[int, str]] = []
    for each in dict.fromkeys([arm, *range(offers.n_arms if offers else 0)]):
        if each not in conditions:
            return tried, each
        tried.append((each, conditions[each]))
    return tried, arm


def outline(
    root: Subtree,
    questions: list[Question],
    arms: Arms,
    sizes: Ints,
    blips: Floats | None,
    offers: Offers | None = None,
    unit: str | None = None,
) -> Outline:
    """Put a tree into words. `sizes` and `blips` are by node, numbered as `leaf_of` does.

    A leaf whose arm some people are never offered becomes a further question about them.
    """

    def leaf(arm: int, node: int) -> Outline:
        own: Outline = {"arm": shown_label(arms.labels[arm]), "people": int(sizes[node])}
        if unit is not None:
            own["unit"] = unit
        if blips is not None:
            actives = map(str, arms.labels[1:])
            own["effects"] = dict(zip(actives, blips[node, 1:].tolist(), strict=True))
        tried, last = _fallbacks(arm, offers)
        branch: Outline = {"arm": shown_label(arms.labels[last])} if tried else own
        for each, condition in reversed(tried):
            given: Outline = own if each == arm else {"arm": shown_label(arms.labels[each])}
            branch = {"question": condition, "yes": branch, "no": given}
        return branch

    def of(tree: Subtree, node: int) -> Outline:
        if not isinstance(tree, Split):
            return leaf(tree, node)
        factor, words = questions[tree.column].factor, questions[tree.column].words(tree.threshold)
        fills = [
            f"{name} as {value:.5g}" if isinstance(value, float) else f"{name} as {value}"
            for name, value in factor.filled.items()
        ]
        if fills:
            words += f" (taking a missing {', '.join(fills)})"
        yes, no = of(tree.high, 2 * node + 2), of(tree.low, 2 * node + 1)
        return {"question": words, "column": factor.label, "yes": yes, "no": no}

    return of(root, 0)
