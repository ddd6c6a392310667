"""`Book`: the value and risk of many trades."""

import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from functools import partial

import numpy as np
import QuantLib as ql

from ql_cms.bridge.live_coupons import live_flows, trades_with_live_coupons
from ql_cms.errors import CmsError, CmsWarning
from ql_cms.fixings.valuation import Valuation
from ql_cms.native.memory import address
from ql_cms.parameters import Array, Tenor
from ql_cms.portfolio import rights, statements
from ql_cms.portfolio.positions import Positions, Trade, TradeError, Trades
from ql_cms.portfolio.remarks import Statement, joined
from ql_cms.pricers.base import CmsPricer
from ql_cms.products.base import Product
from ql_cms.products.discounting import SpreadedCurve
from ql_cms.risk import delta, hedge, theta
from ql_cms.risk.bumps import BASIS_POINT, full_bumps
from ql_cms.risk.ladder import Ladder
from ql_cms.risk.rights import deltas, vegas
from ql_cms.table import Table


class Book:
    """Trades, read once and valued together on the market as it stands at each call.

    `legs` is a sequence, or a mapping from trade ids, of our products and QuantLib's legs,
    swaps and bonds. A swap's legs keep their signs.
    `pricer` may be a list, with one for each kind of coupon. Other flows are valued by QuantLib.
    A trade with a call, target or memory needs a `GaussianModel` in that list.
    Values are as of the reference date of `discount_curve`, without the flows already paid.

    Risk methods take `ql.SimpleQuote`s, and leave them as they were whatever happens.
    """

    def __init__(
        self,
        legs: Trades,
        pricer: CmsPricer | Sequence[CmsPricer],
        discount_curve: ql.YieldTermStructureHandle,
    ):
        self._positions = Positions(legs, pricer, discount_curve)
        self.ids = tuple(self._positions.ids)

    def npvs(self) -> Array:
        """One for each trade."""
        valuation = Valuation()
        npvs = self._positions.npvs(valuation, self._positions.unpaid())
        valuation.warn()
        return npvs

    def summary(self, ranged: bool | None = None) -> Table:
        """By trade: the NPV, the part of it due to convexity, and the fair rate or spread.

        A note also has its clean price and accrued interest, and from a price its z-spread and
        yield. A trade with a call, target or memory has its `straight` value and its `option`'s,
        and its NPV's range over plausible mean reversions: if `ranged`, or by default if the book
        has at most ten such trades.
        """
        return joined(self._summary(ranged))

    def _summary(self, ranged: bool | None, details: dict[str, Table] | None = None) -> Statement:
        return self._noting_live_legs(statements.summary(self._positions, ranged, details))

    def coupons(self) -> Table:
        """By unpaid flow: the columns of `CmsPricer.explain`, its amount, discount and value."""
        return joined(self._coupons())

    def _coupons(self) -> Statement:
        return self._noting_live_legs(statements.coupons(self._positions))

    def calls(self) -> Table:
        """By trade and date, the risk-neutral chance that a call or a target ends it then."""
        return rights.table(self._positions, rights.calls)

    def calibration(self) -> Table:
        """By trade and swaption, how a `GaussianModel.fitted_to` the market meets it, in normal
        vols; and the factors' vols up to that expiry."""
        return rights.table(self._positions, rights.calibration)

    def _noting_live_legs(self, statement: Statement) -> Statement:
        if not (trades := trades_with_live_coupons(self._positions)):
            return statement
        table, remarks = statement
        others = f" and {len(trades) - 1} more" * (len(trades) > 1)
        note = (
            f"trade {trades[0]}{others}: a live leg's coupons are valued by its own pricer, "
            "and show no convexity; give the book the product instead"
        )
        return Statement(table, remarks._replace(others=[*remarks.others, note]))

    def deltas(self, quotes: Mapping[str, ql.SimpleQuote]) -> Ladder:
        """For a rise of 1 bp in each curve quote. Vols are held by offset from the forward if
        the structure is a cube, and by strike otherwise."""
        return self._ladder(
            {"quote": list(quotes)},
            partial(deltas, self._positions, quotes),
            getattr(quotes, "notes", ()),
        )

    def gamma(self, quotes: Mapping[str, ql.SimpleQuote]) -> Ladder:
        """The change in parallel delta when all of `quotes` rise by 1 bp."""
        return self._ladder({"move": ["parallel"]}, partial(delta.gamma, self._positions, quotes))

    def vegas(self, quotes: Mapping[tuple[Tenor, Tenor], ql.SimpleQuote]) -> Ladder:
        """For a rise of 1 bp in each ATM vol, keyed by (expiry, tenor). The smile rises with it."""
        buckets = {n: [str(node[i]) for node in quotes] for i, n in enumerate(("expiry", "tenor"))}
        return self._ladder(buckets, partial(vegas, self._positions, quotes))

    def sensitivities(
        self,
        quotes: Mapping[str, ql.SimpleQuote | Sequence[ql.SimpleQuote]],
        unit: float = BASIS_POINT,
    ) -> Ladder:
        """For a rise of `unit` in each quote, or list of quotes, by full revaluation.

        It serves for smile quotes and for any model parameter that was given as a quote.
        """
        buckets = [group if isinstance(group, Sequence) else [group] for group in quotes.values()]
        changes = partial(full_bumps, self._positions, buckets, unit, self._positions.unpaid())
        return self._ladder({"quote": list(quotes)}, changes)

    @property
    def credit_quotes(self) -> dict[str, ql.SimpleQuote]:
        """By id, a quote at zero that is added to each note's credit spread."""
        return self._positions.credit_quotes()

    def credit_deltas(self) -> Ladder:
        """For a rise of 1 bp in every note's credit spread."""
        quotes = {id(quote): quote for quote in self.credit_quotes.values()}
        return self.sensitivities({"credit/*": list(quotes.values())})

    def theta(self) -> Ladder:
        """For one business day with every quote held. Flows paid meanwhile count as cash."""
        return self._ladder({"move": ["1 day"]}, partial(theta.theta, self._positions))

    def replication(self, trade: str | int | None = None, step: float = 0.001) -> Table:
        """Physical swaptions, at strikes `step` apart, that replicate one trade or all.

        They are worth each coupon's value less that of its payoff at the forward. A digital
        shows as a call spread a tenth of a basis point wide.
        """
        if trade is not None and str(trade) not in self.ids:
            raise CmsError(f"the book has no trade {trade}")
        chosen = np.array([trade is None or name == str(trade) for name in self.ids], dtype=bool)
        for at, right in self._positions.rights.items():
            if chosen[at]:
                raise TradeError(self.ids[at], f"no swaptions replicate {right.product.right}")
        return hedge.replicating_swaptions(self._positions, chosen, step)

    def _ladder(
        self,
        buckets: Mapping[str, Sequence[str]],
        run: Callable[[], Array],
        notes: Iterable[str] = (),
    ) -> Ladder:
        by_trade, found = self._positions.with_notes(run)
        return Ladder(buckets, self.ids, np.atleast_2d(by_trade), [*found, *notes])


def snapshot_leg(
    leg: Trade, pricer: CmsPricer | Sequence[CmsPricer], discount_curve: ql.YieldTermStructureHandle
) -> list[ql.SimpleCashFlow]:
    """A product's unpaid flows as `ql.SimpleCashFlow`s, frozen at today's expected amounts.

    They do not follow the market, and have no risk but discounting.
    """
    _refuse_right(leg)
    positions = Positions({"0": leg}, pricer, discount_curve)
    _warn_of_discounting(positions)
    return statements.snapshot_leg(positions)


def live_leg(
    product: Trade,
    pricer: CmsPricer | Sequence[CmsPricer],
    discount_curve: ql.YieldTermStructureHandle,
) -> list[ql.CashFlow]:
    """Any product as native coupons that follow the market, for a stock `ql.Swap` or `ql.Bond`.

    Each has its period's dates, nominal and day count, and pays the model's expected rate, on
    which it accrues. Flows that need no model are passed on, with the opposite nominal if the
    product pays them. Paid coupons are kept, and need their fixings only if asked for their rate.
    The product's own coupons are not changed. Errors go to the logger, as for the hook.

    A leg cannot carry a credit spread or a curve of its own. For such a product, give
    `product.curve(discount_curve)` both here and to the engine; any other curve gets a warning.
    """
    _refuse_right(product)
    positions = Positions({"0": product}, pricer, discount_curve)
    _warn_of_discounting(positions)
    return live_flows(positions)


def _refuse_right(trade: Trade) -> None:
    if isinstance(trade, Product) and trade.right:
        raise CmsError(f"a leg cannot carry {trade.right}; value the trade in a Book")


def _warn_of_discounting(positions: Positions) -> None:
    product, curve = positions.products[0], positions.curve
    own = product.discounting
    if own is None or (isinstance(curve, SpreadedCurve) and curve.discounting is own):
        return
    lost = ["credit spread"] * own.has_spread
    if own.curve is not None and not (
        curve and own.curve and address(own.curve.currentLink()) == address(curve.currentLink())
    ):
        lost.append("own discount curve")
    if not lost:
        return
    size = ""
    with suppress(CmsError):  # a leg may be built before its market is whole
        bare = Positions({"0": Product(product.coupons, product.flows)}, positions.pricers, curve)
        whole, without = (p.npvs(Valuation(), p.unpaid())[0] for p in (positions, bare))
        size = f", worth {whole - without:,.2f}"
    warnings.warn(
        f"a leg does not carry the product's {' and '.join(lost)}{size}: give "
        "product.curve(discount_curve) both to this function and to the engine",
        CmsWarning,
        stacklevel=3,
    )
