"""Smiles from a `SabrCube`, which our wings follow as the formulas that they are."""

from dataclasses import dataclass

import numpy as np

from ql_cms.parameters import Array
from ql_cms.smiles.smile import LinearSmile, Smile
from ql_cms.termstructures.sabr_node import NodeFit

_LEAST_LEVEL = 1e-4  # of the shifted forward; at or under zero no node has a fit to read


@dataclass(frozen=True, eq=False)
class FittedSmile(LinearSmile):
    """The broken line that QuantLib sees, and the fits that it was sampled from."""

    atm: Array
    weights: Array  #: by (fixing, node)
    fits: tuple[NodeFit, ...]
    sabr_shift: Array

    def terms(self) -> list[Array]:
        read = self.weights.any(axis=0)
        weights, serials = self.weights[:, read], np.array([fit.serial for fit in self.fits])[read]
        return [*super().terms(), self.atm, self.sabr_shift, weights, serials * (weights != 0.0)]

    def formula(self) -> Smile:
        common = self.forward, self.centre, self.expiry, self.shift, (), None
        return _Blend(*common, self.atm, self.weights, self.fits, self.sabr_shift)


@dataclass(frozen=True, eq=False)
class _Blend(Smile):
    atm: Array
    weights: Array
    fits: tuple[NodeFit, ...]
    sabr_shift: Array

    def lowest_strike(self) -> Array:
        return -self.sabr_shift

    def volatility(self, strikes: Array) -> Array:
        vols = np.repeat(self.atm[:, None], strikes.shape[1], axis=1)
        offsets = strikes - self.centre[:, None]
        levels = np.maximum(self.centre + self.sabr_shift, _LEAST_LEVEL)[:, None]
        for node in np.flatnonzero(self.weights.any(axis=0)):
            rows = np.flatnonzero(self.weights[:, node])
            spreads = self.fits[node].spreads(offsets[rows], levels[rows])
            vols[rows] += self.weights[rows, node, None] * spreads
        return np.maximum(vols, 0.0)
