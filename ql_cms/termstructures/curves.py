"""Native yield curves that follow their quotes."""

from collections.abc import Sequence

import QuantLib as ql

from ql_cms.errors import CmsError
from ql_cms.fixings.dates import counts_actual_days
from ql_cms.fixings.valuation import LOG_LINEAR_CURVES
from ql_cms.native.memory import address
from ql_cms.parameters import Parameter, as_handle


def curve_handle(
    curve: ql.YieldTermStructureHandle, name: str = "the discount curve"
) -> ql.YieldTermStructureHandle:
    if isinstance(curve, ql.YieldTermStructure):
        return ql.YieldTermStructureHandle(curve)
    if not isinstance(curve, ql.YieldTermStructureHandle):
        raise CmsError(f"{name} must be a ql.YieldTermStructureHandle")
    return curve


class BootstrappedCurve(ql.PiecewiseLogLinearDiscount):
    """QuantLib's log-linear bootstrap from the evaluation date, which we read in arrays."""

    def __init__(
        self, calendar: ql.Calendar, helpers: Sequence[ql.RateHelper], day_counter: ql.DayCounter
    ) -> None:
        super().__init__(0, calendar, list(helpers), day_counter)
        self.enableExtrapolation()
        if counts_actual_days(day_counter):
            LOG_LINEAR_CURVES[address(ql.YieldTermStructureHandle(self).currentLink())] = self

    def data(self) -> list[float]:
        """The discount factors at `dates`, by a way that every wheel has."""
        return [discount for _, discount in self.nodes()]


class BasisCurve(ql.ZeroSpreadedTermStructure):
    """A native forwarding curve: a discount curve plus a constant basis. It follows both.

    Karouzakis, Hatgioannides and Andriosopoulos (2018), equation (21), applied to zero rates.

    Args:
        discount_curve: The curve below.
        basis: Added to its continuously compounded zero rates, as a decimal.

    Raises:
        CmsError: If the curve is not a yield curve, or the basis not a number or a quote.

    Examples:
        >>> above = ql_cms.BasisCurve(curve, 0.002)
        >>> print(round(np.log(curve.discount(10.0) / above.discount(10.0)) / 10.0, 6))
        0.002
    """

    def __init__(self, discount_curve: ql.YieldTermStructureHandle, basis: Parameter) -> None:
        super().__init__(curve_handle(discount_curve), as_handle(basis, "basis"))
