"""Tails as panels, each scaled to the option price and the digital where it meets the smile."""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from ql_cms import black
from ql_cms.black import exprel
from ql_cms.parameters import Array
from ql_cms.smiles.distribution import (
    LEAST_CHANCE,
    Panels,
    bent,
    bounded_speed,
    eased,
    gaussian_weights,
    legendre,
)
from ql_cms.smiles.repair import Repaired
from ql_cms.smiles.smile import Smile
from ql_cms.smiles.spline import SplineSmile

_STEEPEST_BEND = 500.0  # more would overflow, and the rate is at minus the shift by then
# A lower tail's mean, as a share of the way down to minus the shift. Only rounding is outside.
_MEAN_DEPTHS = 1e-9, 0.9999
# The share of a tail's length over which its density comes down from the smile's. More would dig
# a dip behind it, to keep the variance; less would make a cliff.
_EASING = 0.25
_MOST_RESHAPED = 4.0  # in the logarithm of the slope; only a broken smile asks for more
_MOST_CHANCE_RATIO = 1.5  # likewise, between a chord's digital and the curve's


class End(NamedTuple):
    """The smile at its lowest or highest strike. Arrays are columns with a row for each fixing."""

    side: float
    strike: Array
    score: Array
    price: Array  #: of the option that pays beyond the strike
    slope: Array  #: of the rate in the score, which sets the density
    #: The chance beyond the strike, over what it would be with vols straight between quotes.
    chance_ratio: Array
    #: For a lower tail that ends at minus the shift, the shifted strike. Its shape is then that
    #: of the rate's logarithm.
    level: Array | None
    #: The smile's vol of vol times root time, for wings that ask for it.
    curl: Array | None = None


def ends_of(smile: Smile, strikes: Array, found: Repaired) -> tuple[End, End]:
    at, sides = [0, -1], np.array([-1.0, 1.0])
    strikes, scores, forward = strikes[:, at], found.scores[:, at], smile.forward[:, None]
    ratios = np.ones(strikes.shape)
    if isinstance(smile, SplineSmile) and smile.knots:
        vega = black.vega(forward, strikes, found.quoted.stdev[:, at], smile.shifts(strikes))
        lost = sides * vega * np.sqrt(smile.expiry)[:, None] * smile.skew_over_chord(strikes)
        inverse = 1.0 + lost / np.maximum(ndtr(-sides * scores), LEAST_CHANCE)
        ratios /= np.clip(inverse, 1.0 / _MOST_CHANCE_RATIO, _MOST_CHANCE_RATIO)
    prices = np.column_stack([found.puts[:, 0], found.calls[:, -1]])
    both = strikes, scores, prices, found.slopes[:, at], ratios
    level = None if smile.shift is None else strikes[:, :1] + smile.shift[:, None]
    low, high = [a[:, :1] for a in both], [a[:, 1:] for a in both]
    return End._make([-1.0, *low, level, None]), End._make([1.0, *high, None, None])


class Shape(NamedTuple):
    """A tail to any scale, by panel from the smile outward: its rise, and that of its log slope."""

    rises: Array
    bend: Array

    def steepened(self, logs: Array) -> "Shape":
        """With `logs`, given at the edges and linear between, added to the log of its slope."""
        bend = self.bend + np.diff(logs)
        return Shape(self.rises * np.exp(logs[:, :-1]) * exprel(bend) / exprel(self.bend), bend)


class Tail:
    """`depths` are the panels' edges, as scores beyond the smile's end."""

    def __init__(self, end: End, depths: Array, nodes: int) -> None:
        self.end, self.depths, self._points = end, depths, legendre(nodes)[0]
        outward = end.side * end.score + depths
        self._weights = gaussian_weights(outward[:, :-1], outward[:, 1:], nodes)
        self._length = 1.0 / (1.0 + 0.5 * np.maximum(outward[:, :1], 0.0))  # Mills's ratio, roughly

    def keeping(self, shape: Shape, gentle: bool) -> Panels:
        """A tail of about this shape, that replicates as much as it would on straight vols.

        The spline's skew at the last quote is the least certain thing about it, and the tail's
        variance would magnify that. So the variance is held to what the last two quotes give.
        With `gentle`, the tail is also reshaped to start at the smile's density.
        """
        # By panel, the mean chance of ending beyond a point of it. With these, the price and the
        # variance are sums over panels, whose errors cancel in the ratios that are needed.
        shares = np.broadcast_to(bent(self._points, shape.bend[:, None]), self._weights.shape)
        chances = _further(np.einsum("ijk->ik", self._weights))
        chances += np.einsum("ijk,ijk->ik", self._weights, shares)
        chances /= chances[:, :1]
        easing = np.exp(-self.depths / (_EASING * self._length))
        # Thinning sets in as the option's price is used up, however long the tail is.
        used = np.cumsum(shape.rises * chances, axis=1)
        thinning = np.hstack([np.zeros(used[:, :1].shape), used / used[:, -1:]]) ** 2
        ways = [0.5 * (way[:, 1:] + way[:, :-1]) for way in (easing, thinning)]

        def moments(rises: Array) -> tuple[Array, Array, list[tuple[Array, Array]]]:
            """The logs of the price and of the variance over its square, and their slopes."""
            worth, heights = rises * chances, np.cumsum(rises, axis=1) - 0.5 * rises
            price, square = np.vecdot(rises, chances), np.vecdot(worth, heights)
            further = _further(worth) + 0.5 * worth
            by_price = worth / price[:, None]
            by_square = (worth * heights + rises * further) / square[:, None] - 2.0 * by_price
            slopes = [(np.vecdot(by_price, way), np.vecdot(by_square, way)) for way in ways]
            return np.log(price), np.log(square / price**2), slopes

        price, spread, slopes = moments(shape.rises)
        start = np.log(self.mismatch(shape)[:, 0]) - price if gentle else None
        goal = spread + np.log(self.end.chance_ratio[:, 0])
        ease, thin, reshaped = *np.zeros((2, len(price))), shape
        for step in range(3):  # Newton's method; a fixed count keeps prices smooth
            if step:
                price, spread, slopes = moments(reshaped.rises)
            (price_by_ease, spread_by_ease), (price_by_thin, spread_by_thin) = slopes
            miss = goal - spread
            if start is not None:
                # The step in `ease`, with `thin` following it so as to hold the variance.
                follows = price_by_thin / spread_by_thin
                wanted = start + price - ease + follows * miss
                pace = 1.0 - price_by_ease + follows * spread_by_ease
                moved = np.clip(ease + wanted / pace, -_MOST_RESHAPED, _MOST_RESHAPED)
                miss, ease = miss - spread_by_ease * (moved - ease), moved
            thin = np.clip(thin + miss / spread_by_thin, -_MOST_RESHAPED, _MOST_RESHAPED)
            reshaped = shape.steepened(ease[:, None] * easing + thin[:, None] * thinning)
        return self.panels(reshaped)

    def mismatch(self, shape: Shape) -> Array:
        """The tail's density where it starts, over the smile's."""
        start = shape.rises[:, :1] / self.depths[:, 1:2] / exprel(shape.bend[:, :1])
        level = 1.0 if self.end.level is None else self.end.level
        return self.end.slope / (level * self._scale(shape.rises, *self._curves(shape)) * start)

    def panels(self, shape: Shape) -> Panels:
        """Scaled to the price, with the first panel eased to take up what is left of `mismatch`."""
        end, (bend, entry, leaving) = self.end, self._curves(shape)
        entry[:, :1] = bounded_speed(entry[:, :1] * self.mismatch(shape))
        rises = self._scale(shape.rises, bend, entry, leaving) * shape.rises
        heights = np.pad(np.cumsum(rises, axis=1), ((0, 0), (1, 0)))
        if end.level is not None:
            heights, bend = -end.level * np.expm1(-heights), -np.minimum(rises, _STEEPEST_BEND)
        edges, scores = end.strike + end.side * heights, end.score + end.side * self.depths
        if end.side > 0.0:
            return Panels(edges, scores, bend, entry, leaving)
        return Panels(*(a[:, ::-1] for a in (edges, scores, -bend, leaving, entry)))

    def _curves(self, shape: Shape) -> tuple[Array, Array, Array]:
        """Bend, entry and exit. A lognormal lower tail needs its bend for the logarithm."""
        if self.end.level is None:
            return shape.bend, np.ones(shape.bend.shape), np.ones(shape.bend.shape)
        return np.zeros(shape.bend.shape), 1.0 / exprel(shape.bend), 1.0 / exprel(-shape.bend)

    def _scale(self, rises: Array, bend: Array, entry: Array, leaving: Array) -> Array:
        """What `rises` must be multiplied by to give the option its price."""
        progress = eased(self._points, entry[:, None], leaving[:, None])
        starts = np.cumsum(rises, axis=1) - rises
        heights = starts[:, None] + rises[:, None] * bent(progress, bend[:, None])
        if self.end.level is None:
            return self.end.price / np.einsum("ijk,ijk->i", self._weights, heights)[:, None]
        heights, weights = (a.reshape(len(a), -1) for a in (heights, self._weights))
        chance = weights.sum(axis=1, keepdims=True)
        goal = np.log1p(-np.clip(self.end.price / (self.end.level * chance), *_MEAN_DEPTHS))
        scale = np.zeros_like(chance)
        for _ in range(30):  # Newton's method on a convex, falling function cannot overshoot
            terms = weights / chance * np.exp(-scale * heights)
            total = terms.sum(axis=1, keepdims=True)
            step = (np.log(total) - goal) * total / (terms * heights).sum(axis=1, keepdims=True)
            scale += step
            if not (np.abs(step) > 1e-8 * scale).any():  # so the next would be lost in rounding
                break
        return scale


def _further(values: Array) -> Array:
    """For each panel, the sum over those beyond it. Summing inward keeps small terms' digits."""
    sums = np.zeros(values.shape)
    sums[:, :-1] = np.cumsum(values[:, :0:-1], axis=1)[:, ::-1]
    return sums


def widening(count: int) -> Array:
    """Edges from 0 to 1 of panels that widen outward, where less is at stake."""
    even = np.linspace(0.0, 1.0, count + 1)
    return 0.15 * even + 0.85 * even**2
