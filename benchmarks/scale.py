"""Time and memory as books grow: python benchmarks/scale.py [--files]

Each size takes the best of three processes. `--files`, which takes some twenty-five minutes, also
runs `ql-cms price` on the largest files allowed, with no more than 4 GB of address space.
"""

import csv
import functools
import multiprocessing
import resource
import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
import QuantLib as ql
from common import EUR, SHARED, require_markets, seconds, stock_legs

import ql_cms
from ql_cms.cli.main import main as command

LIMIT = 4_000_000_000
# Copies of the benchmark book, what makes each trade a swap, and the command's options.
FILES = {
    "49,000 legs": (49, {}, ["--output", "out.csv"]),
    "49,000 swaps against ESTR": (
        49,
        {"product": "cms_swap", "funding": "ESTR"},
        ["--output", "out.csv"],
    ),
    "49,000 legs' coupons to CSV": (49, {}, ["--coupons", "--output", "out.csv"]),
    "49,000 legs' coupons to JSON": (49, {}, ["--coupons", "--output", "out.json"]),
    "10,000 legs' coupons to a workbook": (10, {}, ["--coupons", "--output", "out.xlsx"]),
}


def peak():
    """In bytes, of this process so far."""
    most = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return most if sys.platform == "darwin" else 1024 * most


def apart(function, *arguments):
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        return pool.apply(function, arguments)


def own_indexes(market):
    """Indexes on handles of their own, so that a book takes their fixings for different ones."""

    @functools.cache
    def index(tenor):
        usual = market.swap_index(tenor)
        curve = ql.YieldTermStructureHandle(usual.forwardingTermStructure().currentLink())
        return usual.clone(curve, market.discount_curve)

    return index


def measure(copies):
    """Seconds for a first valuation and for another; and GB, QuantLib's coupons included."""
    warnings.simplefilter("ignore", ql_cms.CmsWarning)
    market = ql_cms.load_market(EUR)
    books, quote, empty = [], market.quotes["ESTR/ois/2D/10Y"], peak()
    legs = [leg for _ in range(copies) for leg in stock_legs(market, indexes=own_indexes(market))]

    def first():
        pricer = ql_cms.ReplicationPricer(market.volatility)
        books.append(ql_cms.Book(legs, pricer, market.discount_curve))
        books[0].npvs()

    def move():
        quote.setValue(quote.value() + 1e-4)

    return seconds(first), seconds(books[0].npvs, move, repeats=5), (peak() - empty) / 1e9


def price_file(copies, changes, options):
    with open(SHARED / "books" / "eur_1000.csv") as file:
        rows = list(csv.DictReader(file))
    resource.setrlimit(resource.RLIMIT_AS, (LIMIT, LIMIT))
    with tempfile.TemporaryDirectory() as folder:
        with open(trades := Path(folder, "trades.csv"), "w", newline="") as file:
            writer = csv.DictWriter(file, list(rows[0]))
            writer.writeheader()
            for copy in range(copies):
                writer.writerows(row | changes | {"id": f"{row['id']}/{copy}"} for row in rows)
        given = [str(Path(folder, word)) if "out." in word else word for word in options]
        status = command(["price", "--market", str(EUR), "--trades", str(trades), *given])
    return time.process_time(), peak() / 1e9, status == 0


if __name__ == "__main__":
    require_markets()
    names = "first valuation (s)", "revaluation (s)", "memory (GB)"
    best = np.min([[apart(measure, copies) for copies in (1, 10)] for _ in range(3)], axis=0)
    rows = [
        (name, small, large, round(large / small, 1), large <= 12 * small)
        for name, small, large in zip(names, *best.tolist(), strict=True)
    ]
    print(ql_cms.Table.from_rows(("", "one book", "ten", "times", "at most 12"), rows))
    if "--files" in sys.argv:
        rows = [(name, *apart(price_file, *terms)) for name, terms in FILES.items()]
        print(ql_cms.Table.from_rows(("file", "seconds", "peak (GB)", "priced in 4 GB"), rows))
