"""From a trade file's rows to stock QuantLib legs and our products."""

from collections.abc import Sequence
from functools import partial
from itertools import pairwise
from typing import Any

import QuantLib as ql

from ql_cms.errors import CmsError
from ql_cms.io.disk import FilePath
from ql_cms.io.market.conventions import CALENDARS, DAY_COUNTS, NAMED_CALENDARS, ROLLS
from ql_cms.io.market.live import Market
from ql_cms.io.sheets.records import refuse
from ql_cms.io.trades.file import Trade, read_trades
from ql_cms.products.cash_swaption import CashSettledSwaption
from ql_cms.products.cmt import cmt_index
from ql_cms.products.options import Cap, DigitalCap, DigitalFloor, Floor
from ql_cms.products.payoff_leg import DurationAdjustedLeg
from ql_cms.products.range_accrual import RangeAccrual
from ql_cms.products.swap import CmsSwap, floating_leg


def load_trades(path: FilePath, market: Market) -> dict[str, Any]:
    """A trade file's legs and products by id, ready for `Book`. A plain leg is a stock one."""
    return build_trades(read_trades(path), market)


def build_trades(trades: Sequence[Trade], market: Market) -> dict[str, Any]:
    built, faults = {}, []
    for trade in trades:
        try:
            built[trade.id] = _product(trade, market)
        except (CmsError, RuntimeError) as error:
            faults.append(f"{trade.origin}: {error}")
    refuse(faults)
    return built


def _product(trade: Trade, market: Market) -> Any:
    index, product = _index(trade, market), trade.product
    if product == "cash_swaption":
        assert trade.strike is not None and trade.option is not None
        expiry = ql.Date.from_date(trade.start)
        return CashSettledSwaption(index, expiry, trade.strike, trade.notional, trade.option)
    leg = _leg(trade, index)
    if trade.funding is not None:
        return CmsSwap(leg, _funding_leg(trade, index, market))
    if product == "steepener_note":
        return [*leg, ql.Redemption(trade.notional, leg[-1].date())]
    if trade.duration is not None:
        return DurationAdjustedLeg(leg, trade.duration)
    if trade.strike is not None:
        cap = product.endswith("cap")
        if trade.payout is not None:
            return (DigitalCap if cap else DigitalFloor)(leg, trade.strike, trade.payout)
        return (Cap if cap else Floor)(leg, trade.strike)
    if trade.payout is not None:
        return RangeAccrual(leg, trade.payout, trade.lower, trade.upper, trade.observation)
    return leg


def _index(trade: Trade, market: Market) -> Any:
    if trade.tenor is None:
        return market.index(str(trade.curve))
    if trade.curve is not None:
        return cmt_index(trade.tenor, market.curve(trade.curve), CALENDARS[market.data.currency])
    index = market.swap_index(trade.tenor)
    if trade.tenor2 is None:
        return index
    other = market.swap_index(trade.tenor2)
    return ql.SwapSpreadIndex("Spread", index, other, trade.weight, trade.weight2)


def _schedule(trade: Trade, index: Any, step: Any) -> Any:
    start = ql.Date.from_date(trade.start)
    end = (
        start + ql.Period(trade.end) if isinstance(trade.end, str) else ql.Date.from_date(trade.end)
    )
    calendar = NAMED_CALENDARS[trade.calendar] if trade.calendar else index.fixingCalendar()
    roll = ROLLS[trade.convention]
    return ql.Schedule(start, end, step, calendar, roll, roll, ql.DateGeneration.Backward, False)


def _payment_roll(trade: Trade) -> int:
    return ql.Following if trade.convention == "unadjusted" else ROLLS[trade.convention]


def _leg(trade: Trade, index: Any) -> list[Any]:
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
    schedule = _schedule(trade, index, ql.Period(trade.frequency))
    calendar, dates, leg = schedule.calendar(), schedule.dates(), []
    for start, end in pairwise(dates):
        due = dates[-1] if trade.pay_at_maturity else end
        paid = calendar.advance(due, trade.payment_lag, ql.Days, _payment_roll(trade))
        accrual = (start, end, DAY_COUNTS[trade.day_count], trade.in_arrears)
        leg.append(collared(paid, trade.notional, start, end, *terms, *accrual))
    return leg


def _funding_leg(trade: Trade, index: Any, market: Market) -> Any:
    schedule, step = partial(_schedule, trade, index), ql.Period(trade.frequency)
    roll = _payment_roll(trade)
    if trade.funding == "fixed":
        day_count = DAY_COUNTS[trade.day_count]
        return ql.FixedRateLeg(schedule(step), day_count, [trade.notional], [trade.strike], roll)
    funding = market.index(str(trade.funding))
    return floating_leg(trade.notional, schedule, step, funding, trade.funding_spread, roll)
