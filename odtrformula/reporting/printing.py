"""Headings, tables and notes as text for a terminal, or as HTML for a notebook."""

import html
import textwrap
from dataclasses import dataclass

_WIDTH = 100


@dataclass(frozen=True)
class Grid:
    title: str
    rows: list[dict[str, str]]
    text_columns: tuple[str, ...]  # the others are figures

    @property
    def cells(self) -> list[list[str]]:
        """The header first. A column with nothing in it is left out."""
        header = [name for name in self.rows[0] if any(row[name] for row in self.rows)]
        rows = ([" ".join(row[name].splitlines()) for name in header] for row in self.rows)
        return [header, *rows]


@dataclass(frozen=True)
class Printout:
    heading: list[str]
    grids: list[Grid]
    notes: list[str]

    def as_text(self) -> str:
        blocks = ["\n".join(textwrap.fill(line, _WIDTH) for line in self.heading)]
        for grid in self.grids:
            cells = grid.cells
            widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
            pads = [str.ljust if name in grid.text_columns else str.rjust for name in cells[0]]
            lines = (
                "  ".join(pad(c, w) for pad, c, w in zip(pads, row, widths, strict=True)).rstrip()
                for row in cells
            )
            blocks.append("\n".join([grid.title, *(f"  {line}" for line in lines)]))
        notes = (textwrap.fill(note, _WIDTH, subsequent_indent="  ") for note in self.notes)
        return "\n\n".join(filter(None, [*blocks, "\n".join(notes)]))

    def as_html(self) -> str:
        first, *others = map(html.escape, self.heading)
        parts = [f"<p>{'<br>'.join([f'<b>{first}</b>', *others])}</p>"]
        for grid in self.grids:
            header, *cells = grid.cells
            sides = ["left" if name in grid.text_columns else "right" for name in header]
            rows = [_html_row("th", header, sides), *(_html_row("td", c, sides) for c in cells)]
            parts.append(f"<p><b>{html.escape(grid.title)}</b></p><table>{''.join(rows)}</table>")
        parts += [f"<p>{html.escape(note)}</p>" for note in self.notes]
        # Without these classes a notebook would typeset a label that holds two dollar signs.
        return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'


def _html_row(tag: str, cells: list[str], sides: list[str]) -> str:
    written = (
        f'<{tag} style="text-align:{side};padding:.2em .6em">{html.escape(cell)}</{tag}>'
        for cell, side in zip(cells, sides, strict=True)
    )
    return f"<tr>{''.join(written)}</tr>"
