import numpy as np
import pytest
import QuantLib as ql
from scipy.optimize import brentq

import ql_cms
from tests.desk import (
    BP,
    THIRTY,
    cms_leg,
    euribor_swap,
    flat_curve,
    flat_vol,
    handle,
    native_rates,
    paper_coupon,
    paper_curve,
    paper_index,
    sloped_curve,
)

G = ql.GFunctionFactory
COUNTERPARTS = {
    G.Standard: ql_cms.SwapYieldMapping(normalise=False),
    G.ExactYield: ql_cms.ExactYieldMapping(normalise=False),
    G.ParallelShifts: ql_cms.ParallelShiftMapping(normalise=False),
    G.NonParallelShifts: ql_cms.NonParallelShiftMapping(0.04, normalise=False),
}
# QuantLib's integration is sound at normal vols once its range reaches below zero, and its
# solver for non-parallel shifts then fails.
SOUND = [(model, (0.15, ql.ShiftedLognormal)) for model in COUNTERPARTS]
SOUND += [(model, (0.008, ql.Normal)) for model in COUNTERPARTS if model != G.NonParallelShifts]


@pytest.mark.parametrize("model, vol", SOUND, ids=str)
@pytest.mark.parametrize(
    "terms", [{}, {"caps": [0.05], "floors": [0.02]}, {"isInArrears": True}], ids=str
)
@pytest.mark.parametrize("family", [ql.EuriborSwapIsdaFixA, ql.UsdLiborSwapIsdaFixAm])
def test_matches_quantlibs_numeric_hagan_pricer(model, terms, vol, family):
    volatility = flat_vol(*vol)
    leg = cms_leg(family(ql.Period("10Y"), sloped_curve(0.03, 0.04)), **terms)
    theirs = native_rates(
        leg, ql.NumericHaganPricer(volatility, model, handle(0.04), 0.0, 1.0, 1e-9)
    )
    ours = ql_cms.ReplicationPricer(volatility, COUNTERPARTS[model]).rates(leg)
    assert np.abs(ours - theirs).max() < 0.1 * BP


@pytest.mark.parametrize("mapping", COUNTERPARTS.values(), ids=lambda m: type(m).__name__)
def test_smooth_through_a_zero_forward_where_quantlib_gives_nan(mapping):
    pricer = ql_cms.ReplicationPricer(flat_vol(), mapping)
    below, zero, above = (
        pricer.convexity_adjustments(cms_leg(euribor_swap("10Y", flat_curve(rate))))
        for rate in (-1e-5, 0.0, 1e-5)
    )
    assert zero == pytest.approx((below + above) / 2, abs=1e-10)


def test_the_tilt_mapping_against_quadrature_of_equation_51():
    a, b, k = -0.02, 0.003, 0.2
    years = np.arange(1, 11)

    def bond(level, term):
        return (1 + level + (a + b * term) * np.exp(-k * term) - a) ** -term

    def over_annuity(rate):
        """The payment's bond, and the function by which the mapping corrects it."""
        level = brentq(
            lambda r: rate * bond(r, years).sum() + bond(r, 10) - 1, -0.5, 1.0, xtol=1e-15
        )
        last = bond(level, 10)
        return np.array([bond(level, term), last / (1 + last)]) / bond(level, years).sum()

    term, (scores, weights) = 3.0, np.polynomial.hermite_e.hermegauss(24)
    rates, weights = 0.05 + 0.01 * 10**0.5 * scores, weights / weights.sum()
    paid, common = np.transpose([over_annuity(rate) for rate in rates])
    today = 1.05**-term / (1.05**-years).sum()
    corrected = paid - (weights @ paid - today) * common / (weights @ common)
    mapping = ql_cms.TiltMapping(ql_cms.NelsonSiegelTilt(a, b, k))
    pricer = ql_cms.ReplicationPricer(flat_vol(0.01, day_counter=THIRTY), mapping)
    cms = paper_coupon(paper_index(10, paper_curve(0.05)), 10, term)
    assert pricer.rates(cms)[0] == pytest.approx(weights @ (corrected * rates) / today, abs=1e-9)


def test_no_tilt_is_near_the_swap_yield_mapping_and_no_vol_is_no_adjustment():
    leg, flat = cms_leg(euribor_swap("10Y", sloped_curve())), ql_cms.NelsonSiegelTilt(0.0, 0.0, 0.1)
    tilted, plain = (
        ql_cms.ReplicationPricer(flat_vol(), mapping).rates(leg)
        for mapping in (ql_cms.TiltMapping(flat), ql_cms.SwapYieldMapping())
    )
    assert tilted == pytest.approx(plain, abs=0.2 * BP)  # which does not reprice the annuity
    steep = ql_cms.TiltMapping(ql_cms.NelsonSiegelTilt(-0.03, 0.0047, 0.001))
    still = ql_cms.ReplicationPricer(flat_vol(0.0), steep).convexity_adjustments(leg)
    assert np.abs(still).max() < 1e-12
