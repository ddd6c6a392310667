import numpy as np
import pytest
import QuantLib as ql
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import norm

import ql_cms
from tests.desk import (
    BP,
    annuity_measure,
    coupon,
    digital,
    euribor_swap,
    flat_curve,
    flat_vol,
    handle,
    native_rates,
    native_tsr,
    schedule,
    sloped_curve,
    smile_cube,
)


def spread_index(first=1.0, second=-1.0):
    curve = sloped_curve(0.005, 0.03)
    return ql.SwapSpreadIndex(
        "Spread", euribor_swap("10Y", curve), euribor_swap("2Y", curve), first, second
    )


def smiling(index):
    return ql_cms.ReplicationPricer(smile_cube(index.swapIndex1()), ql_cms.SwapYieldMapping())


def calls(pricer, index, strikes, years=5):
    plain, *capped = pricer.rates(
        [coupon(index, years), *(coupon(index, years, cap=k) for k in strikes)]
    )
    return plain - np.array(capped)


def unequal_shifts():
    periods = [ql.Period("2Y"), ql.Period("10Y")]
    vols, shifts = ql.Matrix([[0.25, 0.18]] * 2), ql.Matrix([[0.01, 0.03]] * 2)
    terms = (
        ql.TARGET(),
        ql.Following,
        [periods[0], ql.Period("20Y")],
        periods,
        vols,
        ql.Actual365Fixed(),
        True,
    )
    return ql.SwaptionVolatilityStructureHandle(
        ql.SwaptionVolatilityMatrix(*terms, ql.ShiftedLognormal, shifts)
    )


def test_with_no_option_it_is_the_difference_of_two_cms_rates():
    index = spread_index(1.5, -0.7)
    cms = smiling(index)
    long, short = (cms.rates(coupon(part))[0] for part in (index.swapIndex1(), index.swapIndex2()))
    found = ql_cms.CopulaSpreadPricer(cms, 0.3).rates(coupon(index, gearing=2.0, spread=0.01))[0]
    assert found == pytest.approx(2 * (1.5 * long - 0.7 * short) + 0.01, abs=1e-10)


@pytest.mark.parametrize("weights", [(1.0, -1.0), (0.4, 0.6), (-2.0, 0.5)])
@pytest.mark.parametrize("correlation", [-0.6, 0.85])
def test_options_match_a_simulation_of_the_same_copula(weights, correlation):
    index = spread_index(*weights)
    cms, rng = smiling(index), np.random.default_rng(7)
    scores = rng.multivariate_normal([0, 0], [[1, correlation], [correlation, 1]], 1_000_000).T
    spread, grid = 0.0, np.linspace(-0.12, 0.22, 1701)
    for weight, part, score in zip(
        weights, (index.swapIndex1(), index.swapIndex2()), scores, strict=True
    ):
        # Each marginal comes from that rate's own caplets.
        below = 1 + np.diff(calls(cms, part, grid)) / np.diff(grid)
        spread += weight * np.interp(norm.cdf(score), np.maximum.accumulate(below), grid[1:] - 1e-4)
    strikes = spread.mean() + spread.std() * np.array([-1.0, 0.0, 2.0])
    pricer = ql_cms.CopulaSpreadPricer(cms, correlation)
    for strike, found in zip(strikes, calls(pricer, index, strikes), strict=True):
        payoffs = np.maximum(spread - strike, 0.0)
        assert abs(found - payoffs.mean()) < 3 * payoffs.std() / 1000


def test_matches_quantlib_on_flat_normal_vols():
    index, volatility = spread_index(), flat_vol()
    terms = {"gearings": [2.0], "caps": [0.02], "floors": [0.0]}
    leg = ql.CmsSpreadLeg([1.0], schedule(length="3Y", step="6M"), index, ql.Actual360(), **terms)
    theirs = native_rates(leg, ql.LognormalCmsSpreadPricer(native_tsr(volatility), handle(0.7)))
    ours = ql_cms.CopulaSpreadPricer(ql_cms.ReplicationPricer(volatility), 0.7).rates(leg)
    assert np.abs(ours - theirs).max() < 0.2 * BP


@pytest.mark.parametrize("correlation", [-1.0, 0.0, 0.999, 1.0])
def test_gaussian_marginals_give_bacheliers_price_at_any_correlation(correlation):
    index = spread_index(1.0, -0.8)
    cms = coupon(index, 5)
    expiry = flat_vol().timeFromReference(cms.fixingDate())
    stdev = 0.008 * np.sqrt(expiry * (1 + 0.64 - 1.6 * correlation))
    pricer, strikes = (
        ql_cms.CopulaSpreadPricer(annuity_measure(flat_vol()), correlation),
        [0.0, 0.007, 0.02],
    )
    exact = [ql.bachelierBlackFormula(ql.Option.Call, k, cms.indexFixing(), stdev) for k in strikes]
    assert calls(pricer, index, strikes) == pytest.approx(exact, abs=1e-9)
    book = ql_cms.Book([ql_cms.DigitalCap([cms], 0.007, 1.0)], pricer, flat_curve())
    assert book.coupons().rate[0] == pytest.approx(
        norm(cms.indexFixing(), stdev).sf(0.007), abs=1e-6
    )


@pytest.mark.parametrize("correlation", [-1.0, 0.6, 1.0])
def test_continuous_through_a_zero_strike_with_unequal_shifts(correlation):
    pricer = ql_cms.CopulaSpreadPricer(ql_cms.ReplicationPricer(unequal_shifts()), correlation)
    slopes = np.diff(calls(pricer, spread_index(), [-2e-6, -1e-6, 0.0, 1e-6, 2e-6])) / 1e-6
    assert -1.0 < slopes[0] < 0.0
    assert slopes == pytest.approx([slopes[0]] * 4, abs=2e-3)


@given(
    correlation=st.floats(-1, 1) | st.sampled_from([-1.0, 0.99, 0.9999, 1.0]),
    strikes=st.tuples(st.floats(-0.01, 0.07), st.floats(-0.01, 0.07)),
    years=st.floats(0.2, 15),
    lognormal=st.booleans(),
)
def test_parity_and_the_triangle_bounds(correlation, strikes, years, lognormal):
    index, (high, low) = spread_index(), strikes
    cms = ql_cms.ReplicationPricer(unequal_shifts()) if lognormal else smiling(index)
    pricer, strike = ql_cms.CopulaSpreadPricer(cms, correlation), high - low
    plain, capped, floored = pricer.rates(
        [coupon(index, years, **t) for t in ({}, {"cap": strike}, {"floor": strike})]
    )
    assert capped + floored == pytest.approx(plain + strike, abs=1e-10)
    long_call = calls(cms, index.swapIndex1(), [high], years)[0]
    short_call = calls(cms, index.swapIndex2(), [low], years)[0]
    short_put = short_call - cms.rates(coupon(index.swapIndex2(), years))[0] + low
    assert long_call - short_call - 1e-7 <= plain - capped <= long_call + short_put + 1e-7
    assert pricer.triangle_bounds([coupon(index, years)], strike).holds.all()


def test_the_bounds_are_attained_at_the_extreme_correlations():
    index = spread_index(1.0, -0.5)
    for correlation, bound in ((1.0, "lower"), (-1.0, "upper")):
        table = ql_cms.CopulaSpreadPricer(smiling(index), correlation).triangle_bounds(
            [coupon(index)], 0.02
        )
        assert table.call == pytest.approx(table[bound], abs=0.05 * BP)
        assert table.upper[0] - table.lower[0] > 50 * BP


def test_correlation_by_expiry_strike_and_pair_and_back_from_a_price():
    index = spread_index()
    cms, capped = smiling(index), coupon(index, 5, cap=0.01)
    expiry = flat_vol().timeFromReference(capped.fixingDate())
    smile = {(expiry - 1, -0.01): 0.68, (expiry - 1, 0.0): 0.7, (expiry + 1, -0.01): 0.82}
    marks = {("2Y", "10Y"): ql_cms.SpreadCorrelation(smile)}
    rate = ql_cms.CopulaSpreadPricer(cms, marks).rates(capped)[0]
    pricer = ql_cms.CopulaSpreadPricer(cms, 0.0)
    assert pricer.implied_correlation(capped, rate) == pytest.approx(0.75, abs=1e-5)
    with pytest.raises(ql_cms.CmsError, match="no correlation gives"):
        pricer.implied_correlation(capped, 0.011)
    with pytest.raises(ql_cms.CmsError, match="no correlation is given for 10Y with 2Y"):
        ql_cms.CopulaSpreadPricer(cms, {("30Y", "2Y"): 0.5}).rates(capped)
    with pytest.raises(ql_cms.CmsError, match="not of a spread"):
        pricer.expectation(capped, *digital(0.0))


def test_past_fixings_come_from_the_two_swap_rates():
    index = spread_index()
    past = coupon(index, -0.25, gearing=4.0, floor=0.0, cap=0.05)
    pricer = ql_cms.CopulaSpreadPricer(smiling(index), 0.8)
    with pytest.raises(ql_cms.CmsError, match="Missing"):
        pricer.rates(past)
    index.swapIndex1().addFixing(past.fixingDate(), 0.031)
    index.swapIndex2().addFixing(past.fixingDate(), 0.025)
    assert pricer.rates(past)[0] == pytest.approx(0.024, abs=1e-15)


def test_a_simulated_marginal_keeps_its_option_prices_in_the_copula():
    index, strikes = spread_index(1.0, -1e-9), [0.01, 0.03, 0.06]
    referee = ql_cms.MonteCarloPricer([0.011], [0.03])
    found = calls(ql_cms.CopulaSpreadPricer(referee, 0.5), index, strikes)
    assert found == pytest.approx(calls(referee, index.swapIndex1(), strikes), abs=0.05 * BP)
