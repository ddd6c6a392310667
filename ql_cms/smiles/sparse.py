"""A stock cube read at a few dates, where its smiles are linear in time between them.

QuantLib builds a swap for every smile section, which is most of the cost of a stock cube.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ql_cms.fixings.arrays import Fixings
from ql_cms.native.hidden_terms import overnight_averaging
from ql_cms.parameters import Array
from ql_cms.smiles.smile import LinearSmile, Smile

_MANY = 100  # fixings; fewer are read one by one
_FIRST_GAP, _LATER_GAPS = 16, (4, 1)  # rows between the sections read, in each round
_OFF_LINE = 1e-14  # in vol or in a forward: rounding, and far under any bump that risk makes


def between_sections(fixings: Fixings, read: Callable[[Fixings], Smile]) -> Smile | None:
    """What `read(fixings)` gives; or None if that cannot be shown from a part of them.

    Beside a section that is off the line through its neighbours, more are read, and at last all.
    """
    dates, firsts, where = np.unique(fixings.fixing_date, return_index=True, return_inverse=True)
    # On an overnight index, a cube's forward may leave the coupon's at month ends alone.
    if len(dates) < _MANY or overnight_averaging(fixings.index) is not None:
        return None
    known = np.union1d(np.arange(0, len(dates), _FIRST_GAP), [1, len(dates) - 2, len(dates) - 1])
    found = read(fixings.take(firsts[known]))
    if not (isinstance(found, LinearSmile) and _on_forwards(found)):
        return None
    times, values = fixings.expiry[firsts], _values(found)
    for step in _LATER_GAPS:
        spans = (range(known[at] + step, known[at + 1], step) for at in _bent(times[known], values))
        if not (rest := [row for span in spans for row in span]):
            continue
        more = read(fixings.take(firsts[[0, *rest]]))  # a cube's strikes are taken from the first
        if not (isinstance(more, LinearSmile) and more.knots == found.knots and _on_forwards(more)):
            return None
        order = np.argsort(known := np.append(known, rest))
        known, values = known[order], np.vstack([values, _values(more)[1:]])[order]
    filled = np.transpose([np.interp(times, times[known], column) for column in values.T])
    vols, shift = filled[where, :-1], None if found.shift is None else filled[where, -1]
    forward = fixings.forward
    return replace(
        found, forward=forward, centre=forward, expiry=fixings.expiry, shift=shift, vols=vols
    )


def _bent(times: Array, values: Array) -> list[int]:
    """The gaps between these sections in which the smiles may bend."""
    share = (times[1:-1] - times[:-2]) / np.maximum(times[2:] - times[:-2], 1e-12)
    line = values[:-2] + share[:, None] * (values[2:] - values[:-2])
    bent = np.pad(np.abs(line - values[1:-1]).max(axis=1) > _OFF_LINE, 1)
    return np.flatnonzero(bent[:-1] | bent[1:]).tolist()


def _on_forwards(smile: LinearSmile) -> bool:
    return bool(np.abs(smile.centre - smile.forward).max() < _OFF_LINE)


def _values(smile: LinearSmile) -> Array:
    return np.column_stack([smile.vols, 0.0 * smile.expiry if smile.shift is None else smile.shift])
