import numpy as np
import pytest
import QuantLib as ql

import ql_cms
from ql_cms.products.swap import floating_leg
from tests.desk import (
    TODAY,
    cms_leg,
    euribor_swap,
    flat_curve,
    flat_vol,
    native_tsr,
    schedule,
    sloped_curve,
    stock_swap,
)


def native_npv(leg, curve):
    ql.setCouponPricer(
        [flow for flow in leg if ql.as_floating_rate_coupon(flow)], native_tsr(flat_vol())
    )
    return stock_swap(leg, curve).NPV()


@pytest.mark.parametrize("todays_flows", [False, True])
def test_values_follow_the_market_by_the_rules_of_quantlibs_swap_engine(todays_flows, request):
    settings = ql.Settings.instance()
    request.addfinalizer(lambda: setattr(settings, "includeReferenceDateEvents", False))
    settings.includeReferenceDateEvents = todays_flows
    rate = ql.SimpleQuote(0.03)
    curve, index = flat_curve(rate), euribor_swap("10Y", flat_curve(rate))
    ex_coupon = {"exCouponPeriod": ql.Period("10D"), "exCouponCalendar": ql.TARGET()}
    legs = [
        cms_leg(index, schedule(ql.Date(15, 3, 2021)), caps=[0.04]),
        cms_leg(index, schedule(ql.Date(20, 3, 2023)), **ex_coupon),
        [*cms_leg(index, nominals=[-5e6, -3e6]), ql.Redemption(1e6, TODAY + 4000)],
        [],
    ]
    index.addFixings([ql.Date(13, 3, 2023), ql.Date(13, 3, 2024)], [0.031, 0.027])
    book = ql_cms.Book(legs, ql_cms.ReplicationPricer(flat_vol()), curve)
    for value in (0.03, 0.02):
        rate.setValue(value)
        expected = [native_npv(leg, curve) for leg in legs[:3]] + [0.0]
        assert book.npvs() == pytest.approx(expected, abs=1e-3)
    table = book.coupons()
    assert [table.value[table.id == name].sum() for name in book.ids] == pytest.approx(
        expected, abs=1e-3
    )


def test_the_part_due_to_convexity():
    curve = sloped_curve()
    leg = cms_leg(euribor_swap("10Y", curve), gearings=[2.0])
    forwards = sum(
        2 * c.indexFixing() * c.nominal() * c.accrualPeriod() * curve.discount(c.date())
        for c in map(ql.as_floating_rate_coupon, leg)
    )
    table = ql_cms.Book([leg], ql_cms.ReplicationPricer(flat_vol()), curve).summary()
    assert table.convexity[0] == pytest.approx(native_npv(leg, curve) - forwards, abs=1e-3)
    assert table.fair_rate[0] == pytest.approx(
        ql.CashFlows.atmRate(leg, curve.currentLink(), False), abs=1e-9
    )


def funding(kind, level):
    dates, curve = schedule(), sloped_curve()
    if kind == "fixed":
        return ql.FixedRateLeg(dates, ql.Actual365Fixed(), [1e6], [level])
    if kind == "in arrears":
        return ql.IborLeg([1e6], dates, ql.Euribor1Y(curve), spreads=[level], isInArrears=True)
    index = ql.Estr(curve) if kind == "overnight" else ql.Euribor3M(curve)
    return floating_leg(
        1e6, lambda step: schedule(step=str(step)), ql.Period("1Y"), index, level, ql.Following
    )


def caplet_vol():
    flat = ql.ConstantOptionletVolatility(
        0, ql.TARGET(), ql.Following, 0.01, ql.Actual365Fixed(), ql.Normal
    )
    return ql.OptionletVolatilityStructureHandle(flat)


@pytest.mark.parametrize("models_ibor", [False, True])
@pytest.mark.parametrize("kind", ["fixed", "ibor", "overnight", "in arrears"])
def test_at_the_fair_spread_quantlib_values_the_swap_at_nothing(kind, models_ibor):
    leg, curve = cms_leg(euribor_swap()), flat_curve()

    def priced(level):
        paid = funding(kind, level)
        if kind == "in arrears":
            ql.setCouponPricer(paid, ql.BlackIborCouponPricer(caplet_vol()))
        return paid

    pricers = [ql_cms.ReplicationPricer(flat_vol())] + [
        ql_cms.InArrearsPricer(caplet_vol())
    ] * models_ibor
    table = ql_cms.Book([ql_cms.CmsSwap(leg, priced(0.004))], pricers, curve).summary()
    fair = table["fair_rate" if kind == "fixed" else "fair_spread"][0]
    assert stock_swap(priced(fair), curve).NPV() == pytest.approx(native_npv(leg, curve), abs=1e-3)


def test_no_fair_figure_is_given_where_value_is_not_linear_in_it():
    floored = ql.IborLeg([1e6], schedule(), ql.Euribor1Y(flat_curve()), floors=[0.025])
    ql.setCouponPricer(floored, ql.BlackIborCouponPricer(caplet_vol()))
    compounded = ql.FixedRateLeg(
        schedule(step="10Y"), ql.Actual360(), [1e6], [0.03], compounding=ql.Compounded
    )
    mixed = [*funding("fixed", 0.04)[:2], *funding("ibor", 0.0)[8:]]
    swaps = [ql_cms.CmsSwap(cms_leg(euribor_swap()), paid) for paid in (floored, compounded, mixed)]
    table = ql_cms.Book(swaps, ql_cms.HaganPricer(flat_vol()), flat_curve()).summary()
    assert [*table.fair_rate, *table.fair_spread] == [None] * 6


def test_an_error_names_the_trade():
    legs = {
        "good": cms_leg(euribor_swap()),
        "seasoned": cms_leg(euribor_swap(), schedule(TODAY - 30)),
    }
    with pytest.raises(ql_cms.CmsError, match=r"trade seasoned: .*Missing"):
        ql_cms.Book(legs, ql_cms.HaganPricer(flat_vol()), flat_curve()).npvs()
    with pytest.raises(ql_cms.CmsError, match="discount curve handle is empty"):
        ql_cms.Book(legs, ql_cms.HaganPricer(flat_vol()), ql.YieldTermStructureHandle()).npvs()


def test_a_table_in_a_notebook_and_as_a_frame():
    book = ql_cms.Book(
        {"<b>\x1b[2J": cms_leg(euribor_swap())}, ql_cms.HaganPricer(flat_vol()), flat_curve()
    )
    table = book.summary()
    assert "&lt;b&gt;" in table._repr_html_()
    assert "\x1b" not in str(table)
    assert f"{book.npvs()[0]:,.2f}" in str(table)
    assert np.array_equal(table.to_frame().npv, book.npvs())


@pytest.mark.parametrize("place", range(5))
def test_among_trades_that_share_fixings_the_one_at_fault_is_named(place):
    curve = sloped_curve()
    leg = cms_leg(euribor_swap("10Y", curve), schedule(TODAY + 30))
    trades = [(f"sound{n}", ql_cms.PayoffLeg(leg, np.square)) for n in range(4)]
    trades.insert(place, ("faulty", ql_cms.PayoffLeg(leg[3:], lambda rates: rates[:2])))
    pricer = ql_cms.ReplicationPricer(flat_vol(), ql_cms.LinearTsrMapping(0.0))
    with pytest.raises(ql_cms.CmsError, match=f"trade faulty: .*paid on {leg[3].date().ISO()}"):
        ql_cms.Book(dict(trades), pricer, curve).npvs()


def test_a_payoff_that_fails_on_a_past_fixing_names_its_own_coupon_and_trade():
    index = euribor_swap("10Y", sloped_curve())
    earlier, later = (cms_leg(index, schedule(TODAY - days))[:1] for days in (60, 30))
    dates = [ql.as_floating_rate_coupon(leg[0]).fixingDate() for leg in (earlier, later)]
    index.addFixings(dates, [0.03, 0.03])
    trades = {"sound": earlier, "faulty": ql_cms.PayoffLeg(later, lambda rates: rates * np.nan)}
    book = ql_cms.Book(trades, ql_cms.ReplicationPricer(flat_vol()), sloped_curve())
    with pytest.raises(ql_cms.CmsError, match=f"trade faulty: .*fixing on {dates[1].ISO()}"):
        book.npvs()


def test_a_payoff_that_raises_on_a_past_fixing_names_its_trade():
    index = euribor_swap("10Y", sloped_curve())
    leg = cms_leg(index, schedule(TODAY - 30))[:1]
    index.addFixing(ql.as_floating_rate_coupon(leg[0]).fixingDate(), 0.03)
    trades = {"sound": leg, "faulty": ql_cms.PayoffLeg(leg, lambda rates: np.zeros(3))}
    book = ql_cms.Book(trades, ql_cms.ReplicationPricer(flat_vol()), sloped_curve())
    with pytest.raises(ql_cms.CmsError, match=r"trade faulty: .*one value for each rate"):
        book.npvs()
