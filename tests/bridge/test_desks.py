"""The hook among a desk's own objects: many bonds, observers, wrappers, threads and interrupts."""

import signal
import sys
import threading
import time
import types
from collections import deque

import numpy as np
import pandas
import pytest
import QuantLib as ql

import ql_cms
from ql_cms.bridge.self_check import check_carrier
from tests.desk import (
    TODAY,
    cms_leg,
    coupon_rates,
    euribor_swap,
    flat_curve,
    flat_vol,
    handle,
    native_rates,
    native_tsr,
    schedule,
    smile_vols,
    sofr_swap,
    stock_swap,
)

WINGS = ql_cms.TruncatedWings(-0.5, 0.5)


def like_quantlibs(vol, reversion=0.0):
    return ql_cms.ReplicationPricer(flat_vol(vol), ql_cms.LinearTsrMapping(reversion), WINGS)


def bond_on(index, length="3Y"):
    terms = (ql.Actual360(), ql.Following, 2, [1.0], [0.0], [0.05], [])
    bond = ql.CmsRateBond(0, 100.0, schedule(length=length), index, *terms)
    bond.setPricingEngine(ql.DiscountingBondEngine(flat_curve()))
    return bond


def native_npv(vol, rate=0.03):
    bond = bond_on(euribor_swap("10Y", flat_curve(rate)))
    ql.setCouponPricer(bond.cashflows(), native_tsr(flat_vol(vol)))
    return pytest.approx(bond.NPV(), abs=1e-7)


def watching(observable, action):
    observer = ql.Observer(action)
    observer.registerWith(observable)
    return observer


@pytest.mark.parametrize("own", ["nothing", "pricer", "index"])
@pytest.mark.parametrize("watched", [False, True])
def test_hundreds_of_bonds_follow_and_are_woken_a_few_times_in_all(own, watched):
    vol, rate = ql.SimpleQuote(0.008), ql.SimpleQuote(0.03)
    curve, pricer = flat_curve(rate), like_quantlibs(vol)
    index, bonds, seen = euribor_swap("10Y", curve), [], {}
    for _ in range(40 if watched else 220):
        bonds.append(bond := bond_on(euribor_swap("10Y", curve) if own == "index" else index))
        ql_cms.set_coupon_pricer(bond, like_quantlibs(vol) if own == "pricer" else pricer)
        bond.NPV()
    observers = [
        watching(bond, lambda at=at, bond=bond: seen.update({at: bond.NPV()}))
        for at, bond in enumerate(bonds if watched else ())
    ]
    wakes = []
    observers.append(watching(euribor_swap("10Y"), lambda: wakes.append(1)))
    for quote, value in ((vol, 0.009), (rate, 0.035), (vol, 0.012)):
        wakes.clear()
        quote.setValue(value)
        expected = native_npv(vol.value(), rate.value())
        assert list(seen.values()) == [expected] * len(seen)
        assert [bond.NPV() for bond in bonds] == [expected] * len(bonds)
        assert 1 <= len(wakes) <= 6


def test_hooking_a_priced_book_wakes_it_once():
    index, native, wakes = euribor_swap(), native_tsr(flat_vol(0.002)), []
    bonds = [bond_on(index) for _ in range(50)]
    for bond in bonds:
        ql.setCouponPricer(bond.cashflows(), native)
        bond.NPV()
    _observer, pricer = watching(index, lambda: wakes.append(1)), like_quantlibs(0.01)
    for bond in bonds:
        ql_cms.set_coupon_pricer(bond.cashflows()[:-1], pricer)  # even without the redemption
    assert len(wakes) == 1
    assert [bond.NPV() for bond in bonds] == [native_npv(0.01)] * 50


@pytest.mark.parametrize("index", [euribor_swap, sofr_swap])
def test_a_bond_that_quantlib_priced_and_left_stale_between_two_hooks_is_woken(index):
    vol, index = ql.SimpleQuote(0.002), index("2Y")
    bonds, pricer = [bond_on(index) for _ in range(2)], like_quantlibs(0.01)
    for bond in bonds:
        ql.setCouponPricer(bond.cashflows(), native_tsr(flat_vol(vol)))
        bond.NPV()
    ql_cms.set_coupon_pricer(bonds[0], pricer)
    bonds[1].NPV()
    vol.setValue(0.003)
    ql_cms.set_coupon_pricer(bonds[1], pricer)
    assert bonds[1].NPV() == pytest.approx(ql_cms.Book(bonds, pricer, flat_curve()).npvs()[1])


def test_a_bond_can_go_back_and_forth_between_pricers():
    bond, pricers = bond_on(euribor_swap()), {vol: like_quantlibs(vol) for vol in (0.005, 0.01)}
    for vol in (0.005, 0.01, 0.01, 0.005):
        ql.setCouponPricer(bond.cashflows(), native_tsr(flat_vol(0.002)))
        bond.NPV()
        ql_cms.set_coupon_pricer(bond, pricers[vol])
        assert bond.NPV() == native_npv(vol)


def test_a_steepener_bond_follows():
    vol = ql.SimpleQuote(0.008)
    slope = ql.SwapSpreadIndex("Slope", euribor_swap("10Y"), euribor_swap("2Y"))
    leg = ql.CmsSpreadLeg([100.0], schedule(), slope, ql.Actual360(), gearings=[4.0], floors=[0.0])
    bond = ql.Bond(0, ql.TARGET(), TODAY, leg)
    bond.setPricingEngine(ql.DiscountingBondEngine(flat_curve()))
    pricer = ql_cms.CopulaSpreadPricer(ql_cms.ReplicationPricer(flat_vol(vol)), 0.8)
    ql_cms.set_coupon_pricer(bond.cashflows(), pricer)
    for level in (0.008, 0.011):
        vol.setValue(level)
        assert bond.NPV() == pytest.approx(ql_cms.Book(bond, pricer, flat_curve()).npvs()[0], 1e-9)


class Shifted(ql_cms.CmsPricer):
    def __init__(self, volatility, size, kind=None):
        super().__init__(volatility)
        self.size, self.kind = size, kind or self.kind

    def adjustments(self, fixings):
        return self.size.value() * fixings.expiry


def collared_legs():
    slope = ql.SwapSpreadIndex("Slope", euribor_swap("10Y"), euribor_swap("2Y"))
    dates, days, euribor = schedule(length="3Y"), ql.Actual360(), ql.Euribor1Y(flat_curve())
    collar = {"caps": [0.033], "floors": [0.028]}
    return {
        "cms": cms_leg(euribor_swap(), dates, **collar),
        "spread": ql.CmsSpreadLeg([1e6], dates, slope, days, spreads=[0.03], **collar),
        "ibor": ql.IborLeg([1e6], dates, euribor, days, isInArrears=True, **collar),
    }


@pytest.mark.parametrize("kind", ["cms", "spread", "ibor"])
def test_valuing_notifies_nobody_even_when_the_adjustment_changes_sign(kind):
    size, leg = ql.SimpleQuote(0.0), collared_legs()[kind]
    pricer = ql_cms.CopulaSpreadPricer(Shifted(flat_vol(), size), 0.8)
    if kind == "ibor":
        terms = (0, ql.TARGET(), ql.Following, 0.005, ql.Actual365Fixed(), ql.Normal)
        caplets = ql.OptionletVolatilityStructureHandle(ql.ConstantOptionletVolatility(*terms))
        pricer = Shifted(caplets, size, ql_cms.InArrearsPricer.kind)
    ql_cms.set_coupon_pricer(leg, pricer)
    swap, heard = stock_swap(leg, flat_curve()), []
    _observer = watching(swap, lambda: heard.append(1))
    for value in (0.003, -0.003, 0.001):
        size.setValue(value)
        heard.clear()
        assert swap.NPV() == pytest.approx(ql_cms.Book(swap, pricer, flat_curve()).npvs()[0], 1e-8)
        assert not heard


def test_a_cap_at_the_very_forward_of_a_coupon_in_arrears():
    index = ql.Euribor6M(flat_curve())
    terms = (0, ql.TARGET(), ql.Following, 0.008, ql.Actual365Fixed(), ql.Normal)
    caplets = ql.OptionletVolatilityStructureHandle(ql.ConstantOptionletVolatility(*terms))
    pricer, dates = ql_cms.InArrearsPricer(caplets), schedule(length="2Y", step="6M")
    forwards = list(pricer.explain(ql.IborLeg([1.0], dates, index, isInArrears=True)).forward)
    for strike in ("caps", "floors"):
        leg = ql.IborLeg([1.0], dates, index, isInArrears=True, **{strike: forwards})
        ql_cms.set_coupon_pricer(leg, pricer)
        assert coupon_rates(leg) == pytest.approx(pricer.rates(leg), abs=1e-12)


@pytest.mark.filterwarnings("ignore::ql_cms.errors.CmsWarning")
@pytest.mark.parametrize("build", [ql_cms.InterpolatedCube, ql_cms.SabrCube])
def test_a_cube_is_fresh_for_an_observer_of_its_own_quotes(build):
    """Whichever of them hears first; QuantLib goes by their addresses."""
    index = euribor_swap()
    leg, vols = cms_leg(index), smile_vols()

    def npv(cube):
        pricer = ql_cms.ReplicationPricer(ql.SwaptionVolatilityStructureHandle(cube))
        return ql_cms.Book([leg], pricer, flat_curve()).npvs()[0]

    cube, seen = build(vols, index), []
    npv(cube), cube.volatility(5.0, 10.0, 0.05)
    quote = cube.smile_quotes["5Y", "10Y", 0.02]
    _observers = [watching(quote, lambda: seen.append(npv(cube))) for _ in range(4)]
    _native = watching(cube, lambda: cube.volatility(5.0, 10.0, 0.05))
    quote.setValue(quote.value() + 2e-4)
    moved = build(vols | {("5Y", "10Y", 0.02): vols["5Y", "10Y", 0.02] + 2e-4}, index)
    assert seen == pytest.approx([npv(moved)] * 4, abs=1e-3)
    assert cube.volatility(5.0, 10.0, 0.05) == pytest.approx(moved.volatility(5.0, 10.0, 0.05))


def test_an_observers_error_leaves_nothing_stale():
    vol, index = ql.SimpleQuote(0.008), euribor_swap()
    bonds, pricer = [bond_on(index) for _ in range(6)], like_quantlibs(vol)
    swaps = [stock_swap(bond.cashflows(), flat_curve()) for bond in bonds]
    for bond, swap in zip(bonds, swaps, strict=True):
        ql_cms.set_coupon_pricer(bond, pricer)
        bond.NPV(), swap.NPV()
    _observers = [watching(each, lambda: 1 / 0) for each in (*swaps[:3], bonds[0], *[vol] * 20)]
    with pytest.raises(RuntimeError):
        vol.setValue(0.01)
    _observers.clear()
    assert [each.NPV() for each in (*bonds, *swaps)] == [native_npv(0.01)] * 12


def test_one_bad_leg_among_many_fails_alone(caplog):
    pricer = ql_cms.HaganPricer(flat_vol())
    legs = [cms_leg(euribor_swap("18M" if at == 7 else "10Y")) for at in range(12)]
    for leg in legs:
        ql_cms.set_coupon_pricer(leg, pricer)
    for leg in legs[:7] + legs[8:]:
        assert coupon_rates(leg) == pytest.approx(pricer.rates(leg), abs=1e-12)
    assert not caplog.text
    with pytest.raises(RuntimeError):
        coupon_rates(legs[7])
    assert "stub" in caplog.text


def plain_coupons():
    dates, index = schedule(length="4Y"), euribor_swap()
    return [ql.CmsCoupon(dates[k + 1], 1.0, dates[k], dates[k + 1], 2, index) for k in range(4)]


def quantlibs_rates(vol, *strikes):
    leg = [ql.CappedFlooredCoupon(coupon, *strikes) for coupon in plain_coupons()]
    return pytest.approx(native_rates(leg, native_tsr(flat_vol(vol))), abs=1e-9)


def test_caps_wrapped_after_hooking_are_priced_and_follow():
    vol, plain = ql.SimpleQuote(0.008), plain_coupons()
    ql_cms.set_coupon_pricer(plain, like_quantlibs(vol))
    coupon_rates(plain)
    legs = {
        strikes: [ql.CappedFlooredCoupon(c, *strikes) for c in plain]
        for strikes in ((0.035,), (0.04, 0.025))
    }
    legs[()] = plain
    for step in (
        lambda: None,
        lambda: vol.setValue(0.011),
        lambda: ql_cms.set_coupon_pricer(legs[0.035,], like_quantlibs(vol)),
    ):
        step()
        for strikes, leg in legs.items():
            assert coupon_rates(leg) == quantlibs_rates(vol.value(), *strikes)
    ql_cms.set_coupon_pricer(plain, like_quantlibs(0.004))
    assert coupon_rates(legs[0.04, 0.025]) == quantlibs_rates(0.004, 0.04, 0.025)
    with pytest.raises(ql_cms.CmsError, match="cannot take another"):
        ql.CappedFlooredCoupon(legs[0.035,][0], 0.03)


def test_caps_wrapped_before_hooking_cannot_share_their_coupons():
    plain, pricer = plain_coupons(), like_quantlibs(0.008)
    swap = stock_swap([ql.CappedFlooredCoupon(coupon, 0.035) for coupon in plain], flat_curve())
    with pytest.raises(ql_cms.CmsError, match="one pricer cannot serve both"):
        ql_cms.set_coupon_pricer(plain, pricer)
    with pytest.warns(ql_cms.CmsWarning, match="something else holds the plain coupon"):
        ql_cms.set_coupon_pricer(swap, pricer)
    assert coupon_rates(swap.leg(1)) == quantlibs_rates(0.008, 0.035)
    del swap
    ql_cms.set_coupon_pricer(plain, pricer)
    assert coupon_rates(plain) == quantlibs_rates(0.008)


def test_wrappers_that_alone_hold_their_coupons_are_hooked_without_a_word():
    leg = [ql.CappedFlooredCoupon(coupon, 0.035) for coupon in plain_coupons()]
    for vol in (0.008, 0.01):
        ql_cms.set_coupon_pricer(leg, like_quantlibs(vol))
        assert coupon_rates(leg) == quantlibs_rates(vol, 0.035)


MODEL = """
import QuantLib as ql, ql_cms
{}
class Model(ql_cms.CmsPricer):
    def adjustments(self, fixings):
        {}
"""


@pytest.mark.parametrize(
    ("top", "body"),
    [
        ("import desk_marks", "return desk_marks.book.ADD_ON.value()"),
        ("from desk_marks import add_on", "return add_on()"),
        ("", "import desk_marks; return getattr(desk_marks, 'ADD' + '_ON').value()"),
    ],
)
def test_quotes_in_other_modules_are_observed_wherever_they_are_installed(top, body, monkeypatch):
    quote, marks, own = ql.SimpleQuote(1e-4), *map(types.ModuleType, ("desk_marks", "desk_model"))
    marks.ADD_ON, marks.book = quote, types.ModuleType("desk_marks.book")
    marks.book.ADD_ON = quote
    monkeypatch.setitem(sys.modules, "desk_marks", marks)
    exec(compile("def add_on(): return ADD_ON.value()", ql.__file__, "exec"), vars(marks))
    exec(compile(MODEL.format(top, body), ql.__file__, "exec"), vars(own))
    leg = cms_leg(euribor_swap())
    ql_cms.set_coupon_pricer(leg, own.Model())
    before = coupon_rates(leg)
    quote.setValue(5e-4)
    assert coupon_rates(leg) - before == pytest.approx(4e-4, abs=1e-12)


@pytest.mark.parametrize(
    "holder",
    [np.array, deque, pandas.Series, lambda quotes: ql.QuoteHandleVector([handle(*quotes)])],
)
def test_quotes_in_any_container_are_observed(holder):
    class Model(ql_cms.CmsPricer):
        def adjustments(self, fixings):
            return self.marks[0].value()

    quote, leg, model = ql.SimpleQuote(1e-4), cms_leg(euribor_swap()), Model()
    model.marks = holder([quote])
    ql_cms.set_coupon_pricer(leg, model)
    before = coupon_rates(leg)
    quote.setValue(5e-4)
    assert coupon_rates(leg) - before == pytest.approx(4e-4, abs=1e-12)


class Eventful(Shifted):
    """Something happens after it has read its quote."""

    def __init__(self, size, events):
        super().__init__(None, size)
        self.events = iter(events)

    def adjustments(self, fixings):
        found = super().adjustments(fixings)
        next(self.events, lambda: None)()
        return found


def on_a_thread(work):
    thread = threading.Thread(target=work)
    thread.start()
    thread.join()


def shifted_npv(size):
    pricer = Shifted(None, handle(size))
    return pytest.approx(ql_cms.Book([cms_leg(euribor_swap())], pricer, flat_curve()).npvs()[0])


@pytest.mark.parametrize("moves", [1, 3, 40])
@pytest.mark.parametrize("live", [False, True])
def test_a_feed_that_moves_a_quote_during_a_valuation(moves, live):
    size, leg = ql.SimpleQuote(1e-4), cms_leg(euribor_swap())
    feed = [lambda: on_a_thread(lambda: size.setValue(size.value() + 1e-5))] * moves
    pricer = Eventful(size, feed)
    if live:
        leg = ql_cms.live_leg(leg, pricer, flat_curve())
    ql_cms.set_coupon_pricer(leg, pricer)
    swap = stock_swap(leg, flat_curve())
    swap.NPV()
    assert swap.NPV() == shifted_npv(1e-4 + moves * 1e-5)


def test_a_model_that_bumps_its_own_quote_and_puts_it_back():
    size, leg, calls = ql.SimpleQuote(1e-4), cms_leg(euribor_swap()), []

    def bump():
        calls.append(level := size.value())
        size.setValue(1.0), size.setValue(level)

    ql_cms.set_coupon_pricer(leg, Eventful(size, [bump] * 99))
    swap = stock_swap(leg, flat_curve())
    for value in (1e-4, 2e-4):
        size.setValue(value)
        assert swap.NPV() == shifted_npv(value)
    assert len(calls) == 4


def test_threads_that_overlap_are_told_and_those_that_take_turns_are_not(caplog):
    size = ql.SimpleQuote(1e-4)
    legs = [cms_leg(euribor_swap()) for _ in range(3)]
    first, second, third = (stock_swap(leg, flat_curve()) for leg in legs)
    ql_cms.set_coupon_pricer(legs[0], Eventful(size, [lambda: on_a_thread(second.NPV)]))
    ql_cms.set_coupon_pricer(legs[1] + legs[2], Shifted(None, size))
    on_a_thread(third.NPV)
    assert not caplog.text
    size.setValue(2e-4)
    with pytest.warns(ql_cms.CmsWarning, match="two threads"):
        first.NPV()
    assert "share a pricing engine" in caplog.text


def test_a_thread_is_told_even_if_its_leg_has_been_valued_already():
    size = ql.SimpleQuote(1e-4)
    valued = ql_cms.live_leg(cms_leg(euribor_swap()), Shifted(None, size), flat_curve())
    valued[0].rate()
    pricer = Eventful(size, [lambda: on_a_thread(valued[1].rate)])
    with pytest.warns(ql_cms.CmsWarning, match="two threads"):
        ql_cms.live_leg(cms_leg(euribor_swap()), pricer, flat_curve())[0].rate()


def test_ctrl_c_ends_a_loop_that_catches_quantlibs_errors():
    leg, done = cms_leg(euribor_swap()), []
    events = [lambda: signal.raise_signal(signal.SIGINT)]
    ql_cms.set_coupon_pricer(leg, Eventful(ql.SimpleQuote(1e-4), events))
    swap = stock_swap(leg, flat_curve())

    def loop():
        for _ in range(3):
            try:
                done.append(swap.NPV())
            except RuntimeError:
                time.sleep(0.01)

    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            loop()
    finally:
        signal.signal(signal.SIGINT, previous)
    assert not done
    assert swap.NPV() == shifted_npv(1e-4)


def test_hooking_and_moving_while_notifications_are_deferred(observable_settings):
    vol, leg = ql.SimpleQuote(0.008), cms_leg(euribor_swap(), caps=[0.04])
    swap, pricer = stock_swap(leg, flat_curve()), like_quantlibs(vol)
    check_carrier.cache_clear()
    observable_settings.disableUpdates(True)
    ql_cms.set_coupon_pricer(leg, pricer)
    swap.NPV()
    vol.setValue(0.011)
    observable_settings.enableUpdates()
    assert swap.NPV() == pytest.approx(ql_cms.Book(swap, pricer, flat_curve()).npvs()[0])


@pytest.mark.parametrize("wrong", [ql.Period("10Y"), TODAY, ql.TARGET(), "10Y", ql.Euribor6M()])
def test_an_object_of_another_kind_is_refused_before_its_memory_is_read(wrong):
    for build in (
        lambda: ql_cms.InterpolatedCube(smile_vols(), wrong),
        lambda: ql_cms.SabrCube(smile_vols(), euribor_swap(), wrong),
        lambda: ql_cms.CashSettledSwaption(wrong, TODAY + 364, 0.03),
        lambda: ql_cms.set_coupon_pricer(wrong, like_quantlibs(0.01)),
        lambda: ql_cms.Book([wrong], like_quantlibs(0.01), flat_curve()),
    ):
        with pytest.raises(ql_cms.CmsError):
            build()
