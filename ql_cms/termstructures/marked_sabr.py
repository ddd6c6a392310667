"""A swaption cube on a desk's own SABR parameters."""

import weakref
from collections.abc import Mapping, Sequence
from functools import partial
from typing import ClassVar

import numpy as np
import QuantLib as ql

from ql_cms.errors import CmsError, quantlib_errors
from ql_cms.fixings.coverage import last_date
from ql_cms.fixings.swaps import discounting_curve
from ql_cms.native.live import Companion, Live, Snapshot, unobserved
from ql_cms.parameters import Array, Parameter, Tenor, as_period, in_years, value_of
from ql_cms.termstructures.cube_indexes import CubeIndexes
from ql_cms.termstructures.cube_quotes import Axis, Node
from ql_cms.termstructures.grid import grid_weights, weights_on

# QuantLib's bounds, which are open for alpha and rho.
_BOUNDS = {
    "alpha": (1e-12, np.inf),
    "beta": (0.0, 1.0),
    "nu": (0.0, np.inf),
    "rho": (-0.9999, 0.9999),
}
PARAMETERS = tuple(_BOUNDS)
# QuantLib interpolates the forward between a SABR cube's nodes, so it is given these many more.
_EXPIRIES = (
    "1D",
    *(f"{m}M" for m in (1, 3, *range(6, 60, 6))),
    *(f"{y}Y" for y in (*range(5, 31), 40, 50)),
)
_TENORS = tuple(f"{years}Y" for years in (*range(1, 11), 12, 15, 20, 25, 30, 40, 50))
_ROUNDING = 1e-13  # a smaller correction is dropped, lest it take a beta of one over one
_CURVE_MARGIN = 0.1  # years; holidays and the spot lag take a node's swap past its nominal end


class SabrMarks(CubeIndexes):
    """The marks as live quotes, read in arrays. It holds no cube, so a cube may hold it."""

    def __init__(
        self,
        marks: Mapping[Node, Sequence[Parameter]],
        index: ql.SwapIndex,
        short_index: ql.SwapIndex | None,
        shift: float,
        volatility_type: int,
    ) -> None:
        super().__init__(index, short_index)
        if not marks or not all(isinstance(node, tuple) and len(node) == 2 for node in marks):
            raise CmsError("give SABR marks by (expiry, tenor)")
        if len({(in_years(expiry), in_years(tenor)) for expiry, tenor in marks}) < len(marks):
            raise CmsError("two SABR marks name the same expiry and tenor")
        if volatility_type not in (ql.Normal, ql.ShiftedLognormal):
            raise CmsError(f"vols are ql.Normal or ql.ShiftedLognormal, not {volatility_type!r}")
        self.quotes: dict[tuple[Tenor, Tenor, str], ql.Quote] = {}
        for node, mark in marks.items():
            if not isinstance(mark, Sequence | np.ndarray) or len(mark) != len(PARAMETERS):
                raise CmsError(f"the mark at {node[0]} x {node[1]} must be (alpha, beta, nu, rho)")
            for name, given in zip(PARAMETERS, mark, strict=True):
                live = isinstance(given, ql.Quote | ql.QuoteHandle)
                key = (*node, name)
                self.quotes[key] = given if live else ql.SimpleQuote(_checked(key, given))
        self.shift, self.volatility_type = value_of(shift, "SABR shift"), volatility_type
        self.calendar = index.fixingCalendar()
        self.expiries, self.tenors = (Axis([node[axis] for node in marks]) for axis in (0, 1))
        weights = grid_weights(marks, self.expiries.years, self.tenors.years)
        self._grid = Snapshot(self.quotes.values(), partial(_on_grid, weights, list(self.quotes)))

    def option_dates(self, expiries: Sequence[ql.Period]) -> Array:
        today = self.calendar.adjust(ql.Settings.instance().evaluationDate)
        dates = [self.calendar.advance(today, expiry, ql.Following) for expiry in expiries]
        return np.array([date.serialNumber() for date in dates])

    def at(self, dates: Array, tenors: Array) -> Array:
        """The parameters by (date, tenor, parameter): bilinear, and flat outside the marks."""
        by_date = weights_on(self.option_dates(self.expiries.periods), dates)
        by_tenor = weights_on(np.array(self.tenors.years), tenors)
        found = np.einsum("de,ekp->dkp", by_date, np.einsum("etp,kt->ekp", self._grid(), by_tenor))
        return np.clip(found, *np.transpose(list(_BOUNDS.values())))  # against rounding


def _checked(key: tuple[Tenor, Tenor, str], mark: Parameter) -> float:
    return value_of(mark, f"SABR {key[2]} at {key[0]} x {key[1]}", *_BOUNDS[key[2]])


def _on_grid(weights: Array, keys: list[tuple[Tenor, Tenor, str]], values: list[float]) -> Array:
    return weights @ np.reshape(list(map(_checked, keys, values)), (-1, len(PARAMETERS)))


class MarksCompanion(Companion):
    """Finds a cube's `SabrMarks` from any handle to it."""

    _by_address: ClassVar = weakref.WeakValueDictionary()


class MarkedSabrCube(ql.SabrSwaptionVolatilityCube):
    """A native cube of Hagan, Kumar, Lesniewski and Woodward's (2002) vols from marked parameters.

    Nothing is fitted. The parameters are bilinear in expiry and tenor, and flat outside. Our
    pricers use each fixing's own forward. QuantLib's engines interpolate it between nodes at most a
    year apart, out to 30 years.

    Args:
        marks: (alpha, beta, nu, rho) by (expiry, tenor), each a number or a quote. The grid may
            have holes. Alpha is positive, beta from 0 to 1, nu zero or more, and rho inside -1 and
            1.
        index: Gives the forwards, at each tenor on its conventions and curves.
        shift: Added to forwards and strikes, as a decimal.
        short_swap_index: Gives the forwards of tenors up to its own instead, if not None.
        volatility_type: `ql.ShiftedLognormal`, or `ql.Normal` for the normal expansion.

    Attributes:
        marks: The live quotes, by (expiry, tenor, "alpha") and so on.

    Raises:
        CmsError: If a mark is not four parameters in range, or two name the same node.

    Examples:
        With a beta of one and no vol of vol, alpha is the lognormal vol.

        >>> cube = ql_cms.MarkedSabrCube({("5Y", "10Y"): (0.2, 1.0, 0.0, 0.0)}, index, shift=0.02)
        >>> round(cube.volatility(ql.Date(15, 1, 2030), ql.Period("10Y"), 0.04), 6)
        0.2
    """

    smileSection = ql.SwaptionVolatilityStructure.smileSection  # the SABR cube's takes no date

    def __init__(
        self,
        marks: Mapping[Node, Sequence[Parameter]],
        index: ql.SwapIndex,
        shift: float = 0.0,
        *,
        short_swap_index: ql.SwapIndex | None = None,
        volatility_type: int = ql.ShiftedLognormal,
    ) -> None:
        held = SabrMarks(marks, index, short_swap_index, shift, volatility_type)
        self.marks = held.quotes
        expiries, tenors = _native_axes(held)
        source = _Guesses(held, expiries, tenors)
        clock = ql.FlatForward(0, ql.NullCalendar(), 0.0, ql.Actual365Fixed())  # tells of a roll
        live = Live(source, [clock, *held.quotes.values()])
        guesses = [
            [live.quote(partial(_element, (row, column, k))) for k in range(len(PARAMETERS))]
            for row in range(len(expiries))
            for column in range(len(tenors))
        ]
        # QuantLib reads every guess again when any notifies, so only one does.
        first = ql.CompositeQuote(unobserved(guesses[0][0]), live.bell, lambda value, _: value)
        guesses = [list(map(unobserved, row)) for row in guesses]
        guesses[0][0] = ql.QuoteHandle(first)
        # With every parameter fixed the quoted vols play no part, and any miss is accepted.
        zero, companion = ql.QuoteHandle(ql.SimpleQuote(0.0)), MarksCompanion(held)
        offsets = [0.0, 0.001, 0.002, 0.003]
        spreads = [[zero] * len(offsets) for _ in guesses]
        spreads[0][0] = companion.anchor()
        corners, vol = [as_period("1Y"), as_period("100Y")], live.quote(source.calculating)
        with quantlib_errors("the SABR cube"):
            atm = ql.SwaptionVolatilityMatrix(
                *(held.calendar, ql.Following, corners, corners, [[vol] * 2] * 2),
                *(ql.Actual365Fixed(), True, volatility_type, [[held.shift] * 2] * 2),
            )
            super().__init__(
                *(ql.SwaptionVolatilityStructureHandle(atm), expiries, tenors, offsets, spreads),
                *(held.index, held.short_index, False, guesses, [True] * len(PARAMETERS), False),
                *(ql.EndCriteria(10, 2, 1e-8, 1e-8, 1e-8), 1e100),
            )
        self.enableExtrapolation()
        companion.attach(self)


class _Guesses:
    """The parameters to give the native cube, at its nodes.

    It files them under its nodes' times as of its last calculation, and looks them up by today's.
    So after a roll of the date they are moved, by as much as that lookup will move them back.
    """

    def __init__(
        self, marks: SabrMarks, expiries: list[ql.Period], tenors: list[ql.Period]
    ) -> None:
        self._marks, self._expiries = marks, expiries
        self._tenors = np.array([in_years(tenor) for tenor in tenors])
        self._filed = self._days()

    def _days(self) -> Array:
        return self._marks.option_dates(self._expiries) - self._marks.option_dates(
            [ql.Period(0, ql.Days)]
        )

    def calculating(self, _guesses: Array) -> float:
        """A vol that the cube reads when it calculates, and has no use for."""
        self._filed = self._days()
        return 0.01

    def __call__(self) -> Array:
        try:
            wanted = self._marks.at(self._marks.option_dates(self._expiries), self._tenors)
        except CmsError:  # QuantLib reads these as it is notified, and refuses them when it prices
            return np.full((len(self._expiries), len(self._tenors), len(PARAMETERS)), np.nan)
        lookup = weights_on(self._filed, self._days())
        moves = np.tensordot(np.linalg.pinv(lookup), wanted - np.tensordot(lookup, wanted, 1), 1)
        return wanted + np.where(np.abs(moves) > _ROUNDING, moves, 0.0)


def _element(place: tuple[int, ...], values: Array) -> float:
    return float(values[place])


def _native_axes(marks: SabrMarks) -> tuple[list[ql.Period], list[ql.Period]]:
    """The marked expiries and tenors, and the added ones that the curves cover."""
    curves = marks.index.forwardingTermStructure(), discounting_curve(marks.index)
    today = ql.Settings.instance().evaluationDate.serialNumber()
    room = min((last_date(c) for c in curves if c), default=np.inf) - today
    room = room / 365.25 - _CURVE_MARGIN
    longest = max(room - marks.expiries.years[-1], marks.tenors.years[-1])
    tenors = Axis([*(t for t in _TENORS if in_years(t) <= longest), *marks.tenors.periods])
    latest = max(room - tenors.years[-1], marks.expiries.years[-1])
    # A node within a week of a mark could come to fall on the same day.
    added = [e for e in _EXPIRIES if in_years(e) <= latest]
    apart = [e for e in added if min(abs(in_years(e) - y) for y in marks.expiries.years) > 0.015]
    return Axis([*apart, *marks.expiries.periods]).periods, tenors.padded(["6M"]).periods
