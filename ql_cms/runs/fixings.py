"""The past fixings that a book's unpaid coupons rest on."""

from collections.abc import Iterator
from itertools import groupby
from typing import NamedTuple

import numpy as np
import QuantLib as ql

from ql_cms.book import Book
from ql_cms.exotics.path_dependent import PathDependent

_LISTED_RUN = 5  # more business days in a row than this are given as a range


class Need(NamedTuple):
    rate: ql.InterestRateIndex
    date: ql.Date
    trade: str  #: the first that needs it
    stored: bool


def needed_fixings(book: Book) -> list[Need]:
    """By index and date. Today's are not among them, as they can be forecast."""
    first: dict[tuple[str, int], tuple[ql.InterestRateIndex, str]] = {}
    for index, serial, trade in sorted(_observed(book), key=lambda seen: seen[2]):
        first.setdefault((index.name(), serial), (index, book.ids[trade]))
    return [
        Need(index, ql.Date(serial), trade, index.hasHistoricalFixing(ql.Date(serial)))
        for (_, serial), (index, trade) in sorted(first.items(), key=lambda item: item[0])
    ]


def _observed(book: Book) -> Iterator[tuple[ql.InterestRateIndex, int, int]]:
    positions, today = book._positions, ql.Settings.instance().evaluationDate
    unpaid, dates = positions.unpaid(), positions.payoffs.fixing_dates
    past = unpaid.payoffs & (dates < today.serialNumber())
    for group in positions.payoffs.groups:
        for index in group.underlying.sources:
            for member in group.members[past[group.members]]:
                yield index, int(dates[member]), int(positions.trade_of[member])
    for trade, right in positions.rights.items():
        terms = right.terms(unpaid.day)
        # A target or a memory rests on the coupons that have been paid, too.
        remembers = isinstance(right.product, PathDependent) and not terms.is_spent
        for payoff in terms.observations if remembers else ():
            if payoff.underlying is not None and payoff.fixing_date < today.serialNumber():
                yield from ((i, payoff.fixing_date, trade) for i in payoff.underlying.sources)
    for at in np.flatnonzero(unpaid.flows):
        coupon = ql.as_floating_rate_coupon(positions.flows[at][1])
        # No fixing is made a whole year before its period.
        if coupon and coupon.accrualStartDate() < today + 366:
            overnight = ql.as_overnight_indexed_coupon(coupon)
            for date in overnight.fixingDates() if overnight else [coupon.fixingDate()]:
                if date < today:
                    yield coupon.index(), date.serialNumber(), int(positions.trade_of_flow[at])


def spans(needs: list[Need]) -> str:
    """The dates of one index's fixings, with long runs of business days as ranges."""
    calendar = needs[0].rate.fixingCalendar()
    said: list[str] = []

    def run_of(item: tuple[int, Need]) -> int:
        return calendar.businessDaysBetween(needs[0].date, item[1].date) - item[0]

    for _, run in groupby(enumerate(needs), run_of):
        days = [need.date.ISO() for _, need in run]
        whole = [f"each business day from {days[0]} to {days[-1]}"]
        said += whole if len(days) > _LISTED_RUN else days
    return ", ".join(said)
