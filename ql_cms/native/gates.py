"""Many of a vol matrix's quotes moved with one notification.

A matrix passes on each quote's, even if they were deferred, and a pricer then tells every coupon.
"""

from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress

import QuantLib as ql

from ql_cms.native.versions import notifying_once


class Gate:
    """`handle` must be the only way to the matrix."""

    def __init__(self, matrix: ql.SwaptionVolatilityStructure) -> None:
        self._matrix, self.handle = matrix, ql.RelinkableSwaptionVolatilityStructureHandle(matrix)

    def set_open(self, is_open: bool) -> None:
        """Either change notifies."""
        self.handle.linkTo(self._matrix, is_open)


class GatedQuote(ql.SimpleQuote):
    gate: Gate | None = None


@contextmanager
def moving_together(quotes: Iterable[ql.SimpleQuote]) -> Iterator[None]:
    """Set them inside. Every observer has heard of it by the end."""
    gates = Counter(quote.gate for quote in quotes if isinstance(quote, GatedQuote))
    with ExitStack() as stack:
        for gate, count in gates.items():
            if gate is not None and count > 2:  # shutting and opening are two notifications
                stack.callback(gate.set_open, True)
                with suppress(RuntimeError):  # an observer that fails will do so again on opening
                    gate.set_open(False)
        with notifying_once():
            yield
