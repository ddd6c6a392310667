"""The trade file: its columns, and which of them each product needs and allows."""

import datetime
from dataclasses import dataclass, field
from typing import NamedTuple

from ql_cms.errors import CmsError
from ql_cms.io.disk import FilePath
from ql_cms.io.market.conventions import (
    DAY_COUNTS,
    IBOR_CURVES,
    INDEXES,
    NAMED_CALENDARS,
    ROLLS,
    curve_name,
)
from ql_cms.io.sheets import cells
from ql_cms.io.sheets.cells import Locale
from ql_cms.io.sheets.records import Column, Faults, FileKind, Values, read_rows
from ql_cms.io.sheets.sheet import Cell

MAX_PERIODS, MAX_PERIODS_IN_FILE = 5000, 2_000_000


@dataclass(frozen=True, kw_only=True)
class Trade:
    """A checked row of a trade file. `funding` is "fixed" or the name of a curve."""

    origin: str = field(compare=False)
    id: str
    product: str
    tenor: str | None = None
    tenor2: str | None = None
    start: datetime.date
    end: datetime.date | str | None = None
    frequency: str | None = None
    notional: float
    gearing: float = 1.0
    weight: float = 1.0
    weight2: float = -1.0
    spread: float = 0.0
    cap: float | None = None
    floor: float | None = None
    strike: float | None = None
    funding: str | None = None
    funding_spread: float = 0.0
    payout: float | None = None
    lower: float | None = None
    upper: float | None = None
    observation: str = "1D"
    option: str | None = None
    duration: int | None = None
    curve: str | None = None
    day_count: str = "ACT/360"
    convention: str = "modified following"
    calendar: str | None = None
    fixing_days: int | None = None
    in_arrears: bool = False
    payment_lag: int = 0
    pay_at_maturity: bool = False


class _Terms(NamedTuple):
    required: list[str]
    optional: list[str]


def _scheduled(required: str, optional: str = "", fixes: bool = True) -> _Terms:
    optional += " day_count convention calendar payment_lag pay_at_maturity"
    optional += " fixing_days in_arrears" if fixes else ""
    return _Terms(f"{required} end frequency".split(), optional.split())


_COUPON = "gearing spread cap floor"
_FUNDING = "funding_spread strike"
_WEIGHTS = "weight weight2"
PRODUCTS = {
    "cms_leg": _scheduled("tenor", _COUPON),
    "cms_swap": _scheduled("tenor funding", f"{_COUPON} {_FUNDING}"),
    "cms_cap": _scheduled("tenor strike", "gearing spread"),
    "cms_floor": _scheduled("tenor strike", "gearing spread"),
    "cms_spread_leg": _scheduled("tenor tenor2", f"{_WEIGHTS} {_COUPON}"),
    "cms_spread_swap": _scheduled("tenor tenor2 funding", f"{_WEIGHTS} {_COUPON} {_FUNDING}"),
    "steepener_note": _scheduled("tenor tenor2", f"{_WEIGHTS} {_COUPON}"),
    "cms_spread_cap": _scheduled("tenor tenor2 strike", f"{_WEIGHTS} gearing spread"),
    "cms_spread_floor": _scheduled("tenor tenor2 strike", f"{_WEIGHTS} gearing spread"),
    "cms_digital_cap": _scheduled("tenor strike payout"),
    "cms_digital_floor": _scheduled("tenor strike payout"),
    "cms_spread_digital_cap": _scheduled("tenor tenor2 strike payout", _WEIGHTS),
    "cms_spread_digital_floor": _scheduled("tenor tenor2 strike payout", _WEIGHTS),
    "range_accrual": _scheduled(
        "tenor payout", f"tenor2 {_WEIGHTS} lower upper observation", fixes=False
    ),
    "duration_cms_leg": _scheduled("tenor duration", _COUPON),
    "cmt_leg": _scheduled("tenor curve", _COUPON),
    "cmt_swap": _scheduled("tenor curve funding", f"{_COUPON} {_FUNDING}"),
    "ibor_in_arrears": _scheduled("curve", _COUPON),
    "cash_swaption": _Terms(["tenor", "strike", "option"], []),
}

_FREQUENCIES = {
    word + ending: tenor
    for word, tenor in {"annual": "1Y", "semiannual": "6M"}.items()
    for ending in ("", "ly")
} | {"yearly": "1Y", "quarterly": "3M", "monthly": "1M"}
_DAY_COUNT = cells.choice(
    DAY_COUNTS,
    {
        "Actual/360": "ACT/360",
        "ACT/365": "ACT/365F",
        "ACT/365 Fixed": "ACT/365F",
        "Actual/365 (Fixed)": "ACT/365F",
        "Actual/Actual": "ACT/ACT",
    },
)
_MULTIPLIER = cells.number(-50, 50)  # A gearing of 90 surely means 90%.


def _frequency(cell: Cell, locale: Locale) -> str:
    return _FREQUENCIES.get(cells.squash(str(cell))) or cells.tenor(cell, locale)


def _check_columns(values: Values) -> Faults:
    """Each term that the product needs is there, and none that it would ignore."""
    product = values["product"]
    required, optional = PRODUCTS[product]
    for name in required:
        if name not in values:
            yield name, f"is empty, but {product} needs it"
    for name in values:
        if name not in ("id", "product", "start", "notional", *required, *optional):
            yield name, f"does not apply to {product}; leave it empty"
    if "funding" in required and "funding" in values:
        fixed = values["funding"] == "fixed"
        if fixed and "strike" not in values:
            yield "strike", "is empty, but fixed funding takes its rate from it"
        if (unused := "funding_spread" if fixed else "strike") in values:
            yield unused, f"does not apply to {values['funding']} funding; leave it empty"
    if product == "range_accrual" and "tenor2" not in values:
        yield from (
            (name, "applies only with tenor2") for name in _WEIGHTS.split() if name in values
        )
    if product == "ibor_in_arrears":
        if values.get("in_arrears") is False:
            yield "in_arrears", "must be empty or true for ibor_in_arrears"
        if "curve" in values and values["curve"] not in IBOR_CURVES:
            yield "curve", f"must be an Ibor curve: {', '.join(IBOR_CURVES)}"


def _days(values: Values) -> float:
    end = values["end"]
    return cells.tenor_days(end) if isinstance(end, str) else (end - values["start"]).days


def _check_schedule(values: Values) -> Faults:
    start, end, days = values["start"], values["end"], _days(values)
    if days <= 0:
        yield "end", f"{end} is not after the start, {start}"
    elif days > cells.MAX_YEARS * 365.25 + 1 or start.year + days / 365.25 > cells.LAST_YEAR:
        yield "end", f"beyond the limit of {cells.MAX_YEARS} years, or the year {cells.LAST_YEAR}"
    elif days / cells.tenor_days(values["frequency"]) > MAX_PERIODS:
        yield "frequency", f"gives more than the limit of {MAX_PERIODS:,} periods"


def _check(values: Values) -> Faults:
    yield from _check_columns(values)
    if "end" in values and "frequency" in values:
        yield from _check_schedule(values)
    for name in ("notional", "gearing"):
        if values.get(name) == 0:
            yield name, "cannot be zero"
    if values.get("weight") == values.get("weight2") == 0:
        yield "weight", "cannot be zero when weight2 is"
    if "cap" in values and "floor" in values and values["cap"] < values["floor"]:
        yield "cap", f"{values['cap']} is below the floor, {values['floor']}"
    if "lower" in values and "upper" in values and values["lower"] >= values["upper"]:
        yield "lower", f"{values['lower']} is not below upper, {values['upper']}"


_TRADES = FileKind(
    [
        Column("id", cells.text, required=True),
        Column("product", cells.choice(PRODUCTS), required=True),
        Column("tenor", cells.swap_tenor),
        Column("tenor2", cells.swap_tenor),
        Column("start", cells.date, required=True),
        Column("end", cells.date_or_tenor),
        Column("frequency", _frequency),
        Column("notional", cells.amount, required=True),
        *(Column(name, _MULTIPLIER) for name in ("gearing", "weight", "weight2")),
        *(Column(name, cells.rate) for name in ("spread", "cap", "floor", "strike")),
        Column("funding", cells.choice(["fixed", *INDEXES], {"€STR": "ESTR"})),
        *(Column(name, cells.rate) for name in ("funding_spread", "payout", "lower", "upper")),
        Column("observation", _frequency),
        Column("option", cells.choice(["payer", "receiver"])),
        Column("duration", cells.integer(0, cells.MAX_YEARS)),
        Column("curve", curve_name),
        Column("day_count", _DAY_COUNT),
        Column("convention", cells.choice(ROLLS)),
        Column("calendar", cells.choice(NAMED_CALENDARS)),
        Column("fixing_days", cells.integer(0, 30)),
        Column("in_arrears", cells.boolean),
        Column("payment_lag", cells.integer(0, 2500)),
        Column("pay_at_maturity", cells.boolean),
    ],
    key=lambda values: values["id"],
    check=_check,
)


def read_trades(path: FilePath) -> list[Trade]:
    """The trades of a CSV file or workbook, or a CmsError that lists every bad row."""
    trades, periods = [], 0.0
    for origin, values in read_rows(path, _TRADES):
        if "end" in values:
            observed = values["product"] == "range_accrual"
            step = values.get("observation", "1D") if observed else values["frequency"]
            periods += _days(values) / cells.tenor_days(step)
        if periods > MAX_PERIODS_IN_FILE:
            raise CmsError(
                f"{origin}: the file is beyond the limit of {MAX_PERIODS_IN_FILE:,} periods"
            )
        values.setdefault("in_arrears", values["product"] == "ibor_in_arrears")
        trades.append(Trade(origin=origin, **values))
    return trades
