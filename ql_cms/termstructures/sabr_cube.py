"""A swaption cube whose smiles are SABR fits to the quotes."""

import math
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import QuantLib as ql

from ql_cms.errors import CmsError
from ql_cms.fixings.valuation import Valuation
from ql_cms.native.live import Live, Snapshot
from ql_cms.parameters import Array, value_of
from ql_cms.table import Table
from ql_cms.termstructures.cube import InterpolatedCube, NodeSmiles
from ql_cms.termstructures.cube_quotes import CubeQuotes, Node, QuotedSmile, Vols
from ql_cms.termstructures.sabr import SabrSmile

_SAMPLED_BP = (25, 50, 75, 100, 150, 200, 250, 300, 400, 500, 600, 800, 1000)
# The fit is followed this many times as far above the forward as the quotes go. That is where
# beta shows in CMS prices. Below the quotes Hagan's formula is too often arbitrageable.
_REACH = 3.0
_POOR_FIT = 0.10  # worst miss, as a share of the quoted vol
_HEADROOM = 0.03  # between the lowest strike and minus the default shift
_LOWEST_STRIKE = 1e-4  # above minus the shift, as in QuantLib's SABR cube


class _Fit(NamedTuple):
    smile: SabrSmile | None
    spreads: Array
    error: float | None
    problem: str


class _Fitter:
    """Fits every node, redoing only those whose inputs have moved."""

    def __init__(self, quotes: CubeQuotes, parameters: dict[str, Any], shift: float | None) -> None:
        self._quotes, self._parameters = quotes, parameters
        self._swaps: dict[Any, Any] = {}
        self._last: dict[Node, tuple[Any, _Fit]] = {}
        quoted = quotes.quoted_offsets
        sampled = np.array([sign * bp / 1e4 for bp in _SAMPLED_BP for sign in (-1, 1)])
        apart = np.abs(sampled[:, None] - quoted).min(axis=1) > 1e-3
        within = (sampled > quoted[0]) & (sampled <= _REACH * quoted[-1] + 1e-9)
        self.offsets = np.union1d(quoted, sampled[apart & within])
        if shift is None and quotes.normal:
            lowest = min(s.forward + s.offsets[0] for s in quotes.quoted_smiles({}).values())
            shift = max(math.ceil(100 * (_HEADROOM - lowest)) / 100, 0.0)
        self.shift = shift

    def __call__(self) -> dict[Node, _Fit]:
        marks = tuple(quote.value() for quote in self._parameters.values())
        value_of(marks[0], "SABR beta", 0.0, 1.0)
        for node, quoted in self._quotes.quoted_smiles(self._swaps).items():
            inputs = (marks, quoted.expiry, quoted.forward, quoted.vols.tobytes())
            if node not in self._last or self._last[node][0] != inputs:
                self._last[node] = inputs, self._fit(quoted, *marks)
        return {node: fit for node, (_, fit) in self._last.items()}

    def _fit(self, quoted: QuotedSmile, beta: float, nu_bump: float, rho_bump: float) -> _Fit:
        kind = ql.Normal if self._quotes.normal else ql.ShiftedLognormal
        shift = quoted.shift if self.shift is None else self.shift
        strikes = quoted.forward + quoted.offsets
        usable = strikes + shift >= _LOWEST_STRIKE
        strikes, vols = strikes[usable], quoted.vols[usable]
        atm = float(np.interp(0.0, quoted.offsets, quoted.vols))
        error = None
        try:
            smile = SabrSmile.fit(strikes, vols, quoted.forward, quoted.expiry, beta, shift, kind)
            misses = np.abs(smile.through(atm).volatilities(strikes) - vols)
            error = float(misses.max())
            if (misses > _POOR_FIT * vols).any():
                raise CmsError(f"SABR misses a quote by {(misses / vols).max():.0%} of its vol")
            rho = float(np.clip(smile.rho + rho_bump, -0.9999, 0.9999))
            smile = replace(smile, nu=max(smile.nu + nu_bump, 0.0), rho=rho).through(atm)
            sampled = smile.volatilities(np.maximum(quoted.forward + self.offsets, strikes[0]))
            if not (sampled > 0.0).all():
                raise CmsError("SABR gives a vol that is not positive")
        except CmsError as problem:
            spreads = np.interp(self.offsets, quoted.offsets, quoted.vols) - atm
            return _Fit(None, spreads, error, f"{problem}; its quotes are interpolated instead")
        left_out = "" if usable.all() else "strikes below minus the shift are left out"
        return _Fit(smile, sampled - atm, error, left_out)


class SabrCube(InterpolatedCube):
    """A cube of SABR smiles, refitted by QuantLib when a quote or a curve moves.

    Takes the arguments of `InterpolatedCube`. Each fit is sampled on a fine row of strikes as a
    spread over ATM, so ATM vols are met exactly, between nodes too. `sabr_shift` is for normal
    vols; by default it leaves 3% of room under the lowest quoted strike. Lognormal vols use
    their own shifts. A node that cannot be fitted keeps its quotes, and `fits` says so.

    `parameters` holds live quotes: "beta", and "nu" and "rho", which are added to every fit.
    """

    def __init__(
        self,
        vols: Vols,
        swap_index: ql.SwapIndex,
        short_swap_index: ql.SwapIndex | None = None,
        *,
        volatility_type: int = ql.Normal,
        shifts: float | Mapping[Node, float] = 0.0,
        beta: float = 0.5,
        sabr_shift: float | None = None,
    ) -> None:
        if not any(offset for _, _, offset in vols):
            raise CmsError("a SABR cube needs vols away from the money, and there are none")
        if sabr_shift is not None and volatility_type != ql.Normal:
            raise CmsError("a SABR shift is for normal vols; lognormal vols bring their own")
        self._sabr_shift = None if sabr_shift is None else value_of(sabr_shift, "SABR shift")
        marks = {"beta": value_of(beta, "SABR beta", 0.0, 1.0), "nu": 0.0, "rho": 0.0}
        self.parameters = {name: ql.SimpleQuote(value) for name, value in marks.items()}
        super().__init__(
            vols, swap_index, short_swap_index, volatility_type=volatility_type, shifts=shifts
        )

    def _smiles(self) -> NodeSmiles:
        quotes = self._quotes
        fitter = self._fits = _Fitter(quotes, self.parameters, self._sabr_shift)
        marks = [*self.parameters.values(), *self.atm_quotes.values(), *self.smile_quotes.values()]
        curves = [index.discountingTermStructure() for index in (quotes.index, quotes.short_index)]
        live = Live(fitter, [quotes.index, quotes.short_index, *curves, *marks])
        handles = {
            node: [live.quote(partial(_spread, node, k)) for k in range(len(fitter.offsets))]
            for node in quotes.smiles()
        }
        # Curves stand still during a valuation, but a risk run moves vols within one.
        state = Snapshot(marks, lambda _: object())

        def read(on: Valuation) -> Array:
            return on.once(state(), lambda: np.array([fit.spreads for fit in fitter().values()]))

        return NodeSmiles(fitter.offsets, read, handles, live.bell)

    def fits(self) -> Table:
        """Each node's parameters, its worst miss in vol, and any problem."""
        names = ("alpha", "beta", "nu", "rho", "shift")
        rows = [
            (*map(str, node), *(getattr(fit.smile, n, None) for n in names), fit.error, fit.problem)
            for node, fit in self._fits().items()
        ]
        notes = [f"SABR at {row[0]} x {row[1]}: {row[-1]}" for row in rows if row[-1]]
        columns = ("expiry", "tenor", *names, "error", "problem")
        return Table.from_rows(columns, rows, {"error": "bp"}, notes)


def _spread(node: Node, column: int, fits: dict[Node, _Fit]) -> float:
    return float(fits[node].spreads[column])
