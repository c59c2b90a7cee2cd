"""Choose the rows to analyse: those with weight and, as `missing` asks, with values."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace

import numpy as np

from odtrformula.compiler.roles import ColumnRoles
from odtrformula.core.arrays import Bools, Ints
from odtrformula.data.roles import is_zero
from odtrformula.data.table import Table
from odtrformula.errors import OdtrError, count, shorten
from odtrformula.spec.expression import Expression
from odtrformula.spec.gaps import find_gaps


@dataclass(frozen=True)
class Rows:
    table: Table
    kept: Ints  # positions in the user's data
    weightless: Ints
    notes: list[str]


def weighted_rows(table: Table, weights: str | None) -> Rows:
    """Rows of weight 0 go first, so that nothing in them is ever read."""
    if not len(table):
        raise OdtrError("The data has no rows. Check the file and any filter on the rows.")
    is_weightless = np.zeros(len(table), bool) if weights is None else is_zero(table.raw(weights))
    if is_weightless.all():
        raise OdtrError(f"The weights {weights!r} are zero in every row. Check the column.")
    kept = np.flatnonzero(~is_weightless)
    return Rows(table.take(kept), kept, np.flatnonzero(is_weightless), [])


def choose_rows(
    table: Table, roles: ColumnRoles, terms: Collection[Expression], missing: str
) -> Rows:
    rows = weighted_rows(table, roles.weights)
    given, table = table, rows.table
    essential = [roles.treatment, *(c for c in roles.reserved if c not in roles.response_columns)]
    checked = [] if missing == "model" else [*roles.responses, *terms]
    if missing == "drop":
        if rows.weightless.size:  # those with gaps are dropped like any others
            read = [*essential, *(name for each in checked for name in each.columns)]
            has_gap = np.any([given.gaps(name) for name in read], axis=0)
            rows = replace(rows, weightless=rows.weightless[~has_gap[rows.weightless]])
        return _complete_rows(rows, checked, essential, roles.treatment)
    gaps, hint = gaps_by_cause(table, checked, essential, roles.treatment)
    if not gaps:
        return rows
    listed = listed_counts({name: int(gap.sum()) for name, gap in gaps.items()})
    if missing == "raise":
        raise OdtrError(
            f"Values are missing in {listed}. Pass missing='model' to fill covariates and weight "
            f"for missing outcomes, or missing='drop' to leave those rows out.{hint}"
        )
    raise OdtrError(
        f"Values are missing in {listed}. missing='model' covers covariates and the outcome "
        "only, so remove those rows or fill them in first."
    )


def gaps_by_cause(
    table: Table, expressions: Sequence[Expression], columns: Sequence[str], treatment: str
) -> tuple[dict[str, Bools], str]:
    """The rows that each cause makes incomplete, and any advice."""
    gaps: dict[str, Bools] = {}
    hint = ""
    for expression in expressions:
        found = find_gaps(expression, table, treatment)
        gaps |= found.by_source
        if found.rows.any() and not found.by_source:  # as from x == NA
            gaps[expression.text] = found.rows
        if found.wants_na_rm:
            hint = f" In {shorten(expression.text)!r}, a summary skips them only with na.rm=TRUE."
    return gaps | {name: table.gaps(name) for name in columns if table.gaps(name).any()}, hint


def _complete_rows(
    rows: Rows, expressions: list[Expression], essential: list[str], treatment: str
) -> Rows:
    table, kept = rows.table, np.arange(len(rows.table))
    counts: dict[str, int] = {}
    hints = ""
    # Plain columns go first, so that no calculation reads a row that they rule out. The rest
    # repeats, as a median in one term moves when another term drops rows.
    checked = [expression for expression in expressions if expression.is_column]
    while True:
        gaps, hint = gaps_by_cause(table, checked, essential, treatment)
        if not gaps and checked is expressions:
            break
        checked, hints = expressions, hint or hints
        if not gaps:
            continue
        for name, gap in gaps.items():
            is_column = name in rows.table
            counts[name] = int((rows.table.gaps(name) if is_column else gap).sum())
        complete = np.flatnonzero(~np.any(list(gaps.values()), axis=0))
        if not complete.size:
            raise OdtrError(
                f"No row is complete: values are missing in {listed_counts(counts)}. Try "
                "missing='model'."
            )
        table, kept = table.take(complete), kept[complete]
    if not counts:
        return rows
    dropped = f"{count(len(rows.table) - len(kept), 'row')} of {len(rows.table):,}"
    note = f"Dropped {dropped} with missing values in {listed_counts(counts)}.{hints}"
    return Rows(table, rows.kept[kept], rows.weightless, [note])


def listed_counts(counts: dict[str, int]) -> str:
    return ", ".join(f"{shorten(name)!r} ({count(n, 'row')})" for name, n in counts.items())
