"""The tilted curve of Karouzakis, Hatgioannides and Andriosopoulos (2018)."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import QuantLib as ql
from scipy.optimize import least_squares

from ql_cms.errors import CmsError, check_type, quantlib_errors
from ql_cms.parameters import Array, Parameter, as_handle, value_of
from ql_cms.termstructures.curves import curve_handle

_CLOCK_RATE = 1e-3  # the zero rate, for each year, of a curve that serves to tell the time
_LAST_DATE = (31, 12, 2199)


@dataclass(frozen=True, eq=False)
class NelsonSiegelTilt:
    """A curve's shape: the spot rate at term `t` less the short rate, `(a + b t) exp(-k t) - a`.

    Karouzakis, Hatgioannides and Andriosopoulos (2018), equation (32).

    Args:
        a: The short rate less the very long one, as a decimal: negative on a rising curve.
        b: The hump, as a decimal a year.
        k: The decay, a year; zero or more.

    Raises:
        CmsError: When read, if `k` is negative, or `a` or `b` is outside -1 and 1.

    Examples:
        >>> tilt = ql_cms.NelsonSiegelTilt(a=-0.01, b=0.0, k=0.5)
        >>> tilt.spread(np.array([0.0, 2.0, 50.0])).round(4)
        array([0.    , 0.0063, 0.01  ])
    """

    a: Parameter
    b: Parameter
    k: Parameter

    def _values(self) -> tuple[float, float, float]:
        return (
            value_of(self.a, "tilt a", -1.0, 1.0),
            value_of(self.b, "tilt b", -1.0, 1.0),
            value_of(self.k, "tilt k", 0.0),
        )

    def spread(self, terms: Array) -> Array:
        """The spot rates less the short rate, as decimals, at `terms` in years."""
        a, b, k = self._values()
        return (a + b * terms) * np.exp(-k * terms) - a

    def drift(self, terms: Array) -> Array:
        """How fast the spread to a date `terms` years off changes, a year; equation (33)."""
        a, b, k = self._values()
        return (k * (a + b * terms) - b) * np.exp(-k * terms)


class TiltCurve(ql.CompositeZeroYieldStructure):
    """A native curve whose spot rates are a short rate plus a tilt. It follows their quotes.

    Karouzakis, Hatgioannides and Andriosopoulos (2018), equations (28), (29) and (32).

    Args:
        reference_date: It is fixed, so `Book.theta` refuses the curve.
        short_rate: The spot rate at a term of zero, as a decimal.
        tilt: What is added at each term.
        day_counter: For terms. With None, ACT/365F.
        frequency: How often a year the spot rates compound, such as `ql.Annual`.

    Raises:
        CmsError: If an argument is not of its class, or the frequency is not from 1 to 365.

    Examples:
        >>> tilt = ql_cms.NelsonSiegelTilt(a=-0.01, b=0.0, k=0.5)
        >>> tilted = ql_cms.TiltCurve(market.as_of, 0.02, tilt)
        >>> [round(tilted.zeroRate(years, ql.Compounded).rate(), 4) for years in (2.0, 50.0)]
        [0.0263, 0.03]
    """

    def __init__(
        self,
        reference_date: ql.Date,
        short_rate: Parameter,
        tilt: NelsonSiegelTilt,
        day_counter: ql.DayCounter | None = None,
        frequency: int = ql.Annual,
    ) -> None:
        day_counter = day_counter or ql.Actual365Fixed()
        check_type(reference_date, ql.Date, "the reference date", "a ql.Date")
        check_type(tilt, NelsonSiegelTilt, "the tilt", "a NelsonSiegelTilt")
        check_type(day_counter, ql.DayCounter, "the day counter", "a ql.DayCounter")
        value_of(frequency, "the frequency, in times a year,", ql.Annual, ql.Daily)
        level = as_handle(short_rate, "short rate")
        # The composite passes on two zero rates. One curve's is the term; the other's is the
        # short rate, made to depend on the tilt's quotes so that they are observed.
        for name in "abk":
            quote = as_handle(getattr(tilt, name), f"tilt {name}")
            level = ql.QuoteHandle(ql.CompositeQuote(level, quote, lambda rate, _: rate))
        last = ql.Date(*_LAST_DATE)
        span = _CLOCK_RATE * day_counter.yearFraction(reference_date, last)
        clock = ql.ZeroCurve([reference_date, last], [0.0, span], day_counter)

        def zero_rate(time: float, rate: float) -> float:
            spot = rate + tilt.spread(np.array(time / _CLOCK_RATE))
            return float(frequency * np.log1p(spot / frequency))

        super().__init__(
            ql.YieldTermStructureHandle(clock),
            ql.YieldTermStructureHandle(ql.FlatForward(reference_date, level, day_counter)),
            zero_rate,
        )


class TiltFit(NamedTuple):
    """What `fit_tilt` found.

    Attributes:
        short_rate: As a decimal.
        tilt: Plain numbers, which do not follow the curve.
        error: The worst miss in spot rate, as a decimal.
    """

    short_rate: float
    tilt: NelsonSiegelTilt
    error: float  #: the worst miss in spot rate


def fit_tilt(
    curve: ql.YieldTermStructureHandle,
    terms: Sequence[float] = tuple(range(1, 31)),
    frequency: int = ql.Annual,
) -> TiltFit:
    """The short rate and tilt nearest, in least squares, to a curve's spot rates.

    Args:
        curve: Any QuantLib yield curve.
        terms: In years, at least four; by default each year from 1 to 30.
        frequency: How often a year the spot rates compound, such as `ql.Annual`.

    Returns:
        The short rate, the tilt, whose decay is from 0.02 to 3, and the worst miss.

    Raises:
        CmsError: If there are too few terms, or one is not positive or is beyond a curve that does
            not extrapolate.

    Examples:
        >>> shape = ql_cms.NelsonSiegelTilt(-0.01, 0.002, 0.3)
        >>> tilted = ql_cms.TiltCurve(market.as_of, 0.02, shape)
        >>> short_rate, tilt, error = ql_cms.fit_tilt(ql.YieldTermStructureHandle(tilted))
        >>> [round(found, 4) for found in (short_rate, tilt.a, tilt.b, tilt.k, error)]
        [0.02, -0.01, 0.002, 0.3, 0.0]
    """
    curve = curve_handle(curve, "the curve to fit")
    years = np.array([value_of(term, "a term, in years,") for term in terms])
    if len(set(terms)) < 4 or years.min() <= 0.0:
        raise CmsError("fitting a tilt takes at least four positive terms")
    with quantlib_errors("the curve to fit"):
        spots = np.array([curve.zeroRate(t, ql.Compounded, frequency).rate() for t in years])

    def linear_fit(decay: float) -> tuple[Array, Array]:
        basis = [np.ones_like(years), np.expm1(-decay * years), years * np.exp(-decay * years)]
        design = np.column_stack(basis)
        found = np.linalg.lstsq(design, spots)[0]
        return found, design @ found - spots

    # Given the decay the rest is linear, but the decay has local minima.
    fits = [
        least_squares(lambda k: 1e4 * linear_fit(k[0])[1], [start], bounds=(0.02, 3.0), gtol=1e-14)
        for start in np.geomspace(0.03, 2.0, 10)
    ]
    decay = float(min(fits, key=lambda fit: fit.cost).x[0])
    (rate, a, b), misses = linear_fit(decay)
    tilt = NelsonSiegelTilt(float(a), float(b), decay)
    return TiltFit(float(rate), tilt, float(np.abs(misses).max()))
