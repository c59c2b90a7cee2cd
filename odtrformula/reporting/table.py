"""A finished table, and the formats that it can be written in."""

import csv
import io
import textwrap
from collections.abc import Callable, Iterator, Mapping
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


def writer_for(path: PathLike) -> str:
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

    def _cells(
        self, text: Callable[[str], str], figure: Callable[[str], str]
    ) -> Iterator[list[str]]:
        yield [text(name) for name in self._header]
        for row in self._rows:
            pairs = zip(row, self._is_figure, strict=True)
            yield [figure(cell) if is_figure else text(cell) for cell, is_figure in pairs]

    def _padded(self, text: Callable[[str], str]) -> list[list[str]]:
        rows = list(self._cells(text, str))
        widths = [max(3, *map(len, column)) for column in zip(*rows, strict=True)]
        pads = [str.rjust if is_figure else str.ljust for is_figure in self._is_figure]
        return [[pad(c, w) for pad, c, w in zip(pads, row, widths, strict=True)] for row in rows]

    def __repr__(self) -> str:
        lines = ["  ".join(row).rstrip() for row in self._padded(one_line)]
        notes = [textwrap.fill(one_line(note), 100) for note in self._notes]
        return "\n".join([one_line(self._title), "", *lines, "", *notes]).rstrip()

    def _repr_html_(self) -> str:
        return f'<div class="tex2jax_ignore mathjax_ignore">{self._html()}</div>'

    def to_pandas(self) -> pd.DataFrame:
        """The cells, as text.

        Returns
        -------
        DataFrame

        Examples
        --------
        >>> fit.table().to_pandas()["Rule"].tolist()
        ['learned', 'tree', 'all', 'none']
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
        header, *rows = (
            " & ".join(row) + r" \\"
            for row in self._cells(for_latex, lambda cell: for_latex(cell).replace("{-}", "$-$"))
        )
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
        rows = []
        for at, row in enumerate(self._cells(for_html, lambda c: for_html(c).replace("-", _MINUS))):
            tag = "td" if at else "th"
            sides = ("right" if is_figure else "left" for is_figure in self._is_figure)
            cells = (
                f'<{tag} style="text-align:{side}">{cell}</{tag}>'
                for cell, side in zip(row, sides, strict=True)
            )
            rows.append(f"<tr>{''.join(cells)}</tr>\n")
        notes = "".join(f'<p class="note">{for_html(note)}</p>\n' for note in self._notes)
        return (
            f"<table>\n<caption>{for_html(self._title)}</caption>\n<thead>{rows[0]}</thead>\n"
            f"<tbody>{''.join(rows[1:])}</tbody>\n</table>\n{notes}"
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
        rows, content = list(self._cells(one_line, str)), io.BytesIO()
        with xlsxwriter.Workbook(content, {"in_memory": True}) as book:
            sheet = book.add_worksheet("Table")
            for at, column in enumerate(zip(*rows, strict=True)):
                sheet.set_column(at, at, min(max(map(len, column)) + 2, 60))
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
    if path is None:
        return text
    write_text(path, text, encoding)
    return None


def stacked(by_stage: Mapping[str, PublicationTable | None]) -> PublicationTable | None:
    """Tables with the same columns, as one whose first column is the stage."""
    tables = {name: table for name, table in by_stage.items() if table is not None}
    if (first := next(iter(tables.values()), None)) is None:
        return None
    rows = [[name, *row] for name, table in tables.items() for row in table._rows]
    header, is_figure = ["Stage", *first._header], [False, *first._is_figure]
    return PublicationTable(first._title, header, rows, is_figure, first._notes)
