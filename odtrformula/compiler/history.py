"""The covariates that are known at each step of a study with stages."""

from collections.abc import Callable, Collection, Hashable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from odtrformula.compiler.factors import Factor
from odtrformula.compiler.main_terms import additive, main_terms
from odtrformula.compiler.stages import ParsedStage
from odtrformula.core.arrays import Ints
from odtrformula.data.table import Table
from odtrformula.spec.expression import Expression
from odtrformula.spec.formula import Formula
from odtrformula.spec.syntax import quote_name

_MOST_LEVELS = 64  # a numeric column with more values is coded alike whichever of them occur


class _Survey(NamedTuple):
    """What one column holds among the rows of a step."""

    varies: bool
    has_gaps: bool
    key: Hashable  # equal for two steps if the column would be coded alike in both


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
        self._rows: Ints = np.empty(0, np.intp)
        self._surveys: dict[str, _Survey] = {}  # among `_rows`

    def _survey(self, name: str, rows: Ints) -> _Survey:
        """Survey a column among these rows. Consecutive steps with the same rows share the work."""
        if rows is not self._rows:
            if not np.array_equal(rows, self._rows):
                self._surveys = {}
            self._rows = rows
        if name not in self._surveys:
            if name not in self._codes:
                codes = pd.factorize(self._table.raw(name))[0] + 1
                self._codes[name] = np.where(self._table.gaps(name), 0, codes)
            is_present = np.bincount(self._codes[name][rows]) > 0  # a gap, and then each value
            n_values = int(is_present.sum())
            is_measurement = n_values > _MOST_LEVELS and self._table.raw(name).dtype.kind in "if"
            key = name if is_measurement else (name, is_present.tobytes())
            self._surveys[name] = _Survey(n_values > 1, bool(is_present[:1].any()), key)
        return self._surveys[name]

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
        varying = {name for name in known if self._survey(name, rows).varies}
        usable = [term for term in terms.values() if not varying.isdisjoint(term.columns)]
        found = main_terms(usable, table, "" if treatment in known else treatment)
        return additive([term for term in found if not varying.isdisjoint(term.columns)])

    def factor(self, rows: Ints, name: str, make: Callable[[], Factor]) -> Factor:
        """A plain column's factor for these rows, from an earlier step if it would be the same."""
        survey = self._survey(name, rows)
        if survey.has_gaps:  # what fills the gaps depends on the rows
            return make()
        if survey.key not in self._factors:
            self._factors[survey.key] = make()
        return self._factors[survey.key]
