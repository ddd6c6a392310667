"""An existing QuantLib swap, priced live by one of our models. The market is made up."""

import QuantLib as ql

import ql_cms

market = ql_cms.load_market(ql_cms.SAMPLE)
dates = ql.MakeSchedule(
    ql.Date(17, 3, 2025), ql.Date(17, 3, 2035), ql.Period("3M"), calendar=ql.TARGET()
)
cms = ql.CmsLeg([1e7], dates, market.swap_index("10Y"), ql.Actual360(), caps=[0.05])
swap = ql.Swap(ql.IborLeg([1e7], dates, market.index("EURIBOR3M")), cms)
swap.setPricingEngine(ql.DiscountingSwapEngine(market.discount_curve))

pricer = ql_cms.ReplicationPricer(market.volatility, ql_cms.ImpliedNonlinearMapping())
ql_cms.set_coupon_pricer(cms, pricer)
print(f"NPV {swap.NPV():,.0f}")

quote = market.quotes["EURIBOR6M/swap/2D/20Y"]
quote.setValue(quote.value() + 0.0010)
print(f"NPV {swap.NPV():,.0f} with the 20Y swap rate 10 bp higher")
print(pricer.explain(cms[-4:]))
