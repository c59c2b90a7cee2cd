"""Factors: the single variables of a formula, with their coding frozen on the study's rows."""

import copy
from collections.abc import Callable, Collection
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd
from formulaic.transforms import C

from odtrformula.core.arrays import Label
from odtrformula.data.arms import Arms
from odtrformula.data.columns import categorical, is_categorical, match_labels, unseen_levels
from odtrformula.data.table import Table
from odtrformula.errors import OdtrError, count, shorten, warn
from odtrformula.spec.expression import Expression
from odtrformula.spec.functions import FACTOR_FUNCTIONS
from odtrformula.spec.gaps import Gaps, find_gaps
from odtrformula.spec.syntax import Node, quote_name, quote_value


class Factor:
    """An expression that yields numbers, categories or a basis for every row.

    With `fill`, where its value is missing, each source of the gap (usually a column) becomes the
    study's median or commonest level.
    """

    def __init__(
        self,
        expression: Expression,
        table: Table,
        fill: bool,
        treatment: str,
        earlier: Collection[str],
    ) -> None:
        self.expression = expression = copy.copy(expression)  # other steps fit it to their rows
        self.label = expression.columns[0] if expression.is_column else expression.text
        gaps = find_gaps(expression, table, treatment)
        self._fills = _typical_values(gaps, table, earlier) if fill else {}
        if gaps.rows.any() and not fill:
            raise self._no_fill(gaps)
        values = expression.fit(table, self._fills)
        if gaps.rows.any():  # some may have come only from a summary, which is now frozen
            gaps = find_gaps(expression, table, treatment, frozen=True)
        self._incomplete = {n: value for n, value in self._fills.items() if gaps.at(n).any()}
        self.notes = expression.notes + gaps.notes
        self.levels: tuple[Label, ...] | None = None
        self.contrasts = None
        self.width = 1 if values.ndim == 1 else values.shape[1]
        if is_categorical(values):
            self._check_plausible()
            self.levels = tuple(values.cat.remove_unused_categories().cat.categories)
            self.contrasts = values.attrs.get("contrasts")
            self.width = len(self.levels)
        self.is_logical = values.dtype == "boolean"
        self._check_finite(values)
        self.is_flag = self.levels is None and bool(np.isin(_floats(values), (0, 1)).all())

    @property
    def text(self) -> str:
        return self.expression.text

    @property
    def columns(self) -> tuple[str, ...]:
        return self.expression.columns

    @property
    def filled(self) -> dict[str, Label]:
        """What stands in for each column or calculation that had gaps in the study."""
        return {self.expression.label_of(node): value for node, value in self._incomplete.items()}

    @cached_property
    def indicators(self) -> list[Expression]:
        """For each of those, a term that says where it was missing."""
        return [self.expression.part(node, inside="is.na") for node in self._incomplete]

    def _check_plausible(self) -> None:
        """Refuse a column that is read as categories, but does not look as if it were meant so."""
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

    def _no_fill(self, gaps: Gaps) -> OdtrError:
        """Return the error for gaps that the model was not asked to fill."""
        name, rows = next(iter(gaps.by_source.items()), (self.text, gaps.rows))
        what = "Column" if name in self.columns else "The term"
        return OdtrError(
            f"{what} {shorten(name)!r} is missing in {count(rows.sum(), 'row')}. Fill them in or "
            "leave them out, or build the Model with missing='model'."
        )

    def _evaluate(self, table: Table) -> Any:
        """Evaluate the expression on a table, filling gaps with the study's typical values."""
        gaps = find_gaps(self.expression, table, frozen=True)
        if not gaps.rows.any():
            return self.expression.evaluate(table)
        if not self._fills:
            raise self._no_fill(gaps)
        unforeseen = {
            self.expression.label_of(node): value
            for node, value in self._fills.items()
            if node not in self._incomplete and gaps.at(node).any()
        }
        for name, value in unforeseen.items():
            warn(
                f"{'Column' if name in self.columns else 'The term'} {name!r} had no missing "
                f"values at fit, so nothing was learned about them. They are taken as {value!r}."
            )
        return self.expression.evaluate(table, self._fills, gaps.rows)

    def values(self, table: Table) -> Any:
        """Return the factor's values: a categorical Series on the frozen levels, or floats."""
        if self.expression.is_column and self.levels is None:
            numbers = _floats(table.read(self.expression.codings[self.columns[0]]))
            if np.isfinite(numbers).all():  # the usual case needs none of what follows
                return numbers
        values = self._evaluate(table)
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
        """Return the expression, with the values that fill its gaps written in."""
        return self.expression.standalone_text(self._incomplete)

    def for_formulaic(self, values: Any) -> Any:
        """Put the factor's values in the form that formulaic codes."""
        if isinstance(values, pd.Categorical):
            values = pd.Series(values)
        if self.contrasts is not None:
            return C(values, self.contrasts, levels=list(values.cat.categories))
        if values.ndim == 2:
            return {position + 1: column for position, column in enumerate(values.T)}
        return values


class FactorSet:
    """Makes a study's factors, each once.

    The same text can mean something new at each fit if it reads the caller's variables. Once the
    model is compiled, such factors are shared within one fit only.
    """

    def __init__(
        self,
        table: Table,
        arms: Arms,
        fill: bool,
        skipped: Collection[str] = (),  # blank only for those who skipped a stage, so always filled
        earlier: Collection[Arms] = (),  # the treatments of earlier stages
        share: Callable[[str, Callable[[], Factor]], Factor] | None = None,
    ) -> None:
        """`share` may supply a plain column's factor from another step, in place of making it."""
        self._share = share
        self.table = table
        self.arms = arms
        self.fill = fill
        self.skipped = set(skipped)
        self.earlier = {each.column: each for each in earlier}
        self.is_compiled = False
        self._made: dict[tuple[str, object], Factor] = {}
        self._of_one_fit: dict[tuple[str, object], Factor] = {}

    @property
    def notes(self) -> list[str]:
        return list(dict.fromkeys(note for factor in self._made.values() for note in factor.notes))

    def of(self, expression: Expression) -> Factor:
        """Return an expression's factor, and fit it to the study's rows if it is new."""
        key = expression.text, expression.moment
        if factor := self._made.get(key) or self._of_one_fit.get(key):
            return factor
        arms = self.earlier.get(expression.columns[0]) if expression.is_column else None
        if arms and len(arms) > 2 and arms.coding().kind == "numeric":  # they are only labels
            factor = self._parse(f"factor({quote_name(arms.column)})")
            factor.label = arms.column
            return factor
        fill = self.fill or not self.skipped.isdisjoint(expression.columns)
        make = partial(Factor, expression, self.table, fill, self.arms.column, self.earlier)
        if self._share and expression.is_column and expression.columns[0] != self.arms.column:
            factor = self._share(expression.columns[0], make)
        else:
            factor = make()
        if self.is_compiled and expression.moment is not None:
            current = {k: v for k, v in self._of_one_fit.items() if k[1] is expression.moment}
            self._of_one_fit = current | {key: factor}
        else:
            self._made[key] = factor
        return factor

    def keeps(self, factor: Factor) -> bool:
        """Say whether a factor lasts as long as the model, so that its matrices may be cached."""
        return self._made.get((factor.text, factor.expression.moment)) is factor

    def _parse(self, text: str) -> Factor:
        return self._made.get((text, None)) or self.of(Expression(text, self.table.names, {}))

    def arm(self) -> Factor:
        """Return the treatment as categories with the control first, however it is stored."""
        name, labels = self.arms.column, self.arms.labels
        if labels == (0, 1) or self.arms.coding().kind == "categorical":
            return self._parse(quote_name(name))
        factor = self._parse(f"relevel({quote_name(name)}, {quote_value(labels[0])})")
        factor.label = name
        return factor


def declared_categories(expressions: Collection[Expression]) -> set[str]:
    """Return the columns that the user wrapped, as they are, in factor()."""
    return {
        expression.columns[0]
        for expression in expressions
        if expression.function in FACTOR_FUNCTIONS and expression.is_shallow
    }


def _floats(values: Any) -> np.ndarray:
    if isinstance(values, pd.Series):
        return values.to_numpy(dtype=float, na_value=np.nan)
    return values


def _typical_values(gaps: Gaps, table: Table, treatments: Collection[str]) -> dict[Node, Label]:
    """Choose the value that fills each source of an expression's gaps."""
    expression, typical = gaps.expression, {}
    for node in gaps.sources:
        name = expression.label_of(node)
        values = table[name] if node in expression.column_at else gaps.values[node]
        if name in treatments:  # so that how often each arm was given plays no part
            values = values.drop_duplicates().sort_values()[:1]
        if values.ndim == 1:
            typical[node] = _typical_value(name, values)
    return typical


def _typical_value(name: str, column: pd.Series) -> Label:
    """Return a column's commonest level, or its median."""
    known = column.dropna()
    if known.empty:
        raise OdtrError(f"Column {name!r} is missing in every row. Leave it out of the formula.")
    if is_categorical(known):
        return known.cat.categories[np.bincount(known.cat.codes).argmax()]
    # A value that occurs, so that factor(x) gains no new level.
    median = np.quantile(known.to_numpy(dtype=float), 0.5, method="lower")
    return bool(median) if known.dtype == "boolean" else float(median)
