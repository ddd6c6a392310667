"""Range accruals on a swap rate or a spread."""

import math
from itertools import count, takewhile

import QuantLib as ql

from ql_cms.errors import CmsError
from ql_cms.fixings.coupons import Leg, refusal
from ql_cms.fixings.observations import Kind
from ql_cms.parameters import Tenor, as_period, value_of
from ql_cms.products.base import ModelCoupon, Product, template


class RangeAccrual(Product):
    """Pays the rate `payout` times the share of observations from `lower` to `upper`, inclusive.

    `leg`, of CMS or CMS spread coupons, gives the periods, nominals and the rate observed. Each
    period is observed from its start, every `observation`, on the index's business days, up to
    but not on its end. Observations count equally. A barrier of None is absent.
    """

    def __init__(
        self,
        leg: Leg,
        payout: float,
        lower: float | None = None,
        upper: float | None = None,
        observation: Tenor = "1D",
    ) -> None:
        low = -math.inf if lower is None else value_of(lower, "the lower barrier")
        high = math.inf if upper is None else value_of(upper, "the upper barrier")
        step, payout = as_period(observation), value_of(payout, "payout")
        if low >= high or step.length() <= 0:
            raise CmsError(
                "a range accrual needs lower under upper and a positive observation step"
            )
        coupons = []
        for coupon, plain in template(leg, "RangeAccrual", (Kind.CMS, Kind.SPREAD)):
            barriers = sorted((rate - plain.constant) / plain.gearing for rate in (low, high))
            band = plain.bare()._replace(band=payout, lower=barriers[0], upper=barriers[1])
            observed = tuple(band._replace(fixing_date=day) for day in _days(coupon, step))
            if not observed:
                raise refusal(coupon, "its period has no business day to observe")
            coupons.append(ModelCoupon.like(coupon, observed))
        super().__init__(coupons)


def _days(coupon: ql.FloatingRateCoupon, step: ql.Period) -> list[int]:
    calendar = coupon.index().fixingCalendar()
    start, end = coupon.accrualStartDate(), coupon.accrualEndDate()
    if step.units() == ql.Days:
        days = calendar.businessDayList(start, end)[:: step.length()]
    else:
        # Holidays can stretch a period of whole months by a few days, which earns no observation.
        last = end if step.units() == ql.Weeks else end - 7
        steps = takewhile(lambda day: day < last, (start + step * k for k in count(1)))
        days = map(calendar.adjust, [start, *steps])
    return [day.serialNumber() for day in days if day < end]
