"""Terms that read a person's own past: lag(), cumsum(), cummean() and baseline().

Each call becomes a derived column, so that everything after this works row by row.
"""

from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from odtrformula.core.arrays import Ints, Label
from odtrformula.data.columns import is_categorical, match_labels, tidy_label
from odtrformula.data.table import Table
from odtrformula.errors import OdtrError, shorten, show
from odtrformula.spec.expression import Expression, Scope
from odtrformula.spec.summaries import SUMMARIES
from odtrformula.spec.syntax import Node, parse, quote_name, quote_value

PAST_FUNCTIONS = ("lag", "cumsum", "cummean", "baseline")


@dataclass(frozen=True)
class Derived:
    """How one column is computed. It holds no data, so a rule can keep it for new people."""

    name: str
    function: str
    expression: Expression  # fitted, so that new rows are coded as the study's were
    back: int = 0  # how many periods earlier the function's value is read
    default: Label = None  # what stands for that value before the first period


class Past:
    """Long rows, in any order, and the columns that have been derived from them so far.

    `person` and `period` are counted from 0. No term may read a column in `reserved`.
    """

    def __init__(
        self,
        frame: pd.DataFrame,
        person: Ints,
        period: Ints,
        treatment: str,
        control: Label,
        scope: Scope,
        reserved: Collection[str] = (),
    ) -> None:
        self._table = Table(frame.reset_index(drop=True))
        self._person, self._period = person, period
        self._treatment, self._scope, self._reserved = treatment, scope, reserved
        self._derived: dict[str, Derived] = {}
        self._written: dict[str, str] = {}  # the canonical call that each replacement stands for
        # Nobody was treated before the study, so terms of the treatment alone are known there.
        self._before_study: dict[str, Label] = {treatment: control}

    @property
    def frame(self) -> pd.DataFrame:
        """The rows in their given order, with every derived column so far."""
        return self._table.frame

    def rewrite(self, text: str, in_rule: bool = False, scope: Scope | None = None) -> str:
        """Replace each call that reads the past, in a formula or an expression, by its column.

        `scope` is for text that was written at a later call than the model, as a rule is.
        """
        scope = self._scope if scope is None else scope
        names: dict[Node, str] = {}

        def rewritten(node: Node) -> str:
            if node.kind == "call" and node.children[0].value in PAST_FUNCTIONS:
                function, source = node.children[0].value, shorten(text[node.start : node.end])
                inner, back, default = _arguments(node, source, scope)
                expression = self._read(rewritten(inner), source, scope)
                constants = {each.value: value for each, value in expression.bound.items()}
                of = _canonical(inner, names, constants)
                if function == "lag":
                    names[node] = self._lag(expression, of, back, default, in_rule)
                    return quote_name(names[node])
                names[node] = f"{function}({of})"
                return self._summary(function, expression, of)
            pieces, position = [], node.start
            for child in node.children:
                pieces += [text[position : child.start], rewritten(child)]
                position = child.end
            return "".join([*pieces, text[position : node.end]])

        root = parse(text)
        return text[: root.start] + rewritten(root) + text[root.end :]

    def before_treatment(self, text: str, where: str) -> str:
        """Return rewritten text, unless it reads the treatment that is still to be chosen."""
        if any(
            n.kind in ("name", "column") and n.value == self._treatment for n in parse(text).walk()
        ):
            name = quote_name(self._treatment)
            raise OdtrError(
                f"{where} reads this period's treatment, which is not known until it is chosen. "
                f"For earlier periods, write lag({name}) or lag(cumsum({name})). For treatment as "
                "it was given, use the rule 'observed'."
            )
        return text

    def readable(self, text: str) -> str:
        """Undo `rewrite`, for printing."""
        for replacement in sorted(self._written, key=len, reverse=True):
            text = text.replace(replacement, self._written[replacement])
        return text

    def needed(self, columns: Iterable[str]) -> list[Derived]:
        """Return what to `add`, in order, to give new people's rows these columns."""
        wanted = set(columns)
        for each in reversed(self._derived.values()):
            if each.name in wanted:
                wanted.update(each.expression.columns)
        return [each for each in self._derived.values() if each.name in wanted]

    def add(self, derived: Derived) -> str:
        """Compute a column, unless it is already there, and return its name in backticks."""
        if derived.name not in self._derived:
            frame = self.frame.copy(deep=False)
            frame[derived.name] = self._compute(derived)
            self._table, self._derived[derived.name] = Table(frame), derived
            self._written[quote_name(derived.name)] = derived.name
        return quote_name(derived.name)

    def _read(self, text: str, source: str, scope: Scope) -> Expression:
        """Parse and fit what a call is of, which must be one value from each row by itself."""
        expression = Expression(text, self._table.names, scope)
        if refused := [name for name in expression.columns if name in self._reserved]:
            raise OdtrError(
                f"{source!r} reads {refused[0]!r}, which names the person or records the outcome, "
                "so cannot be used in choosing treatment. Remove it."
            )
        values = expression.fit(self._table)
        if expression.is_column and (doubt := expression.codings[expression.columns[0]].doubt):
            raise OdtrError(doubt)
        pools_rows = any(expression.built_in(node) in SUMMARIES for node in expression.root.walk())
        if values.ndim > 1 or pools_rows or expression.learns_from_data:
            raise OdtrError(
                f"Inside {source!r} is a function that reads all the rows, the future ones too. "
                "Move it outside, as in scale(lag(x)), or write its value as a number."
            )
        return expression

    def _lag(
        self, expression: Expression, of: str, back: int, default: Label, in_rule: bool
    ) -> str:
        options = f", {back}" * (back > 1)
        options += "" if default is None else f", default={quote_value(default)}"
        name, known = f"lag({of}{options})", self._value_before_study(expression)
        if default is None and known is None and in_rule:
            raise OdtrError(
                f"{name} has no value at the start of the study, where a rule must still choose. "
                f"Say what it is there with default=, as in {name[:-1]}, default=0)."
            )
        self.add(Derived(name, "lag", expression, back, known if default is None else default))
        if default is None and known is not None:
            self._before_study[name] = known
        return name

    def _summary(self, function: str, expression: Expression, of: str) -> str:
        """Return the replacement for a call of cumsum(), cummean() or baseline()."""
        name = f"{function}({of})"
        if self._treatment not in expression.columns:
            return self.add(Derived(name, function, expression))
        # This period's treatment stays out of the column, so that another arm changes the term.
        known = self._value_before_study(expression)
        if function == "baseline":
            earlier = Derived(f"lag({name})", function, expression, 1, known)
            form = "ifelse({count} == 1, {now}, {earlier})"
        else:
            earlier = Derived(f"lag(cumsum({of}), default=0)", "cumsum", expression, 1, 0.0)
            form = "I({earlier} + {now})"
            form = form if function == "cumsum" else "I(({earlier} + {now}) / {count})"
        if known is not None:
            self._before_study[earlier.name] = earlier.default
        count = ""
        if function != "cumsum":
            count = self.add(Derived("cumsum(1)", "cumsum", self._read("1", name, {})))
            self._before_study["cumsum(1)"] = 1.0
        now = expression.text if expression.is_column else f"({expression.text})"
        replacement = form.format(earlier=self.add(earlier), now=now, count=count)
        self._written[replacement] = name
        return replacement

    def _value_before_study(self, expression: Expression) -> Label:
        """Return an expression's value under the control, or None if it reads anything else."""
        if not expression.columns or not self._before_study.keys() >= set(expression.columns):
            return None
        row = pd.DataFrame({name: [self._before_study[name]] for name in expression.columns})
        return tidy_label(expression.evaluate(Table(row)).iloc[0])

    @cached_property
    def _rows(self) -> Ints:
        """The row of each person and period, or -1 where there is none."""
        rows = np.full((self._person.max() + 1, self._period.max() + 1), -1)
        rows[self._person, self._period] = np.arange(len(self._person))
        return rows

    def _compute(self, derived: Derived) -> pd.Series:
        person, period = self._person, self._period
        values = derived.expression.evaluate(self._table)
        if derived.function == "baseline":
            values = values.reindex(self._rows[person, 0]).reset_index(drop=True)
        elif derived.function != "lag":
            if is_categorical(values):
                example = f"{self.readable(derived.expression.text)} == "
                raise OdtrError(
                    f"{derived.function}() needs numbers, but is given "
                    f"{show(values.cat.categories)}. Count one of those, as in "
                    f"{derived.function}({example}{show(values.cat.categories[-1:])})."
                )
            # As in R, a missing value makes every later sum missing.
            numbers = np.append(values.to_numpy(dtype=float, na_value=np.nan), np.nan)
            sums = numbers[self._rows].cumsum(axis=1)[person, period]
            values = pd.Series(sums / (period + 1) if derived.function == "cummean" else sums)
        if not derived.back:
            return values
        earlier = self._rows[person, np.maximum(period - derived.back, 0)]
        values = values.reindex(earlier).reset_index(drop=True)
        return _with_default(values, period < derived.back, derived)


def _with_default(values: pd.Series, is_before: np.ndarray, derived: Derived) -> pd.Series:
    """Fill the rows that look back past the first period. Any constant serves a regression."""
    default: Any = derived.default
    if default is not None and pd.isna(default):
        return values.mask(is_before)
    if is_categorical(values):
        levels = tuple(values.cat.categories)
        if (at := 0 if default is None else match_labels([default], levels)[0]) < 0:
            return values.cat.add_categories([default]).mask(is_before, default)
        return values.mask(is_before, levels[at])
    if isinstance(default, str):
        raise OdtrError(f"{derived.name} holds numbers, so its default= must be a number too.")
    if values.dtype == "boolean" and default in (None, 0, 1):
        return values.mask(is_before, bool(default))
    return values.astype(float).mask(is_before, float(default or 0))


def _arguments(call: Node, source: str, scope: Scope) -> tuple[Node, int, Label]:
    """Return what a call is of and, for a lag, how far back it reads and its default."""
    function = call.children[0].value
    keywords = ["k" if key == "n" else key for key in call.value]  # dplyr's name for it
    allowed = ("x", "k", "default") if function == "lag" else ("x",)
    free = iter([key for key in allowed if key not in keywords])
    given = {key or next(free, ""): n for key, n in zip(keywords, call.children[1:], strict=True)}
    if "x" not in given or len(given) < len(keywords) or not given.keys() <= set(allowed):
        raise OdtrError(f"Cannot read {source!r}. Call it as {function}({', '.join(allowed)}).")
    back = _constant(given["k"], source, scope) if "k" in given else 1
    if isinstance(back, str | None) or not back >= 1 or back % 1:
        raise OdtrError(
            f"In {source!r}, k must be a whole number of periods, 1 or more. A term cannot read "
            "the future."
        )
    default = _constant(given["default"], source, scope) if "default" in given else None
    return given["x"], int(back), default


def _constant(node: Node, source: str, scope: Scope) -> Any:
    if node.kind == "literal":
        return node.value
    if node.kind == "unary" and node.value == "-" and isinstance(node.children[0].value, float):
        return -node.children[0].value
    if node.kind == "name":
        value = {"NA": np.nan, "Inf": np.inf}.get(node.value, scope.get(node.value))
        if np.isscalar(value):
            return tidy_label(value)
    raise OdtrError(f"In {source!r}, k and default must be single values. Write each as one.")


def _canonical(node: Node, names: Mapping[Node, str], constants: Scope) -> str:
    """Spell an expression in one way, with the caller's constants written as their values.

    One name then always means one column, even if a threshold changes between two rules.
    """
    if node in names:
        return names[node]
    if node.kind in ("name", "column"):
        value = constants.get(node.value)
        if isinstance(value, list):
            return f"c({', '.join(map(quote_value, value))})"
        return quote_name(node.value) if value is None or callable(value) else quote_value(value)
    if node.kind == "literal" and node.value is not None:
        return quote_value(node.value)
    parts = [_canonical(child, names, constants) for child in node.children]
    if node.kind == "call":
        pairs = zip(node.value, parts[1:], strict=True)
        return f"{parts[0]}({', '.join(f'{key}={part}' if key else part for key, part in pairs)})"
    for at, child in enumerate(node.children):
        parts[at] = f"({parts[at]})" if child.kind in ("chain", "unary") else parts[at]
    if node.kind == "chain":
        return parts[0] + "".join(f" {a} {b}" for a, b in zip(node.value, parts[1:], strict=True))
    if node.kind == "attribute":
        return f"{parts[0]}.{node.value}"
    if node.kind == "unary":
        return f"{node.value}{parts[0]}"
    return f"[{', '.join(parts)}]" if node.kind == "list" else "{" + "".join(parts) + "}"
