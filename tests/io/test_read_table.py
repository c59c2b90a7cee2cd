"""One study reads the same from every format; broken files and bad arguments are refused."""

import gzip
import sys
import tracemalloc
import zipfile

import numpy as np
import pandas as pd
import pytest
from study_files import AMBIGUOUS, FIXTURES, FORMS, SAVED_BY_R, fixed_study, save, settle

from odtrformula.errors import OdtrError
from odtrformula.io import read_table, unpack

BINARY = ["xlsx", "xls", "stata_114", "stata_118", "spss", "spss_compressed", "xpt_v5", "xpt_v8"]
BINARY += ["rds", "rdata", "parquet", "gzip", "bzip2", "xz", "zip"]


def assert_same(found, expected):
    pd.testing.assert_frame_equal(found, expected, check_exact=True)


@pytest.fixture(scope="module")
def study():
    frame = fixed_study()
    frame["code"] = [f"{row:03d}" for row in frame.index]
    frame["visits"] = frame["age"].mask(frame.index % 7 == 0) // 10 - 1
    frame["site"] = frame["site"].mask(frame.index % 9 == 0)
    frame["remark"] = ['said "no", left; 1|2', "fine"] * 40
    return frame


@pytest.fixture
def no_extra(monkeypatch):
    for module in ("pyreadstat", "python_calamine", "rdata", "rdata.parser", "pyarrow.parquet"):
        monkeypatch.setitem(sys.modules, module, None)


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_clean_frame(study, tmp_path, form):
    assert_same(read_table(save(study, tmp_path, form)), study)


@pytest.mark.parametrize("form", AMBIGUOUS)
def test_ambiguous_forms_name_the_argument_that_settles_them(study, tmp_path, form):
    path, arguments = save(study, tmp_path, form), settle(study, form)
    with pytest.raises(OdtrError, match=f"{next(iter(arguments))}="):
        read_table(path)
    assert_same(read_table(path, **arguments), study)


@pytest.mark.parametrize("path", SAVED_BY_R, ids=lambda path: path.name)
def test_files_saved_by_r(path):
    assert_same(read_table(path), fixed_study())


@pytest.mark.parametrize(
    "form", ["csv", "semicolons", "xls", "stata_118", "spss", "xpt_v5", "xpt_v8", "rds", "parquet"]
)
def test_floats_keep_every_bit(tmp_path, form):
    random = np.random.default_rng(0)
    values = random.normal(size=500) * 10.0 ** random.integers(-30, 30, 500)
    frame = pd.DataFrame({"x": values, "y": np.append(random.random(499), 0.0)})
    assert_same(read_table(save(frame, tmp_path, form)), frame)


@pytest.mark.parametrize("form", ["csv", "gzip", "utf16", "stata_118", "xpt_v5"])
def test_what_pandas_reads_needs_no_extra(study, tmp_path, form, request):
    path = save(study, tmp_path, form)
    request.getfixturevalue("no_extra")
    assert_same(read_table(path), study)


def test_a_file_from_sas_reads_the_same_without_the_extra(request):
    with_extra = read_table(FIXTURES / "iris.sas7bdat.gz")
    assert with_extra["Sepal_Length"].sum() == pytest.approx(876.5)
    request.getfixturevalue("no_extra")
    assert_same(read_table(FIXTURES / "iris.sas7bdat.gz"), with_extra)


@pytest.mark.parametrize("name", ["kinds.sav", "kinds.rds", "kinds_v8.xpt", "study.sas7bdat"])
def test_a_missing_extra_is_named(name, no_extra):
    with pytest.raises(OdtrError, match="'report' extra"):
        read_table(FIXTURES / name)


@pytest.mark.parametrize("form", BINARY)
def test_a_file_cut_short_is_refused(study, tmp_path, form):
    path = save(study, tmp_path, form)
    content = path.read_bytes()
    for kept in (3, 30, len(content) // 4 + 1, len(content) // 2 + 1, len(content) * 3 // 4 + 1):
        path.write_bytes(content[:kept])
        with pytest.raises(OdtrError, match=f"Cannot read '{path.name}'"):
            read_table(path)


@pytest.mark.parametrize(
    ("name", "kept"),
    [("labels.dta", -60), ("labels_v12.dta", -76), ("study.xpt", -80), ("study.sas7bdat", 9000)],
)
def test_cuts_that_a_library_could_miss(tmp_path, name, kept):
    (tmp_path / name).write_bytes((FIXTURES / name).read_bytes()[:kept])
    with pytest.raises(OdtrError, match="cut short"):
        read_table(tmp_path / name)


@pytest.mark.parametrize(
    ("name", "content", "cause"),
    [
        ("a.csv", b"", "empty"),
        ("a.csv.gz", gzip.compress(b""), "empty"),
        ("a.csv", b"\xef\xbb\xbf \r\n\r\n", "no rows"),
        ("a.csv", b"x,y\n", "no rows"),
        ("a.csv", b"%PDF-1.7\n", "PDF"),
        ("a.xls", b"<html><table></table></html>", "web page"),
        ("a.json", b'[{"x": 1}]', "JSON"),
        ("a.pkl", b"\x80\x04K\x01.", "pickle"),
        ("a.csv", bytes(range(256)), "neither text nor"),
        ("a.sav", bytes(range(256)), "damaged or misnamed"),
        ("a.xlsx", b"x,y\n1,2\n", r"content is text data. Rename it to end in \.csv"),
        ("a.csv", (FIXTURES / "kinds.dta").read_bytes(), r"Rename it to end in \.dta"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_empty_foreign_and_misnamed_files(tmp_path, name, content, cause):
    (tmp_path / name).write_bytes(content)
    with pytest.raises(OdtrError, match=cause):
        read_table(tmp_path / name)


@pytest.mark.parametrize("name", ["download", "STUDY.DTA"])
def test_content_decides_where_the_name_does_not(tmp_path, name):
    (tmp_path / name).write_bytes((FIXTURES / "kinds.dta").read_bytes())
    assert_same(read_table(str(tmp_path / name)), read_table(FIXTURES / "kinds.dta"))


def test_paths_that_lead_to_no_file(tmp_path):
    with pytest.raises(OdtrError, match=r"no such file.*Did you mean 'study.csv'"):
        read_table(FIXTURES / "stduy.csv")
    with pytest.raises(OdtrError, match="folder"):
        read_table(tmp_path)
    with pytest.raises(OdtrError, match="path of a file, not a DataFrame"):
        read_table(pd.DataFrame())


def test_an_archive_of_several_files(tmp_path):
    with zipfile.ZipFile(tmp_path / "a.zip", "w") as archive:
        archive.writestr("a.csv", "x\n1\n")
        archive.writestr("b.csv", "x\n2\n")
    with pytest.raises(OdtrError, match=r"'a.csv', 'b.csv'\). Unzip"):
        read_table(tmp_path / "a.zip")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"encoding": "klingon"}, "encoding='klingon' is not valid"),
        ({"encoding": "rot13"}, "is not valid"),
        ({"sep": r"\s+"}, "one character"),
        ({"decimal": ";"}, "is not valid"),
        ({"skiprows": -1}, "is not valid"),
        ({"skipfooter": 1.5}, "is not valid"),
        ({"names": "abc"}, "list of column names"),
        ({"names": ["a"], "skiprows": 1}, "6 columns of data, but names= lists 1"),
        ({"na_values": {"scor": 9}}, "Did you mean 'score'"),
        ({"convert_categoricals": ["amr"]}, "Did you mean 'arm'"),
        ({"sheet_name": 0}, "does not apply to text files"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(OdtrError, match=message):
        read_table(FIXTURES / "study.csv", **arguments)


@pytest.mark.parametrize("form", ["csv", "gzip", "xz", "zip", "xlsx", "spss_compressed", "parquet"])
def test_the_limit_counts_the_unpacked_size(tmp_path, monkeypatch, form):
    path = save(pd.DataFrame({"x": 1, "note": ["long " * 40] * 1500}), tmp_path, form)
    monkeypatch.setattr(unpack, "MAX_UNPACKED_BYTES", 100_000)
    with pytest.raises(OdtrError, match="over the limit"):
        read_table(path)


def test_the_limit_is_met_before_allocating(tmp_path, monkeypatch):
    (tmp_path / "a.csv.gz").write_bytes(gzip.compress(b"1,2\n" * 2**18) * 100)
    with pytest.raises(OdtrError, match="over the limit of 2 GiB"):
        read_table(FIXTURES / "huge.rds")
    monkeypatch.setattr(unpack, "MAX_UNPACKED_BYTES", 50 * 2**20)
    tracemalloc.start()
    try:
        with pytest.raises(OdtrError, match="over the limit"):
            read_table(tmp_path / "a.csv.gz")
        assert tracemalloc.get_traced_memory()[1] < 10 * 2**20
    finally:
        tracemalloc.stop()
