"""The terms of stock QuantLib coupons, read once."""

import math
from collections.abc import Collection, Iterable
from typing import TypeAlias

import QuantLib as ql

from ql_cms.errors import CmsError
from ql_cms.fixings.arrays import CouponError
from ql_cms.fixings.observations import Kind, Underlying
from ql_cms.fixings.payoffs import Payoff
from ql_cms.native.hidden_terms import effective_strikes
from ql_cms.native.memory import address

#: A leg, one flow of it, or a bond.
Leg: TypeAlias = "Iterable[ql.CashFlow] | ql.CashFlow | ql.Bond"
_OVERNIGHT = ql.Period(1, ql.Days)  # such a rate is compounded, whatever its coupon says


def as_flows(leg: Leg) -> list[ql.CashFlow]:
    if isinstance(leg, ql.Bond):
        return list(leg.cashflows())
    flows = list(leg) if isinstance(leg, Iterable) else [leg]
    for flow in flows:
        if not isinstance(flow, ql.CashFlow):
            raise CmsError(f"expected QuantLib cash flows, not {type(flow).__name__}")
    return flows


class CouponReader:
    """Tells which flows need a model, reading each index object once."""

    def __init__(self) -> None:
        self._underlyings: dict[int, tuple[ql.Index, Underlying | None]] = {}

    def classify(self, flow: ql.CashFlow) -> tuple[ql.FloatingRateCoupon, Underlying | None]:
        """The flow as a floating coupon if it is one, and its index if that needs a model."""
        coupon = ql.as_floating_rate_coupon(flow)
        if coupon is None:
            return None, None
        index = coupon.index()
        if (known := self._underlyings.get(key := address(index))) is None:
            try:
                known = index, Underlying.of(index)  # held, so the address is too
            except CmsError as error:
                raise refusal(coupon, error) from None
            self._underlyings[key] = known
        underlying = known[1]
        ibor = underlying is not None and underlying.kind is Kind.IBOR
        if ibor and (not coupon.isInArrears() or index.tenor() == _OVERNIGHT):
            return coupon, None
        return coupon, underlying


def read_coupons(leg: Leg, kinds: Collection[Kind], reader: str) -> list[tuple[ql.Coupon, Payoff]]:
    """A leg's coupons and what they pay, refusing any that is not of the given kinds.

    Redemptions are left out. Fixed coupons among others stay: a zero gearing makes one.
    """
    names = " and ".join(sorted(kind.value for kind in kinds))
    unsupported = f"unsupported coupon, as {reader} takes {names} coupons"
    classify, flows = CouponReader().classify, as_flows(leg)
    read = []
    for flow in flows:
        coupon, underlying = classify(flow)
        if underlying is not None and underlying.kind in kinds:
            read.append((coupon, payoff_of(coupon, underlying)))
        elif coupon is not None:
            raise refusal(coupon, unsupported)
        elif coupon := ql.as_fixed_rate_coupon(flow):
            paid = coupon.date().serialNumber()
            read.append((coupon, Payoff(None, paid, paid, constant=coupon.rate())))
        elif ql.as_coupon(flow):
            raise CmsError(f"coupon paid on {flow.date().ISO()}: {unsupported}")
    if flows and not any(payoff.underlying for _, payoff in read):
        what = "fixed-rate coupon" if read else "cash flow"
        raise CmsError(f"{what} paid on {flows[0].date().ISO()}: {unsupported}")
    return read


def refusal(coupon: ql.FloatingRateCoupon, cause: object) -> CouponError:
    fixing, payment = coupon.fixingDate().serialNumber(), coupon.date().serialNumber()
    return CouponError(coupon.index().name(), fixing, payment, cause)


def payoff_of(coupon: ql.FloatingRateCoupon, underlying: Underlying) -> Payoff:
    gearing, spread = coupon.gearing(), coupon.spread()
    try:
        floor, cap = effective_strikes(coupon, gearing, spread)
    except CmsError as error:
        raise refusal(coupon, error) from None
    if not (math.isfinite(gearing + spread) and floor <= cap):
        raise refusal(coupon, "its gearing, spread, cap or floor is not a number")
    fixing, payment = coupon.fixingDate().serialNumber(), coupon.date().serialNumber()
    return Payoff(underlying, fixing, payment, gearing, spread, gearing, floor, -gearing, cap)
