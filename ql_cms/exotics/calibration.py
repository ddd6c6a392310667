"""The model's vols and correlation, fitted to a basket at given mean reversions.

Both factors' vols step together, by one scale for each expiry; their ratio and their correlation
are constant. That leaves few parameters, and mild penalties make the best fit a single one. It is
found to rounding, so that it moves smoothly with the market.
"""

from contextlib import suppress
from functools import cached_property

import numpy as np
from scipy.optimize import least_squares
from scipy.special import ndtr

from ql_cms.black import BASIS_POINT
from ql_cms.errors import CmsError
from ql_cms.exotics.basket import Swaptions, normal_stdevs
from ql_cms.parameters import Array
from ql_cms.pricers.factors import Factors, exposures

# Each penalty is in basis points of vol: for a miss of one in a correlation; for a change of one
# in the log of the scale from one expiry to the next; and for the log of the ratio, or the inverse
# tanh of the factors' correlation, lying one from what is usual.
_CORRELATION, _ROUGHNESS, _UNUSUAL = 100.0, 10.0, 3.0
_USUAL = np.array([0.0, -0.5])
# Where no vols come near the market, the swaptions are given less weight until a fit settles.
_SHARES = (1.0, 0.2, 0.04)
_LEAST_VOLATILITY = 1e-6  # of the market, as the fit is in logs
_COMPLEX_STEP, _STEP = 1e-30, 1e-5  # for exact first derivatives, and for second ones
_SETTLED, _MOST_STEPS = 1e-12, 60
_NOISE = 1e-9  # a step under this that is no smaller than the last is only rounding
_ACROSS, _ACROSS_WEIGHTS = np.polynomial.hermite_e.hermegauss(7)
_ROOT_STEPS = 4  # the function is nearly straight, so this finds its root to rounding


def exact_vols(factors: Factors, swaptions: Swaptions) -> Array:
    """The model's swaption prices, as normal vols. Along the score that moves the rate most the
    price is Jamshidian's (1989) sum, and across it a smooth integral."""
    bonds, roots = swaptions.bonds, factors.root(swaptions.expiries)
    loadings = factors.durations(bonds.years) @ roots
    slopes = np.einsum("sf,sfg->sg", bonds.directions(factors.reversions), roots)
    slopes /= np.linalg.norm(slopes, axis=1, keepdims=True)
    along = np.einsum("sbf,sf->sb", loadings, slopes)[:, None]
    across = np.zeros_like(along)
    if len(factors) > 1:
        across = np.einsum("sbf,sf->sb", loadings, slopes[:, ::-1] * [-1.0, 1.0])[:, None]
    amounts = bonds.payer(swaptions.moneyness)[:, None]
    amounts = amounts * np.exp(-across * (_ACROSS[:, None] + across / 2.0))
    root, parts = np.zeros((*amounts.shape[:2], 1)), np.maximum([amounts, -amounts], 0.0)
    for _ in range(_ROOT_STEPS):
        values = parts * np.exp(-along * (root + along / 2.0))
        sums = values.sum(axis=-1, keepdims=True)
        durations = (values * along).sum(axis=-1, keepdims=True) / sums
        root = root + np.log(sums[0] / sums[1]) / (durations[0] - durations[1])
    side = np.where(swaptions.moneyness < 0.0, -1.0, 1.0)[:, None, None]
    prices = (side * amounts * ndtr(-side * (root + along))).sum(axis=-1)
    prices = prices @ _ACROSS_WEIGHTS / _ACROSS_WEIGHTS.sum()
    return normal_stdevs(swaptions.moneyness, prices) / np.sqrt(swaptions.expiries)


def model_correlations(factors: Factors, swaptions: Swaptions) -> Array:
    directions = swaptions.bonds.directions(factors.reversions)
    slopes = np.einsum("sf,sfg->sg", directions, factors.root(swaptions.expiries))
    slopes /= np.linalg.norm(slopes, axis=1, keepdims=True)
    return slopes[swaptions.pairs].prod(axis=1).sum(axis=-1)


def implied_by(factors: Factors, swaptions: Swaptions) -> Swaptions:
    """With the model's own vols and correlations in place of the market's."""
    correlations = model_correlations(factors, swaptions)
    return swaptions._replace(vols=exact_vols(factors, swaptions), correlations=correlations)


class _Misses:
    """Weighted, with each swap rate taken as linear in the factors. Parameters are the logs of the
    scales and of the ratio, and the inverse tanh of the correlation; they may come in rows."""

    def __init__(self, swaptions: Swaptions, reversions: Array) -> None:
        self.swaptions, self._reversions = swaptions, reversions
        self._steps = np.unique(swaptions.expiries)[:-1]
        directions = swaptions.bonds.directions(reversions)
        self._pairs = swaptions.pairs if len(reversions) > 1 else swaptions.pairs[:0]
        each = np.arange(len(directions))
        first, second = np.append(each, self._pairs[:, 0]), np.append(each, self._pairs[:, 1])
        spans = exposures(swaptions.expiries[first], self._steps, reversions)
        self._loads = np.einsum("sf,sg,skfg->skfg", directions[first], directions[second], spans)
        self._loads /= swaptions.expiries[first, None, None, None]

    def start(self) -> Array:
        scale = np.log(max(self.swaptions.vols.mean(), _LEAST_VOLATILITY))
        return np.append(
            np.full(len(self._steps) + 1, scale), _USUAL[: 2 * len(self._reversions) - 2]
        )

    def factors(self, parameters: Array) -> Factors:
        scales, shape = np.split(parameters, [len(self._steps) + 1])
        vols = np.exp(np.add.outer(scales, [0.0, *shape[:1]]))
        return Factors(vols, self._reversions, float(np.tanh(shape[1:].sum())), self._steps)

    def __call__(self, parameters: Array) -> Array:
        scales, shape = np.split(parameters, [len(self._steps) + 1], axis=-1)
        by_factor = np.einsum("...k,skfg->fg...s", np.exp(2.0 * scales), self._loads)
        moments, market = by_factor[0, 0], self.swaptions
        if shape.size:
            ratio, correlation = np.exp(shape[..., :1]), np.tanh(shape[..., 1:])
            crossed = correlation * (by_factor[0, 1] + by_factor[1, 0])
            moments = moments + ratio * (crossed + ratio * by_factor[1, 1])
        variances, covariances = np.split(moments, [len(market.vols)], axis=-1)
        vols, used = np.sqrt(variances), slice(len(self._pairs))
        correlations = covariances / vols[..., self._pairs].prod(axis=-1)
        parts = [
            market.weights / BASIS_POINT * (vols - np.maximum(market.vols, _LEAST_VOLATILITY)),
            _CORRELATION * market.pair_weights[used] * (correlations - market.correlations[used]),
            _ROUGHNESS * np.diff(scales),
            _UNUSUAL * (shape - _USUAL[: shape.shape[-1]]),
        ]
        return np.concatenate(parts, axis=-1)

    def jacobian(self, parameters: Array) -> Array:
        moved = parameters + 1j * _COMPLEX_STEP * np.eye(len(parameters))
        return self(moved).imag.T / _COMPLEX_STEP

    def correction(self, parameters: Array) -> Array:
        """What the swaptions' exact prices add to each miss."""
        misses, market = self(parameters), self.swaptions
        exact = exact_vols(self.factors(parameters), market) - np.maximum(
            market.vols, _LEAST_VOLATILITY
        )
        return np.append(market.weights / BASIS_POINT * exact, misses[len(exact) :]) - misses

    def gradient(self, parameters: Array) -> Array:
        """Zero at the fit."""
        return (self(parameters) + self.correction(parameters)) @ self.jacobian(parameters)


class Fit:
    def __init__(self, swaptions: Swaptions, reversions: Array) -> None:
        self.swaptions, self._reversions = swaptions, reversions
        for self._share in _SHARES:
            self._misses = misses = self._misses_of(swaptions)
            vars(self).pop("_inverse", None)
            # The errors are those of QuantLib, numpy and scipy, on a search that has gone astray.
            with np.errstate(all="ignore"), suppress(RuntimeError, ValueError):
                self.parameters = least_squares(misses, misses.start(), misses.jacobian).x
                self._settle()
                self.factors = misses.factors(self.parameters)
                return
        raise CmsError("the GaussianModel cannot be fitted to its swaptions; give it its own vols")

    def _misses_of(self, swaptions: Swaptions) -> _Misses:
        return _Misses(
            swaptions._replace(weights=self._share * swaptions.weights), self._reversions
        )

    def _settle(self) -> None:
        """On the exact prices: near by least squares, and then to rounding by Newton's method."""
        misses, last = self._misses, np.inf
        for _ in range(2):
            more = misses.correction(self.parameters)
            near = least_squares(
                lambda p, more=more: misses(p) + more, self.parameters, misses.jacobian
            )
            self.parameters = near.x
        for _ in range(_MOST_STEPS):
            step = self._inverse @ misses.gradient(self.parameters)
            self.parameters, size = self.parameters - step, np.abs(step).max()
            if size < _SETTLED or last <= size < _NOISE:
                return
            if size > last / 4.0:
                del self._inverse
            last = size
        raise RuntimeError("the search does not settle")

    @cached_property
    def _inverse(self) -> Array:
        gradient, at = self._misses.gradient, self.parameters
        moved = [gradient(at + step) - gradient(at - step) for step in _STEP * np.eye(len(at))]
        return np.linalg.inv(np.transpose(moved) / (2.0 * _STEP))

    def factors_at(self, parameters: Array) -> Factors:
        return self._misses.factors(parameters)

    def shift(self, swaptions: Swaptions) -> Array:
        """To first order, how far the parameters move when the market moves to these."""
        return -self._inverse @ self._misses_of(swaptions).gradient(self.parameters)

    @cached_property
    def vols(self) -> Array:
        return exact_vols(self.factors, self.swaptions)
