"""Refuse an argument that is not a count, or not a number in its range."""

import datetime
import math
import numbers

import numpy as np

from odtrformula.errors import OdtrError, show


def is_whole_number(value: object) -> bool:
    """Whether it is an integer. A bool or a NumPy duration is not, though Python counts them."""
    return isinstance(value, numbers.Integral) and not isinstance(value, bool | np.timedelta64)


def refuse_duration(argument: str, value: object) -> None:
    """Refuse a duration or a date. NumPy would pass 60 months off as the number 60."""
    if isinstance(value, np.timedelta64 | np.datetime64 | datetime.timedelta | datetime.date):
        raise OdtrError(
            f"{argument} is given as a duration or a date ({value}), but must be a plain number. "
            "For a time, give a number in the time column's units: five years is 1826 if that "
            "column counts days."
        )


def check_count(argument: str, value: object, least: int = 1) -> None:
    """Refuse anything but a whole number of at least `least`. `argument` is its name."""
    refuse_duration(argument, value)
    if not (isinstance(value, numbers.Integral) and is_whole_number(value) and int(value) >= least):
        raise OdtrError(f"{argument}={show([value])} must be a whole number, {least} or more.")


def check_number(
    argument: str, value: object, low: float, high: float, meaning: str, *, above: bool = False
) -> None:
    """Accept a finite number from `low` to `high`; with `above`, not `low` itself.

    `meaning` says what the argument takes. Where that includes "a column" or "an expression", the
    error for an array says how to give a value for each row.
    """
    refuse_duration(argument, value)
    if getattr(value, "ndim", 0) or isinstance(value, list):
        advice = "Give a single value."
        if "a column" in meaning or "an expression" in meaning:
            advice = "For a value in each row, add those to the data, and give the column's name."
        raise OdtrError(f"{argument} is an array, but must be {meaning}. {advice}")
    if isinstance(value, numbers.Real) and not isinstance(value, bool):
        number = float(value)
        if math.isfinite(number) and low <= number <= high and not (above and number == low):
            return
    if above:
        span = f"above {low:g}" + (f" and at most {high:g}" if high < math.inf else "")
    else:
        span = f"from {low:g} to {high:g}" if high < math.inf else f"{low:g} or more"
    raise OdtrError(f"{argument} is {show([value])}, but must be {meaning}: {span}.")
