"""Notes against the same bonds built by hand in QuantLib."""

import math

import numpy as np
import pytest
import QuantLib as ql
from hypothesis import given
from hypothesis import strategies as st

import ql_cms
from ql_cms import Book, CmsError, CmsWarning, Note
from tests.desk import (
    BP,
    THIRTY,
    TODAY,
    cms_leg,
    euribor_swap,
    flat_curve,
    flat_vol,
    handle,
    native_tsr,
    schedule,
    sloped_curve,
    stock_swap,
)

ICMA, ACTUAL = ql.ActualActual(ql.ActualActual.ISMA), ql.Actual365Fixed()
NOMINALS = [1e6] * 8 + [8e5] * 6 + [5e5]
STEPS = {"gearings": [0.8] * 10 + [1.1], "caps": [0.05] * 12 + [0.06], "floors": [0.01]}


def ours(volatility):
    wings = ql_cms.TruncatedWings(-0.5, 0.5)
    return ql_cms.ReplicationPricer(volatility, ql_cms.LinearTsrMapping(0.0), wings)


def row(trade, pricer, curve):
    return Book({"n": trade}, pricer, curve).summary().records()[0]


def spreaded(curve, spread):
    return ql.YieldTermStructureHandle(ql.ZeroSpreadedTermStructure(curve, handle(spread)))


@pytest.mark.parametrize("start", [ql.Date(20, 11, 2023), ql.Date(20, 11, 2019), TODAY + 40])
@pytest.mark.parametrize("days", [ICMA, ql.Actual360()], ids=str)
def test_a_stepping_amortising_fixed_to_floating_note_is_quantlibs_bond(start, days):
    curve, volatility, dates = sloped_curve(), flat_vol(), schedule(start, "10Y", "6M")
    index = euribor_swap("10Y", curve)
    leg = ql.CmsLeg(NOMINALS, dates, index, days, **STEPS)
    for coupon in map(ql.as_floating_rate_coupon, leg):
        if coupon.fixingDate() < TODAY:
            index.addFixing(coupon.fixingDate(), 0.028)
    note = Note(leg, fixed_rate=[0.06, 0.05], fixed_until="2Y", credit_spread=0.012, price=97.0)
    found = row(note, ours(volatility), curve)

    floating = ql.CmsLeg(NOMINALS, dates, index, days, **STEPS)
    ql.setCouponPricer(floating, native_tsr(volatility))
    fixed = ql.FixedRateLeg(dates, days, NOMINALS, [0.06, 0.05])
    bond = ql.Bond(2, ql.TARGET(), dates[0], [*fixed[:4], *floating[4:]])
    bond.setPricingEngine(ql.DiscountingBondEngine(spreaded(curve, 0.012)))
    price = ql.BondPrice(97.0, ql.BondPrice.Clean)
    rule = ACTUAL, ql.Continuous, ql.Annual
    assert found["npv"] == pytest.approx(bond.NPV(), abs=0.01)
    assert found["clean_price"] == pytest.approx(bond.cleanPrice(), abs=1e-6)
    assert found["accrued"] == pytest.approx(bond.accruedAmount(), abs=1e-10)
    z_spread = ql.BondFunctions.zSpread(bond, price, curve.currentLink(), *rule)
    assert found["z_spread"] == pytest.approx(z_spread, abs=1e-9)
    rate = ql.BondFunctions.bondYield(bond, price, days, ql.Compounded, ql.Semiannual)
    assert found["yield"] == pytest.approx(rate, abs=1e-9)
    for day in (dates[0], dates[9] + 5, dates[15] + 5):
        assert note.outstanding(day) == pytest.approx(bond.notional(day))
    assert note.outstanding(dates[20]) == 0.0


@given(st.floats(-0.01, 0.15), st.sampled_from([1e6, -3.0]), st.sampled_from([ACTUAL, THIRTY]))
def test_the_z_spread_of_its_own_price_is_its_spread_on_either_side(spread, nominal, days):
    curve = ql.YieldTermStructureHandle(ql.FlatForward(TODAY, 0.03, days))
    leg, pricer = cms_leg(euribor_swap("10Y", curve), nominals=[nominal]), ours(flat_vol())
    price = row(Note(leg, credit_spread=spread), pricer, curve)["clean_price"]
    assert row(Note(leg, price=price), pricer, curve)["z_spread"] == pytest.approx(spread, abs=1e-9)


def test_the_spread_sensitivity_is_the_time_weighted_value_and_leaves_the_quote_alone():
    curve, quote = sloped_curve(), ql.SimpleQuote(0.02)
    leg = cms_leg(euribor_swap("10Y", curve))
    note = Note(ql_cms.RangeAccrual(leg, 0.05, upper=0.04, observation="3M"), credit_spread=quote)
    book = Book({"note": note, "again": note, "leg": leg}, ours(flat_vol()), curve)
    flows = [r for r in book.coupons().records() if r["id"] == "note"]
    weighted = sum(r["value"] * (r["payment_date"] - TODAY.to_date()).days / 365 for r in flows)
    expected = [-weighted * BP, -weighted * BP, 0.0]
    assert book.credit_deltas().by_trade[0] == pytest.approx(expected, rel=1e-6)
    before = book.npvs()[0]
    assert before == pytest.approx(sum(r["value"] for r in flows))
    quote.setValue(0.0201)
    assert book.npvs()[0] - before == pytest.approx(expected[0], rel=1e-3)


def test_a_trade_on_its_own_curve_is_valued_and_hedged_as_in_a_book_on_that_curve():
    rate, other = ql.SimpleQuote(0.03), ql.SimpleQuote(0.045)
    curve, own, pricer = flat_curve(rate), flat_curve(other), ours(flat_vol())
    swap = ql_cms.CmsSwap(
        cms_leg(euribor_swap("10Y", curve, curve)),
        ql.FixedRateLeg(schedule(), THIRTY, [1e6], [0.02]),
    )
    mixed = Book([ql_cms.discounted_on(swap, own), swap], pricer, curve)
    quotes = {"index": rate, "own": other}
    for at, alone in enumerate([Book([swap], pricer, own), Book([swap], pricer, curve)]):
        for column in ("npv", "convexity", "fair_rate"):
            assert mixed.summary()[column][at] == pytest.approx(alone.summary()[column][0])
        deltas = mixed.deltas(quotes).by_trade[:, at]
        assert deltas == pytest.approx(alone.deltas(quotes).by_trade[:, 0], abs=1e-4)
        assert mixed.theta().by_trade[0, at] == pytest.approx(alone.theta().by_trade[0, 0])
    with pytest.raises(CmsError, match="trade 0: its reference date"):
        Book([ql_cms.discounted_on(swap, sloped_curve())], pricer, curve).theta()


@pytest.mark.parametrize("days", [ACTUAL, ql.Actual360()], ids=str)
def test_a_live_leg_keeps_the_spread_on_the_notes_curve_and_otherwise_says_what_is_lost(days):
    rate, spread, pricer = ql.SimpleQuote(0.03), ql.SimpleQuote(0.01), ours(flat_vol())
    curve = ql.YieldTermStructureHandle(ql.FlatForward(TODAY, handle(rate), days))
    leg = cms_leg(euribor_swap("10Y", curve), nominals=[1e6, 1e6, 6e5])
    note = Note(leg, fixed_rate=0.05, fixed_until="1Y", credit_spread=spread)
    risky, book = note.curve(curve), Book([note], pricer, curve)
    swap = stock_swap(ql_cms.live_leg(note, pricer, risky), risky)
    for quote, level in ((rate, 0.03), (spread, 0.025), (rate, 0.02)):
        quote.setValue(level)
        assert swap.NPV() == pytest.approx(book.npvs()[0], abs=1e-4)
    assert Book([note], pricer, risky).npvs() == pytest.approx(book.npvs())
    for freeze in (ql_cms.live_leg, ql_cms.snapshot_leg):
        with pytest.warns(CmsWarning, match="credit spread") as caught:
            lost = book.npvs()[0] - stock_swap(freeze(note, pricer, curve), curve).NPV()
        assert f"{lost:,.2f}" in str(caught[0].message)
    ql_cms.live_leg(Note(leg), pricer, curve)  # which has nothing to lose


def test_a_live_note_in_a_stock_bond_has_the_books_clean_price_as_days_pass():
    curve, pricer, dates = flat_curve(), ours(flat_vol()), schedule(ql.Date(20, 11, 2023), "5Y")
    leg = cms_leg(euribor_swap("10Y", curve), dates, [1e6, 1e6, 4e5], floors=[0.02])
    note = Note(leg, fixed_rate=0.05, fixed_until="1Y", credit_spread=0.015)
    risky = note.curve(curve)
    bond = ql.Bond(
        2, ql.TARGET(), dates[0], list(filter(ql.as_coupon, ql_cms.live_leg(note, pricer, risky)))
    )
    bond.setPricingEngine(ql.DiscountingBondEngine(risky))
    euribor_swap("10Y").addFixing(ql.Date(18, 11, 2024), 0.033)
    for day in (TODAY, ql.Date(19, 11, 2024), ql.Date(3, 6, 2025)):
        ql.Settings.instance().evaluationDate = day
        found = row(note, pricer, curve)
        assert found["clean_price"] == pytest.approx(bond.cleanPrice(), abs=1e-8)
        assert found["accrued"] == pytest.approx(bond.accruedAmount(), abs=1e-10)


def test_hundreds_of_notes_keep_their_own_spreads_curves_and_ends():
    curves, pricer = [None, flat_curve(0.04), flat_curve(0.02)], ours(flat_vol())
    index, curve = euribor_swap(), flat_curve()
    notes = [
        Note(
            cms_leg(index, schedule(length=f"{1 + n % 4}Y")),
            credit_spread=n * BP,
            discount_curve=curves[n % 3],
        )
        for n in range(300)
    ]
    matured = Note(cms_leg(index, schedule(ql.Date(2, 1, 2019), "2Y")), price=99.0)
    rows = Book([matured, *notes], pricer, curve).summary().records()
    assert (rows[0]["npv"], rows[0]["clean_price"]) == (0.0, None)
    for n in (0, 100, 299):
        risky = spreaded(curves[n % 3] or curve, n * BP)
        flows = [*(c.stock for c in notes[n].coupons), notes[n].flows[0][1]]
        assert rows[n + 1]["npv"] == pytest.approx(Book([flows], pricer, risky).npvs()[0])


def test_a_perpetual_reports_what_its_horizon_leaves_out():
    """On a flat curve with no vol, it is an annuity for ever, whatever the horizon."""
    curve, pricer, whole = flat_curve(0.03), ours(flat_vol(1e-7)), []
    for horizon in ("20Y", "90Y"):
        dates = ql.MakeSchedule(TODAY, TODAY + ql.Period(horizon), ql.Period("1Y"))
        leg = ql.CmsLeg([100.0], dates, euribor_swap("10Y", curve), THIRTY, fixingDays=[0])
        note = Note(leg, credit_spread=0.02, perpetual=True)
        table = Book([note], pricer, curve).summary()
        whole.append(table.npv[0] + table.horizon_effect[0])
        assert "taken as repaid at par" in table.notes[-1]
    assert whole == pytest.approx([100 * math.expm1(0.03) / math.expm1(0.05)] * 2, abs=0.05)
    free = Book([Note(leg, credit_spread=-0.04, perpetual=True)], pricer, curve).summary()
    assert "no finite value" in free.notes[-1]


def test_a_principal_at_risk_is_that_function_of_the_last_fixing():
    curve, volatility = flat_curve(), flat_vol()
    index, pricer = euribor_swap("10Y", curve), ql_cms.ReplicationPricer(volatility)
    leg = cms_leg(index, schedule(length="2Y"))
    last = ql.as_floating_rate_coupon(cms_leg(index, schedule(length="2Y"), isInArrears=True)[-1])
    note = Note(leg, redemption=ql_cms.PrincipalAtRisk(last, 0.024, 0.03))
    share = pricer.expectation(
        last, lambda s: np.where(s >= 0.024, 1.0, np.maximum(s, 0.0) / 0.03), [0.0, 0.024]
    )
    at_risk, safe = Book([note, Note(leg)], pricer, curve).npvs()
    assert 0.7 < share < 0.95
    assert at_risk - safe == pytest.approx(1e6 * (share - 1) * curve.discount(last.date()), abs=0.1)
    live = stock_swap(ql_cms.live_leg(note, pricer, curve), curve)
    assert live.NPV() == pytest.approx(at_risk)


def test_a_stock_bond_keeps_its_redemption_and_an_ex_coupon_accrues_negatively():
    curve, volatility = flat_curve(), flat_vol()
    index, dates = euribor_swap("10Y", curve), schedule(ql.Date(22, 3, 2023), "5Y")
    index.addFixing(ql.Date(20, 3, 2023), 0.031)
    leg = ql.CmsLeg(
        [100.0], dates, index, THIRTY, exCouponPeriod=ql.Period("10D"), exCouponCalendar=ql.TARGET()
    )
    bond = ql.Bond(1, ql.TARGET(), 100.0, dates[5], dates[0], [*leg, ql.Redemption(103, dates[5])])
    found = row(Note(bond, credit_spread=0.01), ours(volatility), curve)
    ql.setCouponPricer(leg, native_tsr(volatility))
    bond.setPricingEngine(ql.DiscountingBondEngine(spreaded(curve, 0.01)))
    assert found["accrued"] == pytest.approx(bond.accruedAmount()) and found["accrued"] < 0
    assert found["clean_price"] == pytest.approx(bond.cleanPrice(), abs=1e-6)


def test_a_tenor_of_fixed_coupons_counts_whole_periods_however_the_start_was_rolled():
    index = euribor_swap()
    for day in range(14):
        dates = schedule(ql.Date(20, 3, 2024) + day, "3Y", "3M")
        note = Note(cms_leg(index, dates), fixed_rate=0.05, fixed_until="1Y")
        assert [bool(period.payoffs) for period in note.periods()] == [False] * 4 + [True] * 8


def test_what_a_note_cannot_mean_is_refused():
    leg = cms_leg(euribor_swap())
    for build, cause in [
        (lambda: Note(leg, fixed_rate=0.05), "both fixed_rate and fixed_until"),
        (lambda: Note(leg, fixed_rate=0.05, fixed_until=TODAY), "no period starts before"),
        (lambda: Note(leg, fixed_rate=[0.05] * 3, fixed_until="2Y"), "3 values for 2 periods"),
        (lambda: Note(cms_leg(euribor_swap(), nominals=[1.0, 2.0])), "nominal rises"),
        (lambda: Note(Note(leg)), "adds the principal itself"),
        (lambda: Note(ql_cms.CmsSwap(leg, leg)), "one leg"),
        (lambda: Note(leg, credit_spread=150), "credit spread"),
        (lambda: Note(leg, redemption=100.0), "share of the nominal"),
        (lambda: ql_cms.CmsSwap(Note(leg), leg), "not a note"),
        (lambda: ql_cms.combined(Note(leg), leg), "combine the coupons first"),
        (lambda: ql_cms.Cap(ql_cms.Cap(leg, 0.03), 0.01), "floating coupons and nothing else"),
        (lambda: ql_cms.with_premium(Note(leg), 1.0, TODAY), "has a price"),
    ]:
        with pytest.raises(CmsError, match=cause):
            build()


def test_a_book_says_that_it_cannot_see_inside_a_live_leg():
    curve, pricer = flat_curve(), ours(flat_vol())
    leg = cms_leg(euribor_swap("10Y", curve))
    book = Book({"plain": leg, "live": ql_cms.live_leg(leg, pricer, curve)}, pricer, curve)
    for table in (book.summary(), book.coupons()):
        assert any(note.startswith("trade live: a live leg's") for note in table.notes)
