"""The law of a weighted sum of two rates joined by a Gaussian copula."""

from functools import cached_property

import numpy as np

from ql_cms.fixings.payoffs import TwoRates
from ql_cms.parameters import Array
from ql_cms.pricers.copula_grid import CopulaGrid, tabulated
from ql_cms.pricers.laws import Law
from ql_cms.pricers.two_rates import Plane, centred


class CopulaLaw(Law):
    """`correlations` holds the copula's parameter for each fixing."""

    def __init__(
        self, marginals: tuple[Law, Law], weights: tuple[float, float], correlations: Array
    ) -> None:
        self.marginals, self._weights, self._correlations = marginals, weights, correlations
        self.mean = weights[0] * marginals[0].mean + weights[1] * marginals[1].mean

    @cached_property
    def _grid(self) -> CopulaGrid:
        first, second = (tabulated(*marginal.quantiles()) for marginal in self.marginals)
        return CopulaGrid((self._weights[0] * first, self._weights[1] * second), self.mean)

    def joining(self, marginals: tuple[Law, Law]) -> "CopulaLaw":
        """The same copula and weights on other marginals."""
        return CopulaLaw(marginals, self._weights, self._correlations)

    @cached_property
    def _tables(self) -> list[Array]:
        return [centred(tabulated(*law.quantiles()), law.mean) for law in self.marginals]

    def expect_both(
        self, row: int, claim: TwoRates, correlation: float | None = None
    ) -> tuple[float, float]:
        """As `Plane.expect`, by default at the copula's own correlation."""
        correlation = self._correlations[row] if correlation is None else correlation
        return Plane([table[row] for table in self._tables], correlation).expect(claim)

    def _outside(self, rows: Array, strikes: Array, digital: bool) -> Array:
        """Beyond each strike, away from the mean: the chance if `digital`, or else the option."""
        # Fixings with equally many strikes are taken together, and each one's grid is made once.
        order = np.argsort(rows, kind="stable")
        fixings, firsts, counts = np.unique(rows[order], return_index=True, return_counts=True)
        found = np.empty(len(rows))
        for count in np.unique(counts):
            some = fixings[counts == count]
            at = order[firsts[counts == count, None] + np.arange(count)]
            found[at] = self._grid.outside(some, self._correlations[some], strikes[at], digital)
        return found

    def options(self, rows: Array, strikes: Array, side: Array | float) -> Array:
        intrinsic = np.maximum(side * (self.mean[rows] - strikes), 0.0)
        return self._outside(rows, strikes, digital=False) + intrinsic

    def calls_and_puts(self, rows: Array, strikes: Array, sides: Array) -> Array:
        return self.options(rows, strikes, sides)

    def digitals(self, rows: Array, strikes: Array) -> Array:
        chances = self._outside(rows, strikes, digital=True)
        return np.where(strikes >= self.mean[rows], chances, 1.0 - chances)

    def beyond_quotes(self) -> Array | None:
        first, second = (marginal.beyond_quotes() for marginal in self.marginals)
        if first is None or second is None:
            return None
        return self._weights[0] * first + self._weights[1] * second
