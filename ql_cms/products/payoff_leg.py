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
    """Each coupon of a CMS leg pays its gearing times any function of the swap rate, plus spread.

    Args:
        leg: CMS coupons with no cap or floor.
        payoff: Takes an array of swap rates and gives the rate paid at each, in decimals.
        kinks: The swap rates at which `payoff` bends or jumps. The value is inexact if one is left
            out.

    Raises:
        CmsError: If the leg is not such a leg. On pricing, if `payoff` fails on an array, or its
            value is not finite.

    Examples:
        A straddle is a cap and a floor.

        >>> straddle = ql_cms.PayoffLeg(leg, lambda rates: abs(rates - 0.03), kinks=[0.03])
        >>> round(npv(straddle)), round(npv(ql_cms.Cap(leg, 0.03)) + npv(ql_cms.Floor(leg, 0.03)))
        (379, 379)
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
    """Each coupon of a spread leg pays its gearing times any function of both rates, plus spread.

    Args:
        leg: CMS spread coupons with no cap or floor. The index's weights play no part.
        payoff: Takes arrays of the index's first and second swap rates, and gives the rate paid, in
            decimals.
        edges: Functions of the same two arrays, each zero along a line where `payoff` bends or
            jumps. For max(first, second) x (first < 5%), they are `first - second` and
            `first - 0.05`.

    Raises:
        CmsError: If the leg is not such a leg, or the payoff or an edge is not a function.

    Warns:
        CmsWarning: On pricing, with the size of the error, if the payoff turns sharply where no
            edge is named.

    Examples:
        The better of two rates is the first, plus a floor on their spread.

        >>> best = ql_cms.TwoRateLeg(spread_leg, np.maximum, edges=[np.subtract])
        >>> round(npv(best)), round(npv(leg) + npv(ql_cms.Floor(spread_leg, 0.0)))
        (1445, 1445)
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
    """A CMS leg whose swap rate S becomes S times the sum of (1 + S)^-i, i = 1..`duration`.

    Args:
        leg: CMS coupons, with any gearing, spread, cap and floor.
        duration: A whole number from 0 to 100. Zero leaves S as it is.
        cap_on: With "product", the leg's gearing, spread, cap and floor apply to S times the sum.
            With "rate", as in ORE, they apply to S, and the result is multiplied by the sum.

    Raises:
        CmsError: If an argument is none of those.

    Examples:
        The product is 1 - (1 + S)^-10.

        >>> by_hand = ql_cms.PayoffLeg(leg, lambda rates: 1.0 - (1.0 + rates) ** -10)
        >>> round(npv(ql_cms.DurationAdjustedLeg(leg, 10))), round(npv(by_hand))
        (11456, 11456)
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
