"""Payoffs against laws: the one path by which anything is valued."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, Protocol, TypeVar

import numpy as np

from ql_cms.errors import CmsError
from ql_cms.fixings.arrays import naming_coupon
from ql_cms.fixings.observations import Batch, Kind
from ql_cms.fixings.payoffs import Payoffs
from ql_cms.fixings.timetables import Model
from ql_cms.fixings.valuation import Valuation
from ql_cms.parameters import Array
from ql_cms.pricers.laws import Law
from ql_cms.pricers.unquoted import flag_beyond_quotes

_ON_BARRIER = 1e-14  # a few roundings of a rate, and far under any fixing's last digit


class Pricer(Model, Protocol):
    """What is asked here of a `CmsPricer`, which is built on this module."""

    def for_kind(self, kind: Kind) -> Any: ...

    def law(self, fixings: Any) -> Law: ...


P = TypeVar("P", bound=Pricer)


@dataclass(frozen=True)
class Values:
    """By payoff. Once a rate has fixed, its forward and mean are that fixing."""

    forward: Array
    mean: Array
    rate: Array
    beyond_quotes: Array  #: of the adjustment; filled only on request, and NaN where undefined
    #: Likewise, of what convexity adds to the payoff's own rate.
    convexity_beyond_quotes: Array | None = None


def pricer_for(pricers: Sequence[P], kind: Kind) -> P | None:
    """The first of `pricers`, or of those inside them, that prices this kind; else None."""
    return next(filter(None, (pricer.for_kind(kind) for pricer in pricers)), None)


def batches(
    pricers: Sequence[P], payoffs: Payoffs, valuation: Valuation, wanted: Array
) -> Iterator[tuple[P, Batch]]:
    """The `wanted` payoffs that have yet to fix, with the pricer of each batch."""
    for group in payoffs.groups:
        if (pricer := pricer_for(pricers, group.underlying.kind)) is not None:
            for batch in group.batches(valuation, pricer, wanted):
                yield pricer, batch
        elif (rows := group.rows[wanted[group.members]]).size:
            cause = f"no pricer of {group.underlying.kind.value} coupons was given"
            raise group.error(rows[0], f"unsupported coupon, as {cause}")


def evaluate(
    pricers: Sequence[Pricer],
    payoffs: Payoffs,
    valuation: Valuation,
    wanted: Array | None = None,
    with_wings: bool = False,
) -> Values:
    """Value the `wanted` payoffs; the others are left at their constant term."""
    count = len(payoffs)
    wanted = np.ones(count, dtype=bool) if wanted is None else wanted
    unknown, own = np.full((2, count), np.nan)
    values = Values(np.zeros(count), np.zeros(count), payoffs.constant.copy(), unknown, own)
    for group in payoffs.groups:
        members, fixed = group.fixed(valuation, wanted)
        values.forward[members] = values.mean[members] = fixed
        if members.size:
            rows = group.rows[np.isin(group.members, members)]
            with naming_coupon(group, rows[0]):
                values.rate[members] = settle(payoffs, members, fixed)
            if (broken := ~np.isfinite(values.rate[members])).any():
                cause = "its payoff on the past fixing is not a number"
                raise group.error(rows[broken.argmax()], cause)
    for pricer, batch in batches(pricers, payoffs, valuation, wanted):
        law, values.rate[batch.members] = expect(pricer, payoffs, batch)
        values.forward[batch.members] = batch.fixings.forward[batch.rows]
        values.mean[batch.members] = law.mean[batch.rows]
        if with_wings and (beyond := law.beyond_quotes()) is not None:
            values.beyond_quotes[batch.members] = beyond[batch.rows]
            flag_beyond_quotes(batch.fixings, beyond, law.mean)
            with np.errstate(all="ignore"):
                found = law.convexity_beyond_quotes(
                    batch.rows, partial(paid, payoffs, batch.members)
                )
            own[batch.members] = np.nan if found is None else found
    return values


def expect(pricer: Pricer, payoffs: Payoffs, batch: Batch) -> tuple[Law, Array]:
    """The batch's law, and its members' expected rates."""
    members, rows = batch.members, batch.rows
    # Anything not finite is refused by name, so numpy's own warnings would only add noise.
    with np.errstate(all="ignore"), naming_coupon(batch.fixings, 0):
        law = pricer.law(batch.fixings)
        rates = payoffs.constant[members] + payoffs.gearing[members] * law.mean[rows]
        for held, strikes, side in _options(payoffs, members):
            if (live := np.isfinite(strikes) & (held != 0.0)).any():
                rates[live] += held[live] * law.options(rows[live], strikes[live], side)
        if (band := payoffs.band[members]).any():
            barriers = np.stack([payoffs.lower[members], payoffs.upper[members]])
            above, live = (barriers < 0.0).astype(float), np.isfinite(barriers) & (band != 0.0)
            if live.any():  # both in one call, as a law may have work to do for each fixing
                above[live] = law.digitals(np.stack([rows, rows])[live], barriers[live])
            chances = above[0] - above[1]
            # Rounding, or a mapping that is not normalised, must not take a chance under zero.
            rates += band * (chances if law.signed else np.maximum(chances, 0.0))
        for at in np.flatnonzero(payoffs.has_function[members]):
            function = _elementwise(payoffs.functions[members[at]])
            rates[at] += law.expect(rows[at], function, payoffs.kinks[members[at]])
    broken = ~np.isfinite(rates + law.mean[rows])
    if broken.any():
        cause = f"{type(pricer).__name__} or the payoff gives a value that is not finite"
        raise batch.fixings.error(rows[broken.argmax()], cause)
    return law, rates


def _options(payoffs: Payoffs, members: Array) -> list[tuple[Array, Array, float]]:
    return [
        (payoffs.puts[members], payoffs.floor[members], -1.0),
        (payoffs.calls[members], payoffs.cap[members], 1.0),
    ]


def settle(payoffs: Payoffs, members: Array, fixed: Array) -> Array:
    """What `members` pay on the given fixings."""
    return paid(payoffs, members, fixed[:, None])[:, 0]


def paid(payoffs: Payoffs, members: Array, fixed: Array) -> Array:
    """The same, with a row of fixings for each member."""
    column = members[:, None]
    rates = payoffs.constant[column] + payoffs.gearing[column] * fixed
    for held, strikes, side in _options(payoffs, column):
        rates += held * np.maximum(side * (fixed - strikes), 0.0)
    if payoffs.band[members].any():
        # Rounding in a spread of two rates, or in a geared strike, must not decide a barrier.
        lower, upper = payoffs.lower[column] - _ON_BARRIER, payoffs.upper[column] + _ON_BARRIER
        rates += payoffs.band[column] * ((fixed >= lower) & (fixed <= upper))
    for at in np.flatnonzero(payoffs.has_function[members]):
        rates[at] += _elementwise(payoffs.functions[members[at]])(fixed[at])
    return rates


def _elementwise(function: Callable[[Array], Any]) -> Callable[[Array], Array]:
    def checked(rates: Array) -> Array:
        try:
            values = np.asarray(function(rates), dtype=float)
        except (TypeError, ValueError) as error:
            raise CmsError(
                f"the payoff, which is given an array of rates, fails: {error}"
            ) from error
        if values.shape not in (rates.shape, ()):
            raise CmsError("a payoff must return one value for each rate")
        return np.broadcast_to(values, rates.shape)

    return checked
