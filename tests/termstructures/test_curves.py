import numpy as np
import pytest
import QuantLib as ql

import ql_cms
from tests.desk import BP, TODAY, flat_curve, handle, stock_swap


def test_a_quantlib_engine_discounts_on_the_tilt_curve_and_follows_its_quotes():
    rate, a, b, k = quotes = [ql.SimpleQuote(value) for value in (0.02, -0.01, 0.002, 0.2)]
    curve = ql_cms.TiltCurve(
        TODAY,
        handle(rate),
        ql_cms.NelsonSiegelTilt(*map(handle, (a, b, k))),
        frequency=ql.Semiannual,
    )
    swap = stock_swap([ql.SimpleCashFlow(1.0, TODAY + 2701)], ql.YieldTermStructureHandle(curve))
    del curve
    for quote in quotes:
        quote.setValue(1.3 * quote.value())
        spot = rate.value() + (a.value() + 7.4 * b.value()) * np.exp(-7.4 * k.value()) - a.value()
        assert swap.NPV() == pytest.approx((1 + spot / 2) ** -14.8, abs=1e-12)


def test_the_fit_recovers_a_tilt():
    found = ql_cms.fit_tilt(
        ql_cms.TiltCurve(TODAY, 0.02, ql_cms.NelsonSiegelTilt(-0.015, 0.003, 0.25))
    )
    values = (found.short_rate, found.tilt.a, found.tilt.b, found.tilt.k)
    assert values == pytest.approx((0.02, -0.015, 0.003, 0.25), abs=1e-6)


def test_the_fit_reports_its_miss_on_a_real_curve(shared):
    market = ql_cms.load_market(shared / "markets" / "eur_estr_2024_03_15")
    found = ql_cms.fit_tilt(market.discount_curve)
    fitted = ql_cms.TiltCurve(market.as_of, found.short_rate, found.tilt)
    misses = [
        fitted.zeroRate(float(t), ql.Compounded).rate()
        - market.discount_curve.zeroRate(float(t), ql.Compounded).rate()
        for t in range(1, 31)
    ]
    assert found.error == pytest.approx(np.abs(misses).max(), abs=1e-10)
    assert found.error < 25 * BP


def test_a_basis_curve_forecasts_for_a_stock_index():
    rate, basis = ql.SimpleQuote(0.03), ql.SimpleQuote(0.001)
    index = ql.Euribor6M(
        ql.YieldTermStructureHandle(ql_cms.BasisCurve(flat_curve(rate), handle(basis)))
    )
    date = ql.Date(15, 3, 2028)
    for quote in (rate, basis):
        quote.setValue(2 * quote.value())
        expected = ql.Euribor6M(flat_curve(rate.value() + basis.value())).fixing(date)
        assert index.fixing(date) == pytest.approx(expected, abs=1e-13)
