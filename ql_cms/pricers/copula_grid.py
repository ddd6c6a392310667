"""A weighted sum of two rates under a Gaussian copula, on a grid of their two scores.

The two independent scores are turned so that the sum changes along the first and hardly at all
across it. Along, the sum is taken as linear in each cell and options are integrated exactly, kink
included; across, the integrand is then smooth, even at a correlation of one. The grid is itself a
distribution, so its options are convex and its digitals fall.
"""

import numpy as np
from scipy.ndimage import correlate1d
from scipy.special import ndtr

from ql_cms.black import TINY, gaussian
from ql_cms.parameters import Array


def _points(count: int, inner: float, last: float) -> tuple[Array, Array]:
    """Scores that are even out to about `inner` and then thin out; and their spacing, to scale."""
    even = np.linspace(-1.0, 1.0, count)
    return inner * even + (last - inner) * even**7, inner + 7.0 * (last - inner) * even**6


# These hold options to 0.03 bp on the real markets out to 30 years.
_ALONG, _ = _points(129, 4.0, 8.0)
_ACROSS, _SPACING = _points(73, 3.5, 6.2)
_ACROSS_WEIGHTS = gaussian(_ACROSS) * _SPACING / (gaussian(_ACROSS) @ _SPACING)
_CELL = np.diff(_ALONG)
_CELL_CHANCE = np.diff(ndtr(_ALONG))
_CELL_CHANCE[len(_ALONG) // 2 :] = _CELL_CHANCE[len(_ALONG) // 2 - 1 :: -1]  # keeps their digits
_RIGHT = (-np.diff(gaussian(_ALONG)) - _ALONG[:-1] * _CELL_CHANCE) / _CELL
_LEFT = _CELL_CHANCE - _RIGHT
_SAG = (_CELL[1:] + _CELL[:-1]) / 24.0  # a curve's mean gap to its chords, per change in slope
_WEIGHTS = np.outer(_ACROSS_WEIGHTS, np.append(_LEFT, 0.0) + np.append(0.0, _RIGHT)).ravel()
# A line that pays in its middle counts in full, less the tails that its roots and ends cut off.
_MARKED = [0, len(_ALONG) // 2, -1]
_MARKED_CHANCES = np.array([-ndtr(_ALONG[0]), 1.0, -ndtr(_ALONG[0])])

# Each marginal is tabulated by score, out to the grid's corners. Any kinks in it would ripple
# through risk as they cross the grid, so they are smoothed by a kernel that leaves cubics alone.
_FINE, _LAST, _HALF_KERNEL = 1.0 / 64.0, 656, 10
SCORES = _FINE * np.arange(-_LAST, _LAST + 1)
_TAPS = np.arange(-_HALF_KERNEL, _HALF_KERNEL + 1) / 1.5
_KERNEL = (3.0 - _TAPS**2) * gaussian(_TAPS) / ((3.0 - _TAPS**2) @ gaussian(_TAPS))
# Reading the table by straight lines lifts it by a twelfth of its second difference, on average.
_KERNEL = np.convolve(_KERNEL, np.array([-1.0, 14.0, -1.0]) / 12.0)
_AT_ONCE = 6  #: grids in one numpy call; more would leave the processor's cache


def tabulated(ranks: Array, rates: Array) -> Array:
    """Rates by (fixing, score of the table), on a rising cubic through a law's quantiles."""
    climbs, rises = np.diff(ranks), np.diff(rates)
    paces = climbs / np.maximum(rises, TINY)
    # Fritsch and Butland's slopes, as in scipy's PCHIP, which takes one row of ranks at a time.
    before, after = climbs[:, :-1], climbs[:, 1:]
    share = (before + 2.0 * after) / np.maximum(3.0 * (before + after), TINY)
    inner = share * paces[:, :-1] + (1.0 - share) * paces[:, 1:]
    edge_paces = np.maximum(np.hstack([paces[:, :1], inner, paces[:, -1:]]), TINY)
    entry, leaving = climbs / edge_paces[:, :-1] - rises, climbs / edge_paces[:, 1:] - rises

    counts = np.arange(ranks.shape[1], dtype=float)
    places = np.array([np.interp(SCORES, row, counts) for row in ranks])
    cell = np.minimum(places.astype(int), len(counts) - 2)
    along = places - cell
    cell += climbs.shape[1] * np.arange(len(ranks))[:, None]
    bulge = (1.0 - along) * entry.take(cell) - along * leaving.take(cell)
    table = rates[:, :-1].take(cell) + along * (rises.take(cell) + (1.0 - along) * bulge)
    return correlate1d(table, _KERNEL, axis=1, mode="nearest")


class CopulaGrid:
    """`tables` are the two rates, each `tabulated` and times its weight; `mean` is their sum's."""

    def __init__(self, tables: tuple[Array, Array], mean: Array) -> None:
        self._tables, self.mean = tables, mean

    def sums(self, rows: Array, correlations: Array) -> Array:
        """By (row, across, along), with the marginals' exact mean."""
        one = round(1.0 / _FINE)
        first, second = (t[rows, _LAST + one] - t[rows, _LAST - one] for t in self._tables)
        angle = np.arctan2(second * np.sqrt(1.0 - correlations**2), first + second * correlations)
        sums = np.zeros((len(rows), len(_ACROSS), len(_ALONG)))
        for table, turn in zip(self._tables, (angle, angle - np.arccos(correlations)), strict=True):
            along = np.cos(turn)[:, None] * (_ALONG / _FINE) + _LAST
            places = along[:, None] - (np.sin(turn)[:, None] * (_ACROSS / _FINE))[..., None]
            cell = places.astype(np.intp)
            places -= cell
            cell += (len(SCORES) * np.arange(len(rows)))[:, None, None]
            levels = table[rows].ravel()
            places *= np.diff(levels).take(cell, mode="clip")  # the quickest mode; none is outside
            sums += places
            sums += levels.take(cell, mode="clip")
        sums[..., 1:-1] -= np.diff(np.diff(sums) / _CELL) * _SAG
        sums += (self.mean[rows] - _expected(sums))[:, None, None]
        return sums

    def outside(self, rows: Array, correlations: Array, strikes: Array, digital: bool) -> Array:
        """Beyond each strike, away from the mean: the chance if `digital`, or else the option.

        `strikes` and the result are by (row, strike); each row has one correlation.
        """
        found = np.empty(strikes.shape)
        for some in in_parts(len(rows)):
            sums = self.sums(rows[some], correlations[some])
            beyond = Beyond(sums, self.mean[rows[some]], strikes[some])
            found[some] = beyond.chances() if digital else beyond.options()
        return found


def in_parts(count: int) -> list[slice]:
    return [slice(start, start + _AT_ONCE) for start in range(0, count, _AT_ONCE)]


def _expected(values: Array) -> Array:
    """Exact for values that are linear in each cell."""
    return np.vecdot(values.reshape(len(values), -1), _WEIGHTS)


class Beyond:
    """What lies beyond `strikes`, away from the mean, on grids of `sums` that are at hand.

    Strikes and results are by (row, strike). All rests on the roots at which a payoff starts or
    stops along the grid.
    """

    def __init__(self, sums: Array, mean: Array, strikes: Array) -> None:
        self._sums, self._strikes, self._above = sums, strikes, strikes >= mean[:, None]
        over = sums[:, None] > strikes[..., None, None]
        self._paying = over[..., _MARKED] == self._above[..., None, None]
        flat = over.reshape(-1)
        at = np.flatnonzero(flat[:-1] != flat[1:])
        at = at[at % len(_ALONG) < len(_ALONG) - 1]
        row, strike, self._across, self._cell = np.unravel_index(at, over.shape)
        self._whose, side = row * strikes.shape[1] + strike, 2.0 * self._above[row, strike] - 1.0
        self._left, self._right = (
            side * (sums[row, self._across, self._cell + step] - strikes[row, strike])
            for step in (0, 1)
        )
        self._slope = (self._right - self._left) / _CELL[self._cell]
        self._root = _ALONG[self._cell] - self._left / self._slope

    def _total(self, by_root: Array) -> Array:
        weighted = _ACROSS_WEIGHTS[self._across] * by_root
        return np.bincount(self._whose, weighted, self._strikes.size).reshape(self._strikes.shape)

    def chances(self) -> Array:
        outward = np.where(self._cell < _MARKED[1], -1.0, 1.0)  # small chances keep their digits
        tails = self._total(np.sign(self._slope) * outward * ndtr(-outward * self._root))
        return np.maximum(tails + self._paying @ _MARKED_CHANCES @ _ACROSS_WEIGHTS, 0.0)

    def densities(self) -> Array:
        return self._total(gaussian(self._root) / np.abs(self._slope))

    def options(self) -> Array:
        options = np.empty(self._strikes.shape)
        for column, (strike, above) in enumerate(zip(self._strikes.T, self._above.T, strict=True)):
            payoff = self._sums - strike[:, None, None]
            payoff *= np.where(above, 1.0, -1.0)[:, None, None]
            options[:, column] = _expected(payoff.clip(0.0, np.inf, out=payoff))
        # In a cell where the payoff starts, the exact integral takes the place of the linear one.
        root, slope, cell = self._root, self._slope, self._cell
        end, flip = _ALONG[cell + (slope > 0.0)], np.where(root > 0.0, -1.0, 1.0)
        chance = np.abs(ndtr(flip * end) - ndtr(flip * root))
        value = np.abs(slope) * (gaussian(root) - gaussian(end)) - slope * root * chance
        counted = np.where(slope > 0.0, _RIGHT[cell] * self._right, _LEFT[cell] * self._left)
        return np.maximum(options + self._total(value - counted), 0.0)
