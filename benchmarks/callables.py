"""Calls and targets: their cost, and their errors against exact values and a plain simulation."""

import runpy
import sys
import time
import warnings
from pathlib import Path

import QuantLib as ql
from common import SHARED, USD, require_markets

import ql_cms
from ql_cms import Book, GaussianModel

sys.path.append(str(Path(__file__).parents[1]))
from tests.desk import TODAY
from tests.exotics.paths import World

PROTOTYPE = SHARED / "experiments" / "callable_note.py"
PATHS = 1 << 17


def cpu_seconds(work, repeats=1):
    times = []
    for _ in range(repeats):
        start = time.process_time()
        work()
        times.append(time.process_time() - start)
    return sorted(times)[repeats // 2]


def steepener(market):
    """15 years, quarterly: 10% for a year, then 10 x (30Y - 2Y) within 0 and 10%; callable."""
    slope = ql.SwapSpreadIndex("Slope", market.swap_index("30Y"), market.swap_index("2Y"))
    dates = ql.MakeSchedule(ql.Date(26, 3, 2024), ql.Date(26, 3, 2039), ql.Period("3M"))
    terms = {"gearings": [10.0], "caps": [0.1], "floors": [0.0]}
    days = ql.Thirty360(ql.Thirty360.BondBasis)
    leg = ql.CmsSpreadLeg([100.0], dates, slope, days, ql.Unadjusted, **terms)
    note = ql_cms.Note(leg, fixed_rate=0.1, fixed_until="1Y", credit_spread=0.01)
    return ql_cms.Cancellable(note, list(dates)[4:], "counterparty")


def on_a_real_market():
    market = ql_cms.load_market(USD)
    trade = steepener(market)

    def book(mapping, trade=trade, **settings):
        pricer = ql_cms.CopulaSpreadPricer(
            ql_cms.ReplicationPricer(market.volatility, mapping), 0.8
        )
        model = GaussianModel.fitted_to(market.volatility, **settings)
        return Book([trade], [pricer, model], market.discount_curve)

    implied = ql_cms.ImpliedNonlinearMapping()
    row = book(implied).summary().records()[0]
    shown = ("straight", "npv", "reversion_low", "reversion_high", "expected_life")
    print("steepener:", *(f"{name} {row[name]:.3f}," for name in shown), end=" ")
    print(f"vol miss {row['vol_miss'] * 1e4:.1f} bp")
    gap = row["npv"] - book(implied, points=320).npvs()[0]
    print(f"  less that on 320 points: {100 * gap:.2f} bp")
    if PROTOTYPE.exists():
        sys.path.append(str(PROTOTYPE.parent))
        names = runpy.run_path(str(PROTOTYPE))
        fitted, ours = names["calibrate"]((0.02, 0.3), (30, 2))[0], book(implied)
        theirs = cpu_seconds(lambda: names["price"]("steepener", fitted, 96), 3)
        ratio = cpu_seconds(ours.npvs, 3) / theirs
        print(f"  time over the prototype's, which leaves out its fit: {ratio:.2f}")
    for mapping in (ql_cms.LinearTsrMapping(), implied):
        each = book(mapping)
        once, quotes = cpu_seconds(each.npvs, 5), (market.rate_quotes, market.cube.atm_quotes)
        deltas = cpu_seconds(lambda: each.deltas(quotes[0])) / once  # noqa: B023
        vegas = cpu_seconds(lambda: each.vegas(quotes[1])) / once  # noqa: B023
        print(
            f"  {type(mapping).__name__}: a valuation takes {once:.2f} s; {len(quotes[0])} deltas "
            f"take {deltas:.1f} valuations, and {len(quotes[1])} vegas {vegas:.1f}"
        )


def in_a_true_world():
    ql.Settings.instance().evaluationDate = TODAY
    world = World(15, 3)
    mapped = [world.mapped(), world.model]
    trades = {
        "call": (world.callable, lambda: world.call(PATHS, 8), -1),
        "target": (ql_cms.with_target(world.note, 0.3), lambda: world.over_straight(PATHS, 0.3), 1),
        "memory": (
            ql_cms.with_memory(world.note, 0.5),
            lambda: world.over_straight(PATHS, memory=0.5),
            1,
        ),
    }
    print("in a true two-factor world, the option per 100:")
    for name, (trade, simulate, side) in trades.items():
        exact, ours = (Book([trade], p, world.curve).summary(False) for p in (world.model, mapped))
        value, error = simulate()
        own = f" +- {exact.standard_error[0]:.3f}" if name != "call" else ""
        print(
            f"  {name}: the model alone {exact.option[0]:.3f}{own}, mapped {ours.option[0]:.3f}, "
            f"a plain simulation {side * value:.3f} +- {error:.3f}"
        )


if __name__ == "__main__":
    require_markets()
    warnings.simplefilter("ignore", ql_cms.CmsWarning)
    on_a_real_market()
    in_a_true_world()
