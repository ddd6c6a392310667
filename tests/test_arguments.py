"""An argument of the wrong kind, or in the wrong units, is refused or noted by name."""

import datetime
import math

import numpy as np
import pytest
import QuantLib as ql

import ql_cms
from ql_cms.cli.main import main
from tests.desk import cms_leg, euribor_swap

TILT = ql_cms.NelsonSiegelTilt(-0.01, 0.0, 0.5)
ROW = ("5Y", "10Y", 0.0041, 0.0043)


class Keywords(dict):
    """The last of a case's arguments, to be given by keyword."""


def test_each_is_refused_with_its_cause(tmp_path):
    market, quote = ql_cms.load_market(ql_cms.SAMPLE), ql.SimpleQuote(0.0)
    curve, vols, today = market.discount_curve, market.volatility, market.as_of
    index, euribor = market.swap_index("10Y"), market.index("EURIBOR3M")
    pricer = ql_cms.ReplicationPricer(vols, ql_cms.LinearTsrMapping(quote))
    spreads = ql_cms.CmsSpreadQuotes([ROW], market.swap_index, euribor, curve)
    book, mark = ql_cms.Book([], pricer, curve), {("5Y", "10Y"): (0.2, 1.0, 0.0, 0.0)}
    free, file = {"reversion": (quote, 0.0, 0.1)}, tmp_path / "model.json"
    cases = [
        ("not TiltFit", "TiltMapping", ql_cms.fit_tilt(curve)),
        ("equal rows", "CorrelationMatrix", ["2Y", "10Y"], [[1, 0.8], [1]]),
        ("years must be finite", "CorrelationMatrix", [2.0, math.nan], np.eye(2)),
        ("pairs of tenors", "MarkedCorrelation", {"10Y": 0.8}),
        ("two tenors", "MarkedCorrelation", {("10Y", 0): 0.8}),
        ("years must be finite", "ExpiryTenorGrid", [1, math.nan], ["10Y"], [[1], [2]]),
        ("2 rows of 1", "ExpiryTenorGrid", ["1Y", "2Y"], ["10Y"], [1, 2]),
        ("discount curve", "BasisCurve", 0.03, 0.002),
        ("NelsonSiegelTilt", "TiltCurve", today, 0.02, (1, 2, 3)),
        ("reference date", "TiltCurve", today.to_date(), 0.02, TILT),
        ("day counter", "TiltCurve", today, 0.02, TILT, ql.Semiannual),
        ("frequency", "TiltCurve", today, 0.02, TILT, None, ql.NoFrequency),
        ("in years", "fit_tilt", curve, ["1Y", "2Y", "5Y", "10Y"]),
        ("curve to fit", "fit_tilt", market),
        ("ql.Normal or", "MarkedSabrCube", mark, index, Keywords(volatility_type=5)),
        ("expiry", "CashSettledSwaption", index, datetime.date(2030, 1, 15), 0.03),
        ("government curve", "cmt_index", "10Y", 0.03, ql.TARGET()),
        ("calendar", "cmt_index", "10Y", curve, "TARGET"),
        ("fixing_days", "cmt_index", "10Y", curve, ql.TARGET(), -1),
        ("use load_market", "Market", ql_cms.SAMPLE),
        ("folder", "load_market", None),
        ("folder", "init_folder", None),
        ("parameters", "Model", "implied", None),
        ("must be a number", "Model", "linear-tsr", {"mean_reversion": quote}),
        ("record", "save_model", file, ql_cms.Model(), {"as_of": today}),
        ("must be a Model", "check_inputs", None, ql_cms.SAMPLE, "implied"),
        ("folder's path", "check_inputs", None, market),
        ("file's path", "check_inputs", book, ql_cms.SAMPLE),
        ("bid, ask", "CmsSpreadQuotes", [ROW[:3]], market.swap_index, euribor, curve),
        ("decimal", "CmsSpreadQuotes", [(*ROW[:2], 41, 43)], market.swap_index, euribor, curve),
        ("function", "CmsSpreadQuotes", [ROW], index, euribor, curve),
        ("funding", "CmsSpreadQuotes", [ROW], market.swap_index, "EURIBOR3M", curve),
        ("lower bound", "calibrate", pricer, spreads, {"reversion": quote}),
        ("finite bounds", "calibrate", pricer, spreads, {"reversion": (quote, None, 0.1)}),
        ("CmsSpreadQuotes", "calibrate", pricer, [ROW], free),
        ("max_evaluations", "calibrate", pricer, spreads, free, 0),
        ("CmsSpreadQuotes", "calibrate_model", market, Keywords(quotes=[ROW])),
        ("pair", "Quotes", Keywords(parameters={"reversion": quote})),
        ("expiry, tenor", "Quotes", Keywords(vols={"vol/5Y/10Y": quote})),
        (
            "each scenario",
            "apply_scenarios",
            book,
            market,
            Keywords(scenarios=[{"all rates": 0.001}]),
        ),
        ("each scenario", "apply_scenarios", book, market, Keywords(scenarios={"up": {3: 0.001}})),
        ("pair", "compare", [], vols, curve, Keywords(bounds=0.1)),
        ("instance of Wings", "SmileHaganPricer", vols, None, "power"),
        ("instance of Wings", "InArrearsPricer", market.caplet_volatility, "replication", None, 1),
        ("discount curve", "InArrearsPricer", market.caplet_volatility, "exact", 0.03),
        ("whole numbers", "MonteCarloPricer", [0.01], [0.0], Keywords(seed=-1)),
        ("whole numbers", "MonteCarloPricer", [0.01], [0.0], Keywords(paths=1e4)),
        ("mapping from expiries", "SpreadCorrelation", 0.8),
        ("list of rates", "PayoffLeg", cms_leg(index), abs, "a"),
        ("strike less forward", "InterpolatedCube", {("5Y", "10Y"): 0.008}, index),
        ("ql.Normal or", "InterpolatedCube", {}, index, Keywords(volatility_type="normal")),
        ("as from load_market", "load_trades", ql_cms.SAMPLE / "trades.csv", ql_cms.SAMPLE),
        ("must be a Model", "save_model", file, pricer),
        ("Results or a Table", "write_results", file, [1.0]),
    ]
    for cause, name, *given in cases:
        by_keyword = given.pop() if isinstance(given[-1], Keywords) else {}
        with pytest.raises(ql_cms.CmsError, match=cause):
            getattr(ql_cms, name)(*given, **by_keyword)
    with pytest.raises(ql_cms.CmsError, match="from load_market"):
        ql_cms.Model().on(ql_cms.SAMPLE)
    for cause, call, *given in [
        ("mapping from their names", book.deltas, [quote]),
        ("mapping from their names", book.gamma, [quote]),
        ("mapping from their names", book.sensitivities, [quote]),
        ("atm_quotes", book.vegas, market.quotes),
        ("3 strikes and 2 vols", ql_cms.SabrSmile.fit, [0.01, 0.02, 0.03], [0.2, 0.2], 0.02, 1.0),
        ("has 1 cells, not 2", repr, ql_cms.Table({"a": [1.0, 2.0], "b": [1.0]})),
        ("not 'pct'", repr, ql_cms.Table({"a": [1.0]}, {"a": "pct"})),
    ]:
        with pytest.raises(ql_cms.CmsError, match=cause):
            call(*given)
    assert not file.exists()


@pytest.mark.parametrize("name", ["Cap", "Floor", "DigitalCap", "DigitalFloor"])
def test_a_strike_that_looks_like_per_cent_is_warned_of(name):
    option, payout = getattr(ql_cms, name), [0.01] * name.startswith("Digital")
    with pytest.warns(ql_cms.CmsWarning, match="350%"):
        option(cms_leg(euribor_swap()), [0.03, 3.5], *payout)
    assert option(cms_leg(euribor_swap(), gearings=[10.0]), 0.35, *payout).coupons


def test_numpys_numbers_and_bare_curves_are_taken(tmp_path):
    grid = ql_cms.ExpiryTenorGrid(np.array([1, 3]), np.array([10]), np.array([[1], [2]]))
    assert grid.at(np.array([2.0]), 10.0) == pytest.approx([1.5])
    model = ql_cms.Model("linear-tsr", {"mean_reversion": np.float32(0.25)})
    ql_cms.save_model(tmp_path / "model.json", model)
    assert ql_cms.load_model(tmp_path / "model.json").parameters == {"mean_reversion": 0.25}
    flat = ql.FlatForward(0, ql.TARGET(), 0.03, ql.Actual365Fixed())
    assert ql_cms.BasisCurve(flat, 0.01).discount(2.0) == pytest.approx(math.exp(-0.08))


def test_a_price_that_looks_like_a_share_of_par_is_noted():
    curve = ql.YieldTermStructureHandle(ql.FlatForward(0, ql.TARGET(), 0.03, ql.Actual365Fixed()))
    dates = ql.MakeSchedule(ql.Date(17, 3, 2025), ql.Date(17, 3, 2030), ql.Period("1Y"))
    leg = ql.FixedRateLeg(dates, ql.Actual360(), [100.0], [0.03])
    notes = {"slip": ql_cms.Note(leg, price=0.985), "sound": ql_cms.Note(leg, price=98.5)}
    (said,) = ql_cms.Book(notes, ql_cms.CmsPricer(), curve).summary().notes
    assert "slip" in said and "0.985 is read as per 100" in said


def test_the_command_says_when_a_model_is_not_used(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    ql_cms.init_folder("desk")
    assert main(["check", "--market", "desk"]) == 0
    assert "desk/model.json is not used" in capsys.readouterr().out
    assert main(["check", "--market", "desk", "--model", "desk/model.json"]) == 0
    assert "is not used" not in capsys.readouterr().out
    assert main(["compare", "--model", "desk/model.json"]) == 2
    assert "takes no --model" in capsys.readouterr().err
    with pytest.raises(SystemExit):
        main(["compare", "--modal"])
