"""Expectations from one date to an earlier one, by Fourier quadrature.

Each date has the same even grid of the model's scores, which are standard under that date's own
measure. So the grid follows the rates however far away the date is. A step of any length is exact
in time: a Fourier transform, a Gaussian filter, and the series summed at the conditional means.
"""

import numpy as np
from scipy import fft
from scipy.special import ndtr

from ql_cms.black import gaussian
from ql_cms.parameters import Array
from ql_cms.pricers.factors import DAYS_A_YEAR, Factors

_REACH = 6.6  # standard deviations each way
# A Fourier series is periodic, so values fade to nothing this far from the edge, over this width.
_MARGIN, _FADE = 0.6, 0.14
_ONE_FACTOR = 4  # times as many points, as a kink then lies alike in every row, and they are cheap


class Lattice:
    """Values on it are by (first score, second score), and their mean is their value today."""

    def __init__(self, factors: Factors, points: int, today: int, dates: Array) -> None:
        self.factors, self._today = factors, today
        self._roots = dict(zip(dates.tolist(), factors.root(self._years(dates)), strict=True))
        self.shape = (points, points) if len(factors) > 1 else (_ONE_FACTOR * points, 1)
        spacing = 2.0 * _REACH / self.shape[0]
        self.axes = [spacing * (np.arange(count) - (count - 1) / 2.0) for count in self.shape]
        self.scores = np.array(np.meshgrid(*self.axes, indexing="ij"))[: len(factors)]
        self.chances = np.outer(*(gaussian(axis) / gaussian(axis).sum() for axis in self.axes))
        self.taper = np.outer(*(ndtr((_REACH - _MARGIN - abs(axis)) / _FADE) for axis in self.axes))
        self.waves = [
            2.0 * np.pi * fft.fftfreq(self.shape[0], spacing),
            2.0 * np.pi * fft.rfftfreq(self.shape[1], spacing),
        ]

    def _years(self, dates: Array | int) -> Array:
        return np.maximum(np.subtract(dates, self._today), 0) / DAYS_A_YEAR

    def loadings(self, date: int, maturities: Array | int) -> Array:
        """By (..., factor), how a bond's log falls with each score."""
        years = self._years(maturities) - self._years(date)
        return self.factors.durations(years) @ self._roots[date]

    def along_axes(self, loadings: Array) -> list[Array]:
        """Bonds over their forward prices are the outer products of these, by (bond, point)."""
        padded = np.zeros((2, len(loadings), 1))
        padded[: len(self.factors), :, 0] = loadings.T
        return [
            np.exp(-each * (axis + each / 2.0))
            for each, axis in zip(padded, self.axes, strict=True)
        ]

    def bonds(self, loadings: Array, values: Array) -> Array:
        """A sum of bonds that have these values today."""
        first, second = self.along_axes(loadings)
        return (first.T * values) @ second

    def bond(self, loadings: Array) -> Array:
        return self.bonds(loadings[None], np.ones(1))

    def weighed(self, loadings: Array, weights: Array) -> Array:
        """By bond that is worth one today, its sum over the grid with these weights."""
        first, second = self.along_axes(loadings)
        return ((first @ weights) * second).sum(axis=1)

    def step(self, date: int, later: int) -> "Step":
        years = float(self._years(later) - self._years(date))
        carry = self.factors.carry(years, self._roots[date], self._roots[later])
        return Step(self, carry, self.loadings(date, later))


class Step:
    """Between two dates. Arrays have a first axis, for several at once."""

    def __init__(self, lattice: Lattice, carry: Array, loadings: Array) -> None:
        self._lattice, self.discount = lattice, lattice.bond(loadings)
        drift = np.append(carry @ loadings, 0.0)  # from the change of measure
        carry = np.pad(carry, (0, 2 - len(carry)))  # it is lower triangular
        noise, (first, second) = np.eye(2) - carry @ carry.T, lattice.waves
        rows, columns = lattice.axes
        spread = noise[0, 0] * first[:, None] ** 2 + noise[1, 1] * second**2
        self._filter = np.exp(-0.5 * spread - noise[0, 1] * np.outer(first, second))
        self._filter[len(first) // 2] = 0.0  # the highest wave has no phase
        self._filter[:, len(columns) // 2 :] *= len(columns) == 1
        self._down = _waves(carry[0, 0] * rows + drift[0] - rows[0], first)
        self._shear = _waves(carry[1, 0] * rows + drift[1] - columns[0], second)
        # As real numbers, since only the real part of the last product is wanted.
        self._across = _waves(-carry[1, 1] * columns, second).view(float)

    def back(self, values: Array) -> Array:
        """What values on the later date are worth on the earlier."""
        series = fft.rfft2(values * self._lattice.taper, norm="forward") * self._filter
        series[..., 1:] *= 2.0  # for the waves that a real transform leaves out
        return self.discount * (((self._down @ series) * self._shear).view(float) @ self._across.T)

    def forward(self, weights: Array) -> Array:
        """The transpose of `back`, without `discount`: where chances go by the later date."""
        series = self._down.conj().T @ ((weights @ self._across).view(complex) * self._shear.conj())
        return self._lattice.taper * fft.irfft2(series * self._filter, self._lattice.shape)


def _waves(places: Array, waves: Array) -> Array:
    """exp(i place wave), for evenly spaced places. Powers are much quicker than exponentials."""
    table = np.empty((len(places), len(waves)), dtype=complex)
    table[0] = np.exp(1j * places[0] * waves)
    table[1:] = np.exp(1j * (places[-1] - places[0]) / max(len(places) - 1, 1) * waves)
    return np.cumprod(table, axis=0, out=table)
