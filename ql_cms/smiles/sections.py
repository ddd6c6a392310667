"""Smiles from QuantLib's own smile sections, turned into arrays where their shape allows."""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
import QuantLib as ql

from ql_cms.parameters import Array
from ql_cms.smiles.smile import LinearSmile, SampledSmile, Smile

Reader = Callable[[float], float]

_OFF_LINE = 1e-10  # in vol: well above rounding, well below any quote's last digit
_STEP = 1e-5  # in strike: no two quotes are this close
_MOST_KNOTS = 80  # more than this is a curve, not a broken line
_UNBOUNDED = 1e3  # no rate is this large, and QuantLib's stand-ins for none are far larger
_OFF_CENTRE = 0.382  # of the way across a gap: unlike its middle, no round strike


def from_sections(
    sections: Sequence[ql.SmileSection],
    forward: Array,
    bump: Array,
    expiry: Array,
    shift: Array | None,
) -> Smile:
    """A cube's knots are not visible from its handle, so they are found, then checked by row."""
    readers = [section.volatility for section in sections]
    levels = np.array([section.atmLevel() for section in sections], dtype=float)
    centre = np.where(np.abs(levels) < _UNBOUNDED, levels, forward - bump)  # absent: NaN or huge
    common = (forward, centre + bump, expiry, shift)
    low, high = sections[0].minStrike() - centre[0], sections[0].maxStrike() - centre[0]
    if high > _UNBOUNDED:
        vols = _sample(readers, centre, np.array([0.0, 0.003, 0.02]))
        if (vols == vols[:, :1]).all():
            return LinearSmile(*common, (), None, vols[:, :1])
        ends = low > -_UNBOUNDED
        lowest = np.array([section.minStrike() for section in sections]) if ends else None
        return sampled(readers, *common, (), bump, lowest)

    knots = np.unique(np.round([low, 0.0, high] if low < 0.0 < high else [low, high], 9))
    # Twice is enough, unless the row that showed the knots had three quotes in a line.
    for _ in range(4):
        vols = _sample(readers, centre, knots)
        between = _sample(readers, centre, knots[:-1] + _OFF_CENTRE * np.diff(knots))
        misses = np.abs(vols[:, :-1] + _OFF_CENTRE * np.diff(vols) - between).max(axis=1)
        if misses.max() < 100 * _OFF_LINE:
            return LinearSmile(*common, tuple(knots), (low, high), vols)
        row = int(misses.argmax())
        found = _kinks(partial(_at_offset, readers[row], centre[row]), low, high)
        if found is None:
            break
        knots = np.union1d(knots, [k for k in found if np.abs(knots - k).min() > _STEP])
    return sampled(readers, *common, tuple(knots), bump)


def sampled(
    readers: Sequence[Reader],
    forward: Array,
    centre: Array,
    expiry: Array,
    shift: Array | None,
    knots: tuple[float, ...],
    bump: Array,
    lowest: Array | None = None,
) -> Smile:
    quoted = (knots[0], knots[-1]) if knots else None
    return SampledSmile(
        forward, centre, expiry, shift, knots, quoted, np.array(readers), bump, lowest
    )


def _at_offset(read: Reader, centre: float, offset: float) -> float:
    return read(centre + offset)


def _sample(readers: Sequence[Reader], centre: Array, offsets: Array) -> Array:
    strikes = (centre[:, None] + offsets).tolist()
    return np.array([list(map(read, row)) for read, row in zip(readers, strikes, strict=True)])


def _kinks(vol: Reader, low: float, high: float) -> list[float] | None:
    """Where a broken line bends, or None if it is no broken line."""

    def line_after(start: float) -> tuple[float, float]:
        slope = (vol(start + 2 * _STEP) - vol(start + _STEP)) / _STEP
        return vol(start + _STEP) - slope * (start + _STEP), slope

    kinks: list[float] = []
    start = low
    level, slope = line_after(start)
    while abs(vol(high) - level - slope * high) > _OFF_LINE:
        on, off = start, high
        while off - on > _STEP:
            middle = 0.5 * (on + off)
            if abs(vol(middle) - level - slope * middle) > _OFF_LINE:
                off = middle
            else:
                on = middle
        next_level, next_slope = line_after(off)
        if len(kinks) == _MOST_KNOTS or next_slope == slope:
            return None
        kinks.append(round((next_level - level) / (slope - next_slope), 8))
        start, level, slope = off, next_level, next_slope
    return [kink for kink in kinks if low < kink < high]
