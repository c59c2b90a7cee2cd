"""Read an SPSS file."""

import io
from functools import partial

from odtrformula.errors import import_extra
from odtrformula.io.clocks import Clock
from odtrformula.io.columns import RawTable
from odtrformula.io.decoding import iconv_name
from odtrformula.io.options import Options
from odtrformula.io.unpack import check_shape, check_size, damage_reported

_ORIGIN = "1582-10-14"
_CLOCKS = {
    **dict.fromkeys(["DATE", "ADATE", "EDATE", "JDATE", "SDATE"], Clock(1, _ORIGIN, True)),
    **dict.fromkeys(["DATETIME", "YMDHMS"], Clock(1, _ORIGIN)),
    **dict.fromkeys(["TIME", "DTIME", "MTIME"], Clock(1)),
}


def read_spss(content: bytes, options: Options) -> RawTable:
    """Read a .sav or .zsav file. User-defined missing values and ranges are missing."""
    pyreadstat = import_extra("pyreadstat", "report", "Reading an SPSS file")
    # pyreadstat's own conversion wraps durations at 24 hours, and stops at one wild date.
    read = partial(
        pyreadstat.read_sav, encoding=iconv_name(options.encoding), disable_datetime_conversion=True
    )
    with damage_reported("SPSS", "Save or copy it again, or give its encoding=."):
        _, about = read(io.BytesIO(content), metadataonly=True)
        rows, columns = about.number_rows, about.number_columns
        if rows is None:
            # Some writers leave the count out; one column tells it at little cost.
            rows = len(read(io.BytesIO(content), usecols=about.column_names[:1])[0])
        check_shape(rows, columns)
        check_size(rows * sum(about.variable_storage_width.values()))
        frame, about = read(io.BytesIO(content))
    table = RawTable.from_frame(frame)
    table.set_titles(about.column_labels)
    table.labels = {
        table.names.index(name): labels for name, labels in about.variable_value_labels.items()
    }
    for place, name in enumerate(table.names):
        if clock := _CLOCKS.get((about.original_variable_types[name] or "").rstrip("0123456789.")):
            table.clocks[place] = clock
    return table
