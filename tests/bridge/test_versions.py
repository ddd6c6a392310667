"""What differs between wheels. CI runs these on the newest and on the oldest."""

import subprocess
import sys

import pytest
import QuantLib as ql

from ql_cms.native.versions import caplet_shift

SPREAD_BUILT_FIRST = """
import QuantLib as ql
curve = ql.YieldTermStructureHandle(ql.FlatForward(0, ql.TARGET(), 0.03, ql.Actual360()))
rates = [ql.EuriborSwapIsdaFixA(ql.Period(tenor), curve) for tenor in ("5Y", "2Y")]
slope = ql.SwapSpreadIndex("Slope", *rates)
start = ql.TARGET().advance(ql.Settings.instance().evaluationDate, ql.Period("1Y"))
coupon = ql.CmsSpreadCoupon(start + 91, 1.0, start, start + 91, 2, slope)
import ql_cms
try:
    ql_cms.Book([[coupon]], [], curve)
    print("read")
except ql_cms.CmsError as error:
    print(error)
"""


def test_a_spread_built_before_the_import_is_read_or_refused_with_the_version_needed():
    command = [sys.executable, "-c", SPREAD_BUILT_FIRST]
    said = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    expected = "read" if hasattr(ql, "as_swap_spread_index") else "needs QuantLib 1.44 or later"
    assert expected in said
    assert ("coupon fixing on" in said) == (expected != "read")


@pytest.mark.parametrize(
    ("vol", "kind", "shift"),
    [(0.008, ql.Normal, None), (0.3, ql.ShiftedLognormal, 0.0), (0.1, ql.ShiftedLognormal, 0.0125)],
)
def test_the_kind_of_caplet_vols_is_found(vol, kind, shift):
    terms = (0, ql.TARGET(), ql.Following, vol, ql.Actual365Fixed(), kind, shift or 0.0)
    assert caplet_shift(ql.ConstantOptionletVolatility(*terms)) == shift
