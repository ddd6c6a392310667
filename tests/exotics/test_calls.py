"""The right to cancel, against QuantLib's engines, closed forms and a regression."""

import numpy as np
import pytest
import QuantLib as ql
from hypothesis import given, settings
from hypothesis import strategies as st

import ql_cms
from ql_cms import Book, Cancellable, CmsError, CmsSwap, GaussianModel, Note
from tests.desk import (
    BP,
    THIRTY,
    TODAY,
    cms_leg,
    euribor_swap,
    flat_curve,
    flat_vol,
    handle,
    schedule,
    sloped_curve,
    smile_cube,
    sofr_swap,
)
from tests.exotics.paths import World
from tests.exotics.trades import NOTES, Desk

HULL_WHITE, G2 = GaussianModel([0.008], [0.02]), GaussianModel([0.01, 0.009], [0.03, 0.4], -0.7)


def option(trade, pricers, curve):
    return Book([trade], pricers, curve).summary(ranged=False).option[0]


@pytest.mark.parametrize(
    ("case", "expected"),
    [("fixed", 362.096), ("euribor", 39.388), ("collared", 235.889), ("bermudan", 358.885)],
)
def test_the_model_alone_meets_quantlibs_engines(case, expected):
    """In bp: `Gaussian1dFloatFloatSwaptionEngine` on `Gsr` at 512 points, and the limit of
    `FdG2SwaptionEngine`. They are too slow to run here."""
    ql.Settings.instance().evaluationDate = ql.Date(15, 1, 2025)
    curve = flat_curve()
    annual, semi = (schedule(ql.Date(17, 1, 2025), step=step) for step in ("1Y", "6M"))
    limits = {"caps": [0.045], "floors": [0.01]} if case == "collared" else {}
    leg = ql.CmsLeg([-1e4], annual, euribor_swap("10Y", curve, curve), THIRTY, **limits)
    funding = ql.FixedRateLeg(annual, THIRTY, [-1e4], [0.032])
    if case == "euribor":
        funding = ql.IborLeg([-1e4], semi, ql.Euribor6M(curve), spreads=[0.001])
    if case == "bermudan":
        leg = ql.IborLeg([-1e4], semi, ql.Euribor6M(curve))
    swap = Cancellable(CmsSwap(leg, funding), list(annual)[1:-1], "us")
    model = G2 if case == "bermudan" else HULL_WHITE
    assert option(swap, model, curve) == pytest.approx(expected, abs=0.05)


def test_stepping_vols_and_a_call_price_give_hull_and_whites_bond_option():
    curve, dates, step, speed = sloped_curve(), schedule(), ql.Date(15, 3, 2026), 0.03
    change, expiry, end = ((date - TODAY) / 365 for date in (step, dates[4], dates[10]))
    early, late = np.diff(np.exp(2 * speed * np.array([0, change, expiry])))
    same = np.sqrt((0.012**2 * early + 0.006**2 * late) / (early + late))
    put = ql.HullWhite(curve, speed, same).discountBondOption(ql.Option.Put, 0.8, expiry, end)
    note = Note(ql.FixedRateLeg(dates, THIRTY, [100.0], [0.0]), calendar=ql.TARGET())
    model = GaussianModel([[0.012, handle(0.006)]], [speed], steps=[step])
    found = option(Cancellable(note, dates[4], "us", 0, 80.0), model, curve)
    assert found == pytest.approx(100 * put, abs=1e-5)


def test_a_regression_agrees_and_the_mapping_is_close_in_a_true_world():
    world = World(6, 12)
    exact, (simulated, error) = (
        option(world.callable, world.model, world.curve),
        world.call(1 << 16),
    )
    assert error < 0.01 * simulated
    assert abs(exact + simulated) < 3 * error + 0.003 * simulated  # a regression's policy is worse
    mapped = option(world.callable, [world.mapped(), world.model], world.curve)
    assert mapped == pytest.approx(exact, rel=0.02)


@pytest.mark.parametrize("reversions", [(0.02,), (0.02, 0.3)])
@pytest.mark.parametrize(("strike", "kind"), [(0.025, "smile"), (0.05, "smile"), (0.04, "black")])
def test_one_call_date_on_a_fixed_swap_is_the_markets_swaption(strike, kind, reversions):
    curve, forwarding = sloped_curve(), sloped_curve(0.023, 0.038)
    index, dates = euribor_swap("10Y", forwarding, curve), schedule()
    volatility = smile_cube(index) if kind == "smile" else flat_vol(0.2, ql.ShiftedLognormal, 0.01)

    def payer(years):
        fixed, floating = (
            schedule(ql.Date(17, 4, 2034 - years), f"{years}Y", s) for s in ("1Y", "6M")
        )
        terms = fixed, strike, THIRTY, floating, index.iborIndex(), 0.0, ql.Actual360()
        return ql.VanillaSwap(ql.Swap.Payer, 1e4, *terms)

    swaption = ql.Swaption(payer(5), ql.EuropeanExercise(index.fixingDate(dates[5])))
    engine = ql.BachelierSwaptionEngine if kind == "smile" else ql.BlackSwaptionEngine
    swaption.setPricingEngine(engine(curve, volatility))
    trade = Cancellable(payer(10), dates[5], "counterparty")
    book = Book([trade], GaussianModel.fitted_to(volatility, reversions), curve)
    assert -book.summary(ranged=False).option[0] == pytest.approx(swaption.NPV(), abs=0.05)
    fitted = next(row for row in book.calibration().records() if row["role"] == "co-terminal")
    assert (fitted["tenor"], fitted["strike"]) == ("5Y", pytest.approx(strike, abs=0.01 * BP))


@pytest.mark.parametrize("kind", NOTES)
def test_a_call_never_used_changes_nothing_and_one_surely_used_shortens_the_note(kind):
    desk = Desk(sofr_swap, "4Y")
    note = NOTES[kind](desk)
    straight = desk.book(note)
    assert desk.called(note, price=1e4).npvs() == pytest.approx(straight.npvs(), abs=1e-7)

    date, flows = desk.dates[2], straight.coupons()
    kept = flows.value[flows.payment_date <= date.to_date()].sum()
    repaid = 0.001 * note.outstanding(date) * note.curve(desk.curve).discount(date)
    found = desk.called(note, desk.calls[1:], price=[0.1, 50.0], notice=10).summary(ranged=False)
    assert found.npv[0] == pytest.approx(kept + repaid, abs=1e-3)
    assert found.expected_life[0] == pytest.approx((date - TODAY) / 365, abs=1e-3)


def test_a_swap_that_is_never_worth_cancelling_keeps_its_price():
    desk = Desk()
    swap = CmsSwap(desk.leg(floors=[0.0]), ql.FixedRateLeg(desk.dates, THIRTY, [100.0], [-0.02]))
    straight, cancellable = desk.book(swap, Cancellable(swap, desk.calls, "us")).npvs()
    assert cancellable == pytest.approx(straight, abs=1e-7)


@settings(max_examples=6)
@given(st.sets(st.integers(0, 4), min_size=1, max_size=4), st.booleans(), st.booleans())
def test_more_call_dates_never_lower_the_option(some, ours, fixed):
    desk, (by, side) = Desk(), ("us", 1) if ours else ("counterparty", -1)
    few, note = [desk.calls[at] for at in some], desk.steepener()
    if fixed:
        note = Note(ql.FixedRateLeg(desk.dates, THIRTY, [100.0], [0.03]))
    trades = Cancellable(note, few, by), Cancellable(note, desk.calls, by), note
    book = desk.book(*trades)
    fewer, more, straight = side * book.npvs()
    assert straight < fewer <= more
    fits = book.calibration()
    assert len(few) == 1 or list(fits.model[fits.id == "0"]) == list(fits.model[fits.id == "1"])


def test_the_two_sides_rights_on_one_date_add_up_to_what_is_cancelled():
    desk = Desk()
    leg, funding = (
        desk.leg(gearings=[5.0], floors=[0.0]),
        ql.OvernightLeg([100.0], desk.dates, ql.Estr(desk.curve)),
    )
    swap = CmsSwap(leg, funding)
    rights = (Cancellable(swap, desk.dates[2], by) for by in ("us", "counterparty"))
    ours, theirs, whole, rest = desk.book(*rights, swap, CmsSwap(leg[2:], funding[2:])).npvs()
    assert (ours - whole) + (theirs - whole) == pytest.approx(-rest, abs=1e-5)


def test_a_payoff_given_as_a_function_is_called_as_its_terms_would_be():
    desk = Desk()
    one, two = cms_leg(desk.long, desk.dates, [100.0]), desk.leg()
    pairs = [
        (
            ql_cms.DigitalCap(one, 0.03, 0.05),
            ql_cms.PayoffLeg(one, lambda s: 0.05 * (s > 0.03), [0.03]),
        ),
        (
            ql_cms.DigitalCap(two, 0.0, 0.05),
            ql_cms.TwoRateLeg(two, lambda a, b: 0.05 * (a > b), [np.subtract]),
        ),
    ]
    for terms, function in pairs:
        expected, found = (desk.called(Note(leg)).npvs()[0] for leg in (terms, function))
        assert found == pytest.approx(expected, abs=1e-3)


def test_an_accruals_days_may_be_taken_together(monkeypatch):
    desk = Desk(length="3Y")
    leg = cms_leg(desk.long, desk.dates, [100.0])
    note = Note(ql_cms.RangeAccrual(leg, 0.055, None, 0.035, "1W"))
    together = desk.called(note).npvs()
    monkeypatch.setattr("ql_cms.exotics.terms._CALL_SPAN", 1)
    assert together == pytest.approx(desk.called(note).npvs(), abs=2e-3)


def test_a_callable_notes_figures_are_its_own():
    desk = Desk()
    terms = {"fixed_rate": 0.05, "fixed_until": 1, "price": 95.0}
    book = desk.called(desk.steepener(credit_spread=0.01, **terms))
    row, calls = book.summary().records()[0], book.calls()
    start = desk.steepener(credit_spread=0.01).curve(desk.curve).discount(desk.dates[0])
    assert row["clean_price"] == pytest.approx(row["npv"] / start, abs=1e-8)
    assert row["reversion_low"] < row["npv"] < row["reversion_high"] < row["straight"]
    assert row["npv"] == pytest.approx(book.coupons().value.sum())
    assert calls.cumulative[-1] == pytest.approx(row["call_chance"])
    assert list(calls.date) == [date.to_date() for date in desk.calls]
    assert row["yield_to_call"] == pytest.approx(105 / 95 - 1)
    at_spread = desk.called(desk.steepener(credit_spread=row["z_spread"], **terms))
    assert at_spread.summary(ranged=False).clean_price[0] == pytest.approx(95.0, abs=1e-6)


def test_a_seasoned_note_keeps_only_the_calls_that_are_still_open():
    desk = Desk()
    dates = schedule(ql.Date(19, 3, 2021), "6Y")  # one starts two business days from today
    leg = cms_leg(desk.long, dates, [100.0], spreads=[0.2], fixingDays=[5])
    for coupon in map(ql.as_floating_rate_coupon, leg[2:4]):
        desk.long.addFixing(coupon.fixingDate(), 0.03)
    note, first = Note(leg), desk.book(leg[:3]).npvs()[0]
    today = desk.called(note, list(dates)[1:]).npvs()[0]
    assert today == pytest.approx(first + 100 * desk.curve.discount(dates[3]), abs=1e-5)
    late = desk.called(note, list(dates)[1:], notice=3).summary(ranged=False)
    expected = desk.book(leg[:4]).npvs()[0] + 100 * desk.curve.discount(dates[4])
    assert late.npv[0] == pytest.approx(expected, abs=1e-5)
    assert any("the notice for 2024-03-19 is past" in said for said in late.notes)
    spent = desk.called(note, dates[1]).summary().records()
    assert spent == desk.book(note).summary().records()


def test_a_bond_and_a_leg_with_its_redemption_are_notes():
    desk = Desk()
    leg = cms_leg(desk.long, desk.dates, [100.0], spreads=[0.002])
    bond = ql.Bond(2, ql.TARGET(), desk.dates[0], leg)
    expected = desk.called(Note(leg)).npvs()
    for trade in (bond, [*leg, ql.Redemption(100.0, leg[-1].date())]):
        assert desk.called(trade).npvs() == pytest.approx(expected, abs=1e-10)


def test_terms_added_afterwards_keep_the_right():
    desk = Desk()
    swap = CmsSwap(desk.leg(gearings=[5.0]), ql.FixedRateLeg(desk.dates, THIRTY, [100.0], [0.02]))
    other, date = flat_curve(0.05), desk.dates[4]
    inside = Cancellable(ql_cms.discounted_on(swap, other), desk.calls, "us")
    outside = ql_cms.discounted_on(Cancellable(swap, desk.calls, "us"), other)
    found = desk.book(inside, outside, ql_cms.with_premium(inside, 1.0, date)).npvs()
    assert found == pytest.approx(found[0] - np.array([0, 0, other.discount(date)]), abs=1e-10)


DROPPING = {
    "no model": lambda d, c: Book({"x": c}, d.copula, d.curve),
    "snapshot": lambda d, c: ql_cms.snapshot_leg(c, d.pricers, d.curve),
    "live": lambda d, c: ql_cms.live_leg(c, d.pricers, d.curve),
    "replication": lambda d, c: d.book(c).replication(),
    "note": lambda d, c: Note(c),
    "swap": lambda d, c: CmsSwap(c, []),
    "cap": lambda d, c: ql_cms.Cap(c, 0.03),
    "combined": lambda d, c: ql_cms.combined(c, d.leg()),
    "fixed first": lambda d, c: ql_cms.with_fixed_coupons(c, 0.03, 1),
    "twice": lambda d, c: Cancellable(c, d.calls, "us"),
    "memory": lambda d, c: ql_cms.with_memory(c),
}


@pytest.mark.parametrize("user", DROPPING)
def test_what_would_drop_the_right_refuses_it_by_name(user):
    desk = Desk()
    with pytest.raises(CmsError, match="a right to cancel"):
        DROPPING[user](desk, Cancellable(desk.leg(), desk.calls, "us"))


def capped_funding(desk):
    funding = ql.IborLeg([100.0], desk.dates, desk.long.iborIndex(), caps=[0.04])
    return desk.called(CmsSwap(desk.leg(), funding))


REFUSED = {
    "not the start of a period": lambda d: d.called(d.steepener(), [d.dates[2] + 40]),
    "no period starts on or after": lambda d: d.called(d.leg(), [d.dates[6] + 40]),
    "given twice": lambda d: d.called(d.leg(), d.calls * 2),
    "each a ql.Date": lambda d: d.called(d.leg(), ["1Y"]),
    "per 100": lambda d: d.called(d.steepener(), price=1.02),
    "only a note has a call price": lambda d: d.called(d.leg(), price=100.0),
    "whole business days": lambda d: d.called(d.leg(), notice=-1),
    "not 'issuer'": lambda d: Cancellable(d.leg(), d.calls, "issuer"),
    "whether its flow": lambda d: d.called(ql_cms.with_premium(d.leg(), 1.0, d.dates[3])),
    "only QuantLib can value it": capped_funding,
    "on a later day": lambda d: d.called(ql_cms.live_leg(d.leg(), d.copula, d.curve)),
    "two factors": lambda d: option(
        Cancellable(d.leg(), d.calls, "us"), [d.copula, HULL_WHITE], d.curve
    ),
    "no pricer of CMS spread": lambda d: Book([d.leg()], [G2, d.copula.cms_pricer], d.curve).npvs(),
    "one GaussianModel": lambda d: Book([d.leg()], [G2, HULL_WHITE], d.curve),
    "need 1 steps": lambda d: GaussianModel([[0.01, 0.02]], [0.0]),
    "one or two factors": lambda d: GaussianModel(0.01, 0.0),
}


@pytest.mark.parametrize("cause", REFUSED)
def test_bad_terms_are_refused(cause):
    with pytest.raises(CmsError, match=cause):
        REFUSED[cause](Desk())


def test_the_model_and_the_referee_agree_on_spreads_and_leave_a_copula_its_own():
    desk = Desk(length="3Y")
    leg = desk.leg(caps=[0.006], floors=[0.002])
    referee = ql_cms.MonteCarloPricer(G2.volatilities, G2.mean_reversions, -0.7, paths=1 << 14)
    errors = referee.standard_errors(leg)
    assert errors.max() < 0.1 * BP
    assert (np.abs(referee.rates(leg) - G2.rates(leg)) < 4 * errors + 0.001 * BP).all()
    expected = Book([leg], desk.copula, desk.curve).npvs()
    for first in (referee, G2):
        assert Book([leg], [first, desk.copula], desk.curve).npvs() == pytest.approx(expected)


def test_a_call_just_after_a_swaps_period_has_begun_is_warned_of():
    desk = Desk()
    with pytest.warns(ql_cms.CmsWarning, match="from 2025-04-17 to 2026-04-17 is still paid"):
        Cancellable(desk.leg(), [date + 6 for date in desk.calls[:2]], "us")


@pytest.mark.parametrize("gearing", [0.0, 1e-6])
def test_an_early_call_on_a_long_note_has_the_vol_of_its_own_expiry(gearing):
    """Neither a last call that is out of reach, nor a trace of CMS, may change its swaption."""
    desk, dates = Desk(), schedule(TODAY + 10, "25Y", "3M")
    expiries, tenors = ([ql.Period(n, ql.Months) for n in (1, 3, 12, last)] for last in (360, 480))
    vols = ql.Matrix([[vol] * 4 for vol in (0.003, 0.004, 0.008, 0.008)])
    terms = ql.TARGET(), ql.Following, expiries, tenors, vols, ql.Actual365Fixed(), True, ql.Normal
    volatility = ql.SwaptionVolatilityStructureHandle(ql.SwaptionVolatilityMatrix(*terms))
    pricers = [ql_cms.ReplicationPricer(volatility), GaussianModel.fitted_to(volatility, [0.02])]
    fixed = Note(ql.FixedRateLeg(dates, THIRTY, [100.0], [0.033]))
    note = Note(ql.CmsLeg([100.0], dates, desk.long, THIRTY, gearings=[gearing], spreads=[0.033]))
    calls = [dates[1], dates[len(dates) - 2]]
    trades = (
        Cancellable(fixed, calls[0], "counterparty", 6),
        Cancellable(note if gearing else fixed, calls, "counterparty", 6, [100.0, 105.0]),
    )
    expected, found = Book(trades, pricers, desk.curve).summary(ranged=False).option
    assert found == pytest.approx(expected, rel=0.02)


def test_a_note_that_is_all_but_repaid_early_has_the_vol_of_the_short_one():
    desk, dates = Desk(), schedule(length="20Y")
    periods = [ql.Period(n, ql.Years) for n in (1, 4, 20)]
    vols = ql.Matrix([[0.004, 0.005, 0.009]] * 3)
    terms = ql.TARGET(), ql.Following, periods, periods, vols, ql.Actual365Fixed(), True, ql.Normal
    volatility = ql.SwaptionVolatilityStructureHandle(ql.SwaptionVolatilityMatrix(*terms))
    leg = ql.FixedRateLeg(dates, THIRTY, [100.0] * 6 + [1e-4], [0.03])
    found, expected = (
        option(Cancellable(note, dates[2], "us"), GaussianModel.fitted_to(volatility), desk.curve)
        for note in (Note(leg), Note(leg[:6]))
    )
    assert found == pytest.approx(expected, abs=1e-3)


def test_what_a_fit_had_to_assume_is_noted_for_the_trades_that_it_touches():
    desk = Desk(length="3Y")
    fixed = Note(ql.FixedRateLeg(desk.dates, THIRTY, [100.0], [0.03]))

    def said(note):
        return " ".join(desk.called(note).summary(ranged=False).notes)

    assert "smile in an option's discounting" in said(desk.steepener())
    assert "smile in" not in said(fixed)
    assert "ACT/360" not in said(fixed)
    desk.pricers = [desk.copula, GaussianModel.fitted_to(flat_vol(), points=64)]
    assert "trade 0: a stock vol structure" in said(fixed)
    assert "ACT/360" not in said(desk.steepener())
