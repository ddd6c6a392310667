"""A book on a market under a model, from data that can be sent to another process."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

from ql_cms.book import Book
from ql_cms.errors import CmsError
from ql_cms.io.market.data import MarketData
from ql_cms.io.market.live import Market
from ql_cms.io.models.model import Model
from ql_cms.io.trades.build import build_trades
from ql_cms.io.trades.file import Trade
from ql_cms.portfolio.positions import TradeError
from ql_cms.termstructures.sabr_cube import SabrCube


@dataclass(frozen=True)
class Job:
    market: MarketData
    trades: tuple[Trade, ...]
    model: Model

    @contextmanager
    def blaming_lines(self) -> Iterator[None]:
        try:
            yield
        except TradeError as error:
            origin = next(trade.origin for trade in self.trades if trade.id == error.args[0])
            raise CmsError(f"{origin}: {error}") from error


class Desk:
    """A job's QuantLib objects. Building them sets the evaluation date, as `load_market` does."""

    def __init__(self, job: Job) -> None:
        self.job = job
        self.market = Market(job.market, job.model.smile)
        self.model = job.model.on(self.market)
        self.legs = build_trades(job.trades, self.market)
        for trade in job.trades:
            if trade.product == "ibor_in_arrears" and self.market.caplet_volatility is None:
                raise CmsError(f"{trade.origin}: this needs a caplet_volatility in market.toml")
        with job.blaming_lines():
            self.book = Book(self.legs, self.model.pricers, self.market.discount_curve)

    def notes(self) -> list[str]:
        """What the market has to say about itself."""
        market = self.market
        notes = [f"left out {name}: it {why}" for name, why in market.left_out.items()]
        fits = market.cube.fits().notes if isinstance(market.cube, SabrCube) else ()
        return [*market.notes, *notes, *fits]
