"""A referee: the two-factor Gaussian model, simulated without approximation."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import QuantLib as ql
from scipy.special import ndtri

from ql_cms.errors import CmsError
from ql_cms.fixings.arrays import Fixings
from ql_cms.fixings.coupons import Leg
from ql_cms.fixings.dates import today
from ql_cms.fixings.timetables import SwapTimetable
from ql_cms.fixings.valuation import Valuation
from ql_cms.mappings.correlation import CorrelationMatrix
from ql_cms.mappings.linear_tsr import decayed
from ql_cms.parameters import Array, Parameter, value_of
from ql_cms.pricers.base import CmsPricer
from ql_cms.pricers.laws import Law
from ql_cms.termstructures.cube import InterpolatedCube

_BLOCKS = 32  # independent scramblings, whose scatter gives the standard error
_QUANTILE_SCORES = np.linspace(-5.0, 5.0, 201)
_SMILE_STDEVS = np.linspace(-3.0, 3.0, 13)


class ImpliedMarket(NamedTuple):
    """What the other pricers need to be told about the model, at one fixing date."""

    volatility: ql.SwaptionVolatilityStructureHandle
    correlation: CorrelationMatrix
    basis_beta: float


@dataclass(frozen=True, eq=False)
class MonteCarloPricer(CmsPricer):
    """The G2++ model of Brigo and Mercurio (2006), chapter 4, on the index's discount curve.

    `volatilities` (normal) and `mean_reversions` have one entry for each of one or two factors.
    The swap rate's basis over that curve is an independent Gaussian martingale with normal vol
    `basis_volatility`. The curve on each fixing date is drawn exactly, from scrambled Sobol
    points. It reads no swaption vols: it is there to measure the other pricers.
    """

    volatilities: Sequence[Parameter]
    mean_reversions: Sequence[Parameter]
    correlation: Parameter = 0.0
    basis_volatility: Parameter = 0.0
    paths: int = 1 << 16
    seed: int = 0
    _blocks: Sequence[int] = field(default=range(_BLOCKS), repr=False)
    _annuity_measure: bool = field(default=False, repr=False)

    def __post_init__(self) -> None:
        if not 1 <= len(self.volatilities) == len(self.mean_reversions) <= 2:
            raise CmsError("give a volatility and a mean reversion for each of one or two factors")
        if self.paths < 8 * _BLOCKS or self.paths & (self.paths - 1):
            raise CmsError(f"paths must be a power of two, at least {8 * _BLOCKS}")

    @cached_property
    def _draws(self) -> Array:
        from scipy.stats import qmc  # slow to import, and needed nowhere else

        samplers = (qmc.Sobol(3, seed=self.seed * _BLOCKS + block) for block in self._blocks)
        points = np.vstack([sampler.random(self.paths // _BLOCKS) for sampler in samplers])
        return ndtri(points + 2.0**-31).T

    def law(self, fixings: Fixings) -> Law:
        return _SampledLaw(fixings, self._sample)

    def without_convexity(self) -> CmsPricer:
        return replace(self, _annuity_measure=True)

    def standard_errors(self, leg: Leg) -> Array:
        """Of each of `rates(leg)`."""
        blocks = [replace(self, _blocks=[block]).rates(leg) for block in range(_BLOCKS)]
        return np.std(blocks, axis=0, ddof=1) / np.sqrt(_BLOCKS)

    def _simulate(self, fixings: Fixings, row: int) -> tuple[Array, Array, Array]:
        """By path, under the payment measure: the swap rate, the discount curve's own swap rate,
        and the density of the annuity measure."""
        vols = np.array([value_of(v, "factor volatility", 0.0, 0.1) for v in self.volatilities])
        speeds = np.array([value_of(a, "mean reversion", -0.1, 10.0) for a in self.mean_reversions])
        joint = np.where(np.eye(len(vols)), 1.0, value_of(self.correlation, "correlation", -1, 1))
        expiry = fixings.expiry[row]
        covariance = joint * np.outer(vols, vols) * decayed(expiry, speeds[:, None] + speeds)
        variances, axes = np.linalg.eigh(covariance)
        root = axes[:, ::-1] * np.sqrt(np.maximum(variances[::-1], 0.0))

        swap = slice(fixings.periods)
        dates = np.append(fixings.dates[row, : fixings.periods + 1], fixings.payment_date[row])
        years = (dates - fixings.fixing_date[row])[:, None] / 365.0
        durations = decayed(years, speeds)
        # Bonds in units of the payment bond are lognormal martingales.
        loadings = (durations[-1] - durations[:-1]) @ root
        shocks = loadings @ self._draws[: len(vols)] - 0.5 * (loadings**2).sum(axis=1)[:, None]
        bonds = np.append(1.0, fixings.bonds[row, swap])[:, None] * np.exp(shocks)
        annuity = fixings.accruals[row, swap] @ bonds[1:]
        riskless = (bonds[0] - bonds[-1]) / annuity
        basis_stdev = value_of(self.basis_volatility, "basis volatility", 0.0, 0.1) * expiry**0.5
        rates = riskless + fixings.basis[row] + basis_stdev * self._draws[2]
        return rates, riskless, annuity / fixings.annuity[row]

    def _sample(self, fixings: Fixings, row: int) -> tuple[Array, Array]:
        """Rates and their chances, centred by the known mean under the annuity measure."""
        rates, _, density = self._simulate(fixings, row)
        weights = density / density.sum()
        rates = rates + fixings.forward[row] - weights @ rates
        return rates, weights if self._annuity_measure else np.full(len(rates), 1.0 / len(rates))

    def implied_market(
        self, index: ql.SwapIndex, fixing_date: ql.Date, longest: int = 30
    ) -> ImpliedMarket:
        """The model's own swaption cube, tenor correlations and basis beta for one fixing of
        `index`, with tenors of up to `longest` years."""
        serial = np.array([fixing_date.serialNumber()])
        if serial[0] <= today():
            raise CmsError("the fixing date must be in the future")

        def fixings_of(swap_index: ql.SwapIndex) -> Fixings:
            return SwapTimetable(swap_index, serial, serial).fixings(Valuation(), 0, self)

        own, riskless, density = self._simulate(fixings_of(index), 0)
        moments = np.cov(own, riskless, aweights=density)
        offsets = np.round(_SMILE_STDEVS * np.sqrt(moments[0, 0]), 6).tolist()
        vols, samples, tenors = {}, [], [f"{years}Y" for years in range(1, longest + 1)]
        for tenor in tenors:
            fixings = fixings_of(index.clone(ql.Period(tenor)))
            rates, chances = replace(self, _annuity_measure=True)._sample(fixings, 0)
            samples.append(rates)
            for offset in offsets:
                side, forward = (1 if offset >= 0.0 else -1), fixings.forward[0]
                price = chances @ np.maximum(side * (rates - forward - offset), 0.0)
                vols["1Y", tenor, offset] = ql.bachelierBlackFormulaImpliedVol(
                    side, forward + offset, forward, fixings.expiry[0], max(price, 1e-12)
                )
        # One expiry's row, which a flat cube gives at every expiry.
        vols |= {("99Y", *key[1:]): vol for key, vol in vols.items()}
        return ImpliedMarket(
            ql.SwaptionVolatilityStructureHandle(InterpolatedCube(vols, index)),
            CorrelationMatrix(tenors, np.atleast_2d(np.corrcoef(samples)).tolist()),
            float(moments[0, 1] / moments[0, 0]),
        )


class _SampledLaw(Law):
    """Paths are drawn again whenever needed, as a book's would not fit in memory."""

    def __init__(self, fixings: Fixings, sample: Callable[[Fixings, int], tuple[Array, Array]]):
        self._fixings, self._sample = fixings, sample
        self.mean = np.array(
            [self.expect(row, lambda rates: rates, ()) for row in range(len(fixings))]
        )

    def expect(self, row: int, payoff: Callable[[Array], Array], kinks: Sequence[float]) -> float:
        rates, chances = self._sample(self._fixings, row)
        return float(chances @ payoff(rates))

    def _each(self, rows: Array, strikes: Array, payoff: Callable[[Array], Array]) -> Array:
        values = np.empty(len(rows))
        for row in np.unique(rows):
            rates, chances = self._sample(self._fixings, row)
            values[rows == row] = [chances @ payoff(rates - k) for k in strikes[rows == row]]
        return values

    def options(self, rows: Array, strikes: Array, side: float) -> Array:
        return self._each(rows, strikes, lambda moneyness: np.maximum(side * moneyness, 0.0))

    def digitals(self, rows: Array, strikes: Array) -> Array:
        return self._each(rows, strikes, lambda moneyness: moneyness > 0.0)

    def quantiles(self) -> tuple[Array, Array]:
        table = []
        for row in range(len(self.mean)):
            rates, chances = self._sample(self._fixings, row)
            order = np.argsort(rates)
            ranks = np.cumsum(chances[order]) - 0.5 * chances[order]
            table.append(np.interp(_QUANTILE_SCORES, ndtri(ranks), rates[order]))
        return np.tile(_QUANTILE_SCORES, (len(table), 1)), np.array(table)
