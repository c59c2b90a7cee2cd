"""Pictures of a learned rule. They show groups, never single people."""

import numpy as np

from odtrformula.core.arrays import Bools, Floats
from odtrformula.core.limits import SMALLEST_SHOWN
from odtrformula.core.sample import Column
from odtrformula.errors import OdtrError
from odtrformula.inference.caveats import OUT_OF_RANGE
from odtrformula.inference.gain import gain_curve, gain_notes
from odtrformula.inference.view import FitView, View
from odtrformula.reporting import display
from odtrformula.reporting.axes import (
    LINE_HEIGHT,
    Artist,
    Axes,
    Where,
    colour,
    get_axes,
    legend,
    rows_height,
    wrapped,
)
from odtrformula.rules.learned import blip_notes
from odtrformula.rules.outline import Outline, leaf_facts, question_words, whom

_BANDS = 10
_FEW_VALUES = 2  # a line between them would suggest values that do not exist
_MOST_LEVELS = 20


def blip(view: FitView, rule: str | None, covariate: Column | None, where: Where) -> Axes:
    blips = view.blips(view.pick_learned(rule), "plot_blip()")
    settings, weight = view.settings, view.sample.weight
    is_flagged = blip_notes(blips, view.sample.outcome.span, "")
    factor, unit = display.units(settings)
    blips = factor * blips[:, 1:]
    control, *arms = view.arms
    helps = "above" if settings.better == "higher" else "below"
    label = f"Estimated effect on {settings.outcome}{unit} ({helps} 0 is a benefit)"
    label += f"; some blips are {OUT_OF_RANGE}" * bool(is_flagged)
    if covariate is None:
        ax = get_axes(where)
        handles = histograms(ax, list(blips.T), [weight] * len(arms), first_colour=1)
        is_horizontal = True
    else:
        covariate = covariate.as_levels(_FEW_VALUES)
        is_horizontal = covariate.levels is not None
        ax, handles = (_by_level if is_horizontal else _by_number)(where, covariate, blips, weight)
    (ax.axvline if is_horizontal else ax.axhline)(0, color=colour(0), linewidth=0.9, linestyle="--")
    (ax.set_xlabel if is_horizontal else ax.set_ylabel)(
        wrapped(label, 60 if is_horizontal else 42, 4)
    )
    legend(ax, handles, [f"{settings.treatment_words}: {arm} against {control}" for arm in arms])
    return ax


def histograms(
    ax: Axes,
    samples: list[Floats],
    weights: list[Floats],
    first_colour: int,
    span: tuple[float, float] | None = None,
) -> list[Artist]:
    low, high = span or (min(map(np.min, samples)), max(map(np.max, samples)))
    if high - low <= 1e-9 * abs(high):
        low, high = low - (abs(low) or 1) / 5, high + (abs(high) or 1) / 5
    edges, handles = np.linspace(low, high, 46 if span else 32), list[Artist]()
    for at, (values, weight) in enumerate(zip(samples, weights, strict=True), first_colour):
        shares = 100 * np.histogram(values, edges, weights=weight)[0] / weight.sum()
        ax.stairs(shares, edges, color=colour(at), fill=True, alpha=0.2)
        handles.append(ax.stairs(shares, edges, color=colour(at), linewidth=1.5))
    ax.set_ylabel("People, %")
    return handles


def _quartiles(blips: Floats, weight: Floats, groups: list[Bools]) -> Floats:
    """Shaped (arms, 3, groups)."""
    each = [
        np.quantile(blips[rows], [0.25, 0.5, 0.75], 0, weights=weight[rows], method="inverted_cdf")
        for rows in groups
    ]
    return np.transpose(each, (2, 1, 0))


def _large_enough(name: str, groups: dict[str, Bools], weight: Floats) -> dict[str, Bools]:
    kept = {k: rows for k, rows in groups.items() if (weight[rows] > 0).sum() >= SMALLEST_SHOWN}
    if not kept:
        raise OdtrError(f"No group of {name!r} has {SMALLEST_SHOWN} people. Merge its values.")
    return kept


def _by_number(
    where: Where, by: Column, blips: Floats, weight: Floats
) -> tuple[Axes, list[Artist]]:
    name, values = by.words, by.values
    known = values[~np.isnan(values)]
    cuts = np.unique(known)
    if len(cuts) > _BANDS:
        cuts = np.unique(np.quantile(known, np.arange(1, _BANDS) / _BANDS, method="lower"))
    band = np.where(np.isnan(values), -1, np.searchsorted(cuts, values))
    groups = _large_enough(name, {str(at): band == at for at in range(len(cuts) + 1)}, weight)
    centres = [float(np.average(values[rows], weights=weight[rows])) for rows in groups.values()]
    ax, handles = get_axes(where), list[Artist]()
    for at, (low, middle, high) in enumerate(_quartiles(blips, weight, list(groups.values())), 1):
        ax.fill_between(centres, low, high, color=colour(at), alpha=0.2, linewidth=0)
        handles += ax.plot(centres, middle, "o-", color=colour(at))
    ax.set_xlabel(wrapped(name, 70, 2) + "\nMedian and middle half of the people in each band")
    return ax, handles


def _by_level(where: Where, by: Column, blips: Floats, weight: Floats) -> tuple[Axes, list[Artist]]:
    name, values, levels = by.words, by.values, by.levels or []
    sizes = np.bincount(values[~np.isnan(values)].astype(int))
    common = np.sort(np.argsort(-sizes, kind="stable")[:_MOST_LEVELS])
    groups = {str(levels[code]): values == code for code in common}
    groups = _large_enough(name, {**groups, "(missing)": np.isnan(values)}, weight)
    labels = [wrapped(label, 26) for label in groups]
    ax, handles = get_axes(where, height=max(3, 0.6 + rows_height(labels))), list[Artist]()
    for at, (low, middle, high) in enumerate(_quartiles(blips, weight, list(groups.values())), 1):
        position = np.arange(len(labels)) + 0.6 * (at / (blips.shape[1] + 1) - 0.5)
        ax.hlines(position, low, high, colour(at), alpha=0.35, linewidth=6)
        handles += ax.plot(middle, position, "o", color=colour(at))
    ax.set_yticks(range(len(labels)), labels)
    ax.set_ylim(len(labels) - 0.5, -0.5)
    ax.set_ylabel(wrapped(name, 26, 2) + "\n(median and middle half)")
    return ax, handles


def gain(view: View, rule: str | None, where: Where) -> Axes:
    curve, settings = gain_curve(view, rule), view.settings
    factor, unit = display.units(settings)
    share, curve = 100 * curve["share"].values, factor * curve
    ax = get_axes(where)
    band = ax.fill_between(
        share, curve["ci_low"], curve["ci_high"], color=colour(1), alpha=0.2, lw=0
    )
    (line,) = ax.plot(share, curve["gain"], color=colour(1))
    (at_random,) = ax.plot([0, 100], [0, curve["gain"].values[-1]], color=colour(0), linestyle="--")
    ax.axhline(0, color="0.75", linewidth=0.8, zorder=0)
    ax.set(xlim=(0, 100), xlabel="Share of people treated, %")
    change = "Rise" if settings.better == "higher" else "Fall"
    label = f"{change} in the {display.subject(settings)} from treating none{unit}"
    is_flagged = gain_notes(curve["gain"].values / factor, view.fits("").sample.outcome.span)
    ax.set_ylabel(wrapped(label + f"; {OUT_OF_RANGE}" * bool(is_flagged), 42))
    interval = f"Pointwise {100 * view.ci_prob:g}% CI"
    legend(ax, [line, band, at_random], ["Best blips first", interval, "In random order"])
    return ax


def tree(view: FitView, rule: str | None, where: Where) -> Axes:
    settings = view.settings
    own = {label: entry.tree for label, entry in settings.rules.items() if entry.tree}
    trees = {label: entry.mimic for label, entry in settings.rules.items() if entry.mimic} | own
    label = next(iter(own or trees)) if rule is None and len(own or trees) == 1 else str(rule)
    if label not in trees:
        raise OdtrError(
            f"plot_tree() needs the label of a rule made by tree(), or of an ensemble that a tree "
            f"mimics; this fit has {list(trees) or 'none'}."
        )
    boxes: list[tuple[int, float, str, int]] = []  # depth, row, text, colour or -1
    links: list[tuple[int, float, float, str]] = []
    arms = view.arms

    def place(node: Outline, depth: int) -> float:
        if "arm" in node:
            row: float = sum(box[3] >= 0 for box in boxes)
            shade = arms.index(node["arm"]) if node["arm"] in arms else 0
            lines = [f"{settings.treatment_words} = {node['arm']}"]
            lines += leaf_facts(node, display.units(settings)[0])
            boxes.append((depth, row, "\n".join(wrapped(each, 30) for each in lines), shade))
            return row
        rows = {"yes": place(node["yes"], depth + 1), "no": place(node["no"], depth + 1)}
        row = sum(rows.values()) / 2
        links.extend((depth, row, child, answer) for answer, child in rows.items())
        boxes.append((depth, row, wrapped(f"{question_words(node, settings.words)}?", 22, 7), -1))
        return row

    place(trees[label], 0)
    n_columns, n_rows = max(box[0] for box in boxes) + 1, sum(box[3] >= 0 for box in boxes)
    texts = [box[2] for box in boxes]
    n_lines = max(text.count("\n") for text in texts) + 1
    ax = get_axes(where, 2.5 * n_columns + 0.3, 0.2 + n_rows * (0.45 + LINE_HEIGHT * n_lines))
    for depth, row, child, answer in links:
        ax.plot([depth, depth, depth + 1], [row, child, child], color=colour(0), linewidth=1)
        ax.annotate(answer, (depth + 0.3, child), (0, 3), textcoords="offset points", ha="center")
    for (depth, row, _, shade), text in zip(boxes, texts, strict=True):
        fill = colour(shade) if shade >= 0 else "white"
        box = {"boxstyle": "round,pad=0.45", "facecolor": fill, "edgecolor": colour(max(shade, 0))}
        ink = "white" if shade >= 0 else "black"
        ax.text(depth, row, text, ha="center", va="center", bbox=box, color=ink)
    ax.set(xlim=(-0.5, n_columns - 0.5), ylim=(n_rows - 0.5, -0.5))
    ax.set_axis_off()
    if (agreement := settings.rules[label].mimic_agreement) is not None:
        ax.set_title(f"Agrees with the rule for {whom(agreement)}", fontsize="medium")
    return ax
