"""Refuse an argument that is not a count, or not a number in its range."""

import math
import numbers

from odtrformula.errors import OdtrError, show


def is_whole_number(value: object) -> bool:
    return isinstance(value, numbers.Integral) and not isinstance(value, bool)


def check_count(argument: str, value: object, least: int = 1) -> None:
    if not (isinstance(value, numbers.Integral) and is_whole_number(value) and int(value) >= least):
        raise OdtrError(f"{argument}={show([value])} must be a whole number, {least} or more.")


def check_number(
    argument: str, value: object, low: float, high: float, meaning: str, *, above: bool = False
) -> None:
    """Accept a finite number from `low` to `high`; with `above`, not `low` itself."""
    if getattr(value, "ndim", 0) or isinstance(value, list):
        raise OdtrError(
            f"{argument} is an array, but must be {meaning}. Where it takes a value for each row, "
            "add those to the data, and give the column's name."
        )
    if isinstance(value, numbers.Real) and not isinstance(value, bool):
        number = float(value)
        if math.isfinite(number) and low <= number <= high and not (above and number == low):
            return
    if above:
        span = f"above {low:g}" + (f" and at most {high:g}" if high < math.inf else "")
    else:
        span = f"from {low:g} to {high:g}" if high < math.inf else f"{low:g} or more"
    raise OdtrError(f"{argument} is {show([value])}, but must be {meaning}: {span}.")
