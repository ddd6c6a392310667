"""Fallbacks, payoffs of two rates, digitals and range accruals as term sheets write them."""

import datetime

import numpy as np
import pytest
import QuantLib as ql
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import multivariate_normal, norm, qmc

import ql_cms
from ql_cms import Book, CmsError, CmsWarning, with_fallback
from ql_cms.fixings.fallbacks import Fallback
from ql_cms.io.models.catalogue import MODELS
from tests.desk import (
    BP,
    TODAY,
    cms_leg,
    coupon,
    euribor_swap,
    flat_curve,
    flat_vol,
    schedule,
    sloped_curve,
    smile_cube,
    sofr_swap,
    stock_swap,
)

VOL, RHO = 0.01, 0.7


def usd(y):
    return 365.25 / 360 * (2 * (np.sqrt(1 + y) - 1) + 0.0026161 * ((1 + y) ** 0.25 + 1) / 2)


def rates(product, pricer, curve=None):
    return Book([product], pricer, curve or flat_curve()).coupons().rate.astype(float)


class Pair:
    """Two SOFR swap rates that are jointly normal about their forwards, ten years on."""

    def __init__(self):
        curve, volatility = sloped_curve(), flat_vol(VOL)
        long, short = sofr_swap("30Y", curve), sofr_swap("2Y", curve)
        self.index = ql.SwapSpreadIndex("Slope", long, short)
        self.one = ql_cms.ReplicationPricer(volatility).without_convexity()
        self.pricer = ql_cms.CopulaSpreadPricer(self.one, RHO)
        fixing = coupon(self.index).fixingDate()
        self.means = np.array([long.fixing(fixing), short.fixing(fixing)])
        self.deviation = VOL * np.sqrt((fixing - TODAY) / 365)
        self.covariance = self.deviation**2 * np.array([[1, RHO], [RHO, 1]])

    def draws(self):
        return qmc.MultivariateNormalQMC(self.means, self.covariance, seed=1).random(2**19).T

    def rate(self, product):
        return rates(product, self.pricer)[0]


@pytest.mark.parametrize(("rate", "excess"), [(0.03242, 28.753), (0.03552, 28.694)])
def test_the_usd_fallback_meets_the_values_that_aegon_published(rate, excess):
    index = sofr_swap()
    leg = cms_leg(index, schedule(ql.Date(1, 3, 2024), "3M", "3M", index.fixingCalendar()))
    index.addFixing(ql.as_floating_rate_coupon(leg[0]).fixingDate(), rate)
    paid = rates(with_fallback(leg, "usd_libor"), ql_cms.ReplicationPricer(flat_vol()))[0]
    assert (paid - rate) / BP == pytest.approx(excess, abs=5e-4)


def test_sterling_has_one_formula_for_a_year_and_another_beyond():
    """Each is the Libor swap's on a flat curve: half-yearly against 6M, or yearly against 3M."""
    paid = {}
    for tenor in ("1Y", "10Y"):
        sonia = ql.Sonia(flat_curve())
        index = ql.OvernightIndexedSwapIndex(
            "S", ql.Period(tenor), 0, ql.GBPCurrency(), sonia, True
        )
        leg = cms_leg(index, schedule(ql.Date(1, 3, 2024), "3M", "3M", ql.UnitedKingdom()))
        index.addFixing(ql.Date(1, 3, 2024), 0.05)
        paid[tenor] = rates(with_fallback(leg, "gbp_libor"), ql_cms.HaganPricer(flat_vol()))[0]
    half = ql.InterestRate(0.05, ql.Actual365Fixed(), ql.Compounded, ql.Annual)
    assert paid["10Y"] == pytest.approx(
        half.equivalentRate(ql.Compounded, 2, 1.0).rate() + 0.002766
    )
    assert paid["1Y"] == pytest.approx(0.05 + sum(0.001193 / 4 * 1.05 ** (q / 4) for q in range(4)))


@given(st.floats(-2.0, 5.0), st.sampled_from([Fallback("usd_libor"), Fallback("gbp_libor", True)]))
def test_a_fallback_rises_and_inverts_at_any_rate(rate, fallback):
    rate = np.array([rate])
    assert fallback.slope(rate) > 0
    assert fallback.inverse(fallback(rate)) == pytest.approx(rate, abs=1e-11)


def test_a_fallback_steepener_and_its_barriers_match_a_simulation():
    pair = Pair()
    long, short = pair.draws()
    slope, plain = usd(long) - usd(short), with_fallback(coupon(pair.index), "usd_libor")
    steepener = coupon(pair.index, gearing=6.0, floor=0.0, cap=0.08)
    expected = np.clip(6 * slope, 0.0, 0.08).mean()
    assert pair.rate(with_fallback(steepener, "usd_libor")) == pytest.approx(
        expected, abs=0.05 * BP
    )
    assert abs(pair.rate(steepener) - expected) > 0.15 * BP  # so the fallback is seen
    assert pair.rate(plain) == pytest.approx(slope.mean(), abs=0.01 * BP)
    digital = ql_cms.DigitalCap(plain, 0.0025, 1.0)
    assert pair.rate(digital) == pytest.approx((slope > 0.0025).mean(), abs=2e-4)
    higher = ql_cms.TwoRateLeg(plain, np.maximum, [np.subtract])
    assert pair.rate(higher) == pytest.approx(usd(np.maximum(long, short)).mean(), abs=0.02 * BP)

    index = pair.index.swapIndex1()
    collared = with_fallback(
        coupon(index, gearing=-2.0, spread=0.1, floor=0.0, cap=0.06), "usd_libor"
    )
    expected = np.clip(0.1 - 2 * usd(long), 0.0, 0.06).mean()
    assert pair.rate(collared) == pytest.approx(expected, abs=0.01 * BP)
    digital = ql_cms.DigitalFloor(with_fallback(coupon(index), "usd_libor"), 0.03, 1.0)
    assert pair.rate(digital) == pytest.approx((usd(long) < 0.03).mean(), abs=1e-5)


@pytest.mark.filterwarnings("ignore::ql_cms.errors.CmsWarning")
@pytest.mark.parametrize("name", MODELS)
def test_every_model_prices_a_fallback_as_that_function_of_its_own_rate(shared, name):
    market = ql_cms.load_market(shared / "markets" / "usd_sofr_2024_03_19")
    pricer, index = ql_cms.Model(name).on(market).cms_pricer, market.swap_index("10Y")
    collared = with_fallback(coupon(index, 20, floor=0.01, cap=0.085), "usd_libor")
    kinks = Fallback("usd_libor").inverse(np.array([0.01, 0.085]))
    expected = pricer.expectation(
        coupon(index, 20), lambda y: np.clip(usd(np.maximum(y, -0.5)), 0.01, 0.085), kinks
    )
    assert rates(collared, pricer)[0] == pytest.approx(expected, abs=0.02 * BP)


def test_a_fallback_follows_the_market_in_risk_and_live_and_is_kept_out_of_quantlibs_pricers():
    quote, volatility = ql.SimpleQuote(0.03), flat_vol()
    curve, pricer = flat_curve(quote), ql_cms.ReplicationPricer(volatility)
    leg = cms_leg(sofr_swap("10Y", curve), schedule(length="3Y"))
    cap = ql_cms.Cap(with_fallback(leg, "usd_libor"), 0.04)
    book, live = Book([cap], pricer, curve), stock_swap(ql_cms.live_leg(cap, pricer, curve), curve)
    delta, sides = book.deltas({"rate": quote}).total[0], []
    for level in (0.03 + BP, 0.03 - BP):
        quote.setValue(level)
        sides.append(live.NPV())
        assert sides[-1] == pytest.approx(book.npvs()[0])
    assert delta == pytest.approx((sides[0] - sides[1]) / 2, rel=1e-3)
    hedge = book.replication(step=0.002)
    first = min(hedge.strike[hedge.option == "payer"])
    assert usd(first) == pytest.approx(0.04, abs=1e-9)
    assert "no such product" in ql_cms.compare([cap], volatility, curve).trades.problem[0]
    with pytest.raises(CmsError, match="USD overnight swap rate"):
        with_fallback(cms_leg(euribor_swap()), "usd_libor")
    with pytest.raises(CmsError, match="applies once"):
        with_fallback(cap, "usd_libor")


def test_payoffs_of_two_rates_meet_closed_forms():
    pair = Pair()
    one, (m1, m2) = coupon(pair.index), pair.means
    product = ql_cms.TwoRateLeg(one, np.multiply)
    assert pair.rate(product) == pytest.approx(m1 * m2 + pair.covariance[0, 1], abs=0.002 * BP)
    width = pair.deviation * np.sqrt(2 - 2 * RHO)
    gap = (m1 - m2) / width
    best = m1 * norm.cdf(gap) + m2 * norm.cdf(-gap) + width * norm.pdf(gap)
    geared = coupon(pair.index, gearing=2.0, spread=0.01)
    higher = ql_cms.TwoRateLeg(geared, np.maximum, [np.subtract])
    assert pair.rate(higher) == pytest.approx(2 * best + 0.01, abs=0.02 * BP)
    edges = [lambda a, b: a - 0.05, lambda a, b: b - 0.03]
    both = ql_cms.TwoRateLeg(one, lambda a, b: (a < 0.05) & (b < 0.03), edges)
    chance = multivariate_normal(pair.means, pair.covariance).cdf([0.05, 0.03])
    assert pair.rate(both) == pytest.approx(chance, abs=5e-5)


@pytest.mark.parametrize("correlation", [-1.0, 0.85, 1.0])
def test_a_spread_digital_written_as_two_rates_has_the_copulas_price_and_delta(correlation):
    quote = ql.SimpleQuote(0.03)
    long, short = euribor_swap("10Y", flat_curve(quote)), euribor_swap("2Y", flat_curve(0.025))
    one = coupon(ql.SwapSpreadIndex("Slope", long, short, 1.0, -0.5), 5)
    pricer = ql_cms.CopulaSpreadPricer(ql_cms.ReplicationPricer(smile_cube(long)), correlation)

    def edge(first, second):
        return first - 0.5 * second - 0.02

    written = ql_cms.TwoRateLeg(one, lambda a, b: edge(a, b) > 0, [edge])
    book = Book([written, ql_cms.DigitalCap(one, 0.02, 1.0)], pricer, flat_curve())
    (ours, theirs), deltas = book.npvs(), book.deltas({"long": quote}).by_trade[0]
    assert ours == pytest.approx(theirs, abs=2e-4)
    assert deltas[0] == pytest.approx(deltas[1], rel=0.02)


def test_a_geared_steepener_written_as_two_rates_is_the_stock_coupon_on_a_real_smile(shared):
    market = ql_cms.load_market(shared / "markets" / "usd_sofr_2024_03_19")
    index = ql.SwapSpreadIndex("Slope", market.swap_index("30Y"), market.swap_index("2Y"))
    edges = [np.subtract, lambda a, b: 10 * (a - b) - 0.1]
    written = ql_cms.TwoRateLeg(
        coupon(index, 20), lambda a, b: np.clip(10 * (a - b), 0, 0.1), edges
    )
    pricer = ql_cms.CopulaSpreadPricer(ql_cms.ReplicationPricer(market.volatility), 0.8)
    stock = coupon(index, 20, gearing=10.0, floor=0.0, cap=0.1)
    table = Book([written, stock], pricer, market.discount_curve).coupons()
    assert table.rate[0] == pytest.approx(table.rate[1], abs=0.3 * BP)
    assert not [note for note in table.notes if "edge" in note]


def test_two_rates_settle_on_their_own_fixings_and_say_what_they_cannot_know():
    pair = Pair()
    start = ql.Date(1, 3, 2024)
    past = ql.CmsSpreadCoupon(start + 92, 1.0, start, start + 92, 0, pair.index)
    pair.index.swapIndex1().addFixing(start, 0.04)
    pair.index.swapIndex2().addFixing(start, 0.05)
    assert pair.rate(ql_cms.TwoRateLeg(past, np.divide)) == pytest.approx(0.8)

    unnamed = ql_cms.TwoRateLeg(coupon(pair.index), lambda a, b: 0.05 * (a > b))
    with pytest.warns(CmsWarning, match="no edge is named"):
        Book([unnamed], pair.pricer, flat_curve()).npvs()
    marks = ql_cms.SpreadCorrelation({("5Y", 0.0): 0.7, ("5Y", 0.01): 0.75})
    higher = ql_cms.TwoRateLeg(coupon(pair.index), np.maximum, [np.subtract])
    with pytest.warns(CmsWarning, match=r"average of those marked.*spans \d"):
        Book([higher], ql_cms.CopulaSpreadPricer(pair.one, marks), flat_curve()).npvs()
    with pytest.raises(CmsError, match="not finite"):
        pair.rate(ql_cms.TwoRateLeg(coupon(pair.index), lambda a, b: np.log(a)))


@given(st.floats(-0.01, 0.08), st.sampled_from([1.0, 3.0, -2.0]), st.floats(BP, 0.01))
def test_a_width_is_a_call_spread_and_a_geared_payout_an_option(strike, gearing, width):
    one, pricer = (
        coupon(euribor_swap(), gearing=gearing, spread=0.02),
        ql_cms.HaganPricer(flat_vol()),
    )
    products = [
        ql_cms.DigitalCap(one, strike, 0.05, width=width),
        ql_cms.DigitalFloor(one, strike, 0.05, width=width),
        *(ql_cms.Cap(one, strike + way * width / 2) for way in (-1, 1)),
        *(
            d(one, strike, 0.0, payout_gearing=1.0)
            for d in (ql_cms.DigitalCap, ql_cms.DigitalFloor)
        ),
        one,
    ]
    above, below, low, high, if_above, if_below, rate = (
        Book(products, pricer, flat_curve()).coupons().rate
    )
    assert above == pytest.approx(0.05 * (low - high) / width, abs=1e-10)
    assert above + below == pytest.approx(0.05)
    assert if_above + if_below == pytest.approx(rate, abs=1e-9)


def test_a_coupon_plus_digitals_is_one_coupon_that_pays_their_sum():
    index, pricer, curve = euribor_swap(), ql_cms.ReplicationPricer(flat_vol()), flat_curve()
    dates = schedule(length="3Y")
    parts = [
        cms_leg(index, dates, caps=[0.04]),
        ql_cms.DigitalCap(cms_leg(index, dates, [-5e5]), [0.03, 0.04], 0.01),
        ql_cms.RangeAccrual(cms_leg(index, dates), [0.01, 0.02], [None, 0.02], 0.05, "3M"),
        ql_cms.PayoffLeg(cms_leg(index, dates), np.square),
    ]
    whole = Book([ql_cms.combined(*parts)], pricer, curve).coupons().amount
    apart = Book(parts, pricer, curve).coupons().amount.reshape(4, 3).sum(axis=0)
    assert whole == pytest.approx(apart)


@pytest.mark.parametrize(("lockout", "lookback"), [(0, 0), (5, 0), (7, 2)])
def test_a_range_accrual_counts_calendar_days_as_a_term_sheet_does(lockout, lookback):
    """The period ends today and is paid after, so every fixing is known."""
    index, start, end = euribor_swap(), ql.Date(16, 12, 2023), TODAY  # it starts on a Saturday
    one = ql.CmsCoupon(ql.Date(18, 3, 2024), 1.0, start, end, 2, index)
    days = [datetime.date(2023, 12, 1) + datetime.timedelta(n) for n in range(108)]
    closed = {(12, 25), (12, 26), (1, 1)}
    opened = [day for day in days if day.weekday() < 5 and (day.month, day.day) not in closed]
    fixing = {day: 0.031 if day.weekday() == 4 or day.day < 9 else 0.029 for day in opened}
    for day in opened[:-1]:
        index.addFixing(ql.Date.from_date(day), fixing[day])
    counted = []
    for day in days[15:105]:
        seen = [earlier for earlier in opened if earlier <= day][-1 - lookback]
        counted.append(fixing[min(seen, opened[-lockout]) if lockout else seen] >= 0.03)
    terms = {"days": "calendar", "lockout": lockout, "lookback": lookback, "width": 0.01}
    accrual = ql_cms.RangeAccrual(one, 0.06, lower=0.03, **terms)
    assert rates(accrual, ql_cms.ReplicationPricer(flat_vol()))[0] == pytest.approx(
        0.06 * np.mean(counted)
    )


def test_an_annual_par_yield_is_that_of_an_annual_par_bond():
    curve, calendar = sloped_curve(), ql.TARGET()
    index = ql_cms.cmt_index("10Y", curve, calendar, frequency="1Y")
    fixing = ql.Date(15, 3, 2027)
    start = index.valueDate(fixing)
    dates = ql.MakeSchedule(start, start + ql.Period("10Y"), ql.Period("1Y"), calendar=calendar)
    days = ql.Thirty360(ql.Thirty360.BondBasis)
    bond = ql.FixedRateBond(0, 100.0, dates, [index.fixing(fixing)], days)
    assert ql.BondFunctions.cleanPrice(bond, curve.currentLink(), start) == pytest.approx(100.0)
