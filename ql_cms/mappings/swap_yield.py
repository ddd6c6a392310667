"""Hagan's mappings that discount every flow at the swap rate itself."""

from dataclasses import dataclass

import numpy as np
from scipy.special import exprel

from ql_cms.fixings.arrays import Fixings
from ql_cms.mappings.base import AnnuityMapping, compoundable
from ql_cms.parameters import Array


@dataclass(frozen=True, eq=False)
class SwapYieldMapping(AnnuityMapping):
    """A flat curve at the swap rate, with equal periods.

    Hagan (2003), the standard model, as `ql.GFunctionFactory.Standard`; Lesniewski (2020),
    equations (17) and (18). It ignores the curve's slope and other tenors' vols.
    """

    normalise: bool = True

    def bond_over_annuity(self, fixings: Fixings, rates: Array) -> Array:
        fixings.require_equal_periods()
        discount = (1.0 + compoundable(rates) / fixings.frequency) ** -delay_in_periods(fixings)
        return discount / yield_annuity(rates, fixings.periods, fixings.frequency)


@dataclass(frozen=True, eq=False)
class ExactYieldMapping(AnnuityMapping):
    """A flat curve at the swap rate, with the swap's own accruals.

    Hagan (2003), the "exact yield" model, as `ql.GFunctionFactory.ExactYield`.
    """

    normalise: bool = True

    def bond_over_annuity(self, fixings: Fixings, rates: Array) -> Array:
        rates, annuity = compoundable(rates), np.zeros(rates.shape)
        for period in reversed(range(fixings.periods)):
            accrual = fixings.accruals[:, period, None]
            annuity = (annuity + accrual) / (1.0 + accrual * rates)
        return (1.0 + fixings.accruals[:, :1] * rates) ** -delay_in_periods(fixings) / annuity


def delay_in_periods(fixings: Fixings) -> Array:
    return fixings.delay[:, None] / fixings.accruals[:, :1]


def yield_annuity(rates: Array, periods: int, frequency: Array | float) -> Array:
    """The annuity of equal payments discounted at one yield, smooth through a yield of zero."""
    growth = np.log1p(compoundable(rates) / frequency)
    return periods / frequency * exprel(-periods * growth) / exprel(growth)
