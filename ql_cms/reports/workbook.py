"""Results as a workbook, with each number in the format and unit of its kind."""

import datetime
import io
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cache, partial
from typing import TYPE_CHECKING

from ql_cms.errors import CmsError, import_extra
from ql_cms.io.models.grid import StoredGrid
from ql_cms.reports.plain import all_notes, plain, rows_of
from ql_cms.runs.results import FIGURES, Figure
from ql_cms.table import Table

if TYPE_CHECKING:
    from openpyxl.cell import Cell
    from openpyxl.worksheet._write_only import WriteOnlyWorksheet

_Row = tuple[Sequence[object], Sequence[str]]  # cells, and their styles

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
    for name, table in tables.items():
        if len(table) >= _MOST_ROWS:
            raise CmsError(f"{name} has more rows than a worksheet holds; write it as CSV")
    book = openpyxl.Workbook(write_only=True)  # which holds no cell in memory
    for name, table in tables.items():
        sheet = book.create_sheet(re.sub(r"[][\\/*?:]", "_", name)[:31])
        sheet.freeze_panes = "B2"
        _fill(sheet, partial(_table_rows, table), headed=True)
    _fill(book.create_sheet("summary"), partial(_summary_rows, summary, tables), headed=False)
    out = io.BytesIO()
    book.save(out)
    return out.getvalue()


def _labelled(name: str, style: str) -> str:
    return f"{name} (bp)" if style == "bp" else name


def _table_rows(table: Table) -> Iterator[_Row]:
    styles, rows = [table.styles.get(column, "") for column in table.columns], rows_of(table)
    yield [_labelled(str(h), style) for h, style in zip(next(rows), styles, strict=True)], styles
    yield from ((row, styles) for row in rows)


def _summary_rows(summary: Mapping[str, object], tables: Mapping[str, Table]) -> Iterator[_Row]:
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


def _fill(sheet: "WriteOnlyWorksheet", rows: Callable[[], Iterator[_Row]], headed: bool) -> None:
    """The rows are read twice, as a sheet's widths are written before its cells."""
    from openpyxl.cell import WriteOnlyCell
    from openpyxl.styles import Font
    from openpyxl.utils import get_column_letter

    widths: dict[int, int] = {}
    for row, _ in rows():
        for place, value in enumerate(row, 1):
            if value is not None:
                width = _NUMBER_WIDTH if isinstance(value, float) else len(str(value)) + 3
                widths[place] = max(widths.get(place, 0), width)
    for place, width in widths.items():
        sheet.column_dimensions[get_column_letter(place)].width = min(width, _WIDEST)

    @cache  # giving a cell its format takes longer than writing it
    def blank(place: int, kind: str, style: str, bold: bool) -> "Cell":
        cell = WriteOnlyCell(sheet)
        if kind == "float":
            cell.number_format = _NUMBER_FORMATS[style]
        if bold:
            cell.font = Font(bold=True)
        return cell

    for number, (row, styles) in enumerate(rows()):
        bold = headed and not number
        sheet.append(
            _filled(blank(place, type(value).__name__, style, bold), value, style)
            for place, (value, style) in enumerate(zip(row, styles, strict=True))
        )


def _filled(cell: "Cell", value: object, style: str) -> "Cell | None":
    if value is None:
        return None
    if isinstance(value, float):
        cell.value = value * 1e4 if style == "bp" else value
    elif isinstance(value, int | datetime.date):
        cell.value = value
    else:
        cell.value = _NOT_IN_XML.sub("\ufffd", str(value))
        cell.data_type = "s"  # openpyxl would take "=1+1" for a formula
    return cell
