"""The columns of a note's or a swap's calls, target and memory."""

from bisect import bisect_left

from ql_cms.errors import CmsError
from ql_cms.exotics.path_dependent import with_memory, with_target
from ql_cms.exotics.products import Cancellable
from ql_cms.fixings.coupons import CouponReader
from ql_cms.io.sheets.records import Faults, Values
from ql_cms.io.trades.forms import ONLY_WITH, Built
from ql_cms.io.trades.schedules import ROLLED_DAYS, Periods, payment_calendar, resolved
from ql_cms.io.trades.trade import Trade
from ql_cms.parameters import in_years
from ql_cms.products.stock import as_product

_CALLS = ("call_from", "call_until", "call_frequency", "call_by", "call_notice")
_PATHS = ("target", "target_guaranteed", "target_coupon", "memory")
OF_SWAPS = (*_CALLS, *_PATHS)
OF_NOTES = (*OF_SWAPS, "call_price")
_NOTE_SIDES = ("issuer", "holder")


def faults(values: Values, is_note: bool) -> Faults:
    for name in filter(values.__contains__, OF_NOTES):
        if (lead := ONLY_WITH.get(name, name)) not in values:
            yield name, f"applies only with {lead}"
    for name in ("target", "memory"):
        if values.get(name) and "call_from" in values:
            yield name, "cannot be priced together with a call"
    for name in ("target", "call_price"):
        if values.get(name, 1.0) <= 0.0:
            yield name, "must be positive, or empty"
    if "call_from" in values and not is_note:
        if "call_by" not in values:
            yield "call_by", "is empty, but a swap needs it: us or counterparty"
        elif values["call_by"] in _NOTE_SIDES:
            yield "call_by", f"a swap has no {values['call_by']}; write us or counterparty"
    if values.get("pay_at_maturity") and is_note and {"call_from", "target"} & values.keys():
        yield "pay_at_maturity", "does not say when the coupons are paid if the note ends early"


def with_rights(trade: Trade, built: Built, periods: Periods) -> Built:
    if trade.memory:
        built = with_memory(built, trade.memory)
    if trade.target:
        last = trade.target_coupon or "capped"
        guaranteed = bool(trade.target_guaranteed)
        built = with_target(built, trade.target, guaranteed=guaranteed, last_coupon=last)
    if trade.call_from is None:
        return built
    places, prices = _call_periods(trade, built, periods), periods.of("call_price")
    by = trade.call_by or "issuer"
    if by in _NOTE_SIDES:
        by = "us" if (by == "holder") == (trade.notional > 0.0) else "counterparty"
    return Cancellable(
        built,
        [periods.dates[at] for at in places],
        by,
        2 if trade.call_notice is None else trade.call_notice,
        [100.0 if prices[at] is None else prices[at] for at in places] if any(prices) else None,
        calendar=payment_calendar(trade, periods.calendar),
    )


def _call_periods(trade: Trade, built: Built, periods: Periods) -> list[int]:
    """Those at whose start it may be called. A swap's other leg must start a period then too."""
    assert trade.call_from is not None
    first, end = periods.first_from(trade.call_from), len(periods)
    if trade.call_until is not None:
        end = min(bisect_left(periods.dates, resolved(trade, trade.call_until) + ROLLED_DAYS), end)
    spans = {(p.start, p.end) for p in as_product(built, CouponReader()).periods()}

    def is_clean(at: int) -> bool:
        day = periods.dates[at].serialNumber()
        return not any(start + ROLLED_DAYS < day < end - ROLLED_DAYS for start, end in spans)

    if trade.call_frequency is None:
        places = list(filter(is_clean, range(first, end)))
    else:
        every = in_years(trade.call_frequency) / in_years(periods.step)
        if abs(every - round(every)) > 1e-9 or every < 1.0:
            raise CmsError(
                f"call_frequency, {trade.call_frequency}, is not a whole number of its periods"
            )
        places = list(range(first, end, round(every)))
        for at in (at for at in places if not is_clean(at)):
            day = periods.dates[at].ISO()
            raise CmsError(f"the call date {day} lies inside a period of the funding leg")
    if not places:
        until = f" and by call_until, {trade.call_until}" * (trade.call_until is not None)
        raise CmsError(
            f"no period of every leg starts on or after call_from, {trade.call_from}{until}"
        )
    return places
