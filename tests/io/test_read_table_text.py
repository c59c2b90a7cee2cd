"""Text files: cells, separators, code pages, and what surrounds the table."""

import numpy as np
import pandas as pd
import pytest

from odtrformula.errors import OdtrError, OdtrWarning
from odtrformula.io import read_table

ROWS = "a,31,1.5\nb,42,2.5\nc,53,0.5\nd,64,3.5\n"
TABLE = "id,age,dose\n" + ROWS
CLEAN = {"id": list("abcd"), "age": [31, 42, 53, 64], "dose": [1.5, 2.5, 0.5, 3.5]}


@pytest.fixture
def path(tmp_path):
    return tmp_path / "study.csv"


@pytest.fixture
def read(path):
    def columns(content, **arguments):
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        frame = read_table(path, **arguments)
        return frame.astype(object).where(frame.notna(), None).to_dict("list")

    return columns


@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        ("None|10|20", ["None", "10", "20"]),
        ("None|Drug|NA", ["None", "Drug", None]),
        ("null|present|-|Na", ["null", "present", "-", "Na"]),
        ("1|null|-|?|.a|n.a.|#DIV/0!", [1, None, None, None, None, None, None]),
        ("007|12|0", ["007", "12", "0"]),
        ("<5|7.5|12|", ["<5", "7.5", "12", None]),
        ("1_000|2|٣", ["1_000", "2", "٣"]),
        ("+1|\N{MINUS SIGN}2.5|.5|1e-3|-Inf", [1, -2.5, 0.5, 0.001, -np.inf]),
        ("1,234.5|1 234|1'234|12,34,567", [1234.5, 1234, 1234, 1234567]),
        ("1.234,5|0,5|1.234", [1234.5, 0.5, 1234]),
        ("<5|7,5|12", ["<5", "7,5", "12"]),
        ("TRUE|false|NA", [True, False, None]),
        ("T|F", ["T", "F"]),
        ("9007199254740993||9007199254740995", [9007199254740993, None, 9007199254740995]),
        ("123456789012345678901|1", ["123456789012345678901", "1"]),
        ("2024-02-29|", [pd.Timestamp("2024-02-29"), None]),
        ("2023-02-29|2023-03-01", ["2023-02-29", "2023-03-01"]),
        ("01/02/2024|03/04/2024", ["01/02/2024", "03/04/2024"]),
        ("13/02/2024|1/2/2024", [pd.Timestamp("2024-02-13"), pd.Timestamp("2024-02-01")]),
        ("2/13/2024 9:05|", [pd.Timestamp("2024-02-13 09:05"), None]),
        ("01.02.2024|", [pd.Timestamp("2024-02-01"), None]),
        ("01feb2024|2 Jan 2024", [pd.Timestamp("2024-02-01"), pd.Timestamp("2024-01-02")]),
        ("$1,250.50|($3)|-$4|2.5-|(0.5)|$ -", [1250.5, -3, -4, -2.5, -0.5, None]),
        ("$1|£2", ["$1", "£2"]),
        ("(1)|2-|3", ["(1)", "2-", "3"]),
        ("12%|5%", ["12%", "5%"]),
        ("\uff11\uff0e\uff15|2", [1.5, 2]),
        ("=1+1|__import__('os')", ["=1+1", "__import__('os')"]),
        ("e\N{COMBINING ACUTE ACCENT}|é", ["é", "é"]),
    ],
)
def test_cells(read, cells, expected):
    rows = "".join(f"{row}\t{cell}\n" for row, cell in enumerate(cells.split("|")))
    assert read("id\tx\n" + rows)["x"] == expected


def test_declared_missing_values(read):
    text = "region,x,y\nNA,-99.0,-99\nEU,1,refused\n,2,3\n"
    assert read(text, keep_default_na=False)["region"] == ["NA", "EU", None]
    assert read(text, na_values=[-99, "refused"])["y"] == [None, None, 3]
    by_column = read(text, na_values={"x": "-99"})
    assert (by_column["x"], by_column["y"]) == ([None, 1, 2], ["-99", "refused", "3"])


@pytest.mark.parametrize(
    ("text", "point", "comma"),
    [('id,x\n1,12\n2,"1,234"\n', 1234, 1.234), ("id;x\n1;12\n2;1.234\n", 1.234, 1234)],
)
def test_a_mark_that_could_be_either(read, text, point, comma):
    with pytest.raises(OdtrError, match=r"'1.234' \(column 'x', line 3\).*decimal="):
        read(text)
    assert read(text, decimal=".")["x"] == [12, point]
    assert read(text, decimal=",")["x"] == [12, comma]


def test_another_column_settles_the_mark(read):
    assert read("x;y\n1,234;0,5\n")["x"] == [1.234]
    assert read('x,y\n"1,234",0.5\n')["x"] == [1234]
    for against_the_separator in ("x;icd\n1,234;250.1\n", 'x,ticked\n1.234,"1,2"\n'):
        with pytest.raises(OdtrError, match="decimal="):
            read(against_the_separator)
    assert read("x;y\n<5;1\n7,5;2\n8;3\n")["x"] == ["<5", "7.5", "8"]


def test_both_marks_in_one_file(read):
    text = "icd;dose\n250.1;0,5\n401.9;1,5\n"
    with pytest.raises(OdtrError, match=r"'250.1'.*'0,5'.*decimal="):
        read(text)
    assert read(text, decimal=",") == {"icd": ["250.1", "401.9"], "dose": [0.5, 1.5]}


@pytest.mark.parametrize(
    ("word", "encoding"),
    [
        ("Łódź", "cp1250"),
        ("Genève", "cp1252"),
        ("да", "cp1251"),
        ("Zürich", "mac_roman"),
        ("España", "mac_roman"),
        ("café", "cp850"),
        ("東京", "cp932"),
        ("北京", "gbk"),
    ],
)
def test_a_code_page_in_doubt(read, word, encoding):
    content = f"id,town\n1,Leeds\n2,{word}\n".encode(encoding)
    with pytest.raises(OdtrError, match=r"Line 3 holds .* encoding='cp1252'"):
        read(content)
    assert read(content, encoding=encoding)["town"] == ["Leeds", word]


def test_one_stray_byte_is_located(read):
    with pytest.raises(OdtrError, match="mostly UTF-8, but line 3"):
        read("x\nété à\n".encode() + b"caf\xe9\n")


def test_stated_encodings(read):
    assert read("x\né\n".encode("utf-8-sig"), encoding="cp1252") == {"x": ["é"]}
    with pytest.raises(OdtrError, match="not valid utf-8"):
        read("x\né\n".encode("cp1252"), encoding="utf-8")


@pytest.mark.parametrize(
    "text",
    [
        "Trial, wave 2, site 3, final\n" + TABLE,
        "Trial, wave 2\n\n" + TABLE,
        "Trial,,\n2024,,\n,,\n" + TABLE,
        "Wave,2,\n" + TABLE,
        "# exported; do not edit\n" + TABLE,
        TABLE.replace("\n", ",\n"),
        "id,age,dose\n" + ROWS.replace("\n", ",\n"),
        "id,age,dose,,\n" + ROWS,
        TABLE.replace("c,", "id,age,dose\nc,"),
        TABLE.replace("a,", ' "a" , '),
        TABLE.replace(",", "   "),
        TABLE.rstrip() + "\r\n\x1a",
        "sep=:\n" + TABLE.replace(",", ":"),
        ",id,age,dose\n" + "".join(f"{n},{row}\n" for n, row in enumerate(ROWS.split())),
    ],
)
def test_surroundings(read, text):
    assert read(text) == CLEAN


def test_small_tables(read):
    assert read("x\n1\n2\n") == {"x": [1, 2]}
    assert read("x;y\n1,5;2,5\n") == {"x": [1.5], "y": [2.5]}
    assert read("dose, mg;y\n1,5;2\n2,5;3\n") == {"dose, mg": [1.5, 2.5], "y": [2, 3]}
    assert read("arm,site\nNone,a\nDrug,b\n") == {"arm": ["None", "Drug"], "site": ["a", "b"]}
    assert read('"age\n(years)",y\n1,\n') == {"age (years)": [1], "y": [None]}
    assert read("x,,z\n1,2,3\n4,5,6\n") == {"x": [1, 4], "Unnamed: 1": [2, 5], "z": [3, 6]}
    assert read("x,y\n1,2\nNA,NA\n") == {"x": [1, None], "y": [2, None]}


def test_row_names_that_say_something_become_the_index(path):
    path.write_text('"","x"\n"3",1\n"7",2\n')
    pd.testing.assert_frame_equal(read_table(path), pd.DataFrame({"x": [1, 2]}, index=[3, 7]))
    path.write_text('"x" "y"\n"p" 1 "a \\"b\\""\n"q" 2 "c"\n')
    expected = pd.DataFrame({"x": [1, 2], "y": ['a "b"', "c"]}, index=["p", "q"])
    pd.testing.assert_frame_equal(read_table(path), expected)


@pytest.mark.parametrize(
    ("text", "message", "arguments"),
    [
        (TABLE + "Total,190,8\n", "Line 6 .* totals. Give skipfooter=1", {"skipfooter": 1}),
        (TABLE + ",190,8.0\n", "totals", {"skipfooter": 1}),
        (TABLE + "All,190,\n\nSource: clinic,,\n", "Line 6 .*skipfooter=2", {"skipfooter": 2}),
        (TABLE + "(4 rows)\n", "footnote", {"skipfooter": 1}),
        ("id,age,dose\n,years,mg\n" + ROWS, r"Line 2 .*skiprows=\[1\]", {"skiprows": [1]}),
        ("id,age,dose\n,-,%\n" + ROWS, "second header", {"skiprows": [1]}),
        ("Trial\nid,age,dose\n,,mg\n" + ROWS, r"skiprows=\[2\]", {"skiprows": [2]}),
        (TABLE.replace("c,", "Subtotal,73,4\nc,"), r"adding \[3\]", {"skiprows": [3]}),
        (TABLE.replace("c,", "x,1,2,\nc,"), "Line 4 .* 4 fields", {"skiprows": [3]}),
        ("Trial,wave two,final\n" + TABLE, "second header. Give skiprows=1", {"skiprows": 1}),
        (ROWS, "Line 1 .* looks like data", {"names": list(CLEAN)}),
        ("id,x, x\n" + ROWS, "2, 3 are all named 'x'", {"names": list(CLEAN), "skiprows": 1}),
        (TABLE.replace("c,", "x,1,2,3\nc,"), "Line 4 .* 4 fields", {"skiprows": [3]}),
        (TABLE.replace("c,", '"x,1,2\nc,'), r"Line 4 .*skiprows=\[3\]", {"skiprows": [3]}),
    ],
)
def test_doubts_about_the_layout(read, text, message, arguments):
    with pytest.raises(OdtrError, match=message):
        read(text)
    assert read(text, **arguments) == CLEAN


def test_rows_that_only_look_odd_can_be_kept(read):
    assert read(TABLE + "Total,70,1\n", skipfooter=0)["id"][-1] == "Total"
    assert read("op,x\nTotal,1\nPartial,2\nTotal,3\n")["op"] == ["Total", "Partial", "Total"]
    assert read(TABLE + "e,,\n")["age"][-1] is None
    assert read("2019,2020\n1,2\n", skiprows=0) == {"2019": [1], "2020": [2]}


def test_short_rows(read):
    with pytest.raises(OdtrError, match=r"Line 6 .* 2 fields, but the header on line 1 has 3"):
        read(TABLE + "e,7")
    assert read(TABLE + "e,7", names=list(CLEAN), skiprows=1)["dose"][-1] is None
    with pytest.raises(OdtrError, match="Add skiprows=1"):
        read(TABLE, names=list(CLEAN))


def test_a_header_that_lacks_a_name_is_not_shifted(read):
    with pytest.raises(OdtrError, match="3 fields, but the header on line 1 has 2"):
        read("id,age\n" + ROWS)


def test_two_possible_separators(read):
    with pytest.raises(OdtrError, match="Give sep="):
        read("a;b,c\nd;e,f\n")
    assert read("a;b,c\nd;e,f\n", sep=";") == {"a": ["d"], "b,c": ["e,f"]}


def test_stray_quotes_that_swallow_rows(read):
    with pytest.warns(OdtrWarning, match="Lines 2 to 4"):
        read('x,y,note\n1,2,"\n3,4,a\n5,6,"\n7,8,b\n')


@pytest.mark.parametrize(
    "text",
    [
        "id;x\n1;1,25\n2;1.150\n3;0,9\n",
        "y;x\n1,5;1,25\n2;1.150\n3;0,9\n4;<0,1\n",
        'id,x\n1,1.25\n2,"1,150"\n3,0.9\n',
    ],
)
def test_thousands_among_decimals_are_asked_about(read, text):
    with pytest.raises(OdtrError, match=r"'1.150' \(column 'x', line 3\).*decimal="):
        read(text)
    assert float(read(text, decimal="," if ";" in text else ".")["x"][1]) == 1150


def table_of(cells, sep):
    return f"id{sep}x\n" + "".join(f'{row}{sep}"{cell}"\n' for row, cell in enumerate(cells))


@pytest.mark.parametrize("sep", [",", ";", "\t"])
def test_lists_of_codes_do_not_merge(read, sep):
    cells = ["1,2", "3", "2,10", "2,1"]
    with pytest.warns(OdtrWarning, match="lists of codes.*decimal=','") as caught:
        assert read(table_of(cells, sep))["x"] == cells
    assert caught[0].filename == __file__
    assert read(table_of(cells, sep), decimal=",")["x"] == [1.2, 3, 2.1, 2.1]


@pytest.mark.parametrize("sep", [",", "\t"])
def test_decimals_that_could_be_lists_of_codes(read, sep):
    cells = ["1,2", "3", "2,4"]
    with pytest.warns(OdtrWarning, match=r"decimal='\.' to keep them as lists"):
        assert read(table_of(cells, sep))["x"] == [1.2, 3, 2.4]
    assert read(table_of(cells, sep), decimal=".")["x"] == cells


@pytest.mark.filterwarnings("error")
def test_what_settles_a_list_of_codes(read):
    assert read(table_of(["1,2", "3", "1,2,4"], ";"))["x"] == ["1,2", "3", "1,2,4"]
    for no_list in ("-1,5", "1,05", "2,0", "3,3"):
        assert read(table_of(["1,2", no_list], ","))["x"][0] == 1.2


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("a.txt", "arm died\nDrug yes\nNone no\n"),
        ("a.csv", "arm sex died\nDrug F yes\nNone M no\n"),
        ("a.dat", '"arm" "sex"\n"Drug, low" "F"\n"None" "M"\n'),
        ("a.txt", "Pilot study of three arms\nSecond wave\nid x y\n1 2 3\n4 5 6\n"),
    ],
)
def test_spaces_that_may_separate_columns(tmp_path, name, text):
    (tmp_path / name).write_text(text)
    with pytest.raises(OdtrError, match="Give sep=' ' for several"):
        read_table(tmp_path / name)
    found = read_table(tmp_path / name, sep=" ")
    assert found.shape == (2, len(text.splitlines()[-1].split()))


def test_one_column_of_two_words(read):
    with pytest.warns(OdtrWarning, match="or sep=',' for one") as caught:
        assert read("full name\nA B\nC D\n") == {"full name": ["A B", "C D"]}
    assert caught[0].filename == __file__
    assert read("full name\nA B\nC D\n", sep=",") == {"full name": ["A B", "C D"]}
