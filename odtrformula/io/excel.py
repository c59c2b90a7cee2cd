"""Read one sheet of an Excel workbook."""

import io
import posixpath
import re
import zipfile
from datetime import date, datetime, time, timedelta
from typing import Any
from xml.etree import ElementTree

import numpy as np

from odtrformula.errors import OdtrError, import_extra
from odtrformula.io.cells import duration, numeral
from odtrformula.io.columns import RawTable, trim
from odtrformula.io.grid import Grid
from odtrformula.io.layout import to_table
from odtrformula.io.options import Options
from odtrformula.io.unpack import check_shape, check_size, damage_reported

_FILLED_CELL = re.compile(rb'<(?:\w+:)?c\b[^>]*?\br="([A-Z]{1,3})(\d+)"[^>]*(?<!/)>')
_NEGATIVE_CELL = re.compile(
    _FILLED_CELL.pattern + rb"(?:<(?:\w+:)?f\b[^>]*(?:/>|>[^<]*</[^>]*>))?<(?:\w+:)?v>(-[^<]+)<"
)
# The library takes 32 bytes for each cell of a sheet's rectangle, so these take 1 GiB.
MAX_EMPTY_CELLS = 2**25
# Day 0 of Excel's two calendars.
_ORIGINS = {1900: datetime(1899, 12, 31), 1904: datetime(1904, 1, 1)}
_FORMULA_WITHOUT_RESULT = re.compile(
    rb'<c\b(?![^>]*t="str")[^>]*?\br="(\w+)"[^>]*><f\b[^>]*(?:/>|>[^<]*</f>)(?:<v ?/>|<v></v>)?</c>'
)


def read_excel(content: bytes, options: Options) -> RawTable:
    """Read the sheet that the user names, or the only visible one with anything on it."""
    calamine = import_extra("python_calamine", "report", "Reading an Excel file")
    with damage_reported("Excel"):
        parts = _sheet_parts(content) if content.startswith(b"PK") else {}
        try:
            book = calamine.CalamineWorkbook.from_filelike(io.BytesIO(content))
        except calamine.CalamineError as error:
            if isinstance(error, calamine.PasswordError) or _is_encrypted(content):
                raise OdtrError("It has a password. Save a copy without one.") from error
            raise

        def load(name: str) -> Any:
            _check_extent(name, parts.get(name, b""))
            return book.get_sheet_by_name(name)

        likely = [
            sheet.name
            for sheet in book.sheets_metadata
            if options.sheet_name is None
            and sheet.typ == calamine.SheetTypeEnum.WorkSheet
            and sheet.visible == calamine.SheetVisibleEnum.Visible
        ]
        if len(likely) > 1:
            # No sheet is kept, as each may be large.
            likely = [name for name in likely if load(name).height]
        name = options.choose(book.sheet_names, likely, "sheet")
        _check_formulas(parts.get(name, b""))
        grid = _to_grid(load(name), parts.get(name, b""))
    skipped = options.skipped_lines()
    kept = np.array([line - 1 not in skipped for line in grid.lines.tolist()], dtype=bool)
    return to_table(grid[kept], options)


def _is_encrypted(content: bytes) -> bool:
    return "EncryptedPackage".encode("utf-16-le") in content


def _sheet_parts(content: bytes) -> dict[str, bytes]:
    """Get each sheet's XML, for the things that the library does not check."""
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        check_size(sum(member.file_size for member in archive.infolist()))
        names = {name.lower().replace("\\", "/"): name for name in archive.namelist()}

        def read(path: str) -> bytes:
            return archive.read(names[path.lower()])

        def links(part: str) -> list[tuple[dict[str, str], str]]:
            folder, name = posixpath.split(part)
            found = ElementTree.fromstring(read(posixpath.join(folder, "_rels", f"{name}.rels")))
            paths = (posixpath.join("/", folder, link.get("Target", "")) for link in found)
            return [
                (link.attrib, posixpath.normpath(path).lstrip("/"))
                for link, path in zip(found, paths, strict=True)
            ]

        main = "xl/workbook.xml"
        if main not in names and "_rels/.rels" in names:
            mains = (path for link, path in links("") if link["Type"].endswith("/officeDocument"))
            main = next(mains, main)
        root = (
            ElementTree.fromstring(read(main))
            if main.endswith(".xml") and main.lower() in names
            else None
        )
        if root is None or not root.tag.endswith("workbook"):
            raise OdtrError(
                "It is a Word, PowerPoint, xlsb or other zipped file. Save the table as xlsx."
            )
        targets = {link["Id"]: path for link, path in links(main)}
        parts = {}
        for sheet in root.iterfind(".//{*}sheet"):
            link = next(value for key, value in sheet.attrib.items() if key.endswith("}id"))
            parts[sheet.attrib["name"]] = read(targets[link])
        return parts


def _column_number(letters: bytes) -> int:
    return sum((letter - ord("A") + 1) * 26**power for power, letter in enumerate(letters[::-1]))


def _check_extent(name: str, xml: bytes) -> None:
    """Refuse a far-flung cell, since the library allocates the whole rectangle up to it."""
    filled, last_rows = 0, {}
    for cell in _FILLED_CELL.finditer(xml):
        filled += 1
        last_rows[cell[1]] = int(cell[2])
    if not filled:
        return
    lowest, rightmost = (
        max(last_rows, key=last_rows.__getitem__),
        max(last_rows, key=_column_number),
    )
    rows, columns = last_rows[lowest], _column_number(rightmost)
    if rows * columns > max(MAX_EMPTY_CELLS, 10 * filled):
        ends = dict.fromkeys(f"{each.decode()}{last_rows[each]}" for each in (lowest, rightmost))
        raise OdtrError(
            f"Sheet {name!r} spans {rows:,} rows and {columns:,} columns, nearly all empty, which "
            f"is over the limit. It reaches to {' and '.join(ends)}, which may hold only a space. "
            "Delete the rows and columns beyond the table, or choose another with sheet_name=."
        )
    check_shape(rows, columns)


def _check_formulas(xml: bytes) -> None:
    """Refuse a formula with no stored result, which would be read as missing."""
    if b"<f" in xml and (cell := _FORMULA_WITHOUT_RESULT.search(xml)):
        raise OdtrError(
            f"Cell {cell[1].decode()} holds a formula that has never been calculated. "
            "Open the file in a spreadsheet program and save it."
        )


def _to_grid(sheet: Any, xml: bytes) -> Grid:
    if not sheet.height:
        raise OdtrError(f"Sheet {sheet.name!r} is empty. Choose another with sheet_name=.")
    left = sheet.start[1]
    rows = {
        line: np.array(row, dtype=object)
        for line, row in enumerate(sheet.iter_rows(), 1)
        if row.count("") < len(row)
    }
    if b"v>-" in xml:
        for cell in _NEGATIVE_CELL.finditer(xml):
            row, place = rows.get(int(cell[2])), _column_number(cell[1]) - 1 - left
            # The library turns minus one hour into 23:00.
            if row is not None and isinstance(row[place], time):
                row[place] = timedelta(milliseconds=round(float(cell[3]) * 86_400_000))
    lines = np.array(list(rows), dtype=int)
    cells = np.array([rows.pop(line) for line in lines], dtype=object).reshape(-1, sheet.width)
    for place in np.flatnonzero((cells != "").any(axis=0)):
        column = cells[:, place]
        timed = any(isinstance(cell, time | timedelta) for cell in column)
        column[:] = [_spell(cell, timed) for cell in column]
    for (first, place), (last, last_place) in sheet.merged_cell_ranges or ():
        # A cell merged down a column shows its value on every row, but stores it on one.
        start, stop = np.searchsorted(lines, [first + 1, last + 2])
        inside = start < stop and lines[start] == first + 1 and 0 <= place - left < sheet.width
        if inside and place == last_place:
            cells[start:stop, place - left].fill(cells[start, place - left])
    return Grid(cells, lines, np.full(len(cells), sheet.width))


def _spell(cell: object, among_times: bool) -> str:
    if isinstance(cell, int | float) and not isinstance(cell, bool):
        return numeral(cell)
    # Under a format such as h:mm, the library gives 30 hours as 06:00 on the calendar's first day.
    # From the end of February 1900, a day that Excel invents makes the count unsure.
    if among_times and isinstance(cell, date) and cell.year in _ORIGINS:
        elapsed = datetime.fromisoformat(cell.isoformat()) - _ORIGINS[cell.year]
        cell = elapsed if elapsed.days < 59 else cell
    return duration(cell) if isinstance(cell, timedelta) else trim(str(cell))
