"""Tables of rules, followers, propensities and learners, for the report and for printing."""

import textwrap
from collections.abc import Callable
from typing import Self

import numpy as np
import xarray as xr

from odtrformula.errors import shorten
from odtrformula.inference.view import FitView
from odtrformula.reporting.display import format_share
from odtrformula.reporting.table import PublicationTable, stacked


class Diagnostics(xr.Dataset):
    """A Dataset that prints as tables, for as long as it is whole."""

    __slots__ = ()

    @classmethod
    def of(cls, checks: xr.Dataset) -> Self:
        return cls(checks.data_vars, checks.coords, checks.attrs)

    def _tables(self) -> list[PublicationTable]:
        try:
            return [stability_table(self)] if "unanimous" in self else fit_tables(self)
        except (KeyError, ValueError, TypeError, IndexError):  # a part of it has been selected
            return []

    def __repr__(self) -> str:
        if not (tables := self._tables()):
            return super().__repr__()
        held = textwrap.fill(f"The variables are {', '.join(map(str, self))}.", 100)
        return "\n\n".join([*map(repr, tables), held])

    def _repr_html_(self) -> str:
        return "".join(table._repr_html_() for table in self._tables()) or super()._repr_html_()


def fit_tables(checks: xr.Dataset) -> list[PublicationTable]:
    tables = (
        _by_stage(each, checks) for each in (followers_table, propensity_table, learners_table)
    )
    return [table for table in tables if table is not None]


def _by_stage(
    make: Callable[[xr.Dataset], PublicationTable | None], checks: xr.Dataset
) -> PublicationTable | None:
    if "stage" not in checks.dims:
        return make(checks)
    return stacked(
        {name: make(checks.sel(stage=name, drop=True)) for name in checks["stage"].values}
    )


def stability_table(checks: xr.Dataset) -> PublicationTable:
    row = [
        checks.attrs["rule"],
        *(f"{checks[name].item():.1%}" for name in ("agreement", "unanimous")),
    ]
    note = (
        "Agreement is the chance that two fold rules give a person the same arm. Unanimous is the "
        "share of people on whom they all agree."
    )
    return _table("Stability", ["Rule", "Agreement", "Unanimous"], [row], 1, note)


def _table(
    title: str, header: list[str], rows: list[list[str]], n_text: int, note: str
) -> PublicationTable:
    is_figure = [at >= n_text for at in range(len(header))]
    return PublicationTable(title, header, rows, is_figure, [note])


def rules_table(view: FitView, terms: Callable[[str], str]) -> PublicationTable:
    """`terms` gives the words for a formula."""
    texts = {
        label: rule.text.replace(rule.formula, terms(rule.formula)) if rule.formula else rule.text
        for label, rule in view.settings.rules.items()
    }
    rows = [
        [label, shorten(texts[label], 600), *map(format_share, shares)]
        for label, shares in zip(view.labels, view.shares, strict=True)
    ]
    header = ["Rule", "Definition", *(f"Given {arm}" for arm in view.arms)]
    note = "A learned rule's shares are those of the rule learned on the whole sample."
    return _table("Who gets which arm", header, rows, 2, note)


def followers_table(checks: xr.Dataset) -> PublicationTable:
    names = ["followers", "effective_sample_size", "largest_weight"]
    figures = checks[names].to_dataframe()
    rows = [
        [rule, f"{n:,}", f"{size:,.0f}", f"{top:.1f}"]
        for rule, n, size, top in figures.itertuples()
    ]
    header = ["Rule", "Followers", "Effective sample size", "Largest weight"]
    note = "Followers got an arm that the rule gives them, and have an outcome."
    if "mean_weight" in checks:
        rows = [
            [*row, f"{mean:.2f}"]
            for row, mean in zip(rows, checks["mean_weight"].values, strict=True)
        ]
        header.append("Mean weight")
        note = (
            "Followers got an arm that the rule gives them at every decision so far, and stayed in "
            "the study. Weights are cumulative, and their mean should be near 1."
        )
    if "uncensored_probability_min" in checks:
        note = "Followers got an arm that the rule gives them. These figures leave out censoring."
    return _table("Support for each rule", header, rows, 1, note)


def propensity_table(checks: xr.Dataset) -> PublicationTable:
    rows = []
    for name, label in (
        ("propensity", "getting the arm"),
        ("seen_probability", "staying in" if "mean_weight" in checks else "a seen outcome"),
        ("uncensored_probability", "no censoring before the horizon"),
    ):
        for arm in checks["arm"].values if f"{name}_min" in checks else []:
            low, high, hits = (
                checks[f"{name}_{k}"].loc[arm].item() for k in ("min", "max", "bounded")
            )
            if not np.isnan(low):
                rows.append([label, str(arm), f"{low:.3f}", f"{high:.3f}", f"{hits:,.0f}"])
    header = ["Probability of", "Arm", "Lowest", "Highest", "Rows raised to the floor"]
    return _table("Propensities", header, rows, 2, "The ranges are before any floor.")


def learners_table(checks: xr.Dataset) -> PublicationTable | None:
    """None where no library has more than one learner."""
    tables = checks[["learner_weight", "learner_risk"]]
    whole = tables.sel(training_set="whole sample")
    if whole["learner_weight"].isnull().all("learner").any():
        whole = whole.fillna(tables.isel(training_set=-1, drop=True))
    rows = [
        [library, learner, f"{weight:.2f}", "" if np.isnan(risk) else f"{risk:#.4g}"]
        for library in checks["library"].values
        if (found := whole.sel(library=library))["learner_weight"].count() > 1
        for learner, weight, risk in zip(
            *(found[name].values for name in ("learner", "learner_weight", "learner_risk")),
            strict=True,
        )
        if not np.isnan(weight)
    ]
    header = ["Library", "Learner", "Weight", "Cross-validated risk"]
    note = "Within a library, a lower risk is better. Figures are for its largest training set."
    return _table("Learners", header, rows, 2, note) if rows else None
