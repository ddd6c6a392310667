import numpy as np
import pytest
import QuantLib as ql
from scipy.stats import norm

import ql_cms
from tests.desk import (
    BP,
    THIRTY,
    TODAY,
    annuity_measure,
    cms_leg,
    coupon,
    euribor_swap,
    flat_curve,
    flat_vol,
    native_tsr,
    paper_coupon,
    paper_curve,
    paper_index,
    schedule,
    sloped_curve,
    sofr_swap,
    stock_swap,
)


def npvs(products, pricer):
    return ql_cms.Book(products, pricer, flat_curve()).npvs()


def native_npv(leg):
    ql.setCouponPricer(leg, native_tsr(flat_vol()))
    return stock_swap(leg, flat_curve()).NPV()


def spread_index():
    return ql.SwapSpreadIndex("Spread", *(euribor_swap(t, sloped_curve()) for t in ("10Y", "2Y")))


@pytest.mark.parametrize("terms", [{}, {"gearings": [-2.0], "spreads": [0.1]}])
def test_caps_and_floors_are_what_quantlibs_collars_give_up(terms):
    leg = cms_leg(euribor_swap(), **terms)
    plain, capped, floored = (
        native_npv(cms_leg(euribor_swap(), **terms, **limit))
        for limit in ({}, {"caps": [0.035]}, {"floors": [0.035]})
    )
    found = npvs(
        [ql_cms.Cap(leg, 0.035), ql_cms.Floor(leg, 0.035)], ql_cms.ReplicationPricer(flat_vol())
    )
    assert found == pytest.approx([plain - capped, floored - plain], abs=1e-3)


@pytest.mark.parametrize("build", [ql.CmsLeg, ql.CmsZeroLeg])
def test_a_digital_is_the_limit_of_quantlibs_call_spreads(build):
    terms, strike = ([1e6], schedule(), euribor_swap("10Y", sloped_curve()), ql.Actual360()), 0.047
    leg = build(*terms)
    options = [ql_cms.DigitalCap(leg, strike, 0.02), ql_cms.DigitalFloor(leg, strike, 0.02)]
    above, below = npvs(options, ql_cms.ReplicationPricer(flat_vol()))
    low, high = (native_npv(build(*terms, caps=[strike + gap])) for gap in (-1e-5, 1e-5))
    assert above == pytest.approx(0.02 * (high - low) / 2e-5, rel=1e-4)
    assert above + below == pytest.approx(
        ql.CashFlows.bps(leg, flat_curve(), False) * 200, rel=1e-9
    )


def test_a_spread_digital_is_the_share_of_simulated_spreads_that_pay():
    index, correlation, strike = spread_index(), 0.8, 0.004
    volatility = flat_vol(0.25, ql.ShiftedLognormal)
    cms = coupon(index, 8)
    stdev = 0.25 * volatility.timeFromReference(cms.fixingDate()) ** 0.5
    matrix = [[1.0, correlation], [correlation, 1.0]]
    scores = np.random.default_rng(3).multivariate_normal([0, 0], matrix, 2_000_000).T
    long, short = (
        part.fixing(cms.fixingDate()) * np.exp(stdev * score - stdev**2 / 2)
        for part, score in zip((index.swapIndex1(), index.swapIndex2()), scores, strict=True)
    )
    pricer = ql_cms.CopulaSpreadPricer(annuity_measure(volatility), correlation)
    book = ql_cms.Book([ql_cms.DigitalCap([cms], strike, 1.0)], pricer, flat_curve())
    assert book.coupons().rate[0] == pytest.approx((long - short > strike).mean(), abs=1e-3)


@pytest.mark.parametrize("gearing, spread", [(1.0, 0.005), (0.7, 0.001), (-3.0, 0.11)])
def test_a_fixing_on_the_barrier_pays(gearing, spread):
    index = euribor_swap()
    past = [coupon(index, -0.5, gearing=gearing, spread=spread)]
    index.addFixing(past[0].fixingDate(), 0.03)
    strike = round(gearing * 0.03 + spread, 6)
    options = [build(past, strike, 0.01) for build in (ql_cms.DigitalCap, ql_cms.DigitalFloor)]
    options.append(ql_cms.DigitalCap(past, strike + 1e-7, 0.01))
    book = ql_cms.Book(options, ql_cms.HaganPricer(flat_vol()), flat_curve())
    assert book.coupons().rate.tolist() == [0.01, 0.01, 0.0]


def test_a_range_accrual_with_no_barriers_is_its_fixed_coupon():
    dates = schedule(length="3Y", step="6M")
    fixed = stock_swap(ql.FixedRateLeg(dates, ql.Actual360(), [1e6], [0.05]), flat_curve()).NPV()
    cms, spread = (
        cms_leg(euribor_swap(), dates),
        ql.CmsSpreadLeg([1e6], dates, spread_index(), ql.Actual360()),
    )
    pricer = ql_cms.CopulaSpreadPricer(ql_cms.ReplicationPricer(flat_vol()), 0.8)
    accruals = [ql_cms.RangeAccrual(cms, 0.05), ql_cms.RangeAccrual(cms, 0.05, -0.5, 0.5)]
    accruals.append(ql_cms.RangeAccrual(spread, 0.05, -0.5, observation="1M"))
    assert npvs(accruals, pricer) == pytest.approx([fixed] * 3, rel=1e-9)


@pytest.mark.parametrize("observation, every", [("1D", 1), ("5D", 5)])
def test_a_range_accrual_part_way_through_a_period(observation, every):
    index, dates = euribor_swap(), schedule(ql.Date(15, 2, 2024), "3M", "3M")
    days = ql.TARGET().businessDayList(dates[0], dates[1] - 1)[::every]
    past = [day for day in days if day <= TODAY]
    accrual = ql_cms.RangeAccrual(cms_leg(index, dates), 0.05, 0.029, 0.033, observation)
    book = ql_cms.Book({"note": accrual}, annuity_measure(flat_vol()), flat_curve())
    with pytest.raises(ql_cms.CmsError, match=r"trade note: .* fixing on 2024-02-15.*Missing"):
        book.npvs()
    fixings = np.linspace(0.025, 0.035, len(past))
    index.addFixings(past, fixings.tolist())
    laws = [
        norm(index.fixing(day), 0.008 * ((day - TODAY) / 365) ** 0.5) for day in days[len(past) :]
    ]
    inside = ((fixings >= 0.029) & (fixings <= 0.033)).sum() + sum(
        law.cdf(0.033) - law.cdf(0.029) for law in laws
    )
    assert book.coupons().rate == pytest.approx([0.05 * inside / len(days)], abs=1e-9)


@pytest.mark.parametrize("observation, count", [("3M", 1), ("1M", 3), ("1W", 13)])
def test_month_ends_add_no_observation(observation, count):
    leg = cms_leg(euribor_swap(), schedule(ql.Date(31, 5, 2024), "1Y", "3M"))
    accrual = ql_cms.RangeAccrual(leg, 0.05, 0.02, 0.04, observation)
    assert [len(each.payoffs) for each in accrual.coupons] == [count] * 4


def test_a_duration_adjusted_coupon_is_the_exact_expectation():
    cms = paper_coupon(paper_index(10, paper_curve(0.05)), 10, 1, cap=0.45)
    pricer = ql_cms.ReplicationPricer(flat_vol(0.01, day_counter=THIRTY), ql_cms.SwapYieldMapping())
    years, law = np.arange(1, 11), norm(0.05, 0.01 * 10**0.5)

    def weight(rate):
        return 1 / (1 + rate) / ((1 + rate) ** -years).sum()

    def paid(rate):
        return min(rate * ((1 + rate) ** -years[:8]).sum(), 0.45)

    bounds = {"lb": -0.2, "ub": 0.3, "points": [0.55**-0.125 - 1]}
    exact = law.expect(lambda rate: weight(rate) * paid(rate), **bounds) / law.expect(
        weight, **bounds
    )
    legs = [ql_cms.DurationAdjustedLeg([cms], duration) for duration in (8, 0)]
    found = ql_cms.Book(legs, pricer, flat_curve()).coupons().rate
    assert found == pytest.approx([exact, pricer.rates(cms)[0]], abs=1e-8)


def test_a_payoff_leg_takes_the_legs_gearing_and_spread():
    leg = cms_leg(euribor_swap(), gearings=[2.0], spreads=[0.001])
    product = ql_cms.PayoffLeg(leg, lambda rates: np.minimum(rates, 0.03), [0.03])
    expected = native_npv(cms_leg(euribor_swap(), gearings=[2.0], spreads=[0.001], caps=[0.061]))
    assert npvs([product], ql_cms.ReplicationPricer(flat_vol()))[0] == pytest.approx(
        expected, abs=1e-3
    )


@pytest.mark.parametrize("option, side", [("payer", ql.Swap.Payer), ("receiver", ql.Swap.Receiver)])
def test_the_physical_price_beside_a_cash_swaption_is_quantlibs(option, side):
    curve, expiry = sloped_curve(0.01, 0.03), ql.Date(15, 3, 2029)
    index = euribor_swap("10Y", sloped_curve(), curve)
    terms = {"effectiveDate": index.valueDate(expiry), "nominal": 1e6, "swapType": side}
    swaption = ql.Swaption(
        ql.MakeVanillaSwap(index.tenor(), index.iborIndex(), 0.04, **terms),
        ql.EuropeanExercise(expiry),
    )
    swaption.setPricingEngine(ql.BachelierSwaptionEngine(curve, flat_vol()))
    cash = ql_cms.CashSettledSwaption(index, expiry, 0.04, 1e6, option)
    table = ql_cms.Book([cash], ql_cms.ReplicationPricer(flat_vol()), curve).summary()
    assert table.physical[0] == pytest.approx(swaption.NPV(), rel=1e-8)
    assert table.npv[0] == pytest.approx(swaption.NPV(), rel=0.05)


@pytest.mark.parametrize("option, side", [("payer", ql.Option.Call), ("receiver", ql.Option.Put)])
def test_a_cash_swaptions_convexity_is_its_gap_to_the_market_formula(option, side):
    curve, expiry = flat_curve(), ql.Date(15, 3, 2034)
    index = euribor_swap("20Y", curve)
    forward, stdev = index.fixing(expiry), 0.008 * flat_vol().timeFromReference(expiry) ** 0.5
    annuity = 1e6 * curve.discount(index.valueDate(expiry)) * (1 - (1 + forward) ** -20) / forward
    cash = ql_cms.CashSettledSwaption(index, expiry, 0.035, 1e6, option)
    pricer = ql_cms.ReplicationPricer(flat_vol(), ql_cms.SwapYieldMapping())
    table = ql_cms.Book([cash], pricer, curve).summary()
    formula = annuity * ql.bachelierBlackFormula(side, 0.035, forward, stdev)
    assert table.npv[0] - table.convexity[0] == pytest.approx(formula, rel=1e-7)
    assert abs(table.convexity[0]) < 0.03 * table.npv[0]


def test_a_duration_adjusted_coupons_convexity_is_its_gap_to_the_payoff_at_the_forward():
    curve = paper_curve(0.05)
    cms = paper_coupon(paper_index(10, curve), 10, 1)
    leg, pricer = ql_cms.DurationAdjustedLeg([cms], 8), ql_cms.ReplicationPricer(flat_vol())
    table = ql_cms.Book([leg], pricer, curve).summary()
    at_forward = (1 - 1.05**-8) * cms.accrualPeriod() * 1.05**-11
    assert table.npv[0] - table.convexity[0] == pytest.approx(at_forward, rel=1e-9)


def test_a_cash_swaption_on_a_short_swap_and_on_a_stub():
    expiry = ql.Date(15, 3, 2029)
    cash = ql_cms.CashSettledSwaption(sofr_swap("6M"), expiry, 0.03, 1e6)
    table = ql_cms.Book([cash], ql_cms.ReplicationPricer(flat_vol()), flat_curve()).summary()
    assert table.npv == pytest.approx(table.physical, rel=0.03)
    with pytest.raises(ql_cms.CmsError, match="stub"):
        ql_cms.CashSettledSwaption(sofr_swap("18M"), expiry, 0.03)


def test_a_cmt_rate_is_the_par_yield_of_a_bond():
    curve, calendar = sloped_curve(), ql.UnitedStates(ql.UnitedStates.GovernmentBond)
    cms = coupon(ql_cms.cmt_index("10Y", curve, calendar), 4)
    forward = ql_cms.HaganPricer(flat_vol()).explain(cms).forward[0]
    start = cms.accrualStartDate()
    dates = ql.MakeSchedule(
        start, start + ql.Period("10Y"), ql.Period("6M"), calendar=calendar, convention=ql.Following
    )
    bond = ql.FixedRateBond(0, 100.0, dates, [forward], THIRTY)
    assert ql.BondFunctions.cleanPrice(bond, curve.currentLink(), start) == pytest.approx(
        100.0, abs=1e-9
    )


def test_a_snapshot_is_frozen_at_todays_value():
    rate = ql.SimpleQuote(0.03)
    accrual = ql_cms.RangeAccrual(
        cms_leg(euribor_swap("10Y", flat_curve(rate))), 0.05, 0.02, 0.04, "3M"
    )
    pricer = ql_cms.ReplicationPricer(flat_vol())
    frozen, before = ql_cms.snapshot_leg(accrual, pricer, flat_curve()), npvs([accrual], pricer)[0]
    rate.setValue(0.04)
    assert stock_swap(frozen, flat_curve()).NPV() == pytest.approx(before, abs=1e-6)
    assert npvs([accrual], pricer)[0] < 0.9 * before


def test_a_term_that_would_be_ignored_is_refused():
    with pytest.raises(ql_cms.CmsError, match="would ignore its cap or floor"):
        ql_cms.DigitalCap(cms_leg(euribor_swap(), caps=[0.05]), 0.03, 0.01)
    with pytest.raises(ql_cms.CmsError, match="floating coupons and nothing else"):
        ql_cms.Cap([*cms_leg(euribor_swap()), ql.Redemption(1.0, TODAY + 999)], 0.03)
    with pytest.raises(ql_cms.CmsError, match="given an array of rates"):
        npvs(
            [ql_cms.PayoffLeg(cms_leg(euribor_swap()), lambda r: max(r, BP))],
            annuity_measure(flat_vol()),
        )
