"""`read_table`: from a path to a DataFrame."""

import os
from collections.abc import Collection, Mapping
from pathlib import Path

import pandas as pd

from odtrformula.errors import OdtrError
from odtrformula.io.columns import to_frame
from odtrformula.io.formats import identify
from odtrformula.io.options import Options
from odtrformula.io.unpack import unpack

MissingValues = str | float | Collection[str | float]


def read_table(
    path: str | os.PathLike[str],
    *,
    sheet_name: str | int | None = None,
    encoding: str | None = None,
    sep: str | None = None,
    decimal: str | None = None,
    skiprows: int | Collection[int] | None = None,
    skipfooter: int | None = None,
    names: Collection[str] | None = None,
    na_values: MissingValues | Mapping[str, MissingValues] | None = None,
    keep_default_na: bool = True,
    convert_categoricals: bool | Collection[str] | None = None,
    catalog_file: str | os.PathLike[str] | None = None,
) -> pd.DataFrame:
    """Read a CSV, TSV, Excel, Stata, SPSS, SAS, R or Parquet file.

    Most files need only their path. Where one can be read in two ways, the error names the
    argument that settles it. Nothing in the file is evaluated.

    Parameters
    ----------
    path : str or path-like
        A local file, which may be compressed with gzip, bzip2, xz or zip.
    sheet_name : str or int, optional
        Which Excel sheet, R data frame or SAS transport data set to read, by name or by
        position from 0. Needed only where there are several.
    encoding : str, optional
        The code page, such as ``"cp1252"``. A byte-order mark outranks it.
    sep : str, optional
        The character between the fields of a text file.
    decimal : {".", ","}, optional
        The decimal mark. The other mark is then read as grouping thousands.
    skiprows : int or list of int, optional
        How many lines precede the header, or which lines to leave out, counted from 0.
    skipfooter : int, optional
        How many rows to drop from the end, not counting empty ones. 0 keeps a row that looks
        like totals or a footnote.
    names : list of str, optional
        A name for every column. A text file or sheet is then taken to have no header, so pass
        over one with `skiprows`. Short rows are filled with missing values.
    na_values : str, number, list or dict, optional
        More values or value labels that mean missing, everywhere or by column.
    keep_default_na : bool, default True
        Whether ``NA`` and the other usual spellings mean missing in a text file or sheet.
    convert_categoricals : bool or list of str, optional
        Which columns with value labels become categoricals: all, none or those listed. The rest
        keep their codes. By default, those in which every value has a label.
    catalog_file : str or path-like, optional
        The ``.sas7bcat`` file that holds the value labels of a ``.sas7bdat`` file.

    Returns
    -------
    pandas.DataFrame
        The table, with the same types whatever the format.

    Raises
    ------
    OdtrError
        If the file is missing, damaged, ambiguous or over 2 GiB once unpacked, or if its format
        needs the ``report`` extra.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "trial.csv")
    ...     _ = path.write_text("Pilot study\\n\\narm;dose\\nNone;NA\\nDrug;2,5\\n")
    ...     of.read_table(path)
        arm  dose
    0  None   NaN
    1  Drug   2.5
    """
    if not isinstance(path, str | os.PathLike):
        raise OdtrError(f"read_table needs the path of a file, not a {type(path).__name__}.")
    options = Options(
        sheet_name=sheet_name,
        encoding=encoding,
        sep=sep,
        decimal=decimal,
        skiprows=skiprows,
        skipfooter=skipfooter,
        names=names,
        na_values=na_values,
        keep_default_na=keep_default_na,
        convert_categoricals=convert_categoricals,
        catalog_file=catalog_file,
    )
    file = Path(path)
    try:
        content, suffix = unpack(file)
        return to_frame(identify(content, suffix, options).read(content, options), options)
    except OdtrError as error:
        raise OdtrError(f"Cannot read {file.name!r}. {error}") from error.__cause__
    except MemoryError:
        raise OdtrError(
            f"Cannot read {file.name!r}. There is not enough memory. Save only the rows and "
            "columns that you need, or read it with pandas and pass the DataFrame."
        ) from None
