"""A cohort's tables and plots by period. Each stays short, however many periods there are."""

from functools import partial

import numpy as np
import xarray as xr

from odtrformula.core.arrays import Ints
from odtrformula.core.follow_up import COMPETING, EVENT
from odtrformula.core.limits import SMALLEST_SHOWN
from odtrformula.core.outcome import TimeToEvent
from odtrformula.core.sample import Sample
from odtrformula.errors import OdtrError
from odtrformula.inference.view import FitView
from odtrformula.reporting import axes
from odtrformula.reporting.axes import Artist, Axes, Where, colour, wrapped
from odtrformula.reporting.display import format_number, rule_words
from odtrformula.reporting.summaries import Summary
from odtrformula.reporting.summary_plots import BALANCED
from odtrformula.reporting.table import PublicationTable, from_records, from_rows

_MOST_LINES = 24  # of the table of exits; more periods are put together
_PERIODS_SHOWN = 5  # for each rule, in the table of followers
_SOLID = 6  # after this many lines the colours repeat, so the rest are dashed
_IMBALANCE = (
    "Imbalance is a covariate's weighted mean among the rule's followers through a period, minus "
    "that among all who reached the period under the rule, in standard deviations. Under "
    f"{BALANCED} in size is the usual aim, but chance alone exceeds it where followers are few."
)


def exits(sample: Sample) -> dict[str, Ints]:
    """Count those who left follow-up in each period, by the way in which they left."""
    n_periods, outcome = len(sample.deciding), sample.outcome
    last = np.sum([sample.steps[at].at_risk for at in sample.deciding], axis=0) - 1
    ways = {}
    if isinstance(outcome, TimeToEvent):
        ways["Events"] = outcome.follow_up.status == EVENT
        if outcome.endpoint.competing:
            ways["Competing events"] = outcome.follow_up.status == COMPETING
    for kind, when in (("decision", "before"), ("staying", "after")):
        name = f"Lost {when} its outcome" if outcome.endpoint else "Lost"
        lost = np.any([step.lost & (step.kind == kind) for step in sample.steps], axis=0)
        ways[name] = lost | ways.get(name, False)
    return {name: np.bincount(last[rows], minlength=n_periods) for name, rows in ways.items()}


def exits_table(view: FitView) -> PublicationTable:
    """Tabulate who entered each period, the arms that they got, and how they left."""
    labels, left, rows = view.settings.stage_labels, exits(view.sample), []
    width = -(-len(labels) // _MOST_LINES)
    for start in range(0, len(labels), width):
        step, span = view.sample.steps[view.sample.deciding[start]], slice(start, start + width)
        given = np.bincount(step.of(step.arm), minlength=step.n_arms)
        counts = [len(step.rows), *given[1:], *(each[span].sum() for each in left.values())]
        ends = dict.fromkeys(f"{labels[span][at]:g}" for at in (0, -1))
        rows.append([" to ".join(ends), *map("{:,}".format, counts)])
    rows.append(["All", *[""] * len(view.arms), *(f"{each.sum():,}" for each in left.values())])
    header = [
        view.settings.period_words,
        "At risk",
        *(f"Given {arm}" for arm in view.arm_names[1:]),
    ]
    note = (
        "Those at risk, and their arms, are counted in each line's first period. diagnostics() "
        "counts each rule's followers."
    )
    return from_rows("Follow-up by period", [*header, *left], rows, 1, note)


def followers_table(checks: xr.Dataset) -> PublicationTable:
    """Tabulate each rule's support at a few periods, which include that of its least."""
    labels, rows = checks["stage"].values, []
    even = np.linspace(0, len(labels) - 1, _PERIODS_SHOWN).round().astype(int)
    formats = {
        "followers": ("Followers", ",.0f"),
        "effective_sample_size": ("Effective size", ",.0f"),
        "mean_weight": ("Mean weight", ".2f"),
        "largest_weight": ("Largest weight", ".1f"),
        "largest_imbalance": ("Largest imbalance", ".2f"),
    }
    for rule in checks["rule"].values:
        own = checks.sel(rule=rule)
        for at in np.union1d(even, own["effective_sample_size"].values.argmin()):
            cells = {head: format_number(own[n].values[at], f) for n, (head, f) in formats.items()}
            rows.append({"Rule": rule, checks.attrs["period"]: f"{labels[at]:g}"} | cells)
    note = (
        "Followers were at risk in the period, and had followed the rule and stayed in the study "
        "through it. Weights are cumulative. Their mean, which also counts followers who had an "
        f"earlier event, should be near 1. {_IMBALANCE} The periods shown include the one with "
        "each rule's least effective sample size, and the variables of diagnostics() have them all."
    )
    return from_records("Support for each rule, by period", rows, ["Rule"], [note])


def balance(view: FitView) -> Summary:
    """Summarise each covariate's imbalance under each rule, over all the periods."""
    found, rows = view.dataset[["imbalance"]], []
    sizes = abs(found["imbalance"])
    if sizes.isnull().all():
        raise OdtrError("balance() needs covariates that vary, and the model has none.")
    for (rule, term), own in sizes.to_series().dropna().groupby(["rule", "term"], sort=False):
        figures = f"{own.mean():.2f}", f"{own.max():.2f}", f"{own.idxmax()[0]:g}"
        rows.append([rule, term, *figures])
    rows.sort(key=lambda row: view.labels.index(row[0]))
    rows = [[rule_words(view, rule), *cells] for rule, *cells in rows]
    header = ["Rule", "Characteristic", "Mean size", "Largest", f"At {view.settings.period_words}"]
    table = from_rows("Imbalance after weighting, over the periods", header, rows, 2, _IMBALANCE)
    label = "Largest imbalance of any covariate"
    return Summary(found, table, partial(by_rule, view, sizes.max("term"), label, line=BALANCED))


def by_rule(
    view: FitView, values: xr.DataArray, label: str, where: Where, line: float | None = None
) -> Axes:
    """Draw a line for each rule through `values`, which are shaped (periods, rules)."""
    ax, handles = _period_axes(view, label, where), list[Artist]()
    for at, own in enumerate(values.values.T):
        style = ("." if len(own) <= _MOST_LINES else "") + ("-" if at < _SOLID else "--")
        handles += ax.plot(values["stage"].values, own, style, color=colour(at + 1), lw=1.2)
    if line is not None:
        axes.null_line(ax, "y", line)
    ax.set_ylim(bottom=0)
    axes.legend(ax, handles, [rule_words(view, label) for label in view.labels])
    return ax


def propensity(view: FitView, code: int, label: str, where: Where) -> Axes:
    """Draw one arm's propensity in each period, among those with a choice, by the arm given."""
    chances = view.dataset["propensity"].sel(scheme=view.reported_scheme).values[..., code]
    ax, handles, weight = _period_axes(view, label, where), list[Artist](), view.sample.weight
    for arm in range(len(view.arms)):
        groups = view.has_choice & (view.dataset["arm_given"].values == arm) & ~np.isnan(chances)
        found = np.full((3, len(groups)), np.nan)
        for at in np.flatnonzero(groups.sum(axis=1) >= SMALLEST_SHOWN):
            own, weights = chances[at, groups[at]], weight[groups[at]]
            found[:, at] = np.quantile(
                own, [0.05, 0.5, 0.95], weights=weights, method="inverted_cdf"
            )
        periods = view.dataset["stage"].values
        ax.fill_between(periods, found[0], found[2], color=colour(arm), alpha=0.2, lw=0)
        handles += ax.plot(periods, found[1], ".-", color=colour(arm), lw=1.2, ms=4)
    ax.set_ylim(bottom=0)
    ax.set_xlabel(
        f"{ax.get_xlabel()}\nMedian and middle 90% of those who had a choice, where they are "
        f"{SMALLEST_SHOWN} or more"
    )
    axes.legend(ax, handles, [f"Given {arm}" for arm in view.arm_names])
    return ax


def _period_axes(view: FitView, label: str, where: Where) -> Axes:
    ax = axes.get_axes(where)
    ax.set(xlabel=wrapped(view.settings.period_words, 60), ylabel=wrapped(label, 40))
    ax.locator_params(axis="x", integer=True)
    return ax
