"""Curve risk, by the chain rule through the fixings."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial

import numpy as np
import QuantLib as ql

from ql_cms.fixings.valuation import Valuation
from ql_cms.parameters import Array
from ql_cms.portfolio.positions import Positions, Unpaid
from ql_cms.pricers.base import overrides_rates
from ql_cms.pricers.evaluation import batches, expect
from ql_cms.risk.bumps import BASIS_POINT, STEP, checked, shifted

_INPUT_STEP = 1e-7  # well above rounding in a rate, and too small for curvature to show
_GAMMA_STEP = 5.0  # basis points: wide enough to stand clear of the bootstrap's tolerance


class BasisQuote(ql.SimpleQuote):
    """A spread that sets one curve against another, and so stays put in a parallel move."""


def deltas(positions: Positions, quotes: Mapping[str, ql.SimpleQuote]) -> Array:
    opaque = any(map(overrides_rates, positions.pricers))
    return checked(positions, quotes, [] if opaque else [partial(_chain_rule, positions, quotes)])


def _chain_rule(
    positions: Positions, quotes: Mapping[str, ql.SimpleQuote], unpaid: Unpaid
) -> Array:
    """The model is differentiated once, in each fixing's forward and bonds. A quote then costs a
    bootstrap and those arrays, and no integration."""
    pricers, payoffs, valuation = positions.pricers, positions.payoffs, Valuation()
    fixed = unpaid.payoffs & (payoffs.fixing_dates <= valuation.today)
    expected, gradients = np.zeros(len(payoffs)), []
    for pricer, batch in batches(pricers, payoffs, valuation, unpaid.payoffs):
        _, rates = expect(pricer, payoffs, batch)
        inputs = batch.fixings.curve_inputs()
        bumped = (batch.fixings.bumped(column, _INPUT_STEP) for column in range(inputs.shape[1]))
        moved = [expect(pricer, payoffs, replace(batch, fixings=fixings))[1] for fixings in bumped]
        expected[batch.members] = rates
        gradients.append((inputs, (np.transpose(moved) - rates[:, None]) / _INPUT_STEP))

    def linearised() -> Array:
        now = Valuation()
        rates = positions.evaluate(now, fixed).rate  # today's fixings may be forecasts
        current = batches(pricers, payoffs, now, unpaid.payoffs)
        for (_, batch), (inputs, gradient) in zip(current, gradients, strict=True):
            move = (batch.fixings.curve_inputs() - inputs)[batch.rows]
            rates[batch.members] = expected[batch.members] + np.einsum("ij,ij->i", gradient, move)
        return positions.total(now, unpaid, rates)

    base, ladder = linearised(), np.zeros((len(quotes), len(positions.ids)))
    for row, quote in enumerate(quotes.values()):
        with shifted([(quote, STEP * BASIS_POINT)]):
            ladder[row] = (linearised() - base) / STEP
    return ladder


def gamma(positions: Positions, quotes: Mapping[str, ql.SimpleQuote]) -> Array:
    """The change in parallel delta, per basis point, for a parallel basis point."""
    unpaid = positions.unpaid()
    outright = [quote for quote in quotes.values() if not isinstance(quote, BasisQuote)]
    moved = outright or list(quotes.values())  # given nothing else, it is the basis's own gamma

    def npvs(step: float) -> Array:
        with shifted((quote, step * BASIS_POINT) for quote in moved):
            return positions.npvs(Valuation(), unpaid)

    base = npvs(0.0)  # first, as the ladder's notes are those of the first valuation
    return (npvs(_GAMMA_STEP) - 2.0 * base + npvs(-_GAMMA_STEP)) / _GAMMA_STEP**2
