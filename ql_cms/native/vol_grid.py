"""The shortest tenor of a stock swaption matrix or cube, which its handle does not show."""

import ctypes
import functools

import QuantLib as ql

from ql_cms.native.memory import WORD, Field, address, class_at, find_offset

_word, _double = ctypes.c_size_t.from_address, ctypes.c_double.from_address
_TENORS = range(7, 44)  # so many years, and so long a list, that nothing else looks like them


class _Layout:
    """By class: where its list of tenors is, and where its handle to another structure is."""

    def __init__(self) -> None:
        expiries = [ql.Period(years, ql.Years) for years in (1, 2)]
        tenors = [ql.Period(years, ql.Years) for years in _TENORS]
        vols = [[ql.makeQuoteHandle(0.2)] * len(tenors)] * len(expiries)
        rule = (ql.TARGET(), ql.Following)
        matrix = ql.SwaptionVolatilityMatrix(*rule, expiries, tenors, vols, ql.Actual365Fixed())
        atm, zero = ql.SwaptionVolatilityStructureHandle(matrix), ql.makeQuoteHandle(0.0)
        index, nodes = ql.EuriborSwapIsdaFixA(ql.Period("2Y")), len(expiries) * len(tenors)
        terms = (atm, expiries, tenors, [-0.01, 0.0, 0.01], [[zero] * 3] * nodes, index, index)
        cubes = [
            ql.InterpolatedSwaptionVolatilityCube(*terms, False),
            ql.SabrSwaptionVolatilityCube(*terms, False, [[zero] * 4] * nodes, [True] * 4, False),
        ]
        grids, outers = [matrix, *cubes], [*cubes, ql.SpreadedSwaptionVolatility(atm, zero)]
        self.tenors = {class_at(address(grid)): _tenors_in(grid) for grid in map(_as_base, grids)}
        self.inner = {
            class_at(address(outer)): Field(outer, ctypes.c_size_t, address(atm))
            for outer in map(_as_base, outers)
        }
        self.link = Field(atm, ctypes.c_size_t, address(_as_base(matrix)))


def _as_base(structure: ql.SwaptionVolatilityStructure) -> ql.SwaptionVolatilityStructure:
    """As a handle holds it: with several base classes, that is another address."""
    return ql.SwaptionVolatilityStructureHandle(structure).currentLink()


def _tenors_in(specimen: ql.SwaptionVolatilityStructure) -> int:
    location = address(specimen)

    def holds(offset: int) -> bool:
        begin, end = (_word(location + offset + word).value for word in (0, WORD))
        is_list = end - begin == len(_TENORS) * ctypes.sizeof(ctypes.c_double) and begin > 1 << 16
        return is_list and _double(begin).value == _TENORS[0]

    return find_offset(holds, WORD, type(specimen).__name__)


_layout = functools.cache(_Layout)


def first_tenor(structure: ql.SwaptionVolatilityStructure, at_the_money: bool = False) -> float:
    """In years, of its smiles or of its ATM vols. Zero for a structure that has no grid."""
    layout, location, first = _layout(), address(_as_base(structure)), 0.0
    while location:
        kind = class_at(location)
        if kind in layout.tenors and not (at_the_money and kind in layout.inner):
            first = max(first, _double(_word(location + layout.tenors[kind]).value).value)
        location = layout.link.at(layout.inner[kind].at(location)) if kind in layout.inner else 0
    return first
