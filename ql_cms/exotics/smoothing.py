"""Kinks and jumps on an even grid, smoothed over a cell.

The kernel is a Gaussian with its variance taken out, so it leaves cubics alone. A sum over the grid
then has an error of fourth order in the spacing, and does not ripple as a strike crosses a node.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
from scipy.special import ndtr

from ql_cms.black import gaussian
from ql_cms.fixings.observations import Underlying
from ql_cms.fixings.payoffs import OfTwoRates, Payoff, TwoRates
from ql_cms.parameters import Array
from ql_cms.pricers.two_rates import applied

_CELLS = 0.65  # the kernel's width; less ripples, and more is biased
_FLAT = 1e-15  # the width where nothing changes from node to node
_BESIDE = 1e-7  # how far from a kink a payoff is read, to find its jump and its bend
_NEWTON_STEPS = 3  # to a curved edge from within a few cells of it


def cell(values: Array) -> Array:
    """The kernel's width at each node, in the units of `values`."""
    slopes = (np.gradient(values, axis=n) for n, size in enumerate(values.shape) if size > 1)
    return _CELLS * np.sqrt(sum(slope * slope for slope in slopes)) + _FLAT


def positive(values: Array, width: Array) -> Array:
    """max(values, 0)."""
    score = values / width
    return values * ndtr(score) + 0.5 * width * gaussian(score)


def above(values: Array, width: Array) -> Array:
    """One where they are positive, and otherwise zero: the slope of `positive`."""
    score = values / width
    return ndtr(score) + 0.5 * score * gaussian(score)


def level_of(underlying: Underlying, parts: Sequence[Array]) -> Array:
    """What payoffs are struck on, from rates that have been through any fallback already."""
    return replace(underlying, fallbacks=()).observed(parts)


def smoothly_paid(payoff: Payoff, parts: Sequence[Array]) -> Array:
    """The rate paid, where the swap rates on a grid are `parts`, as the payoff sees them."""
    assert payoff.underlying is not None
    level = level_of(payoff.underlying, parts)
    rates, width = payoff.constant + payoff.gearing * level, cell(level)
    for held, strike, side in ((payoff.puts, payoff.floor, -1.0), (payoff.calls, payoff.cap, 1.0)):
        if held and np.isfinite(strike):
            rates += held * positive(side * (level - strike), width)
    if payoff.band:
        lower, upper = (
            _past(level, at, payoff.width, width) for at in (payoff.lower, payoff.upper)
        )
        rates += payoff.band * (lower - upper)
    if isinstance(payoff.function, TwoRates):
        rates += _of_two_rates(payoff.function, *parts)
    elif payoff.function is not None:
        rates += of_one_rate(payoff.function, payoff.kinks, level, width)
    return rates


def _past(level: Array, barrier: float, spread: float, width: Array) -> Array | float:
    if not np.isfinite(barrier):
        return float(barrier < 0.0)
    if not spread:
        return above(level - barrier, width)
    low, high = (positive(level - barrier + half * spread, width) for half in (0.5, -0.5))
    return (low - high) / spread


def of_one_rate(
    function: Callable[[Array], Array], kinks: Sequence[float], level: Array, width: Array
) -> Array:
    def paid(rates: Array) -> Array:
        return np.broadcast_to(np.asarray(function(rates.ravel()), float), rates.size)

    def beside(kink: float, distance: float) -> Array:
        return paid(np.array([kink + distance]))

    rates = paid(level).reshape(level.shape)
    for kink in filter(np.isfinite, set(kinks)):
        rates = rates + _mended(partial(beside, kink), level - kink, width)
    return rates


def _of_two_rates(claim: TwoRates, first: Array, second: Array) -> Array:
    rates = applied(claim.payoff, first, second)
    for edge in claim.edges:
        rates = rates + _across(claim.payoff, edge, np.array([first, second]))
    return rates


def _across(payoff: OfTwoRates, edge: OfTwoRates, rates: Array) -> Array:
    """Each node is mended by the payoff's jump and bend at the nearest point of the edge."""
    distance, nearest = applied(edge, *rates), rates
    for _ in range(_NEWTON_STEPS):
        left = applied(edge, *nearest)
        moved = [applied(edge, *(nearest + step[:, None, None])) for step in _BESIDE * np.eye(2)]
        slope = (np.array(moved) - left) / _BESIDE
        normal = slope / np.maximum((slope**2).sum(axis=0), _FLAT)
        nearest = nearest - left * normal
    mend = _mended(lambda by: applied(payoff, *(nearest + by * normal)), distance, cell(distance))
    return np.where(np.isfinite(mend), mend, 0.0)  # far from the edge, the search may go astray


def _mended(beside: Callable[[float], Array], distance: Array, width: Array) -> Array:
    """What smoothing adds to a function, which `beside` reads at a distance from its kink."""
    far_left, left, right, far_right = (beside(n * _BESIDE) for n in (-2.0, -1.0, 1.0, 2.0))
    jump = 2.0 * (right - left) - (far_right - far_left)
    bend = (far_right - right - left + far_left) / _BESIDE
    stepped = above(distance, width) - (distance > 0.0)
    return jump * stepped + bend * (positive(distance, width) - np.maximum(distance, 0.0))
