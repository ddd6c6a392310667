"""The curve of Cedervall and Piterbarg's nonlinear mapping, in which one rate drives all bonds."""

from collections.abc import Callable
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from ql_cms.fixings.arrays import Fixings, Rows
from ql_cms.fixings.blocks import in_cache
from ql_cms.mappings.base import compoundable
from ql_cms.parameters import Array

# With uneven vols, equation (14) makes long bonds negative at very high rates. No bond is let
# fall in a year by more than this factor beyond what the coupon's own rate would give.
_STEEPEST_FALL = 0.5
# The normalising function stays under this multiple of the mapping at the swap's end.
_TAPER = 5.0
_WARY_FALL, _PROBES = 0.6, 7  # a bond's fall changes far less than that between two of so many
_SAME = 1e-11  # rounding, after thirty periods
_MANY_RATES = 20_000  # for fewer, trying without the floor saves nothing
_NARROW = 16  # with fewer rates in a row, numpy is quicker down the columns
_MOST_GROWTH = 5.0  # in the logarithm of one period's discount factor, lest far tails overflow


class SwapRow(NamedTuple):
    """The swaps of 1, 2, ... periods on the discount curve. Arrays are by (fixing, swap)."""

    accruals: Array
    annuities: Array
    par_rates: Array
    loadings: Array  #: each rate's regression on the coupon's own, equation (17)
    stdev: Array  #: of the coupon's own rate on the discount curve, by fixing
    beta: Array  #: by fixing
    shares: Array  #: the payment date as a blend of the start and the swaps' ends


class DrivenCurve:
    """Every bond as a function of the coupon's own swap rate."""

    def __init__(self, fixings: Fixings, row: SwapRow) -> None:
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
        rows = np.arange(len(self._fixings))[rows]
        if rates.size < _MANY_RATES or rates.shape[1] < 4 * _PROBES:
            return self._in_blocks(self._floored, rows, rates)
        # The floor is most of the work and seldom acts. It is left out, and a higher one is tried
        # at a few rates across each row. Where that changes anything, the row is done again.
        found = self._in_blocks(self._unfloored, rows, rates)
        levels = np.linspace(rates[-1].min(), rates[-1].max(), _PROBES)
        probes = np.abs(rates[-1] - levels[:, None]).argmin(axis=1)  # rows rank their rates alike
        wary = partial(self._floored, steepest=_WARY_FALL)
        tried = self._in_blocks(wary, rows, rates[:, probes])[0]
        again = ~(np.abs(found[0][:, probes] - tried) < _SAME * (1.0 + np.abs(tried))).all(axis=1)
        found[0][again], found[1][again] = self._in_blocks(self._floored, rows[again], rates[again])
        return found

    def _in_blocks(
        self, work: Callable[[Array, Array], tuple[Array, Array]], rows: Array, rates: Array
    ) -> tuple[Array, Array]:
        """`work` gives the mapping, and the last bond times its accrual over the annuity."""
        if rates.shape[1] < _NARROW:
            rates = np.asfortranarray(rates)
        values, bump = np.empty_like(rates), np.empty_like(rates)
        for some in in_cache(*rates.shape):
            values[some], last = work(rows[some], rates[some])
            last *= self._taper[rows[some], None]
            gaussian = np.square(rates[some])
            gaussian *= -(self._scale[rows[some], None] ** -2.0)
            np.minimum(np.exp(gaussian, out=gaussian), last, out=bump[some])
        return values, bump

    def _own_rate(self, rows: Array, rates: Array) -> tuple[Array, Array]:
        """The coupon's swap rate on the discount curve, and its growth in a period over today's."""
        own, beta = self._fixings.periods - 1, self._row.beta[rows, None]
        par_rate, accrual = (
            self._row.par_rates[rows, own, None],
            self._row.accruals[rows, own, None],
        )
        own_rate = rates * beta
        own_rate += par_rate - beta * self._fixings.forward[rows, None]
        own_rate, today = compoundable(own_rate), 1.0 + accrual * par_rate
        growth = own_rate * (accrual / today)
        growth += 1.0 / today
        return own_rate, growth

    @cached_property
    def _linear(self) -> tuple[Array, Array, list[bool]]:
        """For `_unfloored`: its terms by period, those by fixing, and which annuities are paid."""
        (powers, intercepts, accruals, _), own = self._by_period, self._fixings.periods - 1
        units = np.exp(np.cumsum(np.pad(intercepts, ((1, 0), (0, 0), (0, 0))), axis=0))
        first, *later = self._shares.T[..., None]
        by_bond = np.array(later)
        by_bond[own] += first / accruals[own]  # condition (8) gives the first bond
        by_annuity = -np.diff(by_bond, axis=0, append=0.0) * units[1:] / units[own + 1]
        annuity = self._row.annuities[:, own, None]
        by_period = np.array([powers, accruals / units[:-1], by_annuity * annuity])
        by_fixing = np.array([annuity, first * annuity, -annuity * units[own] / units[own + 1]])
        return by_period, by_fixing, by_annuity.any(axis=(1, 2)).tolist()

    def _unfloored(self, rows: Array, rates: Array) -> tuple[Array, Array]:
        """Every bond is then a difference of two annuities, so only those are worked out. Each is
        held in units that spare its period a constant."""
        (by_period, by_fixing, paying), own = self._linear, self._fixings.periods - 1
        own_rate, growth = self._own_rate(rows, rates)
        driver = np.log(growth, out=growth)
        annuity, payment, work = map(np.zeros_like, [driver] * 3)
        for j, (power, step, share) in enumerate(zip(*by_period[:, :, rows], strict=True)):
            if j == own:
                last = np.copy(annuity)
            annuity += step
            annuity *= np.exp(np.multiply(driver, power, out=work), out=work)
            if paying[j]:
                payment += np.multiply(annuity, share, out=work)
            if j == own:
                inverse = np.reciprocal(annuity)
        today, by_rate, by_last = by_fixing[:, rows]
        payment *= inverse
        payment += np.multiply(own_rate, by_rate, out=own_rate)
        last *= np.multiply(inverse, by_last, out=inverse)
        return payment, np.add(last, today, out=last)

    def _floored(
        self, rows: Array, rates: Array, steepest: float = _STEEPEST_FALL
    ) -> tuple[Array, Array]:
        fixings, row, own = self._fixings, self._row, self._fixings.periods - 1
        (own_rate, growth), accrual = self._own_rate(rows, rates), row.accruals[rows, own, None]
        today = 1.0 + accrual * row.par_rates[rows, own, None]
        driver, fall = np.log(growth), steepest ** (1.0 / fixings.frequency) / today / growth
        by_period, shares = self._by_period[:, :, rows], self._shares[rows]
        highest = np.maximum(by_period[0] * driver.min(), by_period[0] * driver.max())
        steep = ((highest + by_period[1]).max(axis=(1, 2)) > _MOST_GROWTH).tolist()
        paying, uneven = shares.any(axis=0).tolist(), (by_period[3] != 1.0).any(axis=(1, 2))
        annuity, floored, payment, work, spare = map(np.zeros_like, [driver] * 5)
        bond = np.ones_like(driver)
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
        return payment * inverse, last * inverse
