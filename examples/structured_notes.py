"""A steepener note and a range accrual. The market and the terms are made up."""

import QuantLib as ql

import ql_cms

market = ql_cms.load_market(ql_cms.SAMPLE)
long, short = market.swap_index("10Y"), market.swap_index("2Y")
dates = ql.MakeSchedule(
    ql.Date(17, 3, 2025), ql.Date(17, 3, 2032), ql.Period("1Y"), calendar=ql.TARGET()
)
days = ql.Thirty360(ql.Thirty360.BondBasis)

# Pays five times the slope of the curve, floored at 0 and capped at 6%, then the notional.
slope = ql.SwapSpreadIndex("Slope", long, short)
coupons = ql.CmsSpreadLeg([1e6], dates, slope, days, gearings=[5.0], caps=[0.06], floors=[0.0])
steepener = [*coupons, ql.Redemption(1e6, coupons[-1].date())]

# Pays 4.5% for each business day on which the 10Y rate is between 1% and 4%.
accrual = ql_cms.RangeAccrual(ql.CmsLeg([1e6], dates, long, days), 0.045, lower=0.01, upper=0.04)

cms_pricer = ql_cms.ReplicationPricer(market.volatility, ql_cms.ImpliedNonlinearMapping())
pricer = ql_cms.CopulaSpreadPricer(cms_pricer, ql_cms.SpreadCorrelation({"1Y": 0.8, "10Y": 0.86}))
book = ql_cms.Book(
    {"steepener": steepener, "range accrual": accrual}, pricer, market.discount_curve
)
print(book.summary(), book.coupons(), pricer.triangle_bounds(coupons, 0.0), sep="\n\n")
