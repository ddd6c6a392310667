"""The law of a Libor fallback rate, from that of the overnight swap rate."""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from ql_cms.errors import CmsError
from ql_cms.fixings.fallbacks import Fallback
from ql_cms.parameters import Array
from ql_cms.pricers.copula import CopulaLaw
from ql_cms.pricers.laws import Law


def through(law: Law, fallbacks: Sequence[Fallback]) -> Law:
    """With each swap rate in `law` replaced by its fallback."""
    if len(fallbacks) == 1:
        return FallbackLaw(law, fallbacks[0])
    if not isinstance(law, CopulaLaw):
        raise CmsError("a spread of fallback rates needs a CopulaSpreadPricer")
    first, second = map(FallbackLaw, law.marginals, fallbacks)
    return law.joining((first, second))


class FallbackLaw(Law):
    """The formula's tangent is valued as `law` values any straight line, and only its small bend
    is integrated. So a model's own conventions for forwards and options carry over."""

    def __init__(self, law: Law, fallback: Fallback) -> None:
        self.overnight, self._fallback, self.signed = law, fallback, law.signed
        bends = [
            law.expect(row, partial(self._bend, at, 0.0), ()) for row, at in enumerate(law.mean)
        ]
        self.mean = fallback(law.mean) + bends

    def _bend(self, at: Array, side: float, rates: Array) -> Array:
        """The formula less its tangent at a rate; on one side of it, unless `side` is zero."""
        formula = self._fallback
        gap = formula(rates) - formula(at) - formula.slope(at) * (rates - at)
        return side * gap * (side * (rates - at) > 0.0) if side else gap

    def options(self, rows: Array, strikes: Array, side: float) -> Array:
        law, struck = self.overnight, self._fallback.inverse(strikes)
        bends = [
            law.expect(row, partial(self._bend, at, side), (at,))
            for row, at in zip(rows, struck, strict=True)
        ]
        values = self._fallback.slope(struck) * law.options(rows, struck, side) + bends
        return values if self.signed else np.maximum(values, 0.0)  # but for rounding

    def digitals(self, rows: Array, strikes: Array) -> Array:
        return self.overnight.digitals(rows, self._fallback.inverse(strikes))

    def expect(self, row: int, payoff: Callable[[Array], Array], kinks: Sequence[float]) -> float:
        struck = self._fallback.inverse(np.array(kinks, dtype=float))
        return self.overnight.expect(row, lambda rates: payoff(self._fallback(rates)), list(struck))

    def quantiles(self) -> tuple[Array, Array]:
        scores, rates = self.overnight.quantiles()
        return scores, self._fallback(rates)

    def beyond_quotes(self) -> Array | None:
        return self.overnight.beyond_quotes()

    def convexity_beyond_quotes(self, rows: Array, paid: Callable[[Array], Array]) -> Array | None:
        return self.overnight.convexity_beyond_quotes(rows, lambda s: paid(self._fallback(s)))
