"""A rate's law as seen from its payment date: all that is needed to value a payoff on it."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple, TypeAlias

import numpy as np
import QuantLib as ql

from ql_cms.black import BASIS_POINT
from ql_cms.errors import CmsError
from ql_cms.fixings.arrays import Fixings, Rows
from ql_cms.mappings.base import AnnuityMapping, NoConvexity
from ql_cms.parameters import Array
from ql_cms.pricers.positive import Nodes, PositiveMapping
from ql_cms.pricers.unquoted import Unquoted
from ql_cms.pricers.weighted import Outside, Weighted
from ql_cms.smiles.smile import LinearSmile, Smile
from ql_cms.smiles.surface import read_smile
from ql_cms.smiles.wings import MatchedWings, Wings

Volatility: TypeAlias = (
    "ql.SwaptionVolatilityStructureHandle | ql.OptionletVolatilityStructureHandle | None"
)

_NEGATIVE = "the annuity mapping is negative over a part of the distribution that matters"
_MADE_POSITIVE = "the annuity mapping is negative where a payoff is large, so it was made positive"
_LEFT_NEGATIVE = (
    "the annuity mapping is negative where a payoff is large, and truncated wings keep it so"
)
_NO_POSITIVE = (
    "the annuity mapping is so negative that no distribution has its mean; "
    "use a positive one, such as ImpliedNonlinearMapping"
)
_ALL = slice(None)
_MOST_ROWS = 0.3  # with options on so many fixings, others are likely to follow
_NEGATIVE_CHANCE = 1e-2  # beyond this even a plain coupon is suspect
# What the mapping's negative part must do to a payoff to be noted: this share of its value, and
# more than a market's width in an option's rate or a digital's chance.
_NOTABLE_SHARE, _NOTABLE_RATE, _NOTABLE_CHANCE = 0.15, BASIS_POINT, 1e-3
_HARMLESS = 2e-5  # a negative chance that cannot do so to an option or a digital
_QUANTILES_A_PANEL = 6  # keeps a cubic through them within 0.001 bp of the option prices
_OUTSIZED = 0.04  # several times the largest adjustment on any real market


def _flag_outsized(fixings: Fixings, mean: Array) -> None:
    remark = f"the adjustment is over {_OUTSIZED / BASIS_POINT:.0f} bp, so check the vols and wings"
    size = (mean - fixings.forward) / BASIS_POINT
    fixings.flag(np.abs(mean - fixings.forward) > _OUTSIZED, remark, "it is {:.0f} bp", size)


class Law:
    """For a batch of fixings. `rows` and `strikes` pair up, one of each for every payoff."""

    mean: Array
    signed = False  #: whether chances may be negative, as they may in QuantLib's replication

    def options(self, rows: Array, strikes: Array, side: float) -> Array:
        """Expected payoffs of calls (`side` 1) or puts (-1)."""
        raise NotImplementedError

    def digitals(self, rows: Array, strikes: Array) -> Array:
        """Chances of fixing above the strikes."""
        raise NotImplementedError

    def expect(self, row: int, payoff: Callable[[Array], Array], kinks: Sequence[float]) -> float:
        raise CmsError("a payoff given as a function must be of one rate, not of a spread")

    def quantiles(self) -> tuple[Array, Array]:
        """Normal scores, and the rates that have those ranks; both by (fixing, point)."""
        raise NotImplementedError

    def quantiles_of(self, rows: Array) -> tuple[Array, Array]:
        """Those rows of `quantiles`."""
        scores, rates = self.quantiles()
        return scores[rows], rates[rows]

    def beyond_quotes(self) -> Array | None:
        """The part of each adjustment that is replicated by strikes outside the quotes."""
        return None

    def convexity_beyond_quotes(self, rows: Array, paid: Callable[[Array], Array]) -> Array | None:
        """The same for payoffs. `paid` takes rates by (payoff, node), and gives what they pay."""
        return None


class _Positive(NamedTuple):
    """The arrays are by fixing."""

    covers: Array
    weighted: Weighted
    solved: Array
    negative: Array  #: the given mapping's negative chance


class ReplicatedLaw(Law):
    """A smile's distribution times an annuity mapping, made positive if it is not."""

    def __init__(
        self,
        fixings: Fixings,
        smile: Smile,
        wings: Wings,
        mapping: AnnuityMapping,
        volatility: Volatility,
    ) -> None:
        self.fixings, self.smile, self._kind = fixings, smile, type(mapping).__name__
        self.distribution = wings.shared_distribution(smile, fixings)
        self.signed = self.distribution.signed
        self._values: Array | None = None
        if (slope := mapping.line(fixings, volatility)) is None:
            rates, chances = (a.reshape(len(fixings), -1) for a in self.distribution.at_nodes(_ALL))
            self._values, weighting = mapping.weighting(fixings, volatility, rates, chances)
            self._given = Weighted(self.distribution, fixings.forward, self._values, weighting)
            self._reaches_zero = self._values.min(axis=1) < 0.0
            suspect = self._reaches_zero
        else:
            suspect = self._weigh_line(slope)
        self.mean = self._given.mean
        _flag_outsized(fixings, self.mean)
        if suspect.any():
            negative = self._negative(self._nodes(np.flatnonzero(suspect)))
            detail = "it gives negative chances of {:.1%} in all"
            fixings.flag(negative > _NEGATIVE_CHANCE, _NEGATIVE, detail, negative)
        self._built: _Positive | None = None

    def _weigh_line(self, slope: Array) -> Array:
        """From the law's moments, with no work at its nodes. Returns where a note may be due."""
        forward, edges = self.fixings.forward, self.distribution.edges
        chance, first, second = self.distribution.moments(forward)
        level = 1.0 / (chance.sum(axis=1) + slope * first.sum(axis=1))[:, None]
        self.fixings.refuse(~(level[:, 0] > 0.0), f"{self._kind} is not positive and finite")
        slope = level * slope[:, None]

        def line(rows: Rows, rates: Array) -> Array:
            return level[rows] + slope[rows] * (rates - forward[rows, None])

        sums = level * chance + slope * first, level * first + slope * second
        self._given = Weighted(self.distribution, forward, None, line, sums)
        self._reaches_zero = line(_ALL, edges[:, [0, -1]]).min(axis=1) < 0.0
        # By whole panels, the negative chance comes out a little short.
        return np.minimum(sums[0], 0.0).sum(axis=1) < -0.1 * _NEGATIVE_CHANCE

    def _nodes(self, rows: Array) -> Nodes:
        shape = len(rows), self.distribution.weights[0].size
        rates, chances = (a.reshape(shape) for a in self.distribution.at_nodes(rows))
        values = self._given.weighting(rows, rates) if self._values is None else self._values[rows]
        return Nodes(rows, rates, chances, values)

    def _negative(self, nodes: Nodes) -> Array:
        """The negative chance, by fixing."""
        negative = np.zeros(len(self.fixings))
        negative[nodes.rows] = -np.einsum("ij,ij->i", nodes.chances, np.minimum(nodes.values, 0.0))
        return negative

    def _positive(self, rows: Rows) -> _Positive:
        """Plain coupons do not need it, so it is built for the rows first asked for, and for all
        only if others are asked for later."""
        if self._built is None or not self._built.covers[rows].all():
            covers = np.full(len(self.fixings), self._built is not None)
            covers[rows] = True
            covers |= covers.mean() > _MOST_ROWS
            self._built = self._made_positive(covers)
        return self._built

    def _made_positive(self, covers: Array) -> _Positive:
        given, nodes = (
            self._given.weighting,
            self._nodes(np.flatnonzero(self._reaches_zero & covers)),
        )
        if self.signed:  # only to measure by

            def floored(rows: Rows, rates: Array) -> Array:
                return np.maximum(given(rows, rates), 0.0)

            weighted = self._given.changed(nodes.rows, np.maximum(nodes.values, 0.0), floored)
            return _Positive(covers, weighted, covers, self._negative(nodes))
        # Delta moves each bond a hair on the same law, and the first mapping is then a good start.
        first: list[PositiveMapping] = self.fixings.once(
            (self.distribution, PositiveMapping.__name__), list
        )
        mapping = PositiveMapping(given, self.fixings.forward, nodes, *first)
        first[:] = first or [mapping]
        weighted = self._given.changed(mapping.rows, mapping.values, mapping)
        return _Positive(covers, weighted, mapping.solved, self._negative(nodes))

    def _used(self, rows: Rows) -> Weighted:
        if self.signed:
            return self._given
        positive = self._positive(rows)
        if not positive.solved[rows].all():
            self.fixings.take(rows).refuse(~positive.solved[rows], _NO_POSITIVE)
        return positive.weighted

    def _other(self, rows: Rows) -> Weighted:
        """The one that is not `_used`."""
        return self._positive(rows).weighted if self.signed else self._given

    def weighting(self, rows: Rows, rates: Array) -> Array:
        """The mapping by which options are valued."""
        return self._used(rows).weighting(rows, rates)

    def options(self, rows: Array, strikes: Array, side: float) -> Array:
        return self._used(rows).options(rows, strikes, side, self._outside(rows, strikes, False))

    def digitals(self, rows: Array, strikes: Array) -> Array:
        return self._used(rows).digitals(rows, strikes, self._outside(rows, strikes, True))

    def expect(self, row: int, payoff: Callable[[Array], Array], kinks: Sequence[float]) -> float:
        rows = np.array([row])
        value = self._used(rows).expect(row, payoff, kinks)
        if self._positive(rows).negative[row] != 0.0:
            other = self._other(rows).expect(row, payoff, kinks)
            given, positive = np.array([[value], [other]] if self.signed else [[other], [value]])
            self._note(rows, given, positive, _NOTABLE_RATE, "the payoff's rate by {:+.1f} bp")
        return value

    def _outside(self, rows: Array, strikes: Array, digital: bool) -> Outside:
        """With a note where the mapping's negative part tells on the digital or the option."""
        found = self._used(rows).outside(rows, strikes)
        if (suspect := np.abs(self._positive(rows).negative[rows]) > _HARMLESS).any():
            rows, strikes = rows[suspect], strikes[suspect]
            other = self._other(rows).outside(rows, strikes)
            used, other_way = (o.chance if digital else o.option for o in (found, other))
            pair = used[suspect], other_way
            given, positive = pair if self.signed else pair[::-1]
            what = "a digital's chance" if digital else "an option"
            least = _NOTABLE_CHANCE if digital else _NOTABLE_RATE
            self._note(rows, given, positive, least, what + " by {:+.1f} bp at {:.2%}", strikes)
        return found

    def _note(
        self, rows: Array, given: Array, positive: Array, least: float, what: str, *where: Array
    ) -> None:
        change = positive - given
        share = _NOTABLE_SHARE / (3.0 if self.signed else 1.0)  # less, where nothing mends it
        if (notable := np.abs(change) > np.maximum(share * np.abs(positive), least)).any():
            remark, sign = (_LEFT_NEGATIVE, -1.0) if self.signed else (_MADE_POSITIVE, 1.0)
            size = sign * change / BASIS_POINT
            self.fixings.take(rows).flag(notable, remark, f"that moves {what}", size, *where)

    def quantiles(self) -> tuple[Array, Array]:
        return self.quantiles_of(np.arange(len(self.fixings)))

    def quantiles_of(self, rows: Array) -> tuple[Array, Array]:
        edges = self.distribution.edges[rows]
        parts = np.full(edges.shape[1] - 1, _QUANTILES_A_PANEL)
        cuts = self.smile.take(rows).subdivide(edges, parts)
        return self._used(rows).ranks(rows, cuts), cuts

    @cached_property
    def _unquoted(self) -> Unquoted:
        return Unquoted(self.smile, self.distribution, self._given.weighting)

    def beyond_quotes(self) -> Array | None:
        return self._unquoted.of_adjustments(self.fixings, self.mean)

    def convexity_beyond_quotes(self, rows: Array, paid: Callable[[Array], Array]) -> Array | None:
        return self._unquoted.of_payoffs(rows, paid) if self._unquoted.known else None


class AdjustedForwardLaw(Law):
    """For closed forms: the smile as quoted, about the adjusted forward.

    Lesniewski (2020), equation (34). With `flat`, the vol at the forward serves for every strike.
    """

    def __init__(
        self,
        fixings: Fixings,
        volatility: Volatility,
        mean: Array,
        flat: bool = False,
        beyond_quotes: Callable[[], Array | None] = lambda: None,
    ) -> None:
        self._fixings, self._volatility, self.mean, self._flat = fixings, volatility, mean, flat
        self._beyond_quotes = beyond_quotes
        _flag_outsized(fixings, mean)

    def beyond_quotes(self) -> Array | None:
        return self._beyond_quotes()

    @cached_property
    def _smile(self) -> Smile:
        if self._volatility is None:
            raise CmsError("it has optionality, and the pricer has no volatility to value that")
        smile = read_smile(self._volatility, self._fixings)
        if smile.shift is not None:
            cause = "its adjusted forward is too low for a lognormal vol"
            self._fixings.refuse(self.mean + smile.shift <= 0.0, cause)
        if self._flat:
            vols = smile.volatility(smile.forward[:, None])
            return LinearSmile(self.mean, smile.centre, smile.expiry, smile.shift, (), None, vols)
        return replace(smile, forward=self.mean)

    @cached_property
    def _replicated(self) -> ReplicatedLaw:
        smile = self._smile
        fixings = replace(self._fixings, forward=self.mean, _memo={}, kept=None)
        return ReplicatedLaw(fixings, smile, MatchedWings(), NoConvexity(), self._volatility)

    def options(self, rows: Array, strikes: Array, side: float) -> Array:
        if isinstance(self._smile, LinearSmile) and not self._smile.knots:
            smile, column = self._smile.take(rows), strikes[:, None]
            return smile.option(side, column, smile.stdev(column))[0][:, 0]
        # Black's formula at each strike's own vol would keep the smile's arbitrage.
        return self._replicated.options(rows, strikes, side)

    def digitals(self, rows: Array, strikes: Array) -> Array:
        return self._replicated.digitals(rows, strikes)

    def expect(self, row: int, payoff: Callable[[Array], Array], kinks: Sequence[float]) -> float:
        return self._replicated.expect(row, payoff, kinks)

    def quantiles(self) -> tuple[Array, Array]:
        return self._replicated.quantiles()

    def quantiles_of(self, rows: Array) -> tuple[Array, Array]:
        return self._replicated.quantiles_of(rows)
