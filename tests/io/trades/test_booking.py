"""Booking systems' exports read as the clean file, lose no term, and have their slips noted."""

import re
import warnings

import pytest

import ql_cms
from ql_cms.io.sheets.spelling import suggestion
from ql_cms.io.trades.file import read_trades
from ql_cms.io.trades.products import PRODUCTS

BASE = "id=a|product=cms_leg|tenor=10Y|start=2025-04-17|end=5Y|frequency=3M|notional=10000000"
SWAP, FIXED = "product=cms_swap|funding=EURIBOR3M", "product=cms_swap|funding=fixed|strike=2%"
SWAPTION = "product=cash_swaption|end=|frequency=|strike=3%|option=payer"


@pytest.fixture
def book(save):
    """A row for each set of changes to the base trade. `old>new=cell` renames a column."""

    def write(*changes):
        rows = []
        for number, change in enumerate(changes):
            row = dict(term.split("=") for term in f"{BASE}|id=t{number}".split("|"))
            for term in filter(None, change.split("|")):
                heading, cell = term.split("=")
                old, _, new = heading.rpartition(">")
                row.pop(old, None)
                row[new] = cell
            rows.append(row)
        names = list(dict.fromkeys(name for row in rows for name in row))
        return save(
            "\n".join(map("\t".join, [names, *([r.get(n, "") for n in names] for r in rows)]))
        )

    return write


def alike(clean, *spellings):
    column = clean.rpartition("|")[2].partition("=")[0]
    return [(clean, s if "=" in s else f"{clean}|{column}={s}") for s in spellings]


SAME = [
    *alike("notional=1e7", "10mm", "10MM", "10 m", "10mio", "10000k", "0.01bn", "10 million"),
    *alike(
        "notional=1e7",
        "notional>Notional (mm)=10",
        "notional>Nominal=10mn",
        "notional>Notional (EUR)=1e7",
    ),
    *alike("notional=-250000", "-250k", "(250K)", "-0.25mm", "-0,25mm"),
    *alike("day_count=ACT/360", "A360", "A/360", "Act360", "Actual 360", "Day Count Basis=act/360"),
    *alike("day_count=ACT/365F", "A365", "A365F", "Act/365 (Fixed)"),
    *alike("day_count=30/360", "30360", "30/360 (Bond Basis)"),
    *alike("day_count=ACT/ACT", "ActAct", "Act/Act (ISDA)"),
    *alike(
        "convention=modified following", "MF", "ModFol", "ModFollowing", "Mod. Foll.", "MODFOLLOW"
    ),
    *alike("convention=following", "F", "Fol", "BDC=Follow"),
    *alike("convention=modified preceding", "MP", "ModPrec"),
    *alike("frequency=3M", "Q", "Qtr", "qtrly", "frequency>Freq=Q"),
    *alike("frequency=6M", "Semi", "S", "S/A", "half-yearly"),
    *alike("frequency=1Y", "A", "Ann"),
    *alike("calendar=TARGET", "TARGET2", "EUTA"),
    *alike("tenor=10Y", "CMS10Y", "tenor>Tenor (years)=10"),
    *alike(SWAP, "3M Euribor", "EUR-EURIBOR-3M", "E3M"),
    *alike("spread=0.0015", "spread (bp)=15", "Spread [%]=0.15", "spread_bp=15", "spread (%)=15bp"),
    *alike("gearing=0.85", "gearing (%)=85", "Leverage=85%"),
    ("", "id>Trade ID=t0|start>Effective Date=2025-04-17|end>Maturity=5Y"),
    ("", "trade_id=9|product_type=Swap|Notional CCY=EUR"),
    *alike(
        "notional=-1e7", "direction=pay", "Pay/Receive=P", "pay_rec=Pay", "side=sell", "Buy/Sell=S"
    ),
    *alike(
        "notional=-1e7",
        "direction=pay|notional=-10mm",
        "P/R=pay|long_short=short",
        "P/R=Payer|B/S=n/a",
    ),
    *alike("notional=1e7", "direction=Receive", "PayRec=REC", "position=long", "direction="),
    (FIXED, f"{FIXED}|direction=pay fixed"),
    (f"{SWAPTION}|notional=-1e7", f"{SWAPTION}|direction=sell"),
    ("", "strike=0|payout=0.00%|tenor2=0|funding=-|weight=1|weight2=0|duration=0|option=n/a"),
    (SWAP, f"{SWAP}|strike=0"),
    (FIXED, f"{FIXED}|funding_spread=0"),
    (SWAPTION, f"{SWAPTION}|end=0|gearing=1|cap=0|floor=0|in_arrears=false|payment_lag=0"),
    ("product=range_accrual|payout=4%", "product=range_accrual|payout=4%|tenor2=0|weight=0"),
    ("", "fallback=none|stub=-|fixed_rate=0|fixed_until=0|premium=0|price=0|lower=0|width=0"),
    ("", "callable=no|credit_spread=0|call_from="),
]


@pytest.mark.parametrize(("clean", "written"), SAME, ids=[written for _, written in SAME])
def test_an_export_reads_as_the_clean_row(book, clean, written):
    expected = read_trades(book(clean))
    assert read_trades(book(written)) == expected


def test_labels_are_passed_over_with_one_note_that_names_them(book):
    labels = "trader=jo|Portfolio=RATES|status=live|Trade Date=2025-01-02|owner=x|CCP=LCH|vendor=y"
    labels += "|Legal Entity=A|counterparty_id=7|Settlement Date=2025-04-17|MTM (EUR)=12|rating=AA"
    expected, notes = read_trades(book("")), []
    assert read_trades(book(labels), notes) == expected
    assert len(notes) == 1
    assert re.findall("'(.*?)'", notes[0]) == [term.split("=")[0] for term in labels.split("|")]


UNPRICED = [
    *("put_from=1Y", "call_type=american", "make_whole_spread=0.002", "put_price=100"),
    *("target_type=2", "ratchet=1", "Callable=Y", "NextCallDate=2026-04-17", "amortisation=linear"),
    *("upfront=25000", "Knock-out=0.05", "floor_2=0", "Funding Lag=2", "stub_rate=2%"),
    *("coupon=0.03", "Payer=true", "quantity=3", "settlement=physical", "cdsspread=0.01"),
    *("flor=0", "sprd=0.001", "gaering=2", "calender=none", "kicker=25bp", "extra (%)=1"),
    *("our_way=pay", "Trade Type=Callable Swap"),
]


@pytest.mark.parametrize("term", UNPRICED)
def test_a_column_that_may_change_the_value_is_never_passed_over(book, term):
    with pytest.raises(ql_cms.CmsError, match=f"line 1, column '{re.escape(term.split('=')[0])}'"):
        read_trades(book("", term))


@pytest.mark.parametrize(
    ("rows", "cause"),
    [
        (["direction=receive|notional=-1e7"], "contradicts the negative notional"),
        (["direction=pay|buy_sell=buy"], "contradicts another column"),
        ([f"{FIXED}|direction=payer"], "payer is ambiguous"),
        ([f"{SWAP}|direction=buy"], "buy is ambiguous"),
        ([f"{SWAPTION}|direction=pay"], "pay is ambiguous"),
        (["direction=-"], "column direction"),
        (["direction=0"], "column direction"),
        (["notional=250M", "notional=10MM"], "M may be thousands"),
        (["notional=1.250mm"], "ambiguous"),
        (["day_count=ACT/ACT AFB"], "is not known; use"),
        (["day_count=30E+/360"], "is not known; use"),
        (["strike=1bp"], "does not apply"),
        (["maturity=6Y"], "appears twice"),
        (["ccy=USD"], "its currency is USD, but the market's is EUR"),
        (["notional>Notional (USD)=1e7"], "its currency is USD"),
    ],
    ids=str,
)
def test_what_could_be_read_in_two_ways_is_refused(book, sample, rows, cause):
    with pytest.raises(ql_cms.CmsError, match=cause):
        ql_cms.load_trades(book(*rows), ql_cms.load_market(sample))


def test_a_suggestion_mends_a_typo_and_never_offers_another_meaning():
    assert suggestion("cms_flor", PRODUCTS) == "did you mean cms_floor?"
    assert suggestion("calender", ["calendar", "cap"]) == "did you mean calendar?"
    for written, other in [
        ("ModFollowing", "following"),
        ("direction", "duration"),
        ("credit_spread", "spread"),
        ("currency", "curve"),
        ("cmt_floor", "cms_floor"),
        ("cms_swaption", "cash_swaption"),
        ("adjusted", "unadjusted"),
        ("EURIBOR9M", "EURIBOR6M"),
        ("SONIA", "EONIA"),
        ("30U/360", "30/360"),
    ]:
        assert suggestion(written, [other]) == f"use {other}"


def warned(path, folder):
    market = ql_cms.load_market(folder)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        ql_cms.load_trades(path, market)
    return [str(warning.message) for warning in caught]


STEEPENER = "product=cms_spread_leg|tenor=30Y|tenor2=2Y"


@pytest.mark.parametrize(
    ("rows", "said"),
    [
        (["spread=0.15"], "line 2, column spread: 0.15 is read as 15%.*write 0.15%"),
        (["spread=-0.05", "", "spread=0.1"], r"read as -5%.*\(likewise line 4\)"),
        (["spread (%)=15"], "is read as 15%"),
        ([f"{SWAP}|funding_spread=0.05"], "column funding_spread: 0.05 is read as 5%"),
        (["spread=5bp", "spread=8bp", "spread=0.02"], "line 4.*where most are near 0.08%"),
        (["floor=0.1"], "column floor: 0.1 is read as 10%, where the rate is near 2.8%"),
        (["product=cms_cap|strike=0.035%"], "column strike: is read as 0.035%"),
        (["product=cms_spread_cap|tenor2=2Y|strike=0.05"], "column strike: 0.05 is read as 5%"),
        ([f"{STEEPENER}|gearing=30|floor=0.24"], "column floor"),
        (["product=cms_digital_cap|strike=3%|payout=0.2"], "column payout"),
        (["product=range_accrual|payout=4%|lower=0.15"], "column lower"),
        (["", "", "notional=10"], "line 4, column notional: is 10, where most are near 10,000,000"),
        (["cap=0"], "cap at 0%"),
        (["floor=0|strike=0"], "floor at 0%"),
        ([f"{FIXED}|direction=pay"], "that of the CMS leg"),
        (["status=Cancelled"], "priced all the same"),
        (["", "start=2020-01-15"], r"line 3: trade has matured.*t1 \(on 2025-01-15\)"),
        ([f"{SWAPTION}|start=2024-04-17"], "has matured"),
        (["tenor=30Y|end=40Y"], "EURIBOR6M ends on 2085-01-17, and is extrapolated by 10 years"),
    ],
    ids=str,
)
def test_a_likely_slip_is_warned_of(book, sample, rows, said):
    assert [note for note in warned(book(*rows), sample) if re.search(said, note)]


def test_real_terms_get_no_warning(book, sample):
    rows = [
        *("spread=0.0082|floor=0", "spread=0.001|cap=0.085", "gearing=0.85|floor=0.02|cap=0.07"),
        *("gearing=-1|spread=0.07|floor=0", "gearing=4|spread=-0.08|floor=0.01%", "spread=5%"),
        f"{STEEPENER}|gearing=30|floor=0|cap=0.1",
        f"{STEEPENER}|gearing=-10|spread=0.0969|floor=0|cap=0.12",
        "product=range_accrual|tenor2=5Y|payout=0.08|lower=0.0025",
        "product=cms_cap|strike=0.08",
        "product=cms_cap|strike=15%",
        "start=2020-01-15|payment_lag=2",
    ]
    assert warned(book(*rows), sample) == []
