"""A positive stand-in for an annuity mapping that goes negative, with the same mass and mean."""

from collections.abc import Callable
from functools import partial

import numpy as np

from ql_cms.fixings.arrays import Rows
from ql_cms.fixings.blocks import in_cache
from ql_cms.parameters import Array
from ql_cms.pricers.newton import solve_rows
from ql_cms.pricers.on_nodes import Nodes, OnNodes
from ql_cms.pricers.weighted import Weighted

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
_NEARLY = 4e-6  # a miss in mass from which one more step leaves about 1e-11
_MOST_CALLS = 2  # for options and for digitals; after those, the rest may follow one by one


class Floored:
    """The mapping without its negative part, and so with another mass and mean.

    Plain coupons do not need it, so each fixing is worked on only once `cover` names it.
    """

    def __init__(self, mapping: OnNodes) -> None:
        self._mapping, self.weighted = mapping, mapping.given
        self._pending, self._calls = mapping.reaches_zero.copy(), 0
        #: By fixing: the given mapping's negative chance, and whether it could be mended.
        self.negative, self.solved = np.zeros(len(self._pending)), np.ones_like(self._pending)
        #: From rows, rates and the given mapping's values there. It must not hold `self`, as a
        #: cycle would keep a batch's arrays until Python next collects.
        self.mended: Callable[[Rows, Array, Array], Array] = lambda *at: np.maximum(at[-1], 0.0)

    def cover(self, rows: Rows) -> None:
        if not self._pending[rows].any():
            return
        self._calls += 1
        wanted = np.full(len(self._pending), self._calls > _MOST_CALLS)
        wanted[rows] = True
        rows, given = np.flatnonzero(wanted & self._pending), self._mapping.given
        lowest = self._mapping.lowest(rows)
        negative = self._mapping.negative_part(rows, lowest)
        self.negative[rows] = -np.vecdot(negative.chances, negative.values)
        sums = self.weighted.sums.copy()
        self._mend(rows, lowest, negative, sums)
        self._pending[rows], mended = False, self.mended

        def weighting(rows: Rows, rates: Array) -> Array:
            return mended(rows, rates, given.weighting(rows, rates))

        self.weighted = Weighted(given.distribution, self._mapping.forward, None, weighting, sums)

    def _mend(self, rows: Array, lowest: Array, negative: Nodes, sums: Array) -> None:
        sums[:, rows, negative.panels] -= negative.sums()


class PositiveMapping(Floored):
    """The mapping as it is above a knee, and a smooth fall towards zero below.

    A line is added first, so that the law keeps its mass and its mean: fixed and plain coupons
    keep their values and parity holds. The knee rises from zero with the mapping's negative
    part, so a positive mapping is left alone and prices are continuous in the market.
    """

    def __init__(self, mapping: OnNodes, start: Array | None = None) -> None:
        """`start` is the `line` of a mapping that is almost the same, and only saves time."""
        super().__init__(mapping)
        self._forward = mapping.forward[:, None]
        self._knee, self.line = np.zeros(self._forward.shape), np.zeros((len(self._forward), 2))
        self._start = self.line if start is None else start
        self.mended = partial(_mended, self._forward, self.line, self._knee)

    def _mend(self, rows: Array, lowest: Array, negative: Nodes, sums: Array) -> None:
        depth = np.sqrt(np.vecdot(negative.chances, np.square(negative.values)))
        knee = _HIGHEST_KNEE * depth / (depth + _HALF_WAY)
        if (bent := knee > _LOWEST_KNEE).any():
            self._knee[rows[bent], 0] = knee[bent]
            sums[:, rows[bent]] = self._fit(rows[bent], lowest[bent])

    def _fit(self, rows: Array, lowest: Array) -> Array:
        """Their sums. Only the panels that reach under the knee need work at their nodes."""
        mapping, knee, line = self._mapping, self._knee[rows], self._start[rows]
        law = mapping.given.distribution
        moments, edges = law.moments(mapping.forward, rows), law.edges[rows]
        scale = np.column_stack([np.ones(len(rows)), np.sqrt(moments[2].sum(axis=1))])
        for wanted in (lowest < _NEAR_KNEE * knee, np.ones(lowest.shape, dtype=bool)):
            nodes = mapping.nodes(rows, wanted)
            line, self.solved[rows] = _fitted_line(
                nodes.values, nodes.moves / scale[:, 1:], nodes.chances, knee, line * scale
            )
            line /= scale
            added = _lined(0.0, line, edges - self._forward[rows])
            under = lowest + np.minimum(added[:, 1:], added[:, :-1]) < knee
            under[:, nodes.panels] = False
            if not under.any():
                break
        self.line[rows] = line
        sums = mapping.given.sums[:, rows] + line[:, :1] * moments[:2] + line[:, 1:] * moments[1:]
        for some in in_cache(*nodes.values.shape):
            block = nodes.take(some)
            kneed = _kneed(_lined(block.values, line[some], block.moves), knee[some])
            sums[:, some, nodes.panels] = block._replace(values=kneed).sums()
        return sums


def _mended(forward: Array, line: Array, knee: Array, rows: Rows, at: Array, given: Array) -> Array:
    values = _lined(given, line[rows], at - forward[rows])
    return _kneed(values, np.maximum(knee[rows], _NO_KNEE))


def _fitted_line(
    values: Array, moves: Array, chances: Array, knee: Array, start: Array
) -> tuple[Array, Array]:
    """Only nodes that may be under the knee are needed. Over all nodes the moves have a mean of
    zero and a variance of one, so the line's own mass and mean are its coefficients."""
    weights = np.empty((3, *values.shape))
    weights[0] = chances
    np.multiply(chances, moves, out=weights[1])
    np.multiply(weights[1], moves, out=weights[2])
    totals, heights = weights.sum(axis=2), values / knee - 1.0  # in knees, above the knee

    def system(rows: Array, line: Array) -> tuple[Array, Array]:
        gained, slower, in_knees = -totals[:2, rows], -totals[:, rows], line / knee[rows]
        for some in in_cache(len(rows), values.shape[1]):
            at = some if len(rows) == len(values) else rows[some]  # a slice copies nothing
            depth, block = _lined(heights[at], in_knees[some], moves[at]), weights[:, at]
            fall, slope = _fall(depth)
            fall -= depth.clip(-np.inf, 0.0, out=depth)
            gained[:, some] += np.vecdot(block[:2], fall)
            slower[:, some] += np.vecdot(block, slope)
        return line + knee[rows] * gained.T, np.eye(2) + slower.T[:, [[0, 1], [1, 2]]]

    return solve_rows(system, start, _NEARLY)


def _lined(values: Array | float, line: Array, moves: Array) -> Array:
    lined = moves * line[:, 1:]
    lined += values
    lined += line[:, :1]
    return lined


def _kneed(values: Array, knee: Array) -> Array:
    """In place."""
    values -= knee
    fall = _fall(values / knee)[0]
    fall *= knee
    values.clip(0.0, np.inf, out=values)  # twice as quick as a maximum
    values += fall
    return values


def _fall(depth: Array) -> tuple[Array, Array]:
    """The curve in knees, so many knees under the knee, and its slope; one and one above it."""
    fall = depth.clip(_DEEPEST, 0.0)
    slope = fall * -_CURVATURE
    factor = slope + 1.0
    slope += factor
    fall *= factor
    np.exp(fall, out=fall)
    slope *= fall
    return fall, slope
