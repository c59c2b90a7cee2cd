"""Put long rows in order, and refuse those that cannot be one history for each person."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
import pandas as pd

from odtrformula.compiler.periods import snapped
from odtrformula.core.arrays import Bools, Floats, Ints
from odtrformula.data.roles import code_groups, read_numbers
from odtrformula.data.table import Table
from odtrformula.errors import OdtrError, count, show


@dataclass(frozen=True, eq=False)
class LongRows:
    """Rows in order of person and then of time."""

    row: Ints  # each one's position in the table
    person: Ints
    time: Floats  # its period or its start, as the user writes it
    ids: pd.Index
    time_name: str

    @classmethod
    def of(cls, table: Table, id: str, time_name: str) -> Self:
        if not len(table):
            raise OdtrError("The data has no rows. Check the file and any filter on the rows.")
        person, ids = code_groups(table.raw(id))
        if (person < 0).any():
            raise OdtrError(
                f"The id {id!r} is missing in {count((person < 0).sum(), 'row')}. Fill it in on "
                "every row, or remove those rows."
            )
        time = read_times(table, time_name)
        row = np.lexsort((time, person))
        rows = cls(row, person[row], time[row], pd.Index(ids, name=id), time_name)
        rows.refuse(np.isnan(rows.time), "has a row with no time", "Fill it in, or remove the row.")
        rows.refuse(
            ~rows.is_first & (rows.time == np.roll(rows.time, 1)),
            "has duplicate rows",
            "Keep one row for each person and period, and check that the id names one person.",
        )
        return rows

    def take(self, kept: Bools) -> Self:
        return replace(self, row=self.row[kept], person=self.person[kept], time=self.time[kept])

    @cached_property
    def is_first(self) -> Bools:
        return np.diff(self.person, prepend=-1) != 0

    @cached_property
    def is_last(self) -> Bools:
        return np.roll(self.is_first, -1)

    def refuse(self, faulty: Bools, problem: str, fix: str) -> None:
        """If any row is faulty, raise an error that names the first one's person and period."""
        if faulty.any():
            at, n_people = faulty.argmax(), len(np.unique(self.person[faulty]))
            when = "" if np.isnan(self.time[at]) else f" at {self.time_name} = {self.time[at]:.10g}"
            others = f" The same goes for {count(n_people - 1, 'other')}." * (n_people > 1)
            who = f"{self.ids.name} = {show([self.ids[self.person[at]]])}"
            raise OdtrError(f"The person with {who} {problem}{when}.{others} {fix}")


def read_times(table: Table, name: str) -> Floats:
    return read_numbers(table, name, "The time")


def order_new_rows(
    frame: pd.DataFrame,
    id: str,
    period_column: str,
    first_period: float,
    *,
    reads_past: bool = False,
    starts: Sequence[float] | None = None,
) -> tuple[Ints, Ints]:
    """Return the person and the period of each of new people's rows, both counted from 0.

    The rows keep their order. A rule that `reads_past` needs every period from the first. For a
    study of start and stop times, `starts` holds the time at which each period starts.
    """
    rows = LongRows.of(Table(frame), id, period_column)
    if starts is None:
        period, fix = rows.time - first_period, f"Use whole numbers from {first_period:g}."
        is_stray = (period < 0) | (period % 1 != 0)
    else:
        time = snapped(rows.time, list(starts))
        period, is_stray = np.searchsorted(starts, time).astype(float), ~np.isin(time, starts)
        fix = f"Give one row for each period, with its start. Those are {show(starts)}."
    rows.refuse(is_stray, "has a row that is not one of the study's periods", fix)
    if reads_past:
        fix = f"The rule reads the past, so give a row for every period from {first_period:g} on."
        rows.refuse(rows.is_first & (period > 0), "has their first row", fix)
        is_after_gap = ~rows.is_first & (np.diff(period, prepend=0) > 1)
        rows.refuse(is_after_gap, "lacks the row before the one", fix)
    back = np.argsort(rows.row)
    return rows.person[back], period[back].astype(np.intp)
