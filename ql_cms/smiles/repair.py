"""Option prices and digitals on a row of strikes, made free of arbitrage."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from ql_cms.black import TINY, gaussian
from ql_cms.parameters import Array
from ql_cms.smiles.distribution import LEAST_CHANCE
from ql_cms.smiles.smile import Local, Smile

# So that it is nowhere zero, the density is kept above this share of a flat smile's. That smile
# is at the lowest vol, but not so far under ATM that its prices underflow.
_LEAST_DENSITY, _THINNEST = 0.005, 0.65
# A tail's mean distance beyond the last strike is at most this many times the flat smile's.
# Without a limit, prices that barely fall with the strike would put mass at any distance.
_LONGEST_TAIL = 10.0
_SHORTEST_TAIL = 1e-3  # standard deviations, for where prices have underflowed
_DEEPEST = 0.999  # of the way down to minus the shift, where a lower tail's mean may lie
_MARGIN = 0.05  # keeps a digital this far, in scores, inside the call spreads on either side


class Repaired(NamedTuple):
    """By (fixing, strike). The chance of ending below a strike is that of its normal score."""

    calls: Array
    puts: Array
    scores: Array
    slopes: Array  #: of the rate in the score, by the smile's own density
    quoted: Local  #: before the repair
    change: Array  #: what it added to each price


def repair(smile: Smile, strikes: Array, knots: Array) -> Repaired:
    """Convex prices, with digitals to suit. Those in the columns `knots` are lowered only as far
    as convexity among themselves demands; the ones interpolated between give way first."""
    forward = smile.forward[:, None]
    side = np.where(strikes < forward, -1.0, 1.0)
    local = smile.local(side, strikes)
    stdevs, quoted, digital = local.stdev, local.price, local.digital
    thinnest = np.maximum(stdevs.min(axis=1), _THINNEST * smile.atm_stdev)[:, None]
    flat, flat_digital = smile.option(side, strikes, thinnest)
    least = _LEAST_DENSITY * np.maximum(flat, LEAST_CHANCE)

    # Strikes beyond which options are worthless; they hold the row's ends down.
    ends, outward = strikes[:, [0, -1]], np.array([-1.0, 1.0])
    reach = np.zeros(ends.shape)
    for stdev in (stdevs[:, [0, -1]], thinnest):
        price, chance = smile.option(outward, ends, stdev)
        reach = np.maximum(reach, _LONGEST_TAIL * price / np.maximum(chance, TINY))
    anchors = ends + outward * np.maximum(reach, _SHORTEST_TAIL * smile.width[:, None])
    if smile.shift is not None:
        anchors[:, 0] = ends[:, 0] - _DEEPEST * (ends[:, 0] + smile.shift)
    grid = np.column_stack([anchors[:, 0], strikes, anchors[:, 1]])

    excess = np.pad(np.maximum(quoted - least, 0.0), ((0, 0), (1, 1)))
    moneyness = (1.0 - _LEAST_DENSITY) * (grid - forward)
    prices = _convex_minorant(grid, excess, moneyness)
    if knots.size and (rows := (prices < excess)[:, knots + 1].any(axis=1)).any():
        digitals = (digital - _LEAST_DENSITY * flat_digital)[rows]
        raised = _supporting_knots(grid[rows], excess[rows], moneyness[rows], digitals, knots)
        prices[rows] = _convex_minorant(grid[rows], raised, moneyness[rows])
    prices[:, 1:-1] += least
    calls = prices + np.maximum(forward - grid, 0.0)
    puts = prices + np.maximum(grid - forward, 0.0)

    above, below = -np.diff(calls) / np.diff(grid), np.diff(puts) / np.diff(grid)
    spreads = _score(np.minimum(above, below), np.where(above < below, 1.0, -1.0))
    gaps = np.pad(np.maximum(np.diff(spreads), 0.0), ((0, 0), (1, 1)), mode="edge")
    margin = _MARGIN * np.minimum(np.minimum(gaps[:, :-2], gaps[:, 2:]), gaps[:, 1:-1])
    scores = np.clip(_score(digital, side), spreads[:, :-1] + margin, spreads[:, 1:] - margin)
    scores = np.maximum.accumulate(scores, axis=1)
    slopes = gaussian(scores) / np.maximum(local.density, LEAST_CHANCE)
    return Repaired(calls[:, 1:-1], puts[:, 1:-1], scores, slopes, local, prices[:, 1:-1] - quoted)


def _score(chance: Array, side: Array) -> Array:
    return -side * ndtri(np.clip(chance, LEAST_CHANCE, 1.0 - 1e-16))


def _supporting_knots(
    strikes: Array, prices: Array, moneyness: Array, digitals: Array, knots: Array
) -> Array:
    """Prices made convex at the knots, and raised between them to each knot's tangent."""
    at = np.concatenate([[0], knots + 1, [strikes.shape[1] - 1]])
    kept = _convex_minorant(strikes[:, at], prices[:, at], moneyness[:, at])
    sides = np.where(moneyness < 0.0, -1.0, 1.0)
    after = np.clip(np.searchsorted(at[1:-1], np.arange(strikes.shape[1])), 1, len(knots) - 1)
    raised = prices.copy()
    for side in (-1.0, 1.0):
        options = kept + np.maximum(-side * moneyness[:, at], 0.0)
        chords = np.diff(options) / np.diff(strikes[:, at])
        own = digitals[:, knots]
        chances = np.where(sides[:, at[1:-1]] == side, own, 1.0 - _LEAST_DENSITY - own)
        slopes = np.clip(-side * chances, chords[:, :-1], chords[:, 1:])
        for knot in (after - 1, after):
            tangent = options[:, knot + 1] + slopes[:, knot] * (strikes - strikes[:, at[knot + 1]])
            raised = np.where(sides == side, np.maximum(raised, tangent), raised)
    raised[:, at] = kept
    return raised


def _convex_minorant(strikes: Array, prices: Array, moneyness: Array) -> Array:
    """Out-of-the-money `prices`, lowered until calls are convex.

    Each chord is drawn between options of the middle strike's own kind, so that tiny prices
    keep their digits beside large ones.
    """
    count = strikes.shape[1]
    column = np.arange(count)
    kept = np.ones(strikes.shape, dtype=bool)
    result = prices.copy()
    side = np.where(moneyness[:, 1:-1] < 0.0, -1.0, 1.0)
    # Most rows are convex as they are, which their plain neighbours show.
    sides = (np.s_[:, :-2], np.s_[:, 2:])
    chords = _chords(strikes, side, *((strikes[s], prices[s], moneyness[s]) for s in sides))
    rows = np.flatnonzero((prices[:, 1:-1] > chords).any(axis=1))
    while rows.size:
        k, p, m, live = strikes[rows], prices[rows], moneyness[rows], kept[rows]
        before = np.maximum.accumulate(np.where(live, column, 0), axis=1)[:, :-2]
        after = np.minimum.accumulate(np.where(live, column, count)[:, ::-1], axis=1)[:, -3::-1]
        ends = ([np.take_along_axis(a, at, axis=1) for a in (k, p, m)] for at in (before, after))
        chord = _chords(k, side[rows], *ends)
        result[rows, 1:-1] = np.where(live[:, 1:-1], p[:, 1:-1], np.maximum(chord, 0.0))
        proud = live[:, 1:-1] & (p[:, 1:-1] > chord)
        kept[rows, 1:-1] &= ~proud
        rows = rows[proud.any(axis=1)]
    return result


def _chords(strikes: Array, side: Array, *ends: Sequence[Array]) -> Array:
    """At the inner strikes. Each of two `ends` has strikes, prices and moneyness."""
    (left, low), (right, high) = ((k, p + np.maximum(-side * m, 0.0)) for k, p, m in ends)
    return (low * (right - strikes[:, 1:-1]) + high * (strikes[:, 1:-1] - left)) / (right - left)
