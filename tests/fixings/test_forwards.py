import numpy as np
import pytest
import QuantLib as ql

import ql_cms
from tests.desk import (
    THIRTY,
    TODAY,
    euribor_swap,
    flat_vol,
    native_rates,
    native_tsr,
    sloped_curve,
    sofr_swap,
)


def daily_coupons(index, first, days, every=1):
    calendar = index.fixingCalendar()
    starts = calendar.businessDayList(first, first + days)[::every]
    return [ql.CmsCoupon(s + 91, 1.0, s, s + 91, index.fixingDays(), index) for s in starts]


def assert_forwards_match(coupons):
    still = flat_vol(0.0)
    theirs = native_rates(coupons, native_tsr(still))
    ours = ql_cms.ReplicationPricer(still).explain(coupons).forward
    assert np.abs(ours - theirs).max() < 1e-12


@pytest.mark.parametrize("name", ["eur_estr_2024_03_15", "usd_sofr_2024_03_19"])
@pytest.mark.parametrize("tenor", ["1Y", "10Y"])
def test_every_business_day_of_a_leap_year_on_real_curves(shared, name, tenor):
    market = ql_cms.load_market(shared / "markets" / name)
    assert_forwards_match(daily_coupons(market.swap_index(tenor), ql.Date(1, 9, 2027), 366))


def unadjusted(forwarding, discounting, floating_roll, days=THIRTY):
    calendar, euro = ql.TARGET(), ql.EURCurrency()
    terms = (ql.Period("3M"), 2, euro, calendar, floating_roll, False, ql.Actual360(), forwarding)
    fixed = (ql.Period("6M"), ql.Unadjusted, days, ql.IborIndex("Odd", *terms), discounting)
    return ql.SwapIndex("OddSwap", ql.Period("3Y"), 2, euro, calendar, *fixed)


INDEXES = {
    "euribor on one curve": lambda f, d: euribor_swap("5Y", f),
    "euribor on two": lambda f, d: euribor_swap("5Y", f, d),
    "eighteen months": lambda f, d: euribor_swap("18M", f, d),
    "usd libor": lambda f, d: ql.UsdLiborSwapIsdaFixAm(ql.Period("5Y"), f, d),
    "gbp libor": lambda f, d: ql.GbpLiborSwapIsdaFix(ql.Period("5Y"), f, d),
    "jpy libor": lambda f, d: ql.JpyLiborSwapIsdaFixAm(ql.Period("5Y"), f, d),
    "chf libor": lambda f, d: ql.ChfLiborSwapIsdaFix(ql.Period("5Y"), f, d),
    "unadjusted fixed leg": lambda f, d: unadjusted(f, d, ql.ModifiedFollowing),
    "both legs unadjusted": lambda f, d: unadjusted(f, d, ql.Unadjusted),
    "act/act isma": lambda f, d: unadjusted(
        f, d, ql.Following, ql.ActualActual(ql.ActualActual.ISMA)
    ),
    "sofr": lambda f, d: sofr_swap("3Y", f),
}


@pytest.mark.parametrize("indexed", [False, True])
@pytest.mark.parametrize("name", INDEXES)
def test_conventions(name, indexed):
    if indexed:
        ql.IborCoupon.createIndexedCoupons()
    index = INDEXES[name](sloped_curve(), sloped_curve(0.01, 0.03))
    assert_forwards_match(daily_coupons(index, ql.Date(1, 9, 2027), 366))


def test_simple_averaging_is_seen():
    averaged = sofr_swap("2Y", sloped_curve(), False, ql.RateAveraging.Simple)
    coupons = daily_coupons(averaged, ql.Date(20, 2, 2025), 14, every=2)
    assert_forwards_match(coupons)
    ours = ql_cms.HaganPricer(flat_vol(0.0)).rates(coupons)
    assert abs(ours[0] - averaged.fixing(coupons[0].fixingDate())) > 1e-4


def test_overnight_index_with_a_separate_discount_curve():
    index = sofr_swap("2Y").clone(sloped_curve(), sloped_curve(0.01, 0.03))
    assert_forwards_match(daily_coupons(index, ql.Date(20, 2, 2025), 14, every=2))


def test_indexes_of_one_name_on_different_curves_are_kept_apart():
    coupons = [
        daily_coupons(euribor_swap("5Y", sloped_curve(rate, rate)), TODAY + 400, 3)[0]
        for rate in (0.01, 0.05, 0.01)
    ]
    assert_forwards_match(coupons)


def test_a_discount_handle_not_yet_linked_is_an_error_and_then_its_own_curve():
    forwarding, handles = sloped_curve(), [ql.RelinkableYieldTermStructureHandle() for _ in "ab"]
    indexes = [ql.EuriborSwapIsdaFixA(ql.Period("10Y"), forwarding, handle) for handle in handles]
    coupons = [daily_coupons(index, TODAY + 400, 3)[0] for index in indexes]
    book = ql_cms.Book([[coupon] for coupon in coupons], ql_cms.HaganPricer(flat_vol()), forwarding)
    with pytest.raises(ql_cms.CmsError, match="discount curve handle is empty"):
        book.npvs()
    for handle, rate in zip(handles, (0.0, 0.06), strict=True):
        handle.linkTo(sloped_curve(rate, rate).currentLink())
    assert book.coupons().forward == pytest.approx([c.indexFixing() for c in coupons], abs=1e-12)
