"""What printing a result shows, as text for a terminal or as HTML for a notebook."""

import html
import textwrap

import numpy as np

from odtrformula.errors import count
from odtrformula.explain.diagnostics import variance_notes
from odtrformula.inference.caveats import FEW_DIFFER, beside_warnings, caveat_notes, caveats
from odtrformula.inference.view import FitView, View
from odtrformula.reporting import display, table

_TEXT_COLUMNS = ("rule", "contrast", "estimand", "caveat")
_MOST_STAGES = 3  # whose shares fit across a screen


def as_text(result: View) -> str:
    """Lay out a result's heading, tables and notes for a terminal."""
    tables, notes = _contents(result)
    blocks = ["\n".join(textwrap.fill(line, table.WIDTH) for line in _heading(result))]
    for each in tables:
        blocks.append("\n  ".join([each._title, *table.text_rows(each, str)]))
    notes = [textwrap.fill(note, table.WIDTH, subsequent_indent="  ") for note in notes]
    return "\n\n".join(filter(None, [*blocks, "\n".join(notes)]))


def as_html(result: View) -> str:
    """Lay out a result's heading, tables and notes for a notebook."""
    tables, notes = _contents(result)
    title, facts = map(html.escape, _heading(result))
    parts = [f"<p><b>{title}</b><br>{facts}</p>"]
    for each in tables:
        rows = table.html_rows(each, html.escape, html.escape, ";padding:.2em .6em")
        parts.append(f"<p><b>{html.escape(each._title)}</b></p><table>{''.join(rows)}</table>")
    parts += [f"<p>{html.escape(note)}</p>" for note in notes]
    return table.for_notebook("".join(parts))


def _contents(result: View) -> tuple[list[table.PublicationTable], list[str]]:
    """Return the leading estimator's tables, and the notes that a reader needs beside them."""
    lead = result.pick_estimator()
    view = result.select([lead])
    views, places = [view], display.decimals_for(view)
    tables = [_table(view, f"Estimator: {lead}", places)]
    notes = _notes(view)
    if against := display.against_static(view):
        title = "Does personalising help? Each learned rule less each static one"
        views.append(against)
        tables.append(_table(against, title, places))
        notes += caveat_notes(against, [FEW_DIFFER])
    notes = display.seed_notes(views) + notes
    if len(result.estimators) > 1:
        notes.insert(0, "summary() has the other estimators.")
    return tables, notes + [f"Warning: {warning}" for warning in view.settings.warnings]


def _heading(view: View) -> tuple[str, str]:
    """Return the title, and a line of facts about the study and the fit."""
    settings = view.settings
    facts = [count(view.n_rows, "row")]
    if settings.cohort:
        facts = [f"{view.n_rows:,} people"]
    if settings.rows_dropped:
        facts[0] += f" ({settings.rows_dropped:,} dropped)"
    if settings.rows_without_weight:
        facts[0] += f" ({settings.rows_without_weight:,} of weight 0 left out)"
    if view.cluster is not None:
        facts.append(count(view.n_units, "cluster"))
    if settings.weights:
        facts.append(f"weighted by {settings.weights}")
    if settings.stages:
        facts.append(count(len(settings.stages), "stage"))
    if settings.cohort:
        facts.append(count(len(settings.cohort.periods), "period"))
    if settings.imputations > 1:
        facts.append(count(settings.imputations, "imputation"))
    facts += [count(settings.n_folds, "fold"), count(settings.repeats, "partition")]
    return display.title(view), ", ".join([*facts, f"seed {view.seed}"])


def _table(view: View, title: str, places: int) -> table.PublicationTable:
    """Tabulate a view that has one estimator, with `places` decimal places."""

    def number(value: float) -> str:
        return display.format_number(value + 0.0, f".{places}f")  # adding 0 turns -0.0 into 0.0

    rows, (low, high), doubts = [], view.interval, caveats(view)
    for position, label in enumerate(view.labels):
        at, row = (position, 0), {view.dim: " ".join(str(label).splitlines())}
        row |= {"estimate": number(view.estimate[at]), "std_error": number(view.std_error[at])}
        interval = "" if np.isnan(low[at]) else f"{number(low[at])} to {number(high[at])}"
        row[f"{display.level(view)} interval"] = interval
        row |= display.p_value_cells(view, at, "p_value", "p_interaction")
        if view.n_differ is not None:
            row["differ for"] = display.format_people(view.n_differ[at])
        if _shows_shares(view):
            row |= _share_cells(view.fits("Printing"), position)
        rows.append(row | {"estimand": display.marked(view.estimand[at]), "caveat": doubts[at]})
    return table.from_records(title, rows, _TEXT_COLUMNS, [])


def _shows_shares(view: View) -> bool:
    return view.has_fits and len(view.settings.stages) <= _MOST_STAGES


def _share_cells(view: FitView, position: int) -> dict[str, str]:
    """Return the share of people to whom a rule gives each active arm, at each stage."""
    cells = {}
    for stage in view.stages:
        heading = "given " if stage is view else f"{stage.settings.treatment}="
        shares = display.share_cells(stage, position, ".0%")
        for arm, share in zip(stage.arms[1:], shares[1:], strict=True):
            cells[f"{heading}{arm}"] = share
    return cells


def _notes(view: View) -> list[str]:
    """Return what a reader must know about the first table's numbers."""
    notes = []
    if display.OPTIMISTIC in view.estimand:
        notes.append(
            "Optimistic: the learned rule was scored on the rows that chose it. Report 'cv_tmle'."
        )
    if _shows_shares(view) and len(view.settings.decisions) > 1:
        by_stage = "Shares are of those who would face each decision under the rule."
        notes.append(display.SHARES_OVER_TIME if view.settings.cohort else by_stage)
    notes += display.imputation_notes(view) + display.cohort_notes(view)
    if view.is_ratio:
        notes.append("std_error is on the log scale.")
    if view.scale == "derived":
        notes.append(display.AGAINST_ZERO)
    notes += display.status_notes(view.settings)
    return notes + caveat_notes(view, beside_warnings(view)) + variance_notes(view)
