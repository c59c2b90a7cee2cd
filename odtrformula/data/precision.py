"""Read single-precision numbers as the decimals that they print as.

Widened bit for bit, a float32 5.7 is 5.6999998, which is not ``>= 5.7``.
"""

from typing import Any

import numpy as np
import pandas as pd

from odtrformula.core.arrays import Floats

_POWERS_OF_TEN = np.array([float(10**power) for power in range(23)])  # those that are exact
_NARROW: dict[str, np.dtype] = {name: np.dtype(name) for name in ("float16", "float32")}
_MOST_DIGITS = 9  # enough to tell any two float32 values apart


def narrow_type(values: pd.Series | pd.Index | np.ndarray) -> np.dtype | None:
    """float32 or float16 if the values are stored as that, in any container."""
    dtype: Any = values.dtype
    if isinstance(dtype, pd.ArrowDtype):
        stored = str(getattr(dtype.pyarrow_dtype, "value_type", dtype.pyarrow_dtype))
        return _NARROW.get({"float": "float32", "halffloat": "float16"}.get(stored, ""))
    dtype = dtype.subtype if isinstance(dtype, pd.SparseDtype) else dtype
    dtype = getattr(dtype, "numpy_dtype", dtype)
    return _NARROW.get(getattr(dtype, "name", ""))


def decimals(values: pd.Series | pd.Index | np.ndarray) -> Floats:
    """Numbers as float64, with NaN for gaps."""
    narrow = narrow_type(values)
    if not isinstance(values, np.ndarray):
        values = values.to_numpy(dtype=narrow or float, na_value=np.nan)
    if narrow is None:
        return np.asarray(values, dtype=float)
    shortest = _by_rounding if narrow.itemsize == 4 else _by_printing
    return shortest(values.ravel()).reshape(values.shape)


def rewidened(values: Floats) -> Floats:
    """Mend float32 values that something else widened, as ``iloc`` and ``quantile`` do."""
    with np.errstate(over="ignore"):
        single = values.astype(np.float32)
    return np.where(single == values, decimals(single), values)


def as_seen(value: Any, beside_single: bool = False) -> Any:
    """Any value, with its single-precision numbers as decimals. If it has none, itself.

    `beside_single` says that it meets a float32 column, which it may have been computed from.
    """
    if isinstance(value, np.float32 | np.float16):
        return np.float64(str(value))
    if isinstance(value, float):
        if not beside_single or float(f"{value:.{_MOST_DIGITS}g}") == value:
            return value
        mended = rewidened(np.array(value)).item()
        return type(value)(mended) if abs(mended - value) > 0 else value
    if isinstance(value, np.ndarray):
        return decimals(value) if narrow_type(value) else value
    if isinstance(value, pd.Series):
        return _widened_column(value)
    if isinstance(value, pd.DataFrame):
        return _widened_frame(value)
    if type(value) in (list, tuple, set, dict):
        items = list(value.items() if isinstance(value, dict) else value)
        seen = [as_seen(item, beside_single) for item in items]
        if any(new is not old for new, old in zip(seen, items, strict=True)):
            return type(value)(seen)
    return value


def _widened_column(column: pd.Series) -> pd.Series:
    if isinstance(column.dtype, pd.CategoricalDtype):
        levels = column.cat.categories
        return column.cat.rename_categories(decimals(levels)) if narrow_type(levels) else column
    if narrow_type(column):
        return pd.Series(decimals(column), index=column.index, name=column.name)
    return column


def _widened_frame(frame: pd.DataFrame) -> pd.DataFrame:
    widened = frame
    for position, (_, column) in enumerate(frame.items()):
        if (wide := _widened_column(column)) is not column:
            widened = frame.copy(deep=False) if widened is frame else widened
            widened.isetitem(position, wide.array)
    return widened


def _by_printing(values: np.ndarray) -> Floats:
    distinct, codes = np.unique(values, return_inverse=True)
    return distinct.astype(str).astype(float)[codes]


def _by_rounding(values: np.ndarray) -> Floats:
    """The fewest digits that give the same float32 back. Printing a million would take seconds."""
    wide = values.astype(float)
    size = np.abs(wide)
    is_usual = (size > 1e-13) & (size < 1e15)
    extreme = np.flatnonzero(~is_usual & (size > 0) & (size < np.inf))
    wide[extreme] = _by_printing(values[extreme])
    rows = np.flatnonzero(is_usual)
    magnitude = np.floor(np.log10(size[rows])).astype(int)
    # Any decimal of up to six digits survives float32, so rounding to six finds those as well.
    for digits in range(6, _MOST_DIGITS + 1):
        places = digits - 1 - magnitude
        up, down = _POWERS_OF_TEN[places.clip(min=0)], _POWERS_OF_TEN[(-places).clip(min=0)]
        rounded = np.rint(wide[rows] * up / down) * down / up
        found = rounded.astype(np.float32) == values[rows]
        wide[rows[found]] = rounded[found]
        rows, magnitude = rows[~found], magnitude[~found]
    return wide
