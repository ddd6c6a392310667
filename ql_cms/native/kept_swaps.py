"""The last swap that a swap index built, which it keeps and Python cannot see."""

import ctypes
import functools
from collections.abc import Callable
from contextlib import suppress

import QuantLib as ql

from ql_cms.native.hidden_terms import located, overnight_averaging
from ql_cms.native.memory import Field

FAR_FIXING = ql.Date(14, 10, 2133).serialNumber()  #: a Wednesday on which no trade fixes


def kept_swaps(index: ql.SwapIndex) -> list[int]:
    """Their fixing dates, zero before the first. An overnight index keeps one swap for `fixing`
    and another for CMS pricers."""
    fields = _fields()[: 1 if overnight_averaging(index) is None else 2]
    return [field.at(located(index, ql.SwapIndex)) for field in fields]


def replace_swaps(index: ql.SwapIndex, unwanted: Callable[[int], bool], fixing_date: int) -> None:
    """Have it build the swap of `fixing_date` in place of those of unwanted dates."""
    for kept, build in zip(kept_swaps(index), (_forecast, _show_to_pricer), strict=False):
        if kept and unwanted(kept):
            build(index, ql.Date(fixing_date))


def _forecast(index: ql.SwapIndex, date: ql.Date) -> None:
    with suppress(RuntimeError):  # it is the building that counts, not the price
        index.fixing(date)


def _show_to_pricer(index: ql.SwapIndex, date: ql.Date) -> None:
    still = ql.ConstantSwaptionVolatility(0, ql.TARGET(), ql.Following, 0.0, ql.Actual360())
    pricer = ql.LinearTsrPricer(ql.SwaptionVolatilityStructureHandle(still), ql.QuoteHandle())
    # Paid today, so that no curve is read before the swap is built; the empty quote stops it after.
    coupon = ql.CmsCoupon(ql.Settings.instance().evaluationDate, 1.0, date, date + 1, 0, index)
    coupon.setPricer(pricer)
    with suppress(RuntimeError):
        coupon.rate()


@functools.cache
def _fields() -> tuple[Field, Field]:
    today = ql.Settings.instance().evaluationDate
    estr = ql.Estr(ql.YieldTermStructureHandle(ql.FlatForward(today, 0.0, ql.Actual360())))
    plain, overnight = (
        ql.OvernightIndexedSwapIndex("specimen", ql.Period("1M"), 2, ql.EURCurrency(), estr)
        for _ in range(2)
    )
    _forecast(plain, ql.Date(FAR_FIXING))
    _show_to_pricer(overnight, ql.Date(FAR_FIXING))
    return Field(plain, ctypes.c_int32, FAR_FIXING), Field(overnight, ctypes.c_int32, FAR_FIXING)
