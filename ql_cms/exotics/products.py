"""Trades that may end early, or whose coupons build on the last."""

import copy
import datetime
import math
import warnings
from collections.abc import Iterable, Sequence
from itertools import pairwise
from typing import NamedTuple, TypeAlias

import numpy as np
import QuantLib as ql

from ql_cms.errors import CmsError, CmsWarning
from ql_cms.fixings.coupons import CouponReader
from ql_cms.fixings.dates import today
from ql_cms.parameters import Array, value_of
from ql_cms.products.base import Period, Product, Valued
from ql_cms.products.note import Note
from ql_cms.products.steps import Stepped, by_period
from ql_cms.products.stock import as_product
from ql_cms.products.terms import Tradable

SIDES = ("us", "counterparty")
LAST_COUPONS = ("capped", "full")
MOST_NOTICE = 260  #: business days, which is a year
_ROLLED_DAYS = 6  # the furthest that holidays move a date
_SHARES = (0.5, 2.0)  # a price in this range was surely meant as a share of par
_MOST_A_YEAR = 0.25  # a target that needs higher coupons than this was surely meant in per cent

Day: TypeAlias = "ql.Date | datetime.date"


class Ending(NamedTuple):
    """One way for a trade to end early. Dates are serial numbers."""

    decided: int
    date: int  #: periods that start from then on are cancelled
    paid: int  #: a note is repaid then, and any principal that was due later is cancelled
    repaid: float  #: negative if we pay it

    def overrun_by(self, starts: Array, ends: Array) -> Array:
        """Which periods it leaves to run on, by more than holidays can move the two dates."""
        return (starts < self.date) & (ends > self.date + 2 * _ROLLED_DAYS)


class Exotic(Product):
    """Its coupons and flows are those of the straight trade. A `Book` adds the right's value."""

    def __init__(self, product: Tradable) -> None:
        inner = as_product(product, CouponReader())
        if inner.right:
            raise CmsError(f"a trade with {inner.right} cannot also have {self.right}")
        self._inner = inner = _with_principal(product, inner)
        super().__init__(inner.coupons, inner.flows)
        self.is_note, self.discounting = inner.is_note, inner.discounting
        if not self.periods() or (not self.is_note and None in (c.template for c in self.coupons)):
            raise CmsError(f"only a trade of coupons can have {self.right}")

    def straight(self) -> Product:
        """The same trade without the right."""
        product = copy.copy(self._inner)
        product.coupons, product.flows = list(self.coupons), list(self.flows)
        product.discounting = self.discounting
        return product

    def endings(self) -> list[Ending]:
        """Each way for it to end early, by date."""
        raise NotImplementedError

    def figures(self, valued: Valued) -> dict[str, float]:
        """Once the right is spent, the straight trade's. Until then a book works them out."""
        return {} if self.lives_on(today()) else self.straight().figures(valued)

    def lives_on(self, day: int) -> bool:
        """Whether the right can still change anything."""
        raise NotImplementedError

    def _warn_of_overruns(self) -> None:
        periods = self.periods()
        starts, ends = np.array([(period.start, period.end) for period in periods]).T
        for ending in self.endings():
            for at in np.flatnonzero(ending.overrun_by(starts, ends)):
                dates = ending.paid, periods[at].start, periods[at].end
                day, start, end = (ql.Date(n).ISO() for n in dates)
                said = f"if the trade ends on {day}, its period from {start} to {end} is still paid"
                warnings.warn(f"{said} in full, as it has begun", CmsWarning, stacklevel=3)
                return

    def _check_ends_at(self, date: int) -> None:
        """Refuse what leaves it unclear which flows an ending from `date` on cancels."""
        for before, after in pairwise(self.periods() if self.is_note else ()):
            if before.payment >= after.payment:
                raise CmsError("its coupons are deferred, and nothing says when they are then paid")
        for _, flow in () if self.is_note else self.flows:
            if not ql.as_coupon(flow) and flow.date().serialNumber() > date:
                raise CmsError(
                    f"nothing says whether its flow on {flow.date().ISO()} is cancelled: make it "
                    "a Note's principal, or add it afterwards by with_premium"
                )


def _with_principal(given: Tradable, product: Product) -> Product:
    """A bond, or a leg that ends in the repayment of its nominal, as the note that it is."""
    if isinstance(given, ql.Bond):
        return Note(given)
    lumps = [(sign, flow) for sign, flow in product.flows if not ql.as_coupon(flow)]
    if product.is_note or not lumps or isinstance(given, Product | ql.Swap):
        return product
    note = Note(Product(product.coupons, [each for each in product.flows if each not in lumps]))
    stated = sorted((flow.date(), flow.amount()) for _, flow in lumps)
    same = len(stated) == len(note.repayments) and all(
        date == due and math.isclose(amount, nominal)
        for (date, amount), (due, nominal) in zip(stated, note.repayments, strict=True)
    )
    return note if same else product


class Cancellable(Exotic):
    """A note, swap or leg that one side may end on any of some dates.

    The periods that start from the date on are cancelled. A note is then repaid, and a swap ends at
    nothing. A date whose decision is past is taken as not used. A `Book` needs a `GaussianModel` to
    value it, and reports the `straight` trade and the `option` apart.

    Args:
        product: The whole trade: a product, a stock leg, a `ql.Swap` or a `ql.Bond`.
        dates: One or more `ql.Date`s or `datetime.date`s. A note's are starts of its periods,
            rolled or not. The trade's own end is passed over.
        by: Who holds the right, "us" or "counterparty". For a note that we own, the issuer is the
            counterparty.
        notice: Business days from the decision to the date, from 0 to 260.
        price: At which a note is repaid, per 100 of its outstanding principal; None is par. A list
            gives one for each date, and its last holds for the rest.
        calendar: For the notice. With None, the trade's.

    Raises:
        CmsError: If the trade has a right already, a date is repeated or is not one on which it can
            end, a note's coupons are deferred, or a price is given for a swap or is not per 100.

    Examples:
        A right adds value if it is ours, and takes it away if it is theirs.

        >>> swap = ql_cms.CmsSwap(leg, ql.FixedRateLeg(dates, days, [1e4], [0.03]))
        >>> models = [pricer, ql_cms.GaussianModel([0.008], [0.03])]
        >>> for side in ("us", "counterparty"):
        ...     trade = ql_cms.Cancellable(swap, list(dates)[1:-1], by=side)
        ...     print(side, round(npv(trade, models) - npv(swap), -1))
        us 160.0
        counterparty -150.0
    """

    right = "a right to cancel"

    def __init__(
        self,
        product: Tradable,
        dates: "Iterable[Day] | Day",
        by: str,
        notice: int = 2,
        price: Stepped | None = None,
        *,
        calendar: ql.Calendar | None = None,
    ) -> None:
        super().__init__(product)
        if by not in SIDES:
            raise CmsError(f"a trade is cancelled by {' or '.join(map(repr, SIDES))}, not {by!r}")
        if notice not in range(MOST_NOTICE + 1):
            raise CmsError(f"notice is from 0 to {MOST_NOTICE} whole business days, not {notice!r}")
        if price is not None and not self.is_note:
            raise CmsError("only a note has a call price; a swap is cancelled at nothing")
        days, periods = _serials(dates), self.periods()
        prices = by_period(100.0 if price is None else price, len(days), "the call price")
        if min(prices) < 0.0 or any(_SHARES[0] <= each <= _SHARES[1] for each in prices):
            raise CmsError("a call price is per 100, as in 101.5, and not negative")
        calendar = calendar or getattr(self._inner, "calendar", None) or _calendar_of(periods)
        # A copy: a schedule's calendar points into the schedule, and dies with it.
        self._calendar = ql.JointCalendar(calendar, ql.NullCalendar())
        self.by, self._notice = by, int(notice)
        self._endings, self._prices = list[Ending](), list[float]()
        for day, price in sorted(zip(days, prices, strict=True)):
            start = _rolled(day, periods, calendar)
            if start > periods[-1].start:
                if abs(day - max(period.end for period in periods)) <= _ROLLED_DAYS:
                    continue  # a schedule's last date, on which it ends anyway
                raise CmsError(f"no period starts on or after the call date {ql.Date(day).ISO()}")
            if self._endings and self._endings[-1].date == start:
                raise CmsError(f"the call date {ql.Date(day).ISO()} is given twice")
            self._endings.append(self._ending(periods, start, price))
            self._prices.append(price)
        if not self._endings:
            raise CmsError("its only call date is its end")
        self._check_ends_at(self._endings[0].date)
        self._warn_of_overruns()

    def endings(self) -> list[Ending]:
        return self._endings

    def _ending(self, periods: Sequence[Period], date: int, price: float) -> Ending:
        decided = self._calendar.advance(ql.Date(date), -self._notice, ql.Days, ql.Preceding)
        repayment = _repayment(periods, date, price / 100.0) if self.is_note else (date, 0.0)
        return Ending(decided.serialNumber(), date, *repayment)

    def on_every_start(self) -> "Cancellable":
        """The same right on each date that begins a period of every leg."""
        twin, periods = copy.copy(self), self.periods()
        starts, ends = np.array([(period.start, period.end) for period in periods]).T
        inside = (starts + _ROLLED_DAYS < starts[:, None]) & (starts[:, None] < ends - _ROLLED_DAYS)
        clean = starts[~inside.any(axis=1)].tolist()
        dates = sorted({_rolled(start, periods, self._calendar) for start in clean})
        twin._prices = np.interp(dates, [e.date for e in self._endings], self._prices).tolist()
        twin._endings = [self._ending(periods, *e) for e in zip(dates, twin._prices, strict=True)]
        return twin

    def lives_on(self, day: int) -> bool:
        return self._endings[-1].decided >= day


def _serials(dates: "Iterable[Day] | Day") -> list[int]:
    several = isinstance(dates, Iterable | ql.Schedule) and not isinstance(dates, str)
    given: list[ql.Date] = list(dates) if several else [dates]  # type: ignore[arg-type]
    given = [ql.Date.from_date(d) if isinstance(d, datetime.date) else d for d in given]
    if not given or not all(isinstance(date, ql.Date) and date != ql.Date() for date in given):
        raise CmsError("give one or more call dates, each a ql.Date or a datetime.date")
    return [date.serialNumber() for date in given]


def _calendar_of(periods: Sequence[Period]) -> ql.Calendar:
    modelled_first = sorted(periods, key=lambda period: not period.payoffs)
    floating = filter(None, (ql.as_floating_rate_coupon(p.coupon) for p in modelled_first))
    return next((coupon.index().fixingCalendar() for coupon in floating), ql.WeekendsOnly())


def _rolled(day: int, periods: Sequence[Period], calendar: ql.Calendar) -> int:
    """The earliest start that is this day but for holidays; failing that, the day."""

    def is_same(start: int) -> bool:
        early, late = map(ql.Date, sorted((start, day)))
        return calendar.businessDaysBetween(early, late, True, True) <= 1

    near = (p.start for p in periods if abs(p.start - day) <= _ROLLED_DAYS and is_same(p.start))
    return min(near, default=day)


def _repayment(periods: Sequence[Period], day: int, share: float) -> tuple[int, float]:
    """With the last coupon, which may be paid some days after its period."""
    at = next(at for at, period in enumerate(periods) if period.start >= day)
    if periods[at].start - day > _ROLLED_DAYS:
        raise CmsError(
            f"the call date {ql.Date(day).ISO()} is not the start of a period; the next one starts "
            f"on {ql.Date(periods[at].start).ISO()}"
        )
    paid = periods[at].start
    return max(paid, periods[at - 1].payment) if at else paid, share * periods[at].nominal


class PathDependent(Exotic):
    """See `with_target` and `with_memory`."""

    right = "a target or memory"
    target: float | None = None
    guaranteed = False
    last_coupon = LAST_COUPONS[0]
    memory = 0.0

    def lives_on(self, day: int) -> bool:
        paid = [coupon.payoffs[0].payment_date for coupon in self.coupons]
        if self.target is not None:  # it cancels fixed and funding coupons too, however late
            paid += [period.payment for period in self.periods()]
        return max(paid) >= day and (self.target is not None or self.memory != 0.0)

    def leg(self) -> list[Period]:
        """The periods of the model coupons, and of the fixed ones on their side."""
        periods = self.periods()
        sides = {math.copysign(1.0, period.nominal) for period in periods if period.payoffs}
        if len(sides) != 1:
            raise CmsError(f"{self.right} needs one leg of coupons on a swap rate or a spread")
        side = sides.pop()
        leg = [period for period in periods if side * period.nominal > 0.0]
        for before, after in pairwise(leg):
            if after.start < before.end:
                day = ql.Date(after.start).ISO()
                raise CmsError(f"{self.right} takes one leg, but two periods overlap on {day}")
        if not all(period.payoffs or ql.as_fixed_rate_coupon(period.coupon) for period in leg):
            raise CmsError(f"{self.right} takes a leg of fixed, CMS and CMS spread coupons")
        return leg

    def endings(self) -> list[Ending]:
        """One for each period of `leg`, which is decided when its coupon is known."""
        leg, known, endings = self.leg(), 0, []
        for period, after in zip(leg, [*leg[1:], None], strict=True):
            known = max([known, *(payoff.fixing_date for payoff in period.payoffs)])
            if after is None or self.target is None:
                never = ql.Date.maxDate().serialNumber()
                endings.append(Ending(known, never, never, 0.0))
            else:
                # Another leg's period may have been rolled to just before this one's end.
                cut = after.start - min(_ROLLED_DAYS, (period.end - period.start) // 2)
                endings.append(Ending(known, cut, period.payment, self.is_note * after.nominal))
        return endings


def _path_dependent(trade: Tradable) -> PathDependent:
    product = copy.copy(trade) if isinstance(trade, PathDependent) else PathDependent(trade)
    product.leg()
    return product


def with_target(
    trade: Tradable, target: float, *, guaranteed: bool = False, last_coupon: str = "capped"
) -> Product:
    """Make a note or swap end with the coupon that brings their total to `target`.

    A note is then repaid at par. A `Book` needs a `GaussianModel`, and values it by simulation.

    Args:
        trade: The whole trade, with one leg of coupons on a swap rate or a spread. It may have a
            memory. It is left as it was.
        target: The total of rate times accrual, with any fixed first coupons, as a decimal: 0.2 is
            20% of the nominal.
        guaranteed: Whether the final coupon makes up what is lacking at maturity.
        last_coupon: The one that reaches the target is "capped" there, or paid in "full".

    Returns:
        A new product.

    Raises:
        CmsError: If the target is not positive, or the trade has no such leg, or has a call or a
            target already.

    Examples:
        Coupons of about 3% a year mostly reach 8% with the third or the fourth.

        >>> tarn = ql_cms.with_target(ql_cms.Note(leg), 0.08)
        >>> models = [pricer, ql_cms.GaussianModel([0.008], [0.03], paths=4096)]
        >>> ql_cms.Book([tarn], models, curve).summary(ranged=False).expected_life.round(1)
        array([3.6])
    """
    product = _path_dependent(trade)
    if product.target is not None:
        raise CmsError("it has a target already")
    if last_coupon not in LAST_COUPONS:
        raise CmsError(f"the last coupon is {' or '.join(LAST_COUPONS)}, not {last_coupon!r}")
    if (target := value_of(target, "the target")) <= 0.0:
        raise CmsError(f"the target must be positive, not {target:g}")
    product.target, product.guaranteed, product.last_coupon = target, guaranteed, last_coupon
    leg = product.leg()
    product._check_ends_at(leg[0].end)
    if target > max(_MOST_A_YEAR * (leg[-1].end - leg[0].start) / 365.0, _MOST_A_YEAR):
        said = f"a target of {target:g} is {target:.0%} of the nominal; 0.2 stands for 20%"
        warnings.warn(said, CmsWarning, stacklevel=2)
    product._warn_of_overruns()
    return product


def with_memory(trade: Tradable, share: float = 1.0) -> Product:
    """Make each coupon of a note, swap or leg add a share of the rate before, as in a snowball.

    The cap and the floor apply to the sum. Fixed first coupons stay as they are, and the last of
    them starts the memory; with none, it starts at zero. A `Book` needs a `GaussianModel`, and
    values it by simulation.

    Args:
        trade: The whole trade, with one leg of coupons on a swap rate or a spread. It may have a
            target. It is left as it was.
        share: Of the last coupon's rate, from -1 to 1. By default all of it is added.

    Returns:
        A new product.

    Raises:
        CmsError: If the trade has no such leg, has a call or a memory already, or has a coupon with
            options other than its cap and floor.

    Examples:
        >>> snowball = ql_cms.with_memory(leg, share=0.5)
        >>> models = [pricer, ql_cms.GaussianModel([0.008], [0.03], paths=4096)]
        >>> round(npv(snowball, models) / npv(leg), 1)
        1.6
    """
    product = _path_dependent(trade)
    if product.memory:
        raise CmsError("it has a memory already")
    product.memory = value_of(share, "the memory, as a share of the last rate,", -1.0, 1.0)
    for period in product.leg():
        collar(period)
    return product


def collar(period: Period) -> tuple[float, float]:
    """The floor and cap on a coupon's rate."""
    struck = [
        payoff
        for payoff in period.payoffs
        if (payoff.puts and math.isfinite(payoff.floor))
        or (payoff.calls and math.isfinite(payoff.cap))
        or payoff.function
    ]
    if not struck:
        return -math.inf, math.inf
    paid = struck[0]
    collared = paid.gearing == paid.puts == -paid.calls and not (paid.band or paid.function)
    if len(period.payoffs) > 1 or not collared:
        raise CmsError(
            f"the coupon paid on {ql.Date(period.payment).ISO()} is not a geared rate within a "
            "cap and a floor, so nothing says where its memory is added"
        )
    low, high = sorted(paid.constant + paid.gearing * strike for strike in (paid.floor, paid.cap))
    return low, high
