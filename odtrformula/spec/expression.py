"""Expressions over columns that give each row the same value at fit and on new data."""

import sys
from collections import ChainMap
from collections.abc import Callable, Collection, Mapping
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd

from odtrformula.data.columns import Coding, is_categorical
from odtrformula.data.table import Table
from odtrformula.errors import OdtrError, shorten, suggest
from odtrformula.spec import operators
from odtrformula.spec.functions import FUNCTIONS, NAMESPACE, REFUSED, STATEFUL
from odtrformula.spec.syntax import COMPARISONS, Node, parse, quote_value

Scope = Mapping[str, Any]
Reader = Callable[[Coding], pd.Series]
_MISSING_TESTS = {"is.na", "isna", "isnull", "isnan", "notna", "notnull", "fillna"}
_LONGEST_CONSTANT = 1_000


def caller_scope() -> Scope:
    """The variables of whoever called the function that calls this."""
    frame = sys._getframe(2)
    return ChainMap(dict(frame.f_locals), frame.f_globals)


class Expression:
    """Parsed text whose names are bound to columns, functions or the caller's constants.

    Attributes
    ----------
    columns
        The columns that it reads.
    guarded
        Those that it tests for missing values.
    """

    def __init__(self, text: str, names: Collection[str], scope: Scope) -> None:
        self.text = text
        self.root = parse(text)
        self.codings: dict[str, Coding] = {}
        self._column_at: dict[Node, tuple[str, list[str]]] = {}
        self._constants: dict[Node, Any] = {}
        self._states: dict[Node, dict[str, Any]] = {}
        self._calls_foreign = False
        functions = {node.children[0] for node in self.root.walk() if node.kind == "call"}
        borrowed = [
            node.value
            for node in self.root.walk()
            if node.kind in ("name", "column") and self._bind(node, node in functions, names, scope)
        ]
        self.columns = self._columns_under(self.root)
        if borrowed and not self.columns:
            raise self._unknown(borrowed[0], names)
        self.guarded = {
            column
            for node in self.root.walk()
            if node.kind == "call" and self._tests_missing(node.children[0].value)
            for column in self._columns_under(node)
        }

    @property
    def function(self) -> str | None:
        """The outermost function's name."""
        return self.root.children[0].value if self.root.kind == "call" else None

    @property
    def is_column(self) -> bool:
        return self.root in self._column_at and not self._column_at[self.root][1]

    @property
    def is_shallow(self) -> bool:
        """Whether it is a function of one column as it stands, such as ``ns(age, 4)``."""
        first = self.root.children[1:2] if self.root.kind == "call" else ()
        return len(self.columns) == 1 and any(node in self._column_at for node in first)

    @property
    def learns_from_data(self) -> bool:
        """Whether a function in it, once fitted, keeps knots, a centre or levels."""
        return any(self._states.values())

    @staticmethod
    def _tests_missing(function: str) -> bool:
        return function in _MISSING_TESTS or function.rpartition(".")[2] in _MISSING_TESTS

    def _columns_under(self, root: Node) -> tuple[str, ...]:
        found = (self._column_at[node][0] for node in root.walk() if node in self._column_at)
        return tuple(dict.fromkeys(found))

    def _unknown(self, name: str, names: Collection[str]) -> OdtrError:
        where = "" if name == self.text else f" (in {shorten(self.text)!r})"
        return OdtrError(f"The data has no column {name!r}{where}. {suggest(name, names)}")

    def _bind(self, node: Node, is_called: bool, names: Collection[str], scope: Scope) -> bool:
        """Decide what a name means, and say whether it came from outside the data."""
        name = node.value
        if is_called and name in FUNCTIONS:
            return False
        if is_called and name in REFUSED:
            raise OdtrError(f"{shorten(self.text)!r} uses {name}(). {REFUSED[name]}.")
        if name in names and not is_called:
            self._column_at[node] = name, []
            return False
        if node.kind == "column":
            raise self._unknown(name, names)
        parts = name.split(".")
        for cut in range(len(parts) - 1, 0, -1):
            if (column := ".".join(parts[:cut])) in names and hasattr(pd.Series, parts[cut]):
                self._column_at[node] = column, parts[cut:]
                return False
        try:
            source = NAMESPACE if parts[0] in NAMESPACE else scope
            value = reduce(getattr, parts[1:], source[parts[0]])
        except (KeyError, AttributeError):
            if not is_called:
                raise self._unknown(name, names) from None
            raise OdtrError(
                f"{shorten(self.text)!r} calls {name}(), which is not a known function. "
                f"{suggest(name, FUNCTIONS)}"
            ) from None
        if isinstance(value, list | tuple | set | np.ndarray) and len(value) <= _LONGEST_CONSTANT:
            value = list(value)
        elif not (callable(value) or np.isscalar(value)):
            raise self._unknown(name, names)
        self._constants[node] = value
        return True

    def standalone_text(self, column_text: Callable[[str], str]) -> str:
        """The text with each frozen summary and borrowed constant written as its value."""
        pieces, position = [], 0
        for node in self.root.walk():
            value = self._constants.get(node)
            if node.start < position:
                continue
            if np.isscalar(value):
                written = f"({quote_value(np.asarray(value).item())})"
            elif isinstance(value, list):
                written = f"c({', '.join(quote_value(np.asarray(v).item()) for v in value)})"
            elif node in self._column_at:
                name, attributes = self._column_at[node]
                column = column_text(name)
                written = ".".join([f"({column})", *attributes]) if attributes else column
            else:
                continue
            pieces += [self.text[position : node.start], written]
            position = node.end
        return "".join([*pieces, self.text[position:]])

    def fit(self, table: Table, read: Reader | None = None) -> Any:
        """Evaluate on the study's rows, freezing every mean, knot and level on the way."""
        self.codings = {name: table.coding(name) for name in self.columns}
        read = read or table.read
        value = self._run(read, len(table), fitting=True)
        if self._calls_foreign:
            self._check_rows_stand_alone(read, value)
        return value

    def evaluate(self, table: Table, read: Reader | None = None) -> Any:
        """A Series with one value per row, or a matrix for a basis such as a spline."""
        return self._run(read or table.read, len(table), fitting=False)

    def _run(self, read: Reader, n_rows: int, fitting: bool) -> Any:
        try:
            with np.errstate(all="ignore"):
                value = _Evaluation(self, read, n_rows, fitting).value(self.root)
                if pd.api.types.is_scalar(value):
                    value = _tidy(pd.Series([value] * n_rows), n_rows)
        except Exception as error:
            if isinstance(error, OdtrError) and str(error)[0].isupper():
                raise
            doubts = [coding.doubt for coding in self.codings.values() if coding.doubt]
            if doubts and isinstance(error, operators.TextAsNumberError):
                raise OdtrError(doubts[0]) from error
            cause = str(error).rstrip(".")
            raise OdtrError(f"Cannot compute {shorten(self.text)!r}: {cause}.") from error
        if not _is_per_row(value, n_rows):
            raise OdtrError(
                f"{shorten(self.text)!r} does not give one value per row. Put what it needs in "
                "the data as a column."
            )
        return value

    def _check_rows_stand_alone(self, read: Reader, whole: Any) -> None:
        def on_rows(rows: np.ndarray) -> Any:
            return self._run(
                lambda coding: read(coding).iloc[rows].reset_index(drop=True), len(rows), False
            )

        if not rows_stand_alone(whole, on_rows):
            raise OdtrError(
                f"In {shorten(self.text)!r} a row's value depends on the other rows, so it would "
                "change on new data. Compute it as a column first, or use scale(), cut() or "
                "quantile(), which are frozen at fit."
            )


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
                same = np.array_equal(part.astype(str), whole[rows].astype(str))
        except (ValueError, TypeError):
            return False
        if not same:
            return False
    return True


class _Evaluation:
    """One pass over an expression's tree."""

    def __init__(self, expression: Expression, read: Reader, n_rows: int, fitting: bool) -> None:
        self.expression = expression
        self.read = read
        self.n_rows = n_rows
        self.fitting = fitting

    def value(self, node: Node) -> Any:
        constants = self.expression._constants
        if node in constants:
            return constants[node]
        value = getattr(self, f"_{node.kind}")(node)
        if node.kind in ("name", "call", "attribute") and not callable(value):
            value = _tidy(value, self.n_rows)
            is_summary = np.isscalar(value) or isinstance(value, list)
            if self.fitting and is_summary:
                constants[node] = value
        return value

    def _literal(self, node: Node) -> Any:
        is_whole = isinstance(node.value, float) and node.value.is_integer()
        return int(node.value) if is_whole and abs(node.value) < 2**53 else node.value

    def _column(self, node: Node) -> Any:
        name, attributes = self.expression._column_at[node]
        column = self.read(self.expression.codings[name])
        return self._attributes(column, attributes) if attributes else column

    _name = _column

    def _attribute(self, node: Node) -> Any:
        return self._attributes(self.value(node.children[0]), node.value.split("."))

    def _attributes(self, owner: Any, names: list[str]) -> Any:
        self.expression._calls_foreign = True
        return reduce(getattr, names, _plain(owner))

    def _list(self, node: Node) -> list[Any]:
        return FUNCTIONS["c"](*map(self.value, node.children))

    def _braces(self, node: Node) -> Any:
        return self.value(node.children[0])

    def _unary(self, node: Node) -> Any:
        inner = self.value(node.children[0])
        if node.value == "!":
            return operators.negate(inner)
        return operators.as_number(inner) * (-1 if node.value == "-" else 1)

    def _chain(self, node: Node) -> Any:
        values = [self.value(child) for child in node.children]
        if node.value[0] in COMPARISONS:  # 18 <= age < 65
            tests = map(
                operators.apply, node.value, values, values[1:], [self.fitting] * len(values)
            )
            return reduce(lambda left, right: left & right, tests)
        result = values[0]
        for symbol, right in zip(node.value, values[1:], strict=True):
            result = operators.apply(symbol, result, right, self.fitting)
        return result

    def _call(self, node: Node) -> Any:
        callee = node.children[0]
        values = [self.value(child) for child in node.children[1:]]
        extra = {}
        if callee.kind == "name" and callee.value in FUNCTIONS:
            function = FUNCTIONS[callee.value]
            if callee.value in STATEFUL:
                extra["_state"] = self.expression._states.setdefault(node, {})
        else:
            function = self.value(callee)
            values = [_plain(value) for value in values]
            self.expression._calls_foreign = True
        pairs = list(zip(node.value, values, strict=True))
        positional = [value for keyword, value in pairs if keyword is None]
        return function(*positional, **{k: v for k, v in pairs if k is not None}, **extra)


def _is_per_row(value: Any, n_rows: int) -> bool:
    return isinstance(value, pd.Series | np.ndarray) and value.ndim > 0 and len(value) == n_rows


def _tidy(value: Any, n_rows: int) -> Any:
    """Bring a function's result back to the three kinds of column, or to a constant."""
    if isinstance(value, pd.DataFrame | pd.Categorical):
        value = value.to_numpy() if isinstance(value, pd.DataFrame) else pd.Series(value)
    if not _is_per_row(value, n_rows):
        return value.tolist() if isinstance(value, pd.Series | np.ndarray) else value
    if value.ndim > 1:
        return np.asarray(value, dtype=float)
    series = value.reset_index(drop=True) if isinstance(value, pd.Series) else pd.Series(value)
    if is_categorical(series) or series.dtype in (float, "boolean"):
        return series
    if pd.api.types.is_numeric_dtype(series):
        return series.astype("boolean") if series.dtype == bool else operators.as_number(series)
    return FUNCTIONS["as.factor"](series)


def _plain(value: Any) -> Any:
    """Give other libraries ordinary booleans in place of pandas' three-valued ones."""
    if isinstance(value, pd.Series) and value.dtype == "boolean":
        return operators.as_number(value) if value.hasnans else value.astype(bool)
    return value
