"""Any payoff of two rates under a Gaussian copula.

The plane of two independent scores is covered by parallel lines, turned to cross each of the
payoff's edges as squarely as they can. Along a line the payoff is integrated in panels that are
cut where an edge crosses, so a jump is exact and moves smoothly with the market. Across the lines
what is left is smooth, and the trapezoid rule serves.
"""

import math
from collections.abc import Sequence

import numpy as np

from ql_cms.black import gaussian
from ql_cms.errors import CmsError
from ql_cms.fixings.payoffs import OfTwoRates, TwoRates
from ql_cms.parameters import Array
from ql_cms.pricers.copula_grid import SCORES

# On the real markets these hold a spread option to 0.01 bp of a grid eight times as fine. Where two
# edges meet, the integrand across has a kink, which needs closer lines.
_PANELS = np.linspace(-7.0, 7.0, 43)
_LINES, _CLOSE_LINES = np.linspace(-6.0, 6.0, 121), np.linspace(-6.0, 6.0, 241)
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(3)
_HALVINGS = 12  # of a panel, after which the rates are straight and a secant is exact
_STEP = SCORES[1] - SCORES[0]
_CHANCES = gaussian(SCORES[1:-1]) / gaussian(SCORES[1:-1]).sum()


def centred(table: Array, mean: Array) -> Array:
    """A `tabulated` rate, shifted to have the law's own mean when it is read by straight lines."""
    read = table[:, 1:-1] + np.diff(table, 2) / 12.0
    return table + (mean - read @ _CHANCES)[:, None]


def applied(function: OfTwoRates, first: Array, second: Array) -> Array:
    try:
        values = np.asarray(function(first, second), dtype=float)
    except (TypeError, ValueError) as error:
        raise CmsError(f"the payoff, which is given two arrays of rates, fails: {error}") from error
    if values.shape not in (first.shape, ()):
        raise CmsError("a payoff must return one value for each pair of rates")
    return np.broadcast_to(values, first.shape)


class Plane:
    """One fixing. `tables` are its two rates at `SCORES`."""

    def __init__(self, tables: Sequence[Array], correlation: float) -> None:
        self._tables, self._apart = tables, math.acos(correlation)

    def _at(self, function: OfTwoRates, angle: float, along: Array, across: Array) -> Array:
        return applied(function, *self._rates(angle, along, across))

    def _rates(self, angle: float, along: Array, across: Array) -> list[Array]:
        rates = []
        for table, turn in zip(self._tables, (angle, angle - self._apart), strict=True):
            places = (math.cos(turn) * along - math.sin(turn) * across - SCORES[0]) / _STEP
            cell = places.astype(np.intp)
            rates.append(table[cell] + (places - cell) * (table[cell + 1] - table[cell]))
        return rates

    def _angle(self, edges: Sequence[OfTwoRates]) -> float:
        """Of the lines: midway in the widest gap between the directions in which edges run."""
        runs = []
        for edge in edges:
            east, west, north, south = self._at(
                edge, 0.0, np.array([1.0, -1.0, 0.0, 0.0]), np.array([0.0, 0.0, 1.0, -1.0])
            )
            runs.append((math.atan2(north - south, east - west) + math.pi / 2.0) % math.pi)
        if not runs or not np.isfinite(runs).all():
            return 1.0  # in radians, and so parallel to no edge that is likely to be left unnamed
        runs.sort()
        gaps = np.diff([*runs, runs[0] + math.pi])
        return runs[gaps.argmax()] + gaps.max() / 2.0

    def _crossings(self, edge: OfTwoRates, angle: float, lines: Array) -> Array:
        """By line, where the edge crosses it; filled out with the line's end."""
        values = self._at(edge, angle, _PANELS, lines[:, None])
        if np.isnan(values).any():
            raise CmsError("an edge of the payoff is not a number at some rates")
        crossed = np.diff(values > 0.0)
        line, panel = np.nonzero(crossed)
        low, high = _PANELS[panel], _PANELS[panel + 1]
        left, right = values[line, panel], values[line, panel + 1]
        for _ in range(_HALVINGS if len(line) else 0):
            middle = (low + high) / 2.0
            value = self._at(edge, angle, middle, lines[line])
            onward = (value > 0.0) == (left > 0.0)
            low, left = np.where(onward, middle, low), np.where(onward, value, left)
            high, right = np.where(onward, high, middle), np.where(onward, right, value)
        roots = np.full((len(lines), crossed.sum(axis=1).max()), _PANELS[-1])
        roots[line, crossed.cumsum(axis=1)[line, panel] - 1] = low + (high - low) * left / (
            left - right
        )
        return roots

    def expect(self, claim: TwoRates) -> tuple[float, float]:
        """Its expected rate; and about how far a jump or kink that is no edge may move that."""
        lines = _CLOSE_LINES if len(claim.edges) > 1 else _LINES
        angle = self._angle(claim.edges)
        cuts = [self._crossings(edge, angle, lines) for edge in claim.edges]
        ends = np.sort(np.hstack([np.tile(_PANELS, (len(lines), 1)), *cuts]))
        half = np.diff(ends)[..., None] / 2.0
        along = ends[:, :-1, None] + half * (1.0 + _NODES)
        weights = half * _WEIGHTS * gaussian(along) * gaussian(lines)[:, None, None]
        weights /= weights.sum()
        rates = self._rates(angle, along, lines[:, None, None])
        paid = applied(claim.payoff, *rates)
        # Where the payoff is smooth, midway between a panel's outer rates it is near their chord.
        midway = applied(claim.payoff, *((rate[..., 0] + rate[..., -1]) / 2.0 for rate in rates))
        sags = np.abs(midway - (paid[..., 0] + paid[..., -1]) / 2.0)
        return float(np.vdot(weights, paid)), float(np.vdot(weights.sum(axis=2), sags))
