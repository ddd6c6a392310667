"""A swaption cube that QuantLib's engines read natively and our pricers read in arrays."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import QuantLib as ql

from ql_cms import black
from ql_cms.errors import quantlib_errors
from ql_cms.fixings.valuation import Valuation
from ql_cms.native.live import Companion, Live
from ql_cms.parameters import Array
from ql_cms.table import Table
from ql_cms.termstructures.cube_quotes import CubeQuotes, Node, Vols
from ql_cms.termstructures.grid import fill_holes

_ATM_ONLY_OFFSETS = (-0.02, 0.0, 0.02)  # QuantLib wants at least two strikes
_PRICE_NOISE = 1e-8  # of a forward premium: what rounding vols to seven decimals can cause


class CubeArrays:
    """The numbers that the native cube interpolates."""

    def __init__(
        self, quotes: CubeQuotes, offsets: Array, spreads: list[list[Any]], inputs: Iterable[Any]
    ) -> None:
        self.quotes = quotes
        self.offsets = offsets
        shape = (*(len(axis.years) for axis in quotes.smile_axes), len(offsets))
        self._spreads = Live(
            lambda: np.reshape([[handle.value() for handle in row] for row in spreads], shape),
            inputs,
        )

    def spreads(self, dates: Array, tenor: float, on: Valuation) -> Array:
        axes = self.quotes.smile_axes
        return self.quotes.interpolate(self._spreads(), axes, dates, np.array([tenor]), on)[:, 0]


class InterpolatedCube(ql.InterpolatedSwaptionVolatilityCube):
    """Swaption vols, linear in strike and bilinear in expiry and tenor; flat outside the grid.

    `vols` maps (expiry, tenor, strike less forward) to the vol there, all in decimals, and may
    have holes. `short_swap_index`, if given, sets the forwards of tenors up to its own.
    `shifts`, for lognormal vols, is one number or a mapping from (expiry, tenor).

    The cube follows `atm_quotes`, `smile_quotes` (spreads over ATM) and the indexes' curves.
    """

    def __init__(
        self,
        vols: Vols,
        swap_index: Any,
        short_swap_index: Any = None,
        *,
        volatility_type: int = ql.Normal,
        shifts: float | Mapping[Node, float] = 0.0,
    ) -> None:
        quotes = CubeQuotes(vols, swap_index, short_swap_index, volatility_type, shifts)
        self._quotes = quotes
        self.atm_quotes, self.smile_quotes = quotes.atm_quotes, quotes.smile_quotes
        zero = ql.QuoteHandle(ql.SimpleQuote(0.0))
        if quotes.smile_quotes:
            offsets, by_node, inputs = self._smiles()
        else:
            offsets, inputs = np.array(_ATM_ONLY_OFFSETS), []
            by_node = {node: [zero] * len(offsets) for node in quotes.atm_quotes}
        grids = [
            quotes.on_grid({node: row[k] for node, row in by_node.items()}, *quotes.smile_axes)
            for k in range(len(offsets))
        ]
        spreads = [
            list(cell) for rows in zip(*grids, strict=True) for cell in zip(*rows, strict=True)
        ]
        companion = Companion(CubeArrays(quotes, offsets, spreads, inputs))
        anchored = [list(row) for row in spreads]
        anchored[0][offsets.tolist().index(0.0)] = companion.anchor()
        with quantlib_errors("the swaption cube"):
            super().__init__(
                ql.SwaptionVolatilityStructureHandle(quotes.matrix),
                *(axis.periods for axis in quotes.smile_axes),
                offsets.tolist(),
                anchored,
                quotes.index,
                quotes.short_index,
                False,
            )
        self.enableExtrapolation()
        companion.attach(self)

    def _smiles(self) -> tuple[Array, dict[Node, list[Any]], list[Any]]:
        """The offsets, each node's spread handles on them, and what those depend on."""
        offsets = self._quotes.quoted_offsets
        at_the_money = {0.0: ql.QuoteHandle(ql.SimpleQuote(0.0))}
        by_node = {
            node: fill_holes(
                at_the_money | {offset: ql.QuoteHandle(quote) for offset, quote in smile.items()},
                offsets.tolist(),
            )
            for node, smile in self._quotes.smiles().items()
        }
        return offsets, by_node, list(self.smile_quotes.values())

    def butterflies(self) -> Table:
        """The quoted strikes at which a butterfly of swaptions has a negative premium.

        `premium` is the forward price of the two neighbours, weighted, less the strike's own.
        """
        rows = []
        for (expiry, tenor), smile in self._quotes.quoted_smiles({}).items():
            shift = None if self._quotes.normal else np.array(smile.shift)
            forward, offsets = np.array(smile.forward), smile.offsets
            stdevs = np.maximum(smile.vols * np.sqrt(smile.expiry), 1e-12)
            prices, _ = black.option(1.0, forward, forward + offsets, stdevs, shift)
            weight = (offsets[1:-1] - offsets[:-2]) / (offsets[2:] - offsets[:-2])
            premiums = (1 - weight) * prices[:-2] + weight * prices[2:] - prices[1:-1]
            rows += [
                (str(expiry), str(tenor), offset, premium)
                for offset, premium in zip(offsets[1:-1], premiums, strict=True)
                if premium < -_PRICE_NOISE
            ]
        names = ("expiry", "tenor", "offset", "premium")
        return Table.from_rows(names, rows, {"offset": "bp", "premium": "bp"})
