"""A rate's law as seen from its payment date: all that is needed to value a payoff on it."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import ndtri

from ql_cms.errors import CmsError
from ql_cms.fixings.arrays import Fixings
from ql_cms.mappings.base import AnnuityMapping, NoConvexity
from ql_cms.parameters import Array
from ql_cms.smiles.smile import LinearSmile, Smile
from ql_cms.smiles.surface import read_smile
from ql_cms.smiles.wings import MatchedWings, Wings

_NEGATIVE_MAPPING = "the annuity mapping is negative over a part of the distribution that matters"
# Negative chance that is worth a warning: for any payoff, and for digitals, which show it most.
_NEGATIVE_CHANCE, _NEGATIVE_CHANCE_OF_DIGITALS = 1e-2, 1e-3
_QUANTILES_A_PANEL = 12
_OUTSIZED = 0.04


def _flag_outsized(fixings: Fixings, mean: Array) -> None:
    remark = f"the adjustment is over {_OUTSIZED * 1e4:.0f} bp: check the vols and the wings"
    fixings.flag(np.abs(mean - fixings.forward) > _OUTSIZED, remark)


class Law:
    """For a batch of fixings. `rows` and `strikes` pair up, one of each for every payoff."""

    mean: Array

    def options(self, rows: Array, strikes: Array, side: float) -> Array:
        """Expected payoffs of calls (`side` 1) or puts (-1)."""
        raise NotImplementedError

    def digitals(self, rows: Array, strikes: Array) -> Array:
        """Chances of fixing above the strikes."""
        raise NotImplementedError

    def expect(self, row: int, payoff: Callable[[Array], Array], kinks: Sequence[float]) -> float:
        raise CmsError("a payoff given as a function must be of one rate, not of a spread")

    def quantiles(self) -> tuple[Array, Array]:
        """Normal scores, and the rates that have those ranks; both by (fixing, point)."""
        raise NotImplementedError

    def beyond_quotes(self) -> Array | None:
        """The part of each adjustment that is replicated by strikes outside the quotes."""
        return None


class ReplicatedLaw(Law):
    """A smile's distribution times an annuity mapping."""

    def __init__(
        self, fixings: Fixings, smile: Smile, wings: Wings, mapping: AnnuityMapping, volatility: Any
    ) -> None:
        self.fixings, self.smile = fixings, smile
        self.distribution = fixings.once(
            (smile, id(wings)), lambda: wings.distribution(smile, fixings)
        )
        rates, chances = self.distribution.rates, self.distribution.weights
        flat = (len(fixings), -1)
        values, self.weighting = mapping.weighting(
            fixings, volatility, rates.reshape(flat), chances.reshape(flat)
        )
        weights = chances * values.reshape(rates.shape)
        # By panel: the chance, and the first moment about the forward.
        self._chance = np.einsum("ijk->ik", weights)
        self._moment = np.einsum("ijk,ijk->ik", weights, rates)
        self._moment -= fixings.forward[:, None] * self._chance
        self.mean = fixings.forward + self._moment.sum(axis=1)
        _flag_outsized(fixings, self.mean)
        self._negative = np.einsum("ij,ij->i", chances.reshape(flat), np.maximum(-values, 0.0))
        fixings.flag(self._negative > _NEGATIVE_CHANCE, _NEGATIVE_MAPPING)

    def _weighted(
        self, rows: Array, panels: Array, lower: Array, upper: Array
    ) -> tuple[Array, Array]:
        rates, chances = self.distribution.part(rows, panels, lower, upper)
        values = self.weighting(rows, rates.reshape(len(rows), -1))
        return rates, chances * values.reshape(rates.shape)

    def _outside(self, rows: Array, strikes: Array) -> tuple[Array, Array, Array]:
        """Beyond each strike, away from the forward: the side, the chance, and the option."""
        edges, forward = self.distribution.edges[rows], self.fixings.forward[rows]
        count, each = edges.shape[1] - 1, np.arange(len(rows))
        inside = np.clip(strikes, edges[:, 0], edges[:, -1])
        panel = np.minimum((edges <= inside[:, None]).sum(axis=1), count) - 1
        above = strikes >= forward
        lower = np.where(above, inside, edges[each, panel])
        upper = np.where(above, edges[each, panel + 1], inside)
        rates, weights = self._weighted(rows, panel[:, None], lower[:, None], upper[:, None])
        side = np.where(above, 1.0, -1.0)
        whole = side[:, None] * (np.arange(count) - panel[:, None]) > 0
        chance = np.einsum("ij,ij->i", self._chance[rows], whole)
        value = np.einsum("ij,ij->i", self._moment[rows], whole) + (forward - strikes) * chance
        value += np.einsum("ijk,ijk->i", weights, rates - strikes[:, None, None])
        return side, chance + weights.sum(axis=(1, 2)), side * value

    def options(self, rows: Array, strikes: Array, side: float) -> Array:
        outer, _, value = self._outside(rows, strikes)
        forward, total = self.fixings.forward[rows], self._chance.sum(axis=1)[rows]
        parity = self.mean[rows] - forward + (forward - strikes) * total
        return np.where(outer == side, value, value + side * parity)

    def digitals(self, rows: Array, strikes: Array) -> Array:
        self.fixings.flag(self._negative > _NEGATIVE_CHANCE_OF_DIGITALS, _NEGATIVE_MAPPING)
        outer, chance, _ = self._outside(rows, strikes)
        return np.where(outer > 0, chance, self._chance.sum(axis=1)[rows] - chance)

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
        powers = (rates - self.fixings.forward[row]) ** np.array([[0], [1]])
        lost = np.array([self._chance[row].sum(), self._moment[row].sum()]) - powers @ weights
        tilt = np.linalg.lstsq((powers * main) @ powers.T, lost, rcond=1e-14)[0] @ powers
        return main * tilt if np.abs(tilt[main > 0.0]).max() < 0.1 else 0.0

    def quantiles(self) -> tuple[Array, Array]:
        edges = self.distribution.edges
        rows, count = np.arange(len(edges)), edges.shape[1] - 1
        cuts = self.smile.subdivide(edges, np.full(count, _QUANTILES_A_PANEL))
        panels = np.broadcast_to(np.repeat(np.arange(count), _QUANTILES_A_PANEL), cuts[:, 1:].shape)
        chances = self._weighted(rows, panels, cuts[:, :-1], cuts[:, 1:])[1].sum(axis=1)
        chances /= chances.sum(axis=1, keepdims=True)
        below = np.pad(np.cumsum(chances, axis=1), ((0, 0), (1, 0)))
        above = np.pad(np.cumsum(chances[:, ::-1], axis=1)[:, ::-1], ((0, 0), (0, 1)))
        tail = ndtri(np.clip(np.minimum(below, above), 1e-30, 0.5))
        return np.maximum.accumulate(np.where(below < above, tail, -tail), axis=1), cuts

    def beyond_quotes(self) -> Array | None:
        smile, rows = self.smile, np.arange(len(self.fixings))
        forward = self.fixings.forward[:, None]
        ends = smile.centre[:, None] + smile.trusted()
        edges = self.distribution.edges
        ends = np.clip(ends, edges[:, :1], edges[:, -1:])

        # The adjustment is the expectation of this. What options outside the quotes replicate
        # is its departure from its tangents there.
        def adjustment(rates: Array) -> Array:
            return (rates - forward) * self.weighting(rows, rates)

        level, slope = adjustment(ends), (adjustment(ends + 1e-6) - adjustment(ends - 1e-6)) / 2e-6
        rates, chances = self.distribution.cut(rows, ends)
        total = np.zeros(len(rows))
        for end, outside in enumerate((rates < ends[:, :1], rates > ends[:, 1:])):
            tangent = level[:, end, None] + slope[:, end, None] * (rates - ends[:, end, None])
            total += (chances * outside * (adjustment(rates) - tangent)).sum(axis=1)
        return total


class AdjustedForwardLaw(Law):
    """For closed forms: the smile as quoted, about the adjusted forward.

    Lesniewski (2020), equation (34).
    """

    def __init__(self, fixings: Fixings, volatility: Any, mean: Array) -> None:
        self._fixings, self._volatility, self.mean = fixings, volatility, mean
        _flag_outsized(fixings, mean)

    @cached_property
    def _smile(self) -> Smile:
        if self._volatility is None:
            raise CmsError("it has optionality, and the pricer has no volatility to value that")
        smile = read_smile(self._volatility, self._fixings)
        if smile.shift is not None:
            cause = "its adjusted forward is too low for a lognormal vol"
            self._fixings.refuse(self.mean + smile.shift <= 0.0, cause)
        return replace(smile, forward=self.mean)

    @cached_property
    def _replicated(self) -> ReplicatedLaw:
        smile = self._smile
        fixings = replace(self._fixings, forward=self.mean, _memo={})
        return ReplicatedLaw(fixings, smile, MatchedWings(), NoConvexity(), self._volatility)

    def options(self, rows: Array, strikes: Array, side: float) -> Array:
        smile, column = self._smile.take(rows), strikes[:, None]
        black = smile.option(side, column, smile.stdev(column))[0][:, 0]
        if isinstance(smile, LinearSmile) and not smile.knots:
            return black
        # Beyond the quotes, or where they have arbitrage, a vol at the strike means nothing.
        law, (low, high) = self._replicated, (smile.centre[:, None] + smile.trusted()).T
        repaired = np.broadcast_to(law.distribution.repaired, len(self.mean))[rows]
        sound = (strikes >= low) & (strikes <= high) & ~repaired
        return np.where(sound, black, law.options(rows, strikes, side))

    def digitals(self, rows: Array, strikes: Array) -> Array:
        return self._replicated.digitals(rows, strikes)

    def expect(self, row: int, payoff: Callable[[Array], Array], kinks: Sequence[float]) -> float:
        return self._replicated.expect(row, payoff, kinks)

    def quantiles(self) -> tuple[Array, Array]:
        return self._replicated.quantiles()
