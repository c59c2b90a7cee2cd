"""The report: one self-contained HTML page, which shows no single person."""

import warnings
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Protocol

import numpy as np
import xarray as xr

from odtrformula.core.limits import SMALLEST_SHOWN
from odtrformula.errors import OdtrWarning, import_extra
from odtrformula.explain.diagnostics import diagnostics, variance_notes
from odtrformula.explain.gain import gain_caveats
from odtrformula.explain.heterogeneity import effect_varies
from odtrformula.inference.caveats import beside_warnings, caveat_notes
from odtrformula.inference.view import FitView, View
from odtrformula.reporting import applies, display, findings, periods, rule_plots, summaries
from odtrformula.reporting.axes import Canvas
from odtrformula.reporting.baseline import baseline_table
from odtrformula.reporting.curve_plot import curve_title, plot_curves
from odtrformula.reporting.diagnostic_plots import propensity
from odtrformula.reporting.diagnostic_tables import fit_tables, in_own_words, rules_table
from odtrformula.reporting.estimates import estimates_table
from odtrformula.reporting.flow import flow_table
from odtrformula.reporting.forest_plot import forest
from odtrformula.reporting.methods import Appendix, methods
from odtrformula.reporting.page import document, figure, heading, paragraph, table
from odtrformula.reporting.protocol import protocol_table
from odtrformula.reporting.summaries import Summary
from odtrformula.reporting.table import PublicationTable
from odtrformula.rules.outline import whom

_COVARIATES_PLOTTED = 2  # the most important to a rule, each with a plot of the effect by it
_COVARIATES_RANKED = 8  # rows of the table of importance
_STAGES_IN_FINDINGS = 3
_MOST_BANDS = 3  # of contrasts through time, which overlap more than values do
_LONG = 25  # a table with more rows goes to the appendix
_ALL_AGREE = 1 - 1e-9  # complete agreement between fold-specific rules, but for rounding
# The salt makes the page the same every time; text is left for the browser's fonts to draw.
_DRAWING = {"svg.hashsalt": "odtrformula", "svg.fonttype": "none", "text.usetex": False}
_GAIN_CAPTION = (
    "The gain from treating people in order of their blips, before any cost or constraint."
)
_BY_PERIOD = {"effective_sample_size": "Effective sample size", "largest_weight": "Largest weight"}

Curves = Sequence[tuple[View, xr.Dataset]]


class Source(Protocol):
    """What the report asks of a `Result`, which lies in a layer above this one."""

    def heterogeneity(self, rule: str, *, groups: int, stage: str) -> Summary: ...
    def importance(self, rule: str, *, stage: str) -> Summary: ...
    def effect_by(self, column: str, *, rule: str, stage: str) -> Summary: ...
    def sensitivity(self, *, estimator: str) -> Summary: ...
    def _can_give(self, name: str, *about: str) -> bool: ...


def default_pairs(view: FitView) -> list[tuple[list[str], list[str]]]:
    """Choose the report's contrasts, as pairs of (rules, references).

    Each learned rule is compared with each known one. The average effects come before those: each
    arm for everyone, against the control for everyone. A fit that lacks either kind of rule
    compares each rule with its last.
    """
    labels, learned = view.labels, display.learned_rules(view)
    known = [label for label in labels if label not in learned]
    if not (learned and known):
        return [(labels[:-1], labels[-1:])] if len(labels) > 1 else []
    static, first = display.static_rules(view), view.stages[0]
    # A static rule's shares are 0 or 1, but for rounding.
    control = np.nan_to_num(first.shares[..., 0], nan=1)
    controls = [label for label in static if np.all(control[..., labels.index(label)] > 0.5)]
    others = [label for label in static if label not in controls]
    if len(controls) == 1 and others:
        return [(others, controls), (learned, known)]
    return [(learned, known)]


def report_page(
    view: FitView,
    fit: Source,
    contrasts: Sequence[tuple[View, Source]],
    curves: Curves,
    title: str | None,
) -> str:
    """Return the page's HTML. Each contrast, and each set of curves, comes with its view."""
    matplotlib, settings = import_extra("matplotlib", "report", "The report"), view.settings
    title = title or f"Treatment rules for {settings.treatment_words} and {settings.outcome}"
    with matplotlib.rc_context(_DRAWING), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        warnings.simplefilter("ignore", OdtrWarning)  # the page gives each beside its table
        return document(title, _Writer(view, fit, contrasts).sections(curves))


class _Writer:
    """Writes the report's sections, each as a series of HTML fragments.

    The sections are generators that the page reads in order. So an early one can leave long lists
    and tables for the appendix.
    """

    def __init__(self, view: FitView, fit: Source, contrasts: Sequence[tuple[View, Source]]):
        self.view, self.fit, self.contrasts = view, fit, [own for own, _ in contrasts]
        self.appendix, self.long_tables = Appendix(), list[str]()
        self.notes = caveat_notes(view, beside_warnings(view), view.pick_estimator())
        self.notes += variance_notes(view) + view.settings.warnings
        self.observational = [stage for stage in view.stages if not _is_randomised(stage)]
        # The findings and a later section both use these summaries, so they are computed first.
        self.balances: list[Summary] = []
        self.sensitivities: list[tuple[Summary, View]] = []
        self.heterogeneity: dict[tuple[FitView, str], Summary] = {}
        self.importance: dict[tuple[FitView, str], Summary | None] = {}
        decisions = [] if view.settings.cohort else view.stages
        self.describable = [each for each in decisions if applies.has_one_population(view, each)]
        for stage in self.describable:
            if stage in self.observational and stage.covariates:
                self.balances.append(summaries.balance(stage))
            for label in view.labels:
                self._explain(stage, label)
        for own, result in contrasts:
            self._bound(own, result)

    def _explain(self, stage: FitView, label: str) -> None:
        """Compute a rule's tests of heterogeneity and its importances, where they apply."""
        if not applies.has_heterogeneity(stage, label):
            return
        name, key = stage.settings.treatment, (stage, label)
        self.heterogeneity[key] = self.fit.heterogeneity(label, groups=applies.N_GROUPS, stage=name)
        if _is_constant(stage, label) and not self._is_clear(stage, label):
            return
        has_terms = stage.settings.rules[label].formula != applies.NO_TERMS
        if has_terms and self.fit._can_give("importance()", label, name):
            rank = partial(self.fit.importance, label, stage=name)
            self.importance[key] = applies.if_estimable(rank)

    def _is_clear(self, stage: FitView, label: str) -> bool:
        """Whether a rule's tests show that the effect varies."""
        return effect_varies(self.heterogeneity[stage, label].dataset, stage.ci_prob)[0]

    def _bound(self, contrast: View, result: Source) -> None:
        """Compute a contrast's sensitivity to unmeasured confounding, where that applies."""
        name = contrast.pick_estimator()
        is_wanted = self.observational and applies.has_sensitivity(self.view, contrast)
        if is_wanted and result._can_give("sensitivity()", name):
            bound = partial(result.sensitivity, estimator=name)
            if found := applies.if_estimable(bound):
                self.sensitivities.append((found, contrast))

    def sections(self, curves: Curves) -> dict[str, Iterator[str]]:
        """Return each section by its heading."""
        checks, cohort = diagnostics(self.view), self.view.settings.cohort
        followers, propensities, *learners = fit_tables(in_own_words(checks, self.view))
        return {
            "Findings": map(paragraph, filter(None, self._findings())),
            "Warnings": self._warnings(),
            "Target trial": map(table, [protocol_table(self.view, cohort)] if cohort else []),
            "Data": self._data(),
            "Methods": map(paragraph, methods(self.view, self.appendix)),
            "Values": _estimates([self.view]),
            "Contrasts": _estimates(self.contrasts),
            "Through time": _curves(curves),
            "Rules": self._rules(),
            "Confounding": self._confounding(),
            "Diagnostics": self._diagnostics(checks, followers, propensities),
            "Appendix": self._appendix(learners),
        }

    def _findings(self) -> Iterator[str]:
        """Yield the text of each opening paragraph, which may be empty."""
        view = self.view
        yield findings.of_values(view)
        yield " ".join(findings.of_contrasts(self.contrasts))
        for label in display.learned_rules(view):
            sentences = list(findings.of_personalising(view, label))
            for stage in view.stages[:_STAGES_IN_FINDINGS]:
                if label in stage.learned_rules:
                    tests = self.heterogeneity.get((stage, label))
                    ranked = self.importance.get((stage, label))
                    sentences.append(findings.of_rule(stage, label, tests, ranked))
            yield " ".join(sentences)
        yield from display.cohort_notes(view)
        if self.observational:
            yield findings.of_confounding(self.balances, self.sensitivities)
        if self.notes:
            yield "The warnings below bear on these findings."

    def _warnings(self) -> Iterator[str]:
        yield from (paragraph(note, "warning") for note in self.notes)
        if not self.notes:
            yield paragraph("There were none.")

    def _table_or_pointer(self, shown: PublicationTable) -> str:
        """Return a short table. Move a long one to the appendix, and return a note that says so."""
        if len(shown._rows) <= _LONG:
            return table(shown)
        self.long_tables.append(table(shown))
        return paragraph(f"The appendix has the table '{shown._title}'.", "note")

    def _data(self) -> Iterator[str]:
        """Describe the people at baseline, and their paths through any stages."""
        first, settings = self.view.stages[0], self.view.stages[0].settings
        covariates, is_imputed = list(first.covariates.values()), settings.imputations > 1
        words = settings.outcome, settings.treatment_words
        sample = replace(first.sample, steps=first.sample.steps[:1])
        whole = self.view.sample
        gaps = is_imputed, settings.rows_dropped
        yield table(baseline_table(sample, whole, *words, first.arm_names, covariates, *gaps))
        if self.view.settings.stage_labels:
            yield table(flow_table(self.view))

    def _rules(self) -> Iterator[str]:
        """Describe what the rules do at each stage. Trees and learned rules get a subsection."""
        for stage in self.view.stages:
            level = 3
            if stage is not self.view:
                yield heading(f"Stage {stage.settings.treatment_words}", level)
                yield paragraph(
                    "Shares are of those who would face this decision under the rule. The rest is "
                    "of those who faced it in the study, with any later stages following the rule."
                )
                level += 1
            yield table(rules_table(stage, self.appendix.terms))
            if stage.settings.cohort:
                treated, words = 100 - 100 * stage.dataset["share"][..., 0], "Treated, %"
                caption = "The share treated, of those who would still be at risk under each rule."
                yield figure(periods.by_rule(stage, treated, words, Canvas()), caption)
            for label in stage.labels:
                if stage.settings.rules[label].tree or label in stage.learned_rules:
                    yield heading(f"The rule: {label}", level)
                    yield from self._whom_it_treats(stage, label)
                    yield from self._how_the_effect_varies(stage, label)

    def _whom_it_treats(self, stage: FitView, label: str) -> Iterator[str]:
        """Show a rule's equation or tree, its stability, and the people who get each arm."""
        rule, is_constant = stage.settings.rules[label], _is_constant(stage, label)
        yield from (paragraph(line, "code") for line in rule.equations or ())
        if is_constant:
            yield paragraph(findings.of_rule(stage, label, None, None))
        elif rule.tree:
            caption = "The tree. Its effects are from the rows that chose it, so are overstated."
            yield figure(rule_plots.tree(stage, label, Canvas()), caption)
        elif rule.mimic and "question" in rule.mimic:
            caption = "A short tree that mimics the rule. It is a description, and was not valued."
            yield figure(rule_plots.tree(stage, label, Canvas()), caption)
        if rule.agreement is not None and rule.agreement < _ALL_AGREE:
            share = whom(rule.agreement)
            if stage.settings.cohort:
                share = share.replace("people", "the person-periods with a choice")
            yield paragraph(
                f"Two of its fold-specific versions give the same arm to {share}, on average."
            )
        if not is_constant and stage in self.describable and stage.covariates:
            found = summaries.profile(stage, label)
            if len(found.table()._rows) > _LONG:
                yield figure(found._draw(Canvas()), "How those given each arm differ most.")
            yield self._table_or_pointer(found.table())

    def _how_the_effect_varies(self, stage: FitView, label: str) -> Iterator[str]:
        """Show the evidence that the effect varies as a rule expects, and with which covariates."""
        tests, settings = self.heterogeneity.get((stage, label)), stage.settings
        if tests is None:
            return
        yield table(tests.table())
        is_clear = self._is_clear(stage, label)
        if _is_constant(stage, label) and not is_clear:
            return
        caption = "The effect in groups of equal size, by out-of-fold blip."
        yield figure(tests._draw(Canvas()), caption)
        if settings.rules[label].kind == "optimal" and not _is_constant(stage, label):
            yield figure(
                rule_plots.blip(stage, label, None, Canvas()),
                "Blips: each person's estimated effect, from the rule learned without their fold.",
            )
            caption = " ".join([_GAIN_CAPTION, *gain_caveats(stage, label)])
            yield figure(rule_plots.gain(stage, label, Canvas()), caption)
        ranked = self.importance.get((stage, label))
        if ranked is None:
            return
        rises = ranked["importance"].to_series()
        yield table(summaries.importance(rises.to_dict(), stage, label, _COVARIATES_RANKED).table())
        if not is_clear:
            return
        for name in rises.index[rises > 0][:_COVARIATES_PLOTTED]:
            effect_by = partial(self.fit.effect_by, name, rule=label, stage=settings.treatment)
            if found := applies.if_estimable(effect_by):
                caption = (
                    f"The effect by {settings.words(name)}. It was picked for looking "
                    "important in these data, so the variation is likely to be overstated."
                )
                yield figure(found._draw(Canvas()), caption)

    def _confounding(self) -> Iterator[str]:
        """Show balance, overlap and sensitivity, for the stages that were not randomised."""
        balances = self.balances
        if self.view.settings.cohort and self.view.dataset["imbalance"].notnull().any():
            balances = [periods.balance(self.view)] if self.observational else []
        for found in balances:
            yield figure(found._draw(Canvas()), f"{found.table()._title}.")
            yield self._table_or_pointer(found.table())
        for stage in self.observational:
            for arm in stage.arms[1:] if len(stage.arms) == 2 else stage.arms:
                ax = propensity(stage, arm, Canvas())
                words = display.arm_words(stage, stage.arms.index(arm))
                yield figure(ax, f"Overlap: the probability of {words}, by the arm that was given.")
        yield from (table(found.table()) for found, _ in self.sensitivities)

    def _diagnostics(
        self, checks: xr.Dataset, followers: PublicationTable, propensities: PublicationTable
    ) -> Iterator[str]:
        """Show each rule's support, which a cohort also has drawn by period, and the ranges."""
        if self.view.settings.cohort:
            for name, words in _BY_PERIOD.items():
                ax = periods.by_rule(self.view, checks[name], words, Canvas())
                yield figure(ax, f"{words} of each rule's followers, by period.")
        yield from map(table, [followers, propensities])

    def _appendix(self, learner_tables: list[PublicationTable]) -> Iterator[str]:
        """Give what the other sections left out, and what is needed to repeat the fit."""
        view, settings = self.view, self.view.settings
        for decision in settings.stages or settings.decisions[:1]:
            yield paragraph(f"The model as written: {decision.formula}", "note")
        for terms, name in self.appendix.lists.items():
            yield paragraph(f"{name.capitalize()}: {terms}", "note")
        yield from self.long_tables
        for result in (view, *self.contrasts):
            if others := [name for name in result.estimators if name != result.pick_estimator()]:
                title = f"Other estimators. {display.title(result)}"
                yield table(estimates_table(result, others, heading=title))
        yield from map(table, learner_tables)
        versions = ", ".join(f"{name} {version}" for name, version in settings.versions.items())
        yield paragraph(f"Random seed {view.seed}. Fitted with {versions}.", "note")


def _is_randomised(stage: FitView) -> bool:
    """Whether the model says so: its propensity is known, or is fitted as a constant."""
    model = stage.settings.propensity_model
    return model is None or model.formula == applies.NO_TERMS


def _is_constant(stage: FitView, label: str) -> bool:
    """Whether a rule gives one arm to all but a group that is too small to describe."""
    shares = np.nan_to_num(stage.shares[..., stage.labels.index(label), :])
    largest_share = np.atleast_2d(shares).min(axis=0).max()
    return largest_share > 1 - SMALLEST_SHOWN / stage.n_rows


def _estimates(results: list[View]) -> Iterator[str]:
    """Show each result's table, and a forest plot if it has several rows."""
    for result in results:
        yield table(estimates_table(result))
        if len(result.labels) > 1:
            yield figure(forest(result, None, Canvas()), f"{display.title(result)}.")


def _curves(curves: Curves) -> Iterator[str]:
    """Plot each result through time, unless its bands would hide one another."""
    for view, found in curves:
        if view.dim == "contrast" and len(view.labels) > _MOST_BANDS:
            continue
        caption = f"{curve_title(view, found)}."
        if any(rule.is_learned for rule in view.settings.rules.values()):
            caption += " A learned rule is the one that was learned for the horizon."
        yield figure(plot_curves(view, found, view.is_simultaneous, Canvas()), caption)
