"""A right to cancel, by backward induction; and its slopes, by the same steps run forward.

The model's bonds have no smile. Against a coupon that has one and otherwise moves with them, as a
CMS floater's does, the difference would be an option that is not there. So the funding borrows the
coupon's smile: what that adds to the rate is taken off what is cancelled, with a mean of zero.
"""

from collections import defaultdict
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ql_cms.black import gaussian
from ql_cms.exotics.lattice import Lattice
from ql_cms.exotics.mapped import SCORES, STRADDLE, places, score_at
from ql_cms.exotics.outcome import Outcome, Scene
from ql_cms.exotics.products import Cancellable
from ql_cms.exotics.smoothing import above, cell, positive, smoothly_paid
from ql_cms.parameters import Array

_RATE_STEP = 1e-8  # for a payoff's slope: far under a cell, and far over rounding
# From this gearing on the funding, all of the smile is borrowed. Funding that no coupon follows
# borrows none, as that would raise its vol above the co-terminals' to which it was fitted.
_FOLLOWING = 0.8
_CHANCES = gaussian(SCORES) / gaussian(SCORES).sum()


class Slopes(NamedTuple):
    """Of the right's value, beside what `Outcome.lost` accounts for."""

    annuities: Array
    growths: Array
    repayments: Array
    tables: Array
    angles: Array
    borrowed: Array

    def applied(self, scene: Scene) -> float:
        """To first order and but for a constant, that part of the value in a nearby scene."""
        amounts, marginals = scene.amounts, scene.marginals
        inputs = [amounts.annuities, amounts.growths, amounts.repayments]
        inputs += [marginals.tables, marginals.angles(scene.factors), _borrowed(scene)]
        return sum(map(_dot, self, inputs))


class _Bonds(NamedTuple):
    """The flows that one call is the last to cancel, and that need no mapped rate."""

    flows: Array
    fixed: Array  #: observations
    loadings: Array  #: of each flow's payment, then its growth, then each observation's payment


class Induction:
    """Only the right is valued, so whatever the grid misses of the straight trade drops out."""

    def __init__(self, scene: Scene) -> None:
        self._scene, terms = scene, scene.terms
        assert isinstance(terms.product, Cancellable)
        self._side = 1.0 if terms.product.by == "us" else -1.0
        self._angles = scene.marginals.angles(scene.factors)
        self._borrowed = _borrowed(scene)
        self._calls: dict[int, list[int]] = defaultdict(list)
        self._observed: dict[int, list[int]] = defaultdict(list)
        for call, date in enumerate(terms.decided.tolist()):
            self._calls[date].append(call)
        for at in np.flatnonzero(scene.marginals.unfixed).tolist():
            self._observed[int(terms.dates[at])].append(at)
        self._dates = sorted({*self._calls, *self._observed})
        self._grid = Lattice(scene.factors, scene.model.points, scene.today, np.array(self._dates))
        self._gains: dict[int, tuple[Array, Array]] = {}

    def _bonds(self, call: int, date: int) -> _Bonds:
        terms = self._scene.terms
        flows = np.flatnonzero(terms.flow_owners == call)
        fixed = np.flatnonzero((terms.owners == call) & ~self._scene.marginals.unfixed)
        dates = np.array([terms.flow_dates[flows], terms.starts[flows], terms.ends[flows]])
        paid, start, end = self._grid.loadings(date, dates)
        known = self._grid.loadings(date, terms.payoffs.payment_dates[fixed])
        return _Bonds(flows, fixed, np.vstack([paid, paid + start - end, known]))

    def _observation(self, at: int, date: int) -> tuple[Array, Array]:
        """The bond that pays it, and the scores under that bond's measure."""
        loadings = self._grid.loadings(date, self._scene.terms.payoffs.payment_dates[at])
        return self._grid.bond(loadings), self._grid.scores + loadings[:, None, None]

    def _coupon(self, at: int, date: int) -> Array:
        """Shifted to have the very value that its pricer gives it."""
        scene, (bond, scores) = self._scene, self._observation(at, date)
        parts = scene.marginals.rates(at, self._angles, scores)
        rates, chances = (
            smoothly_paid(scene.terms.observations[at], parts),
            self._grid.chances * bond,
        )
        if borrowed := self._borrowed[at]:
            rates -= borrowed * scene.marginals.smile(at, self._angles, scores, parts[0])
        rates += scene.amounts.rates[at] - _dot(chances, rates) / chances.sum()
        return scene.amounts.annuities[at] * bond * rates

    @cached_property
    def value(self) -> float:
        """To us."""
        grid, terms, amounts = self._grid, self._scene.terms, self._scene.amounts
        # The right, to its holder; what the next call cancels; and by call, the coupons that fix
        # after a later call's decision and so must wait for their own.
        right, cancelled = np.zeros((2, *grid.shape))
        waiting: dict[int, Array] = {}
        later = None
        for date in reversed(self._dates):
            if later is not None:
                stack = np.array([right, cancelled, *waiting.values()])
                right, cancelled, *rest = grid.step(date, later).back(stack)
                waiting = dict(zip(waiting, rest, strict=True))
            for at in self._observed.get(date, ()):
                waiting[terms.owners[at]] = self._coupon(at, date) + waiting.get(
                    terms.owners[at], 0
                )
            for call in reversed(self._calls.get(date, ())):
                flows, fixed, loadings = self._bonds(call, date)
                growths, known = (
                    amounts.growths[flows],
                    amounts.annuities[fixed] * amounts.rates[fixed],
                )
                values = np.concatenate([amounts.flows[flows] - growths, growths, known])
                cancelled = cancelled + grid.bonds(loadings, values) + waiting.pop(call, 0.0)
                repaid = amounts.repayments[call] * grid.bond(grid.loadings(date, terms.paid[call]))
                gain = self._side * (repaid - cancelled) - right
                self._gains[call] = gain, cell(gain)
                right = right + positive(*self._gains[call])
            later = date
        # The kernel has a slight undershoot, which is all there is of a worthless right.
        return self._side * max(_dot(grid.chances, right), 0.0) + 0.0

    def outcome(self) -> Outcome:
        return self._forward(with_slopes=False)[0]

    def with_slopes(self) -> tuple[Outcome, Slopes]:
        """The policy is optimal, so to first order it may be held as it is."""
        return self._forward(with_slopes=True)

    def _forward(self, with_slopes: bool) -> tuple[Outcome, Slopes]:
        grid, scene, terms = self._grid, self._scene, self._scene.terms
        calls, flows, count = len(terms.endings), len(terms.flow_dates), len(terms.observations)
        found = Outcome(self.value, np.zeros(calls), np.zeros(count), np.zeros(flows))
        shapes = (count,), (flows,), (calls,), scene.marginals.tables.shape, self._angles.shape
        slopes = Slopes(*(np.zeros(shape) for shape in (*shapes, (count,))))
        last = {
            terms.owners[at]: date for date in self._dates for at in self._observed.get(date, ())
        }
        # Chances that it is alive; today's value of one paid if it is alive, or if it is not; and
        # the last as it stood after each call whose coupons have yet to fix.
        chances, alive, gone = grid.chances, grid.chances, np.zeros(grid.shape)
        waiting: dict[int, Array] = {}
        earlier = None
        for date in self._dates:
            if earlier is not None:
                waiting = {call: w for call, w in waiting.items() if last.get(call, 0) >= date}
                step, stack = (
                    grid.step(earlier, date),
                    np.array([chances, alive, gone, *waiting.values()]),
                )
                stack[1:] *= step.discount
                chances, alive, gone, *rest = step.forward(stack)
                waiting = dict(zip(waiting, rest, strict=True))
            for call in self._calls.get(date, ()):
                used = above(*self._gains[call])
                found.chances[call] = _dot(chances, used)
                repaid = grid.loadings(date, terms.paid[call : call + 1])
                slopes.repayments[call] = grid.weighed(repaid, alive * used)[0]
                chances, alive, gone = chances * (1 - used), alive * (1 - used), gone + alive * used
                waiting[call], bonds = gone, self._bonds(call, date)
                ends = len(bonds.flows), 2 * len(bonds.flows)
                paid, grown, known = np.split(grid.weighed(bonds.loadings, gone), ends)
                found.flows_lost[bonds.flows], found.lost[bonds.fixed] = paid, known
                slopes.growths[bonds.flows] = paid - grown
            for at in self._observed.get(date, ()):
                bond, scores = self._observation(at, date)
                lost, everywhere = waiting[terms.owners[at]] * bond, grid.chances * bond
                found.lost[at] = lost.sum()
                if with_slopes:
                    weights = lost.sum() / everywhere.sum() * everywhere - lost
                    self._differentiate(at, scores, weights, slopes)
            earlier = date
        return found._replace(chances=found.chances.clip(0.0, 1.0)), slopes

    def _differentiate(self, at: int, scores: Array, weights: Array, slopes: Slopes) -> None:
        """The sum of an observation's rates with these weights."""
        scene, payoff = self._scene, self._scene.terms.observations[at]
        parts = scene.marginals.rates(at, self._angles, scores)
        rates = smoothly_paid(payoff, parts)
        annuity, borrowed = scene.amounts.annuities[at], self._borrowed[at]
        slopes.annuities[at] = _dot(weights, rates)
        if scene.terms.funded[at]:
            smile = _dot(weights, scene.marginals.smile(at, self._angles, scores, parts[0]))
            slopes.annuities[at] -= borrowed * smile
            slopes.borrowed[at] = -annuity * smile
            angle, normal = self._angles[at, 0], annuity * borrowed * weights
            slopes.tables[at, 0] = _dot(normal, score_at(angle, scores)) * STRADDLE
            if len(scores) > 1:
                stdev = scene.marginals.tables[at, 0] @ STRADDLE
                slopes.angles[at, 0] = stdev * _dot(normal, score_at(angle + np.pi / 2.0, scores))
        for part, angle in enumerate(self._angles[at, : len(parts)]):
            moved = [rate + _RATE_STEP * (other == part) for other, rate in enumerate(parts)]
            gearing = (smoothly_paid(payoff, moved) - rates) / _RATE_STEP
            pull = annuity * weights * (gearing - borrowed)
            cells, along = places(angle, scores)
            for offset, share in enumerate((1.0 - along, along)):
                sums = np.bincount(cells.ravel() + offset, (pull * share).ravel(), len(SCORES))
                slopes.tables[at, part] += sums
            if len(scores) > 1:
                steepness = np.diff(scene.marginals.tables[at, part]) / (SCORES[1] - SCORES[0])
                turn = np.cos(angle) * scores[1] - np.sin(angle) * scores[0]
                slopes.angles[at, part] += _dot(pull, steepness.take(cells) * turn)


def _borrowed(scene: Scene) -> Array:
    """By observation, how much of its rate's smile the funding takes."""
    terms, gearings = scene.terms, np.zeros(len(scene.unstruck))
    for at in np.flatnonzero(terms.funded * scene.unstruck).tolist():
        rates = scene.marginals.tables[at, 0]  # empty if it has fixed, or is the model's own
        weights = _CHANCES * (rates - _CHANCES @ rates)
        if rates[-1] > rates[0]:
            paid = smoothly_paid(terms.observations[at], [rates])
            gearings[at] = weights @ paid / (weights @ rates) / terms.funded[at]
    near = (gearings / _FOLLOWING).clip(0.0, 1.0)
    return terms.funded * scene.unstruck * near**2 * (3.0 - 2.0 * near)


def _dot(first: Array, second: Array) -> float:
    """Not by BLAS, whose sums depend on how many threads it has."""
    return float(np.einsum("i,i", first.ravel(), second.ravel()))
