import re

import numpy as np
import pytest
import QuantLib as ql
from scipy.special import ndtri
from scipy.stats import norm

import ql_cms
from tests.desk import (
    BOOKS,
    BP,
    annuity_measure,
    coupon,
    euribor_swap,
    flat_curve,
    flat_vol,
    handle,
    market_coupon,
)

MILD = {-0.005: 0.84, 0.0: 0.86, 0.005: 0.85}


def slope_coupon(years):
    return coupon(ql.SwapSpreadIndex("Slope", euribor_swap("10Y"), euribor_swap("2Y")), years)


def skewed(marks):
    return ql_cms.CopulaSpreadPricer(annuity_measure(flat_vol()), ql_cms.SpreadCorrelation(marks))


def table_of(build, cms, strikes, pricer, *terms):
    return ql_cms.Book([build([cms], k, *terms) for k in strikes], pricer, flat_curve()).coupons()


def bachelier(cms, strike, correlation):
    years = flat_vol().timeFromReference(cms.fixingDate())
    stdev = 0.008 * (2 * (1 - correlation) * years) ** 0.5
    return ql.bachelierBlackFormula(ql.Option.Call, strike, cms.indexFixing(), stdev)


@pytest.mark.parametrize("years", [0.25, 3, 10])
def test_marks_reprice_on_a_smooth_positive_density(years):
    cms, pricer = slope_coupon(years), skewed({("5Y", k): mark for k, mark in MILD.items()})
    table = table_of(ql_cms.Cap, cms, MILD, pricer)
    assert table.rate == pytest.approx([bachelier(cms, *m) for m in MILD.items()], abs=0.005 * BP)
    assert not table.notes
    strikes = 0.0044 * years**0.5 * np.linspace(-3, 3, 301)
    density = -np.diff(table_of(ql_cms.DigitalCap, cms, strikes, pricer, 1.0).rate)
    assert density.min() > 0.0
    assert np.abs(np.diff(density, 2)).max() < 0.02 * density.max()


def test_equal_marks_give_the_plain_copula_at_every_strike():
    cms, strikes = slope_coupon(10), np.linspace(-0.06, 0.06, 25)
    found = table_of(ql_cms.Cap, cms, strikes, skewed({(5, k): 0.8 for k in MILD})).rate
    assert found == pytest.approx([bachelier(cms, k, 0.8) for k in strikes], abs=0.002 * BP)


def test_beyond_the_marks_the_correlation_stays_near_the_last():
    cms, pricer = slope_coupon(10), skewed({(5, -0.005): 0.86, (5, 0.005): 0.82})
    for strike, mark in ((0.025, 0.82), (-0.025, 0.86)):
        price = table_of(ql_cms.Cap, cms, [strike], pricer).rate[0]
        assert bachelier(cms, strike, mark + 0.005) < price < bachelier(cms, strike, mark - 0.005)


def test_marks_with_arbitrage_are_moved_by_what_the_note_says():
    marks = {-0.0025: 0.86, 0.0: 0.8, 0.0025: 0.86}
    cms, pricer = slope_coupon(10), skewed({(5, k): mark for k, mark in marks.items()})
    table = table_of(ql_cms.Cap, cms, marks, pricer)
    assert np.diff(table.rate, 2) > 0.0
    pattern = r"premium by (\S+) bp at a strike of \+0 bp, or its correlation by (\S+)"
    premium, correlation = map(float, re.search(pattern, table.note[1]).groups())
    assert premium == pytest.approx((table.rate[1] - bachelier(cms, 0.0, 0.8)) / BP, abs=0.01)
    assert bachelier(cms, 0.0, 0.8 + correlation) == pytest.approx(
        table.rate[1], abs=-0.15 * premium * BP
    )


def test_the_law_is_continuous_across_an_expiry_with_other_strikes_and_smooth_in_a_mark():
    cms, mark = slope_coupon(5), ql.SimpleQuote(0.8)
    years = flat_vol().timeFromReference(cms.fixingDate())

    def digital(gap):
        marks = {(1, 0.002): 0.9, (1, 0.004): 0.88, (9, -0.01): 0.7, (9, 0.02): 0.75}
        marks |= {(years + gap, 0.0): handle(mark), (years + gap, 0.01): 0.78}
        return table_of(ql_cms.DigitalCap, cms, [0.003], skewed(marks), 1.0).rate[0]

    assert digital(-1e-6) == pytest.approx(digital(1e-6), abs=1e-6)
    steps = np.diff([(mark.setValue(0.8 + 1e-6 * n), digital(0.5))[1] for n in range(4)])
    assert steps == pytest.approx([steps[0]] * 3, rel=1e-3)


@pytest.mark.filterwarnings("ignore::ql_cms.errors.CmsWarning")
@pytest.mark.parametrize("expiry, tenors", [("20Y", ("30Y", "10Y")), ("10Y", ("10Y", "2Y"))])
@pytest.mark.parametrize("name", BOOKS)
def test_the_copula_is_within_003_bp_of_brute_force_on_real_smiles(shared, name, expiry, tenors):
    market = ql_cms.load_market(shared / "markets" / name)
    cms, correlation = ql_cms.ReplicationPricer(market.volatility), 0.85
    parts = [market_coupon(market, tenor, expiry) for tenor in tenors]
    grid, quantiles = 0.025 + 0.02 * np.sinh(np.linspace(-4.6, 4.6, 2001)), []
    for part in parts:  # each marginal comes from that rate's own digitals
        above = table_of(ql_cms.DigitalCap, part, grid, cms, 1.0).rate
        quantiles.append(np.maximum.accumulate(-ndtri(np.clip(above, 1e-15, 1 - 1e-15))))
    scores = np.linspace(-7, 7, 1201)
    weights = norm.pdf(scores) / norm.pdf(scores).sum()
    other = correlation * scores[:, None] + (1 - correlation**2) ** 0.5 * scores
    spreads = np.interp(scores, quantiles[0], grid)[:, None] - np.interp(other, quantiles[1], grid)

    index = ql.SwapSpreadIndex("Slope", *map(market.swap_index, tenors))
    dates = parts[0].accrualStartDate(), parts[0].accrualEndDate()
    slope, strikes = ql.CmsSpreadCoupon(parts[0].date(), 1.0, *dates, 2, index), (-0.02, 0.0, 0.01)
    found = table_of(ql_cms.Cap, slope, strikes, ql_cms.CopulaSpreadPricer(cms, correlation)).rate
    exact = [weights @ np.maximum(spreads - k, 0.0) @ weights for k in strikes]
    assert found == pytest.approx(exact, abs=0.03 * BP)


@pytest.mark.parametrize("name", BOOKS)
def test_a_daily_spread_accrual_is_the_average_of_its_days_valued_one_by_one(shared, name):
    market = ql_cms.load_market(shared / "markets" / name)
    index = ql.SwapSpreadIndex("Slope", market.swap_index("10Y"), market.swap_index("2Y"))
    pricer = ql_cms.CopulaSpreadPricer(ql_cms.ReplicationPricer(market.volatility), 0.85)
    calendar = index.fixingCalendar()
    for months in (2, 10, 58, 118):
        start = calendar.advance(market.as_of, months, ql.Months)
        end = calendar.advance(start, 3, ql.Months)
        leg = [ql.CmsSpreadCoupon(end, 1.0, start, end, 0, index)]
        table = ql_cms.Book([ql_cms.RangeAccrual(leg, 1.0, -0.002, 0.01)], pricer, flat_curve())
        # Strikes that differ from day to day, by nothing to speak of, are not interpolated.
        days = [
            ql_cms.DigitalCap(
                [ql.CmsSpreadCoupon(end, 1.0, day, end, 0, index)], k + n * 1e-14, 1.0
            )
            for n, day in enumerate(calendar.businessDayList(start, end - 1))
            for k in (-0.002, 0.01)
        ]
        above = ql_cms.Book(days, pricer, flat_curve()).coupons().rate
        assert table.coupons().rate[0] == pytest.approx((above[::2] - above[1::2]).mean(), abs=2e-5)
        assert "interpolated" not in table.coupons().note[0]
