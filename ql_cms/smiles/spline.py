"""The smooth smile through a cube's quotes, from which the arbitrage-free wings make a law."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ql_cms import black
from ql_cms.parameters import Array
from ql_cms.smiles.fitted import FittedSmile
from ql_cms.smiles.smile import ON_KNOT, LinearSmile, Smile
from ql_cms.termstructures.smoothing import smooth_vols, spline_on

# Turns a curve's slope by one at 1, and leaves its level there and its curvature at 0 as they were.
# Of such quintics, this has about the least curvature: 4, at 1.
_TURN = -np.polynomial.Polynomial.fromroots([0.0, 0.0, 0.0, 1.0, 2.0])
_TURN_SLOPE, _TURN_CURVATURE = _TURN.deriv(), _TURN.deriv(2)
_LEFT_TO_TAIL = 0.05  # of the digital: a gap that the tail makes up for with no visible change
_DEEPEST_DENT = 0.9  # the most of the density that a turn may take, in a gap that is wide enough
_WIDE_GAP = 0.4  # standard deviations; in a narrower gap a dent would be a ripple


def smoothed(smile: Smile) -> Smile:
    """A broken line becomes a spline, or the formula that it samples. Others stay as they are."""
    if isinstance(smile, FittedSmile):
        return smile.formula()
    if not (isinstance(smile, LinearSmile) and smile.knots):
        return smile
    spline = spline_on(smile.knots)
    vols = smooth_vols(spline, smile.vols, smile.expiry, smile.width)
    common = smile.forward, smile.centre, smile.expiry, smile.shift
    return SplineSmile(*common, tuple(spline.knots), smile.quoted, vols, smile.knots)


@dataclass(frozen=True, eq=False)
class SplineSmile(Smile):
    """Through `vols` at the knots of the spline on `offsets`; linear beyond, but not below zero."""

    vols: Array
    offsets: tuple[float, ...]
    #: By (fixing, end), once straightened: its offset, and the change in skew there.
    ends: Array | None = None
    turns: Array | None = None

    def volatility(self, strikes: Array) -> Array:
        return self._with_curvature(strikes)[0]

    def skew_over_chord(self, ends: Array) -> Array:
        """At a lowest and a highest strike, the skew less that of the line from a quote before."""
        chords = self._chords(ends - self.centre[:, None])
        vols, skews, _ = self._with_curvature(np.hstack([ends, ends - chords]))
        return skews[:, :2] - (vols[:, :2] - vols[:, 2:]) / chords

    def straightened(self, cutoff: float | Array | None) -> "SplineSmile":
        """With the skew at each end turned toward the chord's, as far as the density can bear.

        A spline's skew at the last quote is the least certain thing about it, and a tail would
        magnify that. `cutoff`, an offset, moves the upper end in.
        """
        if len(knots := np.array(self.knots)) < 3:
            return self
        ends = np.tile(knots[[0, -1]], (len(self.forward), 1))
        if cutoff is not None:
            ends[:, 1] = np.clip(cutoff, knots[1], knots[-1])
        strikes, gaps = self.centre[:, None] + ends, np.abs(self._chords(ends))
        if self.shift is not None:  # such a quote has no price, and is left alone
            strikes = np.maximum(strikes, ON_KNOT - self.shift[:, None])
        local = self.local(np.array([-1.0, 1.0]), strikes)
        vega = black.vega(self.forward[:, None], strikes, local.stdev, self.shifts(strikes))
        vega = np.maximum(vega * np.sqrt(self.expiry)[:, None], 1e-200)
        excess = self.skew_over_chord(strikes)
        excess -= _saturated(excess, _LEFT_TO_TAIL * local.digital / vega)
        dent = _DEEPEST_DENT * np.tanh(gaps / self.width[:, None] / _WIDE_GAP) * local.density
        turns = -_saturated(excess, dent * gaps / _TURN_CURVATURE(1.0) / vega)
        return replace(self, ends=ends, turns=turns)

    def _chords(self, ends: Array) -> Array:
        """The step into each end: the gap between the knots there, signed outward."""
        knots, gaps = np.array(self.knots), np.diff(self.knots)
        below, above = (
            np.interp(ends[:, 0], knots[:-1], gaps),
            np.interp(ends[:, 1], knots[1:], gaps),
        )
        return np.column_stack([-below, above])

    @cached_property
    def _polynomials(self) -> Array:
        """By (power, fixing and gap)."""
        by_power = np.moveaxis(spline_on(self.offsets).polynomials, -1, 0).copy()  # for BLAS
        return (self.vols @ by_power).reshape(len(by_power), -1)

    def _with_curvature(self, strikes: Array) -> tuple[Array, Array, Array]:
        knots, offsets = spline_on(self.offsets).knots, strikes - self.centre[:, None]
        ends = knots[None, [0, -1]] if self.ends is None else self.ends
        inside = np.clip(offsets, ends[:, :1], ends[:, 1:])
        gap = knots[1:-1].searchsorted(inside)
        along = inside - knots[gap]
        gap += (len(knots) - 1) * np.arange(len(gap))[:, None]
        volatility, skew, half_curvature = np.zeros((3, *gap.shape))
        for coefficients in self._polynomials[::-1]:  # Horner's rule
            for total, term in ((half_curvature, skew), (skew, volatility)):
                total *= along
                total += term
            volatility *= along
            volatility += coefficients.take(gap)
        if self.turns is not None:
            for end, chords, turns in zip(ends.T, self._chords(ends).T, self.turns.T, strict=True):
                along = 1.0 + (inside - end[:, None]) / chords[:, None]
                row, _ = near = np.nonzero(along > 0.0)
                along, chord, turn = along[near], chords[row], turns[row]
                volatility[near] += turn * chord * _TURN(along)
                skew[near] += turn * _TURN_SLOPE(along)
                half_curvature[near] += 0.5 * turn / chord * _TURN_CURVATURE(along)
        volatility += skew * (offsets - inside)
        live = volatility > 0.0
        curved = live & (np.abs(offsets - inside) < ON_KNOT)
        return volatility * live, skew * live, 2.0 * half_curvature * curved


def _saturated(value: Array, limit: Array) -> Array:
    limit = np.maximum(limit, 1e-100)  # so that a limit at or below zero gives nothing
    return limit * np.tanh(value / limit)
