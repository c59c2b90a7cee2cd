"""Choose the periods that time is cut into."""

import math

import numpy as np

from odtrformula.core.arrays import Floats
from odtrformula.core.checks import is_whole_number, refuse_duration
from odtrformula.core.limits import MAX_PERIODS
from odtrformula.errors import OdtrError, show

_MOST_AS_THEY_ARE = 60
_SAME = 1e-9  # of the horizon
_TIED = 4  # people at each time, on average, that show a schedule of visits
_LARGE = 5_000  # rows, from which a smaller error from binning could matter


def choose_periods(periods: object, time: Floats, horizon: float) -> tuple[list[float], bool]:
    """Their ends, and whether every time before the horizon is one of those."""
    early = time[time < horizon * (1 - _SAME)]
    distinct = np.unique(early.round(-math.floor(math.log10(_SAME * horizon))))
    if periods is not None:
        ends = _given(periods, horizon)
    elif horizon <= _MOST_AS_THEY_ARE and not (distinct % 1).any():
        ends = np.arange(1.0, math.ceil(horizon))
    elif len(distinct) < _MOST_AS_THEY_ARE and len(early) >= _TIED * len(distinct):
        ends = distinct
    else:  # of equal length, so that no outcome places them
        ends = _even(12 if len(time) < _LARGE else 24, horizon)
    ends = np.append(ends[(ends > 0) & (ends < horizon * (1 - _SAME))], horizon)
    is_exact = bool(np.isin(snapped(early, ends.tolist()), [0, *ends]).all())
    # An event at the very start comes before any censoring there, so needs a period of its own.
    return [0.0] * (is_exact and 0 in distinct) + ends.tolist(), is_exact


def snapped(time: Floats, ends: list[float]) -> Floats:
    """Times that miss an edge only by rounding, as 3 * 0.1 misses 0.3, are put on it."""
    edges = np.array([0, *ends])
    nearest = edges[np.searchsorted((edges[1:] + edges[:-1]) / 2, time)]
    return np.where(np.abs(time - nearest) <= _SAME * edges[-1], nearest, time)


def _even(n_periods: int, horizon: float) -> Floats:
    """Rounded, so that they can be selected by their printed values."""
    return np.array([float(f"{horizon * at / n_periods:.12g}") for at in range(1, n_periods)])


def _given(periods: object, horizon: float) -> Floats:
    ends = np.asarray(periods)
    for value in ends.flat:
        refuse_duration("periods", value)
    if is_whole_number(periods) and 1 <= ends <= MAX_PERIODS:
        return _even(int(ends), horizon)
    is_list = ends.ndim == 1 and ends.dtype.kind in "iuf" and 0 < len(ends) <= MAX_PERIODS + 1
    if not (
        is_list
        and ends[0] >= 0
        and ends[-1] <= horizon * (1 + _SAME)
        and (ends[1:] > ends[:-1]).all()
    ):
        raise OdtrError(
            f"periods={show([periods])} must be a count, up to the limit of {MAX_PERIODS}, or a "
            f"rising list of edges from 0 to the horizon, {horizon:g}."
        )
    return ends.astype(float)
