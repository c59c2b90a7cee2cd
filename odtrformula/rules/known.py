"""Rules that the user gives in full, so that nothing is learned."""

import warnings
from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from odtrformula.compiler.study import Study, align_on_index, as_series
from odtrformula.core.arrays import Floats, Ints, one_hot, shown_label
from odtrformula.data.arms import Arms
from odtrformula.data.columns import is_categorical
from odtrformula.data.precision import as_seen, decimals, narrow_type
from odtrformula.data.table import Table
from odtrformula.errors import OdtrError, count, shorten, show, warn
from odtrformula.rules.base import Rule
from odtrformula.spec.expression import Expression, Scope, rows_stand_alone
from odtrformula.spec.gaps import find_gaps
from odtrformula.spec.scope import freeze, is_widened, tests_for_missing
from odtrformula.spec.syntax import quote_name

_NUDGE = 1e-12  # a relative change far under single precision's step, and far over double's

# Saved results hold a static rule's text, and its arm is read back from that.
EVERYONE_GETS = "everyone gets"


class StaticRule(Rule):
    """Gives everyone the same arm."""

    def __init__(self, arms: Arms, code: int) -> None:
        super().__init__(arms, f"{EVERYONE_GETS} {shown_label(arms.labels[code])!r}")
        self._code = code

    def _assignment(self, table: Table) -> Floats:
        return one_hot(np.full(len(table), self._code), len(self._arms))


class ObservedRule(Rule):
    """Gives each person the arm that they were given."""

    def __init__(self, arms: Arms) -> None:
        super().__init__(arms, "treatment as it was given")
        self.columns = (arms.column,)

    def _assignment(self, table: Table) -> Floats:
        column, arms = table.raw(self._arms.column), self._arms
        if arms.coding().kind == "logical":
            column = column.astype(str).mask(column.isna())  # labels here, not "treat or not"
        return one_hot(arms.assigned(column, f"Column {arms.column!r}"), len(arms))


class ListedRule(Rule):
    """Stands for a list of arms, one for each of the study's rows. It cannot serve new people."""

    def __init__(self, arms: Arms) -> None:
        super().__init__(arms, "an arm listed for each row")

    def _assignment(self, table: Table) -> Floats:
        raise OdtrError(
            "This rule was given as an array or a Series, so it says nothing of new people. "
            "Write it as an expression or a function."
        )


class _Condition:
    """An expression of baseline covariates that must have a value for everyone."""

    def __init__(self, text: str, study: Study, scope: Scope, where: str) -> None:
        self.where = where
        self.expression = Expression(text, study.table.names, scope)
        study.roles.check_baseline(self.expression.columns, where)
        self.expression.fit(study.table)

    def __call__(self, table: Table) -> pd.Series:
        rows = find_gaps(self.expression, table, frozen=True).rows
        for name in self.expression.columns:
            if (gaps := rows & table.gaps(name)).any():
                raise OdtrError(
                    f"{self.where} meets missing values of {name!r} in {count(gaps.sum(), 'row')}. "
                    f'Say what those people get, as in "!is.na({quote_name(name)}) & ...".'
                )
        values = self.expression.evaluate(table)
        if values.ndim > 1:
            raise OdtrError(f"{self.where} gives several values per row. Give one.")
        return values


class ExpressionRule(Rule):
    """Gives the arm that an expression such as ``age > 65`` names."""

    def __init__(self, text: str, study: Study, scope: Scope, where: str) -> None:
        super().__init__(study.arms, text)
        self._condition = _Condition(text, study, scope, where)
        self.columns = self._condition.expression.columns
        self._notes = tuple(self._condition.expression.notes)

    def _assignment(self, table: Table) -> Floats:
        codes = self._arms.assigned(self._condition(table), self._condition.where)
        return one_hot(codes, len(self._arms))


class StochasticRule(Rule):
    """Draws an arm with probabilities that are numbers or expressions.

    The control gets whatever probability remains, unless it has one of its own.
    """

    def __init__(self, p: Any, study: Study, scope: Scope, where: str) -> None:
        arms = study.arms
        super().__init__(arms, f"treat at random, with probability {p!r}")
        self._where = where
        if not isinstance(p, Mapping):
            if len(arms) > 2:
                raise OdtrError(
                    f"{where} gives one probability, but there are {len(arms)} arms. Pass "
                    f"stochastic() a mapping to probabilities from the arms {show(arms.labels)}."
                )
            p = {arms.labels[1]: p}
        self._sources = {
            arms.code(arm, where): _Condition(value, study, scope, where)
            if isinstance(value, str)
            else as_seen(value)
            for arm, value in p.items()
        }
        conditions = [source for source in self._sources.values() if callable(source)]
        self.columns = tuple(dict.fromkeys(c for s in conditions for c in s.expression.columns))
        self._notes = tuple(note for source in conditions for note in source.expression.notes)

    def _assignment(self, table: Table) -> Floats:
        probability = np.zeros((len(table), len(self._arms)))
        for arm, source in self._sources.items():
            values = source(table) if callable(source) else pd.Series([source])
            if is_categorical(values):
                raise OdtrError(f"{self._where} gives text. Give probabilities.")
            probability[:, arm] = values.to_numpy(dtype=float, na_value=np.nan)
        if 0 not in self._sources:
            probability[:, 0] = np.maximum(1 - probability.sum(axis=1), 0)
        valid = (probability >= 0).all(axis=1) & (np.abs(probability.sum(axis=1) - 1) < 1e-6)
        if not valid.all():
            raise OdtrError(
                f"{self._where} gives probabilities that are missing, negative or do not sum to 1 "
                f"in {count((~valid).sum(), 'row')}. Correct them; pmin() and pmax() can bound one."
            )
        return probability / probability.sum(axis=1, keepdims=True)


class FunctionRule(Rule):
    """Gives the arms that a user's function returns for a data frame.

    The function gets a copy of the data without the outcome and the treatment. Any outside
    variables that it reads keep the values that they had at the fit.
    """

    _is_staged = False  # a rule that an earlier release pickled lacks this attribute

    def __init__(self, function: Callable[[pd.DataFrame], Any], study: Study, where: str) -> None:
        super().__init__(study.arms, f"the function {function_name(function)}")
        frame = study.table.frame
        frozen = freeze(function)
        # The original, where it would agree, as it may keep a count or a log of its own.
        self._function = frozen if is_widened(frozen) else function
        self._where = where
        self._hidden = study.roles.hidden(study.table.names)
        self._is_staged = study.roles.history is not None
        self._on_study = self._as_seen(frame)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            self._stands_alone = rows_stand_alone(
                self._on_study, lambda rows: self._as_seen(frame.iloc[rows])
            )
            self._notes = tuple(self._check_missing(frame))
        self._function = frozen

    def _as_seen(self, frame: pd.DataFrame) -> Ints:
        """Return the function's arms, letting a single-precision 5.7 tie with a threshold of 5.7.

        Its answer on the columns as they are stored stands, except where a row's decimal value is
        exactly on one of its thresholds. A tiny nudge to the decimals shows which rows those are.
        """
        if (wide := as_seen(frame)) is frame:
            return self._codes(frame)
        answers = []
        for each in (frame, wide):
            with suppress(OdtrError):  # a look-up by value knows only one of the two
                answers.append(self._codes(each))
        answers = answers or [self._codes(frame)]
        codes, on_decimals = answers[0], answers[-1]
        if (codes == on_decimals).all():
            return codes
        is_tie = np.zeros(len(frame), dtype=bool)
        for step in (-_NUDGE, _NUDGE):
            nudged = wide.copy()
            for position, (_, column) in enumerate(frame.items()):
                if narrow_type(column):
                    shown, stored = decimals(column), column.to_numpy(float, na_value=np.nan)
                    nudged.isetitem(position, shown * (1 + step * (shown != stored)))
            try:
                is_tie |= self._codes(nudged) != on_decimals
            except OdtrError:  # it looks values up exactly, and knows the decimals
                return on_decimals
        return np.where(is_tie, on_decimals, codes)

    def _codes(self, frame: pd.DataFrame) -> Ints:
        """Call the function once on the columns that it may see, and code its answers as arms."""
        visible = frame.loc[:, [str(name) not in self._hidden for name in frame.columns]]
        try:
            values = self._function(visible.copy())
        except Exception as error:
            cause = f"{type(error).__name__}: {shorten(str(error))}"
            given = "baseline columns: it may not read the outcome or the treatment"
            if self._is_staged:
                given = "its stage's history: it may not read what could be in the future"
            raise OdtrError(
                f"{self._where} failed ({cause}). It gets a DataFrame of {given}, "
                f"{show(self._hidden)}."
            ) from error
        if pd.api.types.is_scalar(values):
            values = [values] * len(frame)
        if np.ndim(values) == 1 and len(values) != len(frame):
            raise OdtrError(
                f"{self._where} gave {count(len(values), 'value')} for {count(len(frame), 'row')}. "
                "Return one per row."
            )
        if isinstance(values, pd.Series):
            values = align_on_index(values, frame.index, f"The result of {self._where.lower()}")
        return self._arms.assigned(as_series(values, self._where), self._where)

    def _check_missing(self, frame: pd.DataFrame) -> list[str]:
        """Refuse a function that reads a column with gaps, where NaN > 0 would pass as false.

        One that does test for gaps may still overlook some column's, which gets a note.
        """
        notes = []
        for position in np.flatnonzero(frame.isna().any().to_numpy()).tolist():
            name, column = str(frame.columns[position]), frame.iloc[:, position]
            if name in self._hidden or not self._needs(frame, position):
                continue
            problem = (
                f"{self._where} meets missing values of {name!r} in "
                f"{count(column.isna().sum(), 'row')}. Say what those people get, using isna() or "
                "fillna() in the function, or is.na() in an expression."
            )
            if not tests_for_missing(self._function):
                raise OdtrError(problem)
            if column.dtype.kind == "f" and self._turns_on_gaps(frame, position):
                notes.append(problem)
        return notes

    def _turns_on_gaps(self, frame: pd.DataFrame, position: int) -> bool:
        """Say whether someone's arm is unknown if comparisons with this column's gaps give NA."""
        frame = frame.copy()
        frame.isetitem(position, frame.iloc[:, position].astype("Float64"))
        with suppress(Exception):  # not all code takes pandas' NA
            return bool(np.any(pd.isna(self._function(frame))))
        return False

    def _needs(self, frame: pd.DataFrame, position: int) -> bool:
        """Say whether the function fails without the column at `position`."""
        try:
            self._codes(frame.iloc[:, np.arange(frame.shape[1]) != position])
        except OdtrError:
            return True
        return False

    def _assignment(self, table: Table) -> Floats:
        if not self._stands_alone:
            raise OdtrError(
                f"{self._where} gives a person an arm that depends on who else is in the data, as "
                "with a median taken inside it, or on chance. Fix its thresholds as numbers, or "
                "write it as an expression, where they are frozen at fit; to randomise, use "
                "stochastic()."
            )
        codes = self._as_seen(table.frame)
        warn(self._check_missing(table.frame))
        return one_hot(codes, len(self._arms))


def function_name(function: object) -> str:
    return getattr(function, "__name__", type(function).__name__)
