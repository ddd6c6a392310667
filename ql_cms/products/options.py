"""Caps, floors and digitals on the rate of a stock CMS, CMS spread or in-arrears leg."""

from typing import Any

from ql_cms.fixings.coupons import Leg
from ql_cms.fixings.payoffs import Payoff
from ql_cms.parameters import value_of
from ql_cms.products.base import ModelCoupon, Product, template


class _Option(Product):
    _side: float

    def __init__(self, leg: Leg, strike: float) -> None:
        strike, coupons = value_of(strike, "strike"), []
        for coupon, plain in template(leg, type(self).__name__):
            on_fixing = (strike - plain.constant) / plain.gearing
            rising = self._side * plain.gearing > 0.0
            payoff = self._payoff(plain.bare(), on_fixing, rising, abs(plain.gearing))
            coupons.append(ModelCoupon.like(coupon, (payoff,)))
        super().__init__(coupons)

    def _payoff(self, bare: Payoff, strike: float, rising: bool, gearing: float) -> Payoff:
        if rising:
            return bare._replace(calls=gearing, cap=strike)
        return bare._replace(puts=gearing, floor=strike)


class Cap(_Option):
    """On each coupon of an uncapped `leg`, pays the excess of its rate over `strike`."""

    _side = 1.0


class Floor(_Option):
    """On each coupon of an unfloored `leg`, pays the shortfall of its rate under `strike`."""

    _side = -1.0


class _Digital(_Option):
    def __init__(self, leg: Leg, strike: float, payout: float) -> None:
        self._payout = value_of(payout, "payout")
        super().__init__(leg, strike)

    def _payoff(self, bare: Payoff, strike: float, rising: bool, gearing: float) -> Payoff:
        barrier: dict[str, Any] = {"lower" if rising else "upper": strike}
        return bare._replace(band=self._payout, **barrier)


class DigitalCap(_Digital):
    """Pays the rate `payout` on each coupon of `leg` whose rate is `strike` or above.

    On a `ql.CmsZeroLeg`, all are paid at maturity.
    """

    _side = 1.0


class DigitalFloor(_Digital):
    """Pays the rate `payout` on each coupon of `leg` whose rate is `strike` or below."""

    _side = -1.0
