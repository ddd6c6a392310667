"""Speed against `ql.LinearTsrPricer`, on one book, cube and bounds: python benchmarks/speed.py"""

import itertools
import warnings

import numpy as np
import QuantLib as ql
from common import (
    BOUNDS,
    EUR,
    USD,
    native_tsr,
    our_tsr,
    require_markets,
    seconds,
    stock_cube_terms,
    stock_legs,
)

import ql_cms

AGREEMENT = 0.02e-4
SOFR_TRADES = 100  # QuantLib takes minutes on the whole book


class Bench:
    def __init__(self, folder, quote, count=None):
        self.market = market = ql_cms.load_market(folder)
        self.legs = stock_legs(market, count, days_later=7 * (folder == USD))
        self.swaps = [ql.Swap(leg, []) for leg in self.legs]
        engine = ql.DiscountingSwapEngine(market.discount_curve)
        for swap in self.swaps:
            swap.setPricingEngine(engine)
        self._quote, self._moves = market.quotes[quote], itertools.cycle((1e-4, -1e-4))

    def move(self):
        self._quote.setValue(self._quote.value() + next(self._moves))

    def after_move(self, work, repeats):
        return seconds(lambda: (self.move(), work()), repeats=repeats)

    def npvs(self):
        return [swap.NPV() for swap in self.swaps]

    def book(self, pricer):
        return ql_cms.Book(self.legs, pricer, self.market.discount_curve)

    def quantlib(self, volatility):
        """Its revaluation's time, once ours is shown to agree on every coupon."""
        pricer = native_tsr(volatility)
        for leg in self.legs:
            ql.setCouponPricer(leg, pricer)
        taken = self.after_move(self.npvs, 2)
        flows = [flow for leg in self.legs for flow in leg]
        theirs = np.array([ql.as_coupon(flow).rate() for flow in flows])
        worst = np.abs(our_tsr(volatility).rates(flows) - theirs).max()
        print(f"{len(flows):,} coupons; QuantLib {taken:.2f} s; worst gap {worst * 1e4:.4f} bp")
        if not worst < AGREEMENT:
            raise SystemExit("the values do not agree, so the times mean nothing")
        return taken


def main():
    require_markets()
    warnings.simplefilter("ignore", ql_cms.CmsWarning)
    rows = []

    def record(work, ours, theirs, least):
        verdict = None if least is None else bool(theirs / ours >= least)
        rows.append(
            (work, round(ours, 3), round(theirs, 2), round(theirs / ours, 1), least, verdict)
        )

    eur = Bench(EUR, "ESTR/ois/2D/10Y")
    cube, market = eur.market.volatility, eur.market
    first = seconds(lambda: eur.book(our_tsr(cube)).npvs(), eur.move)
    native = eur.quantlib(cube)
    record("first valuation", first, native, 3.0)
    book = eur.book(our_tsr(cube))
    record("revaluation, our cube", eur.after_move(book.npvs, 9), native, 30.0)
    implied = ql_cms.ReplicationPricer(
        cube, ql_cms.ImpliedNonlinearMapping(), ql_cms.TruncatedWings(*BOUNDS)
    )
    record("revaluation, implied mapping", eur.after_move(eur.book(implied).npvs, 5), native, 10.0)
    default = eur.book(ql_cms.ReplicationPricer(cube))
    record("revaluation, default wings", eur.after_move(default.npvs, 5), native, None)
    risk = seconds(lambda: (book.deltas(market.curve_quotes), book.vegas(market.cube.atm_quotes)))
    record("all deltas and ATM vegas", risk, native, 0.5)

    stock = ql.InterpolatedSwaptionVolatilityCube(*stock_cube_terms(market))
    stock.enableExtrapolation()
    stock = ql.SwaptionVolatilityStructureHandle(stock)
    on_stock = eur.after_move(eur.book(our_tsr(stock)).npvs, 3)
    record("revaluation, stock cube", on_stock, eur.quantlib(stock), 3.0)

    pricer = our_tsr(cube)
    for leg in eur.legs:
        ql_cms.set_coupon_pricer(leg, pricer)
    eur.npvs()
    record("NPV() through the hook", eur.after_move(eur.npvs, 2), native, 0.7)

    usd = Bench(USD, "SOFR/ois/2D/10Y", SOFR_TRADES)
    ours = usd.after_move(usd.book(our_tsr(usd.market.volatility)).npvs, 9)
    record("revaluation, SOFR book", ours, usd.quantlib(usd.market.volatility), None)
    names = ("work", "ours (s)", "QuantLib (s)", "times faster", "at least", "met")
    print(ql_cms.Table.from_rows(names, rows))


if __name__ == "__main__":
    main()
