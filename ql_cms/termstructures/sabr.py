"""One SABR smile: Hagan's formula and QuantLib's fit of it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import QuantLib as ql
from scipy.optimize import brentq

from ql_cms.errors import CmsError, quantlib_errors
from ql_cms.parameters import Array

# (nu, rho) to start from: a long expiry's smile, then a short one's.
_STARTS = ((0.3, 0.0), (1.5, 0.3), (0.8, -0.5))
_CLOSE_ENOUGH = 0.02  # of the ATM vol; a first start this near is not improved upon


@dataclass(frozen=True)
class SabrSmile:
    """One smile of Hagan, Kumar, Lesniewski and Woodward (2002), by QuantLib's formulas.

    Args:
        forward: The forward rate, as a decimal.
        expiry: In years.
        alpha: The vol's level. The lognormal ATM vol is about alpha (forward + shift)^(beta - 1).
        beta: The power of the rate in its vol, from 0 to 1.
        nu: The lognormal vol of vol, a year.
        rho: The correlation of the rate with its vol, inside -1 and 1.
        shift: Added to the forward and strikes, which must then be positive.
        volatility_type: Of the vols that it gives: `ql.ShiftedLognormal` or `ql.Normal`.

    Raises:
        CmsError: When asked for vols, if a parameter or a strike is out of range.

    Examples:
        A fit recovers the parameters.

        >>> smile = ql_cms.SabrSmile(0.03, 5.0, alpha=0.04, beta=0.5, nu=0.4, rho=-0.2)
        >>> strikes = [0.01, 0.02, 0.03, 0.04, 0.06]
        >>> fitted = ql_cms.SabrSmile.fit(strikes, smile.volatilities(strikes), 0.03, 5.0)
        >>> round(fitted.alpha, 4), round(fitted.nu, 4), round(fitted.rho, 4)
        (0.04, 0.4, -0.2)
    """

    forward: float
    expiry: float
    alpha: float
    beta: float
    nu: float
    rho: float
    shift: float = 0.0
    volatility_type: int = ql.ShiftedLognormal

    def volatilities(self, strikes: Sequence[float] | Array) -> Array:
        """The vol at each strike, both as decimals."""
        model = (self.alpha, self.beta, self.nu, self.rho, self.shift, self.volatility_type)
        with quantlib_errors("SABR"):
            return np.array(
                [ql.shiftedSabrVolatility(k, self.forward, self.expiry, *model) for k in strikes]
            )

    def through(self, atm_volatility: float) -> "SabrSmile":
        """The same smile with alpha moved to meet an at-the-money vol exactly."""
        others = (self.beta, self.nu, self.rho, self.shift, self.volatility_type)
        point = (self.forward, self.forward, self.expiry)

        def miss(alpha: float) -> float:
            return ql.shiftedSabrVolatility(*point, alpha, *others) - atm_volatility

        lower = 1e-6 * self.alpha
        with quantlib_errors("SABR"):
            for upper in self.alpha * 1.2 ** np.arange(25):  # upwards, to find the smallest root
                if miss(lower) < 0.0 <= miss(upper):
                    return replace(self, alpha=brentq(miss, lower, upper, xtol=1e-16))
                lower = upper
        raise CmsError("no SABR alpha gives the at-the-money vol")

    @classmethod
    def fit(
        cls,
        strikes: Sequence[float] | Array,
        volatilities: Sequence[float] | Array,
        forward: float,
        expiry: float,
        beta: float | None = 0.5,
        shift: float = 0.0,
        volatility_type: int = ql.ShiftedLognormal,
    ) -> "SabrSmile":
        """Fit a smile by least squares on the vols.

        Args:
            strikes: As decimals; at least three, or four if beta is fitted.
            volatilities: One for each strike, as decimals.
            forward: As a decimal.
            expiry: In years.
            beta: Held at this, or with None fitted too.
            shift: Added to the forward and strikes.
            volatility_type: Of `volatilities`: `ql.ShiftedLognormal` or `ql.Normal`.

        Returns:
            The best smile found. Compare its `volatilities` with yours, as a poor fit is not
                refused.

        Raises:
            CmsError: If there are too few strikes, or one is not above minus the shift.
        """
        strikes, vols = np.asarray(strikes, dtype=float), np.asarray(volatilities, dtype=float)
        if strikes.shape != vols.shape:
            raise CmsError(f"there are {strikes.size} strikes and {vols.size} vols")
        if min(forward, strikes.min(initial=forward)) + shift <= 0.0:
            raise CmsError(f"SABR needs a forward and strikes above minus the shift, {-shift:g}")
        if len(strikes) < (4 if beta is None else 3):
            raise CmsError(f"{len(strikes)} strikes are too few for SABR")
        atm = float(np.interp(forward, strikes, vols))
        first_beta = 0.5 if beta is None else beta
        alpha = atm * (forward + shift) ** ((volatility_type != ql.Normal) - first_beta)
        # QuantLib's fit keeps pointers into these two.
        abscissas, ordinates = ql.Array(strikes.tolist()), ql.Array(vols.tolist())
        best, best_error = None, math.inf
        for nu, rho in _STARTS:
            with quantlib_errors("SABR"):
                found = ql.SABRInterpolation(
                    *(abscissas, ordinates, expiry, forward, alpha, first_beta, nu, rho),
                    *(False, beta is not None, False, False, False),  # only beta may be fixed
                    ql.EndCriteria(2000, 100, 1e-14, 1e-14, 1e-14),
                    ql.LevenbergMarquardt(1e-12, 1e-12, 1e-12),
                    *(1.0, False, 1, shift, volatility_type),  # one guess: ours
                )
            parameters = (found.alpha(), found.beta(), found.nu(), found.rho())
            smile = cls(forward, expiry, *parameters, shift, volatility_type)
            error = float(np.sqrt(np.mean((smile.volatilities(strikes) - vols) ** 2)))
            if error < 0.99 * best_error:
                best, best_error = smile, error
            if best_error < _CLOSE_ENOUGH * atm:
                break
        if best is None:
            raise CmsError("the SABR fit failed")
        return best
