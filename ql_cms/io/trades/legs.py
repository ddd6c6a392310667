"""A trade's schedule and its stock QuantLib legs."""

from functools import partial
from itertools import pairwise

import QuantLib as ql

from ql_cms.io.market.conventions import DAY_COUNTS, NAMED_CALENDARS, ROLLS
from ql_cms.io.market.live import Market
from ql_cms.io.trades.trade import Trade
from ql_cms.products.swap import floating_leg


def schedule_of(trade: Trade, index: ql.InterestRateIndex, step: ql.Period) -> ql.Schedule:
    start = ql.Date.from_date(trade.start)
    end = (
        start + ql.Period(trade.end) if isinstance(trade.end, str) else ql.Date.from_date(trade.end)
    )
    calendar = NAMED_CALENDARS[trade.calendar] if trade.calendar else index.fixingCalendar()
    roll = ROLLS[trade.convention]
    return ql.Schedule(start, end, step, calendar, roll, roll, ql.DateGeneration.Backward, False)


def _payment_roll(trade: Trade) -> int:
    return ql.Following if trade.convention == "unadjusted" else ROLLS[trade.convention]


def payment_date(trade: Trade, calendar: ql.Calendar, due: ql.Date) -> ql.Date:
    return calendar.advance(due, trade.payment_lag, ql.Days, _payment_roll(trade))


def coupon_leg(trade: Trade, index: ql.InterestRateIndex) -> list[ql.CashFlow]:
    """Coupon by coupon, as QuantLib's CMS legs take no payment lag."""
    plain, collared = ql.IborCoupon, ql.CappedFlooredIborCoupon
    if isinstance(index, ql.SwapIndex):
        plain, collared = ql.CmsCoupon, ql.CappedFlooredCmsCoupon
    elif isinstance(index, ql.SwapSpreadIndex):
        plain, collared = ql.CmsSpreadCoupon, ql.CappedFlooredCmsSpreadCoupon
    limits = [ql.nullDouble() if limit is None else limit for limit in (trade.cap, trade.floor)]
    if trade.cap is None and trade.floor is None:
        collared, limits = plain, []
    fixing_days = index.fixingDays() if trade.fixing_days is None else trade.fixing_days
    terms = (fixing_days, index, trade.gearing, trade.spread, *limits)
    schedule = schedule_of(trade, index, ql.Period(trade.frequency))
    calendar, dates, leg = schedule.calendar(), schedule.dates(), []
    for start, end in pairwise(dates):
        due = dates[-1] if trade.pay_at_maturity else end
        paid = payment_date(trade, calendar, due)
        accrual = (start, end, DAY_COUNTS[trade.day_count], trade.in_arrears)
        leg.append(collared(paid, trade.notional, start, end, *terms, *accrual))
    return leg


def funding_leg(
    trade: Trade, index: ql.InterestRateIndex, market: Market
) -> tuple[ql.CashFlow, ...]:
    schedule, step = partial(schedule_of, trade, index), ql.Period(trade.frequency)
    roll = _payment_roll(trade)
    if trade.funding == "fixed":
        day_count = DAY_COUNTS[trade.day_count]
        return ql.FixedRateLeg(schedule(step), day_count, [trade.notional], [trade.strike], roll)
    funding = market.index(str(trade.funding))
    return floating_leg(trade.notional, schedule, step, funding, trade.funding_spread, roll)
