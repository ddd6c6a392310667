"""Results as CSV, JSON and workbooks."""

import csv
import datetime
import io
import json
import math
import re
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from ql_cms.errors import CmsError, import_extra
from ql_cms.io.disk import FilePath, write_atomic
from ql_cms.runs.results import Results
from ql_cms.table import Table

FORMATS = ("csv", "json", "xlsx")
# A workbook cannot scale by 10,000, so a rate in bp is a percentage with the digits to show it.
_NUMBER_FORMATS = {
    "money": "#,##0.00",
    "percent": "0.0000%",
    "bp": "0.00000%",
    "factor": "0.000000",
}
# Also after a delimiter that a spreadsheet in another locale would split the cell at.
_FORMULA_START = re.compile(r"(^|[;\t\r\n])(?=[\s\"]*[=+\-@])")
_NOT_IN_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")


def write_results(path: FilePath, results: Results | Table) -> None:
    """Write a run's results, or any table, as .csv, .json or .xlsx: whole or not at all.

    A CSV file holds the last table alone, without its notes. Rates are decimals.
    """
    form = Path(path).suffix.lower().lstrip(".")
    if form not in FORMATS:
        raise CmsError(f"{path}: the name must end in .csv, .json or .xlsx")
    write_atomic(path, render(results, form))


def render(results: Results | Table, form: str) -> bytes:
    if isinstance(results, Table):
        results = Results({"table": results}, {})
    summary = {**results.facts, **results.summary, "notes": results.input_notes}
    if form == "xlsx":
        return render_xlsx(summary, results.tables)
    if form == "json":
        return render_json(summary, results.tables).encode()
    return render_csv(list(results.tables.values())[-1]).encode()


def _plain(value: Any) -> Any:
    """Python's own types throughout, with None for what is not finite."""
    if isinstance(value, np.generic | np.ndarray):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _rows(table: Table) -> list[list[Any]]:
    return [list(table.columns), *(list(_plain(row).values()) for row in table.records())]


def _notes(summary: Mapping[str, Any], tables: Mapping[str, Table]) -> list[str]:
    of_tables = (note for table in tables.values() for note in table.notes)
    return list(dict.fromkeys([*summary.get("notes", ()), *of_tables]))


def render_csv(table: Table) -> str:
    """Decimals in full. Text that a spreadsheet would run as a formula follows an apostrophe."""
    out = io.StringIO()
    csv.writer(out, lineterminator="\n").writerows(map(_csv_cell, row) for row in _rows(table))
    return out.getvalue()


def _csv_cell(cell: Any) -> Any:
    if not isinstance(cell, str):
        return cell
    # The writer would not quote a lone carriage return, which then ends the row.
    return _FORMULA_START.sub(r"\1'", re.sub(r"\r\n?", "\n", cell))


def render_json(summary: Mapping[str, Any], tables: Mapping[str, Table]) -> str:
    """The summary's keys, each table as a list of records, and all the notes."""
    records = {name: table.records() for name, table in tables.items()}
    document = _plain({**summary, **records, "notes": _notes(summary, tables)})
    return json.dumps(document, indent=2, default=datetime.date.isoformat) + "\n"


def render_xlsx(summary: Mapping[str, Any], tables: Mapping[str, Table]) -> bytes:
    """A sheet for each table, then one with the summary and the notes."""
    book = import_extra("openpyxl", "xlsx").Workbook()
    book.remove(book.active)
    for name, table in tables.items():
        sheet = book.create_sheet(re.sub(r"[][\\/*?:]", "_", name)[:31])
        styles = [table.styles.get(column, "") for column in table.columns]
        _fill(sheet, _rows(table), [_NUMBER_FORMATS.get(style, "General") for style in styles])
        sheet.freeze_panes = "A2"
    facts = [[key, value] for key, value in _plain(summary).items() if key != "notes"]
    notes = [["note", note] for note in _notes(summary, tables)]
    _fill(book.create_sheet("summary"), facts + notes, ["General", "General"])
    out = io.BytesIO()
    book.save(out)
    return out.getvalue()


def _fill(sheet: Any, rows: Iterable[list[Any]], formats: list[str]) -> None:
    for number, row in enumerate(rows, 1):
        for place, (value, number_format) in enumerate(zip(row, formats, strict=True), 1):
            cell = sheet.cell(number, place)
            if isinstance(value, str | list | dict):
                cell.value = _NOT_IN_XML.sub("\ufffd", str(value))
                cell.data_type = "s"  # openpyxl would take "=1+1" for a formula
            else:
                cell.value = value
                if isinstance(value, float):
                    cell.number_format = number_format
            # Too narrow a column shows numbers as ####.
            column = sheet.column_dimensions[cell.column_letter]
            width = 18 if isinstance(value, float) else min(len(str(value)) + 2, 60)
            column.width = max(column.width, width)
