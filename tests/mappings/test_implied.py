import itertools

import numpy as np
import pytest
import QuantLib as ql
from hypothesis import example, given, settings
from hypothesis import strategies as st

import ql_cms
from examples import paper_tables as papers
from tests.desk import (
    BOOKS,
    BP,
    THIRTY,
    TODAY,
    annuity_measure,
    call,
    coupon,
    digital,
    euribor_swap,
    flat_curve,
    flat_vol,
    handle,
    paper_coupon,
    paper_curve,
    paper_index,
    paper_row,
    sloped_curve,
    smile_cube,
)

MAPPINGS = [ql_cms.ImpliedLinearMapping, ql_cms.ImpliedNonlinearMapping]


def half_unit(printed):
    """Tables B and C print two figures, or one decimal under ten."""
    return np.where(np.abs(printed) < 10, 0.05, 0.5) + 1e-3


@pytest.mark.parametrize("row", papers.TABLE_A)
def test_table_a(row):
    assert papers.table_a()[row] == pytest.approx(papers.TABLE_A[row], abs=0.07)


def test_table_b_through_the_risk_api():
    assert (np.abs(papers.table_b() - papers.TABLE_B) <= half_unit(papers.TABLE_B)).all()


@pytest.mark.parametrize("row", papers.TABLE_C)
def test_table_c(row):
    printed = np.array(papers.TABLE_C[row])
    tolerance = half_unit(printed) if "one-factor" in row else 0.8
    assert (np.abs(papers.table_c()[row] - printed) <= tolerance).all()


def test_table_d_through_the_swaption_product():
    ours, printed = papers.table_d(), np.array(papers.TABLE_D)
    assert ours[:, :2] == pytest.approx(printed[:, :2], abs=1.0)
    assert ours[:, 2:] == pytest.approx(printed[:, 2:], abs=0.02)


def tilted(correlation):
    return ql_cms.TiltMapping(ql_cms.NelsonSiegelTilt(-0.02, 0.003, 0.1 + correlation.decay))


@pytest.mark.parametrize("build", [*MAPPINGS, tilted])
@given(
    ends=st.tuples(st.floats(-0.01, 0.06), st.floats(0.0, 0.06)),
    vols=st.lists(st.floats(0.005, 0.011), min_size=8, max_size=8),
    decay=st.floats(0.0, 0.1),
    strike=st.floats(-0.03, 0.12),
    step=st.sampled_from(["1Y", "6M"]),
)
def test_conditions_6_7_and_8(build, ends, vols, decay, strike, step):
    curve, volatility = sloped_curve(*ends), paper_row(vols)
    index, accrual = (
        paper_index(8, curve, step),
        ql.Period(step).length() / (12 if "M" in step else 1),
    )
    pricer = ql_cms.ReplicationPricer(volatility, build(ql_cms.ExponentialCorrelation(decay)))
    coupons = [paper_coupon(index, 7, delay) for delay in np.arange(0, 8.01, accrual)]
    bonds = np.array(
        [curve.discount(c.date()) / curve.discount(coupons[0].date()) for c in coupons]
    )
    annuity, (payoff, kinks) = accrual * bonds[1:].sum(), call(strike)
    legs = [ql_cms.PayoffLeg(coupons, payoff, kinks), ql_cms.PayoffLeg(coupons, np.ones_like)]
    rates, masses = ql_cms.Book(legs, pricer, curve).coupons().rate.reshape(2, -1)
    paid, plain = bonds * rates, annuity_measure(volatility)
    assert masses == pytest.approx([1.0] * len(bonds), abs=1e-12)
    assert accrual * paid[1:].sum() == pytest.approx(
        annuity * plain.expectation(coupons[0], payoff, kinks), abs=1e-10
    )
    in_swaptions = plain.expectation(coupons[0], lambda rates: rates * payoff(rates), kinks)
    assert paid[0] - paid[-1] == pytest.approx(annuity * in_swaptions, abs=1e-10)


@pytest.mark.parametrize("model", ["implied-linear", "implied", "tilt-mapping"])
@pytest.mark.parametrize("name", BOOKS)
def test_conditions_7_and_8_on_real_dates_smiles_and_two_curves(shared, name, model):
    market = ql_cms.load_market(shared / "markets" / name)
    index, curve = market.swap_index("30Y"), market.discount_curve
    pricer, start = ql_cms.Model(model).on(market).cms_pricer, ql.Date(15, 3, 2034)
    roll = index.fixingCalendar(), ql.ModifiedFollowing
    dates = [roll[0].advance(start, years, ql.Years, roll[1]) for years in range(31)]
    leg = [ql.CmsCoupon(date, 1.0, start, start + 365, 2, index) for date in dates]
    bonds = np.array([curve.discount(date) for date in dates])
    flows = bonds[1:] * [index.dayCounter().yearFraction(*p) for p in itertools.pairwise(dates)]
    table = pricer.explain(leg)
    assert flows @ table.adjustment[1:] == pytest.approx(0.0, abs=1e-12)
    forward = table.forward[0]
    variance = pricer.without_convexity().expectation(leg[0], lambda rates: (rates - forward) ** 2)
    lent = bonds[0] * table.adjustment[0] - bonds[-1] * table.adjustment[-1]
    assert lent == pytest.approx(flows.sum() * variance, rel=1e-6)


@pytest.mark.parametrize("build", MAPPINGS)
def test_a_basis_beta_of_zero_gives_no_adjustment(build):
    index = euribor_swap("10Y", sloped_curve(), sloped_curve(0.01, 0.03))
    pricer = ql_cms.ReplicationPricer(smile_cube(index), build(0.8, basis_beta=0.0))
    legs = [coupon(index, 9, delay) for delay in ("0D", "3M", "14Y")]
    assert pricer.convexity_adjustments(legs) == pytest.approx([0.0] * 3, abs=1e-12)


def test_basis_beta_on_a_grid_scales_the_linear_adjustment():
    grid = ql_cms.ExpiryTenorGrid(["5Y", "15Y"], ["2Y", "18Y"], [[1.0, 0.6], [0.6, 0.2]])
    cms, volatility = (
        paper_coupon(paper_index(10, paper_curve(0.05)), 10, 1),
        paper_row([0.01] * 10),
    )
    marked, whole = (
        ql_cms.ReplicationPricer(
            volatility, ql_cms.ImpliedLinearMapping(basis_beta=beta)
        ).convexity_adjustments(cms)
        for beta in (grid, 1.0)
    )
    assert marked == pytest.approx(0.6 * whole, abs=1e-13)


@pytest.mark.parametrize("tenor", ["1Y", "10Y", "30Y", "40Y"])
@pytest.mark.parametrize("rate", [-0.005, 0.0, 0.05])
def test_the_nonlinear_mapping_stays_positive_at_a_thirty_year_delay(tenor, rate):
    volatility = paper_row(np.linspace(0.008, 0.011, 41))
    pricer = ql_cms.ReplicationPricer(volatility, ql_cms.ImpliedNonlinearMapping())
    cms = coupon(euribor_swap(tenor, flat_curve(rate)), 10, "30Y")
    chances = [pricer.expectation(cms, *digital(k)) for k in rate + np.linspace(-0.18, 0.18, 37)]
    assert chances[0] <= 1.0 + 1e-12
    assert chances[-1] > 0.0
    assert (np.diff(chances) < 0.0).all()


@pytest.mark.parametrize("build", MAPPINGS)
def test_payment_before_between_and_beyond_the_swaps_dates_is_continuous(build):
    index, calendar = euribor_swap("3Y", sloped_curve()), ql.TARGET()
    start = ql.Date(16, 3, 2032)
    paid = calendar.businessDayList(start - 4, start + 5 * 365)
    leg = [ql.CmsCoupon(date, 1.0, start, start + 90, 2, index) for date in paid]
    adjustments = ql_cms.ReplicationPricer(flat_vol(), build()).convexity_adjustments(leg)
    # A day's delay costs a day's interest on the variance.
    by_day = np.diff(adjustments) / np.diff([date.serialNumber() for date in paid])
    assert by_day == pytest.approx(-(0.008**2) * 8 / 365 / 1.035, rel=0.04)


def test_lognormal_vols_are_read_as_the_normal_vols_they_imply():
    curve = paper_curve(0.05)
    cms, lognormal = (
        paper_coupon(paper_index(10, curve), 5, 3),
        [0.30, 0.28, 0.25, 0.22] + [0.2] * 6,
    )
    tenors = [ql.Period(years, ql.Years) for years in range(1, 11)]
    terms = (
        TODAY,
        ql.NullCalendar(),
        ql.Unadjusted,
        tenors[::9],
        tenors,
        [list(map(handle, lognormal))] * 2,
    )
    volatility = ql.SwaptionVolatilityStructureHandle(ql.SwaptionVolatilityMatrix(*terms, THIRTY))
    prices = [ql.blackFormula(ql.Option.Call, 0.05, 0.05, vol * 5**0.5) for vol in lognormal]
    normal = [
        ql.bachelierBlackFormulaImpliedVol(ql.Option.Call, 0.05, 0.05, 5.0, p) for p in prices
    ]
    first, second = (
        ql_cms.ReplicationPricer(vols, ql_cms.ImpliedLinearMapping()).convexity_adjustments(cms)[0]
        for vols in (volatility, paper_row(normal))
    )
    variances = 0.05**2 * np.expm1(0.2**2 * 5), normal[-1] ** 2 * 5
    assert first / variances[0] == pytest.approx(second / variances[1], rel=1e-6)


def test_correlation_as_a_function_a_matrix_or_a_form():
    tenors = np.arange(1, 11)
    matrix = 0.4 + 0.6 * np.exp(-0.1 * np.abs(tenors[:, None] - tenors))
    forms = [
        lambda first, second: matrix[int(first) - 1, int(second) - 1],
        ql_cms.CorrelationMatrix(tenors.tolist(), matrix),
        ql_cms.ExponentialCorrelation(0.1, 0.4),
        None,
    ]
    cms = paper_coupon(paper_index(2, paper_curve(0.05)), 10, 9)
    *same, perfect = (
        ql_cms.ReplicationPricer(
            paper_row([0.01] * 10), ql_cms.ImpliedNonlinearMapping(form)
        ).rates(cms)[0]
        for form in forms
    )
    assert same == pytest.approx([same[0]] * 3, abs=1e-14)
    assert same[0] - perfect > 5 * BP


def test_impossible_correlations_are_refused():
    with pytest.raises(ql_cms.CmsError, match="not positive semi-definite"):
        ql_cms.CorrelationMatrix([1, 2, 3], [[1, 0.9, -0.9], [0.9, 1, 0.9], [-0.9, 0.9, 1]])
    pricer = ql_cms.ReplicationPricer(flat_vol(), ql_cms.ImpliedLinearMapping(lambda a, b: 80))
    with pytest.raises(ql_cms.CmsError, match="correlation of 10Y with 1Y"):
        pricer.rates(coupon(euribor_swap()))


@pytest.mark.filterwarnings("ignore::ql_cms.errors.CmsWarning")
@settings(max_examples=4)
@given(vols=st.lists(st.floats(0.003, 0.016), min_size=8, max_size=8), years=st.integers(1, 6))
@example(vols=[0.003] * 5 + [0.016] * 3, years=6)  # the floor on a bond's fall acts in most rows
@example(vols=[0.008] * 8, years=6)  # and here in none
def test_a_large_batch_gives_each_coupon_the_rate_that_a_small_one_does(vols, years):
    pricer = ql_cms.ReplicationPricer(paper_row(vols), ql_cms.ImpliedNonlinearMapping(0.9))
    index = euribor_swap(f"{years}Y", sloped_curve())
    delays = ["1D", "3M", "2Y", "7Y"]
    leg = [coupon(index, 0.1 + at / 7, delays[at % 4], cap=0.12) for at in range(160)]
    in_parts = np.concatenate([pricer.rates(leg[at : at + 80]) for at in (0, 80)])
    assert pricer.rates(leg) == pytest.approx(in_parts, abs=1e-12)
