"""Read a Stata file."""

import io

import pandas as pd

from odtrformula.data.files.columns import Table
from odtrformula.data.files.decoding import recode_latin_1
from odtrformula.data.files.options import Options
from odtrformula.data.files.unpack import damage_reported

_FIRST_LONG_NAME_RELEASE = 110
_FIRST_UNICODE_RELEASE = 118
_LABEL_SET_HEADER = 40


def read_stata(content: bytes, options: Options) -> Table:
    """Read a .dta file. All of . and .a to .z are missing."""
    with damage_reported("Stata"):
        tagged = content.startswith(b"<stata_dta>")
        # The value labels come last, and pandas does not notice their loss.
        if tagged and b"</stata_dta>" not in content[-64:]:
            raise EOFError("its end is missing")
        release = int(content[28:31]) if tagged else content[0]
        stream = io.BytesIO(content)
        with pd.read_stata(stream, convert_categoricals=False, iterator=True) as file:
            table = Table.from_frame(file.read())
            if not tagged and release >= _FIRST_LONG_NAME_RELEASE:
                _check_label_sets(content, stream.tell())
            label_sets = file.value_labels()
            # Only this tells which set a column uses; pandas' own labelling refuses repeats.
            table.labels = {
                place: {int(code): label for code, label in label_sets[name].items()}
                for place, name in enumerate(file._lbllist)
                if name in label_sets
            }
    if release < _FIRST_UNICODE_RELEASE:
        recode_latin_1(table, options.encoding)
    return table


def _check_label_sets(content: bytes, position: int) -> None:
    """Notice a cut in an older file, which has no closing tag, by its label sets' lengths."""
    while position < len(content):
        length = content[position : position + 4]
        position += _LABEL_SET_HEADER + int.from_bytes(
            length, "big" if content[1] == 1 else "little"
        )
    if position > len(content):
        raise EOFError("its value labels are incomplete")
