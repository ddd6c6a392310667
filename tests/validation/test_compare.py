import numpy as np
import pytest
import QuantLib as ql

import ql_cms
from tests.desk import (
    BP,
    cms_leg,
    coupon,
    coupon_rates,
    euribor_swap,
    flat_curve,
    flat_vol,
    native_rates,
    native_tsr,
    schedule,
    sloped_curve,
    smile_cube,
    stock_swap,
)


def test_quantlibs_side_is_what_its_pricer_gives_on_the_users_coupons():
    leg = cms_leg(euribor_swap(), gearings=[-1.0], spreads=[0.07], caps=[0.05], floors=[0.02])
    theirs = native_rates(leg, native_tsr(flat_vol(), 0.03, -0.02, 0.1))
    npv = stock_swap(leg, flat_curve()).NPV()
    before = native_rates(leg, native_tsr(flat_vol(0.002)))
    options = {"against": ["linear-tsr"], "mean_reversion": 0.03, "bounds": (-0.02, 0.1)}
    found = ql_cms.compare(leg, flat_vol(), flat_curve(), tolerance=0.001 * BP, **options)
    assert found.passed
    assert found.to_frame().gap.abs().max() == found.trades.worst_gap[0]
    assert found.coupons.quantlib_rate == pytest.approx(theirs, abs=1e-14)
    assert (found.trades.quantlib_npv[0], found.trades.npv[0]) == pytest.approx(
        (npv, npv), abs=1e-2
    )
    assert coupon_rates(leg).tolist() == before.tolist()
    assert not ql_cms.compare(leg, flat_vol(), flat_curve(), tolerance=1e-18, **options).passed


def test_every_pair_is_close_where_it_is_like_for_like():
    spread = ql.SwapSpreadIndex("Spread", euribor_swap("10Y"), euribor_swap("2Y"))
    dates = schedule(length="5Y")
    legs = [
        cms_leg(euribor_swap(), dates),
        ql.CmsSpreadLeg([1e6], dates, spread, ql.Actual360(), floors=[0.0]),
    ]
    found = ql_cms.compare(legs, flat_vol(), flat_curve(), correlation=0.8)
    assert list(found.trades.against) == [
        "linear-tsr",
        "numeric-hagan",
        "analytic-hagan",
        "lognormal-spread",
    ]
    assert found.trades.worst_gap.max() < 0.1 * BP


@pytest.mark.parametrize("correlation", [-0.5, 0.8, 0.99])
@pytest.mark.parametrize("vol", ["normal", "lognormal", "shifted", "smile"])
def test_spread_options_meet_quantlibs_to_a_hundredth_of_a_basis_point(vol, correlation):
    long, short = (euribor_swap(tenor, sloped_curve()) for tenor in ("10Y", "2Y"))
    volatility = {
        "normal": flat_vol(),
        "lognormal": flat_vol(0.2, ql.ShiftedLognormal),
        "shifted": flat_vol(0.15, ql.ShiftedLognormal, 0.02),
        "smile": smile_cube(long),
    }[vol]
    index = ql.SwapSpreadIndex("Spread", long, short)
    leg = [coupon(index, years, floor=0.0, cap=0.01) for years in (1, 10, 19)]
    options = {"against": "lognormal-spread", "correlation": correlation, "tolerance": 0.01 * BP}
    found = ql_cms.compare(leg, volatility, flat_curve(), **options)
    assert found.passed
    assert found.trades.coupons[0] == 3


def test_where_quantlib_fails_the_cell_says_so_and_the_rest_goes_on():
    shifted = flat_vol(0.2, ql.ShiftedLognormal, 0.02)
    leg = cms_leg(euribor_swap())
    found = ql_cms.compare(
        {"leg": leg, "digital": ql_cms.DigitalCap(leg, 0.03, 0.01)}, shifted, flat_curve()
    )
    problems = {(row["against"], row["id"]): row["problem"] for row in found.trades.records()}
    assert problems["linear-tsr", "leg"] == ""
    assert "zero-shift lognormal" in problems["numeric-hagan", "leg"]
    assert "no such product" in problems["linear-tsr", "digital"]

    at_zero = cms_leg(euribor_swap("10Y", flat_curve(0.0)))
    found = ql_cms.compare(at_zero, flat_vol(), flat_curve(), against="analytic-hagan")
    assert set(found.coupons.problem) == {"QuantLib: it gives NaN"}
    assert np.isfinite(found.coupons.rate).all()
    assert not found.passed
