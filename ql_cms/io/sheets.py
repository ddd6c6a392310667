"""From the bytes of a CSV file or workbook to a header and numbered rows of cells."""

import codecs
import csv
import datetime
import io
import itertools
import os
import re
import unicodedata
import warnings
import zipfile
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

from ql_cms.errors import CmsError, import_extra

MAX_BYTES = 20_000_000
MAX_UNZIPPED_BYTES = 100_000_000
MAX_ROWS = 200_000
MAX_COLUMNS = 200
_HEADER_WITHIN = 30  # filled rows
_DELIMITERS = ",;\t|"
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f\u2060\x1a"))
# Almost any bytes decode as Windows-1252, but Western text has no long runs of accented
# letters, as other code pages do, and none of the pairs by which UTF-8 writes them.
_NOT_WESTERN = re.compile(rb"[\x80-\x9f\xa1-\xff]{4}|\xc3[\x80-\xbf]|\xe2\x80")
# UTF-32 comes first because its little-endian mark begins with that of UTF-16.
_MARKS = (
    ((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE), "utf-32"),
    ((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE), "utf-16"),
    ((codecs.BOM_UTF8,), "utf-8-sig"),
)


class Percent(float):
    """A workbook's number shown with a % sign, so its author saw the unit."""


class Unreadable(NamedTuple):
    """A workbook's cell that holds no usable value."""

    cause: str


Cell = str | float | datetime.date | Unreadable
FilePath = str | os.PathLike[str]
HeaderScore = Callable[[Sequence[Cell]], int]


class Line(NamedTuple):
    number: int
    cells: list[Cell]


class Sheet(NamedTuple):
    """The filled rows around a header. A workbook has no delimiter."""

    name: str
    titles: list[Line]
    header: Line
    rows: list[Line]
    delimiter: str | None


def read_sheet(path: FilePath, score: HeaderScore, expected: str) -> Sheet:
    """The table in a file, whose header is the early row that `score` rates highest."""
    name, data = os.fspath(path), read_bytes(path)
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise CmsError(f"{name}: an .xls or password-protected workbook; save it as .xlsx or CSV")
    delimiter = None
    if data.startswith(b"PK\x03\x04"):
        lines = _table_of_workbook(name, data, score)
    else:
        text = decode(name, data)
        delimiter = max(_DELIMITERS, key=lambda d: _delimiter_score(name, text, d, score))
        lines = list(_text_lines(name, text, delimiter))
    if not lines:
        raise CmsError(f"{name}: the file is empty")
    best, at = _find_header(lines, score)
    if not best:
        raise CmsError(f"{name}, line {lines[0].number}: no header row; expected {expected}")
    return Sheet(name, lines[:at], lines[at], lines[at + 1 :], delimiter)


def read_bytes(path: FilePath) -> bytes:
    try:
        with open(path, "rb") as file:
            data = file.read(MAX_BYTES + 1)
    except (OSError, ValueError) as error:
        raise CmsError(f"{path}: cannot be read: {getattr(error, 'strerror', error)}") from error
    if len(data) > MAX_BYTES:
        raise CmsError(f"{path}: larger than the limit of {MAX_BYTES // 10**6} MB")
    return data


def decode(name: str, data: bytes) -> str:
    """Text in the encoding that its mark or its zero bytes show, else UTF-8 or Windows-1252."""
    encodings = [encoding for marks, encoding in _MARKS if data.startswith(marks)]
    if not encodings and 0 in data[:2]:
        encodings = ["utf-16-le" if data[0] else "utf-16-be"]
    for encoding in encodings[:1] or ["utf-8", "cp1252"]:
        try:
            text = data.decode(encoding)
        except UnicodeError:
            continue
        if "\0" in text:
            break
        if encoding == "cp1252" and (found := _NOT_WESTERN.search(data)):
            line = data.count(b"\n", 0, found.start()) + 1
            raise CmsError(
                f"{name}, line {line}: in an unknown or mixed encoding; save it as UTF-8"
            )
        return text
    raise CmsError(f"{name}: not text in UTF-8, UTF-16 or Windows-1252, nor an .xlsx workbook")


def _tidy(text: str) -> str:
    if text.isascii() and "\x1a" not in text:
        return text.strip()
    return unicodedata.normalize("NFC", text.translate(_INVISIBLE)).strip()


def _find_header(lines: Sequence[Line], score: HeaderScore) -> tuple[int, int]:
    scores = [score(line.cells) for line in lines[:_HEADER_WITHIN]] or [0]
    return max(scores), scores.index(max(scores))


def _delimiter_score(name: str, text: str, delimiter: str, score: HeaderScore) -> int:
    best = 0
    try:
        for line in itertools.islice(_text_lines(name, text, delimiter), _HEADER_WITHIN):
            best = max(best, score(line.cells))
    except CmsError:
        pass  # With the right delimiter, the full reading reports it.
    return best


def _text_lines(name: str, text: str, delimiter: str) -> Iterator[Line]:
    # An unclosed quote swallows the rest of the file in silence, but this last line with it.
    source = itertools.chain(io.StringIO(text, newline=None), ["\0"])
    reader = csv.reader(source, delimiter=delimiter, skipinitialspace=True)
    number, filled = 1, 0
    try:
        for row in reader:
            if row == ["\0"]:
                return
            if row and row[-1].endswith("\0"):
                raise CmsError(f"{name}, line {number}: a quotation mark is never closed")
            if any(row) and any(cells := [_tidy(cell) for cell in row]):
                filled += 1
                _check_size(name, number, filled, len(row))
                yield Line(number, list(cells))
            number = reader.line_num + 1
    except csv.Error as error:
        raise CmsError(f"{name}, line {number}: not readable as CSV: {error}") from error


def _check_size(name: str, number: int, rows: int, columns: int) -> None:
    if rows > MAX_ROWS:
        raise CmsError(f"{name}: more than the limit of {MAX_ROWS:,} rows")
    if columns > MAX_COLUMNS:
        raise CmsError(f"{name}, line {number}: more than the limit of {MAX_COLUMNS} columns")


def _table_of_workbook(name: str, data: bytes, score: HeaderScore) -> list[Line]:
    """The one visible worksheet that has a header."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # of styles and extensions that openpyxl drops
            sheets = dict(_worksheets(name, data))
    except CmsError:
        raise
    except Exception as error:  # A damaged file fails anywhere in the zip, XML and cell layers.
        raise CmsError(f"{name}: not a readable .xlsx workbook: {error}") from error
    scores = {title: _find_header(lines, score)[0] for title, lines in sheets.items()}
    tables = [title for title, found in scores.items() if found > 1]
    if len(tables) > 1:
        raise CmsError(f"{name}: sheets {', '.join(tables)} each hold such a table; keep one")
    return sheets[max(sheets, key=lambda t: (scores[t], len(sheets[t])))] if sheets else []


def _worksheets(name: str, data: bytes) -> Iterator[tuple[str, list[Line]]]:
    openpyxl = import_extra("openpyxl", "xlsx")
    archive = zipfile.ZipFile(io.BytesIO(data))
    if sum(member.file_size for member in archive.infolist()) > MAX_UNZIPPED_BYTES:
        raise CmsError(f"{name}: over the limit of {MAX_UNZIPPED_BYTES // 10**6} MB when unzipped")
    # openpyxl gives a cell's saved value or its formula, never both.
    values, formulas = (
        openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=saved)
        for saved in (True, False)
    )
    for sheet, twin in zip(values.worksheets, formulas.worksheets, strict=True):
        if sheet.sheet_state != "visible":
            continue
        xml = archive.read(sheet._worksheet_path)
        _check_size(name, 1, xml.count(b"</row>"), 0)
        # Streaming openpyxl does not report merged cells, and reads all but the first as empty.
        merged = [
            openpyxl.utils.range_boundaries(found.decode())
            for found in re.findall(rb'mergeCell ref="([A-Z]+\d+:[A-Z]+\d+)"', xml)
        ]
        lines = list(_worksheet_lines(name, sheet, twin))
        _mark_merged(lines, merged)
        yield sheet.title, lines


def _worksheet_lines(name: str, sheet: Any, twin: Any) -> Iterator[Line]:
    sheet.reset_dimensions()  # Some writers declare a wrong size.
    twin.reset_dimensions()
    for number, (row, formulas) in enumerate(zip(sheet.rows, twin.rows, strict=True), 1):
        cells = [_workbook_cell(*pair) for pair in zip(row, formulas, strict=True)]
        while cells and cells[-1] == "":
            cells.pop()
        if cells:
            _check_size(name, number, 0, len(cells))
            yield Line(number, cells)


def _mark_merged(lines: list[Line], merged: list[tuple[int, int, int, int]]) -> None:
    """A value merged down over several rows would otherwise reach only the first."""
    by_number = {line.number: line.cells for line in lines}
    last = max(by_number, default=0)
    for column, top, _, bottom in merged:
        if not any(cell != "" for cell in by_number.get(top, [])[column - 1 : column]):
            continue
        for number in range(top + 1, min(bottom, last) + 1):
            if (cells := by_number.get(number)) is not None:
                cells.extend([""] * (column - len(cells)))
                cells[column - 1] = Unreadable("merged with the cell above; unmerge and fill it")


def _workbook_cell(cell: Any, formula: Any) -> Cell:
    value = cell.value
    if value is None:
        # The type "str" marks a formula whose saved result is empty text.
        if formula.data_type == "f" and cell.data_type != "str":
            return Unreadable("a formula with no saved value; open the workbook and save it again")
        return ""
    if cell.data_type == "e":
        return Unreadable(f"the spreadsheet error {value}")
    if isinstance(value, datetime.datetime):
        return value.date()
    if isinstance(value, int | float) and not isinstance(value, bool):
        if "%" in re.sub(r'"[^"]*"|\\.', "", cell.number_format):
            return Percent(value)
        # A quoted or escaped unit does not scale the number, so it is read as it is shown.
        label = re.search(r"%|(?<![a-zA-Z])bp", cell.number_format.replace("\\", ""))
        return f"{value}{label[0]}" if label else float(value)
    return _tidy(str(value))
