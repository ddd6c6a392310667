"""A smooth curve through a smile's quoted vols, for many smiles on the same strikes at once.

It is a quintic smoothing spline, with a penalty on the third derivative (de Boor, "A practical
guide to splines", chapter XIV). The density, which holds the vol's second derivative, then has two
derivatives of its own. The penalty is diagonalised once for a row of strikes, so a fit is a few
matrix products: it has no search, no state, and is a smooth function of the quotes.
"""

import functools
from typing import NamedTuple

import numpy as np
from scipy.interpolate import BSpline

from ql_cms.parameters import Array

_DEGREE = 5
_UNIT = 0.01  # strikes are taken in percent, which keeps the matrices well scaled
_USUAL_GAP = 0.25  # percent between quotes near the money; quotes further apart weigh more
# In standard deviations of the rate, the finest detail kept. It takes out the rounding of quotes
# to 0.01 bp, which alone would ripple a 30-year density by a quarter.
_FINEST = 0.12
_ROUNDING = 6e-6  # of normal vol; misses beyond this show noise, and stiffen the curve
_NOISE_PASSES = 2  # the first sees only the part of the noise that is finer than `_FINEST`
# A concave stretch takes a share of a flat smile's density away. Between two such shares a fit
# gives way to a stiffer one. Clean smiles hardly reach the first; one that has is held to less.
_DENTS, _LATER_DENTS = (0.1, 0.3), (0.02, 0.1)
_STIFFER, _RUNGS = 8.0, 7  # the last keeps only detail 8 times as coarse: about a parabola
# A spline swings wide in a gap that is far longer than its neighbours, as beside a mark that only
# holds vols flat. It is tied to the chord where strikes are over this multiple apart.
_FAR_APART, _NEAR = 3.0, 0.01


class Spline(NamedTuple):
    """The linear maps for one row of strikes. Vols are row vectors."""

    knots: Array  #: the quoted offsets, and those that tie long gaps to their chords
    quoted: Array  #: the columns of `knots` that are quoted
    fill: Array  #: from vols at the quotes to vols at `knots`
    to_modes: Array
    from_modes: Array
    roughness: Array  #: of each mode
    weights: Array  #: of each mode's squared miss in the mean
    polynomials: Array  #: by (knot, gap, power): about the gap's left end
    curvatures: Array  #: by (knot, point): at each knot and each gap's middle
    basis: BSpline  #: in the strike, with a coefficient for each knot's vol

    def curve(self, vols: Array) -> BSpline:
        """Through one smile's vols at `knots`."""
        return BSpline(self.basis.t, self.basis.c @ vols, _DEGREE)


def _tied(quoted: Array) -> Array:
    ties = []
    for side in (-1.0, 1.0):
        outward = np.sort(side * quoted[side * quoted >= 0.0])
        for inner, outer in zip(np.maximum(outward, _NEAR)[:-1], outward[1:], strict=True):
            if outer > _FAR_APART * inner * (1.0 + 1e-6):
                steps = int(np.ceil(np.log2(outer / inner) - 1e-6))
                ties += list(side * np.geomspace(inner, outer, steps + 1)[1:-1])
    return np.union1d(quoted, ties)


@functools.lru_cache(maxsize=64)
def spline_on(offsets: tuple[float, ...]) -> Spline:
    knots = _tied(np.array(offsets))
    places, count = knots / _UNIT, len(knots)
    gaps = np.diff(places)
    padded = np.pad(places, _DEGREE, mode="edge")
    basis = BSpline(padded, np.eye(count + _DEGREE - 1), _DEGREE)
    points, weights = np.polynomial.legendre.leggauss(_DEGREE - 1)
    points = (places[:-1, None] + gaps[:, None] * 0.5 * (points + 1.0)).ravel()
    # Two quotes leave a parabola free, so theirs is the penalty on the second derivative.
    order = min(3, count)
    rough = basis(points, order) * np.sqrt(0.5 * np.outer(gaps, weights)).reshape(-1, 1)
    at_knots = basis(places)
    system = np.block([[rough.T @ rough, at_knots.T], [at_knots, np.zeros((count, count))]])
    through = np.linalg.solve(system, np.eye(len(system))[:, -count:])[:-count]

    root = (np.gradient(places) / _USUAL_GAP) ** 2  # as rounding does to the density, inversely
    _, singular, modes = np.linalg.svd(rough @ through / root, full_matrices=False)
    singular[-order:] = 0.0
    curve = BSpline(padded, through, _DEGREE)
    scales = np.cumprod([1.0, *(_UNIT * np.arange(1, _DEGREE + 1))])
    return Spline(
        knots,
        np.searchsorted(knots, offsets),
        np.array([np.interp(knots, offsets, row) for row in np.eye(len(offsets))]),
        root[:, None] * modes.T,
        modes / root,
        singular**2 / _USUAL_GAP,
        (modes / root) ** 2 @ np.full(count, 1.0 / count),
        np.transpose([curve(places[:-1], power) / s for power, s in enumerate(scales)]),
        curve(np.union1d(places, places[:-1] + 0.5 * gaps), 2).T / _UNIT**2,
        BSpline(padded * _UNIT, through, _DEGREE),
    )


def smooth_vols(spline: Spline, vols: Array, expiry: Array, width: Array) -> Array:
    """By (smile, knot of `spline`), from `vols` by (smile, quote).

    `width` is about one standard deviation of each rate.
    """
    level = vols[:, np.abs(spline.knots[spline.quoted]).argmin(), None]
    modes = (vols - level) @ spline.fill @ spline.to_modes
    as_normal = (width / np.maximum(np.sqrt(expiry) * level[:, 0], 1e-12))[:, None]
    stiffness = finest = (_FINEST * width[:, None] / _UNIT) ** 6 * spline.roughness
    for _ in range(_NOISE_PASSES):
        misses = modes * stiffness / (1.0 + stiffness) * as_normal
        noise = (misses**2 @ spline.weights)[:, None] / _ROUNDING**2
        stiffness = finest * (1.0 + noise**2 / (1.0 + noise / _STIFFER))  # flat near no noise

    smooth, undecided = np.zeros(modes.shape), np.ones((len(modes), 1))
    denting = -(width**2)[:, None] / np.maximum(level, 1e-12)
    rows = np.arange(len(modes))
    for rung in range(_RUNGS):
        fitted = (modes[rows] / (1.0 + _STIFFER**rung * stiffness[rows])) @ spline.from_modes
        least, most = _LATER_DENTS if rung else _DENTS
        dents = np.maximum(denting[rows] * (fitted @ spline.curvatures) - least, 0.0)
        worst = np.linalg.norm(dents, axis=1, keepdims=True) / (most - least)
        passed_on = ramp(worst) * (rung < _RUNGS - 1)
        smooth[rows] += undecided[rows] * (1.0 - passed_on) * fitted
        undecided[rows] *= passed_on
        if not (rows := rows[passed_on[:, 0] > 0.0]).size:
            break
    return level + smooth


def ramp(progress: Array) -> Array:
    """From 0 to 1 as `progress` does, with no kink at either end."""
    progress = np.clip(progress, 0.0, 1.0)
    return progress**2 * (3.0 - 2.0 * progress)
