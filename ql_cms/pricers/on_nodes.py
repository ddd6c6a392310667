"""An annuity mapping at the nodes of a law, read only on the panels that matter."""

from typing import NamedTuple

import numpy as np

from ql_cms.parameters import Array
from ql_cms.pricers.weighted import Weighted


class Nodes(NamedTuple):
    """Of some fixings and a run of `panels`, by (row, node)."""

    panels: slice
    moves: Array  #: of the rate from the forward
    chances: Array
    values: Array  #: of the mapping

    def take(self, rows: slice) -> "Nodes":
        return Nodes(self.panels, self.moves[rows], self.chances[rows], self.values[rows])

    def sums(self) -> Array:
        """As `Weighted.sums`."""
        weighted = np.empty((2, *self.values.shape))
        np.multiply(self.chances, self.values, out=weighted[0])
        np.multiply(weighted[0], self.moves, out=weighted[1])
        shape = 2, len(self.values), -1, self.panels.stop - self.panels.start
        return np.einsum("hijk->hik", weighted.reshape(shape))


class OnNodes:
    """The `given` mapping has `values` there, by (fixing, node); or with None it is a line."""

    def __init__(self, given: Weighted, forward: Array, values: Array | None) -> None:
        self.given, self.forward, self._law = given, forward, given.distribution
        panels = given.sums.shape[2]
        self._values = None if values is None else values.reshape(len(values), -1, panels)
        if values is None:
            values = given.weighting(slice(None), self._law.edges[:, [0, -1]])
        self.reaches_zero = values.min(axis=1) < 0.0

    def lowest(self, rows: Array) -> Array:
        """By (row, panel)."""
        if self._values is not None:
            return self._values[rows].min(axis=1)
        at_edges = self.given.weighting(rows, self._law.edges[rows])
        return np.minimum(at_edges[:, 1:], at_edges[:, :-1])

    def nodes(self, rows: Array, wanted: Array) -> Nodes:
        """With at least the panels that are `wanted`, which is by (row, panel)."""
        found = np.flatnonzero(wanted.any(axis=0)).tolist() or [0]
        panels = slice(found[0], found[-1] + 1)
        rates, chances = (a.reshape(len(rows), -1) for a in self._law.at_nodes(rows, panels))
        if self._values is None:
            values = self.given.weighting(rows, rates)
        else:
            values = self._values[rows, :, panels].reshape(rates.shape)
        return Nodes(panels, rates - self.forward[rows, None], chances, values)

    def negative_part(self, rows: Array, lowest: Array) -> Nodes:
        nodes = self.nodes(rows, lowest < 0.0)
        return nodes._replace(values=np.minimum(nodes.values, 0.0))
