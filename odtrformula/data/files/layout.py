"""Find the table in a grid of cells: its header, its rows, and what surrounds them."""

import math
import re
from dataclasses import dataclass

import numpy as np

from odtrformula.data.files.cells import is_number, is_word, parse_columns, possible_numbers
from odtrformula.data.files.columns import Table, check_unique, tidy_name
from odtrformula.data.files.options import Options
from odtrformula.errors import OdtrError, count, shorten, show

_SAMPLE_ROWS = 200
_FOOTER_ROWS = 10
_SUMMARY = re.compile(
    r"((grand|overall|sub) ?)?(totals?|sums?|means?|averages?|median|count|overall|summe|gesamt"
    r"|totale|totaal|totaux|totalt|suma|somme)\s*(\(.*\))?:?",
    re.IGNORECASE,
)
_NOTE = re.compile(r"[*#†(]|(notes?|source)\b|\S+ \S+ \S", re.IGNORECASE)


@dataclass
class Grid:
    """Trimmed cells, "" where empty, with each row's line in the file and count of fields."""

    cells: np.ndarray
    lines: np.ndarray
    widths: np.ndarray
    # Empty for a spreadsheet.
    sep: str = ""

    def __len__(self) -> int:
        return len(self.lines)

    def __getitem__(self, rows: slice | np.ndarray) -> "Grid":
        return Grid(self.cells[rows], self.lines[rows], self.widths[rows], self.sep)

    @property
    def unit(self) -> str:
        """What the user calls a row of this file."""
        return "line" if self.sep else "row"

    def describe(self, row: int) -> str:
        """Point to a row, and quote its start."""
        filled = [shorten(str(cell), 40) for cell in self.cells[row] if cell]
        return f"{self.unit.capitalize()} {self.lines[row]:,} ({show(filled, 4)})"


def to_table(grid: Grid, options: Options) -> Table:
    """Read the one table that a grid holds."""
    grid = grid[(grid.cells != "").any(axis=1)]
    grid = grid[: max(len(grid) - (options.skipfooter or 0), 0)]
    if len(grid) < (2 if options.names is None else 1):
        raise OdtrError("It has no rows of data. Check that it was saved whole.")
    numeric = _numeric_columns(grid)
    if options.names is None:
        if options.skiprows is None:
            grid = grid[_title_rows(grid, numeric) :]
        if options.skiprows is None:
            _check_header(grid, numeric)
        header, body = grid.cells[0], grid[1:]
        if (header != "").sum() > 1:
            # Files that were joined end to end repeat their header.
            body = body[(body.cells != header).any(axis=1)]
    else:
        if options.skiprows is None and _is_heading(grid.cells[0], numeric):
            raise OdtrError(
                f"{grid.describe(0)} looks like a header, but names= takes it for data. "
                f"Add skiprows={grid.lines[0]} to replace it, or skiprows=0 to keep it."
            )
        header, body = np.full(grid.cells.shape[1], "", dtype=object), grid
    if not len(body):
        raise OdtrError("It has no rows of data. Check that it was saved whole.")
    if options.skipfooter is None:
        _check_footer(body, numeric)
    if options.names is None:
        _check_widths(grid[:1], body)
        return _named_by_header(header, body, int(grid.lines[0]), options)
    return _named_by_user(list(options.names), body, options)


def _named_by_header(header: np.ndarray, body: Grid, line: int, options: Options) -> Table:
    used = (header != "") | (body.cells != "").any(axis=0)
    header, cells = header[used], body.cells[:, used]
    names = [tidy_name(str(name), place) for place, name in enumerate(header)]
    check_unique(names, f"names=[...], skiprows={line}")
    columns = parse_columns(names, cells, body.lines, body.unit, body.sep, options)
    if not header[0] and len(names) > 1 and columns[0].is_unique and not columns[0].hasnans:
        return Table(names[1:], columns[1:], row_names=columns[0])
    return Table(names, columns)


def _named_by_user(names: list[str], body: Grid, options: Options) -> Table:
    used = np.flatnonzero((body.cells != "").any(axis=0))
    if len(used) == len(names):
        cells = body.cells[:, used]
    elif used[-1] < len(names) <= body.cells.shape[1]:
        cells = body.cells[:, : len(names)]
    else:
        raise OdtrError(
            f"It has {count(len(used), 'column')} of data, but names= lists {len(names)}. "
            "Give one name for each."
        )
    return Table(names, parse_columns(names, cells, body.lines, body.unit, body.sep, options))


def _numeric_columns(grid: Grid) -> np.ndarray:
    """Mark the columns that hold mostly numbers, judged below any title."""
    sample = grid.cells[:_SAMPLE_ROWS]
    numeric = []
    for column in sample[max(len(sample) // 3, 1) :].T:
        numbers = sum(map(is_number, column))
        numeric.append(numbers > 0 and numbers >= sum(map(is_word, column)))
    return np.array(numeric, dtype=bool)


def _is_heading(row: np.ndarray, numeric: np.ndarray) -> bool:
    """Say whether a row has words where the others have numbers."""
    cells = row[numeric]
    return not any(map(is_number, cells)) and sum(map(is_word, cells)) * 2 >= max(len(cells), 1)


def _title_rows(grid: Grid, numeric: np.ndarray) -> int:
    top = grid[:_SAMPLE_ROWS]
    filled = (top.cells != "").sum(axis=1)
    # A title that holds the separator has its own count of fields.
    usual = np.bincount(top.widths[len(top) // 3 :]).argmax()
    start = int(np.argmax(top.widths == usual))
    if not _is_heading(top.cells[start], numeric):
        start = 0
    width = filled[start:].max()
    for row in range(start, len(top) - 1):
        above_row_names = width == 2 and not top.cells[row, 0] and top.cells[row + 1, 0]
        sparse = filled[row] <= width // 2 and not above_row_names
        if not sparse:
            return row
        if filled[row] > 1 and not any(
            _is_heading(other, numeric) for other in top.cells[row + 1 :]
        ):
            return row
    return start


def _check_header(grid: Grid, numeric: np.ndarray) -> None:
    line = int(grid.lines[0])
    header = grid.cells[0, numeric]
    if any(map(is_number, header)) and not any(map(is_word, header)):
        raise OdtrError(
            f"{grid.describe(0)} looks like data, not column names. If there is no header, give "
            f"names=[...]. If this is the header, give skiprows={line - 1}."
        )
    if len(grid) < 3 or (grid.cells[1] == grid.cells[0]).all():
        return
    second = grid.cells[1]
    if _is_heading(second, numeric) and sum(map(is_word, second[numeric])) > 1:
        below = int(grid.lines[1]) - 1
        raise OdtrError(
            f"{grid.describe(1)} looks like a second header. Give skiprows={below} if it holds "
            f"the column names, skiprows={[*range(line - 1), below]} if {grid.unit} {line} does, "
            f"or skiprows={line - 1} if it is data."
        )


def _check_widths(header: Grid, body: Grid) -> None:
    """Refuse rows whose cells may have slid into the wrong columns."""
    named = np.flatnonzero(header.cells[0] != "")[-1] + 1
    short = body.widths < named
    long = (body.cells[:, header.widths[0] :] != "").any(axis=1)
    if not (short | long).any():
        return
    row = int(np.argmax(short | long))
    if long[row]:
        fix = f"Put quotes round any value that holds {body.sep!r}, or give the right sep=."
    else:
        fix = (
            "If the file is not cut short and its rows only leave out empty cells at their end, "
            f"give names=[...], skiprows={header.lines[0]}. Otherwise mend the line or give sep=."
        )
    raise OdtrError(
        f"{body.describe(row)} has {count(body.widths[row], 'field')}, but the header on line "
        f"{header.lines[0]} has {header.widths[0]}. {fix}"
    )


def _check_footer(body: Grid, numeric: np.ndarray) -> None:
    filled = body.cells != ""
    width = filled[:_SAMPLE_ROWS].sum(axis=1).max()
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


def _is_summary(body: Grid, row: int, numeric: np.ndarray) -> bool:
    cells, above = body.cells[row], body.cells[:row]
    first = np.flatnonzero(cells != "")[0]
    if _SUMMARY.fullmatch(cells[first]) and cells[first] not in above[:, first]:
        return True
    places = [place for place in np.flatnonzero(numeric) if is_number(cells[place])]
    sums = sum(_is_sum(cells[place], above[:, place]) for place in places)
    return sums > 0 and sums * 2 >= len(places)


def _is_sum(cell: str, column: np.ndarray) -> bool:
    # Adding up is slow, and an ordinary value seldom tops the sample as a total does.
    sample = [values[0] for values in map(possible_numbers, column[:_SAMPLE_ROWS]) if values]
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
