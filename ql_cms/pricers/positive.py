"""A positive stand-in for an annuity mapping that goes negative, with the same mass and mean."""

import numpy as np

from ql_cms.black import TINY
from ql_cms.fixings.arrays import Rows
from ql_cms.mappings.base import Weighting
from ql_cms.parameters import Array
from ql_cms.pricers.newton import solve_rows

# The root mean square of the mapping's negative part at which the knee is half way up. A line
# has that if it crosses zero 4.3 standard deviations out; at 6 the knee is too low to be felt.
_HALF_WAY = 1e-4
# The mapping is one at the forward. With the knee here, 30-year cash swaptions come within 5% of
# the parallel-shift mapping's on the real markets; at one, receivers are 10% under.
_HIGHEST_KNEE = 1.4
# The logarithm of an inverse annuity has about this curvature, in units of its slope, whatever the
# tenor. A plain exponential would fall too slowly for the cash annuity that it must offset.
_CURVATURE = 0.2
_DEEPEST = -20.0  # knees under the knee, where the curve is down to 1e-43 of it
_LOWEST_KNEE = 1e-6  # with a lower one, the change in mass is lost in rounding


class PositiveMapping:
    """The mapping as it is above a knee, and a smooth fall towards zero below.

    A line is added first, so that the law keeps its mass and its mean: fixed and plain coupons
    keep their values and parity holds. The knee rises from zero with the mapping's negative
    part, so a positive mapping is left alone and prices are continuous in the market.
    """

    def __init__(
        self, weighting: Weighting, values: Array, rates: Array, chances: Array, forward: Array
    ) -> None:
        """`values` are those of `weighting` at `rates`; all are by (fixing, node)."""
        self._weighting, self._forward = weighting, forward[:, None]
        negative = np.sqrt(np.einsum("ij,ij->i", chances, np.minimum(values, 0.0) ** 2))
        self.knee = _HIGHEST_KNEE * negative / (negative + _HALF_WAY)
        self._line, self.solved = np.zeros((len(values), 2)), np.ones(len(values), dtype=bool)
        self.values = np.maximum(values, 0.0)
        if (rows := np.flatnonzero(self.knee > _LOWEST_KNEE)).size:
            self._fit(rows, values[rows], rates[rows] - self._forward[rows], chances[rows])

    def _fit(self, rows: Array, values: Array, moves: Array, chances: Array) -> None:
        width = np.sqrt(np.einsum("ij,ij,ij->i", chances, moves, moves))
        moves /= width[:, None]
        knee, identity = self.knee[rows], np.eye(2)

        def system(some: Array, line: Array) -> tuple[Array, Array]:
            # The moves have a mean of zero and a variance of one, so the line's own mass and mean
            # are its coefficients. Only what lies under the knee has to be summed.
            lined = moves[some] * line[:, 1:]
            lined += values[some]
            lined += line[:, :1]
            at = np.flatnonzero(lined < knee[some, None])
            row, low = at // lined.shape[1], lined.take(at)
            at += (some - np.arange(len(some)))[row] * lined.shape[1]
            curve, slope = _under(low, knee[some][row])
            chance, move = chances.take(at), moves.take(at)
            gained, slower = chance * (curve - low), chance * (slope - 1.0)
            terms = gained, gained * move, slower, slower * move, slower * move**2
            sums = np.column_stack([np.bincount(row, term, len(some)) for term in terms])
            return line + sums[:, :2], identity + sums[:, [[2, 3], [3, 4]]]

        line, self.solved[rows] = solve_rows(system, np.zeros((len(rows), 2)))
        self.values[rows] = _kneed(values + line[:, :1] + line[:, 1:] * moves, knee)
        self._line[rows] = np.column_stack([line[:, 0], line[:, 1] / width])

    def __call__(self, rows: Rows, rates: Array) -> Array:
        line = self._line[rows, :1] + self._line[rows, 1:] * (rates - self._forward[rows])
        return _kneed(self._weighting(rows, rates) + line, self.knee[rows])


def _kneed(values: Array, knee: Array) -> Array:
    """In place."""
    row, _ = below = np.nonzero(values < knee[:, None])
    values[below] = _under(values[below], knee[row])[0]
    return values


def _under(values: Array, knee: Array) -> tuple[Array, Array]:
    """The curve under the knee, and its slope."""
    depth = np.maximum(values / np.maximum(knee, TINY) - 1.0, _DEEPEST)
    fall = np.exp(depth - _CURVATURE * depth**2)
    return knee * fall, (1.0 - 2.0 * _CURVATURE * depth) * fall
