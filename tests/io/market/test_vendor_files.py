"""Vendors' layouts read as the clean file, and likely slips get a note."""

import datetime
import math
import re

import pytest
import QuantLib as ql

import ql_cms
from ql_cms.io.market.folder import read_market

HEAD = "curve,instrument,start,tenor,quote\n"
CURVES = """ESTR,deposit,0D,1D,0.022
ESTR,deposit,1D,1D,0.0221
ESTR,ois,2D,5Y,0.0242
EURIBOR3M,future,2025-06,3M,0.02475
EURIBOR6M,swap,2D,2Y,0.025
EURIBOR6M,swap,2D,10Y,0.0275
EURIBOR6M,swap,2D,20Y,0.0286
"""
IN_PERCENT = CURVES.replace("0.02475", "97.525").replace(",0.02", ",2.")
IN_BP = "\n".join(
    f"{row.rpartition(',')[0]},{float(row.rpartition(',')[2]) * 1e4:g}" for row in CURVES.split()
)
POINTS = "ESTR,discount_factor,0D,365D,0.978\nEURIBOR6M,discount_factor,0D,3652D,0.76\n"
ZEROS = "ESTR,zero_rate,0D,365D,0.022\nEURIBOR6M,zero_rate,0D,3652D,0.027\n"
CUBE = "expiry,tenor,strike_offset_bp,vol\n1Y,10Y,-100,81bp\n1Y,10Y,0,80bp\n1Y,10Y,12.5,85bp\n"
MATRIX = "expiry,2Y,10Y\n1Y,0.00853,0.0079\n"
FIXINGS = "index,date,rate\nCMS10Y,2025-01-10,0.0241\nESTR,2025-01-10,0.029\n"
SPREADS = "maturity,tenor,bid,ask\n5Y,10Y,0.002,0.0025\n"

SAME = [
    *(
        ("curves", HEAD + CURVES, HEAD.replace("quote", heading) + IN_PERCENT, "")
        for heading in ("quote (%)", "Quote [%]", "quote %", "quote_pct", "Rate in %", "mid%")
    ),
    ("curves", HEAD + CURVES, HEAD.replace("quote", "quote (bps)") + IN_BP, ""),
    ("curves", HEAD + CURVES, HEAD + IN_PERCENT, '[units]\ncurves = "%"'),
    ("curves", HEAD + CURVES, HEAD + CURVES.replace("0.02475", "97.525"), ""),
    ("curves", HEAD + CURVES, HEAD + CURVES.replace("0D,1D", "0D,ON").replace("1D,1D", ",t/n"), ""),
    (
        "curves",
        HEAD + CURVES,
        HEAD + CURVES.replace("0D,1D", "O/N,1D").replace("1D,1D", "0D,TN"),
        "",
    ),
    (
        "curves",
        HEAD + CURVES,
        (HEAD + CURVES).replace("\n", ",EUR,x\n").replace("EUR,x", "Ccy,Source", 1),
        "",
    ),
    (
        "curves",
        HEAD + POINTS,
        HEAD + POINTS.replace("365D", "2026-01-15").replace("3652D", "15-Jan-35"),
        "",
    ),
    ("curves", HEAD + POINTS, HEAD.replace("quote", "quote (%)") + POINTS, ""),
    (
        "curves",
        HEAD + POINTS,
        "Curve,Date,DF\nESTR,15/01/2025,1\nESTR,15/01/2026,0.978\nEURIBOR6M,15/01/2035,0.76",
        "",
    ),
    (
        "curves",
        HEAD + ZEROS,
        "curve,tenor (days),zero rate (%)\nESTR,365,2.2\nEURIBOR6M,3652,2.7",
        "",
    ),
    ("swaption_vols", CUBE, "expiry,tenor,-100,ATM,12.5\n1Y,10Y,81bp,80bp,85bp", ""),
    ("swaption_vols", CUBE, "Expiry,Tenor,ATM-100bp,ATM (bp),ATM+12.5\n1Y,10Y,81,80,85", ""),
    ("swaption_vols", CUBE, "expiry;tenor;-1%;0;+0,125%\n1Y;10Y;0,81%;0,8%;0,85%", ""),
    (
        "swaption_vols",
        CUBE,
        "expiry,tenor,-100,0,12.5\n1Y,10Y,81,80,85",
        '[units]\nswaption_vols="bp"',
    ),
    ("swaption_vols", CUBE, CUBE.replace("bp\n", "\n").replace("vol", "Vol [bp]"), ""),
    *(
        ("swaption_vols", MATRIX, f"{header}\n1Y,85.3,79", "")
        for header in ("expiry (bp),2Y,10Y", "Vol [bp],2Y,10Y", "bp,2Y,10Y", ",2Y (bp),10Y (bp)")
    ),
    ("swaption_vols", MATRIX, MATRIX.replace("expiry", "vols (bp)"), ""),  # as it has always loaded
    (
        "fixings",
        FIXINGS,
        "Name,Fixing Date,Fixing (%)\nEUR CMS 10Y,2025-01-10,2.41\nESTER,2025-01-10,2.9",
        "",
    ),
    (
        "fixings",
        FIXINGS,
        "Date,CMS10Y,€STR,SPX\n2025-01-10,2.41,2.9,5827\n2025-01-11,N/A,,1",
        '[units]\nfixings="%"',
    ),
    (
        "fixings",
        FIXINGS,
        FIXINGS
        + "CMS10Y,2025-01-16,2%\nSOFR,2025-01-10,4%\nSPX,2025-01-10,5827\n"
        + "EURIBOR1W,2025-01-10,3%\nCMS2Y,2025-01-01,#N/A",
        "",
    ),
    (
        "fixings",
        FIXINGS,
        "index,date,rate,ccy\n10Y,2025-01-10,4.3%,USD\n10Y,2025-01-10,2.41%,EUR\nESTR,2025-01-10,2.9%,",
        "",
    ),
    ("cms_spreads", SPREADS, "maturity,tenor,Bid (bp),Offer (bp)\n5Y,10Y,20,25", ""),
]


@pytest.mark.parametrize(("stem", "clean", "written", "toml"), SAME, ids=range(len(SAME)))
def test_a_vendors_file_reads_as_the_clean_one(folder, stem, clean, written, toml):
    expected = read_market(folder(**{stem: clean}))
    found = read_market(folder(toml, **{stem: written}))
    assert found == expected
    assert found.doubts == ()


@pytest.mark.parametrize(
    ("stem", "written", "toml", "cause"),
    [
        (
            "curves",
            HEAD.replace("quote", "quote (bp)") + IN_BP.replace("247.5", "97.5"),
            "",
            "may be a price",
        ),
        (
            "curves",
            HEAD.replace("quote", "quote (bp)") + IN_BP,
            '[units]\ncurves="%"',
            "% is declared",
        ),
        ("curves", HEAD.replace("quote", "quote (mm)") + CURVES, "", "cannot be in mm"),
        ("curves", HEAD + CURVES + "ESTR,ois,2D,2030-01-15,2%", "", "not a date"),
        ("curves", HEAD + CURVES + "EURIBOR6M,swap,2D,ON,2%", "", "tenor of a deposit"),
        ("curves", HEAD + CURVES + "ESTR,ois,,2Y,2%", "", "start: is empty"),
        (
            "curves",
            HEAD + POINTS + "ESTR,discount_factor,0D,2024-01-15,1.01",
            "",
            "after the market's date",
        ),
        (
            "curves",
            HEAD + POINTS + "ESTR,discount_factor,0D,2025-01-15,0.99",
            "",
            "after the market's date",
        ),
        (
            "curves",
            (HEAD + ZEROS).replace("\n", ",annual\n").replace("annual", "compounding", 1),
            "",
            "not a known column",
        ),
        (
            "curves",
            (HEAD + ZEROS).replace("\n", ",USD\n").replace("USD", "currency", 1),
            "",
            "market is in EUR",
        ),
        (
            "swaption_vols",
            "expiry,tenor,-100,ATM,100\n1Y,10Y,1bp,80bp,5bp",
            "",
            "spreads over the ATM",
        ),
        ("swaption_vols", "expiry,tenor,ATM,2%,3%\n1Y,10Y,80bp,80bp,85bp", "", "sign them"),
        ("swaption_vols", "expiry,tenor,-1,ATM,1\n1Y,10Y,80bp,80bp,85bp", "", "are in bp"),
        ("swaption_vols", "expiry,tenor,0,ATM\n1Y,10Y,80bp,80bp", "", "appears twice"),
        ("swaption_vols", "expiry (%),2Y (bp)\n1Y,80", "", "in % and bp"),
        ("fixings", "series,date,last\nCMS2Y,2025-01-10,2%", "", "not a known column"),
        ("fixings", FIXINGS + "CMS2Y,2025-01-10,abc", "", "not a number"),
    ],
    ids=lambda value: value[-16:],
)
def test_what_could_be_read_in_two_ways_is_refused(folder, stem, written, toml, cause):
    with pytest.raises(ql_cms.CmsError, match=f"{stem}.csv.*{cause}"):
        read_market(folder(toml, **{stem: written}))


@pytest.mark.parametrize(
    ("compounding", "factor"),
    [("", math.exp(-0.022)), ("annual", 1 / 1.022), ("continuous", math.exp(-0.022))],
)
def test_zero_rates_are_live_and_their_compounding_is_stated_or_noted(folder, compounding, factor):
    toml = f'zero_compounding = "{compounding}"' * bool(compounding)
    market = ql_cms.load_market(folder(toml, curves=HEAD + ZEROS))
    assert market.discount_curve.discount(1.0) == pytest.approx(factor, abs=1e-14)
    assert any("continuously compounded" in note for note in market.notes) == (not compounding)
    market.rate_quotes["ESTR/zero_rate/0D/365D"].setValue(0.0)
    assert market.discount_curve.discount(1.0) == pytest.approx(1.0)


def test_a_long_history_stores_what_can_be_used_and_says_what_cannot(folder):
    days = [datetime.date(2024, 12, 1) + datetime.timedelta(n) for n in range(60)]
    rows = [f"{index},{day},2.5%" for day in days for index in ("CMS10Y", "SOFR")]
    market = ql_cms.load_market(folder(fixings="\n".join(["index,date,rate", *rows])))
    open_days = ql.TARGET().businessDayList(ql.Date(1, 12, 2024), market.as_of)
    assert list(market.swap_index("10Y").timeSeries().dates()) == list(open_days)
    notes = "\n".join(market.notes)
    assert all(
        said in notes for said in ("'SOFR'", "after the market's date", "CMS10Y on 2024-12-01")
    )


def curves(*quotes):
    rows = (row.rpartition(",")[0] for row in CURVES.split())
    return HEAD + "\n".join(f"{row},{quote}" for row, quote in zip(rows, quotes, strict=True))


SLIPS = [
    ("curves", curves(-0.02, -0.02, 0.05, 0.01, 0.02, 0.15, 0.18), "read as a rate of 15%"),
    ("curves", curves(0.01, 0.01, 0.03, 0.02, 0.02, 0.06, 0.09), "EURIBOR6M/swap/2D/"),
    (
        "curves",
        HEAD + CURVES.replace("0.02475", "97.525%"),
        "looks like a price; write 97.525, bare",
    ),
    ("curves", HEAD + CURVES.replace("0.0275", "0.0275%"), "line 7.*0.0275%, beside 2.5%"),
    ("curves", HEAD + CURVES.replace("0.0286", "0.00286"), "line 8.*0.286%, beside 2.75%"),
    ("curves", HEAD.replace("quote", "quote (%)") + CURVES, "the largest of ESTR"),
    (
        "curves",
        HEAD + CURVES.replace("2D,5Y,0.0242", "2D,5Y,0.0242\nEURIBOR3M,basis_3m6m,2D,2Y,0.08"),
        "800 bp",
    ),
    ("curves", HEAD + POINTS.replace("0.76", "0.076"), "rate of 25.7"),
    ("curves", HEAD + POINTS + "ESTER,discount_factor,0D,5Y,0.88", "another curve than ESTR"),
    (
        "swaption_vols",
        MATRIX + "2Y,85bp,790bp\n5Y,80bp,75bp",
        "line 3: the 2Y x 10Y vol is read as 790 bp",
    ),
    ("swaption_vols", MATRIX + "2Y,8.5bp,79bp\n5Y,80bp,75bp", "2Y x 2Y vol is read as 8.5 bp"),
    ("swaption_vols", CUBE.replace("81bp", "810bp"), "at -100 bp is read as 810 bp"),
    ("swaption_vols", "expiry,2Y\n1Y,0.87bp\n5Y,0.79bp", r"0.87 bp.*\(likewise line 3\)"),
    ("swaption_vols", "expiry,2Y\n1Y,0.087", "870 bp"),
    ("swaption_vols", CUBE.replace("-100", "-1").replace("12.5", "2"), "is this in %"),
    ("fixings", FIXINGS + "CMS10Y,2024-06-13,0.18", "CMS10Y on 2024-06-13 is read as 18%"),
    ("fixings", FIXINGS + "CMS2Y,2024-06-13,0.031%", "CMS2Y on 2024-06-13 is read as 0.031%"),
    ("fixings", FIXINGS + "ESTR,2025-01-09,0.0029\nESTR,2025-01-08,0.029", "read as 0.29%"),
    ("cms_spreads", "maturity,tenor,bid,ask\n5Y,2Y,0.04,0.05", "500 bp"),
    ("correlations", "tenor,tenor2,correlation (%)\n10Y,2Y,0.8", "read as 0.008"),
]


@pytest.mark.parametrize(("stem", "written", "said"), SLIPS, ids=range(len(SLIPS)))
def test_a_likely_slip_loads_as_written_with_a_warning_and_a_note(folder, stem, written, said):
    with pytest.warns(ql_cms.CmsWarning) as caught:
        market = ql_cms.load_market(folder(**{stem: written}))
    assert [str(warning.message) for warning in caught] == list(market.data.doubts)
    assert [note for note in market.notes if re.search(f"{stem}.csv.*{said}", note)]


@pytest.mark.parametrize(
    "quotes",
    [
        (-0.0055, -0.0055, -0.0058, -0.0054, -0.0052, -0.0026, 0.0),  # about the lowest seen
        (0.001, 0.001, 0.024, 0.004, 0.011, 0.039, 0.045),  # the steepest
        (0.059, 0.059, 0.044, 0.057, 0.055, 0.045, 0.041),  # the most inverted
    ],
)
def test_extreme_but_real_shapes_get_no_note(folder, quotes):
    assert read_market(folder(curves=curves(*quotes))).doubts == ()


def test_the_public_markets_get_no_note(shared):
    folders = [path.parent for path in shared.glob("markets/*/market.toml")]
    assert [read_market(folder).doubts for folder in folders] == [()] * 4
