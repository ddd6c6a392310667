"""Loading the SOFR market, fitting its SABR cube and pricing a 20-year quarterly leg.

QuantLib's side takes minutes: python benchmarks/sabr_cube.py
"""

import numpy as np
import QuantLib as ql
from common import USD, native_tsr, our_tsr, require_markets, seconds, stock_cube_terms

import ql_cms

rates = {}


def leg_on(market):
    index, start = market.swap_index("10Y"), ql.Date(17, 4, 2024)
    dates = ql.MakeSchedule(
        start, start + ql.Period("20Y"), ql.Period("3M"), calendar=index.fixingCalendar()
    )
    return ql.CmsLeg([1.0], dates, index, ql.Actual360())


def ours():
    market = ql_cms.load_market(USD, "sabr")
    rates["ours"] = our_tsr(market.volatility).rates(leg_on(market))
    return market


def quantlib(market, shift):
    """On curves and quotes already loaded, with the same beta and shift, and ATM matched."""
    terms = stock_cube_terms(market, shift)
    guess = [[ql.QuoteHandle(ql.SimpleQuote(value)) for value in (0.03, 0.5, 0.3, 0.0)]] * len(
        terms[4]
    )
    cube = ql.SabrSwaptionVolatilityCube(
        *terms, guess, [False, True, False, False], True, None, 1.0
    )
    leg = leg_on(market)
    ql.setCouponPricer(leg, native_tsr(ql.SwaptionVolatilityStructureHandle(cube)))
    rates["theirs"] = np.array([ql.as_coupon(flow).rate() for flow in leg])


if __name__ == "__main__":
    require_markets()
    fast, market = seconds(ours, repeats=3), ours()
    slow = seconds(lambda: quantlib(market, market.cube.fits().shift[0]))
    gap = 1e4 * np.abs(rates["ours"] - rates["theirs"]).max()
    print(f"ours {fast:.2f} s, QuantLib {slow:.1f} s: {slow / fast:.0f} times faster (at least 20)")
    print(f"the two cubes' rates differ by up to {gap:.2f} bp")
