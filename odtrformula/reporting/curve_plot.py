"""Risk, survival or the restricted mean through time, with the numbers at risk beneath."""

from typing import Literal

import numpy as np
import xarray as xr

from odtrformula.core.arrays import Floats
from odtrformula.core.follow_up import SAME, Measure
from odtrformula.errors import OdtrError
from odtrformula.estimators.registry import ESTIMATORS
from odtrformula.inference.caveats import caveats, in_words
from odtrformula.inference.curves import Lineage, numbers_at_risk
from odtrformula.inference.curves import curves as estimate_curves
from odtrformula.inference.view import View
from odtrformula.reporting import axes, display
from odtrformula.reporting.axes import Artist, Axes, Where, colour, wrapped

MOST_CURVES = 12
_FINE = 48  # exact times are drawn at this many points, which include the default periods' ends
_TICK_STEPS = (6, 4, 5, 3)  # the first of these that divides the axis well spaces the ticks
_MOST_TICKS = 8
_RATIO_REACH = 5  # the axis of a ratio ends within this factor of the estimates
_EARLY = 0.08  # ratios in this share of the time rest on a few events, so do not set the axis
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


def curves_to_draw(
    view: View,
    lineage: Lineage | None,
    estimator: str | None,
    measure: Measure | None = None,
    times: object = None,
) -> xr.Dataset:
    """Estimate the curves for a plot, and add the numbers at risk along the dimension `tick`.

    A cohort, and a result that was saved without its fits, have those only at their curves' times.
    """
    endpoint, fits = view.settings.endpoint, None if view.settings.cohort else lineage
    if times is None and fits and endpoint and endpoint.is_continuous and not endpoint.is_exact:
        times = np.linspace(0, endpoint.horizon, _FINE + 1)[1:]
    curves = estimate_curves(view, lineage, estimator, measure, times)
    own = np.append(0, curves["time"].values)
    if not own[-1]:
        raise OdtrError("A plot needs some time after 0. Add one to times=, or leave that out.")
    if fits and not (endpoint and endpoint.is_exact and len(own) <= _MOST_TICKS):
        ticks = _round_times(own[-1])
        counts = numbers_at_risk(view, fits, curves.attrs["estimator"], ticks.tolist())
    else:
        at = _spaced(own)
        ticks, counts = own[at], np.column_stack([curves["entered"], curves["at_risk"]])[:, at]
    return curves.assign(at_tick=((view.dim, "tick"), counts)).assign_coords(tick=ticks)


def plot_curves(view: View, curves: xr.Dataset, simultaneous: bool, where: Where) -> Axes:
    """Draw each row of `curves_to_draw` through time, with pointwise or simultaneous bands."""
    endpoint, labels, name = view.settings.endpoint, view.labels, curves.attrs["estimator"]
    assert endpoint is not None
    if len(labels) > MOST_CURVES:
        raise OdtrError(
            f"{len(labels)} curves are too many to read; the limit is {MOST_CURVES}. Fit or "
            "contrast fewer rules, or draw some from curves()."
        )
    is_mean = curves.attrs["measure"] == "rmst"
    factor = 100 if view.scale in (None, "difference") and not is_mean else 1
    start = {None: float(curves.attrs["measure"] == "survival"), "difference": 0.0}
    times = np.append(0, curves["time"].values)

    def from_start(key: str, row: int) -> Floats:
        """Return a curve with its value at time 0, which a ratio or an expression lacks."""
        return factor * np.append(start.get(view.scale, np.nan), curves[key].values[row])

    rows = _rows_at_risk(view, curves)
    ax = axes.get_axes(where, 7.4, 4.4 + axes.LINE_HEIGHT * len(rows) + 0.1 * len(labels))
    handles: list[Artist] = []
    limits = ("band_low", "band_high") if simultaneous else ("ci_low", "ci_high")
    # Points mark a risk that is estimated at only a few times, and also changes between them.
    ends = [end for end in endpoint.ends if end <= times[-1]]
    marker = "." if len(times) <= len(ends) else ""
    is_stepped = endpoint.is_exact and not is_mean and np.isin(ends, times).all()
    step: Literal["post"] | None = "post" if is_stepped else None
    drawstyle = "steps-post" if step else "default"
    for row in range(len(labels)):
        low, high = (from_start(key, row) for key in limits)
        ax.fill_between(times, low, high, color=colour(row + 1), alpha=0.13, lw=0, step=step)
        estimate, dashes = from_start("estimate", row), marker + ("-" if row < _SOLID else "--")
        handles += ax.plot(times, estimate, dashes, color=colour(row + 1), drawstyle=drawstyle)
    if view.scale not in (None, "derived"):
        axes.null_line(ax, "y", int(view.is_ratio))
    unit = {None: ", %", "difference": ", percentage points"}.get(view.scale, "")
    ax.set_ylabel(wrapped(curve_title(view, curves) + ("" if is_mean else unit), 46))
    bands = f"{'simultaneous' if simultaneous else 'pointwise'} {display.level(view)} bands"
    method = ESTIMATORS[name].title + ("" if name == "gcomp" else f", {bands}")
    ax.set_xlabel(f"{wrapped(endpoint.time, 40, 1)} ({method})")
    ax.set_xlim(-0.04 * times[-1], 1.03 * times[-1])
    if view.is_ratio:
        ax.set_ylim(*_ratio_range(curves, limits))
        axes.log_axis(ax, "y")
    ticks = curves["tick"].values
    ax.set_xticks(ticks, [f"{time:,.0f}" if time > 99 else f"{time:.3g}" for time in ticks])
    axes.legend(ax, handles, _marked_labels(view.select([name])))
    _write_at_risk(ax, view, rows, ticks)
    return ax


def _ratio_range(curves: xr.Dataset, limits: tuple[str, str]) -> tuple[float, float]:
    """Choose the range of an axis of ratios. Early limits can be huge, and would flatten it."""
    later = curves.sel(time=curves["time"] >= _EARLY * curves["time"].max())
    estimate = np.append(later["estimate"].values, 1)
    low, high = (np.append(later[name].values, 1) for name in limits)
    return (
        max(np.nanmin(low), np.nanmin(estimate) / _RATIO_REACH) / 1.05,
        min(np.nanmax(high), np.nanmax(estimate) * _RATIO_REACH) * 1.05,
    )


def _marked_labels(view: View) -> list[str]:
    """Label each curve, with any doubts about it. The view has one estimator."""
    optimism = map(display.optimism, view.estimand[:, 0])
    labels = [display.plotted_words(view, row) for row in range(len(view.labels))]
    return list(map(display.with_remarks, labels, optimism, map(in_words, caveats(view)[:, 0])))


def _rows_at_risk(view: View, curves: xr.Dataset) -> dict[str, np.ndarray]:
    """Return the numbers at risk at each tick: for each rule, or for contrasts each subgroup."""
    counts = curves["at_tick"].values
    names = view.labels if view.dim == "rule" else view.subgroups or ["Everyone"] * len(counts)
    return dict(zip(names, counts, strict=True))


def _round_times(last: float) -> Floats:
    """Return evenly spaced round times from 0. They end at `last` if a round step divides it."""
    unit = 10 ** np.floor(np.log10(last / _MOST_TICKS))
    dividing = [last / n for n in _TICK_STEPS if _is_round(last / n)]
    others = [unit * size for size in (1, 2, 3, 5, 10) if last < _MOST_TICKS * unit * size]
    step = [*dividing, *others][0]
    # Written out in decimals, a tick equals the times that are tied at it.
    return np.array([float(f"{time:.10g}") for time in np.arange(0, last * (1 + SAME), step)])


def _is_round(step: float) -> bool:
    """Whether a step has one significant figure, or is a year in months."""
    return bool(np.isclose(step, [float(f"{step:.1g}"), 12], SAME, 0).any())


def _spaced(times: Floats) -> np.ndarray:
    """Return the positions of the times nearest to even steps, without any that would crowd."""
    if len(times) <= _MOST_TICKS and np.diff(times).min() > times[-1] / _MOST_TICKS / 2:
        return np.arange(len(times))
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
