"""A learned decision tree, told in the user's own columns."""

from dataclasses import dataclass
from typing import TypedDict

import numpy as np

from odtrformula.compiler.design import Design
from odtrformula.compiler.factors import Factor
from odtrformula.core.arrays import Floats, Ints, Label, one_hot
from odtrformula.crossfit.training import RuleFit
from odtrformula.data.arms import Arms
from odtrformula.data.table import Table
from odtrformula.policies.tree_search import Split, Subtree, TreePolicy, assign, leaf_of
from odtrformula.rules.learned import LearnedRule, Origin
from odtrformula.spec.syntax import quote_value


class Outline(TypedDict, total=False):
    """A tree as plain data. A leaf has an arm; any other node, a question and its two answers."""

    arm: Label
    question: str
    yes: "Outline"
    no: "Outline"


@dataclass(frozen=True)
class Question:
    """A column that a tree can split: a number, or whether a factor is at one level."""

    factor: Factor
    level: int | None = None

    def words(self, threshold: float) -> str:
        """The condition for the high side of the split."""
        factor = self.factor
        if self.level is not None and factor.levels is not None:
            return f"{factor.label} is {factor.levels[self.level]}"
        return factor.label if factor.is_logical else f"{factor.label} > {quote_value(threshold)}"

    def expression(self, threshold: float) -> str:
        """The same condition as code that stands alone, with filled values spelled out."""
        term = self.factor.standalone_text()
        if self.level is not None and self.factor.levels is not None:
            return f"{term} == {quote_value(self.factor.levels[self.level])}"
        return term if self.factor.is_logical else f"{term} > {quote_value(threshold)}"


def questions_about(design: Design) -> list[Question]:
    """Unordered or not, categories are split one level against the rest."""
    questions = []
    for factor in design.factors:
        if factor.levels is None:
            questions.append(Question(factor))
        else:
            first = 1 if len(factor.levels) <= 2 else 0
            questions += [Question(factor, level) for level in range(first, len(factor.levels))]
    return questions


def answers(questions: list[Question], table: Table) -> Floats:
    values = {factor: factor.values(table) for factor in {q.factor: None for q in questions}}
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
        self._tree = fit.policy.root
        self._leaf_blips = fit.policy.leaf_blips
        self._asked = sorted(_columns_split(self._tree))
        asked = (name for at in self._asked for name in questions[at].factor.columns)
        self.columns = tuple(dict.fromkeys(asked))

    def _answers(self, table: Table) -> Floats:
        X = np.zeros((len(table), len(self._questions)))
        if any(table.gaps(name).any() for name in self.columns):
            self._ask_in_turn(self._tree, table, np.arange(len(table)), X)
        else:
            X[:, self._asked] = answers([self._questions[at] for at in self._asked], table)
        return X

    def _ask_in_turn(self, tree: Subtree, table: Table, rows: Ints, X: Floats) -> None:
        """People need values only for the questions on their own path, as in `to_expression`."""
        if isinstance(tree, Split) and rows.size:
            answer = answers([self._questions[tree.column]], table.take(rows))[:, 0]
            X[rows, tree.column] = answer
            self._ask_in_turn(tree.high, table, rows[answer > tree.threshold], X)
            self._ask_in_turn(tree.low, table, rows[answer <= tree.threshold], X)

    def _assignment(self, table: Table) -> Floats:
        return one_hot(assign(self._tree, self._answers(table)), len(self._arms))

    def _blips(self, table: Table) -> Floats:
        return self._leaf_blips[leaf_of(self._tree, self._answers(table))]

    def _outline(self, tree: Subtree | None = None) -> Outline:
        tree = self._tree if tree is None else tree
        if not isinstance(tree, Split):
            return {"arm": self._arms.labels[tree]}
        question = self._questions[tree.column]
        words = question.words(tree.threshold)
        fills = question.factor.filled
        if filled := [
            f"{k} as {v:{'.5g' if isinstance(v, float) else ''}}" for k, v in fills.items()
        ]:
            words += f" (taking a missing {', '.join(filled)})"
        return {"question": words, "yes": self._outline(tree.high), "no": self._outline(tree.low)}

    def __repr__(self) -> str:
        return "\n".join([f"Learned rule: {self._text}", *_lines(self._outline(), self._arms, "")])

    def to_expression(self) -> str:
        """A rule string that assigns the same arms.

        Examples
        --------
        ``ifelse(age > 23, 'yes', ifelse(prio > 4, 'yes', 'no'))``
        """
        return self._expression(self._tree)

    def _expression(self, tree: Subtree) -> str:
        if not isinstance(tree, Split):
            return quote_value(self._arms.labels[tree])
        condition = self._questions[tree.column].expression(tree.threshold)
        return f"ifelse({condition}, {self._expression(tree.high)}, {self._expression(tree.low)})"


def _columns_split(tree: Subtree) -> set[int]:
    if not isinstance(tree, Split):
        return set()
    return {tree.column} | _columns_split(tree.low) | _columns_split(tree.high)


def _lines(outline: Outline, arms: Arms, indent: str) -> list[str]:
    if "arm" in outline:
        return [f"{indent}{arms.column} = {outline['arm']}"]
    return [
        f"{indent}if {outline['question']}:",
        *_lines(outline["yes"], arms, indent + "    "),
        f"{indent}else:",
        *_lines(outline["no"], arms, indent + "    "),
    ]
