"""The terms of stock QuantLib coupons, read once."""

import math
from collections.abc import Collection, Iterable, Sequence
from typing import Any

import numpy as np
import QuantLib as ql

from ql_cms.errors import CmsError
from ql_cms.fixings.arrays import CouponError
from ql_cms.fixings.observations import Kind, Observations, Underlying
from ql_cms.native.hidden_terms import effective_strikes
from ql_cms.native.memory import address


def as_flows(leg: Any) -> list[Any]:
    """A leg's cash flows, from a leg or from one flow."""
    flows = [leg] if isinstance(leg, ql.CashFlow) or not isinstance(leg, Iterable) else list(leg)
    for flow in flows:
        if not isinstance(flow, ql.CashFlow):
            raise CmsError(f"expected QuantLib cash flows, not {type(flow).__name__}")
    return flows


class CouponReader:
    """Tells which flows need a model, reading each index object once."""

    def __init__(self) -> None:
        self._underlyings: dict[int, Underlying | None] = {}

    def classify(self, flow: Any) -> tuple[Any, Underlying | None]:
        """The flow as a floating coupon if it is one, and its index if that needs a model."""
        coupon = ql.as_floating_rate_coupon(flow)
        if coupon is None:
            return None, None
        index = coupon.index()
        key = address(index)
        if key not in self._underlyings:
            self._underlyings[key] = Underlying.of(index)
        underlying = self._underlyings[key]
        if underlying is not None and underlying.kind is Kind.IBOR:
            compounded = underlying.index.tenor() == ql.Period(1, ql.Days)
            if compounded or not coupon.isInArrears():
                return coupon, None
        return coupon, underlying


class Coupons(Observations):
    """Coupons that pay `gearing * clip(fixing, floor, cap) + spread`.

    `floor` and `cap` are on the fixing, and infinite where absent. A fixed coupon has no
    gearing. No QuantLib coupon is held, so a coupon's own pricer may hold this.
    """

    def __init__(self, coupons: Sequence[tuple[Any, Underlying | None]]) -> None:
        terms = [_terms(coupon, underlying) for coupon, underlying in coupons]
        fixing, payment, *numbers = np.array(terms).reshape(-1, 6).T
        super().__init__([underlying for _, underlying in coupons], fixing, payment)
        self.gearing, self.spread, self.floor, self.cap = numbers

    @classmethod
    def for_model(cls, leg: Any, kinds: Collection[Kind], model: str) -> "Coupons":
        """A leg's coupons, refusing any that the model cannot price.

        Redemptions are left out. Fixed coupons, which QuantLib makes of a zero gearing, stay.
        """
        reader, flows = CouponReader(), as_flows(leg)
        read, fixed = [], 0
        for flow in flows:
            coupon, underlying = reader.classify(flow)
            if underlying is not None and underlying.kind in kinds:
                read.append((coupon, underlying))
            elif coupon is not None:
                raise refusal(coupon, _unsupported(kinds, model))
            elif coupon := ql.as_fixed_rate_coupon(flow):
                read.append((coupon, None))
                fixed += 1
            elif ql.as_coupon(flow):
                raise CmsError(f"coupon paid on {flow.date().ISO()}: {_unsupported(kinds, model)}")
        if flows and fixed == len(read):
            what = "fixed-rate coupon" if fixed else "cash flow"
            raise CmsError(f"{what} paid on {flows[0].date().ISO()}: {_unsupported(kinds, model)}")
        return cls(read)


def _unsupported(kinds: Collection[Kind], model: str) -> str:
    names = " and ".join(sorted(kind.value for kind in kinds))
    return f"unsupported coupon, as {model} prices {names} coupons"


def refusal(coupon: Any, cause: object) -> CouponError:
    fixing, payment = coupon.fixingDate().serialNumber(), coupon.date().serialNumber()
    return CouponError(coupon.index().name(), fixing, payment, cause)


def _terms(coupon: Any, underlying: Underlying | None) -> tuple[float, ...]:
    payment = coupon.date().serialNumber()
    if underlying is None:
        return payment, payment, 0.0, coupon.rate(), -math.inf, math.inf
    gearing, spread = coupon.gearing(), coupon.spread()
    try:
        strikes = effective_strikes(coupon, gearing, spread)
    except CmsError as error:
        raise refusal(coupon, error) from None
    if not (math.isfinite(gearing + spread) and strikes[0] <= strikes[1]):
        raise refusal(coupon, "its gearing, spread, cap or floor is not a number")
    return coupon.fixingDate().serialNumber(), payment, gearing, spread, *strikes
