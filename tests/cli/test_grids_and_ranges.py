"""Grids in models and their files, the market's correlations, and the range over models."""

import json
import pickle
import shutil
from pathlib import Path

import numpy as np
import openpyxl
import pytest

import ql_cms
from ql_cms.runs import model_range

pytestmark = pytest.mark.filterwarnings("ignore::ql_cms.errors.CmsWarning")

STORED = Path(__file__).with_name("model_v2.json")
TRADES = ql_cms.SAMPLE / "trades.csv"
GRID = ql_cms.ExpiryTenorGrid(["5Y", "20Y"], ["2Y", 30], [[1.0, 0.9], [0.8, 0.7]])
MARKS = {
    ("10Y", "2Y"): ql_cms.SpreadCorrelation({"1Y": 0.8, "10Y": 0.86}),
    ("30Y", "2Y"): ql_cms.SpreadCorrelation({"1Y": 0.66, "10Y": 0.75}),
}


def by_hand(market, mapping, wings, trades=TRADES):
    pricer = ql_cms.ReplicationPricer(market.volatility, mapping, wings)
    legs = ql_cms.load_trades(trades, market)
    return ql_cms.Book(legs, ql_cms.CopulaSpreadPricer(pricer, MARKS), market.discount_curve).npvs()


def test_a_version_2_file_opens_whole_and_prices_as_its_classes_do(run, tmp_path):
    model = ql_cms.load_model(STORED)
    ql_cms.save_model(tmp_path / "again.json", model)
    assert json.loads((tmp_path / "again.json").read_text()) == json.loads(STORED.read_text())
    assert pickle.loads(pickle.dumps(model)) == model
    market = ql_cms.load_market(ql_cms.SAMPLE, "sabr")
    market.cube.use_beta(ql_cms.ExpiryTenorGrid(["5Y"], ["2Y", "30Y"], [[0.3, 0.6]]))
    mapping = ql_cms.ImpliedNonlinearMapping(ql_cms.MarkedCorrelation(MARKS), GRID)
    expected = by_hand(market, mapping, ql_cms.ContinuedWings(absolute_cutoff=0.1))
    found = run("price", "--model", STORED, "--format", "json").json()
    assert [trade["npv"] for trade in found["trades"]] == pytest.approx(expected, abs=1e-3)
    assert found["parameters"]["basis_beta"]["values"] == GRID.values
    assert run("price", "--model", STORED, "--output", tmp_path / "out.xlsx").status == 0
    rows = openpyxl.load_workbook(tmp_path / "out.xlsx")["summary"].values
    assert ("basis_beta/20Y/2Y", 0.8) in [row[:2] for row in rows]


@pytest.mark.parametrize(
    ("model", "version"),
    [
        (ql_cms.Model("implied", {"thickness": 0.3, "sabr_beta": 0.4}, "sabr", "power"), 1),
        (ql_cms.Model("implied", {"basis_beta": GRID}), 2),
        (ql_cms.Model(wings="continued"), 2),
        (ql_cms.Model(parameters={"absolute_cutoff": 0.1}), 2),
    ],
)
def test_a_file_is_of_version_1_if_that_can_hold_it(model, version, tmp_path):
    ql_cms.save_model(tmp_path / "model.json", model)
    assert json.loads((tmp_path / "model.json").read_text())["version"] == version
    assert ql_cms.load_model(tmp_path / "model.json") == model


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"values": [[1, 0.9]]}, "needs 2 rows"),
        ({"values": [[1, 9], [1, 1]]}, "must be finite and in"),
        ({"values": [[1, "1"], [1, 1]]}, "a row of values"),
        ({"expiries": ["20Y", "5Y"]}, "increasing"),
        ({"expiries": ["5Y", "soon"]}, "soon"),
        ({"units": "%"}, "a grid has"),
    ],
    ids=str,
)
def test_a_damaged_grid_is_refused(write, change, cause):
    document = json.loads(STORED.read_text())
    document["parameters"]["basis_beta"] |= change
    with pytest.raises(ql_cms.CmsError, match=f"model.json: basis_beta.*{cause}"):
        ql_cms.load_model(write("model.json", json.dumps(document)))


def test_a_number_after_a_grid_of_betas_replaces_it():
    market, grid = ql_cms.load_market(ql_cms.SAMPLE, "sabr"), ql_cms.load_model(STORED).parameters
    models = [
        ql_cms.Model(parameters={"sabr_beta": b}, smile="sabr")
        for b in (0.4, grid["sabr_beta"], 0.4)
    ]
    first, between, last = (ql_cms.price_trades(TRADES, market, m).summary["total"] for m in models)
    assert first == pytest.approx(last, abs=1.0)
    assert first != pytest.approx(between, abs=10.0)


def test_a_grids_risk_is_that_of_all_its_nodes():
    flat = ql_cms.ExpiryTenorGrid(["5Y", "20Y"], ["2Y", "30Y"], [[0.02] * 2] * 2)
    found, expected = (
        ql_cms.measure_risk(
            TRADES, ql_cms.SAMPLE, ql_cms.Model(parameters={"mean_reversion": r}), only="parameters"
        )["trades"]["mean_reversion +0.01"]
        for r in (flat, 0.02)
    )
    assert found == pytest.approx(expected, rel=1e-6)


def test_twenty_noisy_spreads_fit_and_the_saved_file_prices_them_again(
    run, write, shared, tmp_path
):
    folder, saved = shared / "markets" / "eur_estr_2024_03_15", tmp_path / "model.json"
    nodes = [(m, t) for m in ("5Y", "10Y", "15Y", "20Y", "30Y") for t in ("2Y", "5Y", "10Y", "30Y")]

    def spreads(model):
        market = ql_cms.load_market(folder)
        rows, funding = [(*node, 0.0, 0.0) for node in nodes], market.index("EURIBOR3M")
        quotes = ql_cms.CmsSpreadQuotes(rows, market.swap_index, funding, market.discount_curve)
        return 1e4 * quotes.fair_spreads(model.on(market).cms_pricer)

    mids = spreads(ql_cms.Model("implied", {"correlation_decay": 0.02}))
    mids += np.random.default_rng(1).uniform(-0.5, 0.5, 20)
    rows = [f"{m},{t},{mid - 1},{mid + 1}" for (m, t), mid in zip(nodes, mids, strict=True)]
    quotes = write("quotes.csv", "maturity,tenor,bid (bp),ask (bp)", *rows)
    command = "calibrate", "--market", folder, "--quotes", quotes, "--strict", "--save", saved
    assert run(*command).status == 1
    assert (
        run(*command, "--fit", "mean_reversion", "--grid", "--report", tmp_path / "p.html").status
        == 0
    )
    assert np.abs(spreads(ql_cms.load_model(saved)) - mids).max() < 1.0
    assert "on a grid of 5 x 4" in (tmp_path / "p.html").read_text(encoding="utf-8")


@pytest.mark.parametrize(
    "options",
    [
        "--wings power --fit thickness",
        "--model implied-linear --fit basis_beta",
        "--smile sabr --fit sabr_beta",
    ],
)
def test_each_other_grid_is_fitted_saved_and_read_back(run, write, tmp_path, options):
    quotes = write("q.csv", "maturity,tenor,bid,ask", "10Y,10Y,42bp,44bp", "10Y,30Y,67bp,69bp")
    saved = tmp_path / "model.json"
    found = run(
        "calibrate",
        "--quotes",
        quotes,
        *options.split(),
        "--grid",
        "--save",
        saved,
        "--format",
        "json",
    ).json()
    model = ql_cms.load_model(saved)
    assert model.parameters[options.split()[-1]].values == [[r["value"] for r in found["fitted"]]]
    market = ql_cms.load_market(ql_cms.SAMPLE, model.smile)
    rows, funding = [("10Y", t, 0.0, 0.0) for t in ("10Y", "30Y")], market.index("EURIBOR3M")
    again = ql_cms.CmsSpreadQuotes(rows, market.swap_index, funding, market.discount_curve)
    fitted = [row["model"] for row in found["quotes"]]
    assert again.fair_spreads(model.on(market).cms_pricer) == pytest.approx(fitted, abs=1e-7)


def test_the_markets_correlations_are_used_on_request_or_noted(run, tmp_path):
    def ignores(*options):
        notes = run("price", "--model", "implied", *options, "--format", "json").json()["notes"]
        return any("ignores the market's correlations" in note for note in notes)

    asked = "--set", "market_correlations=true"
    assert (ignores(), ignores(*asked)) == (True, False)
    both = run("price", "--model", "implied", *asked, "--set", "correlation_decay=0.02")
    assert "no effect beside market_correlations" in both.err
    ql_cms.save_model(tmp_path / "m.json", ql_cms.Model("implied", {"correlation_decay": 0.0}))
    assert "correlation_decay is unused" in run("price", "--model", tmp_path / "m.json", *asked).err
    folder = shutil.copytree(ql_cms.SAMPLE, tmp_path / "market")
    (folder / "correlations.csv").unlink()
    files = "--market", folder, "--trades", TRADES
    assert not ignores(*files)
    assert "needs a correlations file" in run("price", "--model", "implied", *asked, *files).err


def test_a_range_spans_the_named_models_and_the_one_in_use(run, write):
    trades = write(
        "t.csv",
        "id,product,tenor,tenor2,start,end,frequency,notional,floor",
        "leg,cms_leg,30Y,,2035-03-19,3Y,1Y,1e7,",
        "paid,cms_leg,10Y,,2030-03-18,3Y,1Y,-1e7,",
        "slope,cms_spread_leg,10Y,2Y,2030-03-18,2Y,1Y,1e7,0",
    )
    command = "price", "--market", ql_cms.SAMPLE, "--trades", trades, "--model", "hagan"
    found = run(*command, "--range", "--format", "json").json()
    market = ql_cms.load_market(ql_cms.SAMPLE)
    mappings = [
        ql_cms.LinearTsrMapping(0.0),
        ql_cms.LinearTsrMapping(0.03),
        ql_cms.SwapYieldMapping(),
    ]
    mappings += map(ql_cms.ImpliedNonlinearMapping, (None, ql_cms.MarkedCorrelation(MARKS)))
    wings = ql_cms.MatchedWings(), ql_cms.ContinuedWings(), ql_cms.PowerWings()
    values = [[trade["npv"] for trade in found["trades"]]]
    values += [by_hand(market, mapping, tails, trades) for mapping in mappings for tails in wings]
    for name, extreme in (("low", np.min), ("high", np.max)):
        assert [trade[name] for trade in found["trades"]] == pytest.approx(extreme(values, axis=0))
        assert found[name] == pytest.approx(extreme(np.sum(values, axis=1)))
    assert any("the model in use and 15 others" in note for note in found["notes"])


def test_a_model_that_refuses_one_trade_still_counts_for_the_others(monkeypatch):
    class Choosy(ql_cms.LinearTsrMapping):
        def weighting(self, fixings, *others):
            fixings.refuse(np.full(len(fixings), fixings.tenor == 30), "it is too long")
            return super().weighting(fixings, *others)

    monkeypatch.setattr(model_range, "_mappings", lambda _: {"choosy": Choosy(0.2)})
    found = ql_cms.price_trades(TRADES, ql_cms.SAMPLE, model_range=True)
    trades = found["trades"]
    assert list(trades.id[trades.low == trades.high]) == ["floor"]
    assert found.summary["low"] == found.summary["high"] == found.summary["total"]
    assert any("range of floor leaves out choosy" in n and "too long" in n for n in found.notes)
