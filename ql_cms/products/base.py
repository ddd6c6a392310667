"""`Product`: coupons that need a model, and flows that QuantLib values itself."""

import copy
import math
from collections.abc import Sequence
from typing import NamedTuple

import QuantLib as ql

from ql_cms.errors import CmsError
from ql_cms.fixings.coupons import CouponReader, Leg, as_flows, payoff_of, read_coupons, refusal
from ql_cms.fixings.observations import Kind
from ql_cms.fixings.payoffs import Payoff
from ql_cms.pricers.base import CmsPricer


class ModelCoupon(NamedTuple):
    payoffs: tuple[Payoff, ...]  #: the coupon's rate is their average
    weight: float  #: nominal times accrual
    ex_date: int  #: from which it is no longer received; zero if there is none
    stock: ql.FloatingRateCoupon = None  #: the QuantLib coupon, if this pays just what that does
    template: ql.Coupon = None  #: the one whose period it accrues over, if it accrues

    @classmethod
    def like(
        cls, coupon: ql.Coupon, payoffs: tuple[Payoff, ...], stock: bool = False
    ) -> "ModelCoupon":
        """With a QuantLib coupon's nominal, accrual and ex-coupon date."""
        weight = coupon.nominal() * coupon.accrualPeriod()
        ex_date = coupon.exCouponDate().serialNumber()
        return cls(payoffs, weight, ex_date, coupon if stock else None, coupon)


class Valued(NamedTuple):
    """A trade's present values, from which it works out what else to report."""

    npv: float
    coupons: float  #: of its model coupons alone
    annuity: float  #: of a unit rate on them
    pricers: Sequence[CmsPricer]
    discount_curve: ql.YieldTermStructureHandle


class Product:
    """Something that a `Book` can hold."""

    def __init__(
        self, coupons: Sequence[ModelCoupon], flows: Sequence[tuple[float, ql.CashFlow]] = ()
    ) -> None:
        self.coupons = list(coupons)
        self.flows = list(flows)  # each with the sign by which it is received

    def without_ibor_model(self) -> "Product":
        """With its stock Ibor coupons left to the QuantLib pricers that they already have."""
        product = copy.copy(self)
        product.coupons, product.flows = [], list(self.flows)
        for coupon in self.coupons:
            underlying, stock = coupon.payoffs[0].underlying, coupon.stock
            if stock is not None and underlying is not None and underlying.kind is Kind.IBOR:
                product.flows.append((math.copysign(1.0, coupon.weight * stock.nominal()), stock))
            else:
                product.coupons.append(coupon)
        return product

    def figures(self, valued: Valued) -> dict[str, float]:
        """The fixed rate that its model coupons are worth: for an option, the running premium."""
        return {"fair_rate": valued.coupons / valued.annuity} if valued.annuity else {}


def stock_leg(leg: Leg, reader: CouponReader) -> Product:
    coupons, flows = [], []
    for flow in as_flows(leg):
        coupon, underlying = reader.classify(flow)
        if underlying is None:
            flows.append((1.0, flow))
        else:
            coupons.append(ModelCoupon.like(coupon, (payoff_of(coupon, underlying),), stock=True))
    return Product(coupons, flows)


def template(
    leg: Leg, product: str, kinds: Sequence[Kind] = tuple(Kind), collared: bool = False
) -> list[tuple[ql.FloatingRateCoupon, Payoff]]:
    """The coupons that lend a product its dates, nominals, index, gearing and spread."""
    read = read_coupons(leg, kinds, product)
    if len(read) < len(as_flows(leg)) or any(payoff.underlying is None for _, payoff in read):
        raise CmsError(f"{product} takes a leg of floating coupons and nothing else")
    for coupon, payoff in read:
        if not collared and (math.isfinite(payoff.floor) or math.isfinite(payoff.cap)):
            raise refusal(coupon, f"{product} would ignore its cap or floor")
    return read
