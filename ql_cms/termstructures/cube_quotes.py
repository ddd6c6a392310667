"""A cube's quotes, the native ATM matrix on them, and both read in arrays."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import QuantLib as ql

from ql_cms.errors import CmsError, quantlib_errors
from ql_cms.fixings.coverage import Extrapolating
from ql_cms.fixings.swaps import Swaps
from ql_cms.fixings.valuation import Valuation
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
        by_years = {in_years(label): as_period(label) for label in labels}
        self.years = sorted(by_years)
        self.periods = [by_years[years] for years in self.years]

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
        weights = grid_weights(self.atm_quotes, *(axis.years for axis in self._atm_axes))
        self._atm = Snapshot(self.atm_quotes.values(), weights.dot)

        smile_nodes = list(self.smile_quotes) or [(*node, 0.0) for node in self.atm_quotes]
        self.smile_axes = (
            Axis([node[0] for node in smile_nodes]).padded(_EXPIRY_PADDING),
            Axis([node[1] for node in smile_nodes]).padded(_TENOR_PADDING),
        )
        self.quoted_offsets = np.unique([0.0, *(node[2] for node in smile_nodes)])
        self.last_smile_expiry = max((as_period(node[0]) for node in smile_nodes), key=in_years)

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

    def quoted_smiles(self, swaps: dict[Any, Swaps]) -> dict[Node, "QuotedSmile"]:
        """Each smile as it stands now. `swaps` keeps the schedules between calls."""
        valuation, smiles = Extrapolating(), self.smiles()
        found = {}
        for tenor in {tenor for _, tenor in smiles}:
            expiries = sorted((e for e, t in smiles if t == tenor), key=in_years)
            dates, years = self.option_dates(expiries), in_years(tenor)
            key = (years, dates.tobytes(), ql.IborCoupon.usingAtParCoupons())
            if key not in swaps:
                swaps[key] = Swaps(self.index_for(years), dates)
            with quantlib_errors(f"the {tenor} forward swap rates"):
                forwards = swaps[key].forwards(valuation, 0)
            atm, shifts = self.atm(dates, np.array([years]), valuation)
            for row, expiry in enumerate(expiries):
                spreads = {0.0: 0.0} | {o: q.value() for o, q in smiles[expiry, tenor].items()}
                offsets = np.array(sorted(spreads))
                found[expiry, tenor] = QuotedSmile(
                    (dates[row] - self.matrix.referenceDate().serialNumber()) / 365.0,
                    forwards[row],
                    shifts[row, 0],
                    offsets,
                    atm[row, 0] + np.array([spreads[offset] for offset in offsets]),
                )
        return {node: found[node] for node in smiles}


class QuotedSmile(NamedTuple):
    expiry: float
    forward: float
    shift: float
    offsets: Array
    vols: Array


def _as_quotes(vols: Vols) -> tuple[dict[Any, Any], dict[Any, Any]]:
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
    return {node: ql.SimpleQuote(vol) for node, vol in atm.items()}, spreads


def _values(handles: list[list[Any]]) -> Array:
    return np.array([[handle.value() for handle in row] for row in handles])
