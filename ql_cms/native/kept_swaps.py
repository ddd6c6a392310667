"""The last swap that a swap index built, which it keeps and Python cannot see."""

import ctypes
import functools
from contextlib import suppress

import QuantLib as ql

from ql_cms.native.hidden_terms import located, overnight_averaging
from ql_cms.native.memory import Field

FAR_FIXING = ql.Date(14, 10, 2133).serialNumber()  #: a Wednesday on which no trade fixes


def kept_swaps(index: ql.SwapIndex) -> set[int]:
    """Their fixing dates. An overnight index has one for `fixing` and one for CMS pricers."""
    fields = _fields()[: 1 if overnight_averaging(index) is None else 2]
    return {field.at(located(index, ql.SwapIndex)) for field in fields} - {0}


def replace_swaps(index: ql.SwapIndex, fixing_date: int) -> None:
    """It is the building that counts, so the price may fail."""
    with suppress(RuntimeError):
        index.fixing(ql.Date(fixing_date))
    if overnight_averaging(index) is not None:
        _show_to_pricer(index, ql.Date(fixing_date))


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
    with suppress(RuntimeError):
        plain.fixing(ql.Date(FAR_FIXING))
    _show_to_pricer(overnight, ql.Date(FAR_FIXING))
    return Field(plain, ctypes.c_int32, FAR_FIXING), Field(overnight, ctypes.c_int32, FAR_FIXING)
