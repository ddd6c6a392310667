"""Results as a workbook, with each number in the format and unit of its kind."""

import datetime
import io
import re
from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING

from ql_cms.errors import CmsError, import_extra
from ql_cms.io.models.grid import StoredGrid
from ql_cms.reports.plain import all_notes, plain, rows_of
from ql_cms.runs.results import FIGURES, Figure
from ql_cms.table import Table

if TYPE_CHECKING:
    from openpyxl.worksheet.worksheet import Worksheet

# No number format multiplies by 10,000, so basis points are stored as such, under "(bp)".
_NUMBER_FORMATS = {
    "money": "#,##0.00",
    "percent": "0.0000%",
    "bp": '#,##0.000" bp"',
    "factor": "0.000000",
    "": "0.0#######",
}
_NOT_IN_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")
_NUMBER_WIDTH, _WIDEST = 18, 60  # too narrow a column shows numbers as ####
_MOST_ROWS = 1_048_576  # Excel's limit


def render_xlsx(summary: Mapping[str, object], tables: Mapping[str, Table]) -> bytes:
    """A sheet for each table, then one with the summary, each parameter and the notes."""
    openpyxl = import_extra("openpyxl", "xlsx")
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, table in tables.items():
        if len(table) >= _MOST_ROWS:
            raise CmsError(f"{name} has more rows than a worksheet holds; write it as CSV")
        sheet = book.create_sheet(re.sub(r"[][\\/*?:]", "_", name)[:31])
        styles = [table.styles.get(column, "") for column in table.columns]
        headings, *rows = rows_of(table)
        headings = [_labelled(str(h), style) for h, style in zip(headings, styles, strict=True)]
        _fill(sheet, [(row, styles) for row in (headings, *rows)])
        for cell in sheet[1]:
            cell.font = openpyxl.styles.Font(bold=True)
        sheet.freeze_panes = "B2"
    _fill(book.create_sheet("summary"), list(_summary_rows(summary, tables)))
    out = io.BytesIO()
    book.save(out)
    return out.getvalue()


def _labelled(name: str, style: str) -> str:
    return f"{name} (bp)" if style == "bp" else name


def _summary_rows(
    summary: Mapping[str, object], tables: Mapping[str, Table]
) -> Iterator[tuple[Sequence[object], Sequence[str]]]:
    for key, value in summary.items():
        if isinstance(value, Mapping):
            for name, item in value.items():
                nodes = item.by_node() if isinstance(item, StoredGrid) else {"": item}
                for node, number in nodes.items():
                    yield [f"{name}/{node}".rstrip("/"), plain(number)], ["", ""]
        elif key != "notes" and value is not None:
            _, style, per = FIGURES.get(key, Figure(key))
            yield [_labelled(key, style), plain(value), per or None], ["", style, ""]
    yield from ((["note", note], ["", ""]) for note in all_notes(summary, tables))


def _fill(sheet: "Worksheet", rows: Sequence[tuple[Sequence[object], Sequence[str]]]) -> None:
    widths: dict[int, int] = {}
    for number, (row, styles) in enumerate(rows, 1):
        for place, (value, style) in enumerate(zip(row, styles, strict=True), 1):
            if value is None:
                continue
            cell = sheet.cell(number, place)
            if isinstance(value, float):
                cell.value = value * 1e4 if style == "bp" else value
                cell.number_format = _NUMBER_FORMATS[style]
            elif isinstance(value, int | datetime.date):
                cell.value = value
            else:
                cell.value = _NOT_IN_XML.sub("\ufffd", str(value))
                cell.data_type = "s"  # openpyxl would take "=1+1" for a formula
            width = _NUMBER_WIDTH if isinstance(value, float) else len(str(value)) + 3
            widths[place] = max(widths.get(place, 0), min(width, _WIDEST))
    for place, width in widths.items():
        sheet.column_dimensions[sheet.cell(1, place).column_letter].width = width
