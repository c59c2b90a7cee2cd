"""Read a Parquet file."""

import io
from typing import Any

from odtrformula.errors import import_extra
from odtrformula.io.clocks import Clock
from odtrformula.io.columns import RawTable
from odtrformula.io.options import Options
from odtrformula.io.unpack import check_shape, check_size, damage_reported


def read_parquet(content: bytes, options: Options) -> RawTable:
    """Read a .parquet file. A named pandas index becomes a column."""
    parquet = import_extra("pyarrow.parquet", "report", "Reading a Parquet file")
    with damage_reported("Parquet"):
        # In nanoseconds, Spark's timestamps after 2262 would wrap round.
        file = parquet.ParquetFile(io.BytesIO(content), coerce_int96_timestamp_unit="us")
        about = file.metadata
        check_shape(about.num_rows, about.num_columns)
        stored = sum(about.row_group(n).total_byte_size for n in range(about.num_row_groups))
        check_size(stored)
        text = [item.name for item in file.schema_arrow if "string" in str(item.type)[:12]]
        if text:
            coded = parquet.ParquetFile(io.BytesIO(content), read_dictionary=text)
            check_size(_text_size(coded.read(columns=text)))
        frame = file.read().to_pandas(integer_object_nulls=True, date_as_object=False)
    if frame.index.nlevels > 1 or frame.index.name is not None:
        frame = frame.reset_index(allow_duplicates=True)
    table = RawTable.from_frame(frame)
    table.row_names = frame.index.to_series()
    for place, column in enumerate(table.columns):
        if column.dtype == "datetime64[ms]":
            table.columns[place] = column.astype("int64").where(column.notna())
            table.clocks[place] = Clock(0.001, "1970-01-01")
    return table


def _text_size(coded: Any) -> int:
    """Measure text as it will be once each repeated value, stored once, is spelled out."""
    compute = import_extra("pyarrow.compute", "report", "Reading a Parquet file")
    return sum(
        compute.sum(compute.binary_length(chunk.dictionary).take(chunk.indices)).as_py() or 0
        for column in coded.columns
        for chunk in column.chunks
        if hasattr(chunk, "dictionary")
    )
