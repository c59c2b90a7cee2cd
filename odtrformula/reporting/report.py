"""One self-contained page, which shows no single person."""

import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cache, partial
from typing import Protocol, TypeVar

import numpy as np
import xarray as xr

from odtrformula.core.limits import SMALLEST_SHOWN
from odtrformula.errors import OdtrError, OdtrWarning, import_extra
from odtrformula.inference.caveats import caveat_notes
from odtrformula.inference.diagnostics import diagnostics, variance_notes
from odtrformula.inference.gain import gain_caveats
from odtrformula.inference.heterogeneity import effect_varies
from odtrformula.inference.view import FitView, View
from odtrformula.reporting import (
    diagnostic_plots,
    diagnostic_tables,
    display,
    findings,
    rule_plots,
    summaries,
)
from odtrformula.reporting.axes import Canvas
from odtrformula.reporting.baseline import baseline_table
from odtrformula.reporting.curve_plot import curve_title, plot_curves
from odtrformula.reporting.estimates import estimates_table
from odtrformula.reporting.flow import flow_table
from odtrformula.reporting.forest_plot import forest
from odtrformula.reporting.methods import Appendix, methods
from odtrformula.reporting.page import document, figure, heading, paragraph, table
from odtrformula.reporting.summaries import Summary
from odtrformula.reporting.table import PublicationTable
from odtrformula.rules.outline import whom

Found = TypeVar("Found")
_COVARIATES_SHOWN, _RANKED = 2, 8
_MOST_BANDS = 3  # of contrasts through time, which overlap more than values do
_LONG = 25  # rows of a table that goes to the appendix


class Summaries(Protocol):
    """What the report asks of a result."""

    def heterogeneity(self, rule: str, *, stage: str) -> Summary: ...
    def importance(self, rule: str, *, stage: str) -> Summary: ...
    def profile(self, rule: str, *, stage: str) -> Summary: ...
    def effect_by(self, column: str, *, rule: str, stage: str) -> Summary: ...
    def balance(self, *, stage: str) -> Summary: ...


def default_pairs(view: FitView) -> list[tuple[list[str], list[str]]]:
    """Each learned rule against each known one or, without both kinds, each against the last.

    With both, also each arm for everyone against the control for everyone: the average effects.
    """
    labels = view.labels
    learned = [label for label in labels if label in view.learned_rules]
    known = [label for label in labels if label not in learned]
    if not (learned and known):
        return [(labels[:-1], labels[-1:])] * (len(labels) > 1)
    static, first = display.static_rules(view), view.stages[0]
    controls = [label for label in static if first.shares[labels.index(label), 0] > 0.5]
    others = [label for label in static if label not in controls]
    return [(others, controls)] * (len(controls) == 1 and bool(others)) + [(learned, known)]


def _where_it_applies(find: Callable[..., Found], *given: object, **named: object) -> Found | None:
    try:
        return find(*given, **named)
    except OdtrError:
        return None


@dataclass(frozen=True, eq=False)
class Report:
    view: FitView
    source: Summaries
    contrasts: list[View]
    sensitivities: Sequence[Callable[[], Summary]]  # of each of those
    curves: list[tuple[View, xr.Dataset]]

    def page(self, title: str | None) -> str:
        matplotlib, settings = (
            import_extra("matplotlib", "report", "The report"),
            self.view.settings,
        )
        title = title or f"Treatment rules for {settings.treatment_words} and {settings.outcome}"
        # The salt makes the page the same every time; text is left for the browser's fonts to draw.
        drawing = {"svg.hashsalt": "odtrformula", "svg.fonttype": "none", "text.usetex": False}
        with matplotlib.rc_context(drawing), warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Glyph .* missing")
            warnings.simplefilter("ignore", OdtrWarning)  # the page gives each beside its table
            return document(title, _Writer(self).sections())


class _Writer:
    """Sections are written in order, and may leave long lists and tables for the appendix."""

    def __init__(self, report: Report) -> None:
        self.report, self.view, source = report, report.view, report.source
        self.appendix, self.long_tables = Appendix(), list[str]()
        self.heterogeneity = cache(partial(_where_it_applies, source.heterogeneity))
        self.importance = cache(partial(_where_it_applies, source.importance))
        self.observational = [each for each in self.view.stages if not _is_randomised(each)]
        balances = (
            _where_it_applies(source.balance, stage=each.settings.treatment)
            for each in self.observational
        )
        self.balances = list(filter(None, balances))
        self.fit_tables = diagnostic_tables.fit_tables(diagnostics(self.view))
        wanted = (
            zip(report.contrasts, report.sensitivities, strict=True) if self.observational else ()
        )
        bounds = ((view, _where_it_applies(find)) for view, find in wanted if not view.subgroups)
        self.sensitivities = [(found, view.settings) for view, found in bounds if found]

    def sections(self) -> dict[str, Iterator[str]]:
        return {
            "Findings": map(paragraph, filter(None, self._findings())),
            "Warnings": self._warnings(),
            "Data": self._data(),
            "Methods": map(paragraph, methods(self.view, self.appendix)),
            "Values": _estimates([self.view]),
            "Contrasts": _estimates(self.report.contrasts),
            "Through time": _curves(self.report.curves),
            "Rules": (part for stage in self.view.stages for part in self._rules(stage)),
            "Confounding": self._confounding(),
            "Diagnostics": map(table, self.fit_tables[:2]),
            "Appendix": self._appendix(),
        }

    def _findings(self) -> Iterator[str]:
        view = self.view
        yield findings.of_values(view)
        yield " ".join(findings.of_contrasts(self.report.contrasts))
        for label in (label for label in view.labels if label in view.learned_rules):
            sentences = list(findings.of_personalising(view, label))
            for stage in (each for each in view.stages[:3] if label in each.learned_rules):
                asked = (self.heterogeneity, self.importance)
                found = (each(label, stage=stage.settings.treatment) for each in asked)
                sentences.append(
                    findings.of_rule(stage, label, *(s.dataset if s else None for s in found))
                )
            yield " ".join(sentences)
        if self.observational:
            bounds = [(found.dataset, settings) for found, settings in self.sensitivities]
            yield findings.of_confounding([each.dataset for each in self.balances], bounds)
        yield "The warnings below bear on these findings." * bool(self._notes())

    def _notes(self) -> list[str]:
        view = self.view
        notes = caveat_notes(view, estimator=view.pick_estimator()) + variance_notes(view)
        return notes + view.settings.warnings

    def _warnings(self) -> Iterator[str]:
        yield from [paragraph(n, "warning") for n in self._notes()] or [
            paragraph("There were none.")
        ]

    def _table_or_pointer(self, shown: PublicationTable) -> str:
        if len(shown._rows) <= _LONG:
            return table(shown)
        self.long_tables.append(table(shown))
        return paragraph(f"The appendix has the table '{shown._title}'.", "note")

    def _data(self) -> Iterator[str]:
        first, settings = self.view.stages[0], self.view.stages[0].settings
        covariates, is_imputed = list(first.covariates.values()), settings.imputations > 1
        words = settings.outcome, settings.treatment_words
        yield table(baseline_table(first.sample, *words, first.arms, covariates, is_imputed))
        if self.view.settings.stages:
            yield table(flow_table(self.view))

    def _rules(self, view: FitView) -> Iterator[str]:
        is_stage = view is not self.view
        if is_stage:
            yield heading(f"Stage {view.settings.treatment_words}", 3)
            yield paragraph(
                "Shares are of those who would face this decision under the rule. The rest is of "
                "those who faced it in the study, with any later stages following the rule."
            )
        yield table(diagnostic_tables.rules_table(view, self.appendix.terms))
        for label in view.labels:
            if view.settings.rules[label].tree or label in view.learned_rules:
                yield heading(f"The rule: {label}", 3 + is_stage)
                yield from self._whom(view, label)
                yield from self._why(view, label)

    def _whom(self, view: FitView, label: str) -> Iterator[str]:
        rule, stage = view.settings.rules[label], view.settings.treatment
        yield from (paragraph(line, "code") for line in rule.equations or ())
        if _is_constant(view, label):
            yield paragraph(findings.of_rule(view, label, None, None))
        elif rule.tree:
            caption = "The tree. Its effects are from the rows that chose it, so are overstated."
            yield figure(rule_plots.tree(view, label, Canvas()), caption)
        elif rule.mimic and "question" in rule.mimic:
            caption = "A short tree that mimics the rule. It is a description, and was not valued."
            yield figure(rule_plots.tree(view, label, Canvas()), caption)
        if rule.agreement is not None and rule.agreement < 1 - 1e-9:
            yield paragraph(
                f"Two of its fold-specific versions give the same arm to {whom(rule.agreement)}, "
                "on average."
            )
        found = _where_it_applies(self.report.source.profile, label, stage=stage)
        if found and not _is_constant(view, label):
            if len(found.table()._rows) > _LONG:
                yield figure(found._draw(Canvas()), "How those given each arm differ most.")
            yield self._table_or_pointer(found.table())

    def _why(self, view: FitView, label: str) -> Iterator[str]:
        stage, source = view.settings.treatment, self.report.source
        if not (tests := self.heterogeneity(label, stage=stage)):
            return
        yield table(tests.table())
        is_clear, _ = effect_varies(tests.dataset, view.ci_prob)
        if _is_constant(view, label) and not is_clear:
            return
        yield figure(
            tests._draw(Canvas()), "The effect in groups of equal size, by out-of-fold blip."
        )
        if view.settings.rules[label].kind == "optimal" and not _is_constant(view, label):
            caption = (
                "Blips: each person's estimated effect, from the rule learned without their fold."
            )
            yield figure(rule_plots.blip(view, label, None, Canvas()), caption)
            caption = (
                "The gain from treating people in order of their blips, before any cost or "
                "constraint."
            )
            yield figure(
                rule_plots.gain(view, label, Canvas()),
                " ".join([caption, *gain_caveats(view, label)]),
            )
        if not (ranked := self.importance(label, stage=stage)):
            return
        rises = ranked["importance"].to_series()
        yield table(summaries.importance(rises.to_dict(), view, label, _RANKED).table())
        for name in rises.index[rises > 0][:_COVARIATES_SHOWN] if is_clear else ():
            if found := _where_it_applies(source.effect_by, name, rule=label, stage=stage):
                caption = (
                    f"The effect by {view.settings.words(name)}. It was picked for looking "
                    "important in these data, so the variation is likely to be overstated."
                )
                yield figure(found._draw(Canvas()), caption)

    def _confounding(self) -> Iterator[str]:
        for found in self.balances:
            yield figure(found._draw(Canvas()), f"{found.table()._title}.")
            yield self._table_or_pointer(found.table())
        for stage in self.observational:
            for arm in stage.arms[1:] if len(stage.arms) == 2 else stage.arms:
                ax = diagnostic_plots.propensity(stage, arm, Canvas())
                yield figure(ax, f"Overlap: the probability of {arm}, by the arm that was given.")
        yield from (table(each.table()) for each, _ in self.sensitivities)

    def _appendix(self) -> Iterator[str]:
        view, settings = self.view, self.view.settings
        for stage in view.stages:
            yield paragraph(f"The model as written: {stage.settings.formula}", "note")
        for terms, name in self.appendix.lists.items():
            yield paragraph(f"{name.capitalize()}: {terms}", "note")
        yield from self.long_tables
        for result in (view, *self.report.contrasts):
            if others := [name for name in result.estimators if name != result.pick_estimator()]:
                title = f"Other estimators. {display.title(result)}"
                yield table(estimates_table(result, others, heading=title))
        yield from map(table, self.fit_tables[2:])
        versions = ", ".join(f"{name} {version}" for name, version in settings.versions.items())
        yield paragraph(f"Random seed {view.seed}. Fitted with {versions}.", "note")


def _is_randomised(stage: FitView) -> bool:
    """As far as the model says: its propensity is known, or is fitted as a constant."""
    model = stage.settings.propensity_model
    return model is None or model.formula == "~ 1"


def _is_constant(view: FitView, label: str) -> bool:
    return (
        np.nan_to_num(view.shares[view.labels.index(label)]).max()
        > 1 - SMALLEST_SHOWN / view.n_rows
    )


def _estimates(results: list[View]) -> Iterator[str]:
    for result in results:
        yield table(estimates_table(result))
        if len(result.labels) > 1:
            yield figure(forest(result, None, Canvas()), f"{display.title(result)}.")


def _curves(curves: list[tuple[View, xr.Dataset]]) -> Iterator[str]:
    for view, found in curves:
        if view.dim == "contrast" and len(view.labels) > _MOST_BANDS:
            continue
        ax = plot_curves(view, found, view.is_simultaneous, Canvas())
        caption = "A learned rule is the one that was learned for the horizon."
        is_learned = any(rule.is_learned for rule in view.settings.rules.values())
        yield figure(ax, f"{curve_title(view, found)}. {caption * is_learned}".strip())
