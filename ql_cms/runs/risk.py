"""Every sensitivity of a book to its market and model."""

from collections.abc import Callable, Sequence

import numpy as np
import QuantLib as ql

from ql_cms.errors import CmsError
from ql_cms.parameters import Array
from ql_cms.risk.ladder import Ladder
from ql_cms.runs.job import MarketSource, ModelSource, Setup, TradeSource, set_up
from ql_cms.runs.quotes import Quotes
from ql_cms.runs.results import Progress, Results
from ql_cms.table import Table

_SUMMED = ("delta", "basis", "gamma", "vega", "theta")  # whose buckets add up to one move


def _smile(setup: Setup) -> Ladder:
    by_offset: dict[float, list[ql.SimpleQuote]] = {}
    for (_, _, offset), quote in setup.quotes.smiles.items():
        by_offset.setdefault(offset, []).append(quote)
    buckets = {f"smile/*/{offset * 1e4:+.10g}": by_offset[offset] for offset in sorted(by_offset)}
    return setup.book.sensitivities(buckets)


def _parameters(setup: Setup) -> Ladder:
    book, dials = setup.book, setup.quotes.parameters
    rows = [book.sensitivities({name: q}, unit).by_trade[0] for name, (q, unit) in dials.items()]
    labels = [f"{name} +{unit:g}" for name, (_, unit) in dials.items()]
    return Ladder({"parameter": labels}, book.ids, np.reshape(rows, (len(rows), len(book.ids))))


MEASURES: dict[str, Callable[[Setup], Ladder]] = {
    "delta": lambda setup: setup.book.deltas(setup.quotes.rates),
    "basis": lambda setup: setup.book.deltas(setup.quotes.basis),
    "gamma": lambda setup: setup.book.gamma(setup.quotes.rates),
    "vega": lambda setup: setup.book.vegas(setup.quotes.vols),
    "smile": _smile,
    "parameters": _parameters,
    "theta": lambda setup: setup.book.theta(),
}


def measure_risk(
    trades: TradeSource,
    market: MarketSource = None,
    model: ModelSource = None,
    *,
    only: Sequence[str] | None = None,
    by_trade: bool = False,
    replicate: str | None = None,
    progress: Progress = lambda *_: None,
) -> Results:
    """What `ql-cms risk` finds: each risk summed for each of `trades`, and in all its `buckets`.

    The first three arguments are as for `price_trades`. `only` picks from "delta", "basis",
    "gamma", "vega", "smile", "parameters" and "theta"; "delta" brings "basis" with it. `by_trade`
    adds each trade's own buckets. `replicate`, a trade's id, gives instead the `swaptions` that
    replicate it.
    """
    names = [only] if isinstance(only, str) else list(only or MEASURES)
    if unknown := [name for name in names if name not in MEASURES]:
        raise CmsError(f"there is no risk {unknown[0]!r}; choose from {', '.join(MEASURES)}")
    setup = set_up(trades, market, model)
    if "delta" in names:
        names = [name for name in names if name != "basis"]
        if setup.quotes.basis:
            names.insert(names.index("delta") + 1, "basis")
    if setup.market is None and replicate is None:
        names = _measurable(names, setup.quotes, asked=bool(only))
    with setup.blaming_lines():
        if replicate is not None:
            return Results({"swaptions": setup.book.replication(replicate)}, {}).about(
                setup, "risk"
            )
        ladders: dict[str, Ladder] = {}
        for name in (names := list(dict.fromkeys(names))):
            progress(name, len(ladders), len(names))
            ladders[name] = MEASURES[name](setup)
        progress("risk", len(names), len(names))
    return _results(setup, ladders, by_trade)


def _measurable(names: list[str], quotes: Quotes, asked: bool) -> list[str]:
    """A risk to quotes that we were not given is unknown, not zero."""
    moved = {"delta": quotes.rates, "gamma": quotes.rates, "vega": quotes.vols}
    given = moved | {"basis": quotes.basis, "smile": quotes.smiles, "parameters": quotes.parameters}
    lacking = [name for name in names if not given.get(name, True)]
    if lacking and asked:
        raise CmsError(f"there are no quotes to move for {lacking[0]}; name them in a Quotes")
    return [name for name in names if name not in lacking]


def _results(setup: Setup, ladders: dict[str, Ladder], each_trade: bool) -> Results:
    trades, buckets = by_trade(setup.book.ids, ladders), by_bucket(ladders, each_trade)
    shown = {name: ladder.grid() if name == "vega" else ladder for name, ladder in ladders.items()}
    shown |= {"trades": trades} | ({"buckets": buckets} if each_trade else {})
    totals: dict[str, object] = {n: float(ladders[n].total.sum()) for n in ladders if n in _SUMMED}
    return Results({"trades": trades, "buckets": buckets}, totals, shown=shown).about(setup, "risk")


def by_trade(ids: Sequence[str], ladders: dict[str, Ladder]) -> Table:
    """Each ladder summed over its buckets, except parameters, whose units differ."""
    columns: dict[str, Array] = {}
    for name, ladder in ladders.items():
        if name == "parameters":
            columns |= dict(zip(ladder.labels, ladder.by_trade, strict=True))
        else:
            columns[name] = ladder.by_trade.sum(axis=0)
    notes = [note for ladder in ladders.values() for note in ladder.notes]
    return Table({"id": list(ids), **columns}, dict.fromkeys(columns, "money"), notes)


def by_bucket(ladders: dict[str, Ladder], each_trade: bool) -> Table:
    """One long table. The whole book's rows have no id; a trade's zeros are left out."""
    rows: list[tuple[str, str, str | None, float]] = []
    for name, ladder in ladders.items():
        for label, values in zip(ladder.labels, ladder.by_trade, strict=True):
            rows.append((name, label, None, values.sum()))
            if each_trade:
                rows += [(name, label, ladder.ids[at], values[at]) for at in np.flatnonzero(values)]
    return Table.from_rows(("risk", "bucket", "id", "value"), rows, {"value": "money"})
