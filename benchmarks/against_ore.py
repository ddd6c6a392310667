"""Speed against ORE on the same swaps: python benchmarks/against_ore.py [count]

It needs the `open-source-risk-engine` wheel. Both sides read one portfolio file, on a market that
is already built, and give every NPV and nothing else. ORE has our discount factors, the same cube,
and linear TSR between fixed bounds. Ours is checked with those bounds and timed on default wings.
Each timed valuation has a process of its own, so none gains from laws that another kept.
"""

import argparse
import csv
import importlib.util
import json
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
import ore_side
import QuantLib as ql
from common import BOUNDS, EUR, REVERSION, SHARED, default, our_tsr, require_markets, stock_legs

import ql_cms

# Twice the most that our integration and QuantLib's, which ORE uses, differ by on one coupon. The
# only other gap is in the first months, where ORE extrapolates the cube and we hold it flat.
AGREEMENT = 0.005e-4
FEWEST = 10  # ORE's time is a difference of two runs, and mere noise on fewer swaps
REPEATS = 3
# On a swap rate that the book does not use, so that it shares no fixing with it.
ONE_TRADE = {"id": "one", "tenor": "7Y", "cap": "0.05", "floor": "0"}


def write_inputs(folder, market, count):
    with open(SHARED / "books" / "eur_1000.csv") as file:
        rows = list(csv.DictReader(file))
    if not FEWEST <= count <= len(rows):
        raise SystemExit(f"the count is from {FEWEST} to {len(rows):,}, not {count}")
    for row in rows:
        row["end"] = (ql.DateParser.parseISO(row["start"]) + ql.Period(row["end"])).ISO()
    (folder / "portfolio.xml").write_text(ore_side.portfolio(rows[:count]))
    (folder / "one_trade.xml").write_text(ore_side.portfolio([rows[0] | ONE_TRADE]))
    discounts = {
        name: {date.ISO(): factor for date, factor in market.curve(name)._curve.nodes()[1:]}
        for name in ore_side.CURVES
    }
    vols = {(quote.expiry, quote.tenor, quote.offset): quote.vol for quote in market.data.vols}
    inputs = ore_side.inputs(market.as_of.ISO(), discounts, vols, REVERSION, BOUNDS)
    (folder / "inputs.json").write_text(json.dumps(inputs))


def value(path, market, pricer):
    """The processor time from the file to its NPVs, and those by id."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ql_cms.CmsWarning)
        start = time.process_time()
        trades = ql_cms.load_trades(path, market)
        book = ql_cms.Book(trades, pricer(market.volatility), market.discount_curve)
        npvs = book.npvs()
        return time.process_time() - start, dict(zip(book.ids, npvs.tolist(), strict=True))


def our_side(folder):
    market = ql_cms.load_market(EUR)
    value(folder / "one_trade.xml", market, default)  # as for ORE
    result = value(folder / "portfolio.xml", market, default)
    (folder / "result.json").write_text(json.dumps(result))


def run(*command):
    """The seconds and the NPVs of a fresh process. The command ends with the folder."""
    subprocess.run([sys.executable, *command], check=True)
    return json.loads((command[-1] / "result.json").read_text())


def worst_gap(market, ours, theirs):
    """The largest gap in a trade's NPV, as a running rate on its notional."""
    if missing := [name for name in ours if name not in theirs]:
        raise SystemExit(f"ORE did not value {len(missing)} of the trades, such as {missing[0]}")
    legs = stock_legs(market, len(ours))
    annuities = [ql.CashFlows.bps(leg, market.discount_curve, False) * 1e4 for leg in legs]
    return np.abs(np.array([ours[name] - theirs[name] for name in ours]) / annuities).max()


def against_ore(count=200):
    """Our seconds and ORE's, once the NPVs are shown to agree; or None without ORE.

    Like `load_market`, it sets QuantLib's evaluation date.
    """
    if importlib.util.find_spec("ORE") is None:
        return None
    market = ql_cms.load_market(EUR)
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        write_inputs(folder, market, count)
        _, matched = value(folder / "portfolio.xml", market, our_tsr)
        times = []
        for _ in range(REPEATS):  # in turn, so that a busy spell slows both
            theirs, their_npvs = run(ore_side.__file__, folder)
            if not (gap := worst_gap(market, matched, their_npvs)) < AGREEMENT:
                raise SystemExit(f"ORE differs by {gap * 1e4:.4f} bp, so the times mean nothing")
            ours, our_npvs = run(__file__, "--our-side", folder)
            times.append((ours, theirs))
    print(
        f"{count:,} swaps; worst gap to ORE {gap * 1e4:.4f} bp running with its bounds, "
        f"{worst_gap(market, our_npvs, their_npvs) * 1e4:.2f} bp on the default wings"
    )
    return tuple(np.median(times, axis=0).tolist())


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("count", nargs="?", type=int, default=200, help="of swaps; 200 by default")
    parser.add_argument("--our-side", type=Path, help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.our_side:
        our_side(arguments.our_side)
        return
    require_markets()
    if (times := against_ore(arguments.count)) is None:
        raise SystemExit("ORE is not installed: pip install open-source-risk-engine")
    ours, theirs = times
    print(f"ours {ours:.2f} s, ORE {theirs:.2f} s: {theirs / ours:.1f} times faster")


if __name__ == "__main__":
    main()
