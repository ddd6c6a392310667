"""A steepener in a true two-factor world, by a simulation that shares no code with the library.

It follows Brigo and Mercurio (2006), section 4.2, under the risk-neutral measure, and finds calls
by the regression of Longstaff and Schwartz (2001).
"""

import functools
from itertools import pairwise

import numpy as np
import QuantLib as ql

import ql_cms
from tests.desk import THIRTY, TODAY, paper_index, sloped_curve

VOLS, SPEEDS, RHO = np.array([0.0105, 0.0168]), np.array([0.02, 0.3]), -0.45
CREDIT, GEARING, CAP, FIRST_RATE = 0.01, 6.0, 0.08, 0.05


def years(date):
    return (date - TODAY) / 365


@functools.cache
def covariance(span):
    """Of the two factors and of their sum's integral, over that many years from zero."""
    nodes, weights = np.polynomial.legendre.leggauss(40)
    decay = np.exp(-np.outer(span * (nodes + 1) / 2, SPEEDS))
    kernel = np.stack([decay * [1, 0], decay * [0, 1], (1 - decay) / SPEEDS]) * VOLS
    return np.einsum("ani,ij,bnj,n->ab", kernel, [[1, RHO], [RHO, 1]], kernel, weights * span / 2)


class Policy:
    """One regression over all paths, and a closer one over the half that it finds most in doubt."""

    def __init__(self, terms, gains):
        self.rough = self.fit(terms, gains)
        doubts = np.abs(self.rough @ terms)
        self.band = np.median(doubts)
        self.close = self.fit(terms[:, doubts < self.band], gains[doubts < self.band])

    @staticmethod
    def fit(terms, gains):
        return np.linalg.lstsq(terms @ terms.T, terms @ gains, rcond=None)[0]

    def calls(self, terms):
        rough = self.rough @ terms
        return np.where(np.abs(rough) < self.band, self.close @ terms, rough) > 0.0


class World:
    """The note pays a fixed rate for a year, and then the geared 30Y less 2Y, in a collar."""

    def __init__(self, length, months):
        self.curve, self.accrual, self.fixed = sloped_curve(), months / 12, 12 // months
        self.dates = [
            TODAY + ql.Period(1 + n, ql.Months) for n in range(0, 12 * length + 1, months)
        ]
        self.index = ql.SwapSpreadIndex("Slope", *(paper_index(n, self.curve) for n in (30, 2)))
        terms = {"gearings": [GEARING], "caps": [CAP], "floors": [0.0]}
        leg = ql.CmsSpreadLeg(
            [100.0], ql.Schedule(self.dates), self.index, THIRTY, ql.Unadjusted, **terms
        )
        first = {"fixed_rate": FIRST_RATE, "fixed_until": self.fixed}
        self.note = ql_cms.Note(leg, credit_spread=CREDIT, **first)
        self.callable = ql_cms.Cancellable(
            self.note, self.dates[self.fixed : -1], "counterparty", 0
        )
        self.model = ql_cms.GaussianModel(VOLS, SPEEDS, RHO)

    def bonds(self, date, maturities, state):
        now, later = years(date), np.array([years(each) for each in maturities])
        variance = [covariance(t - now)[2, 2] - covariance(t)[2, 2] for t in later]
        forward = np.array([self.curve.discount(t) for t in later]) / self.curve.discount(now)
        durations = (1 - np.exp(-np.outer(later - now, SPEEDS))) / SPEEDS
        level = forward * np.exp((np.array(variance) + covariance(now)[2, 2]) / 2)
        return level[:, None] * np.exp(-durations @ state)

    def rates(self, date, state):
        bonds = self.bonds(date, [date + ql.Period(n, ql.Years) for n in range(1, 31)], state)
        return (1 - bonds[-1]) / bonds.sum(axis=0), (1 - bonds[1]) / bonds[:2].sum(axis=0)

    def simulate(self, paths, seed):
        """By (period, path): the rate before its collar, 30Y, and today's value of one that is
        paid at the period's start and at its end."""
        draws, rows = np.random.default_rng(seed), []
        state, integral, then = np.zeros((2, paths)), np.zeros(paths), 0.0
        for start, end in pairwise(self.dates):
            now, half = years(start), draws.standard_normal((3, paths // 2))
            shock = np.linalg.cholesky(covariance(now - then)) @ np.hstack([half, -half])
            decay = np.exp(-SPEEDS * (now - then))
            integral = integral + ((1 - decay) / SPEEDS) @ state + shock[2]
            state, then = decay[:, None] * state + shock[:2], now
            bank = self.curve.discount(now) * np.exp(-integral - covariance(now)[2, 2] / 2)
            long, short = self.rates(start, state)
            paid = bank * self.bonds(start, [end], state)[0] * np.exp(-CREDIT * years(end))
            rows.append((GEARING * (long - short), long, bank * np.exp(-CREDIT * now), paid))
        return np.swapaxes(rows, 0, 1)

    def coupons(self, bare, memory=0.0):
        rates = np.full(bare.shape, FIRST_RATE)
        for at in range(self.fixed, len(bare)):
            rates[at] = np.clip(bare[at] + memory * rates[at - 1], 0.0, CAP)
        return self.accrual * rates

    def call(self, paths, runs=1):
        """The issuer's right, per 100, and its error. The policy is learnt on other paths."""
        policy, found = {}, []
        for seed in range(1, runs + 2):
            bare, long, start, end = self.simulate(paths, seed)
            flows, right, rest = self.coupons(bare) * end, np.zeros(paths), end[-1]
            for at in reversed(range(self.fixed, len(bare))):
                rest = rest + flows[at]
                level, slope = (
                    np.vander(x, 5, True).T
                    for x in (50 * long[at] - 1.5, np.tanh(10 * bare[at] - 0.4))
                )
                terms = [level[i] * slope[j] for i in range(5) for j in range(5 - i)]
                terms = np.array([*terms, flows[at] / start[at], end[at] / start[at]])
                gain = rest - start[at]
                if seed == 1:
                    policy[at] = Policy(terms, (gain - right) / start[at])
                right = np.where(policy[at].calls(terms), gain, right)
            found.append(right.reshape(2, -1))
        return mean_and_error(100 * np.hstack(found[1:]))

    def over_straight(self, paths, target=np.inf, memory=0.0, guaranteed=False, full=False):
        """What a target and a memory add to the note, per 100, and its error."""
        bare, *_, end = self.simulate(paths, 3)
        coupons = self.coupons(bare, memory)
        before = np.cumsum(coupons, axis=0) - coupons
        alive = before < target - 1e-12
        paid = alive * (coupons if full else np.minimum(coupons, target - before))
        if guaranteed:
            paid[-1] = np.maximum(paid[-1], alive[-1] * (target - before[-1]))
        repaid = alive & ~np.vstack([alive[1:], np.zeros(paths, dtype=bool)])
        gain = ((paid + repaid - self.coupons(bare)) * end).sum(axis=0) - end[-1]
        return mean_and_error(100 * gain)

    def mapped(self):
        """The world's own marginals and correlations, as a desk's pricers would give them."""
        draws, marks = np.random.default_rng(0).standard_normal((2, 4096)), {}
        draws = np.linalg.solve(np.linalg.cholesky(np.cov(draws)), draws)
        for date in self.dates[self.fixed : -1]:
            state = np.linalg.cholesky(covariance(years(date))[:2, :2]) @ draws
            marks[years(date)] = np.corrcoef(self.rates(date, state))[0, 1]
        return ql_cms.CopulaSpreadPricer(self.model, ql_cms.SpreadCorrelation(marks))


def mean_and_error(values):
    pairs = values.reshape(2, -1).mean(axis=0)  # antithetic
    return pairs.mean(), pairs.std() / np.sqrt(len(pairs))
