"""Read dates written as text, where they can mean only one thing."""

import re

import numpy as np
import pandas as pd

_TIME = r"(?:[T ]\d\d?:\d\d(?::\d\d(?:\.\d{1,6})?)?)?"
_MONTHS = "jan feb mar apr may jun jul aug sep oct nov dec".split()  # noqa: SIM905
_YEAR_FIRST = re.compile(rf"(?P<y>\d{{4}})[-/](?P<m>\d\d?)[-/](?P<d>\d\d?)(?P<t>{_TIME})")
_DAY_FIRST = re.compile(rf"(?P<d>\d\d?)[-/.](?P<m>\d\d?)[-/.](?P<y>\d{{4}})(?P<t>{_TIME})")
_MONTH_FIRST = re.compile(rf"(?P<m>\d\d?)[-/](?P<d>\d\d?)[-/](?P<y>\d{{4}})(?P<t>{_TIME})")
_MONTH_NAMED = re.compile(
    rf"(?P<d>\d\d?)[- ]?(?P<m>{'|'.join(_MONTHS)})[- ]?(?P<y>\d{{4}})(?P<t>{_TIME})", re.IGNORECASE
)


def parse_dates(values: list[str | None]) -> pd.Series | None:
    """Return the dates, or None unless exactly one order of day and month fits every value."""
    patterns = (_YEAR_FIRST, _DAY_FIRST, _MONTH_FIRST, _MONTH_NAMED)
    readings = [dates for each in patterns if (dates := _read_as(each, values)) is not None]
    return readings[0] if len(readings) == 1 else None


def _read_as(pattern: re.Pattern[str], values: list[str | None]) -> pd.Series | None:
    standard = []
    for value in values:
        if value is None:
            standard.append("NaT")
        elif found := pattern.fullmatch(value):
            month = found["m"] if found["m"].isdigit() else _MONTHS.index(found["m"].lower()) + 1
            hour, _, rest = (found["t"][1:] or "00:00").partition(":")
            standard.append(f"{found['y']}-{month:0>2}-{found['d']:0>2}T{hour:0>2}:{rest}")
        else:
            return None
    try:
        return pd.Series(np.array(standard, dtype="datetime64[us]"))
    except ValueError:
        return None
