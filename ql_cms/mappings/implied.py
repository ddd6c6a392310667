"""The fully implied annuity mappings of Cedervall and Piterbarg (2012)."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import QuantLib as ql

from ql_cms.fixings.arrays import Fixings, Rows
from ql_cms.mappings.base import AnnuityMapping, Weighting, compoundable
from ql_cms.mappings.correlation import TenorCorrelation, correlations_with
from ql_cms.mappings.marked_correlation import MarkedCorrelation
from ql_cms.parameters import Array, Parameter, value_of
from ql_cms.smiles.surface import atm_normal_vols
from ql_cms.termstructures.grid import ExpiryTenorGrid

# With uneven vols, equation (14) makes long bonds negative at very high rates. No bond is let
# fall in a year by more than this factor beyond what the coupon's own rate would give.
_STEEPEST_FALL = 0.5
# The normalising function stays under this multiple of the mapping at the swap's end.
_TAPER = 5.0
_AT_ONCE = 16_000  # rates: so that the recursion's arrays stay in the processor's cache
_MOST_GROWTH = 5.0  # in the logarithm of one period's discount factor, lest far tails overflow


class _Row(NamedTuple):
    """The swaps of 1, 2, ... periods on the discount curve. Arrays are by (fixing, swap)."""

    accruals: Array
    annuities: Array
    par_rates: Array
    loadings: Array  #: each rate's regression on the coupon's own, equation (17)
    stdev: Array  #: of the coupon's own rate on the discount curve, by fixing
    beta: Array  #: by fixing
    shares: Array  #: the payment date as a blend of the start and the swaps' ends


@dataclass(frozen=True, eq=False)
class _ImpliedMapping(AnnuityMapping):
    correlation: TenorCorrelation = None
    basis_beta: "Parameter | ExpiryTenorGrid" = 1.0

    def _row(self, fixings: Fixings, volatility: ql.SwaptionVolatilityStructureHandle) -> _Row:
        dates, own = fixings.dates, fixings.periods - 1
        rows = np.arange(len(fixings))
        # Payment before the start extrapolates the first period.
        right = np.maximum((dates < fixings.payment_date[:, None]).sum(axis=1), 1)
        gone = fixings.payment_date - dates[rows, right - 1]
        weight = gone / (dates[rows, right] - dates[rows, right - 1])
        count = max(int(right.max()), fixings.periods)
        shares = np.zeros((len(fixings), count + 1))
        shares[rows, right - 1], shares[rows, right] = 1.0 - weight, weight

        accruals, bonds = fixings.accruals[:, :count], fixings.bonds[:, :count]
        annuities = np.cumsum(accruals * bonds, axis=1)
        par_rates = (1.0 - bonds) / annuities
        wanted = np.arange(count) < np.maximum(right, fixings.periods)[:, None]
        vols = atm_normal_vols(volatility, fixings, par_rates + fixings.basis[:, None], wanted)
        tenors = fixings.tenors[:count]
        if isinstance(self.correlation, MarkedCorrelation):
            correlations = self.correlation.with_own(fixings, tenors, own)
        else:
            correlations = fixings.valuation.once(
                (id(self), own, *tenors), lambda: correlations_with(self.correlation, tenors, own)
            )
        loadings = correlations * vols / np.maximum(vols[:, own, None], 1e-8)
        loadings[:, own] = 1.0
        if isinstance(self.basis_beta, ExpiryTenorGrid):
            beta = self.basis_beta.at(fixings.expiry, fixings.tenor)
        else:
            beta = np.full(len(fixings), value_of(self.basis_beta, "basis beta"))
        fixings.refuse((beta < -0.01) | (beta > 3.0), "its basis beta is not between 0 and 3")
        stdev = beta * vols[:, own] * np.sqrt(fixings.expiry)
        return _Row(accruals, annuities, par_rates, loadings, stdev, beta, shares)


@dataclass(frozen=True, eq=False)
class ImpliedLinearMapping(_ImpliedMapping):
    """A linear mapping whose slope comes from the ATM vols of every tenor and their correlations.

    Cedervall and Piterbarg (2012), equations (20), (21) and (30). `correlation` is a function of
    two tenors in years, one number, or None for one. `basis_beta` is the regression of the
    discount curve's swap rate on the market's, one number or an `ExpiryTenorGrid`; it scales
    the adjustment. A payment between fixed dates blends the mappings on either side. The line
    goes negative at long payment delays; use `ImpliedNonlinearMapping` there.
    """

    def weighting(
        self,
        fixings: Fixings,
        volatility: ql.SwaptionVolatilityStructureHandle,
        rates: Array,
        chances: Array,
    ) -> tuple[Array, Weighting]:
        row = self._row(fixings, volatility)
        annuity_moves = np.empty(row.annuities.shape)  # equation (19), by its recursion
        move = np.zeros(len(fixings))
        for j in range(row.accruals.shape[1]):
            accrual = row.accruals[:, j]
            move = move - accrual * row.annuities[:, j] * row.loadings[:, j]
            annuity_moves[:, j] = move = move / (1.0 + accrual * row.par_rates[:, j])
        bond_moves = -row.loadings * row.annuities - row.par_rates * annuity_moves  # (18)
        relative = bond_moves / fixings.bonds[:, : bond_moves.shape[1]]
        own = fixings.periods - 1
        slope = row.beta * (
            np.einsum("ij,ij->i", row.shares[:, 1:], relative)
            - annuity_moves[:, own] / row.annuities[:, own]
        )

        def mapping(rows: Rows, at: Array) -> Array:
            return 1.0 + slope[rows, None] * (at - fixings.forward[rows, None])

        return mapping(slice(None), rates), mapping


@dataclass(frozen=True, eq=False)
class ImpliedNonlinearMapping(_ImpliedMapping):
    """A positive mapping in which the swap rates of every tenor move with one driver.

    Cedervall and Piterbarg (2012), equations (22) to (25) and (30); parameters as for
    `ImpliedLinearMapping`. The normalising function is their `exp(-(x / S)^2)`, with one
    standard deviation for its scale where the forward is smaller. A payment after the swap's
    end, which conditions (7) and (8) do not bind, is normalised by division.
    """

    normalise: bool = True

    def weighting(
        self,
        fixings: Fixings,
        volatility: ql.SwaptionVolatilityStructureHandle,
        rates: Array,
        chances: Array,
    ) -> tuple[Array, Weighting]:
        curve = _DrivenCurve(fixings, self._row(fixings, volatility))
        values, bump = curve.mapping(slice(None), rates)
        if not self.normalise:
            return values, lambda rows, at: curve.mapping(rows, at)[0]
        mean = np.einsum("ij,ij->i", chances, values)[:, None]
        bump_mean = np.einsum("ij,ij->i", chances, bump)[:, None]
        late = (fixings.payment_date > fixings.dates[:, fixings.periods])[:, None]
        scale = np.where(late, 1.0 / mean, 1.0)
        excess = np.where(late, 0.0, (mean - 1.0) / bump_mean)

        def mapping(rows: Rows, at: Array) -> Array:
            values, bump = curve.mapping(rows, at)
            return scale[rows] * values - excess[rows] * bump

        return scale * values - excess * bump, mapping


class _DrivenCurve:
    """Every bond as a function of the coupon's own swap rate."""

    def __init__(self, fixings: Fixings, row: _Row) -> None:
        self._fixings, self._row = fixings, row
        own = fixings.periods - 1
        growth = 1.0 + row.accruals * row.par_rates
        exposures = row.accruals / growth * row.loadings  # (24), for a unit of own stdev
        # The drifts keep each annuity's expectation at today's forward. With `shocks` the summed
        # exposures from each period on, the next annuity's terms follow from the last's.
        drifts = np.empty(growth.shape)
        terms, shocks = np.zeros(growth.shape), np.zeros(growth.shape)
        for j in range(growth.shape[1]):
            upto = slice(j + 1)
            terms[:, j] = row.accruals[:, j]
            terms[:, upto] /= growth[:, j, None]
            shocks[:, upto] += (exposures[:, j] * row.stdev)[:, None]
            expected = np.einsum("ij,ij->i", terms[:, upto], np.exp(0.5 * shocks[:, upto] ** 2))
            drifts[:, j] = np.log(expected / row.annuities[:, j])
            terms[:, upto] *= np.exp(-drifts[:, j, None])
        # One period's discount factor is exp(intercept - power * log(own growth / today's)).
        self._powers = exposures / exposures[:, own, None]
        self._intercepts = self._powers * drifts[:, own, None] - drifts - np.log(growth)
        self._today = np.column_stack([np.ones(len(fixings)), fixings.bonds[:, : growth.shape[1]]])
        self._scale = (fixings.forward**8 + np.maximum(row.stdev, 0.005) ** 8) ** 0.125

    def mapping(self, rows: Rows, rates: Array) -> tuple[Array, Array]:
        """The mapping before normalisation, and the normalising function."""
        rows, step = np.arange(len(self._fixings))[rows], max(_AT_ONCE // rates.shape[1], 1)
        found = np.empty((2, *rates.shape))
        for start in range(0, len(rows), step):
            some = slice(start, start + step)
            found[0, some], found[1, some] = self._block(rows[some], rates[some])
        return found[0], found[1]

    def _block(self, rows: Array, rates: Array) -> tuple[Array, Array]:
        fixings, row, own = self._fixings, self._row, self._fixings.periods - 1
        accruals, today = row.accruals[rows], self._today[rows]
        powers, intercepts = self._powers[rows], self._intercepts[rows]
        shares = row.shares[rows] / today
        par_rate, accrual = row.par_rates[rows, own, None], accruals[:, own, None]
        moved = row.beta[rows, None] * (rates - fixings.forward[rows, None])
        own_rate = compoundable(par_rate + moved)
        driver = np.log((1.0 + accrual * own_rate) / (1.0 + accrual * par_rate))
        fall = _STEEPEST_FALL ** (1.0 / fixings.frequency) / (1.0 + accrual * own_rate)

        bond, payment = np.ones(rates.shape), np.zeros(rates.shape)
        annuity, floored = np.zeros(rates.shape), np.zeros(rates.shape)
        work, spare = np.empty((2, *rates.shape))
        ends = np.column_stack([driver.min(axis=1), driver.max(axis=1)])
        highest = (intercepts[..., None] - powers[..., None] * ends[:, None]).max(axis=(0, 2))
        inverses, paying = 1.0 / accruals, shares.any(axis=0)
        for j in range(accruals.shape[1]):
            accrual = accruals[:, j, None]
            # (13) as a recursion; the bond is what it adds to the annuity.
            np.multiply(driver, -powers[:, j, None], out=work)
            work += intercepts[:, j, None]
            if highest[j] > _MOST_GROWTH:
                np.minimum(work, _MOST_GROWTH, out=work)
            np.exp(work, out=work)
            work *= np.add(annuity, accrual, out=spare)
            annuity, work = work, annuity
            np.subtract(annuity, work, out=work)
            work *= inverses[:, j, None]
            bond *= fall
            np.maximum(bond, work, out=bond)
            if paying[j + 1]:
                payment += shares[:, j + 1, None] * bond
            if j <= own:
                floored += np.multiply(bond, accrual, out=work)
            if j == own:
                last_bond = bond.copy()
        # Taking the first bond from condition (8) keeps it exact where the floor has acted.
        payment += shares[:, :1] * (last_bond + own_rate * floored)
        inverse = row.annuities[rows, own, None] / floored
        gaussian = np.exp(-((rates / self._scale[rows, None]) ** 2))
        taper = _TAPER / today[:, own + 1, None] * last_bond * inverse
        return payment * inverse, np.minimum(gaussian, taper)
