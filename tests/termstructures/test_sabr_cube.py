import numpy as np
import pytest
import QuantLib as ql

import ql_cms
from tests.desk import (
    BP,
    coupon,
    euribor_swap,
    flat_curve,
    handle,
    market_coupon,
    sloped_curve,
    smile_vols,
)

pytestmark = pytest.mark.filterwarnings("ignore::ql_cms.errors.CmsWarning")

EXPIRIES, TENORS = ("1Y", "5Y", "10Y", "20Y"), ("2Y", "10Y")


def on_node(index, expiry):
    date = ql.TARGET().advance(ql.Settings.instance().evaluationDate, ql.Period(expiry))
    start = index.valueDate(date)
    return ql.CmsCoupon(start + 91, 1.0, start, start + 91, 2, index)


@pytest.mark.parametrize("wings", [ql_cms.MatchedWings(), ql_cms.PowerWings(absolute_cutoff=0.1)])
@pytest.mark.parametrize("kind", [ql.Normal, ql.ShiftedLognormal])
@pytest.mark.parametrize("reach", [0.01, 0.025])
def test_one_sabr_smile_has_one_price_whichever_cube_holds_it(kind, reach, wings):
    index, shift, marks = euribor_swap("10Y", sloped_curve()), 0.02, (0.028, 0.5, 0.25, -0.1)
    nodes, offsets = [(e, t) for e in EXPIRIES for t in TENORS], np.linspace(-reach, reach, 5)
    vols = {}
    for expiry, tenor in nodes:
        cms = on_node(index.clone(ql.Period(tenor)), expiry)
        years = (cms.fixingDate() - ql.Settings.instance().evaluationDate) / 365
        at = cms.indexFixing(), years, *marks, shift, kind
        vols |= {(expiry, tenor, k): ql.shiftedSabrVolatility(at[0] + k, *at) for k in offsets}
    terms = {"sabr_shift" if kind == ql.Normal else "shifts": shift}
    cubes = [
        ql_cms.SabrCube(vols, index, volatility_type=kind, **terms),
        ql_cms.MarkedSabrCube(dict.fromkeys(nodes, marks), index, shift, volatility_type=kind),
    ]
    leg = [on_node(index, expiry) for expiry in EXPIRIES]
    fitted, marked, stock = (
        ql_cms.ReplicationPricer(ql.SwaptionVolatilityStructureHandle(cube), wings=wings).explain(
            leg
        )
        for cube in (
            *cubes,
            ql.SpreadedSwaptionVolatility(
                ql.SwaptionVolatilityStructureHandle(cubes[1]), handle(0.0)
            ),
        )
    )
    assert fitted.adjustment == pytest.approx(marked.adjustment, abs=0.01 * BP)
    assert stock.adjustment == pytest.approx(marked.adjustment, abs=0.01 * BP)
    assert list(stock.beyond_quotes) == [None] * len(leg)


def test_no_jump_as_a_fit_goes_from_good_to_useless():
    index = euribor_swap()
    cube = ql_cms.SabrCube({k: v for k, v in smile_vols().items() if k[1] == "10Y"}, index)
    cms, quote = coupon(index, 5), cube.smile_quotes["5Y", "10Y", 0.01]
    strike, start = cms.indexFixing() + 0.01, quote.value()
    pricer = ql_cms.ReplicationPricer(ql.SwaptionVolatilityStructureHandle(cube))
    book, found = ql_cms.Book([ql_cms.Cap([cms], strike)], pricer, flat_curve()), []
    for move in np.arange(0.0, 35.0, 0.25) * BP:
        quote.setValue(start + move)
        found.append((book.npvs()[0], cube.volatility(cms.fixingDate(), index.tenor(), strike)))
    steps = np.diff(found, axis=0)
    assert (np.abs(np.diff(steps, axis=0)) < 0.25 * np.abs(steps).max(axis=0)).all()
    assert "quotes are interpolated instead" in cube.fits().notes[0]
    assert "SABR fits the smile poorly" in book.coupons().note[0]


def test_no_jump_as_a_quote_sinks_under_minus_the_shift():
    rate = ql.SimpleQuote(0.03)
    index = euribor_swap("10Y", flat_curve(rate))
    vols = {k: v for k, v in smile_vols().items() if k[:2] == ("5Y", "10Y")}
    cube = ql_cms.SabrCube(vols, index, sabr_shift=0.01, beta=0.2)
    pricer, cms = (
        ql_cms.ReplicationPricer(ql.SwaptionVolatilityStructureHandle(cube)),
        coupon(index, 5),
    )
    found = []
    for level in np.arange(0.0230, 0.0185, -0.5 * BP):
        rate.setValue(level)
        found.append(pricer.explain(cms).adjustment[0])
    assert "left out" in cube.fits().notes[0]
    assert np.abs(np.diff(found)).max() < 0.15 * np.ptp(found)


@pytest.mark.parametrize("name", ["eur_eonia_2017_08_30", "eur_estr_2024_03_15"])
def test_the_refit_is_quiet_enough_for_the_smallest_bump(shared, name):
    market = ql_cms.load_market(shared / "markets" / name, "sabr")
    leg = [market_coupon(market, "10Y", "10Y")]
    book = ql_cms.Book([leg], ql_cms.ReplicationPricer(market.volatility), market.discount_curve)
    for quote in (
        market.cube.atm_quotes["10Y", "10Y"],
        market.cube.smile_quotes["10Y", "10Y", 0.01],
    ):
        start = quote.value()
        values = [(quote.setValue(start + 0.002 * BP * n), book.npvs()[0])[1] for n in range(6)]
        assert np.diff(values) == pytest.approx([values[1] - values[0]] * 5, rel=0.01)


def test_beta_by_expiry_and_tenor_is_live_for_us_and_for_quantlib():
    index, long = euribor_swap(), ql.SimpleQuote(0.9)
    grid = ql_cms.ExpiryTenorGrid(["2Y", "10Y"], ["10Y"], [[0.1], [handle(long)]])
    cube, cms = ql_cms.SabrCube(smile_vols(), index, beta=grid), on_node(index, "10Y")

    def seen(cube):
        pricer = ql_cms.ReplicationPricer(ql.SwaptionVolatilityStructureHandle(cube))
        return cube.volatility(cms.fixingDate(), index.tenor(), 0.1), pricer.explain(cms).rate[0]

    assert set(cube.fits().beta[cube.fits().expiry == "5Y"].round(12)) == {0.4}
    for change, beta in (
        (lambda: None, 0.9),
        (lambda: long.setValue(0.3), 0.3),
        (lambda: cube.use_beta(None), 0.5),
    ):
        change()
        assert seen(cube) == pytest.approx(
            seen(ql_cms.SabrCube(smile_vols(), index, beta=beta)), abs=1e-10
        )
    with pytest.raises(ql_cms.CmsError, match="SABR beta"):
        cube.use_beta(ql_cms.ExpiryTenorGrid(["2Y"], ["10Y"], [[50.0]]))


def marked(index, nu=0.25):
    marks = dict.fromkeys([("1Y", "10Y"), ("30Y", "10Y")], (0.029, 0.5, nu, -0.1))
    return ql.SwaptionVolatilityStructureHandle(ql_cms.MarkedSabrCube(marks, index, 0.03))


@pytest.mark.parametrize("years", [8, 15, 20])
def test_the_mass_at_minus_the_shift_counts_once_and_none_lies_below(years):
    long, short = euribor_swap(), euribor_swap("2Y")
    alone = ql.SwapSpreadIndex("Alone", long, short, 1.0, -1e-7)
    floors = [ql_cms.Floor([coupon(index, years)], 0.025) for index in (alone, long)]
    below = ql_cms.DigitalFloor([coupon(long, years)], -0.031, 1.0)
    pricer = ql_cms.CopulaSpreadPricer(ql_cms.ReplicationPricer(marked(long)), 0.86)
    joined, plain, chance = ql_cms.Book([*floors, below], pricer, flat_curve()).coupons().rate
    assert joined == pytest.approx(plain, abs=0.1 * BP)
    assert chance == pytest.approx(0.0, abs=1e-14)


def test_continued_wings_do_not_extend_a_formula_that_is_already_an_extrapolation():
    index = euribor_swap()
    continued, matched = (
        ql_cms.ReplicationPricer(marked(index, 0.3), wings=wings).explain(coupon(index, 20))
        for wings in (ql_cms.ContinuedWings(), ql_cms.MatchedWings())
    )
    assert continued.adjustment == matched.adjustment
    assert "absolute_cutoff" in continued.note[0]
