"""R's operators on coded columns and single values, with its three-valued logic."""

import operator
from typing import Any

import numpy as np
import pandas as pd

from odtrformula.data.columns import is_categorical, match_labels, truth_of
from odtrformula.errors import OdtrError, show, suggest

_ARITHMETIC: dict[str, Any] = {
    "+": np.add,
    "-": np.subtract,
    "*": np.multiply,
    "/": np.divide,
    "^": np.power,
    "%%": np.mod,
    "%": np.mod,
    "%/%": np.floor_divide,
    "//": np.floor_divide,
}
_COMPARE = {
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
    "==": operator.eq,
    "!=": operator.ne,
}
LONGEST_RANGE = 100_000


class TextAsNumberError(OdtrError):
    """Text was used where a number is needed."""


def as_number(value: Any) -> Any:
    """Floats, in the same container."""
    if isinstance(value, str):
        raise TextAsNumberError(
            f"it uses the text {show([value])} with numbers. Write a number without quotes"
        )
    if is_categorical(value):
        raise TextAsNumberError(
            f"it uses categories ({show(value.cat.categories, 3)}) as a number. Compare them with "
            "text, using == or %in%"
        )
    if value is None or callable(value):
        raise OdtrError("it uses NULL or a function as a number. Give a column or a value")
    if isinstance(value, list):
        return np.array([as_number(item) for item in value], dtype=float)
    if isinstance(value, pd.Series):
        return pd.Series(value.to_numpy(dtype=float, na_value=np.nan), copy=False)
    return np.nan if value is pd.NA else np.asarray(value, dtype=float)[()]


def as_logical(value: Any) -> Any:
    """Truth values, from logical, 0/1 or yes/no values."""
    if is_categorical(value):
        truths = [truth_of(level) for level in value.cat.categories]
        if None in truths:
            raise OdtrError(
                f"it uses categories ({show(value.cat.categories, 3)}) as a condition. Compare "
                "the column with one of them, using =="
            )
        value = pd.Series(np.array([*truths, np.nan], dtype=float)[value.cat.codes.to_numpy()])
    numbers = np.asarray(as_number(value))
    if not np.isin(numbers[~np.isnan(numbers)], (0, 1)).all():
        raise OdtrError("it uses numbers as a condition. Write a comparison, such as x > 0")
    return _logical(numbers == 1, np.isnan(numbers))


def is_na_constant(value: object) -> bool:
    return value is pd.NA or (isinstance(value, float) and np.isnan(value))


def check_lengths(*values: Any) -> None:
    """R would repeat a short list down the rows, which ties a person's value to their position."""
    if len({len(value) for value in values if np.ndim(value)} - {1}) > 1:
        raise OdtrError(
            "it combines a list of values with a column or list of another length. Use single "
            "values, or put the list in the data as a column"
        )


def negate(value: Any) -> Any:
    return as_logical(value) ^ True


def apply(symbol: str, left: Any, right: Any, fitting: bool) -> Any:
    """Apply a binary operator. While `fitting`, a level that no row can have is an error."""
    if symbol in _ARITHMETIC:
        check_lengths(left, right)
        result = _ARITHMETIC[symbol](as_number(left), as_number(right))
        return result.tolist() if isinstance(result, np.ndarray) and result.ndim == 1 else result
    if symbol in _COMPARE:
        return _compare(symbol, left, right, fitting)
    if symbol in ("&", "|"):
        return (operator.and_ if symbol == "&" else operator.or_)(*map(as_logical, (left, right)))
    if symbol in ("%in%", "in"):
        return _member(left, right, fitting)
    if symbol == "not in":
        return negate(_member(left, right, fitting))
    if symbol == ":" and np.ndim(left) == np.ndim(right) == 0:
        left, right = as_number(left), as_number(right)
        if not abs(right - left) <= LONGEST_RANGE:
            raise OdtrError("the range is too long. Use >= and <=")
        step = 1 if right >= left else -1
        return np.arange(left, right + step * 1e-9, step).tolist()
    raise OdtrError(f"{symbol!r} has no meaning inside an expression. Multiply with *")


def _logical(truth: Any, missing: Any) -> Any:
    if np.ndim(truth) == 0:
        return pd.NA if missing else bool(truth)
    mask = np.broadcast_to(missing, truth.shape).copy()
    return pd.Series(pd.arrays.BooleanArray(np.asarray(truth), mask))


def _compare(symbol: str, left: Any, right: Any, fitting: bool) -> Any:
    if isinstance(left, list | tuple) or isinstance(right, list | tuple):
        raise OdtrError(f"it compares with several values using {symbol}. Use %in%")
    if is_categorical(left) or is_categorical(right):
        first, second = _as_ranks(symbol, left, right, fitting)
    else:
        first = np.asarray(as_number(_word_as_truth(left, right)))
        second = np.asarray(as_number(_word_as_truth(right, left)))
    return _logical(_COMPARE[symbol](first, second), np.isnan(first) | np.isnan(second))


def _word_as_truth(value: Any, other: Any) -> Any:
    """Let a logical column be compared with "yes" or "TRUE"."""
    is_logical = isinstance(other, pd.Series) and other.dtype == "boolean"
    return truth_of(value) if is_logical and truth_of(value) is not None else value


def _as_ranks(symbol: str, left: Any, right: Any, fitting: bool) -> list[np.ndarray]:
    column = left if is_categorical(left) else right
    levels = tuple(column.cat.categories)
    is_order = symbol not in ("==", "!=")
    if is_order and not column.cat.ordered:
        raise TextAsNumberError(
            f"it applies {symbol} to categories with no order ({show(levels, 3)}). Use == or "
            "%in%, or make the column an ordered categorical"
        )
    ranks = []
    for side in (left, right):
        if isinstance(side, pd.Series):
            if not is_categorical(side):
                as_number(column)
            found = match_labels(side.cat.categories.tolist(), levels)
            if is_order and -1 in found:
                raise OdtrError("it orders two columns whose levels differ")
            ranks.append(np.array([*found, np.nan])[side.cat.codes.to_numpy()])
        elif is_na_constant(side):
            ranks.append(np.array(np.nan))
        else:
            ranks.append(np.array(float(_find_levels([side], levels, fitting or is_order)[0])))
    return ranks


def _find_levels(values: list[Any], levels: tuple[Any, ...], required: bool) -> list[int]:
    found = match_labels(values, levels)
    if required and -1 in found:
        absent = values[found.index(-1)]
        raise TextAsNumberError(
            f"{show([absent])} is not a value of the column. {suggest(absent, levels)[:-1]}"
        )
    return found


def _member(value: Any, choices: Any, fitting: bool) -> Any:
    if isinstance(choices, pd.Series):
        raise OdtrError("%in% needs a list of values on its right, such as c(1, 2)")
    choices = list(choices) if np.ndim(choices) else [choices]
    # R gives FALSE for a missing value, which would count an unknown outcome as no event. Here it
    # stays missing, unless the list itself says what becomes of NA.
    known = [choice for choice in choices if not is_na_constant(choice)]
    if is_categorical(value):
        codes = value.cat.codes.to_numpy()
        wanted = _find_levels(known, tuple(value.cat.categories), fitting)
        found, gaps = np.isin(codes, wanted), codes < 0
    else:
        numbers = np.asarray(as_number(value))
        found, gaps = np.isin(numbers, as_number(known)), np.isnan(numbers)
    return _logical(found | gaps, False) if len(known) < len(choices) else _logical(found, gaps)
