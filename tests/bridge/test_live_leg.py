import gc
import weakref

import numpy as np
import pytest
import QuantLib as ql

import ql_cms
from tests.desk import (
    BOOKS,
    THIRTY,
    TODAY,
    cms_leg,
    euribor_swap,
    flat_curve,
    flat_vol,
    native_tsr,
    schedule,
    stock_swap,
)


def products(curve):
    index, dates = euribor_swap("10Y", curve), schedule(length="2Y", step="6M")
    leg, slope = (
        cms_leg(index, dates),
        ql.SwapSpreadIndex("Sum", index, euribor_swap("2Y"), 0.5, 0.5),
    )
    repaid = [*ql.FixedRateLeg(dates, THIRTY, [1e6], [0.03]), ql.Redemption(1e6, dates[4])]
    return {
        "collar": cms_leg(index, dates, (3e6, 2e6, -1e6), caps=[0.035], floors=[0.02]),
        "zero": ql_cms.DigitalFloor(ql.CmsZeroLeg([1e6], dates, index, ql.Actual360()), 0.03, 0.01),
        "accrual": ql_cms.RangeAccrual(leg, 0.05, 0.02, 0.035, "1W"),
        "average": ql.CmsSpreadLeg([1e6], dates, slope, ql.Actual360(), caps=[0.035]),
        "payoff": ql_cms.PayoffLeg(leg, np.square),
        "swaption": ql_cms.CashSettledSwaption(index, ql.Date(17, 10, 2024), 0.02, -1e6),
        "ibor swap": ql_cms.CmsSwap(leg, ql.IborLeg([1e6], dates, ql.Euribor6M(curve))),
        "fixed swap": ql_cms.CmsSwap(leg, repaid),
    }


def store_fixings(until):
    for at, index in enumerate((euribor_swap("10Y"), euribor_swap("2Y"), ql.Euribor6M())):
        dates = ql.TARGET().businessDayList(TODAY, until - 1)
        index.addFixings(dates, [0.03 + 0.01 * np.sin(d.serialNumber() / 9 + at) for d in dates])


@pytest.mark.parametrize("name", products(flat_curve()))
def test_any_product_follows_moves_and_rolls_through_its_life(name):
    rate, vol = ql.SimpleQuote(0.03), ql.SimpleQuote(0.008)
    curve = flat_curve(rate)
    pricer = ql_cms.CopulaSpreadPricer(ql_cms.ReplicationPricer(flat_vol(vol)), 0.8)
    product = products(curve)[name]
    swap = stock_swap(ql_cms.live_leg(product, pricer, curve), curve)
    # A fixing day, inside a period, a payment day, back again, and the last period.
    for days in (0, 31, 75, 216, 100, 700):
        ql.IndexManager.instance().clearHistories()
        if days:
            store_fixings(TODAY + days)
        ql.Settings.instance().evaluationDate = TODAY + days
        for quote, move in ((rate, 0.0), (rate, 0.001), (vol, 0.0005)):
            quote.setValue(quote.value() + move)
            expected = ql_cms.Book([product], pricer, curve).npvs()[0]
            assert swap.NPV() == pytest.approx(expected, abs=1e-6)


def test_a_seasoned_bond_has_quantlibs_own_prices_and_accrued_interest():
    index, vol = euribor_swap(), ql.SimpleQuote(0.008)
    dates = schedule(ql.Date(20, 11, 2021), "8Y", "6M")
    days = ql.ActualActual(ql.ActualActual.ISMA)
    leg = ql.CmsLeg(
        [100.0] * 9 + [60.0],
        dates,
        index,
        days,
        caps=[0.04],
        exCouponPeriod=ql.Period("1W"),
        exCouponCalendar=ql.TARGET(),
    )
    index.addFixing(ql.as_floating_rate_coupon(leg[4]).fixingDate(), 0.045)  # not the paid ones'
    pricer = ql_cms.ReplicationPricer(flat_vol(vol), wings=ql_cms.TruncatedWings(-0.5, 0.5))
    bonds = [
        ql.Bond(2, ql.TARGET(), dates[0], flows)
        for flows in (leg, ql_cms.live_leg(leg, pricer, flat_curve()))
    ]
    ql.setCouponPricer(leg, native_tsr(flat_vol(vol)))
    for date in (TODAY, ql.Date(14, 5, 2024)):  # the second is ex-coupon
        ql.Settings.instance().evaluationDate = date
        vol.setValue(vol.value() + 0.001)
        found = []
        for bond in bonds:
            bond.setPricingEngine(ql.DiscountingBondEngine(flat_curve()))
            found.append((bond.NPV(), bond.cleanPrice(), bond.accruedAmount(), bond.notional()))
        assert found[1] == pytest.approx(found[0], abs=1e-7)
        assert (found[1][2] > 1.0) == (date == TODAY)


def test_a_paid_coupon_needs_its_fixing_only_when_asked(caplog):
    index = euribor_swap()
    leg = cms_leg(index, schedule(ql.Date(17, 1, 2023), "2Y"))
    live = ql_cms.live_leg(
        ql_cms.DigitalCap(leg, 0.03, 0.01), ql_cms.HaganPricer(flat_vol()), flat_curve()
    )
    first, second = (ql.as_floating_rate_coupon(flow).fixingDate() for flow in leg)
    index.addFixing(second, 0.02)
    assert ql.as_coupon(live[1]).rate() == 0.0
    with pytest.raises(RuntimeError):
        live[0].amount()
    assert "Missing" in caplog.text
    for fixing, rate in ((0.04, 0.01), (0.02, 0.0)):
        index.addFixing(first, fixing, True)
        assert ql.as_coupon(live[0]).rate() == pytest.approx(rate, abs=1e-14)


@pytest.mark.parametrize("at_par", [True, False])
def test_a_desks_ibor_pricer_does_it_no_harm_and_a_cap_is_refused(at_par):
    (ql.IborCoupon.createAtParCoupons if at_par else ql.IborCoupon.createIndexedCoupons)()
    vol, leg = ql.SimpleQuote(0.008), cms_leg(euribor_swap())
    pricer = ql_cms.HaganPricer(flat_vol(vol))
    live = ql_cms.live_leg(leg, pricer, flat_curve())
    ql.setCouponPricer(live, ql.BlackIborCouponPricer())
    for level in (0.008, 0.01):
        vol.setValue(level)
        assert [flow.rate() for flow in live] == pytest.approx(pricer.rates(leg), abs=1e-14)
    with pytest.raises(ql_cms.CmsError, match="cannot be capped"):
        ql.CappedFlooredCoupon(live[0], 0.03)


def test_a_quote_in_a_payoff_is_observed():
    scale, leg, pricer = (
        ql.SimpleQuote(1.0),
        cms_leg(euribor_swap()),
        ql_cms.HaganPricer(flat_vol()),
    )
    product = ql_cms.PayoffLeg(leg, lambda rates: scale.value() * rates)
    live = ql_cms.live_leg(product, pricer, flat_curve())
    for value in (1.0, 2.0):
        scale.setValue(value)
        assert [flow.rate() for flow in live] == pytest.approx(value * pricer.rates(leg), abs=1e-9)


def test_many_legs_are_valued_together_and_one_alone():
    class Counting(ql_cms.HaganPricer):
        def adjustments(self, fixings):
            sizes.append(len(fixings))
            return super().adjustments(fixings)

    vol, index, sizes = ql.SimpleQuote(0.008), euribor_swap(), []
    pricer = Counting(flat_vol(vol))
    legs = [cms_leg(index, schedule(TODAY + 10 + 7 * k, "3Y")) for k in range(200)]
    swaps = [stock_swap(ql_cms.live_leg(leg, pricer, flat_curve()), flat_curve()) for leg in legs]
    for level in (0.009, 0.01):
        vol.setValue(level)
        sizes.clear()
        npvs = [swap.NPV() for swap in swaps]
        assert len(sizes) < 10
        assert npvs == pytest.approx(ql_cms.Book(legs, pricer, flat_curve()).npvs(), abs=1e-7)
    for level in (0.011, 0.012, 0.013):
        vol.setValue(level)
        sizes.clear()
        swaps[0].NPV()
    assert sizes == [3]


def test_it_outlives_its_variables_and_leaks_nothing():
    vol, pricers = ql.SimpleQuote(0.008), []

    def build():
        pricers.append(weakref.ref(pricer := ql_cms.HaganPricer(flat_vol(vol))))
        leg = ql_cms.live_leg(products(flat_curve())["ibor swap"], pricer, flat_curve())
        return stock_swap(leg, flat_curve())

    swap = build()
    swap.NPV()
    gc.collect()
    vol.setValue(0.02)
    assert swap.NPV() == pytest.approx(build().NPV(), abs=1e-7)
    del swap
    while gc.collect():
        pass
    assert not any(alive() for alive in pricers)


@pytest.mark.filterwarnings("ignore::ql_cms.errors.CmsWarning")
@pytest.mark.parametrize("name", BOOKS)
def test_a_files_book_on_a_real_market(name, shared):
    market = ql_cms.load_market(shared / "markets" / name)
    trades = ql_cms.load_trades(shared / "books" / BOOKS[name], market)
    pricers, curve = ql_cms.Model().on(market).pricers, market.discount_curve
    swaps = [stock_swap(ql_cms.live_leg(trade, pricers, curve), curve) for trade in trades.values()]
    for quote in (market.quotes["vol/10Y/10Y"], list(market.curve_quotes.values())[-8]):
        before = [swap.NPV() for swap in swaps]
        quote.setValue(quote.value() + 5e-4)
        npvs = [swap.NPV() for swap in swaps]
        assert npvs != before
        assert npvs == pytest.approx(ql_cms.Book(trades, pricers, curve).npvs(), abs=1e-4)
