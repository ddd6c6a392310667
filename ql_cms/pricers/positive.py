"""A positive stand-in for an annuity mapping that goes negative, with the same mass and mean."""

from typing import NamedTuple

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
_NEAR_KNEE = 1.5  # times the knee: the line seldom moves a node by more
_LOWEST_KNEE = 1e-4  # with a lower one, the change in mass is lost in rounding


class Nodes(NamedTuple):
    """For the `rows` of a batch in which a mapping may be negative; by (row, node)."""

    rows: Array
    rates: Array
    chances: Array
    values: Array


class PositiveMapping:
    """The mapping as it is above a knee, and a smooth fall towards zero below.

    A line is added first, so that the law keeps its mass and its mean: fixed and plain coupons
    keep their values and parity holds. The knee rises from zero with the mapping's negative
    part, so a positive mapping is left alone and prices are continuous in the market.
    """

    def __init__(
        self,
        weighting: Weighting,
        forward: Array,
        nodes: Nodes,
        near: "PositiveMapping | None" = None,
    ) -> None:
        """`near`, for a mapping that is almost the same on the same law, only saves time."""
        self._weighting, self._forward = weighting, forward[:, None]
        self._knee, self._line = np.zeros(self._forward.shape), np.zeros((len(forward), 2))
        self.solved, self.values = np.ones(len(forward), dtype=bool), nodes.values[:0]
        negative = np.minimum(nodes.values, 0.0)
        negative = np.sqrt(np.einsum("ij,ij,ij->i", nodes.chances, negative, negative))
        knee = _HIGHEST_KNEE * negative / (negative + _HALF_WAY)
        bent = knee > _LOWEST_KNEE
        self.rows = nodes.rows[bent]  #: in which it has other `values` at the nodes
        if self.rows.size:
            self._knee[self.rows, 0], start = knee[bent], (near or self)._line[self.rows]
            moves = nodes.rates[bent] - self._forward[self.rows]
            self._fit(self.rows, nodes.values[bent], moves, nodes.chances[bent], start)

    def _fit(self, rows: Array, values: Array, moves: Array, chances: Array, start: Array) -> None:
        width = np.sqrt(np.einsum("ij,ij,ij->i", chances, moves, moves))
        moves /= width[:, None]
        scale, knee = np.column_stack([np.ones(len(rows)), width]), self._knee[rows]
        line, near = start * scale, (values < _NEAR_KNEE * knee).any(axis=0)
        # Picking columns copies them, which pays only if they are few.
        for columns in (near, slice(None))[int(near.mean() > 0.5) :]:
            some = values[:, columns], moves[:, columns], chances[:, columns]
            line, self.solved[rows] = _fitted_line(*some, knee, line)
            self.values = _lined(values, line, moves)
            self.values[:, columns] = _kneed(self.values[:, columns], knee)
            if isinstance(columns, slice) or not (self.values[:, ~near] < knee).any():
                break
        self._line[rows] = line / scale

    def __call__(self, rows: Rows, rates: Array) -> Array:
        values = _lined(self._weighting(rows, rates), self._line[rows], rates - self._forward[rows])
        return _kneed(values, np.maximum(self._knee[rows], _NO_KNEE))


def _fitted_line(
    values: Array, moves: Array, chances: Array, knee: Array, start: Array
) -> tuple[Array, Array]:
    """Only nodes that may be under the knee are needed. Over all nodes the moves have a mean of
    zero and a variance of one, so the line's own mass and mean are its coefficients."""
    weights = np.empty((len(values), 3, values.shape[1]))
    weights[:, 0] = chances
    np.multiply(chances, moves, out=weights[:, 1])
    np.multiply(weights[:, 1], moves, out=weights[:, 2])
    heights, totals = values / knee - 1.0, weights.sum(axis=2)  # in knees, above the knee

    def system(rows: Array, line: Array) -> tuple[Array, Array]:
        some = slice(None) if len(rows) == len(values) else rows  # which copies nothing
        depth = _lined(heights[some], line / knee[some], moves[some])
        fall, slope = _fall(np.minimum(depth, 0.0, out=depth))
        fall -= depth
        gained = (weights[some, :2] @ fall[..., None])[..., 0] - totals[some, :2]
        slower = (weights[some] @ slope[..., None])[..., 0] - totals[some]
        return line + knee[some] * gained, np.eye(2) + slower[:, [[0, 1], [1, 2]]]

    return solve_rows(system, start)


def _lined(values: Array, line: Array, moves: Array) -> Array:
    lined = moves * line[:, 1:]
    lined += values
    lined += line[:, :1]
    return lined


def _kneed(values: Array, knee: Array) -> Array:
    """In place."""
    values -= knee
    fall = _fall(np.minimum(values, 0.0) / knee)[0]
    fall *= knee
    np.maximum(values, 0.0, out=values)
    values += fall
    return values


def _fall(depth: Array) -> tuple[Array, Array]:
    """The curve in knees, so many knees under the knee, and its slope."""
    fall = np.maximum(depth, _DEEPEST)
    slope = fall * -_CURVATURE
    factor = slope + 1.0
    slope += factor
    fall *= factor
    np.exp(fall, out=fall)
    slope *= fall
    return fall, slope
