"""ORE's portfolios against ORE's own results."""

import csv
import datetime
import json
import re
from pathlib import Path

import pytest
import QuantLib as ql

import ql_cms
from ql_cms.cli.main import main
from ql_cms.io.trades.file import read_trades
from tests.io.trades.portfolios import (
    TRADES,
    cap,
    cms,
    flat_market,
    leg,
    portfolio,
    rules,
    spread,
    swap,
    tags,
)

ORE = json.loads(Path(__file__).with_name("ore_npvs.json").read_text())["npvs"]
PLAIN = swap(leg("CMS", cms()))


def as_ore_prices(market, bound=0.3):
    wings = ql_cms.TruncatedWings(-bound, bound)
    tsr = ql_cms.ReplicationPricer(market.volatility, ql_cms.LinearTsrMapping(0.0), wings)
    return ql_cms.CopulaSpreadPricer(tsr, 0.8, marginals="flat")


@pytest.mark.filterwarnings("ignore:.*read as 1 bp")
@pytest.mark.parametrize("duration", [False, True])
def test_each_term_is_read_as_ore_reads_it(tmp_path, save, duration):
    """ORE expands the duration about the forward, so there only a small vol tests the payoff."""
    market = ql_cms.load_market(flat_market(tmp_path, "1bp" if duration else "70bp"))
    chosen = {name: xml for name, xml in TRADES.items() if name.startswith("duration") == duration}
    if ql.Thirty360(ql.Thirty360.USA).dayCount(ql.Date(29, 2, 2028), ql.Date(31, 8, 2028)) != 180:
        chosen.pop("month ends", None)  # older wheels count a day more than ORE's QuantLib
    trades = ql_cms.load_trades(save(portfolio(**chosen), "p.xml"), market)
    table = ql_cms.Book(trades, as_ore_prices(market), market.discount_curve).summary()
    for name, npv in zip(table.id, table.npv, strict=True):
        # ORE's digitals are call spreads of 1 bp.
        tolerance = 25.0 if duration else 5.0 if name.startswith("digital") else 0.05
        assert npv == pytest.approx(ORE[name], abs=tolerance), name


def rows_of(path):
    return list(csv.DictReader(path.read_text().lstrip("#").splitlines()))


def ores_market(example, folder):
    """From ORE's own pillars and vols."""
    settings = (example.parent / "example_25" / "market" / "market.toml").read_text()
    (folder / "market.toml").write_text(settings + 'interpolation = "log-linear discount"\n')
    names = {"EUR1D": "EONIA", "EUR6M": "EURIBOR6M"}
    points = "".join(
        f"{names[row['curve']]},discount_factor,{row['date']},{row['discount_factor']}\n"
        for row in rows_of(example / "pillars.csv")
        if row["curve"] in names
    )
    (folder / "curves.csv").write_text("curve,instrument,tenor,quote\n" + points)
    quotes = re.findall(r"NVOL/EUR/(\w+)/(\w+)/ATM (\S+)", (example / "market.txt").read_text())
    vols = "".join(",".join(quote) + "\n" for quote in quotes)
    (folder / "swaption_vols.csv").write_text("expiry,tenor,vol\n" + vols)
    return ql_cms.load_market(folder)


@pytest.mark.filterwarnings("ignore::ql_cms.errors.CmsWarning")
@pytest.mark.parametrize(
    ("name", "curve", "within"), [("example_21", "EURIBOR6M", 1.0), ("example_25", "EONIA", 5.0)]
)
def test_ores_examples_meet_its_published_results(shared, tmp_path, name, curve, within):
    example = shared / "ore" / name
    market = ores_market(example, tmp_path)
    trades = ql_cms.load_trades(example / "portfolio.xml", market)
    flows, published = rows_of(example / "flows.csv"), rows_of(example / "npv.csv")
    assert set(trades) == {row["TradeId"] for row in published}
    for trade, product in trades.items():
        columns = "AccrualStartDate", "AccrualEndDate", "PayDate"
        theirs = [
            (*(row[column] for column in columns), float(row["Notional"]), float(row["Accrual"]))
            for row in flows
            if row["TradeId"] == trade
        ]
        ours = [
            (
                *(ql.Date(day).ISO() for day in (p.start, p.end, p.payment)),
                abs(p.nominal),
                p.accrual,
            )
            for p in product.periods()
        ]
        assert sorted(row[:4] for row in ours) == sorted(row[:4] for row in theirs)
        assert sum(row[4] for row in ours) == pytest.approx(sum(row[4] for row in theirs))
    for row in published:
        if (trade := row["TradeId"]) != "Digital_CMS_Spread":  # which needs ORE's caplet vols
            book = ql_cms.Book([trades[trade]], as_ore_prices(market), market.curve(curve))
            assert book.npvs()[0] == pytest.approx(float(row["NPV"]), abs=within)


IBOR = tags(Index="EUR-EURIBOR-6M")
UNREAD = {
    "type 'FxForward'": tags(TradeType="FxForward"),
    "type 'CPI'": swap(leg("CPI", tags(Index="x"))),
    "Amortizations in LegData": swap(leg("CMS", cms(), Amortizations=tags(Value=5))),
    "Ratchet in CMSLegData": swap(leg("CMS", cms(Ratchet="false"))),
    "TradeActions in Trade": PLAIN + tags(TradeActions=tags(Type="Break")),
    "NotionalFinalExchange": PLAIN.replace(
        "</Notionals>", tags(Exchanges=tags(NotionalFinalExchange="true")) + "</Notionals>"
    ),
    "attribute currency of Notional": PLAIN.replace("<Notional>", '<Notional currency="USD">'),
    "a second Payer": PLAIN.replace("<Payer>", "<Payer>true</Payer><Payer>"),
    "IsAveraged": swap(leg("Floating", tags(Index="EUR-ESTER", IsAveraged="true"))),
    "on Ibor in advance": cap(leg("Floating", IBOR), Cap=[0.03]),
    "how it compounds": swap(leg("Floating", IBOR, ScheduleData=rules(Tenor="1Y"))),
    "Gearing of zero on": swap(leg("DurationAdjustedCMS", cms(Duration=5, Gearing=[0, 1]))),
    "Rule: 'CDS'": swap(leg("CMS", cms(), ScheduleData=rules(Rule="CDS"))),
    "Calendar: 'JP'": swap(leg("CMS", cms(), ScheduleData=rules(Calendar="TARGET,JP"))),
    "not after the start": swap(leg("CMS", cms(), ScheduleData=rules(EndDate="2020-01-01"))),
    "5,000 periods": swap(
        leg("CMS", cms(), ScheduleData=rules(Tenor="1D", EndDate="2070-01-01")),
    ),
    "quanto": swap(leg("CMS", cms(), Currency="USD")),
    "two currencies": swap(leg("CMS", cms()), leg("Fixed", tags(Rate=[0.01]), Currency="USD")),
    "would be 350%": swap(leg("CMS", cms(Cap=[3.5]))),
    "decimal point": swap(leg("CMS", cms(), Notional=["1.000.000"])),
    "Cap is below its Floor": swap(leg("CMS", cms(Cap=[0.04, 0.01], Floor=[0.02]))),
    "13 of Spread, for 12": swap(leg("CMSSpread", spread(Spread=[0.01] * 13))),
    "after the leg's start": swap(leg("CMS", cms(Cap=[("2027-01-01", 0.04)]))),
    "Gearing of zero or less": cap(leg("CMS", cms(Gearing=[-1])), Cap=[0.03]),
}


@pytest.mark.parametrize("cause", UNREAD)
def test_a_term_that_is_not_read_is_refused_by_name_or_its_trade_is_listed(save, cause):
    path, notes = save(portfolio(good=PLAIN, odd=UNREAD[cause]), "p.xml"), []
    with pytest.raises(ql_cms.CmsError, match=rf"p.xml, line \d+: trade odd: .*{cause}"):
        read_trades(path)
    kept = read_trades(ql_cms.TradeFile(path, skip_unsupported=True), notes)
    assert [trade.id for trade in kept] == ["good"]
    assert re.search(f"trade odd is left out: .*{cause}", notes[0])


@pytest.mark.parametrize("command", ["price", "check", "risk --only theta"])
def test_the_command_lists_what_it_skips_also_for_want_of_a_market(tmp_path, save, capsys, command):
    trades = {
        "good": PLAIN,
        "fx": tags(TradeType="FxForward"),
        "dollars": swap(leg("Fixed", tags(Rate=[0.01]), Currency="USD")),
        "arrears": swap(leg("CMS", cms()), leg("Floating", IBOR + tags(IsInArrears="true"))),
    }
    files = [
        "--market",
        str(flat_market(tmp_path)),
        "--trades",
        str(save(portfolio(**trades), "p")),
    ]
    assert main([*command.split(), *files]) == 2
    assert "--skip-unsupported" in capsys.readouterr().err
    assert main([*command.split(), *files, "--skip-unsupported", "--format", "json"]) == 0
    said = " ".join(json.loads(capsys.readouterr().out)["notes"])
    assert re.findall(r"trade (\w+) is left out", said) == ["dollars", "arrears", "fx"]


def test_entities_are_never_expanded_or_fetched(save):
    outside = save("0.04", "outside.txt")
    body = portfolio(a=swap(leg("CMS", cms(Cap=["&x;"])))).partition("\n")[2]
    for entity in (f'SYSTEM "{outside.as_uri()}"', '"0.04"'):
        with pytest.raises(ql_cms.CmsError, match="line 1: a DOCTYPE"):
            read_trades(save(f"<!DOCTYPE Portfolio [<!ENTITY x {entity}>]>\n{body}", "p.xml"))
    with pytest.raises(ql_cms.CmsError, match="undefined entity"):
        read_trades(save(body, "p.xml"))


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (portfolio(a=PLAIN)[:-40], "not valid XML"),
        (portfolio(), "has no Trade"),
        (portfolio(a=PLAIN, b=PLAIN).replace('id="b"', 'id="a"'), "an id of its own"),
        ('<?xml version="1.0"?><Conventions/>', "Portfolio was expected"),
        ("<Portfolio>" + "<a>" * 99, "in depth"),
        (portfolio(a=PLAIN).replace("<Trade ", "<Netting>x</Netting><Trade "), "Netting"),
        (portfolio(a=tags(TradeType="Bond")), "type 'Bond'"),
    ],
    ids=range(7),
)
def test_a_broken_file_is_refused_even_when_trades_may_be_skipped(save, text, cause):
    with pytest.raises(ql_cms.CmsError, match=rf"p.xml, line \d+: .*{cause}"):
        read_trades(ql_cms.TradeFile(save(text, "p.xml"), skip_unsupported=True))


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_any_usual_encoding_reads_alike(save, encoding):
    text = portfolio(**{"Société": PLAIN})
    other = save(("\r\n" + text.replace("\n", "\r\n")).encode(encoding), "other.XML")
    assert read_trades(other) == read_trades(save(text, "p.xml"))


def test_a_fixing_on_a_digitals_strike_counts_only_if_it_is_included(tmp_path, save):
    market = ql_cms.load_market(flat_market(tmp_path))
    market.swap_index("10Y").addFixing(ql.Date.from_date(datetime.date(2024, 11, 28)), 0.025)
    dates = rules(StartDate="2024-12-02", EndDate="2025-06-02")
    trades = {
        included: swap(
            leg(
                "DigitalCMS",
                tags(CMSLegData=cms(NakedOption="true"), CallPosition="Long", CallStrike=[0.025])
                + tags(CallPayoff=[0.01], IsCallATMIncluded=included),
                ScheduleData=dates,
            )
        )
        for included in ("true", "false")
    }
    built = ql_cms.load_trades(save(portfolio(**trades), "p.xml"), market)
    book = ql_cms.Book(built, as_ore_prices(market), market.discount_curve)
    assert list(book.coupons().rate) == [0.01, 0.0]


def test_a_curve_of_points_can_be_log_linear_as_ores_are_and_still_has_its_risk(tmp_path, save):
    folder = flat_market(tmp_path)
    points = "ESTR,discount_factor,1Y,0.99\nESTR,discount_factor,9Y,0.75\n"
    others = (folder / "curves.csv").read_text().splitlines(keepends=True)
    save("".join(line for line in others if "ESTR" not in line) + points, "curves.csv")
    save((folder / "market.toml").read_text() + 'interpolation = "log-linear"\n', "market.toml")
    market = ql_cms.load_market(folder)
    ends = [market.as_of + ql.Period(years, ql.Years) for years in (0, 1, 9)]
    expected = ql.DiscountCurve(ends, [1.0, 0.99, 0.75], ql.Actual365Fixed()).discount(
        ends[1] + 999
    )
    flow = [ql.SimpleCashFlow(1e6, ends[1] + 999)]
    book = ql_cms.Book([flow], as_ore_prices(market), market.discount_curve)
    assert book.npvs()[0] == pytest.approx(1e6 * expected, abs=1e-4)
    delta = book.deltas(market.rate_quotes).total.sum()
    assert delta == pytest.approx(-100 * expected * (365 + 999) / 365, rel=1e-4)
