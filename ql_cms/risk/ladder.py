"""Sensitivities by bucket and trade."""

from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from ql_cms.errors import CmsError
from ql_cms.parameters import Array, in_years
from ql_cms.table import Table


class Ladder(Table):
    """What a book's risk methods return: a `Table` with a row for each bucket.

    Its first columns name the bucket, and `total` is the whole book's change in NPV.

    Attributes:
        by_trade: The changes as an array by (bucket, trade), in the trades' currency.
        ids: The trades, in that order.
        labels: The buckets, each as one text such as "10Y/30Y".
    """

    def __init__(
        self,
        buckets: Mapping[str, Sequence[str]],
        ids: Sequence[str],
        by_trade: Array,
        notes: Iterable[str] = (),
    ) -> None:
        super().__init__({**buckets, "total": by_trade.sum(axis=1)}, {"total": "money"}, notes)
        self.ids, self.by_trade = list(ids), by_trade
        self.labels = ["/".join(parts) for parts in zip(*buckets.values(), strict=True)]

    def grid(self) -> Table:
        """A vega ladder's totals, with a row for each expiry and a column for each tenor."""
        if "expiry" not in self.columns:
            raise CmsError("only a vega ladder has a grid")
        expiries, tenors = (sorted(set(self[axis]), key=in_years) for axis in ("expiry", "tenor"))
        cells = np.zeros((len(tenors), len(expiries)))
        for expiry, tenor, total in zip(self["expiry"], self["tenor"], self["total"], strict=True):
            cells[tenors.index(tenor), expiries.index(expiry)] += total
        columns = {"expiry": expiries, **dict(zip(tenors, cells, strict=True))}
        return Table(columns, dict.fromkeys(tenors, "money"), self.notes)
