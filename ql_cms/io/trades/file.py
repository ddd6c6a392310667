"""The trade file: its rows, checked against the table of products."""

import datetime

from ql_cms.errors import CmsError
from ql_cms.io.disk import FilePath
from ql_cms.io.sheets import cells
from ql_cms.io.sheets.records import Column, Faults, FileKind, Values, read_rows
from ql_cms.io.trades.products import PRODUCTS
from ql_cms.io.trades.trade import COLUMNS, Trade

# Weekly for a century is about the first; the second keeps a file's coupons within a few GB.
MAX_PERIODS, MAX_PERIODS_IN_FILE = 5000, 2_000_000


def _check_columns(values: Values) -> Faults:
    """Each term that the product needs is there, and none that it would ignore."""
    product = values["product"]
    form = PRODUCTS[product]
    for name in form.required:
        if name not in values:
            yield name, f"is empty, but {product} needs it"
    for name in values:
        if not (COLUMNS[name].required or name in form.required or name in form.optional):
            yield name, f"does not apply to {product}; leave it empty"
    yield from form.faults(values)


def _days(start: datetime.date, end: datetime.date | str) -> float:
    return cells.tenor_days(end) if isinstance(end, str) else (end - start).days


def _check_schedule(values: Values) -> Faults:
    start, end = values["start"], values["end"]
    days = _days(start, end)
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


_PRODUCT = Column("product", cells.choice(PRODUCTS), required=True)
_TRADES = FileKind(
    list((COLUMNS | {"product": _PRODUCT}).values()), key=lambda values: values["id"], check=_check
)


def read_trades(path: FilePath) -> list[Trade]:
    """The trades of a CSV file or workbook, or a CmsError that lists every bad row."""
    trades, periods = [], 0.0
    for origin, values in read_rows(path, _TRADES):
        form = PRODUCTS[values["product"]]
        trades.append(trade := Trade(origin=origin, **form.defaults | values))
        if trade.end is not None and (step := form.fixing_step(trade)):
            periods += _days(trade.start, trade.end) / cells.tenor_days(step)
        if periods > MAX_PERIODS_IN_FILE:
            raise CmsError(
                f"{origin}: the file is beyond the limit of {MAX_PERIODS_IN_FILE:,} periods"
            )
    return trades
