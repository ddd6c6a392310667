"""Tables whose notes can be told again for several books as one."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from ql_cms.fixings.notes import Flagged
from ql_cms.pricers.unquoted import BEYOND_QUOTES
from ql_cms.table import Table, stacked

_WHOLE_UNITS = 1e5  # of annuity; on less, a tenth of a basis point is under one unit of money


class UnquotedTrade(NamedTuple):
    """A trade with much of its convexity from beyond the quoted strikes. The figures are money."""

    trade: str
    beyond: float
    convexity: float
    annuity: float


class Remarks(NamedTuple):
    flags: Mapping[str, Flagged]  #: of a valuation
    unquoted: Sequence[UnquotedTrade] = ()
    others: Sequence[str] = ()

    def notes(self) -> list[str]:
        notes = [flagged.note(remark) for remark, flagged in self.flags.items()]
        if self.unquoted:
            worst, count = max(self.unquoted, key=lambda t: abs(t.beyond)), len(self.unquoted)
            others = f", the worst of {count}" if count > 1 else ""
            digits = 0 if worst.annuity > _WHOLE_UNITS else 6
            size = f"{worst.beyond:,.{digits}f} of {worst.convexity:,.{digits}f}"
            notes.append(f"{BEYOND_QUOTES}: {size} (trade {worst.trade}{others})")
        return [*notes, *self.others]


class Statement(NamedTuple):
    table: Table  #: without notes
    remarks: Remarks


def joined(*statements: Statement) -> Table:
    """As a book of all their trades would give it."""
    flags, said = defaultdict[str, Flagged](Flagged), [remarks for _, remarks in statements]
    for remarks in said:
        for remark, flagged in remarks.flags.items():
            flags[remark].extend(flagged)
    unquoted = [trade for remarks in said for trade in remarks.unquoted]
    others = [note for remarks in said for note in remarks.others]
    return stacked([table for table, _ in statements], Remarks(flags, unquoted, others).notes())
