"""Values or contrasts, with their intervals."""

from collections.abc import Sequence
from itertools import product

import numpy as np

from odtrformula.estimators.registry import ESTIMATORS
from odtrformula.inference.caveats import caveats
from odtrformula.inference.view import View
from odtrformula.reporting import display
from odtrformula.reporting.axes import Axes, Where, colour, get_axes, log_axis, rows_height, wrapped
from odtrformula.reporting.estimates import pick_estimators, style_of


def forest(view: View, estimator: str | Sequence[str] | None, where: Where) -> Axes:
    names = pick_estimators(view, estimator)
    view = view.select(names)
    style = style_of(view)
    estimate, low, high = (table.ravel() for table in (view.estimate, *view.interval))
    labels = []
    shown = [
        label.replace(f" [{group}]", f" [{display.subgroup_words(view, group)}]")
        for label, group in zip(view.labels, view.subgroups or view.labels, strict=True)
    ]
    rows = product(shown, names)
    for (label, name), estimand, doubts in zip(
        rows, view.estimand.ravel(), caveats(view).ravel(), strict=True
    ):
        remarks = [ESTIMATORS[name].title] * (len(names) > 1)
        remarks += ["optimistic"] * (estimand == display.OPTIMISTIC) + [doubts] * bool(doubts)
        gap, aside = " " if len(label) < 14 else "\n", wrapped(f"({', '.join(remarks)})", 34)
        labels.append(
            wrapped(label, 34 if len(label) < 70 else 50, 8) + (gap + aside) * bool(remarks)
        )
    longest = max(len(line) for label in labels for line in label.splitlines() or [""])
    ax = get_axes(where, 6.2 + 0.075 * longest, rows_height(labels))

    position = np.arange(len(labels))
    colours = [colour(1 + at % len(names)) for at in range(len(labels))]
    ax.hlines(position, style.factor * low, style.factor * high, colours, linewidth=1.8)
    ax.scatter(style.factor * estimate, position, s=42, c=colours, marker="s", zorder=3)
    if view.scale not in (None, "derived"):
        ax.axvline(int(view.is_ratio), color=colour(0), linewidth=0.9, linestyle="--")
    if view.is_ratio:
        log_axis(ax, "x")
    ax.set_yticks(position, labels)
    ax.set_ylim(len(labels) - 0.4, -0.6)
    figures = ax.secondary_yaxis("right")
    figures.set_ticks(position, list(map(style.cell, estimate, low, high)))
    for side, axis in (("left", ax), ("right", figures)):
        axis.tick_params(axis="y", length=0, pad=8)
        axis.spines[side].set_visible(False)
    ax.grid(axis="x", color="0.92")
    ax.set_axisbelow(True)
    by = f", by {ESTIMATORS[names[0]].title}" * (len(names) == 1)
    unit = ", %" * bool(style.sign)
    ax.set_xlabel(wrapped(f"{style.quantity}{unit} ({style.interval}){by}", 50))
    ax.set_title(wrapped(display.title(view), 52, 4), fontsize="medium")
    return ax
