"""A finished table, and the formats that it can be written in.

Every table that the package shows is a `PublicationTable`, and this module alone renders them.
"""

import csv
import io
import textwrap
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd

from odtrformula.core.atomic import PathLike, replacing, write_text
from odtrformula.errors import OdtrError, import_extra, show
from odtrformula.reporting.escaping import for_csv, for_html, for_latex, for_markdown, one_line

_WRITERS = {
    ".md": "to_markdown",
    ".tex": "to_latex",
    ".html": "to_html",
    ".csv": "to_csv",
    ".xlsx": "to_excel",
}
_MINUS = "\N{MINUS SIGN}"
WIDTH = 100  # characters in a line of printed notes
_NARROWEST = 3  # characters in a column, as Markdown's line of dashes needs
_WIDEST_IN_EXCEL = 60
# Notebooks differ in how they style a table, and some put its caption beneath it. No colour is set,
# so that dark themes work.
_NOTEBOOK_STYLE = (
    "<style>.odtr table{border-collapse:collapse;margin:.8em 0}"
    ".odtr caption{caption-side:top;text-align:left;font-weight:bold;color:inherit;padding:.3em 0}"
    ".odtr th,.odtr td{padding:.25em .7em}.odtr thead{border-bottom:1px solid}"
    '.odtr td[style$="right"]{white-space:nowrap}'
    ".odtr .note{font-size:90%;margin:.3em 0}</style>"
)

Escape = Callable[[str], str]  # makes a cell safe for one format


def writer_for(path: PathLike) -> str:
    """Return the name of the method that writes the format of this file's ending."""
    if (suffix := Path(path).suffix.lower()) not in _WRITERS:
        raise OdtrError(f"{str(path)!r} names no table format. End it in one of {show(_WRITERS)}.")
    return _WRITERS[suffix]


@dataclass(frozen=True, repr=False)
class PublicationTable:
    """Rounded figures, ready for a paper. Each `to_` method returns its text, or writes a file."""

    _title: str
    _header: list[str]
    _rows: list[list[str]]
    _is_figure: list[bool]  # by column; the others hold users' text
    _notes: list[str]

    def _cells(self, text: Escape, figure: Escape) -> list[list[str]]:
        """Return the header and then the rows, with each kind of cell escaped in its own way."""
        escapes = [figure if is_figure else text for is_figure in self._is_figure]
        rows = [[text(name) for name in self._header]]
        for row in self._rows:
            rows.append([escape(cell) for escape, cell in zip(escapes, row, strict=True)])
        return rows

    def _padded(self, text: Escape) -> list[tuple[str, ...]]:
        """Return the cells padded to their columns' widths, with figures aligned on the right."""
        unpadded, columns = zip(*self._cells(text, str), strict=True), []
        for column, is_figure in zip(unpadded, self._is_figure, strict=True):
            pad, width = str.rjust if is_figure else str.ljust, max(_NARROWEST, *map(len, column))
            columns.append([pad(cell, width) for cell in column])
        return list(zip(*columns, strict=True))

    def __repr__(self) -> str:
        notes = [textwrap.fill(one_line(note), WIDTH) for note in self._notes]
        return "\n".join([one_line(self._title), "", *text_rows(self), "", *notes]).rstrip()

    def _repr_html_(self) -> str:
        return for_notebook(self._html())

    def to_pandas(self) -> pd.DataFrame:
        """The cells, as text.

        Returns
        -------
        DataFrame

        Examples
        --------
        >>> fit.table().to_pandas()["Rule"].tolist()
        ['learned', 'tree', 'all (everyone gets A = 1)', 'none (everyone gets A = 0)']
        """
        return pd.DataFrame(self._rows, columns=self._header)

    def save(self, path: PathLike) -> None:
        """Write the format that the name ends in: .md, .tex, .html, .csv or .xlsx.

        Parameters
        ----------
        path : str or path-like
            Where to write it.

        Examples
        --------
        >>> fit.table().save("values.tex")
        """
        getattr(self, writer_for(path))(path)

    def to_markdown(self, path: PathLike | None = None) -> str | None:
        """A pipe table.

        Parameters
        ----------
        path : str or path-like, optional
            Where to write it. Without one, the text is returned.

        Returns
        -------
        str or None

        Examples
        --------
        >>> fit.table().to_markdown().splitlines()[0]
        '**Value of each rule: probability of Y (higher is better)**'
        """
        header, *rows = self._padded(for_markdown)
        rule = [
            "-" * (len(name) - 1) + (":" if is_figure else "-")
            for name, is_figure in zip(header, self._is_figure, strict=True)
        ]
        table = "\n".join(f"| {' | '.join(row)} |" for row in [header, rule, *rows])
        blocks = [f"**{for_markdown(self._title)}**", table, *map(for_markdown, self._notes)]
        return _deliver("\n\n".join(blocks) + "\n", path)

    def to_latex(self, path: PathLike | None = None) -> str | None:
        """A `table` environment that needs no packages.

        Parameters
        ----------
        path : str or path-like, optional
            Where to write it. Without one, the text is returned.

        Returns
        -------
        str or None

        Examples
        --------
        >>> "tabular" in fit.table().to_latex()
        True
        """
        cells = self._cells(for_latex, lambda cell: for_latex(cell).replace("{-}", "$-$"))
        header, *rows = (" & ".join(row) + r" \\" for row in cells)
        sides = "".join("r" if is_figure else "l" for is_figure in self._is_figure)
        lines = [
            r"\begin{table}[htb]",
            r"\centering",
            rf"\caption{{{for_latex(self._title)}}}",
            rf"\begin{{tabular}}{{{sides}}}",
            *(r"\hline", header, r"\hline", *rows, r"\hline"),
            r"\end{tabular}",
            rf"\par\smallskip\raggedright\footnotesize {for_latex(' '.join(self._notes))}",
            r"\end{table}",
        ]
        return _deliver("\n".join(lines) + "\n", path)

    def _html(self) -> str:
        """Render the table with its caption and notes, and with true minus signs in its figures."""
        rows = html_rows(self, for_html, lambda cell: for_html(cell).replace("-", _MINUS))
        header, *body = (f"{row}\n" for row in rows)
        notes = "".join(f'<p class="note">{for_html(note)}</p>\n' for note in self._notes)
        return (
            f"<table>\n<caption>{for_html(self._title)}</caption>\n<thead>{header}</thead>\n"
            f"<tbody>{''.join(body)}</tbody>\n</table>\n{notes}"
        )

    def to_html(self, path: PathLike | None = None) -> str | None:
        """A fragment in plain ASCII, which reads the same in a page of any encoding.

        Parameters
        ----------
        path : str or path-like, optional
            Where to write it. Without one, the text is returned.

        Returns
        -------
        str or None

        Examples
        --------
        >>> fit.table().to_html("values.html")
        """
        return _deliver(self._html().encode("ascii", "xmlcharrefreplace").decode(), path)

    def to_csv(self, path: PathLike | None = None) -> str | None:
        """The cells alone. Text that a spreadsheet would run as a formula gains an apostrophe.

        Parameters
        ----------
        path : str or path-like, optional
            Where to write it. Without one, the text is returned.

        Returns
        -------
        str or None

        Examples
        --------
        >>> fit.table().to_csv().splitlines()[0]
        '"Rule","Value (95% CI)","Estimand"'
        """
        text = io.StringIO()
        rows = self._cells(for_csv, lambda cell: cell.replace("-", _MINUS))
        # Quoting everything protects cells from a spreadsheet that splits at semicolons too.
        csv.writer(text, quoting=csv.QUOTE_ALL).writerows(rows)
        return _deliver(text.getvalue(), path, "utf-8-sig")  # Excel needs the byte-order mark

    def to_excel(self, path: PathLike) -> None:
        """One sheet, in which every cell is text.

        Parameters
        ----------
        path : str or path-like
            Where to write it.

        Examples
        --------
        >>> fit.table().to_excel("values.xlsx")
        """
        xlsxwriter = import_extra("xlsxwriter", "report", "Writing Excel")
        rows, content = self._cells(one_line, str), io.BytesIO()
        with xlsxwriter.Workbook(content, {"in_memory": True}) as book:
            sheet = book.add_worksheet("Table")
            for at, column in enumerate(zip(*rows, strict=True)):
                sheet.set_column(at, at, min(max(map(len, column)) + 2, _WIDEST_IN_EXCEL))
                style = {"num_format": "@", "align": "right" if self._is_figure[at] else "left"}
                head, body = book.add_format({**style, "bold": True}), book.add_format(style)
                for line, cell in enumerate(column):
                    _write_text_cell(sheet, line, at, cell, body if line else head)
            for line, note in enumerate([self._title, *self._notes], len(rows) + 1):
                _write_text_cell(sheet, line, 0, one_line(note), None)
        with replacing(path) as draft:
            draft.write_bytes(content.getvalue())


def _write_text_cell(sheet: Any, row: int, column: int, text: str, style: Any) -> None:
    # XlsxWriter takes text in <r> tags for its own markup, and writes it unescaped.
    sheet.write_string(row, column, f"{text} " if text.endswith("</r>") else text, style)


def _deliver(text: str, path: PathLike | None, encoding: str = "utf-8") -> str | None:
    """Write the text to `path`, or return it if there is no path."""
    if path is None:
        return text
    write_text(path, text, encoding)
    return None


def text_rows(table: PublicationTable) -> list[str]:
    """Render the header and each row as a line of aligned text."""
    return ["  ".join(row).rstrip() for row in table._padded(one_line)]


def html_rows(table: PublicationTable, text: Escape, figure: Escape) -> list[str]:
    """Render the header and each row as a `tr` element."""
    sides, rows = ["right" if is_figure else "left" for is_figure in table._is_figure], []
    for at, row in enumerate(table._cells(text, figure)):
        tag, pairs = "td" if at else "th", zip(row, sides, strict=True)
        cells = (f'<{tag} style="text-align:{side}">{cell}</{tag}>' for cell, side in pairs)
        rows.append(f"<tr>{''.join(cells)}</tr>")
    return rows


def for_notebook(html: str) -> str:
    """Wrap HTML for a notebook, which must not typeset a label's dollar signs as mathematics."""
    return f'<div class="odtr tex2jax_ignore mathjax_ignore">{_NOTEBOOK_STYLE}{html}</div>'


def from_rows(
    title: str, header: list[str], rows: list[list[str]], n_text: int, *notes: str
) -> PublicationTable:
    """Make a table whose first `n_text` columns hold text, and whose others hold figures."""
    is_figure = [at >= n_text for at in range(len(header))]
    return PublicationTable(title, header, rows, is_figure, list(notes))


def from_records(
    title: str, records: list[dict[str, str]], text_columns: Collection[str], notes: list[str]
) -> PublicationTable:
    """Make a table from each row's cells by heading, leaving out any column that is empty.

    The first record has every heading. The others may lack some.
    """
    header = [name for name in records[0] if any(record.get(name) for record in records)]
    rows = [[record.get(name, "") for name in header] for record in records]
    is_figure = [name not in text_columns for name in header]
    return PublicationTable(title, header, rows, is_figure, notes)


def stacked(by_stage: Mapping[str, PublicationTable]) -> PublicationTable:
    """Join tables that have the same columns into one, whose first column is the stage."""
    first, rows = next(iter(by_stage.values())), []
    for stage, table in by_stage.items():
        rows += [[stage, *row] for row in table._rows]
    header, is_figure = ["Stage", *first._header], [False, *first._is_figure]
    return PublicationTable(first._title, header, rows, is_figure, first._notes)
