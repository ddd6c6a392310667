"""Correlations between swap rates of different tenors that fix on the same day."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from ql_cms.errors import CmsError
from ql_cms.parameters import Array, Parameter, Tenor, value_of
from ql_cms.termstructures.grid import increasing, weights_on

TenorCorrelation: TypeAlias = "Callable[[float, float], float] | Parameter | None"


@dataclass(frozen=True, eq=False)
class ExponentialCorrelation:
    """Tenor correlations for the implied mappings: `floor + (1 - floor) * exp(-decay * gap)`.

    Call it with two tenors in years. The gap is the difference between them.

    Args:
        decay: For each year of the gap; zero or more. At zero every correlation is one.
        floor: The correlation of tenors far apart, from 0 to 1.

    Raises:
        CmsError: When called, if a parameter is out of range.

    Examples:
        >>> round(ql_cms.ExponentialCorrelation(0.1, floor=0.5)(2.0, 12.0), 4)  # 0.5 + 0.5 / e
        0.6839
    """

    decay: Parameter
    floor: Parameter = 0.0

    def __call__(self, first: float, second: float) -> float:
        floor = value_of(self.floor, "correlation floor", 0.0, 1.0)
        decay = value_of(self.decay, "correlation decay", 0.0)
        return floor + (1.0 - floor) * math.exp(-decay * abs(first - second))


class CorrelationMatrix:
    """Tenor correlations for the implied mappings, marked on `tenors` and flat beyond them.

    Call it with two tenors in years. A tenor between two marks is a blend of both, so it stays
    fully correlated with itself.

    Args:
        tenors: In increasing order, as "10Y" or years.
        matrix: Plain numbers, with a row and a column for each tenor.

    Raises:
        CmsError: Unless the matrix is symmetric, has ones on its diagonal and is positive
            semi-definite, but for what rounding to 1% can do.

    Examples:
        >>> matrix = ql_cms.CorrelationMatrix(["2Y", "10Y"], [[1.0, 0.8], [0.8, 1.0]])
        >>> [round(matrix(2.0, tenor), 3) for tenor in (2.0, 6.0, 10.0, 30.0)]
        [1.0, 0.949, 0.8, 0.8]
    """

    def __init__(self, tenors: Sequence["Tenor | float"], matrix: Sequence[Sequence[float]]):
        self._tenors = increasing(tenors)
        try:
            self._matrix = np.array(matrix, dtype=float)
        except (TypeError, ValueError):
            raise CmsError("the correlation matrix takes equal rows of plain numbers") from None
        if self._matrix.shape != (len(tenors), len(tenors)):
            raise CmsError(f"the correlation matrix must be {len(tenors)} by {len(tenors)}")
        unit_diagonal = np.allclose(self._matrix.diagonal(), 1.0)
        if not (unit_diagonal and np.allclose(self._matrix, self._matrix.T)):
            raise CmsError("the correlation matrix must be symmetric, with ones on its diagonal")
        if np.linalg.eigvalsh(self._matrix)[0] < -0.02:  # marks rounded to 1% can do this much
            raise CmsError("the correlation matrix is not positive semi-definite")

    def __call__(self, first: float, second: float) -> float:
        blends = weights_on(self._tenors, np.array([first, second]))
        covariance = blends @ self._matrix @ blends.T
        return float(np.clip(covariance[0, 1] / np.sqrt(covariance.diagonal().prod()), -1.0, 1.0))


def correlations_with(correlation: TenorCorrelation, tenors: Array, own: int) -> Array:
    """Of `tenors[own]` with each of `tenors`. None is one; a number holds for every other tenor."""
    row = np.ones(len(tenors))
    for position, tenor in enumerate(tenors.tolist()):
        if position != own and correlation is not None:
            given = correlation(float(tenors[own]), tenor) if callable(correlation) else correlation
            name = f"the correlation of {tenors[own]:g}Y with {tenor:g}Y"
            row[position] = value_of(given, name, -1.0 - 1e-12, 1.0 + 1e-12)
    return row
