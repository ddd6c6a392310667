"""The one reader: from a file and its declared columns to checked rows, or to all its faults."""

import contextlib
import re
from collections import Counter
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from ql_cms.errors import CmsError
from ql_cms.io.disk import FilePath
from ql_cms.io.sheets import cells
from ql_cms.io.sheets.cells import BadCell, Kind, Locale
from ql_cms.io.sheets.reader import read_sheet
from ql_cms.io.sheets.sheet import Cell, Line, Sheet

FREE_TEXT = ("book", "comment", "counterparty", "description", "note", "remark")
MAX_FAULTS_SHOWN = 1000
_SPLIT_NUMBER = re.compile(r",-?\d{1,3},\d{3}(\.\d*)?,")  # 500,000 unquoted among commas

Values = dict[str, Any]
Faults = Iterator[tuple[str, str]]  # column and cause

# For each field of a Locale: its two settings in words, and how to settle it.
_READINGS = {
    "decimal_comma": ("a decimal point", "a decimal comma", "leave out the thousands separator"),
    "month_first": ("the day first", "the month first", "write it as YYYY-MM-DD"),
}


class Column(NamedTuple):
    """`kind` reads a cell. If it is a mapping, the row's cell in column `by` picks from it."""

    name: str
    kind: Kind | Mapping[str, Kind]
    required: bool = False
    by: str = ""


class Row(NamedTuple):
    """The filled cells of a line, by column."""

    origin: str
    values: Values


@dataclass(frozen=True)
class FileKind:
    """Columns, what makes two rows the same thing, and what must hold across a row's cells.

    Rows with one `key` are refused, unless they agree in all of `quoted`: then the first is kept.
    """

    columns: Sequence[Column]
    key: Callable[[Values], Hashable]
    check: Callable[[Values], Faults] = lambda values: iter(())
    quoted: Sequence[str] = ()
    may_be_empty: bool = False

    def header_score(self, header: Sequence[Cell]) -> int:
        names = {cells.squash(cell) for cell in header if isinstance(cell, str)}
        return sum(cells.squash(column.name) in names for column in self.columns)

    @property
    def expected(self) -> str:
        return "the columns " + ", ".join(c.name for c in self.columns if c.required)


def is_free_text(name: str) -> bool:
    return cells.squash(name).removesuffix("s") in FREE_TEXT


def read_rows(path: FilePath, kind: FileKind) -> list[Row]:
    return parse_rows(read_sheet(path, kind.header_score, kind.expected), kind)


def refuse(faults: Iterable[str]) -> None:
    """Raise one error for all the faults, if there are any."""
    lines = list(faults)
    if len(lines) > MAX_FAULTS_SHOWN:
        lines[MAX_FAULTS_SHOWN:] = [f"and {len(lines) - MAX_FAULTS_SHOWN:,} more"]
    if lines:
        raise CmsError("\n".join(lines))


def parse_rows(sheet: Sheet, kind: FileKind) -> list[Row]:
    places = _match_header(sheet, kind)
    faults = list(_misplaced_rows(sheet, places))
    misplaced = {number for number, _, _ in faults}
    lines = [line for line in _body(sheet) if line.number not in misplaced]
    filled = [(line.number, list(_filled_cells(line, places))) for line in lines]
    reader = _CellReader(sheet, Counter((k, c) for _, row in filled for _, k, c in row))

    rows: list[Row] = []
    first: dict[Hashable, tuple[int, Values]] = {}
    for number, row in filled:
        values, found = {}, []
        for name, cell_kind, cell in row:
            try:
                values[name] = reader.read(cell_kind, cell)
            except BadCell as error:
                found.append((name, str(error)))
        given = {name for name, _, _ in row}
        found += [
            (c.name, "is empty")
            for c in kind.columns
            if c.required and c.name not in given and (not c.by or c.by in values)
        ]
        if not found:
            found = list(kind.check(values))
            earlier, original = first.setdefault(kind.key(values), (number, values))
            if earlier == number:
                rows.append(Row(f"{sheet.name}, line {number}", values))
            else:
                found += _repeat_faults(kind, values, original, earlier)
        faults += [(number, f", column {name}", cause) for name, cause in found]
    faults.sort(key=lambda fault: fault[0])
    refuse(f"{sheet.name}, line {number}{column}: {cause}" for number, column, cause in faults)
    if not rows and not kind.may_be_empty:
        raise CmsError(f"{sheet.name}, line {sheet.header.number}: no rows below the header")
    return rows


def _repeat_faults(kind: FileKind, values: Values, original: Values, earlier: int) -> Faults:
    if not kind.quoted:
        name = kind.columns[0].name
        yield name, f"{cells.shown(values[name])} is a duplicate of line {earlier}"
    for name in kind.quoted:
        if values.get(name) != original.get(name):
            yield name, f"{values.get(name)} conflicts with {original.get(name)} on line {earlier}"


def _match_header(sheet: Sheet, kind: FileKind) -> dict[int, Column]:
    """The declared column at each position. Any other could be a term that we would drop."""
    known = {cells.squash(column.name): column for column in kind.columns}
    where = f"{sheet.name}, line {sheet.header.number}"
    places: dict[int, Column] = {}
    faults = []
    for place, cell in enumerate(sheet.header.cells):
        written = cells.text(cell, Locale())
        column = known.get(cells.squash(written))
        if column in places.values():
            faults.append(f"{where}, column {cells.shown(cell)}: appears twice")
        elif column:
            places[place] = column
        elif written and not is_free_text(written):
            hint = cells.suggestion(written, [*(c.name for c in kind.columns), "comment"])
            faults.append(f"{where}, column {cells.shown(cell)}: not a known column; {hint}")
    missing = [c.name for c in kind.columns if c.required and c not in places.values()]
    refuse(faults + [f"{where}, column {name}: is missing" for name in missing])
    return places


def _body(sheet: Sheet) -> Iterator[Line]:
    """The rows, less remarks and repeats of the header."""
    for line in sheet.rows:
        remark = str(line.cells[0]).startswith("#") and all(c == "" for c in line.cells[1:])
        if not remark and line.cells != sheet.header.cells:
            yield line


def _misplaced_rows(sheet: Sheet, places: dict[int, Column]) -> Iterator[tuple[int, str, str]]:
    """Rows whose cells cannot be trusted to lie under their headings."""
    for line in sheet.titles:
        readable = 0
        for _, kind, cell in _filled_cells(line, places):
            with contextlib.suppress(BadCell):
                cells.parse(kind, cell, Locale())
                readable += 1
        if readable > 2:
            yield line.number, "", "this looks like a row of data, but is above the header"
    header = sheet.header.cells
    named = {place for place, cell in enumerate(header) if cell != ""}
    body = list(_body(sheet))
    # Some programs end each row with a delimiter. In only some rows, it is a stray one.
    widest = len(header) + all(
        len(row) == len(header) + 1 and not _SPLIT_NUMBER.search(",".join(map(str, row)))
        for _, row in body
    )
    for number, row in body:
        if sheet.delimiter and not max(named) < len(row) <= widest:
            hint = "; quote a number that holds a comma" * (
                sheet.delimiter == "," and len(row) > widest
            )
            yield number, "", f"the header has {len(header)} cells, but this row {len(row)}{hint}"
            continue
        for place, cell in enumerate(row):
            if cell != "" and place not in named:
                yield number, f", column {place + 1}", f"{cells.shown(cell)} has no heading"


def _filled_cells(line: Line, places: dict[int, Column]) -> Iterator[tuple[str, Kind, Cell]]:
    row = {
        places[place].name: (places[place], cell)
        for place, cell in enumerate(line.cells)
        if place in places and cell != ""
    }
    for name, (column, cell) in row.items():
        kind = column.kind
        if not isinstance(kind, Mapping):
            yield name, kind, cell
        elif column.by in row:
            chooser, choice = row[column.by]
            with contextlib.suppress(BadCell):  # The fault is reported for the other column.
                assert not isinstance(chooser.kind, Mapping)
                yield name, kind[cells.parse(chooser.kind, choice, Locale())], cell


class _CellReader:
    """Reads cells in the locale that the file as a whole gives evidence of.

    A cell that can be read in only one way is a vote. One that reads differently in two
    ways needs a vote from another, and cells that vote against the majority are refused.
    """

    def __init__(self, sheet: Sheet, counts: Counter[tuple[Kind, Cell]]) -> None:
        self._readings = {
            (kind, cell): _readings(kind, cell) for kind, cell in counts if isinstance(cell, str)
        }
        self._votes: Counter[tuple[str, bool]] = Counter()
        for key, (field, readings) in self._readings.items():
            if len(readings) == 1:
                self._votes[field, next(iter(readings))] += counts[key]
        self._commas_delimit = sheet.delimiter == ","

    def read(self, kind: Kind, cell: Cell) -> Any:
        if not isinstance(cell, str):
            return cells.parse(kind, cell, Locale())
        field, readings = self._readings[kind, cell]
        if not readings:
            # Report it in the locale in which it is at least a number.
            return kind(cell, Locale(decimal_comma=cell.rfind(",") > cell.rfind(".")))
        if len(readings) == 2 and readings[False] == readings[True]:
            return readings[False]
        against, in_favour = self._votes[field, False], self._votes[field, True]
        false, true, remedy = _READINGS[field]
        plain = field == "decimal_comma" and self._commas_delimit and "," not in cell
        if not (against or in_favour or plain):
            raise BadCell(
                f"{cells.shown(cell)} is ambiguous: nothing in the file says whether it has "
                f"{false} or {true}; {remedy}"
            )
        if (setting := in_favour > against) not in readings:
            this, others = (false, true) if setting else (true, false)
            raise BadCell(f"{cells.shown(cell)} has {this}, but other cells have {others}")
        return readings[setting]


def _readings(kind: Kind, cell: str) -> tuple[str, dict[bool, Any]]:
    """The field of the locale that can matter to a cell, and its value under each setting."""
    field = "month_first" if re.match(r"\d+[-/] ?\d+[-/]", cell) else "decimal_comma"
    readings = {}
    for setting in (False, True):
        with contextlib.suppress(BadCell):
            readings[setting] = kind(cell, Locale(**{field: setting}))
    return field, readings
