"""What is special to Excel, Stata, SPSS, SAS, R and Parquet files."""

import datetime
import decimal
import re
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pyreadstat
import pytest
from study_files import FIXTURES, save

from odtrformula.errors import OdtrError, OdtrWarning
from odtrformula.io import read_table

ARM = pd.Categorical(["High", "Low", "None", "High"], ["None", "Low", "High"])


def assert_holds(found, index=None, **columns):
    pd.testing.assert_frame_equal(found, pd.DataFrame(columns, index=index), check_exact=True)


def times(*texts):
    return np.array(texts, dtype="datetime64[us]")


@pytest.mark.parametrize("path", sorted(FIXTURES.glob("kinds*")), ids=lambda path: path.name)
def test_numbers_dates_and_text(path):
    assert_holds(
        read_table(path),
        id=[1, 2, 3, 4],
        dose=[0, 0.1, np.nan, -1 / 3],
        day=times("1959-12-31", "2024-02-29", "NaT", "1970-01-01"),
        time=times("2024-02-29 13:45:10", "NaT", "1960-01-01", "2001-09-09 01:46:40"),
        code=["007", "é", np.nan, "None"],
    )


@pytest.mark.parametrize("path", sorted(FIXTURES.glob("labels*")), ids=lambda path: path.name)
def test_labels_and_special_missing_values(path):
    died = pd.Categorical(["No", "Yes", None, "No"], ["No", "Yes"])
    age = [31, np.nan, 45, np.nan]
    assert_holds(read_table(path), arm=ARM, died=died, age=age)
    codes = [0, 1, np.nan, 0]
    assert_holds(
        read_table(path, convert_categoricals=False), arm=[2, 1, 0, 2], died=codes, age=age
    )
    assert_holds(read_table(path, convert_categoricals=["arm"]), arm=ARM, died=codes, age=age)


@pytest.mark.parametrize("name", ["special.xpt", "special.sas7bdat"])
def test_sas_special_missing_values(name):
    assert_holds(read_table(FIXTURES / name), age=[31, np.nan, 45, np.nan])


def test_sas_catalogue():
    path = FIXTURES / "formatted.sas7bdat"
    catalog = FIXTURES / "formats.sas7bcat"
    assert_holds(read_table(path, catalog_file=catalog), arm=ARM, age=[31, 52, 45, 60])
    with pytest.raises(OdtrError, match="No column uses"):
        read_table(FIXTURES / "study.sas7bdat", catalog_file=catalog)
    with pytest.raises(OdtrError, match=r"catalog_file, 'study.csv', failed"):
        read_table(path, catalog_file=FIXTURES / "study.csv")


@pytest.fixture(params=["dta", "sav"])
def labelled(request, tmp_path):
    def write(values, labels):
        path = tmp_path / f"study.{request.param}"
        writer = getattr(pyreadstat, f"write_{request.param}")
        writer(pd.DataFrame({"x": values}), path, variable_value_labels={"x": labels})
        return path

    return write


def test_a_partly_labelled_column_stays_numeric_and_warns(labelled):
    path = labelled([31, 99, 45], {99: "Refused"})
    with pytest.warns(OdtrWarning, match=r"99 = Refused.*na_values=\{'x': \[99\]\}") as caught:
        assert_holds(read_table(path), x=[31, 99, 45])
    assert caught[0].filename == __file__
    for missing in ({"x": [99]}, "Refused"):
        assert_holds(read_table(path, na_values=missing), x=[31, np.nan, 45])
    levels = pd.Categorical(["31", "Refused", "45"], ["31", "45", "Refused"])
    assert_holds(read_table(path, convert_categoricals=True), x=levels)


def test_a_label_shared_by_two_codes_does_not_merge_them(labelled):
    found = read_table(labelled([1, 2, 3], {1: "Drug", 2: "Drug ", 3: "NA"}))
    assert list(found["x"]) == ["Drug (1)", "Drug (2)", "NA"]


def test_labels_on_text_codes(tmp_path):
    path, frame = tmp_path / "a.sav", pd.DataFrame({"sex": ["m", "f", "x"]})
    labels = {"sex": {"f": "Female", "m": "Male"}}
    pyreadstat.write_sav(frame, path, variable_value_labels=labels, missing_ranges={"sex": ["x"]})
    assert_holds(read_table(path), sex=pd.Categorical(["Male", "Female", None]))


def test_single_precision_reads_as_it_was_typed(tmp_path):
    frame = pd.DataFrame({"x": np.float32([0.1, 25.3, 123456792]), "n": np.int8([100, 2, 3])})
    found = read_table(save(frame, tmp_path, "stata_118"))
    assert_holds(found, x=[0.1, 25.3, 123456792], n=[100, 2, 3])


def test_an_old_stata_file_in_another_code_page(tmp_path):
    frame = pd.DataFrame({"town": ["Łódź".encode("cp1250").decode("latin-1")]})
    path = save(frame, tmp_path, "stata_114")
    with pytest.raises(OdtrError, match="'Łódź' with encoding='cp1250'"):
        read_table(path)
    assert_holds(read_table(path, encoding="cp1250"), town=["Łódź"])


def test_transport_file_ending_in_blank_text(tmp_path):
    frame = pd.DataFrame({"x": np.arange(10), "note": ["sixteen letters."] + [np.nan] * 9})
    for form in ("xpt_v5", "xpt_v8"):
        assert_holds(read_table(save(frame, tmp_path, form)), **frame)


def test_transport_file_with_two_data_sets(tmp_path):
    path = tmp_path / "both.xpt"
    library_header = 240
    second = (FIXTURES / "special.xpt").read_bytes()[library_header:]
    path.write_bytes((FIXTURES / "study.xpt").read_bytes() + second)
    with pytest.raises(OdtrError, match="2 data sets: 'study', 'special'"):
        read_table(path)
    assert read_table(path, sheet_name="study").shape == (80, 5)
    assert_holds(read_table(path, sheet_name=1), age=[31, np.nan, 45, np.nan])


def test_r_column_types():
    assert_holds(
        read_table(FIXTURES / "workspace.RData", sheet_name="trial"),
        grade=pd.Categorical(["low", "high", None], ["low", "high"], ordered=True),
        seen=pd.array([True, None, False]),
        visits=[1, np.nan, 3],
        ward=["10", np.nan, "30"],
        town=["Genève", "NA", np.nan],
        scaled=[-1, 0, 1],
        local=times(*["2024-07-01 09:00"] * 3),
    )


def test_r_objects():
    workspace = FIXTURES / "workspace.RData"
    assert_holds(read_table(FIXTURES / "one_frame.rda"), [3, 7], age=[56, 40], arm=["Drug"] * 2)
    with pytest.raises(OdtrError, match=r"no data frame 'fit'. Set sheet_name to 'trial'"):
        read_table(workspace, sheet_name="fit")
    with pytest.warns(OdtrWarning, match="Left out 'basis', 'notes'"):
        assert_holds(read_table(workspace, sheet_name="nested"), x=[1, 2])
    with pytest.raises(OdtrError, match="all named 'x'"):
        read_table(workspace, sheet_name="twice")
    assert_holds(read_table(workspace, sheet_name="twice", names=["a", "b"]), a=[1, 2], b=[3, 4])
    with pytest.raises(OdtrError, match="no data frame"):
        read_table(FIXTURES / "vector.rds")
    with pytest.raises(OdtrError, match="saveRDS"):
        read_table(FIXTURES / "promise.RData")


def test_parquet_types_and_index(tmp_path):
    frame = pd.DataFrame(
        {
            "arm": pd.Categorical(["b ", "b", "a"], ["b", "b ", "unused", "a"]),
            "cost": [decimal.Decimal("1.10"), None, decimal.Decimal(2)],
            "day": [datetime.date(2024, 2, 29), None, datetime.date(9999, 12, 31)],
            "key": pd.array([2**53 + 1, None, 1]),
        },
        index=pd.Index([5, 6, 7], name="id"),
    )
    frame.to_parquet(tmp_path / "a.parquet")
    assert_holds(
        read_table(tmp_path / "a.parquet"),
        id=[5, 6, 7],
        arm=pd.Categorical(["b", "b", "a"], ["b", "a"]),
        cost=[1.1, np.nan, 2],
        day=times("2024-02-29", "NaT", "9999-12-31"),
        key=frame["key"].array,
    )


@pytest.fixture
def book():
    book = openpyxl.Workbook()
    for row in [["site", "dose"], ["a", 1.234], [None, 2], ["b", 3]]:
        book.active.append(row)
    return book


def read_book(book, folder, **arguments):
    book.save(folder / "a.xlsx")
    return read_table(folder / "a.xlsx", **arguments)


def test_excel_cells(book, tmp_path):
    book.active.merge_cells("A2:A3")
    columns = {
        "C": ["day", datetime.date(2024, 2, 29), None, datetime.datetime(2024, 3, 1, 8)],
        "D": ["seen", True, False, True],
        "E": ["typed", 1.234, "2,5", "#DIV/0!"],
        "F": ["lab", 7, "<5", 0.5],
    }
    for letter, cells in columns.items():
        for row, cell in enumerate(cells, 1):
            book.active[f"{letter}{row}"] = cell
    assert_holds(
        read_book(book, tmp_path),
        site=["a", "a", "b"],
        dose=[1.234, 2, 3],
        day=times("2024-02-29", "NaT", "2024-03-01 08:00"),
        seen=[True, False, True],
        typed=[1.234, 2.5, np.nan],
        lab=["7", "<5", "0.5"],
    )


def test_excel_hidden_sheets_are_read_only_on_request(book, tmp_path):
    hidden = book.create_sheet("Lists")
    hidden["A1"], hidden["A2"], hidden.sheet_state = "x", 1, "hidden"
    assert list(read_book(book, tmp_path)) == ["site", "dose"]
    assert_holds(read_book(book, tmp_path, sheet_name=1), x=[1])


@pytest.mark.parametrize(
    ("cell", "value", "message"),
    [
        ("B3", "=1+1", "B3 holds a formula that has never been calculated"),
        ("XFD1048576", 1, "1,048,576 rows and 16,384 columns"),
        ("A7", "Doses are in mg", "Row 7 .* footnote"),
    ],
)
def test_excel_refusals(book, tmp_path, cell, value, message):
    book.active[cell] = value
    with pytest.raises(OdtrError, match=message):
        read_book(book, tmp_path)


@pytest.mark.parametrize(("decimals", "either"), [("1,1", "1.150"), ("1.1", "1,150")])
@pytest.mark.parametrize("beside", ["B3", "C3"])
def test_typed_cells_need_not_share_a_decimal_mark(book, tmp_path, decimals, either, beside):
    book.active["C1"], book.active[beside], book.active["B4"] = "other", decimals, either
    with pytest.raises(OdtrError, match=rf"'{either}' \(column 'dose', row 4\).*decimal="):
        read_book(book, tmp_path)
    as_text = ["1.234", decimals, either]
    found = read_book(book, tmp_path, decimal=either[1])["dose"].tolist()
    assert found == (as_text if beside == "B3" else [1.234, 2, 1.15])


def test_a_stored_number_is_not_taken_for_the_same_text(book, tmp_path):
    book.active["B3"] = "1.234"
    assert read_book(book, tmp_path, decimal=",")["dose"].tolist() == [1.234, 1234, 3]


def test_merged_cells_in_a_table_away_from_the_corner(book, tmp_path):
    book.active.move_range("A1:B4", rows=3, cols=2)
    book.active.merge_cells("C5:C6")
    assert_holds(read_book(book, tmp_path), site=["a", "a", "b"], dose=[1.234, 2, 3])


def test_a_row_merged_whole_is_one_person(book, tmp_path):
    book.active.insert_rows(3)
    book.active.merge_cells("A2:A3")
    book.active.merge_cells("B2:B3")
    assert read_book(book, tmp_path)["dose"].tolist() == [1.234, 2, 3]


@pytest.mark.parametrize("folder", ["", "book/", "XL/"])
def test_a_workbook_whose_parts_are_elsewhere(book, tmp_path, folder):
    def move():
        with zipfile.ZipFile(tmp_path / "a.xlsx") as old, zipfile.ZipFile(path, "w") as new:
            for name in old.namelist():
                content = re.sub(rb'"(/?)xl/', rb'"\1' + folder.encode(), old.read(name))
                new.writestr(name.replace("xl/", folder), content)

    path, expected = tmp_path / "moved.xlsx", read_book(book, tmp_path)
    move()
    pd.testing.assert_frame_equal(read_table(path), expected)
    book.active["B3"] = "=1+1"
    book.save(tmp_path / "a.xlsx")
    move()
    with pytest.raises(OdtrError, match="never been calculated"):
        read_table(path)


def test_another_office_document(tmp_path):
    link = '<Relationship Type="a/officeDocument" Target="word/document.xml"/>'
    with zipfile.ZipFile(tmp_path / "a.docx", "w") as archive:
        archive.writestr("[Content_Types].xml", "<Types/>")
        archive.writestr("_rels/.rels", f"<Relationships>{link}</Relationships>")
        archive.writestr("word/document.xml", "<document/>")
    with pytest.raises(OdtrError, match="Word, PowerPoint"):
        read_table(tmp_path / "a.docx")


def test_the_stata_format_that_r_writes_by_default():
    found = read_table(FIXTURES / "foreign.dta")
    assert_holds(found, age=[31, 104, np.nan], arm=pd.Categorical(["b", "a", "b"]))


@pytest.mark.parametrize("dtype", ["float16", "float32", "Float32", "float32[pyarrow]"])
def test_short_floats_in_parquet_read_as_they_were_typed(tmp_path, dtype):
    frame = pd.DataFrame({"x": pd.Series([5.7, None, 0.1], dtype=dtype)})
    assert_holds(read_table(save(frame, tmp_path, "parquet")), x=[5.7, np.nan, 0.1])


def test_single_precision_with_gaps_in_stata(tmp_path):
    frame = pd.DataFrame({"x": np.float32([5.7, np.nan])})
    assert_holds(read_table(save(frame, tmp_path, "stata_114")), x=[5.7, np.nan])
