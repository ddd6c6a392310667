"""`Distribution`: a rate's law under its annuity measure, as quadrature on panels."""

import functools

import numpy as np
from scipy.special import ndtr

from ql_cms.fixings.arrays import Rows
from ql_cms.parameters import Array


@functools.cache
def legendre(nodes: int) -> tuple[Array, Array]:
    """Gauss-Legendre points and weights on [0, 1], as columns."""
    points, weights = np.polynomial.legendre.leggauss(nodes)
    return (0.5 * (points + 1.0))[:, None], 0.5 * weights[:, None]


class Distribution:
    """The expectation of a function that is smooth on each panel is `sum(weights * f(rates))`.

    `edges` is by (fixing, edge); `rates` and `weights` are by (fixing, node, panel).
    """

    edges: Array
    rates: Array
    weights: Array
    repaired: Array | bool = False  #: by fixing: whether the smile's prices had to be changed

    def part(self, rows: Rows, panels: Array, lower: Array, upper: Array) -> tuple[Array, Array]:
        """Rates and weights for stretches of `panels`; all three are by (row, stretch)."""
        raise NotImplementedError

    def cut(self, rows: Array, kinks: Array) -> tuple[Array, Array]:
        """Rates and weights by (row, node), with no stretch straddling one of the row's kinks."""
        edges = self.edges[rows]
        cuts = np.sort(np.hstack([edges, np.clip(kinks, edges[:, :1], edges[:, -1:])]))
        panels = np.array(
            [np.searchsorted(e[1:-1], c[:-1], "right") for e, c in zip(edges, cuts, strict=True)]
        )
        rates, weights = self.part(rows, panels, cuts[:, :-1], cuts[:, 1:])
        weights = np.where(np.diff(cuts)[:, None] > 0.0, weights, 0.0)
        return rates.reshape(len(rows), -1), weights.reshape(len(rows), -1)


def gaussian_nodes(low: Array, high: Array, nodes: int) -> tuple[Array, Array]:
    """Scores and weights between two normal scores, the weights adding to the exact chance."""
    points, weights = legendre(nodes)
    scores = low[:, None] + points * (high - low)[:, None]
    nearest = np.clip(0.0, low, high)[:, None]
    weights = weights * np.exp(0.5 * (nearest - scores) * (nearest + scores))
    flip = np.where(low > 0.0, -1.0, 1.0)  # small chances keep their digits
    chance = flip * (ndtr(flip * high) - ndtr(flip * low))
    return scores, weights * (chance / weights.sum(axis=1))[:, None]


class QuantileDistribution(Distribution):
    """The rate as a rising function of a normal score, so that no chance can be negative.

    Across a panel the function is linear, or exponential with a total `bend` in the logarithm,
    which is exact for flat normal and lognormal smiles. A rational `warp` then sets the panel's
    mean. Panels' chances and means fix the option prices and digitals at every edge.
    """

    def __init__(
        self,
        edges: Array,
        scores: Array,
        bend: Array,
        mean_shares: Array,
        nodes: int,
        repaired: Array,
    ) -> None:
        """`mean_shares` says how far across each panel its mean lies; NaN leaves it unwarped."""
        self.edges, self._scores, self._nodes, self.repaired = edges, scores, nodes, repaired
        self._bend = np.where(np.abs(bend) < 1e-9, 1e-9, bend)
        _, self.weights = gaussian_nodes(scores[:, :-1], scores[:, 1:], nodes)
        shares = bent(legendre(nodes)[0], self._bend[:, None])
        self._warp = _solve_warp(shares, self.weights, mean_shares)
        self.rates = edges[:, None, :-1] + np.diff(edges)[:, None] * _warped(
            shares, self._warp[:, None]
        )

    def part(self, rows: Rows, panels: Array, lower: Array, upper: Array) -> tuple[Array, Array]:
        row = np.arange(len(self.edges))[rows][:, None]
        start, span = self.edges[row, panels], np.diff(self.edges)[row, panels]
        score, climb = self._scores[row, panels], np.diff(self._scores)[row, panels]
        bend, warp = self._bend[row, panels], self._warp[row, panels]

        def progress(rate: Array) -> Array:
            share = np.clip((rate - start) / np.maximum(span, 1e-300), 0.0, 1.0)
            return np.log1p(_warped(share, 1.0 / warp) * np.expm1(bend)) / bend

        low, high = progress(lower), progress(upper)
        _, weights = gaussian_nodes(score + low * climb, score + high * climb, self._nodes)
        along = low[:, None] + legendre(self._nodes)[0] * (high - low)[:, None]
        shares = _warped(bent(along, bend[:, None]), warp[:, None])
        return start[:, None] + span[:, None] * shares, weights


def bent(progress: Array, bend: Array) -> Array:
    return np.expm1(bend * progress) / np.expm1(bend)


def _warped(share: Array, warp: Array) -> Array:
    return share / (share + warp * (1.0 - share))


def _solve_warp(shares: Array, weights: Array, targets: Array) -> Array:
    """Newton's method between logits, where the equation is nearly linear."""
    chance = weights.sum(axis=1)
    weights = weights / np.maximum(chance, 1e-300)[:, None]
    free = np.isfinite(targets) & (chance > 1e-280)
    targets = np.where(free, np.clip(targets, 1e-9, 1.0 - 1e-9), 0.5)
    goal = np.log(targets / (1.0 - targets))
    warp = np.ones(targets.shape)
    for _ in range(30):
        warped = _warped(shares, warp[:, None])
        weighted = weights * warped
        mean = np.where(free, weighted.sum(axis=1), 0.5)
        spread = mean * (1.0 - mean)
        slope = np.maximum(mean - np.einsum("ijk,ijk->ik", weighted, warped), 0.05 * spread)
        step = (np.log(mean / (1.0 - mean)) - goal) * spread / slope
        warp *= np.exp(np.clip(step, -3.0, 3.0))
        if np.abs(step).max() < 1e-7:  # and so the next would be about 1e-14
            break
    return warp
