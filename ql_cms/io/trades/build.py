"""From a trade file's rows to stock QuantLib legs and our products."""

import warnings
from collections.abc import Sequence

from ql_cms.errors import CmsError, CmsWarning
from ql_cms.io.disk import FilePath
from ql_cms.io.market.live import Market
from ql_cms.io.sheets.records import refuse
from ql_cms.io.trades.doubts import trade_doubts
from ql_cms.io.trades.file import read_trades
from ql_cms.io.trades.products import PRODUCTS, Built
from ql_cms.io.trades.trade import Trade


def load_trades(path: FilePath, market: Market) -> dict[str, Built]:
    """A trade file's legs and products by id, ready for `Book`. A plain leg is a stock one.

    A `CmsWarning` tells of a column passed over, a number that looks like a slip, a trade that
    has matured, or one that runs beyond the market's curves.
    """
    notes: list[str] = []
    trades = read_trades(path, notes)
    built = build_trades(trades, market)
    for note in [*trade_doubts(trades, market), *notes]:
        warnings.warn(note, CmsWarning, stacklevel=2)
    return built


def build_trades(
    trades: Sequence[Trade], market: Market, faults: list[str] | None = None
) -> dict[str, Built]:
    """Given `faults`, what cannot be built goes there; otherwise it is raised."""
    built, found, currency = {}, [], market.data.currency
    for trade in trades:
        try:
            if trade.currency not in (None, currency):
                raise CmsError(f"its currency is {trade.currency}, but the market's is {currency}")
            built[trade.id] = PRODUCTS[trade.product].build(trade, market)
        except (CmsError, RuntimeError) as error:
            found.append(f"{trade.origin}: {error}")
    if faults is None:
        refuse(found)
    else:
        faults += found
    return built
