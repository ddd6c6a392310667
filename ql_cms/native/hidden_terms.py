"""What a stock coupon or index has but does not show: caps, floors and averaging.

Probing a coupon with a pricer would recover its strikes too, but costs as much as pricing it
with QuantLib and replaces the user's pricer while it runs.
"""

import ctypes
import functools
import math
import sys

import QuantLib as ql

from ql_cms.errors import CmsError
from ql_cms.native.memory import Field, address, changed_internals, class_at, owners_at

# Markers: values that nothing else in a specimen could hold.
_CAP, _FLOOR, _AVERAGING = 0.0712345678, 0.0187654321, 0x5A17C0DE
_NO_STRIKES = (-math.inf, math.inf)


class _Layout:
    def __init__(self) -> None:
        start, end = ql.Date(3, 1, 2000), ql.Date(3, 1, 2001)
        swap, ibor = ql.EuriborSwapIsdaFixA(ql.Period("2Y")), ql.Euribor6M()
        spread = ql.SwapSpreadIndex("specimen", swap, swap)
        terms = (end, 1.0, start, end, 2)
        plain = [
            ql.CmsCoupon(*terms, swap),
            ql.CmsSpreadCoupon(*terms, spread),
            ql.IborCoupon(*terms, ibor),
        ]
        wrapper = ql.CappedFlooredCoupon(plain[0], _CAP, _FLOOR)
        capped = [
            wrapper,
            ql.CappedFlooredCmsCoupon(*terms, swap, 1.0, 0.0, _CAP, _FLOOR),
            ql.CappedFlooredCmsSpreadCoupon(*terms, spread, 1.0, 0.0, _CAP, _FLOOR),
            ql.CappedFlooredIborCoupon(*terms, ibor, 1.0, 0.0, _CAP, _FLOOR),
        ]
        self.plain = {class_at(address(coupon)) for coupon in plain}
        self.capped = {class_at(address(coupon)) for coupon in capped}
        if len(self.plain | self.capped) != len(plain) + len(capped):
            raise changed_internals("its coupon classes cannot be told apart")
        self.underlying = Field(wrapper, ctypes.c_size_t, address(plain[0]))
        self.cap = Field(wrapper, ctypes.c_double, _CAP)
        self.floor = Field(wrapper, ctypes.c_double, _FLOOR)
        self.wrapper = class_at(address(wrapper))
        # An absent strike is left unset, so its two adjacent flags decide.
        self.flags = Field(wrapper, ctypes.c_uint16, 0x0101, after=self.underlying)

        pricer = ql.BlackIborCouponPricer()
        plain[2].setPricer(pricer)
        self.pricer = Field(plain[2], ctypes.c_size_t, address(pricer))
        # The owners of a wrapped coupon that nothing but its wrapper holds.
        lone = ql.CappedFlooredCoupon(ql.CmsCoupon(*terms, swap), _CAP)
        self.wrappers_share = owners_at(address(lone) + self.underlying.offset)

        overnight = ql.OvernightIndexedSwapIndex(
            "specimen", ql.Period("2Y"), 2, ql.EURCurrency(), ql.Estr(), False, _AVERAGING
        )
        self.overnight = class_at(address(overnight))
        self.averaging = Field(overnight, ctypes.c_int, _AVERAGING)

        for gearing in (2.0, -2.0):
            for cap, floor in ((_CAP, _FLOOR), (_CAP, ql.nullDouble()), (ql.nullDouble(), 0.0)):
                self._check(ql.CappedFlooredCmsCoupon(*terms, swap, gearing, 0.01, cap, floor))

    def _check(self, coupon: ql.CappedFlooredCoupon) -> None:
        strikes = self.strikes(ql.as_floating_rate_coupon(coupon), coupon.gearing(), 0.01)
        shown = (coupon.effectiveFloor(), coupon.effectiveCap())
        for ours, theirs, absent in zip(strikes, shown, _NO_STRIKES, strict=True):
            if ours != (absent if theirs in (None, ql.nullDouble()) else theirs):
                raise changed_internals("the layout of capped coupons")

    def strikes(
        self, coupon: ql.FloatingRateCoupon, gearing: float, spread: float
    ) -> tuple[float, float]:
        location = located(coupon, ql.FloatingRateCoupon)
        kind = class_at(location)
        if kind in self.plain:
            return _NO_STRIKES
        if kind not in self.capped or class_at(self.underlying.at(location)) not in self.plain:
            raise CmsError("it is neither a plain coupon nor one with a single cap and floor")
        capped, floored = self.flags.at(location).to_bytes(2, sys.byteorder)
        return (
            (self.floor.at(location) - spread) / gearing if floored else -math.inf,
            (self.cap.at(location) - spread) / gearing if capped else math.inf,
        )


_layout = functools.cache(_Layout)


def located(proxy: object, kind: type) -> int:
    if not isinstance(proxy, kind):
        raise CmsError(f"expected a ql.{kind.__name__}, not {type(proxy).__name__}")
    return address(proxy)


def effective_strikes(
    coupon: ql.FloatingRateCoupon, gearing: float, spread: float
) -> tuple[float, float]:
    """The floor and cap on the coupon's fixing; infinite where there is none."""
    return _layout().strikes(coupon, gearing, spread)


def pricer_address(coupon: ql.FloatingRateCoupon) -> int:
    """Tells one native pricer from another; zero if the coupon has none."""
    return _layout().pricer.at(located(coupon, ql.FloatingRateCoupon))


def wrapped_coupon(coupon: ql.FloatingRateCoupon) -> tuple[int, bool] | None:
    """For a `ql.CappedFlooredCoupon` put around a coupon: that one's address, and whether
    anything else holds it. None for other coupons, those built with their cap included."""
    layout, location = _layout(), located(coupon, ql.FloatingRateCoupon)
    if class_at(location) != layout.wrapper:
        return None
    shared = owners_at(location + layout.underlying.offset) > layout.wrappers_share
    return layout.underlying.at(location), shared


def overnight_averaging(index: ql.SwapIndex) -> int | None:
    """The `ql.RateAveraging` of an `OvernightIndexedSwapIndex`; None for other swap indexes."""
    layout, location = _layout(), located(index, ql.SwapIndex)
    return layout.averaging.at(location) if class_at(location) == layout.overnight else None
