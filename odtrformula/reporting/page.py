"""The parts of an HTML page. Every text passes through `for_html`."""

import base64
import io
from collections.abc import Iterable, Mapping
from importlib import resources
from typing import Any, cast

from odtrformula.reporting.axes import Axes
from odtrformula.reporting.escaping import for_html
from odtrformula.reporting.table import PublicationTable

_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_SHORT = 18  # the most rows of a table that is kept on one printed sheet
_NARROW = 6  # the most columns of a table that is set at the usual size


def document(title: str, sections: Mapping[str, Iterable[str]]) -> str:
    """Join the sections into a whole page, leaving out any that is empty."""
    written = {name: "\n".join(parts) for name, parts in sections.items()}
    body = "\n".join(f"{heading(name, 2)}\n{text}" for name, text in written.items() if text)
    style = resources.files(__package__).joinpath("report.css").read_text(encoding="utf-8")
    return (
        '<!DOCTYPE html>\n<html lang="en">\n<head>\n<meta charset="utf-8">\n'
        '<meta name="viewport" content="width=device-width, initial-scale=1">\n'
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">\n'
        f"<title>{for_html(title)}</title>\n<style>\n{style}</style>\n</head>\n<body>\n<main>\n"
        f"<h1>{for_html(title)}</h1>\n{body}\n"
        "</main>\n</body>\n</html>\n"
    )


def heading(text: str, level: int) -> str:
    return f"<h{level}>{for_html(text)}</h{level}>"


def paragraph(text: str, kind: str = "text") -> str:
    return f'<p class="{kind}">{for_html(text)}</p>'


def table(shown: PublicationTable) -> str:
    """Wrap a table in the classes by which the style sheet fits it to the page."""
    short = " short" if len(shown._rows) <= _SHORT else ""
    wide = " wide" if len(shown._header) > _NARROW else ""
    return f'<div class="table{short}{wide}">{shown.to_html()}</div>'


def figure(ax: Axes, caption: str) -> str:
    """Embed a plot as an SVG image. It has no date, so the page is the same every time."""
    picture = io.BytesIO()
    cast(Any, ax.figure).savefig(picture, format="svg", metadata={"Date": None, "Creator": None})
    source = f"data:image/svg+xml;base64,{base64.b64encode(picture.getvalue()).decode()}"
    text = for_html(caption)
    return f'<figure><img src="{source}" alt="{text}"><figcaption>{text}</figcaption></figure>'
