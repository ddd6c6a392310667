"""Proves, before a user's coupon is touched, that this QuantLib's pricers still carry our rates."""

import functools
from typing import Any

import QuantLib as ql

from ql_cms.bridge.carriers import carrier
from ql_cms.errors import CmsError
from ql_cms.fixings.coupons import payoff_of
from ql_cms.fixings.observations import Kind, Underlying
from ql_cms.native.live import Live
from ql_cms.native.memory import changed_internals

_TOLERANCE = {Kind.CMS: 1e-12, Kind.SPREAD: 1e-9, Kind.IBOR: 1e-12}


@functools.cache
def check_carrier(kind: Kind) -> None:
    for gearing in (1.0, -2.0):
        coupon = ql.as_floating_rate_coupon(_specimen(kind, gearing))
        underlying = Underlying.of(coupon.index())
        assert underlying is not None
        forward, move = coupon.index().fixing(coupon.fixingDate()), ql.SimpleQuote(0.0)
        live = Live(lambda f=forward, m=move: (f, f + m.value()), [move])  # type: ignore[misc]
        try:
            coupon.setPricer(carrier(payoff_of(coupon, underlying), live, live.quote))
            for size in (0.002, -0.003, 0.001):
                move.setValue(size)
                if not abs(coupon.rate() / gearing - forward - size) < _TOLERANCE[kind]:
                    raise CmsError("a test coupon pays another rate")
        except (RuntimeError, CmsError) as error:
            raise changed_internals(f"its {kind.value} pricer: {error}") from error


def _specimen(kind: Kind, gearing: float) -> Any:
    today = ql.Settings.instance().evaluationDate
    curve = ql.YieldTermStructureHandle(ql.FlatForward(today, 0.03, ql.Actual365Fixed()))
    start = ql.TARGET().advance(today, ql.Period("1Y"))
    end = ql.TARGET().advance(start, ql.Period("6M"))
    long, short = (ql.EuriborSwapIsdaFixA(ql.Period(t), curve) for t in ("5Y", "2Y"))
    build, index = {
        Kind.CMS: (ql.CappedFlooredCmsCoupon, long),
        Kind.SPREAD: (ql.CappedFlooredCmsSpreadCoupon, ql.SwapSpreadIndex("check", long, short)),
        Kind.IBOR: (ql.CappedFlooredIborCoupon, ql.Euribor6M(curve)),
    }[kind]
    dates = (ql.Date(), ql.Date(), ql.Actual360(), True)
    return build(end, 1.0, start, end, 2, index, gearing, 0.0, 0.08, -0.08, *dates)
