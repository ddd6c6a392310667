"""Constant maturity Treasury rates."""

import QuantLib as ql

from ql_cms.parameters import Tenor, as_period


def cmt_index(
    tenor: Tenor,
    government_curve: ql.YieldTermStructureHandle,
    calendar: ql.Calendar,
    fixing_days: int = 2,
) -> ql.SwapIndex:
    """A `ql.SwapIndex` whose rate is the semi-annual par yield on a government curve.

    Any CMS leg, product or pricer takes it; the pricer's vols then stand for the yield's. Its
    name, under which fixings are stored, starts with "CMT".
    """
    step = ql.Period(6, ql.Months)
    days = ql.Thirty360(ql.Thirty360.BondBasis)
    rule = (fixing_days, ql.USDCurrency(), calendar)  # QuantLib needs a currency, but not to price
    # A floating leg forecast and discounted on one curve is worth par, as the bond is.
    bills = ql.IborIndex("Bill", step, *rule, ql.Following, False, days, government_curve)
    return ql.SwapIndex("CMT", as_period(tenor), *rule, step, ql.Following, days, bills)
