"""Read a Stata file."""

import io
import re

import numpy as np
import pandas as pd

from odtrformula.errors import OdtrError, warn
from odtrformula.io.clocks import DAY, Clock
from odtrformula.io.columns import RawTable
from odtrformula.io.decoding import recode_latin_1
from odtrformula.io.options import Options
from odtrformula.io.unpack import damage_reported

_FIRST_LONG_NAME_RELEASE = 110
_FIRST_UNICODE_RELEASE = 118
_LABEL_SET_HEADER = 40
_ORIGIN = "1960-01-01"
_TIME_FORMAT = re.compile(r"%-?(?:t([cCdwmqhy])|d)(.*)")
_CLOCK_FACE = re.compile(r"(HH|Hh|hH|hh|MM|mm|SS|ss|\.s+|[aApP]\.?[mM]|[:._+ ])+")
_DECADE = 3653 * DAY * 1000
_PERIODS_IN_A_YEAR = {"w": 52, "m": 12, "q": 4, "h": 2, "y": 1}


def read_stata(content: bytes, options: Options) -> RawTable:
    """Read a .dta file. All of . and .a to .z are missing."""
    with damage_reported("Stata"):
        tagged = content.startswith(b"<stata_dta>")
        # The value labels come last, and pandas does not notice their loss.
        if tagged and b"</stata_dta>" not in content[-64:]:
            raise EOFError("its end is missing")
        release = int(content[28:31]) if tagged else content[0]
        stream = io.BytesIO(content)
        with pd.read_stata(
            stream, convert_categoricals=False, convert_dates=False, iterator=True
        ) as file:
            table = RawTable.from_frame(file.read())
            if not tagged and release >= _FIRST_LONG_NAME_RELEASE:
                _check_label_sets(content, stream.tell())
            table.set_titles(file.variable_labels().values())
            label_sets = file.value_labels()
            set_names, styles = _column_details(file)
            table.labels = {
                place: {int(code): label for code, label in label_sets[name].items()}
                for place, name in enumerate(set_names)
                if name in label_sets
            }
            for place, style in enumerate(styles):
                if found := _TIME_FORMAT.match(style):
                    _set_clock(table, place, found[1] or "d", found[2])
    if release < _FIRST_UNICODE_RELEASE:
        recode_latin_1(table, options.encoding)
    return table


def _column_details(file: object) -> tuple[list[str], list[str]]:
    """Each column's set of value labels and its display format, which pandas keeps private.

    Its public ways to apply them refuse repeated labels, and stop at one wild date.
    """
    set_names, styles = getattr(file, "_lbllist", None), getattr(file, "_fmtlist", None)
    if set_names is None or styles is None:
        raise OdtrError(
            f"With pandas {pd.__version__}, this version of odtrformula cannot find a Stata file's "
            "labels and dates. Read the file with pandas.read_stata(), and pass the DataFrame."
        )
    return set_names, styles


def _set_clock(table: RawTable, place: int, unit: str, display: str) -> None:
    """Say how a column counts time, since pandas' own conversion stops at one wild date."""
    stored = table.columns[place].to_numpy(float)
    if unit == "C":
        warn(
            f"Column {table.names[place]!r} counts leap seconds (%tC), so it was left as "
            "milliseconds since 1960. To get dates, convert it in Stata with cofC()."
        )
    elif unit == "c":
        # Stata has no type for durations: they are times near its origin, shown without a date.
        duration = _CLOCK_FACE.fullmatch(display) and (np.abs(stored) < _DECADE).any()
        table.clocks[place] = Clock(0.001, None if duration else _ORIGIN)
    else:
        table.clocks[place] = Clock(DAY, _ORIGIN, True)
        if unit != "d":
            table.columns[place] = pd.Series(_first_days(stored, unit))


def _first_days(periods: np.ndarray, unit: str) -> np.ndarray:
    """Count the days from 1960 to the start of each week, month, quarter, half-year or year."""
    in_a_year = _PERIODS_IN_A_YEAR[unit]
    years, part = np.divmod(np.floor(periods).clip(-1e12, 1e12), in_a_year)
    months, days = (0, part * 7) if unit == "w" else (part * 12 / in_a_year, 0)
    months = months + 12 * (years - 1960 if unit == "y" else years)
    starts = np.datetime64(_ORIGIN, "M") + months.astype("timedelta64[M]")
    return (starts - np.datetime64(_ORIGIN)) / np.timedelta64(1, "D") + days


def _check_label_sets(content: bytes, position: int) -> None:
    """Notice a cut in an older file, which has no closing tag, by its label sets' lengths."""
    while position < len(content):
        length = content[position : position + 4]
        position += _LABEL_SET_HEADER + int.from_bytes(
            length, "big" if content[1] == 1 else "little"
        )
    if position > len(content):
        raise EOFError("its value labels are incomplete")
