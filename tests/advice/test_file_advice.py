"""Advice about reading a file, followed and then checked against the table that was written."""

import zipfile

import openpyxl
import pandas as pd
import pyreadstat
import pytest
import rdata
from following import follow, provoke, table
from study_files import FIXTURES, fixed_study

from odtrformula import read_table

TEXT = "a,b\n1,2\n3,4\n5,6\n"
TABLE = {"a": [1, 3, 5], "b": [2, 4, 6]}
NAMES = {"names": ["a", "b"]}
CODES = "a;b\n1,2;x\n1,20;y\n2,3;z\n"

# The advice; the file; the options that provoke it; those that follow it; and the table.
OPTIONS = [
    ("give decimal=','", CODES, {}, {"decimal": ","}, {"a": [1.2, 1.2, 2.3], "b": list("xyz")}),
    (
        "decimal='.' to keep them as lists",
        'a,b\n"1,2",1\n"1,3",2\n3,3\n',
        {},
        {"decimal": "."},
        {"a": ["1,2", "1,3", "3"], "b": [1, 2, 3]},
    ),
    (
        "Give the one that is right",
        "a;b\n1,234;1\n2,500;2\n",
        {},
        {"decimal": ","},
        {"a": [1.234, 2.5], "b": [1, 2]},
    ),
    (
        "Give the one that is right",
        "a;b\n1,234;1\n2,500;2\n",
        {},
        {"decimal": "."},
        {"a": [1234, 2500], "b": [1, 2]},
    ),
    (
        "columns written the other way then stay text",
        "a;b\n1.5;2,5\n3.25;4,75\n",
        {},
        {"decimal": "."},
        {"a": [1.5, 3.25], "b": ["2,5", "4,75"]},
    ),
    ("Give one name for each", "1,2\n3,4\n5,6\n", {"names": ["a"]}, NAMES, TABLE),
    (
        "name every column with names=[...], skiprows=1",
        "a,a\n1,2\n3,4\n5,6\n",
        {},
        NAMES | {"skiprows": 1},
        TABLE,
    ),
    (
        "Give the right encoding=",
        "a,b\nZürich,1\n".encode("cp1252"),
        {"encoding": "utf-8"},
        {"encoding": "cp1252"},
        {"a": ["Zürich"], "b": [1]},
    ),
    (
        "Give the encoding that reads right",
        "a,b\nГлядь,1\n".encode("cp1251"),
        {},
        {"encoding": "cp1251"},
        {"a": ["Глядь"], "b": [1]},
    ),
    (
        "Give sep=' ' for several",
        "a b\nx y\nz w\n",
        {},
        {"sep": " "},
        {"a": list("xz"), "b": list("yw")},
    ),
    ("sep=',' for one", "a b\nx y\nz w\n", {}, {"sep": ","}, {"a b": ["x y", "z w"]}),
    ("Give sep=", "a;b|c\nx;y|z\n", {}, {"sep": "|"}, {"a;b": ["x;y"], "c": ["z"]}),
    (
        "leave it out with skiprows=[2]",
        'a,b\n1,2\n"7"7",8\n3,4\n5,6\n',
        {},
        {"skiprows": [2]},
        TABLE,
    ),
    (
        "leave the line out with skiprows=[2]",
        "a,b\n1,2\n7,8,9\n3,4\n5,6\n",
        {},
        {"skiprows": [2]},
        TABLE,
    ),
    (
        "give names=[...], skiprows=1",
        "a,b\n1,2\n3\n5,6\n",
        {},
        NAMES | {"skiprows": 1},
        {"a": [1, 3, 5], "b": [2, None, 6]},
    ),
    ("Give skipfooter=1", TEXT + "Total,12\n", {}, {"skipfooter": 1}, TABLE),
    (
        "skipfooter=0 if it is data",
        TEXT + "Total,12\n",
        {},
        {"skipfooter": 0},
        {"a": ["1", "3", "5", "Total"], "b": [2, 4, 6, 12]},
    ),
    ("adding [3] to skiprows=", "a,b\n1,2\n3,4\nSubtotal,6\n5,6\n", {}, {"skiprows": [3]}, TABLE),
    ("Leave it out", TEXT, {"sheet_name": "one"}, {}, TABLE),
    ("Add skiprows=1 to replace it", "p,q\n1,2\n3,4\n5,6\n", NAMES, NAMES | {"skiprows": 1}, TABLE),
    ("give names=[...]", "1,2\n3,4\n5,6\n", {}, NAMES, TABLE),
    (
        "If this is the header, give skiprows=0",
        "1,2\n3,4\n5,6\n",
        {},
        {"skiprows": 0},
        {"1": [3, 5], "2": [4, 6]},
    ),
    ("skiprows=[1] if line 1 does", "a,b\nkg,cm\n1,2\n3,4\n5,6\n", {}, {"skiprows": [1]}, TABLE),
    (
        "Give skiprows=1 if it holds",
        "Weight,Height\na,b\n1,2\n3,4\n5,6\n",
        {},
        {"skiprows": 1},
        TABLE,
    ),
    (
        "Give one character, such as ';'",
        TEXT.replace(",", ";"),
        {"sep": "semicolon"},
        {"sep": ";"},
        TABLE,
    ),
]


def write(path, content):
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return path


def assert_holds(found, expected):
    pd.testing.assert_frame_equal(found, pd.DataFrame(expected), check_dtype=False)


@table("advice, content, wrong, right, expected", OPTIONS)
def test_an_option(tmp_path, advice, content, wrong, right, expected):
    path = write(tmp_path / "study.csv", content)
    provoke(advice, lambda: read_table(path, **wrong))
    assert_holds(follow(advice, lambda: read_table(path, **right)), expected)


@table(
    "advice, wrong, right, expected",
    [
        ("Save or copy it again", "", TEXT, TABLE),
        ("Check that it was saved whole", "a,b\n", TEXT, TABLE),
        ("Save the table again", b"a,b\n1,\0\1\n", TEXT, TABLE),
        ("Save the table as CSV", b"%PDF-1.4\n\0", TEXT, TABLE),
        (
            "Put quotes round any value",
            "a,b\nx,1\ny,z,2\nw,3\n",
            'a,b\nx,1\n"y,z",2\nw,3\n',
            {"a": ["x", "y,z", "w"], "b": [1, 2, 3]},
        ),
        (
            "remove them from the file",
            'a,b,c\n1,"x,5\n2,y,6\n3,z",7\n4,w,8\n',
            "a,b,c\n1,x,5\n2,y,6\n3,z,7\n4,w,8\n",
            {"a": [1, 2, 3, 4], "b": list("xyzw"), "c": [5, 6, 7, 8]},
        ),
        (
            "Retype that text",
            "a,b\né,1\nü,2\nö,3\n".encode() + b"\xe9,4\n",
            "a,b\né,1\nü,2\nö,3\né,4\n",
            {"a": list("éüöé"), "b": [1, 2, 3, 4]},
        ),
    ],
)
def test_a_change_to_the_file(tmp_path, advice, wrong, right, expected):
    path = tmp_path / "study.csv"
    provoke(advice, lambda: read_table(write(path, wrong)))
    assert_holds(follow(advice, lambda: read_table(write(path, right))), expected)


@table(
    "advice, wrong",
    [
        ("as in sheet_name='one'", {}),
        ("Set sheet_name to 'one'", {"sheet_name": "uno"}),
        ("Choose another with sheet_name=", {"sheet_name": "blank"}),
    ],
)
def test_a_choice_of_sheet(tmp_path, advice, wrong):
    with pd.ExcelWriter(path := tmp_path / "study.xlsx") as book:
        for name, content in {"one": TABLE, "two": {"c": [1, 2], "d": [3, 4]}, "blank": {}}.items():
            pd.DataFrame(content).to_excel(book, sheet_name=name, index=False)
    provoke(advice, lambda: read_table(path, **wrong))
    assert_holds(read_table(path, sheet_name="one"), TABLE)


def test_a_misnamed_file_is_renamed(tmp_path):
    pd.DataFrame(TABLE).to_parquet(path := tmp_path / "study.dta")
    provoke("Rename it to end in .parquet", lambda: read_table(path))
    assert_holds(read_table(path.rename(path.with_suffix(".parquet"))), TABLE)


def test_an_archive_is_unzipped_and_one_file_is_read(tmp_path):
    with zipfile.ZipFile(path := tmp_path / "study.zip", "w") as archive:
        archive.writestr("one.csv", TEXT)
        archive.writestr("two.csv", TEXT)
        archive.extractall(tmp_path)
    provoke("Unzip it and read one", lambda: read_table(path))
    provoke("Give the path of a data file", lambda: read_table(tmp_path))
    assert_holds(read_table(tmp_path / "one.csv"), TABLE)


@table(
    "advice, options, expected",
    [
        ("na_values={'a': [99]}", {"na_values": {"a": [99]}}, [1, 2, 3]),
        ("convert_categoricals=[...]", {"convert_categoricals": ["a"]}, ["1", "2", "3", "refused"]),
    ],
)
def test_a_column_with_one_label(tmp_path, advice, options, expected):
    path, labels = tmp_path / "study.dta", {"a": {99: "refused"}}
    pd.DataFrame({"a": [1, 2, 3, 99]}).to_stata(path, write_index=False, value_labels=labels)
    provoke(advice, lambda: read_table(path))
    assert follow(advice, lambda: read_table(path, **options)).a.dropna().tolist() == expected


def test_a_wild_date_is_made_missing(tmp_path):
    path = tmp_path / "study.dta"
    dates = pd.DataFrame({"day": pd.to_datetime(["1960-01-02", "1960-01-03"])})
    dates.to_stata(path, write_index=False, convert_dates={"day": "td"})
    two, wild = (pd.Series([each]).to_numpy().tobytes() for each in (2.0, 1e12))
    write(path, path.read_bytes().replace(two, wild))
    provoke("na_values={'day': [1000000000000.0]}", lambda: read_table(path))
    found = read_table(path, na_values={"day": [1000000000000.0]}).day
    assert found[0] == dates.day[0] and pd.isna(found[1])


def test_a_catalogue_of_other_data_is_left_out():
    path, advice = FIXTURES / "study.sas7bdat", "or leave it out"
    provoke(advice, lambda: read_table(path, catalog_file=FIXTURES / "formats.sas7bcat"))
    assert read_table(path).age.sum() == pytest.approx(fixed_study().age.sum())


@table(
    "advice, cell, content",
    [
        ("Delete the rows and columns beyond the table", "XFD1048576", " "),
        ("Open the file in a spreadsheet program and save it", "B4", "=2*3"),
    ],
)
def test_a_sheet_is_mended(tmp_path, advice, cell, content):
    pd.DataFrame(TABLE).to_excel(path := tmp_path / "study.xlsx", index=False)
    book = openpyxl.load_workbook(path)
    book.active[cell] = content
    book.save(path)
    provoke(advice, lambda: read_table(path))
    # A spreadsheet program stores each formula's result beside it, as XlsxWriter does here.
    with pd.ExcelWriter(path, engine="xlsxwriter") as book:
        pd.DataFrame(TABLE).to_excel(book, index=False)
        book.sheets["Sheet1"].write_formula("B4", "=2*3", value=6)
    assert_holds(read_table(path), TABLE)


def test_another_zipped_format_is_saved_as_xlsx(tmp_path):
    with zipfile.ZipFile(path := tmp_path / "study.xlsx", "w") as archive:
        archive.writestr("[Content_Types].xml", "<Types/>")
        archive.writestr(
            "_rels/.rels",
            '<Relationships><Relationship Id="a" Type="/officeDocument" '
            'Target="word/document.xml"/></Relationships>',
        )
        archive.writestr("word/document.xml", "<document/>")
    provoke("Save the table as xlsx", lambda: read_table(path))
    pd.DataFrame(TABLE).to_excel(path, index=False)
    assert_holds(read_table(path), TABLE)


def test_a_file_is_found_and_copied_again(tmp_path):
    path = tmp_path / "study.parquet"
    provoke("Give the path of a file on this computer", lambda: read_table(path))
    provoke(
        "damaged or misnamed. Save or copy it again", lambda: read_table(write(path, b"\0" * 9))
    )
    pd.DataFrame(TABLE).to_parquet(path)
    assert_holds(read_table(path), TABLE)


def test_an_spss_file_is_given_its_encoding(tmp_path):
    pyreadstat.write_sav(pd.DataFrame({"a": ["Zurich"]}), path := tmp_path / "study.sav")
    write(path, path.read_bytes().replace(b"Zurich", "Zürich".encode("cp1252")))
    provoke("give its encoding=", lambda: read_table(path))
    assert_holds(read_table(path, encoding="cp1252"), {"a": ["Zürich"]})


def test_an_r_object_is_saved_as_a_data_frame(tmp_path):
    rdata.write_rds(path := tmp_path / "study.rds", pd.DataFrame(TABLE).to_numpy())
    provoke("save as.data.frame() of the data", lambda: read_table(path))
    rdata.write_rds(path, pd.DataFrame(TABLE))
    assert_holds(read_table(path), TABLE)
