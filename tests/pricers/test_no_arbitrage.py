"""Every product under every model on the real markets, out to 30Y x 30Y and far strikes."""

import functools
import zlib
from dataclasses import replace

import numpy as np
import pytest
import QuantLib as ql
from hypothesis import example, given, seed, settings
from hypothesis import strategies as st

import ql_cms
from ql_cms.io.market.folder import read_market
from ql_cms.io.models.catalogue import MODELS
from tests.desk import MARKETS, market_coupon

pytestmark = pytest.mark.filterwarnings("ignore::ql_cms.errors.CmsWarning")

SKEW = {("5Y", -0.005): 0.84, ("5Y", 0.0): 0.86, ("5Y", 0.005): 0.85, ("20Y", 0.01): 0.7}
DISTANCES = np.sinh(np.linspace(-3.2, 3.2, 17))  # out to 12 standard deviations
ROUNDING = 1e-12
market_data = functools.cache(read_market)  # plain and frozen, so the cases can share it


def strips(leg, strikes):
    return {
        "cap": [ql_cms.Cap(leg, k) for k in strikes],
        "floor": [ql_cms.Floor(leg, k) for k in strikes],
        "digital cap": [ql_cms.DigitalCap(leg, k, 1.0) for k in strikes],
        "digital floor": [ql_cms.DigitalFloor(leg, k, 1.0) for k in strikes],
        "range": [ql_cms.RangeAccrual(leg, 1.0, k, k + 0.001, "2M") for k in strikes[::2]],
    }


def one_rate_products(cms, strikes):
    index = ql.as_swap_index(cms.index())
    dates = cms.date(), 1.0, cms.accrualStartDate(), cms.accrualEndDate(), cms.fixingDays()
    floored = ql.CappedFlooredCmsCoupon(*dates, index, 1.0, 0.0, ql.nullDouble(), 0.0)
    return strips([cms], strikes) | {
        **{
            option: [
                ql_cms.CashSettledSwaption(index, cms.fixingDate(), k, 1.0, option) for k in strikes
            ]
            for option in ("payer", "receiver")
        },
        "others": [
            [floored],
            ql_cms.DurationAdjustedLeg([floored], 10),
            ql_cms.PayoffLeg([cms], lambda rates: np.maximum(-rates, 0.0) ** 2, [0.0]),
        ],
    }


def assert_sound(products, strikes, pricer, market):
    book = ql_cms.Book([p for row in products.values() for p in row], pricer, market.discount_curve)
    ends = np.cumsum([len(row) for row in products.values()])
    for name, values in zip(products, np.split(book.npvs(), ends), strict=False):
        assert values.min() >= 0.0, name
        if name not in ("range", "others"):
            rising = name in ("floor", "digital floor", "receiver")
            slopes, scale = np.diff(values) / np.diff(strikes), 1.0 + values.max()
            assert (np.diff(values) * (1 if rising else -1)).min() >= -ROUNDING * scale, name
            assert "digital" in name or np.diff(slopes).min() >= -1e-6 * scale, name


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("name", MARKETS)
def test_no_price_is_negative_and_options_are_monotone_and_convex(shared, name, model):
    market = ql_cms.Market(market_data(shared / "markets" / name))

    @seed(zlib.crc32(f"{name} {model}".encode()))  # or every case would draw the same examples
    @settings(max_examples=2)
    @given(
        months=st.integers(1, 360),
        tenor=st.sampled_from(["1Y", "5Y", "10Y", "20Y", "30Y"]),
        delay=st.sampled_from(["3M", "1Y", "10Y"]),
        wings=st.sampled_from(
            [ql_cms.MatchedWings(), ql_cms.PowerWings(), ql_cms.ContinuedWings()]
        ),
        skewed=st.booleans(),
    )
    @example(months=360, tenor="30Y", delay="3M", wings=ql_cms.MatchedWings(), skewed=True)
    def check(months, tenor, delay, wings, skewed):
        pricer = ql_cms.Model(model).on(market).cms_pricer
        pricer = replace(pricer, wings=wings) if MODELS[model].has_wings else pricer
        cms, width = market_coupon(market, tenor, f"{months}M"), 0.007 * (months / 12) ** 0.5
        dates = cms.accrualStartDate(), cms.accrualEndDate(), cms.fixingDays()
        paid, index = ql.TARGET().advance(dates[0], ql.Period(delay)), market.swap_index(tenor)
        paid = max(paid, dates[1])
        strikes = cms.indexFixing() + width * DISTANCES
        cms = ql.CmsCoupon(paid, 1.0, *dates, index)
        assert_sound(one_rate_products(cms, strikes), strikes, pricer, market)

        slope = ql.SwapSpreadIndex("Slope", index, market.swap_index("2Y"))
        spread = ql.CmsSpreadCoupon(paid, 1.0, *dates, slope)
        strikes = spread.indexFixing() + 0.5 * width * DISTANCES
        copula = ql_cms.CopulaSpreadPricer(
            pricer, ql_cms.SpreadCorrelation(SKEW) if skewed else 0.9
        )
        assert_sound(strips([spread], strikes), strikes, copula, market)

    check()


@pytest.mark.parametrize("method", ["exact", "first-order", "coleman", "replication"])
@pytest.mark.parametrize("name", MARKETS)
def test_options_on_a_rate_in_arrears_and_on_a_par_yield(shared, name, method):
    market = ql_cms.Market(market_data(shared / "markets" / name))
    curve, today = market.discount_curve, ql.Settings.instance().evaluationDate
    terms = 0, ql.TARGET(), ql.Following, 0.01, ql.Actual365Fixed(), ql.Normal
    caplets = ql.OptionletVolatilityStructureHandle(ql.ConstantOptionletVolatility(*terms))
    start = ql.TARGET().advance(today, 30, ql.Years)
    end = ql.TARGET().advance(start, 6, ql.Months)
    ibor = ql.IborCoupon(end, 1.0, start, end, 2, ql.Euribor6M(curve), isInArrears=True)
    cmt = ql.CmsCoupon(end, 1.0, start, end, 2, ql_cms.cmt_index("30Y", curve, ql.TARGET()))
    pricers = [ql_cms.InArrearsPricer(caplets, method), ql_cms.ReplicationPricer(market.volatility)]
    strikes = 0.02 + 0.05 * DISTANCES
    options = {
        kind: [build([ibor], k) for k in strikes]
        for kind, build in (("cap", ql_cms.Cap), ("floor", ql_cms.Floor))
    }
    for products in (options, strips([cmt], strikes)):
        assert_sound(products, strikes, pricers, market)
