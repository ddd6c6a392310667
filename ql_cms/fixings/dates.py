"""QuantLib's date arithmetic over arrays of serial numbers, each distinct question asked once."""

import datetime
import functools
from collections.abc import Callable
from typing import Literal

import numpy as np
import QuantLib as ql

from ql_cms.parameters import Array

_EPOCH = datetime.date(1899, 12, 30)
_ORIGIN = np.datetime64(_EPOCH)
_ROLLS: dict[int, Literal["following", "preceding", "modifiedfollowing", "modifiedpreceding"]] = {
    ql.Following: "following",
    ql.Preceding: "preceding",
    ql.ModifiedFollowing: "modifiedfollowing",
    ql.ModifiedPreceding: "modifiedpreceding",
}
_MARGIN = 62  # days: longer than any market has stayed closed
_DAYS_A_YEAR = {ql.Actual365Fixed().name(): 365.0, ql.Actual360().name(): 360.0}
_PAIR = 1 << 20  # above every serial number

# Building a ql.Date costs as much as most calls that take one. Never hand these to users.
date_of: Callable[[int], ql.Date] = functools.cache(ql.Date)


def today() -> int:
    return ql.Settings.instance().evaluationDate.serialNumber()


def calendar_date(serial: int) -> datetime.date:
    return _EPOCH + datetime.timedelta(days=int(serial))


def counts_actual_days(day_counter: ql.DayCounter) -> bool:
    return day_counter.name() in _DAYS_A_YEAR


def map_dates(function: Callable[[ql.Date], ql.Date], serials: Array) -> Array:
    """`function`, from date to date, on every element."""
    distinct, where = np.unique(serials, return_inverse=True)
    mapped = [function(date_of(serial)).serialNumber() for serial in distinct.tolist()]
    return np.array(mapped, dtype=int)[where].reshape(serials.shape)


def adjusted(calendar: ql.Calendar, convention: int, serials: Array) -> Array:
    """`calendar.adjust` on every element, from one list of the holidays around them."""
    span = int(serials.min()) - _MARGIN, int(serials.max()) + _MARGIN
    limits = ql.Date.minDate().serialNumber(), ql.Date.maxDate().serialNumber()
    if convention not in _ROLLS or span[0] <= limits[0] or span[1] >= limits[1]:
        return map_dates(lambda date: calendar.adjust(date, convention), serials)
    closed = [day.serialNumber() for day in calendar.holidayList(*map(date_of, span), True)]
    days, holidays = (_ORIGIN + np.asarray(a, "timedelta64[D]") for a in (serials, closed))
    rolled = np.busday_offset(days, 0, _ROLLS[convention], "1111111", holidays)
    return (rolled - _ORIGIN).astype(int)


def months_later(serials: Array, months: Array) -> Array:
    """As a `ql.Period` in months is added: to the same day, or the month's last if it is short."""
    days = _ORIGIN + serials.astype("timedelta64[D]")
    month = days.astype("datetime64[M]")
    number = month.astype(int) + months
    calendar = np.arange(number.min(), number.max() + 2).astype("datetime64[M]")
    firsts = (calendar.astype("datetime64[D]") - _ORIGIN).astype(int)
    at = number - number.min()
    return np.minimum(firsts[at] + (days - month).astype(int), firsts[at + 1] - 1)


def distinct_pairs(firsts: Array | int, seconds: Array) -> tuple[Array, Array]:
    """The distinct pairs of dates, sorted, in two rows; and each given pair's place among them."""
    keys = np.asarray(firsts * _PAIR + seconds)
    distinct, where = np.unique(keys, return_inverse=True)
    return np.array(np.divmod(distinct, _PAIR)), where.reshape(keys.shape)


def year_fractions(day_counter: ql.DayCounter, starts: Array | int, ends: Array) -> Array:
    if counts_actual_days(day_counter):
        return (ends - starts) / _DAYS_A_YEAR[day_counter.name()]
    pairs, where = distinct_pairs(starts, ends)
    fractions = [day_counter.yearFraction(date_of(a), date_of(b)) for a, b in pairs.T.tolist()]
    return np.array(fractions)[where]
