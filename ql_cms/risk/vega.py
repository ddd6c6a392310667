"""Vega on the expiry-by-tenor grid, revaluing only the fixings near each node."""

import math
from collections import defaultdict
from collections.abc import Mapping
from functools import partial

import numpy as np
import QuantLib as ql

from ql_cms.fixings.valuation import Valuation
from ql_cms.parameters import Array, Tenor, in_years
from ql_cms.portfolio.positions import Positions, Unpaid
from ql_cms.risk.bumps import BASIS_POINT, checked, slope

# How many nodes away, in expiry and in tenor, a quote may be felt: by interpolation alone; by
# an implied mapping; through a SABR fit on a sparser grid.
_REACHES = ((1, 1), (1, 1000), (3, 1000))
_HOLIDAY_SLACK = 10 / 365  # a node's date may lie this far from its tenor in years


def vegas(positions: Positions, quotes: Mapping[tuple[Tenor, Tenor], ql.SimpleQuote]) -> Array:
    return checked(positions, quotes, [partial(_nearby, positions, quotes, r) for r in _REACHES])


def _nearby(
    positions: Positions,
    quotes: Mapping[tuple[Tenor, Tenor], ql.SimpleQuote],
    reach: tuple[int, int],
    unpaid: Unpaid,
) -> Array:
    payoffs, valuation = positions.payoffs, Valuation()  # shared, as no curve moves
    annuities = positions.annuities(valuation, unpaid.payoffs)
    expiries = (payoffs.fixing_dates - valuation.today) / 365.25
    axes = [sorted({in_years(node[axis]) for node in quotes}) for axis in (0, 1)]
    tenors = [[in_years(i.tenor()) for i in group.underlying.sources] for group in payoffs.groups]

    # Nodes of one tenor that are far enough apart in expiry reach no fixing in common, so they are
    # bumped together: a few large batches are much quicker than many small ones.
    nodes, together = list(quotes), defaultdict(list)
    for row, (expiry, tenor) in enumerate(nodes):
        turn = axes[0].index(in_years(expiry)) % (2 * reach[0] + 1)
        together[in_years(tenor), turn].append(row)

    ladder = np.zeros((len(quotes), len(positions.ids)))
    for (tenor, _), rows in together.items():
        short, long = _window(axes[1], tenor, reach[1])
        near = np.zeros(len(payoffs), dtype=bool)
        for group, its_tenors in zip(payoffs.groups, tenors, strict=True):
            near[group.members] = any(short < its < long for its in its_tenors)
        near &= unpaid.payoffs & (expiries > 0.0)
        reached = {}
        for row in rows if near.any() else ():
            early, late = _window(axes[0], in_years(nodes[row][0]), reach[0])
            within = (expiries > early - _HOLIDAY_SLACK) & (expiries < late + _HOLIDAY_SLACK)
            if (within := within & near).any():
                reached[row] = within
        # Expiries only days apart may share a fixing after all, and are then bumped one by one.
        shared = bool(reached) and np.sum(list(reached.values()), axis=0).max() > 1
        for some in [[row] for row in reached] if shared else [list(reached)] * bool(reached):
            wanted = np.any([reached[row] for row in some], axis=0)
            rates = partial(lambda wanted: positions.evaluate(valuation, wanted).rate, wanted)
            changes = annuities * slope(rates, [(quotes[nodes[row]], BASIS_POINT) for row in some])
            for row in some:
                ladder[row] = positions.by_trade(changes * reached[row])
    return ladder


def _window(axis: list[float], node: float, reach: int) -> tuple[float, float]:
    at = axis.index(node)
    return (
        axis[at - reach] if at >= reach else -math.inf,
        axis[at + reach] if at + reach < len(axis) else math.inf,
    )
