"""The value of a book."""

from ql_cms.runs.job import MarketSource, ModelSource, TradeSource, set_up
from ql_cms.runs.model_range import over_models, widened
from ql_cms.runs.results import Progress, Results
from ql_cms.table import Table


def price_trades(
    trades: TradeSource,
    market: MarketSource = None,
    model: ModelSource = None,
    *,
    coupons: bool = False,
    model_range: bool = False,
    progress: Progress = lambda *_: None,
) -> Results:
    """What `ql-cms price` finds: the table `trades`, on request `coupons`, and the `total`.

    Every run takes its first three arguments in one of these ways:

    - a trade file, a market's folder and a `Model`. The folder is loaded as by `load_market`.
    - a trade file or legs, a `Market`, and a `Model` or the `model.on(market)` of one.
    - a `Book`, the `Market` or `Quotes` that it rests on, and any `model.on(market)` in it.

    With no model, trades that are not in a `Book` get `Model()`. `model_range` adds each trade's
    `low` and `high` over the plausible mappings and wings, which a note names. A book with calls
    or targets also has the tables `calls` and `calibration`, as a `Book` gives them.
    """
    setup, rights = set_up(trades, market, model), dict[str, Table]()
    with setup.blaming_lines():
        tables = {"trades": setup.book._summary(model_range or None, rights)}
        if coupons:
            tables["coupons"] = setup.book.coupons()
    sums = {"total": tables["trades"].npv.sum(), "convexity": tables["trades"].convexity.sum()}
    if model_range:
        table = tables["trades"]
        found = widened(over_models(setup, table.npv, progress), table)
        columns = {"id": table.id, "npv": table.npv, "low": found.low, "high": found.high}
        styles = table.styles | {"low": "money", "high": "money"}
        tables["trades"] = Table(columns | table.columns, styles, [*found.notes, *table.notes])
        sums["low"], sums["high"] = found.totals
    # A CSV file holds the last table, and a terminal shows the answer before its details.
    shown = tables | (rights if coupons else {})
    results = Results(rights | tables, {name: float(value) for name, value in sums.items()})
    results.shown = shown if rights else None
    return results.about(setup, "price")
