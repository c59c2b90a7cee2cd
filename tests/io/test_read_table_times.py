"""Dates and durations, which each binary format counts in its own way."""

import datetime
import re
from ast import literal_eval

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pyreadstat
import pytest
import xlwt
from openpyxl.utils.datetime import CALENDAR_MAC_1904
from study_files import FIXTURES

from odtrformula.errors import OdtrError, OdtrWarning
from odtrformula.io import read_table

HOURS = np.array([1, 30, 100.5, -1, -26, 0, np.nan])
DAY = 86_400


def write(folder, form, values, style):
    """Save one column, x, as stored numbers under a display format."""
    frame = pd.DataFrame({"id": np.arange(len(values)) + 1.0, "x": np.array(values, dtype=float)})
    path = folder / f"a.{form.rstrip('58')}"
    if form in ("sav", "dta"):
        getattr(pyreadstat, f"write_{form}")(frame, path, variable_format={"x": style})
    elif form in ("xpt5", "xpt8"):
        version = int(form[-1])
        pyreadstat.write_xport(
            frame, path, variable_format={"x": style}, file_format_version=version
        )
    elif form == "xls":
        book = xlwt.Workbook()
        sheet = book.add_sheet("Data")
        for place, name in enumerate(frame):
            sheet.write(0, place, name)
            shown = xlwt.easyxf(num_format_str=style if place else "General")
            for row, value in frame[name].dropna().items():
                sheet.write(row + 1, place, value, shown)
        book.save(path)
    else:
        book = openpyxl.Workbook()
        if form == "xlsm":
            book.epoch = CALENDAR_MAC_1904
        book.active.append(["id", "x"])
        for row, value in enumerate(values, 2):
            book.active.append([row, None if pd.isna(value) else value])
            book.active.cell(row, 2).number_format = style
        book.save(path)
    return path


def hours(column):
    assert column.dtype == "timedelta64[us]"
    return column / pd.Timedelta(hours=1)


def days(column):
    assert column.dtype == "datetime64[us]"
    return column.to_numpy().astype("datetime64[D]").astype(str).tolist()


def advised(message):
    return literal_eval(re.search(r"na_values=(\{.*\})", str(message))[1])


@pytest.mark.parametrize(
    ("form", "style", "in_an_hour"),
    [
        ("sav", "TIME8", 3600),
        ("sav", "DTIME11", 3600),
        ("sav", "MTIME8", 3600),
        ("xpt8", "TIME8.", 3600),
        ("xpt8", "HHMM5.", 3600),
        ("dta", "%tcHH:MM:SS", 3_600_000),
        ("xlsx", "[h]:mm:ss", 1 / 24),
        ("xlsx", "h:mm", 1 / 24),
        ("xlsm", "h:mm", 1 / 24),
        ("xls", "[h]:mm", 1 / 24),
    ],
)
def test_durations_keep_their_days_and_their_sign(tmp_path, form, style, in_an_hour):
    found = read_table(write(tmp_path, form, HOURS * in_an_hour, style))
    np.testing.assert_array_equal(hours(found["x"]), HOURS)


def test_durations_in_a_version_5_transport_file_are_seconds(tmp_path):
    found = read_table(write(tmp_path, "xpt5", HOURS * 3600, "TIME8."))
    np.testing.assert_array_equal(found["x"], HOURS * 3600)


def test_durations_from_r():
    found = read_table(FIXTURES / "times.rds", na_values=7e6)
    np.testing.assert_array_equal(found["wait"] / 3600, [1, 30, -26])
    assert found["stay"].tolist() == [1, 30, -26]
    assert days(found["first"]) == ["2024-02-29", "NaT", "NaT"]


def test_an_xls_clock_format_past_midnight(tmp_path):
    found = read_table(write(tmp_path, "xls", [0.5, 1, 1.25], "h:mm"))
    assert hours(found["x"]).tolist() == [12, 24, 30]


def test_times_of_day_and_durations_among_words_stay_text(tmp_path):
    found = read_table(write(tmp_path, "xlsx", [0.25, 0.5], "h:mm"))
    assert found["x"].tolist() == ["06:00:00", "12:00:00"]
    book = openpyxl.Workbook()
    for row in [["id", "x"], [1, datetime.timedelta(hours=30)], [2, "refused"]]:
        book.active.append(row)
    book.save(tmp_path / "a.xlsx")
    assert read_table(tmp_path / "a.xlsx")["x"].tolist() == ["30:00:00", "refused"]
    assert hours(read_table(tmp_path / "a.xlsx", na_values="refused")["x"])[0] == 30


@pytest.mark.parametrize(
    ("form", "style", "origin", "in_a_day"),
    [
        ("sav", "DATETIME20", "1582-10-14", DAY),
        ("sav", "EDATE10", "1582-10-14", DAY),
        ("xpt5", "DATE9.", "1960-01-01", 1),
        ("xpt8", "YYMMDD10.", "1960-01-01", 1),
        ("xpt8", "DATETIME20.", "1960-01-01", DAY),
        ("xpt8", "DTDATE9.", "1960-01-01", DAY),
        ("dta", "%td", "1960-01-01", 1),
        ("dta", "%tc", "1960-01-01", DAY * 1000),
    ],
)
def test_one_wild_date(tmp_path, form, style, origin, in_a_day):
    dates = ["2014-09-22", "20140-09-22", "NaT"]
    stored = (np.array(dates, "datetime64[D]") - np.datetime64(origin)) / np.timedelta64(1, "D")
    path = write(tmp_path, form, stored * in_a_day, style)
    with pytest.warns(OdtrWarning, match="'x' has a date outside .* row 2") as caught:
        assert days(read_table(path)["x"]) == dates
    assert caught[0].filename == __file__
    mended = ["2014-09-22", "NaT", "NaT"]
    assert days(read_table(path, na_values=advised(caught[0].message))["x"]) == mended

    path = write(tmp_path, form, [stored[0] * in_a_day, 1e30, np.nan], style)
    with pytest.raises(OdtrError, match=r"'y' has a date outside .* row 2") as refusal:
        read_table(path, names=["id", "y"])
    assert (
        days(read_table(path, names=["id", "y"], na_values=advised(refusal.value))["y"]) == mended
    )


def test_a_missing_code_does_not_remove_an_ordinary_date(tmp_path):
    found = read_table(write(tmp_path, "dta", [0, 99], "%td"), na_values=99)
    assert days(found["x"]) == ["1960-01-01", "1960-04-09"]


def test_a_wild_date_in_a_sas_data_set(tmp_path):
    # Nothing here writes this format, so change one day in a file that R wrote.
    content = (FIXTURES / "kinds.sas7bdat").read_bytes()
    day, wild = np.float64([23435, 7e6])
    assert content.count(day.tobytes()) == 1
    (tmp_path / "a.sas7bdat").write_bytes(content.replace(day.tobytes(), wild.tobytes()))
    with pytest.warns(OdtrWarning, match="'day' has a date outside"):
        assert days(read_table(tmp_path / "a.sas7bdat")["day"])[0] == "1959-12-31"


def test_wild_dates_in_r_and_parquet(tmp_path):
    with pytest.warns(OdtrWarning, match="'first' has a date outside .* row 3"):
        assert days(read_table(FIXTURES / "times.rds")["first"])[2] == "21135-05-09"
    pq.write_table(pa.table({"x": pa.array([0, 7_000_000, None], pa.date32())}), tmp_path / "a.pq")
    with pytest.warns(OdtrWarning, match="'x' has a date outside .* row 2"):
        assert days(read_table(tmp_path / "a.pq")["x"]) == ["1970-01-01", "21135-05-09", "NaT"]


def test_spark_timestamps_do_not_wrap(tmp_path):
    table = pa.table({"x": np.array(["9999-12-31", "2020-01-01"], "datetime64[us]")})
    pq.write_table(table, tmp_path / "a.pq", use_deprecated_int96_timestamps=True)
    assert days(read_table(tmp_path / "a.pq")["x"]) == ["9999-12-31", "2020-01-01"]


@pytest.mark.parametrize("style", ["%tw", "%tm", "%tq", "%th", "%ty", "%tdCCYY", "%tc"])
def test_stata_periods_agree_with_pandas(tmp_path, style):
    values = [1959, 2024, np.nan] if style == "%ty" else [-105, -1, 0, 51, 52, 779, np.nan]
    path = write(tmp_path, "dta", values, style)
    pd.testing.assert_series_equal(read_table(path)["x"], pd.read_stata(path)["x"].dt.as_unit("us"))


def test_a_stata_timestamp_shown_as_a_time_keeps_its_date(tmp_path):
    path = write(tmp_path, "dta", [23435 * DAY * 1000 + 1], "%tcHH:MM")
    assert read_table(path)["x"][0] == pd.Timestamp("2024-02-29 00:00:00.001")
    with pytest.warns(OdtrWarning, match="leap seconds"):
        assert read_table(write(tmp_path, "dta", [5], "%tC"))["x"][0] == 5
