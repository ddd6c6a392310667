"""One node of a `SabrCube`: its fit, and how far that gives way to the quotes."""

import itertools
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import QuantLib as ql
from scipy.interpolate import BSpline, PPoly, make_interp_spline

from ql_cms.errors import CmsError
from ql_cms.parameters import Array
from ql_cms.termstructures.cube_quotes import QuotedSmile
from ql_cms.termstructures.sabr import SabrSmile
from ql_cms.termstructures.smoothing import ramp, smooth_vols, spline_on

# Between these worst misses, as shares of the quoted vol, a fit gives way to its quotes. A switch
# at one threshold would make prices jump.
_POOR_FIT, _USELESS_FIT = 0.10, 0.20
# Above minus the shift: a quote under the first is left out, as in QuantLib's SABR cube, and
# counts in full from the second.
_LOWEST_STRIKE, _SOUND_STRIKE = 1e-4, 0.0025
_POINTS = 65  # a quintic through so many of Hagan's vols is within 0.001 bp of the rest
_LEAST_SHARE, _HIGHEST_OFFSET = 1e-3, 1.0  # of the shifted forward, and above it: past any cutoff
_LEAST_FADE = 0.01  # in strike, over which the quotes' last skew dies away


@dataclass(frozen=True, eq=False)
class NodeFit:
    quoted: QuotedSmile
    normal: bool
    sabr: SabrSmile | None  #: None if the quotes stand alone
    to_quotes: float  #: from 0 for the fit to 1 for the quotes
    lowest: float  #: the strike under which the native cube holds the fit flat
    error: float | None
    problem: str
    #: Unlike an address, no other fit will ever have it.
    serial: int = field(default_factory=itertools.count(1).__next__, init=False)

    @cached_property
    def atm(self) -> float:
        return float(np.interp(0.0, self.quoted.offsets, self.quoted.vols))

    def sampled(self, offsets: Array) -> Array:
        """The spreads over ATM that QuantLib interpolates."""
        vols = self.to_quotes * np.interp(offsets, self.quoted.offsets, self.quoted.vols)
        if self.sabr is not None:
            strikes = np.maximum(self.quoted.forward + offsets, self.lowest)
            vols += (1.0 - self.to_quotes) * self.sabr.volatilities(strikes)
        return vols - self.atm

    def spreads(self, offsets: Array, levels: Array) -> Array:
        """The smooth ones that we price on, at offsets from forwards at shifted `levels`."""
        vols = self.to_quotes * self._through_quotes(offsets) if self.to_quotes else 0.0 * offsets
        if self.sabr is not None:
            # The strike keeps its offset, but nears minus the shift only as the fixing's does.
            shares = (1.0 + offsets / levels).clip(_LEAST_SHARE, np.inf)
            drift = (levels / self._level - 1.0) * (1.0 - 1.0 / shares)
            shares *= 1.0 + drift / np.sqrt(np.sqrt(1.0 + 16.0 * np.square(np.square(drift))))
            places = self._place(shares).clip(*self._formula.x[[0, -1]])
            vols = vols + (1.0 - self.to_quotes) * self._formula(places)
        return vols - self.atm

    @cached_property
    def _level(self) -> float:
        assert self.sabr is not None
        return self.sabr.forward + self.sabr.shift

    @cached_property
    def _scale(self) -> float:
        """Hagan's smile bends where the strike's logarithm is about alpha over nu."""
        assert self.sabr is not None
        alpha = self.sabr.alpha * self._level ** (self.sabr.beta - 1.0)
        return alpha / (self.sabr.nu + alpha)

    def _place(self, shares: Array) -> Array:
        return np.arcsinh(np.log(shares) / self._scale)

    @cached_property
    def _formula(self) -> PPoly:
        """QuantLib gives one vol a call, which is too slow for every strike of every fixing."""
        assert self.sabr is not None
        low, high = self._place(np.array([_LEAST_SHARE, 1.0 + _HIGHEST_OFFSET / self._level]))
        # The forward is one of the points, so that the ATM vol is exact.
        half = np.linspace(0.0, 1.0, _POINTS // 2 + 1)
        places = np.append(low * half[:0:-1], high * half)
        strikes = self._level * np.exp(self._scale * np.sinh(places)) - self.sabr.shift
        return PPoly.from_spline(make_interp_spline(places, self.sabr.volatilities(strikes), k=5))

    def _through_quotes(self, offsets: Array) -> Array:
        curve, fade = self._quotes
        inside = np.clip(offsets, *self.quoted.offsets[[0, -1]])
        return curve(inside) + curve(inside, 1) * fade * np.tanh((offsets - inside) / fade)

    @cached_property
    def _quotes(self) -> tuple[BSpline, float]:
        quoted, spline = self.quoted, spline_on(tuple(self.quoted.offsets.tolist()))
        width = self.atm * np.sqrt(quoted.expiry)
        width *= 1.0 if self.normal else abs(quoted.forward + quoted.shift)
        vols = smooth_vols(spline, quoted.vols[None], np.array([quoted.expiry]), np.array([width]))
        return spline.curve(vols[0]), np.hypot(width, _LEAST_FADE)


def fit_node(
    quoted: QuotedSmile, normal: bool, shift: float, beta: float, bumps: tuple[float, ...]
) -> NodeFit:
    """`bumps` are added to the fitted nu and rho."""
    atm, error = float(np.interp(0.0, quoted.offsets, quoted.vols)), None
    strikes = quoted.forward + quoted.offsets
    weights = ramp((strikes + shift - _LOWEST_STRIKE) / (_SOUND_STRIKE - _LOWEST_STRIKE))
    usable, sound = weights > 0.0, weights == 1.0
    terms = quoted.forward, quoted.expiry, beta, shift, ql.Normal if normal else ql.ShiftedLognormal
    try:
        vols = quoted.vols[usable]
        if sound.sum() >= 3 and (fading := ~sound[usable]).any():
            # A quote that lies on the others' fit leaves it as it is, and so can drop out unseen.
            others = SabrSmile.fit(strikes[sound], quoted.vols[sound], *terms)
            gaps = others.volatilities(strikes[usable][fading]) - vols[fading]
            vols[fading] += (1.0 - weights[usable][fading]) * gaps
        smile = SabrSmile.fit(strikes[usable], vols, *terms)
        misses = np.abs(smile.through(atm).volatilities(strikes[usable]) - vols) * weights[usable]
        error, shares = float(misses.max()), misses / np.maximum(np.abs(vols), 1e-12)
        place = quoted.offsets[usable][shares.argmax()] * 1e4
        miss = f"SABR misses the quote at {place:+.0f} bp by {shares.max():.0%} of its vol"
        to_quotes = float(ramp((shares.max() - _POOR_FIT) / (_USELESS_FIT - _POOR_FIT)))
        if to_quotes == 1.0:
            raise CmsError(miss)
        rho = float(np.clip(smile.rho + bumps[1], -0.9999, 0.9999))  # QuantLib's own limits
        smile = replace(smile, nu=max(smile.nu + bumps[0], 0.0), rho=rho).through(atm)
    except CmsError as problem:
        return kept_quotes(quoted, normal, error, problem)
    left_out = f"its {(~usable).sum()} lowest quotes are below minus the shift, and are left out"
    problems = [f"{miss}, so it is moved {to_quotes:.0%} of the way to its quotes"] * (
        to_quotes > 0
    )
    problem_text = "; ".join(problems + [left_out] * (not usable.all()))
    lowest = float(np.diff(weights, prepend=0.0) @ strikes + (1.0 - weights[-1]) * strikes[-1])
    return NodeFit(quoted, normal, smile, to_quotes, lowest, error, problem_text)


def kept_quotes(quoted: QuotedSmile, normal: bool, error: float | None, cause: object) -> NodeFit:
    problem = f"{cause}; its quotes are interpolated instead"
    return NodeFit(quoted, normal, None, 1.0, -np.inf, error, problem)
