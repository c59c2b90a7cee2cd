"""Read one sheet of an Excel workbook."""

import io
import re
import zipfile
from pathlib import PurePosixPath
from typing import Any
from xml.etree import ElementTree

import numpy as np

from odtrformula.data.files.cells import numeral
from odtrformula.data.files.columns import Table, trim
from odtrformula.data.files.grid import Grid
from odtrformula.data.files.layout import to_table
from odtrformula.data.files.options import Options
from odtrformula.data.files.unpack import check_shape, check_size, damage_reported
from odtrformula.errors import OdtrError, import_extra

_FILLED_CELL = re.compile(rb'<(?:\w+:)?c\b[^>]*?\br="([A-Z]{1,3})(\d+)"[^>]*(?<!/)>')
_FORMULA_WITHOUT_RESULT = re.compile(
    rb'<c\b(?![^>]*t="str")[^>]*?\br="(\w+)"[^>]*><f\b[^>]*(?:/>|>[^<]*</f>)(?:<v ?/>|<v></v>)?</c>'
)


def read_excel(content: bytes, options: Options) -> Table:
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
            _check_extent(parts.get(name, b""))
            return book.get_sheet_by_name(name)

        filled = {
            sheet.name: load(sheet.name)
            for sheet in book.sheets_metadata
            if options.sheet_name is None
            and sheet.typ == calamine.SheetTypeEnum.WorkSheet
            and sheet.visible == calamine.SheetVisibleEnum.Visible
        }
        likely = [name for name, sheet in filled.items() if sheet.height]
        name = options.choose(book.sheet_names, likely, "sheet")
        _check_formulas(parts.get(name, b""))
        grid = _to_grid(filled[name] if filled else load(name))
    skipped = options.skipped_lines()
    kept = np.array([line - 1 not in skipped for line in grid.lines.tolist()], dtype=bool)
    return to_table(grid[kept], options)


def _is_encrypted(content: bytes) -> bool:
    return "EncryptedPackage".encode("utf-16-le") in content


def _sheet_parts(content: bytes) -> dict[str, bytes]:
    """Get each sheet's XML, for the two things that the library does not check."""
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        check_size(sum(member.file_size for member in archive.infolist()))
        if "xl/workbook.xml" not in archive.namelist():
            raise OdtrError(
                "It is a Word, PowerPoint, xlsb or other zipped file. Save the table as xlsx."
            )
        links = ElementTree.fromstring(archive.read("xl/_rels/workbook.xml.rels"))
        targets = {link.get("Id"): link.get("Target", "") for link in links}
        parts = {}
        for sheet in ElementTree.fromstring(archive.read("xl/workbook.xml")).iterfind(
            ".//{*}sheet"
        ):
            link = next(value for key, value in sheet.attrib.items() if key.endswith("}id"))
            path = PurePosixPath("/xl") / targets[link]
            parts[sheet.attrib["name"]] = archive.read(str(path).lstrip("/"))
        return parts


def _check_extent(xml: bytes) -> None:
    """Refuse a far-flung cell, since the library allocates the whole rectangle up to it."""
    rows, letters = 0, set()
    for cell in _FILLED_CELL.finditer(xml):
        letters.add(cell[1])
        rows = max(rows, int(cell[2]))
    columns = 0
    for letter in max(letters, key=lambda name: (len(name), name), default=b""):
        columns = columns * 26 + letter - ord("A") + 1
    check_shape(rows, columns)


def _check_formulas(xml: bytes) -> None:
    """Refuse a formula with no stored result, which would be read as missing."""
    if b"<f" in xml and (cell := _FORMULA_WITHOUT_RESULT.search(xml)):
        raise OdtrError(
            f"Cell {cell[1].decode()} holds a formula that has never been calculated. "
            "Open the file in a spreadsheet program and save it."
        )


def _to_grid(sheet: Any) -> Grid:
    if not sheet.height:
        raise OdtrError(f"Sheet {sheet.name!r} is empty. Choose another with sheet_name=.")
    cells = np.array([[_spell(cell) for cell in row] for row in sheet.to_python()], dtype=object)
    top, left = sheet.start
    for (first, column), (last, last_column) in sheet.merged_cell_ranges or ():
        # A cell merged down a column shows its value on every row, but stores it on one.
        inside = 0 <= first - top < len(cells) and 0 <= column - left < cells.shape[1]
        if inside and column == last_column:
            rows = cells[first - top : last - top + 1, column - left]
            rows.fill(rows[0])
    lines = np.arange(len(cells)) + top + 1
    return Grid(cells, lines, np.full(len(cells), cells.shape[1]))


def _spell(cell: object) -> str:
    if isinstance(cell, int | float) and not isinstance(cell, bool):
        return numeral(cell)
    return trim(str(cell))
