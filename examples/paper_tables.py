"""Our figures beside those of Cedervall and Piterbarg (2012) and Coleman (1996).

The papers' setting is built from stock QuantLib objects: no holidays, 30/360 and no fixing lag.
"""

import numpy as np
import QuantLib as ql

import ql_cms

TODAY = ql.Date(15, 3, 2024)
DAYS, CALENDAR = ql.Thirty360(ql.Thirty360.BondBasis), ql.NullCalendar()
DELAYS = range(11)

# fmt: off
TABLE_A = {
    "swap-yield": [48.4, 38.8, 29.3, 19.9, 10.5, 1.05, -8.39, -17.9, -27.4, -37.1, -46.9],
    "linear":     [48.6, 39.0, 29.5, 20.0, 10.5, 0.94, -8.58, -18.1, -27.6, -37.2, -46.7],
    "non-linear": [48.3, 38.9, 29.5, 20.1, 10.6, 1.12, -8.42, -18.0, -27.6, -37.3, -47.1],
    "normalised": [48.3, 38.9, 29.5, 20.1, 10.6, 1.12, -8.42, -18.0, -27.7, -37.4, -47.1],
}
TABLE_B = np.array([  # by delay: the adjustment's value, then its vega to each tenor
    [48,    0.7, 1.5, 2.3, 3.2, 4.1, 5.0, 6.0, 7.1, 8.2, 58],
    [37,   -8.2, 1.5, 2.3, 3.1, 3.9, 4.8, 5.8, 6.8, 7.9, 46],
    [27,    1.1, -16, 2.2, 3.0, 3.8, 4.6, 5.5, 6.5, 7.5, 35],
    [17,    1.0, 2.1, -24, 2.8, 3.6, 4.4, 5.3, 6.2, 7.2, 26],
    [8.7,   1.0, 2.0, 3.1, -31, 3.5, 4.3, 5.1, 5.9, 6.9, 17],
    [0.9,   1.0, 1.9, 3.0, 4.1, -38, 4.1, 4.9, 5.7, 6.6, 8.4],
    [-6.3,  0.9, 1.9, 2.9, 3.9, 5.0, -44, 4.7, 5.4, 6.3, 0.9],
    [-13,   0.9, 1.8, 2.7, 3.7, 4.8, 5.9, -50, 5.2, 6.0, -6.0],
    [-19,   0.8, 1.7, 2.6, 3.5, 4.5, 5.6, 6.7, -56, 5.7, -12],
    [-24,   0.8, 1.6, 2.5, 3.4, 4.3, 5.3, 6.4, 7.5, -62, -18],
    [-29,   0.7, 1.5, 2.3, 3.2, 4.1, 5.0, 6.0, 7.1, 8.2, -97],
])
CORRELATIONS = {
    10: [0.75, 0.80, 0.84, 0.88, 0.92, 0.95, 0.97, 0.99, 1.00, 1.00],
    1:  [1.00, 1.00, 0.99, 0.97, 0.95, 0.92, 0.89, 0.85, 0.80, 0.75],
}
TABLE_C = {
    "10 one-factor":   [48, 39, 30, 20, 11, 1.1, -8.4, -18, -28, -37, -47],
    "10 decorrelated": [46, 39, 31, 22, 13, 2.4, -8.2, -19, -30, -40, -51],
    "1 one-factor":    [9.5, 0.0, -9.5, -19, -29, -38, -48, -58, -68, -77, -87],
    "1 decorrelated":  [9.5, 0.0, -9.5, -19, -28, -36, -43, -49, -54, -58, -60],
}
BETAS = [1.0, 0.8, 0.6, 0.4, 0.2, 0.0]
TABLE_D = [  # the swaption's and the caplet's value, then their vegas
    [969, 1167, 9.60, 13.62], [938, 1127, 9.03, 12.83], [907, 1089, 8.47, 12.05],
    [877, 1050, 7.92, 11.27], [846, 1012, 7.37, 10.50], [816,  974, 6.83,  9.74],
]
FIGURE_4 = [57, 5, 6, 24]
FIGURE_5 = [0.0, 4.6, 9.4, 14.1, 19.0, 23.9, 28.9, 33.9, 39.1, 44.2]
# fmt: on


def flat(rate, frequency=ql.Annual):
    return ql.YieldTermStructureHandle(ql.FlatForward(TODAY, rate, DAYS, ql.Compounded, frequency))


def swap_index(years, curve, step="1Y"):
    rule, step = (0, ql.EURCurrency(), CALENDAR), ql.Period(step)
    libor = ql.IborIndex("Libor", step, *rule, ql.Unadjusted, False, DAYS, curve)
    return ql.SwapIndex("Swap", ql.Period(years, ql.Years), *rule, step, ql.Unadjusted, DAYS, libor)


def coupon(index, expiry, delay, nominal=1.0):
    start = TODAY + ql.Period(round(12 * expiry), ql.Months)
    paid = start + ql.Period(round(12 * delay), ql.Months)
    return ql.CmsCoupon(paid, nominal, start, start + ql.Period("1Y"), 0, index)


def normal_vols():
    """A matrix at 1%, and its quotes at the ten-year expiry."""
    tenors = [ql.Period(years, ql.Years) for years in range(1, 11)]
    quotes = {("10Y", str(tenor)): ql.SimpleQuote(0.01) for tenor in tenors}
    row = [ql.QuoteHandle(quote) for quote in quotes.values()]
    terms = (TODAY, CALENDAR, ql.Unadjusted, tenors[::9], tenors, [row, row], DAYS, True, ql.Normal)
    return ql.SwaptionVolatilityStructureHandle(ql.SwaptionVolatilityMatrix(*terms)), quotes


def adjustments(mapping, years=10):
    leg = [coupon(swap_index(years, flat(0.05)), 10, delay) for delay in DELAYS]
    return 1e4 * ql_cms.ReplicationPricer(normal_vols()[0], mapping).convexity_adjustments(leg)


def table_a():
    mappings = [
        ql_cms.SwapYieldMapping(normalise=False),
        ql_cms.ImpliedLinearMapping(),
        ql_cms.ImpliedNonlinearMapping(normalise=False),
        ql_cms.ImpliedNonlinearMapping(),
    ]
    return dict(zip(TABLE_A, map(adjustments, mappings), strict=True))


def table_b():
    (volatility, quotes), curve, mapping = (
        normal_vols(),
        flat(0.05),
        ql_cms.ImpliedNonlinearMapping(),
    )
    # This nominal gives values in basis points as of the fixing date.
    legs = [[coupon(swap_index(10, curve), 10, delay, 1e4 * 1.05**10)] for delay in DELAYS]
    book = ql_cms.Book(legs, ql_cms.ReplicationPricer(volatility, mapping), curve)
    return np.column_stack([book.summary().convexity, 100 * book.vegas(quotes).by_trade.T])


def table_c():
    rows = {}
    for years, marks in CORRELATIONS.items():
        for name, correlation in (
            ("one-factor", None),
            ("decorrelated", lambda _, other, marks=marks: marks[round(other) - 1]),
        ):
            rows[f"{years} {name}"] = adjustments(
                ql_cms.ImpliedNonlinearMapping(correlation), years
            )
    return rows


def table_d():
    (volatility, quotes), curve = normal_vols(), flat(0.05)
    index, nominal, annuity = swap_index(10, curve), 1e4 * 1.05**10, (1 - 1.05**-10) / 0.05
    swaption = ql_cms.CashSettledSwaption(index, TODAY + ql.Period("10Y"), 0.05, nominal)
    caplet = ql_cms.Cap([coupon(index, 10, 0, nominal * annuity)], 0.05)
    rows = []
    for beta in BETAS:
        pricer = ql_cms.ReplicationPricer(volatility, ql_cms.ImpliedNonlinearMapping(None, beta))
        book = ql_cms.Book([swaption, caplet], pricer, curve)
        rows.append([*book.npvs(), *book.vegas(quotes).by_trade.sum(axis=0)])
    return np.array(rows)


def coleman(coupons, vol=0.15, **options):
    flat_vol = ql.ConstantSwaptionVolatility(TODAY, CALENDAR, ql.Unadjusted, vol, DAYS)
    pricer = ql_cms.ColemanPricer(ql.SwaptionVolatilityStructureHandle(flat_vol), **options)
    return 1e4 * pricer.convexity_adjustments(coupons)


def figure_4():
    curve = flat(0.075, ql.Semiannual)
    cases = [(10, 9.75, 0.15), (10, 1, 0.15), (1, 9.75, 0.15), (10, 9.75, 0.10)]
    return [coleman(coupon(swap_index(n, curve, "6M"), t, 0.25), vol)[0] for n, t, vol in cases]


def figure_5(**options):
    leg = [coupon(swap_index(10, flat(0.075)), expiry, 1) for expiry in range(10)]
    return coleman(leg, libor_volatility=0.15, correlation=1.0, **options)


def show(title, published, ours):
    print(f"\n{title}")
    for (label, printed), row in zip(published, ours, strict=True):
        print(f"{label!s:>16}  paper", *(f"{value:8g}" for value in printed))
        print(f"{'':>16}  ours ", *(f"{value:z8.2f}" for value in row))


if __name__ == "__main__":
    ql.Settings.instance().evaluationDate = TODAY
    show("Table A: adjustment in bp, by payment delay", TABLE_A.items(), table_a().values())
    show("Table B: by delay, value and vegas", enumerate(TABLE_B), table_b())
    show("Table C: by swap tenor and correlation", TABLE_C.items(), table_c().values())
    show("Table D: by basis beta", zip(BETAS, TABLE_D, strict=True), table_d())
    show("Coleman", [("figure 4", FIGURE_4), ("figure 5", FIGURE_5)], [figure_4(), figure_5()])
