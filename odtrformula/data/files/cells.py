"""Read columns of text cells as numbers, booleans, dates or text."""

import re
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from odtrformula.data.files.columns import LARGEST_EXACT_INTEGER
from odtrformula.data.files.options import Options
from odtrformula.errors import OdtrError

MISSING = frozenset(
    {"NA", "N/A", "n/a", "<NA>", "NaN", "nan", "NaT", "NULL", "\\N", "."}
    | {"#N/A", "#NULL!", "#DIV/0!", "#VALUE!", "#NUM!", "#REF!", "#NAME?"}
)
# Among words these can be real values: sodium, a null genotype, a negative test.
MISSING_AMONG_NUMBERS = re.compile(
    r"n[./]?a\.?|-?nan|null|missing|\?|-{1,3}|[\N{EN DASH}\N{EM DASH}]|\.[a-z_]", re.IGNORECASE
)

_SPACERS = " '\N{RIGHT SINGLE QUOTATION MARK}\N{NO-BREAK SPACE}\N{NARROW NO-BREAK SPACE}"
_OTHER_MARK = {".": ",", ",": "."}


def _number_pattern(decimal: str) -> re.Pattern[str]:
    group = f"[{_OTHER_MARK[decimal]}{_SPACERS}]"
    # The last form groups by lakh. A leading zero marks a code, so it does not match.
    whole = rf"0|[1-9]\d*|[1-9]\d{{0,2}}(?:{group}\d{{3}})+|[1-9]\d?(?:{group}\d\d)+{group}\d{{3}}"
    digits = rf"(?:{whole})(?:[{decimal}]\d*)?|[{decimal}]\d+"
    return re.compile(
        rf"[-+\N{{MINUS SIGN}}]?(?:(?:{digits})(?:[eE][-+]?\d+)?|[Ii]nf(?:inity)?)", re.ASCII
    )


_NUMBER = {decimal: _number_pattern(decimal) for decimal in ".,"}
_TO_PLAIN = {
    decimal: str.maketrans(f"{decimal}\N{MINUS SIGN}", ".-", _OTHER_MARK[decimal] + _SPACERS)
    for decimal in ".,"
}
_INTEGER = re.compile(r"[-+]?\d{1,100}")
_ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d(?:[T ]\d\d:\d\d(?::\d\d(?:\.\d{1,6})?)?)?")


def is_number(cell: str) -> bool:
    """Say whether a cell is a number under either decimal mark."""
    return any(pattern.fullmatch(cell) for pattern in _NUMBER.values())


def is_word(cell: str) -> bool:
    """Say whether a cell is text that stands for neither a number nor a missing value."""
    return (
        any(map(str.isalpha, cell))
        and not is_number(cell)
        and cell not in MISSING
        and not MISSING_AMONG_NUMBERS.fullmatch(cell)
    )


def possible_numbers(cell: str) -> list[float]:
    """Give a cell's value under each decimal mark that can read it."""
    return [
        float(cell.translate(_TO_PLAIN[mark])) for mark in ".," if _NUMBER[mark].fullmatch(cell)
    ]


class _Numeral(str):
    """A number that a spreadsheet stored as one, and so no clue to the decimal mark."""


def numeral(value: float) -> str:
    """Spell a stored number exactly."""
    whole = value == int(value) and abs(value) <= LARGEST_EXACT_INTEGER
    return _Numeral(int(value) if whole else repr(value))


@dataclass
class _Column:
    """A column's distinct cells (None where missing), and each row's place among them."""

    name: str
    values: list[str | None]
    codes: np.ndarray
    # The decimal marks under which every cell is a number.
    marks: str

    def example(self) -> str | None:
        """Find a cell whose meaning depends on the decimal mark."""
        marked = (cell for cell in _typed_in(self.values) if "." in cell or "," in cell)
        first = next(marked, None)
        if first is None or len(self.marks) == 2:
            return first
        return next(cell for cell in (first, *marked) if len(possible_numbers(cell)) == 1)

    def describe(self, lines: np.ndarray, unit: str) -> str:
        """Point to the example."""
        example = self.example()
        row = np.argmax(self.codes == self.values.index(example))
        return f"{example!r} (column {self.name!r}, {unit} {lines[row]:,})"


def parse_columns(
    names: list[str], cells: np.ndarray, lines: np.ndarray, unit: str, sep: str, options: Options
) -> list[pd.Series]:
    """Give each column of trimmed cells its type, under one decimal mark for the whole table."""
    columns = [_survey(name, cells[:, place], options) for place, name in enumerate(names)]
    decimal = options.decimal or _decimal_mark(columns, lines, unit, sep)
    return [_parse(column, decimal).take(column.codes) for column in columns]


def _typed_in(values: Iterable[str | None]) -> Iterable[str]:
    return (value for value in values if value and not isinstance(value, _Numeral))


def _survey(name: str, cells: np.ndarray, options: Options) -> _Column:
    declared = options.missing_values(name)[0] | {""}
    missing = declared | MISSING if options.keep_default_na else declared
    codes, distinct = pd.factorize(cells)
    values = [None if value in missing else value for value in distinct.tolist()]
    marks, blanks = "", set()
    for mark, pattern in _NUMBER.items():
        others = set()
        for value in _typed_in(values):
            if not pattern.fullmatch(value):
                if not (options.keep_default_na and MISSING_AMONG_NUMBERS.fullmatch(value)):
                    break
                others.add(value)
        else:
            if len(others) < len(values) - values.count(None):
                marks, blanks = marks + mark, others
    if blanks:
        values = [None if value in blanks else value for value in values]
    return _Column(name, values, codes, marks)


def _decimal_mark(columns: list[_Column], lines: np.ndarray, unit: str, sep: str) -> str:
    proof = {column.marks: column for column in reversed(columns) if len(column.marks) == 1}
    if len(proof) == 2:
        raise OdtrError(
            f"It has both decimal points, as in {proof['.'].describe(lines, unit)}, and decimal "
            f"commas, as in {proof[','].describe(lines, unit)}. Give decimal='.' or decimal=','; "
            "columns written the other way then stay text."
        )
    if proof:
        return next(iter(proof))
    for column in columns:
        example = column.example() if column.marks else None
        # Software that separates by commas or spaces writes decimal points.
        if example and ("," in example or sep not in (",", " ")):
            point, comma = possible_numbers(example)
            raise OdtrError(
                f"The value {column.describe(lines, unit)} is {point:.15g} with decimal='.' and "
                f"{comma:.15g} with decimal=','. Give the one that is right."
            )
    if sep != ";":
        return "."
    # What is left to decide is how to read numbers among stray words.
    cells = (cell for column in columns for cell in _typed_in(column.values))
    return "." if any("." in cell and is_number(cell) for cell in cells) else ","


def _plain(value: str | None, decimal: str) -> str | None:
    if value is None or isinstance(value, _Numeral):
        return value
    return value.translate(_TO_PLAIN[decimal])


def _parse(column: _Column, decimal: str) -> pd.Series:
    values = column.values
    present = [value for value in values if value is not None]
    if decimal in column.marks:
        return _parse_numbers([_plain(value, decimal) for value in values])
    if all(value.lower() in ("true", "false") for value in present):
        return pd.Series([value and value.lower() == "true" for value in values], dtype="boolean")
    if all(map(_ISO_DATE.fullmatch, present)):
        try:
            return pd.Series(np.array(values, dtype="datetime64[us]"))
        except ValueError:
            pass  # No such day: the column stays text.
    if decimal == ",":
        # Numbers among stray words take points, so that the words can be told from them later.
        numeric = {value for value in _typed_in(present) if _NUMBER[","].fullmatch(value)}
        if np.array([value in numeric for value in values])[column.codes].mean() > 0.5:
            values = [_plain(value, ",") if value in numeric else value for value in values]
    return pd.Series([value and str(value) for value in values], dtype=object)


def _parse_numbers(values: list[str | None]) -> pd.Series:
    numbers = np.array([np.nan if value is None else float(value) for value in values])
    too_long = (np.abs(numbers) >= LARGEST_EXACT_INTEGER).any()
    if too_long and all(value is None or _INTEGER.fullmatch(value) for value in values):
        # Long identifiers would collide as floats.
        return pd.Series([value and int(value) for value in values], dtype=object)
    return pd.Series(numbers)
