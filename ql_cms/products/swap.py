"""CMS swaps."""

import math
from collections.abc import Callable
from contextlib import suppress

import QuantLib as ql

from ql_cms.errors import CmsError
from ql_cms.fixings.coupons import CouponReader, Leg, as_flows
from ql_cms.native.hidden_terms import effective_strikes
from ql_cms.native.versions import compounds_spread
from ql_cms.products.base import Product, Valued, stock_leg


class CmsSwap(Product):
    """Receives one leg and pays a funding leg.

    `Book.summary` reports the funding leg's `fair_spread`, or its `fair_rate` if it is fixed. It
    reports neither if that leg mixes the two, compounds its rate or spread, or has a cap or floor.

    Args:
        leg: What is received: a stock leg, or a product such as a `RangeAccrual`. To pay it, give
            both legs negative nominals.
        funding_leg: What is paid: a stock fixed, Ibor or overnight leg.

    Raises:
        CmsError: If `leg` is a note, or has a call, target or memory; add those to the swap.

    Examples:
        >>> swap = ql_cms.CmsSwap(leg, ql.FixedRateLeg(dates, days, [1e4], [0.02]))
        >>> fair = ql_cms.Book([swap], pricer, curve).summary().fair_rate[0]
        >>> at_par = ql_cms.CmsSwap(leg, ql.FixedRateLeg(dates, days, [1e4], [fair]))
        >>> f"{fair:.2%}", abs(npv(at_par)) < 1e-6
        ('2.89%', True)
    """

    def __init__(self, leg: "Leg | Product", funding_leg: Leg) -> None:
        reader, self._funding = CouponReader(), as_flows(funding_leg)
        received = leg if isinstance(leg, Product) else stock_leg(leg, reader)
        received.refuse_right("a CmsSwap")
        if received.is_note:
            raise CmsError("a swap takes coupons, not a note: book the note and its funding apart")
        self.discounting, paid = received.discounting, stock_leg(self._funding, reader)
        coupons = [coupon._replace(weight=-coupon.weight) for coupon in paid.coupons]
        flows = [(-1.0, flow) for _, flow in paid.flows]
        super().__init__(received.coupons + coupons, received.flows + flows)

    def figures(self, valued: Valued) -> dict[str, float]:
        return self.fair(valued.npv, valued.discount_curve)

    def fair(self, npv: float, curve: ql.YieldTermStructureHandle) -> dict[str, float]:
        """The funding's fair rate or spread, by name, if the swap is worth `npv` on `curve`."""
        today = curve.referenceDate()
        annuity, current, names = 0.0, 0.0, set()
        for coupon in filter(None, map(ql.as_coupon, self._funding)):
            if not (coupon.hasOccurred(today) or ql.Date() < coupon.exCouponDate() <= today):
                weight = coupon.nominal() * coupon.accrualPeriod() * curve.discount(coupon.date())
                name, term = _linear_term(coupon)
                annuity, current = annuity + weight, current + weight * term
                names.add(name)
        if len(names) != 1 or "" in names or not annuity:
            return {}
        return {names.pop(): (current + npv) / annuity}


def _linear_term(coupon: ql.Coupon) -> tuple[str, float]:
    """The figure that the coupon's amount is linear in, if any, and its current level."""
    if ql.as_fixed_rate_coupon(coupon):
        simple = coupon.nominal() * coupon.accrualPeriod() * coupon.rate()
        return "fair_rate" * math.isclose(coupon.amount(), simple, abs_tol=1e-6), coupon.rate()
    if overnight := ql.as_overnight_indexed_coupon(coupon):
        return "fair_spread" * (not compounds_spread(overnight)), overnight.spread()
    if floating := ql.as_floating_rate_coupon(coupon):
        with suppress(CmsError):  # from a kind of coupon that we do not know
            if all(map(math.isinf, effective_strikes(floating, 1.0, 0.0))):
                return "fair_spread", floating.spread()
    return "", 0.0


def floating_leg(
    notional: float,
    schedule: Callable[[ql.Period], ql.Schedule],
    step: ql.Period,
    index: ql.IborIndex,
    spread: float,
    roll: int,
) -> tuple[ql.CashFlow, ...]:
    """Ibor, paid at its own tenor, or an overnight rate compounded over each `step`."""
    terms = {
        "paymentDayCounter": index.dayCounter(),
        "paymentConvention": roll,
        "spreads": [spread],
    }
    if isinstance(index, ql.OvernightIndex):
        return ql.OvernightLeg([notional], schedule(step), index, **terms)
    return ql.IborLeg([notional], schedule(index.tenor()), index, **terms)
