"""Targets and memory, by quasi-random paths of the mapped model.

Only the difference from the straight trade is simulated, and every flow is scaled or shifted to
have its exact value over all paths. So a trade that surely ends, or surely does not, has no noise.
"""

import functools
from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import fft
from scipy.special import ndtr, ndtri

from ql_cms.exotics.model import BLOCKS
from ql_cms.exotics.outcome import Outcome, Scene
from ql_cms.exotics.path_dependent import PathDependent, collar
from ql_cms.exotics.smoothing import level_of
from ql_cms.exotics.terms import NEVER
from ql_cms.fixings.payoffs import Payoffs
from ql_cms.parameters import Array
from ql_cms.pricers.evaluation import paid
from ql_cms.pricers.factors import DAYS_A_YEAR, martingales
from ql_cms.products.base import Period

# A jump would make risk as rough as the paths are few. So a barrier is a call spread, and a path
# near the target ends by degrees; each is this share of the rate's standard deviation wide.
_BARRIER_WIDTH, _TARGET_WIDTH = 0.1, 0.02
# How near it is shows in what the total would be if each fixing were that much lower or higher.
_NUDGES = _TARGET_WIDTH * np.array([[0.0], [-1.0], [1.0]])
_MOST_DRAWS = 1 << 24  # dates times paths, which is 130 MB; a longer trade has fewer paths
_ON_TARGET = 1e-12  # rounding must not decide whether capped or fixed coupons reach it


class _Seen(NamedTuple):
    """One observation."""

    levels: Array  #: by (nudge, path)
    rates: Array  #: that it pays


@functools.lru_cache(maxsize=2)
def _shocks(dates: int, factors: int, paths: int, seed: int) -> Array:
    """Independent normals by (date, factor, path). The best Sobol coordinates drive the slowest
    cosines in time, which are the principal components of a random walk."""
    from scipy.stats import qmc  # slow to import

    blocks = []
    for block in range(BLOCKS):
        points = qmc.Sobol(dates * factors, seed=seed * BLOCKS + block).random(paths // BLOCKS)
        normals = ndtri(points + 2.0**-31).T.reshape(dates, factors, -1)  # the cell's middle
        blocks.append(fft.dct(normals, 4, axis=0, norm="ortho").astype(np.float32))
    return np.concatenate(blocks, axis=2)


def _means(values: Array) -> Array:
    """By block."""
    return values.reshape(BLOCKS, -1).mean(axis=1)


class Simulation:
    def __init__(self, scene: Scene) -> None:
        assert isinstance(scene.terms.product, PathDependent)
        self._scene, self._product, terms = scene, scene.terms.product, scene.terms
        self._angles = scene.marginals.angles(scene.factors)
        self._dates = np.unique(np.maximum(terms.dates, terms.day)).tolist()
        self._paths = scene.model.paths
        while self._paths * len(self._dates) > _MOST_DRAWS:
            self._paths //= 2
        self._nudges = _NUDGES[:1] if self._product.target is None else _NUDGES
        self._walk = self._walking()
        self._date, self._root = terms.day, scene.factors.root(0.0)
        self._scores = np.zeros((len(scene.factors), self._paths))
        self._deflator = np.ones(self._paths)

    def _years(self, dates: Array | int) -> Array:
        return np.maximum(np.subtract(dates, self._scene.today), 0) / DAYS_A_YEAR

    def _loadings(self, maturities: Array | int) -> Array:
        years = np.maximum(self._years(maturities) - self._years(self._date), 0.0)
        return self._scene.factors.durations(years) @ self._root

    def _walking(self) -> Iterator[None]:
        """From date to date, each step under the measure of its end."""
        factors, model = self._scene.factors, self._scene.model
        dates = [date for date in self._dates if date > self._scene.terms.day]
        shocks = _shocks(len(dates), len(factors), self._paths, model.seed)
        for date, root, shock in zip(
            dates, factors.root(self._years(np.array(dates))), shocks, strict=True
        ):
            loadings = self._loadings(date)
            years = float(self._years(date) - self._years(self._date))
            carry = factors.carry(years, self._root, root) * (self._date > self._scene.today)
            self._deflator = self._deflator * martingales(-loadings, self._scores)
            noise = _root_of(np.eye(len(factors)) - carry @ carry.T) @ shock
            self._scores = carry @ (self._scores + loadings[:, None]) + noise
            self._date, self._root = date, root
            yield

    def _move_to(self, date: int) -> None:
        while self._date < date:
            next(self._walk)

    def _worth(self, loadings: Array) -> Array:
        """By path, of a bond that is worth one today."""
        values = (self._deflator * martingales(-loadings, self._scores)).reshape(BLOCKS, -1)
        return (values / values.mean(axis=1, keepdims=True)).ravel()

    def _observe(self, at: int) -> _Seen:
        scene, payoff = self._scene, self._scene.terms.observations[at]
        self._move_to(scene.terms.dates[at])
        if not scene.marginals.unfixed[at]:
            return _Seen(*(np.full(self._nudges.shape, each) for each in scene.known[:, at]))
        assert payoff.underlying is not None
        loadings = self._loadings(payoff.payment_date)
        parts = scene.marginals.rates(at, self._angles, self._scores + loadings[:, None])
        level = level_of(payoff.underlying, parts)
        stdev = float(level.std())
        payoffs = Payoffs([payoff._replace(width=payoff.width or _BARRIER_WIDTH * stdev)])
        levels = level + stdev * self._nudges
        parts = [parts[0] + stdev * self._nudges, np.broadcast_to(parts[-1], levels.shape)]
        return _Seen(levels, paid(payoffs, np.zeros(len(levels), dtype=int), levels, parts))

    @property
    def value(self) -> float:
        """To us."""
        return self._outcome.value

    def outcome(self) -> Outcome:
        return self._outcome

    @functools.cached_property
    def _outcome(self) -> Outcome:
        product, terms, leg = self._product, self._scene.terms, self._product.leg()
        counts = len(leg), len(terms.observations), len(terms.flow_dates)
        chances, lost, flows_lost = map(np.zeros, counts)
        rates = (np.full(len(each), np.nan) for each in (product.coupons, product.flows))
        found = Outcome(0.0, chances, lost, flows_lost, None, *rates)
        by_start = defaultdict(list)
        for at in np.argsort(terms.dates, kind="stable").tolist():
            like = product.coupons[terms.coupon_of[at]].template
            by_start[None if like is None else like.accrualStartDate().serialNumber()].append(at)

        value, alive = np.zeros(BLOCKS), np.ones(self._paths)
        rate, total = np.zeros((2, *self._nudges.shape))
        for number, period in enumerate(leg):
            members, final = by_start[period.start], number == len(leg) - 1
            plain, rate = self._rates(period, members, rate)
            coupon, onward, free = rate[0], alive, alive
            if product.target is not None and period.accrual:
                lacking = np.maximum(product.target - total[0], 0.0) / period.accrual
                total = total + period.accrual * rate
                width = (np.abs(total[2] - total[1]) + _ON_TARGET / 10.0) / 2.0
                onward = np.minimum(alive, ndtr((product.target - _ON_TARGET - total[0]) / width))
                if product.last_coupon == "capped":
                    coupon, free = np.minimum(coupon, lacking), onward
                if product.guaranteed and final:
                    coupon, free = np.maximum(coupon, lacking), free - onward
            worth = self._worth(self._loadings(period.payment))
            value += self._gain(period, members, plain[0], coupon, (alive, free), worth, found)
            if product.target is not None and not final:
                chances[number] = np.mean(alive - onward)
                repaid = worth * (alive - onward)  # with that coupon
                value += self._scene.amounts.repayments[number] * _means(repaid)
                value -= self._cancelled(number, 1.0 - onward, found)
                alive = onward
        for at in by_start[None]:  # a principal that depends on a fixing
            value -= self._principal(at, 1.0 - alive, found)
        error = float(value.std(ddof=1) / np.sqrt(BLOCKS))
        return found._replace(value=float(value.mean()), error=error)

    def _rates(self, period: Period, members: list[int], last: Array) -> tuple[Array, Array]:
        """By (nudge, path), a coupon's rate without its memory, and with it."""
        if not members:
            fixed = np.full(self._nudges.shape, period.coupon.rate())
            return fixed, fixed
        terms, memory, plain = self._scene.terms, self._product.memory, np.zeros((1, 1))
        for at in members:
            seen = self._observe(at)
            plain = plain + terms.shares[at] * seen.rates
        if not memory:
            return plain, plain
        limits, payoff = collar(period), terms.observations[at]
        bare = (
            payoff.constant + payoff.gearing * seen.levels if np.isfinite(limits).any() else plain
        )
        return plain, np.clip(bare + memory * last, *limits)

    def _gain(
        self,
        period: Period,
        members: list[int],
        plain: Array,
        coupon: Array,
        shares: tuple[Array, Array],
        worth: Array,
        found: Outcome,
    ) -> Array:
        """By block, what one coupon is worth over the straight trade's. `shares` are of each path:
        that which is paid it, and that on which it is free to move with its rate. `worth` is
        of the bond that pays it."""
        terms, amounts, (alive, free) = self._scene.terms, self._scene.amounts, shares
        assert found.rates is not None
        assert found.flow_rates is not None
        paying, expected = np.mean(worth * alive), _means(worth * alive * coupon)
        if_paid = expected.mean() / paying if paying > _ON_TARGET else np.nan
        if not members:  # that it is cancelled is counted with the other native flows
            if (at := terms.fixed.get((period.start, period.nominal < 0.0))) is None:
                return np.zeros(BLOCKS)
            found.flow_rates[at] = if_paid
            return _means(worth * alive * (coupon - plain)) * amounts.units[at]
        annuity, moving = amounts.annuities[members].sum(), _means(worth * free)
        exact = amounts.annuities[members] @ amounts.rates[members]
        miss = exact - annuity * _means(worth * plain)
        gain = annuity * expected + moving * miss - exact
        found.lost[members] = 1.0 - moving.mean()
        if annuity and paying > _ON_TARGET:  # one that has gone ex has none, and still accrues
            if_paid = (gain.mean() + exact) / annuity / paying
        found.rates[terms.coupon_of[members[0]]] = if_paid
        return gain

    def _principal(self, at: int, gone: Array, found: Outcome) -> Array:
        """By block, the value lost of it."""
        amounts, rates = self._scene.amounts, self._observe(at).rates[0]
        worth = self._worth(self._loadings(self._scene.terms.payoffs.payment_dates[at]))
        gone = gone * (self._scene.terms.owners[at] != NEVER)
        lost, miss = _means(worth * gone), amounts.rates[at] - _means(worth * rates)
        found.lost[at] = lost.mean()
        return amounts.annuities[at] * (_means(worth * gone * rates) + lost * miss)

    def _cancelled(self, ending: int, gone: Array, found: Outcome) -> Array:
        """By block, the value lost of the native flows that this ending is the last to cancel."""
        terms, amounts, value = self._scene.terms, self._scene.amounts, np.zeros(BLOCKS)
        for at in np.flatnonzero(terms.flow_owners == ending):
            dates = np.array([terms.flow_dates[at], terms.starts[at], terms.ends[at]])
            payment, start, end = self._loadings(dates)
            lost = _means(gone * self._worth(payment))
            value += (amounts.flows[at] - amounts.growths[at]) * lost
            if amounts.growths[at]:
                value += amounts.growths[at] * _means(gone * self._worth(payment + start - end))
            found.flows_lost[at] = lost.mean()
        return value


def _root_of(covariance: Array) -> Array:
    """Cholesky's, which may be singular but for rounding."""
    root = np.zeros_like(covariance)
    root[0, 0] = np.sqrt(max(covariance[0, 0], 0.0))
    if len(root) > 1:
        root[1, 0] = covariance[1, 0] / max(root[0, 0], np.sqrt(_ON_TARGET))
        root[1, 1] = np.sqrt(max(covariance[1, 1] - root[1, 0] ** 2, 0.0))
    return root
