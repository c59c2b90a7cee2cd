"""Tables of rules, followers, propensities and learners, for the report and for printing."""

import textwrap
from collections.abc import Callable
from typing import Self

import numpy as np
import xarray as xr

from odtrformula.errors import shorten
from odtrformula.inference.view import FitView
from odtrformula.reporting import periods
from odtrformula.reporting.display import (
    SHARES_OVER_TIME,
    arm_words,
    format_number,
    rule_words,
    share_cells,
)
from odtrformula.reporting.table import WIDTH, PublicationTable, from_rows, stacked

_LONGEST_DEFINITION = 600  # characters


class Diagnostics(xr.Dataset):
    """A Dataset that prints as tables, for as long as it is whole."""

    __slots__ = ()

    @classmethod
    def of(cls, checks: xr.Dataset) -> Self:
        return cls(checks.data_vars, checks.coords, checks.attrs)

    def _tables(self) -> list[PublicationTable]:
        """Return the tables to print, or none if the user has selected only part of the dataset."""
        try:
            return [stability_table(self)] if "unanimous" in self else fit_tables(self)
        except (KeyError, ValueError, TypeError, IndexError):
            return []

    def __repr__(self) -> str:
        tables = self._tables()
        if not tables:
            return super().__repr__()
        held = textwrap.fill(f"The variables are {', '.join(map(str, self))}.", WIDTH)
        return "\n\n".join([*map(repr, tables), held])

    def _repr_html_(self) -> str:
        return "".join(table._repr_html_() for table in self._tables()) or super()._repr_html_()


def in_own_words(checks: xr.Dataset, view: FitView) -> xr.Dataset:
    """Relabel a fit's diagnostics for display. Stages share their arms, which keep their values."""
    checks = checks.assign_coords(rule=[rule_words(view, each) for each in view.labels])
    return checks if view.settings.stages else checks.assign_coords(arm=view.arm_names)


def fit_tables(checks: xr.Dataset) -> list[PublicationTable]:
    """Tabulate the followers, the propensities and, if there are any ensembles, the learners."""
    tables = []
    for make in (followers_table, propensity_table, learners_table):
        if "period" in checks.attrs:
            is_support = make is followers_table
            tables.append(periods.followers_table(checks) if is_support else make(_overall(checks)))
        elif "stage" in checks.dims:
            names = checks["stage"].values
            tables.append(stacked({at: make(checks.sel(stage=at, drop=True)) for at in names}))
        else:
            tables.append(make(checks))
    return tables if tables[-1]._rows else tables[:-1]


def _overall(checks: xr.Dataset) -> xr.Dataset:
    """Put a cohort's periods together: the whole range, the total count, or else the mean."""
    how, found = {"min": "min", "max": "max", "bounded": "sum"}, xr.Dataset(attrs=checks.attrs)
    for name, values in checks.items():
        found[name] = getattr(values, how.get(str(name).rpartition("_")[2], "mean"))("stage")
    return found


def stability_table(checks: xr.Dataset) -> PublicationTable:
    """Tabulate how far a learned rule's fold-specific versions agree."""
    shares = [f"{checks[name].item():.1%}" for name in ("agreement", "unanimous")]
    row = [checks.attrs["rule"], *shares]
    note = (
        "The rule was learned again without each fold. Agreement is the chance that two of those "
        "versions give a person the same arm. Unanimous is the share of people on whom all agree."
    ) + checks.attrs.get("note", "")
    return from_rows("Stability", ["Rule", "Agreement", "Unanimous"], [row], 1, note)


def rules_table(view: FitView, terms: Callable[[str], str]) -> PublicationTable:
    """Tabulate each rule's definition and shares. `terms` gives the words for a formula."""
    texts, rows = {}, []
    for label, rule in view.settings.rules.items():
        text = rule.text.replace(rule.formula, terms(rule.formula)) if rule.formula else rule.text
        if (arm := view.settings.decisions[0].static_arm(label)) is not None:
            text = f"everyone gets {arm_words(view, arm)}"
        texts[label] = shorten(text, _LONGEST_DEFINITION)
    for at, label in enumerate(view.labels):
        rows.append([label, texts[label], *share_cells(view, at, ".1%")])
    header = ["Rule", "Definition", *(f"Given {arm}" for arm in view.arm_names)]
    note = "A learned rule's shares are those of the rule learned on the whole sample."
    if view.settings.cohort:
        note = f"{SHARES_OVER_TIME} {note}"
    if view.settings.treatment in view.settings.arm_labels:  # rules are written with the values
        pairs = zip(view.arms, view.arm_names, strict=True)
        key = ", ".join(f"{arm} is {name}" for arm, name in pairs)
        note += f" In the column {view.settings.treatment}, {key}."
    return from_rows("Who gets which arm", header, rows, 2, note)


def followers_table(checks: xr.Dataset) -> PublicationTable:
    """Tabulate how many people followed each rule, and how uneven their weights are."""
    figures = checks[["followers", "effective_sample_size", "largest_weight"]].to_dataframe()
    rows = []
    for rule, n_followers, effective_size, largest in figures.itertuples():
        rows.append([rule, f"{n_followers:,}", f"{effective_size:,.0f}", f"{largest:.1f}"])
    header = ["Rule", "Followers", "Effective sample size", "Largest weight"]
    note = "Followers got an arm that the rule gives them, and have an outcome."
    if "mean_weight" in checks:
        for row, mean in zip(rows, checks["mean_weight"].values, strict=True):
            row.append(f"{mean:.2f}")
        header.append("Mean weight")
        note = (
            "Followers got an arm that the rule gives them at every decision so far, and stayed in "
            "the study. Weights are cumulative, and their mean should be near 1."
        )
    if "time" in checks.attrs:
        note = (
            "Followers got an arm that the rule gives them at every decision so far, and were not "
            "censored. Weights are cumulative, and their mean should be near 1. Both leave out any "
            "censoring after an arm of the last stage was given."
        )
    elif "uncensored_probability_min" in checks:
        note = "Followers got an arm that the rule gives them. These figures leave out censoring."
    return from_rows("Support for each rule", header, rows, 1, note)


def propensity_table(checks: xr.Dataset) -> PublicationTable:
    """Tabulate the range of each fitted probability in each arm, and how often it was floored."""
    seen = "staying in" if "mean_weight" in checks else "a recorded outcome"
    if "time" in checks.attrs:
        seen = "no censoring during the stage"
    rows = []
    for name, label in (
        ("propensity", "getting the arm"),
        ("seen_probability", seen),
        ("uncensored_probability", "no censoring before the horizon"),
    ):
        if f"{name}_min" not in checks:
            continue
        figures = checks[[f"{name}_min", f"{name}_max", f"{name}_bounded"]].to_dataframe()
        for arm, low, high, n_floored in figures.itertuples():
            if not np.isnan(low):
                rows.append([label, str(arm), f"{low:.3f}", f"{high:.3f}", f"{n_floored:,.0f}"])
    header = ["Probability of", "Arm", "Lowest", "Highest", "Rows below the bound"]
    note = "Probabilities below propensity_bound are raised to it, after these ranges are found."
    if "period" in checks.attrs:
        note += " They cover all periods, and a propensity counts only where there was a choice."
    return from_rows("Propensities", header, rows, 2, note)


def learners_table(checks: xr.Dataset) -> PublicationTable:
    """Tabulate the weights and risks in each library that has more than one learner."""
    tables = checks[["learner_weight", "learner_risk"]]
    whole = tables.sel(training_set="whole sample")
    if whole["learner_weight"].isnull().all("learner").any():
        whole = whole.fillna(tables.isel(training_set=-1, drop=True))
    rows = []
    for library in checks["library"].values:
        fitted = whole.sel(library=library).to_dataframe().dropna(subset="learner_weight")
        if len(fitted) > 1:
            for learner, weight, risk in fitted[["learner_weight", "learner_risk"]].itertuples():
                rows.append([library, learner, f"{weight:.2f}", format_number(risk, "#.4g")])
    header = ["Library", "Learner", "Weight", "Cross-validated risk"]
    note = (
        "A library is the set of learners that one model combines, with these weights. The risk is "
        "a prediction error, so lower is better. Figures are from the fit to the most people."
    )
    if "period" in checks.attrs:
        note += " They are averaged over the periods."
    return from_rows("Learners", header, rows, 2, note)
