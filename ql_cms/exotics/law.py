"""The Gaussian model's own law of a swap rate or a spread, by quadrature."""

from collections.abc import Callable, Sequence

import numpy as np
from scipy.special import ndtr, ndtri

from ql_cms.black import gaussian
from ql_cms.exotics.smoothing import above, cell, of_one_rate, positive
from ql_cms.fixings.arrays import Fixings, SpreadFixings
from ql_cms.parameters import Array
from ql_cms.pricers.factors import Factors, SwapBonds, swap_rates
from ql_cms.pricers.laws import Law

# The scores are turned so that the rate changes along the first and hardly at all across it.
# These hold an option to 0.001 bp.
_ALONG, _ACROSS = np.linspace(-8.0, 8.0, 257), np.linspace(-6.0, 6.0, 17)
_RANKED = np.abs(_ALONG) <= 6.0  # further out, a line across may not reach the rate


def sources(fixings: Fixings | SpreadFixings) -> list[Fixings]:
    return [fixings.first, fixings.second] if isinstance(fixings, SpreadFixings) else [fixings]


class GaussianLaw(Law):
    """The basis over the discount curve is constant. Unless `convex`, each mean is the forward."""

    def __init__(self, fixings: Fixings | SpreadFixings, factors: Factors, convex: bool) -> None:
        swaps = sources(fixings)
        weights = fixings.weights if isinstance(fixings, SpreadFixings) else (1.0,)
        across = _ACROSS if len(factors) > 1 else np.zeros(1)
        self._across = gaussian(across) / gaussian(across).sum()
        self._chances = np.outer(gaussian(_ALONG) / gaussian(_ALONG).sum(), self._across)
        scores = np.reshape(np.meshgrid(_ALONG, across, indexing="ij"), (2, -1))[: len(factors)]

        slopes = [SwapBonds.of(swap).directions(factors.reversions) for swap in swaps]
        roots = factors.root(swaps[0].expiry)
        steepest = np.einsum("s,srf,rfg->rg", weights, slopes, roots)
        self._rates = np.zeros((len(roots), *self._chances.shape))
        for row, root in enumerate(roots):
            turned = root @ turning(steepest[row])
            for swap, weight in zip(swaps, weights, strict=True):
                rates = swap_rates(swap, row, factors, turned, scores)[0]
                self._rates[row] += weight * rates.reshape(self._chances.shape)
        self._rates += np.dot(weights, [swap.basis for swap in swaps])[:, None, None]
        self.mean = np.einsum("rij,ij->r", self._rates, self._chances)
        if not convex:
            self._rates += (fixings.forward - self.mean)[:, None, None]
            self.mean = fixings.forward

    def _each(
        self, rows: Array, strikes: Array, paid: Callable[[Array, Array], Array], side: float = 1.0
    ) -> Array:
        values = [
            np.vdot(self._chances, paid(side * (self._rates[row] - strike), self._width(row)))
            for row, strike in zip(rows, strikes, strict=True)
        ]
        return np.maximum(values, 0.0)

    def _width(self, row: int) -> Array:
        return np.column_stack([cell(line) for line in self._rates[row].T])

    def options(self, rows: Array, strikes: Array, side: float) -> Array:
        return self._each(rows, strikes, positive, side)

    def digitals(self, rows: Array, strikes: Array) -> Array:
        return np.minimum(self._each(rows, strikes, above), 1.0)

    def expect(self, row: int, payoff: Callable[[Array], Array], kinks: Sequence[float]) -> float:
        paid = of_one_rate(payoff, kinks, self._rates[row], self._width(row))
        return float(np.vdot(self._chances, paid))

    def quantiles(self) -> tuple[Array, Array]:
        levels = self._rates[:, _RANKED, len(self._across) // 2]
        crossed = np.array(
            [
                [np.interp(level, line, _ALONG) for line in rates.T]
                for level, rates in zip(levels, self._rates, strict=True)
            ]
        )
        side = np.where(_ALONG[_RANKED] > 0.0, -1.0, 1.0)  # small chances keep their digits
        return side * ndtri(self._across @ ndtr(side * crossed)), levels


def turning(direction: Array) -> Array:
    """The rotation whose first column points that way."""
    if len(direction) == 1:
        return np.where(direction < 0.0, -1.0, 1.0)[:, None]
    angle = np.arctan2(direction[1], direction[0])
    return np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])
