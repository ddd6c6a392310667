"""The fully implied annuity mappings of Cedervall and Piterbarg (2012)."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import QuantLib as ql

from ql_cms.fixings.arrays import Fixings, Rows
from ql_cms.fixings.blocks import in_cache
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
_NARROW = 16  # with fewer rates in a row, numpy is quicker down the columns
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

    Cedervall and Piterbarg (2012), equations (20), (21) and (30). It reads the vols of tenors up to
    the swap's end or the payment, whichever is later. A payment between fixed dates blends the
    mappings on either side. The line goes negative at long payment delays; use
    `ImpliedNonlinearMapping` there.

    Args:
        correlation: Between swap rates of different tenors. None is full correlation, and a number
            holds for every other tenor. Or any function of two tenors in years, such as an
            `ExponentialCorrelation`, a `CorrelationMatrix` or a `MarkedCorrelation`.
        basis_beta: How far the discount curve's swap rate moves with the market's, from 0 to 3: a
            number or an `ExpiryTenorGrid`. One holds the basis still, and zero gives no adjustment.

    Raises:
        CmsError: On pricing, if a correlation or the beta is out of range.

    Examples:
        The adjustment is in proportion to the beta.

        >>> for beta in (1.0, 0.5):
        ...     mapping = ql_cms.ImpliedLinearMapping(basis_beta=beta)
        ...     print(adjustment_in_bp(ql_cms.ReplicationPricer(vols, mapping)))
        32.5
        16.2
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
    """The recommended mapping: positive, with the swap rates of every tenor on one driver.

    Cedervall and Piterbarg (2012), equations (22) to (25) and (30). It reads the ATM vols of tenors
    up to the swap's end or the payment, whichever is later, so vega lands on them too. It meets the
    paper's fixed-payment, annuity and floating-leg conditions for no arbitrage, (6) to (8). The
    normalising function is their `exp(-(x / S)^2)`, with one standard deviation for its scale where
    the forward is smaller. A payment after the swap's end, which (7) and (8) do not bind, is
    normalised by division.

    Args:
        correlation: Between swap rates of different tenors. None is full correlation, and a number
            holds for every other tenor. Or any function of two tenors in years, such as an
            `ExponentialCorrelation`, a `CorrelationMatrix` or a `MarkedCorrelation`.
        basis_beta: How far the discount curve's swap rate moves with the market's, from 0 to 3: a
            number or an `ExpiryTenorGrid`. One holds the basis still, and zero gives no adjustment.
        normalise: True keeps the value of a fixed payment. False leaves the normalising function
            out, which breaks cap-floor parity.

    Raises:
        CmsError: On pricing, if a correlation or the beta is out of range.

    Examples:
        The less that other tenors follow the coupon's rate, the smaller the adjustment.

        >>> for decay in (0.01, 0.2):
        ...     mapping = ql_cms.ImpliedNonlinearMapping(ql_cms.ExponentialCorrelation(decay))
        ...     print(adjustment_in_bp(ql_cms.ReplicationPricer(vols, mapping)))
        32.1
        23.8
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
        mean = np.vecdot(chances, values)[:, None]
        bump_mean = np.vecdot(chances, bump)[:, None]
        late = (fixings.payment_date > fixings.dates[:, fixings.periods])[:, None]
        scale = np.where(late, 1.0 / mean, 1.0)
        excess = np.where(late, 0.0, (mean - 1.0) / bump_mean)

        def mapping(rows: Rows, at: Array) -> Array:
            values, bump = curve.mapping(rows, at)
            return scale[rows] * values - excess[rows] * bump

        values *= scale
        bump *= excess
        return np.subtract(values, bump, out=values), mapping


class _DrivenCurve:
    """Every bond as a function of the coupon's own swap rate."""

    def __init__(self, fixings: Fixings, row: _Row) -> None:
        self._fixings, self._row = fixings, row
        own = fixings.periods - 1
        growth = 1.0 + row.accruals * row.par_rates
        exposures = row.accruals / growth * row.loadings  # (24), for a unit of own stdev
        # The drifts keep each annuity's expectation at today's forward. With `shocks` the summed
        # exposures from each period on, the next annuity's terms follow from the last's.
        shape = growth.T.shape  # by period, as rows are quicker to work on than columns
        drifts, terms, shocks = np.empty(shape), row.accruals.T.copy(), np.zeros(shape)
        for j, shock in enumerate(exposures.T * (row.stdev / np.sqrt(2.0))):
            upto = slice(j + 1)
            shocks[upto] += shock
            expected = np.einsum("ji,ji->i", terms[upto], np.exp(np.square(shocks[upto])))
            factor = row.annuities[:, j] / expected
            terms[upto] *= factor
            drifts[j] = -np.log(factor * growth[:, j])
        # One period's discount factor is exp(intercept - power * log(own growth / today's)).
        powers = exposures / exposures[:, own, None]
        intercepts = powers * drifts[own, :, None] - drifts.T - np.log(growth)
        today = np.column_stack([np.ones(len(fixings)), fixings.bonds[:, : growth.shape[1]]])
        self._shares = row.shares / today
        # The recursion is on each bond times its accrual, which is what it adds to the annuity.
        self._shares[:, 1:] /= row.accruals
        longer = row.accruals / np.column_stack([np.ones(len(fixings)), row.accruals[:, :-1]])
        self._by_period = np.array([-powers.T, intercepts.T, row.accruals.T, longer.T])[..., None]
        self._taper = _TAPER / today[:, own + 1] / row.accruals[:, own]
        self._scale = (fixings.forward**8 + np.maximum(row.stdev, 0.005) ** 8) ** 0.125

    def mapping(self, rows: Rows, rates: Array) -> tuple[Array, Array]:
        """The mapping before normalisation, and the normalising function."""
        if rates.shape[1] < _NARROW:
            rates = np.asfortranarray(rates)
        rows, values, bump = np.arange(len(self._fixings))[rows], *map(np.empty_like, [rates] * 2)
        for some in in_cache(*rates.shape):
            self._block(rows[some], rates[some], values[some], bump[some])
        return values, bump

    def _block(self, rows: Array, rates: Array, payment: Array, bump: Array) -> None:
        """Fills the last two. All is done in place, as this is most of the model's time."""
        fixings, row, own = self._fixings, self._row, self._fixings.periods - 1
        par_rate, accrual = row.par_rates[rows, own, None], row.accruals[rows, own, None]
        own_rate = rates - fixings.forward[rows, None]
        own_rate *= row.beta[rows, None]
        own_rate += par_rate
        own_rate = compoundable(own_rate)
        growth = own_rate * accrual
        growth += 1.0
        driver = np.log(growth * (1.0 / (1.0 + accrual * par_rate)))
        fall = np.divide(_STEEPEST_FALL ** (1.0 / fixings.frequency), growth, out=growth)

        by_period, shares = self._by_period[:, :, rows], self._shares[rows]
        highest = np.maximum(by_period[0] * driver.min(), by_period[0] * driver.max())
        steep = ((highest + by_period[1]).max(axis=(1, 2)) > _MOST_GROWTH).tolist()
        paying, uneven = shares.any(axis=0).tolist(), (by_period[3] != 1.0).any(axis=(1, 2))
        annuity, floored, work, spare = map(np.zeros_like, [driver] * 4)
        bond, payment[:] = np.ones_like(driver), 0.0
        for j, (power, intercept, period, longer) in enumerate(zip(*by_period, strict=True)):
            np.multiply(driver, power, out=work)  # (13) as a recursion
            work += intercept
            if steep[j]:
                work.clip(-np.inf, _MOST_GROWTH, out=work)
            np.exp(work, out=work)
            work *= np.add(annuity, period, out=spare)
            annuity, work = work, annuity
            bond *= fall
            if uneven[j]:
                bond *= longer
            np.maximum(bond, np.subtract(annuity, work, out=work), out=bond)
            if paying[j + 1]:
                payment += np.multiply(bond, shares[:, j + 1, None], out=work)
            if j <= own:
                floored += bond
            if j == own:
                last = np.copy(bond)
        # Taking the first bond from condition (8) keeps it exact where the floor has acted.
        own_rate *= floored
        own_rate += np.multiply(last, 1.0 / accrual, out=work)
        payment += np.multiply(own_rate, shares[:, :1], out=work)
        inverse = np.divide(row.annuities[rows, own, None], floored, out=floored)
        payment *= inverse
        last *= inverse
        last *= self._taper[rows, None]
        np.square(rates, out=work)
        work *= -(self._scale[rows, None] ** -2.0)
        np.minimum(np.exp(work, out=work), last, out=bump)
