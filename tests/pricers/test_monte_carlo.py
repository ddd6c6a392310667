import numpy as np
import pytest
import QuantLib as ql
from scipy.stats import norm

import ql_cms
from tests.desk import BP, TODAY, coupon, euribor_swap, paper_coupon, paper_index, sloped_curve


def years(date):
    return (date - TODAY) / 365


@pytest.mark.parametrize("delay", [0, 1, 15])
@pytest.mark.parametrize("cap", [None, 0.04])
def test_one_factor_is_hull_white_by_quadrature(delay, cap):
    curve, speed, vol = sloped_curve(), 0.04, 0.011
    cms = paper_coupon(paper_index(10, curve), 8, delay, cap)
    model, expiry = ql.HullWhite(curve, speed, vol), years(cms.fixingDate())
    dates = [years(cms.fixingDate() + ql.Period(n, ql.Years)) for n in range(1, 11)]
    # Under the fixing date's measure, the short rate is Gaussian about today's forward.
    mean = curve.forwardRate(expiry, expiry, ql.Continuous).rate()
    law = norm(mean, vol * np.sqrt(-np.expm1(-2 * speed * expiry) / (2 * speed)))

    def paid(short_rate):
        bonds = [model.discountBond(expiry, date, short_rate) for date in dates]
        rate = min((1 - bonds[-1]) / sum(bonds), cap or np.inf)
        return rate * model.discountBond(expiry, years(cms.date()), short_rate)

    exact = law.expect(paid, lb=-0.25, ub=0.3, epsabs=1e-12, limit=300)
    exact *= curve.discount(expiry) / curve.discount(cms.date())
    referee = ql_cms.MonteCarloPricer([vol], [speed])
    error = referee.standard_errors(cms)[0]
    assert 0.0 < error < 0.1 * BP
    assert abs(referee.rates(cms)[0] - exact) < 3 * error


def test_two_factor_swaptions_are_quantlibs_g2():
    curve = sloped_curve()
    index = euribor_swap("10Y", curve)
    cms, parameters = coupon(index, 5), (0.03, 0.011, 0.5, 0.009, -0.7)
    referee = ql_cms.MonteCarloPricer(parameters[1::2], parameters[0:4:2], parameters[4])
    volatility = referee.implied_market(index, cms.fixingDate(), 10).volatility
    swap = ql.MakeVanillaSwap(
        index.tenor(), index.iborIndex(), 0.04, effectiveDate=cms.accrualStartDate()
    )
    swaption = ql.Swaption(swap, ql.EuropeanExercise(cms.fixingDate()))
    swaption.setPricingEngine(ql.BachelierSwaptionEngine(curve, volatility))
    ours = swaption.NPV()
    swaption.setPricingEngine(ql.G2SwaptionEngine(ql.G2(curve, *parameters), 8.0, 200))
    assert ours == pytest.approx(swaption.NPV(), rel=2e-3)


def test_fed_the_referees_market_the_implied_mapping_agrees_with_it():
    index = euribor_swap("2Y", sloped_curve())
    leg = [coupon(index, 8, delay) for delay in ("3M", "10Y")]
    referee = ql_cms.MonteCarloPricer([0.011, 0.012], [0.03, 0.5], -0.7, basis_volatility=0.003)
    volatility, correlation, beta = referee.implied_market(index, leg[0].fixingDate(), 11)
    assert 0.8 < beta < 0.95
    mapping = ql_cms.ImpliedNonlinearMapping(correlation, beta)
    implied, blind = (
        ql_cms.ReplicationPricer(volatility, m).rates(leg)
        for m in (mapping, ql_cms.LinearTsrMapping())
    )
    truth = referee.rates(leg)
    assert np.abs(implied - truth).max() < 1 * BP
    assert abs(blind - truth)[1] > 5 * BP


def test_the_seed_settles_the_answer():
    cms = coupon(euribor_swap())
    first, again, other = (
        ql_cms.MonteCarloPricer([0.01], [0.0], seed=s).rates(cms)[0] for s in (1, 1, 2)
    )
    assert first == again != other
