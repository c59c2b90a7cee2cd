"""Pictures of the summaries."""

from collections.abc import Sequence

import numpy as np
import xarray as xr

from odtrformula.core.arrays import Floats
from odtrformula.core.sample import Column
from odtrformula.inference.caveats import joined
from odtrformula.inference.heterogeneity import TESTS
from odtrformula.inference.view import FitView, View
from odtrformula.reporting import display
from odtrformula.reporting.axes import (
    Artist,
    Axes,
    Where,
    colour,
    get_axes,
    legend,
    rows_height,
    wrapped,
)

MOST_BENCHMARKS = 3
_MOST_ROWS = 25
_BALANCED = 0.1


def _comparisons(view: FitView) -> list[str]:
    return [f"{arm} against {view.arms[0]}" for arm in view.arms[1:]]


def _rows(where: Where, labels: Sequence[str]) -> Axes:
    """Axes with a row for each label, and a line at zero."""
    texts = [wrapped(label, 40, 2) for label in labels]
    ax = get_axes(where, height=0.7 + rows_height(texts) * (1 if len(texts) < 8 else 0.8))
    ax.set_yticks(range(len(texts)), texts)
    ax.set_ylim(len(texts) - 0.5, -0.5)
    ax.axvline(0, color=colour(0), linewidth=0.9, linestyle="--")
    return ax


def _dodged(n_rows: int, at: int, n_arms: int) -> Floats:
    return np.arange(n_rows, dtype=float) + 0.6 * (at / n_arms - 0.5)


def _intervals(found: xr.Dataset, view: FitView, labels: Sequence[str], where: Where) -> Axes:
    caveats = map(joined, found["caveat"].values.T)
    labels = [label + f" ({own})" * bool(own) for label, own in zip(labels, caveats, strict=True)]
    ax, handles, (factor, _) = _rows(where, labels), list[Artist](), display.units(view.settings)
    for at in range(1, len(view.arms)):
        own, position = found.isel(arm=at - 1), _dodged(len(labels), at, len(view.arms))
        ax.hlines(position, factor * own["ci_low"], factor * own["ci_high"], colour(at), lw=1.8)
        handles += ax.plot(factor * own["estimate"], position, "s", color=colour(at))
    ax.set_xlabel(wrapped(display.effect_axis(view.settings, view.ci_prob), 55, 4))
    legend(ax, handles, _comparisons(view))
    return ax


def groups(found: xr.Dataset, view: FitView, where: Where) -> Axes:
    found = found.isel(measure=slice(len(TESTS), None))
    labels = [name.capitalize() for name in found["measure"].values]
    labels[0], labels[-1] = "Least expected benefit", "Most expected benefit"
    return _intervals(found, view, labels, where)


def effect_by(found: xr.Dataset, view: FitView, by: Column, where: Where) -> Axes:
    if "level" in found.dims:
        found = found.dropna("level", subset=["estimate"])
        labels = [level.replace(by.name, by.words, 1) for level in found["level"].values]
        return _intervals(found, view, labels, where)
    ax, handles, (factor, _) = get_axes(where), list[Artist](), display.units(view.settings)
    for at in range(1, len(view.arms)):
        own, x = found.isel(arm=at - 1), found["value"].values
        ax.fill_between(
            x,
            factor * own["band_low"],
            factor * own["band_high"],
            color=colour(at),
            alpha=0.18,
            lw=0,
        )
        estimate, is_doubted = factor * own["estimate"].values, own["caveat"].values != ""
        handles += ax.plot(x, estimate, color=colour(at))
        if is_doubted.any():
            ax.plot(x[is_doubted], estimate[is_doubted], "x", color=colour(at))
    ax.axhline(0, color=colour(0), linewidth=0.9, linestyle="--")
    band = f"\nThe {100 * view.ci_prob:g}% band holds for the whole curve at once"
    if caveats := joined(found["caveat"].values.flat):
        band += "\n" + wrapped(f"Crosses mark a caveat: {caveats}", 70, 2)
    ax.set_xlabel(wrapped(by.words, 70, 2) + band)
    ax.set_ylabel(wrapped(display.effect_axis(view.settings), 42, 4))
    legend(ax, handles, _comparisons(view))
    return ax


def _cut_note(shown: int, total: int) -> str:
    return f"; the largest {shown} of {total}" * (shown < total)


def importance(found: xr.Dataset, view: FitView, where: Where) -> Axes:
    shown = found.isel(covariate=slice(_MOST_ROWS))
    ax = _rows(where, list(map(view.settings.words, shown["covariate"].values)))
    ax.barh(range(shown.sizes["covariate"]), shown["importance"], 0.62, color=colour(1))
    cut = _cut_note(shown.sizes["covariate"], found.sizes["covariate"])
    ax.set_xlabel(wrapped(f"Rise in the blips' squared error when shuffled{cut}", 55))
    return ax


def _largest(found: xr.Dataset, names: list[str]) -> xr.Dataset:
    size = np.nan_to_num(np.abs([found[name].values for name in names])).max(axis=(0, 2))
    return found.isel(term=np.argsort(-size, kind="stable")[:_MOST_ROWS])


def profile(found: xr.Dataset, view: FitView, where: Where) -> Axes:
    shown = _largest(found, ["std_difference"])
    ax, handles, n_terms = (
        _rows(where, shown["label"].values.tolist()),
        list[Artist](),
        len(shown["term"]),
    )
    for at in range(1, len(view.arms)):
        position = _dodged(n_terms, at, len(view.arms))
        handles += ax.plot(shown["std_difference"][:, at], position, "o", color=colour(at))
    ax.set_xlabel(f"Standardised difference{_cut_note(n_terms, found.sizes['term'])}")
    legend(ax, handles, [f"Given {each}" for each in _comparisons(view)])
    return ax


def balance(found: xr.Dataset, view: FitView, where: Where) -> Axes:
    """A Love plot."""
    shown = _largest(found, ["before", "after"])
    ax, handles, n_terms = (
        _rows(where, shown["label"].values.tolist()),
        list[Artist](),
        len(shown["term"]),
    )
    ax.axvspan(-_BALANCED, _BALANCED, color="0.93", zorder=0)
    names = []
    for at, comparison in enumerate(_comparisons(view), 1):
        position = _dodged(n_terms, at, len(view.arms))
        for when, fill in (("before", "white"), ("after", colour(at))):
            handles += ax.plot(shown[when][:, at], position, "o", color=colour(at), mfc=fill)
            names.append(
                f"{comparison}, {when}" if len(view.arms) > 2 else f"{when.capitalize()} weighting"
            )
    cut = _cut_note(n_terms, found.sizes["term"])
    ax.set_xlabel(wrapped(f"Standardised difference against {view.arms[0]}{cut}", 55))
    legend(ax, handles, names)
    return ax


def strongest(found: xr.Dataset, most: int) -> list[xr.Dataset]:
    """Of one contrast: the benchmarks that would bias it most."""
    bias = (found["benchmark_upper"] - found["benchmark_lower"]).values
    return [
        found.isel(covariate=at) for at in np.argsort(-bias, kind="stable")[:most] if bias[at] > 0
    ]


def sensitivity(found: xr.Dataset, view: View, where: Where) -> Axes:
    """For each contrast, the strengths at which its bounds, and its interval, reach zero."""
    ax, handles, names = get_axes(where, 6.4, 5), list[Artist](), []
    contrasts = [found.isel(contrast=at) for at in range(found.sizes["contrast"])]
    marks = [strongest(each, MOST_BENCHMARKS if len(contrasts) == 1 else 1) for each in contrasts]
    strengths = [
        m[f"benchmark_{k}"].item() for each in marks for m in each for k in ("cf_y", "cf_d")
    ]
    top = min(
        max(0.02, 2.5 * found["robustness_value"].max().item(), 1.2 * max(strengths, default=0)),
        0.99,
    )
    cf_d = np.linspace(top / 500, top, 300)
    for at, (own, benchmarks) in enumerate(zip(contrasts, marks, strict=True), 1):
        for name, style in (("robustness_value", "-"), ("robustness_value_ci", "--")):
            if 0 < (value := own[name].item()) < 1:
                cf_y = value**2 / (1 - value) * (1 - cf_d) / cf_d
                handles += ax.plot(100 * cf_d, 100 * cf_y, style, color=colour(at))
                label = " - ".join(view.settings.pairs[own["contrast"].item()])
                names.append(f"{label}: {'estimate' if style == '-' else 'interval'} reaches 0")
        for rank, each in enumerate(benchmarks):
            point = 100 * each["benchmark_cf_d"].item(), 100 * each["benchmark_cf_y"].item()
            handles += ax.plot(*point, "os^"[rank], color=colour(at), clip_on=False)
            names.append(f"Like {view.settings.words(each['covariate'].item())}")
    ax.set(xlim=(0, 100 * top), xlabel="Strength in the weights, %")
    ax.set(ylim=(0, 100 * top), ylabel="Strength in the outcome, %")
    if handles:
        legend(ax, handles, names)
    return ax
