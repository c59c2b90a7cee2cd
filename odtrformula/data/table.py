"""A data frame read by column name and row position."""

import copy
import os
from collections import Counter
from collections.abc import Iterable
from typing import Any

import pandas as pd

from odtrformula.core.arrays import Bools, Ints
from odtrformula.data.columns import Coding, infer_coding, is_missing
from odtrformula.errors import OdtrError, suggest


def as_frame(data: Any) -> pd.DataFrame:
    """Turn whatever was passed as `data` into a DataFrame."""
    if isinstance(data, str | os.PathLike):
        from odtrformula.io import read_table

        return read_table(data)
    if not isinstance(data, pd.DataFrame) and hasattr(data, "to_pandas"):
        data = data.to_pandas()
    if not isinstance(data, pd.DataFrame):
        raise OdtrError(
            f"data is a {type(data).__name__}. Pass a pandas DataFrame, an object with "
            "to_pandas(), or the path of a data file."
        )
    return data


class Table:
    """Coded columns on a 0..n-1 index, so that the user's index can never misalign rows."""

    def __init__(self, frame: pd.DataFrame) -> None:
        self.frame = frame
        self.names = [str(name) for name in frame.columns]
        self._position = {name: position for position, name in enumerate(self.names)}
        self._repeated = {name for name, times in Counter(self.names).items() if times > 1}
        self._raw: dict[str, pd.Series] = {}
        self._gaps: dict[str, Bools] = {}
        self._codings: dict[str, Coding] = {}
        self._coded: dict[Coding, pd.Series] = {}
        self._source: tuple[Table, Ints] | None = None  # where these are some rows of another

    def __len__(self) -> int:
        return len(self.frame)

    def __contains__(self, name: object) -> bool:
        return name in self._position

    def raw(self, name: str) -> pd.Series:
        """The column as the user gave it."""
        if name not in self:
            raise OdtrError(f"The data has no column {name!r}. {suggest(name, self.names)}")
        if name in self._repeated:
            raise OdtrError(f"The data has several columns named {name!r}. Rename all but one.")
        if name not in self._raw:
            self._raw[name] = self.frame.iloc[:, self._position[name]]
        return self._raw[name]

    def gaps(self, name: str) -> Bools:
        """The rows where a column is missing."""
        if name not in self._gaps:
            if self._source is None:
                self._gaps[name] = is_missing(self.raw(name))
            else:
                table, rows = self._source
                self._gaps[name] = table.gaps(name)[rows]
        return self._gaps[name]

    def take(self, rows: Ints) -> "Table":
        """Some of the rows, in order, to be coded afresh."""
        if len(rows) == len(self):
            return self
        part = Table(self.frame.iloc[rows])
        part._source = self, rows
        return part

    def coding(self, name: str) -> Coding:
        if name not in self._codings:
            self._codings[name] = infer_coding(name, self.raw(name))
        return self._codings[name]

    def read(self, coding: Coding) -> pd.Series:
        """A column under a coding, which may come from other data."""
        if coding not in self._coded:
            self._coded[coding] = coding.apply(self.raw(coding.name))
        return self._coded[coding]

    def __getitem__(self, name: str) -> pd.Series:
        return self.read(self.coding(name))

    def ranges(self, names: Iterable[str]) -> dict[Coding, tuple[float, float]]:
        """The least and greatest value of each of these columns that is numeric."""
        numeric = (name for name in names if self.coding(name).kind == "numeric")
        return {self.coding(name): (self[name].min(), self[name].max()) for name in numeric}

    def with_column(self, coding: Coding, values: pd.Series) -> "Table":
        """The same rows, with one column's coded values replaced."""
        other = copy.copy(self)
        other._codings = {**self._codings, coding.name: coding}
        other._coded = {**self._coded, coding: values}
        return other

    def head(self) -> "Table":
        """The first row, which is enough to name a design's columns."""
        other = Table(self.frame.iloc[:1])
        other._coded = {coding: values.iloc[:1] for coding, values in self._coded.items()}
        return other
