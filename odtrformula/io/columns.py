"""Give every format's columns the same names, types and missing values."""

import unicodedata
from collections import Counter
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from odtrformula.errors import OdtrError, count, show, suggest, warn
from odtrformula.io.clocks import Clock
from odtrformula.io.options import Options

LARGEST_EXACT_INTEGER = 2**53
_INVISIBLE = "\N{ZERO WIDTH SPACE}\N{ZERO WIDTH NO-BREAK SPACE}"


@dataclass
class RawTable:
    """What a format's reader found. `labels`, `clocks` and `titles` go by a column's position."""

    names: list[str]
    columns: list[pd.Series]
    labels: dict[int, dict[Any, str]] = field(default_factory=dict)
    row_names: pd.Series | None = None
    clocks: dict[int, Clock] = field(default_factory=dict)
    titles: dict[int, str] = field(default_factory=dict)  # variable labels

    def set_titles(self, titles: Iterable[str | None]) -> None:
        self.titles = {place: text for place, text in enumerate(titles) if text}

    @classmethod
    def from_frame(cls, frame: pd.DataFrame) -> "RawTable":
        """Split a frame by position, since its names may repeat."""
        return cls([str(name) for name in frame.columns], [column for _, column in frame.items()])


def trim(text: str) -> str:
    """Remove padding, and spell accented letters one way."""
    if text.isascii():
        return text.strip()
    return unicodedata.normalize("NFC", text).strip().strip(_INVISIBLE).strip()


def tidy_name(name: str, position: int) -> str:
    """Put a column's name on one line, or name a column that has none as pandas does."""
    return " ".join(line.strip() for line in trim(name).splitlines()) or f"Unnamed: {position}"


def to_frame(table: RawTable, options: Options) -> pd.DataFrame:
    """Assemble the frame that `read_table` returns, emptying the table to save memory."""
    names = _column_names(table, options)
    if not table.columns or not len(table.columns[0]):
        raise OdtrError("It has no rows of data. Check that it was saved whole.")
    wanted = options.convert_categoricals
    columns, partly_labelled = {}, []
    table.columns.reverse()
    for position, name in enumerate(names):
        column = table.columns.pop()
        words, numbers = options.missing_values(name)
        labels = {
            trim(code) if isinstance(code, str) else code: trim(label)
            for code, label in table.labels.get(position, {}).items()
            if trim(label)
        }
        declared = {code for code, label in labels.items() if label in words}
        words |= {code for code in declared if isinstance(code, str)}
        numbers |= {code for code in declared if not isinstance(code, str)}
        if position in table.clocks and types.is_numeric_dtype(column):
            column = table.clocks[position].read(name, column, numbers)
        column = _tidy(column.reset_index(drop=True), words, numbers)
        if labels:
            codes = sorted(column.dropna().unique().tolist())
            seen = {code: labels[code] for code in codes if code in labels}
            if wanted is None:
                convert = len(seen) == len(codes) or not types.is_numeric_dtype(column)
                if seen and not convert:
                    partly_labelled.append((name, seen))
            else:
                convert = wanted if isinstance(wanted, bool) else name in wanted
            if seen and convert:
                column = _with_labels(column, codes, seen)
        columns[name] = column
    if partly_labelled:
        _warn_of_partial_labels(partly_labelled)
    frame = pd.DataFrame(columns)
    if titles := {names[at]: trim(text) for at, text in table.titles.items() if trim(text)}:
        frame.attrs["labels"] = titles
    if table.row_names is not None:
        index = pd.Index(_tidy(table.row_names, set(), set())).rename(None)
        if not any(index.equals(pd.RangeIndex(first, first + len(frame))) for first in (0, 1)):
            frame.index = index
    return frame


def _column_names(table: RawTable, options: Options) -> list[str]:
    names = [tidy_name(name, position) for position, name in enumerate(table.names)]
    if options.names is not None:
        if len(options.names) != len(names):
            raise OdtrError(
                f"It has {count(len(names), 'column')}, but names= lists {len(options.names)}. "
                "Give one name for each."
            )
        names = list(options.names)
    check_unique(names, "names=[...]")
    for argument, kind in (("na_values", Mapping), ("convert_categoricals", Collection)):
        value = getattr(options, argument)
        for name in value if isinstance(value, kind) else ():
            if name not in names:
                raise OdtrError(f"{argument} names no column with {name!r}. {suggest(name, names)}")
    return names


def check_unique(names: list[str], arguments: str) -> None:
    """Refuse a repeated column name, pointing to the arguments that rename the columns."""
    for name, times in Counter(names).items():
        if times > 1:
            positions = [position for position, other in enumerate(names, 1) if other == name]
            raise OdtrError(
                f"Columns {show(positions)} are all named {name!r}. "
                f"Rename them in the file, or name every column with {arguments}."
            )


def _tidy(column: pd.Series, words: set[str], numbers: set[float]) -> pd.Series:
    if column.isna().all():
        return pd.Series(np.full(len(column), np.nan))
    if isinstance(column.dtype, pd.CategoricalDtype):
        return _tidy_categories(column, words, numbers)
    kind = types.infer_dtype(column, skipna=True)
    if kind == "string":
        codes, values = pd.factorize(column.to_numpy(object))
        trimmed = [trim(value) for value in values]
        kept = [value if value and value not in words else np.nan for value in trimmed]
        return pd.Series(np.array([*kept, np.nan], dtype=object)[codes]).infer_objects()
    if kind == "boolean":
        return column.astype("boolean" if column.hasnans else bool)
    if kind in ("integer", "floating", "mixed-integer-float", "decimal"):
        return _tidy_numbers(column, kind == "integer", numbers)
    if kind in ("date", "datetime", "datetime64"):
        if kind != "datetime64":
            column = column.astype("datetime64[us]")
        return column.dt.as_unit("us")
    return column


def _tidy_numbers(column: pd.Series, integers: bool, missing: set[float]) -> pd.Series:
    if integers:
        largest = max(-int(column.dropna().min()), int(column.dropna().max()))
        if largest >= 2**63:
            return _tidy(column.astype(object).map(str, na_action="ignore"), set(), set())
        if largest > LARGEST_EXACT_INTEGER:
            exact = column.astype("Int64")
            exact = exact.mask(exact.isin(missing))
            return exact if exact.hasnans else exact.astype(np.int64)
    values = column.to_numpy(dtype=float, na_value=np.nan, copy=True)
    stored = getattr(column.dtype, "numpy_dtype", column.dtype)
    if stored in (np.float16, np.float32):
        # Widening 0.1 by its bits gives 0.100000001, which a rule's "<= 0.1" would miss.
        fractional = values != np.round(values)
        values[fractional] = values[fractional].astype(stored).astype(str).astype(float)
    values[np.isin(values, list(missing))] = np.nan
    whole = (values == np.round(values)) & (np.abs(values) <= LARGEST_EXACT_INTEGER)
    return pd.Series(values.astype(np.int64) if whole.all() else values)


def _tidy_categories(column: pd.Series, words: set[str], numbers: set[float]) -> pd.Series:
    column = column.cat.remove_unused_categories()
    # Trimming can merge two levels, or leave one blank.
    recoded, levels = pd.factorize(_tidy(pd.Series(column.cat.categories), words, numbers))
    codes = np.append(recoded, -1)[column.cat.codes]
    return pd.Series(pd.Categorical.from_codes(codes, levels, ordered=column.cat.ordered))


def _with_labels(column: pd.Series, codes: list[Any], labels: dict[Any, str]) -> pd.Series:
    spelled = [str(_plain(code)) for code in codes]
    levels = [labels.get(code, text) for code, text in zip(codes, spelled, strict=True)]
    uses = Counter(levels)
    levels = [
        f"{level} ({text})" if uses[level] > 1 else level
        for level, text in zip(levels, spelled, strict=True)
    ]
    return pd.Series(pd.Categorical.from_codes(pd.Index(codes).get_indexer(column), levels))


def _plain(code: Any) -> Any:
    return int(code) if isinstance(code, float) and code.is_integer() else code


def _warn_of_partial_labels(columns: list[tuple[str, dict[Any, str]]]) -> None:
    described = [
        f"{name!r} ({show(f'{_plain(code)} = {label}' for code, label in labels.items())})"
        for name, labels in columns
    ]
    name, labels = columns[0]
    warn(
        f"Only some values have labels in {', '.join(described)}, so all were read as numbers. "
        f"If a label means missing, say so, as in na_values={{{name!r}: [{_plain(max(labels))}]}}. "
        "Otherwise list the columns to read as categories in convert_categoricals=[...]."
    )
