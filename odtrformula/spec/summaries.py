"""Functions that reduce a column to a constant, which is then frozen, or that make a list."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from odtrformula.errors import OdtrError
from odtrformula.spec.arguments import finite_numbers, size
from odtrformula.spec.operators import LONGEST_RANGE, as_number

# R's types 1 to 9.
_QUANTILE_METHODS: tuple[Any, ...] = (
    *("inverted_cdf", "averaged_inverted_cdf", "closest_observation", "interpolated_inverted_cdf"),
    *("hazen", "weibull", "linear", "median_unbiased", "normal_unbiased"),
)
ROW_BY_ROW = {"max": "pmax(a, b)", "min": "pmin(a, b)", "sum": "a + b"}


def _known(value: Any, na_rm: bool) -> np.ndarray:
    numbers = np.ravel(as_number(value))
    numbers = numbers[~np.isnan(numbers)] if na_rm else numbers
    return numbers if numbers.size else np.array([np.nan])


def _pooled(function: Callable[[np.ndarray], Any]) -> Callable[..., Any]:
    def summarise(x: Any, *more: Any, na_rm: bool = False) -> Any:
        return function(_known(np.concatenate([np.ravel(as_number(v)) for v in (x, *more)]), na_rm))

    return summarise


def _of_one(function: Callable[[np.ndarray], Any]) -> Callable[..., Any]:
    def summarise(x: Any, *more: Any, na_rm: bool = False) -> Any:
        _refuse_more(more)
        return function(_known(x, na_rm))

    return summarise


def _refuse_more(more: tuple[Any, ...]) -> None:
    if more:
        raise OdtrError(
            "it gives several values to a summary of one column. To combine columns row by row, "
            "write (a + b) / 2, pmax() or pmin(); give any option by name, as in na.rm=TRUE"
        )


def _mean(x: Any, *more: Any, trim: Any = 0, na_rm: bool = False) -> float:
    _refuse_more(more)
    numbers = _known(x, na_rm)
    if trim > 0 and not np.isnan(numbers).any():
        cut = min(int(len(numbers) * trim), (len(numbers) - 1) // 2)
        numbers = np.sort(numbers)[cut : len(numbers) - cut]
    # In extra precision, as R does: a value that equals the mean must not fall to one side of it.
    return float(np.mean(numbers, dtype=np.longdouble))


def _quantile(
    x: Any,
    probs: Any = (0, 0.25, 0.5, 0.75, 1),
    na_rm: bool = False,
    names: bool = True,
    type: Any = 7,
) -> Any:
    shares = finite_numbers(probs, "probs")
    if ((shares < -1e-14) | (shares > 1 + 1e-14)).any():
        raise OdtrError("its probs must be from 0 to 1, such as 0.75")
    if type not in range(1, 10):
        raise OdtrError("its type must be from 1 to 9")
    method = _QUANTILE_METHODS[int(type) - 1]
    found = np.quantile(_known(x, na_rm), shares.clip(0, 1), method=method).tolist()
    return found[0] if len(found) == 1 else found


def _iqr(x: Any, na_rm: bool = False, type: Any = 7) -> float:
    low, high = _quantile(x, [0.25, 0.75], na_rm, type=type)
    return high - low


def _mad(x: Any, *, constant: Any = 1.4826, na_rm: bool = False) -> float:
    numbers = _known(x, na_rm)
    return constant * np.median(np.abs(numbers - np.median(numbers)))


def combine(*values: Any) -> list[Any]:
    if any(isinstance(value, pd.Series) for value in values):
        raise OdtrError(
            "c() takes single values, not columns. To combine columns row by row, use pmax(), "
            "pmin() or +"
        )
    return [item for value in values for item in (value if np.ndim(value) else [value])]


def _seq(from_: Any = None, to: Any = None, by: Any = None, length_out: Any = None) -> list[float]:
    given = [value for value in (from_, to, by) if value is not None]
    if len(finite_numbers(combine(*given), "from, to and by")) != len(given):
        raise OdtrError("its from, to and by must be single numbers")
    start = 1 if from_ is None else from_
    if length_out is not None:
        n = size(length_out, "length.out", 1)
        if len(given) == 3:
            raise OdtrError("seq() needs only three of from, to, by and length.out. Leave one out")
        if from_ is not None and to is not None:
            return np.linspace(from_, to, n).tolist()
        steps = np.arange(n) * (1.0 if by is None else by)
        return (start + steps if to is None else to - steps[::-1]).tolist()
    if to is None:
        start, to = (1, start) if by is None else (start, 1)
    if start == to:
        return [start]
    by = np.sign(to - start) if by is None else by
    if by == 0 or not 0 <= (to - start) / by <= LONGEST_RANGE:
        raise OdtrError(f"its by must lead from {start:g} to {to:g}, in {LONGEST_RANGE:,} steps")
    values = start + np.arange(int((to - start) / by + 1e-10) + 1.0) * by
    return (np.minimum if by > 0 else np.maximum)(values, to).tolist()


SUMMARIES: dict[str, Callable[..., Any]] = {
    "max": _pooled(np.max),
    "mean": _mean,
    "median": _of_one(np.median),
    "min": _pooled(np.min),
    "quantile": _quantile,
    "sd": _of_one(lambda x: np.std(x, ddof=1)),
    "sum": _pooled(np.sum),
    "var": _of_one(lambda x: np.var(x, ddof=1)),
    "IQR": _iqr,
    "mad": _mad,
    "range": _pooled(lambda x: [x.min(), x.max()]),
}
LISTS: dict[str, Callable[..., Any]] = {"c": combine, "seq": _seq}
