"""Range accruals on a swap rate or a spread."""

import math
import operator
from collections import Counter
from itertools import count, takewhile

import QuantLib as ql

from ql_cms.errors import CmsError
from ql_cms.fixings.coupons import Leg, refusal
from ql_cms.fixings.dates import date_of
from ql_cms.fixings.observations import Kind
from ql_cms.parameters import Tenor, as_period
from ql_cms.products.base import ModelCoupon, Product, template
from ql_cms.products.options import banded
from ql_cms.products.steps import Barrier, Stepped, by_period

DAYS = ("business", "calendar")
MOST_LAG = 30  # business days of lockout or lookback; term sheets have up to about seven


class RangeAccrual(Product):
    """Pays the rate `payout` times the share of observations from `lower` to `upper`, inclusive.

    Each period is observed from its start, up to but not on its end. Past observations need
    fixings. The payout and the barriers may be lists by period, whose last holds for the rest.

    Args:
        leg: CMS or CMS spread coupons with no cap or floor. They give the periods, the nominals and
            the rate observed, with its gearing and spread.
        payout: The rate paid if every observation is in the range, as a decimal.
        lower: The lower barrier, as a decimal, or None for none.
        upper: The upper barrier, likewise.
        observation: The step between observations, such as "1D", "1W" or "1M".
        days: "business" counts the index's business days. With "calendar" every day counts, and a
            holiday takes the last fixing before it; the step must then be "1D".
        lockout: The fixing of this many business days before the payment stands for all later ones.
            From 0, for none, to 30.
        lookback: Each observation takes the fixing of this many business days earlier, from 0 to
            30.
        width: Value each barrier as a call spread this wide, centred on it: a decimal, at most
            0.05. None values the jump itself.

    Raises:
        CmsError: If the leg is not such a leg, `lower` is not under `upper`, or a term is out of
            range.

    Examples:
        Inside the range and either side of it add up to the fixed leg.

        >>> ranges = (None, 0.02), (0.02, 0.04), (0.04, None)
        >>> values = [npv(ql_cms.RangeAccrual(leg, 0.05, low, high, "1M")) for low, high in ranges]
        >>> [round(value) for value in values]
        [439, 1550, 364]
        >>> round(sum(values)), round(npv(ql.FixedRateLeg(dates, days, [1e4], [0.05])))
        (2353, 2353)
    """

    def __init__(
        self,
        leg: "Leg | Product",
        payout: Stepped,
        lower: Barrier = None,
        upper: Barrier = None,
        observation: Tenor = "1D",
        *,
        days: str = "business",
        lockout: int = 0,
        lookback: int = 0,
        width: float | None = None,
    ) -> None:
        read, step = template(leg, "RangeAccrual", (Kind.CMS, Kind.SPREAD)), as_period(observation)
        lows = by_period(lower, len(read), "the lower barrier", -math.inf)
        highs = by_period(upper, len(read), "the upper barrier", math.inf)
        if any(map(operator.ge, lows, highs)) or step.length() <= 0:
            raise CmsError(
                "a range accrual needs lower under upper and a positive observation step"
            )
        if days not in DAYS:
            raise CmsError(f"a range accrual counts {' or '.join(DAYS)} days, not {days!r}")
        if days == "calendar" and (step.length(), step.units()) != (1, ql.Days):
            raise CmsError(f"calendar days are observed daily, not every {step}")
        if lockout not in range(MOST_LAG + 1) or lookback not in range(MOST_LAG + 1):
            raise CmsError(f"a lockout or lookback is from 0 to {MOST_LAG} whole business days")
        coupons, payouts = [], by_period(payout, len(read), "payout")
        for (coupon, plain), rate, low, high in zip(read, payouts, lows, highs, strict=True):
            band = banded(plain, rate, low, high, width)
            observed = _days(coupon, step) if days == "business" else _calendar_days(coupon)
            if not observed:
                raise refusal(coupon, "its period has no business day to observe")
            counts = Counter(_lagged(coupon, observed, int(lookback), int(lockout)))
            # A coupon's rate is its payoffs' average, so each is scaled by its share of days.
            paid = [
                band._replace(fixing_date=day, band=band.band * (n * len(counts) / len(observed)))
                for day, n in counts.items()
            ]
            coupons.append(ModelCoupon.like(coupon, tuple(paid)))
        super().__init__(coupons)


def _calendar_days(coupon: ql.FloatingRateCoupon) -> list[int]:
    """For each day of the period, the business day whose fixing it takes."""
    calendar = coupon.index().fixingCalendar()
    days = range(coupon.accrualStartDate().serialNumber(), coupon.accrualEndDate().serialNumber())
    return [calendar.adjust(date_of(day), ql.Preceding).serialNumber() for day in days]


def _lagged(
    coupon: ql.FloatingRateCoupon, days: list[int], lookback: int, lockout: int
) -> list[int]:
    calendar = coupon.index().fixingCalendar()
    if lookback:
        days = [calendar.advance(date_of(day), -lookback, ql.Days).serialNumber() for day in days]
    if lockout:
        last = calendar.advance(coupon.date(), -lockout, ql.Days).serialNumber()
        days = [min(day, last) for day in days]
    return days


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
