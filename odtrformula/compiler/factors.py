"""Factors: the single variables of a formula, with their coding frozen on the study's rows."""

import warnings
from collections.abc import Collection
from typing import Any

import numpy as np
import pandas as pd
from formulaic.transforms import C

from odtrformula.data.arms import Arms
from odtrformula.data.columns import (
    Coding,
    categorical,
    is_categorical,
    match_labels,
    unseen_levels,
)
from odtrformula.data.table import Table
from odtrformula.errors import OdtrError, OdtrWarning, count, shorten
from odtrformula.spec.expression import Expression
from odtrformula.spec.functions import FACTOR_FUNCTIONS
from odtrformula.spec.syntax import quote_name, quote_value


class Factor:
    """An expression that yields numbers, categories or a basis for every row.

    With `fill`, a missing value becomes the study's median or commonest level, except in a
    column that the expression tests for itself.
    """

    def __init__(self, expression: Expression, table: Table, fill: bool) -> None:
        self.expression = expression
        self.label = expression.columns[0] if expression.is_column else expression.text
        self.fills: dict[str, Any] = {}
        self.incomplete = [name for name in expression.columns if table[name].hasnans]
        if fill:
            unguarded = (name for name in expression.columns if name not in expression.guarded)
            self.fills = {name: _typical_value(name, table[name]) for name in unguarded}
        values = expression.fit(table, lambda coding: self._read(table, coding))
        self.levels: tuple[Any, ...] | None = None
        self.contrasts = None
        self.width = 1 if values.ndim == 1 else values.shape[1]
        if is_categorical(values):
            self._check_plausible()
            self.levels = tuple(values.cat.remove_unused_categories().cat.categories)
            self.contrasts = values.attrs.get("contrasts")
            self.width = len(self.levels)
        self.is_logical = values.dtype == "boolean"
        self._check_finite(values)

    @property
    def text(self) -> str:
        return self.expression.text

    @property
    def columns(self) -> tuple[str, ...]:
        return self.expression.columns

    def _check_plausible(self) -> None:
        if self.expression.is_column or self.expression.function == "I":
            for coding in self.expression.codings.values():
                if coding.doubt:
                    raise OdtrError(coding.doubt)

    def _check_finite(self, values: Any) -> None:
        if is_categorical(values):
            bad = values.cat.codes.to_numpy() < 0
        else:
            bad = ~np.isfinite(_floats(values)).reshape(len(values), self.width).all(axis=1)
        if bad.any():
            example = "log(x + 1) in place of log(x)"
            if self.expression.function == "cut":
                example = "breaks that run from -Inf to Inf"
            raise OdtrError(
                f"The term {shorten(self.text)!r} is missing or infinite in "
                f"{count(bad.sum(), 'row')}. Change it so that every row has a value; for "
                f"instance, {example}."
            )

    def _read(self, table: Table, coding: Coding) -> pd.Series:
        name, column = coding.name, table.read(coding)
        if name in self.expression.guarded or not column.hasnans:
            return column
        if name not in self.fills:
            raise OdtrError(
                f"Column {name!r} is missing in {count(column.isna().sum(), 'row')}. Fill them "
                "in or leave them out, or build the Model with missing='model'."
            )
        if name not in self.incomplete:
            warnings.warn(
                f"Column {name!r} had no missing values at fit, so nothing was learned about "
                f"them. They are taken as {self.fills[name]!r}.",
                OdtrWarning,
                stacklevel=2,
            )
        return column.fillna(self.fills[name])

    def values(self, table: Table) -> Any:
        """A categorical Series on the frozen levels, or a float array."""
        if self.expression.is_column and self.levels is None:
            numbers = _floats(table.read(self.expression.codings[self.columns[0]]))
            if np.isfinite(numbers).all():  # the usual case needs none of what follows
                return numbers
        values = self.expression.evaluate(table, lambda coding: self._read(table, coding))
        self._check_finite(values)
        if self.levels is None:
            return _floats(values)
        found, codes = values.cat.categories.tolist(), values.cat.codes.to_numpy()
        positions = np.array(match_labels(found, self.levels))[codes]
        if (positions < 0).any():
            unseen = [found[code] for code in np.unique(codes[positions < 0])]
            raise unseen_levels(repr(self.label), unseen, self.levels)
        return categorical(positions, self.levels)

    def standalone_text(self) -> str:
        """The expression, with the values that fill its gaps written in."""

        def filled(name: str) -> str:
            column = quote_name(name)
            if name not in self.fills or name not in self.incomplete:
                return column
            return f"ifelse(is.na({column}), {quote_value(self.fills[name])}, {column})"

        return self.expression.standalone_text(filled)

    def for_formulaic(self, values: Any) -> Any:
        if self.contrasts is not None:
            return C(values, self.contrasts, levels=list(values.cat.categories))
        if values.ndim == 2:
            return {position + 1: column for position, column in enumerate(values.T)}
        return values


class FactorSet:
    """Makes a study's factors, each once."""

    def __init__(self, table: Table, arms: Arms, fill: bool) -> None:
        self.table = table
        self.arms = arms
        self.fill = fill
        self._made: dict[str, Factor] = {}

    def of(self, expression: Expression) -> Factor:
        if expression.text not in self._made:
            self._made[expression.text] = Factor(expression, self.table, self.fill)
        return self._made[expression.text]

    def _parse(self, text: str) -> Factor:
        return self._made.get(text) or self.of(Expression(text, self.table.names, {}))

    def column(self, name: str, as_categories: Collection[str] = ()) -> Factor:
        text = quote_name(name)
        return self._parse(f"factor({text})" if name in as_categories else text)

    def indicator(self, name: str) -> Factor:
        return self._parse(f"is.na({quote_name(name)})")

    def arm(self) -> Factor:
        """The treatment as categories with the control first, however it is stored."""
        name, labels = self.arms.column, self.arms.labels
        if labels == (0, 1) or self.arms.coding().kind == "categorical":
            return self.column(name)
        factor = self._parse(f"relevel({quote_name(name)}, {quote_value(labels[0])})")
        factor.label = name
        return factor


def declared_categories(expressions: Collection[Expression]) -> set[str]:
    """Columns that the user wrapped, as they are, in factor()."""
    return {
        expression.columns[0]
        for expression in expressions
        if expression.function in FACTOR_FUNCTIONS and expression.is_shallow
    }


def _floats(values: Any) -> np.ndarray:
    if isinstance(values, pd.Series):
        return values.to_numpy(dtype=float, na_value=np.nan)
    return values


def _typical_value(name: str, column: pd.Series) -> Any:
    known = column.dropna()
    if known.empty:
        raise OdtrError(f"Column {name!r} is missing in every row. Leave it out of the formula.")
    if is_categorical(known):
        return known.cat.categories[np.bincount(known.cat.codes).argmax()]
    # A value that occurs, so that factor(x) gains no new level.
    median = np.quantile(known.to_numpy(dtype=float), 0.5, method="lower")
    return bool(median) if known.dtype == "boolean" else float(median)
