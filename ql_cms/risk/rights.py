"""Ladders of a book with calls, targets or memory, which no shortcut through payoffs can see."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager

import numpy as np
import QuantLib as ql

from ql_cms.exotics.nearby import Nearby
from ql_cms.exotics.right import Appraisal
from ql_cms.fixings.valuation import Valuation
from ql_cms.parameters import Array, Tenor, in_years
from ql_cms.portfolio.positions import Positions
from ql_cms.risk import delta, vega
from ql_cms.risk.bumps import BASIS_POINT, STEP, mixed_moves, shifted

Door = Callable[[Nearby, Appraisal], float | None]
Moves = Sequence[tuple[ql.SimpleQuote, float]]

_TOLERANCE = 1e-3  # of a trade's buckets: a few times what the curvature over a step leaves
_VOL_STEP = 0.02  # of a basis point: above the noise of a SABR refit, and curvature hardly shows
_RUN = 4  # about the root of a cube's expiries, which makes the search shortest


class _Remainders:
    """What the rights add to the risk of `surviving`, the straight trades as far as they last."""

    def __init__(self, positions: Positions) -> None:
        self._positions, self._unpaid, valuation = positions, positions.unpaid(), Valuation()
        self._rates = positions.evaluate(valuation, self._unpaid.payoffs).rate
        self.nearby = {}
        for trade, base in positions.appraisals(valuation, self._unpaid, self._rates).items():
            with positions.naming(trade):
                self.nearby[trade] = Nearby(base)
        positions.noting(valuation)
        self.surviving = positions.surviving(
            self._unpaid, {trade: near.outcome for trade, near in self.nearby.items()}
        )

    @contextmanager
    def moved(self, moves: Moves, trades: Iterable[int]) -> Iterator[dict[int, Appraisal]]:
        """With quotes up by so many basis points."""
        positions = self._positions
        unpaid = positions.only(self._unpaid, np.isin(np.arange(len(positions.ids)), list(trades)))
        with shifted((quote, size * BASIS_POINT) for quote, size in moves):
            yield positions.appraisals(Valuation(), unpaid, self._rates)

    def changes(
        self, moves: Moves, doors: Sequence[Door], trades: Iterable[int]
    ) -> dict[int, float]:
        """Of those trades that feel these moves through these doors."""
        found = {}
        with self.moved(moves, trades) as appraisals:
            for trade, moved in appraisals.items():
                with self._positions.naming(trade):
                    felt = [door(self.nearby[trade], moved) for door in doors]
                moved.release()
                if any(change is not None for change in felt):
                    found[trade] = sum(filter(None, felt))
        return found


def deltas(positions: Positions, quotes: Mapping[str, ql.SimpleQuote]) -> Array:
    if not positions.rights:
        return delta.deltas(positions, quotes)
    rights, doors = _Remainders(positions), (Nearby.through_scene, Nearby.through_fit)
    ladder = delta.deltas(rights.surviving, quotes)
    for row, quote in enumerate(quotes.values() if rights.nearby else ()):
        for trade, change in rights.changes([(quote, STEP)], doors, rights.nearby).items():
            ladder[row, trade] += change / STEP
    return ladder


def vegas(positions: Positions, quotes: Mapping[tuple[Tenor, Tenor], ql.SimpleQuote]) -> Array:
    if not positions.rights:
        return vega.vegas(positions, quotes)
    rights = _Remainders(positions)
    straight = vega.vegas(rights.surviving, quotes)
    if not (rights.nearby and quotes):
        return straight
    nodes, trades = _Nodes(rights, quotes, straight.shape), list(rights.nearby)
    laws = nodes.nearby(np.flatnonzero(straight[:, trades].any(axis=1)))
    # The proof of that shortcut is one move of every node, each by a different amount.
    mix = mixed_moves(len(quotes))
    moves = list(zip(quotes.values(), _VOL_STEP * mix, strict=True))
    truth = rights.changes(moves, [Nearby.through_scene], trades)
    tolerance = _TOLERANCE * (np.abs(laws).sum(axis=0) + np.abs(straight).max(axis=0))
    doubted = [
        trade
        for trade in trades
        if abs(mix @ laws[:, trade] - truth.get(trade, 0.0) / _VOL_STEP) > tolerance[trade]
    ]
    laws[:, doubted] = nodes.searched(Nearby.through_scene, doubted)[:, doubted]
    return straight + laws + nodes.searched(Nearby.through_fit, trades)


class _Nodes:
    """A cube's. A trade feels few of them, and each fixing only those on either side of it."""

    def __init__(
        self,
        rights: _Remainders,
        quotes: Mapping[tuple[Tenor, Tenor], ql.SimpleQuote],
        shape: tuple[int, ...],
    ) -> None:
        self._rights, self._quotes, self._shape = rights, list(quotes.values()), shape
        self._expiries, self._tenors = np.array([list(map(in_years, node)) for node in quotes]).T

    def nearby(self, felt: Array) -> Array:
        """Through the laws. Nodes that share no fixing are moved at once."""
        ladder, expiries = np.zeros(self._shape), np.unique(self._expiries)
        places: Array = np.searchsorted(expiries, np.asarray(self._expiries))
        # Each node answers for the fixings up to halfway between the next two.
        padded = np.pad(expiries, 2, constant_values=(-np.inf, np.inf))
        edges, together = (padded[:-1] + padded[1:]) / 2.0, defaultdict(list)
        for row in felt.tolist():
            together[self._tenors[row], places[row] % 3].append(row)
        for rows in together.values():
            moves = [(self._quotes[row], _VOL_STEP) for row in rows]
            with self._rights.moved(moves, self._rights.nearby) as appraisals:
                for trade, moved in appraisals.items():
                    years = (moved.terms.payoffs.fixing_dates - moved.terms.day) / 365.25
                    parts = [(edges[at] <= years) & (years < edges[at + 3]) for at in places[rows]]
                    ladder[rows, trade] = self._rights.nearby[trade].through_laws(moved, parts)
                    moved.release()
        return ladder / _VOL_STEP

    def searched(self, door: Door, trades: list[int]) -> Array:
        """By moving many nodes at once, and dividing those that are felt."""
        ladder, pending = np.zeros(self._shape), [(np.argsort(self._expiries), trades)]
        while pending:
            rows, trades = pending.pop()
            # Unequal moves, so that two nodes cannot cancel.
            sizes = _VOL_STEP * np.sqrt(np.linspace(1.0, 2.0, len(rows)))
            moves = [(self._quotes[row], size) for row, size in zip(rows, sizes, strict=True)]
            felt = self._rights.changes(moves, [door], trades) if trades else {}
            if len(rows) == 1:
                ladder[rows[0], list(felt)] = list(felt.values())
            elif felt:
                pending += [(part, list(felt)) for part in self._parts(rows)]
        return ladder / _VOL_STEP

    def _parts(self, rows: Array) -> list[Array]:
        """Halves by tenor; and within one, where neighbours are felt alike, runs of expiries."""
        tenors = np.unique(self._tenors[rows])
        if len(tenors) > 1:
            short = self._tenors[rows] < tenors[len(tenors) // 2]
            return [rows[short], rows[~short]]
        run = _RUN if len(rows) > _RUN else 1
        return [rows[first : first + run] for first in range(0, len(rows), run)]
