"""`set_coupon_pricer`: our models inside the user's own swaps and bonds."""

import logging
import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import QuantLib as ql

from ql_cms.bridge.carriers import carrier
from ql_cms.bridge.observables import observables
from ql_cms.bridge.self_check import check_carrier
from ql_cms.errors import CmsError
from ql_cms.fixings.arrays import CouponError, naming_coupon
from ql_cms.fixings.coupons import CouponReader, as_flows, payoff_of, refusal
from ql_cms.fixings.dates import today
from ql_cms.fixings.observations import Kind
from ql_cms.fixings.payoffs import Payoff, Payoffs
from ql_cms.fixings.valuation import Valuation
from ql_cms.native.live import Live
from ql_cms.pricers.base import CmsPricer, check_pricer, overrides_rates
from ql_cms.pricers.evaluation import batches, evaluate

_log = logging.getLogger("ql_cms")


def set_coupon_pricer(leg: Any, pricer: CmsPricer) -> None:
    """Make a leg's stock coupons pay `pricer`'s rates, in place, as `ql.setCouponPricer` would.

    Any swap or bond that holds them follows, lazily: after a market move, the first coupon asked
    for values the whole leg in one batch. Flows that are not the pricer's are passed over, but a
    CMS or CMS spread coupon that it cannot price is refused, and then no coupon is changed.

    For a bond, pass all of `bond.cashflows()`, redemption included.

    QuantLib reports an error in the model as "failed to call Python function". The real cause
    goes to the `ql_cms` logger, which prints it by default.
    """
    check_pricer(pricer)
    reader, flows, coupons, payoffs = CouponReader(), as_flows(leg), [], []
    for flow in flows:
        coupon, underlying = reader.classify(flow)
        if underlying is None:
            continue
        if pricer.for_kind(underlying.kind):
            check_carrier(underlying.kind)
            coupons.append(coupon)
            payoffs.append(payoff_of(coupon, underlying))
        elif underlying.kind is Kind.SPREAD and pricer.kind is Kind.CMS:
            raise refusal(coupon, "unsupported coupon: a spread needs a CopulaSpreadPricer")
    if not coupons:
        return

    twins = list(map(_twin, coupons, payoffs)) if overrides_rates(pricer) else None
    batch = Payoffs(payoffs)
    indexes = [group.index for group in batch.groups]
    for group in batch.groups:
        with naming_coupon(group, 0):
            group.timetable  # noqa: B018 - built now, so that a fault shows here
    wake = None if all(map(ql.as_coupon, flows)) else partial(_wake_bonds, indexes)
    live = Live(partial(_targets, pricer, batch, twins), [*indexes, *observables(pricer)], wake)
    carriers = []
    for position, (coupon, payoff) in enumerate(zip(coupons, payoffs, strict=True)):
        quote = partial(_logged_quote, live, payoff)
        try:
            carriers.append(carrier(payoff, partial(_target, live, position, payoff), quote))
        except CmsError as error:
            raise refusal(coupon, error) from None
    for coupon, native in zip(coupons, carriers, strict=True):
        coupon.setPricer(native)
    if wake is not None:
        wake()


def _wake_bonds(indexes: list[Any]) -> None:
    """A `ql.CmsRateBond` observes its index but not its coupons, so it would keep its old price
    after a move in vol. Adding no fixings makes the index notify. A redemption marks a bond."""
    for index in indexes:
        index.addFixings([], [])


def _targets(pricer: CmsPricer, batch: Payoffs, twins: list[Any] | None) -> list[list[float]]:
    """Each coupon's forward and wanted fixing; zeros for those that have fixed."""
    valuation = Valuation()
    future = batch.fixing_dates > valuation.today
    if twins is None:
        values = evaluate([pricer], batch, valuation, future)
        forward, rate = values.forward, values.rate
    else:
        forward, rate = np.zeros(len(batch)), batch.constant.copy()
        for _, part in batches([pricer], batch, valuation, future):
            forward[part.members] = part.fixings.forward[part.rows]
        rate[future] = pricer.rates([twins[position] for position in np.flatnonzero(future)])
        if not np.isfinite(rate).all():
            raise CmsError(f"{type(pricer).__name__} gives a rate that is not finite")
    valuation.warn()
    return np.column_stack([forward, (rate - batch.constant) / batch.gearing]).tolist()


def _target(live: Live[Any], position: int, payoff: Payoff) -> Any:
    if payoff.fixing_date <= today():
        return None
    return live()[position]


def _logged_quote(live: Live[Any], payoff: Payoff, read: Callable[[], float]) -> Any:
    def logged() -> float:
        try:
            return read()
        except Exception as error:
            assert payoff.underlying is not None
            dates = payoff.fixing_date, payoff.payment_date
            cause = error if isinstance(error, CmsError) else repr(error)
            if not isinstance(error, CouponError):
                cause = CouponError(payoff.underlying.index.name(), *dates, cause)
            _log.error("%s", cause, exc_info=not isinstance(error, CmsError))
            raise

    return live.quote(logged)


def _twin(coupon: Any, payoff: Payoff) -> Any:
    """A copy to show to a pricer that wants real coupons. Holding the original would leak it."""
    assert payoff.underlying is not None
    build = {
        Kind.CMS: ql.CappedFlooredCmsCoupon,
        Kind.SPREAD: ql.CappedFlooredCmsSpreadCoupon,
        Kind.IBOR: ql.CappedFlooredIborCoupon,
    }[payoff.underlying.kind]
    limits = sorted(payoff.gearing * k + payoff.constant for k in (payoff.floor, payoff.cap))
    floor, cap = (limit if math.isfinite(limit) else ql.nullDouble() for limit in limits)
    return build(
        *(coupon.date(), coupon.nominal(), coupon.accrualStartDate(), coupon.accrualEndDate()),
        *(
            coupon.fixingDays(),
            payoff.underlying.index,
            payoff.gearing,
            payoff.constant,
            cap,
            floor,
        ),
        *(coupon.referencePeriodStart(), coupon.referencePeriodEnd(), coupon.dayCounter()),
        *(coupon.isInArrears(), coupon.exCouponDate(), coupon.fixingConvention()),
    )
