"""Bachelier and shifted Black prices in arrays. A `shift` of None means normal."""

import math

import numpy as np
from scipy.special import ndtr

from ql_cms.parameters import Array

ROOT_TWO_PI = math.sqrt(2.0 * math.pi)
BASIS_POINT = 1e-4
TINY = 1e-300  #: stands in for zero under a logarithm or a division


def gaussian(score: Array) -> Array:
    return np.exp(-0.5 * score * score) / ROOT_TWO_PI


def exprel(logs: Array) -> Array:
    """As scipy's, in a fifth of the time."""
    logs = not_zero(logs)
    return np.expm1(logs) / logs


def not_zero(values: Array) -> Array:
    return values + 1e-30 * (values == 0.0)  # any size that is lost in rounding will do


def option(
    side: Array | float, forward: Array, strike: Array, stdev: Array, shift: Array | None
) -> tuple[Array, Array]:
    """The undiscounted call (`side` 1) or put (-1), and its chance of ending in the money."""
    if shift is None:
        moneyness = side * (forward - strike)
        score = moneyness / stdev
        chance = ndtr(score)
        return moneyness * chance + stdev * gaussian(score), chance
    score = _lognormal_score(forward, strike, stdev, shift)
    chance = ndtr(side * score)
    return side * (
        (forward + shift) * ndtr(side * (score + stdev)) - (strike + shift) * chance
    ), chance


def vega(forward: Array, strike: Array, stdev: Array, shift: Array | None) -> Array:
    """The price's derivative in `stdev`."""
    if shift is None:
        return gaussian((forward - strike) / stdev)
    return (forward + shift) * gaussian(_lognormal_score(forward, strike, stdev, shift) + stdev)


def rate_at(score: Array, mean: Array, stdev: Array, shift: Array | None) -> Array:
    """The rate that lies `score` standard deviations up its distribution."""
    if shift is None:
        return mean + stdev * score
    return (mean + shift) * np.exp(stdev * (score - 0.5 * stdev)) - shift


def _lognormal_score(forward: Array, strike: Array, stdev: Array, shift: Array) -> Array:
    return np.log((forward + shift) / np.maximum(strike + shift, TINY)) / stdev - 0.5 * stdev
