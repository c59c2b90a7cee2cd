"""The forest plot: values or contrasts, with their intervals."""

from collections.abc import Sequence
from itertools import product

import numpy as np

from odtrformula.estimators.registry import ESTIMATORS
from odtrformula.inference.caveats import caveats, in_words
from odtrformula.inference.view import View
from odtrformula.reporting import axes, display
from odtrformula.reporting.axes import Axes, Where, colour, wrapped
from odtrformula.reporting.estimates import pick_estimators, style_of


def forest(view: View, estimator: str | Sequence[str] | None, where: Where) -> Axes:
    """Draw each estimate and its interval in a row, with its figures on the right."""
    names = pick_estimators(view, estimator)
    view = view.select(names)
    style = style_of(view)
    estimate, low, high = (table.ravel() for table in (view.estimate, *view.interval))
    labels = _row_labels(view)
    longest = max(len(line) for label in labels for line in label.splitlines() or [""])
    ax = axes.get_axes(where, 6.2 + 0.075 * longest, axes.rows_height(labels))

    position = np.arange(len(labels))
    colours = [colour(1 + at % len(names)) for at in range(len(labels))]
    ax.hlines(position, style.factor * low, style.factor * high, colours, linewidth=1.8)
    ax.scatter(style.factor * estimate, position, s=42, c=colours, marker="s", zorder=3)
    if view.scale not in (None, "derived"):
        axes.null_line(ax, "x", int(view.is_ratio))
    if view.is_ratio:
        axes.log_axis(ax, "x")
    axes.label_rows(ax, labels, margin=0.6)
    figures = ax.secondary_yaxis("right")
    figures.set_ticks(position, list(map(style.cell, estimate, low, high)))
    for side, axis in (("left", ax), ("right", figures)):
        axis.tick_params(axis="y", length=0, pad=8)
        axis.spines[side].set_visible(False)
    ax.grid(axis="x", color="0.92")
    ax.set_axisbelow(True)
    by = f", by {ESTIMATORS[names[0]].title}" if len(names) == 1 else ""
    unit = ", %" if style.sign else ""
    ax.set_xlabel(wrapped(f"{style.quantity}{unit} ({style.interval}){by}", 50))
    ax.set_title(wrapped(display.title(view), 52, 4), fontsize="medium")
    return ax


def _row_labels(view: View) -> list[str]:
    """Label each row, with its estimator if there are several, and any doubts about it."""
    labels, doubts = [], caveats(view)
    for row, (column, name) in product(range(len(view.labels)), enumerate(view.estimators)):
        label = display.plotted_words(view, row)
        text = wrapped(label, 34 if len(label) < 70 else 50, 8)
        method = ESTIMATORS[name].title if len(view.estimators) > 1 else ""
        doubt = in_words(doubts[row, column])
        remarks = method, display.optimism(view.estimand[row, column]), doubt
        if any(remarks):
            text += " " if len(label) < 14 else "\n"
            text += wrapped(display.with_remarks("", *remarks).strip(), 34)
        labels.append(text)
    return labels
