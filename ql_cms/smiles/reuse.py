"""Laws kept from one valuation to the next, for as long as what went into them is the same.

Under normal vols held by offset, the law about the forward does not depend on the curves, and a
move in one vol touches few fixings. Each row is kept with the numbers that made it, and is used
again only if they are equal, so nothing here can go stale.
"""

import weakref
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field, fields, replace
from typing import NamedTuple

import numpy as np

from ql_cms.fixings.arrays import Fixings
from ql_cms.parameters import Array
from ql_cms.smiles.distribution import Distribution, Moved, QuantileDistribution
from ql_cms.smiles.smile import LinearSmile, Smile

# In the whole process. A row takes 6 kB, so this is ten times the benchmark book; beyond it, laws
# are made afresh each time.
_MOST_ROWS = 125_000
_ROUNDING = 1e-15  # between one forward by two routes, as by an overnight index and its stand-in
_MOST_SETTINGS = 2  # of wings, for one batch: a pricer and one that it is compared with

#: By remark: its detail, and by row whether it applies and then its figures.
Remarks = dict[str, tuple[str, Array]]


@dataclass(frozen=True, eq=False)
class _Listening(Fixings):
    """Holds notes back by row, to be given again whenever the row is used."""

    heard: Remarks = field(default_factory=dict)

    def flag(self, where: Array, remark: str, detail: str = "", *figures: Array | float) -> None:
        if where.any():
            self.heard[remark] = detail, np.column_stack(np.broadcast_arrays(where, *figures))


class _Laws(NamedTuple):
    inputs: Array
    distribution: QuantileDistribution
    remarks: Remarks

    def patched(self, rows: Array, other: "_Laws") -> "_Laws":
        """A copy with `other` in those rows. Laws in use elsewhere must not change."""
        inputs, remarks = self.inputs.copy(), {}
        inputs[rows] = other.inputs
        for remark, (detail, like) in (self.remarks | other.remarks).items():
            figures = np.zeros((len(inputs), like.shape[1]))
            figures[:] = self.remarks.get(remark, (detail, 0.0))[1]
            figures[rows] = other.remarks.get(remark, (detail, 0.0))[1]
            remarks[remark] = detail, figures
        return _Laws(inputs, self.distribution.patched(rows, other.distribution), remarks)


class _Slot:
    """Holds one batch's laws, and counts against the limit for as long as it lives."""

    rows = 0

    def __init__(self, laws: _Laws) -> None:
        self.laws = laws
        _Slot._count(len(laws.inputs))
        weakref.finalize(self, _Slot._count, -len(laws.inputs))

    @staticmethod
    def _count(rows: int) -> None:
        _Slot.rows += rows


def reusing(
    build: Callable[[Smile, Fixings], Distribution],
    smile: LinearSmile,
    fixings: Fixings,
    setting: Hashable,
    by_row: list[Array],
) -> Distribution:
    """`build(smile, fixings)`. All that it reads but the smile must be in `setting` or `by_row`."""
    origin = smile.forward if smile.shift is None else np.zeros(len(fixings))
    centre = np.where(np.abs(smile.centre - smile.forward) < _ROUNDING, smile.forward, smile.centre)
    about = replace(smile, forward=smile.forward - origin, centre=centre - origin)
    terms = [about.forward, about.centre, about.expiry, about.vols, *by_row]
    inputs = np.column_stack(terms if smile.shift is None else [*terms, smile.shift])

    def made(rows: Array | slice) -> _Laws:
        some = fixings.take(rows)
        listening = _Listening(**{part.name: getattr(some, part.name) for part in fields(some)})
        distribution = build(about.take(rows), listening)
        assert isinstance(distribution, QuantileDistribution)
        return _Laws(inputs[rows], distribution, listening.heard)

    key = fixings.fixing_date.tobytes(), setting, smile.knots, smile.shift is None
    slot = None if fixings.kept is None else fixings.kept.get(key)
    if not isinstance(slot, _Slot):
        laws = made(slice(None))
    else:
        laws = slot.laws
        if (changed := (laws.inputs != inputs).any(axis=1)).all():
            laws = made(slice(None))
        elif (rows := np.flatnonzero(changed)).size:
            laws = laws.patched(rows, made(rows))
    if fixings.kept is not None and not fixings.valuation.passing:
        if isinstance(slot, _Slot):
            slot.laws = laws
        else:
            _keep(fixings.kept, key, laws)
    for remark, (detail, figures) in laws.remarks.items():
        fixings.flag(figures[:, 0] > 0.0, remark, detail, *figures[:, 1:].T)
    return Moved(laws.distribution, origin) if smile.shift is None else laws.distribution


def _keep(
    kept: dict[Hashable, object], key: tuple[bytes, Hashable, Hashable, bool], laws: _Laws
) -> None:
    """Batches that overlap this one, as yesterday's do, make way for it, oldest first."""
    dates = np.frombuffer(key[0], dtype=int)

    def overlaps(other: Hashable) -> bool:
        assert isinstance(other, tuple)
        others = np.frombuffer(other[0], dtype=int)
        return bool(others[0] < dates[-1] and others[-1] > dates[0]) or other[0] == key[0]

    rivals = [other for other in list(kept) if overlaps(other)]
    for other in rivals[: max(len(rivals) + 1 - _MOST_SETTINGS, 0)]:
        kept.pop(other, None)
    if _Slot.rows + len(dates) <= _MOST_ROWS:
        kept[key] = _Slot(laws)
