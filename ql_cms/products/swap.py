"""CMS swaps."""

from collections.abc import Callable
from typing import Any

import QuantLib as ql

from ql_cms.errors import CmsError
from ql_cms.fixings.coupons import CouponReader, as_flows
from ql_cms.fixings.observations import Kind
from ql_cms.products.base import Product, Valued, stock_leg


class CmsSwap(Product):
    """Receives `leg` and pays `funding_leg`, which is fixed, Ibor or overnight.

    A book reports the funding leg's fair spread, or its fair rate if it is fixed.
    """

    def __init__(self, leg: Any, funding_leg: Any) -> None:
        reader = CouponReader()
        received, self._funding = stock_leg(leg, reader), as_flows(funding_leg)
        if stock_leg(self._funding, reader, [Kind.CMS, Kind.SPREAD]).coupons:
            raise CmsError("a funding leg cannot hold CMS coupons")
        paid = [(-1.0, flow) for flow in self._funding]
        super().__init__(received.coupons, received.flows + paid)

    def figures(self, valued: Valued) -> dict[str, float]:
        return self.fair(valued.npv, valued.discount_curve)

    def fair(self, npv: float, curve: Any) -> dict[str, float]:
        today = curve.referenceDate()
        annuity, current, floating = 0.0, 0.0, False
        for flow in self._funding:
            if (coupon := ql.as_coupon(flow)) and not flow.hasOccurred(today):
                weight = coupon.nominal() * coupon.accrualPeriod() * curve.discount(flow.date())
                on_index = ql.as_floating_rate_coupon(flow)
                floating = floating or on_index is not None
                annuity += weight
                current += weight * (on_index.spread() if on_index else coupon.rate())
        name = "fair_spread" if floating else "fair_rate"
        return {name: (current + npv) / annuity} if annuity else {}


def floating_leg(
    notional: float, schedule: Callable[[Any], Any], step: Any, index: Any, spread: float, roll: int
) -> Any:
    """Ibor, paid at its own tenor, or an overnight rate compounded over each `step`."""
    terms = {
        "paymentDayCounter": index.dayCounter(),
        "paymentConvention": roll,
        "spreads": [spread],
    }
    if isinstance(index, ql.OvernightIndex):
        return ql.OvernightLeg([notional], schedule(step), index, **terms)
    return ql.IborLeg([notional], schedule(index.tenor()), index, **terms)
