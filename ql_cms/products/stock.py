"""QuantLib's own legs, swaps and bonds as products."""

import operator
from collections.abc import Callable, Iterable

import QuantLib as ql

from ql_cms.errors import CmsError
from ql_cms.fixings.coupons import CouponReader, Leg
from ql_cms.products.base import Product, Valued, stock_leg
from ql_cms.products.swap import CmsSwap

# By the names of their classes, as not every wheel has them all.
_MORE_THAN_FLOWS = {
    "Callable": "its calls and puts",
    "Convertible": "its conversion right",
    "CrossCurrency": "its second currency",
}


class NoteFlows(list[ql.CashFlow]):
    """A note as a stock leg and its redemption. While it is unchanged, a book values `note()`."""

    def __init__(self, flows: Iterable[ql.CashFlow], note: Callable[[], Product]) -> None:
        super().__init__(flows)
        self.note, self._given = note, list(self)

    def is_unchanged(self) -> bool:
        return len(self) == len(self._given) and all(map(operator.is_, self, self._given))


def as_product(trade: "Product | Leg | ql.Swap", reader: CouponReader) -> Product:
    if isinstance(trade, Product):
        return trade
    if isinstance(trade, NoteFlows) and trade.is_unchanged():
        return trade.note()
    if isinstance(trade, ql.Instrument):
        classes = " ".join(kind.__name__ for kind in type(trade).__mro__)
        for word, term in _MORE_THAN_FLOWS.items():
            if word in classes:
                raise CmsError(f"a {type(trade).__name__} would be valued without {term}")
    if isinstance(trade, ql.Swap):
        return _StockSwap(trade, reader)
    return stock_leg(trade, reader)


class _StockSwap(Product):
    """With one leg on a model and one funding leg, it reports what a `CmsSwap` does."""

    def __init__(self, swap: ql.Swap, reader: CouponReader) -> None:
        super().__init__([])
        self._modelled, self._funding = 0, []
        for side in range(swap.numberOfLegs()):
            sign, flows = -1.0 if swap.payer(side) else 1.0, swap.leg(side)
            leg = stock_leg(flows, reader)
            self.coupons += [coupon._replace(weight=sign * coupon.weight) for coupon in leg.coupons]
            self.flows += [(sign, flow) for _, flow in leg.flows]
            self._modelled += bool(leg.coupons)
            if flows and not leg.coupons:
                self._funding.append((sign, flows))

    def figures(self, valued: Valued) -> dict[str, float]:
        if self._modelled != 1 or len(self._funding) > 1:
            return {}
        for sign, flows in self._funding:
            return CmsSwap([], flows).fair(-sign * valued.npv, valued.discount_curve)
        return super().figures(valued)
