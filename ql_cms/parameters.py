"""Model parameters: a float, or a QuantLib quote that is observed."""

import functools
import math
from typing import Any, TypeAlias

import numpy as np
import QuantLib as ql
from numpy.typing import NDArray

from ql_cms.errors import CmsError, quantlib_errors

Array: TypeAlias = NDArray[Any]
Parameter: TypeAlias = "float | ql.QuoteHandle | ql.Quote"
Tenor: TypeAlias = "str | ql.Period"

_YEARS = {ql.Days: 1 / 365, ql.Weeks: 7 / 365, ql.Months: 1 / 12, ql.Years: 1.0}


def value_of(
    parameter: Parameter, name: str, lowest: float = -math.inf, highest: float = math.inf
) -> float:
    """The parameter's current value, refused unless finite and within the bounds."""
    if isinstance(parameter, ql.QuoteHandle | ql.Quote):
        with quantlib_errors(name):
            parameter = parameter.value()
    if not isinstance(parameter, int | float | np.number):
        raise CmsError(f"{name} must be a number or a ql.QuoteHandle, not {parameter!r}")
    value = float(parameter)
    if not (math.isfinite(value) and lowest <= value <= highest):
        raise CmsError(f"{name} must be finite and in [{lowest:g}, {highest:g}], not {value:g}")
    return value


def as_handle(parameter: Parameter, name: str) -> ql.QuoteHandle:
    if isinstance(parameter, ql.QuoteHandle):
        return parameter
    if not isinstance(parameter, ql.Quote):
        parameter = ql.SimpleQuote(value_of(parameter, name))
    return ql.QuoteHandle(parameter)


def as_period(tenor: Tenor) -> ql.Period:
    if isinstance(tenor, ql.Period):
        return tenor
    with quantlib_errors(f"tenor {tenor!r}"):
        return ql.Period(str(tenor))


def in_years(tenor: "Tenor | float") -> float:
    if isinstance(tenor, int | float | np.number):
        return value_of(tenor, "a number of years")
    return _years(tenor) if isinstance(tenor, ql.Period) else _years_of_text(str(tenor))


def _years(period: ql.Period) -> float:
    return period.length() * _YEARS[period.units()]


@functools.lru_cache(maxsize=1024)  # a cube names the same few tenors thousands of times
def _years_of_text(tenor: str) -> float:
    return _years(as_period(tenor))
