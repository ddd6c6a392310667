"""Totals, gamma and `all rates` move every curve once, and the figures explain a day."""

import json
import shutil

import numpy as np
import pytest
import QuantLib as ql

import ql_cms
from ql_cms.cli.main import main
from tests.desk import BOOKS, BP

pytestmark = pytest.mark.filterwarnings("ignore::ql_cms.errors.CmsWarning")

TENORS = {"1Y": 0.024, "5Y": 0.026, "10Y": 0.027, "30Y": 0.028}
BASIS = 8 * BP
TRADES = """id,product,tenor,start,end,frequency,notional,funding,strike
swap,cms_swap,10Y,2025-03-17,5Y,3M,1e7,EURIBOR3M,
cap,cms_cap,10Y,2025-03-17,9Y,6M,1e7,,3%
"""


def market_folder(folder, by_basis=(), rise=0.0, widening=0.0):
    """The same curves however they are quoted: the 6M swap rate is the 3M one plus `BASIS`."""
    shutil.copytree(ql_cms.SAMPLE, folder)
    rows = [f"EURIBOR3M,future,2025-03,3M,{0.023 + rise}"]
    for tenor, rate in TENORS.items():
        years = (ql.Date(15, 1, 2025) + ql.Period(tenor) - ql.Date(15, 1, 2025)) / 365
        rows.append(f"ESTR,discount_factor,0D,{tenor},{np.exp(-(rate + rise) * years)}")
        tied = dict(by_basis).get(tenor)
        for curve, swap in (("EURIBOR3M", rate), ("EURIBOR6M", rate + BASIS)):
            quote = f"basis_3m6m,2D,{tenor},{BASIS + widening}"
            rows.append(f"{curve},{quote if curve == tied else f'swap,2D,{tenor},{swap + rise}'}")
    (folder / "curves.csv").write_text("\n".join(["curve,instrument,start,tenor,quote", *rows]))
    (folder / "trades.csv").write_text(TRADES)
    return folder


def npvs(folder):
    return ql_cms.price_trades(folder / "trades.csv", folder)["trades"].npv


TIES = {
    "6M on 3M": dict.fromkeys(TENORS, "EURIBOR6M"),
    "3M on 6M": dict.fromkeys(TENORS, "EURIBOR3M"),
    "both ways": {"5Y": "EURIBOR6M", "10Y": "EURIBOR3M"},
}


@pytest.mark.parametrize("ties", TIES)
def test_parallel_risk_is_that_of_files_in_which_every_rate_has_risen(ties, tmp_path):
    down, base, up = (npvs(market_folder(tmp_path / f"{n}", rise=n * BP)) for n in (-5, 0, 5))
    delta, gamma = (up - down) / 10, (up - 2 * base + down) / 25
    wider = npvs(market_folder(tmp_path / "wider", TIES[ties], widening=0.1 * BP))
    folder = market_folder(tmp_path / "tied", TIES[ties])
    given = folder / "trades.csv", folder

    risk = ql_cms.measure_risk(*given, only=["delta", "gamma"])["trades"]
    assert risk.delta == pytest.approx(delta, rel=5e-3)
    assert risk.gamma == pytest.approx(gamma, rel=1e-3)
    assert risk.basis == pytest.approx(10 * (wider - base), rel=5e-3, abs=0.5)
    shifts = {"up": {"All rates": 5 * BP}}
    stressed = ql_cms.apply_scenarios(*given, scenarios=shifts, by_trade=True)
    assert stressed["trades"].npv == pytest.approx(up, abs=1e-2)
    assert list(stressed["scenarios"].note) == [""]

    market = ql_cms.load_market(folder)
    pricers = ql_cms.Model().on(market).pricers
    book = ql_cms.Book(ql_cms.load_trades(given[0], market), pricers, market.discount_curve)
    assert book.deltas(market.rate_quotes).total.sum() == pytest.approx(delta.sum(), rel=5e-3)
    assert book.gamma(market.curve_quotes).total[0] == pytest.approx(gamma.sum(), rel=1e-3)
    assert market.curve_quotes == market.rate_quotes | market.basis_quotes
    assert "does not sum to a parallel move" in market.curve_quotes.notes[0]


@pytest.mark.parametrize(
    ("ties", "shifts", "said"),
    [
        ("6M on 3M", {"EURIBOR*": 25}, "EURIBOR6M swap rates move by 50 bp, not 25 bp"),
        ("6M on 3M", {"EURIBOR3M/*": 25, "EURIBOR6M/*": 25}, "by 50 bp, not 25 bp"),
        ("3M on 6M", {"E*": 25}, "EURIBOR3M swap rates move by 0 bp, not 25 bp"),
        ("3M on 6M", {"EURIBOR3M/*": 25}, "by -25 bp, not 25 bp"),
        ("6M on 3M", {"EURIBOR6M/*": 25}, None),
        ("6M on 3M", {"all rates": 25, "*/basis*": 5}, None),
        ("3M on 6M", {"rates": 25, "all basis": 5, "all vols": 1}, None),
    ],
)
def test_a_pattern_that_sweeps_up_the_basis_gets_a_note(ties, shifts, said, tmp_path):
    folder = market_folder(tmp_path / "market", TIES[ties])
    scenarios = {"up": {quote: size * BP for quote, size in shifts.items()}}
    found = ql_cms.apply_scenarios(folder / "trades.csv", folder, scenarios=scenarios)
    notes = [note for note in found.notes if "basis quotes" in note]
    assert found.succeeded
    assert [said in note for note in notes] == [True] * bool(said)
    assert (said or "") in found["scenarios"].note[0]


def test_a_stored_pattern_still_moves_every_quote_that_it_matches(tmp_path):
    ties = TIES["6M on 3M"]
    moved = npvs(market_folder(tmp_path / "moved", ties, rise=25 * BP, widening=25 * BP))
    folder = market_folder(tmp_path / "market", ties)
    found = ql_cms.apply_scenarios(folder / "trades.csv", folder, scenarios={"up": {"E*": 25 * BP}})
    assert found["scenarios"].npv[0] == pytest.approx(moved.sum(), abs=1e-2)


def test_a_swap_that_only_carries_the_other_curve_still_moves(tmp_path):
    folder = market_folder(tmp_path / "market")
    with open(folder / "curves.csv", "a") as curves:
        curves.write("\nEURIBOR3M,swap,2D,20Y,2.7%\nEURIBOR3M,swap,3D,20Y,2.7%")
        curves.write("\nEURIBOR6M,basis_3m6m,3D,20Y,8bp")
    market = ql_cms.load_market(folder)
    assert "EURIBOR3M/swap/3D/20Y" in market.left_out
    for quote in market.rate_quotes.values():
        quote.setValue(quote.value() + BP)
    assert market.swap_index("20Y").fixing(market.as_of + 1) == pytest.approx(0.027 + BASIS + BP)


MORE_TRADES = {
    "steepener,cms_spread_leg,10Y,2024-04-17,5Y,6M,5e6,4,,,0,,,": "2Y,,",
    "duration,duration_cms_leg,10Y,2024-04-17,5Y,1Y,1e6,,,,,,,": ",10,",
    "cash,cash_swaption,10Y,2029-04-17,,,1e7,,,,,0.03,,": ",,payer",
}


@pytest.mark.parametrize("name", BOOKS)
def test_the_commands_risk_explains_a_days_move(shared, name, tmp_path, capsys):
    folder, path = shared / "markets" / name, tmp_path / "trades.csv"
    header, *rows = (shared / "books" / BOOKS[name]).read_text().splitlines()
    rows = [f"{row},,," for row in rows] + [",".join(row) for row in MORE_TRADES.items()]
    path.write_text("\n".join([f"{header},tenor2,duration,option", *rows]))
    options = ["--market", str(folder), "--trades", str(path), "--set", "spread_correlation=0.8"]
    only = ["--only", "delta", "gamma", "vega", "theta"]
    assert main(["risk", *options, *only, "--by-trade", "--format", "json"]) == 0
    found = json.loads(capsys.readouterr().out)

    market = ql_cms.load_market(folder)
    pricers = ql_cms.Model(parameters={"spread_correlation": 0.8}).on(market).pricers
    book = ql_cms.Book(ql_cms.load_trades(path, market), pricers, market.discount_curve)
    before, moves = book.npvs(), {}
    for quote in market.data.curves:  # about 6 bp with some steepening, and a wider basis
        years = ql_cms.parameters.in_years(quote.tenor)
        moves[quote.name] = 0.2 if "basis" in quote.name else 5.7 + 0.02 * min(years, 30)
    overnight = market.index(market.data.discount_curve)
    overnight.addFixing(market.as_of, overnight.fixing(market.as_of))
    ql.Settings.instance().evaluationDate = overnight.fixingCalendar().advance(
        market.as_of, 1, ql.Days
    )
    for quote_name in moves.keys() & market.quotes.keys():
        quote = market.quotes[quote_name]
        quote.setValue(quote.value() + moves[quote_name] * BP)

    after_rates = book.npvs()
    for quote in market.cube.atm_quotes.values():
        quote.setValue(quote.value() + 1.5 * BP)
    change = book.npvs() - before

    figures = {n: np.array([trade[n] for trade in found["trades"]]) for n in only[1:]}
    rates = 0.5 * figures["gamma"] * 6**2 + figures["theta"]
    for row in found["buckets"]:
        if row["id"] and row["risk"] in ("delta", "basis"):
            rates[book.ids.index(row["id"])] += row["value"] * moves[row["bucket"]]
    vols = 1.5 * figures["vega"]
    assert rates == pytest.approx(after_rates - before, rel=0.02)
    # A floor loses on rates about what it gains on vols, so each trade's miss, which is the cross
    # term of the two, is measured against both moves rather than against their difference.
    assert (np.abs(rates + vols - change) <= 0.02 * (np.abs(rates) + np.abs(vols))).all()
