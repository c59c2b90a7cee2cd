"""If pandas renames what it keeps private, a file is still read, or the error says what to do."""

import sys

import pandas as pd
import pytest
from helpers import refused
from pandas.io.sas.sas7bdat import SAS7BDATReader
from pandas.io.sas.sas_xport import XportReader
from pandas.io.stata import StataReader
from study_files import FIXTURES, fixed_study, save

from odtrformula import read_table


def lose(monkeypatch, reader, method, name):
    """Remove an attribute once pandas' own method has finished with it."""
    real = getattr(reader, method)

    def call(self, *arguments, **options):
        result = real(self, *arguments, **options)
        delattr(self, name)
        return result

    monkeypatch.setattr(reader, method, call)


@pytest.mark.parametrize("name", ["_lbllist", "_fmtlist"])
def test_a_stata_file_is_not_called_damaged(monkeypatch, tmp_path, name):
    path = save(fixed_study(), tmp_path, "stata_118")
    lose(monkeypatch, StataReader, "read", name)
    with refused(r"Read the file with pandas.read_stata\(\)"):
        read_table(path)
    pd.testing.assert_frame_equal(pd.read_stata(path), fixed_study(), check_dtype=False)


@pytest.mark.parametrize("name", ["nobs", "fields"])
def test_a_transport_file_is_read_by_pyreadstat_instead(monkeypatch, tmp_path, name):
    path = save(fixed_study(), tmp_path, "xpt_v5")
    lose(monkeypatch, XportReader, "__init__", name)
    pd.testing.assert_frame_equal(read_table(path), fixed_study())


@pytest.mark.parametrize("name", ["the module", "row_length", "inferred_encoding"])
def test_a_sas_data_set_then_needs_the_extra(monkeypatch, name):
    if name == "the module":
        monkeypatch.setitem(sys.modules, "pandas.io.sas.sas7bdat", None)
    else:
        lose(monkeypatch, SAS7BDATReader, "__init__", name)
    path = FIXTURES / "iris.sas7bdat.gz"
    with monkeypatch.context() as without_extra, refused("'report' extra"):
        without_extra.setitem(sys.modules, "pyreadstat", None)
        read_table(path)
    assert read_table(path)["Sepal_Length"].sum() == pytest.approx(876.5)
