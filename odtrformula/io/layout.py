"""Find the table in a grid of cells: its header, its rows, and what surrounds them."""

from numbers import Integral

import numpy as np

from odtrformula.errors import OdtrError, count
from odtrformula.io.cells import (
    MISSING,
    is_number,
    is_word,
    parse_columns,
)
from odtrformula.io.columns import RawTable, check_unique, tidy_name
from odtrformula.io.footers import check_footer
from odtrformula.io.grid import SAMPLE_ROWS, Grid
from odtrformula.io.options import Options


def to_table(grid: Grid, options: Options) -> RawTable:
    """Read the one table that a grid holds."""
    grid = grid[(grid.cells != "").any(axis=1)]
    grid = grid[: max(len(grid) - (options.skipfooter or 0), 0)]
    if len(grid) < (2 if options.names is None else 1):
        raise OdtrError("It has no rows of data. Check that it was saved whole.")
    numeric = _numeric_columns(grid)
    if options.names is None:
        # A count of lines says where the header is; a list only takes lines out.
        if not isinstance(options.skiprows, Integral):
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
        check_footer(body, numeric)
    if options.names is None:
        _check_widths(grid[:1], body)
        return _named_by_header(header, body, int(grid.lines[0]), options)
    return _named_by_user(list(options.names), body, options)


def _named_by_header(header: np.ndarray, body: Grid, line: int, options: Options) -> RawTable:
    used = (header != "") | (body.cells != "").any(axis=0)
    header, cells = header[used], [body.cells[:, place] for place in np.flatnonzero(used)]
    names = [tidy_name(str(name), place) for place, name in enumerate(header)]
    check_unique(names, f"names=[...], skiprows={line}")
    columns = parse_columns(names, cells, body.lines, body.unit, body.sep, options)
    if not header[0] and len(names) > 1 and columns[0].is_unique and not columns[0].hasnans:
        return RawTable(names[1:], columns[1:], row_names=columns[0])
    return RawTable(names, columns)


def _named_by_user(names: list[str], body: Grid, options: Options) -> RawTable:
    used = np.flatnonzero((body.cells != "").any(axis=0))
    if len(used) != len(names) and used[-1] < len(names) <= body.cells.shape[1]:
        used = np.arange(len(names))
    if len(used) != len(names):
        raise OdtrError(
            f"It has {count(len(used), 'column')} of data, but names= lists {len(names)}. "
            "Give one name for each."
        )
    cells = [body.cells[:, place] for place in used]
    return RawTable(names, parse_columns(names, cells, body.lines, body.unit, body.sep, options))


def _numeric_columns(grid: Grid) -> np.ndarray:
    """Mark the columns that hold mostly numbers, judged below any title."""
    sample = grid.cells[:SAMPLE_ROWS]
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
    top = grid[:SAMPLE_ROWS]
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
            below_is_better = filled[row] < filled[row + 1] and not _is_heading(
                top.cells[row], numeric
            )
            return row + int(below_is_better and _is_heading(top.cells[row + 1], numeric))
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
    if _is_second_header(grid.cells[1], numeric):
        below = int(grid.lines[1]) - 1
        raise OdtrError(
            f"{grid.describe(1)} looks like a second header. Give skiprows={below} if it holds "
            f"the column names, skiprows=[{below}] if {grid.unit} {line} does, "
            f"or skiprows={line - 1} if it is data."
        )


def _is_second_header(row: np.ndarray, numeric: np.ndarray) -> bool:
    """Know a row of names, units or dashes, from one person's stray words."""
    if any(map(is_number, row[numeric])):
        return False
    if _is_heading(row, numeric) and sum(map(is_word, row[numeric])) > 1:
        return True
    only_above_numbers = all(not cell.strip("-=:") for cell in row[~numeric])
    return only_above_numbers and any(
        cell and cell not in MISSING and not any(map(str.isdigit, cell)) for cell in row
    )


def _check_widths(header: Grid, body: Grid) -> None:
    """Refuse rows whose cells may have slid into the wrong columns."""
    named = np.flatnonzero(header.cells[0] != "")[-1] + 1
    short = body.widths < named
    long = (body.cells[:, header.widths[0] :] != "").any(axis=1)
    # A stray separator in a row whose last cell is empty shows only in the count of fields.
    long |= body.widths > max(header.widths[0], np.bincount(body.widths).argmax())
    if not (short | long).any():
        return
    row = int(np.argmax(short | long))
    if long[row]:
        fix = (
            f"Put quotes round any value that holds {body.sep!r}, leave the line out with "
            f"skiprows=[{body.lines[row] - 1}], or give the right sep=."
        )
    else:
        fix = (
            "If the file is not cut short and its rows only leave out empty cells at their end, "
            f"give names=[...], skiprows={header.lines[0]}. Otherwise mend the line or give sep=."
        )
    raise OdtrError(
        f"{body.describe(row)} has {count(body.widths[row], 'field')}, but the header on line "
        f"{header.lines[0]} has {header.widths[0]}. {fix}"
    )
