"""Choose the periods that time is cut into."""

import math

import numpy as np

from odtrformula.core.arrays import Floats
from odtrformula.core.checks import is_whole_number, refuse_duration
from odtrformula.core.follow_up import SAME, snapped
from odtrformula.core.limits import MAX_PERIODS
from odtrformula.errors import OdtrError, show

# Up to this many times each get a period of their own. That loses nothing, but the hazards' fits
# grow with the number of periods.
_MOST_AS_THEY_ARE = 60
_TIED = 4  # this many people at each time, on average, show a schedule of visits
# Other times are cut into equal periods. A large study gets more, as it can show in finer detail
# how the covariates' effects change with time.
_PERIODS, _PERIODS_IF_LARGE, _LARGE = 12, 24, 5_000


def choose_periods(periods: object, time: Floats, horizon: float) -> tuple[list[float], bool]:
    """Return the periods' ends, and whether every time before the horizon is one of them."""
    early, distinct = time[time < horizon * (1 - SAME)], _distinct(time, horizon)
    if periods is not None:
        ends = _given(periods, horizon)
    elif _are_counts(distinct, horizon):
        ends = np.arange(1.0, math.ceil(horizon))
    elif len(distinct) < _MOST_AS_THEY_ARE and len(early) >= _TIED * len(distinct):
        ends = distinct
    else:  # of equal length, so that no outcome places them
        ends = _even(_PERIODS if len(time) < _LARGE else _PERIODS_IF_LARGE, horizon)
    ends = np.append(ends[(ends > 0) & (ends < horizon * (1 - SAME))], horizon)
    is_exact = bool(np.isin(snapped(early, ends.tolist()), [0, *ends]).all())
    # An event at the very start comes before any censoring there, so needs a period of its own.
    start = [0.0] if is_exact and 0 in distinct else []
    return start + ends.tolist(), is_exact


def keeps_exact_times(periods: object, time: Floats, horizon: float) -> bool:
    """Say whether risks are found on the exact times, and not on times rounded to the periods.

    Times are rounded if the user chose the periods. Whole numbers that each have a period of their
    own are left to the learners, as in any model of discrete time.
    """
    return periods is None and not _are_counts(_distinct(time, horizon), horizon)


def _distinct(time: Floats, horizon: float) -> Floats:
    """Return the different times before the horizon."""
    early = time[time < horizon * (1 - SAME)]
    return np.unique(early.round(-math.floor(math.log10(SAME * horizon))))


def _are_counts(distinct: Floats, horizon: float) -> bool:
    return horizon <= _MOST_AS_THEY_ARE and not (distinct % 1).any()


def _even(n_periods: int, horizon: float) -> Floats:
    """Return the inner edges of equal periods, rounded so that their printed values select them."""
    return np.array([float(f"{horizon * at / n_periods:.12g}") for at in range(1, n_periods)])


def _given(periods: object, horizon: float) -> Floats:
    """Read `periods=`, which is a count of equal periods or a list of their edges."""
    ends = np.asarray(periods)
    for value in ends.flat:
        refuse_duration("periods", value)
    if is_whole_number(periods) and 1 <= ends <= MAX_PERIODS:
        return _even(int(ends), horizon)
    is_list = ends.ndim == 1 and ends.dtype.kind in "iuf" and 0 < len(ends) <= MAX_PERIODS + 1
    is_within = is_list and ends[0] >= 0 and ends[-1] <= horizon * (1 + SAME)
    if not (is_within and (ends[1:] > ends[:-1]).all()):
        raise OdtrError(
            f"periods={show([periods])} must be a count, up to the limit of {MAX_PERIODS}, or a "
            f"rising list of edges from 0 to the horizon, {horizon:g}."
        )
    return ends.astype(float)
