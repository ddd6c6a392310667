"""Vega on the expiry-by-tenor grid, revaluing only the fixings near each node."""

import math
from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np

from ql_cms.fixings.valuation import Valuation
from ql_cms.parameters import Array, Tenor, in_years
from ql_cms.portfolio.positions import Positions, Unpaid
from ql_cms.risk.bumps import BASIS_POINT, checked, slope

# How many nodes away, in expiry and in tenor, a quote may be felt: by interpolation alone; by
# an implied mapping; through a SABR fit on a sparser grid.
_REACHES = ((1, 1), (1, 1000), (3, 1000))
_HOLIDAY_SLACK = 10 / 365


def vegas(positions: Positions, quotes: Mapping[tuple[Tenor, Tenor], Any]) -> Array:
    return checked(positions, quotes, [partial(_nearby, positions, quotes, r) for r in _REACHES])


def _nearby(
    positions: Positions,
    quotes: Mapping[tuple[Tenor, Tenor], Any],
    reach: tuple[int, int],
    unpaid: Unpaid,
) -> Array:
    payoffs, valuation = positions.payoffs, Valuation()  # shared, as no curve moves
    annuities = positions.annuities(valuation, unpaid.payoffs)
    expiries = (payoffs.fixing_dates - valuation.today) / 365.25
    axes = [sorted({in_years(node[axis]) for node in quotes}) for axis in (0, 1)]
    tenors = [[in_years(i.tenor()) for i in group.underlying.sources] for group in payoffs.groups]

    ladder = np.zeros((len(quotes), len(positions.ids)))
    for row, (node, quote) in enumerate(quotes.items()):
        (early, late), (short, long) = map(_window, axes, map(in_years, node), reach)
        near = np.zeros(len(payoffs), dtype=bool)
        for group, its_tenors in zip(payoffs.groups, tenors, strict=True):
            near[group.members] = any(short < tenor < long for tenor in its_tenors)
        near &= unpaid.payoffs & (expiries > max(early - _HOLIDAY_SLACK, 0.0))
        near &= expiries < late + _HOLIDAY_SLACK
        if near.any():
            rates = partial(lambda near: positions.evaluate(valuation, near).rate, near)
            ladder[row] = positions.by_trade(annuities * slope(rates, [(quote, BASIS_POINT)]))
    return ladder


def _window(axis: list[float], node: float, reach: int) -> tuple[float, float]:
    at = axis.index(node)
    return (
        axis[at - reach] if at >= reach else -math.inf,
        axis[at + reach] if at + reach < len(axis) else math.inf,
    )
