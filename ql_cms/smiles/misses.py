"""Notes on how far a law is from the smile that it was made from, and where."""

import numpy as np

from ql_cms.black import BASIS_POINT, TINY
from ql_cms.fixings.arrays import Fixings
from ql_cms.parameters import Array
from ql_cms.smiles.repair import Repaired
from ql_cms.smiles.smile import LinearSmile, Smile
from ql_cms.smiles.spline import SplineSmile

_SMOOTHED = "the smile's quotes are rough or have arbitrage, so a repaired density was used"
_REPAIRED = "the smile has butterfly arbitrage, so a repaired density was used"
_UNREPAIRED = "the smile has butterfly arbitrage, which truncated wings do not repair"
_MOVED = "a premium moves by {:+.2f} bp, {:.1%} of it, at {:+.0f} bp from the forward"
_NOTABLE_MISS = 1e-5  # of normal vol; clean quotes are met more closely
_NOTABLE_PREMIUM = 2e-6  # of forward premium; interpolating rounded quotes causes less


def flag_smoothing(fixings: Fixings, quoted: Smile, smooth: Smile) -> None:
    if not (isinstance(quoted, LinearSmile) and isinstance(smooth, SplineSmile) and smooth.knots):
        return
    misses = smooth.vols[:, np.searchsorted(smooth.knots, quoted.knots)] - quoted.vols
    notable = np.abs(misses) * (quoted.width / quoted.atm_stdev)[:, None] > _NOTABLE_MISS
    if notable.any():
        strikes = quoted.centre[:, None] + np.array(quoted.knots)
        side = np.where(strikes < quoted.forward[:, None], -1.0, 1.0)
        before, after = (s.option(side, strikes, s.stdev(strikes))[0] for s in (quoted, smooth))
        detail = _MOVED + ", which is {:+.1f} bp of vol"
        _flag(
            fixings,
            quoted.forward,
            _SMOOTHED,
            detail,
            (after - before) * notable,
            before,
            strikes,
            misses,
        )


def flag_repair(fixings: Fixings, smile: Smile, strikes: Array, found: Repaired) -> None:
    _flag(fixings, smile.forward, _REPAIRED, _MOVED, found.change, found.quoted.price, strikes)


def flag_butterflies(fixings: Fixings, smile: Smile, strikes: Array) -> None:
    """For a law that keeps the smile as it is. `strikes` rise along each row."""
    calls = smile.option(1.0, strikes, smile.stdev(strikes))[0]
    gaps, inner = np.diff(strikes), strikes[:, 1:-1]
    share = gaps[:, :-1] / np.maximum(gaps[:, :-1] + gaps[:, 1:], TINY)
    flies = (1.0 - share) * calls[:, :-2] + share * calls[:, 2:] - calls[:, 1:-1]
    premiums = calls[:, 1:-1] - np.maximum(smile.forward[:, None] - inner, 0.0)
    detail = "a butterfly costs {:+.2f} bp, {:.1%} of the premium at {:+.0f} bp from the forward"
    _flag(fixings, smile.forward, _UNREPAIRED, detail, np.minimum(flies, 0.0), premiums, inner)


def _flag(
    fixings: Fixings,
    forward: Array,
    remark: str,
    detail: str,
    changes: Array,
    premiums: Array,
    strikes: Array,
    *in_basis_points: Array,
) -> None:
    """The arrays are by (fixing, strike). Each fixing is noted for its largest change."""
    worst = np.arange(len(changes)), np.abs(changes).argmax(axis=1)
    change = changes[worst]
    fixings.flag(
        np.abs(change) > _NOTABLE_PREMIUM,
        remark,
        detail,
        change / BASIS_POINT,
        np.abs(change) / np.maximum(premiums[worst], np.maximum(np.abs(change), TINY)),
        np.round((strikes[worst] - forward) / BASIS_POINT) + 0.0,  # no minus zero
        *(values[worst] / BASIS_POINT for values in in_basis_points),
    )
