"""The law of a weighted sum of two rates joined by a Gaussian copula."""

import math
from collections.abc import Callable
from functools import cached_property

import numpy as np
from scipy.special import ndtr

from ql_cms.black import gaussian
from ql_cms.parameters import Array
from ql_cms.pricers.laws import Law

# The two independent scores are turned so that the sum changes along the first and hardly at
# all across it. Along, the sum is taken as linear in each cell and options are integrated
# exactly, kink included; across, the integrand is then smooth, even at a correlation of one.
_ALONG = np.linspace(-8.0, 8.0, 257)
_ACROSS = np.linspace(-6.4, 6.4, 33)[:, None]
_ACROSS_WEIGHTS = gaussian(_ACROSS[:, 0]) / gaussian(_ACROSS).sum()
_CELL = _ALONG[1] - _ALONG[0]
_CELL_CHANCE = np.diff(ndtr(_ALONG))
_RIGHT = (-np.diff(gaussian(_ALONG)) - _ALONG[:-1] * _CELL_CHANCE) / _CELL
_LEFT = _CELL_CHANCE - _RIGHT
# A marginal's quantiles have small kinks, which would ripple through risk as they cross the
# grid. They are smoothed over one cell, by a kernel that leaves cubics as they are.
_FINE, _HALF_KERNEL = _CELL / 8, 48
_SCORES = _FINE * np.arange(-1344, 1345)
_FINE_EDGES = _FINE * (np.arange(-1344 - _HALF_KERNEL, 1346 + _HALF_KERNEL) - 0.5)
_TAPS = np.arange(-_HALF_KERNEL, _HALF_KERNEL + 1) / 8
_KERNEL = (3.0 - _TAPS**2) * gaussian(_TAPS) / ((3.0 - _TAPS**2) @ gaussian(_TAPS))
_HALF_SPREAD = 1e-6  # in strike, for digitals


def _smoothed(ranks: Array, rates: Array) -> Array:
    """A broken line's exact averages over fine cells, put through the kernel; on `_SCORES`."""
    areas = np.append(0.0, np.cumsum(0.5 * (rates[1:] + rates[:-1]) * np.diff(ranks)))
    before = np.maximum(np.searchsorted(ranks, _FINE_EDGES) - 1, 0)
    heights = 0.5 * (rates[before] + np.interp(_FINE_EDGES, ranks, rates))
    integral = areas[before] + heights * (_FINE_EDGES - ranks[before])
    return np.convolve(np.diff(integral) / _FINE, _KERNEL, "valid")


class CopulaLaw(Law):
    """`correlation` gives the copula's parameter for a row and a strike."""

    def __init__(
        self,
        marginals: tuple[Law, Law],
        weights: tuple[float, float],
        correlation: Callable[[int, float], float],
    ) -> None:
        self.marginals, self._weights, self._correlation = marginals, weights, correlation
        self.mean = weights[0] * marginals[0].mean + weights[1] * marginals[1].mean
        self._last: tuple[tuple[int, float], Array] | None = None

    @cached_property
    def _quantiles(self) -> list[tuple[Array, Array]]:
        return [marginal.quantiles() for marginal in self.marginals]

    def _sums(self, row: int, correlation: float) -> Array:
        """The weighted sum on the grid, by (across, along), with the marginals' exact mean."""
        if self._last is not None and self._last[0] == (row, correlation):
            return self._last[1]

        tables = [
            weight * _smoothed(ranks[row], rates[row])
            for weight, (ranks, rates) in zip(self._weights, self._quantiles, strict=True)
        ]

        def weighted(which: int, scores: Array) -> Array:
            return np.interp(scores, _SCORES, tables[which])

        first, second = (np.diff(weighted(i, np.array([-1.0, 1.0])))[0] for i in (0, 1))
        apart = math.sqrt(1.0 - correlation**2)
        angle = math.atan2(second * apart, first + second * correlation)
        turns = angle, angle - math.acos(correlation)
        scores = [math.cos(turn) * _ALONG - math.sin(turn) * _ACROSS for turn in turns]
        sums = weighted(0, scores[0]) + weighted(1, scores[1])
        sums[:, 1:-1] -= np.diff(sums, 2) / 12.0  # a chord lies above a convex curve by this much
        sums += self.mean[row] - _ACROSS_WEIGHTS @ (sums[:, :-1] @ _LEFT + sums[:, 1:] @ _RIGHT)
        self._last = (row, correlation), sums
        return sums

    def _option(self, row: int, strike: float, side: float) -> float:
        outer = 1.0 if strike >= self.mean[row] else -1.0
        payoff = outer * (self._sums(row, self._correlation(row, strike)) - strike)
        left, right = payoff[:, :-1], payoff[:, 1:]
        paying = payoff > 0.0
        whole = paying[:, :-1] & paying[:, 1:]
        value = _ACROSS_WEIGHTS @ ((left * whole) @ _LEFT + (right * whole) @ _RIGHT)

        across, cell = np.nonzero(paying[:, :-1] != paying[:, 1:])
        slope = (right[across, cell] - left[across, cell]) / _CELL
        root = _ALONG[cell] - left[across, cell] / slope
        low = np.where(slope > 0.0, root, _ALONG[cell])
        high = np.where(slope > 0.0, _ALONG[cell + 1], root)
        partial = gaussian(low) - gaussian(high) - root * (ndtr(high) - ndtr(low))
        value += _ACROSS_WEIGHTS[across] @ np.maximum(slope * partial, 0.0)
        return value if side == outer else value + side * (self.mean[row] - strike)

    def options(self, rows: Array, strikes: Array, side: float) -> Array:
        return np.array([self._option(*pair, side) for pair in zip(rows, strikes, strict=True)])

    def digitals(self, rows: Array, strikes: Array) -> Array:
        # A call spread takes in the slope of the correlation smile too.
        around = (strikes[:, None] + [-_HALF_SPREAD, _HALF_SPREAD]).ravel()
        calls = self.options(np.repeat(rows, 2), around, 1.0)
        return (calls[::2] - calls[1::2]) / (2.0 * _HALF_SPREAD)
