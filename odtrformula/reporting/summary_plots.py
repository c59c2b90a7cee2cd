"""The plot of each `Summary`.

A pickled summary names its function here, so those keep their names and arguments.
"""

from collections.abc import Sequence
from itertools import chain

import numpy as np
import xarray as xr

from odtrformula.core.sample import Column
from odtrformula.explain.heterogeneity import TESTS
from odtrformula.inference.caveats import in_words, joined
from odtrformula.inference.view import FitView, View
from odtrformula.reporting import axes, display
from odtrformula.reporting.axes import Artist, Axes, Where, colour, wrapped

MOST_BENCHMARKS = 3
_MOST_ROWS = 25
BALANCED = 0.1  # the usual aim for the size of a standardised difference
_STRONGEST = 0.99  # the axes of a confounder's strength end short of 1, where the bias is infinite


def _comparisons(view: FitView) -> list[str]:
    return [f"{arm} against {view.arm_names[0]}" for arm in view.arm_names[1:]]


def _rows(where: Where, labels: Sequence[str]) -> Axes:
    """Return axes with a row for each label, and a line at zero."""
    texts = [wrapped(label, 40, 2) for label in labels]
    ax = axes.get_axes(where, height=0.7 + axes.rows_height(texts) * (1 if len(texts) < 8 else 0.8))
    axes.label_rows(ax, texts)
    axes.null_line(ax, "x")
    return ax


def _intervals(found: xr.Dataset, view: FitView, labels: Sequence[str], where: Where) -> Axes:
    """Draw each active arm's effect and its interval, in a row for each label."""
    caveats = [in_words(joined(each)) for each in found["caveat"].values.T]
    labels = list(map(display.with_remarks, labels, caveats))
    ax, handles, (factor, _) = _rows(where, labels), list[Artist](), display.units(view.settings)
    for at in range(1, len(view.arms)):
        own, position = found.isel(arm=at - 1), axes.dodged(len(labels), at, len(view.arms))
        ax.hlines(position, factor * own["ci_low"], factor * own["ci_high"], colour(at), lw=1.8)
        handles += ax.plot(factor * own["estimate"], position, "s", color=colour(at))
    label = display.effect_axis(view.settings, interval=f"{display.level(view)} CI")
    ax.set_xlabel(wrapped(label, 55, 4))
    axes.legend(ax, handles, _comparisons(view))
    return ax


def best_possible(found: xr.Dataset, view: FitView, where: Where) -> Axes:
    """Draw the interval for the optimal rule's gain over the best arm."""
    ax, (factor, units) = _rows(where, ["Best possible rule"]), display.units(view.settings)
    limits = [factor * found[name].sel(quantity="gain").item() for name in ("ci_low", "ci_high")]
    ax.plot(limits, [0, 0], "|-", color=colour(1), lw=1.8, markersize=12)
    label = f"Improvement on the best single arm{units} ({display.level(view)} CI)"
    ax.set_xlabel(wrapped(label, 55, 4))
    return ax


def groups(found: xr.Dataset, view: FitView, where: Where) -> Axes:
    """Draw the effect in each group of expected benefit."""
    found = found.isel(measure=slice(len(TESTS), None))
    labels = [name.capitalize() for name in found["measure"].values]
    labels[0], labels[-1] = "Least expected benefit", "Most expected benefit"
    return _intervals(found, view, labels, where)


def effect_by(found: xr.Dataset, view: FitView, by: Column, where: Where) -> Axes:
    """Draw the effect at each level of a column, or as a curve with its simultaneous band."""
    if "level" in found.dims:
        found = found.dropna("level", subset=["estimate"])
        labels = [level.replace(by.name, by.words, 1) for level in found["level"].values]
        return _intervals(found, view, labels, where)
    ax, handles, (factor, _) = axes.get_axes(where), list[Artist](), display.units(view.settings)
    for at in range(1, len(view.arms)):
        own, x = found.isel(arm=at - 1), found["value"].values
        low, high = factor * own["band_low"], factor * own["band_high"]
        ax.fill_between(x, low, high, color=colour(at), alpha=0.18, lw=0)
        estimate, is_doubted = factor * own["estimate"].values, own["caveat"].values != ""
        handles += ax.plot(x, estimate, color=colour(at))
        if is_doubted.any():
            ax.plot(x[is_doubted], estimate[is_doubted], "x", color=colour(at))
    axes.null_line(ax, "y")
    band = f"\nThe {display.level(view)} band holds for the whole curve at once"
    if caveats := joined(found["caveat"].values.flat):
        band += "\n" + wrapped(f"Crosses mark a caveat: {in_words(caveats)}", 70, 2)
    ax.set_xlabel(wrapped(by.words, 70, 2) + band)
    ax.set_ylabel(wrapped(display.effect_axis(view.settings), 42, 4))
    axes.legend(ax, handles, _comparisons(view))
    return ax


def importance(found: xr.Dataset, view: FitView, where: Where) -> Axes:
    """Draw a bar for each of the most important covariates."""
    shown = found.isel(covariate=slice(_MOST_ROWS))
    ax = _rows(where, list(map(view.settings.words, shown["covariate"].values)))
    ax.barh(range(shown.sizes["covariate"]), shown["importance"], 0.62, color=colour(1))
    cut = axes.cut_note(shown.sizes["covariate"], found.sizes["covariate"])
    ax.set_xlabel(wrapped(f"Rise in the predicted effects' squared error when shuffled{cut}", 55))
    return ax


def _largest(found: xr.Dataset, names: list[str]) -> xr.Dataset:
    """Keep the terms with the largest differences in any of these variables, largest first."""
    size = np.nan_to_num(np.abs([found[name].values for name in names])).max(axis=(0, 2))
    return found.isel(term=np.argsort(-size, kind="stable")[:_MOST_ROWS])


def profile(found: xr.Dataset, view: FitView, where: Where) -> Axes:
    """Draw the standardised differences between the people to whom a rule gives each arm."""
    shown = _largest(found, ["std_difference"])
    ax, handles = _rows(where, shown["label"].values.tolist()), list[Artist]()
    n_terms = shown.sizes["term"]
    for at in range(1, len(view.arms)):
        position = axes.dodged(n_terms, at, len(view.arms))
        handles += ax.plot(shown["std_difference"][:, at], position, "o", color=colour(at))
    ax.set_xlabel(f"Standardised difference{axes.cut_note(n_terms, found.sizes['term'])}")
    axes.legend(ax, handles, [f"Given {each}" for each in _comparisons(view)])
    return ax


def balance(found: xr.Dataset, view: FitView, where: Where) -> Axes:
    """Draw a Love plot: each term's standardised difference, before and after weighting."""
    shown = _largest(found, ["before", "after"])
    ax, handles = _rows(where, shown["label"].values.tolist()), list[Artist]()
    n_terms = shown.sizes["term"]
    ax.axvspan(-BALANCED, BALANCED, color="0.93", zorder=0)
    names = []
    for at, comparison in enumerate(_comparisons(view), 1):
        position = axes.dodged(n_terms, at, len(view.arms))
        for when, fill in (("before", "white"), ("after", colour(at))):
            handles += ax.plot(shown[when][:, at], position, "o", color=colour(at), mfc=fill)
            is_only = len(view.arms) == 2
            names.append(f"{when.capitalize()} weighting" if is_only else f"{comparison}, {when}")
    cut = axes.cut_note(n_terms, found.sizes["term"])
    ax.set_xlabel(wrapped(f"Standardised difference against {view.arm_names[0]}{cut}", 55))
    axes.legend(ax, handles, names)
    return ax


def along(found: xr.Dataset, dim: str) -> list[xr.Dataset]:
    """Split a dataset into one for each position along a dimension."""
    return [found.isel({dim: at}) for at in range(found.sizes[dim])]


def strongest(contrast: xr.Dataset, most: int) -> list[xr.Dataset]:
    """Return the benchmark covariates that would bias one contrast most, the strongest first."""
    bias = (contrast["benchmark_upper"] - contrast["benchmark_lower"]).values
    order = np.argsort(-bias, kind="stable")[:most]
    return [contrast.isel(covariate=at) for at in order if bias[at] > 0]


def difference_label(contrast: xr.Dataset, view: View) -> str:
    """Name the difference that was bounded, which is "a - b" even if the contrast is a ratio."""
    return " - ".join(view.settings.pairs[contrast["contrast"].item()])


def sensitivity(found: xr.Dataset, view: View, where: Where) -> Axes:
    """Draw the strengths of confounding at which each contrast, and its interval, reach zero."""
    ax, handles, names = axes.get_axes(where, 6.4, 5), list[Artist](), []
    contrasts = along(found, "contrast")
    marks = [strongest(each, MOST_BENCHMARKS if len(contrasts) == 1 else 1) for each in contrasts]
    top = max(0.02, 2.5 * found["robustness_value"].max().item())
    for mark in chain.from_iterable(marks):
        top = max(top, 1.2 * mark["benchmark_cf_y"].item(), 1.2 * mark["benchmark_cf_d"].item())
    top = min(top, _STRONGEST)
    cf_d = np.linspace(top / 500, top, 300)
    for at, (own, benchmarks) in enumerate(zip(contrasts, marks, strict=True), 1):
        for ending, dashes, what in (("", "-", "estimate"), ("_ci", "--", "interval")):
            value = own[f"robustness_value{ending}"].item()
            if 0 < value < 1:
                # The bias depends on cf_y * cf_d / (1 - cf_d), which is constant along this curve.
                cf_y = value**2 / (1 - value) * (1 - cf_d) / cf_d
                handles += ax.plot(100 * cf_d, 100 * cf_y, dashes, color=colour(at))
                names.append(f"{difference_label(own, view)}: {what} reaches 0")
        for rank, each in enumerate(benchmarks):
            point = 100 * each["benchmark_cf_d"].item(), 100 * each["benchmark_cf_y"].item()
            handles += ax.plot(*point, "os^"[rank], color=colour(at), clip_on=False)
            names.append(f"Like {view.settings.words(each['covariate'].item())}")
    ax.set(xlim=(0, 100 * top), xlabel="Strength in the weights, %")
    ax.set(ylim=(0, 100 * top), ylabel="Strength in the outcome, %")
    if handles:
        axes.legend(ax, handles, names)
    return ax
