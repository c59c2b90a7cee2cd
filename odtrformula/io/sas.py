"""Read SAS data sets and transport files."""

import io
import re
from collections.abc import Iterable
from functools import partial
from pathlib import Path
from types import ModuleType
from typing import Any

import pandas as pd

from odtrformula.errors import OdtrError, import_extra, show
from odtrformula.io.clocks import DAY, Clock
from odtrformula.io.columns import RawTable
from odtrformula.io.decoding import iconv_name, recode_latin_1
from odtrformula.io.options import Options
from odtrformula.io.unpack import check_shape, check_size, damage_reported, unpack

_CARD = 80
_MEMBER = re.compile(rb"HEADER RECORD\*{7}MEMB(?:ER|V8)  HEADER RECORD!{7}")
_OBSERVATIONS = re.compile(rb"HEADER RECORD\*{7}OBS(?:  |V8)   HEADER RECORD!{7}")
# pandas turns the transport format's zero into its smallest positive number.
_FALSE_ZERO = 16.0**-65
_ORIGIN = "1960-01-01"
# What is used of pandas' readers and is not public. Where any is gone, pyreadstat is needed.
_DATA_SET_DETAILS = ("column_names", "columns", "row_count", "row_length", "inferred_encoding")
_TRANSPORT_DETAILS = ("nobs", "fields")
_CLOCKS = {
    r"DATE|(DDMMYY|MMDDYY|YYMMDD).?|(B|E|IS)8601DA|(WORD|WEEK)DAT[EX]": Clock(DAY, _ORIGIN, True),
    r"DATETIME|DATEAMPM|MDYAMPM|DTDATE|(B|E|IS)8601D[TN]": Clock(1, _ORIGIN),
    r"TIME|TIMEAMPM|TOD|HHMM|MMSS|(B|E|IS)8601TM": Clock(1),
}


def read_sas7bdat(content: bytes, options: Options) -> RawTable:
    """Read a .sas7bdat file. All of ., ._ and .A to .Z are missing."""
    try:
        pyreadstat = import_extra("pyreadstat", "report", "Reading this SAS file")
    except OdtrError:
        # pandas reads what SAS writes, but no catalogue, and loses names that R's haven wrote.
        if options.catalog_file is None and (table := _read_with_pandas(content, options)):
            return table
        raise
    encoding = iconv_name(options.encoding)
    with damage_reported("SAS", "Save or copy it again, or give its encoding=."):
        read = partial(
            pyreadstat.read_sas7bdat, encoding=encoding, disable_datetime_conversion=True
        )
        _, about = read(io.BytesIO(content), metadataonly=True)
        check_shape(about.number_rows, about.number_columns)
        check_size(about.number_rows * sum(about.variable_storage_width.values()))
        frame, about = read(io.BytesIO(content))
    table = RawTable.from_frame(frame)
    table.clocks = _clocks(about.original_variable_types.values())
    table.set_titles(about.column_labels)
    if options.catalog_file is not None:
        label_sets = _read_catalog(pyreadstat, Path(options.catalog_file), encoding)
        for place, name in enumerate(table.names):
            style = _format_name(about.original_variable_types[name] or "")
            table.labels[place] = label_sets.get(style, {})
        if not any(table.labels.values()):
            raise OdtrError(
                f"No column uses a format of catalog_file ({show(label_sets)}). "
                "Give the catalogue that came with the data, or leave it out."
            )
    return table


def _read_catalog(pyreadstat: ModuleType, path: Path, encoding: str | None) -> dict[str, Any]:
    try:
        content, _ = unpack(path)
        with damage_reported("SAS catalogue"):
            _, about = pyreadstat.read_sas7bcat(io.BytesIO(content), encoding=encoding)
    except OdtrError as error:
        raise OdtrError(f"Its catalog_file, {path.name!r}, failed. {error}") from error
    return {_format_name(name): labels for name, labels in about.value_labels.items()}


def _format_name(style: str) -> str:
    # A format is written with its width, as in "ARM8.".
    return style.rstrip("0123456789.").upper()


def _clocks(styles: Iterable[str | None]) -> dict[int, Clock]:
    """Tell times by their formats. The libraries wrap durations, or stop at one wild date."""
    return {
        place: clock
        for place, style in enumerate(styles)
        for pattern, clock in _CLOCKS.items()
        if re.fullmatch(pattern, _format_name(style or ""))
    }


def _read_with_pandas(content: bytes, options: Options) -> RawTable | None:
    """Read a .sas7bdat file without pyreadstat, or return None if pandas cannot."""
    try:
        from pandas.io.sas.sas7bdat import SAS7BDATReader
    except ImportError:
        return None
    stream = io.BytesIO(content)
    with (
        damage_reported("SAS"),
        SAS7BDATReader(stream, encoding="latin-1", convert_dates=False) as file,
    ):
        if not _has_all(file, _DATA_SET_DETAILS) or not all(file.column_names):
            return None
        check_shape(file.row_count, len(file.column_names))
        check_size(file.row_count * file.row_length)
        frame = file.read()
        if len(frame) != file.row_count:
            raise EOFError(f"{len(frame):,} of {file.row_count:,} rows are there")
        stated = None if file.inferred_encoding.startswith("unknown") else file.inferred_encoding
    styles, titles = zip(*((each.format, each.label) for each in file.columns), strict=True)
    return _to_table(frame, styles, titles, options.encoding or stated)


def read_xport(content: bytes, options: Options) -> RawTable:
    """Read one data set of a transport file, version 5 or 8."""
    with damage_reported("SAS transport"):
        extended = content.startswith(b"HEADER RECORD*******LIBV8")
        starts = [found.start() for found in _MEMBER.finditer(content)]
        if len(content) % _CARD or not starts:
            raise EOFError("its end is missing")
        members = {}
        for start, end in zip(starts, [*starts[1:], len(content)], strict=True):
            name = content[start + 2 * _CARD + 8 :][: 32 if extended else 8]
            members[name.decode("latin-1").strip()] = slice(start, end)
        member = content[members[options.choose(list(members), list(members), "data set")]]
        rows = _count_rows(member)
        alone = content[: starts[0]] + member
        if not rows:
            return RawTable([], [])
        if not extended and (found := _read_version_5(alone, rows)):
            frame, styles, titles = found
        else:
            pyreadstat = import_extra("pyreadstat", "report", "Reading this transport file")
            frame, about = pyreadstat.read_xport(
                io.BytesIO(alone), encoding="iso-8859-1", disable_datetime_conversion=True
            )
            styles, titles = list(about.original_variable_types.values()), about.column_labels
    table = _to_table(frame, styles, titles, options.encoding)
    if not extended:  # programs rely on version 5's times being plain seconds
        table.clocks = {place: clock for place, clock in table.clocks.items() if clock.origin}
    return table


def _count_rows(member: bytes) -> int:
    """Count rows from the bytes, since the format does not, and neither library sees a cut."""
    marker = _OBSERVATIONS.search(member)
    if marker is None:
        raise EOFError("its rows are missing")
    size, variables = int(member[74:78]), int(member[4 * _CARD + 48 : 4 * _CARD + 58])
    places = range(5 * _CARD + 4, 5 * _CARD + variables * size, size)
    row_length = sum(int.from_bytes(member[place : place + 2]) for place in places)
    data = member[marker.start() + _CARD :]
    # Blanks pad the last card; they cannot fill it.
    used = max(len(data.rstrip(b" ")), len(data) - _CARD + 1, 0)
    rows = -(-used // row_length)
    if rows * row_length > len(data):
        raise EOFError("its last row is incomplete")
    return rows


def _has_all(reader: object, names: Iterable[str]) -> bool:
    return all(hasattr(reader, name) for name in names)


def _read_version_5(content: bytes, rows: int) -> tuple[pd.DataFrame, list[str], list[str]] | None:
    """The rows, and the columns' formats and titles; or None if pandas cannot give them."""
    stream = io.BytesIO(content)
    with pd.read_sas(stream, format="xport", encoding="latin-1", iterator=True) as file:
        if not _has_all(file, _TRANSPORT_DETAILS):
            return None
        # pandas takes blank text in the last rows for padding, and so loses rows.
        file.nobs = rows
        frame = file.read()
        for name, field in zip(frame.columns, file.fields, strict=True):
            if field["ntype"] == "numeric":
                frame[name] = frame[name].mask(frame[name].abs() == _FALSE_ZERO, 0.0)
        styles, titles = (
            [f[key].decode("latin-1") for f in file.fields] for key in ("nform", "label")
        )
        return frame, styles, titles


def _to_table(
    frame: pd.DataFrame, styles: Iterable[str], titles: Iterable[str | None], encoding: str | None
) -> RawTable:
    table = RawTable.from_frame(frame)
    table.clocks = _clocks(styles)
    table.set_titles(titles)
    recode_latin_1(table, encoding)
    return table
