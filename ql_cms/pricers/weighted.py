"""Payoffs integrated against a distribution times a weighting."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from ql_cms.fixings.arrays import Rows
from ql_cms.mappings.base import Weighting
from ql_cms.parameters import Array
from ql_cms.smiles.distribution import Distribution

_FURTHEST_RANK = 1e-30  # 11 standard deviations, beyond any grid that reads quantiles
_FEW = 200  # options; among fewer, looking for twins costs more than it saves
_MOST_TILT = 0.1  # a stretch that needs more is too narrow to carry the correction


class Outside(NamedTuple):
    """Beyond each strike, away from the centre."""

    side: Array
    chance: Array
    option: Array


class Split:
    """A law's panels, parted at a strike on each of `rows`. It serves any weighting."""

    def __init__(self, law: Distribution, centre: Array, rows: Array, strikes: Array) -> None:
        self.twins: Rows = slice(None)  #: for each strike, its place among those that differ
        if len(rows) > _FEW:  # trades that share a fixing often share a strike too
            keys = rows + 1j * strikes
            _, first, self.twins = np.unique(keys, return_index=True, return_inverse=True)
            rows, strikes = rows[first], strikes[first]
        self.rows, self.strikes, edges = rows, strikes, law.edges[rows]
        count, each = edges.shape[1] - 1, np.arange(len(rows))
        inside = np.clip(strikes, edges[:, 0], edges[:, -1])
        panel = np.clip((edges <= strikes[:, None]).sum(axis=1), 1, count) - 1
        above = strikes >= centre[rows]
        lower = np.where(above, inside, edges[each, panel])
        upper = np.where(above, edges[each, panel + 1], inside)
        nodes = law.part(rows, panel[:, None], lower[:, None], upper[:, None])
        #: By (strike, node), on the outer part of the strike's own panel.
        self.rates, self.chances = nodes[0][..., 0], nodes[1][..., 0] * (strikes == inside)[:, None]
        self.side = np.where(above, 1.0, -1.0)
        masks = np.vstack([np.tri(count, k=-1), np.tri(count, k=-1).T])
        self.beyond = masks[panel + count * above]  #: by (strike, panel), one if wholly outside


class Weighted:
    """`values` are those of `weighting` at the distribution's rates, by (fixing, node); or None,
    with `sums` in their place: the chance and the first moment about the centre, each by
    (fixing, panel).

    Options are integrated outward from `centre`, and found by parity on the other side.
    """

    def __init__(
        self,
        distribution: Distribution,
        centre: Array,
        values: Array | None,
        weighting: Weighting,
        sums: Array | None = None,
    ) -> None:
        self.distribution, self._centre, self.weighting = distribution, centre, weighting
        if sums is None:
            assert values is not None
            sums = _sums(distribution.rates, distribution.weights, values, centre)
        self.sums, (self._chance, self._moment) = sums, sums
        self.mass, self.mean = self._chance.sum(axis=1), centre + self._moment.sum(axis=1)

    def _part(self, rows: Array, panels: Array, lower: Array, upper: Array) -> tuple[Array, Array]:
        rates, chances = self.distribution.part(rows, panels, lower, upper)
        values = self.weighting(rows, rates.reshape(len(rows), -1))
        return rates, chances * values.reshape(rates.shape)

    def outside(self, rows: Array, strikes: Array) -> Outside:
        split = Split(self.distribution, self._centre, rows, strikes)
        return self.beyond(split, self.weighting(split.rows, split.rates))

    def beyond(self, split: Split, values: Array) -> Outside:
        """`values` are the weighting's at the split's rates."""
        weights, strikes = split.chances * values, split.strikes
        chance, value = np.vecdot(self.sums[:, split.rows], split.beyond)
        value += (self._centre[split.rows] - strikes) * chance
        value += np.einsum("ij,ij->i", weights, split.rates - strikes[:, None])
        found = split.side, chance + np.einsum("ij->i", weights), split.side * value
        return Outside(*(part[split.twins] for part in found))

    def options(
        self, rows: Array, strikes: Array, side: Array | float, found: Outside | None = None
    ) -> Array:
        outer, _, value = found or self.outside(rows, strikes)
        centre = self._centre[rows]
        parity = self.mean[rows] - centre + (centre - strikes) * self.mass[rows]
        value = np.where(outer == side, value, value + side * parity)
        return value if self.distribution.signed else np.maximum(value, 0.0)  # but for rounding

    def digitals(self, rows: Array, strikes: Array, found: Outside | None = None) -> Array:
        outer, chance, _ = found or self.outside(rows, strikes)
        chance = chance if self.distribution.signed else np.maximum(chance, 0.0)  # but for rounding
        return np.where(outer > 0, chance, self.mass[rows] - chance)

    def expect(self, row: int, payoff: Callable[[Array], Array], kinks: Sequence[float]) -> float:
        rows = np.array([row])
        rates, chances = self.distribution.cut(rows, np.array([kinks], dtype=float))
        reached = chances != 0.0
        rates, weights = rates[reached], (chances * self.weighting(rows, rates))[reached]
        if len(kinks):
            weights += self._parity_correction(row, rates, weights, kinks)
        return float(weights @ payoff(rates))

    def _parity_correction(
        self, row: int, rates: Array, weights: Array, kinks: Sequence[float]
    ) -> Array | float:
        """Cutting a panel moves its quadrature in the ninth digit. Tilting the likeliest stretch
        between kinks gives the law its own mass and mean back, so that parity stays exact."""
        stretch = np.searchsorted(np.sort(kinks), rates)
        main = np.abs(weights) * (stretch == np.bincount(stretch, weights).argmax())
        powers = (rates - self._centre[row]) ** np.array([[0], [1]])
        lost = np.array([self.mass[row], self._moment[row].sum()]) - powers @ weights
        tilt = np.linalg.lstsq((powers * main) @ powers.T, lost, rcond=1e-14)[0] @ powers
        return main * tilt if np.abs(tilt[main > 0.0]).max() < _MOST_TILT else 0.0

    def ranks(self, rows: Array, cuts: Array) -> Array:
        """The normal score of each of `cuts`, which divide every panel into equally many."""
        count = self.distribution.edges.shape[1] - 1
        panels = np.repeat(np.arange(count), (cuts.shape[1] - 1) // count)
        panels = np.broadcast_to(panels, cuts[:, 1:].shape)
        chances = self._part(rows, panels, cuts[:, :-1], cuts[:, 1:])[1].sum(axis=1)
        # Each panel keeps its own chance: every part of one with no width is given all of it.
        by_panel = chances.reshape(len(rows), count, -1)
        found = by_panel.sum(axis=2)
        by_panel *= np.divide(
            self._chance[rows], found, out=np.ones(found.shape), where=found != 0.0
        )[..., None]
        chances = by_panel.reshape(len(rows), -1)
        chances /= chances.sum(axis=1, keepdims=True)
        below = np.pad(np.cumsum(chances, axis=1), ((0, 0), (1, 0)))
        above = np.pad(np.cumsum(chances[:, ::-1], axis=1)[:, ::-1], ((0, 0), (0, 1)))
        tail = ndtri(np.clip(np.minimum(below, above), _FURTHEST_RANK, 0.5))
        return np.maximum.accumulate(np.where(below < above, tail, -tail), axis=1)


def _sums(rates: Array, chances: Array, values: Array, centre: Array) -> Array:
    weights = chances * values.reshape(chances.shape)
    chance = np.einsum("ijk->ik", weights)
    return np.array([chance, np.einsum("ijk,ijk->ik", weights, rates) - centre[:, None] * chance])
