"""Tails that go on as the quoted smile was going."""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr

from ql_cms.fixings.arrays import Fixings
from ql_cms.parameters import Array, Parameter
from ql_cms.smiles.distribution import Distribution, Panels
from ql_cms.smiles.fitted import FittedSmile
from ql_cms.smiles.repair import Repaired
from ql_cms.smiles.smile import Smile
from ql_cms.smiles.tails import End, Shape, Tail, widening
from ql_cms.smiles.wings import Join, MatchedWings, Wings

# For how many standard deviations the trend lasts before the tail turns normal. Below, it must
# fade sooner: rates have a floor of sorts, and annuity mappings mean little far under zero.
_UPPER_FADE, _LOWER_FADE = 3.0, 1.0
# Under SABR the trend is vol of vol times root time. It is held to this multiple of what the
# whole smile shows of that, so that a quirk in the last quotes cannot blow up the tail.
_STEEPEST = 1.25
_LEAST_CURL = 0.1  # which leaves a little room where the smile shows none
_FAR_JOIN = 4.0  # in scores; beyond, that rule of thumb fails and no price depends on the trend
_MOST_TREND = 3.0  # which stretches a tail 8,000 times; no real smile asks for it
_PANELS, _LOGNORMAL_PANELS = 12, 32  # enough that a digital's gamma shows no edges
_NUDGE = 1e-4  # in the trend, for Newton's slope


@dataclass(frozen=True, eq=False)
class ContinuedWings(Wings):
    """The recommended wings: both tails follow the smile's own trend, with nothing to mark.

    Take the rate as a function of a normal score, as Le Floc'h and Oosterlee (2019) do. Beyond the
    quotes its slope starts where the smile's density puts it, and grows exponentially, as under
    SABR, at the one pace that gives the last option its price. So the vol, its skew and its
    curvature all continue. The growth fades, which keeps every moment finite, and a flat smile is
    its own extrapolation.

    A SABR smile is itself an extrapolation, and at long expiries already too heavy where it is
    left. Unless it is given a cutoff, it gets the tails of `MatchedWings`. It raises and warns as
    `Wings` does.

    Args:
        cutoff: How far above the forward the upper tail joins, as a decimal from 0.0025 to 1. With
            None it joins at the last quote, or on a flat or SABR smile about three standard
            deviations out.
        nodes: Gauss points on each panel of the integral, at least 3. Prices need no more than the
            default.
        reach: Standard deviations integrated, from 6 to 30. Prices need no more than the default.
        absolute_cutoff: Or the strike at which it joins, as a decimal; it is kept at least 25 bp
            above the forward.

    Examples:
        The adjustment, and a cap struck at 12%, far beyond the quotes:

        >>> for wings in (ql_cms.MatchedWings(), ql_cms.ContinuedWings()):
        ...     model = ql_cms.ReplicationPricer(vols, wings=wings)
        ...     print(adjustment_in_bp(model), round(npv(ql_cms.Cap(far_leg, 0.12), model), 1))
        31.9 0.4
        33.4 2.0
    """

    cutoff: "Parameter | None" = None
    nodes: int = 4
    reach: float = 8.0
    absolute_cutoff: "Parameter | None" = None
    _follows_trend = _reads_only_fields = True

    def distribution(self, smile: Smile, fixings: Fixings) -> Distribution:
        formula = isinstance(smile, FittedSmile) or not smile.knots
        if formula and self.cutoff is None and self.absolute_cutoff is None:
            return MatchedWings(nodes=self.nodes, reach=self.reach).distribution(smile, fixings)
        return super().distribution(smile, fixings)

    def _ends(self, smile: Smile, strikes: Array, found: Repaired) -> tuple[End, End]:
        bottom, top = super()._ends(smile, strikes, found)
        curl, own = _curl(strikes, found), np.ones(top.score.shape)  # the spline's digital stands
        return bottom._replace(curl=curl, chance_ratio=own), top._replace(
            curl=curl, chance_ratio=own
        )

    def _upper_tail(self, end: End, join: Join) -> Panels:
        count = _LOGNORMAL_PANELS if join.lognormal_stdev.any() else _PANELS
        depths = self._upper_depths(join, widening(count))
        return _continued(Tail(end, depths, self.nodes), _UPPER_FADE, join.lognormal_stdev)

    def _lower_tail(self, end: End) -> Panels:
        tail = Tail(end, self._lower_depths(end, _PANELS), self.nodes)
        return _continued(tail, _LOWER_FADE, 0.0)


def _curl(strikes: Array, found: Repaired) -> Array:
    """Vol of vol times root time. Under normal SABR the squared slope of the rate in the score
    is a parabola in the strike, whose leading coefficient is the square of that."""
    scores, slopes = found.scores, np.diff(strikes) / np.maximum(np.diff(found.scores), 1e-9)
    chances = np.diff(ndtr(scores))
    width = ((chances * slopes).sum(axis=1) / chances.sum(axis=1))[:, None]
    middles, squares = 0.5 * (strikes[:, 1:] + strikes[:, :-1]) / width, (slopes / width) ** 2
    weights = chances / squares**2  # misses count in proportion, and by their chance
    weights /= weights.sum(axis=1, keepdims=True)

    def mean(values: Array) -> Array:
        return (weights * values).sum(axis=1, keepdims=True)

    line = middles - mean(middles)
    parabola = line**2 - mean(line**2) - line * mean(line**3) / mean(line**2)
    return np.sqrt(np.maximum(mean(parabola * squares) / mean(parabola**2), 0.0) + _LEAST_CURL**2)


def _continued(tail: Tail, fade: float, lognormal_stdev: Array | float) -> Panels:
    assert tail.end.curl is not None
    widths, faded = np.diff(tail.depths), fade * np.tanh(tail.depths / fade)
    flat = Shape(widths, np.zeros(widths.shape)).steepened(lognormal_stdev * tail.depths)
    far = np.maximum(tail.end.side * tail.end.score, 0.0) / _FAR_JOIN
    limit = np.fmin(_STEEPEST * tail.end.curl * (1.0 + far**4), _MOST_TREND)
    trend = np.zeros(limit.shape)
    for _ in range(3):  # the equation is nearly linear, and a fixed count keeps prices smooth
        miss, nudged = (
            np.log(tail.mismatch(flat.steepened((trend + step) * faded))) for step in (0.0, _NUDGE)
        )
        trend = np.clip(trend - miss * _NUDGE / np.maximum(nudged - miss, 1e-12), -limit, limit)
    # Where the trend is held back, the density must still come down to the tail's, and not at once.
    return tail.keeping(flat.steepened(trend * faded), gentle=True)
