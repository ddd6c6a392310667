"""Schedules, steps and notes from a file, against dates and bonds worked out by hand."""

import json
import re
from pathlib import Path

import openpyxl
import pytest
import QuantLib as ql

import ql_cms
from ql_cms.cli.main import main
from ql_cms.fixings.coupons import CouponReader
from ql_cms.io.trades.file import read_trades
from ql_cms.products.stock import as_product
from tests.desk import handle, native_tsr
from tests.io.trades.portfolios import flat_market

EXAMPLE = Path(__file__).parents[3] / "examples" / "term_sheets"
BASE = "id=a|product=cms_leg|tenor=10Y|start=2025-04-17|end=3Y|frequency=1Y|notional=1000000"
SWAP = "product=cms_swap|funding=fixed|strike=2%"
NOTE = "product=cms_note"


@pytest.fixture
def market(tmp_path):
    return ql_cms.load_market(flat_market(tmp_path))


@pytest.fixture
def write(save):
    def file(changes="", steps=None):
        row = dict(term.split("=") for term in f"{BASE}|{changes}".strip("|").split("|"))
        path = save(f"{';'.join(row)}\n{';'.join(row.values())}\n", "trades.csv")
        return ql_cms.TradeFile(path, steps and save(steps, "steps.csv"))

    return file


@pytest.fixture
def periods(write, market):
    def of(changes="", steps=None):
        return as_product(
            ql_cms.load_trades(write(changes, steps), market)["a"], CouponReader()
        ).periods()

    return of


def iso(serial):
    return ql.Date(serial).ISO()


ODD = "end=2028-06-30|convention=unadjusted"


@pytest.mark.parametrize(
    ("terms", "ends"),
    [
        (ODD, "2025-06-30 2026-06-30 2027-06-30 2028-06-30"),
        (f"{ODD}|stub=long first", "2026-06-30 2027-06-30 2028-06-30"),
        (f"{ODD}|roll=forward", "2026-04-17 2027-04-17 2028-04-17 2028-06-30"),
        (f"{ODD}|stub=Short Back", "2026-04-17 2027-04-17 2028-04-17 2028-06-30"),
        (f"{ODD}|stub=long last", "2026-04-17 2027-04-17 2028-06-30"),
        (f"{ODD}|first_roll=2026-01-10", "2026-01-10 2027-01-10 2028-01-10 2028-06-30"),
        (f"{ODD}|first_roll=2026-01-10|last_roll=2027-01-10", "2026-01-10 2027-01-10 2028-06-30"),
        ("end=18M|stub=long first|convention=unadjusted", "2026-10-17"),
        ("stub=long last|convention=unadjusted", "2026-04-17 2027-04-17 2028-04-17"),
        (
            "start=2025-04-30|end=9M|frequency=3M|roll=forward|eom=Y",
            "2025-07-31 2025-10-31 2026-01-30",
        ),
        ("start=2025-02-26|end=6M|frequency=3M", "2025-05-26 2025-08-26"),
        ("start=2025-02-26|end=6M|frequency=3M|calendar=TARGET+London", "2025-05-27 2025-08-26"),
    ],
)
def test_schedules(periods, terms, ends):
    assert " ".join(iso(period.end) for period in periods(terms)) == ends


def test_icma_counts_a_stub_against_its_whole_period_and_one_over_one_counts_one(periods):
    icma = f"{ODD}|frequency=6M|day_count=Act/Act ICMA"
    for terms, at, accrual in [
        (f"{icma}|eom=true", 0, 74 / 181 / 2),
        (f"{icma}|eom=true|stub=long first", 0, 74 / 181 / 2 + 0.5),
        (f"{icma}|roll=forward", -1, 74 / 183 / 2),
        (f"{icma}|stub=long last", -1, 74 / 183 / 2 + 0.5),
        (f"{icma}|stub=long last|end=2025-12-30", 0, 74 / 182 / 2 + 0.5),
        (f"{icma}|roll=forward|end=2025-06-30", 0, 74 / 183 / 2),
        (f"{icma}|product=fixed_leg|tenor=|strike=1%|roll=forward", -1, 74 / 183 / 2),
        (f"{icma}|stub=long first|end=2025-12-30", 0, 74 / 182 / 2 + 0.5),
        (icma, 2, 0.5),
        ("frequency=3M|day_count=1/1", 1, 1.0),
    ]:
        assert periods(terms)[at].accrual == pytest.approx(accrual), terms


def test_a_funding_leg_has_its_own_frequency_and_day_count_and_steps_with_the_trade(periods):
    terms = f"{SWAP}|frequency=6M|funding_frequency=A|funding_day_count=30/360|side=receive fixed"
    found = periods(
        f"{terms}|convention=unadjusted", "id,from,notional,strike\na,1Y,500k,\na,2Y,,3%"
    )
    funding = [(p.nominal, p.accrual, p.coupon.rate()) for p in found if not p.payoffs]
    assert funding == [(1e6, 1.0, 0.02), (5e5, 1.0, 0.02), (5e5, 1.0, 0.03)]
    assert [p.nominal for p in found if p.payoffs] == [-1e6] * 2 + [-5e5] * 4


def test_a_step_holds_from_a_period_that_was_rolled_back_over_its_date(periods):
    """31 May 2026 is a Sunday. And from an end on 28 February, periods start on the 28th."""
    found = periods("start=2025-05-31", "id,from,spread\na,2026-05-31,1%")
    assert [(iso(p.start), p.payoffs[0].constant) for p in found][1] == ("2026-05-29", 0.01)
    found = periods("start=2028-02-29|frequency=6M|fixed_rate=5%|fixed_until=18M")
    assert [bool(period.payoffs) for period in found] == [False] * 3 + [True] * 3


STEPS = "id,from,notional,gearing,cap\na,2028-04-17,800k,,6%\na,4Y,,1.1,none\na,5Y,500k,,\n"
BOND = f"{NOTE}|end=7Y|frequency=6M|gearing=0.8|cap=3%|floor=1%|fixed_rate=5%|fixed_until=1Y"
BOND += "|day_count=30/360|credit_spread=120bp|price=96.5"


@pytest.mark.parametrize("where", ["file", "sheet"])
def test_the_command_prices_a_stepping_note_as_quantlib_does(write, market, capsys, where):
    source = write(BOND, STEPS)
    files = ["--trades", str(source.path), "--steps", str(source.steps)]
    if where == "sheet":
        book = openpyxl.Workbook()
        for sheet, path in ((book.active, source.steps), (book.create_sheet(), source.path)):
            for line in path.read_text().splitlines():
                sheet.append(re.split("[,;]", line))
        book.save(source.path.with_suffix(".xlsx"))
        files = ["--trades", str(source.path.with_suffix(".xlsx"))]
    model = ["--wings=truncated", "--set=lower=-0.3", "--set=upper=0.3", "--format=json"]
    assert main(["price", "--market", market.data.folder, *files, *model]) == 0
    found = json.loads(capsys.readouterr().out)["trades"][0]

    start, days = ql.Date(17, 4, 2025), ql.Thirty360(ql.Thirty360.BondBasis)
    rule = {"calendar": ql.TARGET(), "convention": ql.ModifiedFollowing}
    dates = ql.MakeSchedule(start, start + ql.Period("7Y"), ql.Period("6M"), **rule)
    leg = ql.CmsLeg(
        *([1e6] * 6 + [8e5] * 4 + [5e5], dates, market.swap_index("10Y"), days),
        gearings=[0.0] * 2 + [0.8] * 6 + [1.1],
        spreads=[0.05, 0.05, 0.0],
        caps=[1.0] * 2 + [0.03] * 4 + [0.06] * 2 + [ql.nullDouble()],
        floors=[0.01],
    )
    ql.setCouponPricer(leg, native_tsr(market.volatility, 0.0, -0.3, 0.3))
    bond = ql.Bond(2, ql.TARGET(), start, leg)
    risky = ql.ZeroSpreadedTermStructure(market.discount_curve, handle(0.012))
    bond.setPricingEngine(ql.DiscountingBondEngine(ql.YieldTermStructureHandle(risky)))
    price, curve = ql.BondPrice(96.5, ql.BondPrice.Clean), market.discount_curve.currentLink()
    spread = ql.BondFunctions.zSpread(bond, price, curve, ql.Actual365Fixed(), ql.Continuous, 1)
    assert found["npv"] == pytest.approx(bond.NPV(), abs=0.01)
    assert found["clean_price"] == pytest.approx(bond.cleanPrice(), abs=1e-6)
    assert found["z_spread"] == pytest.approx(spread, abs=1e-9)


def npv(source, market):
    return ql_cms.price_trades(source, market).summary["total"]


def test_a_spread_moves_in_risk_and_in_scenarios_that_name_it(write, market):
    wider = npv(write(f"{NOTE}|credit_spread=2%"), market)
    source = write(f"{NOTE}|credit_spread=1%")
    shifts = {name: {name: 0.01} for name in ("credit/a", "all credit", "CREDIT/*", "*/a")}
    table = ql_cms.apply_scenarios(source, market, scenarios=shifts)["scenarios"]
    assert list(table.npv) == [pytest.approx(wider)] * 3 + [None]
    credit = ql_cms.measure_risk(source, market, only=["credit"]).summary["credit"]
    assert 100 * credit == pytest.approx(table.change[0], rel=0.02)


def test_a_premium_a_curve_and_a_digital_each_add_what_they_should(write, market):
    cap = "product=cms_cap|strike=3%"
    paid = 5000 * market.discount_curve.discount(ql.Date(3, 2, 2025))
    premium = f"{cap}|premium=5k|premium_date=2025-02-03"
    assert npv(write(premium), market) == pytest.approx(npv(write(cap), market) - paid)
    assert npv(write(f"{premium}|side=sell"), market) == pytest.approx(
        paid - npv(write(cap), market)
    )

    pricer = ql_cms.Model().on(market).pricers
    book = ql_cms.Book(ql_cms.load_trades(write(SWAP), market), pricer, market.curve("EURIBOR6M"))
    assert npv(write(f"{SWAP}|discount_curve=Euribor 6M"), market) == pytest.approx(book.npvs()[0])

    parts = ["gearing=2|cap=6%", "product=cms_digital_cap|gearing=2|strike=5%|payout=1%"]
    whole = write("gearing=2|cap=6%|digital_payout=1%|lower=2.5%")
    assert npv(whole, market) == pytest.approx(sum(npv(write(part), market) for part in parts))


@pytest.mark.parametrize(
    ("terms", "cause"),
    [
        ("fixed_rate=5%", "fixed_rate: applies only with fixed_until"),
        ("fixed_until=1Y", "fixed_until: applies only with fixed_rate"),
        ("fixed_rate=5%|fixed_until=2025-01-01", "no period starts before"),
        ("fixed_rate=5%|fixed_until=9Y", "after the trade's end"),
        ("credit_spread=1%", "does not apply to cms_leg"),
        ("end=perpetual", "only a note can"),
        (f"{NOTE}|end=perpetual", "horizon: is empty"),
        (f"{NOTE}|horizon=50Y", "is for a perpetual"),
        (f"{NOTE}|start=2010-01-04|end=|horizon=10Y", "horizon has passed"),
        (f"{NOTE}|end=|horizon=50Y|redemption=101", "contradicts horizon"),
        (f"{NOTE}|principal_barrier=3%|principal_strike=2%", "not above principal_strike"),
        (f"{NOTE}|premium=1|premium_date=2025-04-17", "does not apply"),
        (f"{NOTE}|credit_spread=150", "give the unit"),
        ("stub=long last|roll=backward", "contradicts rolling backward"),
        ("first_roll=2030-01-01", "not between the start and the end"),
        ("first_roll=2026-01-10|last_roll=2027-03-10", "broken period"),
        ("frequency=2W|end_of_month=true", "months or years"),
        ("calendar=TARGET+Tokyo", "'Tokyo' is not known"),
        ("fallback=usd_libor", "USD overnight swap rate"),
        ("discount_curve=SOFR", "no curve SOFR"),
        ("premium=5k", "applies only with premium_date"),
        ("product=cms_cap|strike=3%|premium=-5k|premium_date=2025-04-17", "without a sign"),
        ("digital_payout=1%", "needs a barrier"),
        ("lower=1%", "applies only with digital_payout"),
        ("product=range_accrual|payout=4%|range_days=calendar|observation=1W", "must be daily"),
        ("product=range_accrual|payout=4%|lockout=5|pay_at_maturity=Y", "pay_at_maturity"),
        ("product=cms_swap|funding=EURIBOR3M|funding_frequency=1Y", "how it compounds"),
    ],
)
def test_terms_that_contradict_each_other_are_refused_with_file_and_line(
    write, market, terms, cause
):
    with pytest.raises(ql_cms.CmsError, match=f"trades.csv, line 2.*{cause}"):
        ql_cms.load_trades(write(terms), market)


@pytest.mark.parametrize(
    ("terms", "steps", "cause"),
    [
        ("", "spread\nb,1Y,1%", "line 2, column id: there is no trade 'b'"),
        ("", "payout\na,1Y,1%", "line 2, column payout: does not apply"),
        ("", "frequency\na,1Y,3M", "line 1.*frequency cannot step"),
        ("", "spread\na,1Y,1%\na,2026-04-17,2%", "line 3, column spread: .*conflicts .* line 2"),
        ("cap=4%", "floor\na,1Y,2%\na,2Y,5%", "line 3, column floor: .*cap only 0.04"),
        ("", "spread\na,30M,1%", "line 2, column from: no period"),
        ("", "spread\na,1Y,", "line 2, column from: no term"),
        ("", "notional\na,1Y,-5", "line 2, column notional: is negative"),
        (NOTE, "notional\na,1Y,2mm", "line 2, column notional: rises"),
        ("", "fixed_rate\na,1Y,2%", "line 2, column fixed_rate: does not apply"),
        (
            "fixed_rate=1%|fixed_until=1Y",
            "fixed_rate\na,2Y,2%",
            "line 2, column fixed_rate: .*none",
        ),
    ],
)
def test_a_step_that_cannot_hold_is_refused_with_its_own_line(write, market, terms, steps, cause):
    source = write(terms, f"id,from,{steps}\n")
    with pytest.raises(ql_cms.CmsError, match=f"steps.csv, {cause}"):
        ql_cms.load_trades(source, market)
    found = ql_cms.check_inputs(source, market.data.folder)["faults"].fault
    assert len(found) == 1 and re.search(cause, found[0])


@pytest.mark.parametrize(
    ("terms", "steps", "doubt"),
    [
        (f"{NOTE}|credit_spread=0.15", None, "credit_spread: 0.15 is read as 15%"),
        (f"{NOTE}|price=0.98", None, "price: is read as 0.98 per 100"),
        ("fixed_rate=0.05%|fixed_until=1Y", None, "fixed_rate: is read as 0.05%"),
        ("", "id,from,spread\na,1Y,0.15", "steps.csv, line 2, column spread: 0.15 is read as 15%"),
        ("", "id,from,notional\na,1Y,0.8", "steps.csv, line 2, column notional: is 0.8"),
        ("", "id,from,spread\na,2026-04-20,1%", "just after 2026-04-17"),
    ],
)
def test_a_likely_slip_is_noted(write, market, terms, steps, doubt):
    with pytest.warns(ql_cms.CmsWarning, match=doubt):
        ql_cms.load_trades(write(terms, steps), market)


def test_a_price_is_per_hundred_with_or_without_a_percent_sign(write):
    assert {
        read_trades(write(f"{NOTE}|{p}"))[0].price
        for p in ("price=98.5", "price=98.5%", "Price (%)=98.5")
    } == {98.5}


def test_the_command_prices_the_example_book_with_no_doubt_about_it(capsys):
    files = [f"--{name}={EXAMPLE / name}.csv" for name in ("trades", "steps")]
    assert main(["price", "--market", str(EXAMPLE), *files, "--format", "json"]) == 0
    found = json.loads(capsys.readouterr().out)
    notes = [row for row in found["trades"] if row["clean_price"] is not None]
    assert (len(found["trades"]), len(notes)) == (19, 13)
    assert all(60 < row["clean_price"] < 115 for row in notes)
    assert not [note for note in found["notes"] if ".csv" in note]
