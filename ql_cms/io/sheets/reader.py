"""The table in a CSV file or a workbook."""

import os

from ql_cms.errors import CmsError
from ql_cms.io.disk import FilePath
from ql_cms.io.sheets.sheet import HeaderScore, Line, Sheet, find_header
from ql_cms.io.sheets.text import decode, find_delimiter, read_bytes, text_lines
from ql_cms.io.sheets.workbook import SetAside, table_of_workbook


def read_sheet(
    path: FilePath,
    score: HeaderScore,
    expected: str,
    set_aside: SetAside = lambda title, lines: False,
) -> Sheet:
    """The table in a file, whose header is the early row that `score` rates highest."""
    name, data = os.fspath(path), read_bytes(path)
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise CmsError(f"{name}: an .xls or password-protected workbook; save it as .xlsx or CSV")
    delimiter = None
    if data.startswith(b"PK\x03\x04"):
        lines = table_of_workbook(name, data, score, set_aside)
    else:
        text = decode(name, data)
        delimiter = find_delimiter(name, text, score)
        lines = list(text_lines(name, text, delimiter))
    return sheet_of(name, lines, score, expected, delimiter)


def sheet_of(
    name: str, lines: list[Line], score: HeaderScore, expected: str, delimiter: str | None = None
) -> Sheet:
    if not lines:
        raise CmsError(f"{name}: the file is empty")
    best, at = find_header(lines, score)
    if not best:
        raise CmsError(f"{name}, line {lines[0].number}: no header row; expected {expected}")
    return Sheet(name, lines[:at], lines[at], lines[at + 1 :], delimiter)
