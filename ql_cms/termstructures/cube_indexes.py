"""The swap indexes from which a cube takes its forwards."""

import QuantLib as ql

from ql_cms.errors import CmsError
from ql_cms.fixings.arrays import Fixings
from ql_cms.fixings.swaps import annual_stand_in, conventions
from ql_cms.parameters import Array, in_years


class CubeIndexes:
    """`short_index` serves the tenors up to its own, and `index` the rest."""

    def __init__(self, index: ql.SwapIndex, short_index: ql.SwapIndex | None) -> None:
        for given in [index] if short_index is None else [index, short_index]:
            if not isinstance(given, ql.SwapIndex):
                raise CmsError(f"a cube takes its forwards from a ql.SwapIndex, not from {given!r}")
        self.index = annual_stand_in(index)
        if short_index is not None and short_index.tenor() < index.tenor():
            self.short_index = annual_stand_in(short_index)
        else:
            self.short_index = self.index.clone(ql.Period(1, ql.Days))  # no tenor is this short
        self._by_tenor: dict[float, ql.SwapIndex] = {}

    def index_for(self, tenor: float) -> ql.SwapIndex:
        """The index whose forward is this tenor's at-the-money strike."""
        if tenor not in self._by_tenor:
            base = self.index if tenor > in_years(self.short_index.tenor()) else self.short_index
            self._by_tenor[tenor] = base.clone(ql.Period(round(tenor * 12), ql.Months))
        return self._by_tenor[tenor]

    def forwards(self, fixings: Fixings) -> Array:
        """The cube's own, which are the fixings' unless the two indexes differ."""
        index, on = self.index_for(fixings.tenor), fixings.valuation
        if on.once(
            (index, fixings.index), lambda: conventions(index) != conventions(fixings.index)
        ):
            return fixings.forwards_of(index, fixings.fixing_date) + fixings.forward_bump
        return fixings.forward
