import numpy as np
import pytest
import QuantLib as ql
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import norm

import ql_cms
from tests.desk import (
    BOOKS,
    BP,
    annuity_measure,
    call,
    cms_leg,
    coupon,
    digital,
    euribor_swap,
    flat_curve,
    flat_vol,
    hidden_behind_spread,
    native_rates,
    native_tsr,
    schedule,
    sloped_curve,
    smile_cube,
    sofr_swap,
)


def every_kind_of_coupon(index):
    dates = schedule(ql.Date(30, 4, 2024), "12Y", "1Y", index.fixingCalendar())
    days = ql.Actual360()
    bond = ql.CmsRateBond(
        2, 100.0, dates, index, days, ql.Following, 2, [0.9], [0.001], [0.05], [0.0]
    )
    legs = [
        cms_leg(index, dates),
        cms_leg(index, dates, range(12, 0, -1), gearings=[1.5], spreads=[-0.002]),
        cms_leg(index, dates, caps=[0.035]),
        cms_leg(index, dates, floors=[0.0]),
        cms_leg(index, dates, caps=[0.06, 0.03], floors=[-0.005, 0.025]),
        cms_leg(index, dates, gearings=[-1.5], spreads=[0.08], caps=[0.05], floors=[0.0]),
        cms_leg(index, dates, isInArrears=True, floors=[0.04]),
        ql.CmsZeroLeg([1.0], dates, index, days, caps=[0.05]),
        bond.cashflows(),
        [coupon(index, 5, delay) for delay in ("0D", "17D", "7Y", "15Y")],
    ]
    return [flow for leg in legs for flow in leg]


def worst_gap(flows, volatility, lower, upper, reversion=0.02):
    mapping, wings = ql_cms.LinearTsrMapping(reversion), ql_cms.TruncatedWings(lower, upper)
    ours = ql_cms.ReplicationPricer(volatility, mapping, wings).explain(flows).rate
    return np.abs(ours - native_rates(flows, native_tsr(volatility, reversion, lower, upper))).max()


def atm_matrix():
    periods = [ql.Period(p) for p in ("1Y", "10Y", "30Y")]
    vols = ql.Matrix([[0.009, 0.008, 0.007], [0.008, 0.007, 0.006], [0.006, 0.005, 0.004]])
    terms = (
        ql.TARGET(),
        ql.Following,
        periods,
        periods,
        vols,
        ql.Actual365Fixed(),
        True,
        ql.Normal,
    )
    return ql.SwaptionVolatilityStructureHandle(ql.SwaptionVolatilityMatrix(*terms))


FLAT_SMILES = {
    "normal": (flat_vol, -0.3, 0.4),
    "normal, narrow bounds": (flat_vol, -0.02, 0.08),
    "matrix": (atm_matrix, -0.3, 0.4),
    "lognormal": (lambda: flat_vol(0.25, ql.ShiftedLognormal), 0.0, 1.0),
    "shifted": (lambda: flat_vol(0.15, ql.ShiftedLognormal, 0.02), 0.001, 0.2),
}
INDEXES = {
    "one curve": lambda: euribor_swap("10Y", sloped_curve()),
    "two curves": lambda: euribor_swap("10Y", sloped_curve(), sloped_curve(0.015, 0.031)),
    "sofr": lambda: sofr_swap("10Y", sloped_curve()),
}


@pytest.mark.parametrize("index", INDEXES)
@pytest.mark.parametrize("smile", FLAT_SMILES)
def test_matches_linear_tsr_on_flat_smiles(smile, index):
    volatility, *bounds = FLAT_SMILES[smile]
    assert worst_gap(every_kind_of_coupon(INDEXES[index]()), volatility(), *bounds) < 0.001 * BP


@pytest.mark.parametrize("rate", [0.0, -0.006])
@pytest.mark.parametrize("reversion", [0.0, -0.03, 0.3])
def test_matches_linear_tsr_at_zero_and_negative_forwards(rate, reversion):
    flows = every_kind_of_coupon(euribor_swap("10Y", flat_curve(rate)))
    assert worst_gap(flows, flat_vol(), -0.3, 0.3, reversion) < 0.001 * BP


@pytest.mark.parametrize("smile", ["interpolated", "sabr"])
@pytest.mark.parametrize("name", BOOKS)
def test_matches_linear_tsr_on_real_cubes(shared, name, smile):
    market = ql_cms.load_market(shared / "markets" / name, smile)
    flows = [f for t in ("2Y", "10Y", "30Y") for f in every_kind_of_coupon(market.swap_index(t))]
    assert worst_gap(flows, market.volatility, -0.05, 0.15) < 0.02 * BP


def test_a_stock_cube_gives_what_ours_does(shared):
    market = ql_cms.load_market(shared / "markets" / "eur_estr_2024_03_15")
    leg = cms_leg(market.swap_index("10Y"), caps=[0.04], floors=[0.01])
    for mapping in (ql_cms.LinearTsrMapping(), ql_cms.ImpliedNonlinearMapping()):
        ours, stock = (
            ql_cms.ReplicationPricer(volatility, mapping).rates(leg)
            for volatility in (market.volatility, hidden_behind_spread(market.volatility))
        )
        assert stock == pytest.approx(ours, abs=1e-11)


TILT = ql_cms.NelsonSiegelTilt(-0.01, 0.002, 0.15)
NORMALISED = [
    ql_cms.LinearTsrMapping(0.03),
    ql_cms.SwapYieldMapping(),
    ql_cms.ExactYieldMapping(),
    ql_cms.NonParallelShiftMapping(0.05),
    ql_cms.TiltMapping(TILT),
    ql_cms.ImpliedLinearMapping(0.9),
    ql_cms.ImpliedNonlinearMapping(0.9, 0.8),
]


@pytest.mark.parametrize("wings", [ql_cms.MatchedWings(), ql_cms.TruncatedWings(-0.1, 0.2)])
@pytest.mark.parametrize("mapping", NORMALISED, ids=lambda mapping: type(mapping).__name__)
@given(strike=st.floats(-0.03, 0.1), years=st.floats(0.1, 15), rate=st.floats(-0.01, 0.06))
def test_cap_less_floor_is_the_swaplet(mapping, wings, strike, years, rate):
    index = euribor_swap("10Y", flat_curve(rate))
    pricer = ql_cms.ReplicationPricer(smile_cube(index), mapping, wings)
    legs = [coupon(index, years, **limit) for limit in ({}, {"cap": strike}, {"floor": strike})]
    plain, capped, floored = pricer.rates(legs)
    assert (plain - capped) - (floored - plain) == pytest.approx(plain - strike, abs=1e-10)
    cap = pricer.expectation(legs[0], *call(strike))
    floor = pricer.expectation(legs[0], lambda rates: np.maximum(strike - rates, 0.0), [strike])
    assert cap - floor == pytest.approx(plain - strike, abs=1e-10)
    assert cap == pytest.approx(plain - capped, abs=1e-8)


@given(strikes=st.lists(st.floats(-0.05, 0.12), min_size=3, max_size=3, unique=True))
def test_caplets_fall_and_are_convex_in_the_strike(strikes):
    index = euribor_swap()
    pricer = ql_cms.ReplicationPricer(smile_cube(index), ql_cms.SwapYieldMapping())
    low, middle, high = strikes = sorted(strikes)
    plain, *capped = pricer.rates([coupon(index), *(coupon(index, cap=k) for k in strikes)])
    first, second, third = plain - np.array(capped)
    assert first + 1e-12 >= second >= third - 1e-12
    assert third >= 0.0
    assert second * (high - low) <= first * (high - middle) + third * (middle - low) + 1e-12


@pytest.mark.parametrize("wings", [ql_cms.MatchedWings(), ql_cms.TruncatedWings(-0.3, 0.4)])
def test_any_payoff_with_kinks_and_jumps(wings):
    cms = coupon(euribor_swap(), 8)
    forward = cms.indexFixing()
    stdev = 0.008 * ((cms.fixingDate() - ql.Settings.instance().evaluationDate) / 365) ** 0.5
    law, pricer = norm(forward, stdev), annuity_measure(flat_vol(), wings=wings)

    def payoff(rates):
        return np.where((rates > 0.012) & (rates < 0.047), np.exp(10 * rates), np.abs(rates - 0.06))

    pieces = [(-1, 0.012), (0.012, 0.047), (0.047, 0.06), (0.06, 1)]
    exact = sum(law.expect(payoff, lb=low, ub=high) for low, high in pieces)
    assert pricer.expectation(cms, payoff, [0.06, 0.012, 0.047]) == pytest.approx(exact, abs=1e-7)
    assert pricer.expectation(cms, *digital(0.05)) == pytest.approx(law.sf(0.05), abs=1e-8)


def test_a_payoff_that_is_not_finite_is_refused():
    with pytest.raises(ql_cms.CmsError, match=r"coupon fixing on .* not finite"):
        ql_cms.ReplicationPricer(flat_vol()).expectation(coupon(euribor_swap()), np.log)


def test_a_linear_mapping_gone_negative_is_warned_of():
    with pytest.warns(ql_cms.CmsWarning, match="mapping is negative"):
        ql_cms.ReplicationPricer(flat_vol(0.01)).rates(coupon(euribor_swap("2Y"), 20, "30Y"))


def test_zero_vol_pays_the_collared_forward():
    leg = [coupon(euribor_swap(), cap=0.02), coupon(euribor_swap(), floor=0.02)]
    for volatility in (flat_vol(0.0), flat_vol(0.0, ql.ShiftedLognormal)):
        rates = ql_cms.ReplicationPricer(volatility).rates(leg)
        assert rates == pytest.approx([0.02, leg[1].indexFixing()], abs=1e-12)
