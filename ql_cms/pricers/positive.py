"""A positive stand-in for an annuity mapping that goes negative, with the same mass and mean."""

import numpy as np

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
_NO_KNEE = 1e-100  # in place of zero, which would divide
_LOWEST_KNEE = 1e-6  # with a lower one, the change in mass is lost in rounding


class PositiveMapping:
    """The mapping as it is above a knee, and a smooth fall towards zero below.

    A line is added first, so that the law keeps its mass and its mean: fixed and plain coupons
    keep their values and parity holds. The knee rises from zero with the mapping's negative
    part, so a positive mapping is left alone and prices are continuous in the market.
    """

    def __init__(
        self,
        weighting: Weighting,
        values: Array,
        rates: Array,
        chances: Array,
        forward: Array,
        near: "PositiveMapping | None" = None,
    ) -> None:
        """`values` are those of `weighting` at `rates`; all are by (fixing, node).

        `near`, for a mapping that is almost the same on the same law, only saves time.
        """
        self._weighting, self._forward = weighting, forward[:, None]
        negative = np.minimum(values, 0.0)
        negative = np.sqrt(np.einsum("ij,ij,ij->i", chances, negative, negative))
        self._knee = (_HIGHEST_KNEE * negative / (negative + _HALF_WAY))[:, None]
        self._line, self.solved = np.zeros((len(values), 2)), np.ones(len(values), dtype=bool)
        self.values = np.maximum(values, 0.0)
        if (rows := np.flatnonzero(self._knee > _LOWEST_KNEE)).size:
            start = (near or self)._line[rows]
            self._fit(rows, values[rows], rates[rows] - self._forward[rows], chances[rows], start)

    def _fit(self, rows: Array, values: Array, moves: Array, chances: Array, start: Array) -> None:
        width = np.sqrt(np.einsum("ij,ij,ij->i", chances, moves, moves))
        moves /= width[:, None]
        scale, knee = np.column_stack([np.ones(len(rows)), width]), self._knee[rows]
        weights = np.stack([chances, chances * moves, chances * moves * moves], axis=1)

        def system(rows: Array, line: Array) -> tuple[Array, Array]:
            some = slice(None) if len(rows) == len(values) else rows  # which copies nothing
            curve, slope = _kneed(_lined(values[some], line, moves[some]), knee[some])
            curve -= values[some]
            misses, slopes = weights[some, :2] @ curve[..., None], weights[some] @ slope[..., None]
            return misses[..., 0], slopes[:, [[0, 1], [1, 2]], 0]

        line, self.solved[rows] = solve_rows(system, start * scale)
        self.values[rows] = _kneed(_lined(values, line, moves), knee)[0]
        self._line[rows] = line / scale

    def __call__(self, rows: Rows, rates: Array) -> Array:
        values = _lined(self._weighting(rows, rates), self._line[rows], rates - self._forward[rows])
        return _kneed(values, np.maximum(self._knee[rows], _NO_KNEE))[0]


def _lined(values: Array, line: Array, moves: Array) -> Array:
    lined = moves * line[:, 1:]
    lined += values
    lined += line[:, :1]
    return lined


def _kneed(values: Array, knee: Array) -> tuple[Array, Array]:
    """The curve, in place of `values`, and its slope. Risk spends much of its time here."""
    values -= knee
    depth = np.clip(values / knee, _DEEPEST, 0.0)
    slope = depth * -_CURVATURE
    fall = slope + 1.0
    slope += fall
    fall *= depth
    np.exp(fall, out=fall)
    slope *= fall
    fall *= knee
    np.maximum(values, 0.0, out=values)
    values += fall
    return values, slope
