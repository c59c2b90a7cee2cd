"""Read an SPSS file."""

import io

from odtrformula.data.files.columns import Table
from odtrformula.data.files.decoding import iconv_name
from odtrformula.data.files.options import Options
from odtrformula.data.files.unpack import check_shape, check_size, damage_reported
from odtrformula.errors import import_extra


def read_spss(content: bytes, options: Options) -> Table:
    """Read a .sav or .zsav file. User-defined missing values and ranges are missing."""
    pyreadstat = import_extra("pyreadstat", "report", "Reading an SPSS file")
    encoding = iconv_name(options.encoding)
    with damage_reported("SPSS", "Save or copy it again, or give its encoding=."):
        _, about = pyreadstat.read_sav(io.BytesIO(content), metadataonly=True, encoding=encoding)
        rows, columns = about.number_rows, about.number_columns
        if rows is None:
            # Some writers leave the count out; one column tells it at little cost.
            first = about.column_names[:1]
            rows = len(
                pyreadstat.read_sav(io.BytesIO(content), usecols=first, encoding=encoding)[0]
            )
        check_shape(rows, columns)
        check_size(rows * sum(about.variable_storage_width.values()))
        frame, about = pyreadstat.read_sav(io.BytesIO(content), encoding=encoding)
    table = Table.from_frame(frame)
    table.labels = {
        table.names.index(name): labels for name, labels in about.variable_value_labels.items()
    }
    return table
