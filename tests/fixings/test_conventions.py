"""Forwards against QuantLib's own, on any mix of conventions, and curves that end."""

import numpy as np
import pytest
import QuantLib as ql
from hypothesis import given, reject, settings
from hypothesis import strategies as st

import ql_cms
from tests.desk import (
    THIRTY,
    TODAY,
    cms_leg,
    euribor_swap,
    flat_vol,
    native_tsr,
    schedule,
    sloped_curve,
    smile_vols,
)

ROLLS = st.sampled_from(
    [ql.Following, ql.ModifiedFollowing, ql.Preceding, ql.ModifiedPreceding, ql.Unadjusted]
)
DAYS = st.sampled_from(
    [
        *(ql.Actual360(), ql.Actual365Fixed(), THIRTY, ql.Thirty360(ql.Thirty360.European)),
        *(ql.ActualActual(ql.ActualActual.ISMA), ql.ActualActual(ql.ActualActual.ISDA)),
    ]
)
CALENDARS = st.sampled_from([ql.TARGET(), ql.UnitedKingdom(), ql.Japan()])


def monthly(index, day):
    return schedule(ql.Date(day, 3, 2025), "2Y", "1M", index.fixingCalendar())


@settings(max_examples=150)
@given(
    step=st.sampled_from(["28D", "1M", "3M", "6M", "1Y"]),
    tenor=st.sampled_from(["1Y", "18M", "2Y"]),
    lag=st.integers(0, 2),
    calendar=CALENDARS,
    rolls=st.tuples(ROLLS, ROLLS),
    days=st.tuples(DAYS, DAYS),
    month_end=st.booleans(),
    at_par=st.booleans(),
    day=st.sampled_from([1, 4, 17, 28, 31]),
)
def test_swap_forwards(step, tenor, lag, calendar, rolls, days, month_end, at_par, day):
    (ql.IborCoupon.createAtParCoupons if at_par else ql.IborCoupon.createIndexedCoupons)()
    terms = (lag, ql.GBPCurrency(), calendar)
    floating = ql.IborIndex(
        "f", ql.Period(step), *terms, rolls[0], month_end, days[0], sloped_curve()
    )
    fixed = (ql.Period("6M"), rolls[1], days[1])
    index = ql.SwapIndex("s", ql.Period(tenor), *terms, *fixed, floating, sloped_curve(0.01, 0.03))
    leg = cms_leg(index, monthly(index, day))
    try:
        expected = [ql.as_floating_rate_coupon(flow).indexFixing() for flow in leg]
    except RuntimeError:  # QuantLib cannot build such a swap
        reject()
    pricer = ql_cms.ReplicationPricer(flat_vol())
    assert list(pricer.explain(leg).forward) == pytest.approx(expected, abs=1e-12)


@pytest.mark.parametrize("family", [ql.USDLibor, ql.GBPLibor, ql.EURLibor, ql.Euribor, ql.Tibor])
@pytest.mark.parametrize("day", [4, 27, 31])
def test_ibor_in_arrears_on_two_calendars(family, day):
    index = family(ql.Period("3M"), sloped_curve())
    leg = ql.IborLeg([1.0], monthly(index, day), index, ql.Actual360(), isInArrears=True)
    flat = ql.ConstantOptionletVolatility(0, ql.TARGET(), ql.Following, 0.01, THIRTY, ql.Normal)
    pricer = ql_cms.InArrearsPricer(ql.OptionletVolatilityStructureHandle(flat))
    ql.setCouponPricer(leg, ql.BlackIborCouponPricer())
    expected = [ql.as_floating_rate_coupon(flow).indexFixing() for flow in leg]
    assert list(pricer.explain(leg).forward) == pytest.approx(expected, abs=1e-12)
    ql_cms.set_coupon_pricer(leg, pricer)
    assert [ql.as_coupon(flow).rate() for flow in leg] == pytest.approx(
        pricer.rates(leg), abs=1e-12
    )


def twenty_years(extrapolating):
    curve = ql.ZeroCurve([TODAY, TODAY + ql.Period("20Y")], [0.025, 0.035], ql.Actual365Fixed())
    if extrapolating:
        curve.enableExtrapolation()
    return ql.YieldTermStructureHandle(curve)


def legs_within_twenty_years(curve):
    one, two = euribor_swap("1Y", curve), euribor_swap("2Y", curve)
    return [
        ql.CmsZeroLeg([1e6], schedule(length="15Y"), two, ql.Actual360()),
        cms_leg(one, schedule(length="19Y"), fixingDays=[5]),
        cms_leg(two, schedule(length="18Y")),
    ]


def test_a_curve_that_ends_serves_the_trades_that_it_covers():
    curve = twenty_years(False)
    legs = legs_within_twenty_years(curve)
    for leg in legs:
        ql.setCouponPricer(leg, native_tsr(flat_vol()))
    pricer = ql_cms.ReplicationPricer(flat_vol(), wings=ql_cms.TruncatedWings(-0.5, 0.5))
    expected = [ql.CashFlows.npv(leg, curve, False) for leg in legs]
    assert ql_cms.Book(legs, pricer, curve).npvs() == pytest.approx(expected, abs=0.01)
    assert not curve.allowsExtrapolation()


@pytest.mark.filterwarnings("ignore::ql_cms.errors.CmsWarning")
def test_so_it_does_under_a_cube_and_a_mapping_that_reach_further():
    def npvs(curve):
        cube = ql_cms.SabrCube(smile_vols(), euribor_swap("10Y", curve))
        volatility = ql.SwaptionVolatilityStructureHandle(cube)
        pricer = ql_cms.ReplicationPricer(volatility, ql_cms.ImpliedNonlinearMapping())
        return ql_cms.Book(legs_within_twenty_years(curve), pricer, curve).npvs()

    assert np.abs(npvs(twenty_years(False)) - npvs(twenty_years(True))).max() < 1e-4


def test_the_trade_that_it_does_not_cover_is_named():
    curve = twenty_years(False)
    index = euribor_swap("10Y", curve)
    legs = {name: cms_leg(index, schedule(length=name)) for name in ("5Y", "12Y", "9Y")}
    with pytest.raises(ql_cms.CmsError, match=r"trade 12Y: .* fixing on 2034-04-13.* 2044-03-15"):
        ql_cms.Book(legs, ql_cms.HaganPricer(flat_vol()), curve).npvs()
