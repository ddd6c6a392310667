"""The smile in a call's discounting, against trades that are the same by arithmetic."""

from itertools import pairwise

import numpy as np
import pytest
import QuantLib as ql

import ql_cms
from ql_cms import Book, Cancellable, CmsSwap, GaussianModel, Note
from tests.desk import THIRTY, schedule, sofr_swap
from tests.exotics.trades import Desk

pytestmark = pytest.mark.filterwarnings("ignore::ql_cms.errors.CmsWarning")


def options(desk, trades, dates, by="counterparty"):
    called = [Cancellable(trade, dates, by) for trade in trades]
    return np.subtract(*desk.book(*called, *trades).npvs().reshape(2, -1))


def test_a_coupon_that_is_all_but_fixed_is_called_as_a_fixed_one():
    desk, rate = Desk(length="8Y"), 0.045
    legs = (
        ql.FixedRateLeg(desk.dates, THIRTY, [100.0], [rate]),
        ql.CmsLeg([100.0], desk.dates, desk.long, THIRTY, gearings=[1e-6], spreads=[rate]),
        ql.CmsLeg([100.0], desk.dates, desk.long, THIRTY, spreads=[0.3], caps=[rate]),
        desk.leg(spreads=[-0.3], floors=[rate]),
    )
    fixed, *others = options(desk, list(map(Note, legs)), desk.calls[2:], "us")
    assert others == pytest.approx([fixed] * 3, abs=0.01)


@pytest.mark.parametrize("gearing", [0.0, 0.5, 0.95, -0.5])
def test_coupons_that_fix_with_the_call_on_its_own_swap_make_it_a_swaption(gearing):
    """Paying g S + (1 - g) K against floating is 1 - g of a swap at K."""
    desk, strike = Desk(), 0.045
    index, start = desk.long, ql.Date(17, 4, 2029)
    dates, days = schedule(start), index.fixingCalendar().businessDaysBetween
    fixing = index.fixingDate(start)
    terms = index, gearing or 1e-9, (1 - gearing) * strike
    leg = [
        ql.CmsCoupon(b, 100.0, a, b, days(fixing, a), *terms, a, b, THIRTY)
        for a, b in pairwise(dates)
    ]
    funding = ql.IborLeg([100.0], schedule(start, step="6M"), index.iborIndex())
    swap = ql.MakeVanillaSwap(
        index.tenor(), index.iborIndex(), strike, ql.Period(), effectiveDate=start
    )
    swaption = ql.Swaption(swap, ql.EuropeanExercise(fixing))
    swaption.setPricingEngine(ql.BachelierSwaptionEngine(desk.curve, desk.volatility))
    found = options(desk, [CmsSwap(leg, funding)], start, "us")[0]
    assert found == pytest.approx((1 - gearing) * 100 * swaption.NPV(), abs=0.04)


def test_a_floater_on_the_one_year_rate_that_pays_less_is_never_called():
    desk = Desk(sofr_swap, "10Y")
    index = sofr_swap("1Y", desk.curve)
    leg = ql.CmsLeg([100.0], desk.dates, index, index.dayCounter(), spreads=[-0.001])
    assert options(desk, [Note(leg)], desk.calls)[0] == pytest.approx(0.0, abs=0.005)


def test_a_fixed_note_takes_its_vol_from_the_swaps_that_the_cube_quotes():
    desk = Desk()
    leg = ql.FixedRateLeg(desk.dates, THIRTY, [100.0], [0.03])
    funding = ql.IborLeg([100.0], schedule(length="6Y", step="6M"), desk.long.iborIndex())
    swap = ql.Swap(funding, leg)
    found, expected = options(desk, [Note(leg), swap], desk.dates[3])
    assert found == pytest.approx(expected, rel=1e-3)


def test_ladders_follow_the_strike_and_the_borrowed_smile():
    market = ql_cms.load_market(ql_cms.SAMPLE)
    dates = ql.MakeSchedule(ql.Date(17, 4, 2025), ql.Date(17, 4, 2029), ql.Period("1Y"))
    terms = {"spreads": [0.005], "caps": [0.034]}
    leg = ql.CmsLeg([100.0], dates, market.swap_index("10Y"), THIRTY, **terms)
    models = [
        ql_cms.ReplicationPricer(market.volatility),
        GaussianModel.fitted_to(market.volatility, points=48),
    ]
    trade = Cancellable(Note(leg), list(dates)[1:-1], "counterparty")
    book = Book([trade], models, market.discount_curve)
    ladder = book.deltas(market.rate_quotes).by_trade
    truth = book.sensitivities({"all": list(market.rate_quotes.values())}).by_trade
    assert ladder.sum() == pytest.approx(truth[0, 0], rel=0.005)
    quotes = dict(list(market.cube.atm_quotes.items())[::2])
    truth = book.sensitivities({"all": list(quotes.values())}).by_trade
    assert book.vegas(quotes).by_trade.sum() == pytest.approx(truth[0, 0], rel=0.02)
