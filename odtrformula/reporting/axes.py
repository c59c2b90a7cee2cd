"""What the plots share."""

import textwrap
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, Literal, TypeAlias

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


def colour(position: int) -> str:
    """Position 0 is for the control."""
    return _COLOURS[1 + (position - 1) % (len(_COLOURS) - 1) if position else 0]


def wrapped(text: object, width: int, most_lines: int = 3) -> str:
    lines = textwrap.wrap(
        shorten(one_line(text), 400), width, max_lines=most_lines, placeholder="…"
    )
    return "\n".join(map(for_plot, lines))


def rows_height(labels: list[str]) -> float:
    """Inches for a plot with one row for each of these labels."""
    lines = max(label.count("\n") for label in labels) + 1
    return 1.2 + len(labels) * max(0.34, LINE_HEIGHT * lines + 0.08)


class Canvas:
    """Stands in for axes where a plot should make its own figure, unknown to pyplot."""


Where: TypeAlias = Axes | Canvas | None


def get_axes(ax: Where, width: float = 7.0, height: float = 4.0) -> Axes:
    options = {"figsize": (width, height), "layout": "constrained"}
    if isinstance(ax, Canvas):
        axes = import_extra("matplotlib.figure", "report", "Plotting").Figure(**options).subplots()
    else:
        axes = ax or import_extra("matplotlib.pyplot", "report", "Plotting").subplots(**options)[1]
    axes.spines[["top", "right"]].set_visible(False)
    return axes


def legend(ax: Axes, handles: Sequence[Artist | tuple[Artist, ...]], labels: list[str]) -> None:
    """Above the data, where it hides nothing."""
    ax.legend(
        handles,
        [wrapped(label, 56, 2) for label in labels],
        loc="lower center",
        bbox_to_anchor=(0.5, 1),
        ncols=max(1, min(3, 56 // max(map(len, labels)))),
        frameon=False,
    )


def log_axis(ax: Axes, side: Literal["x", "y"]) -> None:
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
