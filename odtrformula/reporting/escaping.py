"""Keep users' text as text in each kind of output."""

import html
import re

_UNPRINTABLE = re.compile("[\x00-\x1f\x7f-\x9f\u2028\u2029\ud800-\udfff\ufffe\uffff]+")
_LATEX = str.maketrans(
    {
        **{mark: f"\\{mark}" for mark in "&%$#_{}"},
        # Braced so that they neither follow \\ as its arguments nor join into ligatures.
        **{mark: f"{{{mark}}}" for mark in "[]*-'"},
        "\\": r"\textbackslash{}",
        "~": r"\textasciitilde{}",
        "^": r"\textasciicircum{}",
        "<": r"\textless{}",
        ">": r"\textgreater{}",
        "|": r"\textbar{}",
        "`": r"\textasciigrave{}",
        '"': r"\texttt{\char34}",
        "≤": r"$\leq$",
        "≥": r"$\geq$",
    }
)


def one_line(text: object) -> str:
    """Replace line breaks and other unprintable characters with spaces."""
    return _UNPRINTABLE.sub(" ", str(text))


def for_html(text: object) -> str:
    return html.escape(one_line(text))


def for_latex(text: object) -> str:
    return one_line(text).translate(_LATEX)


def for_markdown(text: object) -> str:
    """Escape Markdown's marks, and whatever a renderer would turn into a link or an emoji."""
    return re.sub(r"[\\`*_{}\[\]<>|~&$^#@]|:(?=\S)|(?<=www)\.", r"\\\g<0>", one_line(text))


def for_csv(text: object) -> str:
    """Put an apostrophe before text that a spreadsheet would run as a formula."""
    text = one_line(text)
    return f"'{text}" if text.lstrip().startswith(tuple("=+-@\uff1d\uff0b\uff0d\uff20")) else text


def for_plot(text: object) -> str:
    """Escape dollar signs, between which matplotlib would typeset mathematics."""
    return one_line(text).replace("$", r"\$")
