"""Our models inside stock instruments, against `ql.LinearTsrPricer`: python benchmarks/desk.py"""

import itertools
import warnings

import numpy as np
import QuantLib as ql
from common import EUR, native_tsr, our_tsr, require_markets, seconds, stock_legs

import ql_cms

AGREEMENT = 2e-6  # of notional


def bonds_on(index, curve, count):
    engine, bonds = ql.DiscountingBondEngine(curve), []
    for at in range(count):
        start = ql.Settings.instance().evaluationDate + 30 + at % 360
        dates = ql.MakeSchedule(
            start, start + ql.Period("10Y"), ql.Period("1Y"), calendar=ql.TARGET()
        )
        terms = (ql.Actual360(), ql.Following, 2, [1.0], [0.0], [], [])
        bonds.append(ql.CmsRateBond(2, 1.0, dates, index, *terms))
        bonds[-1].setPricingEngine(engine)
    return bonds


def require_agreement(ours, theirs, notionals=1.0):
    if not np.abs(np.subtract(ours, theirs) / notionals).max() < AGREEMENT:
        raise SystemExit("the values do not agree, so the times mean nothing")


def hooked_bonds(market, count):
    """Ten-year annual bonds on a flat vol, where QuantLib's pricer is at its fastest."""
    quote = ql.SimpleQuote(0.008)
    terms = (0, ql.TARGET(), ql.Following, ql.QuoteHandle(quote), ql.Actual365Fixed(), ql.Normal)
    flat = ql.SwaptionVolatilityStructureHandle(ql.ConstantSwaptionVolatility(*terms))
    npvs = {}

    def attach_and_price(attach, pricer, in_turn):
        bonds = bonds_on(market.swap_index("10Y"), market.discount_curve, count)

        def work():
            for bond in bonds:
                attach(bond.cashflows(), pricer)
                if in_turn:
                    bond.NPV()
            npvs[attach] = [bond.NPV() for bond in bonds]

        return seconds(work), bonds

    theirs = attach_and_price(ql.setCouponPricer, native_tsr(flat), False)[0]
    for work, in_turn in (("hook, then price", False), ("hook and price in turn", True)):
        ours, bonds = attach_and_price(ql_cms.set_coupon_pricer, our_tsr(flat), in_turn)
        require_agreement(*npvs.values())
        yield f"{work}, {count:,} bonds", ours, theirs, 0.2
        if in_turn:
            yield (
                f"wake {count:,} bonds after a vol move",
                seconds(lambda: quote.setValue(0.009)),
                theirs,
                None,
            )
        del bonds
    default = ql_cms.ReplicationPricer(flat)
    ours = attach_and_price(ql_cms.set_coupon_pricer, default, False)[0]
    yield f"hook, then price, {count:,} bonds, default wings", ours, theirs, 0.2


def live_book(market):
    legs, curve = stock_legs(market), market.discount_curve
    engine, moves = ql.DiscountingSwapEngine(curve), itertools.cycle((1e-4, -1e-4))
    quote, npvs = market.quotes["ESTR/ois/2D/10Y"], []

    def revaluation(held, repeats):
        swaps = [ql.Swap([], leg) for leg in held]
        for swap in swaps:
            swap.setPricingEngine(engine)

        def work():
            quote.setValue(quote.value() + next(moves))
            return [swap.NPV() for swap in swaps]

        work()
        taken = seconds(work, repeats=repeats)
        npvs.append([swap.NPV() for swap in swaps])
        return taken

    pricer = native_tsr(market.volatility)
    for leg in legs:
        ql.setCouponPricer(leg, pricer)
    theirs, pricer, live = revaluation(legs, 1), our_tsr(market.volatility), []
    built = seconds(lambda: live.extend(ql_cms.live_leg(leg, pricer, curve) for leg in legs))
    yield "build the book's live legs", built, theirs, None
    yield "revalue the book through live_leg", revaluation(live, 9), theirs, 15.0
    require_agreement(*npvs, [ql.as_coupon(leg[0]).nominal() for leg in legs])
    pricer = ql_cms.ReplicationPricer(market.volatility)
    live = [ql_cms.live_leg(leg, pricer, curve) for leg in legs]
    yield "the same on the default wings", revaluation(live, 9), theirs, 15.0


def main():
    require_markets()
    warnings.simplefilter("ignore", ql_cms.CmsWarning)
    market = ql_cms.load_market(EUR)
    found = itertools.chain(
        hooked_bonds(market, 1000), hooked_bonds(market, 4000), live_book(market)
    )
    rows = [
        (
            work,
            round(ours, 3),
            round(theirs, 2),
            round(theirs / ours, 2),
            least,
            least and bool(theirs / ours >= least),
        )
        for work, ours, theirs, least in found
    ]
    print(
        ql_cms.Table.from_rows(
            ("work", "ours (s)", "QuantLib (s)", "times faster", "at least", "met"), rows
        )
    )


if __name__ == "__main__":
    main()
