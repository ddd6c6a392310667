"""What a first user's files got wrong in silence."""

import re

import openpyxl
import pytest

import ql_cms
from ql_cms.io.market.folder import read_market
from ql_cms.io.market.live import Market
from ql_cms.io.trades.file import read_trades
from tests.desk import cms_leg, euribor_swap, flat_curve, flat_vol
from tests.io.trades import portfolios as ore
from tests.io.trades.test_terms import BASE, NOTE, SWAP, market, periods, write  # noqa: F401

# ruff: noqa: F811

IBOR, YEARLY = "product=cms_swap|funding=EURIBOR3M", f"{SWAP}|frequency=3M|funding_frequency=1Y"


@pytest.mark.parametrize(
    ("swap", "rolls"),
    [
        (IBOR, "first_roll=2026-04-17"),
        (IBOR, "last_roll=2027-04-17"),
        (f"{IBOR}|end=2028-06-17", "stub=long first"),
        (f"{IBOR}|end=2028-06-17", "first_roll=2026-06-17"),
        (f"{IBOR}|end=2028-06-17|roll=forward", "last_roll=2027-04-17"),
        (YEARLY, "first_roll=2025-07-17"),
        (YEARLY, "last_roll=2028-01-17"),
    ],
)
def test_a_roll_date_does_not_stretch_the_funding_legs_periods(periods, swap, rolls):
    plain, rolled = (
        [p[:3] for p in periods(t) if not p.payoffs] for t in (swap, f"{swap}|{rolls}")
    )
    assert rolled == plain


@pytest.mark.parametrize(
    ("title", "header", "said"),
    [
        ("x", "id,from,Cap (%)", "1 step read from sheet x"),
        ("Steps", "Trade ID,Date,Cap (%)", "1 step read from sheet Steps"),
        ("marks", "Trade ID,Date,Spread (bp)", "sheet marks is passed over"),
        ("ref", "Trade ID,Desk,Nominal", "sheet ref is passed over"),
        ("x", "id,from,notionl", "sheet x is passed over"),
        ("x", "ISIN,from,notional", "sheet x is passed over"),
        ("x", "id,Period Start,Outstanding", "sheet x is passed over"),
    ],
)
def test_a_second_sheet_is_steps_only_if_it_says_so_and_is_always_noted(
    tmp_path, title, header, said
):
    book, notes = openpyxl.Workbook(), []
    for row in zip(*(term.split("=") for term in BASE.split("|")), strict=True):
        book.active.append(row)
    second = book.create_sheet(title)
    for row in (header.split(","), ["a", "1Y", 5]):
        second.append(row)
    book.save(tmp_path / "book.xlsx")
    steps = read_trades(tmp_path / "book.xlsx", notes)[0].steps
    assert [step.terms for step in steps] == [(("cap", 0.05),)] * ("read" in said)
    assert said in " ".join(notes)


@pytest.mark.parametrize(
    ("terms", "steps", "cause"),
    [
        ("", "notional,gearing,spread\na,1Y,8e5,0,0", "gearing: can be zero only"),
        ("digital_payout=1%|lower=3%", "gearing,spread\na,1Y,0,1%", "gearing: can be zero only"),
        *(("", f"{end},spread\na,1Y,2027-04-17,1%", "holds until") for end in ("to", "To Date")),
        (f"{NOTE}|redemption=0%", "", "redemption: cannot be zero"),
        (f"{NOTE}|credit_spread=n/a", "", "not a number"),
        *(
            (column, "", "line 1, column .*not a known column")
            for column in ("x=Arrears", "Ceiling=0.04", "x=Unadjusted", "x=USD", "Sens=P", "x=2Y")
        ),
    ],
)
def test_it_is_refused(write, market, terms, steps, cause):
    with pytest.raises(ql_cms.CmsError, match=cause):
        ql_cms.load_trades(write(terms, (steps and f"id,from,{steps}\n") or None), market)


@pytest.mark.parametrize(
    ("terms", "steps", "doubt"),
    [
        ("spread=50bp", "notional,spread\na,1Y,8e5,0", "spread: 0 is read as that term"),
        ("", "notional\na,2026-06-01,8e5\na,2026-09-01,6e5", "line 2.*no period takes it"),
        ("fixed_rate=5%|fixed_until=18M", "", "takes effect only from 2027-04-19"),
        ("gearing=45", "", "45 times the rate"),
        ("gearing=0.8%", "", "0.008 times the rate"),
        ("premium=1.25|premium_date=2025-04-17", "", "an amount of 1.25"),
        ("description=callable note", "", "says 'callable'"),
    ],
)
def test_it_is_noted(write, market, terms, steps, doubt):
    with pytest.warns(ql_cms.CmsWarning, match=doubt):
        ql_cms.load_trades(write(terms, (steps and f"id,from,{steps}\n") or None), market)


def test_a_dash_is_no_calendar(write):
    assert read_trades(write("calendar=-")) == read_trades(write())


def test_a_plain_steepener_is_still_a_leg_and_has_a_notes_figures(write, market):
    found = [
        ql_cms.price_trades(write(f"product={product}|tenor2=2Y|floor=0%"), market)[
            "trades"
        ].records()
        for product in ("cms_note", "steepener_note")
    ]
    (note,), (steepener,) = found
    assert steepener | {"fair_rate": None} == note
    assert steepener["clean_price"] > 0 and steepener["fair_rate"] > 0
    flows = ql_cms.load_trades(write("product=steepener_note|tenor2=2Y"), market)["a"]
    flows.pop()
    assert ql_cms.price_trades({"a": flows}, market).summary["total"] < 1e5


def test_a_notes_principal_is_not_that_of_an_option_in_its_coupon():
    leg, sold = cms_leg(euribor_swap()), cms_leg(euribor_swap(), nominals=[-1e6])
    capped, cap = cms_leg(euribor_swap(), caps=[0.03]), ql_cms.Cap(sold, 0.03)
    notes = [ql_cms.Note(ql_cms.combined(cap, leg)), ql_cms.Note(capped)]
    first, second = ql_cms.Book(notes, ql_cms.HaganPricer(flat_vol()), flat_curve()).npvs()
    assert first == pytest.approx(second)
    with pytest.raises(ql_cms.CmsError, match="needs one nominal"):
        ql_cms.Note(ql_cms.combined(cap, ql_cms.Floor(leg, 0.01)))
    with pytest.raises(ql_cms.CmsError, match="400%"):
        ql_cms.Note(leg, fixed_rate=4, fixed_until="2Y")


def test_ore_slips_and_a_missing_correlation_are_left_out_by_name(market, save):
    wide = ore.leg("CMSSpread", ore.spread().replace("10Y", "30Y"))
    trades = {
        "good": ore.swap(ore.leg("CMS", ore.cms())),
        "gaps": ore.swap(ore.leg("CMS", ore.cms(Cap=["", "", 0.03]))),
        "percent": ore.swap(ore.leg("CMS", ore.cms(Gearing=[85]))),
        "wide": ore.swap(wide),
    }
    source = ql_cms.TradeFile(save(ore.portfolio(**trades), "p.xml"), skip_unsupported=True)
    for run in (ql_cms.price_trades, ql_cms.check_inputs):
        results = run(source, market.data.folder)
        assert results.succeeded and results.setup.book.ids == ("good",)
        for cause in ("gaps.*empty Cap", "percent.*written 0.85", "wide.*correlation of 30Y"):
            assert any(re.search(cause, note) for note in results.notes)


def test_slips_in_a_market(folder):
    curves = (folder() / "curves.csv").read_text()
    pillar = re.search(r"EURIBOR6M,swap,2D,10Y,(.*)", curves)
    kinked = curves.replace(pillar[0], f"EURIBOR6M,swap,2D,10Y,{float(pillar[1]) + 0.01}")
    for files, doubt in [
        ({"curves": kinked}, "off the line"),
        ({"swaption_vols": "Underlying/Option,1Y,5Y\n2Y,80bp,78bp\n"}, "transpose"),
        ({"fixings": "index,date,rate\nCMS10Y,2024-06-13,0\n"}, "is read as 0%"),
    ]:
        assert doubt in " ".join(Market(read_market(folder(**files))).notes)
    named = read_market(folder(swaption_vols="expiry,tenor,Normal Vol (%)\n5Y,10Y,0.8\n"))
    assert named.vols[0].vol == 0.008
    with pytest.raises(ql_cms.CmsError, match="sign them"):
        read_market(folder(swaption_vols="expiry (bp),tenor,-1%,0%,1%,3%\n5Y,10Y,95,88,82,78\n"))
