"""Summaries of a rule, and checks on confounding: their numbers, as a table and as a plot."""

from collections.abc import Callable
from functools import partial

import numpy as np
import xarray as xr

from odtrformula.core.limits import FEW, SMALLEST_SHOWN
from odtrformula.core.sample import Column
from odtrformula.errors import NotFoundError, show, suggest
from odtrformula.estimators.registry import ESTIMATORS
from odtrformula.explain import characteristics
from odtrformula.explain.heterogeneity import TESTS, effect_varies
from odtrformula.explain.sensitivity import UNSTABLE, UNSTABLE_NOTE, Exposure
from odtrformula.inference.caveats import (
    caveat_notes,
    caveats,
    effect_notes,
    in_words,
    rests_on_few,
)
from odtrformula.inference.view import FitView, View, pick
from odtrformula.reporting import display, summary_plots
from odtrformula.reporting.axes import Axes, Where
from odtrformula.reporting.baseline import difference_cell, difference_headings, mean_cells
from odtrformula.reporting.estimates import Style, effect_style
from odtrformula.reporting.summary_plots import along, difference_label, strongest
from odtrformula.reporting.table import PublicationTable, from_records

_TEST_NAMES = ("Calibration slope", "Area under the targeting curve", "Top minus bottom group")
_CURVE_ROWS = slice(None, None, 8)  # the points of a curve that its table shows
_BOUNDS, _LIMITS = ("lower", "upper"), ("ci_low", "ci_high")
_SLOPE = Style(factor=1, digits=2)  # the calibration slope has no units


class Summary:
    """Numbers that print as a table.

    Attributes
    ----------
    dataset : xarray.Dataset
        The numbers, unrounded. ``summary[name]`` reads one of its variables.
    """

    def __init__(
        self, dataset: xr.Dataset, table: PublicationTable, draw: Callable[[Where], Axes]
    ) -> None:
        self.dataset = dataset
        self._table = table
        self._draw = draw

    def __getitem__(self, name: str) -> xr.DataArray:
        return variable(self.dataset, name, "summary")

    def __repr__(self) -> str:
        return repr(self._table)

    def _repr_html_(self) -> str:
        return self._table._repr_html_()

    def table(self) -> PublicationTable:
        """The table that is printed, to save or export.

        Returns
        -------
        PublicationTable

        Examples
        --------
        >>> fit.balance().table().save("balance.md")
        """
        return self._table

    def plot(self, *, ax: Axes | None = None) -> Axes:
        """Draw it.

        Parameters
        ----------
        ax : matplotlib axes, optional
            Where to draw; by default a new figure.

        Returns
        -------
        matplotlib axes

        Examples
        --------
        >>> fit.balance().plot().figure.savefig("love.png")
        """
        return self._draw(ax)


def variable(dataset: xr.Dataset, name: str, owner: str) -> xr.DataArray:
    """Read a variable of a result or a summary, or suggest the name that was meant."""
    if name not in dataset.variables:
        choices = suggest(name, dataset.variables)
        raise NotFoundError(f"The {owner} has no variable {show([name])}. {choices}")
    return dataset[name]


def _table(title: str, rows: list[dict[str, str]], n_text: int, *notes: str) -> PublicationTable:
    """Make a table with one footnote. The first `n_text` columns, and any caveats, are text."""
    text_columns = [*list(rows[0])[:n_text], "Caveat"]
    return from_records(title, rows, text_columns, [display.phrases(*notes, separator=" ")])


def _arm_cell(view: FitView, arm: object) -> dict[str, str]:
    """Name the arm, unless it is the only active one. The empty column is then left out."""
    return {"Arm": str(arm) if len(view.arms) > 2 else ""}


def _cell(style: Style, row: xr.Dataset) -> str:
    return style.cell(*(row[name].item() for name in ("estimate", "ci_low", "ci_high")))


def _effect_words(view: FitView) -> str:
    """Say which arms the effects compare, and on what scale."""
    control, *active = view.arm_names
    arms = active[0] if len(active) == 1 else "each arm"
    settings = view.settings
    units = ", in percentage points" if settings.is_binary else ""
    return (
        f"Effects are those of {settings.treatment_words} ({arms} against {control}) on the "
        f"{display.subject(settings)}{units}."
    )


def best_possible(found: xr.Dataset, view: FitView, notes: list[str]) -> Summary:
    """Give the limits for the optimal rule's value and gain, and say how to read them."""
    settings, low, high = view.settings, found["ci_low"].values, found["ci_high"].values
    style = effect_style(view, (high - low)[:1] / 4)  # an interval is about four errors wide
    percent, points = ("%", " percentage points") if settings.is_binary else ("", "")
    value = f"{style.number(low[0])}{percent} to {style.number(high[0])}{percent}"
    least, most = style.number(low[1]), style.number(high[1]) + points
    rows = [
        {"Best possible rule": "Value", style.interval: value},
        {
            "Best possible rule": "Gain over the best single arm",
            style.interval: f"{least} to {most}",
        },
    ]
    opening = (
        f"The value is the {display.subject(settings)} ({settings.better} is better). Under the "
        f"best possible rule it would be {value}. Compared with giving everyone the best single "
        "arm, that rule"
    )
    if low[1] > 0:
        reading = f"would {'raise' if settings.sign > 0 else 'lower'} it by {least} to {most}."
    elif high[1] > 0:
        reading = (
            f"may gain nothing, or as much as {most}. If a gain of that size would not matter, "
            "there is little to gain from personalising. If it would, the study is too small to "
            "say."
        )
    else:
        reading = "appears to gain nothing."
    record, caveats = settings.rules[found.attrs["rule"]], np.array([[found.attrs["caveat"]]])
    if not record.denoised:  # which marks the default library
        library = (
            f"This rule was learned by {show(record.learners)}. If the effect has a shape that "
            "they cannot fit, the best rule may gain far more. The default learners fit curves "
            "and interactions, so check with of.optimal(learners='auto')."
        )
        notes = [library, *notes]
    paragraphs = [
        f"{opening} {reading}",
        "No method can bound an effect that none of the learners can see, such as one in a very "
        "small group. These limits say nothing about covariates that the rule was not given.",
        *notes,
        *effect_notes(caveats, ["the best possible rule"], notes),
    ]
    title = f"The best possible rule on the covariates of the rule {found.attrs['rule']!r}"
    table = from_records(title, rows, ["Best possible rule"], paragraphs)
    return Summary(found, table, partial(summary_plots.best_possible, found, view))


def heterogeneity(found: xr.Dataset, view: FitView, rule: str, notes: list[str]) -> Summary:
    """Tabulate the tests of heterogeneity, and the effect in each group of expected benefit."""
    style = effect_style(view, found["std_error"].values[:, 1:])
    groups, rows = found["measure"].values[len(TESTS) :].tolist(), []
    ends = {groups[0]: " (least expected benefit)", groups[-1]: " (most)"}
    names = [*_TEST_NAMES, *(f"Effect in {name}{ends.get(name, '')}" for name in groups)]
    for arm, own in zip(view.arm_names[1:], along(found, "arm"), strict=True):
        for name, measure in zip(names, along(own, "measure"), strict=True):
            row = _arm_cell(view, arm) | {"Measure": name}
            own_style = _SLOPE if name == _TEST_NAMES[0] else style
            row[f"Estimate ({style.interval})"] = _cell(own_style, measure)
            row["p"] = display.format_p(measure["p_value"].item())
            rows.append(row | {"Caveat": in_words(measure["caveat"].item())})
    notes = effect_notes(found["caveat"].values, found["measure"].values.tolist(), notes)
    table = _table(
        f"Does the effect vary as the rule {rule!r} expects?",
        rows,
        2,
        "People are ranked by the benefit that the rule predicts for them, which was learned "
        "without their own data. The first three measures are above zero if those ranked higher do "
        "benefit more, and a slope of 1 means that the predictions are of the right size. The "
        "slope's p is one-sided; the other two are below 0.05 when the 95% interval lies above "
        "zero. A large p does not show that the effect is constant.",
        _over_arms(found, view),
        _effect_words(view),
        *notes,
    )
    return Summary(found, table, partial(summary_plots.groups, found, view))


def _over_arms(tests: xr.Dataset, view: FitView) -> str:
    """Give the one p-value that the report quotes, where several arms each have a slope."""
    n_slopes, p = len(view.arms) - 1, effect_varies(tests, view.ci_prob)[1]
    if n_slopes == 1 or np.isnan(p):
        return ""
    return (
        f"With Bonferroni's adjustment for the {n_slopes} comparisons with {view.arm_names[0]}, "
        f"the one-sided p for any slope being above zero is {display.format_p(p)}."
    )


def effect_by(found: xr.Dataset, view: FitView, by: Column, notes: list[str]) -> Summary:
    """Tabulate the effect at each level of a column, or at some points of a curve along it."""
    style, is_curve = effect_style(view, found["std_error"].values), "value" in found.dims
    shown, rows = found.isel(value=_CURVE_ROWS) if is_curve else found, []
    for arm, own in zip(view.arm_names[1:], along(shown, "arm"), strict=True):
        test = display.format_p(own["p_value"].item())
        for at, point in enumerate(along(own, "value" if is_curve else "level")):
            row = _arm_cell(view, arm)
            if is_curve:
                row[f"At {by.words}"] = f"{point['value'].item():.4g}"
            else:
                row["Level"] = point["level"].item().replace(by.name, by.words, 1)
                row["People"] = f"{point['people'].item():,}"
            row[f"Effect ({style.interval})"] = _cell(style, point)
            row["p for variation"] = test if at == 0 else ""
            rows.append(row | {"Caveat": in_words(point["caveat"].item())})
    method = "They are doubly robust (cross-fitted AIPW) estimates."
    if is_curve:
        method = "The curve is a natural spline through doubly robust (cross-fitted AIPW) scores."
        if n_missing := view.n_rows - found["people"].item():
            method += f" It leaves out the {n_missing:,} with no value of {by.words}."
        labels = [by.words] * found.sizes["value"]
    else:
        labels = found["level"].values.tolist()
        if found["estimate"].isnull().any():
            method += f" A level needs {FEW} people, and three of any clusters, for an estimate."
    if any(map(rests_on_few, found["caveat"].values.flat)):
        method += " The test of variation leaves out estimates that rest on few people or events."
    notes = effect_notes(found["caveat"].values, labels, notes)
    table = _table(f"The effect by {by.words}", rows, 2, _effect_words(view), method, *notes)
    return Summary(found, table, partial(summary_plots.effect_by, found, view, by))


def importance(
    rises: dict[str, float], view: FitView, rule: str, most: int | None = None
) -> Summary:
    """Rank covariates by their rises in squared error. The table shows the first `most`."""
    names = sorted(rises, key=lambda name: -rises[name])
    rise = np.array([rises[name] for name in names])
    variables = {"importance": rise, "share": rise.clip(0) / (rise.clip(0).sum() or 1)}
    digits = display.decimals_of(np.abs(rise).max(keepdims=True)) + 1
    found = xr.Dataset({k: ("covariate", v) for k, v in variables.items()}, {"covariate": names})
    rows = []
    for name, own, share in zip(names[:most], rise, variables["share"], strict=False):
        row = {"Covariate": view.settings.words(name), "Rise in error": f"{own:z.{digits}f}"}
        rows.append(row | {"Share": f"{share:.0%}"})
    table = _table(
        f"What drives the rule {rule!r}",
        rows,
        1,
        "Each figure is the rise in the cross-validated squared error of the rule's predicted "
        "treatment effects when that covariate is shuffled among people. A covariate near or below "
        "zero adds nothing to the others. This is a ranking and not a test, so a covariate that is "
        "only noise can get a share too.",
        f"These are the first {len(rows)} of {len(names)}." if len(rows) < len(names) else "",
    )
    return Summary(found, table, partial(summary_plots.importance, found, view))


def profile(view: FitView, label: str | None) -> Summary:
    """Describe the people to whom a rule gives each arm. None stands for the only learned rule."""
    rule = view.pick_learned(label) if label is None else pick(label, view.labels)
    found = characteristics.profile(view, rule)
    header = ["Characteristic", *(f"Given {arm}" for arm in view.arm_names)]
    header += difference_headings(view.arm_names)
    sizes = zip(found["people"].values, found["share"].values, strict=True)
    cells = [f"{people:,.0f} ({100 * share:.1f})" for people, share in sizes]
    lines = [["People, n (%)", *cells, *[""] * (len(view.arms) - 1)]]
    for term in along(found, "term"):
        means = term["mean"].values
        if term["is_share"]:
            kind, cells = "%", [display.format_number(100 * mean, ".1f") for mean in means]
        else:
            kind, cells = "mean (SD)", mean_cells(means, term["sd"].values)
        differences = map(difference_cell, term["std_difference"].values[1:])
        lines.append([f"{term['label'].item()}, {kind}", *cells, *differences])
    rows = [dict(zip(header, line, strict=True)) for line in lines]
    notes = [f"Standardised differences compare each group with those given {view.arm_names[0]}."]
    if found.attrs["scheme"] != "whole_sample" and rule in view.learned_rules:
        notes.append("Each person's arm is from the rule as learned without their own data.")
    if ((found["people"] > 0) & found["mean"].isnull().all("term")).any():
        notes.append(f"A group of under {SMALLEST_SHOWN} is not described.")
    title = f"Whom the rule {rule!r} gives each arm of {view.settings.treatment_words}"
    table = _table(title, rows, 1, *notes)
    return Summary(found, table, partial(summary_plots.profile, found, view))


def balance(view: FitView) -> Summary:
    """Compare the arms' covariates, before and after weighting by the inverse propensity."""
    found, rows = characteristics.balance(view), []
    for term in along(found, "term"):
        row = {"Characteristic": term["label"].item()}
        for at, arm in enumerate(view.arm_names[1:], 1):
            ending = f", {arm}" if len(view.arms) > 2 else ""
            row[f"Before{ending}"] = difference_cell(term["before"].values[at])
            row[f"After{ending}"] = difference_cell(term["after"].values[at])
        rows.append(row)
    sizes = zip(view.arm_names, found["effective_sample_size"].values, strict=True)
    table = _table(
        f"Balance between the arms of {view.settings.treatment_words}, before and after weighting",
        rows,
        1,
        f"Figures are standardised mean differences from {view.arm_names[0]}, before and after "
        "weighting by the inverse of the propensity. Both use the unweighted standard deviation, "
        "and under 0.1 in size is the usual aim. After weighting, the effective sample sizes are "
        f"{', '.join(f'{size:,.0f} for {arm}' for arm, size in sizes)}.",
    )
    return Summary(found, table, partial(summary_plots.balance, found, view))


def sensitivity(found: xr.Dataset, view: View, exposures: list[Exposure]) -> Summary:
    """Tabulate each contrast's bounds: for the assumed confounder, then for the benchmarks."""
    style, rows = effect_style(view, np.array([each.std_error for each in exposures])), []
    notes = [UNSTABLE_NOTE] if any(each.is_unstable for each in exposures) else []

    def cells(name: str, cf_y: float, cf_d: float, own: xr.Dataset, prefix: str) -> dict[str, str]:
        """Describe one confounder, whose bounds are the variables that start with `prefix`."""
        row = {"Hidden confounder": name, "Of the outcome": f"{cf_y:.1%}"}
        row["Of the weights"] = f"{cf_d:.1%}"
        for heading, ends in (("Bounds", _BOUNDS), (style.interval, _LIMITS)):
            row[heading] = " to ".join(style.number(own[prefix + end].item()) for end in ends)
        return row

    doubts = [
        display.phrases(
            caveats(view)[at, 0],
            display.optimism(view.estimand[at, 0]),
            UNSTABLE if each.is_unstable else "",
        )
        for at, each in enumerate(exposures)
    ]
    found = found.assign_coords(caveat=("contrast", doubts))
    for own, doubt in zip(along(found, "contrast"), map(in_words, doubts), strict=True):
        label, estimate = difference_label(own, view), style.number(own["estimate"].item())
        arms = display.pair_words(view, view.settings.pairs[own["contrast"].item()])
        opening = {
            "Difference": display.with_remarks(label, arms),
            "Estimate": f"{estimate} [{doubt}]" if doubt else estimate,
        }
        rows.append(opening | cells("Assumed", found.cf_y, found.cf_d, own, ""))
        for each in strongest(own, summary_plots.MOST_BENCHMARKS):
            name = f"Like {view.settings.words(each['covariate'].item())}"
            shares = each["benchmark_cf_y"].item(), each["benchmark_cf_d"].item()
            rows.append(cells(name, *shares, each, "benchmark_"))
        if not doubt:
            notes.append(robustness(own, label))
    reach = "at worst"
    if abs(found.rho) != 1:
        reach = f"with rho = {found.rho:g}"
    table = _table(
        f"Sensitivity to unmeasured confounding{display.units(view.settings)[1]}",
        rows,
        3,
        "A hidden confounder's strength is given by two shares: how much it would explain of the "
        "outcome's remaining variance, and of the variance of the inverse propensity weights. The "
        f"bounds show how far such a confounder could move the estimate {reach}. Estimated by "
        f"{ESTIMATORS[view.estimators[0]].title}.",
        *notes,
        *caveat_notes(view),
    )
    return Summary(found, table, partial(summary_plots.sensitivity, found, view))


def robustness(found: xr.Dataset, label: str) -> str:
    """Say how strong a confounder would have to be to explain one contrast away."""
    names = ("robustness_value", "robustness_value_ci", "e_value", "e_value_ci")
    value, of_interval, e_value, e_limit = (found[name].item() for name in names)
    if not of_interval:
        return f"The interval for '{label}' includes zero even with no hidden confounding."
    text = (
        f"To bring '{label}' to zero, a hidden confounder would have to explain {value:.1%} of the "
        f"remaining variance of both the outcome and the weights; {of_interval:.1%} would bring "
        "its interval to zero."
    )
    if not np.isnan(e_value):
        text += f" The risk ratio's E-value is {e_value:.2f}, and its interval's {e_limit:.2f}."
    return text
