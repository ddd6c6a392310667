"""Made-up notes on a made-up market."""

import QuantLib as ql

import ql_cms
from ql_cms import Book, Cancellable, GaussianModel, Note
from tests.desk import THIRTY, cms_leg, euribor_swap, schedule, sloped_curve, smile_cube


class Desk:
    """A smile, a copula, and a model that fits itself to them on a coarse lattice."""

    def __init__(self, swap=euribor_swap, length="6Y"):
        self.curve, self.dates = sloped_curve(), schedule(length=length)
        self.long, self.short = swap("10Y", self.curve), swap("2Y", self.curve)
        self.volatility = smile_cube(self.long)
        self.slope = ql.SwapSpreadIndex("Slope", self.long, self.short)
        self.copula = ql_cms.CopulaSpreadPricer(ql_cms.ReplicationPricer(self.volatility), 0.8)
        self.pricers = [self.copula, GaussianModel.fitted_to(self.volatility, points=64)]
        self.calls = list(self.dates)[1:-1]

    def leg(self, **terms):
        return ql.CmsSpreadLeg([100.0], self.dates, self.slope, THIRTY, **terms)

    def steepener(self, **terms):
        return Note(self.leg(gearings=[6.0], caps=[0.08], floors=[0.0]), **terms)

    def book(self, *trades):
        return Book(trades, self.pricers, self.curve)

    def called(self, trade, dates=None, **terms):
        return self.book(Cancellable(trade, dates or self.calls, "counterparty", **terms))


def at_risk(desk):
    last = cms_leg(desk.long, desk.dates, isInArrears=True)[-1]
    return Note(
        cms_leg(desk.long, desk.dates, [100.0]), redemption=ql_cms.PrincipalAtRisk(last, 0.03)
    )


NOTES = {
    "steepener": lambda d: d.steepener(credit_spread=0.02, fixed_rate=0.05, fixed_until=2),
    "fallback": lambda d: Note(ql_cms.with_fallback(d.leg(floors=[0.0]), "usd_libor")),
    "accrual": lambda d: Note(ql_cms.RangeAccrual(d.leg(), 0.05, 0.0, observation="2M", lockout=5)),
    "amortising": lambda d: Note(cms_leg(d.long, d.dates, [100, 100, 70, 40], isInArrears=True)),
    "at risk": at_risk,
}
