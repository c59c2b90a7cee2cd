"""Risk or survival through time, with the numbers at risk beneath."""

from typing import Literal

import numpy as np
import xarray as xr

from odtrformula.core.arrays import Floats
from odtrformula.errors import OdtrError
from odtrformula.estimators.registry import ESTIMATORS
from odtrformula.inference.caveats import caveats
from odtrformula.inference.view import View
from odtrformula.reporting import axes, display
from odtrformula.reporting.axes import Artist, Axes, Where, colour, wrapped

MOST_CURVES = 12
_TICK_STEPS = (6, 4, 5)  # the first of these that divides the periods spaces the ticks
_RATIO_REACH = 5  # the axis of a ratio ends within this factor of the estimates
_ROW = 13  # points between rows of the numbers at risk
_SOLID = 6  # after this many curves the colours repeat, so the rest are dashed
_OPENINGS = {
    None: "",
    "difference": "difference in ",
    "ratio": "ratio of ",
    "odds_ratio": "odds ratio for ",
    "derived": "function of ",
}


def curve_title(view: View, curves: xr.Dataset) -> str:
    """Name what the curves show, such as "Difference in risk of death"."""
    text = _OPENINGS[view.scale] + curves.attrs["label"]
    return text[0].upper() + text[1:]


def plot_curves(view: View, curves: xr.Dataset, simultaneous: bool, where: Where) -> Axes:
    """Draw each row of the view through time, with pointwise or simultaneous bands."""
    endpoint, labels, name = view.settings.endpoint, view.labels, curves.attrs["estimator"]
    assert endpoint is not None
    if len(labels) > MOST_CURVES:
        raise OdtrError(
            f"{len(labels)} curves are too many to read; the limit is {MOST_CURVES}. Fit or "
            "contrast fewer rules, or draw some from curves()."
        )
    factor = 100 if view.scale in (None, "difference") else 1
    start = {None: float(curves.attrs["measure"] == "survival"), "difference": 0.0}
    times = np.append(0, curves["time"].values)

    def from_start(key: str, row: int) -> Floats:
        """Return a curve with its value at time 0, which a ratio or an expression lacks."""
        return factor * np.append(start.get(view.scale, np.nan), curves[key].values[row])

    rows = _rows_at_risk(view, curves)
    ax = axes.get_axes(where, 7.4, 4.4 + axes.LINE_HEIGHT * len(rows) + 0.1 * len(labels))
    handles: list[Artist] = []
    limits = ("band_low", "band_high") if simultaneous else ("ci_low", "ci_high")
    # A cohort's risk is estimated at only a few times, and also changes between them.
    marker = "." if len(times) <= len(endpoint.ends) else ""
    step: Literal["post"] | None = "post" if endpoint.is_exact and not marker else None
    drawstyle = "steps-post" if step else "default"
    for row in range(len(labels)):
        low, high = (from_start(key, row) for key in limits)
        ax.fill_between(times, low, high, color=colour(row + 1), alpha=0.13, lw=0, step=step)
        estimate, dashes = from_start("estimate", row), marker + ("-" if row < _SOLID else "--")
        handles += ax.plot(times, estimate, dashes, color=colour(row + 1), drawstyle=drawstyle)
    if view.scale not in (None, "derived"):
        axes.null_line(ax, "y", int(view.is_ratio))
    unit = {None: ", %", "difference": ", percentage points"}.get(view.scale, "")
    ax.set_ylabel(wrapped(curve_title(view, curves) + unit, 46))
    bands = f"{'simultaneous' if simultaneous else 'pointwise'} {display.level(view)} bands"
    method = ESTIMATORS[name].title + ("" if name == "gcomp" else f", {bands}")
    ax.set_xlabel(f"{wrapped(endpoint.time, 40, 1)} ({method})")
    ax.set_xlim(-0.04 * times[-1], 1.03 * times[-1])
    if view.is_ratio:
        ax.set_ylim(*_ratio_range(curves, limits))
        axes.log_axis(ax, "y")
    ticks = np.arange(len(times)) if marker else _ticks(times)
    tick_labels = [f"{time:,.0f}" if time > 99 else f"{time:.3g}" for time in times[ticks]]
    ax.set_xticks(times[ticks], tick_labels)
    axes.legend(ax, handles, _marked_labels(view.select([name])))
    _write_at_risk(ax, view, {label: counts[ticks] for label, counts in rows.items()}, times[ticks])
    return ax


def _ratio_range(curves: xr.Dataset, limits: tuple[str, str]) -> tuple[float, float]:
    """Choose the range of an axis of ratios. Early limits can be huge, and would flatten it."""
    estimate = np.append(curves["estimate"].values, 1)
    low, high = (np.append(curves[name].values, 1) for name in limits)
    return (
        max(np.nanmin(low), np.nanmin(estimate) / _RATIO_REACH) / 1.05,
        min(np.nanmax(high), np.nanmax(estimate) * _RATIO_REACH) * 1.05,
    )


def _marked_labels(view: View) -> list[str]:
    """Label each curve, with any doubts about it. The view has one estimator."""
    optimism = map(display.optimism, view.estimand[:, 0])
    return list(map(display.with_remarks, view.labels, optimism, caveats(view)[:, 0]))


def _rows_at_risk(view: View, curves: xr.Dataset) -> dict[str, np.ndarray]:
    """Return the numbers at risk from time 0: for each rule, or for contrasts each subgroup."""
    counts = np.column_stack([curves["entered"], curves["at_risk"]])
    names = view.labels if view.dim == "rule" else view.subgroups or ["Everyone"] * len(counts)
    return dict(zip(names, counts, strict=True))


def _ticks(times: Floats) -> np.ndarray:
    """Return the positions of the times nearest to even steps, without any that would crowd."""
    n_steps = next((n for n in _TICK_STEPS if (len(times) - 1) % n == 0), 4)
    wanted = np.linspace(0, times[-1], n_steps + 1)
    nearest = np.abs(times - wanted[:, None]).argmin(axis=1)
    return nearest[np.abs(times[nearest] - wanted) < times[-1] / n_steps / 4]


def _write_at_risk(ax: Axes, view: View, rows: dict[str, np.ndarray], times: Floats) -> None:
    """Write the numbers at risk beneath the axis, with a line for each row."""

    def write(text: str, x: float | None, line: int, align: str, shade: str) -> None:
        """Write on a line below the axis: at the time `x`, or at the left edge if it is None."""
        ax.annotate(
            text,
            (0 if x is None else x, 0),
            (-8 if align == "right" else 0, -40 - _ROW * line),
            xycoords=("axes fraction" if x is None else "data", "axes fraction"),
            textcoords="offset points",
            ha=align,
            va="top",
            fontsize="small",
            color=shade,
            annotation_clip=False,
        )

    title = "At risk, of those who followed the rule" if view.dim == "rule" else "At risk"
    write(title, None, 0, "left", "k")
    for line, (label, counts) in enumerate(rows.items(), 1):
        shade = colour(line) if view.dim == "rule" else "k"
        write(wrapped(label, 26, 1), None, line, "right", shade)
        for time, number in zip(times, counts, strict=True):
            write(f"{number:,}", time, line, "center", "k")
