"""Where the panels' edges lie across the trusted part of a smile.

Their number never follows the market, which keeps prices smooth.
"""

import numpy as np

from ql_cms.parameters import Array
from ql_cms.smiles.smile import Smile

_FORMULA_PANELS = 10  # on each side of a smile that has no knots
_WIDEST_PANEL = 0.011  # between knots, before a gap is cut up; just over the usual 100 bp
_FEWEST_PANELS, _MOST_IN_A_GAP = 16, 3
_ON_CUTOFF = 1e-3  # a knot this near the cutoff would leave a sliver of a panel
_FAR = 15.0  # standard deviations; strikes further out are drawn in, lest prices underflow
_LOWEST = 0.05  # of the shifted forward; lognormal strikes below are drawn above minus the shift


def panel_edges(smile: Smile, cutoff: float | Array | None) -> tuple[Array, Array]:
    """The strikes, and the columns that are knots. `cutoff` is an offset, one or by fixing."""
    on_knots = bool(smile.knots) and not isinstance(cutoff, np.ndarray)
    if on_knots:
        distances, parts = _between_knots(smile, None if cutoff is None else float(cutoff))
    else:
        distances, parts = np.insert(smile.trusted(), 1, 0.0, axis=1), np.full(2, _FORMULA_PANELS)
        if smile.knots:  # a cutoff that moves across the knots cannot keep an edge on each
            lowest = np.minimum(smile.centre - smile.forward + smile.knots[0], -_ON_CUTOFF)
            distances[:, 0], parts = lowest, 2 * parts
        if cutoff is not None:
            distances[:, -1] = cutoff
    forward, width = smile.forward[:, None], smile.width[:, None]
    excess = np.maximum(np.abs(distances) / width - _FAR, 0.0)
    distances -= np.sign(distances) * width * (excess - np.log1p(excess))
    if smile.shift is not None:
        level = forward + smile.shift[:, None]
        floor = np.maximum(_LOWEST, np.exp(-_FAR * smile.atm_stdev))[:, None]
        deficit = np.maximum(floor - 1.0 - distances / level, 0.0)
        drawn = floor / (1.0 + 0.2 * np.log1p(deficit / (0.2 * floor))) - 1.0  # in order, no kink
        distances = np.where(deficit > 0.0, drawn * level, distances)
    corners = np.append(0, np.cumsum(parts))
    return smile.subdivide(forward + distances, parts), corners if on_knots else corners[:0]


def _between_knots(smile: Smile, cutoff: float | None) -> tuple[Array, Array]:
    """Each knot's distance from the forward, and the number of panels in each gap."""
    knots = np.array(smile.knots)
    if cutoff is not None:
        knots = np.append(knots[knots < cutoff - _ON_CUTOFF], cutoff)
    distances = (smile.centre - smile.forward)[:, None] + knots
    distances[:, 0] = np.minimum(distances[:, 0], 0.0)
    distances[:, -1] = np.maximum(distances[:, -1], 0.0)
    fewest = -(-_FEWEST_PANELS // (len(knots) - 1))
    parts = np.maximum(np.minimum(np.diff(knots) // _WIDEST_PANEL + 1, _MOST_IN_A_GAP), fewest)
    # Near expiry, nearly all the mass is next to the forward.
    central = (knots[:-1] <= 0.0) & (knots[1:] >= 0.0)
    parts[central] = np.maximum(parts[central], _MOST_IN_A_GAP)
    parts[[0, -1]] = np.maximum(parts[[0, -1]], _MOST_IN_A_GAP)  # where the skew may be turned
    return distances, parts.astype(int)
