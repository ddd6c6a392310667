"""Made-up QuantLib objects, built as a desk would build them."""

import numpy as np
import QuantLib as ql

import ql_cms

BP = 1e-4
TODAY = ql.Date(15, 3, 2024)
THIRTY = ql.Thirty360(ql.Thirty360.BondBasis)


def handle(value):
    return ql.QuoteHandle(value if isinstance(value, ql.Quote) else ql.SimpleQuote(value))


def flat_curve(rate=0.03):
    return ql.YieldTermStructureHandle(
        ql.FlatForward(0, ql.NullCalendar(), handle(rate), ql.Actual365Fixed())
    )


def sloped_curve(short=0.02, long=0.035):
    years = [0, 1, 2, 5, 10, 20, 40, 90]
    rates = [long + (short - long) * np.exp(-y / 6) for y in years]
    dates = [TODAY + ql.Period(y, ql.Years) for y in years]
    return ql.YieldTermStructureHandle(ql.ZeroCurve(dates, rates, ql.Actual365Fixed()))


def flat_vol(vol=0.008, kind=ql.Normal, shift=0.0, day_counter=None):
    day_counter = day_counter or ql.Actual365Fixed()
    return ql.SwaptionVolatilityStructureHandle(
        ql.ConstantSwaptionVolatility(
            0, ql.NullCalendar(), ql.Following, handle(vol), day_counter, kind, shift
        )
    )


def euribor_swap(tenor="10Y", forwarding=None, discounting=None):
    curves = [forwarding or flat_curve()] + ([discounting] if discounting else [])
    return ql.EuriborSwapIsdaFixA(ql.Period(tenor), *curves)


def sofr_swap(tenor="10Y", curve=None, *options):
    sofr = ql.Sofr(curve or flat_curve())
    return ql.OvernightIndexedSwapIndex(
        "SofrSwap", ql.Period(tenor), 2, ql.USDCurrency(), sofr, *(options or (True,))
    )


def schedule(start=None, length="10Y", step="1Y", calendar=None):
    start = start or ql.Date(17, 4, 2024)
    return ql.MakeSchedule(
        start,
        start + ql.Period(length),
        ql.Period(step),
        calendar=calendar or ql.TARGET(),
        convention=ql.ModifiedFollowing,
    )


def cms_leg(index, dates=None, nominals=(1e6,), **terms):
    dates = dates or schedule(calendar=index.fixingCalendar())
    return ql.CmsLeg(list(nominals), dates, index, ql.Actual360(), **terms)


def coupon(index, years=10, delay="1Y", **terms):
    """One coupon that fixes in about `years`."""
    calendar = index.fixingCalendar()
    start = calendar.advance(TODAY, ql.Period(round(12 * years), ql.Months))
    end = calendar.advance(start, ql.Period("1Y"))
    paid = calendar.advance(start, ql.Period(delay))
    cap, floor = (terms.get(name, ql.nullDouble()) for name in ("cap", "floor"))
    build = ql.CappedFlooredCmsCoupon
    if isinstance(index, ql.SwapSpreadIndex):
        build = ql.CappedFlooredCmsSpreadCoupon
    gearing, spread = terms.get("gearing", 1.0), terms.get("spread", 0.0)
    return build(paid, 1.0, start, end, index.fixingDays(), index, gearing, spread, cap, floor)


def native_tsr(volatility, reversion=0.0, lower=-0.5, upper=0.5):
    settings = ql.LinearTsrPricerSettings()
    settings.withRateBound(lower, upper)
    return ql.LinearTsrPricer(
        volatility, handle(reversion), ql.YieldTermStructureHandle(), settings
    )


def coupon_rates(leg):
    return np.array([c.rate() for c in map(ql.as_coupon, leg) if c])


def native_rates(leg, pricer):
    ql.setCouponPricer(leg, pricer)
    return coupon_rates(leg)


def annuity_measure(volatility, **wings):
    """A pricer with no convexity, whose expectations are those of the smile itself."""
    return ql_cms.ReplicationPricer(volatility, **wings).without_convexity()


def smile_vols(level=0.008, skew=0.03, curve=0.8):
    """A smooth, made-up normal-vol cube."""
    return {
        (expiry, tenor, offset): level * (1 - 0.004 * ql.Period(tenor).length())
        + (skew * offset + curve * offset**2) * 2 / (1 + ql.Period(expiry).length() ** 0.5)
        for expiry in ("1Y", "2Y", "5Y", "10Y", "20Y")
        for tenor in ("1Y", "2Y", "10Y", "30Y")
        for offset in (-0.03, -0.02, -0.01, -0.005, 0.0, 0.005, 0.01, 0.02, 0.03)
    }


def smile_cube(index, **shape):
    return ql.SwaptionVolatilityStructureHandle(ql_cms.InterpolatedCube(smile_vols(**shape), index))


def hidden_behind_spread(volatility):
    """The same vols, in a stock structure that ql_cms knows nothing about."""
    structure = ql.SpreadedSwaptionVolatility(volatility, handle(0.0))
    return ql.SwaptionVolatilityStructureHandle(structure)


# The papers' setting: no holidays, no fixing lag, and every year exactly one year long.


def paper_curve(rate, frequency=ql.Annual):
    return ql.YieldTermStructureHandle(
        ql.FlatForward(TODAY, rate, THIRTY, ql.Compounded, frequency)
    )


def paper_index(years, curve, step="1Y", discounting=None):
    calendar, euro, step = ql.NullCalendar(), ql.EURCurrency(), ql.Period(step)
    libor = ql.IborIndex("Paper", step, 0, euro, calendar, ql.Unadjusted, False, THIRTY, curve)
    terms = (ql.Period(years, ql.Years), 0, euro, calendar, step, ql.Unadjusted, THIRTY, libor)
    return ql.SwapIndex("PaperSwap", *terms, *([discounting] if discounting else []))


def paper_coupon(index, expiry, delay, cap=None):
    start = TODAY + ql.Period(round(12 * expiry), ql.Months)
    paid = start + ql.Period(round(12 * delay), ql.Months)
    cap = ql.nullDouble() if cap is None else cap
    return ql.CappedFlooredCmsCoupon(paid, 1.0, start, start + 365, 0, index, 1.0, 0.0, cap)


def paper_row(vols):
    """Normal ATM vols, as quotes or numbers, for tenors of 1, 2, ... years."""
    row = [handle(vol) for vol in vols]
    tenors = [ql.Period(years, ql.Years) for years in range(1, len(row) + 1)]
    expiries = [ql.Period("1Y"), ql.Period("40Y")]
    return ql.SwaptionVolatilityStructureHandle(
        ql.SwaptionVolatilityMatrix(
            ql.NullCalendar(),
            ql.Unadjusted,
            expiries,
            tenors,
            [row, row],
            THIRTY,
            True,
            ql.Normal,
        )
    )


MARKETS = (
    "eur_eonia_2016_02_29",
    "eur_eonia_2017_08_30",
    "eur_estr_2024_03_15",
    "usd_sofr_2024_03_19",
)
BOOKS = {"eur_estr_2024_03_15": "eur_small.csv", "usd_sofr_2024_03_19": "usd_small.csv"}


def market_coupon(market, tenor, expiry, delay="3M"):
    """A coupon that fixes on the cube's own date for `expiry`."""
    index = market.swap_index(tenor)
    start = index.valueDate(market.volatility.optionDateFromTenor(ql.Period(expiry)))
    end = index.fixingCalendar().advance(start, ql.Period(delay))
    return ql.CmsCoupon(end, 1.0, start, end, index.fixingDays(), index)


def call(strike):
    return (lambda rates: np.maximum(rates - strike, 0.0)), [strike]


def digital(strike):
    return (lambda rates: rates > strike), [strike]


def stock_swap(leg, curve):
    swap = ql.Swap([], leg)
    swap.setPricingEngine(ql.DiscountingSwapEngine(curve))
    return swap
