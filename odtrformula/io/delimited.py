"""Split CSV, TSV and their kin into a grid of cells."""

import csv
import io
import re
from array import array
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from functools import lru_cache
from itertools import chain, islice

import numpy as np

from odtrformula.errors import OdtrError, shorten, warn
from odtrformula.io.cells import is_number
from odtrformula.io.columns import RawTable, trim
from odtrformula.io.decoding import decode_file
from odtrformula.io.grid import Grid
from odtrformula.io.layout import to_table
from odtrformula.io.options import Options
from odtrformula.io.unpack import check_shape

_SEPARATORS = "\t;,|"
_SAMPLE_LINES = 200
_SHARED_CELLS = 2**17
_SEP_LINE = re.compile(r'"?sep=(.)"?[,;\t ]*', re.IGNORECASE)


# Gives a file's lines afresh at each call. A list of them can take many times the file's size.
Lines = Callable[[], Iterator[str]]


def read_delimited(content: bytes, options: Options, named_csv: bool = False) -> RawTable:
    """Read a text file with one row to a line."""
    with _fields_of_any_length():
        return to_table(_to_grid(content, options, named_csv), options)


@contextmanager
def _fields_of_any_length() -> Iterator[None]:
    usual = csv.field_size_limit(2**31 - 1)
    try:
        yield
    finally:
        csv.field_size_limit(usual)


def _to_grid(content: bytes, options: Options, named_csv: bool) -> Grid:
    # DOS programs end a file with Ctrl-Z.
    content = decode_file(content, options.encoding).lstrip("\ufeff").rstrip("\x1a").encode()
    sep, skipped = options.sep, options.skipped_lines()

    def text() -> io.TextIOWrapper:
        return io.TextIOWrapper(io.BytesIO(content), encoding="utf-8")

    def lines() -> Iterator[str]:
        for place, line in enumerate(text()):
            # Blanking, unlike removing, keeps the line numbers that errors quote.
            if place in skipped or (declared and not place):
                yield "\n"
            else:
                yield f"{line.strip()}\n" if sep == " " else line

    declared = _SEP_LINE.fullmatch(text().readline().rstrip("\n"))
    sep = sep or (declared[1] if declared else _detect_separator(lines(), named_csv))
    grid = _split(lines, sep)
    if options.names is None and _has_row_names(grid, lines):
        grid.cells[0], grid.widths[0] = np.roll(grid.cells[0], 1), grid.widths[1]
    return grid


def _detect_separator(lines: Iterable[str], named_csv: bool) -> str:
    sample = list(islice((line for line in lines if line.strip()), _SAMPLE_LINES))
    scores = {sep: _score(sample, sep) for sep in _SEPARATORS}
    best, second = sorted(scores, key=scores.__getitem__, reverse=True)[:2]
    if scores[best][0] * 2 < len(sample):
        rows, numbers = _score([line.strip() for line in sample], " ")
        if rows >= max(len(sample) - 1, 2) and numbers:
            return " "
        first = sample[0].strip()
        if rows * 2 > max(len(sample), 2) and " " in first and best not in first:
            doubt = (
                f"Lines such as {shorten(first)!r} could be one column, or several with spaces "
                "between them. Give sep=' ' for several, or sep=',' for one."
            )
            # The name settles it only for what could be one label, such as "full name".
            if not named_csv or first.count(" ") > 1:
                raise OdtrError(doubt)
            warn(f"{doubt} They were read as one.")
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


def _split(lines: Lines, sep: str) -> Grid:
    try:
        return _split_strictly(lines(), sep)
    except OdtrError as error:
        # Two habits break the standard harmlessly: padding after a quote, and \" for a quote.
        padding = re.compile(rf'" +(?={re.escape(sep)}|$)')
        for quote in ('\\"', '""'):
            mended = (padding.sub('"', line).replace('\\"', quote) for line in lines())
            try:
                return _split_strictly(mended, sep)
            except OdtrError:
                continue
        raise error from error.__cause__


def _split_strictly(lines: Iterable[str], sep: str) -> Grid:
    starts, widths = array("i"), array("i")
    # Repeated cells share one string, which is most of the saving in memory.
    tidy = lru_cache(_SHARED_CELLS)(trim)
    rows = _rows(lines, sep, starts, widths)
    fields = np.fromiter(map(tidy, chain.from_iterable(rows)), dtype=object)
    counts = np.asarray(widths)
    shape = len(counts), int(counts.max(initial=0))
    check_shape(*shape)
    if (counts == shape[1]).all():
        return Grid(fields.reshape(shape), np.asarray(starts), counts, sep)
    cells = np.full(shape, "", dtype=object)
    cells[np.arange(shape[1]) < counts[:, None]] = fields
    return Grid(cells, np.asarray(starts), counts, sep)


def _rows(lines: Iterable[str], sep: str, starts: array, widths: array) -> Iterator[list[str]]:
    """Yield each row's fields, noting its first line in `starts` and its length in `widths`."""
    spanned: list[str] = []

    def noted() -> Iterator[str]:
        for line in lines:
            spanned.append(line)
            yield line

    reader = csv.reader(noted(), delimiter=sep, skipinitialspace=True, strict=True)
    swallowed, done = [], 0
    try:
        for row in reader:
            if row:
                starts.append(done + 1)
                widths.append(len(row))
                joined = len(spanned) > 1 and len(row) > 2
                if joined and all(line.count(sep) == len(row) - 1 for line in spanned):
                    swallowed.append(f"{done + 1:,} to {reader.line_num:,}")
                yield row
            done = reader.line_num
            spanned.clear()
    except csv.Error as error:
        raise OdtrError(
            f"Line {done + 1:,} ({shorten(spanned[0].strip(), 60)!r}) has a quotation mark that "
            f"does not close where a value ends ({error}). If the file is not cut short, mend the "
            f"line, leave it out with skiprows=[{done}], or give the right sep=."
        ) from error
    if swallowed:
        warn(
            f"Lines {swallowed[0]} look like whole rows, but quotation marks join them into one. "
            "If the marks are strays, remove them from the file."
        )


def _has_row_names(grid: Grid, lines: Lines) -> bool:
    """Know R's write.table, whose header has no field above the row names."""
    if len(grid) < 2 or grid.widths[0] < 2 or (grid.widths[1:] != grid.widths[0] + 1).any():
        return False
    first = grid.cells[1:, 0].tolist()
    if not (grid.cells[1:, -1] != "").any() or len(set(first)) < len(first):
        return False
    # A header that forgot a name looks the same, so ask for R's quotes or R's numbering.
    quoted = np.fromiter((line.startswith('"') for line in lines()), bool)[grid.lines - 1].all()
    return bool(quoted) or first == [str(row + 1) for row in range(len(first))]
