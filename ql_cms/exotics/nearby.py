"""A right's value near the market as it stands, for risk.

The straight trade's risk, with each flow scaled by its chance of being paid, is most of it. What
remains comes through two doors, which are read apart because a vol seldom moves both: the model's
fit, and the rest of the scene.
"""

import copy
from collections.abc import Callable, Iterable, Sequence
from functools import cached_property

import numpy as np

from ql_cms.exotics.induction import Induction
from ql_cms.exotics.outcome import Scene
from ql_cms.exotics.right import Appraisal, changes_for, engine
from ql_cms.parameters import Array

_PARAMETER_STEP = 1e-5  # in the log of a vol; curvature is that small a share of the slope


class Nearby:
    """Its methods take appraisals on a moved market, with the straight trade's rates held."""

    def __init__(self, base: Appraisal) -> None:
        self._base, self._scene = base, base.scene
        self._remainder: Callable[[Scene], float] = self._revalued
        valuer = engine(self._scene)
        if isinstance(valuer, Induction) and not self._scene.marginals.own:
            self.outcome, slopes = valuer.with_slopes()
            self._remainder = slopes.applied
        else:
            self.outcome = valuer.outcome()
        self._level = self._remainder(self._scene)
        self._inputs = _inputs(self._scene)
        if base.fit:
            self._shift = base.fit.shift(base.swaptions)  # what the search left undone

    def _revalued(self, scene: Scene) -> float:
        amounts, outcome = scene.amounts, self.outcome
        lost = (
            outcome.lost @ (amounts.annuities * amounts.rates) + outcome.flows_lost @ amounts.flows
        )
        return engine(scene).value + lost

    def through_scene(self, moved: Appraisal) -> float | None:
        """The change in value at the same factors; None if nothing that it reads has moved."""
        scene = self._scene._replace(
            amounts=moved.amounts, marginals=moved.marginals, known=moved.known
        )
        if not self._base.fit:  # its parameters may be among the quotes
            scene = scene._replace(factors=moved.right.model.factors())
            if not _same(vars(scene.factors).values(), vars(self._scene.factors).values()):
                return self._revalued(scene) - self._revalued(self._scene)
        if _same(_inputs(scene), self._inputs):
            return None
        return self._remainder(scene) - self._level

    def through_laws(self, moved: Appraisal, parts: Sequence[Array]) -> list[float]:
        """The change in value if only the laws of some observations had moved, for each part."""
        changes = []
        for some in parts:
            marginals = copy.copy(self._scene.marginals)
            marginals.tables = np.where(
                some[:, None, None], moved.marginals.tables, marginals.tables
            )
            same = np.array_equal(marginals.tables, self._scene.marginals.tables)
            scene = self._scene._replace(marginals=marginals)
            changes.append(0.0 if same else self._remainder(scene) - self._level)
        return changes

    def through_fit(self, moved: Appraisal) -> float | None:
        """The same for the change in the factors, and in the smile that their strikes leave out."""
        if not (fit := self._base.fit):
            return None
        if moved.reversions.tolist() != fit.factors.reversions.tolist():  # among the quotes
            return float(changes_for(self._scene, [moved.scene.factors])[0])
        now, was = moved.swaptions, fit.swaptions
        if _same((*now.bonds, *now[1:]), (*was.bonds, *was[1:])):
            return None
        change = float(self._by_parameter @ (fit.shift(now) - self._shift))
        if np.array_equal(moved.unstruck, self._scene.unstruck):
            return change
        return change + self._remainder(self._scene._replace(unstruck=moved.unstruck)) - self._level

    @cached_property
    def _by_parameter(self) -> Array:
        fit = self._base.fit
        assert fit is not None
        moved = fit.parameters + _PARAMETER_STEP * np.eye(len(fit.parameters))
        return changes_for(self._scene, list(map(fit.factors_at, moved))) / _PARAMETER_STEP


def _inputs(scene: Scene) -> list[Array]:
    own = [swap.curve_inputs()[at.row] for at in scene.marginals.own.values() for swap in at.swaps]
    marginals = scene.marginals
    return [*scene.amounts, scene.known, marginals.tables, marginals.angles(scene.factors), *own]


def _same(these: Iterable[Array], those: Iterable[Array]) -> bool:
    return all(map(np.array_equal, these, those))
