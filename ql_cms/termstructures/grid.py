"""Bilinear interpolation by expiry and tenor, flat outside the grid."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import QuantLib as ql

from ql_cms.errors import CmsError
from ql_cms.parameters import Array, Parameter, Tenor, in_years, value_of


def weights_on(axis: Array, points: Array) -> Array:
    """The matrix that interpolates values on `axis` to `points`."""
    position = np.interp(points, axis, np.arange(len(axis)))
    return np.maximum(1.0 - np.abs(position[:, None] - np.arange(len(axis))), 0.0)


class ExpiryTenorGrid:
    """A model parameter marked by expiry and swap tenor; bilinear, and flat outside the grid.

    `values` has a row for each expiry. Axes are tenors such as "5Y", or years.

    >>> ExpiryTenorGrid(["1Y", "11Y"], ["10Y"], [[1.0], [0.8]]).at(np.array([6.0]), 10.0)
    array([0.9])
    """

    def __init__(
        self,
        expiries: Sequence["Tenor | float"],
        tenors: Sequence["Tenor | float"],
        values: Sequence[Sequence[Parameter]],
    ) -> None:
        self._expiries, self._tenors = increasing(expiries), increasing(tenors)
        self._values = [list(row) for row in values]
        if [len(row) for row in self._values] != [len(tenors)] * len(expiries):
            raise CmsError(f"the grid needs {len(expiries)} rows of {len(tenors)} values")

    def at(self, expiries: Array, tenor: float) -> Array:
        values = np.array([[value_of(v, "a grid value") for v in row] for row in self._values])
        column = values @ weights_on(self._tenors, np.array([tenor]))[0]
        return np.interp(expiries, self._expiries, column)


def increasing(tenors: Sequence["Tenor | float"]) -> Array:
    years = np.array([in_years(tenor) for tenor in tenors])
    if not years.size or (np.diff(years) <= 0).any():
        raise CmsError(f"tenors must be given in increasing order, not as {list(tenors)}")
    return years


def fill_holes(known: Mapping[float, Any], axis: Sequence[float]) -> list[Any]:
    """Quote handles along `axis`: the known ones, live interpolation between, flat beyond."""
    places = sorted(known)
    filled = []
    for point in axis:
        left = max((p for p in places if p <= point), default=places[0])
        right = min((p for p in places if p >= point), default=places[-1])
        if left == right:
            filled.append(known[left])
        else:
            blend = _blend((point - left) / (right - left))
            filled.append(ql.QuoteHandle(ql.CompositeQuote(known[left], known[right], blend)))
    return filled


def _blend(weight: float) -> Callable[[float, float], float]:
    return lambda left, right: left + weight * (right - left)


def fill_grid(
    known: Mapping[tuple[float, float], Any], expiries: Sequence[float], tenors: Sequence[float]
) -> list[list[Any]]:
    """Holes are filled along the expiry, and tenors with no quote from their neighbours."""
    columns = {
        tenor: fill_holes({e: quote for (e, t), quote in known.items() if t == tenor}, expiries)
        for tenor in {t for _, t in known}
    }
    return [
        fill_holes({tenor: column[row] for tenor, column in columns.items()}, tenors)
        for row in range(len(expiries))
    ]
