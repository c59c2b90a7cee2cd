"""Memory in step with the data: large text files, long fields and stray cells."""

import csv
import tracemalloc

import numpy as np
import openpyxl
import pytest
import xlwt

from odtrformula.errors import OdtrError
from odtrformula.io import excel, read, read_table


def read_and_measure(path):
    tracemalloc.start()
    try:
        return read_table(path), tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize(
    ("rows", "columns", "cells"),
    [
        (4000, 50, [f"{tenths / 10}" for tenths in range(300, 700)]),
        (60_000, 3, ["10", "25", "7.5"]),
        (500, 400, ["AA", "AG", "GG"]),
        (10_000, 20, ["Drug", "Placebo", "Zürich", "yes"]),
    ],
    ids=["numbers", "narrow", "wide", "words"],
)
def test_a_text_file_takes_a_small_multiple_of_its_size(tmp_path, rows, columns, cells):
    body = np.random.default_rng(0).choice(cells, (rows, columns))
    lines = [[f"c{place}" for place in range(columns)], *body.tolist()]
    path = tmp_path / "a.csv"
    path.write_bytes("".join(",".join(line) + "\n" for line in lines).encode())
    frame, peak = read_and_measure(path)
    assert frame.shape == body.shape
    assert (frame["c1"] == body[:, 1].astype(frame["c1"].to_numpy().dtype)).all()
    assert peak < 12 * path.stat().st_size


def test_running_out_of_memory_is_explained(tmp_path, monkeypatch):
    def exhausted(path):
        raise MemoryError

    monkeypatch.setattr(read, "unpack", exhausted)
    with pytest.raises(OdtrError, match="not enough memory"):
        read_table(tmp_path / "a.csv")


@pytest.mark.parametrize("sep", [",", ";", "\t"])
@pytest.mark.parametrize(
    "note", ["x" * 140_000, "seen at home today\n" * 9000], ids=["one", "many"]
)
def test_a_long_field(tmp_path, sep, note):
    limit = csv.field_size_limit()
    (tmp_path / "a.txt").write_text(f'id{sep}note\n1{sep}"{note}"\n2{sep}ok\n')
    assert read_table(tmp_path / "a.txt")["note"].tolist() == [note.strip(), "ok"]
    assert csv.field_size_limit() == limit


def with_stray(path, row, column):
    cells = {(0, 0): "id", (0, 1): "arm", (1, 0): 1, (1, 1): "a", (2, 0): 2, (2, 1): "b"}
    if path.suffix == ".xls":
        book = xlwt.Workbook()
        write = book.add_sheet("Data").write
    else:
        book = openpyxl.Workbook()

        def write(row, column, value):
            book.active.cell(row + 1, column + 1, value)

    for place, value in (cells | {(row, column): " "}).items():
        write(*place, value)
    book.save(path)
    return path


@pytest.mark.parametrize(
    ("name", "row", "column"),
    [("a.xlsx", 50_000, 40), ("a.xlsx", 150, 16_383), ("a.xls", 9000, 255)],
)
def test_the_gap_before_a_stray_cell_is_not_kept(tmp_path, name, row, column):
    frame, peak = read_and_measure(with_stray(tmp_path / name, row, column))
    assert frame.to_dict("list") == {"id": [1, 2], "arm": ["a", "b"]}
    assert peak < 2 * row * column


@pytest.mark.parametrize(
    ("row", "column", "cell"), [(1_048_575, 94, "CQ1048576"), (4999, 16_383, "XFD5000")]
)
def test_a_cell_too_far_away_is_named(tmp_path, monkeypatch, row, column, cell):
    monkeypatch.setattr(excel, "_to_grid", lambda *_: pytest.fail("the sheet was loaded"))
    with pytest.raises(OdtrError, match=f"over the limit. It reaches to {cell},"):
        read_table(with_stray(tmp_path / "a.xlsx", row, column))


def test_the_advice_for_a_stray_cell_works(tmp_path):
    book = openpyxl.load_workbook(path := with_stray(tmp_path / "a.xlsx", 4999, 16_383))
    book.create_sheet("Other").append(["x"])
    book["Other"].append([1])
    book.save(path)
    assert read_table(path, sheet_name="Other").shape == (1, 1)
    book.active.delete_rows(5000)
    book.save(path)
    assert read_table(path, sheet_name=0).shape == (2, 2)
