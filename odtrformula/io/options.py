"""The arguments of `read_table`, checked once."""

from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, fields
from numbers import Integral, Real
from os import PathLike
from typing import Any, TypeGuard

from odtrformula.errors import OdtrError, show


@dataclass(frozen=True)
class Options:
    """What the user said about a file. None leaves a question to the reader."""

    sheet_name: str | int | None = None
    encoding: str | None = None
    sep: str | None = None
    decimal: str | None = None
    skiprows: int | Collection[int] | None = None
    skipfooter: int | None = None
    names: Collection[str] | None = None
    na_values: Any = None
    keep_default_na: bool = True
    convert_categoricals: bool | Collection[str] | None = None
    catalog_file: str | PathLike[str] | None = None

    def __post_init__(self) -> None:
        by_column = isinstance(self.na_values, Mapping)
        na_values = self.na_values.values() if by_column else [self.na_values]
        checks = {
            "sheet_name": (
                isinstance(self.sheet_name, str) or _is_count(self.sheet_name),
                "a name, or a position from 0",
            ),
            "encoding": (_is_encoding(self.encoding), "a name such as 'utf-8' or 'cp1252'"),
            "sep": (
                isinstance(self.sep, str) and len(self.sep) == 1 and self.sep not in '"\r\n',
                "one character, such as ';', '\\t' or ' '",
            ),
            "decimal": (self.decimal in (".", ","), "'.' or ','"),
            "skiprows": (
                _is_count(self.skiprows)
                or (_is_list(self.skiprows, Integral) and all(map(_is_count, self.skiprows))),
                "a number of lines, or a list of lines counted from 0",
            ),
            "skipfooter": (_is_count(self.skipfooter), "a number of rows"),
            "names": (_is_list(self.names, str), "a list of column names"),
            "na_values": (
                all(_is_list(_listed(values), (str, Real)) for values in na_values),
                "a word or number, a list of them, or a dict of those by column",
            ),
            "keep_default_na": (isinstance(self.keep_default_na, bool), "True or False"),
            "convert_categoricals": (
                isinstance(self.convert_categoricals, bool)
                or _is_list(self.convert_categoricals, str),
                "True, False or a list of column names",
            ),
            "catalog_file": (isinstance(self.catalog_file, str | PathLike), "a path"),
        }
        for name in self.given():
            valid, expected = checks[name]
            if not valid:
                raise OdtrError(f"{name}={getattr(self, name)!r} is not valid. Give {expected}.")

    def given(self) -> list[str]:
        """Name the arguments that differ from their defaults."""
        return [item.name for item in fields(self) if getattr(self, item.name) is not item.default]

    def skipped_lines(self) -> Collection[int]:
        """List the lines that `skiprows` leaves out, counted from 0."""
        if isinstance(self.skiprows, Collection):
            return set(self.skiprows)
        return range(self.skiprows or 0)

    def missing_values(self, column: str) -> tuple[set[str], set[float]]:
        """Give the words and the numbers that `na_values` declares missing in a column."""
        declared = self.na_values
        if isinstance(declared, Mapping):
            declared = declared.get(column)
        words = {str(value).strip() for value in _listed(declared)}
        numbers = set()
        for word in words:
            try:
                numbers.add(float(word))
            except ValueError:
                continue
        return words, numbers

    def choose(self, tables: list[str], likely: list[str], noun: str) -> str:
        """Pick the table that `sheet_name` names, or else the only likely one."""
        wanted = self.sheet_name
        if wanted is None:
            if len(likely) == 1:
                return likely[0]
            if not likely:
                raise OdtrError(f"It holds no {noun} with data.")
            raise OdtrError(
                f"It holds {len(likely)} {noun}s: {show(likely, 20)}. "
                f"Choose one, as in sheet_name={likely[0]!r}."
            )
        if wanted in tables:
            return str(wanted)
        if not isinstance(wanted, str) and wanted < len(tables):
            return tables[wanted]
        raise OdtrError(f"It has no {noun} {wanted!r}. Set sheet_name to {show(tables, 20)}.")


def _listed(values: Any) -> Iterable[Any]:
    if values is None:
        return []
    return [values] if isinstance(values, str | Real) else values


def _is_count(value: object) -> bool:
    return isinstance(value, Integral) and not isinstance(value, bool) and int(value) >= 0


def _is_list(values: object, kind: Any) -> TypeGuard[Collection[Any]]:
    if isinstance(values, str | bytes | Mapping) or not isinstance(values, Collection):
        return False
    return all(isinstance(value, kind) for value in values)


def _is_encoding(name: Any) -> bool:
    try:
        "a".encode(name)
    except (LookupError, TypeError, ValueError):
        return False
    return True
