"""Risk or survival through time, with the numbers at risk beneath."""

from typing import Literal

import numpy as np
import xarray as xr

from odtrformula.core.arrays import Floats
from odtrformula.errors import OdtrError
from odtrformula.estimators.registry import ESTIMATORS
from odtrformula.inference.caveats import caveats
from odtrformula.inference.view import View
from odtrformula.reporting import display
from odtrformula.reporting.axes import (
    Artist,
    Axes,
    Where,
    colour,
    get_axes,
    legend,
    log_axis,
    wrapped,
)

MOST_CURVES = 12
_TICKS = 6
_ROW = 13  # points between rows of the numbers at risk
_DASHES = ("-", "--")
_OPENINGS = {
    None: "",
    "difference": "difference in ",
    "ratio": "ratio of ",
    "odds_ratio": "odds ratio for ",
    "derived": "function of ",
}


def curve_title(view: View, curves: xr.Dataset) -> str:
    text = _OPENINGS[view.scale] + curves.attrs["label"]
    return text[0].upper() + text[1:]


def plot_curves(view: View, curves: xr.Dataset, simultaneous: bool, where: Where) -> Axes:
    endpoint, labels, name = view.settings.endpoint, view.labels, curves.attrs["estimator"]
    assert endpoint is not None
    if len(labels) > MOST_CURVES:
        raise OdtrError(
            f"{len(labels)} curves are too many to read; the limit is {MOST_CURVES}. Fit or "
            "contrast fewer rules, or draw some from curves()."
        )
    factor = 100 if view.scale in (None, "difference") else 1
    start = {None: float(curves.attrs["measure"] == "survival"), "difference": 0.0}
    times = np.append(0, endpoint.ends)

    def from_start(key: str, row: int) -> Floats:
        return factor * np.append(start.get(view.scale, np.nan), curves[key].values[row])

    rows = _rows_at_risk(view, curves)
    ax = get_axes(where, 7.4, 4.4 + 0.19 * len(rows) + 0.1 * len(labels))
    handles: list[Artist | tuple[Artist, ...]] = []
    limits = ("band_low", "band_high") if simultaneous else ("ci_low", "ci_high")
    step: Literal["post"] | None = "post" if endpoint.is_exact else None
    for row in range(len(labels)):
        low, high = (from_start(key, row) for key in limits)
        ax.fill_between(times, low, high, color=colour(row + 1), alpha=0.13, lw=0, step=step)
        handles += ax.plot(
            times,
            from_start("estimate", row),
            _DASHES[row // 6],
            color=colour(row + 1),
            drawstyle="steps-post" if step else "default",
        )
    if view.scale not in (None, "derived"):
        ax.axhline(int(view.is_ratio), color=colour(0), linewidth=0.9, linestyle="--")
    unit = {None: ", %", "difference": ", percentage points"}.get(view.scale, "")
    ax.set_ylabel(wrapped(curve_title(view, curves) + unit, 46))
    bands = f"{'simultaneous' if simultaneous else 'pointwise'} {100 * view.ci_prob:g}% bands"
    method = ESTIMATORS[name].title + f", {bands}" * (name != "gcomp")
    ax.set_xlabel(f"{wrapped(endpoint.time, 40, 1)} ({method})")
    ax.set_xlim(-0.04 * times[-1], 1.03 * times[-1])
    if view.is_ratio:
        ax.set_ylim(*_ratio_range(curves, limits))
        log_axis(ax, "y")
    ticks = _ticks(times)
    ax.set_xticks(
        times[ticks], [f"{time:,.0f}" if time > 99 else f"{time:.3g}" for time in times[ticks]]
    )
    legend(ax, handles, _marked_labels(view.select([name])))
    _write_at_risk(ax, view, {label: counts[ticks] for label, counts in rows.items()}, times[ticks])
    return ax


def _ratio_range(curves: xr.Dataset, limits: tuple[str, str]) -> tuple[float, float]:
    """Early limits can be astronomical, and would flatten the rest."""
    estimate = np.append(curves["estimate"].values, 1)
    low, high = (np.append(curves[name].values, 1) for name in limits)
    return (
        max(np.nanmin(low), np.nanmin(estimate) / 5) / 1.05,
        min(np.nanmax(high), np.nanmax(estimate) * 5) * 1.05,
    )


def _marked_labels(view: View) -> list[str]:
    marks = [
        ", ".join(filter(None, ["optimistic" * (estimand == display.OPTIMISTIC), doubt]))
        for estimand, doubt in zip(view.estimand[:, 0], caveats(view)[:, 0], strict=True)
    ]
    return [f"{a} ({b})" if b else a for a, b in zip(view.labels, marks, strict=True)]


def _rows_at_risk(view: View, curves: xr.Dataset) -> dict[str, np.ndarray]:
    counts = np.column_stack([curves["entered"], curves["at_risk"]])
    names = view.labels if view.dim == "rule" else view.subgroups or ["Everyone"] * len(counts)
    return dict(zip(names, counts, strict=True))


def _ticks(times: Floats) -> np.ndarray:
    """Positions of the times nearest to even steps, leaving out any that would crowd."""
    n_steps = next((n for n in (_TICKS, 4, 5) if (len(times) - 1) % n == 0), 4)
    wanted = np.linspace(0, times[-1], n_steps + 1)
    nearest = np.abs(times - wanted[:, None]).argmin(axis=1)
    return nearest[np.abs(times[nearest] - wanted) < times[-1] / n_steps / 4]


def _write_at_risk(ax: Axes, view: View, rows: dict[str, np.ndarray], times: Floats) -> None:
    def write(text: str, x: float | None, line: int, align: str, shade: str) -> None:
        ax.annotate(
            text,
            (0 if x is None else x, 0),
            (-8 * (align == "right"), -40 - _ROW * line),
            xycoords=("axes fraction" if x is None else "data", "axes fraction"),
            textcoords="offset points",
            ha=align,
            va="top",
            fontsize="small",
            color=shade,
            annotation_clip=False,
        )

    write(
        "At risk" + ", of those who followed the rule" * (view.dim == "rule"), None, 0, "left", "k"
    )
    for line, (label, counts) in enumerate(rows.items(), 1):
        shade = colour(line) if view.dim == "rule" else "k"
        write(wrapped(label, 26, 1), None, line, "right", shade)
        for time, number in zip(times, counts, strict=True):
            write(f"{number:,}", time, line, "center", "k")
