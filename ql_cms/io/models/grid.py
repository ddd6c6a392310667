"""A parameter by expiry and tenor, as plain data."""

from collections.abc import Mapping

import QuantLib as ql

from ql_cms.errors import CmsError
from ql_cms.parameters import value_of
from ql_cms.termstructures.grid import ExpiryTenorGrid

_KEYS = ("expiries", "tenors", "values")


class StoredGrid(ExpiryTenorGrid):
    """A grid's numbers as they stood. It compares by value, and can be pickled or written."""

    def __init__(self, grid: ExpiryTenorGrid, name: str, lowest: float, highest: float) -> None:
        axes = [
            [label if isinstance(label, int | float) else str(label) for label in axis]
            for axis in (grid.expiries, grid.tenors)
        ]
        self.numbers = [[value_of(v, name, lowest, highest) for v in row] for row in grid.values]
        super().__init__(axes[0], axes[1], self.numbers)

    def live(self) -> ExpiryTenorGrid:
        """The same on new quotes."""
        quotes = [list(map(ql.SimpleQuote, row)) for row in self.numbers]
        return ExpiryTenorGrid(self.expiries, self.tenors, quotes)

    def document(self) -> dict[str, object]:
        return dict(zip(_KEYS, (list(self.expiries), list(self.tenors), self.numbers), strict=True))

    def by_node(self) -> dict[str, float]:
        rows = zip(self.expiries, self.numbers, strict=True)
        return {f"{e}/{t}": v for e, row in rows for t, v in zip(self.tenors, row, strict=True)}

    def __eq__(self, other: object) -> bool:
        return isinstance(other, StoredGrid) and self.document() == other.document()

    def __repr__(self) -> str:
        values, size = self.by_node().values(), f"{len(self.expiries)} x {len(self.tenors)}"
        return f"from {min(values):.4g} to {max(values):.4g} on a grid of {size}"


def grid_from(document: Mapping[str, object], name: str) -> ExpiryTenorGrid:
    """As `StoredGrid.document` wrote it."""
    expiries, tenors, rows = (document.get(key) for key in _KEYS)
    if not (
        len(document) == len(_KEYS)
        and isinstance(expiries, list)
        and isinstance(tenors, list)
        and isinstance(rows, list)
        and all(type(label) in (str, int, float) for label in (*expiries, *tenors))
        and all(isinstance(row, list) and {*map(type, row)} <= {int, float} for row in rows)
    ):
        raise CmsError(f"{name}: a grid has expiries, tenors, and a row of values for each expiry")
    try:
        return ExpiryTenorGrid(expiries, tenors, rows)
    except CmsError as error:
        raise CmsError(f"{name}: {error}") from None
