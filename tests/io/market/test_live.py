import gc
import math
import pickle

import pytest
import QuantLib as ql

from ql_cms.errors import CmsError
from ql_cms.fixings.valuation import LOG_LINEAR_CURVES
from ql_cms.io.market.live import Market, load_market
from ql_cms.native.memory import address

MARKETS = {
    "eur_eonia_2016_02_29": {"EURIBOR6M/fra/6M/6M"},
    "eur_eonia_2017_08_30": set(),
    "eur_estr_2024_03_15": {f"EURIBOR3M/future/2024-0{month}/3M" for month in (5, 7, 8)},
    "usd_sofr_2024_03_19": {f"SOFR/future/2024-0{month}/3M" for month in (2, 4, 5, 7, 8)},
}
CURVES = "curve,instrument,start,tenor,quote\nESTR,ois,2D,1Y,0.02\nEURIBOR6M,swap,2D,1Y,0.03\n"


def swap_rate(market, curve, tenor):
    swap = ql.MakeVanillaSwap(
        tenor,
        market.index(curve),
        0.0,
        ql.Period("0D"),
        fixedLegDayCount=ql.Thirty360(ql.Thirty360.BondBasis),
        discountingTermStructure=market.discount_curve,
    )
    return swap.fairRate()


def repriced(market, quote):
    """The quote's instrument, valued on the curves without a rate helper."""
    curve, tenor = market.curve(quote.curve), ql.Period(quote.tenor)
    today = ql.Settings.instance().evaluationDate
    if quote.instrument == "discount_factor":
        return curve.discount(today + tenor)
    if quote.instrument == "par_yield":
        halves = 1 if quote.tenor == "6M" else 2 * tenor.length()
        factors = [curve.discount(today + ql.Period(6 * n + 6, ql.Months)) for n in range(halves)]
        return 2 * (1 - factors[-1]) / sum(factors)
    index = market.index(quote.curve)
    calendar = index.fixingCalendar()
    if quote.instrument == "swap":
        return swap_rate(market, quote.curve, tenor)
    if quote.instrument == "basis_3m6m":
        return swap_rate(market, "EURIBOR6M", tenor) - swap_rate(market, "EURIBOR3M", tenor)
    if quote.instrument == "ois":
        lag = 2 if quote.curve == "SOFR" else 1
        return ql.MakeOIS(tenor, index, 0.0, settlementDays=2, paymentLag=lag).fairRate()
    if quote.instrument == "future":
        start = ql.IMM.nextDate(ql.DateParser.parseISO(quote.start + "-01"))
        end = ql.IMM.nextDate(start) if quote.curve == "SOFR" else calendar.advance(start, tenor)
        if quote.curve == "SOFR":
            return 1 - ql.OvernightIndexFuture(index, start, end).NPV() / 100
    else:
        spot = calendar.advance(today, 2, ql.Days) if quote.instrument == "fra" else today
        start = calendar.advance(spot, ql.Period(quote.start), ql.ModifiedFollowing)
        end = calendar.advance(start, tenor, ql.ModifiedFollowing)
    return (curve.discount(start) / curve.discount(end) - 1) * 360 / (end - start)


def assert_reprices(market):
    for quote in market.data.curves:
        if quote.name in market.curve_quotes:
            wanted = market.quotes[quote.name].value()
            assert repriced(market, quote) == pytest.approx(wanted, abs=1e-9), quote.name


@pytest.mark.parametrize("name", MARKETS)
def test_shared_markets_reprice_their_live_quotes_and_roll(shared, name):
    market = load_market(shared / "markets" / name)
    assert ql.Settings.instance().evaluationDate == market.as_of
    assert set(market.left_out) == MARKETS[name]
    used = {q.name: q.quote for q in market.data.curves if q.name not in MARKETS[name]}
    assert used == {name: market.quotes[name].value() for name in used}
    assert len(market.curve_quotes) == len(used)
    for quote in [market.quotes[name] for name in used][::3]:
        quote.setValue(quote.value() + 1e-4)
    assert_reprices(market)
    tomorrow = market.swap_index("10Y").fixingCalendar().advance(market.as_of, 1, ql.Days)
    ql.Settings.instance().evaluationDate = tomorrow
    for curve in {quote.curve for quote in market.data.curves}:
        assert market.curve(curve).referenceDate() == tomorrow
        assert 0 < market.curve(curve).discount(80.0) < 1
    assert market.volatility.volatility(2.0, 5.0, 0.02) > 0


def test_the_sample_reprices_before_and_after_a_roll_and_has_no_arbitrage(sample):
    market = load_market(sample)
    assert not market.left_out
    assert not market.notes
    assert len(market.cube.butterflies()) == 0
    assert_reprices(market)
    ql.Settings.instance().evaluationDate = market.as_of + 1
    assert_reprices(market)


def test_discount_factors_give_linear_then_flat_zero_rates(folder):
    points = "ESTR,discount_factor,0D,365D,0.98\nESTR,discount_factor,0D,1095D,0.91\n"
    header = "curve,instrument,start,tenor,quote\n"
    market = load_market(folder(curves=f"{header}{points}EURIBOR6M,discount_factor,0D,1Y,0.97"))
    first, last = -math.log(0.98), -math.log(0.91) / 3
    assert market.discount_curve.discount(2.0) == pytest.approx(math.exp(-first - last))
    assert market.discount_curve.discount(50.0) == pytest.approx(math.exp(-50 * last))
    assert market.curve("EURIBOR6M").discount(2.0) == pytest.approx(0.97**2)
    assert "no EURIBOR3M curve" in market.notes[0]


def test_indexes(sample):
    market = load_market(sample)
    assert market.swap_index("10Y") is market.swap_index(ql.Period(120, ql.Months))
    for tenor, curve in [("1Y", "EURIBOR3M"), ("10Y", "EURIBOR6M")]:
        quote = market.quotes[f"{curve}/swap/2D/{tenor}"].value()
        assert market.swap_index(tenor).fixing(market.as_of) == pytest.approx(quote, abs=1e-10)
    for call, cause in [(market.index, "no index"), (market.swap_index, "not a tenor")]:
        with pytest.raises(CmsError, match=cause):
            call("GOVT")
    with pytest.raises(CmsError, match="no curve SOFR; it has ESTR"):
        market.curve("SOFR")


def test_an_overnight_market(folder, save):
    path = folder(
        curves="curve,instrument,start,tenor,quote\nSONIA,ois,0D,10Y,4%",
        fixings="index,date,rate\n10Y,2025-01-10,3.9%",
    )
    save(
        'as_of=2025-01-15\ncurrency="GBP"\ndiscount_curve="SONIA"\nswap_curve="SONIA"',
        "market.toml",
    )
    index = load_market(path).swap_index("10Y")
    assert index.fixing(ql.Date(15, 1, 2025)) == pytest.approx(0.04, abs=1e-10)
    assert index.fixing(ql.Date(10, 1, 2025)) == 0.039


@pytest.mark.parametrize("smile", ["interpolated", "sabr"])
def test_handles_follow_their_quotes_after_the_market_is_dropped(sample, smile):
    market = Market(pickle.loads(pickle.dumps(load_market(sample).data)), smile)
    assert market.quotes["smile/10Y/10Y/+50"].value() > 0
    quotes = [market.quotes[name] for name in ("ESTR/ois/2D/10Y", "vol/10Y/10Y", "caplet_vol")]
    curve, vols, caplets = market.discount_curve, market.volatility, market.caplet_volatility
    del market
    gc.collect()
    expiry, ten = ql.Date(15, 1, 2035), ql.Period("10Y")
    assert address(curve.currentLink()) in LOG_LINEAR_CURVES

    def values():
        atm = vols.volatility(expiry, ten, vols.smileSection(expiry, ten).atmLevel())
        return [-math.log(curve.discount(10.0)) / 10, atm, caplets.volatility(1.0, 0.02)]

    before = values()
    for quote in quotes:
        quote.setValue(quote.value() + 1e-4)
    assert values() == pytest.approx([value + 1e-4 for value in before], abs=1e-5)


def test_shifts_may_differ_by_node(folder):
    rows = [
        f"{e},{t},0.2,lognormal,{s}" for e in ("1Y", "5Y") for t, s in [("2Y", 0.02), ("10Y", 0.01)]
    ]
    market = load_market(
        folder(swaption_vols="\n".join(["expiry,tenor,vol,vol_type,shift", *rows]))
    )
    assert market.volatility.shift(ql.Period("1Y"), ql.Period("2Y")) == pytest.approx(0.02)
    assert market.volatility.shift(ql.Period("1Y"), ql.Period("10Y")) == pytest.approx(0.01)
    assert market.caplet_volatility is None


def test_a_basis_without_its_swap_is_left_out(folder):
    market = load_market(folder(curves=CURVES + "EURIBOR6M,basis_3m6m,2D,5Y,5bp"))
    assert "no EURIBOR3M swap" in market.left_out["EURIBOR6M/basis_3m6m/2D/5Y"]


@pytest.mark.parametrize(
    ("quotes", "fixing", "smile", "message"),
    [
        ("ESTR,ois,2D,30Y,2%\nESTR,ois,2D,40Y,90%", "", "interpolated", "line 5: ESTR/ois/2D/40Y"),
        ("EURIBOR3M,future,2024-12,3M,2%", "", "interpolated", "line 4: no quote of EURIBOR3M"),
        ("", "ESTR,2025-01-32,2%", "interpolated", "line 4, column date"),
        ("", "", "sabr", "SABR"),
        ("", "", "spline", "interpolated or sabr"),
    ],
)
def test_a_failed_load_leaves_the_date_and_histories(folder, quotes, fixing, smile, message):
    index, day = ql.EuriborSwapIsdaFixA(ql.Period("10Y")), ql.Date(10, 1, 2025)
    index.addFixing(day, 0.01)
    fixings = "index,date,rate\nCMS10Y,2025-01-10,2%\nCMS10Y,2025-01-13,2%\n"
    with pytest.raises(CmsError, match=message):
        load_market(folder(curves=CURVES + quotes, fixings=fixings + fixing), smile)
    assert ql.Settings.instance().evaluationDate == ql.Date(15, 3, 2024)
    assert list(index.timeSeries().values()) == [0.01]
    load_market(folder(fixings=fixings))
    assert list(index.timeSeries().values()) == [0.02, 0.02]


def test_a_curve_of_discount_factors_is_moved_in_zero_rate(shared):
    market = load_market(shared / "markets" / "eur_eonia_2017_08_30")
    date = market.as_of + 3654
    before = market.discount_curve.discount(date)
    market.curve_quotes["EONIA/zero_shift/3654D"].setValue(1e-4)
    ratio = market.discount_curve.discount(date) / before
    assert ratio == pytest.approx(math.exp(-1e-4 * 3654 / 365), abs=1e-14)


@pytest.mark.skipif(ql.__version__ < "1.44", reason="older wheels may bootstrap it")
def test_a_curve_that_fails_on_a_weekend_blames_the_date(folder):
    settings = folder() / "market.toml"
    settings.write_text(settings.read_text().replace("2025-01-15", "2025-01-18"))
    with pytest.raises(CmsError, match="toml: as_of, 2025-01-18, is not a business day"):
        load_market(settings.parent)
