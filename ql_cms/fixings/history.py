"""An index's fixings: those stored, which QuantLib keeps for the whole process, and today's."""

from collections.abc import Container
from contextlib import ExitStack

import QuantLib as ql

from ql_cms.errors import quantlib_errors
from ql_cms.fixings.dates import date_of, today
from ql_cms.native.kept_swaps import FAR_FIXING, kept_swaps, replace_swaps


def restore_history_on_exit(undo: ExitStack, index: ql.Index) -> None:
    history = index.timeSeries()
    undo.callback(index.addFixings, history.dates(), history.values())
    undo.callback(index.clearFixings)


def fix_today_at_forecast(undo: ExitStack, index: ql.InterestRateIndex) -> None:
    """Until `undo` ends, unless today's fixing is stored or there is none."""
    date = ql.Settings.instance().evaluationDate
    if index.isValidFixingDate(date) and not index.hasHistoricalFixing(date):
        with quantlib_errors(f"today's {index.name()} fixing"):
            forecast = index.fixing(date, True)
        restore_history_on_exit(undo, index)
        index.addFixing(date, forecast)


def forget_swap(index: ql.InterestRateIndex, fixing_dates: Container[int]) -> None:
    """Make a swap index build its swap anew for any of these dates.

    It keeps the last one that it built. That may hear of a move after our coupons have, and
    tells nobody, so an observer that prices in between would leave them on the old forward.
    """
    if isinstance(index, ql.SwapIndex):
        other = today() + 1
        while other in fixing_dates or not index.isValidFixingDate(date_of(other)):
            other += 1
        replace_swaps(index, fixing_dates.__contains__, other)


def mark_unused(index: ql.InterestRateIndex) -> None:
    """Leave a sign on a swap index that any pricer wipes when it values a coupon on it."""
    if isinstance(index, ql.SwapIndex):
        replace_swaps(index, FAR_FIXING.__ne__, FAR_FIXING)


def is_unused(index: ql.InterestRateIndex) -> bool:
    """Whether no coupon has been valued on it since `mark_unused`, or ever."""
    return isinstance(index, ql.SwapIndex) and set(kept_swaps(index)) <= {0, FAR_FIXING}
