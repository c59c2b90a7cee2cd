"""Turn the numbers in which binary formats count time into dates and durations."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from odtrformula.errors import OdtrError, warn

DAY = 86_400
# In seconds from 1970: the years 1 to 9999, and what a count of microseconds can hold.
_CALENDAR = (-62_135_596_800, 253_402_300_800)
_REACH = 9e12


@dataclass(frozen=True)
class Clock:
    """How many seconds a stored 1 stands for, and since when. A duration has no origin."""

    unit: float
    origin: str | None = None
    whole_days: bool = False
    zone: str = ""

    def read(self, name: str, column: pd.Series, missing: set[float]) -> pd.Series:
        """Convert a column. `missing` can rule out only the values that are out of range."""
        stored = column.to_numpy(dtype=float, na_value=np.nan)
        start = np.datetime64(self.origin or "1970", "s").astype(np.int64)
        with np.errstate(over="ignore"):
            seconds = np.where(np.isfinite(stored), stored * self.unit, np.nan)
        low, high = _CALENDAR if self.origin else (-_REACH, _REACH)
        wild = (seconds + start < low) | (seconds + start >= high)
        seconds[wild & np.isin(stored, list(missing))] = np.nan
        if (wild := wild & ~np.isnan(seconds)).any():
            too_far = np.abs(seconds) >= _REACH
            rows = np.flatnonzero(too_far if too_far.any() else wild)
            what = "a date outside the years 1 to 9999" if self.origin else "an impossible duration"
            codes = np.unique(stored[wild])[:20].tolist()
            message = (
                f"Column {name!r} has {what} in row {rows[0] + 1:,}. Correct it in the file, or "
                f"make it missing with na_values={{{name!r}: {codes}}}."
            )
            if too_far.any():
                raise OdtrError(message)
            warn(message)
        if self.whole_days:
            seconds = np.floor(seconds / DAY) * DAY
        # Microseconds since a distant origin are too many for a float to count exactly.
        whole = np.floor(seconds)
        fraction = np.round((seconds - whole) * 1e6, -3 if self.unit < 1 else 0)
        elapsed = whole.astype("timedelta64[s]") + fraction.astype("timedelta64[us]")
        times = pd.Series(np.datetime64(self.origin) + elapsed if self.origin else elapsed)
        if self.zone not in ("", "UTC", "GMT"):
            # Time zones have no rules for wild dates.
            try:
                local = times.mask(wild).dt.tz_localize("UTC").dt.tz_convert(self.zone)
            except (KeyError, ValueError) as error:
                raise OdtrError(
                    f"Column {name!r} is in the time zone {self.zone!r}, which is not known. "
                    "Give it a zone such as 'Europe/Paris', and save it again."
                ) from error
            return times.where(wild, local.dt.tz_localize(None))
        return times
