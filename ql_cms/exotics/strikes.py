"""How nearly fixed a callable's coupons are, and so where its co-terminals are struck.

The model discounts with no smile. To first order that costs nothing if it meets the swaption whose
strike is the rate at which the call breaks even. There is such a rate as far as the coupons stand
still while the curve moves. It is found here by a sketch of the trade, in which each rate is normal
about its forward at its ATM vol. The sketch only chooses swaptions, and values nothing.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from ql_cms.black import gaussian
from ql_cms.exotics.smoothing import smoothly_paid
from ql_cms.exotics.terms import Amounts, Terms
from ql_cms.fixings.observations import Kind
from ql_cms.fixings.payoffs import Payoff
from ql_cms.parameters import Array, in_years
from ql_cms.pricers.factors import DAYS_A_YEAR

_SCORES = np.linspace(-5.0, 5.0, 51)  # closer than the scatter that `_TOGETHER` leaves
_TOGETHER = 0.97  # the correlation of a swap rate with the co-terminal, as is usual
_ROUNDS = 6  # each leaves the gearing's share of the strike's error: 2% in all at a half
_FURTHEST = 3.0  # standard deviations, as the basket strikes no further out
_LEAST_STDEV = 1e-8  # so that a market with no vol divides by something
# Two legs that all but cancel leave no rate to break even at, so this share of what cancels counts
# as moving. Any small share serves.
_CANCELLING = 0.1
# A coupon's rise with its one rate counts this much more. It lends its smile instead, as past a
# gearing of two thirds the strike would swing with the curve's slope, and bring false deltas.
_SOONER = 0.5
_LATE = 4  # the power in which the strike fades: it keeps seven eighths halfway
_SHAPELESS = 0.5  # of the co-terminal's scatter; coupons with more need their own tenors in full


class Quoted(NamedTuple):
    """One tenor's ATM swaptions, by rising expiry."""

    years: Array
    forwards: Array
    vols: Array

    def at(self, years: Array) -> Array:
        """The forwards and the standard deviations."""
        forwards, vols = (np.interp(years, self.years, each) for each in self[1:])
        return np.array([forwards, np.maximum(vols * np.sqrt(years), _LEAST_STDEV)])


class Strikes(NamedTuple):
    """By co-terminal. All are zero where the coupons move as much as it does, or more."""

    offsets: Array  #: the strike less the forward
    shares: Array  #: up to one: how far that is the call's own strike
    fixedness: Array  #: up to one, where the coupons' own tenors no longer matter


def break_even(
    terms: Terms,
    amounts: Amounts,
    co_terminal: Quoted,
    tenors: Mapping[int, Quoted],
    correlations: Mapping[object, Array],
) -> Strikes:
    """`tenors` are by months, and `correlations` by a spread's key, as rows of years and values."""
    years = np.maximum(terms.payoffs.fixing_dates - terms.day, 0) / DAYS_A_YEAR
    rates = np.tile(amounts.rates[:, None], len(_SCORES))
    follows = np.zeros(len(years))
    for at in np.flatnonzero(years).tolist():
        if (underlying := (payoff := terms.observations[at]).underlying) is not None:
            rates[at] = _paid(payoff, years[at], co_terminal, tenors, correlations)
            follows[at] = underlying.kind is not Kind.SPREAD
    chances = gaussian(_SCORES) / gaussian(_SCORES).sum()
    rates = np.nan_to_num(rates)  # of what is paid already
    scatter = np.sqrt((rates - (rates @ chances)[:, None]) ** 2 @ chances)

    # By (co-terminal, observation or flow), what its call cancels. An expiry between two calls
    # takes some of each, so that nothing jumps as the days pass.
    numbers = np.arange(len(terms.decided))
    calls = np.interp(co_terminal.years, (terms.decided - terms.day) / DAYS_A_YEAR, numbers)
    annuities = (terms.owners + 1.0 - calls[:, None]).clip(0.0, 1.0) * amounts.annuities
    native = (terms.flow_owners + 1.0 - calls[:, None]).clip(0.0, 1.0)
    interest = [terms.product.coupons[at].template is not None for at in terms.coupon_of]
    units = np.hstack([annuities * interest, native * amounts.units])
    net, gross = units.sum(axis=1), np.abs(units).sum(axis=1)
    usual = co_terminal.at(np.maximum(years, co_terminal.years[0]))[1]
    moving = np.abs(annuities) @ (scatter / usual) + _CANCELLING * (gross - np.abs(net))
    rising = np.sign(net) * (annuities @ (follows * (rates @ (chances * _SCORES)) / usual))
    moving += _SOONER * np.maximum(rising, 0.0)
    # Coupons that fall as rates rise make the break-even sharper.
    steep = np.abs(net) + np.maximum(-rising, 0.0)
    live = (moving < steep) & (net != 0.0)
    if not live.any():
        return Strikes(*np.zeros((3, len(calls))))
    net, steep = np.where(live, [net, steep], 1.0)
    loose = np.where(live, moving / steep, 1.0)

    stdevs = co_terminal.at(co_terminal.years)[1]
    known = np.minimum(co_terminal.years[:, None] / np.maximum(years, _LEAST_STDEV), 1.0)
    known = (_TOGETHER * follows * np.sqrt(known))[..., None]
    rest = native @ amounts.flows - np.interp(calls, numbers, amounts.repayments)
    scores = np.zeros(len(calls))
    for _ in range(_ROUNDS):  # the fixed rate that is worth what is expected at the last strike
        given = gaussian((_SCORES - known * scores[:, None, None]) / np.sqrt(1.0 - known**2))
        expected = (given * rates).sum(axis=-1) / given.sum(axis=-1)
        offsets = (rest + (annuities * expected).sum(axis=1)) / net
        scores += np.abs(net) / steep * (offsets / stdevs - scores)
        scores = scores.clip(-_FURTHEST, _FURTHEST)
    # Both shares fade with no kink, so that risk has no jump.
    fixedness = np.maximum(1.0 - (loose / _SHAPELESS) ** 2, 0.0) ** 2
    shares = (1.0 - loose**_LATE) ** 2
    return Strikes(shares * scores * stdevs, shares, fixedness)


def _paid(
    payoff: Payoff,
    years: float,
    co_terminal: Quoted,
    tenors: Mapping[int, Quoted],
    correlations: Mapping[object, Array],
) -> Array:
    """At each of `_SCORES` of its rate or spread."""
    underlying = payoff.underlying
    assert underlying is not None
    months = [round(12 * in_years(index.tenor())) for index in underlying.sources]
    forwards, stdevs = np.transpose(
        [tenors.get(n, co_terminal).at(np.array(years)) for n in months]
    )
    if underlying.kind is Kind.SPREAD:
        marks = correlations.get(underlying.key)
        joint = 1.0 if marks is None else np.interp(years, *marks)
        weighted = stdevs * [underlying.index.gearing1(), underlying.index.gearing2()]
        shared = weighted + joint * weighted[::-1]
        stdevs = stdevs * shared / np.sqrt(max(weighted @ shared, _LEAST_STDEV**2))
    rates = forwards[:, None, None] + stdevs[:, None, None] * _SCORES[:, None]
    return smoothly_paid(payoff, underlying.parts(list(rates)))[:, 0]
