"""Python state that follows QuantLib's notifications and lives as long as its C++ users."""

import weakref
from collections.abc import Callable, Iterable
from typing import Any, ClassVar, Generic, TypeVar

import QuantLib as ql

from ql_cms.native.memory import address

T = TypeVar("T")


class _Signal:
    """Kept apart from `Live`: the observer holds this from C++, where no cycle is collected."""

    def __init__(self, on_stale: Callable[[], None] | None) -> None:
        self.on_stale = on_stale
        self.fresh = False
        self.quoted = False
        self.tick = ql.SimpleQuote(0.0)

    def __call__(self) -> None:
        self.fresh = False
        if self.quoted:
            self.quoted = False
            self.tick.setValue(self.tick.value() + 1.0)
            if self.on_stale is not None:
                self.on_stale()


class Live(Generic[T]):
    """A value that is computed when asked for, and again after any of `inputs` has changed.

    `compute` must not hold the QuantLib objects that use `quote`, or none would ever be freed.
    `on_stale` is called whenever those quotes notify.
    """

    def __init__(
        self,
        compute: Callable[[], T],
        inputs: Iterable[Any],
        on_stale: Callable[[], None] | None = None,
    ) -> None:
        self._compute = compute
        self._signal = _Signal(on_stale)
        self._trigger = ql.QuoteHandle(self._signal.tick)
        self._observer = ql.Observer(self._signal)
        for observable in inputs:
            self._observer.registerWith(observable)

    def __call__(self) -> T:
        if not self._signal.fresh:
            self._value = self._compute()
            self._signal.fresh = True
        return self._value

    def quote(self, read: Callable[[], float]) -> Any:
        """A quote that calls `read` lazily and notifies when this value goes stale."""

        def value(_tick: float) -> float:
            self._signal.quoted = True
            return read()

        return ql.QuoteHandle(ql.DerivedQuote(self._trigger, value))


class Companion:
    """Python data that goes with one C++ object, found again from any handle to that object.

    The object must hold `anchor`, so that the entry ends when the object does.
    """

    _by_address: ClassVar[Any] = weakref.WeakValueDictionary()

    def __init__(self, data: Any) -> None:
        self._data = data

    def anchor(self) -> Any:
        """A quote of zero that keeps this alive."""
        zero = ql.QuoteHandle(ql.SimpleQuote(0.0))
        return ql.QuoteHandle(ql.DerivedQuote(zero, lambda value, _keep=self: value))

    def attach(self, owner: Any) -> None:
        self._by_address[address(ql.SwaptionVolatilityStructureHandle(owner).currentLink())] = self

    @classmethod
    def of(cls, handle: Any) -> Any:
        found = cls._by_address.get(address(handle.currentLink()))
        return found._data if found else None
