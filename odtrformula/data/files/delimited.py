"""Split CSV, TSV and their kin into a grid of cells."""

import csv
import re
import warnings
from collections import Counter
from itertools import islice

import numpy as np

from odtrformula.data.files.cells import is_number
from odtrformula.data.files.columns import Table, trim
from odtrformula.data.files.decoding import decode_file
from odtrformula.data.files.grid import Grid
from odtrformula.data.files.layout import to_table
from odtrformula.data.files.options import Options
from odtrformula.data.files.unpack import check_shape
from odtrformula.errors import OdtrError, OdtrWarning, shorten

_SEPARATORS = "\t;,|"
_SAMPLE_LINES = 200
_SEP_LINE = re.compile(r'"?sep=(.)"?[,;\t ]*', re.IGNORECASE)


def read_delimited(content: bytes, options: Options) -> Table:
    """Read a text file with one row to a line."""
    # DOS programs end a file with Ctrl-Z.
    text = decode_file(content, options.encoding).lstrip("\ufeff").rstrip("\x1a")
    lines = text.replace("\r\n", "\n").replace("\r", "\n").split("\n")
    del text
    sep = options.sep
    if declared := _SEP_LINE.fullmatch(lines[0]):
        sep, lines[0] = sep or declared[1], ""
    # Blanking, unlike removing, keeps the line numbers that errors quote.
    skipped = options.skipped_lines()
    lines = ["\n" if place in skipped else f"{line}\n" for place, line in enumerate(lines)]
    sep = sep or _detect_separator(lines)
    if sep == " ":
        lines = [f"{line.strip()}\n" for line in lines]
    grid = _split(lines, sep)
    if options.names is None and _has_row_names(grid, lines):
        grid.cells[0], grid.widths[0] = np.roll(grid.cells[0], 1), grid.widths[1]
    return to_table(grid, options)


def _detect_separator(lines: list[str]) -> str:
    sample = list(islice((line for line in lines if line.strip()), _SAMPLE_LINES))
    scores = {sep: _score(sample, sep) for sep in _SEPARATORS}
    best, second = sorted(scores, key=scores.__getitem__, reverse=True)[:2]
    if scores[best][0] * 2 < len(sample):
        rows, numbers = _score([line.strip() for line in sample], " ")
        if rows >= max(len(sample) - 1, 2) and numbers:
            return " "
    if not scores[best][0]:
        return ","
    if scores[best] == scores[second]:
        raise OdtrError(
            f"Its lines, such as {shorten(sample[0].strip())!r}, split equally well at {best!r} "
            f"and at {second!r}. Give sep={best!r} or sep={second!r}."
        )
    return best


def _score(sample: list[str], sep: str) -> tuple[int, float]:
    """Count the rows that split into the usual number of fields; give their share of numbers."""
    try:
        rows = [row for row in csv.reader(sample, delimiter=sep, skipinitialspace=True) if row]
    except csv.Error:
        return 0, 0
    widths = Counter(len(row) for row in rows if len(row) > 1)
    if not widths:
        return 0, 0
    width, regular = max(widths.items(), key=lambda item: item[::-1])
    cells = [cell.strip() for row in rows if len(row) == width for cell in row]
    # Splitting at a decimal comma leaves the true separator inside the cells.
    if sep == "," and any(all(other in line for line in sample[-regular:]) for other in "\t;"):
        unquoted = re.sub(r'"[^"]*"', "", "".join(sample))
        if not re.search(r"\D,|,\D", unquoted.partition("\n")[2]):
            return 1, 0
    return regular, sum(map(is_number, cells)) / len(cells)


def _split(lines: list[str], sep: str) -> Grid:
    try:
        return _split_strictly(lines, sep)
    except OdtrError as error:
        # Two habits break the standard harmlessly: padding after a quote, and \" for a quote.
        padding = re.compile(rf'" +(?={re.escape(sep)}|$)')
        mended = [padding.sub('"', line) for line in lines]
        for attempt in (mended, [line.replace('\\"', '""') for line in mended]):
            try:
                return _split_strictly(attempt, sep)
            except OdtrError:
                continue
        raise error from error.__cause__


def _split_strictly(lines: list[str], sep: str) -> Grid:
    reader = csv.reader(lines, delimiter=sep, skipinitialspace=True, strict=True)
    fields: list[str] = []
    starts, widths, swallowed, done = [], [], [], 0
    try:
        for row in reader:
            if row:
                fields += row
                starts.append(done + 1)
                widths.append(len(row))
                if reader.line_num > done + 1 and len(row) > 2:
                    spanned = lines[done : reader.line_num]
                    if all(line.count(sep) == len(row) - 1 for line in spanned):
                        swallowed.append(f"{done + 1:,} to {reader.line_num:,}")
            done = reader.line_num
    except csv.Error as error:
        raise OdtrError(
            f"Line {done + 1:,} ({shorten(lines[done].strip(), 60)!r}) has a quotation mark that "
            f"does not close where a value ends ({error}). If the file is not cut short, mend the "
            f"line, leave it out with skiprows=[{done}], or give the right sep=."
        ) from error
    if swallowed:
        warnings.warn(
            f"Lines {swallowed[0]} look like whole rows, but quotation marks join them into one. "
            "If the marks are strays, remove them from the file.",
            OdtrWarning,
            stacklevel=5,
        )
    counts = np.array(widths, dtype=int)
    shape = len(counts), max(widths, default=0)
    check_shape(*shape)
    cells = np.full(shape, "", dtype=object)
    clean = trim if not all(map(str.isascii, lines)) else str.strip
    cells[np.arange(shape[1]) < counts[:, None]] = np.fromiter(map(clean, fields), dtype=object)
    return Grid(cells, np.array(starts, dtype=int), counts, sep)


def _has_row_names(grid: Grid, lines: list[str]) -> bool:
    """Know R's write.table, whose header has no field above the row names."""
    if len(grid) < 2 or grid.widths[0] < 2 or (grid.widths[1:] != grid.widths[0] + 1).any():
        return False
    first = grid.cells[1:, 0].tolist()
    if not (grid.cells[1:, -1] != "").any() or len(set(first)) < len(first):
        return False
    # A header that forgot a name looks the same, so ask for R's quotes or R's numbering.
    quoted = all(lines[line - 1].startswith('"') for line in grid.lines)
    return quoted or first == [str(row + 1) for row in range(len(first))]
