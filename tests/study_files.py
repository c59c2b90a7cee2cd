"""Save one DataFrame in every format that `read_table` reads, and as people really save it.

    for form in FORMS:
        path = save(frame, folder, form)    # read_table(path) equals frame

The frame needs two or more columns, short ASCII names (eight characters for `xpt_v5`), and
numbers or Western European text. Excel's writer keeps 16 digits, so round to 15 or fewer.
Python cannot write sas7bdat: `SAVED_BY_R` lists such files, which all hold `fixed_study()`.
`AMBIGUOUS` forms are refused until `read_table` gets the arguments that `settle` returns.
"""

import bz2
import csv
import gzip
import io
import lzma
import zipfile
from functools import partial
from itertools import cycle
from pathlib import Path

import openpyxl
import pandas as pd
import pyreadstat
import rdata
import xlwt

FIXTURES = Path(__file__).parent / "fixtures" / "files"
SAVED_BY_R = [
    FIXTURES / name
    for name in ("study.csv", "study_csv2.csv", "study.txt", "study.sas7bdat", "study.xpt")
]


def fixed_study():
    """The simulated trial in `SAVED_BY_R`, read by pandas alone."""
    frame = pd.read_csv(
        FIXTURES / "study.csv", index_col=0, keep_default_na=False, converters={"score": float}
    )
    return frame.reset_index(drop=True)


def save(frame, folder, form):
    """Write `frame` into `folder` in one of FORMS or AMBIGUOUS, and return the file's path."""
    suffix, write = (_WRITERS | _AMBIGUOUS_WRITERS)[form]
    path = Path(folder) / f"{form}{suffix}"
    write(frame.reset_index(drop=True), path)
    return path


def settle(frame, form):
    """The arguments with which an AMBIGUOUS form reads as `frame`."""
    return {
        "totals_row": {"skipfooter": 1},
        "footnote": {"skipfooter": 1},
        "units_row": {"skiprows": [1]},
        "no_header": {"names": list(frame.columns)},
        "two_sheets": {"sheet_name": "Data"},
        "two_r_frames": {"sheet_name": "study"},
    }[form]


def _rows(frame):
    values = frame.astype(object).where(frame.notna(), None)
    return [list(frame.columns), *values.to_numpy().tolist()]


def _unchanged(value):
    return value


def _text(
    frame,
    path,
    *,
    sep=",",
    decimal=".",
    encoding="utf-8",
    missing=("",),
    start="",
    newline="\n",
    quoting=csv.QUOTE_MINIMAL,
    change=_unchanged,
    pack=_unchanged,
):
    blanks = cycle(missing)

    def spell(cell):
        if cell is None:
            return next(blanks)
        return repr(cell).replace(".", decimal) if isinstance(cell, float) else cell

    text = io.StringIO()
    rows = [[spell(cell) for cell in row] for row in _rows(frame)]
    csv.writer(text, delimiter=sep, lineterminator=newline, quoting=quoting).writerows(change(rows))
    path.write_bytes(pack((start + text.getvalue()).encode(encoding)))


def _zip(content):
    packed = io.BytesIO()
    with zipfile.ZipFile(packed, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("export/study.csv", content)
        archive.writestr("__MACOSX/export/._study.csv", b"\0")
    return packed.getvalue()


def _titled(rows):
    return [["Follow-up study"], ["Exported for analysis"], [], *rows]


def _gappy(rows):
    rows = [["", row[0], "", *row[1:], ""] for row in rows]
    blank = [""] * len(rows[0])
    return [blank, rows[0], [], *rows[1:3], blank, *rows[3:], blank, []]


def _padded(rows):
    return [[f" {'' if cell is None else cell}\N{NO-BREAK SPACE} " for cell in row] for row in rows]


def _numbered(rows):
    return [[number or "", *row] for number, row in enumerate(rows)]


def _xlsx(frame, path, *, change=_unchanged, notes=()):
    book = openpyxl.Workbook()
    book.active.title = "Data"
    for row in change(_rows(frame)):
        book.active.append(row)
    book.create_sheet("Notes").append(notes)
    book.save(path)


def _xls(frame, path, *, change=_unchanged):
    book = xlwt.Workbook()
    sheet = book.add_sheet("Data")
    for number, row in enumerate(change(_rows(frame))):
        for place, cell in enumerate(row):
            sheet.write(number, place, cell)
    book.save(path)


def _plain(frame):
    """Text as objects, with "" for missing, as the statistical packages store it."""
    text = frame.select_dtypes(exclude=["number", "bool", "datetime"])
    return frame.assign(
        **{name: text[name].astype(object).fillna("").astype(object) for name in text}
    )


def _stata(frame, path, version):
    _plain(frame).to_stata(path, write_index=False, version=version)


def _spss(frame, path, **options):
    pyreadstat.write_sav(_plain(frame), path, **options)


def _spss_with_missing_codes(frame, path):
    gaps = [name for name in frame.select_dtypes("number") if frame[name].hasnans]
    coded = frame.fillna(dict.fromkeys(gaps, -9999))
    _spss(coded, path, missing_ranges={name: [-9999] for name in gaps})


def _xport(frame, path, version):
    pyreadstat.write_xport(_plain(frame), path, file_format_version=version)


def _for_r(frame):
    text = frame.select_dtypes(exclude=["number", "bool"])
    return frame.astype(dict.fromkeys(text, object)).astype(dict.fromkeys(text, "string[python]"))


def _text_form(suffix=".csv", **options):
    return suffix, partial(_text, **options)


_WRITERS = {
    "csv": _text_form(),
    "tsv": _text_form(".tsv", sep="\t"),
    "pipes": _text_form(".txt", sep="|"),
    "gzip": _text_form(".csv.gz", pack=gzip.compress),
    "bzip2": _text_form(".tsv.bz2", sep="\t", pack=bz2.compress),
    "xz": _text_form(".csv.xz", pack=lzma.compress),
    "zip": _text_form(".zip", pack=_zip),
    "bom_crlf": _text_form(encoding="utf-8-sig", newline="\r\n"),
    "old_mac_lines": _text_form(newline="\r"),
    "utf16": _text_form(".txt", encoding="utf-16", sep="\t", newline="\r\n"),
    "utf16_unmarked": _text_form(encoding="utf-16-be"),
    "utf32": _text_form(encoding="utf-32"),
    "windows_1252": _text_form(encoding="cp1252"),
    "semicolons": _text_form(sep=";", decimal=","),
    "quoted_decimal_commas": _text_form(decimal=","),
    "sep_line": _text_form(sep=";", start="sep=;\r\n", newline="\r\n"),
    "all_quoted": _text_form(quoting=csv.QUOTE_ALL),
    "title": _text_form(change=_titled),
    "title_with_comma": _text_form(start="Follow-up study, wave 2\n", sep=";", decimal=","),
    "empty_rows_and_columns": _text_form(change=_gappy),
    "padded": _text_form(change=_padded),
    "missing_spellings": _text_form(missing=("NA", "", "N/A", ".", "#N/A", "NULL", "NaN")),
    "r_row_names": _text_form(change=_numbered, missing=("NA",), quoting=csv.QUOTE_NONNUMERIC),
    "xlsx": (".xlsx", _xlsx),
    "xlsx_untidy": (".xlsx", partial(_xlsx, change=lambda rows: _titled(_gappy(rows)))),
    "xlsx_numbers_as_text": (".xlsx", partial(_xlsx, change=_padded)),
    "xls": (".xls", _xls),
    "xls_title": (".xls", partial(_xls, change=_titled)),
    "stata_114": (".dta", partial(_stata, version=114)),
    "stata_117": (".dta", partial(_stata, version=117)),
    "stata_118": (".dta", partial(_stata, version=118)),
    "spss": (".sav", _spss),
    "spss_compressed": (".zsav", partial(_spss, compress=True)),
    "spss_missing_codes": (".sav", _spss_with_missing_codes),
    "xpt_v5": (".xpt", partial(_xport, version=5)),
    "xpt_v8": (".xpt", partial(_xport, version=8)),
    "rds": (".rds", lambda frame, path: rdata.write_rds(path, _for_r(frame))),
    "rdata": (".RData", lambda frame, path: rdata.write_rda(path, {"study": _for_r(frame)})),
    "parquet": (".parquet", lambda frame, path: frame.to_parquet(path)),
}
_AMBIGUOUS_WRITERS = {
    "totals_row": _text_form(change=lambda rows: [*rows, ["Total", *rows[-1][1:]]]),
    "footnote": _text_form(change=lambda rows: [*rows, [], ["* Measured at entry"]]),
    "units_row": _text_form(change=lambda rows: [rows[0], ["unit"] * len(rows[0]), *rows[1:]]),
    "no_header": _text_form(change=lambda rows: rows[1:]),
    "two_sheets": (".xlsx", partial(_xlsx, notes=["Codebook"])),
    "two_r_frames": (
        ".RData",
        lambda frame, path: rdata.write_rda(path, dict.fromkeys(["study", "old"], _for_r(frame))),
    ),
}
FORMS = list(_WRITERS)
AMBIGUOUS = list(_AMBIGUOUS_WRITERS)
