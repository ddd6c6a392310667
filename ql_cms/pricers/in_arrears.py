"""Ibor rates paid at the start of their own period, and futures."""

from dataclasses import dataclass, field

import QuantLib as ql

from ql_cms.errors import CmsError, quantlib_errors
from ql_cms.fixings.arrays import Fixings
from ql_cms.fixings.observations import Kind
from ql_cms.mappings.base import AnnuityMapping, NoConvexity
from ql_cms.parameters import Array, Parameter, value_of
from ql_cms.pricers.base import CmsPricer, check_volatility
from ql_cms.pricers.coleman import adjusted_mean
from ql_cms.pricers.hagan import atm_variance
from ql_cms.pricers.laws import Law, ReplicatedLaw
from ql_cms.smiles.wings import MatchedWings, Wings

METHODS = ("exact", "first-order", "coleman", "replication")


@dataclass(frozen=True, eq=False)
class InArrearsPricer(CmsPricer):
    """Prices stock Ibor coupons that fix in arrears, with any cap and floor.

    `method` is "exact" or "first-order", Lesniewski's (2020) equations (3) and (4) at the ATM
    vol; "coleman", the adjusted mean of Coleman's (1996) equation (16); or "replication" on the
    caplet smile. The spread over `discount_curve` is constant; with None there is none.
    """

    optionlet_volatility: ql.OptionletVolatilityStructureHandle
    method: str = "exact"
    discount_curve: ql.YieldTermStructureHandle | None = None
    wings: Wings = field(default_factory=MatchedWings)
    kind = Kind.IBOR

    def __post_init__(self) -> None:
        check_volatility(self.optionlet_volatility, self.kind)
        if self.method not in METHODS:
            raise CmsError(f"the method must be one of {', '.join(METHODS)}, not {self.method!r}")
        object.__setattr__(self, "volatility", self.optionlet_volatility)

    def law(self, fixings: Fixings) -> Law:
        cause = "it is paid after its rate's own period, which no in-arrears formula covers"
        fixings.refuse(fixings.payment_date > fixings.dates[:, 1], cause)
        if self.method != "replication":
            return super().law(fixings)
        return ReplicatedLaw(fixings, self.smile(fixings), self.wings, self._mapping(), None)

    def _mapping(self) -> AnnuityMapping:
        return _Reinvested()

    def adjustments(self, fixings: Fixings) -> Array:
        smile, accrual = self.smile(fixings), fixings.accruals[:, :1]
        if self.method == "coleman":
            at_start = adjusted_mean(fixings, smile, 1.0 / accrual) - fixings.forward
            return at_start * (1.0 - fixings.delay / accrual[:, 0])
        return _slope(fixings) * atm_variance(smile, self.method == "first-order")

    def without_convexity(self) -> CmsPricer:
        if self.method != "replication":
            return super().without_convexity()
        return _Unreinvested(self.optionlet_volatility, self.method, None, self.wings)


class _Unreinvested(InArrearsPricer):
    def _mapping(self) -> AnnuityMapping:
        return NoConvexity()


def _slope(fixings: Fixings) -> Array:
    """An early payment earns interest until the period's end; this is that, per unit of rate."""
    return (fixings.accruals[:, 0] - fixings.delay) * fixings.bonds[:, 0] / fixings.payment_bond


class _Reinvested(AnnuityMapping):
    def bond_over_annuity(self, fixings: Fixings, rates: Array) -> Array:
        return 1.0 + _slope(fixings)[:, None] * (rates - fixings.forward[:, None])


def futures_adjustment(
    futures_rate: float, start: float, end: float, volatility: Parameter, mean_reversion: Parameter
) -> float:
    """A future's rate less the FRA's, in QuantLib's Hull-White model; Lesniewski's (6).

    `start` and `end` are in years, and `volatility` is the short rate's normal vol.
    """
    price = 100.0 * (1.0 - value_of(futures_rate, "futures rate", -0.5, 1.0))
    period = value_of(start, "start", 0.0), value_of(end, "end", start + 1e-6)
    model = value_of(volatility, "volatility", 0.0, 0.1), value_of(mean_reversion, "reversion", 0.0)
    with quantlib_errors("the futures adjustment"):
        return ql.HullWhite.convexityBias(price, *period, *model)
