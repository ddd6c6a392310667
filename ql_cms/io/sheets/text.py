"""From the bytes of a text file to its lines of cells."""

import codecs
import csv
import io
import itertools
import re
from collections.abc import Iterator

from ql_cms.errors import CmsError
from ql_cms.io import sheets
from ql_cms.io.disk import FilePath
from ql_cms.io.sheets.sheet import (
    HEADER_WITHIN,
    HeaderScore,
    Line,
    check_size,
    tidy,
)

_DELIMITERS = ",;\t|"
# Almost any bytes decode as Windows-1252, but Western text has no long runs of accented
# letters, as other code pages do, and none of the pairs by which UTF-8 writes them.
_NOT_WESTERN = re.compile(rb"[\x80-\x9f\xa1-\xff]{4}|\xc3[\x80-\xbf]|\xe2\x80")
# UTF-32 comes first because its little-endian mark begins with that of UTF-16.
_MARKS = (
    ((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE), "utf-32"),
    ((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE), "utf-16"),
    ((codecs.BOM_UTF8,), "utf-8-sig"),
)


def read_bytes(path: FilePath) -> bytes:
    try:
        with open(path, "rb") as file:
            data = file.read(sheets.MAX_BYTES + 1)
    except (OSError, ValueError) as error:
        raise CmsError(f"{path}: cannot be read: {getattr(error, 'strerror', error)}") from error
    if len(data) > sheets.MAX_BYTES:
        raise CmsError(f"{path}: larger than the limit of {sheets.MAX_BYTES // 10**6} MB")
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


def find_delimiter(name: str, text: str, score: HeaderScore) -> str:
    return max(_DELIMITERS, key=lambda d: _delimiter_score(name, text, d, score))


def _delimiter_score(name: str, text: str, delimiter: str, score: HeaderScore) -> int:
    best = 0
    try:
        for line in itertools.islice(text_lines(name, text, delimiter), HEADER_WITHIN):
            best = max(best, score(line.cells))
    except CmsError:
        pass  # With the right delimiter, the full reading reports it.
    return best


def text_lines(name: str, text: str, delimiter: str) -> Iterator[Line]:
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
            if any(row) and any(cells := [tidy(cell) for cell in row]):
                filled += 1
                check_size(name, number, filled, len(row))
                yield Line(number, list(cells))
            number = reader.line_num + 1
    except csv.Error as error:
        raise CmsError(f"{name}, line {number}: not readable as CSV: {error}") from error
