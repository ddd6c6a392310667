"""The table of products: for each name in a trade file, its columns, checks and builder.

A product is a form, such as a leg, a swap or an option, on a rate, such as a swap rate or a
spread. A new form is one class, and a new product one entry of `PRODUCTS`.
"""

from collections.abc import Callable, Sequence
from typing import ClassVar, NamedTuple, TypeAlias

import QuantLib as ql

from ql_cms.io.market.conventions import CALENDARS, IBOR_CURVES
from ql_cms.io.market.live import Market
from ql_cms.io.sheets.records import Faults, Values
from ql_cms.io.trades.legs import coupon_leg, funding_leg, payment_date, schedule_of
from ql_cms.io.trades.trade import Trade
from ql_cms.products.base import Product
from ql_cms.products.cash_swaption import CashSettledSwaption
from ql_cms.products.cmt import cmt_index
from ql_cms.products.options import Cap, DigitalCap, DigitalFloor, Floor
from ql_cms.products.payoff_leg import DurationAdjustedLeg
from ql_cms.products.range_accrual import RangeAccrual
from ql_cms.products.swap import CmsSwap

Built: TypeAlias = Product | Sequence[ql.CashFlow]
Names: TypeAlias = tuple[str, ...]

_PERIODS = ("end", "frequency")
_DATE_RULES = ("day_count", "convention", "calendar", "payment_lag", "pay_at_maturity")
_FIXING_RULES = ("fixing_days", "in_arrears")
_COUPON = ("gearing", "spread", "cap", "floor")
_WEIGHTS = ("weight", "weight2")


class Rate(NamedTuple):
    """What a product observes: the columns that name it, and its index on a market."""

    required: Names
    optional: Names
    index_on: Callable[[Trade, Market], ql.InterestRateIndex]


def _swap_rate(trade: Trade, market: Market) -> ql.InterestRateIndex:
    index = market.swap_index(trade.tenor)
    if trade.tenor2 is None:
        return index
    other = market.swap_index(trade.tenor2)
    return ql.SwapSpreadIndex("Spread", index, other, trade.weight, trade.weight2)


def _par_yield(trade: Trade, market: Market) -> ql.SwapIndex:
    return cmt_index(trade.tenor, market.curve(str(trade.curve)), CALENDARS[market.data.currency])


CMS = Rate(("tenor",), (), _swap_rate)
SPREAD = Rate(("tenor", "tenor2"), _WEIGHTS, _swap_rate)
CMS_OR_SPREAD = Rate(("tenor",), ("tenor2", *_WEIGHTS), _swap_rate)
CMT = Rate(("tenor", "curve"), (), _par_yield)
IBOR = Rate(("curve",), (), lambda trade, market: market.index(str(trade.curve)))


class Form:
    """What a product makes of its rate. A row fills `required`, and may fill `optional`."""

    needs: ClassVar[Names] = _PERIODS
    allows: ClassVar[Names] = (*_COUPON, *_DATE_RULES, *_FIXING_RULES)
    defaults: ClassVar[Values] = {}  #: where they are not those of `Trade`
    needs_caplet_vol: ClassVar[bool] = False

    def __init__(self, rate: Rate) -> None:
        self.rate = rate
        self.required = [*rate.required, *self.needs]
        self.optional = [*rate.optional, *self.allows]

    def faults(self, values: Values) -> Faults:
        """What is wrong with a row, beyond cells that are missing or do not apply."""
        return iter(())

    def takes(self, values: Values, column: str) -> bool:
        """Whether a column means anything in this row."""
        return column in self.required or column in self.optional

    def sides(self, values: Values) -> dict[str, int]:
        """The notional's sign for each direction that has but one meaning."""
        return {"receive": 1, "pay": -1, "receiver": 1, "payer": -1, "buy": 1, "sell": -1}

    def last_payment(self, trade: Trade, market: Market) -> ql.Date:
        dates = schedule_of(trade, self.rate.index_on(trade, market), ql.Period(trade.frequency))
        return payment_date(trade, dates.calendar(), dates.dates()[-1])

    def fixing_step(self, trade: Trade) -> str | None:
        """The tenor from one fixing to the next, by which a file's size is judged."""
        return trade.frequency

    def build(self, trade: Trade, market: Market) -> Built:
        raise NotImplementedError

    def leg(self, trade: Trade, market: Market) -> list[ql.CashFlow]:
        return coupon_leg(trade, self.rate.index_on(trade, market))


class Leg(Form):
    def build(self, trade: Trade, market: Market) -> Built:
        return self.leg(trade, market)


class InArrearsLeg(Leg):
    defaults: ClassVar[Values] = {"in_arrears": True}
    needs_caplet_vol = True

    def faults(self, values: Values) -> Faults:
        if values.get("in_arrears") is False:
            yield "in_arrears", f"must be empty or true for {values['product']}"
        if "curve" in values and values["curve"] not in IBOR_CURVES:
            yield "curve", f"must be an Ibor curve: {', '.join(IBOR_CURVES)}"


class DurationLeg(Form):
    needs = ("duration", *_PERIODS)

    def build(self, trade: Trade, market: Market) -> Built:
        assert trade.duration is not None
        return DurationAdjustedLeg(self.leg(trade, market), trade.duration)


class Note(Form):
    def build(self, trade: Trade, market: Market) -> Built:
        leg = self.leg(trade, market)
        return [*leg, ql.Redemption(trade.notional, leg[-1].date())]


class Swap(Form):
    needs = ("funding", *_PERIODS)
    allows = (*Form.allows, "funding_spread", "strike")

    def takes(self, values: Values, column: str) -> bool:
        unused = "funding_spread" if values.get("funding") == "fixed" else "strike"
        return column != unused and super().takes(values, column)

    def sides(self, values: Values) -> dict[str, int]:
        """A swap's "payer" usually pays the fixed rate, and its "buyer" may be either."""
        if values.get("funding") == "fixed":
            return {"receive": 1, "pay": -1, "pay fixed": 1, "receive fixed": -1}
        return {"receive": 1, "pay": -1, "receiver": 1, "payer": -1}

    def faults(self, values: Values) -> Faults:
        if "funding" in values:
            fixed = values["funding"] == "fixed"
            if fixed and "strike" not in values:
                yield "strike", "is empty, but fixed funding takes its rate from it"
            if (unused := "funding_spread" if fixed else "strike") in values:
                yield unused, f"does not apply to {values['funding']} funding; leave it empty"

    def build(self, trade: Trade, market: Market) -> Built:
        index = self.rate.index_on(trade, market)
        return CmsSwap(coupon_leg(trade, index), funding_leg(trade, index, market))


class Option(Form):
    needs = ("strike", *_PERIODS)
    allows = ("gearing", "spread", *_DATE_RULES, *_FIXING_RULES)

    def __init__(self, rate: Rate, option: type[Cap | Floor]) -> None:
        super().__init__(rate)
        self._option = option

    def build(self, trade: Trade, market: Market) -> Built:
        assert trade.strike is not None
        return self._option(self.leg(trade, market), trade.strike)


class Digital(Form):
    needs = ("strike", "payout", *_PERIODS)
    allows = (*_DATE_RULES, *_FIXING_RULES)

    def __init__(self, rate: Rate, option: type[DigitalCap | DigitalFloor]) -> None:
        super().__init__(rate)
        self._option = option

    def build(self, trade: Trade, market: Market) -> Built:
        assert trade.strike is not None and trade.payout is not None
        return self._option(self.leg(trade, market), trade.strike, trade.payout)


class Accrual(Form):
    needs = ("payout", *_PERIODS)
    allows = ("lower", "upper", "observation", *_DATE_RULES)

    def takes(self, values: Values, column: str) -> bool:
        alone = column in ("tenor2", *_WEIGHTS) and values.get("tenor2") is None
        return not alone and super().takes(values, column)

    def faults(self, values: Values) -> Faults:
        if "tenor2" not in values:
            yield from ((name, "applies only with tenor2") for name in _WEIGHTS if name in values)

    def fixing_step(self, trade: Trade) -> str | None:
        return trade.observation

    def build(self, trade: Trade, market: Market) -> Built:
        assert trade.payout is not None
        leg = self.leg(trade, market)
        return RangeAccrual(leg, trade.payout, trade.lower, trade.upper, trade.observation)


class CashSwaption(Form):
    needs = ("strike", "option")
    allows = ()

    def sides(self, values: Values) -> dict[str, int]:
        """To pay or receive could as well be its `option`."""
        return {"buy": 1, "sell": -1}

    def last_payment(self, trade: Trade, market: Market) -> ql.Date:
        return self.rate.index_on(trade, market).valueDate(ql.Date.from_date(trade.start))

    def build(self, trade: Trade, market: Market) -> Built:
        assert trade.strike is not None and trade.option is not None
        index, expiry = self.rate.index_on(trade, market), ql.Date.from_date(trade.start)
        return CashSettledSwaption(index, expiry, trade.strike, trade.notional, trade.option)


PRODUCTS: dict[str, Form] = {
    "cms_leg": Leg(CMS),
    "cms_swap": Swap(CMS),
    "cms_cap": Option(CMS, Cap),
    "cms_floor": Option(CMS, Floor),
    "cms_spread_leg": Leg(SPREAD),
    "cms_spread_swap": Swap(SPREAD),
    "steepener_note": Note(SPREAD),
    "cms_spread_cap": Option(SPREAD, Cap),
    "cms_spread_floor": Option(SPREAD, Floor),
    "cms_digital_cap": Digital(CMS, DigitalCap),
    "cms_digital_floor": Digital(CMS, DigitalFloor),
    "cms_spread_digital_cap": Digital(SPREAD, DigitalCap),
    "cms_spread_digital_floor": Digital(SPREAD, DigitalFloor),
    "range_accrual": Accrual(CMS_OR_SPREAD),
    "duration_cms_leg": DurationLeg(CMS),
    "cmt_leg": Leg(CMT),
    "cmt_swap": Swap(CMT),
    "ibor_in_arrears": InArrearsLeg(IBOR),
    "cash_swaption": CashSwaption(CMS),
}
