"""The Gaussian model of one or two factors, as numbers: what all its pricers share.

It is the G2++ of Brigo and Mercurio (2006), chapter 4, with vols that step in time. Under the
measure of a date t, the factors x have no mean and the covariance y(t), and a bond is its forward
price times exp(-B x - B y B / 2), where B is its duration to each factor.
"""

from collections.abc import Sequence, Sized
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from ql_cms.errors import CmsError
from ql_cms.fixings.arrays import Fixings
from ql_cms.mappings.linear_tsr import decayed
from ql_cms.parameters import Array, Parameter, value_of

DAYS_A_YEAR = 365.0  #: of the model's clock
# These keep a covariance's root finite, and move no price by a millionth of a basis point.
_LEAST_VOLATILITY, _MOST_CORRELATION, _LEAST_YEARS = 1e-10, 1.0 - 1e-10, 1e-16


@dataclass(frozen=True, eq=False)
class Factors:
    """`volatilities` are by (span, factor), and one span gives way to the next at each of `steps`.

    Times are years from today.
    """

    volatilities: Array
    reversions: Array
    correlation: float
    steps: Array = field(default_factory=lambda: np.zeros(0))

    @classmethod
    def read(
        cls,
        volatilities: Sequence[Sequence[Parameter]],
        mean_reversions: Sequence[Parameter],
        correlation: Parameter,
        steps: Sequence[float] = (),
    ) -> "Factors":
        """From parameters as they now stand."""
        vols = [[value_of(v, "factor volatility", 0.0, 0.1) for v in span] for span in volatilities]
        joint = value_of(correlation, "correlation", -1.0, 1.0)
        return cls(np.array(vols), reversions_of(mean_reversions), joint, np.array(steps, float))

    def __len__(self) -> int:
        return len(self.reversions)

    def covariance(self, years: Array | float) -> Array:
        vols = np.maximum(self.volatilities, _LEAST_VOLATILITY)
        correlation = np.clip(self.correlation, -_MOST_CORRELATION, _MOST_CORRELATION)
        rates = np.where(np.eye(len(self)), 1.0, correlation) * vols[:, :, None] * vols[:, None]
        return (rates * exposures(years, self.steps, self.reversions)).sum(axis=-3)

    def root(self, years: Array | float) -> Array:
        """Lower triangular: the factors are this times independent normal scores."""
        return np.linalg.cholesky(self.covariance(years))

    def durations(self, years: Array | float) -> Array:
        """By factor, of bonds with that long to run."""
        return decayed(np.asarray(years)[..., None], self.reversions)

    def carry(self, years: float, root: Array, later_root: Array) -> Array:
        """What of one date's scores is expected to remain in those of a date `years` later."""
        return np.linalg.solve(later_root, np.exp(-self.reversions * years)[:, None] * root)


def reversions_of(mean_reversions: Sequence[Parameter]) -> Array:
    return np.array([value_of(a, "mean reversion", -0.1, 10.0) for a in mean_reversions])


def check_factor_count(*lists: Sequence[object]) -> None:
    counts = {len(each) if isinstance(each, Sized) else 0 for each in lists}
    if counts not in ({1}, {2}):
        raise CmsError("give a volatility and a mean reversion for each of one or two factors")


def exposures(years: Array | float, steps: Array, reversions: Array) -> Array:
    """By (..., span, factor, factor): what a unit rate of covariance in a span leaves by then."""
    years = np.maximum(years, _LEAST_YEARS)[..., None]
    edges = np.minimum(np.concatenate([[0.0], np.maximum(steps, 0.0), [np.inf]]), years)
    both = reversions[:, None] + reversions
    length, since = np.diff(edges)[..., None, None], (years - edges[..., 1:])[..., None, None]
    return decayed(length, both) * np.exp(-both * since)


def martingales(loadings: Array, scores: Array) -> Array:
    """Lognormal, with a mean of one. `scores` are by (factor, point)."""
    return np.exp(loadings @ scores - 0.5 * (loadings**2).sum(axis=-1)[..., None])


class SwapBonds(NamedTuple):
    """Swaps as sums of zero-coupon bonds on the discount curve, by (swap, bond)."""

    years: Array  #: from the fixing
    floating: Array  #: forward values of the floating leg's bonds, per unit of the first
    fixed: Array  #: the same for the annuity

    @classmethod
    def of(cls, fixings: Fixings) -> "SwapBonds":
        count = fixings.periods
        years = (fixings.dates[:, : count + 1] - fixings.fixing_date[:, None]) / DAYS_A_YEAR
        floating, fixed = np.zeros((2, *years.shape))
        floating[:, 0], floating[:, -1] = 1.0, -fixings.bonds[:, count - 1]
        fixed[:, 1:] = fixings.accruals[:, :count] * fixings.bonds[:, :count]
        return cls(years, floating, fixed)

    @classmethod
    def joined(cls, parts: Sequence["SwapBonds"]) -> "SwapBonds":
        ends = np.cumsum([len(part.years) for part in parts])
        whole = np.zeros((len(cls._fields), ends[-1], max(part.years.shape[1] for part in parts)))
        for part, end in zip(parts, ends, strict=True):
            swaps, bonds = part.years.shape
            whole[:, end - swaps : end, :bonds] = part
        return cls(*whole)

    def payer(self, moneyness: Array | float = 0.0) -> Array:
        """The bonds of a swap that pays the forward plus `moneyness`, per unit of annuity."""
        annuity = self.fixed.sum(axis=1)
        strike = self.floating.sum(axis=1) / annuity + moneyness
        return (self.floating - strike[:, None] * self.fixed) / annuity[:, None]

    def directions(self, reversions: Array) -> Array:
        """By (swap, factor), the rate's slope on today's forward curve."""
        return -np.einsum("sb,sbf->sf", self.payer(), decayed(self.years[..., None], reversions))


def swap_rates(
    fixings: Fixings, row: int, factors: Factors, root: Array, scores: Array
) -> tuple[Array, Array]:
    """At scores that are standard under the payment's measure, with the factors `root @ scores`:
    the discount curve's own swap rate, and the density of the annuity measure."""
    swap = SwapBonds.of(fixings.take(slice(row, row + 1)))
    delay = (fixings.payment_date[row] - fixings.fixing_date[row]) / DAYS_A_YEAR
    # Bonds in units of the payment bond are lognormal martingales.
    loadings = (factors.durations(delay) - factors.durations(swap.years[0])) @ root
    floating, annuity = np.vstack([swap.floating, swap.fixed]) @ martingales(loadings, scores)
    return floating / annuity, annuity / swap.fixed.sum()
