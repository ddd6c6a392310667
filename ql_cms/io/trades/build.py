"""From a trade file's rows to stock QuantLib legs and our products."""

from collections.abc import Sequence

from ql_cms.errors import CmsError
from ql_cms.io.disk import FilePath
from ql_cms.io.market.live import Market
from ql_cms.io.sheets.records import refuse
from ql_cms.io.trades.file import read_trades
from ql_cms.io.trades.products import PRODUCTS, Built
from ql_cms.io.trades.trade import Trade


def load_trades(path: FilePath, market: Market) -> dict[str, Built]:
    """A trade file's legs and products by id, ready for `Book`. A plain leg is a stock one."""
    return build_trades(read_trades(path), market)


def build_trades(trades: Sequence[Trade], market: Market) -> dict[str, Built]:
    built, faults = {}, []
    for trade in trades:
        try:
            built[trade.id] = PRODUCTS[trade.product].build(trade, market)
        except (CmsError, RuntimeError) as error:
            faults.append(f"{trade.origin}: {error}")
    refuse(faults)
    return built
