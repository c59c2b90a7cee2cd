"""Tell a file's format from its content, and hold its name to that."""

import re
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

from odtrformula.errors import OdtrError
from odtrformula.io.columns import RawTable
from odtrformula.io.delimited import read_delimited
from odtrformula.io.excel import read_excel
from odtrformula.io.options import Options
from odtrformula.io.parquet import read_parquet
from odtrformula.io.r_data import read_r_data
from odtrformula.io.sas import read_sas7bdat, read_xport
from odtrformula.io.spss import read_spss
from odtrformula.io.stata import read_stata


@dataclass(frozen=True)
class Format:
    """A kind of file: how to know it, how to read it, and the arguments special to it."""

    name: str
    suffixes: tuple[str, ...]
    signature: bytes
    read: Callable[[bytes, Options], RawTable]
    arguments: tuple[str, ...] = ()


_ALWAYS = ("names", "na_values", "keep_default_na", "convert_categoricals")
_GRID = ("decimal", "skiprows", "skipfooter")
_FORMATS = (
    Format(
        "Excel",
        (".xlsx", ".xls", ".xlsm"),
        rb"PK\x03\x04|\xd0\xcf\x11\xe0",
        read_excel,
        ("sheet_name", *_GRID),
    ),
    Format(
        "Stata", (".dta",), rb"<stata_dta>|[\x66-\x73][\x00-\x02]\x01", read_stata, ("encoding",)
    ),
    Format("SPSS", (".sav", ".zsav"), rb"\$FL[23]", read_spss, ("encoding",)),
    Format(
        "SAS",
        (".sas7bdat",),
        rb"\x00{12}\xc2\xea\x81\x60",
        read_sas7bdat,
        ("encoding", "catalog_file"),
    ),
    Format(
        "SAS transport",
        (".xpt", ".xport"),
        rb"HEADER RECORD\*{7}LIB",
        read_xport,
        ("sheet_name", "encoding"),
    ),
    Format(
        "R",
        (".rds", ".rdata", ".rda"),
        rb"RD[XAB][23]\r?\n[XAB]\r?\n|X\n\0\0\0[\2\3]|B\n[\2\3]\0\0\0|A\r?\n[23]\r?\n\d{6}\r?\n",
        read_r_data,
        ("sheet_name", "encoding"),
    ),
    Format("Parquet", (".parquet", ".pq"), rb"PAR1[\x00-\x08\x15\x19]", read_parquet),
    Format("text", (".csv", ".tsv", ".txt"), b"", read_delimited, ("encoding", "sep", *_GRID)),
)
_FOREIGN = {
    rb"%PDF-": "a PDF document",
    rb"\x89PNG|\xff\xd8\xff|GIF8[79]a": "a picture",
    rb"SQLite format 3": "an SQLite database",
    rb"\x89HDF|CDF[\1\2\5]": "an HDF5 or netCDF file",
    rb"ARROW1|FEA1": "a Feather file",
    rb"\x80[\2-\5]": "a Python pickle, which could run code",
    rb"\x28\xb5\x2f\xfd|7z\xbc\xaf|Rar!\x1a|.{257}ustar *\0": "an archive to unpack first",
    rb"\*\*COMPRESSED\*\*": "a SAS CPORT file, which only SAS opens",
    rb"\x00{12}\xc2\xea\x81\x63": "a SAS catalogue, which goes in catalog_file=",
    rb"PK\x03\x04.{26}mimetype": "an OpenDocument file",
    rb".{40}ASCII SPSS PORT FILE": "an SPSS portable file",
    rb"\{\\rtf": "a rich-text document",
    rb"version https://git-lfs": "a Git LFS pointer to data that was not fetched",
    rb"(?i)(\xef\xbb\xbf)?\s*<(!doctype|html|\?xml|table)": "a web page or XML",
    rb'(\xef\xbb\xbf)?\s*(\[\s*)?\{\s*"': "JSON",
}


def identify(content: bytes, suffix: str, options: Options) -> Format:
    """Find the format, and refuse a name or an argument that belongs to another."""
    for signature, description in _FOREIGN.items():
        if re.match(signature, content, re.DOTALL):
            raise OdtrError(
                f"It is {description}. Save the table as CSV, Excel, Stata, SPSS, SAS, "
                "R data or Parquet."
            )
    found = next(each for each in _FORMATS if re.match(each.signature, content))
    named = next((each for each in _FORMATS if suffix in each.suffixes), found)
    if named is not found:
        if not found.signature and b"\0" in content[:1024] and content[:2] != b"\xff\xfe":
            raise OdtrError(
                f"It does not start as {named.name} files do, so it is damaged or misnamed. "
                "Save or copy it again."
            )
        raise OdtrError(
            f"Its name ends in {suffix}, but its content is {found.name} data. "
            f"Rename it to end in {found.suffixes[0]}."
        )
    for argument in options.given():
        if argument not in _ALWAYS + found.arguments:
            raise OdtrError(f"{argument}= does not apply to {found.name} files. Leave it out.")
    if suffix == ".csv":
        return replace(found, read=partial(read_delimited, named_csv=True))
    return found
