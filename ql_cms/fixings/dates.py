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
_DAYS_A_CALL = 5  # listing the holidays of so many days takes as long as asking about one date
_FEW_PAIRS = 200  # of dates, which QuantLib counts as quickly as arrays do
_PLAIN_DAYS = 27  # up to this day of the month, every kind of 30/360 counts alike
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


class BusinessDays:
    """A calendar's rules on arrays of dates, from one list of its holidays around them."""

    def __init__(self, calendar: ql.Calendar) -> None:
        self.calendar, self._span, self._listed = calendar, range(0), np.busdaycalendar()

    def _covers(self, serials: Array, margin: int) -> bool:
        """Lists the holidays that far around them, unless asking date by date is better."""
        first, last = int(serials.min()) - margin, int(serials.max()) + margin
        if first in self._span and last in self._span:
            return True
        limits = ql.Date.minDate().serialNumber(), ql.Date.maxDate().serialNumber()
        if _DAYS_A_CALL * serials.size < last - first or first <= limits[0] or last >= limits[1]:
            return False
        closed = self.calendar.holidayList(date_of(first), date_of(last), True)
        holidays = _as_days(np.array(list(map(ql.Date.serialNumber, closed)), dtype=int))
        self._span, self._listed = range(first, last + 1), np.busdaycalendar("1111111", holidays)
        return True

    def adjusted(self, serials: Array, convention: int = ql.Following) -> Array:
        """`calendar.adjust` on every element."""
        if convention not in _ROLLS or not self._covers(serials, _MARGIN):
            return map_dates(lambda date: self.calendar.adjust(date, convention), serials)
        rolled = np.busday_offset(_as_days(serials), 0, _ROLLS[convention], busdaycal=self._listed)
        return (rolled - _ORIGIN).astype(int)

    def later(self, serials: Array, days: int) -> Array:
        """So many business days after each of these business days."""
        if not self._covers(serials, _MARGIN + 7 * days):
            return map_dates(lambda date: self.calendar.advance(date, days, ql.Days), serials)
        moved = np.busday_offset(_as_days(serials), days, busdaycal=self._listed)
        return (moved - _ORIGIN).astype(int)


def _as_days(serials: Array) -> Array:
    return _ORIGIN + serials.astype("timedelta64[D]")


def months_later(serials: Array, months: Array) -> Array:
    """As a `ql.Period` in months is added: to the same day, or the month's last if it is short."""
    days = _as_days(serials)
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
    fractions, asked = np.empty(pairs.shape[1]), np.ones(pairs.shape[1], dtype=bool)
    if len(asked) > _FEW_PAIRS and day_counter.name().startswith(("30/360", "30E/360")):
        months = (days := _as_days(pairs)).astype("datetime64[M]")
        in_month = (days - months).astype(int) + 1
        fractions = np.diff(30 * months.astype(int) + in_month, axis=0)[0] / 360.0
        asked = (in_month > _PLAIN_DAYS).any(axis=0)
    fractions[asked] = [
        day_counter.yearFraction(date_of(a), date_of(b)) for a, b in pairs.T[asked].tolist()
    ]
    return fractions[where]
