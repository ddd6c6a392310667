"""Curves that do not extrapolate, read past their end where no flow depends on it."""

import numpy as np
import QuantLib as ql

from ql_cms.fixings.dates import date_of
from ql_cms.fixings.valuation import Valuation
from ql_cms.parameters import Array


def last_date(curve: ql.YieldTermStructureHandle) -> int:
    """The last day for which it gives a discount factor."""
    return (ql.Date.maxDate() if curve.allowsExtrapolation() else curve.maxDate()).serialNumber()


def continued(valuation: Valuation, curve: ql.YieldTermStructureHandle, serials: Array) -> Array:
    """Discount factors, by the curve's own extrapolation even where that is turned off."""
    if not serials.size:
        return np.ones(serials.shape)
    end = last_date(curve)
    discounts = Valuation.discounts(valuation, curve, np.minimum(serials, end))
    days, where = np.unique(serials[serials > end], return_inverse=True)
    discounts[serials > end] = np.array([curve.discount(date_of(d), True) for d in days.tolist()])[
        where
    ]
    return discounts


class Extrapolating(Valuation):
    """For a cube's own nodes, which may reach further than the curve and any trade."""

    def discounts(self, curve: ql.YieldTermStructureHandle, serials: Array) -> Array:
        return continued(self, curve, serials)
