import csv
import io
import shutil
import subprocess
import sys

import numpy as np
import openpyxl
import pytest
import QuantLib as ql

import ql_cms
from ql_cms.io.models.catalogue import MODELS
from tests.desk import BOOKS, BP, native_tsr, stock_swap

SAMPLE = ("--market", ql_cms.SAMPLE)
HEADER = "id,product,tenor,start,end,frequency,notional"


def files(shared, name):
    return "--market", shared / "markets" / name, "--trades", shared / "books" / BOOKS[name]


def quantlib_npv(market, row):
    """A row of a small book, from stock legs and QuantLib's own pricer."""
    index, roll, days = market.swap_index(row["tenor"]), ql.ModifiedFollowing, ql.Actual360()
    start, nominal = ql.DateParser.parseISO(row["start"]), [float(row["notional"])]
    end = (
        start + ql.Period(row["end"])
        if row["end"][-1] == "Y"
        else ql.DateParser.parseISO(row["end"])
    )
    dates = ql.MakeSchedule(
        start, end, ql.Period(row["frequency"]), calendar=index.fixingCalendar(), convention=roll
    )

    def value(leg):
        return stock_swap(leg, market.discount_curve).NPV()

    def cms(**terms):
        leg = ql.CmsLeg(nominal, dates, index, days, roll, **terms)
        ql.setCouponPricer(leg, native_tsr(market.volatility, 0.02, -0.05, 0.15))
        return value(leg)

    whole = cms(
        **{f"{n}s": [float(row[n])] for n in ("gearing", "spread", "cap", "floor") if row[n]}
    )
    strike, spread = ([float(row[name] or 0)] for name in ("strike", "funding_spread"))
    if row["product"] == "cms_cap":
        return whole - cms(caps=strike)
    if row["product"] == "cms_floor":
        return cms(floors=strike) - whole
    if row["funding"] == "fixed":
        return whole - value(ql.FixedRateLeg(dates, days, nominal, strike))
    if row["funding"]:
        build = ql.OvernightLeg if row["funding"] == "SOFR" else ql.IborLeg
        return whole - value(
            build(nominal, dates, market.index(row["funding"]), days, spreads=spread)
        )
    return whole


@pytest.mark.parametrize("name", BOOKS)
def test_the_small_books_are_worth_what_quantlib_makes_of_them(run, shared, name):
    options = (
        "--wings",
        "truncated",
        "--set",
        "mean_reversion=2%",
        "--coupons",
        "--format",
        "json",
    )
    found = run("price", *files(shared, name), *options).json()
    market = ql_cms.load_market(shared / "markets" / name)
    rows = list(csv.DictReader((shared / "books" / BOOKS[name]).read_text().splitlines()))
    assert found["as_of"] == market.as_of.ISO()
    assert [trade["id"] for trade in found["trades"]] == [row["id"] for row in rows]
    for trade, row in zip(found["trades"], rows, strict=True):
        assert trade["npv"] == pytest.approx(
            quantlib_npv(market, row), abs=0.02 * BP * abs(float(row["notional"]))
        )
    assert sum(flow["value"] for flow in found["coupons"]) == pytest.approx(found["total"])
    assert any("left out" in note for note in found["notes"])


@pytest.mark.parametrize("name", BOOKS)
def test_every_model_prices_the_small_books_plausibly(run, shared, name):
    convexities = {}
    for model in MODELS:
        trades = run("price", *files(shared, name), "--model", model, "--format", "json").json()
        convexities[model] = np.array([trade["convexity"] for trade in trades["trades"]])
    for model, found in convexities.items():
        ratios = found / convexities["linear-tsr"]
        assert ((ratios > 0.35) & (ratios < 1.4)).all(), model


def test_parameters_set_from_the_command_reach_the_model(run):
    market = ql_cms.load_market(ql_cms.SAMPLE)
    legs, volatility = ql_cms.load_trades(ql_cms.SAMPLE / "trades.csv", market), market.volatility
    tilt, basis = ql_cms.NelsonSiegelTilt(0.001, 0.0001, 0.3), ql_cms.LognormalBasis(None, 0.4, 0.5)
    implied = ql_cms.ImpliedNonlinearMapping(ql_cms.ExponentialCorrelation(0.05), 0.8, False)
    cases = {
        "tilt a=10bp b=1bp k=0.3 basis_volatility=40% basis-correlation=0.5": ql_cms.TiltPricer(
            volatility, tilt, basis
        ),
        "implied correlation_decay=0.05 basis_beta=0.8 normalise=no": ql_cms.ReplicationPricer(
            volatility, implied
        ),
        "coleman libor_volatility=60bp libor_correlation=0.7": ql_cms.ColemanPricer(
            volatility, 0.006, 0.7
        ),
    }
    for command, pricer in cases.items():
        model, *settings = command.split()
        found = run(
            "price", "--model", model, *(f"--set={s}" for s in settings), "--format", "json"
        ).json()
        assert found["total"] == pytest.approx(
            ql_cms.Book(legs, pricer, market.discount_curve).npvs().sum(), abs=1e-4
        )


def test_every_product_as_a_row_is_its_python_twin(run, write):
    market = ql_cms.load_market(ql_cms.SAMPLE)
    long, short, days = market.swap_index("10Y"), market.swap_index("2Y"), ql.Actual360()
    dates = ql.MakeSchedule(
        ql.Date(17, 3, 2025), ql.Date(17, 3, 2028), ql.Period("1Y"), calendar=ql.TARGET()
    )
    cms, slope = (
        ql.CmsLeg([1e6], dates, long, days),
        ql.SwapSpreadIndex("S", long, short, 1.0, -0.8),
    )
    spread, floored = (ql.CmsSpreadLeg([1e6], dates, slope, days, floors=f) for f in ([], [0.005]))
    cmt = ql.CmsLeg([1e6], dates, ql_cms.cmt_index("10Y", market.curve("GOVT"), ql.TARGET()), days)
    fixed = ql.FixedRateLeg(dates, days, [1e6], [0.01])
    late = [
        ql.CmsCoupon(
            ql.TARGET().advance(c.date(), 5, ql.Days),
            1e6,
            c.accrualStartDate(),
            c.accrualEndDate(),
            0,
            long,
            1.0,
            0.0,
            ql.Date(),
            ql.Date(),
            ql.Actual365Fixed(),
            True,
        )
        for c in map(ql.as_coupon, cms)
    ]
    pair = "tenor2=2Y weight2=-0.8"
    twins = {
        "cms_leg payment_lag=5 fixing_days=0 in_arrears=yes day_count=ACT/365F": late,
        f"cms_spread_leg {pair} floor=0.005": floored,
        f"cms_spread_swap {pair} funding=fixed strike=0.01": ql_cms.CmsSwap(spread, fixed),
        f"steepener_note {pair} floor=0.005": [*floored, ql.Redemption(1e6, dates[-1])],
        f"cms_spread_cap {pair} strike=0.01": ql_cms.Cap(spread, 0.01),
        f"cms_spread_floor {pair} strike=0.01": ql_cms.Floor(spread, 0.01),
        f"cms_spread_digital_cap {pair} strike=0.01 payout=0.02": ql_cms.DigitalCap(
            spread, 0.01, 0.02
        ),
        f"cms_spread_digital_floor {pair} strike=0.01 payout=0.02": ql_cms.DigitalFloor(
            spread, 0.01, 0.02
        ),
        "cms_digital_cap strike=0.04 payout=0.02 pay_at_maturity=yes": ql_cms.DigitalCap(
            ql.CmsZeroLeg([1e6], dates, long, days), 0.04, 0.02
        ),
        "cms_digital_floor strike=0.02 payout=0.02": ql_cms.DigitalFloor(cms, 0.02, 0.02),
        "range_accrual payout=0.05 lower=0.02 upper=0.03": ql_cms.RangeAccrual(
            cms, 0.05, 0.02, 0.03
        ),
        f"range_accrual {pair} payout=0.05 lower=0 observation=3M": ql_cms.RangeAccrual(
            spread, 0.05, 0.0, None, "3M"
        ),
        "duration_cms_leg duration=10": ql_cms.DurationAdjustedLeg(cms, 10),
        "cmt_leg curve=GOVT": cmt,
        "cmt_swap curve=GOVT funding=fixed strike=0.01": ql_cms.CmsSwap(cmt, fixed),
        "ibor_in_arrears curve=EURIBOR6M cap=0.03 tenor=": ql.IborLeg(
            [1e6], dates, market.index("EURIBOR6M"), caps=[0.03], isInArrears=True
        ),
        "cash_swaption strike=0.03 option=receiver end= frequency=": ql_cms.CashSettledSwaption(
            long, dates[0], 0.03, 1e6, "receiver"
        ),
    }
    common = {
        "tenor": "10Y",
        "start": "2025-03-17",
        "end": "3Y",
        "frequency": "1Y",
        "notional": "1e6",
    }
    rows = [
        {"id": text, "product": text.split()[0]}
        | common
        | dict(term.split("=") for term in text.split()[1:])
        for text in twins
    ]
    names = list(dict.fromkeys(name for row in rows for name in row))
    path = write(
        "all.csv", ",".join(names), *(",".join(row.get(name, "") for name in names) for row in rows)
    )
    found = run(
        "price",
        *SAMPLE,
        "--trades",
        path,
        "--set",
        "spread_correlation=0.7",
        "--coupons",
        "--format",
        "json",
    ).json()
    pricers = [ql_cms.CopulaSpreadPricer(ql_cms.ReplicationPricer(market.volatility), 0.7)]
    pricers.append(
        ql_cms.InArrearsPricer(market.caplet_volatility, discount_curve=market.discount_curve)
    )
    expected = ql_cms.Book(twins, pricers, market.discount_curve).npvs()
    assert [trade["npv"] for trade in found["trades"]] == pytest.approx(expected, abs=1e-5)
    assert {flow["id"] for flow in found["coupons"]} == set(twins)
    assert found["trades"][-1]["physical"] == pytest.approx(expected[-1], rel=0.05)


def test_a_seasoned_trade_takes_the_fixings_file_and_correlations_come_from_theirs(
    run, write, tmp_path
):
    folder = shutil.copytree(ql_cms.SAMPLE, tmp_path / "market")
    trades = write(
        "t.csv", HEADER + ",tenor2,strike", "old,cms_spread_cap,10Y,2024-03-18,3Y,1Y,1e6,2Y,0.001"
    )
    command = ("price", "--market", folder, "--trades", trades, "--coupons", "--format", "json")
    refused = run(*command)
    assert (refused.status, refused.out) == (2, "")
    assert "t.csv, line 2: trade old" in refused.err
    assert "Missing" in refused.err
    write(
        "market/fixings.csv", "index,date,rate", "CMS10Y,2024-03-14,2.6%", "CMS2Y,2024-03-14,2.1%"
    )
    header = "tenor,tenor2,strike,correlation"
    write("market/correlations.csv", header, "10Y,2Y,0.001,0.6", "2Y,10Y,-0.005,0.62")
    marked, flat = run(*command).json(), run(*command, "--set", "spread_correlation=0.6").json()
    assert marked["coupons"][0]["rate"] == pytest.approx(0.004)
    assert marked["total"] == pytest.approx(flat["total"], rel=1e-4)
    write("market/correlations.csv", header, "10Y,2Y,0.01,0.5", "10Y,2Y,,0.7")
    assert "correlations.csv, line 3" in run(*command).err


def test_a_trade_id_stays_text_in_every_output(run, write, tmp_path):
    ids = ["=1+1", "<b>"]
    trades = write("t.csv", HEADER, *(f"{name},cms_leg,10Y,2025-03-17,2Y,1Y,1e6" for name in ids))
    command = ("price", *SAMPLE, "--trades", trades)
    assert [
        row["id"] for row in csv.DictReader(io.StringIO(run(*command, "--format", "csv").out))
    ] == ["'=1+1", "<b>"]
    assert [trade["id"] for trade in run(*command, "--format", "json").json()["trades"]] == ids
    assert (
        run(*command, "--output", tmp_path / "out.xlsx", "--report", tmp_path / "page.html").status
        == 0
    )
    cells = openpyxl.load_workbook(tmp_path / "out.xlsx")["trades"]["A"][1:]
    assert [(cell.value, cell.data_type) for cell in cells] == [(name, "s") for name in ids]
    page = (tmp_path / "page.html").read_text()
    assert "&lt;b&gt;" in page
    assert "<b>" not in page
    assert page.count("<svg") == 4
    assert not any(link in page for link in ('src="http', 'href="http', "<script", "<link"))


BAD_OPTIONS = {
    "price --model haggan": "did you mean hagan?",
    "price --model none.json": "none.json",
    "price --set beta=1": "has no parameter 'beta'",
    "price --set mean_reversion": "NAME=VALUE",
    "price --set mean_reversion=3": "outside",
    "price --model hagan --wings power": "no use for wings",
    "price --model tilt --set a=0.01": "all of the tilt's",
    "price --wings truncated --set upper=1%": "trades.csv, line 3",
    "price --market nowhere": "give both",
    "price --market nowhere --trades none.csv": "nowhere",
    "price --output out.txt": "must end in",
    "price --output nowhere/out.csv": "cannot be written",
    "risk --replicate nobody": "no trade nobody",
    "scenarios --jobs 0": "positive",
    "calibrate --model hagan": "no parameter to calibrate",
    "calibrate --model swap-yield --fit normalise": "only as a number",
    "compare --tolerance 0.02": "give the unit",
}


@pytest.mark.parametrize("command", BAD_OPTIONS)
def test_bad_options_exit_with_two_and_one_message(run, command):
    found = run(*command.split())
    assert (found.status, found.out) == (2, "")
    assert BAD_OPTIONS[command] in found.err
    assert found.err.count("\n") == 1


def test_all_trades_that_cannot_be_built_are_reported_and_no_input_is_overwritten(run, write):
    row = "cms_swap,10Y,2025-03-17,2Y,1Y,1e6,SOFR"
    trades = write("t.csv", HEADER + ",funding", f"a,{row}", f"b,{row}")
    errors = run("price", *SAMPLE, "--trades", trades).err.splitlines()
    assert ["line 2" in errors[0], "line 3" in errors[1], "no curve SOFR" in errors[1]] == [
        True
    ] * 3
    assert "would overwrite" in run("price", *SAMPLE, "--trades", trades, "--output", trades).err


def test_help_and_version_load_no_market_and_importing_needs_no_extra():
    script = """
import sys, ql_cms
assert not {"rich", "pandas", "matplotlib", "openpyxl", "distributed"} & set(sys.modules)
from ql_cms.cli.main import main
ql_cms.Market.__init__ = None
for arguments in (["--version"], ["--help"], ["price", "--help"]):
    try:
        main(arguments)
    except SystemExit as stop:
        assert stop.code == 0
"""
    out = subprocess.run(
        [sys.executable, "-c", script], check=True, capture_output=True, text=True
    ).stdout
    assert f"ql-cms {ql_cms.__version__}" in out
    assert "tilt-mapping" in out


def test_a_missing_extra_names_its_install_line(run, monkeypatch, tmp_path):
    monkeypatch.setitem(sys.modules, "matplotlib.figure", None)
    assert "pip install 'ql-cms[plot]'" in run("price", "--report", tmp_path / "page.html").err
    assert not list(tmp_path.iterdir())


def test_seasoned_cmt_and_in_arrears_trades_pay_their_fixings(run, write, tmp_path):
    folder = shutil.copytree(ql_cms.SAMPLE, tmp_path / "market")
    write(
        "market/fixings.csv",
        "index,date,rate",
        "cmt 10y,2024-03-14,2.3%",
        "EURIBOR6M,2025-01-14,2.7%",
    )
    rows = (
        "cmt,cmt_leg,10Y,2024-03-18,1Y,1Y,1e6,GOVT",
        "ibor,ibor_in_arrears,,2024-07-16,6M,6M,1e6,EURIBOR6M",
    )
    trades = write("t.csv", HEADER + ",curve", *rows)
    found = run(
        "price", "--market", folder, "--trades", trades, "--coupons", "--format", "json"
    ).json()
    assert [flow["rate"] for flow in found["coupons"]] == [0.023, 0.027]
