"""Grids fitted to made-up spreads that another model gave."""

import numpy as np
import pytest
import QuantLib as ql

import ql_cms

pytestmark = pytest.mark.filterwarnings("ignore::ql_cms.errors.CmsWarning")

NODES = [(m, t) for m in ("5Y", "10Y", "15Y", "20Y", "30Y") for t in ("2Y", "5Y", "10Y", "30Y")]


def quoted(market, mids, nodes=NODES):
    rows = [(*node, mid - 1e-4, mid + 1e-4) for node, mid in zip(nodes, mids, strict=True)]
    funding = market.index("EURIBOR3M" if market.data.currency == "EUR" else "SOFR")
    return ql_cms.CmsSpreadQuotes(rows, market.swap_index, funding, market.discount_curve)


def tsr(market, reversion):
    return ql_cms.ReplicationPricer(market.volatility, ql_cms.LinearTsrMapping(reversion))


def test_twenty_noisy_spreads_of_another_model_fit_where_one_number_cannot(shared):
    market = ql_cms.load_market(shared / "markets" / "eur_estr_2024_03_15")
    other = ql_cms.ImpliedNonlinearMapping(ql_cms.ExponentialCorrelation(0.02))
    mids = quoted(market, np.zeros(20)).fair_spreads(
        ql_cms.ReplicationPricer(market.volatility, other)
    )
    quotes = quoted(market, mids + np.random.default_rng(0).uniform(-0.5e-4, 0.5e-4, 20))

    one = ql.SimpleQuote(0.0)
    assert not ql_cms.calibrate(
        tsr(market, one), quotes, {"r": (one, -0.2, 0.5)}
    ).quotes.inside.all()
    grid = quotes.grid(0.0)
    found = ql_cms.calibrate(tsr(market, grid), quotes, {"reversion": (grid, -0.2, 0.5)})
    assert found.converged
    again = quotes.fair_spreads(tsr(market, found.grids["reversion"]))
    assert ((quotes.bids < again) & (again < quotes.asks)).all()
    assert again == pytest.approx(found.quotes.model, abs=1e-12)
    assert grid.values[1][3].value() == found.values["reversion/10Y/30Y"]


def small_market():
    market = ql_cms.load_market(ql_cms.SAMPLE)
    nodes = [(m, t) for m in ("5Y", "10Y") for t in ("2Y", "10Y", "30Y")]
    return market, nodes, quoted(market, np.zeros(6), nodes).fair_spreads(tsr(market, 0.03))


def test_the_grid_stays_flat_where_one_number_serves():
    market, nodes, mids = small_market()
    quotes = quoted(market, mids + 2e-5 * np.array([1, -1, 1, -1, 1, -1]), nodes)
    fits = []
    for smoothness in (None, 0.0):
        grid = quotes.grid(0.0)
        found = ql_cms.calibrate(
            tsr(market, grid), quotes, {"r": (grid, -0.2, 0.5)}, smoothness=smoothness
        )
        fits.append(list(found.values.values()))
    assert fits[0] == pytest.approx([0.03] * 6, abs=0.003)
    assert np.ptp(fits[1]) > 0.1


def test_a_quote_out_of_reach_is_named_and_leaves_the_rest_inside():
    market, nodes, mids = small_market()
    quotes = quoted(market, mids + 1e-4 * np.array([20, 0, 0, 0, 0, 3]), nodes)
    grid = quotes.grid(0.0)
    found = ql_cms.calibrate(tsr(market, grid), quotes, {"r": (grid, -0.2, 0.5)})
    assert found.quotes.inside.tolist() == [False] + [True] * 5
    assert "bp for 5Y on CMS2Y" in found.quotes.notes[-1]


def test_a_grid_of_plain_numbers_is_refused():
    market, nodes, mids = small_market()
    grid = ql_cms.ExpiryTenorGrid(["5Y"], ["10Y"], [[0.0]])
    with pytest.raises(ql_cms.CmsError, match="needs a"):
        ql_cms.calibrate(tsr(market, grid), quoted(market, mids, nodes), {"r": (grid, 0.0, 0.5)})
