"""Speed on the default wings against `ql.LinearTsrPricer`: python benchmarks/speed.py

The unit is one valuation of the benchmark book by QuantLib. ORE is timed too, where its wheel is
installed. `agreement.py` checks that prices are those of an earlier revision.
"""

import itertools
import warnings

import numpy as np
import QuantLib as ql
from against_ore import against_ore
from common import (
    EUR,
    USD,
    default,
    native_tsr,
    our_tsr,
    require_markets,
    seconds,
    spread_accrual,
    stock_cube_terms,
    stock_legs,
)

import ql_cms

AGREEMENT = 0.02e-4
ORE_TRADES = 200
SOFR_TRADES = 100  # QuantLib takes minutes on the whole book


class Bench:
    def __init__(self, folder, quote, count=None, smile="interpolated"):
        self.market = market = ql_cms.load_market(folder, smile)
        self.legs = stock_legs(market, count, days_later=7 * (folder == USD))
        self.swaps = [ql.Swap(leg, []) for leg in self.legs]
        engine = ql.DiscountingSwapEngine(market.discount_curve)
        for swap in self.swaps:
            swap.setPricingEngine(engine)
        self._quote, self._moves = market.quotes[quote], itertools.cycle((1e-4, -1e-4))

    def move(self, quote=None):
        quote = quote or self._quote
        quote.setValue(quote.value() + next(self._moves))

    def after_move(self, work, repeats, quote=None):
        return seconds(lambda: (self.move(quote), work()), repeats=repeats)

    def npvs(self):
        return [swap.NPV() for swap in self.swaps]

    def book(self, pricer):
        return ql_cms.Book(self.legs, pricer, self.market.discount_curve)

    def valued(self, pricer):
        book = self.book(pricer)
        book.npvs()
        return book

    def quantlib(self, volatility):
        """Its revaluation's time, once ours is shown to agree on every coupon."""
        pricer = native_tsr(volatility)
        for leg in self.legs:
            ql.setCouponPricer(leg, pricer)
        taken = self.after_move(self.npvs, 3)
        flows = [flow for leg in self.legs for flow in leg]
        theirs = np.array([ql.as_coupon(flow).rate() for flow in flows])
        worst = np.abs(our_tsr(volatility).rates(flows) - theirs).max()
        print(f"{len(flows):,} coupons; QuantLib {taken:.2f} s; worst gap {worst * 1e4:.4f} bp")
        if not worst < AGREEMENT:
            raise SystemExit("the values do not agree, so the times mean nothing")
        return taken


def all_risk(book, market):
    def ladders():
        return book.deltas(market.curve_quotes), book.vegas(market.cube.atm_quotes)

    return seconds(ladders, repeats=3)


def accrual_book(market):
    pricer = ql_cms.CopulaSpreadPricer(default(market.volatility), 0.85)
    return ql_cms.Book([spread_accrual(market)], pricer, market.discount_curve)


def main():
    require_markets()
    warnings.simplefilter("ignore", ql_cms.CmsWarning)
    rows = []

    def record(work, ours, theirs, least=None, goal=None):
        verdict = None if least is None else bool(theirs / ours >= least)
        times = round(ours, 3), round(theirs, 2), round(theirs / ours, 2)
        rows.append((work, *times, least, goal, verdict))

    eur = Bench(EUR, "ESTR/ois/2D/10Y")
    cube, market = eur.market.volatility, eur.market
    first = seconds(lambda: eur.book(default(cube)).npvs(), eur.move, repeats=5)
    native = eur.quantlib(cube)
    record("first valuation", first, native, 5, 10)
    book = eur.valued(default(cube))
    record("after a curve move", eur.after_move(book.npvs, 15), native, 60, 150)
    vol = eur.after_move(book.npvs, 15, market.cube.atm_quotes["5Y", "10Y"])
    record("after a vol move", vol, native, 30, 100)
    implied = eur.valued(ql_cms.ReplicationPricer(cube, ql_cms.ImpliedNonlinearMapping()))
    record("after a curve move, implied mapping", eur.after_move(implied.npvs, 15), native, 30, 60)
    record("all deltas and ATM vegas", all_risk(book, market), native, 2, 8)
    sabr = Bench(EUR, "ESTR/ois/2D/10Y", smile="sabr")
    taken = all_risk(sabr.valued(default(sabr.market.volatility)), sabr.market)
    record("the same with SABR", taken, native, 1, 4)
    del sabr

    accrual = accrual_book(market)
    first = seconds(accrual.npvs)
    record("a daily spread range accrual", eur.after_move(accrual.npvs, 5), native, 10, 50)
    record("its first valuation", first, native, 10)
    more = seconds(lambda: (accrual.gamma(market.curve_quotes), accrual.theta()))
    record("its deltas, vegas, gamma and theta", all_risk(accrual, market) + more, native, 0.5, 2)

    stock = ql.InterpolatedSwaptionVolatilityCube(*stock_cube_terms(market))
    stock.enableExtrapolation()
    stock = ql.SwaptionVolatilityStructureHandle(stock)
    on_stock = eur.after_move(eur.valued(default(stock)).npvs, 3)
    record("after a move, on a stock cube", on_stock, native, 6, 20)
    record(
        "after a curve move, truncated wings",
        eur.after_move(eur.valued(our_tsr(cube)).npvs, 5),
        native,
    )

    pricer = default(cube)
    for leg in eur.legs:
        ql_cms.set_coupon_pricer(leg, pricer)
    eur.npvs()
    record("NPV() through the hook", eur.after_move(eur.npvs, 2), native, 0.7, 1)

    usd = Bench(USD, "SOFR/ois/2D/10Y", SOFR_TRADES)
    ours = usd.after_move(usd.valued(default(usd.market.volatility)).npvs, 9)
    record("after a curve move, SOFR book", ours, usd.quantlib(usd.market.volatility))
    names = ("work", "ours (s)", "QuantLib (s)", "times faster", "at least", "goal", "met")
    print(ql_cms.Table.from_rows(names, rows))
    if times := against_ore(ORE_TRADES):
        print(f"{ORE_TRADES} swaps from a file: ours {times[0]:.2f} s, ORE {times[1]:.2f} s")
    else:
        print("ORE is not timed; pip install open-source-risk-engine")


if __name__ == "__main__":
    main()
