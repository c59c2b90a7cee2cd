"""The cells of a text file or sheet, before any is known to be a name or a value."""

from dataclasses import dataclass

import numpy as np

from odtrformula.errors import shorten, show

# Enough rows to tell a table's shape and which columns hold numbers.
SAMPLE_ROWS = 200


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
        if isinstance(rows, np.ndarray) and rows.any() and rows[: rows.sum()].all():
            # A mask copies every cell, and a slice none.
            rows = slice(rows.sum())
        return Grid(self.cells[rows], self.lines[rows], self.widths[rows], self.sep)

    @property
    def unit(self) -> str:
        """What the user calls a row of this file."""
        return "line" if self.sep else "row"

    def describe(self, row: int) -> str:
        """Point to a row, and quote its start."""
        filled = [shorten(str(cell), 40) for cell in self.cells[row] if cell]
        return f"{self.unit.capitalize()} {self.lines[row]:,} ({show(filled, 4)})"
