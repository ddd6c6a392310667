"""Each of QuantLib's CMS pricers, beside our model set up in the same way."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import QuantLib as ql

from ql_cms.errors import CmsError
from ql_cms.fixings.observations import Kind
from ql_cms.fixings.payoffs import Payoff
from ql_cms.fixings.swaps import annual_stand_in
from ql_cms.mappings.linear_tsr import LinearTsrMapping
from ql_cms.mappings.swap_yield import SwapYieldMapping
from ql_cms.parameters import Array, Parameter, as_handle, in_years
from ql_cms.pricers.base import CmsPricer
from ql_cms.pricers.hagan import HaganPricer
from ql_cms.pricers.replication import ReplicationPricer
from ql_cms.pricers.spread import CopulaSpreadPricer
from ql_cms.smiles.smile import Smile
from ql_cms.smiles.truncated import TruncatedWings

NAMES = ("linear-tsr", "numeric-hagan", "analytic-hagan", "lognormal-spread")
_HAGAN_STDEVS = 8.0


class Pair(NamedTuple):
    ours: CmsPricer
    native: Callable[[Payoff], Any]
    kind: Kind = Kind.CMS
    caveat: str = ""
    stand_in: Callable[[Any], Any] = lambda index: index  #: to show to QuantLib


class _HaganBounds(TruncatedWings):
    """`ql.NumericHaganPricer` integrates over eight standard deviations, whatever it is told."""

    def _bounds_by_row(self, smile: Smile) -> Array:
        bounds = smile.strike_at(np.arcsinh([[-_HAGAN_STDEVS, _HAGAN_STDEVS]]))
        if smile.shift is not None:
            bounds = (bounds + smile.shift[:, None]) * [0.0, 1.0]
        return bounds + np.array([-1e-5, 1e-5])  # so that zero vol leaves a range


def pairs(
    volatility: Any, mean_reversion: Parameter, bounds: tuple[float, float] | None, correlation: Any
) -> dict[str, Pair]:
    if not volatility:
        raise CmsError("the volatility handle is empty")
    if bounds is None:
        bounds = (-0.05, 0.15) if volatility.volatilityType() == ql.Normal else (0.0, 0.3)
    reversion, settings = as_handle(mean_reversion, "mean reversion"), ql.LinearTsrPricerSettings()
    ours = ReplicationPricer(volatility, LinearTsrMapping(reversion), TruncatedWings(*bounds))
    settings.withRateBound(*bounds)
    tsr = ql.LinearTsrPricer(volatility, reversion, ql.YieldTermStructureHandle(), settings)
    standard = (volatility, ql.GFunctionFactory.Standard, reversion)
    numeric, analytic = ql.NumericHaganPricer(*standard), ql.AnalyticHaganPricer(*standard)
    copula = CopulaSpreadPricer(ours, {} if correlation is None else correlation)

    def spread(payoff: Payoff) -> Any:
        assert payoff.underlying is not None
        tenors = [in_years(index.tenor()) for index in payoff.underlying.sources]
        strike = next(filter(math.isfinite, (payoff.floor, payoff.cap)), None)
        expiry = volatility.timeFromReference(ql.Date(payoff.fixing_date))
        marked = (
            0.0 if strike is None else copula.correlation_at(tenors[0], tenors[1], expiry, strike)
        )
        return ql.LognormalCmsSpreadPricer(tsr, as_handle(marked, "correlation"))

    return {
        "linear-tsr": Pair(ours, lambda _: tsr),
        "numeric-hagan": Pair(
            ReplicationPricer(volatility, SwapYieldMapping(False), _HaganBounds(*bounds)),
            lambda _: numeric,
            stand_in=annual_stand_in,
        ),
        "analytic-hagan": Pair(
            HaganPricer(volatility),
            lambda _: analytic,
            caveat="QuantLib scales the adjustment by the real annuity over the flat one, and has "
            "its own caplet formula, so only uncapped coupons on a flat curve should agree",
            stand_in=annual_stand_in,
        ),
        "lognormal-spread": Pair(
            copula,
            spread,
            Kind.SPREAD,
            "QuantLib reads ATM vols only, so options should agree only on flat smiles",
        ),
    }


def native_values(pair: Pair, payoff: Payoff) -> tuple[float, float]:
    """QuantLib's expected fixing and rate, on a coupon of our own so the user's are untouched."""
    assert payoff.underlying is not None
    if payoff.band or payoff.function:
        raise CmsError("it has no such product")
    build = ql.CmsCoupon if pair.kind is Kind.CMS else ql.CmsSpreadCoupon
    fixing, paid, pricer = (
        ql.Date(payoff.fixing_date),
        ql.Date(payoff.payment_date),
        pair.native(payoff),
    )
    coupon = build(paid, 1.0, fixing, fixing + 365, 0, pair.stand_in(payoff.underlying.index))
    coupon.setPricer(pricer)
    mean = coupon.rate()  # which also points the pricer at this coupon
    rate = payoff.constant + payoff.gearing * mean
    if math.isfinite(payoff.floor):
        rate += payoff.puts * pricer.floorletRate(payoff.floor)
    if math.isfinite(payoff.cap):
        rate += payoff.calls * pricer.capletRate(payoff.cap)
    if not math.isfinite(rate + mean):
        raise CmsError("it gives NaN")
    return mean, rate
