"""CMS spread coupons and their options."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.optimize import brentq

from ql_cms.errors import CmsError
from ql_cms.fixings.arrays import SpreadFixings
from ql_cms.fixings.coupons import read_coupons
from ql_cms.fixings.dates import calendar_date
from ql_cms.fixings.observations import Kind
from ql_cms.fixings.payoffs import Payoffs
from ql_cms.fixings.valuation import Valuation
from ql_cms.parameters import Array, Parameter, Tenor, as_period, in_years, value_of
from ql_cms.pricers.base import CmsPricer, check_pricer
from ql_cms.pricers.copula import CopulaLaw
from ql_cms.pricers.evaluation import batches
from ql_cms.pricers.laws import Law
from ql_cms.table import Table

_BOUND_TOLERANCE = 1e-6  # the copula's quadrature error, where a bound is attained


class SpreadCorrelation:
    """Correlations marked by expiry, or by (expiry, strike); linear between, flat beyond.

    An expiry is a tenor such as "5Y", or years. A strike is on the spread, as a decimal.

    >>> SpreadCorrelation({"1Y": 0.9, ("5Y", 0.0): 0.8, ("5Y", 0.01): 0.6}).at(3.0, 0.005)
    0.8
    """

    def __init__(self, marks: Mapping[Any, Parameter]) -> None:
        self._marks: dict[float, dict[float, Parameter]] = {}
        for key, mark in marks.items():
            expiry, strike = key if isinstance(key, tuple) else (key, 0.0)
            self._marks.setdefault(in_years(expiry), {})[strike] = mark
        if not self._marks:
            raise CmsError("a spread correlation needs at least one mark")

    def at(self, expiry: float, strike: float) -> float:
        expiries, by_expiry = sorted(self._marks), []
        for smile in map(self._marks.__getitem__, expiries):
            strikes = sorted(smile)
            by_expiry.append(np.interp(strike, strikes, [_checked(smile[k]) for k in strikes]))
        return float(np.interp(expiry, expiries, by_expiry))


def _checked(correlation: Parameter) -> float:
    return value_of(correlation, "the spread correlation", -1.0, 1.0)


@dataclass(frozen=True, eq=False)
class CopulaSpreadPricer(CmsPricer):
    """Joins two CMS rates, each with its smile and convexity, by a Gaussian copula.

    The marginals are `cms_pricer`'s at the payment date, so the triangle bounds of Lesniewski
    (2020) hold. `correlation` is a number, a quote or a `SpreadCorrelation`, or a mapping from
    pairs of tenors, such as ("10Y", "2Y"), to those. Plain CMS coupons go to `cms_pricer`.
    """

    cms_pricer: CmsPricer
    correlation: "Parameter | SpreadCorrelation | Mapping[tuple[Tenor, Tenor], Any]"
    kind = Kind.SPREAD

    def __post_init__(self) -> None:
        check_pricer(self.cms_pricer)
        if self.cms_pricer.kind is not Kind.CMS:
            raise CmsError("a spread pricer is built on a pricer of plain CMS coupons")
        pairs = self.correlation if isinstance(self.correlation, Mapping) else ()
        if not all(
            isinstance(pair, tuple) and len(pair) == 2 and as_period(pair[1]) for pair in pairs
        ):
            raise CmsError("key correlations by pairs of tenors; by expiry, use SpreadCorrelation")

    def for_kind(self, kind: Kind) -> CmsPricer | None:
        return self if kind is self.kind else self.cms_pricer.for_kind(kind)

    def clock(self) -> tuple[int, Any]:
        return self.cms_pricer.clock()

    def without_convexity(self) -> CmsPricer:
        return CopulaSpreadPricer(self.cms_pricer.without_convexity(), self.correlation)

    def law(self, fixings: SpreadFixings) -> CopulaLaw:
        def correlation(row: int, strike: float) -> float:
            tenors = fixings.first.tenor, fixings.second.tenor
            return self.correlation_at(*tenors, fixings.first.expiry[row], strike)

        marginals = self.cms_pricer.law(fixings.first), self.cms_pricer.law(fixings.second)
        return CopulaLaw(marginals, fixings.weights, correlation)

    def correlation_at(self, first: float, second: float, expiry: float, strike: float) -> float:
        """For an option on the spread of two tenors. Tenors and expiry are in years."""
        marks: Any = self.correlation
        if isinstance(marks, Mapping):
            by_years = {tuple(map(in_years, pair)): mark for pair, mark in marks.items()}
            if (first, second) in by_years:
                marks = by_years[first, second]
            elif (second, first) in by_years:
                marks, strike = by_years[second, first], -strike
            else:
                raise CmsError(f"no correlation is given for {first:g}Y with {second:g}Y")
        return marks.at(expiry, strike) if isinstance(marks, SpreadCorrelation) else _checked(marks)

    def implied_correlation(self, coupon: Any, rate: float) -> float:
        """The one correlation at which a capped or a floored spread coupon has this rate."""
        read = read_coupons(coupon, [Kind.SPREAD], "implied_correlation")
        if len(read) != 1 or np.isfinite(read[0][1].floor) == np.isfinite(read[0][1].cap):
            raise CmsError("an implied correlation takes one coupon, with a cap or a floor")

        def miss(correlation: float) -> float:
            return float(replace(self, correlation=correlation).rates(coupon)[0]) - rate

        low, high = sorted(miss(end) + value_of(rate, "rate") for end in (-1.0, 1.0))
        if not (low <= rate <= high and low < high):
            raise CmsError(f"no correlation gives {rate:.6%}: they give {low:.6%} to {high:.6%}")
        return brentq(miss, -1.0, 1.0, xtol=1e-12)

    def triangle_bounds(self, leg: Any, strike: float) -> Table:
        """For each coupon yet to fix: a call on its spread, between the tightest bounds that
        options on the two rates set. Lesniewski's (36), with a floorlet in the upper bound."""
        read = read_coupons(leg, [Kind.SPREAD], "triangle_bounds")
        payoffs, valuation = Payoffs([payoff for _, payoff in read]), Valuation()
        rows = []
        for _, batch in batches([self], payoffs, valuation, np.ones(len(payoffs), dtype=bool)):
            fixings, law = batch.fixings, self.law(batch.fixings)
            first, second = zip(law.marginals, fixings.weights, strict=True)
            strikes = np.full(len(batch.rows), value_of(strike, "strike"))
            calls = law.options(batch.rows, strikes, 1.0)
            ranks = first[0].quantiles()[1]
            for row, call in zip(batch.rows, calls, strict=True):
                splits = first[1] * ranks[row]  # of the strike, between the two rates
                rest = strike - splits
                on_first, on_second = (
                    _option(*first, row, splits, 1.0),
                    _option(*second, row, rest, 1.0),
                )
                upper = on_first + on_second
                lower = np.maximum(
                    on_first - _option(*second, row, rest, -1.0),
                    on_second - _option(*first, row, splits, -1.0),
                )
                low, high = max(float(lower.max()), 0.0), float(upper.min())
                holds = bool(low - _BOUND_TOLERANCE <= call <= high + _BOUND_TOLERANCE)
                rows.append((calendar_date(fixings.first.fixing_date[row]), low, call, high, holds))
        names = ("fixing_date", "lower", "call", "upper", "holds")
        return Table.from_rows(names, rows, dict.fromkeys(names[1:4], "bp"), valuation.notes())


def _option(law: Law, weight: float, row: int, strikes: Array, side: float) -> Array:
    """Options on a rate times `weight`."""
    if weight == 0.0:
        return np.maximum(-side * strikes, 0.0)
    rows = np.full(len(strikes), row)
    return abs(weight) * law.options(rows, strikes / weight, side * np.sign(weight))
