"""The covariates that are known at each step of a study with stages."""

from collections.abc import Callable, Collection, Hashable, Sequence

import numpy as np
import pandas as pd

from odtrformula.compiler.factors import Factor
from odtrformula.compiler.main_terms import additive, main_terms
from odtrformula.compiler.stages import ParsedStage
from odtrformula.core.arrays import Bools, Ints
from odtrformula.data.table import Table
from odtrformula.spec.expression import Expression
from odtrformula.spec.formula import Formula
from odtrformula.spec.syntax import quote_name

_MOST_LEVELS = 64  # a numeric column with more values is coded alike whichever of them occur


class History:
    """Gives each step the main terms of all that is known by then.

    Every step reads every earlier column. So that this costs little, a column is surveyed once,
    and steps in which it takes the same values share its factor.
    """

    def __init__(self, table: Table, stages: Sequence[ParsedStage]) -> None:
        self._table, self._stages = table, stages
        self._codes: dict[str, Ints] = {}
        self._columns: dict[str, Expression] = {}
        self._factors: dict[Hashable, Factor] = {}

    def _value_counts(self, name: str, rows: Ints) -> Ints:
        """How many of these rows have a gap in a column, and then each of its values."""
        if name not in self._codes:
            codes = pd.factorize(self._table.raw(name))[0] + 1
            self._codes[name] = np.where(self._table.gaps(name), 0, codes)
        return np.bincount(self._codes[name][rows])

    def covariates(self, at: int, known: Collection[str], rows: Ints, table: Table) -> Formula:
        """The main terms of the `known` columns that vary among `rows`, which `table` holds.

        A column keeps the form that the formulas up to stage `at` gave it, such as factor(x).
        """
        formulas = [stage.formula for stage in self._stages[: at + 1]]
        terms = {text: term for formula in formulas for text, term in formula.factors.items()}
        treatment = self._stages[at].treatment
        readable = {*known, treatment}
        terms = {text: term for text, term in terms.items() if readable.issuperset(term.columns)}
        written = {name for term in terms.values() for name in term.columns}
        for name in (name for name in known if name not in written):
            if name not in self._columns:
                self._columns[name] = Expression(quote_name(name), table.names, {})
            terms[quote_name(name)] = self._columns[name]
        varying = {n for n in known if np.count_nonzero(self._value_counts(n, rows)) > 1}
        usable = [term for term in terms.values() if not varying.isdisjoint(term.columns)]
        found = main_terms(usable, table, "" if treatment in known else treatment)
        return additive([term for term in found if not varying.isdisjoint(term.columns)])

    def factor(self, rows: Ints, name: str, make: Callable[[], Factor]) -> Factor:
        """A plain column's factor for these rows, from an earlier step if it would be the same."""
        is_present: Bools = self._value_counts(name, rows) > 0
        if is_present[0]:  # what fills the gaps depends on the rows
            return make()
        is_measurement = np.count_nonzero(is_present) > _MOST_LEVELS
        is_measurement &= self._table.raw(name).dtype.kind in "if"
        key = name if is_measurement else (name, is_present.tobytes())
        if key not in self._factors:
            self._factors[key] = make()
        return self._factors[key]
