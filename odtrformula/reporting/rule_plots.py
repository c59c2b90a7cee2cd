"""Pictures of a learned rule. They show groups, never single people."""

from typing import NamedTuple

import numpy as np

from odtrformula.core.arrays import Bools, Floats
from odtrformula.core.limits import SMALLEST_SHOWN
from odtrformula.core.sample import Column
from odtrformula.errors import OdtrError
from odtrformula.explain.gain import gain_curve, gain_notes
from odtrformula.inference.caveats import OUT_OF_RANGE
from odtrformula.inference.view import FitView
from odtrformula.reporting import axes, display
from odtrformula.reporting.axes import Artist, Axes, Where, colour, wrapped
from odtrformula.rules.learned import blip_notes
from odtrformula.rules.outline import Outline, leaf_facts, question_words, whom

_BANDS = 10  # of a numeric covariate, with about equal numbers of people
_FEW_VALUES = 2  # a line between them would suggest values that do not exist
_MOST_LEVELS = 20
_NO_SPREAD = 1e-9  # values this close, relative to their size, are drawn as one


def blip(view: FitView, rule: str | None, covariate: Column | None, where: Where) -> Axes:
    """Draw the out-of-fold blips as histograms, or as quartiles by a covariate."""
    blips = view.blips(view.pick_learned(rule), "plot_blip()")
    settings, weight = view.settings, view.sample.weight
    label = display.effect_axis(settings, "Estimated effect")
    if blip_notes(blips, view.sample.outcome.span, ""):
        label += f"; some blips are {OUT_OF_RANGE}"
    blips = display.units(settings)[0] * blips[:, 1:]
    control, *arms = view.arm_names
    by = None if covariate is None else covariate.as_levels(_FEW_VALUES)
    if by is None:
        ax = axes.get_axes(where)
        handles = histograms(ax, [(each, weight) for each in blips.T], first_colour=1)
    else:
        draw = _by_number if by.levels is None else _by_level
        ax, handles = draw(where, by, blips, weight)
    if by is not None and by.levels is None:
        axes.null_line(ax, "y")
        ax.set_ylabel(wrapped(label, 42, 4))
    else:
        axes.null_line(ax, "x")
        ax.set_xlabel(wrapped(label, 60, 4))
    axes.legend(
        ax, handles, [f"{settings.treatment_words}: {arm} against {control}" for arm in arms]
    )
    return ax


def histograms(
    ax: Axes, samples: list[tuple[Floats, Floats]], first_colour: int, span: tuple | None = None
) -> list[Artist]:
    """Overlay a histogram of each (values, weights), on bins that cover `span` or all values."""
    pooled = np.concatenate([values for values, _ in samples])
    low, high = span or (pooled.min(), pooled.max())
    if high - low <= _NO_SPREAD * abs(high):
        low, high = low - (abs(low) or 1) / 5, high + (abs(high) or 1) / 5
    edges, handles = np.linspace(low, high, 46 if span else 32), list[Artist]()
    for at, (values, weight) in enumerate(samples, first_colour):
        shares = 100 * np.histogram(values, edges, weights=weight)[0] / weight.sum()
        ax.stairs(shares, edges, color=colour(at), fill=True, alpha=0.2)
        handles.append(ax.stairs(shares, edges, color=colour(at), linewidth=1.5))
    ax.set_ylabel("People, %")
    return handles


def _quartiles(blips: Floats, weight: Floats, groups: list[Bools]) -> Floats:
    """Return the weighted quartiles of each group's blips, shaped (arms, 3, groups)."""
    each = [
        np.quantile(blips[rows], [0.25, 0.5, 0.75], 0, weights=weight[rows], method="inverted_cdf")
        for rows in groups
    ]
    return np.transpose(each, (2, 1, 0))


def _large_enough(name: str, groups: dict[str, Bools], weight: Floats) -> dict[str, Bools]:
    """Leave out the groups that are so small that they could identify someone."""
    kept = {k: rows for k, rows in groups.items() if (weight[rows] > 0).sum() >= SMALLEST_SHOWN}
    if not kept:
        raise OdtrError(f"No group of {name!r} has {SMALLEST_SHOWN} people. Merge its values.")
    return kept


def _by_number(
    where: Where, by: Column, blips: Floats, weight: Floats
) -> tuple[Axes, list[Artist]]:
    """Draw the blips' median and quartiles in bands of a numeric covariate."""
    name, values = by.words, by.values
    known = values[~np.isnan(values)]
    cuts = np.unique(known)
    if len(cuts) > _BANDS:
        cuts = np.unique(np.quantile(known, np.arange(1, _BANDS) / _BANDS, method="lower"))
    band = np.where(np.isnan(values), -1, np.searchsorted(cuts, values))
    groups = _large_enough(name, {str(at): band == at for at in range(len(cuts) + 1)}, weight)
    centres = [float(np.average(values[rows], weights=weight[rows])) for rows in groups.values()]
    ax, handles = axes.get_axes(where), list[Artist]()
    for at, (low, middle, high) in enumerate(_quartiles(blips, weight, list(groups.values())), 1):
        ax.fill_between(centres, low, high, color=colour(at), alpha=0.2, linewidth=0)
        handles += ax.plot(centres, middle, "o-", color=colour(at))
    ax.set_xlabel(wrapped(name, 70, 2) + "\nMedian and middle half of the people in each band")
    return ax, handles


def _by_level(where: Where, by: Column, blips: Floats, weight: Floats) -> tuple[Axes, list[Artist]]:
    """Draw the blips' median and quartiles in a row for each common level of a covariate."""
    name, values, levels = by.words, by.values, by.levels or []
    sizes = np.bincount(values[~np.isnan(values)].astype(int))
    common = np.sort(np.argsort(-sizes, kind="stable")[:_MOST_LEVELS])
    groups = {str(levels[code]): values == code for code in common}
    groups = _large_enough(name, {**groups, "(missing)": np.isnan(values)}, weight)
    labels = [wrapped(label, 26) for label in groups]
    ax, handles = (
        axes.get_axes(where, height=max(3, 0.6 + axes.rows_height(labels))),
        list[Artist](),
    )
    for at, (low, middle, high) in enumerate(_quartiles(blips, weight, list(groups.values())), 1):
        position = axes.dodged(len(labels), at, blips.shape[1] + 1)
        ax.hlines(position, low, high, colour(at), alpha=0.35, linewidth=6)
        handles += ax.plot(middle, position, "o", color=colour(at))
    axes.label_rows(ax, labels)
    ax.set_ylabel(wrapped(name, 26, 2) + "\n(median and middle half)")
    return ax, handles


def gain(view: FitView, rule: str | None, where: Where) -> Axes:
    """Draw the gain curve and its band, against the line for treating people in random order."""
    curve, settings = gain_curve(view, rule), view.settings
    factor, unit = display.units(settings)
    share, curve = 100 * curve["share"].values, factor * curve
    ax = axes.get_axes(where)
    low, high = curve["ci_low"], curve["ci_high"]
    band = ax.fill_between(share, low, high, color=colour(1), alpha=0.2, lw=0)
    (line,) = ax.plot(share, curve["gain"], color=colour(1))
    (at_random,) = ax.plot([0, 100], [0, curve["gain"].values[-1]], color=colour(0), linestyle="--")
    ax.axhline(0, color="0.75", linewidth=0.8, zorder=0)
    ax.set(xlim=(0, 100), xlabel="Share of people treated, %")
    change = "Rise" if settings.better == "higher" else "Fall"
    label = f"{change} in the {display.subject(settings)} from treating none{unit}"
    if gain_notes(curve["gain"].values / factor, view.sample.outcome.span):
        label += f"; {OUT_OF_RANGE}"
    ax.set_ylabel(wrapped(label, 42))
    interval = f"Pointwise {display.level(view)} CI"
    axes.legend(ax, [line, band, at_random], ["Best blips first", interval, "In random order"])
    return ax


class _Box(NamedTuple):
    """A node of a drawn tree: a leaf that gives an arm, or a question, whose `arm` is None."""

    depth: int
    row: float
    text: str
    arm: int | None


def tree(view: FitView, rule: str | None, where: Where) -> Axes:
    """Draw a rule's own tree, or the one that mimics it, from left to right."""
    settings = view.settings
    own = {label: entry.tree for label, entry in settings.rules.items() if entry.tree}
    trees = {label: entry.mimic for label, entry in settings.rules.items() if entry.mimic} | own
    label = next(iter(own or trees)) if rule is None and len(own or trees) == 1 else str(rule)
    if label not in trees:
        raise OdtrError(
            f"plot_tree() needs the label of a rule made by tree(), or of an ensemble that a tree "
            f"mimics; this fit has {list(trees) or 'none'}."
        )
    factor, unit = display.units(settings)[0], "person-periods" if settings.cohort else "people"
    boxes: list[_Box] = []
    links: list[tuple[int, float, float, str]] = []  # depth, row, the child's row, answer

    def place(node: Outline, depth: int) -> float:
        """Give each leaf the next row, and each question the row midway between its answers."""
        if "arm" in node:
            row: float = sum(box.arm is not None for box in boxes)
            arm = view.arms.index(node["arm"]) if node["arm"] in view.arms else 0
            name = view.arm_names[arm] if node["arm"] in view.arms else node["arm"]
            lines = [f"{settings.treatment_words} = {name}"]
            lines += (each.replace("people", unit) for each in leaf_facts(node, factor))
            boxes.append(_Box(depth, row, "\n".join(wrapped(each, 30) for each in lines), arm))
            return row
        rows = {"yes": place(node["yes"], depth + 1), "no": place(node["no"], depth + 1)}
        row = sum(rows.values()) / 2
        links.extend((depth, row, child, answer) for answer, child in rows.items())
        question = wrapped(f"{question_words(node, settings.words)}?", 22, 7)
        boxes.append(_Box(depth, row, question, None))
        return row

    place(trees[label], 0)
    n_columns = max(box.depth for box in boxes) + 1
    n_rows = sum(box.arm is not None for box in boxes)
    n_lines = max(box.text.count("\n") for box in boxes) + 1
    ax = axes.get_axes(
        where, 2.5 * n_columns + 0.3, 0.2 + n_rows * (0.45 + axes.LINE_HEIGHT * n_lines)
    )
    for depth, row, child, answer in links:
        ax.plot([depth, depth, depth + 1], [row, child, child], color=colour(0), linewidth=1)
        ax.annotate(answer, (depth + 0.3, child), (0, 3), textcoords="offset points", ha="center")
    for depth, row, text, arm in boxes:
        fill, ink = ("white", "black") if arm is None else (colour(arm), "white")
        frame = {"boxstyle": "round,pad=0.45", "facecolor": fill, "edgecolor": colour(arm or 0)}
        ax.text(depth, row, text, ha="center", va="center", bbox=frame, color=ink)
    ax.set(xlim=(-0.5, n_columns - 0.5), ylim=(n_rows - 0.5, -0.5))
    ax.set_axis_off()
    if (agreement := settings.rules[label].mimic_agreement) is not None:
        title = f"Agrees with the rule for {whom(agreement)}"
        ax.set_title(title.replace("people", unit), fontsize="medium")
    return ax
