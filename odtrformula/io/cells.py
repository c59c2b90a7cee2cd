"""Read columns of text cells as numbers, booleans, dates or text."""

import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from datetime import timedelta
from itertools import filterfalse, islice

import numpy as np
import pandas as pd

from odtrformula.errors import OdtrError, warn
from odtrformula.io.columns import LARGEST_EXACT_INTEGER
from odtrformula.io.dates import parse_dates
from odtrformula.io.options import Options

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
_CURRENCY = re.compile(r"[$€£¥]")
_NEGATIVE = re.compile(r"\((.+)\)|(.+)-")
_THOUSANDS_OR_DECIMALS = re.compile(r"\D?[1-9]\d{0,2}[.,]\d{3}")
# As in "tick all that apply". A list has no sign or leading zero, and repeats no code.
_TWO_CODES = re.compile(r"(\d\d?),(?!\1$)[1-9]\d?")
_MORE_CODES = re.compile(r"\d+(,\d+){2,}")
_CLOCK = re.compile(r"-?\d+:\d\d:\d\d(\.\d+)?")
_BLOCK = 10_000
_NARROW = {code + 0xFEE0: code for code in b"0123456789+-.,"}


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


class _Duration(str):
    """A length of time that a spreadsheet stored as one."""


def duration(value: timedelta) -> str:
    """Spell a stored duration as a spreadsheet shows it, such as -30:00:00."""
    hours, rest = divmod(abs(value), timedelta(hours=1))
    return _Duration(f"{'-' * (value < timedelta())}{hours}{str(rest)[1:]}")


@dataclass
class _Column:
    """A column's distinct cells (None where missing), and each row's place among them."""

    name: str
    values: list[str | None]
    codes: np.ndarray
    # The decimal marks under which every cell is a number.
    marks: str
    verbatim: bool = False

    def example(self) -> str | None:
        """Find a cell whose meaning depends on the decimal mark."""
        marked = (cell for cell in _typed_in(self.values) if "." in cell or "," in cell)
        # Where one mark alone fits the column, the example is a cell that shows it.
        return next((c for c in marked if len(possible_numbers(c)) == len(self.marks)), None)

    def describe(self, lines: np.ndarray, unit: str, cell: str | None = None) -> str:
        """Point to a cell, by default the example."""
        cell = cell or self.example()
        place = next(place for place, value in enumerate(self.values) if value is cell)
        return f"{cell!r} (column {self.name!r}, {unit} {lines[np.argmax(self.codes == place)]:,})"

    def could_list_codes(self) -> bool:
        """Say whether every decimal comma could instead stand between two codes."""
        marked = (cell for cell in self.values if cell and not cell.isdigit())
        return self.marks == "," and all(map(_TWO_CODES.fullmatch, marked))


def parse_columns(
    names: list[str],
    cells: list[np.ndarray],
    lines: np.ndarray,
    unit: str,
    sep: str,
    options: Options,
) -> list[pd.Series]:
    """Give each column of trimmed cells its type, under one decimal mark for the whole table."""
    columns = [_survey(*named, not sep, options) for named in zip(names, cells, strict=True)]
    decimal = options.decimal
    if decimal is None:
        lists = [column for column in columns if _merges_codes(column)]
        for column in lists:
            warn(
                f"Values such as {column.describe(lines, unit)} look like lists of codes, and two "
                "would merge as numbers, so they stay text. If they are numbers, give decimal=','."
            )
            column.marks, column.verbatim = "", True
        decimal = _decimal_mark(columns, lines, unit, sep)
        _check_thousands(columns, decimal, lines, unit, sep)
        commas = [column for column in columns if column.marks == ","]
        if commas and sep != ";" and all(column.could_list_codes() for column in commas):
            warn(
                f"Values such as {commas[0].describe(lines, unit)} were read as decimals. Give "
                "decimal=',' if they are, or decimal='.' to keep them as lists of codes."
            )
    # Each survey is dropped once it is used, to save memory.
    return [_in_rows(columns.pop(), decimal) for _ in names][::-1]


def _in_rows(column: _Column, decimal: str) -> pd.Series:
    return _parse(column, decimal).take(column.codes).reset_index(drop=True)


def _merges_codes(column: _Column) -> bool:
    if not column.could_list_codes():
        return False
    cells = set(_typed_in(column.values))
    return any("," in cell and f"{cell}0" in cells for cell in cells)


def _check_thousands(
    columns: list[_Column], decimal: str, lines: np.ndarray, unit: str, sep: str
) -> None:
    """Ask before reading 1.150 as 1150 where it may be a decimal typed with the other mark."""
    for column in columns:
        # Among stray words, only numbers with decimal commas are respelled.
        if decimal not in (column.marks or ","):
            continue
        marked = (cell for cell in _typed_in(column.values) if _OTHER_MARK[decimal] in cell)
        grouped = list(filter(_NUMBER[decimal].fullmatch, marked))
        if not grouped or not all(map(_THOUSANDS_OR_DECIMALS.fullmatch, grouped)):
            continue
        # A program writes a whole column one way. People, who type a sheet's text, do not.
        if not sep or any(decimal in cell for cell in _typed_in(column.values)):
            raise _either_mark(column, grouped[0], lines, unit)


def _either_mark(column: _Column, cell: str, lines: np.ndarray, unit: str) -> OdtrError:
    point, comma = possible_numbers(cell)
    return OdtrError(
        f"The value {column.describe(lines, unit, cell)} is {point:.15g} with decimal='.' and "
        f"{comma:.15g} with decimal=','. Give the one that is right. If the column has decimals "
        "of both kinds, retype them with one mark, or it will stay text."
    )


def _typed_in(values: Iterable[str | None]) -> Iterable[str]:
    return (value for value in values if value and not isinstance(value, _Numeral))


def _survey(name: str, cells: np.ndarray, sheet: bool, options: Options) -> _Column:
    declared = options.missing_values(name)[0] | {""}
    missing = declared | MISSING if options.keep_default_na else declared
    codes, distinct = pd.factorize(cells)
    if sheet:
        # A stored 1.234 and a typed "1.234" are equal strings, but may be different numbers.
        stored = np.array([isinstance(cell, _Numeral) for cell in cells])
        _, first, codes = np.unique(2 * codes + stored, return_index=True, return_inverse=True)
        distinct = cells[first]
    codes = codes.astype(np.min_scalar_type(len(distinct)))
    values = [None if value in missing else value for value in distinct.tolist()]
    for spelling in (list, _without_formatting):
        respelled = spelling(values)
        marks, blanks = _marks_that_fit(respelled, options.keep_default_na)
        if marks:
            return _Column(name, [None if v in blanks else v for v in respelled], codes, marks)
    return _Column(name, values, codes, "")


def _marks_that_fit(values: list[str | None], default_na: bool) -> tuple[str, set[str]]:
    """Find the marks under which all values are numbers, but for those that then mean missing."""
    marks, blanks = "", set()
    for mark, pattern in _NUMBER.items():
        others = set()
        for value in filterfalse(pattern.fullmatch, _typed_in(values)):
            if not (default_na and MISSING_AMONG_NUMBERS.fullmatch(value)):
                break
            others.add(value)
        else:
            if len(others) < len(values) - values.count(None):
                marks, blanks = marks + mark, others
    return marks, blanks


def _without_formatting(values: list[str | None]) -> list[str | None]:
    """Undo full-width digits, accountants' negatives and a currency sign, if there is only one."""
    wordy = any(map(is_word, islice(_typed_in(values), 10)))
    if wordy or len(set(_CURRENCY.findall("".join(_typed_in(values))))) > 1:
        return values

    def respell(cell: str) -> str:
        bare, priced = _CURRENCY.subn("", cell.translate(_NARROW))
        negative = _NEGATIVE.fullmatch(bare.strip())
        # "(1)" and "1-" can be codes or grades.
        if negative and (priced or "." in bare or "," in bare):
            return f"-{(negative[1] or negative[2]).strip()}"
        return bare.strip() or cell

    return [cell if not cell or isinstance(cell, _Numeral) else respell(cell) for cell in values]


def _decimal_mark(columns: list[_Column], lines: np.ndarray, unit: str, sep: str) -> str:
    proof = {column.marks: column for column in reversed(columns) if len(column.marks) == 1}
    if len(proof) == 2:
        raise OdtrError(
            f"It has both decimal points, as in {proof['.'].describe(lines, unit)}, and decimal "
            f"commas, as in {proof[','].describe(lines, unit)}. Give decimal='.' or decimal=','; "
            "columns written the other way then stay text."
        )
    # Software that separates by commas or spaces writes decimal points, and by semicolons, commas.
    usual = {",": ".", " ": ".", ";": ","}.get(sep)
    proven = next(iter(proof), None)
    if proven and usual in (None, proven):
        return proven
    presumed = proven or ("." if usual == "." else None)
    for column in columns:
        example = column.example() if len(column.marks) == 2 else None
        if example and (presumed is None or presumed not in example):
            raise _either_mark(column, example, lines, unit)
    if proven or sep != ";":
        return proven or "."
    # What is left to decide is how to read numbers among stray words.
    cells = (cell for column in columns for cell in _typed_in(column.values))
    return "." if any("." in cell and is_number(cell) for cell in cells) else ","


def _plain(numbers: list[str | None], decimal: str) -> Iterator[str]:
    """Spell numbers as Python does, and missing ones as "nan"."""
    if decimal == ",":
        numbers = [n.replace(".", ",") if isinstance(n, _Numeral) else n for n in numbers]
    # One translation of many cells is many times faster than one for each.
    for start in range(0, len(numbers), _BLOCK):
        joined = "\n".join([number or "nan" for number in numbers[start : start + _BLOCK]])
        yield from joined.translate(_TO_PLAIN[decimal]).split("\n")


def _parse(column: _Column, decimal: str) -> pd.Series:
    values = column.values
    present = [value for value in values if value is not None]
    if decimal in column.marks:
        return _parse_numbers(values, decimal)
    if all(value.lower() in ("true", "false") for value in present):
        return pd.Series([value and value.lower() == "true" for value in values], dtype="boolean")
    if (dates := parse_dates(values)) is not None:
        return dates
    if any(isinstance(value, _Duration) for value in present) and all(
        map(_CLOCK.fullmatch, present)
    ):
        return pd.Series(pd.to_timedelta([value and str(value) for value in values]).as_unit("us"))
    if decimal == "," and not column.verbatim and not any(map(_MORE_CODES.fullmatch, present)):
        # Numbers among stray words take points, so that the words can be told from them later.
        numeric = {value for value in _typed_in(present) if _NUMBER[","].fullmatch(value)}
        if np.array([value in numeric for value in values])[column.codes].mean() > 0.5:
            values = [next(_plain([value], ",")) if value in numeric else value for value in values]
    return pd.Series([value and str(value) for value in values], dtype=object)


def _parse_numbers(values: list[str | None], decimal: str) -> pd.Series:
    numbers = np.fromiter(map(float, _plain(values, decimal)), dtype=float)
    if (np.abs(numbers) >= LARGEST_EXACT_INTEGER).any():
        plain = list(_plain(values, decimal))
        if all(cell == "nan" or _INTEGER.fullmatch(cell) for cell in plain):
            # Long identifiers would collide as floats.
            return pd.Series([None if cell == "nan" else int(cell) for cell in plain], dtype=object)
    return pd.Series(numbers)
