"""Calls, targets and memory from a trade file: their terms, risk, scenarios and reports."""

import numpy as np
import pytest
import QuantLib as ql

import ql_cms
from ql_cms import Book, CmsError, GaussianModel
from ql_cms.cli.main import main
from tests.desk import MARKETS

pytestmark = pytest.mark.filterwarnings("ignore::ql_cms.errors.CmsWarning")
BASE = "product=cms_note|tenor=10Y|start=2025-04-17|end=4Y|frequency=1Y|notional=1000000"
STEEPENER = "tenor2=2Y|gearing=8|floor=0%|cap=7%|credit_spread=50bp"
SWAP = "product=cms_swap|funding=fixed|strike=2.5%"


@pytest.fixture
def write(tmp_path):
    def file(*changes):
        texts = (f"id={at}|{BASE}|{change}".strip("|") for at, change in enumerate(changes))
        rows = [dict(term.split("=") for term in text.split("|")) for text in texts]
        names = list(dict.fromkeys(name for row in rows for name in row))
        lines = [names, *([row.get(name, "") for name in names] for row in rows)]
        (path := tmp_path / "trades.csv").write_text("".join(",".join(x) + "\n" for x in lines))
        return path

    return file


@pytest.fixture
def market():
    return ql_cms.load_market(ql_cms.SAMPLE)


@pytest.mark.parametrize(
    ("terms", "by", "decisions", "repaid"),
    [
        ("call_from=1Y", "counterparty", "2026-04-15 2027-04-15 2028-04-12", 1e6),
        ("call_from=1Y|notional=-1000000|call_frequency=2Y", "us", "2026-04-15 2028-04-12", -1e6),
        (
            "call_from=2027-04-17|call_until=2Y|call_by=holder|call_notice=10|call_price=101",
            "us",
            "2027-04-05",
            1.01e6,
        ),
        (
            f"{SWAP}|frequency=6M|funding_frequency=1Y|call_from=30M|call_by=us",
            "us",
            "2028-04-12",
            0,
        ),
        ("product=steepener_note|tenor2=2Y|call_from=3Y", "counterparty", "2028-04-12", 1e6),
    ],
)
def test_the_columns_give_these_calls(write, market, terms, by, decisions, repaid):
    trade = ql_cms.load_trades(write(terms), market)["0"]
    assert " ".join(ql.Date(call.decided).ISO() for call in trade.endings()) == decisions
    assert (trade.by, trade.endings()[0].repaid) == (by, pytest.approx(repaid))


def test_filler_is_no_right(write, market):
    path = write("call_from=n/a|call_by=-|call_notice=0|call_price=0|target=0|memory=0")
    assert not ql_cms.load_trades(path, market)["0"].right


@pytest.mark.parametrize(
    ("terms", "cause"),
    [
        ("call_price=101", "applies only with call_from"),
        ("call_from=1Y|call_price=n/a", "not a number"),
        ("call_from=1Y|call_price=0", "must be positive"),
        ("call_from=1Y|call_price=1.01", "per 100"),
        ("call_from=4Y", "no period of every leg starts"),
        ("call_from=1Y|call_frequency=18M", "not a whole number of its periods"),
        ("call_from=1Y|memory=1", "cannot be priced together"),
        ("call_from=1Y|pay_at_maturity=true", "ends early"),
        ("target=9.9", "give the unit"),
        ("target_guaranteed=yes", "applies only with target"),
        ("product=cms_leg|call_from=1Y", "does not apply to cms_leg"),
        (f"{SWAP}|call_from=1Y", "a swap needs it"),
        (f"{SWAP}|call_from=1Y|call_by=issuer", "a swap has no issuer"),
        (
            f"{SWAP}|call_from=1Y|call_by=us|funding_frequency=2Y|call_frequency=1Y",
            "inside a period",
        ),
    ],
)
def test_bad_terms_are_refused_by_line(write, market, terms, cause):
    with pytest.raises(CmsError, match=f"line 2.*{cause}"):
        ql_cms.load_trades(write(terms), market)


@pytest.mark.parametrize(
    "terms",
    [
        f"{STEEPENER}|call_from=1Y",
        "product=cms_swap|funding=EURIBOR6M|funding_spread=40bp|call_from=1Y|call_by=us",
        "floor=2%|target=7%|memory=0.2",
    ],
)
def test_ladders_are_those_of_full_revaluation(write, market, terms):
    model = GaussianModel.fitted_to(market.volatility, points=64, paths=1 << 12)
    pricers = [ql_cms.Model().on(market).pricers[0], model]
    book = Book(ql_cms.load_trades(write(terms, ""), market), pricers, market.discount_curve)
    for risk, quotes in ((book.deltas, market.rate_quotes), (book.vegas, market.cube.atm_quotes)):
        ladder, each = risk(quotes).by_trade, list(quotes.values())
        largest = np.abs(ladder[:, 0]).argmax()
        truth = book.sensitivities({"largest": each[largest], "all": each}).by_trade
        found = np.array([ladder[largest], ladder.sum(axis=0)])
        share = 0.03 if "target" in terms else 0.003  # so few paths have some noise
        assert found == pytest.approx(truth, abs=share * abs(ladder[largest, 0]))


def test_a_callable_range_accrual_is_smooth_in_the_market(write, market):
    terms = "product=range_accrual_note|payout=4%|upper=3%|observation=6M|call_from=1Y"
    shifts = {str(n): {"all rates": n * 2e-4} for n in range(8)}
    npvs = ql_cms.apply_scenarios(write(terms), market, scenarios=shifts)["scenarios"].npv
    gammas = np.diff(npvs, 2)
    assert np.abs(np.diff(gammas, 2)).max() < 0.02 * np.abs(gammas).min()


def test_the_command_reports_the_option_its_range_and_the_fit(write, tmp_path, capsys):
    path = write(f"{STEEPENER}|call_from=1Y", f"{SWAP}|call_from=2Y|call_by=us", "")
    found = ql_cms.price_trades(path, ql_cms.SAMPLE)
    trades = found["trades"]
    assert trades.option[0] < 0 < trades.option[1]
    assert (trades.option[2], trades.fair_rate[1]) == (None, None)
    assert list(found.tables) == ["calls", "calibration", "trades"]
    assert found.facts["parameters"]["call_reversion2"] == 0.3
    assert np.abs(found["calibration"].miss).max() < 0.001

    faster = ql_cms.Model(parameters={"call_reversion2": 1.0})
    moved = ql_cms.price_trades(path, ql_cms.SAMPLE, faster)["trades"].npv[0]
    assert trades.reversion_low[0] - 20 <= moved <= trades.reversion_high[0] + 20
    assert abs(moved - trades.npv[0]) > 1000

    files, page = ["--market", str(ql_cms.SAMPLE), "--trades", str(path)], tmp_path / "page.html"
    assert main(["check", *files]) == 0
    assert main(["price", *files, "--report", str(page)]) == 0
    assert "reversion_low" in capsys.readouterr().out
    assert "Chance of an early end" in page.read_text()


def test_range_and_risk_include_the_option(write):
    path = write("call_from=1Y|end=3Y|cap=3%|spread=50bp")
    row = ql_cms.price_trades(path, ql_cms.SAMPLE, model_range=True)["trades"].records()[0]
    assert (
        row["low"] < row["reversion_low"] <= row["reversion_high"] < row["high"] < row["straight"]
    )
    risk = ql_cms.measure_risk(path, ql_cms.SAMPLE, only=["parameters", "theta"])["trades"]
    assert risk["call_reversion2 +0.1"][0] != 0
    assert risk.theta[0] == pytest.approx(0.025 * 1e6 / 365, rel=0.5)


def test_compare_names_what_it_leaves_out(write):
    found = ql_cms.compare_pricers(write("call_from=1Y", ""), ql_cms.SAMPLE, against=["linear-tsr"])
    assert dict(zip(found["trades"].id, found["trades"].coupons, strict=True)) == {"0": 0, "1": 4}
    assert any("trade 0 is not compared" in note for note in found.notes)
    assert "not compared" in str(found)


def test_a_call_price_steps(write, market, tmp_path):
    (steps := tmp_path / "steps.csv").write_text("id,from,call_price\n0,2Y,101\n0,3Y,100\n")
    trade = ql_cms.load_trades(write("call_from=1Y|call_price=102"), market, steps=steps)["0"]
    assert [call.repaid for call in trade.endings()] == pytest.approx([1.02e6, 1.01e6, 1e6])


def test_a_book_with_no_call_has_no_parameter_of_calls(write):
    assert "call_reversion" not in ql_cms.price_trades(write(""), ql_cms.SAMPLE).facts["parameters"]


@pytest.mark.parametrize("name", MARKETS)
def test_a_long_steepener_on_a_real_market(shared, write, name):
    market = ql_cms.load_market(shared / "markets" / name)
    path = write(f"{STEEPENER}|tenor=30Y|end=15Y|start={(market.as_of + 7).ISO()}|call_from=1Y")
    model = ql_cms.Model(parameters={"spread_correlation": 0.8}).on(market)
    book = Book(ql_cms.load_trades(path, market), model.pricers, market.discount_curve)
    row = book.summary(ranged=False).records()[0]
    assert row["npv"] < min(row["straight"], 1.08e6)  # par and one capped coupon
    assert row["vol_miss"] < 0.001
    assert 1 < row["expected_life"] < 15
