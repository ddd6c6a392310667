"""A trade as plain data. Each field is a column of the trade file, declared with its reader."""

import datetime
from dataclasses import MISSING, dataclass, field, fields
from typing import Any

from ql_cms.io.market.conventions import DAY_COUNTS, INDEXES, NAMED_CALENDARS, ROLLS, curve_name
from ql_cms.io.sheets import cells
from ql_cms.io.sheets.cells import Kind, Locale
from ql_cms.io.sheets.records import Column
from ql_cms.io.sheets.sheet import Cell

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
_FUNDING = cells.choice(["fixed", *INDEXES], {"€STR": "ESTR"})
_MULTIPLIER = cells.number(-50, 50)  # A gearing of 90 surely means 90%.
_MOST_FIXING_DAYS = 30  # term sheets go up to about ten
_LONGEST_PAYMENT_LAG = 2500  # ten years of business days, for payments that are long deferred


def _frequency(cell: Cell, locale: Locale) -> str:
    return _FREQUENCIES.get(cells.squash(str(cell))) or cells.tenor(cell, locale)


def _column(kind: Kind, default: object = None) -> Any:
    return field(default=default, metadata={"kind": kind})


@dataclass(frozen=True, kw_only=True)
class Trade:
    """A checked row of a trade file. `funding` is "fixed" or the name of a curve."""

    origin: str = field(compare=False)
    id: str = field(metadata={"kind": cells.text})
    product: str = field(metadata={"kind": cells.text})
    tenor: str | None = _column(cells.swap_tenor)
    tenor2: str | None = _column(cells.swap_tenor)
    start: datetime.date = field(metadata={"kind": cells.date})
    end: datetime.date | str | None = field(default=None, metadata={"kind": cells.date_or_tenor})
    frequency: str | None = _column(_frequency)
    notional: float = field(metadata={"kind": cells.amount})
    gearing: float = _column(_MULTIPLIER, 1.0)
    weight: float = _column(_MULTIPLIER, 1.0)
    weight2: float = _column(_MULTIPLIER, -1.0)
    spread: float = _column(cells.rate, 0.0)
    cap: float | None = _column(cells.rate)
    floor: float | None = _column(cells.rate)
    strike: float | None = _column(cells.rate)
    funding: str | None = _column(_FUNDING)
    funding_spread: float = _column(cells.rate, 0.0)
    payout: float | None = _column(cells.rate)
    lower: float | None = _column(cells.rate)
    upper: float | None = _column(cells.rate)
    observation: str = _column(_frequency, "1D")
    option: str | None = _column(cells.choice(["payer", "receiver"]))
    duration: int | None = _column(cells.integer(0, cells.MAX_YEARS))
    curve: str | None = _column(curve_name)
    day_count: str = _column(_DAY_COUNT, "ACT/360")
    convention: str = _column(cells.choice(ROLLS), "modified following")
    calendar: str | None = _column(cells.choice(NAMED_CALENDARS))
    fixing_days: int | None = _column(cells.integer(0, _MOST_FIXING_DAYS))
    in_arrears: bool = _column(cells.boolean, False)
    payment_lag: int = _column(cells.integer(0, _LONGEST_PAYMENT_LAG), 0)
    pay_at_maturity: bool = _column(cells.boolean, False)


#: A column with no default is needed by every product.
COLUMNS = {
    term.name: Column(term.name, term.metadata["kind"], required=term.default is MISSING)
    for term in fields(Trade)
    if term.metadata
}
