import csv
import datetime
import io
import json
import os

import numpy as np
import openpyxl
import pytest

from ql_cms.errors import CmsError
from ql_cms.io.disk import write_atomic
from ql_cms.reports.files import render_csv, render_json, render_xlsx
from ql_cms.table import Table

DAY = datetime.date(2025, 1, 15)
IDS = ["=1+1", "+x", "@x", "-x", "<b>", "#N/A"]
TABLE = Table(
    {"id": IDS, "npv": [-1.5, np.nan, np.inf, 0.1, 2.0, 3.0], "day": [DAY] * 6},
    {"npv": "money"},
    ["=heed"],
)
SUMMARY = {"as_of": DAY, "total": np.float64(3.6), "notes": ["first"]}


def test_csv_neutralises_text_and_leaves_numbers():
    rows = list(csv.reader(io.StringIO(render_csv(TABLE))))
    assert [row[0] for row in rows] == ["id", "'=1+1", "'+x", "'@x", "'-x", "<b>", "#N/A"]
    assert [row[1:] for row in rows[1:3]] == [["-1.5", "2025-01-15"], ["", "2025-01-15"]]
    assert render_csv(Table({"=a": [" =1", "x;=1", "x\r=1"]})) == "'=a\n' =1\nx;'=1\n\"x\n'=1\"\n"


def test_json_is_strict():
    document = json.loads(render_json(SUMMARY, {"trades": TABLE}), parse_constant=pytest.fail)
    assert (document["as_of"], document["total"]) == ("2025-01-15", 3.6)
    assert document["trades"][1] == {"id": "+x", "npv": None, "day": "2025-01-15"}
    assert document["notes"] == ["first", "=heed"]


def test_long_tables_are_written_whole_and_as_the_json_module_lays_them_out():
    long = Table({"id": ["a\nb"] * 10_001, "npv": np.arange(10_001.0)})
    tables, summary = {"none": Table({"id": []}), "long": long}, {"marks": {"beta": [0.5]}}
    expected = summary | {"none": [], "long": long.records(), "notes": []}
    assert render_json(summary, tables) == json.dumps(expected, indent=2) + "\n"


def test_a_workbook_keeps_text_numbers_dates_and_notes():
    tables = {"trades": TABLE, "a/b": Table({"id": ["bell\a"]})}
    book = openpyxl.load_workbook(io.BytesIO(render_xlsx(SUMMARY, tables)))
    assert book.sheetnames == ["trades", "a_b", "summary"]
    sheet = book["trades"]
    assert [(cell.value, cell.data_type) for cell in sheet["A"][1:]] == [(i, "s") for i in IDS]
    assert (sheet["B2"].value, sheet["B2"].number_format, sheet["B3"].value) == (
        -1.5,
        "#,##0.00",
        None,
    )
    assert sheet["C2"].value.date() == DAY
    assert list(book["summary"].values)[1:] == [
        ("total", 3.6),
        ("note", "first"),
        ("note", "=heed"),
    ]


def test_a_file_is_written_whole_or_not_at_all(tmp_path, monkeypatch):
    path = tmp_path / "out.csv"
    write_atomic(path, b"old")

    def full(descriptor):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(CmsError, match=r"out\.csv: cannot be written: No space"):
        write_atomic(path, b"new")
    assert [(file.name, file.read_bytes()) for file in tmp_path.iterdir()] == [("out.csv", b"old")]


@pytest.mark.parametrize("name", [".", "absent/out.csv"])
def test_a_bad_destination_is_refused(tmp_path, name):
    with pytest.raises(CmsError, match="cannot be written"):
        write_atomic(tmp_path / name, b"")
