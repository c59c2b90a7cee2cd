"""What the plots share: colours, wrapped labels, new axes, legends and reference lines."""

import textwrap
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, Literal, TypeAlias

import numpy as np

from odtrformula.core.arrays import Floats
from odtrformula.errors import import_extra, shorten
from odtrformula.reporting.escaping import for_plot, one_line

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes
else:  # matplotlib is an extra
    Artist = Axes = Any

# Okabe and Ito's palette, which colour-blind readers can tell apart.
_COLOURS = ["#555555", "#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9"]
LINE_HEIGHT = 0.19  # inches
_LONGEST_LABEL = 400  # characters
_LEGEND_WIDTH = 56  # characters


def colour(position: int) -> str:
    """Return grey for position 0, the control. Later positions cycle through the other colours."""
    return _COLOURS[1 + (position - 1) % (len(_COLOURS) - 1) if position else 0]


def wrapped(text: object, width: int, most_lines: int = 3) -> str:
    """Make users' text safe for a plot, and wrap it to `width` characters."""
    short = shorten(one_line(text), _LONGEST_LABEL)
    lines = textwrap.wrap(short, width, max_lines=most_lines, placeholder="…")
    return "\n".join(map(for_plot, lines))


def rows_height(labels: list[str]) -> float:
    """Return the height in inches of a plot with one row for each of these labels."""
    lines = max(label.count("\n") for label in labels) + 1
    return 1.2 + len(labels) * max(0.34, LINE_HEIGHT * lines + 0.08)


class Canvas:
    """Passed in place of axes, this asks a plot for a new figure that pyplot does not track."""


Where: TypeAlias = Axes | Canvas | None


def get_axes(ax: Where, width: float = 7.0, height: float = 4.0) -> Axes:
    """Return the user's axes, or those of a new figure of this size in inches."""
    options = {"figsize": (width, height), "layout": "constrained"}
    if isinstance(ax, Canvas):
        axes = import_extra("matplotlib.figure", "report", "Plotting").Figure(**options).subplots()
    else:
        axes = ax or import_extra("matplotlib.pyplot", "report", "Plotting").subplots(**options)[1]
    axes.spines[["top", "right"]].set_visible(False)
    return axes


def legend(ax: Axes, handles: Sequence[Artist], labels: list[str]) -> None:
    """Put the legend above the data, where it hides nothing."""
    texts = [wrapped(label, _LEGEND_WIDTH, 2) for label in labels]
    ncols = max(1, min(3, _LEGEND_WIDTH // max(map(len, labels))))
    above: dict[str, Any] = {"loc": "lower center", "bbox_to_anchor": (0.5, 1)}
    ax.legend(handles, texts, ncols=ncols, frameon=False, **above)


def null_line(ax: Axes, side: Literal["x", "y"], value: float = 0) -> None:
    """Draw a dashed line where the x or the y axis has the value that means no effect."""
    draw = ax.axvline if side == "x" else ax.axhline
    draw(value, color=colour(0), linewidth=0.9, linestyle="--")


def label_rows(ax: Axes, labels: list[str], margin: float = 0.5) -> None:
    """Give each label a row, from the top down, with `margin` rows of space at each end."""
    ax.set_yticks(range(len(labels)), labels)
    ax.set_ylim(len(labels) - 1 + margin, -margin)


def dodged(n_rows: int, arm: int, n_arms: int) -> Floats:
    """Return an active arm's position in each row, shifted so that the arms do not overlap."""
    return np.arange(n_rows, dtype=float) + 0.6 * (arm / n_arms - 0.5)


def cut_note(shown: int, total: int) -> str:
    """Return the words that end an axis label where some rows were left out."""
    return f"; the largest {shown} of {total}" if shown < total else ""


def log_axis(ax: Axes, side: Literal["x", "y"]) -> None:
    """Put an axis of ratios on the log scale, with ticks in plain numbers that suit its range."""
    from matplotlib import ticker

    ax.set(**{f"{side}scale": "log"})
    axis = ax.xaxis if side == "x" else ax.yaxis
    low, high = axis.get_view_interval()
    if high / low < 4:
        axis.set_major_locator(ticker.MaxNLocator(6))
    elif high / low < 300:
        axis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5)))
    axis.set_major_formatter(ticker.StrMethodFormatter("{x:g}"))
    axis.set_minor_locator(ticker.NullLocator())
