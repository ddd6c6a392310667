"""Caps, floors and digitals on the rate of a stock CMS, CMS spread or in-arrears leg.

A strike or a payout is one number, or one for each period, of which the last holds for the rest.
"""

import math

from ql_cms.fixings.coupons import Leg
from ql_cms.fixings.payoffs import Payoff
from ql_cms.parameters import value_of
from ql_cms.products.base import ModelCoupon, Product, template
from ql_cms.products.steps import Barrier, Stepped, by_period

_WIDEST = 0.05  # of a call spread; desks use 1 to 25 bp
_NARROWEST = 1e-6  # below it, the two options' difference is lost in their quadrature


def banded(plain: Payoff, payout: float, low: float, high: float, width: float | None) -> Payoff:
    """Pays `payout` if the geared rate of `plain` is from `low` to `high`."""
    lower, upper = sorted((rate - plain.constant) / plain.gearing for rate in (low, high))
    band = plain.bare()._replace(band=payout, lower=lower, upper=upper)
    if width is None or width == 0.0:
        return band
    half = value_of(width, "the call spread's width", _NARROWEST, _WIDEST) / abs(plain.gearing) / 2
    kinks = tuple(k + way for k in (lower, upper) if math.isfinite(k) for way in (-half, half))
    return band._replace(width=2.0 * half, kinks=kinks)


def _option(plain: Payoff, strike: float, side: float) -> Payoff:
    on_fixing, held = (strike - plain.constant) / plain.gearing, abs(plain.gearing)
    if side * plain.gearing > 0.0:
        return plain.bare()._replace(calls=held, cap=on_fixing)
    return plain.bare()._replace(puts=held, floor=on_fixing)


class _Option(Product):
    _side: float

    def __init__(self, leg: "Leg | Product", strike: Stepped) -> None:
        read = template(leg, type(self).__name__)
        strikes = by_period(strike, len(read), "strike")
        super().__init__(
            [
                ModelCoupon.like(coupon, (_option(plain, level, self._side),))
                for (coupon, plain), level in zip(read, strikes, strict=True)
            ]
        )


class Cap(_Option):
    """On each coupon of an uncapped `leg`, pays the excess of its rate over `strike`."""

    _side = 1.0


class Floor(_Option):
    """On each coupon of an unfloored `leg`, pays the shortfall of its rate under `strike`."""

    _side = -1.0


class _Digital(Product):
    _side: float

    def __init__(
        self,
        leg: "Leg | Product",
        strike: Stepped,
        payout: Stepped,
        *,
        payout_gearing: float = 0.0,
        width: float | None = None,
    ) -> None:
        read, coupons = template(leg, type(self).__name__), []
        share = value_of(payout_gearing, "payout_gearing")
        terms = by_period(strike, len(read), "strike"), by_period(payout, len(read), "payout")
        for (coupon, plain), level, fixed in zip(read, *terms, strict=True):
            low, high = sorted((level, self._side * math.inf))
            paid = banded(plain, fixed + share * level, low, high, width)
            if share:  # the rate's distance from the strike is an option
                more = _option(plain, level, self._side).times(self._side * share)
                paid = paid._replace(
                    calls=more.calls, cap=more.cap, puts=more.puts, floor=more.floor
                )
            coupons.append(ModelCoupon.like(coupon, (paid,)))
        super().__init__(coupons)


class DigitalCap(_Digital):
    """Pays the rate `payout` on each coupon of `leg` whose rate is `strike` or above.

    It pays `payout_gearing` times that rate too. With a `width`, the jump is valued as a call
    spread that wide, centred on the strike; a past fixing still pays all or nothing. On a
    `ql.CmsZeroLeg`, all are paid at maturity.
    """

    _side = 1.0


class DigitalFloor(_Digital):
    """As `DigitalCap`, on each coupon of `leg` whose rate is `strike` or below."""

    _side = -1.0


def digital_range(
    leg: "Leg | Product",
    payout: Stepped,
    lower: Barrier,
    upper: Barrier,
    width: float | None = None,
) -> Product:
    """Pays `payout` on each coupon of `leg` whose rate is from `lower` to `upper`."""
    read = template(leg, "a digital")
    payouts = by_period(payout, len(read), "payout")
    lows = by_period(lower, len(read), "the lower barrier", -math.inf)
    highs = by_period(upper, len(read), "the upper barrier", math.inf)
    return Product(
        [
            ModelCoupon.like(coupon, (banded(plain, paid, low, high, width),))
            for (coupon, plain), paid, low, high in zip(read, payouts, lows, highs, strict=True)
        ]
    )
