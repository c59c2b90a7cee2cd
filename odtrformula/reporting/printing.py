"""What printing a result shows, as text for a terminal or as HTML for a notebook.

Both have the same parts in the same order: a fit's conclusion, one table, a line of facts,
the doubts, and a line that says where the details are.
"""

import textwrap

import numpy as np

from odtrformula.errors import count
from odtrformula.estimators.registry import ESTIMATORS, LEARNED_ESTIMAND
from odtrformula.explain.diagnostics import variance_notes
from odtrformula.inference.caveats import beside_warnings, caveat_notes
from odtrformula.inference.view import FitView, View
from odtrformula.reporting import display, estimates, table
from odtrformula.reporting.conclusion import Conclusion
from odtrformula.reporting.escaping import for_html, one_line

_TEXT_COLUMNS = ("Rule", "Contrast", "Caveat")
_MOST_STAGES = 3  # whose shares fit across a screen
# The seed is mentioned once it moves an estimate by this many standard errors. Below that, it adds
# under 5% to the estimate's error.
_SEED_MATTERS = 0.3


def as_text(result: View) -> str:
    """Lay out a result for a terminal."""
    paragraphs, shown = _contents(result)
    opening = "\n\n".join(_filled(each) for each in paragraphs)
    rows = "\n  ".join([_filled(shown._title), *table.text_rows(shown)])
    notes = "\n".join(_filled(note, "  ") for note in shown._notes)
    return "\n\n".join(filter(None, [opening, rows, notes]))


def as_html(result: View) -> str:
    """Lay out a result for a notebook."""
    paragraphs, shown = _contents(result)
    opening = "".join(f"<p>{for_html(each)}</p>\n" for each in paragraphs)
    return table.for_notebook(opening + shown._html())


def _filled(text: str, indent: str = "") -> str:
    return textwrap.fill(one_line(text), table.WIDTH, subsequent_indent=indent)


def _contents(result: View) -> tuple[list[str], table.PublicationTable]:
    """Return the opening paragraphs, and the leading estimator's table with its notes."""
    view = result.select([result.pick_estimator()])
    paragraphs = Conclusion(result.fits("Printing"))._paragraphs if result.has_fits else []
    notes = [_facts(view), *_explanations(view), *_doubts(view), _details(result)]
    return paragraphs, table.from_records(_title(view), _rows(view), _TEXT_COLUMNS, notes)


def _title(view: View) -> str:
    """Say what the table's figures are, and which direction is better."""
    settings = view.settings
    if view.scale == "difference" and settings.is_binary:
        return display.title(view, ", in percentage points")
    if view.scale:
        return display.title(view)
    subject = display.subject(settings)
    return (
        f"{subject[0].upper()}{subject[1:]} if everyone followed each rule "
        f"({settings.better} is better)"
    )


def _rows(view: View) -> list[dict[str, str]]:
    """Return each row's cells by heading. The view has one estimator."""
    style, (low, high), rows = estimates.style_of(view), view.interval, []
    heading = "Estimate" if np.isnan(low).all() else f"Estimate ({style.interval})"
    for position in range(len(view.labels)):
        at, row = (position, 0), {view.dim.capitalize(): _row_label(view, position)}
        if view.subgroups:
            row["n"] = f"{view.settings.subgroup_sizes[view.subgroups[position]]:,}"
        row[heading] = style.cell(view.estimate[at], low[at], high[at])
        if view.p_value is not None:
            row["p"] = display.format_p(view.p_value[at])
        if view.n_differ is not None and not view.subgroups:
            row["Rules differ for"] = _people(view.n_differ[at])
        if _shows_shares(view):
            row |= _share_cells(view.fits("Printing"), position)
        rows.append(row | {"Caveat": display.doubt(view, position)})
    return rows


def _row_label(view: View, position: int) -> str:
    """Write a row's label whole, as contrast() takes it, and then what it means."""
    label, words = view.labels[position], display.row_words(view, position)
    plain = label.removesuffix(f" [{view.subgroups[position]}]") if view.subgroups else label
    if view.dim == "rule" and view.settings.rules[plain].is_learned and "learned" not in plain:
        return f"{label} (learned from these data)"
    return label + words.removeprefix(plain)


def _people(mean: float) -> str:
    number = display.format_people(mean)
    return number and f"{number} {'person' if number in ('1', '<1') else 'people'}"


def _shows_shares(view: View) -> bool:
    return view.has_fits and len(view.settings.stages) <= _MOST_STAGES


def _share_cells(view: FitView, position: int) -> dict[str, str]:
    """Return the share of people to whom a rule gives each active arm, at each stage."""
    cells = {}
    for stage in view.stages:
        shares = display.share_cells(stage, position, ".0%")
        for arm in range(1, len(shares)):
            words = display.arm_words(stage, arm)
            if stage is not view:  # two stages may have arms of one name
                words = f"{stage.settings.treatment_words} = {stage.arm_names[arm]}"
            cells[f"Given {words}"] = shares[arm]
    return cells


def _facts(view: View) -> str:
    """Say in one line whom the estimates come from, and how they were made."""
    settings, estimator = view.settings, ESTIMATORS[view.estimators[0]]
    # In a cluster, several rows may be one person's.
    unit = "people" if settings.cohort or view.cluster is None else "rows"
    left_out = []
    if settings.rows_dropped:
        left_out.append(f"{settings.rows_dropped:,} more had missing values")
    if settings.rows_without_weight:
        left_out.append(f"{settings.rows_without_weight:,} more had a weight of 0")
    study = [display.with_remarks(f"Based on {view.n_rows:,} {unit}", *left_out)]
    if view.cluster is not None:
        study[0] += f" in {count(view.n_units, 'cluster')}"
    if settings.weights:
        study.append(f"weighted by {settings.words(settings.weights)}")
    if settings.stages:
        study.append(f"with {count(len(settings.stages), 'stage')}")
    if settings.cohort:
        study.append(f"over {count(len(settings.cohort.periods), 'period')}")
    if settings.imputations > 1:
        study.append(f"with {count(settings.imputations, 'imputation')}")
    method = estimator.title
    if estimator.scheme == "other_folds":
        repeated = f" repeated {settings.repeats} times" if settings.repeats > 1 else ""
        method = f"TMLE with {settings.n_folds}-fold cross-validation{repeated}"
    return f"{', '.join(study)}. Estimated by {method} (seed {view.seed})."


def _explanations(view: View) -> list[str]:
    """Return what a reader needs in order to read the table."""
    notes = display.rule_key(view) + _interaction_notes(view)
    if _shows_shares(view) and len(view.settings.decisions) > 1:
        by_stage = "Shares are of those who would face each decision under the rule."
        notes.append(display.SHARES_OVER_TIME if view.settings.cohort else by_stage)
    if _shows_shares(view) and LEARNED_ESTIMAND["other_folds"] in view.estimand:
        notes.append(
            "A learned rule is learned again in each fold to get its estimate, and may choose "
            "differently there."
        )
    if view.scale == "derived":
        notes.append(display.AGAINST_ZERO)
    return notes + display.imputation_notes(view) + display.status_notes(view.settings)


def _interaction_notes(view: View) -> list[str]:
    """Give each contrast's test for interaction, which is the same in every subgroup."""
    if view.p_interaction is None or not view.subgroups:
        return []
    notes, first = [], view.subgroups[0]
    for label, group, p in zip(view.labels, view.subgroups, view.p_interaction[:, 0], strict=True):
        if group == first and (shown := display.format_p(p)):
            contrast = label.removesuffix(f" [{group}]")
            value = shown.replace("<", "< ") if shown.startswith("<") else f"= {shown}"
            notes.append(
                f"Does '{contrast}' differ between the subgroups? Test for interaction: p {value}."
            )
    return notes


def _doubts(view: View) -> list[str]:
    """Return each reason to doubt the table's figures, with what to do about it."""
    notes = []
    if display.OPTIMISTIC in view.estimand:
        notes.append(
            "Optimistic: the rule was learned and scored on the same people. For a fair estimate, "
            "fit with 'cv_tmle', the cross-validated TMLE, among the estimators."
        )
    notes += display.seed_notes([view], _SEED_MATTERS) + display.cohort_notes(view)
    notes += caveat_notes(view, beside_warnings(view)) + variance_notes(view)
    return notes + [f"Warning: {warning}" for warning in view.settings.warnings]


def _details(result: View) -> str:
    """Name the calls that give what printing leaves out."""
    others = " and the other estimators" if len(result.estimators) > 1 else ""
    if not result.has_fits:
        return f"See summary() for standard errors{others}, table() for a paper, and plot()."
    learned = display.learned_rules(result.fits("Printing"))
    rule = f"rules[{learned[0]!r}], " if learned else ""
    return f"For details, see {rule}contrast(), summary(), diagnostics() and report()."
