"""Constant maturity Treasury rates."""

import QuantLib as ql

from ql_cms.errors import CmsError, check_type
from ql_cms.parameters import Tenor, as_period
from ql_cms.termstructures.curves import curve_handle


def cmt_index(
    tenor: Tenor,
    government_curve: ql.YieldTermStructureHandle,
    calendar: ql.Calendar,
    fixing_days: int = 2,
    frequency: Tenor = "6M",
) -> ql.SwapIndex:
    """A `ql.SwapIndex` whose rate is the par yield on a government curve.

    The bond pays every `frequency`: "6M" for Treasuries and gilts, "1Y" for a yield such as TEC10.

    Any CMS leg, product or pricer takes it; the pricer's vols then stand for the yield's. Its
    name, under which fixings are stored, starts with "CMT".
    """
    step = as_period(frequency)
    if step not in [ql.Period(months, ql.Months) for months in (3, 6, 12)]:
        raise CmsError(f"a par yield's frequency is 3M, 6M or 1Y, not {step}")
    government_curve = curve_handle(government_curve, "the government curve")
    check_type(calendar, ql.Calendar, "the calendar", "a ql.Calendar")
    if not isinstance(fixing_days, int) or fixing_days < 0:
        raise CmsError(f"fixing_days must be a whole number, zero or more, not {fixing_days!r}")
    days = ql.Thirty360(ql.Thirty360.BondBasis)
    rule = (fixing_days, ql.USDCurrency(), calendar)  # QuantLib needs a currency, but not to price
    # A floating leg forecast and discounted on one curve is worth par, as the bond is.
    bills = ql.IborIndex("Bill", step, *rule, ql.Following, False, days, government_curve)
    return ql.SwapIndex("CMT", as_period(tenor), *rule, step, ql.Following, days, bills)
