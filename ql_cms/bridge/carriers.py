"""Native pricers, driven through quotes, that make a stock coupon pay any wanted rate.

C++ never calls a Python override, but a `ql.DerivedQuote` does call Python, lazily. Each coupon
gets a native pricer, its carrier, whose vol is such a quote, solved so that the native formula
returns our number. A carrier's callbacks must not hold the carrier's own coupon or vol, since
a cycle through C++ is never collected.
"""

import functools
import math
import weakref
from collections.abc import Callable
from typing import Any

import QuantLib as ql
from scipy.optimize import brentq
from scipy.special import erfinv

from ql_cms.errors import CmsError
from ql_cms.fixings.observations import Kind
from ql_cms.fixings.payoffs import Payoff
from ql_cms.parameters import in_years

#: Gives the coupon's forward and the fixing wanted of it, caps and floors applied; or None if it
#: has fixed, when the native pricer does not read its vol.
Target = Callable[[], tuple[float, float] | None]
#: Makes a live quote of a function.
Quoter = Callable[[Callable[[], float]], Any]

# With these bounds the wrong way round, LinearTsrPricer keeps its calls only or its puts only,
# as the vol's shift decides.
_UPPER, _LOWER = 10.0, 20.0
_FURTHEST_STRIKE = 5.0
_SPREAD_SHIFT = 1e5  # so large that the vol which moves a rate leaves its options no time value
_OUT_OF_REACH = "the model's rate lies outside the coupon's own cap and floor"


def carrier(payoff: Payoff, target: Target, quote: Quoter) -> Any:
    assert payoff.underlying is not None
    build = {Kind.CMS: _cms, Kind.SPREAD: _spread, Kind.IBOR: _ibor}[payoff.underlying.kind]
    return build(payoff, target, quote)


@functools.cache
def _timeless() -> tuple[Any, ...]:
    """A reference date, calendar and convention for structures that ignore today's date."""
    return ql.Date(1, 1, 1901), ql.NullCalendar(), ql.Unadjusted


def _flat(vol: Any, *kind: Any) -> Any:
    # Every date is one year away by this day counter, which leaves the TSR model no convexity.
    return ql.ConstantSwaptionVolatility(*_timeless(), vol, ql.OneDayCounter(), *kind)


def _tsr(vol: Any, curve: Any, lower: float, upper: float) -> Any:
    settings = ql.LinearTsrPricerSettings()
    settings.withRateBound(lower, upper)
    return ql.LinearTsrPricer(vol, ql.QuoteHandle(ql.SimpleQuote(0.0)), curve, settings)


def _atm_stdev(price: float, level: float) -> float:
    """Inverts Black's at-the-money price."""
    if price >= level:
        raise CmsError("the model's rate is implausibly far from the forward")
    return math.sqrt(8.0) * float(erfinv(price / level))


def _cms(payoff: Payoff, target: Target, quote: Quoter) -> Any:
    """The coupon pays its forward plus an ATM call, or less an ATM put.

    The live bound sits on the coupon's cap or floor, so that its native optionlets vanish.
    """
    cap, floor = min(payoff.cap, _FURTHEST_STRIKE), max(payoff.floor, -_FURTHEST_STRIKE)
    shifts = {True: _UPPER - cap + 1e-13, False: _LOWER - floor - 1e-13}

    def solve() -> float:
        forward, wanted = target() or (0.0, 0.0)
        if wanted == forward:
            return 0.0
        blocked = forward >= cap - 1e-12 if wanted > forward else forward <= floor + 1e-12
        if blocked and abs(wanted - forward) > 1e-12:
            raise CmsError(_OUT_OF_REACH)
        return _atm_stdev(abs(wanted - forward), forward + shifts[wanted > forward])

    vol = quote(solve)
    surfaces = {up: _flat(vol, ql.ShiftedLognormal, shift) for up, shift in shifts.items()}
    handle = ql.RelinkableSwaptionVolatilityStructureHandle(surfaces[True])
    linked = True

    def choose_side() -> float:
        nonlocal linked
        if (found := target()) and linked != (up := found[1] > found[0]):
            linked = up
            handle.linkTo(surfaces[up])
        return 0.0

    # The pricer reads this curve before the smile, and its discount factor cancels.
    first_read = ql.FlatForward(_timeless()[0], quote(choose_side), ql.Actual365Fixed())
    return _tsr(handle, ql.YieldTermStructureHandle(first_read), _LOWER, _UPPER)


def _spread(payoff: Payoff, target: Target, quote: Quoter) -> Any:
    """An ATM call on the first rate raises the spread; one on the second lowers it."""
    assert payoff.underlying is not None
    index = payoff.underlying.index
    weights = (index.gearing1(), index.gearing2())
    parts = payoff.underlying.sources
    tenors = [part.tenor() for part in parts]
    if not weights[0] > 0.0 > weights[1] or tenors[0] == tenors[1]:
        raise CmsError(
            "QuantLib's spread pricer, which the hook works through, needs two tenors with a "
            "positive and a negative gearing; use rates, Book or snapshot_leg instead"
        )
    years = (payoff.fixing_date - _timeless()[0].serialNumber()) / 365.0

    def solve(which: int) -> float:
        if (found := target()) is None:
            return 0.0
        move = (_before_options(payoff, *found) - found[0]) / weights[which]
        if move <= 0.0:
            return 0.0
        level = parts[which].fixing(ql.Date(payoff.fixing_date)) + _SPREAD_SHIFT
        return _atm_stdev(move, level) / math.sqrt(years)

    order = sorted((0, 1), key=lambda which: in_years(tenors[which]))
    row = [quote(functools.partial(solve, which)) for which in order]
    matrix = ql.SwaptionVolatilityMatrix(
        *_timeless(),
        [ql.Period(1, ql.Years), ql.Period(298, ql.Years)],
        [tenors[which] for which in order],
        [row, row],
        ql.Actual365Fixed(),
        True,
        ql.ShiftedLognormal,
        [[_SPREAD_SHIFT] * 2] * 2,
    )
    # Both pricers note the day counter and the vol type when built, and keep them.
    handle = ql.RelinkableSwaptionVolatilityStructureHandle(_flat(0.0, ql.Normal))
    calls_only = _tsr(
        handle, ql.YieldTermStructureHandle(), _SPREAD_SHIFT + _LOWER, _SPREAD_SHIFT + _UPPER
    )
    pricer = ql.LognormalCmsSpreadPricer(calls_only, ql.QuoteHandle(ql.SimpleQuote(0.0)))
    handle.linkTo(matrix)
    return pricer


def _before_options(payoff: Payoff, forward: float, wanted: float) -> float:
    """The expected spread that comes to `wanted` after the native optionlets' tiny time value."""
    if not payoff.floor - 1e-9 <= wanted <= payoff.cap + 1e-9:
        raise CmsError(_OUT_OF_REACH)

    def miss(spread: float) -> float:
        stdev = abs(spread - forward) * math.sqrt(2.0 * math.pi) / _SPREAD_SHIFT
        return _collared(payoff, spread, stdev, None) - wanted

    low, high = wanted - 1e-4, wanted + 1e-4
    if miss(low) >= 0.0 or miss(high) <= 0.0:
        return low if miss(low) >= 0.0 else high
    return brentq(miss, low, high, xtol=1e-13)


def _collared(payoff: Payoff, mean: float, stdev: float, shift: float | None) -> float:
    value = mean
    for side, strike in ((ql.Option.Put, payoff.floor), (ql.Option.Call, payoff.cap)):
        if math.isinf(strike):
            continue
        if shift is None:
            value -= side * ql.bachelierBlackFormula(side, strike, mean, stdev)
        else:
            value -= side * ql.blackFormula(side, strike, mean, stdev, 1.0, shift)
    return value


class _IborSides:
    def __init__(self) -> None:
        self.handle = ql.RelinkableOptionletVolatilityStructureHandle()
        self.surfaces: dict[bool, Any] = {}
        self.up = True


def _ibor(payoff: Payoff, target: Target, quote: Quoter) -> Any:
    """As its vol grows, a collared coupon in arrears tends to its cap under normal vols, and to
    its floor under lognormal ones."""
    assert payoff.underlying is not None
    index = payoff.underlying.index
    start = index.valueDate(ql.Date(payoff.fixing_date))
    accrual = index.dayCounter().yearFraction(start, index.maturityDate(start))
    shift = 1.0 + max(-min(payoff.floor, payoff.cap), 0.0) if math.isfinite(payoff.floor) else 1.0
    sides = _IborSides()
    # The pricer owns the sides through its unused correlation; the vol inside them must not.
    weak_sides = weakref.ref(sides)

    def solve() -> float:
        found, current = target(), weak_sides()
        if found is None or current is None:
            return 0.0
        forward, wanted = found
        still = min(max(forward, payoff.floor), payoff.cap)
        if abs(wanted - still) < 1e-14:
            return 0.0
        up = wanted > still
        if current.up != up:  # the pricer asks for the vol's type only after its value
            current.up = up
            current.handle.linkTo(current.surfaces[up])

        def miss(stdev: float) -> float:
            variance = stdev**2 * (1.0 if up else (forward + shift) ** 2)
            mean = forward + variance * accrual / (1.0 + accrual * forward)
            return _collared(payoff, mean, stdev, None if up else shift) - wanted

        for power in range(-7, 10):
            if (miss(2.0**power) > 0.0) == up:
                return brentq(miss, 0.0, 2.0**power, xtol=1e-16)
        raise CmsError("QuantLib's Ibor pricer, which the hook works through, cannot give its rate")

    flat = (*_timeless(), quote(solve), ql.OneDayCounter())
    sides.surfaces = {
        True: ql.ConstantOptionletVolatility(*flat, ql.Normal),
        False: ql.ConstantOptionletVolatility(*flat, ql.ShiftedLognormal, shift),
    }
    sides.handle.linkTo(sides.surfaces[True])
    owner = quote(functools.partial(lambda _sides: 1.0, sides))
    return ql.BlackIborCouponPricer(sides.handle, ql.BlackIborCouponPricer.Black76, owner)
