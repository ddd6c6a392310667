"""Hundreds of hooked and live instruments through a seeded walk of everything that can happen.

The expected NPVs come from a new `Book` on new curves, indexes, cubes and coupons, which shares no
object, and so no cache, with the instruments.
"""

import random
from collections import Counter

import numpy as np
import pytest
import QuantLib as ql

import ql_cms
from tests.desk import TODAY, handle, schedule, smile_vols

pytestmark = pytest.mark.filterwarnings("ignore::ql_cms.errors.CmsWarning")

DAYS, TENORS = ql.Actual365Fixed(), ("2Y", "5Y")
TERMS = (
    {},
    {"caps": [0.035]},
    {"caps": [0.04], "floors": [0.025]},
    {"gearings": [-1.0], "spreads": [0.07], "floors": [0.03]},
)
VOLS = {
    key: vol
    for key, vol in smile_vols().items()
    if key[0] in ("1Y", "5Y") and key[1] in ("2Y", "10Y") and abs(key[2]) in (0.0, 0.01, 0.02)
}


class Market:
    """`like` is another, whose numbers and links this one copies."""

    def __init__(self, like=None):
        levels = {"short": 0.028, "long": 0.033, "basis": 0.002, "flat": 0.008, "reversion": 0.02}
        self.quotes = {n: ql.SimpleQuote(v) for n, v in (levels | {"correlation": 0.8}).items()}
        self.links = dict(like.links) if like else {"curve": 0, "vol": 0}
        self.curve = ql.RelinkableYieldTermStructureHandle()
        self.vol = ql.RelinkableSwaptionVolatilityStructureHandle()
        live = {name: handle(quote) for name, quote in self.quotes.items()}
        self.curves = [
            ql.FlatForward(0, ql.NullCalendar(), live[n], DAYS) for n in ("short", "long")
        ]
        self.curve.linkTo(self.curves[self.links["curve"]])
        self.forwarding = ql.YieldTermStructureHandle(
            ql.ZeroSpreadedTermStructure(self.curve, live["basis"])
        )
        self.indexes = {tenor: self.new_index(tenor) for tenor in TENORS}
        self.vols = [
            build(VOLS, self.indexes["5Y"]) for build in (ql_cms.InterpolatedCube, ql_cms.SabrCube)
        ]
        for at, cube in enumerate(self.vols):
            self.quotes |= {
                (at, *node): q for node, q in (cube.atm_quotes | cube.smile_quotes).items()
            }
        self.quotes |= self.vols[1].parameters
        self.vols.append(
            ql.ConstantSwaptionVolatility(
                0, ql.TARGET(), ql.Following, live["flat"], DAYS, ql.Normal
            )
        )
        self.vol.linkTo(self.vols[self.links["vol"]])
        for name, quote in like.quotes.items() if like else ():
            self.quotes[name].setValue(quote.value())
        mappings = ql_cms.LinearTsrMapping(live["reversion"]), ql_cms.SwapYieldMapping()
        self.pricers = [
            ql_cms.CopulaSpreadPricer(
                ql_cms.ReplicationPricer(self.vol, mapping), live["correlation"]
            )
            for mapping in mappings
        ]

    def new_index(self, tenor):
        return ql.EuriborSwapIsdaFixA(ql.Period(tenor), self.forwarding, self.curve)


class Trade:
    KINDS = ("swap",) * 5 + ("bond",) * 8 + ("live", "digital", "digital", "accrual", "spread")

    def __init__(self, draw):
        self.kind, self.model = draw.choice(self.KINDS), draw.randrange(2)
        self.tenor, self.terms = draw.choice(TENORS), draw.choice(TERMS)
        self.own_index, self.start = draw.random() < 0.2, TODAY + draw.choice((-100, 5, 12, 40))
        self.as_bond = draw.random() < 0.5

    def build(self, market):
        """What a `Book` is given, and the flows that an instrument holds."""
        index = market.new_index(self.tenor) if self.own_index else market.indexes[self.tenor]
        dates, days = schedule(self.start, "18M", "6M"), ql.Actual360()
        if self.kind == "bond":
            terms = [self.terms.get(name, []) for name in ("gearings", "spreads", "caps", "floors")]
            return ql.CmsRateBond(0, 100.0, dates, index, days, ql.Following, 2, *terms)
        if self.kind == "spread":
            slope = ql.SwapSpreadIndex("Slope", market.indexes["5Y"], market.indexes["2Y"])
            return ql.CmsSpreadLeg([100.0], dates, slope, days, gearings=[4.0], floors=[0.0])
        leg = ql.CmsLeg(
            [100.0],
            dates,
            index,
            days,
            **({} if self.kind in ("digital", "accrual") else self.terms),
        )
        if self.kind == "digital":
            return ql_cms.DigitalCap(leg, 0.031, 0.02)
        return ql_cms.RangeAccrual(leg, 0.05, 0.02, 0.035, "2M") if self.kind == "accrual" else leg

    def instruments(self, market):
        self.held = held = self.build(market)
        if self.kind in ("live", "digital", "accrual"):
            held = ql_cms.live_leg(held, market.pricers[self.model], market.curve)
        else:
            ql_cms.set_coupon_pricer(held, market.pricers[self.model])
        if self.kind == "bond":  # its coupons are in a swap too
            return [held, ql.Swap([], held.cashflows())]
        if self.as_bond:
            return [
                ql.Bond(
                    0,
                    ql.TARGET(),
                    100.0,
                    held[-1].date(),
                    ql.Date(),
                    [*held, ql.SimpleCashFlow(0.0, held[-1].date())],
                )
            ]
        return [ql.Swap([], held)]


class Desk:
    def __init__(self, seed, count):
        self.draw, self.market = random.Random(seed), Market()
        self.store_fixings(TODAY - 110, TODAY)
        self.engines = {
            False: ql.DiscountingSwapEngine(self.market.curve),
            True: ql.DiscountingBondEngine(self.market.curve),
        }
        self.trades, self.held, self.watchers, self.seen = [], [], [], {}
        for _ in range(count):
            self.add_trade()

    def store_fixings(self, first, last):
        for index in self.market.indexes.values():
            dates = (
                index.fixingCalendar().businessDayList(first, last - 1) if last - first > 1 else []
            )
            dates = [d for d in {*dates, first} if d < last and index.isValidFixingDate(d)]
            index.addFixings(dates, [self.draw.uniform(0.02, 0.045) for _ in dates], True)

    def add_trade(self):
        self.trades.append(trade := Trade(self.draw))
        for instrument in trade.instruments(self.market):
            instrument.setPricingEngine(self.engines[isinstance(instrument, ql.Bond)])
            self.held.append((len(self.trades) - 1, instrument))

    def move_quote(self):
        names = list(self.market.quotes)
        name = self.draw.choice(names[:6] if self.draw.random() < 0.5 else names[6:-3])
        size = 0.01 if name in ("reversion", "correlation") else 1e-4
        self.market.quotes[name].setValue(
            self.market.quotes[name].value() + self.draw.gauss(0, size)
        )

    def relink(self):
        market = self.market
        name, link, choices = self.draw.choice(
            [("curve", market.curve, market.curves), ("vol", market.vol, market.vols)]
        )
        market.links[name] = (market.links[name] + 1) % len(choices)
        link.linkTo(choices[market.links[name]])

    def amend_fixings(self):
        self.store_fixings(TODAY - 110, ql.Settings.instance().evaluationDate)

    def roll_date(self):
        today = ql.Settings.instance().evaluationDate
        later = max(ql.TARGET().advance(today, self.draw.choice((1, 3, 9, 45, -4)), ql.Days), TODAY)
        if later > today:
            self.store_fixings(today, later)
        ql.Settings.instance().evaluationDate = later

    def rehook(self):
        trade = self.draw.choice([t for t in self.trades if t.kind in ("swap", "bond", "spread")])
        trade.model = 1 - trade.model
        ql_cms.set_coupon_pricer(trade.held, self.market.pricers[trade.model])

    def watch(self):
        at = self.draw.randrange(len(self.held))
        instrument, other = self.held[at][1], self.draw.choice(self.held)[1]
        seen = self.seen

        def blotter():
            try:
                seen[at] = instrument.NPV()
                other.NPV()
            except RuntimeError:  # half way through a roll, QuantLib's own dates disagree
                seen.pop(at, None)

        blotter()
        self.watchers.append(observer := ql.Observer(blotter))
        observer.registerWith(instrument)

    def expected(self):
        market, npvs = Market(self.market), np.zeros(len(self.trades))
        for model, pricer in enumerate(market.pricers):
            chosen = [at for at, trade in enumerate(self.trades) if trade.model == model]
            built = [self.trades[at].build(market) for at in chosen]
            npvs[chosen] = ql_cms.Book(built, pricer, market.curve).npvs()
        return npvs


@pytest.mark.parametrize(("seed", "trades", "steps"), [(1, 200, 10), (2, 25, 40)])
def test_after_each_step_every_npv_is_a_fresh_books(seed, trades, steps):
    desk = Desk(seed, trades)
    for _ in range(trades // 12):
        desk.watch()
    kinds = [*[desk.move_quote] * 4, desk.relink, desk.amend_fixings, desk.roll_date]
    kinds += [desk.rehook, desk.add_trade, desk.watch]
    walk, taken = desk.draw.sample(kinds * (steps // len(kinds)), steps), Counter()
    for step in walk:
        step()
        if desk.draw.random() < 0.3:  # a few prices are read between two moves
            for _, instrument in desk.draw.sample(desk.held, 3):
                instrument.NPV()
            desk.move_quote()
        last_seen, expected = dict(desk.seen), desk.expected()
        desk.draw.shuffle(order := list(range(len(desk.held))))
        for at in order:
            trade, instrument = desk.held[at]
            right = pytest.approx(expected[trade], abs=1e-7)
            assert instrument.NPV() == right, (step.__name__, desk.trades[trade].kind)
            assert last_seen.get(at, expected[trade]) == right, step.__name__
        taken[step.__name__] += 1
    assert len(taken) == 7
    assert len(desk.held) > 1.2 * trades


@pytest.mark.parametrize("cube", [0, 1], ids=["interpolated", "SABR"])
def test_no_law_or_fit_outlives_any_one_of_its_inputs(cube):
    """A random walk seldom moves, alone, the one input by which something is kept."""
    desk = Desk(3, 8)
    market = desk.market
    market.links["vol"] = cube
    market.vol.linkTo(market.vols[cube])
    moves = [(cube, "1Y", "2Y"), (cube, "1Y", "10Y", 0.01), "short", "basis", "reversion"]
    for name in [None, *moves, *["nu", "beta"] * cube, "date"]:
        if name == "date":
            desk.store_fixings(TODAY, TODAY + 3)
            ql.Settings.instance().evaluationDate = TODAY + 3
        elif name is not None:
            size = 0.02 if name in ("nu", "beta", "reversion") else 2e-4
            market.quotes[name].setValue(market.quotes[name].value() + size)
        expected = desk.expected()[[trade for trade, _ in desk.held]]
        assert [held.NPV() for _, held in desk.held] == pytest.approx(expected, abs=1e-9), name
