"""Date arithmetic in arrays gives what QuantLib gives one date at a time."""

import numpy as np
import pytest
import QuantLib as ql

from ql_cms.fixings.dates import BusinessDays, year_fractions

FIRST = ql.Date(1, 1, 2027).serialNumber()
DAYS = np.arange(FIRST, FIRST + 800)


@pytest.mark.parametrize("kind", ["USA", "BondBasis", "European", "Italian", "ISDA", "NASD"])
def test_every_kind_of_30_360(kind):
    counter = ql.Thirty360(getattr(ql.Thirty360, kind))
    ends = DAYS + np.random.default_rng(0).integers(-40, 400, len(DAYS))
    pairs = zip(DAYS.tolist(), ends.tolist(), strict=True)
    expected = [counter.yearFraction(ql.Date(start), ql.Date(end)) for start, end in pairs]
    assert year_fractions(counter, DAYS, ends).tolist() == expected


@pytest.mark.parametrize("every", [1, 50])
@pytest.mark.parametrize("calendar", [ql.TARGET(), ql.Japan(), ql.Israel(), ql.NullCalendar()])
def test_rolls_and_lags(calendar, every):
    days, serials = BusinessDays(calendar), DAYS[::every]
    for roll in (ql.Following, ql.ModifiedFollowing, ql.Preceding, ql.Nearest):
        expected = [calendar.adjust(ql.Date(day), roll).serialNumber() for day in serials.tolist()]
        assert days.adjusted(serials, roll).tolist() == expected
    serials = days.adjusted(serials)
    for lag in (0, 2, 30):
        later = [calendar.advance(ql.Date(day), lag, ql.Days) for day in serials.tolist()]
        assert days.later(serials, lag).tolist() == [date.serialNumber() for date in later]
