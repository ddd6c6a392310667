import numpy as np
import pytest
import QuantLib as ql

import ql_cms
from tests.desk import BP, handle, native_tsr

GRID = [(maturity, tenor) for maturity in ("5Y", "10Y", "20Y") for tenor in ("2Y", "10Y", "30Y")]


def quoted(market, mids, half_width=0.5 * BP, grid=GRID):
    rows = [
        (*node, mid - half_width, mid + half_width) for node, mid in zip(grid, mids, strict=True)
    ]
    return ql_cms.CmsSpreadQuotes(
        rows, market.swap_index, market.index("EURIBOR3M"), market.discount_curve
    )


def made_by(market, pricer):
    return quoted(market, np.zeros(len(GRID))).fair_spreads(pricer)


def test_recovers_the_mean_reversion_behind_quantlibs_cms_market():
    market = ql_cms.load_market(ql_cms.SAMPLE)
    maturities, tenors = (
        [ql.Period(p) for p in dict.fromkeys(axis)] for axis in zip(*GRID, strict=True)
    )
    pricers = ql.CmsCouponPricerVector(3, native_tsr(market.volatility, 0.035, -0.05, 0.15))
    indexes, spreads = [market.swap_index(t) for t in tenors], [[handle(0.0)] * 6] * 3
    theirs = ql.CmsMarket(
        maturities, indexes, market.index("EURIBOR3M"), spreads, pricers, market.discount_curve
    )
    theirs.browse()
    mids = [spread for row in theirs.impliedCmsSpreads() for spread in row]

    reversion = ql.SimpleQuote(0.0)
    mapping, wings = ql_cms.LinearTsrMapping(handle(reversion)), ql_cms.TruncatedWings(-0.05, 0.15)
    pricer = ql_cms.ReplicationPricer(market.volatility, mapping, wings)
    result = ql_cms.calibrate(pricer, quoted(market, mids), {"reversion": (reversion, -0.1, 0.3)})
    assert result.converged
    assert reversion.value() == result.values["reversion"] == pytest.approx(0.035, abs=1e-5)
    assert np.abs(result.quotes.error).max() < 0.01 * BP
    assert result.to_frame().inside.all()
    assert result.parameters.identified.all()


CASES = [
    ("linear-tsr", {"smile": "sabr"}, {"sabr_beta": (0.8, 0.3, 0.0, 1.0)}),
    (
        "linear-tsr",
        {"wings": "power"},
        {"thickness": (0.55, 0.1, 0.0, 0.8), "mean_reversion": (0.04, 0.0, -0.1, 0.3)},
    ),
    ("implied", {}, {"basis_beta": (0.7, 1.0, 0.0, 2.0)}),
    (
        "tilt",
        {},
        {
            "a": (-0.004, 0.0, -0.05, 0.05),
            "b": (0.0006, 0.0, -0.01, 0.01),
            "k": (0.12, 0.2, 0.0, 1.0),
        },
    ),
]


@pytest.mark.filterwarnings("ignore::ql_cms.errors.CmsWarning")
@pytest.mark.parametrize("name, options, marks", CASES, ids=[",".join(case[2]) for case in CASES])
def test_recovers_known_parameters(name, options, marks):
    model = ql_cms.Model(name, {key: mark[0] for key, mark in marks.items()}, **options)
    market = ql_cms.load_market(ql_cms.SAMPLE, model.smile)
    live = model.on(market)
    quotes = quoted(market, made_by(market, live.cms_pricer))
    for key, (_, start, *_) in marks.items():
        live.quotes[key].setValue(start)
    result = ql_cms.calibrate(
        live.cms_pricer, quotes, {key: (live.quotes[key], *mark[2:]) for key, mark in marks.items()}
    )
    assert result.converged
    assert np.abs(result.quotes.error).max() < 0.01 * BP
    assert result.values == pytest.approx(model.parameters, rel=0.01)


def linear_model():
    market = ql_cms.load_market(ql_cms.SAMPLE)
    live = ql_cms.Model("non-parallel-shift", {"mean_reversion": 0.02}).on(market)
    return market, live.cms_pricer, live.quotes["mean_reversion"]


def test_it_says_what_is_unidentified_on_a_bound_or_outside_bid_and_ask():
    market, pricer, reversion = linear_model()
    quotes = quoted(market, made_by(market, pricer) + 30 * BP)
    free = {"reversion": (reversion, 0.0, 0.05), "idle": (ql.SimpleQuote(0.5), 0.0, 1.0)}
    result = ql_cms.calibrate(pricer, quotes, free)
    assert result.parameters.identified.tolist() == [True, False]
    assert result.parameters.on_bound[0]
    assert not result.quotes.inside.any()
    assert "idle is not identified" in str(result)


def test_two_parameters_are_not_identified_by_one_quote():
    market = ql_cms.load_market(ql_cms.SAMPLE)
    live = ql_cms.Model("linear-tsr", wings="power").on(market)
    quotes = quoted(market, made_by(market, live.cms_pricer)[-1:], grid=GRID[-1:])
    free = {name: (live.quotes[name], 0.0, 0.5) for name in ("thickness", "mean_reversion")}
    assert not ql_cms.calibrate(live.cms_pricer, quotes, free).parameters.identified.all()


def test_a_failed_fit_changes_nothing():
    market, pricer, reversion = linear_model()
    quotes = quoted(market, made_by(market, pricer) + 3 * BP)
    result = ql_cms.calibrate(
        pricer, quotes, {"reversion": (reversion, 0.0, 0.5)}, max_evaluations=1
    )
    assert not result.converged
    assert reversion.value() == 0.02
    with pytest.raises(ql_cms.CmsError, match="mean reversion must be"):
        ql_cms.calibrate(pricer, quotes, {"reversion": (reversion, 20.0, 30.0)})
    assert reversion.value() == 0.02
