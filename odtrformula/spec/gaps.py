"""Where an expression's value is missing, and which of its parts are the cause.

A *source* is a part whose gaps pass unchanged into the value. It is a column or else, where a
calculation has gaps other than its columns', that calculation. So ``log(x) * w`` has the sources
``x`` and ``w``, and ``ns(ifelse(is.na(x), 0, x), 3)`` has the ifelse(), which from there on is
treated as if it were a column of the data.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd

from odtrformula.core.arrays import Bools
from odtrformula.core.limits import MAX_ARMS
from odtrformula.data.table import Table
from odtrformula.errors import count, shorten
from odtrformula.spec.bases import SCALES
from odtrformula.spec.evaluation import Evaluation, Mask, Memory, is_na, is_per_row
from odtrformula.spec.expression import Expression
from odtrformula.spec.functions import FACTOR_FUNCTIONS
from odtrformula.spec.summaries import SUMMARIES
from odtrformula.spec.syntax import Node

_UNKNOWN = object()
_CODINGS = {"I", "cut", *SCALES, *FACTOR_FUNCTIONS}  # they code a variable, and do not make one


@dataclass(frozen=True)
class Gaps:
    """The rows where an expression is missing, and those where each of its nodes is."""

    expression: Expression
    rows: Bools
    sources: list[Node]
    missing: dict[Node, Mask]
    values: dict[Node, Any] = field(default_factory=dict)

    def at(self, node: Node) -> Bools:
        """The rows where the expression is missing, and so is this node."""
        return self.rows & self.missing.get(node, np.False_)

    @property
    def by_source(self) -> dict[str, Bools]:
        found = {self.expression.label_of(node): self.at(node) for node in self.sources}
        return {label: rows for label, rows in found.items() if rows.any()}

    @property
    def wants_na_rm(self) -> bool:
        return any(
            self.expression.built_in(node) in SUMMARIES and self.at(node).any()
            for node in self.missing
        )

    @property
    def notes(self) -> list[str]:
        """Where R would have a value and here there is none."""
        return [
            f"{shorten(self.expression.text_of(node))} is taken as missing in "
            f"{count(self.at(node).sum(), 'row')}, where R's %in% gives FALSE for a missing value. "
            "For R's answer, write !is.na(x) & x %in% ..."
            for node in self.missing
            if node.kind == "chain" and "%in%" in node.value and self.at(node).any()
        ]


class _Survey(Evaluation):
    """A part that cannot be computed while there are gaps is taken to need all of its inputs.

    Any fault of its own shows later, when the expression is fitted to the chosen rows.
    """

    def __init__(self, expression: Expression, table: Table, frozen: bool) -> None:
        memory = expression.memory if frozen else Memory(constants=dict(expression.bound))
        super().__init__(expression, memory, table.read, len(table), fitting=not frozen)
        self.table = table
        self.values: dict[Node, Any] = {}

    def value(self, node: Node) -> Any:
        if node in self.values:
            return self.values[node]
        self.values[node] = _UNKNOWN
        try:
            if node in self.expression.column_at and node not in self.memory.constants:
                name = self.expression.column_at[node][0]
                self.missing[node] = self.table.gaps(name)
                if name not in self.memory.codings:
                    self.memory.codings[name] = self.table.coding(name)
            inputs = node.children[self.expression.built_in(node) is not None :]
            inputs = () if node in self.memory.constants else inputs
            if not sum(self.value(child) is _UNKNOWN for child in inputs):
                value = super().value(node)
                is_summary = not callable(value) and not is_per_row(value, self.n_rows)
                if not (is_summary and self.missing[node].ndim and is_na(value)):
                    self.values[node] = value
        except Exception:
            pass
        if self.values[node] is _UNKNOWN:
            self.missing[node] = self.inputs_missing(node)
        return self.values[node]


def find_gaps(
    expression: Expression, table: Table, treatment: str | None = None, frozen: bool = False
) -> Gaps:
    """Survey an expression, as fitted if `frozen`, and without changing it.

    One that reads the `treatment` is missing if it is so under any arm, as each is predicted.
    """
    columns: dict[Node, Mask] = {
        node: table.gaps(name) for node, (name, _) in expression.column_at.items()
    }
    if expression.is_column:
        return Gaps(expression, table.gaps(expression.columns[0]), list(columns), columns)
    # A date cannot be a variable itself, so is.na(date) stands in for it even where it has no gaps.
    dates = {
        node: test
        for node, test in expression.presence_tests.items()
        if table.raw(expression.label_of(node)).dtype.kind in "mM"
    }
    if not expression.names_na and not any(rows.any() for rows in columns.values()):
        found = [dates.get(node, node) for node in columns]
        return Gaps(expression, np.zeros(len(table), dtype=bool), found, {})
    tables = [table]
    if treatment is not None and treatment in expression.columns:
        tables += _under_each_arm(table, treatment)
    missing: dict[Node, Mask] = {}
    for each in reversed(tables):
        survey = _Survey(expression, each, frozen)
        with np.errstate(all="ignore"):
            survey.value(expression.root)
        missing = {n: rows | missing.get(n, np.False_) for n, rows in survey.missing.items()}

    def sources(node: Node) -> Iterator[Node]:
        beneath = [part for part in node.walk() if part in columns]
        own = missing.get(node, np.False_)
        inputs = reduce(np.logical_or, (missing.get(c, np.False_) for c in node.children), own)
        in_columns = np.any([columns[part] for part in beneath], axis=0)
        value = survey.values.get(node)
        is_variable = (
            isinstance(value, pd.Series)
            and (own != in_columns).any()
            and expression.built_in(node) not in _CODINGS
            and treatment not in expression.columns_under(node)
        )
        if node in columns or not (own.any() or in_columns.any()):
            yield from beneath
        elif (own == inputs).all() and not is_variable:
            for child in node.children:
                yield from sources(child)
        elif beneath and is_per_row(value, len(table)):
            yield node

    rows = np.broadcast_to(missing[expression.root], len(table))
    found = [dates.get(node, node) for node in sources(expression.root)]
    return Gaps(expression, rows, found, missing, survey.values)


def _under_each_arm(table: Table, treatment: str) -> list[Table]:
    given, coding = table[treatment], table.coding(treatment)
    examples = given.dropna().drop_duplicates()[:MAX_ARMS]
    return [
        table.with_column(coding, pd.Series(arm, index=given.index, dtype=given.dtype))
        for arm in examples.tolist()
    ]
