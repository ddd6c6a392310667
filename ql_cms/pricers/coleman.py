"""Coleman's adjusted mean."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
import QuantLib as ql
from scipy.special import ndtr, roots_hermitenorm

from ql_cms.black import ROOT_TWO_PI, gaussian, rate_at
from ql_cms.errors import CmsError
from ql_cms.fixings.arrays import Fixings
from ql_cms.mappings.base import compoundable
from ql_cms.mappings.swap_yield import yield_annuity
from ql_cms.parameters import Array, Parameter, value_of
from ql_cms.pricers.base import CmsPricer, check_volatility
from ql_cms.smiles.smile import Smile

METHODS = ("adjusted-mean", "quadratic", "brotherton-ratcliffe-iben")

_SCORES, _WEIGHTS = roots_hermitenorm(32)
_WEIGHTS = _WEIGHTS / ROOT_TWO_PI
_EXPANSION_SCORES = np.linspace(-4.0, 4.0, 33)


@dataclass(frozen=True, eq=False)
class ColemanPricer(CmsPricer):
    """Finds the mean of the swap rate at which the forward swap is still worth nothing.

    Coleman (1996), equations (3) and (5) for payment at the fixing, and (14) for payment later. The
    adjustment reads the ATM vol only. Equation (14) is for short delays; beyond a year, the rate
    over the delay is compounded annually.

    Args:
        volatility: A handle to any QuantLib swaption vol structure.
        libor_volatility: Of the rate that discounts over the payment delay, as a decimal. It is
            normal or lognormal as the swaption vols are, and with None equal to them.
        correlation: Of that rate with the swap rate, from -1 to 1.
        method: "adjusted-mean" solves equation (5) by quadrature. "quadratic" is the piecewise
            shortcut of (8) to (10). "brotherton-ratcliffe-iben" is footnote 10's formula, which
            ignores the delay.

    Raises:
        CmsError: For another method. On pricing, for a swap with a stub, or a vol so high that no
            mean solves the equation.

    Examples:
        The coupon is paid a year after it fixes, which the second method ignores.

        >>> for method in ("adjusted-mean", "brotherton-ratcliffe-iben"):
        ...     print(adjustment_in_bp(ql_cms.ColemanPricer(vols, method=method)))
        28.2
        34.8
    """

    volatility: ql.SwaptionVolatilityStructureHandle = field()
    libor_volatility: "Parameter | None" = None
    correlation: Parameter = 1.0
    method: str = "adjusted-mean"

    def __post_init__(self) -> None:
        check_volatility(self.volatility)
        if self.method not in METHODS:
            raise CmsError(f"the method must be one of {', '.join(METHODS)}, not {self.method!r}")

    def adjustments(self, fixings: Fixings) -> Array:
        fixings.require_equal_periods()
        smile = self.smile(fixings)
        if self.method == "brotherton-ratcliffe-iben":
            _, slope, curvature = _swap_value(fixings, fixings.forward[:, None])
            return -0.5 * smile.width**2 * (curvature / slope)[:, 0]
        solve = _quadratic_mean if self.method == "quadratic" else adjusted_mean
        mean = solve(fixings, smile, fixings.frequency)
        return self._paid_later(fixings, smile, mean) - fixings.forward

    def _paid_later(self, fixings: Fixings, smile: Smile, mean: Array) -> Array:
        correlation = value_of(self.correlation, "Libor correlation", -1.0, 1.0)
        stdev, shift = smile.atm_stdev[:, None], smile.shifts(mean[:, None])
        libor_stdev = stdev
        if self.libor_volatility is not None:
            highest = 0.1 if shift is None else 5.0
            name = f"the {'normal' if shift is None else 'lognormal'} Libor volatility"
            libor_vol = value_of(self.libor_volatility, name, 0.0, highest)
            libor_stdev = libor_vol * np.sqrt(fixings.expiry)[:, None]

        late = fixings.delay != 0.0
        delay = np.where(late, fixings.delay, 1.0)[:, None]
        periods = np.maximum(delay, 1.0)
        accrual, bond = delay / periods, fixings.payment_bond[:, None]
        forward = np.where(late[:, None], (bond ** (-1.0 / periods) - 1.0) / accrual, mean[:, None])
        if shift is not None:
            cause = "the rate over its payment delay is too low for a lognormal vol"
            fixings.refuse((forward + shift <= 0.0)[:, 0], cause)

        def bond_ratio(libor_mean: Array) -> Array:
            libor = compoundable(rate_at(_SCORES, libor_mean, libor_stdev, shift))
            return ((1.0 + accrual * libor) / (1.0 + accrual * forward)) ** -periods

        libor_mean = _solve(fixings, lambda m: np.log(bond_ratio(m) @ _WEIGHTS), forward, shift)
        # The swap rate's mean given Libor's score.
        given = rate_at(_SCORES, mean[:, None], correlation * stdev, shift)
        return np.where(late, (given * bond_ratio(libor_mean[:, None])) @ _WEIGHTS, mean)


def adjusted_mean(fixings: Fixings, smile: Smile, frequency: Array | float) -> Array:
    """Equation (5), by Gauss-Hermite quadrature."""
    forward, stdev = fixings.forward[:, None], smile.atm_stdev[:, None]
    shift = smile.shifts(forward)

    def swap_value(mean: Array) -> Array:
        rates = compoundable(rate_at(_SCORES, mean, stdev, shift))
        return ((forward - rates) * yield_annuity(rates, fixings.periods, frequency)) @ _WEIGHTS

    return _solve(fixings, swap_value, forward, shift)


def _quadratic_mean(fixings: Fixings, smile: Smile, _frequency: float) -> Array:
    forward, stdev = fixings.forward[:, None], smile.atm_stdev[:, None]
    shift = smile.shifts(forward)
    points = compoundable(rate_at(_EXPANSION_SCORES, forward, stdev, shift))
    value, slope, curvature = _swap_value(fixings, points)
    joins = 0.5 * (points[:, 1:] + points[:, :-1])

    def pieces(cumulative: Array, whole: Array | float) -> Array:
        return np.diff(cumulative, prepend=0.0, append=np.broadcast_to(whole, forward.shape))

    def swap_value(mean: Array) -> Array:
        # The chance and two moments of each piece, about `origin`.
        if shift is None:
            scores, origin = (joins - mean) / stdev, mean
            first = pieces(-stdev * gaussian(scores), 0.0)
            second = stdev**2 * pieces(ndtr(scores) - scores * gaussian(scores), 1.0)
        else:
            level, origin = mean + shift, -shift
            scores = np.log((joins + shift) / level) / stdev + 0.5 * stdev
            first = level * pieces(ndtr(scores - stdev), 1.0)
            second = level**2 * np.exp(stdev**2) * pieces(ndtr(scores - 2.0 * stdev), 1.0)
        chance, offset = pieces(ndtr(scores), 1.0), points - origin
        square = second - 2.0 * offset * first + offset**2 * chance
        return (value * chance + slope * (first - offset * chance) + 0.5 * curvature * square).sum(
            1
        )

    return _solve(fixings, swap_value, forward, shift)


def _swap_value(fixings: Fixings, yields: Array) -> tuple[Array, Array, Array]:
    """Receiving the forward rate, at flat `yields`: the value and its first two derivatives."""
    accrual, count = 1.0 / fixings.frequency, np.arange(1.0, fixings.periods + 1)
    flows = accrual * fixings.forward[:, None, None] + (count == fixings.periods)
    discount = 1.0 / (1.0 + accrual * yields)
    values = flows * discount[..., None] ** count
    return (
        values.sum(axis=-1) - 1.0,
        -accrual * discount * (values @ count),
        (accrual * discount) ** 2 * (values @ (count * (count + 1.0))),
    )


def _solve(
    fixings: Fixings, miss: Callable[[Array], Array], start: Array, shift: Array | None
) -> Array:
    """Newton's method on a column of means. `miss` is convex, so it is approached from one side."""
    mean = start.copy()
    for _ in range(100):
        nudge = 1e-6 * (np.ones_like(mean) if shift is None else mean + shift)
        here = miss(mean)[:, None]
        step = here * nudge / (miss(mean + nudge)[:, None] - here)
        mean -= step
        if not (unsettled := ~(np.abs(step[:, 0]) < 1e-11)).any():
            break
    fixings.refuse(unsettled, "no mean makes its hedge worth nothing at so high a vol")
    return mean[:, 0]
