"""The models and parameters that files and the command can name."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import QuantLib as ql

from ql_cms.mappings.base import AnnuityMapping
from ql_cms.mappings.correlation import ExponentialCorrelation, TenorCorrelation
from ql_cms.mappings.implied import ImpliedLinearMapping, ImpliedNonlinearMapping
from ql_cms.mappings.linear_tsr import LinearTsrMapping
from ql_cms.mappings.shifts import NonParallelShiftMapping, ParallelShiftMapping
from ql_cms.mappings.swap_yield import ExactYieldMapping, SwapYieldMapping
from ql_cms.mappings.tilt import TiltMapping
from ql_cms.parameters import Parameter
from ql_cms.pricers import coleman, in_arrears
from ql_cms.pricers.base import CmsPricer
from ql_cms.pricers.hagan import HaganPricer, LognormalBasis, SmileHaganPricer, TiltPricer
from ql_cms.pricers.monte_carlo import MonteCarloPricer
from ql_cms.pricers.replication import ReplicationPricer
from ql_cms.pricers.spread import MARGINALS
from ql_cms.smiles.continued import ContinuedWings
from ql_cms.smiles.truncated import TruncatedWings
from ql_cms.smiles.wings import MatchedWings, PowerWings, Wings
from ql_cms.termstructures.tilt import NelsonSiegelTilt

Marks = Mapping[str, Any]  #: each a quote's handle, a grid, a choice or None
_REFEREE_PATHS = 1 << 13  # a power of two suits quasi-random points; more are slow on a book


class Number(NamedTuple):
    """A default of None leaves it to the market. Calibration searches the whole range."""

    default: float | None
    lowest: float
    highest: float
    unit: float = 0.01  #: the move for which its risk is reported


class Choice(NamedTuple):
    default: bool | str
    options: tuple[bool | str, ...] = (True, False)


PARAMETERS: dict[str, Number | Choice] = {
    "mean_reversion": Number(0.0, -0.2, 0.5),
    "normalise": Choice(True),
    "correlation_decay": Number(0.0, 0.0, 1.0),
    "correlation_floor": Number(0.0, 0.0, 1.0),
    "market_correlations": Choice(False),
    "basis_beta": Number(1.0, 0.0, 2.0),
    "a": Number(None, -0.2, 0.2, 1e-4),
    "b": Number(None, -0.1, 0.1, 1e-4),
    "k": Number(None, 0.0, 3.0),
    "first_order": Choice(False),
    "basis_level": Number(None, -0.05, 0.05, 1e-4),
    "basis_volatility": Number(None, 0.0, 2.0),
    "basis_correlation": Number(None, -1.0, 1.0),
    "libor_volatility": Number(None, 0.0, 5.0, 1e-4),
    "libor_correlation": Number(1.0, -1.0, 1.0),
    "method": Choice(coleman.METHODS[0], coleman.METHODS),
    "volatility1": Number(0.008, 0.0, 0.05, 1e-4),
    "volatility2": Number(0.0, 0.0, 0.05, 1e-4),
    "mean_reversion2": Number(0.5, 0.0, 5.0),
    "factor_correlation": Number(0.0, -1.0, 1.0),
    "normal_basis_volatility": Number(0.0, 0.0, 0.02, 1e-4),
    "cutoff": Number(None, 0.0025, 0.2, 1e-4),
    "absolute_cutoff": Number(None, -0.05, 1.0, 1e-4),
    "thickness": Number(0.25, 0.0, 0.8),
    "lower": Number(-0.05, -2.0, 0.2, 1e-4),
    "upper": Number(0.15, 0.0, 5.0, 1e-4),
    "sabr_beta": Number(None, 0.0, 1.0),
    "spread_correlation": Number(None, -1.0, 1.0),
    "spread_marginals": Choice(MARGINALS[0], MARGINALS),
    "in_arrears_method": Choice(in_arrears.METHODS[0], in_arrears.METHODS),
    "call_reversion": Number(None, -0.05, 0.5),
    "call_reversion2": Number(None, 0.0, 5.0, 0.1),
    "call_factors": Choice("two", ("two", "one")),
}
#: These apply whatever the model.
COMMON = (
    *("spread_correlation", "spread_marginals", "in_arrears_method"),
    *("call_reversion", "call_reversion2", "call_factors"),
)
#: These may be grids by expiry and tenor.
GRIDS = ("mean_reversion", "thickness", "basis_beta", "sabr_beta")
#: These give way to the market's correlations.
OWN_CORRELATION = ("correlation_decay", "correlation_floor")
#: Calibration fits by default the first of these that the model has.
MAIN_PARAMETERS = (["sabr_beta"], ["thickness"], ["mean_reversion"], ["basis_beta"], list("abk"))

#: Each class takes its parameters by keyword.
WINGS: dict[str, tuple[tuple[str, ...], Callable[..., Wings]]] = {
    "matched": (("cutoff", "absolute_cutoff"), MatchedWings),
    "continued": (("cutoff", "absolute_cutoff"), ContinuedWings),
    "power": (("cutoff", "absolute_cutoff", "thickness"), PowerWings),
    "truncated": (("lower", "upper"), TruncatedWings),
}


class Entry(NamedTuple):
    parameters: tuple[str, ...]
    build: Callable[[ql.SwaptionVolatilityStructureHandle, Marks, Wings], CmsPricer]
    has_wings: bool = False


def _replicating(mapping: Callable[[Marks], AnnuityMapping], *parameters: str) -> Entry:
    return Entry(parameters, lambda vol, m, wings: ReplicationPricer(vol, mapping(m), wings), True)


def _implied(marks: Marks) -> tuple[TenorCorrelation, Parameter]:
    correlation = marks["market_correlations"] or ExponentialCorrelation(
        *(marks[name] for name in OWN_CORRELATION)
    )
    return correlation, marks["basis_beta"]


def _tilt(marks: Marks) -> NelsonSiegelTilt:
    return NelsonSiegelTilt(marks["a"], marks["b"], marks["k"])


def _basis(marks: Marks) -> LognormalBasis | None:
    level, *dynamics = (marks[name] for name in _BASIS)
    if level is None and dynamics == [None, None]:
        return None
    return LognormalBasis(level, *(0.0 if mark is None else mark for mark in dynamics))


def _referee(marks: Marks) -> MonteCarloPricer:
    vols = marks["volatility1"], marks["volatility2"]
    reversions = marks["mean_reversion"], marks["mean_reversion2"]
    return MonteCarloPricer(
        vols,
        reversions,
        marks["factor_correlation"],
        marks["normal_basis_volatility"],
        _REFEREE_PATHS,
    )


_IMPLIED = (*OWN_CORRELATION, "market_correlations", "basis_beta")
_BASIS = ("basis_level", "basis_volatility", "basis_correlation")
_FACTORS = ("volatility1", "mean_reversion", "volatility2", "mean_reversion2")

MODELS = {
    "linear-tsr": _replicating(lambda m: LinearTsrMapping(m["mean_reversion"]), "mean_reversion"),
    "swap-yield": _replicating(lambda m: SwapYieldMapping(m["normalise"]), "normalise"),
    "exact-yield": _replicating(lambda m: ExactYieldMapping(m["normalise"]), "normalise"),
    "parallel-shift": _replicating(lambda m: ParallelShiftMapping(m["normalise"]), "normalise"),
    "non-parallel-shift": _replicating(
        lambda m: NonParallelShiftMapping(m["mean_reversion"], m["normalise"]),
        *("mean_reversion", "normalise"),
    ),
    "implied-linear": _replicating(lambda m: ImpliedLinearMapping(*_implied(m)), *_IMPLIED),
    "implied": _replicating(
        lambda m: ImpliedNonlinearMapping(*_implied(m), m["normalise"]), *_IMPLIED, "normalise"
    ),
    "tilt-mapping": _replicating(lambda m: TiltMapping(_tilt(m)), "a", "b", "k"),
    "hagan": Entry(
        (*_BASIS, "first_order"), lambda vol, m, _: HaganPricer(vol, _basis(m), m["first_order"])
    ),
    "hagan-smile": Entry(
        _BASIS, lambda vol, m, wings: SmileHaganPricer(vol, _basis(m), wings), True
    ),
    "tilt": Entry(("a", "b", "k", *_BASIS), lambda vol, m, _: TiltPricer(vol, _tilt(m), _basis(m))),
    "coleman": Entry(
        ("libor_volatility", "libor_correlation", "method"),
        lambda vol, m, _: coleman.ColemanPricer(
            vol, m["libor_volatility"], m["libor_correlation"], m["method"]
        ),
    ),
    "monte-carlo": Entry(
        (*_FACTORS, "factor_correlation", "normal_basis_volatility"), lambda _, m, __: _referee(m)
    ),
}
