"""Every sensitivity of a book to its market and model."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ql_cms.io.models.catalogue import PARAMETERS, Number
from ql_cms.risk.ladder import Ladder
from ql_cms.runs.job import Desk
from ql_cms.table import Table
from ql_cms.termstructures.sabr_cube import SabrCube

_NUMERICAL_SETTINGS = ("lower", "upper")


def _smile(desk: Desk) -> Ladder:
    by_offset: dict[float, list[Any]] = {}
    for (_, _, offset), quote in desk.market.cube.smile_quotes.items():
        by_offset.setdefault(offset, []).append(quote)
    buckets = {f"smile/*/{offset * 1e4:+.10g}": by_offset[offset] for offset in sorted(by_offset)}
    return desk.book.sensitivities(buckets)


def _parameters(desk: Desk) -> Ladder:
    buckets: dict[str, tuple[Any, float]] = {}
    for name, quote in desk.model.quotes.items():
        if name not in _NUMERICAL_SETTINGS and isinstance(kind := PARAMETERS[name], Number):
            buckets[name] = quote, kind.unit
    if isinstance(cube := desk.market.cube, SabrCube):
        buckets |= {f"sabr_{name}": (cube.parameters[name], 0.01) for name in ("nu", "rho")}
    if desk.model.correlation_quotes:
        buckets["spread_correlation"] = desk.model.correlation_quotes, 0.01
    if "caplet_vol" in desk.market.quotes:
        buckets["caplet_vol"] = desk.market.quotes["caplet_vol"], 1e-4
    rows = [desk.book.sensitivities({n: q}, unit).by_trade[0] for n, (q, unit) in buckets.items()]
    labels = [f"{name} +{unit:g}" for name, (_, unit) in buckets.items()]
    ids = desk.book.ids
    return Ladder({"parameter": labels}, ids, np.reshape(rows, (len(rows), len(ids))))


MEASURES: dict[str, Callable[[Desk], Ladder]] = {
    "delta": lambda desk: desk.book.deltas(desk.market.curve_quotes),
    "gamma": lambda desk: desk.book.gamma(desk.market.curve_quotes),
    "vega": lambda desk: desk.book.vegas(desk.market.cube.atm_quotes),
    "smile": _smile,
    "parameters": _parameters,
    "theta": lambda desk: desk.book.theta(),
}


def by_trade(ids: Sequence[str], ladders: dict[str, Ladder]) -> Table:
    """Each ladder summed over its buckets, except parameters, whose units differ."""
    columns: dict[str, Any] = {}
    for name, ladder in ladders.items():
        if name == "parameters":
            columns |= dict(zip(ladder.labels, ladder.by_trade, strict=True))
        else:
            columns[name] = ladder.by_trade.sum(axis=0)
    notes = [note for ladder in ladders.values() for note in ladder.notes]
    return Table({"id": list(ids), **columns}, dict.fromkeys(columns, "money"), notes)


def by_bucket(ladders: dict[str, Ladder], each_trade: bool) -> Table:
    """One long table. The whole book's rows have no id; a trade's zeros are left out."""
    rows: list[tuple[Any, ...]] = []
    for name, ladder in ladders.items():
        for label, values in zip(ladder.labels, ladder.by_trade, strict=True):
            rows.append((name, label, None, values.sum()))
            if each_trade:
                rows += [(name, label, ladder.ids[at], values[at]) for at in np.flatnonzero(values)]
    return Table.from_rows(("risk", "bucket", "id", "value"), rows, {"value": "money"})
