import gc
import weakref

import numpy as np
import pytest
import QuantLib as ql

import ql_cms
from ql_cms.bridge import carriers
from ql_cms.bridge.self_check import check_carrier
from tests.desk import (
    TODAY,
    cms_leg,
    coupon,
    coupon_rates,
    euribor_swap,
    flat_curve,
    flat_vol,
    handle,
    native_rates,
    native_tsr,
    schedule,
    sloped_curve,
    smile_vols,
    sofr_swap,
    stock_swap,
)


class Bump(ql_cms.CmsPricer):
    """A user's model, which counts its calls."""

    def __init__(self, volatility, size):
        super().__init__(volatility)
        self.size, self.calls = handle(size), 0

    def adjustments(self, fixings):
        self.calls += 1
        if self.size.value() > 0.5:
            raise ZeroDivisionError("the model's own fault")
        return self.size.value() * fixings.expiry


def assert_follows(leg, pricer, tolerance=1e-12):
    assert np.abs(coupon_rates(leg) - pricer.rates(leg)).max() < tolerance


TERMS = [
    {},
    {"caps": [0.035]},
    {"floors": [0.04]},
    {"caps": [0.031], "floors": [0.03]},
    {"caps": [0.03], "floors": [0.03]},
    {"gearings": [-1.5], "spreads": [0.08], "caps": [0.05], "floors": [0.0]},
    {"isInArrears": True, "fixingDays": [0], "gearings": [0.0, 2.0], "spreads": [0.01]},
]


@pytest.mark.parametrize("index", [euribor_swap, sofr_swap])
@pytest.mark.parametrize("terms", TERMS, ids=str)
def test_stock_coupons_pay_our_rate_for_adjustments_of_either_sign(index, terms):
    size, index = ql.SimpleQuote(0.0), index("5Y", sloped_curve())
    dates = schedule(ql.Date(30, 4, 2024), calendar=index.fixingCalendar())
    leg, pricer = cms_leg(index, dates, **terms), Bump(flat_vol(), size)
    ql_cms.set_coupon_pricer(leg, pricer)
    for value in (3e-4, -4e-4, 0.0, 0.003, -0.003, 1e-4):
        size.setValue(value)
        assert_follows(leg, pricer)


def test_swaps_bonds_and_cash_flow_functions_follow():
    curve, index = flat_curve(), euribor_swap()
    terms = (ql.Actual360(), ql.Following, 2, [1.0], [0.0], [0.05], [0.01])
    bond = ql.CmsRateBond(0, 100.0, schedule(), index, *terms)
    bond.setPricingEngine(ql.DiscountingBondEngine(curve))
    swap = stock_swap(bond.cashflows(), curve)
    ql.setCouponPricer(bond.cashflows(), native_tsr(flat_vol(0.002)))
    bond.NPV()

    vol, reversion = ql.SimpleQuote(0.011), ql.SimpleQuote(0.02)
    ours = ql_cms.ReplicationPricer(flat_vol(vol), ql_cms.LinearTsrMapping(handle(reversion)))
    ql_cms.set_coupon_pricer(bond.cashflows(), ours)
    for quote, value in ((vol, 0.011), (vol, 0.006), (reversion, 0.1), (vol, 0.009)):
        quote.setValue(value)
        twin = ql.CmsRateBond(0, 100.0, schedule(), index, *terms).cashflows()
        ql.setCouponPricer(twin, native_tsr(flat_vol(vol.value()), reversion.value()))
        found = [bond.NPV(), swap.NPV(), ql.CashFlows.npv(bond.cashflows(), curve, False)]
        assert found == pytest.approx([ql.CashFlows.npv(twin, curve, False)] * 3, abs=1e-7)


def test_it_follows_every_input():
    rate, reversion = ql.SimpleQuote(0.03), ql.SimpleQuote(0.01)
    curve = ql.RelinkableYieldTermStructureHandle(flat_curve(rate).currentLink())
    index = euribor_swap("10Y", curve)
    cube, sabr = (
        build(smile_vols(), index) for build in (ql_cms.InterpolatedCube, ql_cms.SabrCube)
    )
    volatility = ql.RelinkableSwaptionVolatilityStructureHandle(cube)
    leg = cms_leg(index, caps=[0.05])
    pricer = ql_cms.ReplicationPricer(volatility, ql_cms.LinearTsrMapping(handle(reversion)))
    ql_cms.set_coupon_pricer(leg, pricer)
    swap, first = stock_swap(leg, flat_curve()), ql.as_floating_rate_coupon(leg[0]).fixingDate()
    settings = ql.Settings.instance()
    moves = [
        lambda: rate.setValue(0.035),
        lambda: reversion.setValue(0.05),
        lambda: cube.atm_quotes["5Y", "10Y"].setValue(0.009),
        lambda: cube.atm_quotes["5Y", "10Y"].setValue(0.010),
        lambda: cube.smile_quotes["5Y", "10Y", 0.02].setValue(0.0006),
        lambda: volatility.linkTo(sabr),
        lambda: sabr.parameters["beta"].setValue(0.9),
        lambda: sabr.parameters["beta"].setValue(0.1),
        lambda: curve.linkTo(flat_curve(0.02).currentLink()),
        lambda: setattr(settings, "evaluationDate", first),
        lambda: index.addFixing(first, 0.06),
        lambda: setattr(settings, "evaluationDate", first + 30),
        lambda: index.addFixing(first, 0.01, True),
        lambda: setattr(settings, "evaluationDate", TODAY),
    ]
    for move in moves:
        before = swap.NPV()
        move()
        assert swap.NPV() != before
        book = ql_cms.Book([leg], pricer, flat_curve())
        assert swap.NPV() == pytest.approx(book.npvs()[0], abs=1e-6)
        assert_follows(leg, pricer)


def test_one_move_costs_one_evaluation_and_none_until_asked():
    size = ql.SimpleQuote(1e-4)
    leg, pricer = cms_leg(euribor_swap(), schedule(step="3M")), Bump(flat_vol(), size)
    ql_cms.set_coupon_pricer(leg, pricer)
    swap = stock_swap(leg, flat_curve())
    assert pricer.calls == 0
    for count, value in enumerate((2e-4, -1e-4, 3e-4), 1):
        size.setValue(0.0)
        size.setValue(value)
        swap.NPV(), swap.NPV(), coupon_rates(leg)
        assert pricer.calls == count


def test_a_pricer_that_overrides_rates_is_asked_for_them():
    class Marked(ql_cms.HaganPricer):
        def rates(self, leg):
            return super().rates(leg) + 1e-4 * np.array(
                [c.accrualPeriod() for c in map(ql.as_coupon, leg)]
            )

    leg, pricer = (
        cms_leg(euribor_swap(), gearings=[-1.0], spreads=[0.07], floors=[0.0]),
        Marked(flat_vol()),
    )
    ql_cms.set_coupon_pricer(leg, pricer)
    assert_follows(leg, pricer)
    book = ql_cms.Book([leg], pricer, flat_curve())
    assert book.npvs()[0] == pytest.approx(stock_swap(leg, flat_curve()).NPV(), abs=1e-6)
    assert book.coupons().rate == pytest.approx(coupon_rates(leg), abs=1e-12)


def test_it_outlives_the_pricer_and_leg_variables():
    size = ql.SimpleQuote(1e-4)

    def build():
        leg = cms_leg(euribor_swap())
        ql_cms.set_coupon_pricer(leg, Bump(flat_vol(), size))
        return stock_swap(leg, flat_curve())

    swap = build()
    swap.NPV()
    gc.collect()
    size.setValue(5e-4)
    expected = ql_cms.Book([swap.leg(1)], Bump(flat_vol(), 5e-4), flat_curve()).npvs()[0]
    assert swap.NPV() == pytest.approx(expected, abs=1e-6)


def spread_coupons(**terms):
    long, short = (euribor_swap(tenor, sloped_curve()) for tenor in ("10Y", "2Y"))
    index = ql.SwapSpreadIndex("Spread", long, short, 1.2, -0.9)
    return ql.CmsSpreadLeg([1e6], schedule(length="5Y"), index, ql.Actual360(), **terms)


def caplet_vol(vol, kind=ql.ShiftedLognormal):
    terms = (0, ql.NullCalendar(), ql.Following, handle(vol), ql.Actual365Fixed(), kind)
    return ql.OptionletVolatilityStructureHandle(ql.ConstantOptionletVolatility(*terms))


def arrears_coupons(**terms):
    index = ql.Euribor6M(sloped_curve())
    return ql.IborLeg([1e6], schedule(length="5Y", step="6M"), index, isInArrears=True, **terms)


def test_a_thousand_legs_leak_nothing():
    index, volatility, pricers = euribor_swap("2Y"), flat_vol(), []
    spread = ql.SwapSpreadIndex("Spread", euribor_swap("3Y"), index)

    def attach_and_drop(count):
        for _ in range(count):
            leg, pricer = [coupon(index, 1, cap=0.05)], Bump(volatility, -1e-4)
            ql_cms.set_coupon_pricer(leg, pricer)
            leg[0].rate()
            pricers.append(weakref.ref(pricer))
        for leg, pricer in (
            ([coupon(spread, floor=0.0)], ql_cms.CopulaSpreadPricer(Bump(volatility, 0.0), 0.5)),
            (arrears_coupons(caps=[0.03]), ql_cms.InArrearsPricer(caplet_vol(0.3))),
        ):
            ql_cms.set_coupon_pricer(leg, pricer)
            coupon_rates(leg)
            pricers.append(weakref.ref(pricer))

    def objects_left(count):
        attach_and_drop(count)
        while gc.collect():
            pass
        assert not any(alive() for alive in pricers)
        pricers.clear()
        return len(gc.get_objects())

    settled = objects_left(10)
    assert objects_left(1000) - settled < 50


def test_the_real_cause_is_logged_and_the_next_valuation_recovers(caplog):
    size, rate = ql.SimpleQuote(1e-4), ql.SimpleQuote(0.03)
    leg = cms_leg(euribor_swap("10Y", flat_curve(rate)), caps=[0.05])
    pricer = Bump(flat_vol(0.2, ql.ShiftedLognormal), size)
    ql_cms.set_coupon_pricer(leg, pricer)
    swap = stock_swap(leg, flat_curve())
    good = swap.NPV()
    for quote, bad, cause in (
        (size, 1.0, "the model's own fault"),
        (rate, -0.01, "negative or zero"),
    ):
        caplog.clear()
        before = quote.value()
        quote.setValue(bad)
        for _ in range(2):
            with pytest.raises(RuntimeError):
                swap.NPV()
        assert cause in caplog.text
        assert "coupon fixing on" in caplog.text
        quote.setValue(before)
        assert swap.NPV() == pytest.approx(good, abs=1e-6)


def test_quantlibs_own_setter_refuses_our_pricers():
    with pytest.raises(TypeError):
        ql.setCouponPricer(cms_leg(euribor_swap()), ql_cms.ReplicationPricer(flat_vol()))
    with pytest.raises(ql_cms.CmsError, match="expected a ql_cms pricer"):
        ql_cms.set_coupon_pricer(cms_leg(euribor_swap()), native_tsr(flat_vol()))


def test_other_flows_are_passed_over_and_old_fixings_are_not_needed():
    ibor = ql.IborLeg([1e6], schedule(), ql.Euribor6M(flat_curve()))
    index = euribor_swap()
    seasoned = cms_leg(index, schedule(ql.Date(17, 1, 2020)))
    index.addFixing(ql.as_floating_rate_coupon(seasoned[4]).fixingDate(), 0.025)
    flows, before = [*ibor, *seasoned, ql.Redemption(1e6, TODAY + 99)], coupon_rates(ibor)
    pricer = ql_cms.HaganPricer(flat_vol())
    ql_cms.set_coupon_pricer(flows, pricer)
    assert coupon_rates(ibor).tolist() == before.tolist()
    book = ql_cms.Book([flows], pricer, flat_curve())
    assert stock_swap(flows, flat_curve()).NPV() == pytest.approx(book.npvs()[0], abs=1e-6)


def test_a_refused_leg_is_left_whole():
    leg = cms_leg(euribor_swap())
    before = native_rates(leg, native_tsr(flat_vol(0.012)))
    both = ql.SwapSpreadIndex("Sum", euribor_swap("10Y"), euribor_swap("2Y"), 0.5, 0.5)
    pricer = ql_cms.HaganPricer(flat_vol())
    for model in (pricer, ql_cms.CopulaSpreadPricer(pricer, 0.5)):
        with pytest.raises(ql_cms.CmsError, match="coupon fixing on"):
            ql_cms.set_coupon_pricer([*leg, coupon(both)], model)
        assert coupon_rates(leg).tolist() == before.tolist()


def test_it_refuses_a_quantlib_whose_pricer_has_changed(monkeypatch):
    monkeypatch.setattr(carriers, "_atm_stdev", lambda price, level: price / level)
    check_carrier.cache_clear()
    with pytest.raises(ql_cms.CmsError, match="does not behave as ql_cms expects"):
        ql_cms.set_coupon_pricer(cms_leg(euribor_swap()), ql_cms.HaganPricer(flat_vol()))


@pytest.mark.parametrize(
    "terms",
    [{}, {"floors": [0.0]}, {"floors": [0.05]}, {"caps": [0.012], "floors": [0.01]}, TERMS[5]],
    ids=str,
)
def test_a_stock_spread_leg(terms):
    correlation, size = ql.SimpleQuote(0.8), ql.SimpleQuote(1e-4)
    leg = spread_coupons(**terms)
    pricer = ql_cms.CopulaSpreadPricer(Bump(flat_vol(), size), handle(correlation))
    ql_cms.set_coupon_pricer(leg, pricer)
    swap = stock_swap(leg, flat_curve())
    for quote, value in ((correlation, 0.2), (size, -2e-3), (correlation, 1.0)):
        quote.setValue(value)
        assert_follows(leg, pricer, 1e-8)
        assert swap.NPV() == pytest.approx(
            ql_cms.Book([leg], pricer, flat_curve()).npvs()[0], abs=0.05
        )


@pytest.mark.parametrize("method", ["exact", "replication"])
@pytest.mark.parametrize("terms", TERMS[:6], ids=str)
def test_a_stock_ibor_leg_in_arrears(terms, method):
    vol = ql.SimpleQuote(0.3)
    leg, pricer = arrears_coupons(**terms), ql_cms.InArrearsPricer(caplet_vol(vol), method)
    ql_cms.set_coupon_pricer(leg, pricer)
    for value in (0.3, 0.05, 0.6):
        vol.setValue(value)
        assert_follows(leg, pricer)


GLOBAL_QUOTE = ql.SimpleQuote(0.9)


def test_quotes_on_a_class_or_in_a_module_are_observed():
    slope = ql.SimpleQuote(1.0)

    class Sloped(ql_cms.AnnuityMapping):
        marked = handle(slope)

        def bond_over_annuity(self, fixings, rates):
            return 1 + self.marked.value() * (rates - fixings.forward[:, None])

    implied = ql_cms.ImpliedLinearMapping(lambda first, second: GLOBAL_QUOTE.value())
    for mapping, quote in ((Sloped(), slope), (implied, GLOBAL_QUOTE)):
        leg, pricer = cms_leg(euribor_swap()), ql_cms.ReplicationPricer(flat_vol(), mapping)
        ql_cms.set_coupon_pricer(leg, pricer)
        before = coupon_rates(leg)
        quote.setValue(0.5 * quote.value())
        assert abs(coupon_rates(leg) - before).max() > 1e-5
        assert_follows(leg, pricer)
