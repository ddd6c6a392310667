"""Legs that pay a function of the swap rate, or of two."""

import math
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from ql_cms.errors import CmsError
from ql_cms.fixings.coupons import Leg
from ql_cms.fixings.observations import Kind
from ql_cms.fixings.payoffs import OfTwoRates, Payoff, TwoRates
from ql_cms.parameters import Array
from ql_cms.pricers.base import checked_kinks
from ql_cms.products.annuity_payoff import CappedRateTimesDuration, DurationAdjustedRate
from ql_cms.products.base import ModelCoupon, Product, template


class PayoffLeg(Product):
    """Each coupon of a plain CMS `leg` pays its gearing times `payoff(swap rates)`, plus spread.

    `kinks` are the swap rates at which `payoff` bends or jumps.
    """

    def __init__(
        self, leg: "Leg | Product", payoff: Callable[[Array], Array], kinks: Sequence[float] = ()
    ) -> None:
        coupons = []
        for coupon, plain in template(leg, "PayoffLeg", [Kind.CMS]):
            function = partial(_collared, payoff, plain)
            paid = plain.bare()._replace(function=function, kinks=checked_kinks(kinks))
            coupons.append(ModelCoupon.like(coupon, (paid,)))
        super().__init__(coupons)


class TwoRateLeg(Product):
    """Each coupon of a plain CMS spread `leg` pays its gearing times `payoff(first, second)`, plus
    spread. These are arrays of the index's two swap rates; its weights play no part.

    `edges` are functions of the same two arrays. Each is zero along a line where `payoff` bends or
    jumps: for max(first, second) x (first < 5%), `first - second` and `first - 0.05`.
    """

    def __init__(
        self, leg: "Leg | Product", payoff: OfTwoRates, edges: Sequence[OfTwoRates] = ()
    ) -> None:
        lines = tuple(edges) if isinstance(edges, Sequence) else (edges,)
        if not all(map(callable, (payoff, *lines))):
            raise CmsError("a payoff of two rates, and each of its edges, is a function of both")
        claim, coupons = TwoRates(payoff, lines), []
        for coupon, plain in template(leg, "TwoRateLeg", [Kind.SPREAD]):
            paid = plain.bare()._replace(function=claim.times(plain.gearing, plain.constant))
            coupons.append(ModelCoupon.like(coupon, (paid,)))
        super().__init__(coupons)


class DurationAdjustedLeg(Product):
    """A CMS `leg` whose swap rate S becomes S times the sum of (1 + S)^-i, i = 1..`duration`.

    The leg's gearing, spread, cap and floor then apply. A duration of zero leaves S as it is.
    With `cap_on="rate"`, as in ORE, they apply to S, and the result is multiplied by the sum.
    """

    def __init__(self, leg: "Leg | Product", duration: int, cap_on: str = "product") -> None:
        if cap_on not in ("product", "rate"):
            raise CmsError(f"the cap is on the product or the rate, not {cap_on!r}")
        if not (isinstance(duration, int) and 0 <= duration <= 100):
            raise CmsError(f"the duration must be a whole number from 0 to 100, not {duration!r}")
        coupons = []
        for coupon, paid in template(leg, "DurationAdjustedLeg", [Kind.CMS], collared=True):
            if duration and cap_on == "rate":
                kinks = tuple(filter(math.isfinite, (paid.floor, paid.cap)))
                adjusted = CappedRateTimesDuration(duration, 1.0, paid)
                paid = paid.bare()._replace(function=adjusted, kinks=kinks)
            elif duration:
                strikes = [k for k in (paid.floor, paid.cap) if -math.inf < k < 1.0]
                kinks = tuple((1.0 - strike) ** (-1.0 / duration) - 1.0 for strike in strikes)
                function = DurationAdjustedRate(duration, 1.0, paid)
                paid = paid.bare()._replace(function=function, kinks=kinks)
            coupons.append(ModelCoupon.like(coupon, (paid,)))
        super().__init__(coupons)


def _collared(function: Callable[[Array], Array], terms: Payoff, rates: Array) -> Array:
    return terms.gearing * np.clip(function(rates), terms.floor, terms.cap) + terms.constant
