"""Expressions over columns that give each row the same value at fit and on new data."""

import copy
from collections.abc import Callable, Collection
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd

from odtrformula.core.checks import refuse_duration
from odtrformula.data.columns import Coding, tidy_label
from odtrformula.data.precision import as_seen
from odtrformula.data.table import Table
from odtrformula.errors import OdtrError, shorten, suggest
from odtrformula.spec import operators
from odtrformula.spec.evaluation import Evaluation, Fills, Mask, Memory, Reader, is_per_row, tidy
from odtrformula.spec.functions import ALTERNATIVES, FUNCTIONS, GIVE_WAY, NAMESPACE, REFUSED
from odtrformula.spec.scope import (
    MISSING_TESTS,
    Scope,
    Snapshot,
    caller_scope,
    freeze,
    is_users_own,
    is_widened,
    tests_for_missing,
)
from odtrformula.spec.syntax import Node, parse, quote_name, quote_value

__all__ = ["Expression", "Scope", "caller_scope", "rows_stand_alone"]

_LONGEST_CONSTANT = 1_000


class Expression:
    """Parsed text whose names are bound to columns, functions or the caller's constants.

    Attributes
    ----------
    columns
        The columns that it reads.
    moment
        If it reads anything of the caller's, a mark of the call at which it did.
    """

    def __init__(self, text: str, names: Collection[str], scope: Scope) -> None:
        self.text = text
        self.root = parse(text)
        self.column_at: dict[Node, tuple[str, list[str]]] = {}
        self.bound: dict[Node, Any] = {}
        self.memory = Memory()
        self.moment: object = None
        self._doubts: list[str] = []
        calls = [node for node in self.root.walk() if node.kind == "call"]
        functions = {node.children[0] for node in calls}
        for node in self.root.walk():
            if node.kind in ("name", "column"):
                self._bind(node, node in functions, names, scope)
        self.columns = self.columns_under(self.root)
        if self.bound and not self.columns:
            raise self._unknown(next(iter(self.bound)).value, names)
        tests = filter(self._tests_missing, calls)
        self._guarded = {column for node in tests for column in self.columns_under(node)}

    @property
    def codings(self) -> dict[str, Coding]:
        return self.memory.codings

    @property
    def notes(self) -> list[str]:
        """Doubts that it means what its author does, once it is fitted."""
        return [*self._doubts, *self.memory.notes]

    @property
    def function(self) -> str | None:
        """The outermost function's name."""
        return self.root.children[0].value if self.root.kind == "call" else None

    @property
    def is_column(self) -> bool:
        return self.root in self.column_at and not self.column_at[self.root][1]

    @property
    def is_shallow(self) -> bool:
        """Whether it is a function of one column as it stands, such as ``ns(age, 4)``."""
        first = self.root.children[1:2] if self.root.kind == "call" else ()
        return len(self.columns) == 1 and any(node in self.column_at for node in first)

    @property
    def learns_from_data(self) -> bool:
        """Whether a function in it, once fitted, keeps knots, a centre or levels."""
        return any(self.memory.states.values())

    @property
    def names_na(self) -> bool:
        """Whether it can make a value missing, as ``ifelse(x == 99, NA, x)`` does."""
        return any(map(operators.is_na_constant, self.bound.values()))

    def built_in(self, node: Node) -> str | None:
        """The name of the function that a node calls, if that is one of ours."""
        callee = node.children[0] if node.kind == "call" else None
        if callee is None or callee.kind != "name" or callee in self.bound:
            return None
        return None if callee in self.column_at else callee.value

    @property
    def presence_tests(self) -> dict[Node, Node]:
        """For each column that is only asked whether it is missing, the call that asks."""
        found = {}
        for call in (node for node in self.root.walk() if node.kind == "call"):
            callee = call.children[0]
            is_test = str(callee.value).rpartition(".")[2] in MISSING_TESTS
            if (is_test or self.built_in(call) == "is.na") and call.children[-1] in self.column_at:
                found[call.children[-1]] = call
        return found

    def check_dates(self, table: Table) -> None:
        """Refuse to read more from a column of dates than whether each is missing."""
        for node, (name, _) in self.column_at.items():
            if (coding := table.coding(name)).dated and node not in self.presence_tests:
                raise OdtrError(coding.doubt)

    def guards(self, node: Node) -> bool:
        """Whether the expression tests every column under a node for missing values."""
        return self._guarded.issuperset(self.columns_under(node))

    def columns_under(self, root: Node) -> tuple[str, ...]:
        found = (self.column_at[node][0] for node in root.walk() if node in self.column_at)
        return tuple(dict.fromkeys(found))

    def text_of(self, node: Node) -> str:
        return self.text[node.start : node.end]

    def label_of(self, node: Node) -> str:
        """A column's name, or else the node's text."""
        return self.column_at[node][0] if node in self.column_at else self.text_of(node)

    def part(self, node: Node, inside: str | None = None) -> "Expression":
        """One node as a term of its own, or `inside` a function, with the same bound values."""
        if node in self.column_at:
            text = quote_name(self.column_at[node][0])
        else:
            text = self.text_of(node)
            inside = inside or ("I" if node.kind in ("chain", "unary") else None)
        values = {name.value: value for name, value in self.bound.items()}
        scope = Snapshot(values, moment=self.moment)
        return Expression(f"{inside}({text})" if inside else text, self.columns, scope)

    def _tests_missing(self, call: Node) -> bool:
        callee = call.children[0]
        is_named = callee.value in ("is.na", "is.finite")
        is_named |= callee.value.rpartition(".")[2] in MISSING_TESTS
        function = self.bound.get(callee)
        is_users = is_users_own(getattr(function, "function", function))
        return is_named or (is_users and tests_for_missing(function))

    def _unknown(self, name: str, names: Collection[str]) -> OdtrError:
        where = "" if name == self.text else f" (in {shorten(self.text)!r})"
        return OdtrError(f"The data has no column {name!r}{where}. {suggest(name, names)}")

    def _bind(self, node: Node, is_called: bool, names: Collection[str], scope: Scope) -> None:
        """Decide what a name means."""
        name = node.value
        if is_called and name in FUNCTIONS and not (name in GIVE_WAY and callable(scope.get(name))):
            if is_users_own(scope.get(name)):
                self._doubts.append(
                    f"In {shorten(self.text)!r}, {name}() is the built-in function, not yours. To "
                    "call yours, give it another name."
                )
            return
        if is_called and name in REFUSED:
            raise OdtrError(f"{shorten(self.text)!r} uses {name}(). {REFUSED[name]}.")
        if name in names and not is_called:
            self.column_at[node] = name, []
            return
        if node.kind == "column":
            raise self._unknown(name, names)
        parts = name.split(".")
        for cut in range(len(parts) - 1, 0, -1):
            if (column := ".".join(parts[:cut])) in names and hasattr(pd.Series, parts[cut]):
                self.column_at[node] = column, parts[cut:]
                return
        # As in R, the caller's own T, F or pi comes first.
        is_ours = parts[0] in NAMESPACE
        is_ours &= not (name in ("T", "F", "pi") and np.isscalar(scope.get(name)))
        try:
            source = NAMESPACE if is_ours else scope
            value = source[name] if name in source else reduce(getattr, parts[1:], source[parts[0]])
        except (KeyError, AttributeError):
            if not is_called:
                raise self._unknown(name, names) from None
            advice = f"{ALTERNATIVES[name]}." if name in ALTERNATIVES else suggest(name, FUNCTIONS)
            if name in names and name not in ALTERNATIVES:
                advice = f"{name!r} is a column. To multiply, write *."
            raise OdtrError(
                f"{shorten(self.text)!r} calls {name}(), which is not a known function. {advice}"
            ) from None
        is_list = isinstance(value, list | tuple | set | range | pd.Index | np.ndarray)
        if isinstance(value, np.ndarray) and not value.ndim:
            value = _constant(value[()])
        elif is_list and len(value) <= _LONGEST_CONSTANT:
            value = [_constant(item) for item in _items(value)]
        elif np.isscalar(value) or isinstance(value, pd.Interval):
            value = _constant(value)
        elif not callable(value):
            raise self._unknown(name, names)
        for item in value if isinstance(value, list) else [value]:
            refuse_duration(repr(name), item)
        self.bound[node] = value
        if not is_ours and self.moment is None:
            self.moment = getattr(scope, "moment", None) or object()

    def standalone_text(self, fills: Fills, root: Node | None = None) -> str:
        """The text with each frozen summary, borrowed constant and fill written as its value."""
        node = root or self.root
        value = self.memory.constants.get(node)
        if np.isscalar(value):
            return f"({quote_value(np.asarray(value).item())})"
        if isinstance(value, list):
            return f"c({', '.join(quote_value(np.asarray(v).item()) for v in value)})"
        name, attributes = self.column_at.get(node, (None, []))
        if name is None:
            pieces, position = [], node.start
            for child in node.children:
                pieces += [self.text[position : child.start], self.standalone_text(fills, child)]
                position = child.end
            text = "".join([*pieces, self.text[position : node.end]])
        else:
            text = quote_name(name)
        if node in fills:
            text = f"ifelse(is.na({text}), {quote_value(fills[node])}, {text})"
        return ".".join([f"({text})", *attributes]) if attributes else text

    def fit(self, table: Table, fills: Fills | None = None) -> Any:
        """Evaluate on the study's rows, freezing every mean, knot and level on the way."""
        self.check_dates(table)
        self.memory = memory = Memory({name: table.coding(name) for name in self.columns})
        single = memory.reads_single
        functions = {n: freeze(f, single) for n, f in self.bound.items() if callable(f)}
        memory.constants = {n: as_seen(value, single) for n, value in self.bound.items()}
        memory.constants |= {n: f for n, f in functions.items() if is_widened(f)}
        value = self._run(table.read, len(table), True, fills)
        memory.constants |= functions
        self.bound |= functions
        if memory.calls_foreign:
            self._check_rows_stand_alone(table.read, value, fills)
        return value

    def fitted_to(self, table: Table) -> "Expression":
        """A fitted copy. The same parsed text can so serve several sets of rows."""
        fitted = copy.copy(self)
        fitted.fit(table)
        return fitted

    def evaluate(self, table: Table, fills: Fills | None = None, rows: Mask = np.True_) -> Any:
        """A Series with one value per row, or a matrix for a basis such as a spline.

        `fills` replace the gaps of some nodes, in `rows`.
        """
        return self._run(table.read, len(table), False, fills, rows)

    def _run(
        self, read: Reader, n_rows: int, fitting: bool, fills: Fills | None, rows: Mask = np.True_
    ) -> Any:
        evaluation = Evaluation(self, self.memory, read, n_rows, fitting, fills, rows)
        try:
            with np.errstate(all="ignore"):
                value = evaluation.value(self.root)
        except OdtrError as error:
            if str(error)[0].isupper() and str(error).endswith((".", "?")):
                raise
            doubts = [coding.doubt for coding in self.codings.values() if coding.doubt]
            if doubts and isinstance(error, operators.TextAsNumberError):
                raise OdtrError(doubts[0]) from error
            raise OdtrError(f"Cannot compute {shorten(self.text)!r}: {error}.") from error
        except (MemoryError, Warning):
            raise
        except Exception as error:
            raise OdtrError(
                f"Cannot compute {shorten(self.text)!r}: an operator in it is given the wrong kind "
                "of value. Use columns and single values, and call each function with ()."
            ) from error
        if pd.api.types.is_scalar(value):
            if fitting and self.columns:
                self._doubt_constant()
            value = tidy(pd.Series([value] * n_rows), n_rows)
        if not is_per_row(value, n_rows):
            raise OdtrError(
                f"{shorten(self.text)!r} does not give one value per row. Put what it needs in "
                "the data as a column."
            )
        return value

    def _doubt_constant(self) -> None:
        problem = f"{shorten(self.text)!r} is the same for everyone"
        if self.memory.pools_columns:
            raise OdtrError(f"{problem}: {self.memory.pools_columns}")
        self.memory.notes.append(
            f"{problem}, as it reads columns only through summaries. To work row by row, use "
            "the columns themselves, pmax() or pmin()."
        )

    def _check_rows_stand_alone(self, read: Reader, whole: Any, fills: Fills | None) -> None:
        def on_rows(rows: np.ndarray) -> Any:
            def read_rows(coding: Coding) -> pd.Series:
                return read(coding).iloc[rows].reset_index(drop=True)

            return self._run(read_rows, len(rows), False, fills)

        if not rows_stand_alone(whole, on_rows):
            raise OdtrError(
                f"In {shorten(self.text)!r} a row's value depends on the other rows, so it would "
                "change on new data. Compute it as a column first, or use scale(), cut() or "
                "quantile(), which are frozen at fit."
            )


def _items(values: Any) -> list[Any]:
    return list(values.to_numpy() if isinstance(values, pd.Index) else values)


def _constant(value: Any) -> Any:
    """A copy of one of the caller's values, in the form that columns hold."""
    if np.ndim(value):
        return [_constant(item) for item in value]
    return value if isinstance(value, str) else tidy_label(value)


def rows_stand_alone(whole: Any, on_rows: Callable[[np.ndarray], Any]) -> bool:
    """Whether recomputing on subsets of the rows gives those rows the same values."""
    whole = np.asarray(whole)
    n_rows = len(whole)
    order = np.argsort(whole.reshape(n_rows, -1)[:, 0].astype(str), kind="stable")
    subsets = [order[: n_rows // 3 + 1], order[: n_rows // 2 : -1], np.arange(n_rows)[::-2]]
    subsets += [order[[at]] for at in np.linspace(0, n_rows - 1, 5).astype(int)]
    for rows in subsets:
        try:
            part = np.asarray(on_rows(rows)) if rows.size else whole[rows]
            if whole.dtype.kind == "f":
                same = np.allclose(part, whole[rows], rtol=1e-9, atol=1e-12, equal_nan=True)
            else:
                same = np.array_equal(_as_text(part), _as_text(whole[rows]))
        except (ValueError, TypeError):
            return False
        if not same:
            return False
    return True


def _as_text(values: np.ndarray) -> np.ndarray:
    return np.where(pd.isna(values), "", values.astype(str))
