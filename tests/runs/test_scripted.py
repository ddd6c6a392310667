"""The command's work, called from Python on files and on a user's own objects."""

import json

import openpyxl
import pytest
import QuantLib as ql

import ql_cms
from ql_cms.cli.main import main
from tests.desk import BP, cms_leg, euribor_swap, flat_curve, native_tsr, stock_swap

TRADES = ql_cms.SAMPLE / "trades.csv"
MODEL = ql_cms.Model("hagan")
RUNS = {
    "price --coupons": lambda *given: ql_cms.price_trades(*given, coupons=True),
    "risk --only gamma vega": lambda *given: ql_cms.measure_risk(*given, only=["gamma", "vega"]),
    "scenarios": lambda *given: ql_cms.apply_scenarios(
        *given, scenarios=ql_cms.SAMPLE / "scenarios.csv"
    ),
}


@pytest.mark.parametrize("command", RUNS)
def test_files_legs_and_a_book_all_give_what_the_command_does(command, tmp_path):
    path = tmp_path / "out.json"
    assert main([*command.split(), "--model", "hagan", "--output", str(path)]) == 0
    expected = json.loads(path.read_text())
    market = ql_cms.load_market(ql_cms.SAMPLE)
    legs, live = ql_cms.load_trades(TRADES, market), MODEL.on(market)
    book = ql_cms.Book(legs, live.pricers, market.discount_curve)
    for given in [
        (TRADES, ql_cms.SAMPLE, MODEL),
        (TRADES, market, MODEL),
        (legs, market, live),
        (book, market, live),
    ]:
        results = RUNS[command](*given)
        ql_cms.write_results(path, results)
        found = json.loads(path.read_text())
        assert (found["model"], found["as_of"]) == ("hagan", "2025-01-15")
        for name in results.tables:
            for ours, theirs in zip(found[name], expected[name], strict=True):
                assert ours == pytest.approx(theirs, abs=1e-3)


def test_a_desks_own_quotes_drive_scenarios_and_risk_as_quantlib_has_them(tmp_path):
    rate, vol, reversion = ql.SimpleQuote(0.03), ql.SimpleQuote(0.008), ql.SimpleQuote(0.0)
    curve = flat_curve(rate)
    flat = (0, ql.TARGET(), ql.Following, ql.QuoteHandle(vol), ql.Actual365Fixed(), ql.Normal)
    vols = ql.SwaptionVolatilityStructureHandle(ql.ConstantSwaptionVolatility(*flat))
    leg = cms_leg(euribor_swap("10Y", curve))
    pricer = ql_cms.ReplicationPricer(vols, ql_cms.LinearTsrMapping(ql.QuoteHandle(reversion)))
    book = ql_cms.Book({"mine": leg}, pricer, curve)
    quotes = ql_cms.Quotes(
        rates={"flat": rate}, vols={("5Y", "10Y"): vol}, parameters={"reversion": (reversion, 0.01)}
    )
    shifts = {"both": {"flat": 25 * BP, "vol/*": 10 * BP}, "typo": {"flta": BP}}
    stressed = ql_cms.apply_scenarios(book, quotes, scenarios=shifts)
    risk = ql_cms.measure_risk(book, quotes)
    assert (rate.value(), vol.value()) == (0.03, 0.008)
    assert list(stressed["scenarios"].failed) == [False, True]
    assert not stressed.succeeded
    for results in (stressed, risk, ql_cms.price_trades(book)):
        ql_cms.write_report(tmp_path / "page.html", results)
        assert "2024-03-15" in (tmp_path / "page.html").read_text()

    ql.setCouponPricer(leg, native_tsr(vols))
    swap = stock_swap(leg, curve)

    def npv(rate_move, vol_move):
        rate.setValue(0.03 + rate_move * BP), vol.setValue(0.008 + vol_move * BP)
        return swap.NPV()

    assert stressed["scenarios"].change[0] == pytest.approx(npv(25, 10) - npv(0, 0), rel=1e-4)
    assert risk["trades"].delta[0] == pytest.approx(npv(0.5, 0) - npv(-0.5, 0), rel=1e-3)
    assert risk["trades"].vega[0] == pytest.approx(npv(0, 0.5) - npv(0, -0.5), rel=1e-3)
    assert risk["trades"]["reversion +0.01"][0] > 0


def test_a_calibrated_model_reprices_its_quotes_and_is_what_was_saved(tmp_path):
    start, path = ql_cms.Model(wings="power"), tmp_path / "model.json"
    fitted = ql_cms.calibrate_model(
        ql_cms.SAMPLE, start, fit=["thickness", "mean_reversion"], save=path
    )
    assert ql_cms.load_model(path) == fitted.model
    market = ql_cms.load_market(ql_cms.SAMPLE)
    rows = [(q.maturity, q.tenor, q.bid, q.ask) for q in market.data.cms_spreads]
    funding = market.index("EURIBOR3M")
    quotes = ql_cms.CmsSpreadQuotes(rows, market.swap_index, funding, market.discount_curve)
    spreads = quotes.fair_spreads(fitted.model.on(market).cms_pricer)
    assert ((quotes.bids <= spreads) & (spreads <= quotes.asks)).all()


def test_a_comparison_and_a_bare_table_are_written(tmp_path):
    found = ql_cms.compare_pricers(
        TRADES, ql_cms.SAMPLE, {"mean_reversion": 0.02}, against=["linear-tsr"], tolerance=0.02 * BP
    )
    assert found.summary["passed"] is True
    ql_cms.write_results(tmp_path / "gaps.xlsx", found["trades"])
    assert openpyxl.load_workbook(tmp_path / "gaps.xlsx")["table"]["B2"].value == "leg"
    with pytest.raises(ql_cms.CmsError, match="must end in"):
        ql_cms.write_results(tmp_path / "gaps.txt", found)


def test_inputs_that_do_not_belong_together_are_refused():
    market = ql_cms.load_market(ql_cms.SAMPLE)
    legs, pricer = ql_cms.load_trades(TRADES, market), ql_cms.HaganPricer(market.volatility)
    book = ql_cms.Book(legs, pricer, market.discount_curve)
    for given, cause in [
        ((book, market, MODEL), "its own pricers"),
        ((book, ql_cms.SAMPLE), "that it was built on"),
        ((legs, ql_cms.SAMPLE), "that they were built on"),
        ((legs, market, pricer), "put a pricer in a Book"),
        ((legs,), "in a Book"),
    ]:
        with pytest.raises(ql_cms.CmsError, match=cause):
            ql_cms.price_trades(*given)
    with pytest.raises(ql_cms.CmsError, match="workers build the book again"):
        ql_cms.apply_scenarios(legs, market, scenarios={"up": {"vol/*": BP}}, jobs=2)
    with pytest.raises(ql_cms.CmsError, match="no quotes"):
        ql_cms.measure_risk(book, only=["delta"])
