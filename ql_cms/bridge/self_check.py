"""Proves, before a user's coupon is touched, that this QuantLib's pricers still carry our rates."""

import functools
import itertools

import QuantLib as ql

from ql_cms.bridge.carriers import Carriers
from ql_cms.bridge.following import Figures, Follower
from ql_cms.errors import CmsError
from ql_cms.fixings.coupons import payoff_of
from ql_cms.fixings.observations import Kind, Underlying
from ql_cms.native.memory import changed_internals

# A spread's carrier works at a shift of 1e5, which costs it digits.
_TOLERANCE = {Kind.CMS: 1e-12, Kind.SPREAD: 1e-9, Kind.IBOR: 1e-12}


class _Given(Follower):
    """Figures that never move."""

    def __init__(self, figures: Figures) -> None:
        super().__init__([])
        self._given = figures

    def compute(self) -> Figures:
        return self._given


@functools.cache
def check_carrier(kind: Kind) -> None:
    # A new coupon each time, so that it does not matter whether notifications are on.
    for gearing, move in itertools.product((1.0, -2.0), (0.002, -0.003)):
        coupon = ql.as_floating_rate_coupon(_specimen(kind, gearing))
        underlying = Underlying.of(coupon.index())
        assert underlying is not None
        forward = coupon.index().fixing(coupon.fixingDate())
        try:
            carriers = Carriers(_Given([forward, forward + move]))
            coupon.setPricer(carriers.build(0, payoff_of(coupon, underlying))[0])
            if not abs(coupon.rate() / gearing - forward - move) < _TOLERANCE[kind]:
                raise CmsError("a test coupon pays another rate")
        except (RuntimeError, CmsError) as error:
            raise changed_internals(f"its {kind.value} pricer: {error}") from error


def _specimen(kind: Kind, gearing: float) -> ql.CappedFlooredCoupon:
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
