"""Legs that pay a function of the swap rate."""

import math
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from ql_cms.errors import CmsError
from ql_cms.fixings.coupons import Leg
from ql_cms.fixings.observations import Kind
from ql_cms.fixings.payoffs import Payoff
from ql_cms.parameters import Array
from ql_cms.pricers.base import checked_kinks
from ql_cms.products.annuity_payoff import DurationAdjustedRate
from ql_cms.products.base import ModelCoupon, Product, template


class PayoffLeg(Product):
    """Each coupon of a plain CMS `leg` pays its gearing times `payoff(swap rates)`, plus spread.

    `kinks` are the swap rates at which `payoff` bends or jumps.
    """

    def __init__(
        self, leg: Leg, payoff: Callable[[Array], Array], kinks: Sequence[float] = ()
    ) -> None:
        coupons = []
        for coupon, plain in template(leg, "PayoffLeg", [Kind.CMS]):
            function = partial(_collared, payoff, plain)
            paid = plain.bare()._replace(function=function, kinks=checked_kinks(kinks))
            coupons.append(ModelCoupon.like(coupon, (paid,)))
        super().__init__(coupons)


class DurationAdjustedLeg(Product):
    """A CMS `leg` whose swap rate S becomes S times the sum of (1 + S)^-i, i = 1..`duration`.

    The leg's gearing, spread, cap and floor then apply. A duration of zero leaves S as it is.
    """

    def __init__(self, leg: Leg, duration: int) -> None:
        if not (isinstance(duration, int) and 0 <= duration <= 100):
            raise CmsError(f"the duration must be a whole number from 0 to 100, not {duration!r}")
        coupons = []
        for coupon, paid in template(leg, "DurationAdjustedLeg", [Kind.CMS], collared=True):
            if duration:
                strikes = [k for k in (paid.floor, paid.cap) if -math.inf < k < 1.0]
                kinks = tuple((1.0 - strike) ** (-1.0 / duration) - 1.0 for strike in strikes)
                function = DurationAdjustedRate(duration, 1.0, paid)
                paid = paid.bare()._replace(function=function, kinks=kinks)
            coupons.append(ModelCoupon.like(coupon, (paid,)))
        super().__init__(coupons)


def _collared(function: Callable[[Array], Array], terms: Payoff, rates: Array) -> Array:
    return terms.gearing * np.clip(function(rates), terms.floor, terms.cap) + terms.constant
