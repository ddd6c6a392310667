"""An exotic trade in arrays: what each of its endings cancels, and which fixings matter."""

import math
from collections import defaultdict
from collections.abc import Callable
from contextlib import suppress
from functools import cached_property
from typing import NamedTuple

import numpy as np
import QuantLib as ql

from ql_cms.errors import CmsError
from ql_cms.exotics.products import Cancellable, Ending, Exotic
from ql_cms.fixings.coupons import refusal
from ql_cms.fixings.observations import Kind
from ql_cms.fixings.payoffs import Payoff, Payoffs
from ql_cms.fixings.valuation import Valuation
from ql_cms.native.hidden_terms import effective_strikes
from ql_cms.parameters import Array
from ql_cms.products.base import ModelCoupon

NEVER = -1  #: in place of an ending, for what none cancels
# A range accrual's days are taken together in spans, each as its middle day. A call depends only
# on their expected sum; a target feels the sum's scatter too, and so has shorter spans.
_CALL_SPAN, _PATH_SPAN, _MOST_SPANS = 46, 10, 240
# A rate that fixes just before the decision is taken as fixing with it.
_MOST_DAYS_EARLY = 45
_SCALED = ("gearing", "constant", "puts", "calls", "band")


class Straight(NamedTuple):
    """What a book has found for the trade without its right. What is paid counts as zero."""

    rates: Array  #: expected, by payoff
    annuities: Array  #: by payoff, the present value of a unit rate
    amounts: Array  #: by native flow
    discounts: Callable[[Array], Array]  #: by date, with any credit spread
    curve: ql.YieldTermStructureHandle  #: without it


class Amounts(NamedTuple):
    """The same for the parts of `Terms`. All but `rates` are present values."""

    rates: Array  #: by observation
    annuities: Array
    flows: Array  #: by native flow
    growths: Array  #: of a floating one, the part that moves as one plus its rate does
    units: Array  #: of a fixed one, a unit rate
    repayments: Array  #: by ending


class Floating(NamedTuple):
    """A native flow is a constant, plus `scale` times a deposit's growth from `start` to `end`."""

    scale: float = 0.0
    fixing: int = 0
    start: int = 0
    end: int = 0


class Terms:
    """As seen on `day`. Each observation and native flow has an owner: the last ending that
    cancels it, as all the earlier ones do too."""

    def __init__(self, product: Exotic, day: int) -> None:
        self.product, self.day, self.is_spent = product, day, not product.lives_on(day)
        calls = isinstance(product, Cancellable)
        self.endings = [e for e in product.endings() if not calls or e.decided >= day]
        self.decided, self._dates, self.paid = (
            np.array([getattr(ending, name) for ending in self.endings], dtype=int)
            for name in Ending._fields[:3]
        )
        self.periods = product.periods()
        self._observe(product.coupons, calls)

        self.flow_dates = np.array([f.date().serialNumber() for _, f in product.flows], dtype=int)
        self._ex_dates = np.zeros(len(product.flows), dtype=int)  # of fixed coupons
        self.flow_owners = np.full(len(product.flows), NEVER)
        #: By start, the fixed coupons that we receive, and those that we pay.
        self.fixed: dict[tuple[int, bool], int] = {}
        self._units, floating = np.zeros(len(product.flows)), [Floating()] * len(product.flows)
        for at, (sign, flow) in enumerate(product.flows):
            coupon = ql.as_coupon(flow)
            self.flow_owners[at] = owner = self._owner(coupon, self.flow_dates[at])
            if coupon and ql.as_fixed_rate_coupon(flow):
                self._units[at] = sign * coupon.nominal() * coupon.accrualPeriod()
                self._ex_dates[at] = coupon.exCouponDate().serialNumber()
                self.fixed[coupon.accrualStartDate().serialNumber(), self._units[at] < 0.0] = at
            elif coupon and owner != NEVER:
                floating[at] = _floating(coupon, sign)
        columns = np.reshape(floating, (-1, len(Floating._fields))).T
        self._scales, (self._fixings, self.starts, self.ends) = columns[0], columns[1:].astype(int)

    def _owner(self, coupon: ql.Coupon | None, paid: int) -> int:
        if coupon is not None:
            start = coupon.accrualStartDate().serialNumber()
            return int(np.searchsorted(self._dates, start, side="right")) - 1
        return int(np.searchsorted(self.paid, paid)) - 1 if self.product.is_note else NEVER

    def _observe(self, coupons: list[ModelCoupon], calls: bool) -> None:
        life = self.periods[-1].end - self.periods[0].start
        span = max(_CALL_SPAN if calls else _PATH_SPAN, life // _MOST_SPANS)
        #: By payoff of the product, the observation that stands for it; or NEVER.
        self.observation_of = np.full(sum(len(coupon.payoffs) for coupon in coupons), NEVER)
        self.observations: list[Payoff] = []
        owners, numbers, shares, first = [], [], [], 0
        for number, coupon in enumerate(coupons):
            owner = self._owner(coupon.template, coupon.payoffs[0].payment_date)
            for members in _alike(coupon, span, self.day) if owner != NEVER or not calls else ():
                self.observation_of[first + np.array(members)] = len(self.observations)
                self.observations.append(_average([coupon.payoffs[at] for at in members]))
                owners.append(owner)
                numbers.append(number)
                shares.append(len(members) / len(coupon.payoffs))
            first += len(coupon.payoffs)
        self.owners, self.coupon_of = np.array(owners, dtype=int), np.array(numbers, dtype=int)
        self.shares = np.array(shares)  #: of its coupon's rate
        self.payoffs = Payoffs(self.observations)

        #: When each is valued: not before it is known whether it is paid.
        self.dates = self.payoffs.fixing_dates.copy()
        owned = np.flatnonzero(self.owners != NEVER)
        self.dates[owned] = np.maximum(self.dates[owned], self.decided[self.owners[owned]])
        fixings = self.payoffs.fixing_dates
        for at in np.flatnonzero((self.dates - fixings > _MOST_DAYS_EARLY) & (fixings > self.day)):
            raise CmsError(
                f"the coupon that fixes on {ql.Date(int(fixings[at])).ISO()} does so over "
                f"{_MOST_DAYS_EARLY} days before it is known whether it is paid"
            )

    @cached_property
    def funded(self) -> Array:
        """By observation of one rate, the nominal that earns the short rate against its coupon, per
        unit of such coupons: a note's principal, and a swap's floating leg. Zero for the rest."""
        periods = [period for period in self.periods if period.payoffs]
        starts, ends, nominals = np.reshape([(*p[:2], p.nominal) for p in periods], (-1, 3)).T
        shares = np.zeros(len(self.observations))
        for at, payoff in enumerate(self.observations):
            like = self.product.coupons[self.coupon_of[at]].template
            if like is None or payoff.underlying is None or payoff.underlying.kind is Kind.SPREAD:
                continue
            day = (
                like.accrualStartDate().serialNumber() + like.accrualEndDate().serialNumber()
            ) / 2
            beside = nominals[(starts <= day) & (day < ends)]
            floating = self._scales[(self.starts <= day) & (day < self.ends)].sum()
            own = self.product.coupons[self.coupon_of[at]].weight
            if gross := np.abs(beside).sum():
                shares[at] = np.sign(own) * (self.product.is_note * beside.sum() - floating) / gross
        return shares

    def by_observation(self, values: Array) -> Array:
        """Sums of values by payoff."""
        return np.bincount(self.observation_of + 1, values, len(self.observations) + 1)[1:]

    def by_payoff(self, values: Array) -> Array:
        """Each has its observation's, or else zero."""
        return np.append(values, 0.0)[self.observation_of]

    def amounts(self, straight: Straight, valuation: Valuation) -> Amounts:
        counts = self.by_observation(np.ones(len(self.observation_of)))
        discounts, growths = straight.discounts(self.flow_dates), np.zeros(len(self.flow_dates))
        if (moving := self._fixings > valuation.today).any():
            dates = np.array([self.starts[moving], self.ends[moving]])
            first, last = valuation.discounts(straight.curve, dates)
            growths[moving] = self._scales[moving] * first / last
        repayments = np.array([ending.repaid for ending in self.endings])
        gone_ex = (self._ex_dates > 0) & (
            self._ex_dates <= straight.curve.referenceDate().serialNumber()
        )
        due = repayments != 0.0
        repayments[due] *= straight.discounts(self.paid[due])
        return Amounts(
            self.by_observation(straight.rates) / counts,
            self.by_observation(straight.annuities),
            straight.amounts * discounts,
            growths * discounts,
            self._units * discounts * ~gone_ex,
            repayments,
        )


def _alike(coupon: ModelCoupon, span: int, day: int) -> list[list[int]]:
    """Its payoffs' places, in groups that differ only in size and by under `span` days."""
    dates = [payoff.fixing_date for payoff in coupon.payoffs]
    first, days = min(dates), max(dates) - min(dates) + 1
    spans, groups = math.ceil(days / span), defaultdict(list)
    for at, payoff in enumerate(coupon.payoffs):
        strikes = payoff.floor, payoff.cap, payoff.lower, payoff.upper, payoff.width
        when = (payoff.fixing_date - first) * spans // days
        if payoff.fixing_date <= day:  # each is known, and they are not alike
            when = -payoff.fixing_date
        groups[payoff.underlying, strikes, id(payoff.function), when].append(at)
    return list(groups.values())


def _average(payoffs: list[Payoff]) -> Payoff:
    if len(payoffs) == 1:
        return payoffs[0]
    centre = sum(payoff.fixing_date for payoff in payoffs) / len(payoffs)
    middle = min(payoffs, key=lambda payoff: abs(payoff.fixing_date - centre))
    sizes = np.mean([[getattr(payoff, name) for name in _SCALED] for payoff in payoffs], axis=0)
    return middle._replace(**dict(zip(_SCALED, sizes.tolist(), strict=True)))


def _floating(coupon: ql.Coupon, sign: float) -> Floating:
    floating, overnight = ql.as_floating_rate_coupon(coupon), ql.as_overnight_indexed_coupon(coupon)
    if floating is None:
        raise CmsError(f"the coupon paid on {coupon.date().ISO()} is of an unknown kind")
    index, linear = ql.as_iborindex(floating.index()), overnight is not None
    with suppress(CmsError):  # from a kind of coupon that we do not know
        linear = linear or all(map(math.isinf, effective_strikes(floating, 1.0, 0.0)))
    # A live leg's coupons are on such a day counter.
    if not (index and linear) or index.dayCounter() == ql.OneDayCounter():
        cause = "only QuantLib can value it, so what it is worth on a later day is unknown"
        raise refusal(floating, cause)
    start, end, fixing = coupon.accrualStartDate(), coupon.accrualEndDate(), floating.fixingDate()
    # QuantLib forecasts a par coupon over its own period.
    if overnight is None and (floating.isInArrears() or not ql.IborCoupon.usingAtParCoupons()):
        start = index.valueDate(fixing)
        end = index.maturityDate(start)
    scale = sign * coupon.nominal() * coupon.accrualPeriod() * floating.gearing()
    fixing = fixing if overnight is None else start
    dates = (date.serialNumber() for date in (fixing, start, end))
    return Floating(scale / index.dayCounter().yearFraction(start, end), *dates)
