"""Reduce any column to one of three kinds, and code new data the same way."""

import datetime
import math
import numbers
import re
from collections.abc import Sequence
from dataclasses import dataclass
from decimal import Decimal
from typing import Any, Literal

import numpy as np
import pandas as pd
from pandas.api import types

from odtrformula.data.precision import as_seen, decimals, narrow_type, rewidened
from odtrformula.errors import OdtrError, count, show, suggest

Kind = Literal["numeric", "logical", "categorical"]
TRUTH_WORDS = {"no": False, "yes": True, "false": False, "true": True}
DATES = datetime.date | np.datetime64 | pd.Period
DURATIONS = datetime.timedelta | np.timedelta64
MANY_LEVELS = 20
_BAND = re.compile(r"([(\[])([^,]+),([^,]+)([)\]])")


@dataclass(frozen=True, eq=False)
class Coding:
    """How a column was read at fit.

    Coded columns are float64, pandas "boolean" or categorical, by `kind`.
    """

    name: str
    kind: Kind
    levels: tuple[Any, ...] = ()
    ordered: bool = False
    doubt: str | None = None  # why this text is unlikely to be a set of categories
    declared: bool = False  # stored as categories, as an R factor is
    single: bool = False  # stored as float32
    dated: bool = False  # dates or durations, of which only the presence can be read

    def apply(self, column: pd.Series) -> pd.Series:
        """Code `column` as the column at fit was coded."""
        if self.dated:
            return categorical(np.where(is_missing(column), -1, 0), self.levels)
        if self.kind == "categorical":
            return self._as_levels(column)
        if types.is_numeric_dtype(column) and not types.is_complex_dtype(column):
            values = decimals(column)
        else:
            codes, labels = distinct_labels(column)
            parsed = [self._as_number(label) for label in labels]
            if strays := [lab for lab, num in zip(labels, parsed, strict=True) if num is None]:
                raise OdtrError(
                    f"Column {self.name!r} was {self.kind} at fit, but here it holds "
                    f"{show(strays)}. Correct those values."
                )
            values = np.array([*parsed, np.nan], dtype=float)[codes]
        if self.single and not narrow_type(column):
            values = rewidened(values)
        if np.isinf(values).any():
            raise OdtrError(
                f"Column {self.name!r} is infinite in {count(np.isinf(values).sum(), 'row')}. "
                "Correct those values, or set them to missing."
            )
        if self.kind == "numeric":
            return pd.Series(values, copy=False)
        if not np.isin(values[~np.isnan(values)], (0, 1)).all():
            raise OdtrError(
                f"Column {self.name!r} was true or false at fit, but here it holds other numbers. "
                "Use True and False, or 1 and 0."
            )
        return pd.Series(pd.arrays.BooleanArray(values == 1, np.isnan(values)))

    def _as_number(self, label: Any) -> float | None:
        if self.kind == "logical" and truth_of(label) is not None:
            return truth_of(label)
        return number_of(label)

    def _as_levels(self, column: pd.Series) -> pd.Series:
        codes, labels = distinct_labels(column)
        positions = match_labels(labels, self.levels)
        if unseen := [lab for lab, at in zip(labels, positions, strict=True) if at < 0]:
            raise unseen_levels(f"Column {self.name!r}", unseen, self.levels)
        return categorical(np.array([*positions, -1])[codes], self.levels, self.ordered)


def infer_coding(name: str, column: pd.Series) -> Coding:
    """Decide what kind of column this is from its values, whatever their storage."""
    if types.is_bool_dtype(column) and not is_categorical(column):
        return Coding(name, "logical")
    if types.is_numeric_dtype(column) and not types.is_complex_dtype(column):
        return Coding(name, "numeric", single=narrow_type(column) == "float32")
    if column.dtype.kind in "mM":
        return _date_coding(name)
    codes, labels = distinct_labels(column)
    if any(isinstance(label, DATES | DURATIONS) for label in labels):
        return _date_coding(name)
    if odd := [lab for lab in labels if not isinstance(lab, str | numbers.Real)]:
        raise OdtrError(
            f"Column {name!r} holds values such as {show(odd, 2)}, which are neither numbers nor "
            "text. Convert it first."
        )
    if is_categorical(column):
        return Coding(name, "categorical", tuple(labels), bool(column.cat.ordered), declared=True)
    if labels and all(isinstance(label, bool) for label in labels):
        return Coding(name, "logical")
    numeric = np.array([number_of(label) is not None for label in labels], dtype=bool)
    if numeric.all() and not any(_is_padded_code(label) for label in labels):
        return Coding(name, "numeric")
    sizes = np.bincount(codes[codes >= 0], minlength=len(labels))
    doubt = None
    if not numeric.all() and (
        2 * sizes[numeric].sum() > sizes.sum() or numeric.sum() > MANY_LEVELS
    ):
        strays = [label for label, is_number in zip(labels, numeric, strict=True) if not is_number]
        doubt = (
            f"Column {name!r} is mostly numbers, but also holds {show(strays)}. Replace those "
            "with numbers or missing values. If its values are categories, wrap it in factor()."
        )
    elif len(labels) > min(max(MANY_LEVELS, sizes.sum() / 2), max(sizes.sum() - 1, 5)):
        doubt = (
            f"Column {name!r} has {len(labels):,} different values in {sizes.sum():,} rows "
            f"({show(labels, 3)}), so it looks like an identifier or free text. Leave it out of "
            "the formula (after '.', subtract it). If its values are categories, wrap it in "
            "factor()."
        )
    return Coding(name, "categorical", tuple(sorted(labels, key=label_order)), doubt=doubt)


def _date_coding(name: str) -> Coding:
    """Code dates or durations as recorded or missing, which is all that is.na() needs."""
    doubt = (
        f"Column {name!r} holds dates or durations, which are neither numbers nor text. Convert it "
        "first: for a date, subtract some start, and divide by pd.Timedelta(days=1); for a "
        f"duration, only divide. To ask whether it was recorded, write !is.na({name})."
    )
    return Coding(name, "categorical", ("recorded",), doubt=doubt, dated=True)


def distinct_labels(column: pd.Series) -> tuple[np.ndarray, list[Any]]:
    """Each row's position (-1 if missing) among the column's tidied values.

    Spaces around text are dropped, blank text is missing, and spellings of yes and no that
    differ only in case become the commonest of them. An interval becomes its text.
    """
    column = as_seen(column)
    if is_categorical(column):
        codes, raw = column.cat.codes.to_numpy(), column.cat.categories
    else:
        try:
            codes, raw = pd.factorize(column)
        except TypeError as error:
            raise OdtrError(
                f"Column {column.name!r} holds lists or other containers. Give one value per cell."
            ) from error
    tidy = [tidy_label(value) for value in raw.tolist()]
    sizes = np.bincount(codes[codes >= 0], minlength=len(tidy))
    spelling: dict[Any, Any] = {}
    for position in np.argsort(-sizes, kind="stable"):
        spelling.setdefault(_key(tidy[position]), tidy[position])
    keys = [key for key in dict.fromkeys(map(_key, tidy)) if key != ""]
    place = {key: position for position, key in enumerate(keys)}
    recoded = np.array([*(place.get(_key(label), -1) for label in tidy), -1])[codes]
    return recoded, [spelling[key] for key in keys]


def match_labels(labels: list[Any], levels: tuple[Any, ...]) -> list[int]:
    """Where each label stands in `levels`, or -1. The number 2 matches the text "2"."""
    exact = {_key(tidy_label(level)): position for position, level in enumerate(levels)}
    labels = [tidy_label(label) for label in labels]
    positions = [exact.get(_key(label), -1) for label in labels]
    for at, label in enumerate(labels):
        if positions[at] < 0:
            alike = [i for i, level in enumerate(levels) if _same_value(label, level)]
            positions[at] = alike[0] if len(alike) == 1 else -1
    return positions


def unseen_levels(where: str, unseen: list[Any], levels: tuple[Any, ...]) -> OdtrError:
    return OdtrError(
        f"{where} holds {show(unseen)}, which the data at fit did not. "
        f"{suggest(unseen[0], levels)} Recode those rows or leave them out."
    )


def categorical(codes: np.ndarray, levels: tuple[Any, ...], ordered: bool = False) -> pd.Series:
    index = pd.Index(list(levels), dtype=object)
    return pd.Series(pd.Categorical.from_codes(codes, categories=index, ordered=ordered))


def is_categorical(value: object) -> bool:
    return isinstance(value, pd.Series) and isinstance(value.dtype, pd.CategoricalDtype)


def tidy_label(value: Any) -> Any:
    if isinstance(value, np.generic) and not isinstance(value, DATES | DURATIONS):
        value = as_seen(value).item()
    if isinstance(value, pd.Interval):
        return str(value)
    if isinstance(value, bytes):
        value = value.decode(errors="backslashreplace")
    if isinstance(value, Decimal):
        return float(value)
    return value.strip() if isinstance(value, str) else value


def number_of(label: Any) -> float | None:
    """The finite number that a label is or spells, if any."""
    if isinstance(label, str) and "_" in label:  # float() would read "1_2" as 12
        return None
    if isinstance(label, DATES | DURATIONS):
        return None
    try:
        number = float(label)
    except (TypeError, ValueError):
        return None
    return number if np.isfinite(number) or not isinstance(label, str) else None


def truth_of(label: Any) -> bool | None:
    """The truth value that a label is or spells, if any."""
    if isinstance(label, bool | np.bool_):
        return bool(label)
    return TRUTH_WORDS.get(label.strip().casefold()) if isinstance(label, str) else None


def truths_of(labels: Sequence[Any]) -> list[bool | None]:
    """The truth value that each of a column's labels spells, if any.

    A letter counts only beside its opposite and nothing else: "N" beside "Y" is no, but beside "S"
    it may be north, and "F" beside "M" is female.
    """
    letters = [str(label).casefold() for label in labels]
    if set(letters) in ({"y", "n"}, {"t", "f"}):
        return [letter in ("y", "t") for letter in letters]
    return [truth_of(label) for label in labels]


def label_order(label: Any) -> tuple[bool, float, str, str]:
    """Sort key: numbers by size, then text alphabetically."""
    number = number_of(label)
    return number is None, number or 0.0, str(label).casefold(), str(label)


def _key(label: Any) -> Any:
    return label.casefold() if isinstance(label, str) and truth_of(label) is not None else label


def _same_value(label: Any, level: Any) -> bool:
    if isinstance(label, str) == isinstance(level, str):
        return isinstance(label, str) and _same_band(label, level)
    if isinstance(label, bool) or isinstance(level, bool):
        return truth_of(label) is not None and truth_of(label) == truth_of(level)
    return number_of(label) is not None and number_of(label) == number_of(level)


def _same_band(label: str, level: str) -> bool:
    """R writes "(40,60]" where pandas writes "(40, 60]" or "(40.0, 60.0]"."""
    first, second = _BAND.fullmatch(label), _BAND.fullmatch(level)
    if not first or not second or second[1] + second[4] not in (first[1] + first[4], "[]"):
        return False
    try:
        return all(
            math.isclose(float(first[end]), float(second[end]), rel_tol=1e-14) for end in (2, 3)
        )
    except ValueError:
        return False


def is_missing(column: pd.Series) -> np.ndarray:
    """Missing values and blank text."""
    if types.is_numeric_dtype(column) and not types.is_complex_dtype(column):
        return np.isnan(column.to_numpy(dtype=float, na_value=np.nan))
    if column.dtype.kind in "mM":
        return column.isna().to_numpy()
    return distinct_labels(column)[0] < 0


def _is_padded_code(label: Any) -> bool:
    return isinstance(label, str) and len(label) > 1 and label[0] == "0" and label.isdigit()
