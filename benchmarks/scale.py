"""Time and peak memory at ten times the benchmark book: python benchmarks/scale.py"""

import functools
import resource
import sys
import warnings

import QuantLib as ql
from common import EUR, require_markets, seconds, stock_legs

import ql_cms


def own_indexes(market):
    """Indexes on handles of their own, so that a book takes their fixings for different ones."""

    @functools.cache
    def index(tenor):
        usual = market.swap_index(tenor)
        curve = ql.YieldTermStructureHandle(usual.forwardingTermStructure().currentLink())
        return usual.clone(curve, market.discount_curve)

    return index


def measure(market, copies):
    legs = [leg for _ in range(copies) for leg in stock_legs(market, indexes=own_indexes(market))]
    books, quote = [], market.quotes["ESTR/ois/2D/10Y"]

    def first():
        pricer = ql_cms.ReplicationPricer(market.volatility)
        books.append(ql_cms.Book(legs, pricer, market.discount_curve))
        books[0].npvs()

    def move():
        quote.setValue(quote.value() + 1e-4)

    taken = seconds(first), seconds(books[0].npvs, move, repeats=3)
    books.clear()
    return taken


if __name__ == "__main__":
    require_markets()
    warnings.simplefilter("ignore", ql_cms.CmsWarning)
    market = ql_cms.load_market(EUR)
    for name, small, large in zip(
        ("first valuation", "revaluation"), measure(market, 1), measure(market, 10), strict=True
    ):
        print(f"{name}: {small:.2f} s to {large:.2f} s, {large / small:.1f} times (at most 12)")
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (
        1 if sys.platform == "darwin" else 1024
    )
    print(f"peak memory, QuantLib's coupons included: {peak / 1e9:.2f} GB (under 4)")
