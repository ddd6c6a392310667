"""What desks already hold: swaps, seasoned bonds, curves from dates and vol matrices."""

import pytest
import QuantLib as ql

import ql_cms
from tests.desk import (
    THIRTY,
    TODAY,
    cms_leg,
    euribor_swap,
    flat_curve,
    flat_vol,
    handle,
    hidden_behind_spread,
    native_tsr,
    schedule,
    sloped_curve,
)


def like_quantlibs():
    return ql_cms.ReplicationPricer(flat_vol(), wings=ql_cms.TruncatedWings(-0.5, 0.5))


def priced(legs, payer):
    for leg in legs:
        if ql.as_swap_index(getattr(ql.as_floating_rate_coupon(leg[0]), "index", ql.Euribor6M)()):
            ql.setCouponPricer(leg, native_tsr(flat_vol()))
    swap = ql.Swap(legs, payer)
    swap.setPricingEngine(ql.DiscountingSwapEngine(flat_curve()))
    return swap


@pytest.mark.parametrize("payer", [(True, False), (False, True), (True, True)])
def test_a_swap_keeps_its_signs_and_gives_its_fair_spread(payer):
    def swap(spread):
        euribor = ql.IborLeg([1e6], schedule(), ql.Euribor1Y(flat_curve()), spreads=[spread])
        return priced([cms_leg(euribor_swap(), caps=[0.04]), euribor], payer)

    summary = ql_cms.Book(swap(0.001), like_quantlibs(), flat_curve()).summary()
    assert summary.npv[0] == pytest.approx(swap(0.001).NPV(), abs=0.01)
    assert swap(summary.fair_spread[0]).NPV() == pytest.approx(0.0, abs=0.01)


def test_swaps_of_any_number_of_legs_and_bonds_in_one_book():
    legs = [cms_leg(euribor_swap(tenor)) for tenor in ("10Y", "2Y")]
    fixed = ql.FixedRateLeg(schedule(), THIRTY, [1e6], [0.01])
    bond = ql.Bond(2, ql.TARGET(), TODAY, cms_leg(euribor_swap(), nominals=(100.0, 100.0, 50.0)))
    bond.setPricingEngine(ql.DiscountingBondEngine(flat_curve()))
    ql.setCouponPricer(bond.cashflows(), native_tsr(flat_vol()))
    held = {"slope": priced([*legs, fixed], [False, True, True]), "bond": bond}
    summary = ql_cms.Book(held, like_quantlibs(), flat_curve()).summary()
    assert summary.npv == pytest.approx([each.NPV() for each in held.values()], abs=0.01)
    assert summary.fair_rate[0] is None


def test_an_instrument_that_is_more_than_its_flows_is_refused():
    call = ql.Callability(ql.BondPrice(100.0, ql.BondPrice.Clean), ql.Callability.Call, TODAY + 400)
    terms = (2, 100.0, schedule(), [0.03], THIRTY, ql.Following, 100.0, TODAY, [call])
    with pytest.raises(ql_cms.CmsError, match=r"trade note: .* without its calls"):
        ql_cms.Book({"note": ql.CallableFixedRateBond(*terms)}, like_quantlibs(), flat_curve())


def test_explain_needs_no_fixing_of_a_paid_coupon():
    index = euribor_swap()
    bond = ql.Bond(2, ql.TARGET(), ql.Date(), cms_leg(index, schedule(ql.Date(17, 1, 2021))))
    coupons = [ql.as_floating_rate_coupon(flow) for flow in bond.cashflows()[:-1]]
    index.addFixing(coupons[1].fixingDate(), 0.011)
    with pytest.raises(ql_cms.CmsError, match="Missing"):
        like_quantlibs().explain(bond)
    index.addFixing(coupons[3].fixingDate(), 0.025)
    table = like_quantlibs().explain(bond)
    ql.setCouponPricer(coupons, native_tsr(flat_vol()))
    assert list(table.rate[:3]) == [None, 0.011, None]
    assert list(table.rate[3:]) == pytest.approx([c.rate() for c in coupons[3:]], abs=1e-9)
    assert "not stored" in table.note[0]


@pytest.mark.parametrize("fixed", ["forwarding", "discount", "funding"])
def test_theta_refuses_any_curve_with_a_fixed_date(fixed):
    curves = {name: flat_curve() for name in ("forwarding", "discount", "funding")}
    curves[fixed] = sloped_curve()
    leg = cms_leg(euribor_swap("10Y", curves["forwarding"], curves["discount"]))
    swap = ql_cms.CmsSwap(leg, ql.IborLeg([1e6], schedule(), ql.Euribor1Y(curves["funding"])))
    named = (
        "forwarding curve of Euribor1Y" if fixed == "funding" else f"{fixed} curve of EuriborSwap"
    )
    with pytest.raises(ql_cms.CmsError, match=named):
        ql_cms.Book([swap], like_quantlibs(), flat_curve()).theta()
    assert ql.Settings.instance().evaluationDate == TODAY
    assert not leg[0].hasOccurred() and not euribor_swap().hasHistoricalFixing(TODAY)


def test_theta_takes_a_floating_curve_whose_own_calendar_is_closed_tomorrow():
    closed = ql.BespokeCalendar("closed on Monday")
    for day in (1, 2, 3):
        closed.addHoliday(TODAY + day)
    curve = ql.YieldTermStructureHandle(ql.FlatForward(1, closed, 0.03, ql.Actual365Fixed()))
    book = ql_cms.Book([cms_leg(euribor_swap("10Y", curve))], like_quantlibs(), flat_curve())
    theta, before = book.theta().total[0], book.npvs()[0]
    ql.Settings.instance().evaluationDate = TODAY + 3
    assert theta == pytest.approx(book.npvs()[0] - before, abs=1e-8)


def matrix(*tenors):
    periods = [[ql.Period(label) for label in axis] for axis in (("1Y", "20Y"), tenors)]
    vols = [[handle(0.008)] * len(tenors)] * 2
    grid = ql.SwaptionVolatilityMatrix(
        ql.TARGET(), ql.Following, *periods, vols, THIRTY, False, ql.Normal
    )
    return ql.SwaptionVolatilityStructureHandle(grid)


def cube(atm):
    periods = [[ql.Period(label) for label in axis] for axis in (("1Y", "20Y"), ("5Y", "10Y"))]
    smiles, indexes = [[handle(0.0)] * 3] * 4, (euribor_swap("10Y"), euribor_swap("1Y"))
    grid = ql.InterpolatedSwaptionVolatilityCube(
        atm, *periods, [-0.01, 0.0, 0.01], smiles, *indexes, False
    )
    return ql.SwaptionVolatilityStructureHandle(grid)


@pytest.mark.parametrize("shown_as", [lambda atm: atm, hidden_behind_spread, cube])
def test_vols_read_below_the_first_tenor_get_a_note(shown_as):
    def notes(atm, tenor, *mapping):
        pricer = ql_cms.ReplicationPricer(shown_as(atm), *mapping)
        return " ".join(pricer.explain(cms_leg(euribor_swap(tenor), schedule(length="3Y"))).notes)

    short, whole, implied = matrix("5Y", "10Y"), matrix("1Y", "10Y"), ql_cms.ImpliedLinearMapping()
    assert "cube is extrapolated" in notes(short, "2Y")
    assert "below the cube's shortest tenor" in notes(short, "10Y", implied)
    assert "extrapolated" not in notes(short, "5Y") + notes(whole, "10Y", implied)
