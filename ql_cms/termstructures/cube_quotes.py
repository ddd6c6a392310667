"""A cube's quotes, the native ATM matrix on them, and both read in arrays."""

from collections.abc import Hashable, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import QuantLib as ql

from ql_cms.errors import CmsError, quantlib_errors
from ql_cms.fixings.coverage import Extrapolating
from ql_cms.fixings.swaps import Swaps
from ql_cms.fixings.valuation import Valuation
from ql_cms.native.gates import Gate, GatedQuote
from ql_cms.native.live import Snapshot
from ql_cms.parameters import Array, Tenor, as_period, in_years, value_of
from ql_cms.termstructures.cube_indexes import CubeIndexes
from ql_cms.termstructures.grid import fill_grid, grid_weights, weights_on

Node = tuple[Tenor, Tenor]
Vols = Mapping[tuple[Tenor, Tenor, float], float]

# QuantLib extrapolates a cube's spreads linearly, without limit. Repeating the outermost nodes
# this far out holds them flat instead.
_EXPIRY_PADDING, _TENOR_PADDING = ("1D", "100Y"), ("1M", "100Y")


class Axis:
    """Distinct expiries or tenors, in order."""

    def __init__(self, labels: Sequence[Tenor]) -> None:
        by_years = {in_years(label): label for label in labels}
        self.years = sorted(by_years)
        self.periods = [as_period(by_years[years]) for years in self.years]

    def padded(self, padding: Sequence[str]) -> "Axis":
        outside = [p for p in padding if not self.years[0] <= in_years(p) <= self.years[-1]]
        return Axis([*self.periods, *outside])


class CubeQuotes(CubeIndexes):
    """ATM vols and smile spreads as live quotes. It holds no cube, so a cube may hold it."""

    def __init__(
        self,
        vols: Vols,
        swap_index: ql.SwapIndex,
        short_swap_index: ql.SwapIndex | None,
        volatility_type: int,
        shifts: float | Mapping[Node, float],
    ) -> None:
        super().__init__(swap_index, short_swap_index)
        if volatility_type not in (ql.Normal, ql.ShiftedLognormal):
            raise CmsError(f"vols are ql.Normal or ql.ShiftedLognormal, not {volatility_type!r}")
        self.normal = volatility_type == ql.Normal
        self.atm_quotes, self.smile_quotes = _as_quotes(vols)

        self.expiries = Axis([expiry for expiry, _ in self.atm_quotes])
        self.tenors = Axis([tenor for _, tenor in self.atm_quotes])
        self._atm_axes = (
            self.expiries.padded(_EXPIRY_PADDING),
            self.tenors.padded(_TENOR_PADDING),
        )
        handles = self.on_grid(self.atm_quotes, *self._atm_axes)
        by_node = shifts if isinstance(shifts, Mapping) else dict.fromkeys(self.atm_quotes, shifts)
        shift_quotes = {n: ql.SimpleQuote(value_of(s, "shift")) for n, s in by_node.items()}
        self._shifts = _values(self.on_grid(shift_quotes, *self._atm_axes))
        with quantlib_errors("the ATM vols"):
            self.matrix = ql.SwaptionVolatilityMatrix(
                self.index.fixingCalendar(),
                ql.Following,
                *(axis.periods for axis in self._atm_axes),
                handles,
                ql.Actual365Fixed(),
                True,
                volatility_type,
                self._shifts.tolist(),
            )
        self.gate = Gate(self.matrix)
        for quote in self.atm_quotes.values():
            quote.gate = self.gate
        weights = grid_weights(self.atm_quotes, *(axis.years for axis in self._atm_axes))
        self._atm = Snapshot(self.atm_quotes.values(), weights.dot)

        smile_nodes = list(self.smile_quotes) or [(*node, 0.0) for node in self.atm_quotes]
        self.smile_axes = (
            Axis([node[0] for node in smile_nodes]).padded(_EXPIRY_PADDING),
            Axis([node[1] for node in smile_nodes]).padded(_TENOR_PADDING),
        )
        self.quoted_offsets = np.unique([0.0, *(node[2] for node in smile_nodes)])
        self.last_smile_expiry = as_period(max((node[0] for node in smile_nodes), key=in_years))

        smiles = self.smiles()
        self._nodes, expiries = list(smiles), Axis([expiry for expiry, _ in smiles])
        places = np.array([expiries.years.index(in_years(expiry)) for expiry, _ in smiles], int)
        self._node_expiries, self._node_tenors = (expiries, places), dict[float, list[int]]()
        for at in np.argsort(places).tolist():
            self._node_tenors.setdefault(in_years(self._nodes[at][1]), []).append(at)
        quotes = [quote for smile in smiles.values() for quote in smile.values()]
        self._spreads = Snapshot(quotes, partial(_by_node, [list(s) for s in smiles.values()]))

    @staticmethod
    def on_grid(quotes: Mapping[Node, Any], expiries: Axis, tenors: Axis) -> list[list[Any]]:
        known = {
            (in_years(expiry), in_years(tenor)): (
                quote if isinstance(quote, ql.QuoteHandle) else ql.QuoteHandle(quote)
            )
            for (expiry, tenor), quote in quotes.items()
        }
        return fill_grid(known, expiries.years, tenors.years)

    def smiles(self) -> dict[Node, dict[float, Any]]:
        """The spread quotes of each node that has a smile, by offset."""
        by_node: dict[Node, dict[float, Any]] = {}
        for (expiry, tenor, offset), quote in self.smile_quotes.items():
            by_node.setdefault((expiry, tenor), {})[offset] = quote
        return by_node

    def option_dates(self, expiries: Sequence[Tenor]) -> Array:
        dates = [self.matrix.optionDateFromTenor(as_period(expiry)) for expiry in expiries]
        return np.array([date.serialNumber() for date in dates])

    def interpolate(
        self, grid: Array, axes: tuple[Axis, Axis], dates: Array, tenors: Array, on: Valuation
    ) -> Array:
        """From (expiry, tenor, ...) on the grid to (date, tenor, ...), as QuantLib does."""
        node_dates = on.once(axes[0], lambda: self.option_dates(axes[0].periods))
        columns = weights_on(np.array(axes[1].years), tenors) @ grid
        right = np.clip(np.searchsorted(node_dates, dates), 1, len(node_dates) - 1)
        weight = (dates - node_dates[right - 1]) / (node_dates[right] - node_dates[right - 1])
        weight = np.clip(weight, 0.0, 1.0).reshape(-1, *[1] * (columns.ndim - 1))
        return (1.0 - weight) * columns[right - 1] + weight * columns[right]

    def atm_grid(self) -> Array:
        """By (expiry, tenor): the vol and the shift. It reads every ATM quote."""
        return np.stack([self._atm(), self._shifts], axis=-1)

    def atm(
        self, dates: Array, tenors: Array, on: Valuation, grid: Array | None = None
    ) -> tuple[Array, Array]:
        """ATM vols and shifts, by date and tenor."""
        both = self.atm_grid() if grid is None else grid
        values = self.interpolate(both, self._atm_axes, dates, tenors, on)
        return values[..., 0], values[..., 1]

    def node_forwards(self, swaps: dict[Hashable, Swaps]) -> Array:
        """In the order of `smiles`. `swaps` keeps the schedules between calls."""
        return self._at_nodes(swaps)[1]

    def _at_nodes(self, swaps: dict[Hashable, Swaps]) -> tuple[Array, Array]:
        """Each smile's expiry date and forward."""
        valuation, (expiries, places) = Extrapolating(), self._node_expiries
        dates, forwards = self.option_dates(expiries.periods)[places], np.empty(len(places))
        for years, rows in self._node_tenors.items():
            key = (years, dates[rows].tobytes(), ql.IborCoupon.usingAtParCoupons())
            if key not in swaps:
                swaps[key] = Swaps(self.index_for(years), dates[rows])
            with quantlib_errors(f"the {self._nodes[rows[0]][1]} forward swap rates"):
                forwards[rows] = swaps[key].forwards(valuation, 0)
        return dates, forwards

    def quoted_smiles(self, swaps: dict[Hashable, Swaps]) -> dict[Node, "QuotedSmile"]:
        """Each smile as it stands now. `swaps` is as for `node_forwards`."""
        (dates, forwards), valuation, grid = self._at_nodes(swaps), Valuation(), self.atm_grid()
        atm, shifts = np.empty((2, len(dates), 1))
        for years, rows in self._node_tenors.items():
            atm[rows], shifts[rows] = self.atm(dates[rows], np.array([years]), valuation, grid)
        expiries = (dates - self.matrix.referenceDate().serialNumber()) / 365.0
        return {
            node: QuotedSmile(expiries[at], forwards[at], shifts[at, 0], offsets, atm[at] + spreads)
            for at, (node, (offsets, spreads)) in enumerate(
                zip(self._nodes, self._spreads(), strict=True)
            )
        }


class QuotedSmile(NamedTuple):
    expiry: float
    forward: float
    shift: float
    offsets: Array
    vols: Array


def _as_quotes(vols: Vols) -> tuple[dict[Any, Any], dict[Any, Any]]:
    nodes = [node for node, _ in vols.items()] if hasattr(vols, "items") else [()]
    if not all(isinstance(node, tuple) and len(node) == 3 for node in nodes):
        raise CmsError("a cube's vols are keyed by (expiry, tenor, strike less forward)")
    levels = {
        node: value_of(vol, f"the vol at {node[0]} x {node[1]}, {node[2] * 1e4:+g} bp", 0.0)
        for node, vol in vols.items()
    }
    atm = {(expiry, tenor): vol for (expiry, tenor, offset), vol in levels.items() if not offset}
    if not atm:
        raise CmsError("a cube needs at-the-money vols, at an offset of zero")
    if len({(in_years(expiry), in_years(tenor)) for expiry, tenor in atm}) < len(atm):
        raise CmsError("two ATM vols name the same expiry and tenor")
    spreads = {}
    for (expiry, tenor, offset), vol in levels.items():
        if (expiry, tenor) not in atm:
            raise CmsError(f"the {expiry} x {tenor} smile has no at-the-money vol")
        if offset:
            spreads[expiry, tenor, offset] = ql.SimpleQuote(vol - atm[expiry, tenor])
    return {node: GatedQuote(vol) for node, vol in atm.items()}, spreads


def _by_node(offsets: list[list[float]], values: list[float]) -> list[tuple[Array, ...]]:
    """Each smile's offsets in order, the money among them, and its spreads there."""
    found = iter(values)
    pairs = ([(0.0, 0.0), *zip(row, found, strict=False)] for row in offsets)
    return [tuple(np.array(sorted(row)).T) for row in pairs]


def _values(handles: list[list[Any]]) -> Array:
    return np.array([[handle.value() for handle in row] for row in handles])
