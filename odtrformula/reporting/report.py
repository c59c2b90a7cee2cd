"""One self-contained page. It is drawn from the dataset alone, and shows no single person."""

import base64
import contextlib
import io
import warnings
from collections.abc import Iterator
from importlib import resources
from typing import Any, cast

import numpy as np
import xarray as xr

from odtrformula.core.arrays import Floats
from odtrformula.core.sample import Column
from odtrformula.errors import OdtrError, import_extra
from odtrformula.inference.caveats import caveat_notes
from odtrformula.inference.diagnostics import diagnostics, variance_notes
from odtrformula.inference.gain import gain_caveats
from odtrformula.inference.settings import Settings
from odtrformula.inference.view import FitView, View
from odtrformula.reporting import diagnostic_plots, diagnostic_tables, display, rule_plots
from odtrformula.reporting.axes import Axes, Canvas
from odtrformula.reporting.baseline import baseline_table
from odtrformula.reporting.curve_plot import curve_title, plot_curves
from odtrformula.reporting.escaping import for_html
from odtrformula.reporting.estimates import estimates_table
from odtrformula.reporting.flow import flow_table
from odtrformula.reporting.forest_plot import forest
from odtrformula.reporting.methods import methods
from odtrformula.reporting.table import PublicationTable

_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_COVARIATES_SHOWN = 2


def default_pairs(view: FitView) -> tuple[list[str], list[str]]:
    """Each learned rule against each known one or, without both kinds, each against the last."""
    labels = view.labels
    learned = [label for label in labels if label in view.learned_rules]
    known = [label for label in labels if label not in learned]
    return (learned, known) if learned and known else (labels[:-1], labels[-1:])


def page(
    view: FitView, contrasts: list[View], title: str | None, curves: list[tuple[View, xr.Dataset]]
) -> str:
    matplotlib = import_extra("matplotlib", "report", "The report")
    settings = view.settings
    title = title or f"Treatment rules for {settings.treatment} and {settings.outcome}"
    # The salt makes the page the same every time; text is left for the browser's fonts to draw.
    drawing = {"svg.hashsalt": "odtrformula", "svg.fonttype": "none", "text.usetex": False}
    with matplotlib.rc_context(drawing), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        sections = {
            "Warnings": _warnings(view),
            "Data": _data(view),
            "Methods": [_paragraph(methods(view))],
            "Values": _estimates([view]),
            "Contrasts": _estimates(contrasts),
            "Through time": _curves(curves),
            "Rules": (
                part for stage in view.stages for part in _rules(stage, bool(settings.stages))
            ),
            "Diagnostics": _diagnostics(view),
            "Seed and versions": _provenance(view, settings),
        }
        written = {name: "\n".join(parts) for name, parts in sections.items()}
    body = "\n".join(f"<h2>{name}</h2>\n{text}" for name, text in written.items() if text)
    style = resources.files(__package__).joinpath("report.css").read_text(encoding="utf-8")
    return (
        '<!DOCTYPE html>\n<html lang="en">\n<head>\n<meta charset="utf-8">\n'
        '<meta name="viewport" content="width=device-width, initial-scale=1">\n'
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">\n'
        f"<title>{for_html(title)}</title>\n<style>\n{style}</style>\n</head>\n<body>\n<main>\n"
        f"<h1>{for_html(title)}</h1>\n{_paragraph(settings.formula, 'note')}\n{body}\n"
        "</main>\n</body>\n</html>\n"
    )


def _paragraph(text: str, kind: str = "text") -> str:
    return f'<p class="{kind}">{for_html(text)}</p>'


def _table(table: PublicationTable) -> str:
    return f'<div class="table">{table.to_html()}</div>'


def _figure(ax: Axes, caption: str) -> str:
    picture = io.BytesIO()
    cast(Any, ax.figure).savefig(picture, format="svg", metadata={"Date": None, "Creator": None})
    source = f"data:image/svg+xml;base64,{base64.b64encode(picture.getvalue()).decode()}"
    text = for_html(caption)
    return f'<figure><img src="{source}" alt="{text}"><figcaption>{text}</figcaption></figure>'


def _warnings(view: FitView) -> list[str]:
    notes = (
        caveat_notes(view, estimator=view.pick_estimator())
        + variance_notes(view)
        + view.settings.warnings
    )
    return [_paragraph(note, "warning") for note in notes] or [_paragraph("There were none.")]


def _data(view: FitView) -> Iterator[str]:
    first = view.stages[0]
    covariates = list(first.covariates.values())
    yield _table(baseline_table(first.sample, first.settings.treatment, first.arms, covariates))
    if view.settings.stages:
        yield _table(flow_table(view))


def _estimates(results: list[View]) -> Iterator[str]:
    for result in results:
        yield _table(estimates_table(result))
        yield _figure(forest(result, None, Canvas()), f"{display.title(result)}.")
        lead = result.pick_estimator()
        if others := [name for name in result.estimators if name != lead]:
            yield _table(estimates_table(result, others, heading="Other estimators"))


def _curves(curves: list[tuple[View, xr.Dataset]]) -> Iterator[str]:
    for view, found in curves:
        ax = plot_curves(view, found, view.is_simultaneous, Canvas())
        caption = "A learned rule is the one that was learned for the horizon."
        is_learned = any(rule.is_learned for rule in view.settings.rules.values())
        yield _figure(ax, f"{curve_title(view, found)}. {caption * is_learned}".strip())


def _rules(view: FitView, is_stage: bool) -> Iterator[str]:
    settings = view.settings
    if is_stage:
        yield f"<h3>Stage {for_html(settings.treatment)}</h3>"
        yield _paragraph(
            "Shares are of those who would face this decision under the rule. Figures are of "
            "those who faced it in the study, with any later stages following the rule."
        )
    yield _table(diagnostic_tables.rules_table(view))
    for label in view.labels:
        rule = settings.rules[label]
        if rule.tree or rule.kind == "optimal":
            yield f"<h{3 + is_stage}>The rule: {for_html(label)}</h{3 + is_stage}>"
        if rule.agreement is not None:
            yield _paragraph(
                f"Two of its fold-specific versions give the same arm to {rule.agreement:.0%} "
                "of people, on average."
            )
        if rule.tree:
            yield _figure(rule_plots.tree(view, label, Canvas()), "The tree.")
        elif rule.kind == "optimal":
            if len(rule.learners) > 1:
                ax = diagnostic_plots.learner_weights(view, label, Canvas())
                yield _figure(ax, "The weight of each learner in the rule.")
            with contextlib.suppress(OdtrError):  # it has no out-of-fold blips
                yield from _blip_figures(view, label, rule.columns)


def _blip_figures(view: FitView, label: str, columns: list[str]) -> Iterator[str]:
    caption = "Blips: each person's estimated effect, from the rule learned without their fold."
    view = view.fits("The report", cross_validated=True)
    yield _figure(rule_plots.blip(view, label, None, Canvas()), caption)
    yield _figure(
        rule_plots.gain(view, label, Canvas()),
        "The gain from treating people in order of their blips, before any cost or constraint. "
        + " ".join(gain_caveats(view)),
    )
    blips = view.blips(label, "The report")
    covariates = sorted(map(view.covariate, columns), key=lambda each: -_explained(blips, each))
    for covariate in covariates[:_COVARIATES_SHOWN]:
        ax = rule_plots.blip(view, label, covariate, Canvas())
        yield _figure(
            ax, f"Blips by {covariate.name}. The spread is between people, not an interval."
        )


def _explained(blips: Floats, covariate: Column) -> float:
    """How much the mean blip differs between groups of a covariate."""
    values: np.ndarray = covariate.values
    if covariate.levels is None:
        values = np.searchsorted(np.nanquantile(values, np.arange(1, 10) / 10), values)
    group = np.unique(values, return_inverse=True)[1]
    totals = [np.bincount(group, blip - blip.mean()) for blip in blips.T]
    return float((np.square(totals) / np.bincount(group)).sum())


def _diagnostics(view: FitView) -> Iterator[str]:
    followers, propensities, *learners = diagnostic_tables.fit_tables(diagnostics(view))
    yield from map(_table, (followers, propensities))
    for stage in view.stages:
        for arm in stage.arms[1:] if len(stage.arms) == 2 else stage.arms:
            ax = diagnostic_plots.propensity(stage, arm, Canvas())
            yield _figure(ax, f"Overlap: the probability of {arm}, by the arm that was given.")
    yield from map(_table, learners)


def _provenance(view: FitView, settings: Settings) -> list[str]:
    versions = ", ".join(f"{name} {version}" for name, version in settings.versions.items())
    return [_paragraph(f"Random seed {view.seed}. Fitted with {versions}.")]
