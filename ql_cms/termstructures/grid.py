"""Bilinear interpolation by expiry and tenor, flat outside the grid."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, TypeVar

import numpy as np
import QuantLib as ql

from ql_cms.errors import CmsError
from ql_cms.parameters import Array, Parameter, Tenor, in_years, value_of

T = TypeVar("T")


def weights_on(axis: Array, points: Array) -> Array:
    """The matrix that interpolates values on `axis` to `points`."""
    position = np.interp(points, axis, np.arange(len(axis)))
    return np.maximum(1.0 - np.abs(position[:, None] - np.arange(len(axis))), 0.0)


class ExpiryTenorGrid:
    """A model parameter marked by expiry and swap tenor; bilinear, and flat outside the grid.

    It stands for a mean reversion, a tail's thickness, a basis beta or a SABR beta.

    Args:
        expiries: In increasing order, as "5Y" or years.
        tenors: Likewise.
        values: A row for each expiry, with a number or a quote for each tenor. Quotes are observed.

    Raises:
        CmsError: If an axis is empty or does not rise, or the rows do not fit the axes.

    Examples:
        >>> grid = ql_cms.ExpiryTenorGrid(["1Y", "11Y"], ["10Y"], [[1.0], [0.8]])
        >>> grid.at(np.array([0.5, 6.0, 30.0]), 10.0)
        array([1. , 0.9, 0.8])
    """

    def __init__(
        self,
        expiries: Sequence["Tenor | float"],
        tenors: Sequence["Tenor | float"],
        values: Sequence[Sequence[Parameter]],
    ) -> None:
        self._expiries, self._tenors = increasing(expiries), increasing(tenors)
        self.expiries, self.tenors = tuple(expiries), tuple(tenors)
        self.values = [list(row) if isinstance(row, Iterable) else [] for row in values]
        if [len(row) for row in self.values] != [len(tenors)] * len(expiries):
            raise CmsError(f"the grid needs {len(expiries)} rows of {len(tenors)} values")

    def at(self, expiries: Array, tenor: float) -> Array:
        """The values as they now stand, at each of `expiries` and one `tenor`, all in years."""
        values = np.array([[value_of(v, "a grid value") for v in row] for row in self.values])
        column = values @ weights_on(self._tenors, np.array([tenor]))[0]
        return np.interp(expiries, self._expiries, column)


def increasing(tenors: Sequence["Tenor | float"]) -> Array:
    years = np.array([in_years(tenor) for tenor in tenors])
    if not years.size or (np.diff(years) <= 0).any():
        raise CmsError(f"tenors must be given in increasing order, not as {list(tenors)}")
    return years


def _live_blend(left: ql.QuoteHandle, right: ql.QuoteHandle, weight: float) -> ql.QuoteHandle:
    return ql.QuoteHandle(ql.CompositeQuote(left, right, lambda a, b: _blend(a, b, weight)))


def _blend(left: Any, right: Any, weight: float) -> Any:
    return left + weight * (right - left)


def fill_holes(
    known: Mapping[float, T], axis: Sequence[float], blend: Callable[[T, T, float], T] = _live_blend
) -> list[T]:
    """Quote handles along `axis`: the known ones, live interpolation between, flat beyond."""
    places = sorted(known)
    filled = []
    for point in axis:
        left = max((p for p in places if p <= point), default=places[0])
        right = min((p for p in places if p >= point), default=places[-1])
        if left == right:
            filled.append(known[left])
        else:
            filled.append(blend(known[left], known[right], (point - left) / (right - left)))
    return filled


def fill_grid(
    known: Mapping[tuple[float, float], T],
    expiries: Sequence[float],
    tenors: Sequence[float],
    blend: Callable[[T, T, float], T] = _live_blend,
) -> list[list[T]]:
    """Holes are filled along the expiry, and tenors with no quote from their neighbours."""
    columns = {
        tenor: fill_holes(
            {e: mark for (e, t), mark in known.items() if t == tenor}, expiries, blend
        )
        for tenor in {t for _, t in known}
    }
    return [
        fill_holes({tenor: column[row] for tenor, column in columns.items()}, tenors, blend)
        for row in range(len(expiries))
    ]


def grid_weights(
    nodes: Iterable[tuple[Tenor, Tenor]], expiries: Sequence[float], tenors: Sequence[float]
) -> Array:
    """What `fill_grid` does, as weights by (expiry, tenor, node)."""
    places = [(in_years(expiry), in_years(tenor)) for expiry, tenor in nodes]
    units = dict(zip(places, np.eye(len(places)), strict=True))
    return np.array(fill_grid(units, expiries, tenors, _blend))
