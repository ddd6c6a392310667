"""Ibor rates paid at the start of their own period, and futures."""

from dataclasses import dataclass, field

import QuantLib as ql

from ql_cms.errors import CmsError, check_type, quantlib_errors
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

    Give a `Book` a list of pricers to use it beside a CMS one.

    Args:
        optionlet_volatility: A handle to any QuantLib caplet vol structure.
        method: "exact" or "first-order", Lesniewski's (2020) equations (3) and (4) at the ATM vol;
            "coleman", the adjusted mean of Coleman's (1996) equation (16); or "replication" on the
            caplet smile.
        discount_curve: The Ibor rate keeps a constant spread over it. With None there is no spread.
        wings: The caplet smile beyond its quotes, for "replication" only. By default
            `MatchedWings()`.

    Raises:
        CmsError: For another method, or swaption vols. On pricing, for a coupon that is paid after
            its rate's own period.

    Examples:
        At a normal vol of 80 bp, a six-month rate gains about 0.5 x 0.008^2, or 0.32 bp, for each
        year to its fixing.

        >>> ibor = ql.IborLeg([1e4], dates, market.index("EURIBOR6M"), isInArrears=True)
        >>> in_arrears = ql_cms.InArrearsPricer(market.caplet_volatility)
        >>> (in_arrears.convexity_adjustments(ibor) * 1e4).round(2)
        array([0.37, 0.7 , 1.03, 1.36, 1.67])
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
        if self.method == "replication":
            check_type(self.wings, Wings, "the wings", "an instance of Wings")
        curve = ql.YieldTermStructureHandle | None
        check_type(
            self.discount_curve, curve, "the discount curve", "a ql.YieldTermStructureHandle"
        )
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
    """A future's rate less the FRA's, in QuantLib's Hull-White model; Lesniewski's (2020) (6).

    Args:
        futures_rate: As a decimal: 0.03 for a price of 97.
        start: Years to the start of the rate's period.
        end: Years to its end.
        volatility: The short rate's normal vol, as a decimal, at most 0.1.
        mean_reversion: A rate a year, zero or more.

    Returns:
        What to take off the future's rate, as a decimal.

    Raises:
        CmsError: If a number is out of range, or `end` is not after `start`.

    Examples:
        >>> round(ql_cms.futures_adjustment(0.03, 5.0, 5.25, 0.01, 0.03) * 1e4, 1)
        11.9
    """
    price = 100.0 * (1.0 - value_of(futures_rate, "futures rate", -0.5, 1.0))
    period = value_of(start, "start", 0.0), value_of(end, "end", start + 1e-6)
    model = value_of(volatility, "volatility", 0.0, 0.1), value_of(mean_reversion, "reversion", 0.0)
    with quantlib_errors("the futures adjustment"):
        return ql.HullWhite.convexityBias(price, *period, *model)
