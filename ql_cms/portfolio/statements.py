"""A book's value as tables: by trade, by coupon, and frozen into a QuantLib leg."""

import warnings
from typing import Any

import numpy as np
import QuantLib as ql

from ql_cms.errors import CmsWarning
from ql_cms.fixings.dates import calendar_date
from ql_cms.fixings.valuation import Valuation
from ql_cms.parameters import Array
from ql_cms.portfolio.positions import Positions
from ql_cms.pricers.base import EXPLAINED_STYLES, explained
from ql_cms.pricers.evaluation import Values
from ql_cms.products.base import Valued
from ql_cms.table import Table

_SUMMARY_STYLES = {
    "npv": "money",
    "convexity": "money",
    "fair_rate": "percent",
    "fair_spread": "bp",
    "physical": "money",
}


def summary(positions: Positions) -> Table:
    valuation, unpaid = Valuation(), positions.unpaid()
    rates = positions.evaluate(valuation, unpaid.payoffs).rate
    plain = [pricer.without_convexity() for pricer in positions.pricers]
    unadjusted = positions.evaluate(valuation, unpaid.payoffs, plain).rate
    annuities = positions.annuities(valuation, unpaid.payoffs)
    npvs = positions.total(valuation, unpaid, rates)
    totals = zip(npvs, *map(positions.by_trade, (annuities * rates, annuities)), strict=True)
    figures = [
        product.figures(Valued(npv, coupons, annuity, positions.pricers, positions.curve))
        for product, (npv, coupons, annuity) in zip(positions.products, totals, strict=True)
    ]
    columns: dict[str, Any] = {"id": positions.ids, "npv": npvs}
    columns["convexity"] = positions.by_trade(annuities * (rates - unadjusted))
    for name in dict.fromkeys(["fair_rate", "fair_spread", *(n for row in figures for n in row)]):
        columns[name] = [row.get(name) for row in figures]
    return Table(columns, _SUMMARY_STYLES, valuation.notes())


def coupons(positions: Positions) -> Table:
    valuation, unpaid = Valuation(), positions.unpaid()
    values = positions.evaluate(valuation, unpaid.payoffs, with_wings=True)
    # A coupon observed many times shows its last observation's date, and the averages.
    last = np.flatnonzero(np.diff(positions.coupon_of, append=-1) * unpaid.payoffs)

    def averaged(column: Array) -> Array:
        return np.bincount(positions.coupon_of, positions.shares * column)[
            positions.coupon_of[last]
        ]

    parts = (values.forward, values.mean, values.rate, values.beyond_quotes)
    shown = Values(*map(averaged, parts))
    modelled = explained([positions.terms[at] for at in last], shown, valuation)
    weights = positions.weights[last] / positions.shares[last]

    flows = np.flatnonzero(unpaid.flows)
    native: dict[str, list[Any]] = {name: [None] * len(flows) for name in modelled}
    amounts = np.append(weights * shown.rate, positions.amounts(unpaid.flows)[flows])
    paying = [ql.as_coupon(positions.flows[at][1]) for at in flows]
    native["rate"] = [coupon.rate() if coupon else None for coupon in paying]
    native["payment_date"] = [calendar_date(date) for date in positions.flow_dates[flows]]
    native["note"] = [""] * len(flows)

    trades = np.append(positions.trade_of[last], positions.trade_of_flow[flows])
    dates = np.append(positions.payoffs.payment_dates[last], positions.flow_dates[flows])
    discounts = positions.discounts(valuation, dates)
    columns = {name: [*modelled[name], *native[name]] for name in modelled}
    remarks = {name: columns.pop(name) for name in ("beyond_quotes", "note")}
    columns = {
        "id": [positions.ids[trade] for trade in trades],
        **columns,
        "amount": list(amounts),
        "discount": list(discounts),
        "value": list(amounts * discounts),
        **remarks,
    }
    order = np.argsort(trades, kind="stable")
    styles = EXPLAINED_STYLES | {"amount": "money", "discount": "factor", "value": "money"}
    ordered = {name: [cells[at] for at in order] for name, cells in columns.items()}
    return Table(ordered, styles, valuation.notes())


def snapshot_leg(positions: Positions) -> list[Any]:
    table = coupons(positions)
    if table.notes:
        warnings.warn("; ".join(table.notes), CmsWarning, stacklevel=3)
    paid = sorted(zip(table.payment_date, table.amount, strict=True))
    return [ql.SimpleCashFlow(amount, ql.Date.from_date(date)) for date, amount in paid]
