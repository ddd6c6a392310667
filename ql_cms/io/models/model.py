"""A model as plain data, and brought to life on a market."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field
from typing import Any

import QuantLib as ql

from ql_cms.errors import CmsError
from ql_cms.io.market.live import SMILES, Market
from ql_cms.io.models.catalogue import COMMON, MODELS, PARAMETERS, WINGS, Choice
from ql_cms.io.sheets.cells import suggestion
from ql_cms.parameters import value_of
from ql_cms.pricers.base import CmsPricer
from ql_cms.pricers.in_arrears import InArrearsPricer
from ql_cms.pricers.spread import CopulaSpreadPricer, SpreadCorrelation
from ql_cms.termstructures.sabr_cube import SabrCube
from ql_cms.termstructures.tilt import fit_tilt

Pair = tuple[str, str]


@dataclass(frozen=True)
class Model:
    """A model's name, smile, wings and parameters, as the command and model files give them."""

    name: str = "linear-tsr"
    parameters: Mapping[str, float | bool | str] = field(default_factory=dict)
    smile: str = "interpolated"
    wings: str = "matched"

    def __post_init__(self) -> None:
        for what, known in (("name", MODELS), ("smile", SMILES), ("wings", WINGS)):
            if not isinstance(given := getattr(self, what), str) or given not in known:
                raise CmsError(
                    f"the model's {what} {given!r} is unknown; {suggestion(str(given), known)}"
                )
        if self.wings != "matched" and not MODELS[self.name].has_wings:
            raise CmsError(f"{self.name} does not replicate, so it has no use for wings")
        if self.name == "monte-carlo" and self.smile != "interpolated":
            raise CmsError("monte-carlo reads no swaption vols, so it has no use for a smile")
        for name, value in self.parameters.items():
            self.check_takes(name)
            kind = PARAMETERS[name]
            if not isinstance(kind, Choice):
                if isinstance(value, bool | str):
                    raise CmsError(f"{name} must be a number, not {value!r}")
                value_of(value, name, kind.lowest, kind.highest)
            elif type(value) is not type(kind.default) or value not in kind.options:
                options = ", ".join(str(option).lower() for option in kind.options)
                raise CmsError(f"{name} must be one of {options}, not {value!r}")

    def takes(self) -> list[str]:
        """The parameters that have an effect on this model, smile and wings."""
        entry = MODELS[self.name]
        wings = WINGS[self.wings][0] if entry.has_wings else ()
        return [*entry.parameters, *wings, *["sabr_beta"] * (self.smile == "sabr"), *COMMON]

    def check_takes(self, name: str) -> None:
        if name not in self.takes():
            raise CmsError(
                f"{self.name}, with the {self.smile} smile and {self.wings} wings, "
                f"has no parameter {name!r}; it has {', '.join(self.takes())}"
            )

    def on(self, market: Market) -> "LiveModel":
        """Its pricers on a market, which must have its smile. A `sabr_beta` is set on that cube."""
        if market.smile != self.smile:
            raise CmsError(f"the model is for the {self.smile} smile, but the market is not")
        return LiveModel(self, market)


class LiveModel:
    """`pricers` is for a `Book`. `quotes` holds each numerical parameter in use, by name."""

    def __init__(self, model: Model, market: Market) -> None:
        self.model = model
        marks: dict[str, Any] = {name: PARAMETERS[name].default for name in model.takes()}
        given = {name for name in "abk" if name in model.parameters}
        if "k" in marks and not given:
            fitted = fit_tilt(market.discount_curve).tilt
            marks |= {name: getattr(fitted, name) for name in "abk"}
        elif 0 < len(given) < 3:
            raise CmsError("give all of the tilt's a, b and k, or none to fit them to the curve")
        marks |= model.parameters
        self.quotes = {
            name: ql.SimpleQuote(float(mark))
            for name, mark in marks.items()
            if mark is not None and not isinstance(PARAMETERS[name], Choice)
        }
        live = marks | {name: ql.QuoteHandle(quote) for name, quote in self.quotes.items()}

        entry, (wing_names, wings) = MODELS[model.name], WINGS[model.wings]
        self.cms_pricer = entry.build(market.volatility, live, wings(*map(live.get, wing_names)))
        self.correlation_quotes: list[ql.SimpleQuote] = []
        self.correlation = live["spread_correlation"] or self._marked_correlations(market)
        self.pricers: list[CmsPricer] = [CopulaSpreadPricer(self.cms_pricer, self.correlation)]
        if market.caplet_volatility is not None:
            method, curve = live["in_arrears_method"], market.discount_curve
            self.pricers.append(InArrearsPricer(market.caplet_volatility, method, curve))
        if isinstance(market.cube, SabrCube):
            beta = market.cube.parameters["beta"]
            beta.setValue(model.parameters.get("sabr_beta", beta.value()))
            self.quotes["sabr_beta"] = beta

    def marks(self) -> dict[str, float | bool | str]:
        """The parameters as they now stand, with the defaults and fitted values in use."""
        return {**self.model.parameters, **{name: q.value() for name, q in self.quotes.items()}}

    def _marked_correlations(self, market: Market) -> dict[Pair, SpreadCorrelation]:
        by_pair: dict[Pair, dict[tuple[str | float, float], ql.QuoteHandle]] = {}
        shapes: dict[Pair, dict[Hashable, bool]] = {}
        for row in market.data.correlations:
            pair, strike = (row.tenor, row.tenor2), row.strike or 0.0
            if pair[::-1] in by_pair:
                pair, strike = pair[::-1], -strike
            # A mark for every expiry, or every strike, cannot stand beside one for some.
            shape = shapes.setdefault(pair, {})
            for scope, given in ((None, row.expiry), (("at", row.expiry), row.strike)):
                if shape.setdefault(scope, given is None) != (given is None):
                    raise CmsError(
                        f"{row.origin}: give this pair's expiries and strikes in all rows or none"
                    )
            self.correlation_quotes.append(quote := ql.SimpleQuote(row.correlation))
            by_pair.setdefault(pair, {})[row.expiry or 0.0, strike] = ql.QuoteHandle(quote)
        return {pair: SpreadCorrelation(marks) for pair, marks in by_pair.items()}
