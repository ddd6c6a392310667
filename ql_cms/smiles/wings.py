"""Wings that keep the quoted smile and join arbitrage-free tails to it."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import log_ndtr, ndtr

from ql_cms.errors import CmsError
from ql_cms.fixings.arrays import Fixings
from ql_cms.parameters import Array, Parameter, value_of
from ql_cms.smiles.distribution import (
    Distribution,
    QuantileDistribution,
    bent,
    gaussian_nodes,
    legendre,
)
from ql_cms.smiles.repair import repair
from ql_cms.smiles.smile import Smile
from ql_cms.termstructures.marks import Marked, by_fixing

_REPAIRED = "the smile has butterfly arbitrage, so a repaired density was used"
_NOTABLE_REPAIR = 2e-6  # of forward premium; interpolating rounded quotes causes less

_FORMULA_PANELS = 10  # on each side of a smile that has no knots
_WIDEST_PANEL = 0.011  # between knots, before a gap is cut up
_FEWEST_PANELS = 16
_FAR = 15.0  # standard deviations; strikes further out are drawn in, lest prices underflow
_LOWEST = 0.05  # of the shifted forward; lognormal strikes below are drawn above minus the shift
_NORMAL_TAIL_PANELS, _LONG_TAIL_PANELS = 7, 32
_LOWER_PANELS = np.linspace(0.0, 1.0, 7) ** 1.5


class Join(NamedTuple):
    """Where the upper tail meets the smile. Each field is a column with a row for each fixing."""

    strike: Array
    score: Array  #: the chance of ending below `strike` is that of this normal score
    lognormal_stdev: Array  #: the smile's vol there times root time; zero for normal vols
    fixings: Fixings | None = None  #: for a tail whose shape differs by expiry and tenor


class Wings:
    """Extrapolates a smile. Subclass it and define `tail` to choose the upper tail's shape.

    The quoted smile is kept, repaired where it has arbitrage. Each tail is scaled to match the
    option price and the digital where it joins. The lower tail is always normal, or lognormal
    down to minus the shift: annuity mappings lose their meaning at very negative rates.
    """

    #: How far above the forward the tail joins; None for the last quote.
    cutoff: "Parameter | None" = None
    #: Gauss points on each panel, and standard deviations integrated. Prices depend on neither.
    nodes: int = 4
    reach: float = 8.0

    def tail(self, scores: Array, join: Join) -> Array:
        """The rate's distance above `join.strike`, to any scale, at normal `scores` beyond it.

        It must rise from `join.score`.
        """
        raise CmsError(f"{type(self).__name__} must define tail")

    def _last_score(self, join: Join) -> Array:
        return np.hypot(np.maximum(join.score, 0.0), self.reach + 2.0 * join.lognormal_stdev)

    def _tail_panels(self, join: Join) -> int:
        return _LONG_TAIL_PANELS

    def distribution(self, smile: Smile, fixings: Fixings) -> Distribution:
        if not (isinstance(self.nodes, int) and self.nodes >= 3 and 6.0 <= self.reach <= 30.0):
            raise CmsError("wings need at least 3 nodes and a reach between 6 and 30")
        strikes, knots = self._strikes(smile)
        calls, puts, scores, change = repair(smile, strikes, knots)
        fixings.refuse(~np.isfinite(change), "its smile has a vol that is not a number")
        fixings.flag(repaired := change > _NOTABLE_REPAIR, _REPAIRED)

        # A panel's mean follows from the prices and digitals at its edges.
        above, below = ndtr(-scores), ndtr(scores)
        widths = np.diff(strikes)
        with np.errstate(divide="ignore", invalid="ignore"):
            mean_shares = np.where(
                scores[:, :-1] > 0.0,
                (-np.diff(calls) / widths - above[:, 1:]) / -np.diff(above),
                (below[:, 1:] - np.diff(puts) / widths) / np.diff(below),
            )
        bend, stdev = np.zeros(widths.shape), np.zeros((len(strikes), 1))
        if smile.shift is not None:
            bend = np.diff(np.log(strikes + smile.shift[:, None]))
            stdev = smile.stdev(strikes[:, -1:])

        join = Join(strikes[:, -1:], scores[:, -1:], stdev, fixings)
        upper = self._upper_tail(join, calls[:, -1:])
        fixings.refuse(~np.isfinite(upper.bend).all(axis=1), "the wings' tail does not rise")
        lower = self._lower_tail(smile, strikes[:, :1], scores[:, :1], puts[:, :1])
        unwarped = ((0, 0), (lower.bend.shape[1], upper.bend.shape[1]))
        return QuantileDistribution(
            np.hstack([lower.edges[:, :-1], strikes, upper.edges[:, 1:]]),
            np.hstack([lower.scores[:, :-1], scores, upper.scores[:, 1:]]),
            np.hstack([lower.bend, bend, upper.bend]),
            np.pad(mean_shares, unwarped, constant_values=np.nan),
            self.nodes,
            repaired,
        )

    def _strikes(self, smile: Smile) -> tuple[Array, Array]:
        """Panel edges across the trusted part of the smile, and the columns that are knots.

        Their number never follows the market, which keeps prices smooth.
        """
        cutoff = None if self.cutoff is None else value_of(self.cutoff, "cutoff", 0.0025, 1.0)
        forward, width = smile.forward[:, None], smile.width[:, None]
        if smile.knots:
            knots = np.array(smile.knots)
            if cutoff is not None:
                knots = np.append(knots[knots < cutoff - 1e-3], cutoff)
            distances = (smile.centre - smile.forward)[:, None] + knots
            distances[:, 0] = np.minimum(distances[:, 0], 0.0)
            distances[:, -1] = np.maximum(distances[:, -1], 0.0)
            fewest = -(-_FEWEST_PANELS // (len(knots) - 1))
            parts = np.maximum(np.minimum(np.diff(knots) // _WIDEST_PANEL + 1, 3), fewest)
            # Near expiry, nearly all the mass is next to the forward.
            central = (knots[:-1] <= 0.0) & (knots[1:] >= 0.0)
            parts[central] = np.maximum(parts[central], 3)
        else:
            distances = np.insert(smile.trusted(), 1, 0.0, axis=1)
            if cutoff is not None:
                distances[:, -1] = cutoff
            parts = np.array([_FORMULA_PANELS] * 2)
        excess = np.maximum(np.abs(distances) / width - _FAR, 0.0)
        distances -= np.sign(distances) * width * (excess - np.log1p(excess))
        if smile.shift is not None:
            level = forward + smile.shift[:, None]
            floor = np.maximum(_LOWEST, np.exp(-_FAR * smile.atm_stdev))[:, None]
            deficit = np.maximum(floor - 1.0 - distances / level, 0.0)
            drawn = floor / (1.0 + 0.2 * np.log1p(deficit / (0.2 * floor))) - 1.0
            distances = np.where(deficit > 0.0, drawn * level, distances)
        corners = np.append(0, np.cumsum(parts)).astype(int)
        edges = smile.subdivide(forward + distances, parts.astype(int))
        return edges, corners if smile.knots else corners[:0]

    def _upper_tail(self, join: Join, call: Array) -> "_Tail":
        shares = np.linspace(0.0, 1.0, self._tail_panels(join) + 1) ** 2
        scores = join.score + shares * (self._last_score(join) - join.score)
        heights = self.tail(scores, join)
        if np.shape(heights) != scores.shape or not (heights[:, -1] > heights[:, 0]).all():
            raise CmsError(f"{type(self).__name__} must give a rising tail, one value a score")
        heights = heights - heights[:, :1]
        middles = self.tail(0.5 * (scores[:, :-1] + scores[:, 1:]), join)
        with np.errstate(divide="ignore", invalid="ignore"):
            bend = 2.0 * np.log((heights[:, 1:] - middles) / (middles - heights[:, :-1]))
            bend = np.where(np.abs(bend) < 1e-9, 1e-9, bend)
            shape = heights[:, None, :-1] + np.diff(heights)[:, None] * bent(
                legendre(self.nodes)[0], bend[:, None]
            )
            _, weights = gaussian_nodes(scores[:, :-1], scores[:, 1:], self.nodes)
            scale = call / np.einsum("ijk,ijk->i", weights, shape)[:, None]
        return _Tail(join.strike + scale * heights, scores, bend)

    def _lower_tail(self, smile: Smile, strike: Array, score: Array, put: Array) -> "_Tail":
        depths = (score + np.hypot(np.minimum(score, 0.0), self.reach)) * _LOWER_PANELS[::-1]
        scores = score - depths
        at_nodes, weights = gaussian_nodes(scores[:, :-1], scores[:, 1:], self.nodes)
        below = (score[:, None] - at_nodes).reshape(len(score), -1)
        weights = weights.reshape(below.shape)
        if smile.shift is None:
            stdev = put / (weights * below).sum(axis=1, keepdims=True)
            return _Tail(strike - stdev * depths, scores, np.zeros_like(depths[:, 1:]))
        level = strike + smile.shift[:, None]
        chance = weights.sum(axis=1, keepdims=True)
        goal = np.log1p(-np.minimum(put / (level * chance), 0.999))
        stdev = np.zeros_like(level)
        for _ in range(12):  # Newton's method on a convex, falling function cannot overshoot
            terms = weights / chance * np.exp(-stdev * below)
            total = terms.sum(axis=1, keepdims=True)
            stdev += (np.log(total) - goal) * total / (terms * below).sum(axis=1, keepdims=True)
        return _Tail(strike + level * np.expm1(-stdev * depths), scores, -stdev * np.diff(depths))


class _Tail(NamedTuple):
    edges: Array
    scores: Array
    bend: Array


@dataclass(frozen=True, eq=False)
class MatchedWings(Wings):
    """The default: normal tails for normal vols and lognormal ones for lognormal vols.

    A flat smile is thus its own extrapolation, and every moment is finite. See `Wings`.
    """

    cutoff: "Parameter | None" = None
    nodes: int = 4
    reach: float = 8.0

    def tail(self, scores: Array, join: Join) -> Array:
        stdev = np.maximum(join.lognormal_stdev, 1e-9)
        return np.expm1(stdev * (scores - join.score)) / stdev

    def _tail_panels(self, join: Join) -> int:
        return _LONG_TAIL_PANELS if join.lognormal_stdev.any() else _NORMAL_TAIL_PANELS


@dataclass(frozen=True, eq=False)
class PowerWings(Wings):
    """An upper tail in which call prices fall as the strike to the power -1 / `thickness`.

    After Benaim, Dodgson and Kainth (2009). The tail joins `cutoff` above the forward (a decimal;
    None for the last quote). Their tail also matches the density there, and can go negative for
    it; this one is a generalised Pareto tail through the price and digital, which cannot.
    `thickness` runs from 0, an exponential tail, to 0.8; at 1 the adjustment would be infinite.
    """

    cutoff: "Parameter | None" = None
    thickness: Marked = 0.25
    nodes: int = 4
    reach: float = 8.0

    def _thickness(self, join: Join) -> Array:
        assert join.fixings is not None
        thickness = by_fixing(self.thickness, join.fixings, "tail thickness", 0.0, 0.8)
        return np.maximum(thickness, 1e-9)[:, None]

    def tail(self, scores: Array, join: Join) -> Array:
        thickness = self._thickness(join)
        power = thickness / (1.0 + thickness)
        return np.expm1(power * (log_ndtr(-join.score) - log_ndtr(-scores))) / power

    def _last_score(self, join: Join) -> Array:
        thickness = self._thickness(join)
        stretch = np.sqrt((1.0 + thickness) / (1.0 - thickness))
        return np.minimum(np.hypot(np.maximum(join.score, 0.0), self.reach * stretch), 37.0)
