"""What a Libor swap rate became: a function of the SOFR or SONIA swap rate of the same tenor.

The formulas are those of the ARRC and of the Sterling working group, as M. Henrard states them in
muRisQ-ir-models. Rates are decimals.
"""

from dataclasses import dataclass

import numpy as np
import QuantLib as ql
from scipy.optimize import newton

from ql_cms.errors import CmsError
from ql_cms.parameters import Array

#: The currency of each.
FALLBACKS = {"usd_libor": "USD", "gbp_libor": "GBP"}

# ISDA's spreads, fixed on 5 March 2021.
_USD_3M, _GBP_3M, _GBP_6M = 0.0026161, 0.001193, 0.002766
# Tails reach rates where the roots fail. Beyond these, the formula goes on at a slope of one.
_LOWEST, _HIGHEST = -0.5, 3.0
_STEP = 1e-5  # for a slope that is right to ten digits


@dataclass(frozen=True)
class Fallback:
    """It rises with the rate.

    >>> round(float(Fallback("usd_libor")(np.array(0.03242))), 6)
    0.035295
    """

    name: str
    one_year: bool = False  #: sterling's one-year swap was annual against 3M Libor

    @classmethod
    def of(cls, name: str, index: ql.SwapIndex) -> "Fallback":
        if name not in FALLBACKS:
            raise CmsError(f"the fallback is {' or '.join(FALLBACKS)}, not {name!r}")
        overnight = index.iborIndex().tenor() == ql.Period(1, ql.Days)
        if index.currency().code() != FALLBACKS[name] or not overnight:
            raise CmsError(
                f"the {name} fallback is of a {FALLBACKS[name]} overnight swap rate, "
                f"which {index.name()} is not"
            )
        return cls(name, name == "gbp_libor" and index.tenor() <= ql.Period(1, ql.Years))

    def __call__(self, rates: Array) -> Array:
        inside = np.clip(rates, _LOWEST, _HIGHEST)
        half = np.sqrt(1.0 + inside)  # growth over half a year, and over a quarter
        quarter = np.sqrt(half)
        if self.name == "usd_libor":
            libor = 365.25 / 360.0 * (2.0 * (half - 1.0) + _USD_3M * (quarter + 1.0) / 2.0)
        elif self.one_year:
            libor = inside + _GBP_3M * (quarter + 1.0) * (half + 1.0) / 4.0
        else:
            libor = 2.0 * (half - 1.0) + _GBP_6M
        return libor + (rates - inside)

    def slope(self, rates: Array) -> Array:
        return (self(rates + _STEP) - self(rates - _STEP)) / (2.0 * _STEP)

    def inverse(self, libor: Array) -> Array:
        """The overnight swap rates at which the fallback has these values."""
        rates = np.array(libor, dtype=float)
        if (finite := np.isfinite(rates)).any():
            target = rates[finite]
            rates[finite] = newton(
                lambda at: self(at) - target, target.copy(), self.slope, tol=1e-13
            )
        return rates
