"""The quotes that a calibration turns, with their bounds and their neighbours on a grid."""

from collections.abc import Mapping, Sequence
from itertools import product
from numbers import Real
from typing import TypeAlias

import numpy as np
import QuantLib as ql

from ql_cms.errors import CmsError
from ql_cms.parameters import Array, value_of
from ql_cms.termstructures.grid import ExpiryTenorGrid

#: What is fitted, and its lower and upper bound.
Free: TypeAlias = "tuple[ql.SimpleQuote | ExpiryTenorGrid, float, float]"

_OFF_BOUND = 0.01  # of the range; a search that starts on a bound can stick there


class Dials:
    """Scaled, each runs from 1 to 2 over its range, which makes scipy's relative steps even."""

    def __init__(self, parameters: Mapping[str, Free]) -> None:
        if not parameters:
            raise CmsError("there is no parameter to calibrate")
        self.names: list[str] = []
        self._quotes: list[ql.SimpleQuote] = []
        self._grids: dict[str, tuple[ExpiryTenorGrid, Array]] = {}
        bounds = []
        for name, given in parameters.items():
            if not (isinstance(given, Sequence) and len(given) == 3):
                raise CmsError(f"{name} needs (a ql.SimpleQuote, a lower bound, an upper bound)")
            free, lower, upper = given
            dials = {name: free}
            if isinstance(free, ExpiryTenorGrid):
                nodes = [f"{name}/{e}/{t}" for e, t in product(free.expiries, free.tenors)]
                dials = dict(zip(nodes, (q for row in free.values for q in row), strict=True))
                places = len(self.names) + np.arange(len(nodes))
                self._grids[name] = free, places.reshape(len(free.expiries), -1)
            simple = all(isinstance(quote, ql.SimpleQuote) for quote in dials.values())
            numbers = isinstance(lower, Real) and isinstance(upper, Real)
            if not (simple and numbers and -np.inf < lower < upper < np.inf):
                raise CmsError(f"{name} needs a ql.SimpleQuote and finite bounds, lower first")
            self.names += dials
            self._quotes += dials.values()
            bounds += [(lower, upper)] * len(dials)
        self._lower, self._upper = np.array(bounds).T
        self.before = np.array(list(map(value_of, self._quotes, self.names)))
        units = np.eye(len(self.names))
        steps = [
            np.diff(units[places], axis=axis).reshape(-1, len(units))
            for _, places in self._grids.values()
            for axis in (0, 1)
        ]
        #: Takes the dials to the differences between neighbouring nodes.
        self.steps = np.vstack([units[:0], *steps])

    def start(self) -> Array:
        shares = (self.before - self._lower) / (self._upper - self._lower)
        return 1.0 + np.clip(shares, _OFF_BOUND, 1.0 - _OFF_BOUND)

    def unscaled(self, scaled: Array) -> Array:
        values = self._lower + (self._upper - self._lower) * (scaled - 1.0)
        return np.clip(values, self._lower, self._upper)

    def set_to(self, values: Array) -> None:
        for quote, value in zip(self._quotes, values.tolist(), strict=True):
            quote.setValue(value)

    def grids(self, values: Array) -> dict[str, ExpiryTenorGrid]:
        return {
            name: ExpiryTenorGrid(grid.expiries, grid.tenors, values[places].tolist())
            for name, (grid, places) in self._grids.items()
        }

    def naming(self, chosen: Array) -> list[str]:
        """The chosen dials, with a grid's nodes as one."""
        names, alone = [], chosen.copy()
        for name, (_, places) in self._grids.items():
            alone[places] = False
            if nodes := [self.names[at] for at in places.ravel() if chosen[at]]:
                first = nodes[0].removeprefix(f"{name}/").replace("/", " x ")
                names.append(f"{name}, at {len(nodes)} of {places.size} nodes from {first},")
        return [self.names[at] for at in np.flatnonzero(alone)] + names
