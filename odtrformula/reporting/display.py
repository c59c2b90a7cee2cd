"""How a result prints, in a terminal and in a notebook."""

import html
import math
import textwrap
from dataclasses import dataclass

import numpy as np

from odtrformula.errors import count
from odtrformula.estimators import registry
from odtrformula.estimators.registry import ESTIMATORS
from odtrformula.inference.diagnostics import stability_notes
from odtrformula.inference.ranges import FLAG, out_of_range, value_notes
from odtrformula.inference.settings import Settings
from odtrformula.inference.view import View

_WIDTH = 100
_TEXT_COLUMNS = ("rule", "contrast", "estimator", "estimand")
OPTIMISTIC = registry.LEARNED_ESTIMAND["whole_sample"]
AGAINST_ZERO = "Each p-value tests against zero, even where the expression is a ratio."
_TITLES = {
    "difference": "Differences in",
    "ratio": "Ratios of",
    "odds_ratio": "Odds ratios for",
    "derived": "Functions of",
}


@dataclass(frozen=True)
class _Table:
    title: str
    header: list[str]
    rows: list[list[str]]


def as_text(view: View) -> str:
    heading, tables, notes = _content(view)
    blocks = ["\n".join(heading)]
    for table in tables:
        cells = [table.header, *table.rows]
        widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
        pads = [str.ljust if name in _TEXT_COLUMNS else str.rjust for name in table.header]
        lines = (
            "  ".join(pad(c, w) for pad, c, w in zip(pads, row, widths, strict=True)).rstrip()
            for row in cells
        )
        blocks.append("\n".join([table.title, *(f"  {line}" for line in lines)]))
    if notes:
        blocks.append("\n".join(textwrap.fill(n, _WIDTH, subsequent_indent="  ") for n in notes))
    return "\n\n".join(blocks)


def as_html(view: View) -> str:
    heading, tables, notes = _content(view)
    parts = [f"<p><b>{html.escape(heading[0])}</b><br>{html.escape(heading[1])}</p>"]
    for table in tables:
        sides = ["left" if name in _TEXT_COLUMNS else "right" for name in table.header]
        rows = [_html_row("th", table.header, sides)]
        rows += [_html_row("td", row, sides) for row in table.rows]
        parts.append(f"<p><b>{html.escape(table.title)}</b></p><table>{''.join(rows)}</table>")
    parts += [f"<p>{html.escape(note)}</p>" for note in notes]
    # Without these classes a notebook would typeset a label that holds two dollar signs.
    return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'


def _html_row(tag: str, cells: list[str], sides: list[str]) -> str:
    written = (
        f'<{tag} style="text-align:{side};padding:.2em .6em">{html.escape(cell)}</{tag}>'
        for cell, side in zip(cells, sides, strict=True)
    )
    return f"<tr>{''.join(written)}</tr>"


def decimals_for(view: View) -> int:
    """Enough places for two digits of a typical standard error."""
    errors, estimates = view.std_error, np.abs(view.estimate)
    sizes = (errors * estimates if view.is_ratio else errors).ravel()
    if not (sizes > 0).any():
        sizes = estimates.ravel() / 10
    typical = np.median(sizes[sizes > 0]) if (sizes > 0).any() else 0.01
    return int(np.clip(1 - math.floor(math.log10(typical)), 0, 15))


def _content(view: View) -> tuple[list[str], list[_Table], list[str]]:
    lead = view.pick_estimator()
    names = [name for name in ESTIMATORS if name in view.estimators]
    tables = [_table(view, f"Estimator: {lead}", [lead], leading=True)]
    if len(names) > 1:
        tables.append(_table(view, "Other estimators", names[1:], leading=False))
    return _heading(view), tables, result_notes(view)


def subject(settings: Settings) -> str:
    return f"{'probability' if settings.family == 'binomial' else 'mean'} of {settings.outcome}"


def title(view: View) -> str:
    settings, scale = view.settings, view.scale
    opening = f"{_TITLES[scale]} the" if scale else "Value of each rule:"
    return f"{opening} {subject(settings)} ({settings.better} is better)"


def marked(estimand: str) -> str:
    return f"{estimand} (optimistic)" if estimand == OPTIMISTIC else estimand


def _heading(view: View) -> list[str]:
    settings = view.settings
    facts = [count(view.n_rows, "row")]
    if settings.rows_dropped:
        facts[0] += f" ({settings.rows_dropped:,} dropped)"
    if settings.rows_without_weight:
        facts[0] += f" ({settings.rows_without_weight:,} of weight 0 left out)"
    if view.cluster is not None:
        facts.append(count(view.n_units, "cluster"))
    if settings.weights:
        facts.append(f"weighted by {settings.weights}")
    facts += [count(settings.n_folds, "fold"), f"seed {view.seed}"]
    return [title(view), ", ".join(facts)]


def _table(view: View, caption: str, estimators: list[str], leading: bool) -> _Table:
    dim, places = view.dim, decimals_for(view)

    def number(value: float) -> str:
        return "" if np.isnan(value) else f"{value + 0.0:.{places}f}"

    rows, (low, high), flagged = [], view.interval, out_of_range(view)
    for position, label in enumerate(view.labels):
        for name in estimators:
            at = position, view.estimators.index(name)
            row = {dim: " ".join(str(label).splitlines())}
            row |= {} if leading else {"estimator": name}
            row["estimate"], row["std_error"] = (
                number(view.estimate[at]),
                number(view.std_error[at]),
            )
            interval = "" if np.isnan(low[at]) else f"{number(low[at])} to {number(high[at])}"
            row[f"{100 * view.ci_prob:g}% interval"] = interval
            if view.p_value is not None:
                row["p_value"] = format_p(view.p_value[at])
            if leading and view.has_fits:
                fits = view.fits("Printing")
                shares = zip(fits.arms[1:], fits.shares[position, 1:], strict=True)
                row |= {f"given {arm}": f"{share:.0%}" for arm, share in shares}
            row["estimand"] = marked(view.estimand[at]) + f" ({FLAG})" * bool(flagged[at])
            rows.append(row)
    return _Table(caption, list(rows[0]), [list(row.values()) for row in rows])


def format_p(p: float) -> str:
    return "" if np.isnan(p) else "<0.001" if p < 0.001 else f"{p:.3f}"


def result_notes(view: View) -> list[str]:
    """What a reader must know about these numbers."""
    settings, notes = view.settings, []
    if (view.estimand == OPTIMISTIC).any():
        notes.append(
            "Optimistic: the learned rule was scored on the rows that chose it. Report a "
            "cross-validated value ('cv_tmle' or 'online')."
        )
    if view.is_ratio:
        notes.append("std_error is on the log scale.")
    if view.scale == "derived":
        notes.append(AGAINST_ZERO)
    warnings = [f"Warning: {warning}" for warning in settings.warnings]
    return notes + value_notes(view) + stability_notes(view) + warnings
