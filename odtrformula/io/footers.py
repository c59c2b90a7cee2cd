"""Notice totals and footnotes, which would otherwise be analysed as people."""

import math
import re

import numpy as np

from odtrformula.errors import OdtrError, shorten
from odtrformula.io.cells import is_number, is_word, possible_numbers
from odtrformula.io.grid import SAMPLE_ROWS, Grid

_FOOTER_ROWS = 10
_SUMMARY = re.compile(
    r"((grand|overall|sub) ?)?(totals?|sums?|means?|averages?|median|count|overall|summe|gesamt"
    r"|totale|totaal|totaux|totalt|suma|somme)\s*(\(.*\))?:?",
    re.IGNORECASE,
)
_NOTE = re.compile(r"[*#†(]|(notes?|source)\b|\S+ \S+ \S", re.IGNORECASE)
_TOTAL = re.compile(r"(.* |sub-?)?totals?:?", re.IGNORECASE)


def check_footer(body: Grid, numeric: np.ndarray) -> None:
    """Refuse rows that sum up or annotate the table."""
    _check_subtotals(body, numeric)
    filled = body.cells != ""
    width = filled[:SAMPLE_ROWS].sum(axis=1).max()
    found = None
    for row in range(len(body) - 1, max(len(body) - 1 - _FOOTER_ROWS, 0), -1):
        if _is_summary(body, row, numeric):
            found = row, "a row of totals"
        elif _is_note(body, row, numeric, width):
            found = row, "a footnote"
        elif filled[row].sum() * 2 > width:
            break
    if found:
        row, kind = found
        raise OdtrError(
            f"{body.describe(row)} looks like {kind}. Give skipfooter={len(body) - row} to end "
            "the table above it, or skipfooter=0 if it is data."
        )


def _check_subtotals(body: Grid, numeric: np.ndarray) -> None:
    first = int(np.argmax((body.cells[:SAMPLE_ROWS] != "").any(axis=0)))
    column = body.cells[:, first]
    words = set(filter(_TOTAL.fullmatch, set(column)))
    rows = [row for row, cell in enumerate(column) if cell in words] if words else []
    if not rows or not any(map(is_number, body.cells[rows[0] + 1 :, numeric].flat)):
        return
    # "Total" can also be a kind of operation, so the word alone is not enough.
    named = column[rows[0]].lower().startswith("sub")
    if named or numeric[first] or _adds_up(body, rows[0], numeric):
        raise OdtrError(
            f"{body.describe(rows[0])} looks like a subtotal. Leave such rows out by adding "
            f"{shorten(str((body.lines[rows] - 1).tolist()))} to skiprows=, or give skipfooter=0 "
            "if they are data."
        )


def _is_summary(body: Grid, row: int, numeric: np.ndarray) -> bool:
    cells, above = body.cells[row], body.cells[:row]
    first = np.flatnonzero(cells != "")[0]
    if _SUMMARY.fullmatch(cells[first]) and cells[first] not in above[:, first]:
        return True
    return _adds_up(body, row, numeric)


def _adds_up(body: Grid, row: int, numeric: np.ndarray) -> bool:
    cells, above = body.cells[row], body.cells[:row]
    places = [place for place in np.flatnonzero(numeric) if is_number(cells[place])]
    sums = sum(_is_sum(cells[place], above[:, place]) for place in places)
    return sums > 0 and sums * 2 >= len(places)


def _is_sum(cell: str, column: np.ndarray) -> bool:
    # Adding up is slow, and an ordinary value seldom tops the sample as a total does.
    sample = [values[0] for values in map(possible_numbers, column[:SAMPLE_ROWS]) if values]
    totals = possible_numbers(cell)
    if len(sample) < 4 or not max(sample) < max(totals) < math.inf:
        return False
    parts = [values for values in map(possible_numbers, column) if values]
    return any(
        math.isclose(sum(values[mark] for values in parts), totals[mark], rel_tol=1e-6)
        for mark in (0, -1)
    )


def _is_note(body: Grid, row: int, numeric: np.ndarray, width: int) -> bool:
    cells = body.cells[row]
    filled = np.flatnonzero(cells != "")
    text, above = cells[filled[0]], body.cells[:row, filled[0]]
    if width < 2 or not is_word(text) or text in above:
        return False
    cut = body.widths[row] < body.widths[0]
    if len(filled) * 2 > width and not cut:
        return False
    set_apart = body.lines[row] - body.lines[row - 1] > 1
    return bool(
        numeric[filled[0]] or _NOTE.match(text) or (len(filled) == 1 and (cut or set_apart))
    )
