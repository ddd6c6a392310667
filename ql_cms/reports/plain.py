"""Results in Python's own types, as every format of file needs them."""

import math
from collections.abc import Iterable, Mapping

import numpy as np

from ql_cms.io.models.grid import StoredGrid
from ql_cms.table import Table


def plain(value: object) -> object:
    """With None for what is not finite."""
    if isinstance(value, StoredGrid):
        value = value.document()
    if isinstance(value, np.generic | np.ndarray):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {key: plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def rows_of(table: Table) -> list[list[object]]:
    """The headings, then the rows."""
    return [list(table.columns), *([plain(cell) for cell in r.values()] for r in table.records())]


def all_notes(summary: Mapping[str, object], tables: Mapping[str, Table]) -> list[str]:
    own = summary.get("notes", ())
    assert isinstance(own, Iterable)
    return list(dict.fromkeys([*own, *(note for table in tables.values() for note in table.notes)]))
