"""Summaries of a rule, and checks on confounding: their numbers, as a table and as a plot."""

from collections.abc import Callable
from functools import partial

import numpy as np
import xarray as xr

from odtrformula.core.limits import FEW, SMALLEST_SHOWN
from odtrformula.core.sample import Column
from odtrformula.errors import NotFoundError, show, suggest
from odtrformula.estimators.registry import ESTIMATORS
from odtrformula.inference.caveats import caveat_notes, effect_notes, rests_on_few
from odtrformula.inference.heterogeneity import TESTS
from odtrformula.inference.sensitivity import UNSTABLE, UNSTABLE_NOTE, Exposure
from odtrformula.inference.view import FitView, View
from odtrformula.reporting import display, summary_plots
from odtrformula.reporting.axes import Axes, Where
from odtrformula.reporting.baseline import difference_cell, difference_headings, mean_cells
from odtrformula.reporting.estimates import Style, effect_style
from odtrformula.reporting.table import PublicationTable

_TEST_NAMES = ("Calibration slope", "Area under the targeting curve", "Top less bottom group")
_CURVE_ROWS = slice(None, None, 8)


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
        if name not in self.dataset.variables:
            choices = suggest(name, self.dataset.variables)
            raise NotFoundError(f"The summary has no variable {show([name])}. {choices}")
        return self.dataset[name]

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


def _table(title: str, rows: list[dict[str, str]], n_text: int, *notes: str) -> PublicationTable:
    """A column that is empty is left out. The first `n_text` hold text."""
    names = list(dict.fromkeys(name for row in rows for name in row))
    kept = [name for name in names if any(row.get(name) for row in rows)]
    cells = [[row.get(name, "") for name in kept] for row in rows]
    is_figure = [name not in (*names[:n_text], "Caveat") for name in kept]
    return PublicationTable(title, kept, cells, is_figure, [" ".join(filter(None, notes))])


def _arm_cell(view: FitView, arm: object) -> dict[str, str]:
    return {"Arm": str(arm) * (len(view.arms) > 2)}


def _cell(style: Style, row: xr.Dataset) -> str:
    return style.cell(*(row[name].item() for name in ("estimate", "ci_low", "ci_high")))


def _effect_words(view: FitView) -> str:
    arms = view.arms[1] if len(view.arms) == 2 else "each arm"
    settings = view.settings
    return (
        f"Effects are those of {settings.treatment_words} ({arms} against {view.arms[0]}) on the "
        f"{display.subject(settings)}{', in percentage points' * settings.is_binary}."
    )


def heterogeneity(found: xr.Dataset, view: FitView, rule: str, notes: list[str]) -> Summary:
    style = effect_style(view, found["std_error"].values[:, 1:])
    plain, groups = Style(1, 2, "", "", ""), found["measure"].values[len(TESTS) :].tolist()
    ends = {groups[0]: " (least expected benefit)", groups[-1]: " (most)"}
    names = [*_TEST_NAMES, *(f"Effect in {name}{ends.get(name, '')}" for name in groups)]
    rows = [
        _arm_cell(view, arm)
        | {
            "Measure": name,
            f"Estimate ({style.interval})": _cell(
                style if at else plain, row := own.isel(measure=at)
            ),
            "p": display.format_p(row["p_value"].item()),
            "Caveat": row["caveat"].item(),
        }
        for arm, own in zip(view.arms[1:], along(found, "arm"), strict=True)
        for at, name in enumerate(names)
    ]
    table = _table(
        f"Does the effect vary as the rule {rule!r} expects?",
        rows,
        2,
        "People are ranked by blips that were learned without their fold. Each of the first three "
        "is above zero if those ranked higher do benefit more, and a slope of 1 means that the "
        "blips are of the right size. The slope's p is one-sided; the other two are below "
        "0.05 when the 95% interval lies above zero. A large p does not show that the effect is "
        "constant.",
        _effect_words(view),
        *notes,
    )
    return Summary(found, table, partial(summary_plots.groups, found, view))


def along(found: xr.Dataset, dim: str) -> list[xr.Dataset]:
    return [found.isel({dim: at}) for at in range(found.sizes[dim])]


def effect_by(found: xr.Dataset, view: FitView, by: Column, notes: list[str]) -> Summary:
    style, is_curve = effect_style(view, found["std_error"].values), "value" in found.dims
    shown, rows = found.isel(value=_CURVE_ROWS) if is_curve else found, []
    for arm, own in zip(view.arms[1:], along(shown, "arm"), strict=True):
        test = display.format_p(own["p_value"].item())
        for at, row in enumerate(along(own, "value" if is_curve else "level")):
            if is_curve:
                where = {f"At {by.words}": f"{row['value'].item():.4g}"}
            else:
                where = {"Level": row["level"].item().replace(by.name, by.words, 1)}
                where["People"] = f"{row['people'].item():,}"
            cells = {
                f"Effect ({style.interval})": _cell(style, row),
                "p for variation": test * (not at),
                "Caveat": row["caveat"].item(),
            }
            rows.append(_arm_cell(view, arm) | where | cells)
    method = "They are means of cross-fitted doubly robust scores."
    if is_curve:
        method = "The curve is a natural spline through cross-fitted doubly robust scores."
        if n_missing := view.n_rows - found["people"].item():
            method += f" It leaves out the {n_missing:,} with no value."
        labels = [by.words] * found.sizes["value"]
    else:
        labels = found["level"].values.tolist()
        if found["estimate"].isnull().any():
            method += f" A level with under {FEW} people, or in under three clusters, has none."
    if any(map(rests_on_few, found["caveat"].values.flat)):
        method += " The test of variation leaves out what rests on few people or events."
    notes = [*notes, *effect_notes(found["caveat"].values, labels)]
    table = _table(f"The effect by {by.words}", rows, 2, _effect_words(view), method, *notes)
    return Summary(found, table, partial(summary_plots.effect_by, found, view, by))


def importance(
    rises: dict[str, float], view: FitView, rule: str, most: int | None = None
) -> Summary:
    names = sorted(rises, key=lambda name: -rises[name])
    rise = np.array([rises[name] for name in names])
    variables = {"importance": rise, "share": rise.clip(0) / (rise.clip(0).sum() or 1)}
    digits = display.decimals_of(np.abs(rise).max(keepdims=True)) + 1
    found = xr.Dataset({k: ("covariate", v) for k, v in variables.items()}, {"covariate": names})
    rows = [
        {
            "Covariate": view.settings.words(name),
            "Rise in error": f"{own:z.{digits}f}",
            "Share": f"{share:.0%}",
        }
        for name, own, share in zip(names[:most], *variables.values(), strict=False)
    ]
    table = _table(
        f"What drives the rule {rule!r}",
        rows,
        1,
        "The rise is in the out-of-fold squared error of the blips, when one covariate is "
        "shuffled. Near or below zero, it adds nothing that the others lack. This ranks "
        "covariates, and tests nothing: noise gets a share too.",
        f"These are the first {len(rows)} of {len(names)}." * (len(rows) < len(names)),
    )
    return Summary(found, table, partial(summary_plots.importance, found, view))


def profile(found: xr.Dataset, view: FitView, rule: str) -> Summary:
    heads = [f"Given {arm}" for arm in view.arms]
    gaps = difference_headings(view.arms)
    sizes = zip(heads, found["people"].values, found["share"].values, strict=True)
    rows = [
        {"Characteristic": "People, n (%)"} | {h: f"{n:,.0f} ({100 * s:.1f})" for h, n, s in sizes}
    ]
    for term in along(found, "term"):
        means, kind = term["mean"].values, "%" if term["is_share"] else "mean (SD)"
        cells = mean_cells(means, term["sd"].values)
        if term["is_share"]:
            cells = ["" if np.isnan(mean) else f"{100 * mean:.1f}" for mean in means]
        row = {"Characteristic": f"{term['label'].item()}, {kind}"} | dict(
            zip(heads, cells, strict=True)
        )
        differences = map(difference_cell, term["std_difference"].values[1:])
        rows.append(row | dict(zip(gaps, differences, strict=True)))
    is_hidden = ((found["people"] > 0) & found["mean"].isnull().all("term")).any().item()
    is_by_fold = found.attrs["scheme"] != "whole_sample" and rule in view.learned_rules
    table = _table(
        f"Whom the rule {rule!r} gives each arm of {view.settings.treatment_words}",
        rows,
        1,
        f"A standardised difference is against those given {view.arms[0]}.",
        "Each person has the arm from the version of the rule that scored them." * is_by_fold,
        f"A group of under {SMALLEST_SHOWN} is not described." * is_hidden,
    )
    return Summary(found, table, partial(summary_plots.profile, found, view))


def balance(found: xr.Dataset, view: FitView) -> Summary:
    def columns(term: xr.Dataset) -> dict[str, str]:
        return {
            f"{when.capitalize()}{f', {arm}' * (len(view.arms) > 2)}": difference_cell(
                term[when].values[at]
            )
            for at, arm in enumerate(view.arms[1:], 1)
            for when in ("before", "after")
        }

    rows = [
        {"Characteristic": term["label"].item()} | columns(term) for term in along(found, "term")
    ]
    sizes = zip(view.arms, found["effective_sample_size"].values, strict=True)
    table = _table(
        f"Balance between the arms of {view.settings.treatment_words}, before and after weighting",
        rows,
        1,
        f"Figures are standardised differences against {view.arms[0]}, over the spread before "
        "weighting by the inverse of the propensity. Under 0.1 in size is the usual aim. The "
        f"effective sample sizes are {', '.join(f'{size:,.0f} for {arm}' for arm, size in sizes)}.",
    )
    return Summary(found, table, partial(summary_plots.balance, found, view))


def sensitivity(found: xr.Dataset, view: View, exposures: list[Exposure]) -> Summary:
    style, rows = effect_style(view, np.array([each.std_error for each in exposures])), []
    notes = [UNSTABLE_NOTE] if any(each.is_unstable for each in exposures) else []

    def row(name: str, shares: tuple[float, float], own: xr.Dataset, prefix: str) -> dict[str, str]:
        ends = [
            style.number(own[prefix + end].item())
            for end in ("lower", "upper", "ci_low", "ci_high")
        ]
        return {
            "Hidden confounder": name,
            "Of the outcome": f"{shares[0]:.1%}",
            "Of the weights": f"{shares[1]:.1%}",
            "Bounds": " to ".join(ends[:2]),
            style.interval: " to ".join(ends[2:]),
        }

    doubts = [
        "; ".join(filter(None, [display.doubt(view, at), UNSTABLE if each.is_unstable else ""]))
        for at, each in enumerate(exposures)
    ]
    found = found.assign_coords(caveat=("contrast", doubts))
    for own in along(found, "contrast"):
        first, second = view.settings.pairs[own["contrast"].item()]
        label = {"Difference": f"{first} - {second}"}
        aside = f" [{own['caveat'].item()}]" * bool(own["caveat"].item())
        rows.append(
            label
            | {"Estimate": style.number(own["estimate"].item()) + aside}
            | row("Assumed", (found.cf_y, found.cf_d), own, "")
        )
        for each in summary_plots.strongest(own, summary_plots.MOST_BENCHMARKS):
            name = f"Like {view.settings.words(each['covariate'].item())}"
            shares = each["benchmark_cf_y"].item(), each["benchmark_cf_d"].item()
            rows.append({"Difference": ""} | row(name, shares, each, "benchmark_"))
        notes += [robustness(own, label["Difference"])] * (not aside)
    table = _table(
        f"Sensitivity to unmeasured confounding{', percentage points' * view.settings.is_binary}",
        rows,
        3,
        "A confounder's strength is the share that it would explain of the outcome's remaining "
        "variance, and of the variance of the inverse propensity weights. The bounds are the "
        + (
            "worst that it could do."
            if abs(found.rho) == 1
            else f"most that it could do with rho = {found.rho:g}."
        ),
        f"Estimated by {ESTIMATORS[view.estimators[0]].title}.",
        *notes,
        *caveat_notes(view),
    )
    return Summary(found, table, partial(summary_plots.sensitivity, found, view))


def robustness(found: xr.Dataset, label: str) -> str:
    """Of one contrast."""
    names = ("robustness_value", "robustness_value_ci", "e_value", "e_value_ci")
    value, of_interval, e_value, e_limit = (found[name].item() for name in names)
    if not of_interval:
        return f"The interval for '{label}' holds zero with no confounding at all."
    text = (
        f"To bring '{label}' to zero, a hidden confounder would have to explain {value:.1%} of the "
        f"remaining variance of both the outcome and the weights; {of_interval:.1%} would bring "
        "its interval to zero."
    )
    if not np.isnan(e_value):
        text += f" The risk ratio's E-value is {e_value:.2f}, and its interval's {e_limit:.2f}."
    return text
