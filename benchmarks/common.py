"""What the benchmarks share: the books, stock QuantLib twins of our objects, and a stopwatch."""

import csv
import platform
import time
from pathlib import Path

import numpy as np
import QuantLib as ql

import ql_cms

SHARED = Path(__file__).parents[2] / "shared"
EUR, USD = (SHARED / "markets" / name for name in ("eur_estr_2024_03_15", "usd_sofr_2024_03_19"))
BOUNDS, REVERSION = (-0.05, 0.15), 0.02


def require_markets():
    if not EUR.is_dir():
        raise SystemExit("the benchmarks need the market snapshots in ../shared")
    print(f"QuantLib {ql.__version__}, numpy {np.__version__}, Python {platform.python_version()}")


def seconds(work, before=lambda: None, repeats=1):
    """The least processor time, as noise only adds to it. `before` is left out of the time."""
    times = []
    for _ in range(repeats):
        before()
        start = time.process_time()
        work()
        times.append(time.process_time() - start)
    return min(times)


def stock_legs(market, count=None, days_later=0, indexes=None):
    """The benchmark book as `ql.CmsLeg`s, whose caps and floors Python cannot see."""
    with open(SHARED / "books" / "eur_1000.csv") as file:
        rows = list(csv.DictReader(file))[:count]
    legs = []
    for row in rows:
        index = (indexes or market.swap_index)(row["tenor"])
        start, roll = ql.DateParser.parseISO(row["start"]) + days_later, ql.ModifiedFollowing
        end, step = start + ql.Period(row["end"]), ql.Period(row["frequency"])
        dates = ql.MakeSchedule(start, end, step, calendar=index.fixingCalendar(), convention=roll)
        limits = {f"{name}s": [float(row[name])] for name in ("cap", "floor") if row[name]}
        legs.append(
            ql.CmsLeg([float(row["notional"])], dates, index, ql.Actual360(), roll, **limits)
        )
    return legs


def spread_accrual(market):
    """Ten years on the slope from 2Y to 10Y, observed daily."""
    start, index = market.as_of + 33, market.swap_index("10Y")
    dates = ql.MakeSchedule(
        start, start + ql.Period("10Y"), ql.Period("3M"), calendar=index.fixingCalendar()
    )
    slope = ql.SwapSpreadIndex("Slope", index, market.swap_index("2Y"))
    leg = ql.CmsSpreadLeg([1e6], dates, slope, ql.Actual360())
    return ql_cms.RangeAccrual(leg, 0.05, 0.0, 0.01)


def stock_cube_terms(market, shift=0.0):
    """The arguments of a stock QuantLib cube on the market's quotes and swap indexes."""
    atm, spreads = market.cube.atm_quotes, market.cube.smile_quotes

    def axis(nodes, which):
        return list(dict.fromkeys(node[which] for node in nodes))

    def periods(nodes):
        return [[ql.Period(label) for label in axis(nodes, which)] for which in (0, 1)]

    index = market.swap_index("10Y")
    vols = [[ql.QuoteHandle(atm[e, t]) for t in axis(atm, 1)] for e in axis(atm, 0)]
    matrix = ql.SwaptionVolatilityMatrix(
        index.fixingCalendar(),
        ql.Following,
        *periods(atm),
        vols,
        ql.Actual365Fixed(),
        True,
        ql.Normal,
        [[shift] * len(row) for row in vols],
    )
    offsets, zero = sorted({0.0, *axis(spreads, 2)}), ql.SimpleQuote(0.0)
    rows = [
        [ql.QuoteHandle(spreads.get((expiry, tenor, offset), zero)) for offset in offsets]
        for expiry in axis(spreads, 0)
        for tenor in axis(spreads, 1)
    ]
    handle = ql.SwaptionVolatilityStructureHandle(matrix)
    return handle, *periods(spreads), offsets, rows, index, market.swap_index("1Y"), False


def native_tsr(volatility, bounds=BOUNDS):
    settings = ql.LinearTsrPricerSettings()
    settings.withRateBound(*bounds)
    reversion = ql.QuoteHandle(ql.SimpleQuote(REVERSION))
    return ql.LinearTsrPricer(volatility, reversion, ql.YieldTermStructureHandle(), settings)


def default(volatility):
    return ql_cms.ReplicationPricer(volatility, ql_cms.LinearTsrMapping(REVERSION))


def our_tsr(volatility):
    mapping, wings = ql_cms.LinearTsrMapping(REVERSION), ql_cms.TruncatedWings(*BOUNDS)
    return ql_cms.ReplicationPricer(volatility, mapping, wings)
