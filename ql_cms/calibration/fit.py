"""Least squares of model parameters on CMS swap spreads."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import QuantLib as ql
from scipy.optimize import least_squares

from ql_cms.calibration.quotes import CmsSpreadQuotes
from ql_cms.errors import CmsError
from ql_cms.fixings.valuation import Valuation
from ql_cms.parameters import Array, value_of
from ql_cms.pricers.base import CmsPricer
from ql_cms.table import Table

_LEAST_HALF_SPREAD = 1e-5  # a quote is not weighted as if known better than this
_DIFFERENCE = 1e-5  # of a parameter's range; well above the noise of a SABR fit
_EDGE = 1e-4  # of the range: this near a bound is on it


@dataclass(frozen=True, repr=False)
class Calibration:
    """`parameters` says which are on a bound or not identified; `quotes` gives each one's error."""

    values: dict[str, float]
    converged: bool
    parameters: Table
    quotes: Table

    def to_frame(self) -> Any:
        """The quotes' table as a pandas DataFrame."""
        return self.quotes.to_frame()

    def __repr__(self) -> str:
        return f"{self.parameters}\n\n{self.quotes}"

    def _repr_html_(self) -> str:
        return self.parameters._repr_html_() + self.quotes._repr_html_()


def calibrate(
    pricer: CmsPricer,
    quotes: CmsSpreadQuotes,
    parameters: Mapping[str, tuple[Any, float, float]],
    max_evaluations: int = 200,
) -> Calibration:
    """Fit `parameters`, each a (`ql.SimpleQuote`, lower bound, upper bound), to mid spreads.

    Each error is weighted by its bid-ask width. The quotes may drive anything that the pricer
    reads: a `SabrCube`'s beta refits the smiles at every step. They keep their fitted values if
    the fit converges; otherwise, or on any error, they are put back.

    A parameter is not identified if, the others adjusting, it can cross half its range while
    the spreads move by no more than half a bid-ask width.
    """
    if not parameters:
        raise CmsError("there is no parameter to calibrate")
    for name, (quote, lower, upper) in parameters.items():
        if not (isinstance(quote, ql.SimpleQuote) and -np.inf < lower < upper < np.inf):
            raise CmsError(f"{name} needs a ql.SimpleQuote and finite bounds, lower first")
    dials, lowers, uppers = zip(*parameters.values(), strict=True)
    before = np.array([value_of(dial, name) for name, dial in zip(parameters, dials, strict=True)])
    low, span = np.array(lowers), np.subtract(uppers, lowers)
    mids = 0.5 * (quotes.bids + quotes.asks)
    widths = np.maximum(0.5 * (quotes.asks - quotes.bids), _LEAST_HALF_SPREAD)
    fair_spreads = quotes.repricer(pricer)

    def set_to(values: Array) -> None:
        for dial, value in zip(dials, values.tolist(), strict=True):
            dial.setValue(value)

    # Parameters run from 1 to 2 over their range, which makes scipy's relative steps even.
    def misses(scaled: Array) -> Array:
        set_to(np.clip(low + span * (scaled - 1.0), lowers, uppers))
        return (fair_spreads(Valuation()) - mids) / widths

    kept = before
    try:
        start = 1.0 + np.clip((before - low) / span, 0.01, 0.99)
        fit = least_squares(
            misses, start, bounds=(1.0, 2.0), diff_step=_DIFFERENCE, max_nfev=max_evaluations
        )
        found, valuation = np.clip(low + span * (fit.x - 1.0), lowers, uppers), Valuation()
        set_to(found)
        spreads = fair_spreads(valuation)
        kept = found if fit.success else before
    finally:
        set_to(kept)

    covariance = np.linalg.inv(fit.jac.T @ fit.jac + 1e-4 * np.eye(len(dials)))
    identified = np.sqrt(np.abs(covariance.diagonal())) < 0.5
    on_bound = np.abs(fit.x - 1.5) > 0.5 - _EDGE
    inside = np.abs(spreads - mids) <= np.maximum(widths, 1e-6)
    names = np.array(list(parameters))
    notes = [] if fit.success else ["the fit did not converge, so nothing was changed"]
    notes += [f"{name} is not identified by these quotes" for name in names[~identified]]
    notes += [f"{name} ended on a bound" for name in names[on_bound]]
    outside = [f"{(~inside).sum()} of {len(inside)} spreads lie outside bid and ask"]
    by_parameter = {"name": list(parameters), "value": found, "identified": identified}
    by_quote = {"maturity": quotes.maturities, "tenor": quotes.tenors, "bid": quotes.bids}
    by_quote |= {"ask": quotes.asks, "model": spreads, "error": spreads - mids, "inside": inside}
    return Calibration(
        dict(zip(parameters, found.tolist(), strict=True)),
        bool(fit.success),
        Table(by_parameter | {"on_bound": on_bound}, notes=notes),
        Table(
            by_quote,
            dict.fromkeys(("bid", "ask", "model", "error"), "bp"),
            valuation.notes() + outside * (not inside.all()),
        ),
    )
