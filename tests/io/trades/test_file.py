import datetime
import pickle

import pytest

from ql_cms.errors import CmsError
from ql_cms.io.market.scenario_file import read_scenarios
from ql_cms.io.trades.file import read_trades

BASE = "id=a product=cms_leg tenor=10Y start=2025-04-17 end=5Y frequency=1Y notional=100"


@pytest.fixture
def trade(save):
    def read(terms):
        row = dict(term.split("=") for term in f"{BASE} {terms}".split())
        return read_trades(save(f"{','.join(row)}\n{','.join(row.values())}"))[0]

    return read


@pytest.mark.parametrize(
    "terms",
    [
        "product=cms_swap funding=fixed strike=2% cap=5%",
        "product=cms_cap strike=2% gearing=2 spread=1bp",
        "product=cms_floor strike=0",
        "product=cms_spread_leg tenor2=2Y weight=2 weight2=-3 floor=0",
        "product=cms_spread_swap tenor2=2Y funding=SOFR funding_spread=1bp",
        "product=steepener_note tenor2=2Y gearing=4",
        "product=cms_spread_cap tenor2=2Y strike=0",
        "product=cms_spread_floor tenor2=2Y strike=0",
        "product=cms_digital_cap strike=2% payout=1%",
        "product=cms_digital_floor strike=2% payout=1%",
        "product=cms_spread_digital_cap tenor2=2Y strike=0 payout=1%",
        "product=cms_spread_digital_floor tenor2=2Y strike=0 payout=1% weight=2",
        "product=range_accrual payout=4% tenor2=2Y weight=2 lower=0 observation=1W",
        "product=duration_cms_leg duration=10",
        "product=cmt_leg curve=GOVT",
        "product=cmt_swap curve=GOVT funding=ESTR",
        "product=ibor_in_arrears tenor= curve=EURIBOR6M",
        "product=cash_swaption end= frequency= strike=2% option=payer",
    ],
)
def test_each_product_is_read(trade, terms):
    read = trade(terms)
    assert terms.startswith(f"product={read.product} ")
    assert read.in_arrears == (read.product == "ibor_in_arrears")
    assert pickle.loads(pickle.dumps(read)) == read


def test_conventions_are_normalised_and_default(trade):
    names = ("day_count", "convention", "calendar", "fixing_days", "in_arrears", "payment_lag")
    plain = trade("")
    assert [getattr(plain, n) for n in names] == [
        "ACT/360",
        "modified following",
        None,
        None,
        False,
        0,
    ]
    given = trade(
        "day_count=act/365 convention=Modified_Preceding calendar=None fixing_days=0 "
        "in_arrears=Yes payment_lag=2.0 end=2030-04-17 frequency=Quarterly"
    )
    assert [getattr(given, n) for n in names] == [
        "ACT/365F",
        "modified preceding",
        "none",
        0,
        True,
        2,
    ]
    assert (given.end, given.frequency) == (datetime.date(2030, 4, 17), "3M")


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ("strike=2%", "strike: does not apply to cms_leg"),
        ("product=cms_cap", "strike: is empty"),
        ("product=cms_cap strike=2% cap=5%", "cap: does not apply"),
        ("frequency=", "frequency: is empty"),
        ("cap=1% floor=2%", "cap: 0.01 is below the floor"),
        ("end=2025-04-17", "end: 2025-04-17 is not after"),
        ("end=2140-01-01", "end: beyond the limit"),
        ("end=30Y frequency=1D", "frequency: gives more than the limit"),
        ("gearing=0", "gearing: cannot be zero"),
        ("gearing=90", "gearing: '90' is outside"),
        ("fixing_days=1.5", "fixing_days: '1.5' is not a whole number"),
        ("in_arrears=maybe", "in_arrears: 'maybe' is neither"),
        ("product=cms_swap funding=fixed", "strike: is empty"),
        ("product=cms_swap funding=fixed strike=2% funding_spread=1bp", "funding_spread: does not"),
        ("product=cms_swap funding=ESTR strike=2%", "strike: does not apply to ESTR"),
        ("product=cms_swap funding=EURIBR3M", "funding: .* did you mean EURIBOR3M"),
        ("product=cms_spread_leg tenor2=2Y weight=0 weight2=0", "weight: cannot be zero"),
        ("product=range_accrual payout=1% lower=2% upper=2%", "lower: 0.02 is not below"),
        ("product=range_accrual payout=1% weight=2", "weight: applies only with tenor2"),
        ("product=range_accrual payout=1% fixing_days=2", "fixing_days: does not apply"),
        ("product=ibor_in_arrears tenor= curve=ESTR", "curve: must be an Ibor"),
        ("product=ibor_in_arrears tenor= curve=EURIBOR6M in_arrears=no", "in_arrears: must be"),
        ("product=cash_swaption frequency= strike=2% option=payer", "end: does not apply"),
    ],
)
def test_terms_that_cannot_be_honoured_are_refused(trade, terms, message):
    with pytest.raises(CmsError, match=f"line 2, column {message}"):
        trade(terms)


def test_the_sample_trades(sample):
    assert [t.id for t in read_trades(sample / "trades.csv")][:2] == ["leg", "collared_leg"]


def test_the_shared_books(shared):
    assert len(read_trades(shared / "books" / "eur_1000.csv")) == 1000
    swap = read_trades(shared / "books" / "usd_small.csv")[4]
    assert (swap.funding, swap.strike, swap.notional) == ("fixed", 0.025, -1e7)


def test_scenarios_keep_their_order_and_spell_quotes_as_a_market_does(save):
    rows = "scenario,quote,shift\nup,estr/*,25bp\ndown,VOL/120m/*Y,-0.001\nup,caplet_vol,1%\n"
    scenarios = read_scenarios(save(rows))
    assert [(name, [(s.quote, s.size) for s in shifts]) for name, shifts in scenarios.items()] == [
        ("up", [("ESTR/*", 0.0025), ("caplet_vol", 0.01)]),
        ("down", [("vol/10Y/*Y", -0.001)]),
    ]
    assert scenarios["up"][1].origin.endswith("line 4")
    with pytest.raises(CmsError, match=r"(?s)line 5, column quote.*line 6, column shift.*25bp"):
        read_scenarios(save(rows + "up,ESTR/*,1bp\nbig,*,25\n"))


def test_a_file_of_too_many_periods_is_refused_before_any_is_built(save):
    rows = [f"t{n},cms_leg,10Y,2025-04-17,90Y,1W,100" for n in range(500)]
    path = save("\n".join(["id,product,tenor,start,end,frequency,notional", *rows]))
    with pytest.raises(CmsError, match=r"line 427: .*2,000,000 periods"):
        read_trades(path)
