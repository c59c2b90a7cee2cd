"""Values and contrasts as a paper prints them: 61.4% (54.8 to 67.9)."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from odtrformula.errors import OdtrError
from odtrformula.estimators import registry
from odtrformula.reporting.table import PublicationTable
from odtrformula.results import display
from odtrformula.results.inference import is_ratio, pick_estimator, row_dim
from odtrformula.results.settings import read_settings
from odtrformula.spec.rules import is_whole_number

ESTIMATOR_NAMES = {
    "gcomp": "G-computation",
    "iptw": "IPTW",
    "iptw_dr": "IPTW-DR",
    "tmle": "TMLE",
    "cv_tmle": "CV-TMLE",
    "online": "online one-step",
}
_QUANTITIES = {
    "difference": "Difference",
    "ratio": "Ratio",
    "odds_ratio": "Odds ratio",
    "derived": "Estimate",
}
_ESTIMANDS: dict[registry.Scheme, str] = {
    "whole_sample": "Whole-sample rule: learned and scored on the same rows, so optimistic.",
    "other_folds": "Fold-specific rules: the mean value of the rules learned without each fold.",
    "earlier_folds": "Sequential rules: the mean value of the rules learned on earlier folds.",
}


@dataclass(frozen=True)
class Style:
    """How one result's numbers are written."""

    factor: int
    digits: int
    sign: str
    quantity: str
    interval: str

    @property
    def heading(self) -> str:
        return f"{self.quantity} ({self.interval})"

    def cell(self, estimate: float, low: float, high: float) -> str:
        if np.isnan(estimate):
            return ""
        middle = f"{self.factor * estimate:z.{self.digits}f}"
        # A limit keeps its sign when it rounds to zero, so that it agrees with the p-value.
        lower, upper = (f"{self.factor * limit + 0.0:.{self.digits}f}" for limit in (low, high))
        return f"{middle}{self.sign}" + ("" if np.isnan(low) else f" ({lower} to {upper})")


def style_of(dataset: xr.Dataset, digits: int | None = None, percent: bool | None = None) -> Style:
    scale = dataset.attrs.get("scale")
    is_probability = read_settings(dataset)["family"] == "binomial" and scale in (
        None,
        "difference",
    )
    if percent and is_ratio(dataset):
        raise OdtrError("A ratio is not a percentage. Leave out percent=.")
    percent = is_probability if percent is None else percent
    if digits is None:
        digits = display.decimals_for(dataset) - 2 * percent
        digits = max(digits - 1, 2) if is_ratio(dataset) else max(digits, int(percent))
    elif not is_whole_number(digits) or not 0 <= digits <= 15:
        raise OdtrError(f"digits={digits!r} must be a whole number from 0 to 15.")
    quantity = _QUANTITIES.get(scale or "", "Value")
    in_points = percent and scale == "difference"
    kind = " simultaneous" * dataset.attrs.get("simultaneous", 0)
    return Style(
        100 if percent else 1,
        digits,
        "%" if percent and not in_points else "",
        quantity + ", percentage points" * in_points,
        f"{100 * dataset.attrs['ci_prob']:g}%{kind} CI",
    )


def pick_estimators(dataset: xr.Dataset, estimator: Any) -> list[str]:
    wanted = list(estimator) if np.ndim(estimator) else [estimator]
    return list(dict.fromkeys(pick_estimator(dataset, name) for name in wanted or [None]))


def estimates_table(
    dataset: xr.Dataset,
    estimator: Any = None,
    digits: int | None = None,
    percent: bool | None = None,
    heading: str | None = None,
) -> PublicationTable:
    names, dim = pick_estimators(dataset, estimator), row_dim(dataset)
    dataset, settings = dataset.sel(estimator=names), read_settings(dataset)
    style, rows = style_of(dataset, digits, percent), []
    is_learned = (dataset["estimand"] != registry.KNOWN_RULE).any()
    for at, label in enumerate(dataset[dim].values):
        for name in names:
            cell = dataset.isel({dim: at}).sel(estimator=name)
            row = {}
            if "subgroup" in cell.coords:
                group = cell["subgroup"].item()
                row["Subgroup"] = f"{group} (n = {settings['subgroup_sizes'][group]:,})"
                label = label.removesuffix(f" [{group}]")
            row[dim.capitalize()] = label
            if len(names) > 1:
                row["Estimator"] = ESTIMATOR_NAMES[name]
            figures = (cell[part].item() for part in ("estimate", "ci_low", "ci_high"))
            row[style.heading] = style.cell(*figures)
            if "p_value" in cell:
                row["p"] = display.format_p(cell["p_value"].item())
            if is_learned:
                row["Estimand"] = display.marked(cell["estimand"].item())
            rows.append(row)
    notes = [f"Estimated by {ESTIMATOR_NAMES[names[0]]}."] * (len(names) == 1)
    notes += [
        note
        for scheme, note in _ESTIMANDS.items()
        if registry.LEARNED_ESTIMAND[scheme] in dataset["estimand"].values
    ]
    if "subgroup" in dataset.coords and {"tmle", "cv_tmle"} & set(names):
        notes.append("Each subgroup was targeted once, over all folds.")
    if dataset.attrs.get("scale") == "derived":
        notes.append(display.AGAINST_ZERO)
    if dataset.attrs.get("simultaneous"):
        adjusted = ", and p-values are adjusted to match" * ("p_value" in dataset)
        notes.append(f"An estimator's intervals hold for all of its rows at once{adjusted}.")
    header = list(rows[0])
    return PublicationTable(
        heading or display.title(dataset),
        header,
        [list(row.values()) for row in rows],
        [name in (style.heading, "p") for name in header],
        [" ".join(notes)] * bool(notes),
    )
