"""Your own annuity mapping, pricing a stock QuantLib swap. The market is made up."""

import numpy as np
import QuantLib as ql

import ql_cms


class DampedYieldMapping(ql_cms.AnnuityMapping):
    """A flat curve that moves by only a share of the swap rate's move."""

    def __init__(self, share):
        self.share = share  # a ql.QuoteHandle, which is observed

    def bond_over_annuity(self, fixings, rates):
        forward = fixings.forward[:, None]
        yields = forward + self.share.value() * (rates - forward)
        years = np.arange(1, fixings.periods + 1) / fixings.frequency
        annuity = np.exp(-yields[..., None] * years).sum(axis=-1)
        return np.exp(-yields * fixings.delay[:, None]) / annuity


market = ql_cms.load_market(ql_cms.SAMPLE)
dates = ql.MakeSchedule(
    ql.Date(17, 3, 2025), ql.Date(17, 3, 2035), ql.Period("1Y"), calendar=ql.TARGET()
)
cms = ql.CmsLeg([1e7], dates, market.swap_index("10Y"), ql.Actual360())
swap = ql.Swap(ql.FixedRateLeg(dates, ql.Actual360(), [1e7], [0.03]), cms)
swap.setPricingEngine(ql.DiscountingSwapEngine(market.discount_curve))

share = ql.SimpleQuote(1.0)
mapping = DampedYieldMapping(ql.QuoteHandle(share))
ql_cms.set_coupon_pricer(cms, ql_cms.ReplicationPricer(market.volatility, mapping))
for value in (1.0, 0.5, 0.0):
    share.setValue(value)
    print(f"share {value}: NPV {swap.NPV():,.0f}")
