"""Time and peak memory at ten times the benchmark book: python benchmarks/scale.py"""

import resource
import sys
import warnings

from common import EUR, our_tsr, require_markets, seconds, stock_legs

import ql_cms


def measure(market, copies):
    # Each copy starts later, so that the distinct fixings grow with the book.
    legs = [leg for copy in range(copies) for leg in stock_legs(market, days_later=200 * copy)]
    books = []

    def first():
        books.append(ql_cms.Book(legs, our_tsr(market.volatility), market.discount_curve))
        books[0].npvs()

    return seconds(first), seconds(books[0].npvs, repeats=5)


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
    print(f"peak memory, QuantLib's coupons included: {peak / 1e9:.2f} GB (under 2)")
