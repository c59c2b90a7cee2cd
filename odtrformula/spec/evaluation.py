"""One pass over an expression's tree, which also follows where values are missing."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import reduce
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from odtrformula.core.arrays import Bools
from odtrformula.data.columns import Coding, is_categorical
from odtrformula.data.precision import as_seen
from odtrformula.errors import OdtrError, count, shorten
from odtrformula.spec import arguments, operators
from odtrformula.spec.categories import as_factor, positions_note
from odtrformula.spec.functions import FUNCTIONS
from odtrformula.spec.scope import is_users_own
from odtrformula.spec.summaries import ROW_BY_ROW, SUMMARIES, combine
from odtrformula.spec.syntax import COMPARISONS, Node

if TYPE_CHECKING:
    from odtrformula.spec.expression import Expression

Reader = Callable[[Coding], pd.Series]
Mask = Bools | np.bool_  # one flag for each row, or one for all
Fills = Mapping[Node, Any]


@dataclass
class Memory:
    """How an expression read the study, and all that it froze there."""

    codings: dict[str, Coding] = field(default_factory=dict)
    constants: dict[Node, Any] = field(default_factory=dict)
    states: dict[Node, arguments.State] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    calls_foreign: bool = False
    pools_columns: str | None = None  # advice, if max() or the like was given several

    @property
    def reads_single(self) -> bool:
        return any(coding.single for coding in self.codings.values())


class Evaluation:
    """Computes each node's value, and in `missing` the rows where it is NA for want of an input.

    A value that is NaN although its inputs are known, such as ``log(-1)``, is not missing but
    undefined. `fills` replace the gaps of some nodes, in `fill_rows`.
    """

    def __init__(
        self,
        expression: "Expression",
        memory: Memory,
        read: Reader,
        n_rows: int,
        fitting: bool,
        fills: Fills | None = None,
        fill_rows: Mask = np.True_,
    ) -> None:
        self.expression = expression
        self.memory = memory
        self.read = read
        self.n_rows = n_rows
        self.fitting = fitting
        self.fills = fills or {}
        self.fill_rows = fill_rows
        self.missing: dict[Node, Mask] = {}
        self._tests: dict[Node, Any] = {}

    def value(self, node: Node) -> Any:
        if node in self.memory.constants:
            value = self.memory.constants[node]
            self.missing[node] = np.bool_(operators.is_na_constant(value))
            return value
        value = getattr(self, f"_{node.kind}")(node)
        if callable(value):  # a method, whose call needs to know its owner's gaps
            self.missing[node] = self.inputs_missing(node)
            return value
        if node.kind in ("name", "call", "attribute"):
            value = tidy(value, self.n_rows)
            if self.fitting and (np.isscalar(value) or isinstance(value, list)):
                self.memory.constants[node] = value
        if node not in self.expression.column_at:
            value = self._filled(node, value)
        wanting = self._wanting(node)
        self.missing[node] = wanting & is_na(value) if wanting.any() else np.False_
        return value

    def inputs_missing(self, node: Node) -> Mask:
        masks = (self.missing.get(child, np.False_) for child in node.children)
        return reduce(np.logical_or, masks, self.missing.get(node, np.False_))

    def _wanting(self, node: Node) -> Mask:
        """Rows that lack an input which the node uses: ifelse() uses one branch only."""
        if node not in self._tests:
            return self.inputs_missing(node)
        test, yes, no = (self.missing[child] for child in node.children[1:])
        return test | np.where(self._tests[node], yes, no)

    def _filled(self, node: Node, value: Any) -> Any:
        if node not in self.fills or not value.hasnans:
            return value
        fill = self.fills[node]
        if is_categorical(value) and fill not in value.cat.categories:
            value = value.cat.add_categories([fill])
        return value.mask(value.isna().to_numpy() & self.fill_rows, fill)

    def _literal(self, node: Node) -> Any:
        is_whole = isinstance(node.value, float) and node.value.is_integer()
        if is_whole and abs(node.value) < 2**53:
            return int(node.value)
        return as_seen(node.value, self.memory.reads_single)

    def _column(self, node: Node) -> Any:
        name, attributes = self.expression.column_at[node]
        column = self._filled(node, self.read(self.memory.codings[name]))
        self.missing[node] = is_na(column)
        return self._attributes(node, column, attributes) if attributes else column

    _name = _column

    def _attribute(self, node: Node) -> Any:
        return self._attributes(node, self.value(node.children[0]), node.value.split("."))

    def _attributes(self, node: Node, owner: Any, names: list[str]) -> Any:
        self.memory.calls_foreign = True
        try:
            return reduce(getattr, names, _plain(owner))
        except AttributeError as error:
            raise OdtrError(
                f"{self.expression.text_of(node)} names a method that this kind of column does "
                "not have. Check the spelling, or compute it as a column first"
            ) from error

    def _list(self, node: Node) -> list[Any]:
        return combine(*map(self.value, node.children))

    def _braces(self, node: Node) -> Any:
        return self.value(node.children[0])

    def _unary(self, node: Node) -> Any:
        inner = self.value(node.children[0])
        if node.value == "!":
            return operators.negate(inner)
        return operators.apply("*", inner, -1 if node.value == "-" else 1, self.fitting)

    def _chain(self, node: Node) -> Any:
        values = [self.value(child) for child in node.children]
        if node.value[0] in COMPARISONS:  # 18 <= age < 65
            if len({symbol in ("==", "!=") for symbol in node.value}) > 1:
                raise OdtrError("its comparisons run together. Add parentheses, or join them by &")
            tests = map(
                operators.apply, node.value, values, values[1:], [self.fitting] * len(values)
            )
            return reduce(lambda left, right: left & right, tests)
        result = values[0]
        for symbol, right in zip(node.value, values[1:], strict=True):
            result = operators.apply(symbol, result, right, self.fitting)
        return result

    def _call(self, node: Node) -> Any:
        values = [self.value(child) for child in node.children[1:]]
        name = self.expression.built_in(node)
        if name is None:
            return self._call_foreign(node, values)
        pairs = list(zip(node.value, values, strict=True))
        result = arguments.call(
            name, FUNCTIONS[name], pairs, lambda: self.memory.states.setdefault(node, {})
        )
        if name == "ifelse" and not any(node.value) and isinstance(values[0], pd.Series):
            self._tests[node] = operators.as_logical(values[0]).to_numpy(bool, na_value=False)
        if self.fitting:
            self._review(node, name, pairs, result)
        return result

    def _review(
        self, node: Node, name: str, pairs: list[tuple[str | None, Any]], result: Any
    ) -> None:
        """Look for a call that probably does not mean what its author does."""
        text, notes = shorten(self.expression.text_of(node)), self.memory.notes
        if name in SUMMARIES and is_na(result) and self.inputs_missing(node).any():
            raise OdtrError(f"{text} meets missing values. Add na.rm=TRUE to pass over them")
        unnamed = [value for keyword, value in pairs if keyword is None]
        if name in ROW_BY_ROW and len(unnamed) > 1 and any(map(_is_series, unnamed)):
            self.memory.pools_columns = (
                f"{text} pools all the rows into one number. For each person's own, write "
                f"{ROW_BY_ROW[name]}."
            )
            notes.append(self.memory.pools_columns)
        if name in ("as.numeric", "as.integer", "as.double"):
            inner, value = node.children[1], pairs[0][1]
            if is_categorical(value) and self._is_factor(inner):
                note = positions_note(name, self.expression.text_of(inner), value)
                notes += [note] if note else []
        if note := self.memory.states.get(node, {}).get("note"):
            notes.append(f"{text} {note}")

    def _is_factor(self, node: Node) -> bool:
        """Whether R would hold these categories as a factor, not as text."""
        if node in self.expression.column_at:
            return self.memory.codings[self.expression.column_at[node][0]].declared
        return self.expression.built_in(node) not in ("as.character", "ifelse", "if_else")

    def _call_foreign(self, node: Node, values: list[Any]) -> Any:
        callee, *inputs = node.children
        function, name = self.value(callee), self.expression.text_of(callee)
        if not callable(function):
            raise OdtrError(f"{name} is not a function. To multiply, write *")
        if function in (np.logical_or, np.logical_and) and len(values) == 2:
            symbol = "|" if function is np.logical_or else "&"
            return operators.apply(
                symbol,
                operators.as_logical(values[0]),
                operators.as_logical(values[1]),
                self.fitting,
            )
        self.memory.calls_foreign = True
        # Other libraries take NaN > 0 as false, so their answer for a missing input is not kept.
        unseen = [child for child in node.children if not self.expression.guards(child)]
        if callee.value.rpartition(".")[2] in ("where", "mask") and values and not node.value[0]:
            unseen = inputs[:1]
            if _is_series(values[0]) and values[0].dtype == "boolean":
                values = [values[0].fillna(False), *values[1:]]
        pairs = list(zip(node.value, map(_plain, values), strict=True))
        positional = [value for keyword, value in pairs if keyword is None]
        try:
            result = function(*positional, **{k: v for k, v in pairs if k is not None})
        except Exception as error:
            is_users = is_users_own(getattr(function, "function", function))
            traceback = error.__traceback__
            if is_users and not (isinstance(error, TypeError) and _failed_on_entry(traceback)):
                raise OdtrError(f"{name}() failed ({shorten(str(error))})") from error
            raise OdtrError(
                f"{name}() cannot take these arguments. It is a Python function, so check their "
                "names and kinds against its own help"
            ) from error
        result = tidy(result, self.n_rows)
        gaps = np.zeros(self.n_rows, dtype=bool)
        for child in unseen:
            gaps |= self.missing[child]
        if not gaps.any() or not is_per_row(result, self.n_rows):
            return result
        # A lone column's false for a gap is the usual slip; anything else may have been meant.
        is_slip = (
            _is_series(result) and result.dtype == "boolean" and sum(map(_is_series, values)) < 2
        )
        if self.fitting and not is_slip and (n_lost := int((gaps & ~is_na(result)).sum())):
            self.memory.notes.append(
                f"{name}() gave a value in {count(n_lost, 'row')} where an input is missing, and "
                "those rows are taken as missing. If its value there is right, write it with "
                "ifelse(), or compute it as a column first."
            )
        return result.mask(gaps) if result.ndim == 1 else np.where(gaps[:, None], np.nan, result)


def _failed_on_entry(traceback: Any) -> bool:
    """Whether an error arose before any of the user's own code ran."""
    while traceback.tb_next is not None:
        traceback = traceback.tb_next
    return traceback.tb_frame.f_globals.get("__package__") == __package__


def _is_series(value: object) -> bool:
    return isinstance(value, pd.Series)


def is_na(value: Any) -> Mask:
    """By row for a column or a basis; for a constant or a list, whether any of it is NA."""
    if isinstance(value, pd.Series):
        return value.isna().to_numpy()
    if isinstance(value, np.ndarray) and value.ndim == 2:
        return np.isnan(value).any(axis=1)
    return np.bool_(value is not None and np.any(pd.isna(value)))


def is_per_row(value: Any, n_rows: int) -> bool:
    return isinstance(value, pd.Series | np.ndarray) and value.ndim > 0 and len(value) == n_rows


def tidy(value: Any, n_rows: int) -> Any:
    """Bring a function's result back to the three kinds of column, or to a constant."""
    if isinstance(value, pd.DataFrame | pd.Categorical):
        value = value.to_numpy() if isinstance(value, pd.DataFrame) else pd.Series(value)
    value = as_seen(value)
    if not is_per_row(value, n_rows):
        return value.tolist() if isinstance(value, pd.Series | np.ndarray) else value
    if value.ndim > 1:
        return np.asarray(value, dtype=float)
    series = value.reset_index(drop=True) if isinstance(value, pd.Series) else pd.Series(value)
    if is_categorical(series) and isinstance(series.cat.categories, pd.IntervalIndex):
        return as_factor(series, ordered=series.cat.ordered)
    if is_categorical(series) or series.dtype in (float, "boolean"):
        return series
    if pd.api.types.is_numeric_dtype(series):
        return series.astype("boolean") if series.dtype == bool else operators.as_number(series)
    return as_factor(series)


def _plain(value: Any) -> Any:
    """Give other libraries ordinary booleans in place of pandas' three-valued ones."""
    if isinstance(value, pd.Series) and value.dtype == "boolean":
        return operators.as_number(value) if value.hasnans else value.astype(bool)
    return value
