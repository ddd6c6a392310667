"""The tilted curve as an annuity mapping."""

from dataclasses import dataclass

import numpy as np

from ql_cms.fixings.arrays import Fixings
from ql_cms.mappings.base import AnnuityMapping, compoundable
from ql_cms.mappings.shifts import solve_level
from ql_cms.mappings.swap_yield import delay_in_periods
from ql_cms.parameters import Array
from ql_cms.termstructures.tilt import NelsonSiegelTilt


@dataclass(frozen=True, eq=False)
class TiltMapping(AnnuityMapping):
    """On the fixing date the curve has the shape `tilt`, at the level that gives the swap rate.

    Equation (51) of Karouzakis, Hatgioannides and Andriosopoulos (2018), taken at the fixing and
    normalised. Unlike the paper's formula it has no time term, so it is free of arbitrage and
    takes any smile. With no tilt it is `SwapYieldMapping`.
    """

    tilt: NelsonSiegelTilt

    def bond_over_annuity(self, fixings: Fixings, rates: Array) -> Array:
        fixings.require_equal_periods()
        accrual = 1.0 / fixings.frequency
        spreads = accrual * self.tilt.spread(accrual * np.arange(1, fixings.periods + 1))
        delay = delay_in_periods(fixings)
        delay_spread = accrual * self.tilt.spread(accrual * delay)
        # The level is the logarithm of the lowest growth factor, so that none can go negative.
        lowest = np.minimum(spreads.min(), delay_spread)

        def bond(period: int, level: Array) -> tuple[Array, Array]:
            base = np.exp(level)
            growth = base + spreads[period] - lowest
            return growth ** -(period + 1.0), (period + 1.0) * base / growth

        accruals = np.full((1, fixings.periods), accrual)
        level, annuity = solve_level(fixings, accruals, bond, compoundable(rates))
        return (np.exp(level) + delay_spread - lowest) ** -delay / annuity
